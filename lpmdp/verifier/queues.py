"""The backorder and lost-sales queues, rebuilt from their parameters."""

from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction
from itertools import product
from math import lcm, prod
from typing import Any

from .common import (
    STATE_LIMIT,
    Bounds,
    Malformed,
    State,
    fields,
    integers,
    number,
    require,
)

POWER_LIMIT = 20_000


@dataclass(frozen=True)
class Level:
    """A level that demand lowers and production raises. Waiting orders are a negative level."""

    demand: Fraction
    production: Fraction
    above: Fraction
    below: Fraction
    at_zero: Fraction = Fraction(0)
    floor: int | None = None
    ceiling: int | None = None
    in_stock: Fraction = Fraction(0)
    """Paid while the level is positive. Only the price of a constraint gives such a cost, or the next."""
    making: Fraction = Fraction(0)

    def cost(self, level: int) -> Fraction:
        if level > 0:
            return self.above * level + self.in_stock
        return -self.below * level if level < 0 else self.at_zero


def read_queue(instance: dict[str, Any]) -> tuple[list[Level], State, bool, Fraction]:
    """The axes, the start state, whether the machine may idle with work to do, and the discount rate."""
    discount, zero = number(instance.get("discount_rate", 0)), Fraction(0)
    require(discount >= 0, "the discount rate is negative")
    if instance["model"] == "backorder":
        fields(instance, optional="model products truncation discount_rate")
        keys = ("demand_rate", "production_rate", "holding_cost", "backorder_cost")
        rows = [fields(item, *keys, optional="name") for item in instance["products"]]
        axes = [Level(d, mu, h, b, floor=None if d else 0) for d, mu, h, b in rows]
        return axes, (0,) * len(axes), True, discount
    fields(instance, optional="model base_stock idling orders stock truncation discount_rate")
    arrival, service, waiting = fields(instance["orders"], "arrival_rate", "production_rate", "waiting_cost")
    keys = ("demand_rate", "production_rate", "holding_cost", "lost_sale_cost")
    demand, rate, holding, losing = fields(instance["stock"], *keys)
    (top,) = integers([instance["base_stock"]], 1)
    orders = Level(arrival, service, zero, waiting, ceiling=0)
    stock = Level(demand, rate, holding, zero, losing * demand, floor=0, ceiling=top)
    if type(instance["idling"]) is not bool:
        raise Malformed("idling is neither true nor false")
    return [orders, stock], (0, top), instance["idling"], discount


class QueueModel:
    """A queue, with a vector h on a box that is extended to every state by clamping."""

    def __init__(
        self, instance: dict[str, Any], part: dict[str, Any], axes: list[Level] | None = None
    ) -> None:
        """`axes` are the instance's own with other costs."""
        own, self.start, self.may_idle, self.discount = read_queue(instance)
        self.axes = axes or own
        self.low, self.high = (integers(part[key], len(self.axes)) for key in ("lower", "upper"))
        for axis, low, start, high in zip(self.axes, self.low, self.start, self.high, strict=True):
            require(low <= 0 <= start <= high, "a box does not hold the start state")
            require(
                axis.ceiling in (None, high) and axis.floor in (None, low), "a box passes a level's limit"
            )
            require(self.may_idle or axis.floor is not None or low < 0, "a box holds no waiting order")
        sizes = [high - low + 1 for low, high in zip(self.low, self.high, strict=True)]
        self.size, self.strides = prod(sizes), [prod(sizes[k + 1 :]) for k in range(len(sizes))]
        if prod(size + 2 for size in sizes) > 2 * STATE_LIMIT:
            raise Malformed(f"a box has more than {STATE_LIMIT:,} states, the limit")
        self.h, self.scale = integers(part["values"], self.size), integers([part["scale"]], 1)[0]
        require(self.scale > 0, "the scale is not positive")
        self.policy = integers(part["policy"], self.size) if "policy" in part else []
        # Scores are whole numbers of `unit`, which is many times faster than fractions.
        rates = [
            (a.demand, a.production, a.above, a.below, a.at_zero, a.in_stock, a.making) for a in self.axes
        ]
        common = lcm(self.discount.denominator, *(x.denominator for row in rates for x in row))
        self.whole = [[int(x * common) for x in row] for row in rates]
        self.unit, self.decay = Fraction(1, common * self.scale), int(self.discount * common)

    def states(self, below: bool, above: bool) -> Iterator[State]:
        """The box, and if asked one more layer on each side where the system goes on."""
        ends = zip(self.axes, self.low, self.high, strict=True)
        return product(
            *(
                range(lo - (below and a.floor is None), hi + 1 + (above and a.ceiling is None))
                for a, lo, hi in ends
            )
        )

    def index(self, state: State) -> int:
        return sum(
            (min(max(x, lo), hi) - lo) * s
            for x, lo, hi, s in zip(state, self.low, self.high, self.strides, strict=True)
        )

    def scores(self, state: State, tops: Any) -> dict[int, int]:
        """The score of each action: 0 idles, and k makes item k, which it may while below `tops`."""
        h, here = self.h, self.index(state)
        idle, making = -self.decay * h[here], {}
        for k, (demand, production, above, below, at_zero, in_stock, working) in enumerate(self.whole):
            x, low, high, stride = state[k], self.low[k], self.high[k], self.strides[k]
            idle += self.scale * (above * x + in_stock if x > 0 else -below * x if x < 0 else at_zero)
            idle += demand * (h[here - stride] - h[here]) if low < x <= high else 0
            if tops[k] is None or x < tops[k]:
                rise = h[here + stride] - h[here] if low <= x < high else 0
                making[k + 1] = self.scale * working + production * rise
        return {action: idle + extra for action, extra in making.items()} | (
            {0: idle} if self.may_idle or not making else {}
        )

    def chosen(self, state: State, scores: dict[int, int]) -> int:
        action = self.policy[self.index(state)]
        require(action in scores, f"the policy's action in state {state} is not available")
        return action

    def cost(self, g: Fraction, extra: Fraction = Fraction(0)) -> Fraction:
        return (
            Fraction(self.h[self.index(self.start)], self.scale) + extra + g / self.discount
            if self.discount
            else g
        )


def box_bounds(instance: dict[str, Any], part: dict[str, Any]) -> Bounds:
    """For the truncated queue: demand at a lower wall is dropped, and production stops at an upper wall."""
    queue, box = QueueModel(instance, part), instance["truncation"]
    stated = (
        {"lower": queue.low, "upper": queue.high}
        if instance["model"] == "backorder"
        else {"orders": -queue.low[0]}
    )
    require(box == stated, "the values are not on the instance's truncation")
    least, most = [], []
    for state in queue.states(False, False):
        scores = queue.scores(state, queue.high)
        least.append(min(scores.values()))
        most.append(scores[queue.chosen(state, scores)])
    return queue.cost(min(least) * queue.unit), queue.cost(max(most) * queue.unit)


def system_lower_bound(
    instance: dict[str, Any], part: dict[str, Any], axes: list[Level] | None = None
) -> Fraction:
    """Beyond the first layer outside the box, h's differences repeat and the cost only grows."""
    queue = QueueModel(instance, part, axes)
    ceilings = [axis.ceiling for axis in queue.axes]
    return queue.cost(
        min(min(queue.scores(x, ceilings).values()) for x in queue.states(True, True)) * queue.unit
    )


def system_upper_bound(instance: dict[str, Any], part: dict[str, Any]) -> Fraction:
    """Add V = weight * prod(z_k ^ -x_k) to h. Its drift must outgrow the cost beyond the lower walls."""
    queue, weight = QueueModel(instance, part), number(part["weight"])
    axes, bases = queue.axes, [number(z) for z in part["bases"]]
    require(len(bases) == len(axes) and weight >= 0 and min(bases) >= 1, "the Lyapunov function is not valid")
    require(
        all(z == 1 for z, a in zip(bases, axes, strict=True) if a.floor is not None),
        "a bounded level has a base",
    )
    if max(z.numerator for z in bases) > 10**9 or max(*queue.high, *(-x for x in queue.low)) > POWER_LIMIT:
        raise Malformed("the Lyapunov function's powers are past the limit")
    idle = sum(a.demand * (z - 1) for a, z in zip(axes, bases, strict=True)) - queue.discount
    drifts = [idle, *(idle + a.production * (1 / z - 1) for a, z in zip(axes, bases, strict=True))]

    def lyapunov(state: State) -> Fraction:
        return weight * prod(z**-x for z, x in zip(bases, state, strict=True))

    inside: list[int] = []
    worst: list[Fraction] = []
    for state in queue.states(True, False):
        scores = queue.scores(state, queue.high)
        action = queue.chosen(state, scores)
        outside = [k for k, x in enumerate(state) if x < queue.low[k]]
        if drifts[action] <= 0 and not outside:
            inside.append(scores[action])
            continue
        pull = drifts[action] * lyapunov(state)
        require(
            all(axes[k].below + pull * (bases[k] - 1) <= 0 for k in outside),
            f"the score grows beyond {state}",
        )
        worst = [max([*worst, scores[action] * queue.unit + pull])]
    return queue.cost(max([*worst, max(inside) * queue.unit] if inside else worst), lyapunov(queue.start))

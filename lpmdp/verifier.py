"""Check an lpmdp certificate in exact arithmetic: `python verifier.py FILE`.

This file uses the standard library alone and shares no code with the solvers. It rebuilds the transitions
from the instance's parameters, taking 0.4 as 2/5. docs/certificates.md has the format and the proofs.

With h any vector, the score of an action in a state is c + Q h - alpha h. The least score of any action
bounds the optimal g from below, and the greatest score of a policy's actions bounds it from above. The cost
is g, or h(start) + g / alpha under discounting. A total cost is h(start), with g = 0.
"""

import json
import os
import re
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from itertools import product
from math import lcm, prod
from typing import Any, NamedTuple

FORMATS = (1, 2, 3)
SIZE_LIMIT, STATE_LIMIT, POWER_LIMIT, STAGED_ROW_LIMIT = 100_000_000, 2_000_000, 20_000, 5_000_000
Bounds = tuple[Fraction, Fraction]
State = tuple[int, ...]


class Malformed(Exception):
    """The file is not a certificate."""


class Unproved(Exception):
    """The file is a certificate, but does not prove its claim."""


def require(condition: object, cause: str) -> None:
    if not condition:
        raise Unproved(cause)


def number(text: Any) -> Fraction:
    if type(text) in (int, Fraction):
        return Fraction(text)
    if not (isinstance(text, str) and re.fullmatch(r"-?\d+(/\d+|(\.\d+)?([eE][+-]?\d{1,3})?)", text)):
        raise Malformed(f"{text!r:.40} is not a number")
    return Fraction(text)


def unique(items: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(table := dict(items)) < len(items):
        raise Malformed("a key is given twice")
    return table


def fields(table: dict[str, Any], *names: str, optional: str = "") -> list[Fraction]:
    """Some numbers of a table, which must hold nothing else that could change the model."""
    if unknown := set(table) - {*names, *optional.split()}:
        raise Malformed(f"the key {min(unknown)!r} is not known")
    numbers = [number(table[name]) for name in names]
    require(all(x >= 0 for x in numbers), "a rate or a cost is negative")
    return numbers


def integers(items: list[Any], size: int) -> list[int]:
    require(len(items) == size, f"a list has {len(items)} entries for {size} states")
    if not all(type(item) is int for item in items):
        raise Malformed("a list of whole numbers holds something else")
    return items


def vector(part: dict[str, Any], key: str, size: int) -> list[Fraction]:
    (scale,) = integers([part["scale"]], 1)
    return [Fraction(x, scale) for x in integers(part[key], size)]


# Queues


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

    def cost(self, level: int) -> Fraction:
        return self.above * level if level > 0 else -self.below * level if level < 0 else self.at_zero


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

    def __init__(self, instance: dict[str, Any], part: dict[str, Any]) -> None:
        self.axes, self.start, self.may_idle, self.discount = read_queue(instance)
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
        rates = [(a.demand, a.production, a.above, a.below, a.at_zero) for a in self.axes]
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
        for k, (demand, production, above, below, at_zero) in enumerate(self.whole):
            x, low, high, stride = state[k], self.low[k], self.high[k], self.strides[k]
            idle += self.scale * (above * x if x > 0 else -below * x if x < 0 else at_zero)
            idle += demand * (h[here - stride] - h[here]) if low < x <= high else 0
            if tops[k] is None or x < tops[k]:
                making[k + 1] = production * (h[here + stride] - h[here]) if low <= x < high else 0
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


def system_lower_bound(instance: dict[str, Any], part: dict[str, Any]) -> Fraction:
    """Beyond the first layer outside the box, h's differences repeat and the cost only grows."""
    queue = QueueModel(instance, part)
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


# Tables


class Pair(NamedTuple):
    action: int
    cost: Fraction
    """Per unit time."""
    moves: dict[int, Fraction]
    """The positive rate to each other state. In discrete time, a probability times the discount factor."""

    def drift(self, state: int, h: Sequence[Fraction]) -> Fraction:
        """Q h."""
        return sum((rate * (h[target] - h[state]) for target, rate in self.moves.items()), Fraction(0))


Menus = Sequence[Sequence[Pair]]
"""The pairs of each state."""
Start = dict[int, Fraction]
"""The chance of each state in which the process can start."""


def at_start(start: Start, values: Sequence[Fraction]) -> Fraction:
    return sum((chance * values[state] for state, chance in start.items()), Fraction(0))


class FiniteModel(NamedTuple):
    menus: Menus
    start: Start
    discount: Fraction
    sign: int
    """-1 if the table has rewards, which its pairs then hold as negative costs."""


def read_columns(instance: dict[str, Any]) -> list[str]:
    """The columns after the labels. With the other keys, they must make one model."""
    labels, columns = instance["columns"][:3], instance["columns"][3:]
    paid = {"reward", "reward_rate"} & {*columns} or {"cost", "cost_rate"} & {*columns}
    keys = {
        ("probability",): "rescale stages terminal discount_factor",
        ("rate",): "discount_rate",
        ("duration", "probability"): "rescale leads",
    }.get(tuple(sorted({*columns} - paid)))
    if labels != ["state", "action", "next_state"] or not (keys and paid) or len({*columns}) < len(columns):
        raise Malformed("its columns do not make a model")
    fields(instance, optional=f"model states actions columns rows total start {keys}")
    if (
        any(instance.get(key, True) is not True for key in ("total", "rescale"))
        or ("total" in instance and {"discount_factor", "discount_rate", "stages"} & {*instance})
        or ("terminal" in instance) != ("stages" in instance)
    ):
        raise Malformed("its keys do not make a model")
    return list(columns)


def read_table(instance: dict[str, Any]) -> FiniteModel:
    """The rows as an MDP in continuous time. The first row's state is the start, unless that is random."""
    columns, size, zero = read_columns(instance), len(instance["states"]), Fraction(0)
    sign, paid = (-1, "reward") if {"reward", "reward_rate"} & {*columns} else (1, "cost")
    factor = number(instance.get("discount_factor", 1))
    discount = 1 - factor + number(instance.get("discount_rate", 0))
    require(factor >= 0 and discount >= 0, "the discount is out of range")
    leads = [number(lead) for lead in instance.get("leads", [0] * size)]

    def read_pair(state: int, action: int, targets: list[int], rows: list[dict[str, Fraction]]) -> Pair:
        weights = [row["rate" if "rate" in columns else "probability"] for row in rows]
        require(min(weights) >= 0, "a probability or a rate is negative")
        if "probability" in columns:
            total = sum(weights)
            require(
                total and ("rescale" in instance or abs(total - 1) * 10**9 <= 1),
                "a pair's probabilities do not sum to 1",
            )
            if "rescale" in instance or "stages" in instance:
                weights = [weight / total for weight in weights]

        def mean(cells: Iterator[Fraction]) -> Fraction:
            return sum((weight * cell for weight, cell in zip(weights, cells, strict=True)), zero)

        (accruing, *others) = {row.get(f"{paid}_rate", zero) for row in rows}
        require(not others, f"a pair's {paid}_rate differs between its rows")
        duration = mean(row["duration"] for row in rows) if "duration" in columns else 1
        cost = accruing * duration + mean(row.get(paid, zero) for row in rows)
        # Leads lend time to decisions that take none. They cancel along any path.
        time = duration + mean(leads[state] - leads[j] for j in targets) if "leads" in instance else duration
        require(duration >= 0 and time > 0, "a pair's duration is not positive")
        moves: dict[int, Fraction] = {}
        for target, weight in zip(targets, weights, strict=True):
            if target != state and weight and factor:
                moves[target] = moves.get(target, 0) + factor * weight / time
        return Pair(action, sign * cost / time, moves)

    grouped: dict[tuple[int, int], tuple[list[int], list[dict[str, Fraction]]]] = {}
    for row in instance["rows"]:
        state, action, target = integers(row[:3], 3)
        require(0 <= state < size and 0 <= target < size, "a row names a state that is not listed")
        targets, rows = grouped.setdefault((state, action), ([], []))
        targets.append(target)
        rows.append(dict(zip(columns, map(number, row[3:]), strict=True)))
    menus: list[list[Pair]] = [[] for _ in range(size)]
    for (state, action), (targets, rows) in grouped.items():
        menus[state].append(read_pair(state, action, targets, rows))
    require(all(menus), "a state has no rows")
    given = instance.get("start", [[instance["rows"][0][0], 1]])
    start = {integers([state], 1)[0]: number(chance) for state, chance in given}
    require(
        len(start) == len(given) and all(0 <= state < size and x > 0 for state, x in start.items()),
        "the start is not a distribution on the states",
    )
    total = sum(start.values(), zero)
    require(abs(total - 1) * 10**9 <= 1, "the start's chances do not sum to 1")
    return FiniteModel(menus, {state: chance / total for state, chance in start.items()}, discount, sign)


def following(menus: Menus, policy: list[Any]) -> Menus:
    """The menus with the policy's pairs alone."""
    actions = zip(menus, integers(policy, len(menus)), strict=True)
    chosen = [[pair for pair in menu if pair.action == action] for menu, action in actions]
    require(all(chosen), "the policy takes an action that is not available")
    return chosen


def reached(menus: Menus, start: Start) -> set[int]:
    found, waiting = set(start), list(start)
    while waiting:
        new = {target for pair in menus[waiting.pop()] for target in pair.moves} - found
        found |= new
        waiting += new
    return found


def long_run_bounds(table: FiniteModel, part: dict[str, Any]) -> Bounds:
    """Average or discounted cost. With a gain for each state, only pairs with Q g = 0 have to score well."""
    (menus, start, discount, _), size = table, len(table.menus)
    h, chosen = vector(part, "values", size), following(menus, part["policy"])
    g = vector(part, "gains", size) if "gains" in part and not discount else [Fraction(0)] * size
    least, most = [], []
    for state, menu in enumerate(menus):
        for pair in menu:
            score = pair.cost + pair.drift(state, h) - discount * h[state] - g[state]
            slope, is_chosen = pair.drift(state, g), pair is chosen[state][0]
            require(slope == 0 if is_chosen else slope >= 0, f"the gains do not fit in state {state}")
            least += [score] if slope == 0 else []
            most += [score] if is_chosen else []
    base, span = (at_start(start, h), 1 / discount) if discount else (at_start(start, g), Fraction(1))
    return base + span * min(least), base + span * max(most)


def total_bound(menus: Menus, start: Start, part: dict[str, Any], side: int) -> Fraction:
    """h(start) bounds the total of any way to use these pairs: from below if `side` is -1, else above.

    A total is h(start), plus the total of the scores, less the h of where the process comes to rest. The
    ranks show that it cannot go on for ever otherwise. Only for the lower bound may it run up an infinite
    total of positive scores instead.
    """
    h, ranks = vector(part, "values", len(menus)), integers(part["ranks"], len(menus))
    for state in reached(menus, start):
        for pair in menus[state]:
            score = pair.cost + pair.drift(state, h)
            require(side * score <= 0, f"the values do not bound the total in state {state}")
            steps = [ranks[target] - ranks[state] for target in pair.moves]
            if score > 0 or any(step < 0 for step in steps):
                continue
            require(pair.cost == 0 and not any(steps), f"the process may never end from state {state}")
            require(side * h[state] >= 0, f"the value of state {state} ignores that resting there is free")
    return at_start(start, h)


def staged_bounds(table: FiniteModel, instance: dict[str, Any], part: dict[str, Any]) -> Bounds:
    """A finite horizon. The values of a stage are out by at most its worst score more than the next's."""
    (count,), size = integers([instance["stages"]], 1), len(table.menus)
    if not 0 <= count * len(instance["rows"]) <= STAGED_ROW_LIMIT:
        raise Malformed(f"its stages times its rows pass the limit of {STAGED_ROW_LIMIT:,}")
    values, policy = vector(part, "values", count * size), integers(part["policy"], count * size)
    later = [table.sign * number(cost) for cost in instance["terminal"]]
    require(len(later) == size, f"there are {len(later)} terminal costs for {size} states")
    below = above = Fraction(0)
    for stage in reversed(range(count)):
        own = slice(stage * size, (stage + 1) * size)
        h, chosen, least, most = values[own], following(table.menus, policy[own]), [], []
        for state, menu in enumerate(table.menus):
            staying = (1 - table.discount) * later[state] - h[state]
            for pair in menu:
                least.append(pair.cost + pair.drift(state, later) + staying)
                most += least[-1:] if pair is chosen[state][0] else []
        below += min(Fraction(0), *least)
        above += max(Fraction(0), *most)
        later = h
    return at_start(table.start, later) + below, at_start(table.start, later) + above


def table_bounds(certificate: dict[str, Any]) -> Bounds:
    instance = certificate["instance"]
    table = read_table(instance)
    if "total" in instance:
        lower = total_bound(table.menus, table.start, certificate["below"], -1)
        chosen = following(table.menus, certificate["above"]["policy"])
        upper = total_bound(chosen, table.start, certificate["above"], 1)
    elif "stages" in instance:
        lower, upper = staged_bounds(table, instance, certificate["finite"])
    else:
        lower, upper = long_run_bounds(table, certificate["finite"])
    return (lower, upper) if table.sign > 0 else (-upper, -lower)


# Claims


def prove(certificate: dict[str, Any]) -> dict[str, Bounds]:
    """The bounds that a certificate's vectors give, whatever it claims."""
    instance = certificate["instance"]
    if instance["model"] == "table":
        return {"bounds": table_bounds(certificate)}
    if instance["model"] not in ("backorder", "lost-sales"):
        raise Malformed(f"the model {instance['model']!r:.40} has no certificates")
    proved = {"bounds": box_bounds(instance, certificate["finite"])}
    if "below" in certificate:
        lower = system_lower_bound(instance, certificate["below"])
        proved["system_bounds"] = lower, system_upper_bound(instance, certificate["above"])
    return proved


def scope(certificate: dict[str, Any]) -> list[str]:
    """What the bounds are about, where a reader might take them for something else."""
    instance, lines = certificate["instance"], []
    if "base_stock" in instance:
        lines.append(f"The bounds are for the base stock {instance['base_stock']}.")
    if "stands_for" in certificate and instance["model"] == "table":
        lines.append(
            f"The bounds are for the finite MDP of {len(instance['states']):,} states that the file lists. "
            "Nothing is proved about the model that it was built from, or about its truncation."
        )
    if "total" in instance:
        lines.append(
            "The optimum is an expected total. The policy is sure to end, or to stay where the expected "
            "payment of each step is 0."
        )
    if "start" in instance:
        lines.append(f"The start is random, among {len(instance['start']):,} states.")
    if "stages" in instance:
        lines.append(
            f"The horizon is {instance['stages']:,} {'stage' if instance['stages'] == 1 else 'stages'}."
        )
    if "rescale" in instance:
        lines.append("Probabilities that do not sum to 1 are divided by their sum.")
    return lines


def verify(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Return the claims of a certificate if they are proved. Raise `Unproved` or `Malformed` if not."""
    try:
        with open(path, "rb") as file:
            if os.fstat(file.fileno()).st_size > SIZE_LIMIT:
                raise Malformed(f"it is larger than the limit of {SIZE_LIMIT:,} bytes")
            certificate = json.loads(
                file.read(SIZE_LIMIT), parse_float=number, parse_constant=number, object_pairs_hook=unique
            )
        if (version := certificate["certificate"]) not in FORMATS:
            raise Malformed(f"its format is {version!r:.20}, and this verifier reads formats 1 to 3")
        proved = prove(certificate)
        claims = {key: certificate.get(key) for key in ("bounds", "system_bounds", "optimum")}
        require(claims["bounds"], "it claims no bounds")
        for key, claim in claims.items():
            if claim is not None:
                lower, upper = map(number, [claim, claim] if key == "optimum" else claim)
                found = proved.get("bounds" if key == "optimum" else key)
                require(
                    found and lower <= found[0] and found[1] <= upper,
                    f"the claimed {key} do not follow from the values",
                )
        return claims | {"base_stock": certificate["instance"].get("base_stock"), "scope": scope(certificate)}
    except (
        KeyError,
        IndexError,
        TypeError,
        AttributeError,
        ArithmeticError,
        ValueError,
        RecursionError,
    ) as error:
        raise Malformed(
            f"it is cut off, or a part is missing or misshapen ({type(error).__name__}: {error!s:.80})"
        ) from None


if __name__ == "__main__":
    try:
        print("Verified:", json.dumps(verify(sys.argv[1]), default=float))
    except (Unproved, Malformed, OSError) as problem:
        sys.exit(f"NOT verified: {problem}")

"""Bounds on the optimum of a declared model without truncation. See docs/mathematics/proofs.md.

Both use a vector h on a box. The lower bound extends it to every state by clamping. The upper bound
continues it with a Lyapunov function V, which is a polynomial for each mode. A mode is a value of each
bounded variable, and a side of 0 for each variable with no bound.
"""

from collections.abc import Iterator, Sequence
from fractions import Fraction
from itertools import product
from math import ceil, inf, lcm, prod
from typing import Any

from .cells import Cell, Declaration, Option, ranges_of
from .common import STATE_LIMIT, Malformed, State, integers, number, require
from .expressions import OutsideClass
from .polynomials import (
    Box,
    Polynomial,
    constant,
    corner,
    degree,
    greatest,
    is_bounded_below,
    is_endless,
    least,
    plus,
    substituted,
    times,
    value_at,
)
from .tails import Tails

Step = tuple[tuple[bool, int], ...]
"""For each variable: whether its old value is kept, and what is added."""


class Whole:
    """A declaration on a domain that holds its start, and that no move leaves."""

    def __init__(self, declaration: Declaration, domain: Box) -> None:
        self.declaration, self.domain, self.discount = declaration, domain, declaration.discount
        for (low, high), start, (first, last) in zip(
            domain, declaration.start, declaration.ranges, strict=True
        ):
            require(
                type(start) is int and first <= low <= start <= high <= last, "the domain lacks the start"
            )
        self.bounded = [k for k in range(len(domain)) if not is_endless(domain, k)]
        self.cells = declaration.cells(domain)
        self.steps = [[self._steps(cell, option) for option in cell.options] for cell in self.cells]
        if not all(cell.options for cell in self.cells):
            raise OutsideClass("allowed leaves some state without an action")
        laws = [law for law in declaration.endless.values() if law]
        self.tails = Tails(declaration.keys, domain, declaration.ranges, laws) if laws else None

    def allowance(self, spread: Any, lyapunov: dict[State, Polynomial] | None = None) -> Polynomial:
        """What endless tails can add to a score or take from it, in terms of `radius`."""
        return self.tails.effect(spread, lyapunov) if self.tails else {}

    def radius(self, cell: Cell) -> list[Polynomial]:
        """On a cell, at least 1 plus the sizes of the unbounded variables."""
        total = constant(1)
        for k, ((low, _), end) in enumerate(zip(cell.box, corner(cell.box), strict=True)):
            if k not in self.bounded:
                distance = plus(cell.forms[k], constant(end), -1)
                total = plus(plus(total, constant(abs(end))), distance, 1 if low > -inf else -1)
        return [total]

    def _steps(self, cell: Cell, option: Option) -> list[Step]:
        """Each move shifts a variable or sets it, at a rate that is at most linear. So none explodes."""
        steps = []
        for rate, targets in option.moves:
            if degree(rate) > 1:
                raise OutsideClass("a rate grows faster than linearly")
            for k, (name, new, (low, high)) in enumerate(
                zip(self.declaration.names, targets, self.domain, strict=True)
            ):
                if degree(new) and degree(plus(new, {(k,): -1})):
                    raise OutsideClass(
                        f"an update of {name} neither adds a constant to it nor sets it to one"
                    )
                if least(new, cell.box) < low or greatest(new, cell.box) > high:
                    raise OutsideClass(f"an update of {name} leaves its range from some state")
            steps.append(tuple((degree(new) > 0, new.get((), 0)) for new in targets))
        return steps

    def mode(self, state: Sequence[int]) -> State:
        """A side is -1 below 0, and otherwise 0. So is that of a variable with one bound."""
        return tuple(
            x if high - low < inf else -int(x < 0 and (low, high) == (-inf, inf))
            for x, (low, high) in zip(state, self.domain, strict=True)
        )

    def mode_after(self, cell: Cell, targets: Sequence[Polynomial]) -> State:
        """It is the same from all of a cell's states."""
        return self.mode([value_at(new, corner(cell.box)) for new in targets])

    def score(self, cell: Cell, option: Option, lyapunov: dict[State, Polynomial]) -> Polynomial:
        """c + Q V - alpha V."""
        here = substituted(lyapunov[self.mode(corner(cell.box))], cell.forms)
        total = plus(option.cost, here, -self.discount)
        for rate, targets in option.moves:
            total = plus(
                total,
                times(rate, plus(substituted(lyapunov[self.mode_after(cell, targets)], targets), here, -1)),
            )
        return total


class Values:
    """A box within the domain that holds the start and every mode, and h on it."""

    def __init__(self, whole: Whole, low: list[int], high: list[int]) -> None:
        self.whole, self.low, self.high = (
            whole,
            integers(low, len(whole.domain)),
            integers(high, len(whole.domain)),
        )
        for k, (ends, start) in enumerate(zip(whole.domain, whole.declaration.start, strict=True)):
            holds = ends[0] <= low[k] <= start <= high[k] <= ends[1]
            require(
                holds and (k not in whole.bounded or ends == (low[k], high[k])),
                "a box does not fit the domain",
            )
        sizes = [last - first + 1 for first, last in zip(low, high, strict=True)]
        self.size, self.strides = prod(sizes), [prod(sizes[k + 1 :]) for k in range(len(sizes))]
        self._axes, self._regions = list(zip(low, high, self.strides, strict=True)), 0
        if self.size > STATE_LIMIT:
            raise Malformed(f"a box has more than {STATE_LIMIT:,} states, the limit")

    def index(self, state: Sequence[int]) -> int:
        """Of the state's nearest point in the box."""
        return sum(
            [
                ((lo if x < lo else hi if x > hi else x) - lo) * s
                for x, (lo, hi, s) in zip(state, self._axes, strict=True)
            ]
        )

    def holds(self, state: Sequence[int]) -> bool:
        return all(lo <= x <= hi for x, (lo, hi, _) in zip(state, self._axes, strict=True))

    def inside(self, cell: Cell) -> Iterator[State]:
        """A cell's states in the box."""
        ends = zip(cell.box, self.low, self.high, strict=True)
        return product(*(range(max(first, lo), min(last, hi) + 1) for (first, last), lo, hi in ends))

    def beyond(self, cell: Cell) -> Iterator[Box]:
        """Boxes that cover a cell's other states."""
        for k, (first, last) in enumerate(cell.box):
            for ends in ((first, min(last, self.low[k] - 1)), (max(first, self.high[k] + 1), last)):
                if ends[0] <= ends[1]:
                    yield (*cell.box[:k], ends, *cell.box[k + 1 :])

    def regions(self, cell: Cell, steps: list[list[Step]]) -> Iterator[tuple[Box, State]]:
        """Boxes that cover a cell, each with its corner. Throughout one, clamping gives the same points."""
        axes = []
        for k, (first, last) in enumerate(cell.box):
            shifts = [0, *(step[k][1] for own in steps for step in own if step[k][0])]
            near, far = max(first, self.low[k] - max(shifts)), min(last, self.high[k] - min(shifts))
            rest = [(first, min(last, near - 1)), (max(first, far + 1), last)]
            axes.append((range(near, far + 1), [ends for ends in rest if ends[0] <= ends[1]]))
        self._regions += prod(max(singles.stop - singles.start, 0) + len(rest) for singles, rest in axes)
        if self._regions > 4 * STATE_LIMIT:
            raise Malformed("the states within one move of a box are past the limit")
        for box in product(*([*((x, x) for x in singles), *rest] for singles, rest in axes)):
            yield box, corner(box)


def after(state: State, step: Step) -> list[int]:
    return [x + added if kept else added for x, (kept, added) in zip(state, step, strict=True)]


class _Scores:
    """Whole numbers of `unit` are many times faster than fractions."""

    def __init__(self, whole: Whole, part: dict[str, Any]) -> None:
        self.box = Values(whole, part["lower"], part["upper"])
        self.h, (self.scale,) = integers(part["values"], self.box.size), integers([part["scale"]], 1)
        require(self.scale > 0, "the scale is not positive")
        options = [option for cell in whole.cells for option in cell.options]
        terms = [own for cost, moves in options for own in (cost, *(rate for rate, _ in moves))]
        self.common = lcm(whole.discount.denominator, *(x.denominator for own in terms for x in own.values()))
        self.unit, self.decay = Fraction(1, self.common * self.scale), int(whole.discount * self.common)

    def scaled(
        self, cell: Cell, allowance: Polynomial, side: int
    ) -> list[tuple[Polynomial, list[Polynomial]]]:
        """Each option's cost and rates. The cost is moved to one side by the allowance."""
        whole = {monomial: ceil(x / self.unit) for monomial, x in allowance.items()}
        extra = substituted(whole, self.box.whole.radius(cell))
        return [
            (
                plus({monomial: int(x / self.unit) for monomial, x in cost.items()}, extra, side),
                [{monomial: int(x * self.common) for monomial, x in rate.items()} for rate, _ in moves],
            )
            for cost, moves in cell.options
        ]

    def cost(self, score: Any) -> Fraction:
        whole, g = self.box.whole, score * self.unit
        start = Fraction(self.h[self.box.index(whole.declaration.start)], self.scale)
        return start + g / whole.discount if whole.discount else g


def lower_bound(whole: Whole, part: dict[str, Any]) -> Fraction:
    """From the least score of any pair, when h is clamped."""
    at, lowest = _Scores(whole, part), inf
    h, index = at.h, at.box.index
    allowance = whole.allowance(Fraction(max(h) - min(h), at.scale))
    for cell, steps in zip(whole.cells, whole.steps, strict=True):
        options = [(*option, own) for option, own in zip(at.scaled(cell, allowance, -1), steps, strict=True)]
        for region, state in at.box.regions(cell, steps):
            here, is_point = h[index(state)], all(first == last for first, last in region)
            for cost, rates, own in options:
                score = dict(cost)
                for rate, step in zip(rates, own, strict=True):
                    rise = h[index(after(state, step))] - here
                    for monomial, x in rate.items():
                        score[monomial] = score.get(monomial, 0) + x * rise
                lowest = min(
                    lowest, (value_at(score, state) if is_point else least(score, region)) - at.decay * here
                )
    require(lowest > -inf, "the scores fall without limit beyond the box")
    return at.cost(lowest)


def read_lyapunov(part: dict[str, Any]) -> dict[State, Polynomial]:
    return {
        tuple(mode): plus({}, {tuple(sorted(monomial)): number(x) for monomial, x in terms})
        for mode, terms in part["lyapunov"]
    }


def mixed_scores(whole: Whole, part: dict[str, Any]) -> list[Polynomial]:
    """In each cell, V's score under the cell's mixture of actions. V and the costs must be bounded below."""
    lyapunov, scores = read_lyapunov(part), []
    require(all(degree(own) <= 4 for own in lyapunov.values()), "the Lyapunov function's degree is above 4")
    allowance = whole.allowance(0, lyapunov)
    for cell, mixture in zip(whole.cells, part["mixtures"], strict=True):
        weights, total = integers(mixture, len(cell.options)), substituted(allowance, whole.radius(cell))
        require(min(weights) >= 0 and sum(weights) > 0, "a mixture is not one")
        own = [lyapunov[whole.mode(corner(cell.box))], *(option.cost for option in cell.options)]
        require(
            all(is_bounded_below(substituted(each, cell.forms), cell.box) for each in own),
            "a cost or the Lyapunov function is not bounded below",
        )
        for option, weight in zip(cell.options, weights, strict=True):
            if weight:
                total = plus(total, whole.score(cell, option, lyapunov), Fraction(weight, sum(weights)))
        scores.append(total)
    return scores


def upper_bound(whole: Whole, part: dict[str, Any]) -> Fraction:
    """From the greatest score of a policy, when V continues h. Since h <= V, moves into the box only help."""
    at, lyapunov, highest = _Scores(whole, part), read_lyapunov(part), -inf
    box, h, policy = at.box, at.h, integers(part["policy"], at.box.size)

    def outside(state: Sequence[int]) -> Any:
        return at.scale * value_at(lyapunov[whole.mode(state)], state)

    room = [outside(state) - h[box.index(state)] for cell in whole.cells for state in box.inside(cell)]
    require(min(room) >= 0, "the Lyapunov function is below the value of some state")
    allowance = whole.allowance(Fraction(max(room), at.scale), lyapunov)
    for cell, steps, score in zip(whole.cells, whole.steps, mixed_scores(whole, part), strict=True):
        highest = max([highest, *(greatest(score, piece) / at.unit for piece in box.beyond(cell))])
        options = at.scaled(cell, allowance, 1)
        for state in box.inside(cell):
            here, chosen = h[box.index(state)], policy[box.index(state)]
            require(0 <= chosen < len(options), f"the policy's action in state {state} is not available")
            cost, rates = options[chosen]
            total = value_at(cost, state) - at.decay * here
            for rate, step in zip(rates, steps[chosen], strict=True):
                target = after(state, step)
                total += value_at(rate, state) * (
                    (h[box.index(target)] if box.holds(target) else outside(target)) - here
                )
            highest = max(highest, total)
    require(highest < inf, "the Lyapunov function's scores grow without limit")
    return at.cost(highest)


def declared_bounds(system: dict[str, Any]) -> tuple[Fraction | None, Fraction | None]:
    """On the optimal cost or reward. An end whose part is absent is None."""
    whole = Whole(Declaration(system["declaration"]), ranges_of(*system["domain"]))
    lower = lower_bound(whole, system["below"]) if "below" in system else None
    upper = upper_bound(whole, system["above"]) if "above" in system else None
    if whole.declaration.sign > 0:
        return lower, upper
    return None if upper is None else -upper, None if lower is None else -lower

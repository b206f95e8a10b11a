"""Cells: finitely many boxes that cover every state of a declared model, and what can happen in each.

On a cell the allowed actions are fixed, and the costs, rates and targets are polynomials in the state. A box
is cut wherever an expression could change its form within it. A bounded variable has one value in each cell.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from fractions import Fraction
from itertools import pairwise, product
from math import ceil, comb, floor, inf, prod
from typing import Any, NamedTuple

from .common import Malformed, fields, number
from .expressions import Evaluator, OutsideClass, Split
from .polynomials import Box, Polynomial, constant, plus, times
from .tails import RATIOS, ListedLaw, listed_law

CELL_LIMIT, WORK_LIMIT = 20_000, 400_000
"""The most cells, and the most combinations of an action and an outcome over all the boxes tried."""
SLACK = Fraction(1, 10**9)
"""A value this close to a whole number is that number, as it is when the model is solved."""


class Option(NamedTuple):
    """An action, as it is throughout a cell. A period is a move at the rate of the discount factor."""

    cost: Polynomial
    """Per unit time."""
    moves: list[tuple[Polynomial, list[Polynomial]]]
    """Each one's rate, and the new value of each variable."""


class Cell(NamedTuple):
    box: Box
    options: list[Option]
    forms: list[Polynomial]
    """Each variable on the cell: itself, or the one value that it has there."""


def ranges_of(lows: list[Any], highs: list[Any]) -> Box:
    """From two lists in which None is no limit."""
    if not all(end is None or type(end) is int for end in (*lows, *highs)):
        raise Malformed("a range does not have whole ends")
    ends = zip(lows, highs, strict=True)
    return tuple((-inf if low is None else low, inf if high is None else high) for low, high in ends)


class Declaration:
    """An events or periods model, as docs/internals/certificate-format.md lays it out."""

    evaluator = Evaluator

    def __init__(
        self, keys: dict[str, Any], tick: Callable[[], Any] = lambda: None, most_work: int = WORK_LIMIT
    ) -> None:
        """`tick` is called now and then."""
        lists = "variables decisions allowed draws costs decision_costs events nodes"
        (self.discount,) = fields(keys, "discount", optional=f"model sense {lists}")
        self.keys, self.sign, self._tick, self._work = (
            keys,
            {"minimise": 1, "maximise": -1}[keys["sense"]],
            tick,
            0,
        )
        self.names, lows, highs, self.start = map(list, zip(*keys["variables"], strict=True))
        self.ranges, self._most_work = ranges_of(lows, highs), most_work
        self.endless: dict[tuple[Any, ...], ListedLaw | None] = {}
        """The laws with an endless tail that the cells have met, by their names and arguments."""
        if keys["model"] != "events" and (
            self.discount > 1 or len(keys["events"]) != 1 or keys["decision_costs"]
        ):
            raise Malformed("its keys do not make a model in discrete time")

    def cells(self, domain: Box) -> list[Cell]:
        """Of the states in `domain`, in the order of their boxes."""
        counts = (
            high - low + 1 if high - low < inf else len(_first_pieces((low, high))) for low, high in domain
        )
        if prod(counts) > CELL_LIMIT:
            raise OutsideClass(f"it has more than {CELL_LIMIT:,} cells")
        waiting, found = list(product(*map(_first_pieces, domain))), []
        self._domain, self._work = domain, 0
        while waiting:
            box = waiting.pop()
            forms: list[Polynomial] = [
                constant(low) if low == high else {(k,): 1} for k, (low, high) in enumerate(box)
            ]
            try:
                found.append(self.cell(box, forms))
            except Split as split:
                k, (low, high) = split.variable, box[split.variable]
                ends = [low - 1, *sorted({cut for cut in split.cuts if low <= cut < high}), high]
                waiting += [(*box[:k], (before + 1, last), *box[k + 1 :]) for before, last in pairwise(ends)]
            if len(found) + len(waiting) > CELL_LIMIT:
                raise OutsideClass(f"it has more than {CELL_LIMIT:,} cells")
        return sorted(found, key=lambda cell: cell.box)

    def cell(self, box: Box, forms: list[Polynomial]) -> Cell:
        self._tick()
        at = self.evaluator(self.keys["nodes"], box, dict(zip(self.names, forms, strict=True)))
        options = [self._option(chosen, forms) for chosen in self._actions(at, 0)]
        for k, ends in enumerate(self._domain):
            for _, targets in (
                (move for option in options for move in option.moves) if ends == (-inf, inf) else ()
            ):
                self.fix_sign(at, targets[k])
        return Cell(box, options, forms)

    def fix_sign(self, at: Evaluator, target: Polynomial) -> None:
        """A move of a variable with no bound must end on one side of 0 from the whole cell."""
        with suppress(OutsideClass):  # Such an update is refused later, by its name.
            at.holds("<", target)

    def _count(self, work: int) -> None:
        self._work += work
        if self._work > self._most_work:
            raise OutsideClass("it has too many actions and outcomes to go through")

    def _actions(self, at: Evaluator, taken: int) -> Iterator[Evaluator]:
        """An evaluator for each allowed way to take the remaining decisions."""
        if taken == len(self.keys["decisions"]):
            if all(self.may_hold(at, condition) for condition in self.keys["allowed"]):
                yield at
            return
        name, low, high = self.keys["decisions"][taken]
        first, last = ceil(at(low, at.fixed) - SLACK), floor(at(high, at.fixed) + SLACK)
        self._count(max(last - first + 1, 0))
        for value in range(first, last + 1):
            yield from self._actions(at.given(name, constant(value)), taken + 1)

    def may_hold(self, at: Evaluator, condition: list[Any]) -> bool:
        return bool(at(condition, lambda value: at.holds("!=", value)))

    def outcomes(self, at: Evaluator, drawn: int = 0) -> Iterator[tuple[Fraction, Evaluator]]:
        """The chance of each outcome of the remaining draws."""
        if drawn == len(self.keys["draws"]):
            yield Fraction(1), at
            return
        name, law, *arguments = self.keys["draws"][drawn]
        for value, chance in self._law(name, law, [at(argument, at.fixed) for argument in arguments]):
            if chance:
                rest = self.outcomes(at.given(name, constant(value)), drawn + 1)
                yield from ((chance * further, after) for further, after in rest)

    def _law(self, name: str, law: str, x: list[Any]) -> list[tuple[Any, Fraction]]:
        if law == "discrete":
            values, chances = x[: len(x) // 2], x[len(x) // 2 :]
        elif law == "uniform" and not (x[0] % 1 or x[1] % 1):
            self._count(max(x[1] - x[0], 0))
            values = list(range(int(x[0]), int(x[1]) + 1))
            chances = [Fraction(1, len(values)) for _ in values]
        elif law == "bernoulli" or (law == "binomial" and x[0] % 1 == 0):
            n, p = int(x[0]) if law == "binomial" else 1, x[-1]
            self._count(n * n * max(1, Fraction(p).denominator.bit_length() // 16))
            values = list(range(n + 1))
            chances = [comb(n, k) * p**k * (1 - p) ** (n - k) for k in values]
        elif law in RATIOS and self.keys["model"] != "events":
            if (key := (law, *x)) not in self.endless:
                self.endless[key] = listed_law(law, x, self._count)
            chances = listed.chances if (listed := self.endless[key]) else []
            values = list(range(len(chances)))
        else:
            raise OutsideClass(f"random.{name!s:.60} is {law!s:.20}, whose outcomes cannot be listed exactly")
        self._count(len(values))
        if min(chances, default=-1) < 0 or abs((total := sum(chances)) - 1) > SLACK:
            raise OutsideClass(f"random.{name!s:.60} is no law in some state")
        return [(value, Fraction(chance) / total) for value, chance in zip(values, chances, strict=True)]

    def _option(self, decided: Evaluator, forms: list[Polynomial]) -> Option:
        """A lump K that is paid at each decision costs K (R + alpha) per unit time, with R the total rate."""
        cost: Polynomial = {}
        moves, leaving = [], constant(self.discount)
        for chance, at in self.outcomes(decided):
            cost = plus(cost, _total(at, self.keys["costs"]), chance)
            for event in self.keys["events"]:
                if self.keys["model"] != "events":
                    rate = constant(chance * (1 - self.discount))
                elif not (rate := plus({}, self.rate(at, event["rate"]), chance)):
                    continue
                updates = zip(event["update"], forms, strict=True)
                moves.append((rate, [form if new is None else at(new, self.stored) for new, form in updates]))
                cost, leaving = plus(cost, times(rate, _total(at, event["costs"]))), plus(leaving, rate)
        return Option(plus(cost, times(leaving, _total(decided, self.keys["decision_costs"]))), moves)

    def rate(self, at: Evaluator, expression: list[Any]) -> Polynomial:
        """It is positive throughout the box, or else 0."""

        def checked(rate: Polynomial) -> Polynomial:
            if not at.holds(">", rate) and at.holds("<", rate):
                raise OutsideClass("is negative in some state")
            return rate

        return dict(at(expression, checked))

    def stored(self, value: Polynomial) -> Polynomial:
        if any(abs(x - round(x)) > (0 if monomial else SLACK) for monomial, x in value.items()):
            raise OutsideClass("is not a whole number in some state")
        return plus({}, {monomial: round(x) for monomial, x in value.items()})


def _total(at: Evaluator, parts: list[list[Any]]) -> Polynomial:
    """Of parts that are each a weight and an expression."""
    total: Polynomial = {}
    for weight, expression in parts:
        total = plus(total, at(expression), number(weight))
    return total


def _first_pieces(ends: tuple[Any, Any]) -> list[tuple[Any, Any]]:
    low, high = ends
    if high - low < inf:
        return [(value, value) for value in range(low, high + 1)]
    return [(-inf, -1), (0, inf)] if (low, high) == (-inf, inf) else [ends]

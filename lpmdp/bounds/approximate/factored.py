"""A declared model as sums and products of small tables, so that no state or joint action is listed."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from itertools import product
from math import ceil, floor, inf
from typing import Any

from lpmdp.bounds.approximate.tables import Piece, Reader, Scope, Table, is_tail, joined, pieces_of
from lpmdp.language.scope import Expression
from lpmdp.verifier.cells import SLACK, Declaration
from lpmdp.verifier.expressions import COMPARISONS, Evaluator, OutsideClass
from lpmdp.verifier.polynomials import Polynomial, constant, degree
from lpmdp.verifier.tails import RATIOS


@dataclass(frozen=True, eq=False)
class Event:
    """A period is an event whose rate is the discount factor."""

    rate: Table
    update: dict[int, Table]


@dataclass(frozen=True, eq=False)
class Cost:
    """One summand of the cost per unit time: a weight times the mean of a product of tables."""

    weight: Fraction
    factors: tuple[Table, ...]


class Factored:
    """Raises `OutsideClass` for a model that cannot be written so."""

    def __init__(self, keys: dict[str, Any], premises: Sequence[Expression] = ()) -> None:
        self._keys, self._reader, self._declaration = keys, Reader(keys["nodes"]), Declaration(keys)
        self.discount = Fraction(keys["discount"])
        self.ranges, self.start = self._declaration.ranges, self._declaration.start
        self.names, self.pieces = self._reader.names, self._reader.pieces
        self.conditions: list[Table] = []
        """An action is allowed where none of these is 0."""
        self.chances: dict[int, Table] = {}
        """By the axis of each draw."""
        self.falls, self.rises = [0] * len(self.ranges), [0] * len(self.ranges)
        """The longest steps of each variable within its tails."""
        self.has_resets = False
        """Whether an update can bring a variable back from a tail in one step."""
        for name, law, *_ in keys["draws"]:
            if law in RATIOS:
                raise OutsideClass(f"random.{name} is {law}, whose outcomes have no end")
        for name, ends in zip(self._declaration.names, self.ranges, strict=True):
            self._reader.add_axis(name, pieces_of(*ends))
        for decision in keys["decisions"]:
            self._add_decision(*decision)
        for key, place in keys["allowed"]:
            self.conditions += [self._truth([key, part]) for part in self._conjuncts(key, place)]
        self.premises = [self._truth(self._reader.added(own.source.key, own.node)) for own in premises]
        """What the ticks of a duration take for granted."""
        for draw in keys["draws"]:
            self._add_draw(draw)
        self.events = [self._event(event) for event in keys["events"]]
        self.costs = list(self._costs())
        self.rate_degree = max((event.rate.degree for event in self.events), default=0)
        if self.rate_degree > 1:
            raise OutsideClass("a rate grows faster than linearly")

    @property
    def tables(self) -> Iterator[Table]:
        yield from (*self.conditions, *self.premises, *self.chances.values())
        yield from (table for cost in self.costs for table in cost.factors)
        yield from (table for event in self.events for table in (event.rate, *event.update.values()))

    def laws_of(self, scope: Scope) -> list[Table]:
        """The chances of the draws in a scope, and of those on which they depend."""
        found = []
        for k in reversed(self.chances):
            if k in scope:
                found.append(self.chances[k])
                scope = joined(scope, self.chances[k].scope)
        return found

    def _checked_scope(self, *expressions: Sequence[Any]) -> Scope:
        """Making their tables refuses expressions that rounding decides."""
        return joined(*(self._reader.table(expression).scope for expression in expressions))

    def _add_decision(self, name: str, low: Sequence[Any], high: Sequence[Any]) -> None:
        def ends(at: Evaluator) -> tuple[int, int]:
            return ceil(at(low, at.fixed) - SLACK), floor(at(high, at.fixed) + SLACK)

        scope = self._checked_scope(low, high)
        pieces, ranges = self._reader.on_cells([low, high], scope, ends)
        own = pieces_of(min(first for first, _ in ranges), max(last for _, last in ranges))
        if not own:
            raise OutsideClass(f"decisions.{name} has no value")
        axis = self._reader.add_axis(name, own)
        if len(set(ranges)) > 1:
            self._reader.spend(len(ranges) * len(own))
            allowed = [constant(int(first <= x <= last)) for first, last in ranges for x, _ in own]
            self.conditions.append(Table((*scope, axis), [*pieces, own], allowed))

    def _conjuncts(self, key: str, place: int) -> list[int]:
        """The parts of an `all`, or of an `and` whose sides read different axes."""
        nodes = self._keys["nodes"]
        operation, *arguments = nodes[place]
        if operation == "min":
            parts = [part for side in arguments for part in self._conjuncts(key, side)]
            return parts if all(nodes[part][0] in COMPARISONS for part in parts) else [place]
        if operation == "if" and nodes[arguments[2]] == ["number", "0"]:
            left, right = (set(self._reader.scope((key, side))) for side in arguments[:2])
            if not left & right:
                return [part for side in arguments[:2] for part in self._conjuncts(key, side)]
        return [place]

    def _truth(self, condition: list[Any]) -> Table:
        def holds(at: Evaluator) -> Polynomial:
            return constant(int(self._declaration.may_hold(at, condition)))

        scope = self._checked_scope(condition)
        return Table(scope, *self._reader.on_cells([condition], scope, holds))

    def _add_draw(self, draw: Sequence[Any]) -> None:
        name, _, *arguments = draw
        alone = Declaration({**self._keys, "draws": [draw]}, most_work=100_000)

        def law(at: Evaluator) -> dict[Any, Fraction]:
            chances: dict[Any, Fraction] = {}
            for chance, drawn in alone.outcomes(at):
                value = drawn.names[name].get((), 0)
                chances[value] = chances.get(value, 0) + chance
            return chances

        scope = self._checked_scope(*arguments)
        pieces, laws = self._reader.on_cells(arguments, scope, law)
        own: list[Piece] = [(x, x) for x in sorted({x for chances in laws for x in chances})]
        axis = self._reader.add_axis(name, own)
        self._reader.spend(len(laws) * len(own))
        values = [constant(chances.get(x, 0)) for chances in laws for x, _ in own]
        self.chances[axis] = Table((*scope, axis), [*pieces, own], values)

    def _event(self, event: dict[str, Any]) -> Event:
        is_period = self._keys["model"] != "events"
        rate = (
            Table((), [], [constant(1 - self.discount)]) if is_period else self._reader.table(event["rate"])
        )
        updates = {k: new for k, new in enumerate(event["update"]) if new is not None}
        return Event(rate, {k: self._update(k, new) for k, new in updates.items()})

    def _update(self, k: int, expression: Sequence[Any]) -> Table:
        low, high = self.ranges[k]
        table = self._reader.table(expression, self._declaration.stored, (k,) * (high - low == inf))
        place = table.scope.index(k) if k in table.scope else None
        for box, value in zip(product(*table.pieces), table.values, strict=True):
            if not degree(value):
                self.has_resets |= place is not None and is_tail(box[place])
            elif {monomial: x for monomial, x in value.items() if monomial} == {(place,): 1}:
                step = value.get((), 0)
                self.falls[k], self.rises[k] = max(self.falls[k], -step), max(self.rises[k], step)
            else:
                raise OutsideClass(f"{expression[0]} neither adds a bounded amount nor sets one")
        return table

    def _costs(self) -> Iterator[Cost]:
        """A lump K that is paid at each decision costs K (R + alpha) per unit time, with R the total rate."""
        for weight, table in self._summands(self._keys["costs"]):
            yield Cost(weight, (table,))
        for event, own in zip(self.events, self._keys["events"], strict=True):
            yield from (Cost(weight, (event.rate, table)) for weight, table in self._summands(own["costs"]))
        for weight, table in self._summands(self._keys["decision_costs"]):
            yield Cost(weight * self.discount, (table,))
            yield from (Cost(weight, (event.rate, table)) for event in self.events)

    def _summands(self, parts: Sequence[Sequence[Any]]) -> Iterator[tuple[Fraction, Table]]:
        """A sum that reads several axes is taken apart."""
        nodes = self._keys["nodes"]
        waiting = [(Fraction(weight), key, place) for weight, (key, place) in parts]
        while waiting:
            weight, key, place = waiting.pop()
            if len(self._reader.scope((key, place))) > 1 and (own := _linear_parts(nodes, place)):
                waiting += [(weight * factor, key, part) for factor, part in own]
            else:
                yield weight, self._reader.table((key, place))


def _linear_parts(nodes: Sequence[Sequence[Any]], place: int) -> list[tuple[Any, int]]:
    """A node as multiples of its arguments, if it is a sum or has a constant factor."""
    operation, *arguments = nodes[place]
    if operation not in ("+", "-", "*", "/"):
        return []
    left, right = arguments
    if operation in ("+", "-"):
        return [(1, left), (1 if operation == "+" else -1, right)]
    if nodes[right][0] == "number" and (factor := Fraction(nodes[right][1])):
        return [(factor if operation == "*" else 1 / factor, left)]
    return [(Fraction(nodes[left][1]), right)] if operation == "*" and nodes[left][0] == "number" else []

"""A periods or events model as the terms of a score, with the ranges that its variables keep to.

    score  =  sum of costs  +  sum over moves of  rate (E h(target) - h)  -  alpha h

A period is one move, whose rate is the discount factor.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lpmdp.bounds.bound import NoBound
from lpmdp.bounds.relaxation.intervals import Interval, Known, enclose, hull
from lpmdp.language.dynamics import DeclaredDynamics
from lpmdp.language.events import EventDynamics
from lpmdp.language.laws import Draw
from lpmdp.language.nodes import ONE, ZERO, Node, node, number
from lpmdp.language.outcomes import needed_draws
from lpmdp.language.periods import PeriodDynamics
from lpmdp.language.scope import Expression
from lpmdp.language.variables import SLACK

MOST_COSTS = 5000
"""Sums that share their parts can come apart into very many terms."""
NARROWINGS = 3
"""A pipeline's ranges show one stage at a time. Any number gives valid ranges."""


@dataclass(frozen=True, eq=False)
class Cost:
    key: str
    """Where it is declared."""
    amount: Node
    """Per unit time."""
    draws: Sequence[Draw]
    """Those that it needs."""


@dataclass(frozen=True, eq=False)
class Move:
    rate: Node
    draws: Sequence[Draw]
    update: Mapping[str, Node]
    """What is stored in each variable that it sets."""


class Terms:
    def __init__(self, dynamics: DeclaredDynamics) -> None:
        if dynamics.until is not None or dynamics.criterion.ends:
            raise NoBound("the process ends, and a relaxation bounds only average or discounted cost")
        if dynamics.durations and not dynamics.durations.is_exact:
            raise NoBound("its durations are solved by phases, which only approximate them")
        self.dynamics, self.discount = dynamics, dynamics.criterion.discount
        self.start = {v.name: int(x) for v, x in zip(dynamics.variables, dynamics.start[:, 0], strict=True)}
        self.costs: list[Cost] = []
        self.premises: list[Node] = []
        """What the ticks of a duration take for granted. Each must hold for every pair."""
        if isinstance(dynamics, EventDynamics):
            self._read_events(dynamics)
        else:
            assert isinstance(dynamics, PeriodDynamics)
            self.moves = [Move(number(1 - self.discount), dynamics.draws, self._stored(dynamics.update))]
            for name, weight in dynamics.weights.items():
                self._add_cost(dynamics.parts[name], number(weight), dynamics.draws)
        self.conditions = [part for allowed in dynamics.allowed for part in _conjuncts(allowed.node)]
        """What an action must meet, its ranges included."""
        for decision, (low, high) in zip(dynamics.decisions, dynamics.ranges, strict=True):
            if low.node.names:
                self.conditions.append(node(">=", decision.stored, node("-", low.node, number(SLACK))))
            if high.node.names:
                self.conditions.append(node("<=", decision.stored, node("+", high.node, number(SLACK))))

    def _read_events(self, dynamics: EventDynamics) -> None:
        self.moves = [
            Move(event.intensity, event.draws, self._stored(dynamics.at_once | event.update))
            for event in dynamics.events
        ]
        self.premises = [premise.node for premise in dynamics.premises]
        for name, weight in dynamics.weights.items():
            if name in dynamics.payers:
                for k, lump in dynamics.payers[name].items():
                    self._add_cost(lump, node("*", number(weight), self.moves[k].rate), self.moves[k].draws)
            elif name in dynamics.decision_lumps:
                for rate in (number(self.discount), *(move.rate for move in self.moves)):
                    self._add_cost(dynamics.parts[name], node("*", number(weight), rate))
            else:
                self._add_cost(dynamics.parts[name], number(weight))

    def _stored(self, update: Mapping[int, Expression]) -> dict[str, Node]:
        changed = ((self.dynamics.variables[k], new.node) for k, new in update.items())
        return {own.name: own.storing(new) for own, new in changed if new is not own.value}

    def _add_cost(self, part: Expression, factor: Node, draws: Sequence[Draw] = ()) -> None:
        """A sum is taken apart, since each of its terms reads fewer variables."""
        waiting = [(factor, part.node)]
        while waiting:
            factor, at = waiting.pop()
            if at.operation in ("+", "-"):
                sign = ONE if at.operation == "+" else number(-1)
                waiting += [(factor, at.arguments[0]), (node("*", sign, factor), at.arguments[1])]
            elif at.operation == "*" and at.arguments[0].is_number:
                waiting.append((node("*", at.arguments[0], factor), at.arguments[1]))
            elif ZERO not in (factor, at):
                self.costs.append(Cost(part.source.key, node("*", factor, at), needed_draws([at], draws)))
            if len(waiting) + len(self.costs) > MOST_COSTS:
                raise NoBound(f"its costs have more than {MOST_COSTS:,} terms")

    @cached_property
    def ranges(self) -> dict[str, Interval]:
        """Of each variable and decision. They hold the start, and no move leaves them."""
        ranges = {
            v.name: Interval(
                np.float64(-np.inf if v.low is None else v.low),
                np.float64(np.inf if v.high is None else v.high),
            )
            for v in self.dynamics.variables
        }
        for _ in range(NARROWINGS):
            ranges = self._with_decisions(ranges)
            reached = {name: Interval(x, x) for name, x in self.start.items()}
            for move in self.moves:
                known = with_supports(ranges, move.draws)
                for name, new in move.update.items():
                    reached[name] = hull(reached[name], enclose(new, known))
            ranges = {name: Interval(*np.clip(ends, *ranges[name])) for name, ends in reached.items()}
        return self._with_decisions(ranges)

    def _with_decisions(self, ranges: Known) -> dict[str, Interval]:
        known = dict(ranges)
        for decision, (low, high) in zip(self.dynamics.decisions, self.dynamics.ranges, strict=True):
            first = np.ceil(enclose(low.node, known).low - SLACK)
            known[decision.name] = Interval(
                first, max(np.floor(enclose(high.node, known).high + SLACK), first)
            )
        return known

    def read_by_costs(self) -> set[str]:
        return {name for cost in self.costs for name in names_in([cost.amount], cost.draws)}

    def read_by_moves(self, variables: Iterable[str]) -> set[str]:
        """What decides how these variables move: their updates, and the rates of those."""
        return {
            name
            for own in variables
            for move in self.moves
            if own in move.update
            for name in names_in([move.rate, move.update[own]], move.draws)
        }

    @cached_property
    def layers(self) -> list[list[str]]:
        """The variables that the costs read, then those that bear on these, and so on. No other matters."""
        layers, seen, found = [], set[str](), self.read_by_costs()
        while found:
            seen |= found
            layer = [name for name in self.start if name in found and not self.ranges[name].is_point]
            layers += [layer] if layer else []
            decided = found - set(self.start)
            limits = (condition.names for condition in self.conditions if condition.names & decided)
            found = self.read_by_moves(layer).union(*limits) - seen
        return layers


def names_in(roots: Sequence[Node], draws: Sequence[Draw]) -> frozenset[str]:
    """The variables, decisions and draws that some expressions read, through the laws of the draws too."""
    arguments = (argument for draw in needed_draws(roots, draws) for argument in draw.arguments)
    return frozenset().union(*(at.names for at in (*roots, *arguments)))


def support(draw: Draw, arguments: Sequence[Interval]) -> Interval:
    """What holds all the outcomes of a law, whatever its arguments are within their intervals."""
    if draw.law == "discrete":
        low, high = hull(*arguments[: len(arguments) // 2])
    elif draw.law == "uniform":
        low, high = hull(*arguments)
    else:
        low, high = (
            0.0,
            {"bernoulli": 1.0, "binomial": np.maximum(arguments[0].high, 0)}.get(draw.law, np.inf),
        )
    return Interval(np.add(low, draw.offset), np.add(high, draw.offset))


def with_supports(known: Known, draws: Sequence[Draw]) -> dict[str, Interval]:
    known = dict(known)
    for draw in draws:
        known[draw.name] = support(draw, [enclose(argument, known) for argument in draw.arguments])
    return known


def _conjuncts(condition: Node) -> Iterator[Node]:
    waiting = [condition]
    while waiting:
        at = waiting.pop()
        if at.operation == "if" and at.arguments[2] in (ZERO, at.arguments[0]):
            waiting += at.arguments[:2]
        else:
            yield at

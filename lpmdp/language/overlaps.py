"""Which events can be possible at once, judged on a sample of states and actions.

In each row a variable takes its start, any of its values, or one next to a number of the
model's, or far out. Each conclusion is checked again in every state that is solved or simulated.
"""

from collections.abc import Iterable, Mapping, Sequence
from math import ceil, floor

import numpy as np

from lpmdp.language.dynamics import DeclaredDynamics
from lpmdp.language.event import QUIET, OnDecision, ParsedEvent
from lpmdp.language.nodes import ONE, Node, Values, all_of, in_order, node, number, sum_of, variable
from lpmdp.language.scope import Expression
from lpmdp.language.variables import SLACK, Variable
from lpmdp.mdp.states import Floats, Mask

SIZE, LISTED, FAR = 20_000, 1000, 10**6
"""The rows of the sample, the most values of a variable that are all tried, and the furthest of any other."""


def candidates(dynamics: DeclaredDynamics, of: Variable) -> range | None:
    """Every value of a variable or a decision, if they are few."""
    axis = next(axis for axis in (*dynamics.axes, *dynamics.action_axes) if axis.name == of.name)
    if axis.low is None or axis.high is None or axis.high - axis.low >= LISTED:
        return None
    return range(axis.low, axis.high + 1)


class Sample:
    """Allowed pairs. `conditions` are the expressions whose changes it must show."""

    def __init__(self, dynamics: DeclaredDynamics, conditions: Sequence[Node]) -> None:
        limits = [end.node for ends in dynamics.ranges for end in ends] + [
            own.node for own in dynamics.allowed
        ]
        numbers = {
            at.value for at in in_order([*conditions, *limits]) if at.is_number and abs(at.value) < FAR
        }
        near = {
            side * f(x) + step
            for x in {0, *numbers}
            for f in (floor, ceil)
            for side in (1, -1)
            for step in (-1, 0, 1)
        }
        random, given = np.random.default_rng(0), {}
        starts = dict(zip(dynamics.variables, dynamics.start, strict=True))
        for own, axis in zip(
            (*dynamics.variables, *dynamics.decisions), (*dynamics.axes, *dynamics.action_axes), strict=True
        ):
            marked = np.sort(np.clip([*near, 0, 0, 1, 1, FAR, -FAR], axis.low, axis.high))
            pools = [np.unique(marked), candidates(dynamics, own) or marked, starts.get(own, marked)]
            drawn = [random.choice(pool, SIZE) for pool in pools]
            given[own.stored] = np.choose(random.integers(len(pools), size=SIZE), drawn).astype(float)
        given[variable(QUIET)] = random.integers(2, size=SIZE).astype(float)
        known = Values(SIZE, given)
        is_allowed = np.ones(SIZE, dtype=bool)
        for decision, (low, high) in zip(dynamics.decisions, dynamics.ranges, strict=True):
            least, most = np.ceil(known[low.node] - SLACK), np.floor(known[high.node] + SLACK)
            is_allowed &= least <= most
            known = Values(
                SIZE, {**known.given, decision.stored: np.clip(given[decision.stored], least, most)}
            )
        for condition in dynamics.allowed:
            is_allowed &= np.abs(known[condition.node]) > 0
        self._known = known.rows(np.flatnonzero(is_allowed))

    def __getitem__(self, at: Node) -> Floats:
        """An expression's values. Where it fails, 0."""
        return np.nan_to_num(self._known[at], nan=0.0)

    def holds(self, condition: Node) -> Mask:
        return self[condition] != 0


class Overlaps:
    """What can happen, and what can be decided, while each event is under way."""

    def __init__(
        self,
        dynamics: DeclaredDynamics,
        events: list[ParsedEvent],
        payers: Mapping[str, Mapping[int, Expression]],
        on_decision: OnDecision,
    ) -> None:
        self.dynamics, self.events, self.on_decision, self._payers = dynamics, events, on_decision, payers
        self.sample = Sample(dynamics, [event.intensity for event in events])
        self._possible = {event: self.sample.holds(event.intensity) for event in events}
        lasting = [
            on_decision.as_written(part.node)
            for name, part in dynamics.parts.items()
            if name not in payers and name not in on_decision.lumps
        ]
        instant = [new.node for new in on_decision.update.values()]
        instant += [dynamics.parts[name].node for name in on_decision.lumps]
        self._in_costs = read_by(lasting, dynamics.decisions)
        self._at_once = read_by(instant, dynamics.decisions)

    def beside(self, event: ParsedEvent) -> list[ParsedEvent]:
        own = self._possible[event]
        return [other for other in self.events if other is not event and (self._possible[other] & own).any()]

    def may_be_running(self, event: ParsedEvent) -> Node:
        """Whether it was possible before this decision's updates, so that it need not begin with them."""
        return self.on_decision.as_written(event.is_possible)

    def choices(self, decision: Variable, where: Node) -> Floats:
        """The values that a decision takes where a condition holds."""
        return np.unique(self.sample[decision.stored][self.sample.holds(where)])

    def decisions_of(self, event: ParsedEvent) -> list[Variable]:
        """Those that it reads itself, and not through a variable that on_decision updates."""
        lumps = [own[k].node for own in self._payers.values() for k in own if self.events[k] is event]
        nodes = [event.intensity, *lumps, *(new.node for new in event.update.values())]
        nodes += [at for draw in (*event.draws, *filter(None, [event.duration])) for at in draw.arguments]
        return read_by(map(self.on_decision.as_written, nodes), self.dynamics.decisions)

    def free(self, event: ParsedEvent) -> list[Variable]:
        """The decisions that may change while it runs, and that then have an effect."""
        lasting = [
            *self._in_costs,
            *(own for other in self.beside(event) for own in self.decisions_of(other)),
        ]
        free = [own for own in lasting if len(self.choices(own, event.is_possible)) > 1]
        free += [own for own in self._at_once if len(self.choices(own, self.may_be_running(event))) > 1]
        return [own for own in dict.fromkeys(free) if own not in self.decisions_of(event)]

    def changer(self, of: Variable, event: ParsedEvent) -> str | None:
        """The name of something that can change a variable while an event runs."""
        number = self.dynamics.variables.index(of)
        names = [other.name for other in self.beside(event) if number in other.update]
        if self.sample.holds(all_of([self.may_be_running(event), self._is_updated(of)])).any():
            names.append("on_decision")
        return next(iter(names), None)

    def _is_updated(self, own: Variable) -> Node:
        return node("!=", self.on_decision.applied(own.stored), own.stored)

    def premise(self, event: ParsedEvent) -> Node:
        """While it runs: no other events than those seen, no other choices and no other updates."""
        everything, seen = (
            sum_of(own.is_possible for own in events) for events in (self.events, self.beside(event))
        )
        running = self.may_be_running(event)
        facts = [(event.is_possible, node("<=", everything, node("+", seen, ONE)))]
        for where in dict.fromkeys([event.is_possible, running]):
            for decision in self.dynamics.decisions:
                if len(values := self.choices(decision, where)) == 1:
                    facts.append((where, node("==", decision.stored, number(values[0]))))
        for own in self.on_decision.update:
            if not self.changer(own, event):
                facts.append((running, node("-", ONE, self._is_updated(own))))
        return all_of(node("if", where, fact, ONE) for where, fact in facts)


def read_by(nodes: Iterable[Node], variables: Sequence[Variable]) -> list[Variable]:
    names = frozenset().union(*(at.names for at in nodes))
    return [own for own in variables if own.name in names]

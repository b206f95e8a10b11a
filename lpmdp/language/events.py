"""A model in continuous time: events that happen at rates.

A decision is taken at the start and after each event. What it changes at once is put into the expressions
that follow it, so the state is the one before the decision. With R the sum of the rates, the decision's lump
cost K is spread over the wait as the rate K (R + alpha).
"""

from dataclasses import dataclass

import numpy as np

from lpmdp.errors import InputError
from lpmdp.language.declaration import ENDS, Keys
from lpmdp.language.dynamics import DeclaredDynamics
from lpmdp.language.nodes import ZERO, Node, Values, node
from lpmdp.language.scope import DECISION, STATE, Expression, Scope
from lpmdp.mdp.criteria import Criterion
from lpmdp.mdp.dynamics import NO_ACTION, Moves
from lpmdp.mdp.states import Batch, Floats, Mask

ROLES = (STATE, DECISION)
ON_DECISION = "on_decision"


@dataclass(frozen=True, eq=False)
class ParsedEvent:
    name: str
    when: Expression | None
    rate: Expression
    update: dict[int, Expression]

    @property
    def intensity(self) -> Node:
        """The rate where `when` holds, and 0 elsewhere."""
        return self.rate.node if self.when is None else node("if", self.when.node, self.rate.node, ZERO)


@dataclass(frozen=True, eq=False)
class _Decided:
    """A batch of pairs just after the decision."""

    known: Values
    states: Batch
    waiting: Mask
    """Where the process now waits for an event."""
    stopping: Mask
    """Where the decision itself has ended the process."""


class EventDynamics(DeclaredDynamics):
    """The dynamics of an events model. Its moves have rates."""

    time = "continuous"

    def __init__(self, keys: Keys, criterion: Criterion) -> None:
        super().__init__(keys, criterion)
        on_decision = keys.get(ON_DECISION) or {}
        self.at_once = self.read_update(
            f"{ON_DECISION}.update", on_decision.get("update", {}), self.scope, ROLES
        )
        changed = {
            self.variables[k].name: self.variables[k].term(new.node) for k, new in self.at_once.items()
        }
        after = self.scope.changed(changed)
        self.read_parts(keys, after, ROLES)
        self.lumps: dict[str, ParsedEvent | None] = {}
        """The parts that are paid once: at an event, or at each decision."""
        self._read_lumps(ON_DECISION, ON_DECISION, on_decision, self.scope, None)
        self.events = [self._read_event(name, given, after) for name, given in keys["events"].items()]
        for key in self.ends if self.until else ():
            self._add_end(key)
        others = [
            expression.node
            for event in self.events
            for expression in (event.when, event.rate, *event.update.values())
            if expression
        ]
        self.finish(others)

    def _add_end(self, key: str) -> None:
        """It accrues at the rate of the events that end the process. A decision that does pays a lump."""
        source, at_once = self.ends[key].source, {k: new.node for k, new in self.at_once.items()}
        flow = ZERO
        for event in self.events:
            paid = self.on_ending(key, at_once | {k: new.node for k, new in event.update.items()})
            flow = node("+", flow, node("if", event.intensity, node("*", event.intensity, paid), ZERO))
        self.add_part(key, Expression(source, flow), ENDS[key])
        if self.until and self.until.node.names & {self.variables[k].name for k in at_once}:
            self.add_part(f"{ON_DECISION}_{key}", Expression(source, self.on_ending(key, at_once)), ENDS[key])
            self.lumps[f"{ON_DECISION}_{key}"] = None

    def _read_event(self, name: str, given: Keys, scope: Scope) -> ParsedEvent:
        key = f"events.{name}"
        when = None if given.get("when") is None else scope.number(f"{key}.when", given["when"], ROLES)
        update = self.read_update(f"{key}.update", given["update"], scope, ROLES)
        event = ParsedEvent(name, when, scope.number(f"{key}.rate", given["rate"], ROLES), update)
        self._read_lumps(key, name, given, scope, event)
        return event

    def _read_lumps(self, key: str, name: str, given: Keys, scope: Scope, event: ParsedEvent | None) -> None:
        for kind, weight in (("cost", 1), ("reward", -1)):
            if given.get(kind) is not None:
                self.add_part(f"{name}_{kind}", scope.number(f"{key}.{kind}", given[kind], ROLES), weight)
                self.lumps[f"{name}_{kind}"] = event

    def _decided(self, states: Batch, actions: Batch) -> _Decided:
        deciding = actions[0] != NO_ACTION
        known, after = self.values(states, actions), states
        if self.at_once:
            rows, after = np.flatnonzero(deciding), states.copy()
            for k, expression in self.at_once.items():
                after[k, rows] = self.stored(self.variables[k], expression, known, rows)
        stopping = deciding & self.ended(after)
        return _Decided(known, after, deciding & ~stopping, stopping)

    def _rate(self, event: ParsedEvent, at: _Decided) -> Floats:
        possible = at.waiting
        if event.when is not None:
            possible = self.finite(event.when, at.known, possible) != 0
        rates = self.finite(event.rate, at.known, possible)
        if rates.min(initial=0.0) < 0:
            row = int(np.argmin(rates >= 0))
            remedy = "A rate cannot be negative: add a condition under when, or write max(..., 0)."
            if not event.rate.node.names:
                remedy = "A rate cannot be negative: check the parameters."
            self.fail(event.rate, at.known, row, f"the rate is {rates[row]:g}", remedy)
        return rates

    def rate(self, event: ParsedEvent, states: Batch, actions: Batch) -> Floats:
        """Of one event, on a batch of pairs."""
        return self._rate(event, self._decided(states, actions))

    def moves(self, states: Batch, actions: Batch) -> Moves:
        at = self._decided(states, actions)
        stops = np.flatnonzero(at.stopping)
        # An instant end is one move. Its rate is of no account, since only the lump is paid meanwhile.
        pairs, rates, targets = [stops], [np.ones(len(stops))], [at.states[:, stops]]
        for event in self.events:
            rate = self._rate(event, at)
            (rows,) = rate.nonzero()
            after = at.states.take(rows, axis=1)
            for k, expression in event.update.items():
                after[k] = self.stored(self.variables[k], expression, at.known, rows)
            pairs.append(rows)
            rates.append(rate[rows])
            targets.append(after)
        return Moves(np.concatenate(pairs), np.concatenate(rates), np.concatenate(targets, axis=1))

    def _part(self, name: str, at: _Decided) -> Floats:
        if name not in self.lumps:
            return self.finite(self.parts[name], at.known, at.waiting)
        if (event := self.lumps[name]) is not None:
            rate = self._rate(event, at)
            return rate * self.finite(self.parts[name], at.known, rate > 0)
        lump = self.finite(self.parts[name], at.known, at.waiting | at.stopping)
        rate = sum(self._rate(event, at) for event in self.events) + at.stopping + self.criterion.discount
        if self.criterion.ends and (stuck := (lump != 0) & (rate == 0)).any():
            raise InputError(
                f"No event can happen {self.situation(at.known, int(np.argmax(stuck)))}, and until is not "
                "met. Make until cover that state, or rule the action out with allowed."
            )
        return lump * rate

    def measure(self, name: str, states: Batch, actions: Batch) -> Floats:
        return self._part(name, self._decided(states, actions))

    def cost(self, states: Batch, actions: Batch) -> Floats:
        at = self._decided(states, actions)
        return np.sum([weight * self._part(name, at) for name, weight in self.weights.items()], axis=0)

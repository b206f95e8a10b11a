"""A model in continuous time: events that happen at rates.

A decision is taken at the start and after each event. What it changes at once is put into the expressions
that follow it, so the state is the one before the decision. With R the sum of the rates, the decision's lump
cost K is spread over the wait as the rate K (R + alpha).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lpmdp.errors import InputError
from lpmdp.language import times
from lpmdp.language.declaration import ENDS, Keys, declared_name
from lpmdp.language.drawing import DrawingDynamics
from lpmdp.language.durations import Durations
from lpmdp.language.event import QUIET, OnDecision, ParsedEvent
from lpmdp.language.expansion import Expanded
from lpmdp.language.laws import Draw, in_order_of_use
from lpmdp.language.nodes import ONE, ZERO, Node, Values, node, variable
from lpmdp.language.overlaps import Overlaps
from lpmdp.language.scope import DECISION, DRAW, STATE, Expression, Scope, spelt
from lpmdp.language.source import Source
from lpmdp.language.terms import family_name
from lpmdp.mdp.criteria import Criterion
from lpmdp.mdp.dynamics import NO_ACTION, Moves
from lpmdp.mdp.states import Batch, Floats, Mask

ROLES = (STATE, DECISION)
ON_DECISION = "on_decision"


@dataclass(frozen=True, eq=False)
class _Decided:
    """A batch of pairs just after the decision."""

    known: Values
    states: Batch
    waiting: Mask
    """Where the process now waits for an event."""
    stopping: Mask
    """Where the decision itself has ended the process."""


class EventDynamics(DrawingDynamics):
    """The dynamics of an events model. Its moves have rates."""

    time = "continuous"

    def __init__(self, expanded: Expanded, criterion: Criterion) -> None:
        super().__init__(expanded, criterion)
        keys, self.draws = expanded.keys, []
        on_decision = keys.get(ON_DECISION) or {}
        has_durations = any(given.get("duration") for given in keys["events"].values())
        self.acts_at_once = has_durations and any(on_decision.values())
        """Whether on_decision must be kept from acting at the hidden ticks of a duration."""
        self.scope.roles[QUIET] = STATE
        update = self.read_update(f"{ON_DECISION}.update", on_decision.get("update", {}), self.scope, ROLES)
        self.at_once = {k: self._unless_quiet(new, self.variables[k].value) for k, new in update.items()}
        changed = {
            self.variables[k].name: self.variables[k].term(new.node) for k, new in self.at_once.items()
        }
        after = self.scope.changed(changed)
        self.read_parts(keys, after, ROLES)
        self.decision_lumps = self._read_lumps(ON_DECISION, ON_DECISION, on_decision, self.scope, ROLES)
        """The parts that are paid at each decision."""
        self.parts |= {name: self._unless_quiet(self.parts[name], ZERO) for name in self.decision_lumps}
        self.payers: dict[str, dict[int, Expression]] = {}
        """For each part that is paid when an event happens: the amount, by the event's number."""
        self.events: list[ParsedEvent] = []
        for name, given in keys["events"].items():
            self.events.append(self._read_event(name, given, after))
        self.durations: Durations | None = None
        if has_durations:
            instant = OnDecision(
                {self.variables[k]: new for k, new in self.at_once.items()}, self.decision_lumps
            )
            self.durations = Durations(Overlaps(self, self.events, self.payers, instant), self.acts_at_once)
        self.premises = self.durations.premises if self.durations else []
        self.true_events = self.durations.true_events if self.durations else self.events
        """Each declared event, for a simulation: a duration has the rate 1 and a clock of its own."""
        self.events = self.durations.events if self.durations else self.events
        for key in self.ends if self.until else ():
            self._add_end(key)
        others = [
            expression.node
            for event in self.events
            for expression in (event.when, event.rate, *event.update.values())
            if expression
        ]
        others += [premise.node for premise in self.premises]
        self.finish([*others, *(paid.node for own in self.payers.values() for paid in own.values())])

    def _unless_quiet(self, expression: Expression, otherwise: Node) -> Expression:
        if not self.acts_at_once:
            return expression
        return Expression(expression.source, node("if", variable(QUIET), otherwise, expression.node))

    def slips(self) -> list[str]:
        return [*super().slips(), *(self.durations.notes() if self.durations else ())]

    def _add_end(self, key: str) -> None:
        """It is a lump of each event that ends the process, or of a decision that does."""
        source, at_once = self.ends[key].source, {k: new.node for k, new in self.at_once.items()}
        self.add_part(key, self.ends[key], ENDS[key])
        self.payers[key] = {
            k: Expression(
                source, self.on_ending(key, at_once | {j: new.node for j, new in event.update.items()})
            )
            for k, event in enumerate(self.true_events)
        }
        if self.until and self.until.node.names & {self.variables[k].name for k in at_once}:
            self.add_part(f"{ON_DECISION}_{key}", Expression(source, self.on_ending(key, at_once)), ENDS[key])
            self.decision_lumps.append(f"{ON_DECISION}_{key}")

    def _read_event(self, name: str, given: Keys, scope: Scope) -> ParsedEvent:
        key = f"events.{name}"
        when = None if given.get("when") is None else scope.number(f"{key}.when", given["when"], ROLES)
        if given.get("duration") is None:
            rate, duration = scope.number(f"{key}.rate", given["rate"], ROLES), None
        else:
            source = Source.of(f"{key}.duration", given["duration"])
            rate, duration = Expression(source, ONE), Draw.read(name, source, scope, laws=times.SIGNATURES)
        draws, scope = self._read_draws(name, given["random"], scope)
        update = self.read_update(f"{key}.update", given["update"], scope, (*ROLES, DRAW)[: 2 + bool(draws)])
        for part in self._read_lumps(key, name, given, scope, (*ROLES, DRAW)[: 2 + bool(draws)]):
            self.payers[part] = {len(self.events): self.parts[part]}
        return ParsedEvent(name, when, rate, update, draws, duration)

    def _read_draws(self, event: str, given: Keys, scope: Scope) -> tuple[tuple[Draw, ...], Scope]:
        """An event's draws, and the scope that knows them. Other events may use the same names."""
        if not given:
            return (), scope
        section, names = f"events.{event}.random", {name: f"{name} of {event}" for name in given}
        for name in given:
            own = spelt(declared_name(section, name, self.expanded.families))
            if spelt(name) in scope.terms:
                raise InputError(f"{section}.{own}: the model has that name already. Rename one of them.")
        scope = scope.with_names({name: variable(own) for name, own in names.items()})
        scope.roles |= dict.fromkeys(names.values(), DRAW)
        sources = {own: Source.of(f"{section}.{name}", given[name]) for name, own in names.items()}
        draws = in_order_of_use(section, [Draw.read(own, source, scope) for own, source in sources.items()])
        self.draws += draws
        return tuple(draws), scope

    def _read_lumps(self, key: str, name: str, given: Keys, scope: Scope, roles: Sequence[str]) -> list[str]:
        """The names of the parts: sale_cost for the event sale, and sale_cost[A] for sale[A]."""
        is_member = name not in self.expanded.written["events"]
        stem, names = family_name(name) if is_member else name, []
        for kind, weight in (("cost", 1), ("reward", -1)):
            if given.get(kind) is not None:
                names.append(f"{stem}_{kind}{name.removeprefix(stem)}")
                self.add_part(names[-1], scope.number(f"{key}.{kind}", given[kind], roles), weight)
        return names

    def _decided(self, states: Batch, actions: Batch) -> _Decided:
        deciding = actions[0] != NO_ACTION
        known, after = self.values(states, actions), states
        if self.at_once:
            rows, after = np.flatnonzero(deciding), states.copy()
            for k, expression in self.at_once.items():
                after[k, rows] = self.stored(self.variables[k], expression, known, rows)
        stopping = deciding & self.ended(after)
        for premise in self.premises:
            if (broken := deciding & ~stopping & (known[premise.node] == 0)).any():
                cause = "an event, a rate or a choice that was not foreseen arises during this duration"
                remedy = "That condition holds too rarely to be found: narrow the ranges of its variables."
                self.fail(premise, known, int(np.argmax(broken)), cause, remedy)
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
            new: dict[int, np.ndarray]
            if event.draws:
                law = self.outcomes(event.update, event.draws, known := at.known.rows(rows))
                new = {k: self.updated(k, own, law, known) for k, own in event.update.items()}
                rows, chances = rows[law.rows], law.chances
            else:
                new = {
                    k: self.stored(self.variables[k], own, at.known, rows) for k, own in event.update.items()
                }
            after = at.states.take(rows, axis=1)
            for k, values in new.items():
                after[k] = values
            pairs.append(rows)
            rates.append(rate[rows] * chances if event.draws else rate[rows])
            targets.append(after)
        return Moves(np.concatenate(pairs), np.concatenate(rates), np.concatenate(targets, axis=1))

    def _flow(self, event: ParsedEvent, lump: Expression, at: _Decided) -> Floats:
        """What an event's lump comes to per unit time."""
        rate = self._rate(event, at)
        if not event.draws:
            return rate * self.finite(lump, at.known, rate > 0)
        (rows,) = rate.nonzero()
        flow = np.zeros(len(rate))
        flow[rows] = rate[rows] * self.mean(lump, at.known.rows(rows))
        return flow

    def _part(self, name: str, at: _Decided) -> Floats:
        if name in self.payers:
            return np.sum(
                [self._flow(self.events[k], own, at) for k, own in self.payers[name].items()], axis=0
            )
        if name not in self.decision_lumps:
            return self.finite(self.parts[name], at.known, at.waiting)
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

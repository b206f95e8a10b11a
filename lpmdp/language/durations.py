"""Events that take a time of any law, as events with rates and some hidden variables.

Durations that never run at once form a group, whose hidden variables say which is under way and count its
ticks or its phases. Others remember the decisions that must not change. docs/durations.md has the method.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from itertools import product
from math import prod

import numpy as np

from lpmdp.errors import listed
from lpmdp.language.dynamics import DeclaredDynamics
from lpmdp.language.event import QUIET, ParsedEvent
from lpmdp.language.nodes import ONE, ZERO, Node, Values, node, number, substituted
from lpmdp.language.overlaps import LISTED, Sample, candidates
from lpmdp.language.scope import Expression
from lpmdp.language.times import MOST_PHASES, Time
from lpmdp.language.variables import Variable
from lpmdp.mdp.states import Floats

NONE = "none"
"""The label for no duration."""
LEAST_TICKS = 0.1
"""The mean number of ticks in a duration during which nothing else happens. The answer is the same at any."""


@dataclass(eq=False)
class Running:
    """One duration, at one value of whatever its law reads."""

    event: ParsedEvent
    when: Node
    time: Time
    holds: dict[Variable, Node]
    """The decisions that it reads, each with the value that it keeps."""
    ending: Floats = field(default_factory=lambda: np.zeros(1))
    """The rate of ending, by the count."""
    tick: Node = ZERO
    """The rate of a move that only adds to the count."""
    counts_events: bool = False
    obstacle: str = ""
    """Why it has phases, if it has."""

    @property
    def exponential_rate(self) -> Node:
        return node("if", self.when, number(1 / self.time.mean), ZERO)


@dataclass(frozen=True, eq=False)
class Group:
    members: list[Running]
    which: Variable
    """The event that is under way."""
    count: Variable

    def is_under_way(self, member: Running) -> Node:
        assert self.which.choices is not None
        return node("==", self.which.stored, number(self.which.choices.index(member.event.name)))


class Durations:
    """Adds the hidden variables to `dynamics`. `events` have rates; `true_events` are for a simulation."""

    def __init__(
        self,
        dynamics: DeclaredDynamics,
        events: list[ParsedEvent],
        payers: Mapping[str, Mapping[int, Expression]],
        at_once: dict[int, Expression],
        acts_at_once: bool,
    ) -> None:
        self._dynamics, self._declared, self._payers = dynamics, events, payers
        self._at_once, self._acts_at_once = at_once, acts_at_once
        conditions = {event: event.intensity for event in self._declared}
        self._sample = Sample(dynamics, list(conditions.values()))
        self._possible = {event: self._sample.holds(at) for event, at in conditions.items()}
        self._held: dict[Variable, Variable] = {}
        self._limits: dict[ParsedEvent, list[Node]] = {event: [] for event in self._declared}
        self.running = [own for event in self._declared if event.duration for own in self._cases(event)]
        self.groups = [self._group(k, members) for k, members in enumerate(self._grouped())]
        for group in self.groups:
            for own in group.members:
                self._time(own, group)
        self.premises = [self._premise(event) for event in self._declared if event.duration]
        """What was concluded from the sample. Each must hold in every pair that is used."""
        self._add_variables()
        self._hold_decisions()
        self.events = [*map(self._with_rate, self._declared), *self._ticks()]
        self.true_events = [self._followed(event, None, counting=False) for event in self._declared]

    # What can run at once

    def _beside(self, event: ParsedEvent) -> list[ParsedEvent]:
        own = self._possible[event]
        return [
            other for other in self._declared if other is not event and (self._possible[other] & own).any()
        ]

    def _choices(self, decision: Variable, event: ParsedEvent) -> Floats:
        """The values that a decision takes where the event is possible."""
        return np.unique(self._sample[decision.stored][self._possible[event]])

    def _premise(self, event: ParsedEvent) -> Expression:
        """While it runs: no other events than those seen, no higher rate, and no other choices."""
        assert event.duration is not None
        everything, seen = (_sum(map(_is_on, events)) for events in (self._declared, self._beside(event)))
        facts = [node("<=", everything, node("+", seen, ONE)), *self._limits[event]]
        for decision in self._dynamics.decisions:
            if len(values := self._choices(decision, event)) == 1:
                facts.append(node("==", decision.stored, number(values[0])))
        return Expression(event.duration.source, node("if", event.intensity, _all(facts), ONE))

    def _decisions_of(self, event: ParsedEvent) -> list[Variable]:
        lumps = [own[k].node for own in self._payers.values() for k in own if self._declared[k] is event]
        nodes = [event.intensity, *lumps, *(new.node for new in event.update.values())]
        nodes += [at for draw in (*event.draws, *filter(None, [event.duration])) for at in draw.arguments]
        if event.duration and any(QUIET in at.names for at in nodes):
            event.duration.source.refuse(
                "an event with a duration cannot read a variable that on_decision updates. "
                "Let it read the decision itself, which keeps its value until the event ends."
            )
        return _read_by(nodes, self._dynamics.decisions)

    def _free(self, event: ParsedEvent) -> list[Variable]:
        """The decisions that may change while it runs, and that then have an effect."""
        dynamics = self._dynamics
        always = [part.node for name, part in dynamics.parts.items() if name not in self._payers]
        acting = _read_by([*always, *(new.node for new in self._at_once.values())], dynamics.decisions)
        acting += [decision for other in self._beside(event) for decision in self._decisions_of(other)]
        held = self._decisions_of(event)
        return [
            decision
            for decision in dict.fromkeys(acting)
            if decision not in held and len(self._choices(decision, event)) > 1
        ]

    def _cases(self, event: ParsedEvent) -> Iterator[Running]:
        """One for each value of the variables that the law reads."""
        law, dynamics = event.duration, self._dynamics
        assert law is not None
        read = _read_by(law.arguments, (*dynamics.variables, *dynamics.decisions))
        ranges = [candidates(dynamics, own) or range(LISTED + 1) for own in read]
        if prod(map(len, ranges)) > LISTED:
            law.source.refuse(
                f"a duration's law may take at most {LISTED:,} forms. "
                "Let it read only variables with few values."
            )
        for other in self._beside(event):
            if changed := [
                own.name for k, own in enumerate(dynamics.variables) if own in read and k in other.update
            ]:
                law.source.refuse(
                    f"{other.name} can change {changed[0]} while this runs, but a duration is drawn when it "
                    "begins. Copy that value to a variable of its own, or give a rate."
                )
        holds = {decision: self._kept(decision, event) for decision in self._decisions_of(event)}
        for values in product(*ranges):
            case = _all(node("==", own.stored, number(x)) for own, x in zip(read, values, strict=True))
            when = _all([_is_on(event), case])
            known = Values(1, {own.stored: np.array([float(x)]) for own, x in zip(read, values, strict=True)})
            time = Time(law.law, tuple(float(known[at][0]) for at in law.arguments))
            if not time.fault:
                yield Running(event, when, time, holds)
            elif self._sample.holds(when).any():
                shown = ", ".join(f"{x:g}" for x in time.arguments[:6])
                law.source.refuse(f"this is {law.law}({shown}), and needs {time.fault}.")

    def _kept(self, decision: Variable, event: ParsedEvent) -> Node:
        """The one value at which the event can begin, or else a hidden variable."""
        if len(values := self._choices(decision, event)) == 1:
            return number(values[0])
        ends = candidates(self._dynamics, decision)
        low, high = (min(ends[0], 0), max(ends[-1], 0)) if ends else (None, None)
        name = self._unused(f"kept_{decision.name}")
        return self._held.setdefault(decision, replace(decision, name=name, low=low, high=high)).stored

    def _unused(self, name: str) -> str:
        while name in self._dynamics.scope.terms or any(own.name == name for own in self._held.values()):
            name += "_"
        return name

    def _grouped(self) -> list[list[Running]]:
        """An exponential time that reads no decision has nothing to remember."""
        groups: list[list[Running]] = []
        for own in self.running:
            if own.holds or not own.time.is_exponential:
                beside = self._beside(own.event)
                free = (group for group in groups if not any(other.event in beside for other in group))
                if (group := next(free, None)) is None:
                    groups.append(group := [])
                group.append(own)
        return groups

    def _group(self, k: int, members: list[Running]) -> Group:
        names, suffix = dict.fromkeys(own.event.name for own in members), f"_{k + 1}" if k else ""
        name = self._unused(f"under_way{suffix}")
        which = Variable(name, (NONE, *names), tuple(map(float, range(len(names) + 1))), 0, len(names))
        return Group(members, which, Variable(f"(count{suffix})", low=0, high=0))

    # Rates

    def _time(self, own: Running, group: Group) -> None:
        """By ticks if that is exact, and otherwise by phases."""
        if own.time.is_exponential:
            own.ending = np.array([1 / own.time.mean])
            return
        beside = self._beside(own.event)
        rivals = [
            other.event.name
            for other in self.running
            if other.event in beside and not other.time.is_exponential
        ]
        if rivals:
            own.obstacle = f"{rivals[0]} can run at the same time"
        elif free := self._free(own.event):
            own.obstacle = f"{free[0].name} may be decided while it runs"
        else:
            total = _sum(self._plain_rate(other) for other in beside)
            rate = max(
                self._sample[total][self._sample.holds(own.when)].max(initial=0), LEAST_TICKS / own.time.mean
            )
            if (ending := own.time.ending_rates(rate + self._dynamics.criterion.discount)) is not None:
                is_within = node("<=", total, number(rate * (1 + 1e-12)))
                self._limits[own.event].append(node("if", own.when, is_within, ONE))
                own.tick = node("max", node("-", number(rate), total), ZERO)
                own.ending, own.counts_events = ending, True
                return
            own.obstacle = "too many other events can happen while it runs"
        own.ending, onward = own.time.phases()
        own.tick = _at_count(group, onward)

    def _plain_rate(self, event: ParsedEvent) -> Node:
        """Of an event with a rate, or with an exponential time."""
        if not event.duration:
            return event.intensity
        return _sum(own.exponential_rate for own in self.running if own.event is event)

    def _with_rate(self, event: ParsedEvent) -> ParsedEvent:
        followed = self._followed(event, None, counting=True)
        if not event.duration:
            return followed
        terms = [
            node("if", own.when, _at_count(group, own.ending), ZERO)
            for group in self.groups
            for own in group.members
            if own.event is event
        ]
        grouped = {own for group in self.groups for own in group.members}
        plain = [own for own in self.running if own.event is event and own not in grouped]
        terms += [own.exponential_rate for own in plain]
        return replace(followed, rate=Expression(event.duration.source, _sum(terms)))

    def _ticks(self) -> Iterator[ParsedEvent]:
        for group in self.groups:
            if ticking := [own for own in group.members if own.tick is not ZERO]:
                first = ticking[0].event
                assert first.duration is not None
                rate = Expression(
                    first.duration.source, _sum(node("if", own.when, own.tick, ZERO) for own in ticking)
                )
                yield self._followed(
                    replace(first, when=None, rate=rate, update={}, draws=(), duration=None),
                    group,
                    counting=True,
                )

    # Hidden variables

    def _add_variables(self) -> None:
        dynamics = self._dynamics
        for k, group in enumerate(self.groups):
            last = max(len(own.ending) for own in group.members) - 1
            self.groups[k] = replace(group, count=replace(group.count, high=last))
        shown = [group for group in self.groups if any(self._free(own.event) for own in group.members)]
        kept = {decision for group in shown for own in group.members for decision in own.holds}
        hidden = []
        for own, is_shown in (
            *((group.which, group in shown) for group in self.groups),
            *((own, decision in kept) for decision, own in self._held.items()),
        ):
            if is_shown:
                dynamics.add_variable(own, is_hidden=False)
            else:
                hidden.append(own)
        hidden += [group.count for group in self.groups]
        for own in (*hidden, *([Variable(QUIET, low=0, high=1)] if self._acts_at_once else [])):
            dynamics.add_variable(own, is_hidden=True)

    def _hold_decisions(self) -> None:
        for decision in self._dynamics.decisions:
            holders = [
                (group.is_under_way(own), own)
                for group in self.groups
                for own in group.members
                if decision in own.holds
            ]
            kept = decision.stored
            for is_under_way, own in holders:
                kept = node("if", is_under_way, own.holds[decision], kept)
            if holders:
                law = holders[0][1].event.duration
                assert law is not None
                self._dynamics.hold(decision, Expression(law.source, kept))

    def _followed(self, event: ParsedEvent, ticking: Group | None, counting: bool) -> ParsedEvent:
        """The event, with the hidden variables' new values. With `ticking`, it is that group's tick."""
        dynamics = self._dynamics
        moved = {dynamics.variables[k]: new.node for k, new in (self._at_once | event.update).items()}
        changes = {own.stored: own.storing(new) for own, new in moved.items()}
        new: dict[Variable, Node] = {}
        holding: dict[Variable, list[Node]] = {decision: [] for decision in self._held}
        for group in self.groups:
            assert group.which.choices is not None
            is_own = ticking is None and any(own.event is event for own in group.members)
            which, count = [], []
            for own in () if is_own else group.members:
                goes_on = _all([own.when, substituted(own.when, changes)])
                which.append(node("*", goes_on, number(group.which.choices.index(own.event.name))))
                step = number(own.counts_events or ticking is group)
                count.append(
                    node(
                        "*",
                        goes_on,
                        node("min", node("+", group.count.stored, step), number(len(own.ending) - 1)),
                    )
                )
                for decision in holding.keys() & own.holds.keys():
                    holding[decision].append(goes_on)
            new |= {group.which: _sum(which), group.count: _sum(count) if counting else ZERO}
        for decision, own_holders in holding.items():
            unset = number(decision.values[0]) if decision.choices else ZERO
            new[self._held[decision]] = node("if", _sum(own_holders), decision.value, unset)
        if self._acts_at_once:
            new[dynamics.variables[-1]] = number(ticking is not None)
        source = event.rate.source
        update = {dynamics.variables.index(own): Expression(source, at) for own, at in new.items()}
        return replace(event, update=event.update | update)

    # What users are told

    def begins(self, event: ParsedEvent) -> Node:
        """Whether a duration begins with this decision. An exponential one may begin anew at each."""
        members = [(g, own) for g in self.groups for own in g.members if own.event.name == event.name]
        return node("-", ONE, members[0][0].is_under_way(members[0][1])) if members else ONE

    @property
    def is_exact(self) -> bool:
        return not any(own.obstacle for own in self.running)

    def notes(self) -> list[str]:
        if self.is_exact:
            return []
        rough = {own.event.name: own for own in self.running if own.obstacle}
        first = next(iter(rough.values()))
        even = [
            name
            for name, own in rough.items()
            if own.time.sd**2 < own.time.mean**2 / MOST_PHASES * (1 - 1e-9)
        ]
        spread = (
            f", but with a standard deviation of a quarter of the mean for {listed(even)}" if even else ""
        )
        return [
            f"APPROXIMATE: the duration of {listed(list(rough))} is replaced by exponential phases with "
            f"the same mean and variance{spread}. That is because, for {first.event.name}, {first.obstacle}. "
            "Solved and evaluated figures, and their error estimates, are for those phases, which an optimal "
            "policy can see. The action that is shown for a state is that of its first phase. "
            "simulate draws the true durations, and shows what a policy really costs."
        ]


def _is_on(event: ParsedEvent) -> Node:
    return node("!=", event.intensity, ZERO)


def _read_by(nodes: Sequence[Node], variables: Sequence[Variable]) -> list[Variable]:
    names = frozenset().union(*(at.names for at in nodes))
    return [own for own in variables if own.name in names]


def _at_count(group: Group, rates: Floats) -> Node:
    if len(rates) == 1:
        return number(rates[0])
    return node("item", node("min", group.count.stored, number(len(rates) - 1)), *map(number, rates))


def _sum(terms: Iterable[Node]) -> Node:
    kept = [term for term in terms if term is not ZERO]
    return reduce(partial(node, "+"), kept) if kept else ZERO


def _all(conditions: Iterable[Node]) -> Node:
    kept = [own for own in dict.fromkeys(conditions) if own is not ONE]
    return reduce(lambda one, other: node("if", one, other, ZERO), kept) if kept else ONE

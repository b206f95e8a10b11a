"""Events that take a time of any law, as events with rates and some hidden variables.

Durations that never run at once form a group, whose hidden variables say which is under way and count its
ticks or its phases. Others remember the decisions that must not change. See docs/mathematics/durations.md.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from lpmdp.language.event import QUIET, ParsedEvent
from lpmdp.language.nodes import ONE, ZERO, Node, all_of, node, number, substituted, sum_of
from lpmdp.language.overlaps import Overlaps, candidates
from lpmdp.language.scope import Expression
from lpmdp.language.timing import Running, approximation_note, timed
from lpmdp.language.variables import Variable
from lpmdp.mdp.states import Floats

NONE = "none"
"""The label for no duration."""


@dataclass(frozen=True, eq=False)
class Group:
    members: list[Running]
    which: Variable
    """The event that is under way."""
    count: Variable

    def code(self, member: Running) -> Node:
        assert self.which.choices is not None
        return number(self.which.choices.index(member.event.name))

    def is_under_way(self, member: Running) -> Node:
        return node("==", self.which.stored, self.code(member))


class Durations:
    """Adds the hidden variables to the dynamics. `events` have rates; `true_events` are for a simulation."""

    def __init__(self, overlaps: Overlaps, acts_at_once: bool) -> None:
        self._overlaps, self._dynamics, self._acts_at_once = overlaps, overlaps.dynamics, acts_at_once
        self.running = timed(overlaps)
        self._held: dict[Variable, Variable] = {}
        self._holds = {
            own.event: {read: self._kept(read, own.event) for read in overlaps.decisions_of(own.event)}
            for own in self.running
        }
        """For each duration, the decisions that it reads, each with the value that it keeps."""
        self.groups = [self._group(k, members) for k, members in enumerate(self._grouped())]
        self.premises = [self._premise(event) for event in overlaps.events if event.duration]
        """What was concluded from the sample. Each must hold in every pair that is used."""
        self._add_variables()
        self._hold_decisions()
        self.events = [*map(self._with_rate, overlaps.events), *self._ticks()]
        self.true_events = [self._followed(event, None, counting=False) for event in overlaps.events]

    def _premise(self, event: ParsedEvent) -> Expression:
        assert event.duration is not None
        on_rates = (own.premise for own in self.running if own.event is event)
        return Expression(event.duration.source, all_of([self._overlaps.premise(event), *on_rates]))

    # Hidden variables

    def _kept(self, decision: Variable, event: ParsedEvent) -> Node:
        """The one value at which the event can begin, or else a hidden variable."""
        if len(values := self._overlaps.choices(decision, event.is_possible)) == 1:
            return number(values[0])
        if decision not in self._held:
            ends = candidates(self._dynamics, decision)
            low, high = (min(ends[0], 0), max(ends[-1], 0)) if ends else (None, None)
            self._held[decision] = replace(
                decision, name=self._unused(f"kept_{decision.name}"), low=low, high=high
            )
        return self._held[decision].stored

    def _unused(self, name: str) -> str:
        while name in self._dynamics.scope.terms or any(own.name == name for own in self._held.values()):
            name += "_"
        return name

    def _grouped(self) -> list[list[Running]]:
        """An exponential time that reads no decision has nothing to remember."""
        groups: list[list[Running]] = []
        for own in self.running:
            if self._holds[own.event] or not own.time.is_exponential:
                beside = self._overlaps.beside(own.event)
                free = (group for group in groups if not any(other.event in beside for other in group))
                if (group := next(free, None)) is None:
                    groups.append(group := [])
                group.append(own)
        return groups

    def _group(self, k: int, members: list[Running]) -> Group:
        names, suffix = dict.fromkeys(own.event.name for own in members), f"_{k + 1}" if k else ""
        name = self._unused(f"under_way{suffix}")
        which = Variable(name, (NONE, *names), tuple(map(float, range(len(names) + 1))), 0, len(names))
        last = max(len(own.ending) for own in members) - 1
        return Group(members, which, Variable(f"(count{suffix})", low=0, high=last))

    def _add_variables(self) -> None:
        dynamics = self._dynamics
        shown = [
            group for group in self.groups if any(self._overlaps.free(own.event) for own in group.members)
        ]
        kept = {decision for group in shown for own in group.members for decision in self._holds[own.event]}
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
                if decision in self._holds[own.event]
            ]
            kept = decision.stored
            for is_under_way, own in holders:
                kept = node("if", is_under_way, self._holds[own.event][decision], kept)
            if holders:
                law = holders[0][1].event.duration
                assert law is not None
                self._dynamics.hold(decision, Expression(law.source, kept))

    # Events

    def _count(self, group: Group, own: Running) -> Node:
        """on_decision can abandon one duration and begin another, which then starts from 0."""
        if self._overlaps.on_decision.update:
            return node("*", group.is_under_way(own), group.count.stored)
        return group.count.stored

    def _by_count(self, group: Group, own: Running, rates: Floats) -> Node:
        if len(rates) == 1:
            return number(rates[0])
        return node("item", node("min", self._count(group, own), number(len(rates) - 1)), *map(number, rates))

    def _with_rate(self, event: ParsedEvent) -> ParsedEvent:
        followed = self._followed(event, None, counting=True)
        if not event.duration:
            return followed
        terms = [
            node("if", own.when, self._by_count(group, own, own.ending), ZERO)
            for group in self.groups
            for own in group.members
            if own.event is event
        ]
        grouped = {own for group in self.groups for own in group.members}
        plain = [own for own in self.running if own.event is event and own not in grouped]
        terms += [own.exponential_rate for own in plain]
        return replace(followed, rate=Expression(event.duration.source, sum_of(terms)))

    def _ticks(self) -> Iterator[ParsedEvent]:
        """For each group, the event that only adds to its count."""
        for group in self.groups:
            rates = {
                own: own.null_tick if own.onward is None else self._by_count(group, own, own.onward)
                for own in group.members
            }
            if ticking := {own: rate for own, rate in rates.items() if rate not in (None, ZERO)}:
                first = next(iter(ticking)).event
                assert first.duration is not None
                total = sum_of(node("if", own.when, rate or ZERO, ZERO) for own, rate in ticking.items())
                tick = ParsedEvent(first.name, None, Expression(first.duration.source, total), {})
                yield self._followed(tick, group, counting=True)

    def _followed(self, event: ParsedEvent, ticking: Group | None, counting: bool) -> ParsedEvent:
        """The event, with the hidden variables' new values. With `ticking`, it is that group's tick."""
        dynamics, on_decision = self._dynamics, self._overlaps.on_decision
        moved = on_decision.update | {dynamics.variables[k]: new for k, new in event.update.items()}
        changes = {own.stored: own.storing(new.node) for own, new in moved.items()}
        new: dict[Variable, Node] = {}
        holding: dict[Variable, list[Node]] = {decision: [] for decision in self._held}
        for group in self.groups:
            is_own = ticking is None and any(own.event is event for own in group.members)
            which, count = [], []
            for own in () if is_own else group.members:
                goes_on = all_of([own.when, substituted(on_decision.as_written(own.when), changes)])
                step = number(own.null_tick is not None or ticking is group)
                higher = node("min", node("+", self._count(group, own), step), number(len(own.ending) - 1))
                which.append(node("*", goes_on, group.code(own)))
                count.append(node("*", goes_on, higher))
                for decision in holding.keys() & self._holds[own.event].keys():
                    holding[decision].append(goes_on)
            new |= {group.which: sum_of(which), group.count: sum_of(count) if counting else ZERO}
        for decision, own_holders in holding.items():
            unset = number(decision.values[0]) if decision.choices else ZERO
            new[self._held[decision]] = node("if", sum_of(own_holders), decision.value, unset)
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
        return [] if self.is_exact else [approximation_note(self.running)]

"""Each duration's rates: by ticks where that is exact, or else by phases (docs/mathematics/durations.md)."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import product
from math import prod

import numpy as np

from lpmdp.errors import listed
from lpmdp.language.event import ParsedEvent
from lpmdp.language.nodes import ONE, ZERO, Node, Values, all_of, node, number, sum_of
from lpmdp.language.overlaps import LISTED, Overlaps, candidates, read_by
from lpmdp.language.times import MOST_PHASES, Time
from lpmdp.mdp.states import Floats

LEAST_TICKS = 0.1
"""The mean number of ticks in a duration during which nothing else happens. The answer is the same at any."""


@dataclass(eq=False)
class Running:
    """One duration, at one value of whatever its law reads."""

    event: ParsedEvent
    when: Node
    time: Time
    ending: Floats = field(default_factory=lambda: np.zeros(1))
    """The rate of ending, by the count."""
    null_tick: Node | None = None
    """With ticks: the rate of those that change nothing."""
    premise: Node = ONE
    """With ticks: that the other events are no faster than they were seen to be."""
    onward: Floats | None = None
    """With phases: the rate of going on to the next, by the count."""
    obstacle: str = ""
    """Why it has phases, if it has."""

    @property
    def exponential_rate(self) -> Node:
        return node("if", self.when, number(1 / self.time.mean), ZERO)


def timed(overlaps: Overlaps) -> list[Running]:
    """Every duration, with its rates."""
    running = [own for event in overlaps.events if event.duration for own in _cases(event, overlaps)]
    for own in running:
        _set_rates(own, running, overlaps)
    return running


def _cases(event: ParsedEvent, overlaps: Overlaps) -> Iterator[Running]:
    """One for each value of the variables that the law reads."""
    law, dynamics = event.duration, overlaps.dynamics
    assert law is not None
    arguments = [overlaps.on_decision.as_written(at) for at in law.arguments]
    read = read_by(arguments, (*dynamics.variables, *dynamics.decisions))
    ranges = [candidates(dynamics, own) or range(LISTED + 1) for own in read]
    if prod(map(len, ranges)) > LISTED:
        law.source.refuse(
            f"a duration's law may take at most {LISTED:,} forms. Let it read only variables with few values."
        )
    for own in read_by(arguments, dynamics.variables):
        if changer := overlaps.changer(own, event):
            law.source.refuse(
                f"{changer} can change {own.name} while this runs, but a duration is drawn when it "
                "begins. Copy that value to a variable of its own, or give a rate."
            )
    for values in product(*ranges):
        case = all_of(node("==", own.stored, number(x)) for own, x in zip(read, values, strict=True))
        when = all_of([event.is_possible, overlaps.on_decision.applied(case)])
        known = Values(1, {own.stored: np.array([float(x)]) for own, x in zip(read, values, strict=True)})
        time = Time(law.law, tuple(float(known[at][0]) for at in arguments))
        if not time.fault:
            yield Running(event, when, time)
        elif overlaps.sample.holds(when).any():
            shown = ", ".join(f"{x:g}" for x in time.arguments[:6])
            law.source.refuse(f"this is {law.law}({shown}), and needs {time.fault}.")


def _set_rates(own: Running, running: Sequence[Running], overlaps: Overlaps) -> None:
    if own.time.is_exponential:
        own.ending = np.array([1 / own.time.mean])
        return
    beside, sample = overlaps.beside(own.event), overlaps.sample
    if rivals := [other for other in running if other.event in beside and not other.time.is_exponential]:
        own.obstacle = f"{rivals[0].event.name} can run at the same time"
    elif free := overlaps.free(own.event):
        own.obstacle = f"{free[0].name} may be decided while it runs"
    else:
        total = sum_of(_plain_rate(other, running) for other in beside)
        rate = max(sample[total][sample.holds(own.when)].max(initial=0), LEAST_TICKS / own.time.mean)
        if (ending := own.time.ending_rates(rate + overlaps.dynamics.criterion.discount)) is not None:
            own.ending, own.null_tick = ending, node("max", node("-", number(rate), total), ZERO)
            own.premise = node("if", own.when, node("<=", total, number(rate * (1 + 1e-12))), ONE)
            return
        own.obstacle = "too many other events can happen while it runs"
    own.ending, own.onward = own.time.phases()


def _plain_rate(event: ParsedEvent, running: Sequence[Running]) -> Node:
    """Of an event with a rate, or with an exponential time."""
    if not event.duration:
        return event.intensity
    return sum_of(own.exponential_rate for own in running if own.event is event)


def approximation_note(running: Iterable[Running]) -> str:
    rough = {own.event.name: own for own in running if own.obstacle}
    first = next(iter(rough.values()))
    even = [
        name for name, own in rough.items() if own.time.sd**2 < own.time.mean**2 / MOST_PHASES * (1 - 1e-9)
    ]
    spread = f", but with a standard deviation of a quarter of the mean for {listed(even)}" if even else ""
    return (
        f"APPROXIMATE: the duration of {listed(list(rough))} is replaced by exponential phases with "
        f"the same mean and variance{spread}. That is because, for {first.event.name}, {first.obstacle}. "
        "Solved and evaluated figures, and their error estimates, are for those phases, which an optimal "
        "policy can see. The action that is shown for a state is that of its first phase. "
        "simulate draws the true durations, and shows what a policy really costs."
    )

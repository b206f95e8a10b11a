"""Notes on the costs that are never paid, and the events that never happen, in the solved states."""

from collections.abc import Callable
from functools import partial

import numpy as np

from lpmdp.language.dynamics import DeclaredDynamics
from lpmdp.language.events import EventDynamics
from lpmdp.language.nodes import is_always_zero
from lpmdp.mdp.chunks import in_chunks
from lpmdp.mdp.states import Batch, Floats
from lpmdp.truncation.expansion import Expansion

STRIDE = 2**31 - 1
"""A prime above any number of pairs. Taking them at this stride meets all, and soon meets every kind."""


def unpaid(dynamics: DeclaredDynamics, expansion: Expansion) -> list[str]:
    """What the user has set to 0, by a parameter or a number, is meant to be, and gets no note."""

    def is_never(quantity: Callable[[Batch, Batch], Floats]) -> bool:
        def some(part: slice) -> tuple[bool, int]:
            pairs = np.arange(part.start, part.stop) * STRIDE % len(expansion.pairs)
            found = quantity(*expansion.pairs.at(pairs))
            return bool(found.any()), 4 * len(pairs)

        return not any(in_chunks(some, len(expansion.pairs)))

    if dynamics.ended(dynamics.start)[0]:
        return []
    where = "any state that can be reached"
    if expansion.outside.size or dynamics is not expansion.dynamics:
        where = f"any of the {expansion.size:,} states that were solved"
    notes, events = [], dynamics.events if isinstance(dynamics, EventDynamics) else []
    still = [
        f"events.{event.name}"
        for event in events[: len(dynamics.expanded.keys["events"])]
        if isinstance(dynamics, EventDynamics)
        and not is_always_zero(event.rate.node)
        and not (event.when and is_always_zero(event.when.node))
        and is_never(partial(dynamics.rate, event))
    ]
    if still:
        notes.append(f"{_some(still)} cannot happen in {where}.")
    keys = [
        dynamics.parts[name].source.key
        for name in dynamics.weights
        if not is_always_zero(dynamics.parts[name].node) and is_never(partial(dynamics.measure, name))
    ]
    if keys:
        remedy = " Nothing is paid once until holds: for a payoff there, use end_cost or end_reward."
        is_ending = dynamics.until is not None and not keys[0].startswith("end_")
        notes.append(f"{_some(keys)}: never paid, under any action in {where}.{remedy * is_ending}")
    return notes


def _some(keys: list[str]) -> str:
    return ", ".join(keys[:8]) + (", ..." if len(keys) > 8 else "")

"""Grow a set of states by filling a box. Layer by layer, a long way or a large batch would take too long."""

from collections.abc import Mapping
from contextlib import suppress
from math import inf, prod

import numpy as np

from lpmdp.errors import InputError
from lpmdp.mdp.dynamics import Dynamics
from lpmdp.mdp.states import Region
from lpmdp.truncation.audit import Audit
from lpmdp.truncation.edge import Edge
from lpmdp.truncation.expansion import Built, expand
from lpmdp.truncation.first import BreadthFirst, in_region, with_end

NOTABLE = 1e-3
"""States and exits with this share of the greatest one's weight shape the next box. It affects only speed."""
MOST_MOVES, MOST_GROWTH = 12_000_000, 4
"""A box is filled if it has this many moves, about a second's work, or this many times the present states."""
SEARCH_EFFORT = 3.0
"""A search learns only at its end that the states are too many, so it is given no more than this."""
FACTORED_PAIR = 2
"""In factors, a pair is as much work as this many moves."""


def enlarged(audit: Audit, last: Region | None, share: float) -> Region:
    """The box of the start, the `last` box and the busy states, wider by a share where the edge matters."""
    expansion, dynamics = audit.edge.expansion, audit.edge.expansion.dynamics
    weights = audit.contributions() if audit.missed > audit.paid else audit.arrivals
    exits = weights > NOTABLE * weights.max()
    points = [dynamics.start, expansion.points[:, audit.time >= NOTABLE * audit.time.max()]]
    points += [expansion.outside[:, exits], *([np.array(last)] if last else [])]
    held, steps = np.hstack(points), audit.steps[:, exits]
    low, high = held.min(axis=1), held.max(axis=1)
    widths = (share * (high - low)).astype(np.int64) + 2
    down, up = (steps < 0).any(axis=1), (steps > 0).any(axis=1)
    if not exits.any():
        down = up = np.ones(len(low), dtype=bool)
    return _within_ranges(dynamics, low - down * widths, high + up * widths)


def stretched(audit: Audit, last: Region | None, levels: Mapping[int, float]) -> Region:
    """The box of the solved states, stretched to half as far again as some levels."""
    expansion = audit.edge.expansion
    ends = np.hstack([expansion.states.box, last or expansion.states.box])
    low, high, middle = ends.min(axis=1), ends.max(axis=1), expansion.points[:, np.argmax(audit.time)]
    for k, level in levels.items():
        far = int(level + (level - middle[k]) / 2)
        low[k], high[k] = min(low[k], far - 1), max(high[k], far + 1)
    return _within_ranges(expansion.dynamics, low, high)


def _within_ranges(dynamics: Dynamics, low: np.ndarray, high: np.ndarray) -> Region:
    """A variable with two bounds gets its whole range, unless that is far wider."""
    region = []
    for axis, first, last in zip(dynamics.axes, low.tolist(), high.tolist(), strict=True):
        least, most = -inf if axis.low is None else axis.low, inf if axis.high is None else axis.high
        is_near = most - least <= 30 * (last - first + 1)
        region.append((int(least), int(most)) if is_near else (int(max(first, least)), int(min(last, most))))
    return tuple(region)


def filled(edge: Edge, region: Region, remedy: str, effort: float = 1.0) -> Built | None:
    """The states that the start leads to within a box. None if they are too many.

    The whole box is built, which takes one pass however deep it is. Periods are few moves deep, and may reach
    little of a box. So unless their states fill the box around them, they are searched breadth first.
    """
    mdp, known, dynamics = edge.mdp, edge.expansion, edge.expansion.dynamics
    moves = len(mdp.cost) * FACTORED_PAIR if dynamics.has_factors else mdp.transitions.nnz + edge.exits.nnz

    def most(effort: float) -> float:
        return max(MOST_GROWTH * mdp.size, effort * MOST_MOVES / (4 + moves / mdp.size))

    if not dynamics.has_factors or mdp.size == _volume(known.states.box):
        if _volume(region) > most(effort):
            return None
        with suppress(InputError):  # A model need not make sense in states that cannot be reached.
            expansion, transitions = expand(dynamics, in_region(dynamics, region), remedy)
            if (is_reached := expansion.reached(transitions)).all():
                return expansion, transitions
            return expand(dynamics, with_end(dynamics, expansion.points[:, is_reached]), remedy)
    points = BreadthFirst(dynamics, dynamics.start, remedy).within(region, most(min(effort, SEARCH_EFFORT)))
    return None if points is None else expand(dynamics, with_end(dynamics, points), remedy)


def _volume(region: Region) -> int:
    return prod(high - low + 1 for low, high in region)

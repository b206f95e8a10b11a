"""Value iteration on a relaxation:  h <- h + STEP (m - min m) / pace,  with m the least score in each state.

Every h gives a bound, so the sweeps may stop at any time.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from lpmdp import progress
from lpmdp.bounds.relaxation.budget import Budget
from lpmdp.bounds.relaxation.intervals import HUGE
from lpmdp.bounds.relaxation.scores import Relaxation
from lpmdp.dp.factored import STEP
from lpmdp.mdp.states import Floats

TOLERANCE = 1e-6
"""The sweeps stop when the bracket on the relaxation's optimum is this share of it."""
PATIENCE, STALLED = 64, 0.99
"""From this many sweeps on, they also stop if doubling their number leaves this share of the bracket.
It never closes if the relaxation has closed classes of different costs."""


@dataclass(frozen=True, eq=False)
class Swept:
    bound: float
    boxes: Mapping[str, range]
    h: Floats
    sweeps: int

    def extended(self, boxes: Mapping[str, range]) -> Floats:
        """h on other boxes, whose first variables are its own."""
        places = [np.clip(boxes[name], own[0], own[-1]) - own[0] for name, own in self.boxes.items()]
        h = self.h[(*np.ix_(*places), *[None] * (len(boxes) - len(places)))]
        return np.broadcast_to(h, [len(box) for box in boxes.values()]).copy()


def swept(relaxation: Relaxation, budget: Budget, earlier: Swept | None = None) -> Swept:
    """The best bound of any sweep, starting from the h of a smaller relaxation."""
    h = earlier.extended(relaxation.boxes) if earlier else np.zeros(relaxation.shape)
    best, sweeps, width_before = -np.inf, 0, np.inf
    while budget.work >= relaxation.work:
        progress.checkpoint(f"bounding by a relaxation with {h.size:,} states")
        budget.spend(relaxation.work)
        scores, sweeps = relaxation.scores(h), sweeps + 1
        _tie_walls(scores, relaxation.fast_walls)
        low, high = (float(extreme.reduce(scores, axis=None)) for extreme in (np.fmin, np.fmax))
        if not high - low < HUGE:
            break
        bound = relaxation.bound(h, low)
        best, width = max(best, bound), relaxation.bound(h, high) - bound
        if width <= TOLERANCE * abs(bound) or not relaxation.pace:
            break
        if sweeps.bit_count() == 1:
            if sweeps >= PATIENCE and width > STALLED * width_before:
                break
            width_before = width
        # A state without an action is never reached, so it is made as dear as any.
        h += (np.fmin(scores, high) - low) * (STEP / relaxation.pace)
        h -= h.min()
    return Swept(best, relaxation.boxes, h, sweeps)


def _tie_walls(scores: Floats, walls: Sequence[tuple[int, int]]) -> None:
    """Keep h equal on a wall and next to it, so that a rate with no limit there is multiplied by 0."""
    for axis, end in walls:
        both = np.moveaxis(scores, axis, 0)[slice(-2, None) if end else slice(2)]
        both[:] = np.fmin(both[0], both[1])

"""The state that is most like a point."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy

from lpmdp.mdp.dynamics import Axis
from lpmdp.mdp.states import Batch, Floats, Ints, Mask, Points
from lpmdp.threads import WORTH_A_THREAD, thread_count

OTHER_MODE, SHUNNED = 1e6, 3e4
"""How far apart two modes count, and how far a state that is a last resort."""


class Nearest:
    """Finds a state in the same mode if there is one, a `preferred` one if it can, and then the nearest."""

    def __init__(self, axes: Sequence[Axis], points: Batch | Floats, preferred: Mask | None = None) -> None:
        self._weights = np.array([OTHER_MODE if axis.is_mode else 1.0 for axis in axes])
        rows = points.T * self._weights
        if preferred is not None and not preferred.all():
            rows = np.column_stack([rows, SHUNNED * ~preferred])
        self._tree = scipy.spatial.KDTree(rows, balanced_tree=False, compact_nodes=False)

    def __call__(self, points: Batch | Floats) -> Ints:
        rows = np.zeros((points.shape[1], self._tree.m))
        rows[:, : len(points)] = points.T * self._weights
        return self._tree.query(rows, workers=thread_count() if len(rows) > WORTH_A_THREAD else 1)[1]


class NearestState:
    """`Nearest` among whole states. Most points need no search: the box around the states has the answer."""

    def __init__(self, axes: Sequence[Axis], states: Points, preferred: Mask | None) -> None:
        self._axes, self._states, self._preferred = axes, states, preferred

    @cached_property
    def _search(self) -> Nearest:
        return Nearest(self._axes, self._states.batch, self._preferred)

    def __call__(self, points: Batch) -> Ints:
        found = self._states.locate(
            tuple(x.clip(*ends) for x, ends in zip(points, self._states.box, strict=True))
        )
        others = (found < 0) if self._preferred is None else (found < 0) | ~self._preferred[found]
        if others.any():
            found[others] = self._search(points[:, others])
        return found


class Likeness:
    """`Nearest` for points that may be far away. Every coordinate counts by its share of the set's width.

    By plain distance, a point far out in two directions would be nearest to the tip of the longer one.
    """

    def __init__(self, axes: Sequence[Axis], points: Batch, preferred: Mask) -> None:
        core = points[:, preferred] if preferred.any() else points
        self._low, self._high = core.min(axis=1, keepdims=True), core.max(axis=1, keepdims=True)
        is_mode = np.array([[axis.is_mode] for axis in axes])
        self._scales = np.where(is_mode, 1.0, 100 / np.maximum(self._high - self._low, 1))
        self._nearest = Nearest(axes, points * self._scales, preferred)

    def __call__(self, points: Batch) -> Ints:
        return self._nearest(points.clip(self._low, self._high) * self._scales)

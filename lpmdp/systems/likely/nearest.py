"""The state that is most like a point."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from lpmdp.mdp.dynamics import Axis
from lpmdp.mdp.states import Batch, Ints, Mask
from lpmdp.threads import WORTH_A_THREAD, thread_count

OTHER_MODE, SHUNNED = 1e6, 3e4
"""How far apart two modes count, and how far a state that is a last resort."""


class Nearest:
    """Finds a state in the same mode if there is one, a `preferred` one if it can, and then the nearest."""

    def __init__(self, axes: Sequence[Axis], points: Batch, preferred: Mask | None = None) -> None:
        self._weights = np.array([OTHER_MODE if axis.is_mode else 1.0 for axis in axes])
        rows = points.T * self._weights
        if preferred is not None and not preferred.all():
            rows = np.column_stack([rows, SHUNNED * ~preferred])
        self._tree = KDTree(rows, balanced_tree=False, compact_nodes=False)

    def __call__(self, points: Batch) -> Ints:
        rows = np.zeros((points.shape[1], self._tree.m))
        rows[:, : len(points)] = points.T * self._weights
        return self._tree.query(rows, workers=thread_count() if len(rows) > WORTH_A_THREAD else 1)[1]

"""Test values and decisions on a lattice for convexity, supermodularity and monotonicity.

With D_i v(x) = v(x + e_i) - v(x), v is convex in x_i if D_i D_i v >= 0, and supermodular in x_i and x_j if
D_i D_j v >= 0.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lpmdp.base.reading import Finding
from lpmdp.mdp.states import Floats, Ints, Lattice


def finding(name: str, states: Lattice, shortfalls: Iterable[Floats]) -> Finding:
    """Each array covers the states: positive where the property fails, NaN where it cannot be tested."""
    worst = np.fmax.reduce([np.full(len(states), np.nan), *(own.ravel() for own in shortfalls)])
    tested, failed = int((~np.isnan(worst)).sum()), int((worst > 0).sum())
    if not failed:
        return Finding(name, tested, 0)
    return Finding(name, tested, failed, states.named(int(np.nanargmax(worst))), float(np.nanmax(worst)))


@dataclass(frozen=True, eq=False)
class ValueFunction:
    """Every array has an entry for each state."""

    states: Lattice
    values: Floats
    """NaN in the states that are not to be tested."""
    errors: Floats
    """The estimated effect of the truncation on `values`."""
    noise: Floats | float
    """What the solver's tolerance and rounding can do to a difference."""
    _neighbours: dict[tuple[int, int], Ints] = field(default_factory=dict)

    def shifted(self, v: Floats, axis: int, step: int) -> Floats:
        """v(x + step e_axis), and NaN where that is no state."""
        if (axis, step) not in self._neighbours:
            points = tuple(x + step * (k == axis) for k, x in enumerate(self.states.mesh()))
            self._neighbours[axis, step] = self.states.locate(points).astype(np.int32)
        return np.append(v, np.nan)[self._neighbours[axis, step]]

    def difference(self, v: Floats, axis: int, step: int = 1) -> Floats:
        return self.shifted(v, axis, step) - v

    def shortfall(self, expression: Callable[[Floats], Floats]) -> Floats:
        """How far a linear expression in the values is below 0, beyond what their errors could explain."""
        # The estimated effect passes through zero here and there, so take its largest value nearby.
        effect = np.nan_to_num(np.abs(expression(self.errors)))
        for axis in range(len(self.states.columns)) if effect.any() else ():
            effect = np.fmax.reduce([effect, self.shifted(effect, axis, 1), self.shifted(effect, axis, -1)])
        return -expression(self.values) - 2 * effect - self.noise


@dataclass(frozen=True, eq=False)
class Lines:
    """Points, sorted into lines along which only one coordinate changes."""

    order: Ints
    line: Ints
    """The line of each point, in that order."""

    @classmethod
    def along(cls, points: NDArray[Any], axis: int) -> tuple["Lines", "Lines"]:
        """The lines running upwards, and running downwards. `points` has a row for each coordinate."""
        others = np.delete(points, axis, axis=0)
        up, down = (np.lexsort((direction * points[axis], *others)) for direction in (1, -1))
        line = np.append(0, np.diff(others[:, up]).any(axis=0).cumsum())
        return cls(up, line), cls(down, line)

    @property
    def compared(self) -> int:
        """How many points share their line with another."""
        counts = np.bincount(self.line)
        return int(counts[counts > 1].sum())

    def highest_so_far(self, values: NDArray[Any]) -> Ints:
        """For each point, the latest one up to it on its line that has the greatest of `values`."""
        ranks = np.unique(values, return_inverse=True)[1][self.order] + self.line * len(values)
        is_record = ranks == np.maximum.accumulate(ranks)
        found = np.empty_like(self.order)
        found[self.order] = self.order[np.maximum.accumulate(np.where(is_record, np.arange(len(ranks)), 0))]
        return found

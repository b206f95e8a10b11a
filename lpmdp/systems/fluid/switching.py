"""Control switching sets, the boundaries between them, and the structure that Theorem 4 gives them."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, permutations

import numpy as np
from scipy.interpolate import interpn

from lpmdp.base.reading import Finding
from lpmdp.base.structure import finding
from lpmdp.mdp.states import Floats, Grid, Ints


@dataclass(frozen=True, eq=False)
class Boundary:
    """Where two switching sets meet. Its part in each orthant is classified on its own.

    It is "attractive" when both velocities point into it, so that the surplus slides along it, and
    "deflective" when the surplus crosses it.
    """

    mode: str
    velocities: tuple[tuple[float, ...], tuple[float, ...]]
    kind: str
    points: Floats
    """The switching curve: a row for each grid edge that the boundary cuts."""


@dataclass(frozen=True, eq=False)
class ModeValues:
    """W in one mode, on the part of the grid that the walls leave alone."""

    name: str
    axes: tuple[Floats, ...]
    values: Floats
    corners: Floats
    velocities: Floats | None = None
    """The policy's own at each node, where the slope of W cannot tell them."""

    @cached_property
    def sets(self) -> Ints:
        """At each node, the corner of the polytope along which W falls fastest, or the nearest one."""
        if self.velocities is not None:
            return np.argmin(np.abs(self.velocities[..., None, :] - self.corners).sum(axis=-1), axis=-1)
        slopes = [np.gradient(self.values, axis, axis=k) for k, axis in enumerate(self.axes)]
        return np.argmin(np.stack(slopes, axis=-1) @ self.corners.T, axis=-1)

    @cached_property
    def _nodes(self) -> Floats:
        return np.stack(np.meshgrid(*self.axes, indexing="ij"), axis=-1)

    @cached_property
    def _cells(self) -> Floats:
        return np.stack(np.meshgrid(*map(np.gradient, self.axes), indexing="ij"), axis=-1)

    def boundaries(self) -> Iterator[Boundary]:
        for i, j in combinations(range(len(self.corners)), 2):
            middles, normals, sizes = [], [], []
            for k in range(len(self.axes)):
                earlier_axes = (slice(None),) * k
                before, after = (*earlier_axes, slice(-1)), (*earlier_axes, slice(1, None))
                for side, (a, b) in ((1, (i, j)), (-1, (j, i))):
                    cut = (self.sets[before] == a) & (self.sets[after] == b)
                    cells = self._cells[before][cut]
                    middles.append((self._nodes[before][cut] + self._nodes[after][cut]) / 2)
                    normals.append(
                        np.outer(side * cells.prod(axis=1) / cells[:, k], np.eye(len(self.axes))[k])
                    )
                    sizes.append(cells)
            points, normal, cells = map(np.vstack, (middles, normals, sizes))
            orthants = np.where(np.abs(points) > 1.5 * cells, np.sign(points), 0.0)
            kinds: dict[str, list[Floats]] = {}
            for orthant in np.unique(orthants, axis=0):
                here = (orthants == orthant).all(axis=1)
                if here.sum() >= (8 if len(self.axes) > 1 else 1):
                    # The flux of each velocity through the boundary, counted from set i towards set j.
                    first, second = self.corners[[i, j]] @ normal[here].sum(axis=0)
                    kind = "attractive" if first > 0 > second else "deflective"
                    kinds.setdefault(kind, []).append(points[here])
            velocities = tuple(self.corners[i].tolist()), tuple(self.corners[j].tolist())
            for kind, pieces in kinds.items():
                curve = np.vstack(pieces)
                longest_axis = np.ptp(curve, axis=0).argmax()
                yield Boundary(self.name, velocities, kind, curve[np.argsort(curve[:, longest_axis])])

    def _along(self, direction: Floats, cells: float, table: Floats, method: str) -> Floats:
        """`table` a few cells away from each node in a direction; NaN outside the sheet."""
        with np.errstate(divide="ignore"):
            time = cells * (self._cells / np.abs(direction)).min(axis=-1, keepdims=True)
        return interpn(self.axes, table, self._nodes + time * direction, method, bounds_error=False)

    def wrong_switches(self) -> Iterator[Floats]:
        """Theorem 4: moving along v_i - v_j, the policy may switch from i to j but never back."""
        for i, j in permutations(range(len(self.corners)), 2):
            ahead = self._along(self.corners[i] - self.corners[j], 4, self.sets.astype(float), "nearest")
            yield np.where((self.sets == j) & ~np.isnan(ahead), (ahead == i).astype(float), np.nan)

    def concavities(self) -> Iterator[Floats]:
        """How far W lies above its chords, along the axes and the edges of the polytope."""
        edges = [a - b for a, b in combinations(self.corners, 2)]
        for direction in [*np.eye(len(self.axes)), *edges]:
            chord = sum(self._along(direction, cells, self.values, "linear") for cells in (-3, 3)) / 2
            yield self.values - chord - 1e-8 * np.ptp(self.values)


def structure(sheets: list[ModeValues]) -> list[Finding]:
    """What the sheets show of convexity and of Theorem 4's threshold form."""
    axes = sheets[0].axes
    grid = Grid(("x",) * len(axes) + ("mode",), (*axes, np.arange(len(sheets))))

    def worst(arrays: Iterator[Floats]) -> Floats:
        return np.fmax.reduce([np.full(grid.shape[:-1], np.nan), *arrays])

    findings = [
        finding("convexity", grid, [np.stack([worst(sheet.concavities()) for sheet in sheets], axis=-1)]),
        finding(
            "threshold form", grid, [np.stack([worst(sheet.wrong_switches()) for sheet in sheets], axis=-1)]
        ),
    ]
    return [found for found in findings if found.tested]

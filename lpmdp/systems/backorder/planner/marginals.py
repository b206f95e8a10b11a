"""The marginals of an occupation measure, with their tails lumped, and an LP over them.

A marginal has a variable for each cell of its axes and each class of action. An axis has a cell for each
level from `low` to `high`, of which the first and last also take all levels beyond. Two more entries hold
the mean distance beyond each. So a marginal gives the exact mean of any function that is linear in the tails.

A **feature** is a matrix with a row for each function, and a column for each entry of an axis or each class.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from math import fsum, inf, prod
from typing import Any

import numpy as np
from scipy.sparse import coo_array, csr_array, kron

from lpmdp.mdp.states import Floats, Ints

ROUNDING = 1e-12
"""A relative allowance for the rounding of each coefficient, and of sums of a few thousand terms."""


@dataclass(frozen=True)
class LevelRange:
    """The levels of a product or of a total. Each unit below 0 costs at least `below`; above 0, `above`."""

    low: int
    high: int
    below: float
    above: float

    @property
    def levels(self) -> Ints:
        return np.arange(self.low, self.high + 1)

    def __len__(self) -> int:
        return self.high - self.low + 3

    def function(self, values: Any, slopes: tuple[float, float] = (0.0, 0.0)) -> Floats:
        """The function with these values in the cells, and these rises per unit beyond each end."""
        return np.append(np.broadcast_to(values, len(self) - 2), slopes)[None, :].astype(float)

    @property
    def one(self) -> Floats:
        return self.function(1.0)

    @property
    def level(self) -> Floats:
        return self.function(self.levels, (-1.0, 1.0))

    @property
    def cells(self) -> Floats:
        """Whether the level is in each cell."""
        return np.eye(len(self) - 2, len(self))

    @property
    def level_by_cell(self) -> Floats:
        """The level while it is in each cell, and 0 otherwise."""
        feature = self.cells * self.levels[:, None]
        feature[0, -2], feature[-1, -1] = -1.0, 1.0
        return feature

    def after(self, step: int) -> Floats:
        """After a step of -1, 0 or 1: the level clipped to the inner cells, and its distance beyond them.

        These are linear throughout each outer cell, which is why they balance exactly.
        """
        return self.entries_of(replace(self, low=self.low + 1, high=self.high - 1), step)

    def entries_of(self, narrow: "LevelRange", step: int = 0) -> Floats:
        """The entries of an axis that lies within this one, after a step."""
        levels = self.levels + step
        cells = (narrow.levels[:, None] == np.clip(levels, narrow.low, narrow.high)) @ self.cells
        below = self.function(np.maximum(narrow.low - levels, 0), (1.0, 0.0))
        above = self.function(np.maximum(levels - narrow.high, 0), (0.0, 1.0))
        return np.vstack([cells, below, above])


@dataclass(frozen=True, eq=False)
class Means:
    """Some linear functions of the variables, as the entries of a matrix."""

    count: int
    parts: tuple[tuple[Ints, Ints, Floats], ...]

    def __add__(self, other: "Means") -> "Means":
        assert self.count == other.count
        return Means(self.count, self.parts + other.parts)

    def __sub__(self, other: "Means") -> "Means":
        return self + Means(other.count, tuple((r, c, -values) for r, c, values in other.parts))

    def matrix(self, size: int) -> csr_array:
        rows, columns, values = map(np.concatenate, zip(*self.parts, strict=True))
        return csr_array(coo_array((values, (rows, columns)), shape=(self.count, size)))


def added(terms: Sequence[Means]) -> Means:
    return reduce(Means.__add__, terms)


@dataclass(frozen=True, eq=False)
class Marginal:
    name: str
    axes: tuple[LevelRange, ...]
    classes: int
    first: int
    """The number of its first variable."""

    @property
    def shape(self) -> tuple[int, ...]:
        return (*map(len, self.axes), self.classes)

    def mean(self, *features: Any) -> Means:
        """The mean of each product of a function on each axis and one of the action's class."""
        factors = [coo_array(np.atleast_2d(feature).astype(float)) for feature in features]
        assert tuple(factor.shape[1] for factor in factors) == self.shape
        table = reduce(lambda left, right: kron(left, right, format="coo"), factors)
        return Means(table.shape[0], ((table.row, self.first + table.col.astype(np.int64), table.data),))

    def drift(self, steps: Sequence[int], rates: Any, where: Floats | None = None) -> Means:
        """The drift of `LevelRange.after`'s functions, from a step along each axis at a rate in each class.

        The move happens `where` this function on the first axis is 1.
        """
        # A tail goes with its outer cell.
        happens = 1.0 if where is None else where[:, [*range(where.size - 2), 0, -3]]

        def flow(steps: Sequence[int]) -> Means:
            first, *rest = (axis.after(step) for axis, step in zip(self.axes, steps, strict=True))
            return self.mean(first * happens, *rest, np.broadcast_to(rates, self.classes))

        return flow(steps) - flow([0] * len(steps))

    def groups(self) -> list[tuple[Ints, float, float]]:
        """Its variables in groups, each with u and v: at a cost g they sum to at most u + v g."""
        numbers = self.first + np.arange(prod(self.shape)).reshape(self.shape)
        inside: list[Any] = [slice(-2)] * len(self.axes)
        groups = [(numbers[tuple(inside)].ravel(), 1.0, 0.0)]
        for k, axis in enumerate(self.axes):
            for entry, offset, cost in ((-2, axis.low, axis.below), (-1, -axis.high, axis.above)):
                tail = numbers[(*inside[:k], entry, *inside[k + 1 :])].ravel()
                groups.append((tail, max(offset, 0.0), 1 / cost if cost else inf))
        return groups


@dataclass(frozen=True, eq=False)
class Relaxation:
    """Minimise cost @ z subject to matrix @ z = rhs and z >= 0, with no upper limit on z."""

    cost: Floats
    matrix: csr_array
    rhs: Floats
    groups: Sequence[tuple[Ints, float, float]]
    """As in `Marginal.groups`. They hold each variable once."""
    magnitudes: csr_array
    """For each entry of the matrix, the sum of the sizes of its terms."""

    def proved(self, duals: Floats) -> float:
        """The bound that any multipliers prove, whether or not they are feasible in the dual LP.

        A policy's z has cost g = rhs @ duals + reduced @ z. Each group's most negative reduced cost is
        charged on the most that the group can hold.
        """
        noise = ROUNDING * (np.abs(self.cost) + self.magnitudes.T @ np.abs(duals))
        reduced = self.cost - self.matrix.T @ duals - noise
        deficits = [max(0.0, -reduced[numbers].min(initial=0.0)) for numbers, _, _ in self.groups]
        fixed, per_cost = np.array([group[1:] for group in self.groups]).T @ deficits
        objective = fsum(self.rhs * duals) - ROUNDING * np.abs(self.rhs) @ np.abs(duals)
        bound = (objective - fixed * (1 + ROUNDING)) / (1 + per_cost) * (1 - ROUNDING)
        return float(bound) if bound > 0 and np.isfinite(duals).all() else 0.0


@dataclass
class Builder:
    """Collects marginals, and equations that every stable policy's marginals obey."""

    marginals: list[Marginal] = field(default_factory=list)
    equations: list[tuple[Means, Any]] = field(default_factory=list)
    size: int = 0

    def marginal(self, name: str, axes: Sequence[LevelRange], classes: int = 1) -> Marginal:
        self.marginals.append(marginal := Marginal(name, tuple(axes), classes, self.size))
        self.size += prod(marginal.shape)
        return marginal

    def require(self, means: Means, values: Any = 0.0) -> None:
        self.equations.append((means, np.broadcast_to(values, means.count)))

    def finish(self, cost: Means) -> Relaxation:
        """A tail that costs nothing may have no mean, so the equations that hold one are left out."""
        starts = np.cumsum([0, *(means.count for means, _ in self.equations)]).tolist()
        shifted = zip(self.equations, starts, strict=False)
        parts = tuple((start + r, c, v) for (means, _), start in shifted for r, c, v in means.parts)
        matrix = Means(starts[-1], parts).matrix(self.size)
        magnitudes = Means(starts[-1], tuple((r, c, np.abs(v)) for r, c, v in parts)).matrix(self.size)
        matrix.data[np.abs(matrix.data) <= ROUNDING / 100 * magnitudes.data] = 0.0
        matrix.eliminate_zeros()
        groups = [group for marginal in self.marginals for group in marginal.groups()]
        limits = np.full(self.size, np.nan)
        for numbers, _, per_cost in groups:
            limits[numbers] = per_cost
        # A product of two tails is in no group. It cancels out of each drift, and no other equation has one.
        assert not np.isnan(limits[matrix.indices]).any()
        kept = (magnitudes @ np.isinf(limits) == 0) & (np.diff(matrix.indptr) > 0)
        matrix, magnitudes = matrix[kept], magnitudes[kept]
        used = (np.bincount(magnitudes.indices, minlength=self.size) > 0) & np.isfinite(limits)
        renumbered = np.cumsum(used) - 1
        return Relaxation(
            cost.matrix(self.size).toarray()[0][used],
            matrix[:, used],
            np.concatenate([values for _, values in self.equations])[kept],
            [(renumbered[numbers[used[numbers]]], u, v) for numbers, u, v in groups if v < inf],
            magnitudes[:, used],
        )

"""The transitions of a finite MDP, pairs by states: a stored sparse matrix, or factors of one.

Both kinds offer `shape`, `nnz`, `@` from either side, `* number`, `[rows]` and `tocsr()`.

In factors, the next state has a *random* part, which the draws decide, and a *certain* part, which the pair
alone decides. Values are laid out as a table H, with a row for each random part and a column for each certain
one. There is a sparse matrix for each draw, and

    (P h)(pair) = (K1 K2 ... Km H)[law, column],

where the law is all that the draws need to know of the pair. A law and a column are a post-decision state.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from operator import matmul
from typing import Any, TypeAlias

import numpy as np
from scipy.sparse import csr_array

from lpmdp.mdp.states import Floats, Ints
from lpmdp.threads import in_blocks

BLOCK = 1 << 15
"""A sweep takes about this many pairs at a time, so that their scores stay in the cache."""
SAMPLE = 300
"""The rows from which the number of entries is estimated."""
SPEED = 40
"""A product's entries that take as long as one state of a queue, which is the unit of `in_blocks`."""


@dataclass(frozen=True, eq=False)
class Factored:
    """Unlike a stored matrix it keeps self-loops, so each row sums to `scale`, unless moves are left out."""

    __array_ufunc__ = None  # NumPy then leaves `weights @ self` to this class.

    cells: Ints
    """The post-decision states, each as law * width + column."""
    kinds: Ints | None
    """Each row's place in `cells`. None if they are one to one."""
    layers: tuple[csr_array, ...]
    width: int
    targets: Ints
    """The state in each cell of H, row by row. Moves to a cell with -1 are left out."""
    size: int
    scale: float = 1.0

    @classmethod
    def of(cls, cells: Ints, layers: tuple[csr_array, ...], width: int) -> "Factored":
        """From each row's post-decision state. The cells of H are numbered in order."""
        count = layers[-1].shape[1] * width
        return cls(*_shared(cells), layers, width, np.arange(count, dtype=np.int32), count)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.cells if self.kinds is None else self.kinds), self.size

    @cached_property
    def nnz(self) -> int:
        """An estimate of the entries of `tocsr()`."""
        rows = np.random.default_rng(0).integers(self.shape[0], size=SAMPLE)
        return self[rows].tocsr().nnz * self.shape[0] // SAMPLE

    @property
    def work(self) -> float:
        """About how many multiplications a product takes."""
        first, *inner = self.layers
        own = len(self.cells) * first.nnz / first.shape[0]
        return self.shape[0] + own + self.width * sum(layer.nnz for layer in inner) + len(self.targets)

    @cached_property
    def terms(self) -> int:
        """The most additions that one entry of a product goes through, which bounds its rounding."""
        return sum(int(np.diff(layer.indptr).max()) for layer in self.layers)

    def __mul__(self, factor: float) -> "Factored":
        return replace(self, scale=self.scale * factor)

    def __getitem__(self, rows: Any) -> "Factored":
        if self.kinds is None:
            return replace(self, cells=self.cells[rows])
        used, kinds = _shared(self.kinds[rows])
        return replace(self, cells=self.cells[used], kinds=kinds)

    def relabelled(self, numbers: Ints, size: int) -> "Factored":
        """With each state j replaced by `numbers[j]`, or left out where that is -1."""
        return replace(self, targets=np.append(numbers, -1).astype(np.int32)[self.targets], size=size)

    def narrowed(self) -> tuple["Factored", slice]:
        """The same rows on a range of the states that holds all their targets, and that range."""
        laws, columns = np.divmod(self.cells, self.width)
        first, width = int(columns.min()), int(np.ptp(columns)) + 1
        targets = self.targets.reshape(-1, self.width)[:, first : first + width].ravel()
        low, high = int(targets[targets >= 0].min()), int(targets.max()) + 1
        cells, targets = laws * width + (columns - first), np.maximum(targets - low, -1)
        return replace(self, cells=cells, width=width, targets=targets, size=high - low), slice(low, high)

    def __matmul__(self, values: Floats) -> Floats:
        return _joined(self._expectations(values), self.shape[0], self.work)

    def minima(self, offsets: Ints, cost: Floats, values: Floats) -> tuple[Floats, Ints]:
        """For each range of rows in `offsets`: the least of `cost + self @ values`, and its row."""
        from lpmdp.mdp import kernels

        expect, count = self._expectations(values), len(offsets) - 1
        least, rows = np.empty(count), np.empty(count, dtype=np.int32)
        step = max(BLOCK * count // len(cost), 1)

        def some(first: int, last: int) -> None:
            scores = np.empty(0)
            for low in range(first, last, step):
                high = min(low + step, last)
                if len(scores) < (needed := offsets[high] - offsets[low]):
                    scores = np.empty(needed)
                expect(offsets[low], scores[:needed])
                kernels.minima(low, high, offsets, cost, scores, least, rows)

        in_blocks(some, count, self.work / count / SPEED)
        return least, rows

    def _expectations(self, values: Floats) -> Callable[[int, Floats], Any]:
        """A function that fills an array with the entries of `self @ values`, from a given row on."""
        table = np.append(values * self.scale, 0.0)[self.targets]
        for layer in self.layers[:0:-1]:
            product = self._product(layer, None, table)
            table = _joined(product, layer.shape[0] * self.width, layer.nnz * self.width)
        product, kinds = self._product(self.layers[0], self.cells, table), self.kinds
        if kinds is None:
            return product
        means = _joined(product, len(self.cells), self.work - len(kinds))
        return lambda first, out: means.take(kinds[first : first + len(out)], out=out, mode="clip")

    def _product(self, layer: csr_array, cells: Ints | None, table: Floats) -> Callable[[int, Floats], None]:
        from lpmdp.mdp import kernels

        return lambda first, out: kernels.expect(first, out, cells, *_arrays(layer), self.width, table)

    def __rmatmul__(self, weights: Any) -> Any:
        weights = np.asarray(weights, dtype=float)
        if self.kinds is not None:
            weights = np.bincount(self.kinds, weights, len(self.cells)).astype(float)
        for k, layer in enumerate(self.layers):
            weights = self._spread(layer, None if k else self.cells, weights)
        return np.bincount(self.targets + 1, weights, self.size + 1)[1:] * self.scale

    def _spread(self, layer: csr_array, cells: Ints | None, weights: Floats) -> Floats:
        from lpmdp.mdp import kernels

        def some(first: int, last: int) -> Floats:
            table = np.zeros(layer.shape[1] * self.width)
            kernels.spread(first, weights[first:last], cells, *_arrays(layer), self.width, table)
            return table

        return reduce(np.ndarray.__iadd__, in_blocks(some, len(weights), layer.nnz / layer.shape[0] / SPEED))

    def after_decisions(self) -> csr_array:
        """Post-decision states by states."""
        laws, columns = np.divmod(self.cells, self.width)
        used, places = _shared(laws)
        rows = reduce(matmul, self.layers[1:], self.layers[0][used])
        rows = rows if places is None else rows[places]
        targets = self.targets[rows.indices * self.width + columns.repeat(np.diff(rows.indptr))]
        matrix = csr_array(
            (rows.data * self.scale * (targets >= 0), targets.clip(0), rows.indptr), (len(laws), self.size)
        )
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        return matrix

    def tocsr(self) -> csr_array:
        return self.after_decisions() if self.kinds is None else self.after_decisions()[self.kinds]


Transitions: TypeAlias = csr_array | Factored


def minima(transitions: Transitions, offsets: Ints, cost: Floats, values: Floats) -> Floats:
    """For each range of rows in `offsets`, the least of `cost + transitions @ values`."""
    if isinstance(transitions, Factored):
        return transitions.minima(offsets, cost, values)[0]
    return np.minimum.reduceat(cost + transitions @ values, offsets[:-1])


def without_loops(matrix: csr_array, owners: Ints) -> csr_array:
    """The matrix, from which each row's entry at its own state has been removed in place."""
    matrix.data[matrix.indices == owners.repeat(np.diff(matrix.indptr))] = 0.0
    matrix.eliminate_zeros()
    return matrix


def _shared(keys: Ints) -> tuple[Ints, Ints | None]:
    """The distinct keys and each one's place among them or, if few repeat, the keys as they are and None."""
    low, span = (int(keys.min()), int(np.ptp(keys)) + 1) if len(keys) else (0, 0)
    if span > 8 * len(keys):
        distinct, places = np.unique(keys, return_inverse=True)
        return (keys, None) if 2 * len(distinct) > len(keys) else (distinct, places.astype(np.int32))
    is_used = np.zeros(span, dtype=bool)
    is_used[keys - low if low else keys] = True
    if 2 * np.count_nonzero(is_used) >= len(keys):
        return keys, None
    return (np.flatnonzero(is_used) + low).astype(keys.dtype), (is_used.cumsum(dtype=np.int32) - 1)[
        keys - low
    ]


def _joined(fill: Callable[[int, Floats], Any], count: int, work: float) -> Floats:
    result = np.empty(count)
    in_blocks(lambda first, last: fill(first, result[first:last]), count, work / max(count, 1) / SPEED)
    return result


def _arrays(layer: csr_array) -> tuple[Ints, Ints, Floats]:
    return layer.indptr.astype(np.int32, copy=False), layer.indices.astype(np.int32, copy=False), layer.data

"""The transitions of a finite MDP, pairs by states: a stored sparse matrix, or factors of one.

Both kinds offer `shape`, `nnz`, `@` from either side, `* number`, `[rows]` and `tocsr()`.

In factors, the next state has a *random* part, which the draws decide, and a *certain* part, which the pair
alone decides. Values are laid out as a table H, with a row for each random part and a column for each certain
one. There is a sparse matrix for each draw, and

    (P h)(pair) = (K1 K2 ... Km H)[law, column],

where the law is all that the draws need to know of the pair. A law and a column are a post-decision state.
"""

from dataclasses import dataclass, replace
from functools import cached_property, reduce
from operator import iadd, matmul
from typing import Any, TypeAlias

import numpy as np
from scipy.sparse import csr_array

from lpmdp.mdp.numbering import renumbered
from lpmdp.mdp.states import Floats, Ints
from lpmdp.threads import in_blocks

BLOCK = 1024
"""Products take about this many cells at a time, so that what they read and write stays in the cache."""
SAMPLE = 300
"""The rows from which the number of entries is estimated."""
LONE = 5
"""A cell with no neighbour in its row takes this many times as long, since its loop does not vectorise."""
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
        for layer in layers:
            layer.indptr, layer.indices = (
                x.astype(np.int32, copy=False) for x in (layer.indptr, layer.indices)
            )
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

    @cached_property
    def work(self) -> float:
        """About how many multiplications a product takes."""
        first, *inner = self.layers
        apart = np.mean(np.diff(self.cells[:BLOCK], prepend=-1) != 1)
        own = len(self.cells) * first.nnz / first.shape[0] * (1 + LONE * apart)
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
        means = self._expect(0, self._table(values))
        return means if self.kinds is None else means[self.kinds]

    def minima(self, offsets: Ints, cost: Floats, values: Floats) -> tuple[Floats, Ints]:
        """For each range of rows in `offsets`: the least of `cost + self @ values`, and its row."""
        from lpmdp.mdp import kernels

        count, table = len(offsets) - 1, self._table(values)
        least, rows = np.empty(count), np.empty(count, dtype=np.int32)
        length = max(BLOCK * count // len(cost), 1)
        firsts = np.arange(0, count, length)
        if self.kinds is None:  # Each mean is used once, so none needs to be kept.
            blocks, product = self._by_column(firsts, offsets[firsts]), self._product(0, table)
            room = int(np.diff(offsets[firsts], append=len(cost)).max())

            def some(first: int, last: int) -> None:
                pairs = offsets, cost, self.cells
                kernels.minima(blocks[first:last], length, *pairs, product, np.empty(room), least, rows)
        else:
            means = self._expect(0, table)

            def some(first: int, last: int) -> None:
                kernels.minima(
                    firsts[first:last], length, offsets, cost, self.kinds, None, means, least, rows
                )

        in_blocks(some, len(firsts), self.work / len(firsts) / SPEED)
        return least, rows

    def __rmatmul__(self, weights: Any) -> Any:
        from lpmdp.mdp import kernels

        weights = np.asarray(weights, dtype=float)
        if self.kinds is not None:
            weights = np.bincount(self.kinds, weights, len(self.cells))
        for k in range(len(self.layers)):
            weights = self._spread(k, weights)
        kernels.collect(self.targets, self.scale, weights, totals := np.zeros(self.size))
        return totals

    def _table(self, values: Floats) -> Floats:
        """K2 ... Km H."""
        from lpmdp.mdp import kernels

        table, values = np.empty(len(self.targets)), np.ascontiguousarray(values, dtype=float)
        in_blocks(
            lambda *cells: kernels.lay_out(*cells, self.targets, self.scale, values, table),
            len(table),
            4 / SPEED,
        )
        for k in range(len(self.layers) - 1, 0, -1):
            table = self._expect(k, table)
        return table

    def _expect(self, k: int, table: Floats) -> Floats:
        """A layer times a table: for the first, in the post-decision states, and for the others in full."""
        from lpmdp.mdp import kernels

        cells, blocks, weight = self._plan(k)
        means = np.empty(self.layers[k].shape[0] * self.width if cells is None else len(cells))
        product = self._product(k, table)
        in_blocks(lambda a, b: kernels.expect(blocks[a:b], BLOCK, cells, product, means), len(blocks), weight)
        return means

    def _spread(self, k: int, weights: Floats) -> Floats:
        """The transpose of `_expect`."""
        from lpmdp.mdp import kernels

        cells, blocks, weight = self._plan(k)

        def some(first: int, last: int) -> Floats:
            table = np.zeros(self.layers[k].shape[1] * self.width)
            kernels.spread(blocks[first:last], BLOCK, cells, self._product(k, table), weights)
            return table

        return reduce(iadd, in_blocks(some, len(blocks), weight))

    def _plan(self, k: int) -> tuple[Ints | None, Ints, float]:
        """For a layer: the cells of its product, where their blocks begin, and the work for each block."""
        layer = self.layers[k]
        blocks = np.arange(0, layer.shape[0] * self.width, BLOCK) if k else self._blocks
        return None if k else self.cells, blocks, BLOCK * layer.nnz / layer.shape[0] / SPEED

    @cached_property
    def _blocks(self) -> Ints:
        firsts = np.arange(0, len(self.cells), BLOCK)
        return self._by_column(firsts, firsts)

    def _by_column(self, blocks: Ints, cells: Ints) -> Ints:
        """Blocks that begin at these cells, in an order that keeps a strip of a wide table in the cache."""
        return blocks[np.argsort(self.cells[cells] % self.width // BLOCK, kind="stable")]

    def _product(self, k: int, table: Floats) -> tuple[Ints, Ints, Floats, int, Floats]:
        layer = self.layers[k]
        return layer.indptr, layer.indices, layer.data, self.width, table

    def after_decisions(self) -> csr_array:
        """Post-decision states by states."""
        laws, columns = np.divmod(self.cells, self.width)
        used, places = _shared(laws)
        rows = reduce(matmul, self.layers[1:], self.layers[0][used])
        rows = rows if places is None else rows[places]
        targets = self.targets[
            rows.indices.astype(np.intp) * self.width + columns.repeat(np.diff(rows.indptr))
        ]
        matrix = csr_array(
            (rows.data * self.scale * (targets >= 0), targets.clip(0), rows.indptr), (len(laws), self.size)
        )
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        return matrix

    def tocsr(self) -> csr_array:
        return self.after_decisions() if self.kinds is None else self.after_decisions()[self.kinds]


Transitions: TypeAlias = csr_array | Factored


def table_width(columns: int) -> int:
    """Rows a high power of two apart would push each other out of the cache, so those are padded."""
    return columns if columns % BLOCK else columns + BLOCK + 8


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
    if (keys[1:] > keys[:-1]).all():
        return keys, None
    used, places = renumbered(keys)
    return (keys, None) if 2 * len(used) >= len(keys) else (used, places)

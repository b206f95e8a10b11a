"""Build the sparse rows of an MDP on a grid from its moves, with array operations."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from lpmdp.mdp.states import Floats, Grid, Ints, Mask
from lpmdp.threads import in_blocks

CHUNK = 1 << 18


@dataclass(frozen=True, eq=False)
class Move:
    """A jump of `step` in the state's number, at `rate` (a number, or one per state), from `where`."""

    step: int
    rate: float | Floats
    where: Mask


@dataclass(frozen=True, eq=False)
class Action:
    where: Mask
    moves: Sequence[Move]


def assemble(actions: Sequence[Action]) -> tuple[Ints, Ints, csr_array]:
    """The offsets, action codes and transition rows of a `FiniteMDP`."""
    available = np.stack([action.where for action in actions], axis=1)
    size = len(available)
    slots = [(a.where, move) for a in actions for move in sorted(a.moves, key=lambda move: move.step)]
    lengths = np.zeros((len(actions), size), dtype=np.int8)
    for row, action in zip(lengths, actions, strict=True):
        for move in action.moves:
            row += move.where
    offsets = _starts(available.sum(axis=1, dtype=np.int32))
    codes = np.tile(np.arange(len(actions), dtype=np.int16), size)[available.ravel()]
    pointers = _starts(lengths.T.ravel()[available.ravel()])
    targets = np.empty(pointers[-1], dtype=np.int32)
    rates = np.empty(pointers[-1])
    steps = np.array([move.step for _, move in slots], dtype=np.int32)
    # A dense state-by-move table is simple and fast; taking it in chunks keeps it in the cache.
    chunk = max(1, CHUNK // max(1, len(slots)))

    def fill(start: int, stop: int) -> None:
        for first in range(start, stop if slots else 0, chunk):
            last = min(first + chunk, stop)
            table = np.empty((last - first, len(slots)))
            kept = np.empty(table.shape, dtype=bool)
            for k, (where, move) in enumerate(slots):
                table[:, k] = move.rate[first:last] if isinstance(move.rate, np.ndarray) else move.rate
                kept[:, k] = where[first:last] & move.where[first:last]
            span = slice(pointers[offsets[first]], pointers[offsets[last]])
            rates[span] = table.ravel()[kept.ravel()]
            targets[span] = (np.arange(first, last, dtype=np.int32)[:, None] + steps).ravel()[kept.ravel()]

    in_blocks(fill, size)
    return offsets, codes, csr_array((rates, targets, pointers), shape=(len(codes), size))


def _starts(lengths: NDArray[Any]) -> Ints:
    starts = np.zeros(len(lengths) + 1, dtype=np.int32)
    np.cumsum(lengths, out=starts[1:], dtype=np.int32)
    return starts


@dataclass(frozen=True, eq=False)
class OnGrid:
    """A measure of the state alone, stored as an expression in `grid.mesh()`."""

    grid: Grid
    values: NDArray[Any]

    def __call__(self, states: Ints, pairs: Ints) -> Floats:
        return self.grid.flat(np.asarray(self.values, dtype=float))[states]


@dataclass(frozen=True, eq=False)
class OnAction:
    """A measure of the action alone."""

    actions: Ints
    values: Floats

    def __call__(self, states: Ints, pairs: Ints) -> Floats:
        return self.values[self.actions[pairs]]

"""Build the sparse rows of an MDP on a grid from its moves, with array operations."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from lpmdp.mdp.states import Floats, Grid, Ints, Lattice, Mask
from lpmdp.threads import in_blocks

CHUNK = 1 << 18
ACTION_LIMIT = np.iinfo(np.int16).max


@dataclass(frozen=True, eq=False)
class Move:
    """A jump of `step` in the state's number, at `rate` (a number, or one per state), from `where`.

    On a grid of several axes use `along`, so that a jump over the end of an axis is caught.
    """

    step: int | Ints
    rate: float | Floats
    where: Mask
    block: int | None = None
    """The states fall into runs of this many, and the jump must end in its own. None for a single run."""

    @classmethod
    def along(cls, grid: Grid, axis: int, nodes: int, rate: float | Floats, where: Mask) -> "Move":
        """A jump of so many `nodes` up an axis of the grid; down it if they are negative."""
        stride = grid.stride(axis)
        return cls(nodes * stride, rate, where, block=grid.shape[axis] * stride)

    @classmethod
    def to(cls, targets: Ints, rate: float) -> "Move":
        """A jump from each state to the state numbered in `targets`, where that is not -1."""
        steps: Any = targets - np.arange(len(targets), dtype=np.int32)
        return cls(steps, rate, targets >= 0)


@dataclass(frozen=True, eq=False)
class Action:
    """The states `where` an action is allowed, and the moves that can happen under it."""

    where: Mask
    moves: Sequence[Move]


def assemble(actions: Sequence[Action]) -> tuple[Ints, Ints, csr_array]:
    """The offsets, action codes and transition rows of a `FiniteMDP`.

    Raises `ValueError` if a move would leave the grid, which is a fault in the system that gave it.
    """
    if len(actions) > ACTION_LIMIT:
        raise ValueError(f"A grid can have at most {ACTION_LIMIT:,} actions, got {len(actions):,}.")
    available = np.stack([action.where for action in actions], axis=1)
    size = len(available)
    slots = [(a.where, move) for a in actions for move in _in_order(a.moves)]
    most_moves = max(len(action.moves) for action in actions)
    lengths = np.zeros((len(actions), size), dtype=np.min_scalar_type(most_moves))
    for code, action in enumerate(actions):
        for move in action.moves:
            _require_inside(move, action.where, code)
            lengths[code] += move.where
    offsets = _starts(available.sum(axis=1, dtype=np.int32))
    codes = np.tile(np.arange(len(actions), dtype=np.int16), size)[available.ravel()]
    pointers = _starts(lengths.T.ravel()[available.ravel()])
    targets = np.empty(pointers[-1], dtype=np.int32)
    rates = np.empty(pointers[-1])
    # A dense state-by-move table is simple and fast; taking it in chunks keeps it in the cache.
    chunk = max(1, CHUNK // max(1, len(slots)))

    def fill(start: int, stop: int) -> None:
        for first in range(start, stop if slots else 0, chunk):
            last = min(first + chunk, stop)
            table = np.empty((last - first, len(slots)))
            kept, steps = np.empty(table.shape, dtype=bool), np.empty(table.shape, dtype=np.int32)
            for k, (where, move) in enumerate(slots):
                table[:, k] = move.rate[first:last] if isinstance(move.rate, np.ndarray) else move.rate
                steps[:, k] = move.step[first:last] if isinstance(move.step, np.ndarray) else move.step
                kept[:, k] = where[first:last] & move.where[first:last]
            span = slice(pointers[offsets[first]], pointers[offsets[last]])
            rates[span] = table.ravel()[kept.ravel()]
            targets[span] = (np.arange(first, last, dtype=np.int32)[:, None] + steps).ravel()[kept.ravel()]

    in_blocks(fill, size)
    return offsets, codes, csr_array((rates, targets, pointers), shape=(len(codes), size))


def _in_order(moves: Sequence[Move]) -> Sequence[Move]:
    """By their targets. Moves whose steps vary must be given in that order."""
    if any(isinstance(move.step, np.ndarray) for move in moves):
        return moves
    return sorted(moves, key=lambda move: int(move.step))


def _require_inside(move: Move, allowed: Mask, code: int) -> None:
    """Only the states within one step of a run's end can leave it, so only they are looked at."""
    if isinstance(move.step, np.ndarray):
        return
    block = move.block or len(allowed)
    edge = slice(max(block - move.step, 0), block) if move.step > 0 else slice(0, -move.step)
    leaving = allowed.reshape(-1, block)[:, edge] & move.where.reshape(-1, block)[:, edge]
    if leaving.any():
        run, place = np.argwhere(leaving)[0]
        raise ValueError(
            f"Under action {code}, a move of {move.step:+d} leaves the grid from state number "
            f"{run * block + edge.start + place}. Leave that state out of the move's `where`."
        )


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
class OnAxis:
    """A measure of one whole-numbered coordinate, stored for each of its values from the least up."""

    states: Lattice
    axis: int
    values: NDArray[Any]

    def everywhere(self) -> Floats:
        x = self.states.mesh()[self.axis]
        return self.states.flat(self.values.astype(float)[x - x.min()])

    def __call__(self, states: Ints, pairs: Ints) -> Floats:
        return self.everywhere()[states]


@dataclass(frozen=True, eq=False)
class OnAction:
    """A measure of the action alone."""

    actions: Ints
    values: Floats

    def __call__(self, states: Ints, pairs: Ints) -> Floats:
        return self.values[self.actions[pairs]]

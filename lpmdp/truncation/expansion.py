"""The pairs and the moves of a set of states, before anything is done about those that leave it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from lpmdp import progress
from lpmdp.mdp.chain import reached
from lpmdp.mdp.dynamics import Dynamics, in_chunks, per_pair, ragged
from lpmdp.mdp.limits import require_room
from lpmdp.mdp.model import FiniteMDP
from lpmdp.mdp.numbering import Numbering
from lpmdp.mdp.states import Batch, Floats, Ints, Mask, Points
from lpmdp.mdp.transitions import Factored, Transitions, without_loops

SMALL = 10_000_000
"""Up to this many moves, nobody asks whether they fit."""


@dataclass(frozen=True, eq=False)
class Expansion:
    dynamics: Dynamics
    states: Points
    outside: Batch
    """The other points that some move leads to."""
    owners: Ints
    actions: Batch
    cost: Floats

    @property
    def size(self) -> int:
        return len(self.states)

    @property
    def points(self) -> Batch:
        return self.states.batch

    @cached_property
    def offsets(self) -> Ints:
        return np.searchsorted(self.owners, np.arange(self.size + 1, dtype=np.int32)).astype(np.int32)

    def graph(self, moves: csr_array) -> csr_array:
        """States by states: the moves of any action that stay in the set."""
        pairs = np.arange(len(self.owners), dtype=np.int32)
        owning = csr_array((np.ones(len(pairs)), pairs, self.offsets), (self.size, len(pairs)))
        return (owning @ moves)[:, : self.size]

    def pairs_of(self, states: Ints) -> Ints:
        return ragged(self.offsets[states + 1] - self.offsets[states], self.offsets[states])[1]

    def reached(self, moves: Transitions) -> Mask:
        """The states that the start leads to, under any actions, without leaving the set."""
        start = self.states.locate(tuple(self.dynamics.start))
        if not isinstance(moves, Factored):
            return reached(self.graph(moves), start)
        found = layer = np.bincount(start, minlength=self.size) > 0
        while layer.any():
            rows = self.pairs_of(np.flatnonzero(layer))
            layer = (np.ones(len(rows)) @ moves[rows] > 0)[: self.size] & ~found
            found |= layer
        return found

    def mdp(self, transitions: Transitions) -> FiniteMDP:
        """These states and pairs, with moves that stay among them."""
        dynamics, seen = self.dynamics, Numbering(self.actions[:, :0])
        codes = seen.add(self.actions)
        order = np.lexsort(seen.points[::-1])
        return FiniteMDP(
            states=self.states,
            action_labels=tuple(dynamics.action_label(tuple(a)) for a in seen.points.T[order].tolist()),
            action_columns=dynamics.action_columns,
            offsets=self.offsets,
            actions=np.argsort(order).astype(np.int32)[codes],
            transitions=transitions,
            cost=self.cost,
            measures={name: _Measure(self, name) for name in dynamics.measure_names},
            start=int(self.states.locate(tuple(dynamics.start))[0]),
            time=dynamics.time,
            criterion=dynamics.criterion,
            sign=dynamics.sign,
        )


Built = tuple[Expansion, Transitions]
"""With its moves: pairs by states, and then by the points outside."""


@dataclass(frozen=True, eq=False)
class _Measure:
    of: Expansion
    name: str

    def __call__(self, states: Ints, pairs: Ints) -> Floats:
        def measure(points: Batch, actions: Batch) -> Floats:
            return self.of.dynamics.measure(self.name, points, actions)

        return per_pair(measure, self.of.points, states, self.of.actions.take(pairs, axis=1))


def all_pairs(dynamics: Dynamics, points: Batch, remedy: str) -> tuple[Ints, Batch]:
    """`dynamics.pairs`, for a batch of any size."""
    size = points.shape[1]

    def some(part: slice) -> tuple[tuple[Ints, Batch], int]:
        progress.checkpoint()
        owners, actions = dynamics.pairs(points[:, part])
        _require_room(size, len(owners) / (part.stop - part.start), 1, remedy)
        return ((owners + part.start).astype(np.int32), actions), 2 * len(owners)

    owners, actions = zip(*in_chunks(some, size), strict=True)
    return np.concatenate(owners), np.hstack(actions)


def expand(dynamics: Dynamics, batch: Batch, remedy: str) -> Built:
    labels = tuple(axis.labels for axis in dynamics.axes)
    states = Points.of([axis.name for axis in dynamics.axes], tuple(batch), labels)
    progress.checkpoint(f"building {len(states):,} states")
    owners, actions = all_pairs(dynamics, states.batch, remedy)
    if factors := dynamics.factors(states.batch, owners, actions):
        moves, outside = _in_factors(states, *factors)
    else:
        moves, outside = _stored(dynamics, states.batch, owners, actions, remedy)
    cost = dynamics.costs(states.batch, owners, actions)
    return Expansion(dynamics, states, outside, owners, actions, cost), moves


def _in_factors(states: Points, moves: Factored, targets: Batch) -> tuple[Factored, Batch]:
    numbers, outside = states.locate(tuple(targets)), Numbering(targets[:, :0])
    numbers[numbers < 0] = len(states) + outside.add(targets[:, numbers < 0])
    return moves.relabelled(numbers, len(states) + outside.count), outside.points.copy()


def _stored(
    dynamics: Dynamics, points: Batch, owners: Ints, actions: Batch, remedy: str
) -> tuple[csr_array, Batch]:
    size, numbering, count = points.shape[1], Numbering(points), 0

    def some(part: slice) -> tuple[csr_array, int]:
        nonlocal count
        progress.checkpoint(f"building {size:,} states: {part.start / len(owners):.0%}")
        moves = dynamics.moves(points.take(owners[part], axis=1), actions[:, part])
        places = moves.pairs.astype(np.int32), numbering.add(moves.targets)
        rows = csr_array((moves.rates, places), shape=(part.stop - part.start, numbering.count))
        count += rows.nnz
        _require_room(size, len(owners) / size, count / part.stop, remedy)
        return without_loops(rows, owners[part]), max(len(moves), 4 * rows.shape[0])

    blocks = list(in_chunks(some, len(owners)))
    starts = np.zeros(len(owners) + 1, dtype=np.int32)
    np.cumsum(np.concatenate([np.diff(block.indptr) for block in blocks]), out=starts[1:])
    rates, targets = (
        np.concatenate([getattr(block, part) for block in blocks]) for part in ("data", "indices")
    )
    moves = csr_array((rates, targets, starts), shape=(len(owners), numbering.count))
    return moves, numbering.points[:, size:].copy()


def _require_room(states: int, actions: float, moves: float, remedy: str) -> None:
    if states * actions * moves > SMALL:
        # While it is built, and while its graph is searched, the matrix is held more than twice.
        require_room("The model", states, actions, 2.5 * moves, remedy)

"""The pairs and the moves of a set of states, before anything is done about those that leave it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from lpmdp import progress
from lpmdp.mdp.dynamics import Dynamics, in_chunks
from lpmdp.mdp.limits import require_room
from lpmdp.mdp.model import FiniteMDP
from lpmdp.mdp.numbering import Numbering
from lpmdp.mdp.states import Batch, Floats, Ints, Points

SMALL = 10_000_000
"""Up to this many moves, nobody asks whether they fit."""


@dataclass(frozen=True, eq=False)
class Expansion:
    dynamics: Dynamics
    states: Points
    points: Batch
    """The coordinates of `states`."""
    outside: Batch
    """The other points that some move leads to."""
    owners: Ints
    actions: Batch
    cost: Floats

    @property
    def size(self) -> int:
        return len(self.states)

    @cached_property
    def offsets(self) -> Ints:
        return np.searchsorted(self.owners, np.arange(self.size + 1)).astype(np.int32)

    def graph(self, moves: csr_array) -> csr_array:
        """States by states: the moves of any action that stay in the set."""
        pairs = np.arange(len(self.owners), dtype=np.int32)
        owning = csr_array((np.ones(len(pairs)), pairs, self.offsets), (self.size, len(pairs)))
        return (owning @ moves)[:, : self.size]

    def mdp(self, transitions: csr_array) -> FiniteMDP:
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


@dataclass(frozen=True, eq=False)
class _Measure:
    of: Expansion
    name: str

    def __call__(self, states: Ints, pairs: Ints) -> Floats:
        def measure(points: Batch, actions: Batch) -> Floats:
            return self.of.dynamics.measure(self.name, points, actions)

        return per_pair(measure, self.of.points.take(states, axis=1), self.of.actions.take(pairs, axis=1))


def per_pair(quantity: Callable[[Batch, Batch], Floats], states: Batch, actions: Batch) -> Floats:
    """A quantity on a batch of pairs of any size."""

    def some(part: slice) -> tuple[Floats, int]:
        return quantity(states[:, part], actions[:, part]), 4 * (part.stop - part.start)

    return np.concatenate([np.zeros(0), *in_chunks(some, states.shape[1])])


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


def expand(dynamics: Dynamics, batch: Batch, remedy: str) -> tuple[Expansion, csr_array]:
    """The expansion of some points, and its moves: pairs by states, and then by the points outside."""
    labels = tuple(axis.labels for axis in dynamics.axes)
    states = Points.of([axis.name for axis in dynamics.axes], tuple(batch), labels)
    points, size = np.array(states.mesh(), dtype=np.int32), len(states)
    owners, actions = all_pairs(dynamics, points, remedy)
    numbering, count = Numbering(points), 0

    def some(part: slice) -> tuple[tuple[csr_array, Floats], int]:
        nonlocal count
        progress.checkpoint(f"building {size:,} states: {part.start / len(owners):.0%}")
        there, chosen = points.take(owners[part], axis=1), actions[:, part]
        firsts, kinds = dynamics.alike(there, chosen) or (slice(None), None)
        sources = there[:, firsts]
        moves = dynamics.moves(sources, chosen[:, firsts])
        places = moves.pairs.astype(np.int32), numbering.add(moves.targets)
        rows = csr_array((moves.rates, places), shape=(sources.shape[1], numbering.count))
        count += rows.nnz if kinds is None else int(np.diff(rows.indptr)[kinds].sum())
        _require_room(size, len(owners) / size, count / part.stop, remedy)
        rows = rows if kinds is None else rows[kinds]
        rows.data[rows.indices == owners[part].repeat(np.diff(rows.indptr))] = 0.0
        rows.eliminate_zeros()
        return (rows, dynamics.cost(there, chosen)), max(len(moves), 4 * there.shape[1])

    blocks, costs = zip(*in_chunks(some, len(owners)), strict=True)
    starts = np.zeros(len(owners) + 1, dtype=np.int32)
    np.cumsum(np.concatenate([np.diff(block.indptr) for block in blocks]), out=starts[1:])
    rates, targets = (
        np.concatenate([getattr(block, part) for block in blocks]) for part in ("data", "indices")
    )
    moves = csr_array((rates, targets, starts), shape=(len(owners), numbering.count))
    outside = numbering.points[:, size:].copy()
    return Expansion(dynamics, states, points, outside, owners, actions, np.concatenate(costs)), moves


def _require_room(states: int, actions: float, moves: float, remedy: str) -> None:
    if states * actions * moves > SMALL:
        # While it is built, and while its graph is searched, the matrix is held more than twice.
        require_room("The model", states, actions, 2.5 * moves, remedy)

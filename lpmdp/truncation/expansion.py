"""The pairs and the moves of a set of states, before anything is done about those that leave it."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.sparse import csr_array

from lpmdp import progress
from lpmdp.mdp.chain import reached
from lpmdp.mdp.chunks import in_chunks
from lpmdp.mdp.dynamics import Dynamics
from lpmdp.mdp.limits import require_memory, require_room
from lpmdp.mdp.model import FiniteMDP
from lpmdp.mdp.numbering import Numbering
from lpmdp.mdp.pairs import Pairs
from lpmdp.mdp.states import Batch, Floats, Ints, Mask, Points
from lpmdp.mdp.transitions import Factored, Transitions, without_loops

SMALL = 10_000_000
"""Up to this many moves, nobody asks whether they fit."""
AUDITED_PAIR = 48
"""The further bytes for each pair in factors, if moves leave the set: its costs, and the audit's arrays."""


@dataclass(frozen=True, eq=False)
class Expansion:
    dynamics: Dynamics
    states: Points
    outside: Batch
    """The other points that some move leads to."""
    pairs: Pairs
    cost: Floats

    @property
    def size(self) -> int:
        return len(self.states)

    @property
    def points(self) -> Batch:
        return self.states.batch

    @property
    def offsets(self) -> Ints:
        return self.pairs.offsets

    def graph(self, moves: csr_array) -> csr_array:
        """States by states: the moves of any action that stay in the set."""
        pairs = np.arange(len(self.pairs), dtype=np.int32)
        owning = csr_array((np.ones(len(pairs)), pairs, self.offsets), (self.size, len(pairs)))
        return (owning @ moves)[:, : self.size]

    def reached(self, moves: Transitions) -> Mask:
        """The states that the start leads to, under any actions, without leaving the set."""
        start = self.states.locate(tuple(self.dynamics.start))
        if not isinstance(moves, Factored):
            return reached(self.graph(moves), start)
        found = layer = np.bincount(start, minlength=self.size) > 0
        while layer.any() and not found.all():
            rows = self.pairs.in_states(np.flatnonzero(layer))
            layer = (np.ones(len(rows)) @ moves[rows] > 0)[: self.size] & ~found
            found |= layer
        return found

    def mdp(self, transitions: Transitions) -> FiniteMDP:
        """These states and pairs, with moves that stay among them."""
        dynamics = self.dynamics
        return FiniteMDP(
            states=self.states,
            action_labels=tuple(dynamics.action_label(tuple(a)) for a in self.pairs.choices.T.tolist()),
            action_columns=dynamics.action_columns,
            offsets=self.offsets,
            actions=self.pairs.codes,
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
        return self.of.pairs.each(partial(self.of.dynamics.measure, self.name), pairs)


def all_pairs(dynamics: Dynamics, points: Batch, remedy: str) -> Pairs:
    """`dynamics.pairs`, for a batch of any size."""
    size, count = points.shape[1], 0

    def some(part: slice) -> tuple[tuple[Ints, Batch], int]:
        nonlocal count
        progress.checkpoint()
        owners, actions = dynamics.pairs(points[:, part])
        count += len(owners)
        if count.bit_length() > (count - len(owners)).bit_length():
            _require_room(size, count / part.stop, None if dynamics.has_factors else 1, remedy)
        return (owners, actions), 2 * len(owners)

    return Pairs.of(points, in_chunks(some, size))


def expand(dynamics: Dynamics, batch: Batch, remedy: str) -> Built:
    labels = tuple(axis.labels for axis in dynamics.axes)
    states = Points.of([axis.name for axis in dynamics.axes], tuple(batch), labels)
    states = replace(states, hidden=sum(axis.is_hidden for axis in dynamics.axes))
    progress.checkpoint(f"building {len(states):,} states")
    pairs = all_pairs(dynamics, states.batch, remedy)
    factors = dynamics.factors(pairs)
    moves, outside = _in_factors(states, *factors) if factors else _stored(dynamics, pairs, remedy)
    if factors and outside.size and len(pairs) > SMALL:
        require_memory(f"The model of {len(states):,} states", AUDITED_PAIR * len(pairs), remedy)
    return Expansion(dynamics, states, outside, pairs, dynamics.costs(pairs)), moves


def _in_factors(states: Points, moves: Factored, targets: Batch) -> tuple[Factored, Batch]:
    numbers, outside = states.locate(tuple(targets)), Numbering(targets[:, :0])
    numbers[numbers < 0] = len(states) + outside.add(targets[:, numbers < 0])
    return moves.relabelled(numbers, len(states) + outside.count), outside.points.copy()


def _stored(dynamics: Dynamics, pairs: Pairs, remedy: str) -> tuple[csr_array, Batch]:
    size, numbering, count = pairs.states.shape[1], Numbering(pairs.states), 0

    def some(part: slice) -> tuple[csr_array, int]:
        nonlocal count
        progress.checkpoint(f"building {size:,} states: {part.start / len(pairs):.0%}")
        moves = dynamics.moves(*pairs.at(part))
        places = moves.pairs.astype(np.int32), numbering.add(moves.targets)
        rows = csr_array((moves.rates, places), shape=(part.stop - part.start, numbering.count))
        count += rows.nnz
        _require_room(size, len(pairs) / size, count / part.stop, remedy)
        return without_loops(rows, pairs.owners(part)), max(len(moves), 4 * rows.shape[0])

    blocks = list(in_chunks(some, len(pairs)))
    starts = np.zeros(len(pairs) + 1, dtype=np.int32)
    np.cumsum(np.concatenate([np.diff(block.indptr) for block in blocks]), out=starts[1:])
    rates, targets = (
        np.concatenate([getattr(block, part) for block in blocks]) for part in ("data", "indices")
    )
    moves = csr_array((rates, targets, starts), shape=(len(pairs), numbering.count))
    return moves, numbering.points[:, size:].copy()


def _require_room(states: int, actions: float, moves: float | None, remedy: str) -> None:
    if states * actions * (moves or 1) > SMALL:
        # While it is built, and while its graph is searched, a matrix is held more than twice.
        require_room("The model", states, actions, moves and 2.5 * moves, remedy)

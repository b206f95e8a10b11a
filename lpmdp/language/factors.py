"""Find the factors of a period's transitions in its expression graph. mdp/transitions.py has their form.

A variable whose update meets no draw belongs to the certain part of the next state. The others are worked out
one draw at a time. Before each draw, only the largest parts of the updates that are already known matter, so
pairs and outcomes that agree on those parts share all that follows.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse import block_diag, csr_array, eye_array, vstack

from lpmdp import progress
from lpmdp.language.dynamics import DeclaredDynamics
from lpmdp.language.laws import Draw
from lpmdp.language.nodes import Node, Values
from lpmdp.language.outcomes import certain_parts, draw_in, mean, needed_draws
from lpmdp.mdp.chunks import CHUNK, in_chunks
from lpmdp.mdp.dynamics import NO_ACTION
from lpmdp.mdp.limits import require_memory
from lpmdp.mdp.numbering import Numbering, renumbered
from lpmdp.mdp.pairs import Pairs
from lpmdp.mdp.states import Batch, Floats, Ints
from lpmdp.mdp.transitions import SAMPLE, Factored, table_width

REMEDY = "Narrow the ranges of the variables or the decisions, or simulate a rule."


class _NoSaving(Exception):
    """The factors would be as large as the matrix, or some outcome makes no sense, which `moves` explains."""


class Factoring:
    """`following` is each variable's next value. `entries` is about what the stored matrix would have."""

    def __init__(
        self, dynamics: DeclaredDynamics, following: Sequence[Node], draws: Sequence[Draw], entries: float
    ) -> None:
        self.dynamics, self.following, self.entries = dynamics, following, entries
        self.random = [k for k, new in enumerate(following) if needed_draws([new], draws)]
        self.certain = [k for k in range(len(following)) if k not in self.random]
        self.targets = tuple(following[k] for k in self.random)
        self.draws = _in_good_order(self.targets, needed_draws(self.targets, draws))

    def of(self, pairs: Pairs) -> tuple[Factored, Batch] | None:
        """As `Dynamics.factors`."""
        if len(undecided(pairs)) == len(pairs):
            return None
        try:
            return self._factors(pairs)
        except _NoSaving:
            return None

    def _factors(self, pairs: Pairs) -> tuple[Factored, Batch]:
        inputs = certain_parts(self.targets, self.draws)
        laws, known = numbered(self.dynamics, inputs, pairs)
        columns, values = numbered(self.dynamics, [self.following[k] for k in self.certain], pairs)
        certain, (layers, random) = self._stored(self.certain, values), self._layers(inputs, known)
        if passing := len(over := undecided(pairs)):
            # Each pair that decides nothing has one target, which passes through every layer unchanged.
            ends = self._ends(*pairs.at(over))
            laws[over] = layers[0].shape[0] + np.arange(passing)
            certain, columns[over] = _extended(certain, ends[self.certain])
            random, own = _extended(random, ends[self.random])
            layers[-1].resize(layers[-1].shape[0], random.shape[1])
            last = vstack([layers[-1], eye_array(random.shape[1], format="csr")[own]], format="csr")
            layers = [*(block_diag([layer, eye_array(passing)], format="csr") for layer in layers[:-1]), last]
        width = table_width(certain.shape[1])
        self._require_saving(width * sum(layer.shape[1] for layer in layers), 24)
        cells: Any = laws.astype(np.int32 if layers[0].shape[0] * width < 2**31 else np.int64, copy=False)
        cells *= width
        cells += columns
        del laws, columns
        return self._with_points(Factored.of(cells, tuple(layers), width), random, certain)

    def _with_points(self, factors: Factored, random: Batch, certain: Batch) -> tuple[Factored, Batch]:
        """Only the cells that some move leads to are states."""
        is_reached = np.broadcast_to(1.0, len(factors.cells)) @ replace(factors, kinds=None) > 0
        rows, columns = np.divmod(np.flatnonzero(is_reached), factors.width)
        points = np.empty((len(self.following), len(rows)), dtype=np.int32)
        for k, values in zip(self.random, random, strict=True):
            points[k] = values[rows]
        for k, values in zip(self.certain, certain, strict=True):
            points[k] = values[columns]
        return factors.relabelled(np.where(is_reached, is_reached.cumsum() - 1, -1), len(rows)), points

    def _layers(self, inputs: Sequence[Node], known: Floats) -> tuple[list[csr_array], Batch]:
        """A matrix for each draw, and the random parts that the last leads to."""
        layers: list[csr_array] = []
        for k, draw in enumerate(self.draws, 1):
            outputs = certain_parts(self.targets, self.draws[k:]) if self.draws[k:] else self.targets
            layer, known = self._layer(draw, inputs, known, outputs)
            layers, inputs = _merged(layers, layer), outputs
        return layers, self._stored(self.random, known)

    def _layer(
        self, draw: Draw, inputs: Sequence[Node], known: Floats, outputs: Sequence[Node]
    ) -> tuple[csr_array, Floats]:
        """From the values of some nodes before a draw to those of others after it."""
        seen, count = _Distinct(len(outputs)), 0

        def some(part: slice) -> tuple[csr_array, int]:
            nonlocal count
            progress.checkpoint(f"the outcomes of {draw.name}: {part.start / known.shape[1]:.0%}")
            before = Values(part.stop - part.start, dict(zip(inputs, known[:, part], strict=True)))
            rows, chances, after = draw_in(draw, before)
            if np.isnan(chances).any():
                raise _NoSaving
            places = rows.astype(np.int32), seen.add([after[output] for output in outputs], len(rows))
            block = csr_array((chances, places), (before.size, seen.count))
            count += block.nnz
            self._require_saving(count, 24)
            return block, len(rows)

        blocks = list(in_chunks(some, known.shape[1]))
        for block in blocks:
            block.resize(block.shape[0], seen.count)
        return vstack(blocks, format="csr"), seen.values

    def _require_saving(self, count: int, size: int) -> None:
        """`count` numbers of `size` bytes each are to be held."""
        if count > min(self.entries, 2**31 - 1):
            raise _NoSaving
        if count > 10 * CHUNK:
            require_memory("The model's transitions, even in factors,", count * size, REMEDY)

    def _stored(self, axes: Sequence[int], values: Floats) -> Batch:
        stored = [self.dynamics.variables[k].store(own) for k, own in zip(axes, values, strict=True)]
        if np.isnan(stored).any():
            raise _NoSaving
        return np.array(stored, dtype=np.int32).reshape(values.shape)

    def _ends(self, states: Batch, actions: Batch) -> Batch:
        moves, ends = self.dynamics.moves(states, actions), states.copy()
        ends[:, moves.pairs] = moves.targets
        return ends


def undecided(pairs: Pairs) -> Ints:
    """The pairs of the states in which nothing is left to decide. Their action sorts first."""
    return np.flatnonzero(pairs.codes == 0) if pairs.choices[0, 0] == NO_ACTION else np.arange(0)


def add_means(
    dynamics: DeclaredDynamics,
    target: Node,
    draws: Sequence[Draw],
    pairs: Pairs,
    weight: float,
    total: Floats,
) -> None:
    """Add a multiple of an expression's mean to the total of each pair that decides something."""
    needed = needed_draws([target], draws)
    inputs = certain_parts((target,), needed)
    numbers, known = numbered(dynamics, inputs, pairs)

    def some(part: slice) -> tuple[Floats, int]:
        progress.checkpoint()
        given = Values(part.stop - part.start, dict(zip(inputs, known[:, part], strict=True)))
        with np.errstate(all="ignore"):
            return mean(target, needed, given), 4 * given.size

    means = weight * np.concatenate([*in_chunks(some, known.shape[1]), [0.0]])
    for first in range(0, len(pairs), CHUNK):
        total[first : first + CHUNK] += means[numbers[first : first + CHUNK]]


def numbered(dynamics: DeclaredDynamics, nodes: Sequence[Node], pairs: Pairs) -> tuple[Ints, Floats]:
    """A number for each pair, which is the same where the nodes' values are, and the values for each number.

    It is -1 where nothing is decided. The numbers are in the order of the states, and then of the actions.
    """
    decided = {decision.name for decision in dynamics.decisions}
    varying = [at for at in nodes if at.names & decided]
    fixed = [at for at in nodes if at not in varying]
    counts, over = np.diff(pairs.offsets), undecided(pairs)
    by_state, state_values = _by_state(dynamics, fixed, pairs)
    if varying:
        numbers, pair_values = _by_pair(dynamics, varying, pairs)
        span = state_values.shape[1] * (width := pair_values.shape[1])
        keys: Any = numbers.astype(np.int32 if span < 2**31 else np.int64, copy=False)
        keys += (by_state.astype(keys.dtype) * width).repeat(counts)
        keys[over] = keys[np.argmax(pairs.codes)]
        used, numbers = renumbered(keys)
        values = [*state_values[:, used // width], *pair_values[:, used % width]]
    else:
        used, numbers, values = np.arange(state_values.shape[1]), by_state.repeat(counts), [*state_values]
    numbers[over], found = -1, dict(zip([*fixed, *varying], values, strict=True))
    return numbers, np.array([found[at] for at in nodes]).reshape(len(nodes), len(used))


def _by_state(dynamics: DeclaredDynamics, nodes: Sequence[Node], pairs: Pairs) -> tuple[Ints, Floats]:
    """For nodes that read no decision: a number for each state, and their values for each number."""
    due = np.delete(np.arange(pairs.states.shape[1]), pairs.owners(undecided(pairs)))
    seen, numbers = _Distinct(len(nodes)), np.zeros(pairs.states.shape[1], dtype=np.int32)
    for first in range(0, len(due), CHUNK):
        known = dynamics.values(pairs.states.take(some := due[first : first + CHUNK], axis=1))
        numbers[some] = seen.add([known[at] for at in nodes], known.size)
    return numbers, seen.values


def _by_pair(dynamics: DeclaredDynamics, nodes: Sequence[Node], pairs: Pairs) -> tuple[Ints, Floats]:
    """The same for each pair. Nodes that read no state variable are worked out once for each action."""
    names, seen = frozenset().union(*(at.names for at in nodes)), _Distinct(len(nodes))
    read = [(v.stored, x) for v, x in zip(dynamics.variables, pairs.states, strict=True) if v.name in names]

    def numbers_of(actions: Batch, owners: Ints) -> Ints:
        given = {at: x[owners].astype(float) for at, x in read}
        given |= {d.stored: x.astype(float) for d, x in zip(dynamics.decisions, actions, strict=True)}
        known = Values(actions.shape[1], given)
        return seen.add([known[at] for at in nodes], known.size)

    if not read:
        return numbers_of(pairs.choices, np.arange(0))[pairs.codes], seen.values
    numbers = np.empty(len(pairs), dtype=np.int32)
    for first in range(0, len(pairs), CHUNK):
        part = slice(first, first + CHUNK)
        numbers[part] = numbers_of(pairs.actions(part), pairs.owners(part))
    return numbers, seen.values


class _Distinct:
    """`Numbering` for points of floats."""

    def __init__(self, width: int) -> None:
        self._width, self._numbering = width, Numbering(np.empty((width, 0), dtype=np.int64))

    def add(self, columns: Sequence[np.ndarray], size: int) -> Ints:
        values = np.empty((self._width, size))
        for row, column in zip(values, columns, strict=True):
            np.add(column, 0.0, out=row)  # Adding 0.0 makes the two zeros one.
        return self._numbering.add(values.view(np.int64))

    @property
    def count(self) -> int:
        return self._numbering.count

    @property
    def values(self) -> Floats:
        return np.ascontiguousarray(self._numbering.points).view(float)


def _in_good_order(targets: tuple[Node, ...], draws: tuple[Draw, ...]) -> tuple[Draw, ...]:
    """Each time, the draw after which the fewest values must be remembered."""

    def choices(rest: tuple[Draw, ...]) -> Iterator[tuple[Draw, tuple[Draw, ...]]]:
        for draw in rest:
            others = tuple(other for other in rest if other is not draw)
            if not needed_draws(draw.arguments, others):
                yield draw, others

    order = []
    while draws:
        draw, draws = min(choices(draws), key=lambda choice: len(certain_parts(targets, choice[1])))
        order.append(draw)
    return tuple(order)


def _merged(layers: list[csr_array], layer: csr_array) -> list[csr_array]:
    """The layers and one more. It is multiplied into the last, if the product is no larger than the two."""
    if layers:
        last = layers[-1]
        sample = last[np.random.default_rng(0).integers(last.shape[0], size=SAMPLE)] @ layer
        if sample.nnz / SAMPLE * last.shape[0] <= last.nnz + layer.nnz:
            return [*layers[:-1], last @ layer]
    return [*layers, layer]


def _extended(points: Batch, more: Batch) -> tuple[Batch, Ints]:
    """The points with some more after them, each of those once, and the places of the new ones."""
    seen = Numbering(more[:, :0])
    places = seen.add(more)
    return np.hstack([points, seen.points]), points.shape[1] + places

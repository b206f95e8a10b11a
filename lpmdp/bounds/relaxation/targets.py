"""The least that E h(target) can be after one move, on each product of pieces.

An outcome's target is known only to lie in a box of h's states, so it gets the least h in that box. The kept
variables fall into groups that share no axis and no draw. Each group has a small matrix of chances, from its
own pieces to its boxes, which serves all the values of the others.
"""

from collections.abc import Sequence
from math import prod
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from lpmdp.bounds.relaxation.budget import CALL, Budget
from lpmdp.bounds.relaxation.pieces import Pieces
from lpmdp.bounds.relaxation.terms import Move, names_in
from lpmdp.language.nodes import variable
from lpmdp.language.outcomes import needed_draws
from lpmdp.mdp.numbering import distinct
from lpmdp.mdp.states import Floats, Ints

DENSE_SPEED, DENSE_COLUMNS = 16, 1000
"""A dense product goes through the first number of entries in a unit of work. With fewer columns than the
second, it spends its time waiting for threads."""
BOX_WORK = 10 * CALL
"""Of splitting one box."""

Box = tuple[tuple[int, int], ...]


class Minima:
    """Extends a table with a row for each state, by rows that hold its minima over some boxes."""

    def __init__(self, shape: Sequence[int], lows: Ints, highs: Ints, budget: Budget) -> None:
        self._shape, self._budget, self.size = shape, budget, prod(shape)
        self._found: dict[Box, tuple[int, int]] = {}
        self._levels: list[list[tuple[int, int, int]]] = []
        self.rows = np.ravel_multi_index(tuple(lows), shape)
        """The row of each box."""
        wide = np.flatnonzero((lows != highs).any(axis=0))
        self.steps: list[Ints] = []
        """Each has new rows, and for each of them two earlier rows whose boxes make up its own."""
        if not len(wide):
            return
        firsts, kinds = distinct(np.vstack([lows[:, wide], highs[:, wide]]).astype(float))
        budget.spend(BOX_WORK * len(firsts))
        boxes = [tuple(zip(lows[:, k].tolist(), highs[:, k].tolist(), strict=True)) for k in wide[firsts]]
        for box in sorted(boxes, key=lambda box: sum(high - low for low, high in box)):
            self._row(box)
        self.rows[wide] = np.array([self._found[box][0] for box in boxes], dtype=np.intp)[kinds]
        self.steps = [np.array(level).T for level in self._levels]

    def _row(self, box: Box) -> tuple[int, int]:
        """Its row, and the number of steps that it waits for."""
        if box in self._found:
            return self._found[box]
        k = next((k for k, (low, high) in enumerate(box) if low < high), None)
        if k is None:
            return int(np.ravel_multi_index([low for low, _ in box], self._shape)), 0
        self._budget.spend(BOX_WORK)
        low, high = box[k]
        # The boxes from a wall are nested, so one that is a layer thinner is often known.
        for cut in (low, high - 1, (low + high) // 2):
            halves = [(*box[:k], ends, *box[k + 1 :]) for ends in ((low, cut), (cut + 1, high))]
            if any(half in self._found for half in halves):
                break
        (left, right), waits = zip(*map(self._row, halves), strict=True)
        if max(waits) == len(self._levels):
            self._levels.append([])
        self._levels[max(waits)].append((self.size, left, right))
        self._found[box] = self.size, max(waits) + 1
        self.size += 1
        return self._found[box]

    def __call__(self, states: Floats) -> Floats:
        if not self.steps:
            return states
        table = np.empty((self.size, states.shape[1]))
        table[: len(states)] = states
        for rows, left, right in self.steps:
            table[rows] = np.minimum(table[left], table[right])
        return table


class Group:
    """Takes the mean over the new values of some kept variables."""

    def __init__(self, names: Sequence[str], move: Move, pieces: Pieces) -> None:
        roots = [move.update.get(name, variable(name)) for name in names]
        self.sources, rows, chances, values = pieces.outcomes(roots, move.draws)
        self.targets = [pieces.names.index(name) for name in names]
        boxes = [pieces.boxes[name] for name in names]
        lows, highs = np.array(
            [np.clip(ends, box[0], box[-1]) - box[0] for ends, box in zip(values, boxes, strict=True)],
            dtype=np.intp,
        ).swapaxes(0, 1)
        self.minima = Minima([len(box) for box in boxes], lows, highs, pieces.budget)
        size, columns = pieces.size(self.sources), self.minima.rows
        self.is_copy = (
            len(self.sources) == len(names) == 1
            and size == len(boxes[0]) == len(rows)
            and np.array_equal(columns, rows)
        )
        """Whether the new value is that of one axis, so that nothing need be computed."""
        self.matrix: Any = None
        if len(rows) > size:
            self.matrix = csr_array((chances, (rows, columns)), (size, self.minima.size))

    def prepare(self, columns: int, budget: Budget) -> float:
        """The work on a table with this many columns. The matrix is made dense if that is less."""
        work = 4 * self.minima.size * columns + CALL * (3 + 4 * len(self.minima.steps))
        if self.matrix is None:
            return work + len(self.minima.rows) * columns
        entries = prod(self.matrix.shape)
        if columns >= DENSE_COLUMNS and entries < min(DENSE_SPEED * self.matrix.nnz, budget.entries):
            self.matrix = self.matrix.toarray()
            return work + (len(self.matrix) + entries / DENSE_SPEED) * columns
        return work + (self.matrix.shape[0] + self.matrix.nnz) * columns

    def __call__(self, states: Floats) -> Floats:
        table = self.minima(states)
        return table[self.minima.rows] if self.matrix is None else self.matrix @ table


class Targets:
    def __init__(self, move: Move, pieces: Pieces) -> None:
        self._shape, count = pieces.shape, len(pieces.shape)
        self.work = 0.0
        self.is_random = bool(
            needed_draws([move.update[k] for k in pieces.kept if k in move.update], move.draws)
        )
        self._steps: list[tuple[Group, list[int], int, list[int]]] = []
        # The axis of each of the table's dimensions, plus `count` while it stands for a new value.
        labels = [count + axis for axis in range(len(pieces.choices), count)]
        groups = []
        for names in _groups(move, pieces):
            if len(names) == 1 and names[0] not in move.update:
                labels[labels.index(count + pieces.names.index(names[0]))] -= count
            elif (group := Group(names, move, pieces)).is_copy:
                labels[labels.index(count + group.targets[0])] = group.sources[0]
            else:
                groups.append(group)
        for group in sorted(groups, key=lambda own: pieces.size(own.sources) / pieces.size(own.targets)):
            new = [count + axis for axis in group.targets]
            rest = sorted(set(labels) - set(new))
            order, labels = [labels.index(label) for label in (*new, *rest)], [*group.sources, *rest]
            shape = [self._shape[label % count] for label in labels]
            self._steps.append((group, order, pieces.size(group.targets), shape))
            columns = prod(shape[len(group.sources) :])
            pieces.budget.hold(max(prod(shape), group.minima.size * columns))
            self.work += group.prepare(columns, pieces.budget)
        self.axes = sorted(labels)
        self._order, self._spread = np.argsort(labels).tolist(), pieces.spread(labels)

    def __call__(self, h: Floats) -> Floats:
        for group, order, rows, shape in self._steps:
            h = group(h.transpose(order).reshape(rows, -1)).reshape(shape)
        return h.transpose(self._order).reshape(self._spread)


def _groups(move: Move, pieces: Pieces) -> list[list[str]]:
    """The kept variables, joined wherever their new values read the same axis or draw."""
    shared = {*pieces.names, *(draw.name for draw in move.draws)}
    groups: list[tuple[list[str], frozenset[str]]] = []
    for name in pieces.kept:
        read = names_in([move.update.get(name, variable(name))], move.draws) & shared
        joined = [group for group in groups if group[1] & read]
        groups = [group for group in groups if not group[1] & read]
        names = [*(own for names, _ in joined for own in names), name]
        groups.append((names, read.union(*(theirs for _, theirs in joined))))
    return [names for names, _ in groups]

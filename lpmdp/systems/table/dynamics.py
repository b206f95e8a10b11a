"""A table as dynamics. A state is its position in the table, after its stage if there are stages."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from lpmdp.mdp.chunks import ragged
from lpmdp.mdp.dynamics import NO_ACTION, Axis, Dynamics, Moves
from lpmdp.mdp.model import FiniteMDP
from lpmdp.mdp.stages import END
from lpmdp.mdp.states import Batch, Floats, Ints, Mask


class TableDynamics(Dynamics):
    def __init__(self, mdp: FiniteMDP, table: FiniteMDP) -> None:
        """`mdp` is `table` under its criterion, and so is unrolled if there are stages."""
        self._mdp, self._table = mdp, table
        self.criterion, self.sign, self.measure_names = mdp.criterion, mdp.sign, tuple(mdp.measures)
        self.time = "discrete" if mdp.time == "discrete" else "continuous"
        self.axes = (Axis("state", 0, table.size - 1, tuple(table.states), is_mode=True),)
        if stages := mdp.criterion.stages:
            self.axes = (Axis("stage", 0, stages + 1, is_mode=True), *self.axes)
        self._shape = ((stages + 2,) if stages else ()) + (table.size,)
        self.action_columns, self.start = mdp.action_columns, self.points(np.array([mdp.start]))
        if mdp.start_chances is not None:
            self.random_start = self.points(mdp.starts), mdp.start_chances[mdp.starts]

    def points(self, numbers: Ints) -> Batch:
        return np.array(np.unravel_index(numbers, self._shape), dtype=np.int32)

    def numbers(self, states: Batch) -> Ints:
        return np.ravel_multi_index(tuple(states), self._shape)

    def _rows(self, states: Batch) -> tuple[Ints, Ints, Ints]:
        """For each pair of these states: its state's place, its row in the MDP, and its action."""
        numbers, offsets = self.numbers(states), self._mdp.offsets
        owners, rows = ragged(offsets[numbers + 1] - offsets[numbers], offsets[numbers])
        codes = self._mdp.actions[rows].astype(np.int32)
        return owners, rows, np.where(codes < len(self._table.action_labels), codes, NO_ACTION)

    def _taken(self, states: Batch, actions: Batch) -> Ints:
        owners, rows, codes = self._rows(states)
        return rows[codes == actions[0, owners]]

    def pairs(self, states: Batch) -> tuple[Ints, Batch]:
        owners, _, codes = self._rows(states)
        return owners, codes.astype(np.int32)[None]

    def moves(self, states: Batch, actions: Batch) -> Moves:
        rows, matrix = self._taken(states, actions), self._mdp.matrix
        pairs, entries = ragged(matrix.indptr[rows + 1] - matrix.indptr[rows], matrix.indptr[rows])
        return Moves(pairs, matrix.data[entries], self.points(matrix.indices[entries]))

    def cost(self, states: Batch, actions: Batch) -> Floats:
        return self._mdp.cost[self._taken(states, actions)]

    def measure(self, name: str, states: Batch, actions: Batch) -> Floats:
        return self._mdp.measures[name](self.numbers(states), self._taken(states, actions))

    def ended(self, states: Batch) -> Mask:
        if self.criterion.has_gain:
            return super().ended(states)
        return self._mdp.ended[self.numbers(states)]

    @property
    def action_axes(self) -> tuple[Axis, ...]:
        labels = self._table.action_labels
        return (Axis("action", 0, len(labels) - 1, labels),)

    def action_label(self, action: tuple[int, ...]) -> Hashable:
        return END if action[0] == NO_ACTION else self._table.action_labels[action[0]]

    def state_label(self, point: Sequence[int]) -> Hashable:
        label = self._table.states[point[-1]]
        return (point[0], label) if self.criterion.stages else label

    def state_point(self, label: Any) -> tuple[int, ...]:
        number = self._mdp.states.index(label)
        return divmod(number, self._table.size) if self.criterion.stages else (number,)

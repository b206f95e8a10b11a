"""Dynamics: what happens in any batch of states. They do not choose the states, which may be endless.

States and actions are both whole-numbered points. A batch of pairs is two batches of one length.
"""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from lpmdp.mdp.chunks import in_chunks
from lpmdp.mdp.criteria import Criterion
from lpmdp.mdp.pairs import Pairs
from lpmdp.mdp.states import Batch, Floats, Ints, Mask
from lpmdp.mdp.transitions import Factored

NO_ACTION = np.iinfo(np.int32).min
"""Every coordinate of the action in a state where nothing is left to decide."""


@dataclass(frozen=True)
class Axis:
    """One coordinate of the state."""

    name: str
    low: int | None = None
    high: int | None = None
    labels: tuple[Hashable, ...] | None = None
    """What users call the coordinate's values 0, 1, ..., if not by those numbers."""
    is_mode: bool = False
    """Whether states that differ in it are unlike, as those of a working and a broken machine are."""
    is_hidden: bool = False
    """Whether users never meet it, as they do not the phase of a duration. Such coordinates come last."""

    def label(self, value: int) -> Hashable:
        return value if self.labels is None else self.labels[value]


@dataclass(frozen=True, eq=False)
class Moves:
    """For each move: its pair's place in the batch, its rate or probability, and where it leads."""

    pairs: Ints
    rates: Floats
    targets: Batch

    def __len__(self) -> int:
        return len(self.rates)


class Dynamics(ABC):
    axes: tuple[Axis, ...]
    action_columns: tuple[str, ...]
    start: Batch
    """A batch of one state."""
    random_start: tuple[Batch, Floats] | None = None
    """If the start is random: the possible ones, of which `start` is the likeliest, and their chances."""
    time: Literal["continuous", "discrete"]
    criterion: Criterion
    sign: int = 1
    measure_names: tuple[str, ...]
    constants: tuple[float, float] = (1.0, 1.0)
    """The least and the greatest size of the numbers that say how far away the model may change."""
    has_factors: bool = False
    """Whether `factors` may give any. States are then cheap to build, and dear to choose one by one."""
    cut: float = 0.0
    """An upper bound on the probability that `moves` leaves out of each step."""

    @abstractmethod
    def pairs(self, states: Batch) -> tuple[Ints, Batch]:
        """The allowed pairs, state by state: each one's place in `states`, and its action."""

    @abstractmethod
    def moves(self, states: Batch, actions: Batch) -> Moves:
        """The moves of each pair, in any order. They may repeat a target, or lead to their own state."""

    @abstractmethod
    def cost(self, states: Batch, actions: Batch) -> Floats:
        """The cost rate of each pair, with rewards negated."""

    @abstractmethod
    def measure(self, name: str, states: Batch, actions: Batch) -> Floats:
        """A named measure on each pair."""

    @abstractmethod
    def action_label(self, action: tuple[int, ...]) -> Hashable:
        """What users call an action."""

    @property
    def action_axes(self) -> tuple[Axis, ...]:
        """The coordinates of an action, with those bounds that hold in every state."""
        return tuple(Axis(name) for name in self.action_columns)

    @property
    def shown_axes(self) -> tuple[Axis, ...]:
        return tuple(axis for axis in self.axes if not axis.is_hidden)

    def state_label(self, point: Sequence[int]) -> Hashable:
        """What users call a state."""
        return tuple(axis.label(x) for axis, x in zip(self.axes, point, strict=True) if not axis.is_hidden)

    def state_point(self, label: Any) -> tuple[int, ...]:
        """The inverse of `state_label`, with hidden coordinates of 0 unless the label has them."""
        cells = zip(self.axes if len(label) == len(self.axes) else self.shown_axes, label, strict=True)
        point = tuple(axis.labels.index(cell) if axis.labels else cell for axis, cell in cells)
        return point + (0,) * (len(self.axes) - len(point))

    def holds(self, points: Batch) -> Mask:
        """Which points lie within the ranges of the axes."""
        within = np.ones(points.shape[1], dtype=bool)
        for axis, x in zip(self.axes, points, strict=True):
            within &= (axis.low is None or axis.low <= x) & (axis.high is None or x <= axis.high)
        return within

    def ended(self, states: Batch) -> Mask:
        """The states in which the process is over."""
        return np.zeros(states.shape[1], dtype=bool)

    def factors(self, pairs: Pairs) -> tuple[Factored, Batch] | None:
        """If that saves much: the pairs' moves as factors, and the points that they lead to."""
        return None

    def costs(self, pairs: Pairs) -> Floats:
        """`cost`, for any number of pairs."""
        return pairs.each(self.cost)

    def alike(self, states: Batch, actions: Batch) -> tuple[Ints, Ints] | None:
        """If pairs are known to share their moves: the first pair of each kind, and each pair's kind."""
        return None

    def nearest_actions(self, states: Batch, wanted: Batch) -> Batch:
        """In each state, the allowed action that is nearest to the one wanted."""

        def choose(part: slice) -> tuple[Batch, int]:
            owners, actions = self.pairs(states[:, part])
            return actions[:, _nearest_pairs(owners, actions, wanted[:, part])], len(owners)

        return np.hstack([wanted[:, :0], *in_chunks(choose, states.shape[1])])


def _nearest_pairs(owners: Ints, actions: Batch, wanted: Batch) -> Ints:
    """Of each state's pairs, the first whose action is nearest to the one wanted there."""
    distances = np.abs(actions.astype(np.int64) - wanted[:, owners]).sum(axis=0)
    firsts = np.searchsorted(owners, np.arange(wanted.shape[1]))
    best = np.flatnonzero(distances == np.minimum.reduceat(distances, firsts)[owners])
    return best[np.searchsorted(best, firsts)]

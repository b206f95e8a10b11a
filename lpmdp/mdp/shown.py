"""The states as users know them: without hidden coordinates, such as the phase of a duration."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lpmdp.mdp.states import Floats, Ints, Mask, Points, StateSet


@dataclass(frozen=True, eq=False)
class Shown:
    """The user's states, each of which stands for a group of the MDP's. By default the two are the same."""

    states: StateSet
    groups: Ints | None = None
    """For each of the MDP's states, the number of the user's."""
    chosen: Ints | None = None
    """For each of the user's states, the one of its group whose action and value are shown."""

    @classmethod
    def of(cls, states: Points, coordinates: int, time: Floats) -> "Shown":
        """By the first `coordinates`. A group's chosen state has the others nearest 0, then the most time."""
        visible, hidden = states.mesh()[:coordinates], states.batch[coordinates:]
        shown = Points.of(states.columns[:coordinates], visible, states.labels[:coordinates])
        groups = shown.locate(visible)
        order = np.lexsort((-time, np.abs(hidden).sum(axis=0), groups))
        return cls(shown, groups, order[np.searchsorted(groups[order], np.arange(len(shown)))])

    def number(self, place: Any) -> Any:
        """The number in the MDP of the user's state, or states, at `place`."""
        return place if self.chosen is None else self.chosen[place]

    def label(self, number: int) -> Any:
        """What users call one of the MDP's states."""
        return self.states[number if self.groups is None else self.groups[number]]

    def among(self, mask: Mask) -> Mask:
        """Those of some of the MDP's states that are chosen."""
        if self.chosen is None:
            return mask
        return mask & (np.bincount(self.chosen, minlength=len(mask)) > 0)

    def picked(self, per_state: NDArray[Any]) -> NDArray[Any]:
        return per_state if self.chosen is None else per_state[self.chosen]

    def summed(self, per_state: Floats) -> Floats:
        return per_state if self.groups is None else np.bincount(self.groups, per_state).astype(float)

    def pooled(self, per_state: Floats) -> Floats:
        """For each of the MDP's states, the sum over its group."""
        return per_state if self.groups is None else self.summed(per_state)[self.groups]

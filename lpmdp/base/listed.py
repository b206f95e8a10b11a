"""What can be said of an answer on likely states: where it is trusted, and what it does elsewhere."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np

from lpmdp.base.reading import Reading
from lpmdp.mdp.nearest import Likeness
from lpmdp.mdp.policy import Policy
from lpmdp.mdp.shown import Shown
from lpmdp.mdp.states import Batch, Coordinates, Mask, Points, Region
from lpmdp.rules.decisions import Decisions, as_batch
from lpmdp.truncation.base import SystemT
from lpmdp.truncation.expansion import Expansion
from lpmdp.truncation.first import volume
from lpmdp.truncation.likely import Listed
from lpmdp.truncation.trusted import trusted_box


@dataclass(frozen=True, eq=False)
class ListedReading(Reading[SystemT]):
    """An answer on listed states, which it can extend to any others."""

    truncation: Listed[SystemT]

    @property
    def expansion(self) -> Expansion:
        return self.truncation.expansion

    @cached_property
    def shown(self) -> Shown:
        dynamics = self.expansion.dynamics
        if dynamics.shown_axes == dynamics.axes:
            return Shown(self.expansion.states)
        return Shown.of(self.expansion.states, len(dynamics.shown_axes), self.evaluation.occupation)

    @property
    def shown_states(self) -> Points:
        return cast(Points, self.shown.states)

    @cached_property
    def actions(self) -> Batch:
        """The policy's action in each state."""
        return self.expansion.pairs.actions(self.evaluation.policy.pairs)

    @cached_property
    def trusted(self) -> Mask:
        """The states whose action the truncation has not decided."""
        return self.truncation.trusted(self.evaluation)

    @property
    def trusted_share(self) -> float:
        """The share of its time that the policy spends in those states."""
        time = self.evaluation.occupation
        return 1 - float(time[~self.trusted].sum() / (time.sum() or 1.0))

    @cached_property
    def trusted_region(self) -> Region | None:
        """Ranges around the busiest state that hold no untrusted state, and no point outside the set."""
        states, shown = self.shown_states, self.shown
        outside = self.expansion.outside[: len(states.columns)]
        if shown.groups is not None:
            outside = outside[:, states.locate(tuple(outside)) < 0]
        barred = np.hstack([states.batch[:, ~shown.picked(self.trusted)], outside])
        return trusted_box(states, shown.summed(self.evaluation.occupation), barred)

    @property
    def meets_tolerance(self) -> bool:
        return self.truncation.shortfall() is None

    def notes(self) -> list[str]:
        return [] if self.meets_tolerance else [f"NOT CONVERGED: {self.truncation.shortfall()}"]

    @property
    def is_stable(self) -> bool:
        """A finite set that no move leaves is the whole system."""
        dynamics = self.expansion.dynamics
        is_whole = type(self.truncation) is Listed and (not dynamics.cut or volume(dynamics) < np.inf)
        return is_whole or super().is_stable

    def accurate_values(self) -> Mask:
        return self.truncation.accurate(self.evaluation)

    @cached_property
    def _kept(self) -> Mask:
        """The states whose action is used. One that is visited often enough to count has no better guess."""
        time = self.evaluation.occupation
        return self.trusted | (time > min(self.tolerance, 1e-8) * time.sum())

    @cached_property
    def _nearest(self) -> Likeness:
        return Likeness(self.expansion.dynamics.axes, self.expansion.points, self.trusted)

    @cached_property
    def decisions(self) -> Decisions:
        return super().decisions.mapped(lambda codes: self.expansion.pairs.choices[:, codes[0]])

    def decide(self, points: Coordinates) -> Decisions:
        """As in the nearest trusted state. The model that runs it takes the allowed action most like that."""
        places = self.expansion.states.locate(points)
        others = (places < 0) | ~self._kept[places]
        if others.any():
            places[others] = self._nearest(as_batch(points)[:, others])
        return self.decisions.at(places)

    def policy(self) -> Policy:
        grouping = None if self.shown.groups is None else self.shown
        return replace(self.evaluation.policy, beyond=self._beyond, grouping=grouping)

    def _beyond(self, state: Any) -> Hashable:
        dynamics = self.expansion.dynamics
        point = np.zeros((len(dynamics.axes), 1), dtype=np.int32)
        point[: len(dynamics.shown_axes), 0] = self.shown_states.point(state)
        if not dynamics.holds(point).all():
            raise KeyError(f"{state!r} is outside the ranges of this model's states")
        if not self.expansion.outside.size:
            raise KeyError(f"{state!r} cannot be reached from the start state. Start there to solve for it")
        action = dynamics.nearest_actions(point, self.decide(tuple(point)).likeliest)
        return dynamics.action_label(tuple(action[:, 0].tolist()))

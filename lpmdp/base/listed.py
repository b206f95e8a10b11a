"""What can be said of an answer on likely states: where it is trusted, and what it does elsewhere."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from lpmdp.base.reading import Reading
from lpmdp.mdp.dynamics import Dynamics
from lpmdp.mdp.nearest import Likeness
from lpmdp.mdp.policy import Policy
from lpmdp.mdp.states import Batch, Floats, Mask, Region
from lpmdp.truncation.base import SystemT
from lpmdp.truncation.expansion import Expansion
from lpmdp.truncation.likely import Listed


@dataclass(frozen=True, eq=False)
class ListedReading(Reading[SystemT]):
    """An answer on listed states, which it can extend to any others."""

    truncation: Listed[SystemT]

    @property
    def expansion(self) -> Expansion:
        return self.truncation.expansion

    @cached_property
    def actions(self) -> Batch:
        """The policy's action in each state."""
        return self.expansion.actions[:, self.evaluation.policy.pairs]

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
        points, time = self.expansion.points, self.evaluation.occupation
        barred = np.hstack([points[:, ~self.trusted], self.expansion.outside])
        return _region(points, time + 1e-13 * time.sum() / len(time), barred)

    def accurate_values(self) -> Mask:
        return self.truncation.accurate(self.evaluation)

    @cached_property
    def _nearest(self) -> Likeness:
        return Likeness(self.expansion.dynamics.axes, self.expansion.points, self.trusted)

    def extended(self, dynamics: Dynamics, points: Batch) -> Batch:
        """In any states: the action of the nearest trusted state, or the allowed action most like it."""
        places = self.expansion.states.locate(tuple(points))
        others = (places < 0) | ~self.trusted[places]
        if others.any():
            places[others] = self._nearest(points[:, others])
        return dynamics.nearest_actions(points, self.actions[:, places])

    def policy(self) -> Policy:
        return replace(self.evaluation.policy, beyond=self._beyond)

    def _beyond(self, state: Any) -> Hashable:
        dynamics = self.expansion.dynamics
        point = np.array([self.expansion.states.point(state)], dtype=np.int32).T
        if not dynamics.holds(point).all():
            raise KeyError(f"{state!r} is outside the ranges of this model's states")
        if not self.expansion.outside.size:
            raise KeyError(f"{state!r} cannot be reached from the start state. Start there to solve for it")
        return dynamics.action_label(tuple(self.extended(dynamics, point)[:, 0].tolist()))


def _region(points: Batch, weights: Floats, barred: Batch) -> Region | None:
    """Cut the box around `points` until it holds none of `barred`, each time where least weight is lost."""
    centre, low, high = points[:, np.argmax(weights)], points.min(axis=1), points.max(axis=1)
    sides = []
    for x in points:
        order = np.argsort(x, kind="stable")
        sides.append(
            (
                x[order],
                np.append(0, np.cumsum(weights[order])),
                np.append(np.cumsum(weights[order][::-1])[::-1], 0),
            )
        )
    losses = np.full(barred.shape, np.inf)
    for loss, x, middle, (values, below, above) in zip(losses, barred, centre, sides, strict=True):
        loss[x < middle] = below[np.searchsorted(values, x[x < middle], "right")]
        loss[x > middle] = above[np.searchsorted(values, x[x > middle], "left")]
    axes, least = losses.argmin(axis=0), losses.min(axis=0)
    if np.isinf(least).any():
        return None
    while (inside := ((low[:, None] <= barred) & (barred <= high[:, None])).all(axis=0)).any():
        barred, axes, least = barred[:, inside], axes[inside], least[inside]
        axis, x = axes[np.argmax(least)], barred[:, np.argmax(least)]
        if x[axis] < centre[axis]:
            low[axis] = x[axis] + 1
        else:
            high[axis] = x[axis] - 1
    return tuple(zip(low.tolist(), high.tolist(), strict=True))

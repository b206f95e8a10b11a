"""A box that the user gave. It is solved as it is, and likely states tell how far off it is."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import inf, isfinite
from typing import Any

import numpy as np

from lpmdp.errors import ConvergenceError, InfeasibleError, InputError, LpmdpError
from lpmdp.mdp.dynamics import Dynamics
from lpmdp.mdp.limits import require_room
from lpmdp.mdp.solution import FiniteEvaluation
from lpmdp.mdp.states import Floats, Mask
from lpmdp.truncation.base import Goal, SystemT, Truncation
from lpmdp.truncation.expansion import expand
from lpmdp.truncation.first import reachable, volume
from lpmdp.truncation.likely import Listed, on_states, truncate, with_every_point
from lpmdp.truncation.places import Whole
from lpmdp.truncation.restricted import InBox

BUDGET = 100_000
"""The comparison stops at this many states, or at as many as the box has."""
REMEDY = "Give a smaller truncation, or leave it out."


@dataclass(frozen=True, eq=False, kw_only=True)
class ComparedBox(Listed[SystemT]):
    """The states of a box that the user chose. Its error is the distance to the answer without it."""

    free: tuple[Listed[Any], FiniteEvaluation] | None = None
    """The answer without the box."""
    obstacle: str = ""
    """Why there is none. Empty if none was sought, and the box is taken to be the system."""

    def error(self, evaluation: FiniteEvaluation) -> float:
        if self.free is None:
            return inf
        states, answer = self.free
        return abs(evaluation.cost - answer.cost) + states.error(answer)

    def _in_free(self, holds: Mask) -> tuple[Mask, Any]:
        assert self.free is not None
        places = self.free[0].expansion.states.locate(tuple(self.expansion.points))
        return (places >= 0) & holds[places], places

    def for_change(self) -> "ComparedBox[SystemT]":
        return replace(super().for_change(), free=None, obstacle="")

    def trusted(self, evaluation: FiniteEvaluation) -> Mask:
        if self.free is None:
            return np.full(self.mdp.size, not self.obstacle)
        states, answer = self.free
        known, places = self._in_free(states.trusted(answer))
        theirs = states.expansion.pairs.actions(answer.policy.pairs[places])
        return known & (theirs == self.expansion.pairs.actions(evaluation.policy.pairs)).all(axis=0)

    def accurate(self, evaluation: FiniteEvaluation) -> Mask:
        if self.free is None:
            return np.zeros(self.mdp.size, dtype=bool)
        states, answer = self.free
        known, places = self._in_free(states.accurate(answer))
        return known & np.isclose(answer.values[places], evaluation.values, rtol=1e-5, atol=0)

    def value_errors(self, evaluation: FiniteEvaluation) -> Floats:
        if self.free is None:
            return super().value_errors(evaluation)
        states, answer = self.free
        known, places = self._in_free(states.accurate(answer))
        errors = evaluation.priced.values - answer.priced.values[places] + states.value_errors(answer)[places]
        return np.where(known, errors, np.nan)


@dataclass(frozen=True, eq=False, kw_only=True)
class _Comparing(Truncation[SystemT]):
    """The rounds without the box, which come before it."""

    states: Listed[SystemT]
    box: ComparedBox[SystemT]

    def error(self, evaluation: FiniteEvaluation) -> float:
        return inf

    def after(self, evaluation: FiniteEvaluation) -> Truncation[SystemT]:
        try:
            following = self.states.after(evaluation)
        except (InputError, ConvergenceError) as error:
            return _alone(self.box, error)
        if following.is_final and following.trial is not None:
            return replace(self.box, free=(_listed(following), following.trial))
        if following.mdp.size <= max(BUDGET, self.box.mdp.size) or not self._is_telling(evaluation):
            return _comparing(_listed(following), self.box)
        return replace(self.box, free=(self.states, evaluation))

    def _is_telling(self, evaluation: FiniteEvaluation) -> bool:
        """An estimate the size of the cost could hide an unstable system."""
        error = self.states.error(evaluation)
        return isfinite(error) and error < abs(evaluation.cost) / 10

    def after_infeasible(self, error: InfeasibleError) -> Truncation[SystemT]:
        return self._retried(lambda: self.states.after_infeasible(error))

    def after_stall(self, error: ConvergenceError) -> Truncation[SystemT]:
        return self._retried(lambda: self.states.after_stall(error))

    def _retried(self, retry: Callable[[], Truncation[SystemT]]) -> Truncation[SystemT]:
        try:
            following = _listed(retry())
        except LpmdpError as final:
            return _alone(self.box, final)
        if following.is_final and following.trial is not None:
            return replace(self.box, free=(following, following.trial))
        return _comparing(following, self.box)


def _listed(truncation: Truncation[SystemT]) -> Listed[SystemT]:
    assert isinstance(truncation, Listed)
    return truncation


def _comparing(states: Listed[SystemT], box: ComparedBox[SystemT]) -> Truncation[SystemT]:
    return _Comparing(box.system, states.mdp, box.goal, is_final=False, states=states, box=box)


def _alone(box: ComparedBox[SystemT], error: LpmdpError) -> ComparedBox[SystemT]:
    return replace(box, obstacle=str(error))


def in_box(system: Any, dynamics: Dynamics, boxed: InBox, whole: Whole, goal: Goal) -> Truncation[Any]:
    """The first truncation of a system whose user gave a box."""
    require_room("The truncation", int(volume(boxed)), 1, 1, REMEDY)
    inside = with_every_point(system, boxed, whole, goal) or on_states(
        system, whole, goal, expand(boxed, reachable(boxed, REMEDY), REMEDY)
    )
    box = ComparedBox(system, inside.mdp, goal, expansion=inside.expansion)
    try:
        return _comparing(truncate(system, dynamics, whole, goal), box)
    except InputError as error:
        return _alone(box, error)

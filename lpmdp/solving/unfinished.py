"""What can be said when a time limit ends a solve, without any further solve."""

from contextlib import suppress
from dataclasses import dataclass, replace
from math import inf, isinf, isnan, nan

import numpy as np

from lpmdp.base.reading import Reading
from lpmdp.base.system import System
from lpmdp.dp.evaluation import evaluate
from lpmdp.mdp.solution import FiniteEvaluation
from lpmdp.progress import OutOfTime, unlimited
from lpmdp.truncation.base import Truncation


@dataclass(frozen=True, eq=False)
class UnfinishedReading(Reading[System]):
    """There is a policy and a bracket, and a cost only if its error can be estimated."""

    error: float = inf
    """Of the truncation, as far as there was time to estimate it."""

    meets_tolerance = False

    @classmethod
    def of(cls, truncation: Truncation[System], evaluation: FiniteEvaluation) -> "UnfinishedReading":
        if callable(evaluation.shares):
            known = vars(evaluation).get("occupation", np.full(evaluation.mdp.size, nan))
            evaluation = replace(evaluation, shares=known)
        error = inf
        with suppress(OutOfTime):
            error = Reading(truncation, evaluation, evaluate).error_estimate
        return cls(truncation, evaluation, evaluate, error=inf if isnan(error) else error)

    @property
    def error_estimate(self) -> float:
        return self.error

    @property
    def cost(self) -> float:
        cost, (lower, upper) = super().cost, self.optimum.bounds
        # A figure that may be off by half its size would only mislead.
        return cost if self.error_estimate + (upper - lower) <= abs(cost) / 2 else nan

    def measures(self) -> dict[str, float]:
        return {}

    def notes(self) -> list[str]:
        notes = ["NOT CONVERGED: the time limit ended the work. --policy saves the policy so far."]
        if self.error:
            notes.append(
                "`bounds` hold only for the truncated MDP that was reached. The system's optimum may lie "
                "far outside them."
            )
        if self.system.constraints and isinf(self.optimum.bounds[1]):
            notes.append("The policy may break the constraints.")
        with unlimited():
            return notes + [self.system.when_too_large()] * self.system.needs_plan(self.tolerance)

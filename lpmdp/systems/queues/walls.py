"""What truncating a queue does to its cost, and how far to push the walls back.

An arrival that would cross a wall is dropped. Each wall has a measure, named in `FiniteMDP.walls`: the rate
of dropped arrivals times an estimate of what each would have cost. Its mean estimates the truncation error.
Charging it as a cost stops the optimiser from steering into the wall to have its backlog forgiven.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import ceil, log

import numpy as np

from lpmdp.base.parameters import ModelParameters
from lpmdp.errors import UnstableError
from lpmdp.mdp.solution import FiniteEvaluation
from lpmdp.truncation.base import Goal

PATIENCE = 30
"""A queue is not called unstable until its wall is this many times its reach away."""


def may_diverge(system: ModelParameters, goal: Goal) -> bool:
    """Whether the cost could be infinite. A valid model's own optimum is not, nor is a discounted cost."""
    return system.criterion.has_gain and (bool(system.constraints) or goal.is_changed or not goal.optimises)


def wall_errors(evaluation: FiniteEvaluation) -> list[float]:
    """The estimated effect of each wall on the cost.

    A side constraint or a changed objective can make backlog dearer than its own cost, and the charges then
    rise in proportion.
    """
    policy, mdp = evaluation.policy, evaluation.mdp
    weights = evaluation.occupation * mdp.criterion.span
    if evaluation.priced is not evaluation:
        own = policy.per_state(mdp.own_cost())
        priced = own + policy.per_state(evaluation.priced.mdp.cost - mdp.cost)
        weights = weights * np.maximum(np.divide(priced, own, out=np.ones(mdp.size), where=own > 0), 1.0)
    return [float(weights @ policy.measured(mdp.measures[name])) for name in mdp.walls]


def wall_error(evaluation: FiniteEvaluation) -> float:
    """The estimated effect of all the walls, and of rounding."""
    return 1e-13 * abs(evaluation.cost) + sum(wall_errors(evaluation))


@dataclass(frozen=True)
class Walls:
    """How far away each wall is."""

    depths: tuple[int, ...]
    reaches: Sequence[float] | None = None
    """For each wall, the length over which a stable queue's tail falls by the factor e.

    None where stability is known, or is not needed because costs are discounted.
    """
    pressures: tuple[tuple[float, ...], ...] = ()
    """For each earlier box, the share of time at each wall."""

    def deepened(self, evaluation: FiniteEvaluation, tolerance: float) -> "Walls":
        """Walls whose errors should each be within their share of the tolerance; these, if they are."""
        cost = abs(evaluation.cost)
        errors = [error / cost if cost else 0.0 for error in wall_errors(evaluation)]
        if sum(errors) <= tolerance / 2:
            return self
        pressed = self if self.reaches is None else self._pressed(evaluation)
        target, depths = tolerance / (2 * len(errors)), list(self.depths)
        for k, error in enumerate(errors):
            if error > target:
                pressed._require_stable(k)
                # The error falls geometrically with the depth, from about ten times the cost.
                growth = 1.03 * log(target / 10) / log(min(error, 1.0) / 10)
                depths[k] = ceil(depths[k] * min(growth, 2.0)) + 1
        return replace(pressed, depths=tuple(depths))

    def _pressed(self, evaluation: FiniteEvaluation) -> "Walls":
        policy, mdp = evaluation.policy, evaluation.mdp
        at_walls = (policy.measured(mdp.measures[name]) > 0 for name in mdp.walls)
        shares = tuple(float(evaluation.occupation[there].sum()) for there in at_walls)
        return replace(self, pressures=(*self.pressures, shares))

    def _require_stable(self, k: int) -> None:
        """An unstable queue spends a share of its time at the wall that no depth reduces."""
        if self.reaches is None or len(self.pressures) < 4 or self.depths[k] <= PATIENCE * self.reaches[k]:
            return
        now, before = self.pressures[-1][k], self.pressures[-3][k]
        if now > max(0.9 * before, 1e-6):
            raise UnstableError(
                f"Under this policy a queue is at the wall of the box {now:.1%} of the time even at a depth "
                f"of {self.depths[k]:,}, and deepening no longer lowers that, so the policy appears to be "
                "unstable. Make it serve every queue that grows."
            )

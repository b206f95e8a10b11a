"""What solvers return: a policy's exact evaluation, and an optimum with its checked bracket."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from math import inf
from typing import Any

import numpy as np

from lpmdp.errors import ConvergenceError
from lpmdp.mdp.bellman import Potential, allowed_width, bracket, pair_drift
from lpmdp.mdp.endings import lasting_states
from lpmdp.mdp.model import EVERY, FiniteMDP
from lpmdp.mdp.policy import Policy
from lpmdp.mdp.states import Floats, Mask


@dataclass(frozen=True, eq=False)
class FiniteEvaluation:
    """The solution (g, h) of a policy's equation c + Q h - alpha h = g, and where it spends its time."""

    policy: Policy
    gain: Floats
    """g in each state. It varies only with several recurrent classes, or with some infinite totals."""
    potential: Potential
    shares: Floats | Callable[[], Floats]
    """The occupation or, for a large model, the solve that gives it when it is first needed."""

    @cached_property
    def occupation(self) -> Floats:
        """The time in each state, from the start state: its share or, if the criterion ends, its total."""
        return self.shares() if callable(self.shares) else self.shares

    @property
    def mdp(self) -> FiniteMDP:
        return self.policy.mdp

    @property
    def priced(self) -> "FiniteEvaluation":
        """Under side constraints, the optimum at the cost plus their prices, which explains the policy."""
        return self

    @property
    def cost(self) -> float:
        """What is minimised."""
        return self.own_cost

    @property
    def own_cost(self) -> float:
        """Under the MDP's own costs, even where a user has changed the objective."""
        return self.mdp.criterion.cost(self.mdp.at_start(self.gain), self.potential.at_start(self.mdp))

    @property
    def has_several_gains(self) -> bool:
        return self.mdp.criterion.has_gain and bool(np.ptp(self.gain) > 0)

    @property
    def values(self) -> Floats:
        """Each state's cost to go or, under average cost, its relative value, which is 0 at the start."""
        criterion, h = self.mdp.criterion, self.potential
        if criterion.ends:
            return h.high + h.low + self.gain
        relative = h.relative_to(self.mdp.start)
        return relative if criterion.has_gain else relative - self.mdp.at_start(relative) + self.own_cost

    @cached_property
    def lasting(self) -> Mask:
        """If the criterion ends: the states in which the time is infinite. `occupation` has 0 for them."""
        return lasting_states(self.policy) if self.mdp.criterion.ends else np.zeros(self.mdp.size, dtype=bool)

    @property
    def times(self) -> Floats:
        """`occupation`, with its infinite entries."""
        return np.where(self.lasting, np.inf, self.occupation)

    def expected(self, per_state: Floats) -> float:
        """A quantity under `occupation`: its mean or, if the criterion ends, its expected total."""
        for_ever = per_state[self.lasting]
        endless = (inf if (for_ever > 0).any() else 0.0) - (inf if (for_ever < 0).any() else 0.0)
        return float(self.occupation @ per_state) + endless

    def mean(self, measure: str) -> float:
        """`expected`, for a named measure."""
        return self.expected(self.policy.measured(self.mdp.measures[measure]))

    def total(self, component: str) -> float:
        """A cost component's share of `cost`."""
        return self.mean(component) * self.mdp.criterion.span

    def reduced_costs(self, states: slice = EVERY) -> Floats:
        """Each pair's score less g, in a range of states: the rate of loss while that action is taken."""
        priced, mdp = self.priced, self.priced.mdp
        score = pair_drift(mdp, priced.potential, states)
        score += mdp.of_states(mdp.cost, states)
        if not priced.gain.any():
            return score
        if mdp.criterion.ends:
            # An action that risks an infinite total loses without limit, unless the total is that already.
            finite = mdp.per_pair(np.isfinite(priced.gain), states)
            return np.where(finite, score + mdp.of_states(mdp.flows, states) @ priced.gain, 0.0)
        score -= mdp.per_pair(priced.gain, states)
        return score


@dataclass(frozen=True)
class LpRecord:
    """How the LP solver's own answer looked, before exact evaluation polished it."""

    solver: str
    form: str
    repaired_actions: int
    cost: float
    primal_infeasibility: float
    dual_infeasibility: float
    duality_gap: float
    solver_seconds: float
    pyomo_seconds: float


@dataclass(frozen=True, eq=False)
class FiniteSolution(FiniteEvaluation):
    bounds: tuple[float, float]
    method: str
    iterations: int
    converged: bool = True
    lp: LpRecord | None = None
    constraints: tuple[tuple[float, float], ...] = ()
    """The value and the shadow price of each side constraint."""
    lagrangian: FiniteEvaluation | None = None
    notes: tuple[str, ...] = ()
    """What the user should know about how it was found."""

    @property
    def priced(self) -> FiniteEvaluation:
        return self.lagrangian or self


def checked(
    evaluation: FiniteEvaluation, bounds: tuple[float, float], tolerance: float, method: str, **details: Any
) -> FiniteSolution:
    """The one way to a converged `FiniteSolution`: its bracket must meet the tolerance."""
    lower, upper = bounds
    cost = evaluation.cost
    width = allowed_width(evaluation.policy, cost, tolerance)
    if not (np.isfinite(cost) and upper - lower <= width):
        raise ConvergenceError(
            f"Method {method} ended with bounds {upper - lower:.3g} apart, and the tolerance allows "
            f"{width:.3g}. The model's rates or costs may span more orders of magnitude than floating point "
            "resolves: raise the tolerance, or bring the largest costs and rates closer to the others."
        )
    parts = (evaluation.policy, evaluation.gain, evaluation.potential, evaluation.shares)
    return FiniteSolution(*parts, (min(lower, cost), max(upper, cost)), method, **details)


def unfinished(
    policy: Policy, h: Potential, method: str, iterations: int, gain: Floats | float = np.nan
) -> FiniteSolution:
    """What is known when time runs out: a policy, and a bracket that holds both its cost and the optimum.

    The cost is NaN unless the policy was evaluated, and `gain` is given.
    """
    gains, unknown = np.full(policy.mdp.size, gain), np.full(policy.mdp.size, np.nan)
    return FiniteSolution(policy, gains, h, unknown, bracket(policy, h), method, iterations, converged=False)


def ran_out(evaluation: FiniteEvaluation) -> bool:
    return isinstance(evaluation, FiniteSolution) and not evaluation.converged

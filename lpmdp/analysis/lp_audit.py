"""Judge the LP solver's own answer. Repair turns any policy into an optimal one, so it hides a wrong LP."""

from dataclasses import dataclass, field

import numpy as np

from lpmdp.dp.evaluation import evaluate
from lpmdp.errors import ConvergenceError
from lpmdp.lp.duals import choose_form
from lpmdp.mdp.bellman import allowed_width
from lpmdp.mdp.policy import Policy, closed_classes
from lpmdp.mdp.solution import FiniteEvaluation, FiniteSolution
from lpmdp.mdp.states import Ints, Mask

LP_TOLERANCE = 1e-6
"""Relative, for the solver's own answer."""


def allowance(optimum: FiniteSolution) -> float:
    """How far the LP's own cost may be from the optimum. A cost near 0 is judged against a typical one."""
    mdp, costs = optimum.mdp, np.abs(optimum.mdp.cost)
    typical = float(np.median(costs[costs > 0])) if costs.any() else 1.0
    floor = 1e-3 * LP_TOLERANCE * typical * mdp.criterion.span
    return max(allowed_width(optimum.policy, optimum.cost, LP_TOLERANCE), floor)


def excess_cost(policy: Policy, optimum: FiniteEvaluation) -> float:
    """What the policy, evaluated afresh, loses: from the start state if discounted, else from the worst."""
    own = evaluate(policy)
    return (
        float(np.abs(own.gain - optimum.gain).max())
        if own.mdp.criterion.has_gain
        else own.cost - optimum.cost
    )


def worse_actions(pairs: Ints, optimum: FiniteSolution) -> Mask:
    """The states whose pair has a higher score than the optimal one, by more than a tie."""
    losses = optimum.reduced_costs()
    return losses[pairs] - losses[optimum.policy.pairs] > allowance(optimum) / optimum.mdp.criterion.span


def gain_losing_actions(pairs: Ints, optimum: FiniteSolution) -> Mask:
    """The states to blame if a policy misses an optimal gain, which is all that the multichain form promises.

    Their pair leads to states of a higher gain, or is worse than optimal and used for ever.
    """
    mdp, gain = optimum.mdp, optimum.gain
    rise = mdp.rates[pairs] @ gain - mdp.outflow[pairs] * gain
    tie = max(allowance(optimum), LP_TOLERANCE * float(np.abs(gain).max())) * mdp.outflow[pairs]
    recurrent = closed_classes(mdp.rates[pairs]) >= 0
    return (rise > tie) | (recurrent & worse_actions(pairs, optimum))


@dataclass(frozen=True)
class OwnPolicy:
    """The policy read from one LP's solution, against the checked optimum of the same MDP."""

    excess: float
    allowed: float
    worse_actions: int | None
    """None for the multichain form, which promises the best gains and nothing of actions that tie in them."""


@dataclass
class LpAudit:
    """A `Witness` for `optimise`. Under side constraints it sees one LP for each set of prices."""

    policies: list[OwnPolicy] = field(default_factory=list)

    def __call__(self, optimum: FiniteSolution, pairs: Ints) -> None:
        assert optimum.lp is not None
        mdp, allowed = optimum.mdp, allowance(optimum)
        try:
            excess = excess_cost(Policy(mdp, pairs), optimum)
        except ConvergenceError:
            excess = np.inf
        worse = int(worse_actions(pairs, optimum).sum())
        multichain = (
            choose_form(mdp, None) if optimum.lp.form == "dual" else optimum.lp.form
        ) == "multichain"
        if multichain:
            allowed = max(allowed, LP_TOLERANCE * float(np.abs(optimum.gain).max()))
        self.policies.append(OwnPolicy(excess, allowed, None if multichain else worse))

    @property
    def costliest(self) -> OwnPolicy:
        return max(self.policies, key=lambda own: abs(own.excess) / own.allowed)

    @property
    def worse_actions(self) -> int | None:
        counts = [own.worse_actions for own in self.policies if own.worse_actions is not None]
        return max(counts, default=None)

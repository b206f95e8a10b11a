"""A Newton step for the prices of side constraints, which saves most rounds on a large model.

Evaluate one policy under each constrained measure, and let r(s, a) be a pair's reduced cost under it. Then
any other policy, with occupation p(s) x(s, a), changes the measure's mean by exactly

    sum of p(s) x(s, a) r(s, a).

With p held at the best mixture's occupation, choosing x is a small LP. Its duals are a Newton step for the
prices, and its solution lies among a few policies. They are only proposals: column generation evaluates
each exactly, and proves its own bounds.
"""

import numpy as np
import scipy
from scipy.sparse import csr_array

from lpmdp.dp.evaluation import side_evaluation
from lpmdp.errors import ConvergenceError
from lpmdp.mdp.bellman import pair_drift
from lpmdp.mdp.solution import FiniteSolution
from lpmdp.mdp.states import Floats, Ints

SWITCHES = 1000
"""The small LP may switch to this many pairs: those that could gain most."""


def newton_step(
    answer: FiniteSolution, excesses: Floats, means: Floats, shares: Floats, lowest: Floats, highest: Floats
) -> tuple[Floats, list[Ints]]:
    """A change of the prices at which `answer` is optimal, from `lowest` to `highest`, and some policies.

    `excesses` has a row for each constraint, and `means` are theirs under `answer`. `shares` is p.
    """
    mdp, pairs = answer.mdp, answer.policy.pairs
    losses = answer.reduced_costs()
    losses = np.maximum(losses - losses[pairs][mdp.owners], 0.0) * mdp.criterion.span
    effects = np.array([_effects(answer, excess) for excess in excesses])
    gains = shares[mdp.owners] * (highest @ np.abs(effects) - losses)
    chosen = np.argpartition(-gains, min(SWITCHES, len(gains) - 1))[:SWITCHES]
    chosen = chosen[gains[chosen] > 0]
    states, rows = np.unique(mdp.owners[chosen], return_inverse=True)

    # Each row is in units of money, as if its price had made the longest step.
    weights, count = shares[mdp.owners[chosen]], len(means)
    unit = float(highest @ np.abs(means)) or 1.0
    changes = highest[:, None] * effects[:, chosen] * weights / unit
    result = scipy.optimize.linprog(
        np.concatenate([losses[chosen] * weights / unit, -lowest / highest, np.ones(count)]),
        A_ub=csr_array(
            (np.ones(len(chosen)), (rows, np.arange(len(chosen)))), (len(states), len(chosen) + 2 * count)
        ),
        b_ub=np.ones(len(states)),
        A_eq=np.hstack([changes, np.eye(count), -np.eye(count)]),
        b_eq=-highest * means / unit,
        options={"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9},
    )
    if not result.success:
        raise ConvergenceError(f"The LP for the Newton step failed: {result.message}")
    step = -result.eqlin.marginals * highest
    step = np.where(step < lowest + 1e-9 * highest, lowest, step)
    return step, _rounded(pairs, mdp.owners[chosen], chosen, result.x[: len(chosen)])


def _effects(answer: FiniteSolution, measure: Floats) -> Floats:
    """r for every pair."""
    mdp, pairs = answer.mdp, answer.policy.pairs
    scale = abs(answer.cost) / mdp.criterion.span / (np.abs(measure).max() or 1.0) * 1e-2 or 1.0
    h = side_evaluation(answer, scale * measure[pairs]).potential
    scores = measure + pair_drift(mdp, h) / scale
    return scores - scores[pairs][mdp.owners]


def _rounded(pairs: Ints, states: Ints, switches: Ints, extents: Floats) -> list[Ints]:
    """Policies of which the partial switches are a mixture. Each makes one more of them than the last."""
    policies = []
    for least in sorted({1 - 1e-9, *extents[(extents > 1e-9) & (extents < 1 - 1e-9)]}, reverse=True):
        policies.append(policy := pairs.copy())
        made = np.flatnonzero(extents >= least)
        made = made[np.argsort(-extents[made])]
        policy[states[made]] = switches[made]
    return [policy for policy in policies if not np.array_equal(policy, pairs)]

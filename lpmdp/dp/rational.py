"""Policy iteration in fractions, for a small model whose numbers span more than floats resolve.

The equations are those of direct.py and policy_iteration.py. Nothing is rounded until the end, so a policy
that cannot be improved is optimal in every state.
"""

from fractions import Fraction

import numpy as np

from lpmdp import progress
from lpmdp.dp.factors import times_until_killed
from lpmdp.mdp.bellman import EPSILON, Potential
from lpmdp.mdp.model import FiniteMDP
from lpmdp.mdp.policy import Policy
from lpmdp.mdp.solution import FiniteEvaluation, FiniteSolution, checked, unfinished
from lpmdp.mdp.states import Floats, Ints

STATES, PAIRS = 30, 1000
"""Up to these sizes, a step takes about a second at most."""


def exact(numbers: Floats) -> np.ndarray:
    return np.vectorize(Fraction, otypes=[object])(numbers)


def fits(mdp: FiniteMDP) -> bool:
    return mdp.size <= STATES and len(mdp.cost) <= PAIRS


def rational_iteration(mdp: FiniteMDP, tolerance: float, pairs: Ints) -> FiniteSolution:
    rates, cost, iterations = exact(mdp.rates.toarray()), exact(mdp.cost), 0
    outflow = rates.sum(axis=1)
    while True:
        iterations += 1
        policy = Policy(mdp, pairs)
        evaluation, gain, h = _solve(policy, cost[pairs])
        slope = rates @ gain - outflow * gain[mdp.owners]
        score = cost + rates @ h - outflow * h[mdp.owners]
        ranks = [(slope[pair], score[pair], pair != pairs[state]) for pair, state in enumerate(mdp.owners)]
        best = [min(range(*mdp.offsets[s : s + 2]), key=ranks.__getitem__) for s in range(mdp.size)]
        if np.array_equal(best, pairs):
            break
        try:
            progress.checkpoint(f"policy iteration {iterations} in fractions")
        except progress.OutOfTime:
            return unfinished(policy, evaluation.potential, "pi", iterations, evaluation.gain)
        pairs = np.array(best)
    rounding = 2 * EPSILON * abs(evaluation.cost)
    bounds = evaluation.cost - rounding, evaluation.cost + rounding
    return checked(evaluation, bounds, tolerance, "pi", iterations=iterations)


def rational_evaluation(policy: Policy, cost: Floats) -> FiniteEvaluation:
    return _solve(policy, exact(cost))[0]


def _solve(policy: Policy, cost: np.ndarray) -> tuple[FiniteEvaluation, np.ndarray, np.ndarray]:
    """The evaluation, and its g and h before they were rounded."""
    mdp, rates = policy.mdp, exact(policy.rates.toarray())
    discount, initial = Fraction(mdp.criterion.discount), exact(mdp.initial)
    if mdp.criterion.ends:
        passing = policy.classes < 0
        rates[~passing] = Fraction(0)
        times = times_until_killed(rates, exact(np.where(passing, float(discount), 1.0)))
        times[:, ~passing] = Fraction(0)
        gain, h, shares = exact(np.zeros(mdp.size)), times @ cost, initial @ times
    elif discount:
        times = times_until_killed(rates, np.full(mdp.size, discount))
        values, shares = times @ cost, discount * (initial @ times)
        gain, h = np.full(mdp.size, discount * values[mdp.start]), values - values[mdp.start]
    else:
        classes, firsts = np.unique(policy.classes, return_index=True)
        anchors = firsts[classes >= 0]
        times = times_until_killed(rates, exact(np.bincount(anchors, minlength=mdp.size).astype(float)))
        # Killed at rate 1, the time spent at an anchor is also the chance of ending there.
        ending, settled = times[:, anchors], times[anchors] / times[anchors].sum(axis=1)[:, None]
        gain, shares = ending @ (settled @ cost), initial @ ending @ settled
        h = times @ (cost - gain)
        h -= ending @ (settled @ h)
    high = h.astype(float)
    potential = Potential(high, (h - exact(high)).astype(float))
    return FiniteEvaluation(policy, gain.astype(float), potential, shares.astype(float)), gain, h

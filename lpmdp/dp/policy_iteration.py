"""Howard's policy iteration, in its multichain form (Puterman, *Markov Decision Processes*, section 9.2).

Evaluate the policy, then in each state move to the action with the least Q g and, among those, the least
score. A state keeps its action unless another is better by more than a quarter of the tolerance, so ties
cannot cycle. When no state changes, the Bellman bracket decides whether the answer stands.
"""

from collections.abc import Iterator

import numpy as np

from lpmdp import progress
from lpmdp.dp.evaluation import refine, solver_for
from lpmdp.errors import ConvergenceError
from lpmdp.mdp.bellman import EPSILON, Potential, allowed_width, bracket, drift, scores
from lpmdp.mdp.chain import route_to
from lpmdp.mdp.model import FiniteMDP
from lpmdp.mdp.policy import Policy, least
from lpmdp.mdp.solution import Optimum, Performance, checked
from lpmdp.mdp.states import Floats, Ints


def policy_iteration(
    mdp: FiniteMDP, tolerance: float, start: Ints | None = None, max_iterations: int | None = None
) -> Optimum:
    limit = max_iterations or 1000 + mdp.size
    for iterations, performance in enumerate(steps(mdp, tolerance, start), 1):
        progress.report(f"policy iteration {iterations} on {mdp.size:,} states: cost {performance.cost:.8g}")
        if iterations > limit:
            raise ConvergenceError(
                f"Policy iteration was still changing actions after {limit} iterations. "
                "Raise the tolerance or use method lp."
            )
    bounds = bracket(performance.policy, performance.potential)
    return checked(performance, bounds, tolerance, "pi", iterations=iterations)


def first_policy(mdp: FiniteMDP) -> Ints:
    cheapest = least(mdp, mdp.cost)
    if mdp.hints.actions is None:
        return cheapest
    hinted = mdp.pairs_of(mdp.hints.actions)
    return np.where(hinted >= 0, hinted, cheapest)


def steps(mdp: FiniteMDP, tolerance: float, start: Ints | None = None) -> Iterator[Performance]:
    """Each policy on the way, evaluated. The last cannot be improved."""
    pairs, anchor, connected = first_policy(mdp) if start is None else start, None, True
    while True:
        policy = Policy(mdp, pairs)
        solver = solver_for(policy, anchor)
        gain, h, _ = refine(policy, solver, policy.per_state(mdp.cost))
        anchor = int(solver.anchors[np.argmin(gain[solver.anchors])])
        if connected and len(solver.anchors) > 1:
            # Sending every state to the best class at once saves the many steps that Q g would take.
            routed = route_to(mdp, pairs, solver.classes == solver.classes[anchor])
            connected = routed is not None
            if routed is not None:
                pairs = routed
                continue
        performance = Performance(policy, gain, h, solver.occupation(mdp.start))
        yield performance
        pairs = improve(performance, tolerance)
        if np.array_equal(pairs, policy.pairs):
            return


def margin(performance: Performance, tolerance: float) -> float:
    """The difference in score below which two actions count as tied."""
    mdp = performance.mdp
    return allowed_width(performance.policy, performance.cost, tolerance) * (mdp.discount or 1.0) / 4


def gain_drift(performance: Performance) -> tuple[Floats, Floats]:
    """Q g for every pair, and the size below which it is rounding."""
    mdp, gain = performance.mdp, performance.gain
    slope, _ = drift(mdp.rates, mdp.owners, Potential.of(gain), 0.0)
    return slope, 16 * EPSILON * (mdp.rates @ np.abs(gain) + mdp.outflow * np.abs(gain)[mdp.owners])


def improve(performance: Performance, tolerance: float) -> Ints:
    mdp, pairs = performance.mdp, performance.policy.pairs
    score, error = scores(mdp, performance.potential)
    if np.ptp(performance.gain) > 0:
        slope, noise = gain_drift(performance)
        steepest = least(mdp, slope + noise)
        if (falls := (slope + noise)[steepest] < 0).any():
            return np.where(falls, steepest, pairs)
        rises = slope > noise
        rises[pairs] = False
        score[rises] = np.inf
    best = least(mdp, score)
    gains = score[pairs] - score[best] > margin(performance, tolerance) + error[pairs] + error[best]
    return np.where(gains, best, pairs)

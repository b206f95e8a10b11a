"""Relative value iteration on the uniformised chain:

    h <- h + (m - m[start]) / Lambda,      m(s) = min_a c(s, a) + (Q h)(s, a) - alpha h(s).

Lambda exceeds every outflow by a tenth, so each state keeps a self-loop and periodic chains converge too.
The optimal g lies between min m and max m. The iteration stops when that bracket meets the tolerance.
"""

from functools import partial

import numpy as np

from lpmdp import progress
from lpmdp.dp.evaluation import occupation
from lpmdp.errors import ConvergenceError, InputError
from lpmdp.mdp.bellman import Potential, allowed_width, bracket, scores
from lpmdp.mdp.chain import end_components
from lpmdp.mdp.model import FiniteMDP
from lpmdp.mdp.policy import Policy, least
from lpmdp.mdp.solution import FiniteEvaluation, FiniteSolution, checked, unfinished
from lpmdp.mdp.states import Floats

BLOCK = 200
"""Sweeps between two tests of the bracket."""


def value_iteration(mdp: FiniteMDP, tolerance: float, max_iterations: int = 2_000_000) -> FiniteSolution:
    if mdp.criterion.has_gain and (count := end_components(mdp).max() + 1) > 1:
        raise InputError(
            f"The model is multichain ({count} end components), so its gain may differ from state to state "
            "and value iteration has no stopping rule. Use method lp or pi."
        )
    sweeps, h, previous = _Sweeps(mdp), Potential.of(np.zeros(mdp.size)), np.inf
    for iterations in range(0, max_iterations + 1, BLOCK):
        score, _ = scores(mdp, h)
        policy = Policy(mdp, least(mdp, score))
        lower, upper = bracket(policy, h)
        allowed = allowed_width(policy, min(abs(lower), abs(upper)), tolerance)
        if upper - lower <= allowed:
            gain = np.full(mdp.size, (score.min() + score[policy.pairs].max()) / 2)
            evaluation = FiniteEvaluation(policy, gain, h, partial(occupation, policy))
            return checked(evaluation, (lower, upper), tolerance, "vi", iterations=iterations)
        if progress.out_of_time():
            return unfinished(policy, h, "vi", iterations)
        progress.report(
            f"value iteration {iterations:,} on {mdp.size:,} states: bounds {upper - lower:.3g} apart"
        )
        # Give up early when a hundred times the present pace would still not be enough.
        remaining = 100 * (max_iterations - iterations) / BLOCK
        patient = iterations < 20_000 + 20 * mdp.size
        if not patient and (upper - lower) * min(1.0, (upper - lower) / previous) ** remaining > allowed:
            break
        previous = upper - lower
        h = h.plus(sweeps.run(score))
    raise ConvergenceError(
        f"Value iteration did not converge: after {iterations:,} sweeps its bounds are {upper - lower:.3g} "
        f"apart, and the tolerance allows {allowed:.3g}. Either the chain mixes too slowly for it, or "
        "rounding keeps them apart. Use method lp or pi."
    )


class _Sweeps:
    """Iterates on the change in h, with the current scores as costs, so rounding shrinks with the change."""

    def __init__(self, mdp: FiniteMDP) -> None:
        self.mdp = mdp
        self.step = 1 / (1.1 * float(mdp.outflow.max()) + mdp.criterion.discount or 1.0)
        # Rows are grouped by their rank within the state, so that the minimum is a few vector operations.
        rank = np.arange(len(mdp.cost)) - mdp.offsets[mdp.owners]
        self.states = np.argsort(-np.diff(mdp.offsets), kind="stable")
        position = np.argsort(self.states)
        self.order = np.lexsort((position[mdp.owners], rank))
        self.ends = np.cumsum(np.bincount(rank)).tolist()
        self.generator = mdp.generator()[self.order][:, self.states] * self.step
        self.position = position

    def run(self, score: Floats) -> Floats:
        cost = (score[self.order] - score.min()) * self.step
        change, start = np.zeros(self.mdp.size), self.position[self.mdp.start]
        for _ in range(BLOCK):
            rows = self.generator @ change
            rows += cost
            best = rows[: self.ends[0]]
            for first, last in zip(self.ends, self.ends[1:], strict=False):
                np.minimum(best[: last - first], rows[first:last], out=best[: last - first])
            change += best - best[start]
            if progress.out_of_time():
                break
        return change[self.position]

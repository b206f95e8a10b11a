"""Relative value iteration on the uniformised chain:

    h <- h + (m - m[start]) / Lambda,      m(s) = min_a c(s, a) + (Q h)(s, a) - alpha h(s).

Lambda exceeds every outflow by a tenth, so each state keeps a self-loop and periodic chains converge too.
The optimal g lies between min m and max m. The iteration stops when that bracket meets the tolerance.

Under total cost g is 0, and each pair takes a step of its own length, the mean time until its next jump:

    h(s) <- min_a (c(s, a) + sum_j q(j | s, a) h(j)) / (sum_j q(j | s, a) + alpha).

A small change proves nothing there, so the iteration stops only when the bracket of total.py confirms h.
Over stages, one sweep from the last stage to the first is exact. That is backward induction.
"""

from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.sparse import csr_array

from lpmdp import progress
from lpmdp.dp import total
from lpmdp.dp.backward import backward_induction
from lpmdp.dp.evaluation import Totals, occupation
from lpmdp.dp.factored import swept_optimum
from lpmdp.dp.policy_iteration import endings_of
from lpmdp.dp.staged import staged_optimum
from lpmdp.errors import ConvergenceError, InputError
from lpmdp.mdp.bellman import Potential, allowed_width, bracket, scores
from lpmdp.mdp.chain import end_components, route_to
from lpmdp.mdp.model import FiniteMDP
from lpmdp.mdp.policy import Policy, least
from lpmdp.mdp.solution import FiniteEvaluation, FiniteSolution, checked, unfinished
from lpmdp.mdp.states import Floats

BLOCK = 200
"""Sweeps between two tests of the bracket."""


def value_iteration(mdp: FiniteMDP, tolerance: float, max_iterations: int = 2_000_000) -> FiniteSolution:
    """The checked optimum."""
    if mdp.is_factored:
        with suppress(ConvergenceError):  # A stored matrix has a finer bracket.
            if mdp.criterion.stages:
                return staged_optimum(mdp, tolerance, "vi")
            found = swept_optimum(mdp, tolerance, None, "vi", occupation, max_iterations)
            if found.converged or progress.seconds_left() <= 0:
                return found
        mdp = replace(mdp, transitions=mdp.matrix)
    if mdp.criterion.ends:
        endings = endings_of(mdp)
        return total.lift(endings, _until_the_end(endings.merged, tolerance, max_iterations))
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
        progress.report(
            f"value iteration {iterations:,} on {mdp.size:,} states: bounds {upper - lower:.3g} apart"
        )
        # Give up early when a hundred times the present pace would still not be enough.
        remaining = 100 * (max_iterations - iterations) / BLOCK
        patient = iterations < 20_000 + 20 * mdp.size
        if not patient and (upper - lower) * min(1.0, (upper - lower) / previous) ** remaining > allowed:
            break
        previous = upper - lower
        try:
            h = h.plus(sweeps.run(score))
        except progress.OutOfTime:
            return unfinished(policy, h, "vi", iterations)
    raise ConvergenceError(
        f"Value iteration did not converge: after {iterations:,} sweeps its bounds are {upper - lower:.3g} "
        f"apart, and the tolerance allows {allowed:.3g}. Either the chain mixes too slowly for it, or "
        "rounding keeps them apart. Use method lp or pi."
    )


def _until_the_end(mdp: FiniteMDP, tolerance: float, max_iterations: int) -> FiniteSolution:
    """For a shortest path problem. Values are compared with those of their own policy in every state."""
    h = Potential.of(backward_induction(mdp, mdp.cost)[1] if mdp.criterion.stages else np.zeros(mdp.size))
    sweeps, earlier, best = None, np.inf, np.inf
    try:
        for iterations in range(0, max_iterations + 1, BLOCK):
            score, _ = scores(mdp, h)
            greedy = least(mdp, score * _jump_times(mdp))
            pairs = route_to(mdp, greedy, mdp.ended)
            assert pairs is not None
            policy = Policy(mdp, pairs)
            progress.checkpoint(f"value iteration {iterations:,} on {mdp.size:,} states")
            allowed = allowed_width(policy, h.at_start(mdp), tolerance)
            change = float(np.abs(score * _jump_times(mdp))[greedy].max())
            # Each test solves the policy's equations, so it waits until the change has halved.
            if change <= min(earlier / 2, max(allowed, tolerance * np.abs(h.high).max())):
                earlier = change
                if solution := _confirmed(policy, h, tolerance, iterations):
                    return solution
                if change == 0 or mdp.criterion.stages:
                    break
            if iterations == BLOCK and not np.array_equal(pairs, greedy):
                # From below, values creep up at the pace of the cheapest cycle. From above, no cycle tempts.
                h = Totals(policy).of(mdp.cost[pairs])[0]
                score, _ = scores(mdp, h)
            if iterations % (100 * BLOCK) == 0:
                if iterations > 20 * mdp.size and change > 0.9 * best:
                    break
                best = change
            sweeps = sweeps or _Sweeps(mdp)
            h = h.plus(sweeps.run(score))
    except progress.OutOfTime:
        return total.stopped(policy, h, "vi", iterations)
    raise ConvergenceError(
        f"Value iteration did not converge: after {iterations:,} sweeps, no bracket confirms its values. "
        "Either the process ends too slowly for it, or rounding is in the way. Use method lp or pi."
    )


def _confirmed(policy: Policy, h: Potential, tolerance: float, iterations: int) -> FiniteSolution | None:
    mdp, totals = policy.mdp, Totals(policy)
    own, cost = totals.of(mdp.cost[policy.pairs])[0], h.at_start(mdp)
    allowed = allowed_width(policy, cost, tolerance)
    if (np.abs(h.high - own.high) > np.maximum(allowed, tolerance * np.abs(own.high))).any():
        return None
    lower, upper = total.bracket(totals, own, allowed / 2)
    bounds = min(lower, cost), max(upper, cost)
    if not bounds[1] - bounds[0] <= allowed:
        return None
    return checked(total.evaluation_at(policy, h), bounds, tolerance, "vi", iterations=iterations or 1)


def _jump_times(mdp: FiniteMDP) -> Floats:
    """Each pair's mean time to its next jump. One that never jumps gets a time that rules it out."""
    leaving = mdp.outflow + mdp.criterion.discount
    return np.divide(1, leaving, out=np.full(len(leaving), 1e100), where=leaving > 0)


class _Sweeps:
    """Iterates on the change in h, with the current scores as costs, so rounding shrinks with the change."""

    def __init__(self, mdp: FiniteMDP) -> None:
        self.mdp = mdp
        step = 1 / (1.1 * float(mdp.outflow.max()) + mdp.criterion.discount or 1.0)
        self.steps = _jump_times(mdp) if mdp.criterion.ends else np.full(len(mdp.cost), step)
        # Rows are grouped by their rank within the state, so that the minimum is a few vector operations.
        rank = np.arange(len(mdp.cost)) - mdp.offsets[mdp.owners]
        self.states = np.argsort(-np.diff(mdp.offsets), kind="stable")
        position = np.argsort(self.states)
        self.order = np.lexsort((position[mdp.owners], rank))
        self.ends = np.cumsum(np.bincount(rank)).tolist()
        self.generator = csr_array(mdp.generator() * self.steps[:, None])[self.order][:, self.states]
        self.position = position

    def run(self, score: Floats) -> Floats:
        relative = not self.mdp.criterion.ends
        cost = ((score - score.min() if relative else score) * self.steps)[self.order]
        change, start = np.zeros(self.mdp.size), self.position[self.mdp.start]
        for _ in range(BLOCK):
            rows = self.generator @ change
            rows += cost
            best = rows[: self.ends[0]]
            for first, last in zip(self.ends, self.ends[1:], strict=False):
                np.minimum(best[: last - first], rows[first:last], out=best[: last - first])
            change += best - best[start] if relative else best
            progress.checkpoint()
        return change[self.position]

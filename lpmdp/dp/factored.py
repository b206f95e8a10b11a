"""Plain sweeps on transitions in factors, under average or discounted cost:

    h <- h + STEP (m - m[anchor]),      m(s) = min_a c(s, a) + beta (P h)(s, a) - h(s).

The optimal g lies between min m and max m. Most models in discrete time forget their state in a few periods,
and then that bracket closes in some tens of sweeps. Where it closes slowly, each function here gives up, and
its caller solves the policy's equations instead.
"""

from collections.abc import Callable
from functools import partial
from math import log

import numpy as np

from lpmdp import progress
from lpmdp.mdp.bellman import EPSILON, Potential, allowed_width
from lpmdp.mdp.model import FiniteMDP
from lpmdp.mdp.policy import Policy
from lpmdp.mdp.solution import FiniteEvaluation, FiniteSolution, checked
from lpmdp.mdp.states import Floats
from lpmdp.mdp.transitions import Factored

STEP = 0.9
"""A step short of 1 lets periodic chains settle, and slows the others by a tenth."""
AIM = 0.1
"""The bracket is narrowed to this share of the tolerance, so that ties and the last digits can be read."""
WINDOW = 15
"""The bracket's pace is measured over this many steps."""
FEWEST, ENTRIES_PER_SWEEP = 200, 10_000
"""Sweeps give up if they would need more than the first, or than the entries of the policy's chain over the
second: the larger that chain, the dearer it is to write out and solve."""
POLICY_SWEEPS = 8
"""The most sweeps under the present policy alone that follow one over all pairs."""

Occupation = Callable[[Policy], Floats]


class _Pace:
    """Tells from the widths so far whether a goal will be met within a number of sweeps."""

    def __init__(self, chain: Factored, fewest: int = FEWEST) -> None:
        self.chain, self.fewest, self.widths = chain, fewest, list[float]()

    def is_too_slow(self, width: float, goal: float) -> bool:
        self.widths.append(width)
        if len(self.widths) < 2 * WINDOW:
            return not np.isfinite(width)
        fall = log(self.widths[-1 - WINDOW] / width) / WINDOW
        patience = max(self.fewest, self.chain.nnz / ENTRIES_PER_SWEEP)
        # A bracket may stand still while a distant state drains, so some sweeps are always given.
        return len(self.widths) > 2 * patience**0.5 and log(width / (goal or 1e-300)) > fall * patience


def swept_optimum(
    mdp: FiniteMDP,
    tolerance: float,
    values: Floats | None,
    method: str,
    occupation: Occupation,
    patience: int = FEWEST,
) -> FiniteSolution:
    """The checked optimum or, if time runs out or the sweeps give up, the policy so far, not converged.

    Method "pi" is modified policy iteration, and "vi" is plain value iteration.
    """
    flows, anchor, criterion = mdp.flows, mdp.anchor, mdp.criterion
    h = np.zeros(mdp.size) if values is None else values - values[anchor]
    pace = _Pace(flows[mdp.offsets[:-1]], patience)
    while True:
        score, pairs = flows.minima(mdp.offsets, mdp.cost, h)
        score -= h
        low, high, policy = float(score.min()), float(score.max()), Policy(mdp, pairs)
        rounding = EPSILON * (flows.terms + 4) * (4 * float(np.abs(h).max()) + max(-low, high))
        bounds = criterion.bracket(low - rounding, high + rounding, mdp.at_start(h))
        if len(pace.widths) % WINDOW == 0:
            floor = allowed_width(policy, 0.0, tolerance)
        allowed = max(tolerance * min(map(abs, bounds)), floor) / criterion.span - 2 * rounding
        answer = policy, np.full(mdp.size, (low + high) / 2), Potential.of(h)
        sweeps, goal = len(pace.widths) + 1, min(allowed, max(AIM * allowed, rounding / 10))
        if high - low <= goal:
            evaluation = FiniteEvaluation(*answer, partial(occupation, policy))
            return checked(evaluation, bounds, tolerance, method, iterations=sweeps)
        progress.report(f"sweep {sweeps:,} on {mdp.size:,} states: bounds {bounds[1] - bounds[0]:.3g} apart")
        if progress.seconds_left() <= 0 or pace.is_too_slow(max(high - low, 1e-300), max(goal, 0.0)):
            unknown = np.full(mdp.size, np.nan)
            return FiniteSolution(
                policy, unknown, answer[2], unknown, bounds, method, sweeps, converged=False
            )
        _step(h, score, anchor)
        if method == "pi" and (count := min(int(2 * (flows.work / pace.chain.work - 1)), POLICY_SWEEPS)):
            _follow(policy, h, count)


def _step(h: Floats, score: Floats, anchor: int) -> None:
    """`score` is used up."""
    score -= score[anchor]
    score *= STEP
    h += score


def _follow(policy: Policy, h: Floats, sweeps: int) -> None:
    cost = policy.per_state(policy.mdp.cost)
    for _ in range(sweeps):
        _step(h, _scores(policy, cost, h), policy.mdp.anchor)


def _scores(policy: Policy, cost: Floats, h: Floats) -> Floats:
    score = policy.flows @ h
    score += cost
    score -= h
    return score


def swept_values(policy: Policy, cost: Floats, enough: float) -> tuple[Floats, Potential] | None:
    """g and h of a policy under a cost for each state, with a residual of `enough` or of rounding."""
    mdp, pace = policy.mdp, _Pace(policy.flows)
    h = np.zeros(mdp.size)
    while True:
        progress.checkpoint()
        score = _scores(policy, cost, h)
        low, high = float(score.min()), float(score.max())
        goal = max(enough, 32 * EPSILON * (float(np.abs(h).max()) + abs(high)))
        if high - low <= goal:
            return np.full(mdp.size, (low + high) / 2), Potential.of(h)
        if pace.is_too_slow(high - low, goal):
            return None
        _step(h, score, mdp.anchor)


def swept_occupation(policy: Policy) -> Floats | None:
    """The shares of time from the start, once one more period moves no more than rounding does."""
    mdp, pace, goal = policy.mdp, _Pace(policy.flows), 64 * EPSILON
    shares, restarts = mdp.initial.copy(), mdp.criterion.discount * mdp.initial[mdp.starts]
    while True:
        progress.checkpoint()
        change = shares @ policy.flows
        change[mdp.starts] += restarts
        change -= shares
        if (moved := float(np.abs(change).sum())) <= goal:
            return shares / shares.sum()
        if pace.is_too_slow(moved, goal):
            return None
        change *= STEP
        shares += change

"""Total cost and finite horizons: policy iteration among the policies that end, and the bracket.

For any h that is 0 at the end, a policy's total is h(start) plus the total of its scores. So if u makes the
score of h + u at least 0 for every pair, no policy that ends costs less than (h + u)(start). Such a u is the
least total of the scores, each lowered a little to leave room for rounding. It is found by policy iteration,
but the bound rests only on the inequality, which is checked. The policy's upper bound is its mirror image.

Where free moves join states of nearly one value, a policy can linger for 1e15 steps, and the room for
rounding adds up. The lower bound then comes from an easier problem, in which each plateau is a single state.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np

from lpmdp import progress
from lpmdp.dp import rational
from lpmdp.dp.backward import backward_induction
from lpmdp.dp.evaluation import Totals, occupation
from lpmdp.errors import ConvergenceError
from lpmdp.mdp.bellman import EPSILON, Potential, allowed_width, drift, scores
from lpmdp.mdp.chain import leads_to
from lpmdp.mdp.endings import Endings, without_plateaus
from lpmdp.mdp.model import FiniteMDP
from lpmdp.mdp.policy import Policy, least
from lpmdp.mdp.solution import FiniteEvaluation, FiniteSolution, checked
from lpmdp.mdp.states import Floats, Ints

ITERATIONS = 1000
"""Iteration stops with an error after this many steps, plus one for each state."""
TIE = 1e-14
"""Two actions are tied if one use of either changes the state's value by less than this share."""
ROUNDS = 100
"""The most policies that the search for a lower bound tries."""
FLAT = (1e-4, 1e-2, 1.0)
"""Neighbours share a plateau if their values differ by these shares of the allowed width, tried in turn."""


def total_iteration(endings: Endings, tolerance: float, pairs: Ints) -> FiniteSolution:
    """Policy iteration from `pairs`: in floats or, where they fail and the model is small, in fractions."""
    mdp, pairs = endings.merged, endings.merge_pairs(pairs)
    try:
        return lift(endings, _in_floats(mdp, tolerance, pairs))
    except ConvergenceError:
        if not rational.fits(mdp):
            raise
    return lift(endings, rational.rational_iteration(mdp, tolerance, pairs))


def _in_floats(mdp: FiniteMDP, tolerance: float, pairs: Ints) -> FiniteSolution:
    iterations = 0
    try:
        for iterations, (evaluation, totals) in enumerate(steps(mdp, pairs), 1):  # noqa: B007
            progress.checkpoint(f"policy iteration {iterations} on {mdp.size:,} states")
            if iterations > ITERATIONS + mdp.size:
                raise ConvergenceError(
                    f"Policy iteration was still changing actions after {iterations:,} iterations. Use "
                    "method lp."
                )
        width = allowed_width(evaluation.policy, evaluation.cost, tolerance)
        bounds = bracket(totals, evaluation.potential, width)
        return checked(evaluation, bounds, tolerance, "pi", iterations=iterations)
    except progress.OutOfTime:
        if not iterations:
            return stopped(Policy(mdp, pairs), Potential.of(np.zeros(mdp.size)), "pi", 0)
    answer = stopped(evaluation.policy, evaluation.potential, "pi", iterations)
    with suppress(ConvergenceError, progress.OutOfTime):
        if np.isfinite(upper := _upper(totals, evaluation.potential)):
            return replace(answer, gain=evaluation.gain, bounds=(answer.bounds[0], upper))
    return answer


def steps(mdp: FiniteMDP, pairs: Ints) -> Iterator[tuple[FiniteEvaluation, Totals]]:
    """Each policy on the way from one that ends, evaluated. The last cannot be improved."""
    while True:
        totals = Totals(Policy(mdp, pairs))
        h, _ = totals.of(mdp.cost[pairs])
        yield evaluation_at(totals.policy, h), totals
        score, error = scores(mdp, h)
        error += TIE * np.abs(h.high[mdp.owners]) * mdp.outflow
        best = least(mdp, score + error)
        better = _switch(mdp, pairs, np.where((score + error)[best] < (score - error)[pairs], best, pairs))
        if np.array_equal(better, pairs):
            return
        totals.release()
        pairs = better


def _switch(mdp: FiniteMDP, pairs: Ints, wanted: Ints) -> Ints:
    """`wanted`, except where rounding has made it close a cycle, from which the process would never end."""
    if mdp.criterion.stages or np.array_equal(pairs, wanted):
        return wanted
    return np.where(leads_to(mdp.rates[wanted], mdp.ended), wanted, pairs)


def evaluation_at(policy: Policy, h: Potential) -> FiniteEvaluation:
    """The evaluation of a policy that ends, whose values are h."""
    return FiniteEvaluation(policy, np.zeros(policy.mdp.size), h, partial(occupation, policy))


def bracket(totals: Totals, h: Potential, width: float) -> tuple[float, float]:
    """A lower bound on the optimum and an upper bound on the policy's cost, each infinite if unproved.

    The search for the lower one ends when they are within `width`.
    """
    upper = _upper(totals, h)
    for share in () if totals.policy.mdp.criterion.stages else FLAT:
        if upper - (lower := _lower_by_plateaus(totals.policy, h, share * width)) <= width:
            return lower, upper
    return _lower(totals, h), upper


def _room(score: Floats, error: Floats, pairs: Ints) -> Floats:
    room = (np.abs(score) + error)[pairs] / 16
    return room + 1e-9 * room.max()


def _upper(totals: Totals, h: Potential) -> float:
    mdp, pairs = totals.policy.mdp, totals.policy.pairs
    score, error = scores(mdp, h)
    rise, _ = totals.of((score + error)[pairs] + _room(score, error, pairs))
    change, rounding = _drift(mdp, rise)
    if not ((score + error + change + rounding)[pairs] <= 0).all():
        return np.inf
    return h.at_start(mdp) + rise.at_start(mdp) + 4 * EPSILON * mdp.at_start(np.abs(h.high))


def _lower(totals: Totals, h: Potential) -> float:
    mdp = totals.policy.mdp
    score, error = scores(mdp, h)
    below = _least_total(totals, score - error, _room(score, error, totals.policy.pairs))
    return h.at_start(mdp) + below - 4 * EPSILON * mdp.at_start(np.abs(h.high))


def _lower_by_plateaus(policy: Policy, h: Potential, flat: float) -> float:
    """The lower bound of the easier problem, or minus infinity if there is no plateau."""
    if (easier := without_plateaus(policy.mdp, policy.pairs, h.high, flat)) is None:
        return -np.inf
    for evaluation, totals in islice(steps(*easier), ROUNDS):  # noqa: B007
        progress.checkpoint()
    return _lower(totals, evaluation.potential)


def _drift(mdp: FiniteMDP, u: Potential) -> tuple[Floats, Floats]:
    """Q u - alpha u for every pair, and a bound on its rounding error."""
    change, magnitude = drift(mdp.rates, mdp.owners, u, mdp.criterion.discount)
    return change, EPSILON * magnitude * (np.diff(mdp.rates.indptr) + 4)


def _least_total(totals: Totals, cost: Floats, room: Floats) -> float:
    """A proved lower bound on the total of `cost` under any policy that ends."""
    mdp, pairs = totals.policy.mdp, totals.policy.pairs
    for attempt in range(ROUNDS):
        u, _ = totals.of(cost[pairs] - room)
        change, rounding = _drift(mdp, u)
        slack = cost + change - rounding
        if (slack >= 0).all():
            return u.at_start(mdp)
        if mdp.criterion.stages and attempt == 0:
            better = backward_induction(mdp, cost - room[mdp.owners])[0]
        else:
            worst = least(mdp, slack)
            better = _switch(mdp, pairs, np.where(slack[worst] < 0, worst, pairs))
        if np.array_equal(better, pairs):
            room = np.maximum(room, -2 * slack[pairs])
        else:
            totals.release()
            pairs, totals = better, Totals(Policy(mdp, better))
    return -np.inf


def stopped(policy: Policy, h: Potential, method: str, iterations: int) -> FiniteSolution:
    """What is known when time runs out: a policy, and that a total of costs is at least 0 if they all are."""
    unknown = np.full(policy.mdp.size, np.nan)
    bounds = 0.0 if policy.mdp.cost.min() >= 0 else -np.inf, np.inf
    return FiniteSolution(policy, unknown, h, unknown, bounds, method, iterations, converged=False)


def lift(endings: Endings, solution: FiniteSolution) -> FiniteSolution:
    """A solution of `endings.merged` as one of the MDP itself."""
    if endings.is_plain:
        return solution
    mdp, notes = endings.mdp, solution.notes
    policy = Policy(mdp, endings.lift_pairs(solution.policy.pairs))
    if (count := int(endings.traps.sum())) > 0:
        others = f" and {count - 1:,} more" if count > 1 else ""
        trap = mdp.states.named(int(np.argmax(endings.traps)))
        notes += (
            f"From state {trap!r}{others}, no policy is sure to end, "
            f"and the total {mdp.objective} is infinite. The optimal policy never goes there.",
        )
    return replace(
        solution,
        policy=policy,
        gain=np.where(endings.traps, np.inf, solution.gain[endings.places]),
        potential=endings.lift_values(solution.potential),
        shares=partial(occupation, policy) if solution.converged else np.full(mdp.size, np.nan),
        notes=notes,
    )

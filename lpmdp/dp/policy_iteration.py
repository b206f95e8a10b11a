"""Howard's policy iteration, in its multichain form (Puterman, *Markov Decision Processes*).

Evaluate the policy, then in each state move to the action with the least Q g and, among those, the least
score. A state keeps its action unless another is better by more than a quarter of the tolerance, so ties
cannot cycle. When no state changes, the Bellman bracket decides whether the answer stands.

On a long chain the steps can be as many as the states. So once they have taken as long as the interior-point
method would, the iteration starts again from that method's policy.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from lpmdp import progress
from lpmdp.dp import extended, interior, rational
from lpmdp.dp.backward import backward_induction
from lpmdp.dp.cycles import finite_endings
from lpmdp.dp.evaluation import attempt, is_accurate, is_broad, occupation
from lpmdp.dp.factored import swept_optimum
from lpmdp.dp.staged import staged_optimum
from lpmdp.dp.total import lift, total_iteration
from lpmdp.errors import ConvergenceError, TooLargeError
from lpmdp.mdp.bellman import EPSILON, Potential, allowed_width, scores
from lpmdp.mdp.chain import reachability, reached, route_to
from lpmdp.mdp.criteria import Discounted
from lpmdp.mdp.endings import Endings
from lpmdp.mdp.model import FiniteMDP
from lpmdp.mdp.policy import Policy, least
from lpmdp.mdp.solution import FiniteEvaluation, FiniteSolution, checked, unfinished
from lpmdp.mdp.states import Floats, Ints, Mask

ITERATIONS = 1000
"""Exact iteration stops with an error after this many steps, plus one for each state."""
WILD = 30
"""It also stops after this many evaluations that are plainly wrong, since those only lead it in circles.
A large model's count for more."""


def policy_iteration(
    mdp: FiniteMDP, tolerance: float, pairs: Ints | None = None, values: Floats | None = None
) -> FiniteSolution:
    """The checked optimum. `pairs` and `values` are a first guess; a finite horizon needs none."""
    if mdp.is_factored:
        return _in_factors(mdp, tolerance, values)
    if mdp.criterion.stages:
        pairs = backward_induction(mdp, mdp.cost)[0]
    elif pairs is None:
        pairs = first_policy(mdp)
    if mdp.criterion.ends:
        return exact_iteration(mdp, tolerance, pairs)
    if not is_broad(mdp):
        return exact_iteration(mdp, tolerance, pairs)
    from lpmdp.dp.inexact import InexactIteration  # It loads the compiled kernels.

    search = InexactIteration(mdp, pairs, values, tolerance)
    try:
        if search.run():
            with suppress(ConvergenceError):
                return checked(
                    search.evaluation(), search.bracket(), tolerance, "pi", iterations=search.iterations
                )
    except progress.OutOfTime:
        _, pairs, values = search.best
        return unfinished(Policy(mdp, pairs), Potential.of(values), "pi", search.iterations)
    pairs = search.pairs
    del search
    return exact_iteration(mdp, tolerance, pairs)


def _in_factors(mdp: FiniteMDP, tolerance: float, values: Floats | None) -> FiniteSolution:
    """By sweeps or, where their bracket closes slowly, by exact steps that write out one chain at a time."""
    try:
        if mdp.criterion.stages:
            return staged_optimum(mdp, tolerance, "pi")
        swept = swept_optimum(mdp, tolerance, values, "pi", occupation)
        if swept.converged or progress.seconds_left() <= 0:
            return swept
        return _in_floats(mdp, tolerance, swept.policy.pairs)
    except ConvergenceError:
        with suppress(TooLargeError):  # A stored matrix has a finer bracket.
            return policy_iteration(replace(mdp, transitions=mdp.matrix), tolerance)
        raise


def exact_iteration(mdp: FiniteMDP, tolerance: float, pairs: Ints) -> FiniteSolution:
    """Evaluate every policy exactly: in floats or, where they fail, in fractions or in many digits."""
    if mdp.is_factored and mdp.criterion.stages:
        return staged_optimum(mdp, tolerance, "pi")
    if mdp.criterion.ends:
        return total_iteration(endings_of(mdp), tolerance, pairs)
    try:
        return _in_floats(mdp, tolerance, pairs)
    except ConvergenceError:
        if not rational.fits(mdp):
            with suppress(ConvergenceError):
                if extended.fits(mdp):
                    return extended.extended_iteration(mdp, tolerance, pairs)
            raise
    return rational.rational_iteration(mdp, tolerance, pairs)


def in_fractions(mdp: FiniteMDP, tolerance: float, pairs: Ints) -> FiniteSolution:
    """Policy iteration without rounding, for an MDP that `rational.fits`."""
    if not mdp.criterion.ends:
        return rational.rational_iteration(mdp, tolerance, pairs)
    endings = endings_of(mdp)
    return lift(endings, rational.rational_iteration(endings.merged, tolerance, endings.merge_pairs(pairs)))


def endings_of(mdp: FiniteMDP) -> Endings:
    """How the MDP ends. Raises `EndlessError` if its least total is infinite or undefined."""

    def cheapest_cycles(part: FiniteMDP) -> FiniteEvaluation:
        if rational.fits(part):
            return rational.rational_iteration(part, 1e-12, first_policy(part))
        if not (optimum := policy_iteration(part, 1e-10)).converged:
            raise progress.OutOfTime("looking for cycles that gain")
        return optimum

    return finite_endings(mdp, cheapest_cycles)


def _in_floats(mdp: FiniteMDP, tolerance: float, pairs: Ints) -> FiniteSolution:
    iterations, last = 0, None
    try:
        progress.checkpoint()
        for iterations, last in enumerate(_with_restart(mdp, tolerance, pairs), 1):  # noqa: B007
            progress.checkpoint(f"policy iteration {iterations} on {mdp.size:,} states")
            if iterations > ITERATIONS + mdp.size:
                raise ConvergenceError(
                    f"Policy iteration was still changing actions after {iterations:,} iterations. "
                    "Raise the tolerance."
                )
    except progress.OutOfTime:
        if last is None:
            return unfinished(Policy(mdp, pairs), Potential.of(np.zeros(mdp.size)), "pi", 0)
        return _stopped(last, iterations)
    assert last is not None
    everywhere = np.ones(mdp.size, dtype=bool)
    try:
        return checked(last, _bracket(last, everywhere, everywhere), tolerance, "pi", iterations=iterations)
    except ConvergenceError:
        if rational.fits(mdp):
            raise
    # Rounding in a state that the start cannot reach has no bearing on the cost.
    bounds = _bracket(last, reached(reachability(mdp), mdp.starts), reached(last.policy.rates, mdp.starts))
    return checked(last, bounds, tolerance, "pi", iterations=iterations)


def _with_restart(mdp: FiniteMDP, tolerance: float, pairs: Ints) -> Iterator[FiniteEvaluation]:
    """The `steps` from `pairs` and, if they are many, those from the interior-point method's policy."""
    patience = None if mdp.is_factored else interior.effort(mdp)  # That method needs the matrix.
    for count, evaluation in enumerate(steps(mdp, tolerance, pairs)):
        yield evaluation
        if count == patience and interior.fits(mdp):
            yield from steps(mdp, tolerance, interior.interior_policy(mdp))
            return


def _stopped(evaluation: FiniteEvaluation, iterations: int) -> FiniteSolution:
    policy, h, gain = evaluation.policy, evaluation.potential, evaluation.gain
    residual = np.abs(scores(policy.mdp, h)[0][policy.pairs] - gain).max()
    evaluated = is_accurate(residual, policy.per_state(policy.mdp.cost))
    return unfinished(policy, h, "pi", iterations, gain if evaluated else np.nan)


def _bracket(evaluation: FiniteEvaluation, possible: Mask, visited: Mask) -> tuple[float, float]:
    """The Bellman bracket, where no action leaves the states `possible` and the policy stays in `visited`.

    With a gain per state, no pair may lower Q g, and only pairs with Q g = 0 can be used for ever. So the
    gains are off by at most the residual of those pairs. Here Q g is compared with 0 to rounding.
    """
    mdp, gain, h = evaluation.mdp, evaluation.gain, evaluation.potential
    score, error = scores(mdp, h)
    lasting, level = possible[mdp.owners], 0.0
    if np.ptp(gain) > 0:
        slope, noise = gain_drift(evaluation)
        if not (slope < -noise)[lasting].any():
            score -= gain[mdp.owners]
            lasting, level = lasting & (slope <= noise), mdp.at_start(gain)
    ends = (score - error)[lasting].min(), (score + error)[evaluation.policy.pairs[visited]].max()
    return mdp.criterion.bracket(level + float(ends[0]), level + float(ends[1]), h.at_start(mdp))


def first_policy(mdp: FiniteMDP) -> Ints:
    """The pairs that the system suggests, or else the cheapest."""
    if mdp.hints.actions is None:
        return least(mdp, mdp.cost)
    hinted = mdp.pairs_of(mdp.hints.actions)
    return np.where(hinted >= 0, hinted, mdp.offsets[:-1])


def steps(mdp: FiniteMDP, tolerance: float, pairs: Ints, reroute: bool = True) -> Iterator[FiniteEvaluation]:
    """Each policy on the way, evaluated. The last cannot be improved.

    With `reroute`, a multichain policy is first sent to its best class, which Howard's method does not do.
    """
    anchor, wild = mdp.anchor, 0
    while True:
        policy = Policy(mdp, pairs)
        cost = policy.per_state(mdp.cost)
        evaluation, classes, residual = attempt(policy, cost, anchor)
        if not residual <= 1e-3 * np.abs(cost).max():
            wild += 1
            if wild == 1 and mdp.criterion.has_gain and not rational.fits(mdp):
                pairs = _far_sighted(mdp, pairs)
                continue
            if wild * (1 + mdp.size // 2000) > WILD and wild > 2:
                raise ConvergenceError(
                    "Policy iteration keeps meeting policies whose equations floating point cannot solve: "
                    "some states are left too rarely. Check that the model is stable, or discount it."
                )
        anchor = anchor if callable(evaluation.shares) else int(np.argmax(evaluation.shares))
        gains = np.where(classes >= 0, evaluation.gain, np.inf)
        if reroute and classes.max() > 0 and np.ptp(gains[classes >= 0]) > margin(evaluation, tolerance):
            # Sending every state to the best class at once saves the many steps that Q g would take.
            routed = route_to(mdp, pairs, classes == classes[np.argmin(gains)])
            reroute = routed is not None
            if routed is not None:
                pairs = routed
                continue
        yield evaluation
        pairs = improve(evaluation, tolerance)
        if np.array_equal(pairs, policy.pairs):
            return


def _far_sighted(mdp: FiniteMDP, pairs: Ints) -> Ints:
    """The best policy under a very slight discount, which keeps the values of any policy within reach."""
    slight = replace(mdp, criterion=Discounted(interior.SLIGHT * float(mdp.outflow.max())), time="continuous")
    with suppress(ConvergenceError):
        return policy_iteration(slight, 1e-6, pairs).policy.pairs
    return pairs


def margin(evaluation: FiniteEvaluation, tolerance: float) -> float:
    """The difference in score below which two actions count as tied."""
    mdp = evaluation.mdp
    return allowed_width(evaluation.policy, evaluation.cost, tolerance) / mdp.criterion.span / 4


def gain_drift(evaluation: FiniteEvaluation) -> tuple[Floats, Floats]:
    """Q g for every pair, and the size below which it is rounding.

    Moves between states of one gain count for neither, so that a fast one cannot hide a slow exit.
    """
    mdp, gain, moves = evaluation.mdp, evaluation.gain, evaluation.mdp.rates.tocoo()
    there, here = gain[moves.col], gain[mdp.owners[moves.row]]
    rounding = 16 * EPSILON * (np.abs(there) + np.abs(here))
    rates = moves.data * (np.abs(there - here) > rounding)
    slope, noise = (
        np.bincount(moves.row, rates * x, len(mdp.cost)).astype(float) for x in (there - here, rounding)
    )
    slope[evaluation.policy.pairs] = 0.0  # That is the equation that g solves.
    return slope, noise


def improve(evaluation: FiniteEvaluation, tolerance: float) -> Ints:
    """The next policy's pairs."""
    mdp, pairs = evaluation.mdp, evaluation.policy.pairs
    score, error = scores(mdp, evaluation.potential)
    if np.ptp(evaluation.gain) > 0:
        slope, noise = gain_drift(evaluation)
        steepest = least(mdp, slope + noise)
        if (falls := (slope + noise)[steepest] < 0).any():
            return np.where(falls, steepest, pairs)
        score[slope > noise] = np.inf
    best = least(mdp, score)
    gains = score[pairs] - score[best] > margin(evaluation, tolerance) + error[pairs] + error[best]
    return np.where(gains, best, pairs)

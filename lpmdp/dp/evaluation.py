"""Exact evaluation of a policy: a linear solve, refined until its residual is at rounding level."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
from scipy.sparse import csr_array, diags_array

from lpmdp import progress
from lpmdp.dp import extended, rational
from lpmdp.dp.backward import Substitution
from lpmdp.dp.direct import DirectSolver
from lpmdp.dp.factored import swept_occupation, swept_values
from lpmdp.dp.factors import Factorise, Factors, Inverse, front, sparse_lu
from lpmdp.dp.staged import staged_evaluation, staged_times
from lpmdp.errors import ConvergenceError
from lpmdp.mdp.bellman import EPSILON, Potential, drift
from lpmdp.mdp.endings import endless_totals
from lpmdp.mdp.model import FiniteMDP
from lpmdp.mdp.policy import Policy
from lpmdp.mdp.solution import FiniteEvaluation
from lpmdp.mdp.states import Floats, Ints

REFINEMENTS = 12
DIRECT_WORK = 3e9
"""Below this `band_work`, one sparse LU is quicker than loading the compiled kernels."""
SEARCH_WORK = 1e8
"""Above this `band_work`, iteration is quicker than an LU once the kernels are loaded."""
THIN = 100
"""With this many times more states than its squared bandwidth, a chain is too long for that."""
SIDE_ACCURACY = 1e-9
DENSE_STATES = 50
QUICK_FRONT, WIDEST_FRONT, MOST_WORK = 1000, 4000, 3e12
"""An LU comes after iteration beyond the first `front`. It is never started beyond the second, or where the
states times the squared front exceed the third."""
PACE = 5e9
"""An LU takes about the cube of its front over this, in seconds. It cannot be interrupted."""

Answer = TypeVar("Answer")


def band_work(rates: csr_array, offsets: Ints | None = None, samples: int = 499) -> float:
    """States times the square of the bandwidth: the cost of a banded LU, from a sample of the rows."""
    rows = np.arange(0, rates.shape[0], 1 + rates.shape[0] // samples)
    sample = rates[rows]
    states = np.repeat(
        rows if offsets is None else np.searchsorted(offsets, rows.astype(offsets.dtype), "right") - 1,
        np.diff(sample.indptr),
    )
    return rates.shape[1] * float(np.abs(sample.indices - states).max(initial=0)) ** 2


def is_broad(mdp: FiniteMDP) -> bool:
    """Whether policy iteration solves this MDP's chains by iteration rather than by an LU."""
    if mdp.is_factored:
        return False
    work = band_work(mdp.rates, mdp.offsets)
    return work > SEARCH_WORK and mdp.size**2 < THIN * work


def evaluate(policy: Policy, cost: Floats | None = None) -> FiniteEvaluation:
    """The policy's evaluation under the MDP's cost, or under another cost rate per state.

    A large chain raises `OutOfTime` when time is up, and so does its `occupation`.
    """
    cost = policy.per_state(policy.mdp.cost) if cost is None else cost
    if swept := _in_factors(policy, cost, 0.0):
        return swept
    if policy.mdp.criterion.ends:
        return _total_evaluation(policy, cost)
    evaluation, _, error = attempt(policy, cost, policy.mdp.anchor)
    if rational.fits(policy.mdp) and not error <= 1e-12 * abs(evaluation.occupation @ cost):
        return rational.rational_evaluation(policy, cost)
    if not is_accurate(error, cost) and extended.fits(policy.mdp):
        with suppress(ConvergenceError):
            return extended.extended_evaluation(policy, cost)
    _require_accuracy(error, cost)
    return evaluation


def side_evaluation(main: FiniteEvaluation, cost: Floats) -> FiniteEvaluation:
    """The same policy under another cost rate per state, such as the uncertainty of the first.

    It is to be compared with `main`, so a residual of `SIDE_ACCURACY` times that cost's rate is enough.
    """
    mdp, policy = main.mdp, main.policy
    enough = SIDE_ACCURACY * abs(main.cost) / mdp.criterion.span
    if swept := _in_factors(policy, cost, enough):
        return swept
    if not mdp.criterion.ends and is_broad(mdp) and _classes(policy).max() == 0:
        from lpmdp.dp.iterative import LUMPING, IterativeSolver

        progress.checkpoint()
        with suppress(ConvergenceError):
            solver = IterativeSolver(policy.rates, mdp.criterion.discount, mdp.anchor, LUMPING, enough=enough)
            evaluation, error = _refine(policy, solver, cost, enough)
            if error <= enough or is_accurate(error, cost):
                return evaluation
    return evaluate(policy, cost)


def _in_factors(policy: Policy, cost: Floats, enough: float) -> FiniteEvaluation | None:
    """The evaluation without a matrix, if the chain is in factors and its sweeps converge quickly."""
    if not policy.is_factored:
        return None
    if policy.mdp.criterion.stages:
        return staged_evaluation(policy, cost)
    found = swept_values(policy, cost, enough)
    return found and FiniteEvaluation(policy, *found, partial(occupation, policy))


def _total_evaluation(policy: Policy, cost: Floats) -> FiniteEvaluation:
    totals = Totals(policy)
    h, error = totals.of(cost)
    evaluation = FiniteEvaluation(policy, np.zeros(len(cost)), h, partial(occupation, policy))
    if rational.fits(policy.mdp) and not error * totals.times().sum() <= 1e-12 * abs(evaluation.cost):
        evaluation = rational.rational_evaluation(policy, cost)
    else:
        _require_accuracy(error, cost)
    return replace(evaluation, gain=endless_totals(policy, cost, totals.classes))


def _require_accuracy(error: float, cost: Floats) -> None:
    if not is_accurate(error, cost):
        raise ConvergenceError(
            f"The policy's equations could not be solved accurately (residual {error:.3g}). Some states "
            "may be left too rarely for floating point: check that the policy is stable."
        )


def is_accurate(residual: float, cost: Floats) -> bool:
    return bool(residual <= 1e-10 * np.abs(cost).max())


def attempt(policy: Policy, cost: Floats, anchor: int) -> tuple[FiniteEvaluation, Ints, float]:
    """The best solution that floats allow, each state's recurrent class (or -1), and the largest residual."""
    classes = _classes(policy)

    def solve(solver: Any) -> tuple[FiniteEvaluation, Ints, float]:
        evaluation, error = _refine(policy, solver, cost)
        if isinstance(solver, DirectSolver):
            evaluation = replace(evaluation, shares=solver.occupation(policy.mdp.initial))
        return evaluation, classes, error

    return _first(solve, _solvers(policy, classes, anchor, not _is_narrow(policy.rates)))


def occupation(policy: Policy, iterate: bool = False) -> Floats:
    """The chain's share of time in each state or, if the criterion ends, its time there until the end.

    With `iterate`, iteration is tried before an LU whatever the chain's size.
    """
    mdp = policy.mdp
    if mdp.criterion.ends:
        return staged_times(policy) if policy.is_factored else Totals(policy).times()
    progress.report(f"the stationary distribution on {mdp.size:,} states")
    if policy.is_factored and (shares := swept_occupation(policy)) is not None:
        return shares
    solvers = _solvers(policy, _classes(policy), mdp.anchor, iterate or not _is_narrow(policy.rates))
    return _first(lambda solver: solver.occupation(mdp.initial), solvers)


def passage(policy: Policy) -> Floats:
    """The mean time in each transient state, from the start state. It is 0 in the recurrent ones."""
    mdp, classes = policy.mdp, _classes(policy)
    solvers = _solvers(policy, classes, mdp.anchor, iterate=False)
    return _first(lambda solver: solver.passage(mdp.initial), solvers) * (classes < 0)


class Totals:
    """What adds up along a policy's chain until it reaches a recurrent class, as an ended state is."""

    def __init__(self, policy: Policy) -> None:
        self.policy, self.classes = policy, policy.classes
        self.passing = self.classes < 0
        kept = diags_array(self.passing.astype(float))
        self._rates = csr_array(kept @ policy.rates @ kept)
        self._rates.eliminate_zeros()
        leaving = policy.rates @ ~self.passing + policy.mdp.criterion.discount
        self._killing = np.where(self.passing, leaving, 1.0)
        self.release()

    def release(self) -> None:
        """Forget the factors, so that two policies' need never be held at once. A solve makes them again."""
        rates, killing = self._rates, self._killing
        ways = [Substitution] if self.policy.mdp.criterion.stages else _factorisations(rates)
        self._untried = (partial(factorise, rates, killing) for factorise in ways)
        self._factors: Factors | None = None

    def _solve(self, rhs: Floats, trans: str = "N") -> Floats:
        """By the factors that worked last time or, if they stall, by the next kind."""

        def solve(factors: Factors) -> Floats:
            self._factors = factors
            return factors.solve(rhs, trans) * self.passing

        if self._factors is not None:
            with suppress(ConvergenceError):
                return solve(self._factors)
        return _first(solve, self._untried)

    def of(self, cost: Floats) -> tuple[Potential, float]:
        """The total of a cost rate from each state, and the largest residual of its equation."""
        mdp, cost = self.policy.mdp, cost * self.passing
        h, residual, error = Potential.of(np.zeros(mdp.size)), cost, np.inf
        for _ in range(REFINEMENTS):
            h = h.plus(self._solve(residual))
            flow, magnitude = drift(self.policy.rates, np.arange(mdp.size), h, mdp.criterion.discount)
            residual = cost + flow
            previous, error = error, float(np.abs(residual).max())
            if (np.abs(residual) <= 4 * EPSILON * (magnitude + np.abs(cost))).all() or error >= previous / 2:
                break
        return h, error

    def times(self) -> Floats:
        """The expected time in each state, from the start state."""
        return np.abs(self._solve(self.policy.mdp.initial, "T"))


def _classes(policy: Policy) -> Ints:
    if policy.mdp.criterion.has_gain:
        return policy.classes
    return np.zeros(policy.mdp.size, dtype=np.int8)


def _solvers(policy: Policy, classes: Ints, anchor: int, iterate: bool) -> Iterator[Callable[[], Any]]:
    """The solvers that suit the chain, the most promising first."""
    rates, discount = policy.rates, policy.mdp.criterion.discount
    if iterate and classes.max() == 0:
        from lpmdp.dp.iterative import LUMPING, IterativeSolver

        # Without lumping the preconditioner is slower, but cannot lose its positive pivots.
        for lumping in (LUMPING, 0.0):
            progress.checkpoint()
            yield partial(IterativeSolver, rates, discount, anchor, lumping, policy.mdp.hints.occupation)
    for factorise in _factorisations(rates):
        yield partial(DirectSolver, rates, discount, classes, anchor, factorise)


def _is_narrow(rates: csr_array) -> bool:
    # A sample can miss the few long jumps that fill an LU, so every row has the last word.
    return band_work(rates) <= DIRECT_WORK and band_work(rates, samples=rates.shape[0] + 1) <= DIRECT_WORK


def _factorisations(rates: csr_array) -> Iterator[Factorise]:
    """The ways to solve a killed chain's equation that suit it, the most promising first."""
    size = rates.shape[0]
    if _is_narrow(rates):
        yield Inverse if size <= DENSE_STATES else sparse_lu
        return
    from lpmdp.dp.iterative import IterativeFactors

    progress.checkpoint()
    if (width := front(rates)) > QUICK_FRONT:
        yield IterativeFactors
        progress.checkpoint()
    if width <= WIDEST_FRONT and size * width**2 <= MOST_WORK and width**3 < PACE * progress.seconds_left():
        yield sparse_lu


def _first(solve: Callable[[Any], Answer], solvers: Iterator[Callable[[], Any]]) -> Answer:
    for solver in solvers:
        with suppress(ConvergenceError):
            return solve(solver())
    when = " in the time left" if progress.is_timed() else ""
    raise ConvergenceError(
        f"The iterative solver stalled on a policy's chain, which is too large to factorise{when}. "
        "Use a smaller model, or discount more heavily."
    )


def _refine(policy: Policy, solver: Any, cost: Floats, enough: float = 0.0) -> tuple[FiniteEvaluation, float]:
    """Solve, and correct until the largest residual is `enough`, or rounding, or stops falling."""
    mdp, states = policy.mdp, np.arange(policy.mdp.size)
    gain, h = np.zeros(mdp.size), Potential.of(np.zeros(mdp.size))
    residual, error = cost, np.inf
    for _ in range(REFINEMENTS):
        gain_change, change = solver.solve(residual)
        gain, h = gain + gain_change, h.plus(change)
        if len(solver.anchors) > 1:
            gain = solver.level(gain)
        flow, magnitude = drift(policy.rates, states, h, mdp.criterion.discount)
        residual = cost + flow - gain
        previous, error = error, float(np.abs(residual).max())
        if error <= max(enough, 4 * EPSILON * (magnitude + np.abs(cost)).max()) or not error < previous / 2:
            break
    return FiniteEvaluation(policy, gain, h, partial(occupation, policy)), error

"""Exact evaluation of a policy: a linear solve, refined until its residual is at rounding level."""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from lpmdp import progress
from lpmdp.dp.direct import DirectSolver
from lpmdp.errors import ConvergenceError
from lpmdp.mdp.bellman import EPSILON, Potential, drift
from lpmdp.mdp.chain import closed_classes
from lpmdp.mdp.policy import Policy
from lpmdp.mdp.solution import Performance
from lpmdp.mdp.states import Floats, Ints

REFINEMENTS = 12
DIRECT_WORK = 3e9
"""Below this `band_work`, one sparse LU is quicker than loading the compiled kernels."""


def band_work(rates: csr_array, offsets: Ints | None = None) -> float:
    """States times the square of the bandwidth: the cost of a banded LU, from a sample of the rows."""
    rows = np.arange(0, rates.shape[0], 1 + rates.shape[0] // 499)
    sample = rates[rows]
    states = np.repeat(
        rows if offsets is None else np.searchsorted(offsets, rows.astype(offsets.dtype), "right") - 1,
        np.diff(sample.indptr),
    )
    return rates.shape[1] * float(np.abs(sample.indices - states).max(initial=0)) ** 2


def evaluate(policy: Policy, cost: Floats | None = None) -> Performance:
    """The policy's performance under the MDP's cost, or under another cost rate per state."""
    cost = policy.per_state(policy.mdp.cost) if cost is None else cost
    performance, _, error = attempt(policy, cost, policy.mdp.anchor)
    if not error <= 1e-10 * np.abs(cost).max():
        raise ConvergenceError(
            f"The policy's equations could not be solved accurately (residual {error:.3g}): some states "
            "are left too rarely for floating point. Check that the policy is stable."
        )
    return performance


def attempt(policy: Policy, cost: Floats, anchor: int) -> tuple[Performance, Ints, float]:
    """The best solution that floats allow, each state's recurrent class (or -1), and the largest residual."""
    mdp, rates = policy.mdp, policy.rates
    classes = _classes(policy)
    if band_work(rates) > DIRECT_WORK and classes.max() == 0:
        from lpmdp.dp.iterative import LUMPING, IterativeSolver, Stalled

        # Without lumping the preconditioner is slower, but cannot lose its positive pivots.
        for lumping in (LUMPING, 0.0):
            with suppress(Stalled):
                performance, error = _refine(
                    policy, IterativeSolver(rates, mdp.discount, anchor, lumping), cost
                )
                return performance, classes, error
    solver = _factorised(policy, classes, anchor)
    performance, error = _refine(policy, solver, cost)
    return replace(performance, shares=solver.occupation(mdp.start)), classes, error


def occupation(policy: Policy) -> Floats:
    """A large chain's share of time in each state."""
    from lpmdp.dp.iterative import LUMPING, IterativeSolver, Stalled

    mdp, classes = policy.mdp, _classes(policy)
    progress.report(f"the stationary distribution on {mdp.size:,} states")
    for lumping in (LUMPING, 0.0) if classes.max() == 0 else ():
        with suppress(Stalled):
            return IterativeSolver(policy.rates, mdp.discount, mdp.anchor, lumping).occupation(mdp.start)
    return _factorised(policy, classes, mdp.anchor).occupation(mdp.start)


def _classes(policy: Policy) -> Ints:
    return np.zeros(policy.mdp.size, dtype=np.int8) if policy.mdp.discount else closed_classes(policy.rates)


def _factorised(policy: Policy, classes: Ints, anchor: int) -> DirectSolver:
    mdp = policy.mdp
    if mdp.size > 300_000 and band_work(policy.rates) > 3e12:
        raise ConvergenceError(
            f"A policy's chain of {mdp.size:,} states is too ill-conditioned for "
            f"the iterative solver, and too "
            "large to factorise. Use a smaller model, or a small discount rate."
        )
    return DirectSolver(policy.rates, mdp.discount, classes, anchor)


def _refine(policy: Policy, solver: Any, cost: Floats) -> tuple[Performance, float]:
    mdp, states = policy.mdp, np.arange(policy.mdp.size)
    gain, h = np.zeros(mdp.size), Potential.of(np.zeros(mdp.size))
    residual, error = cost, np.inf
    for _ in range(REFINEMENTS):
        gain_change, change = solver.solve(residual)
        gain, h = gain + gain_change, h.plus(change)
        if len(solver.anchors) > 1:
            gain = solver.level(gain)
        flow, magnitude = drift(policy.rates, states, h, mdp.discount)
        residual = cost + flow - gain
        previous, error = error, float(np.abs(residual).max())
        if error <= 4 * EPSILON * (magnitude + np.abs(cost)).max() or not error < previous / 2:
            break
    return Performance(policy, gain, h, partial(occupation, policy)), error

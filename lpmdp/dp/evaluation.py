"""Exact evaluation of a policy: a linear solve, refined until its residual is at rounding level."""

import numpy as np

from lpmdp.dp.direct import DirectSolver
from lpmdp.errors import ConvergenceError
from lpmdp.mdp.bellman import EPSILON, Potential, drift
from lpmdp.mdp.policy import Policy
from lpmdp.mdp.solution import Performance
from lpmdp.mdp.states import Floats

REFINEMENTS = 12


def solver_for(policy: Policy, anchor: int | None = None) -> DirectSolver:
    mdp = policy.mdp
    if anchor is None:
        anchor = mdp.start if mdp.hints.reference is None else mdp.hints.reference
    return DirectSolver(policy.rates, mdp.discount, anchor)


def refine(policy: Policy, solver: DirectSolver, cost: Floats) -> tuple[Floats, Potential, float]:
    """g, h and the largest residual of the policy's equation for a cost rate in each state."""
    mdp, states = policy.mdp, np.arange(policy.mdp.size)
    gain, h = np.zeros(mdp.size), Potential.of(np.zeros(mdp.size))
    residual, error = cost, np.inf
    for _ in range(REFINEMENTS):
        gain_change, change = solver.solve(residual)
        gain, h = gain + gain_change, h.plus(change)
        if len(solver.anchors) > 1:
            gain = _level(policy, solver, gain)
        flow, magnitude = drift(policy.rates, states, h, mdp.discount)
        residual = cost + flow - gain
        previous, error = error, float(np.abs(residual).max())
        if error <= 4 * EPSILON * (magnitude + np.abs(cost)).max() or not error < previous / 2:
            break
    return gain, h, error


def _level(policy: Policy, solver: DirectSolver, gain: Floats) -> Floats:
    """Refine Q g = 0 in the transient states, which the residual of the other equation does not see."""
    for _ in range(3):
        flow, _ = drift(policy.rates, np.arange(len(gain)), Potential.of(gain), 0.0)
        gain = gain + solver.factors.solve(flow) * (solver.classes < 0)
    return gain


def evaluate(policy: Policy, cost: Floats | None = None) -> Performance:
    """The policy's performance under the MDP's cost, or under another cost rate per state."""
    cost = policy.per_state(policy.mdp.cost) if cost is None else cost
    solver = solver_for(policy)
    gain, h, error = refine(policy, solver, cost)
    if not error <= 1e-10 * np.abs(cost).max():
        raise ConvergenceError(
            f"The policy's equations could not be solved accurately (residual {error:.3g}): some states "
            "are left too rarely for floating point. Check that the policy is stable."
        )
    return Performance(policy, gain, h, solver.occupation(policy.mdp.start))

"""Solve one finite MDP by the chosen method."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from lpmdp.dp.policy_iteration import margin, policy_iteration
from lpmdp.dp.value_iteration import value_iteration
from lpmdp.errors import InputError, choice
from lpmdp.mdp.limits import require_memory
from lpmdp.mdp.model import FiniteMDP
from lpmdp.mdp.solution import LpRecord, Optimum, Performance
from lpmdp.mdp.states import Grid, Ints

METHODS = ("auto", "lp", "pi", "vi")
FORMS = ("all-states", "textbook", "multichain")
LP_STATES = 30_000
"""`auto` leaves the LP above this many states."""


@dataclass(frozen=True)
class Settings:
    method: str = "auto"
    solver: str | None = None
    solver_options: Mapping[str, Any] = field(default_factory=dict)
    form: str | None = None
    tolerance: float = 1e-8

    def __post_init__(self) -> None:
        choice("method", self.method, METHODS)
        if self.form is not None:
            choice("form", self.form, FORMS)
        if not (isinstance(self.tolerance, int | float) and 1e-12 <= self.tolerance <= 0.5):
            raise InputError(f"tolerance is relative and must lie in [1e-12, 0.5], got {self.tolerance!r}.")
        if self.wants_lp and self.method in ("pi", "vi"):
            raise InputError(f"Method {self.method} uses no LP solver or form. Drop them, or use method lp.")

    @property
    def wants_lp(self) -> bool:
        return bool(self.solver or self.solver_options or self.form or self.method == "lp")

    def method_for(self, mdp: FiniteMDP) -> str:
        if self.method != "auto":
            return self.method
        return "lp" if self.wants_lp or mdp.size <= LP_STATES else "pi"


def optimise(mdp: FiniteMDP, settings: Settings, start: Ints | None = None) -> Optimum:
    """`start` may speed up policy iteration. The LP and value iteration always begin from nothing."""
    method = settings.method_for(mdp)
    if method == "pi":
        return policy_iteration(mdp, settings.tolerance, start)
    if method == "vi":
        return value_iteration(mdp, settings.tolerance)
    return _through_lp(mdp, settings)


def _through_lp(mdp: FiniteMDP, settings: Settings) -> Optimum:
    # Pyomo takes a second to import, which the other methods need not pay.
    from lpmdp.lp.duals import dual_cost, dual_policy, solve_lp
    from lpmdp.lp.solvers import Solver

    require_memory(f"The LP of {mdp.size:,} states", 2500 * mdp.rates.nnz, "Use method pi.")
    solver = Solver(settings.solver or "highs", settings.solver_options)
    solved = solve_lp(mdp, settings.form, solver)
    pairs = dual_policy(solved)
    optimum = verify_and_repair(mdp, pairs, settings.tolerance)
    record = LpRecord(
        solver.name,
        solved.program.form,
        repairs(optimum, pairs, settings.tolerance),
        dual_cost(solved),
        *solved.residuals,
        solver.solver_seconds,
        solver.pyomo_seconds,
    )
    return replace(optimum, lp=record)


def verify_and_repair(mdp: FiniteMDP, pairs: Ints, tolerance: float) -> Optimum:
    """Evaluate the LP's policy exactly. Only where another action is then better does it change."""
    return replace(policy_iteration(mdp, tolerance, pairs), method="lp")


def repairs(optimum: Optimum, pairs: Ints, tolerance: float) -> int:
    """How many of `pairs` were replaced because they were worse than optimal."""
    changed = pairs != optimum.policy.pairs
    if not changed.any():
        return 0
    tied = np.abs(optimum.reduced_costs()[pairs]) <= margin(optimum, tolerance)
    return int((changed & ~tied).sum()) if np.ptp(optimum.gain) == 0 else int(changed.sum())


@dataclass
class Trials:
    """The `Run` that sizes a box or grid: policy iteration, each time from the previous trial's policy."""

    settings: Settings
    previous: Performance | None = None

    def __call__(self, mdp: FiniteMDP) -> Performance:
        self.previous = policy_iteration(mdp, self.settings.tolerance, carry_over(self.previous, mdp))
        return self.previous


def carry_over(previous: Performance | None, mdp: FiniteMDP) -> Ints | None:
    """The previous policy at the nearest states of another grid."""
    if (
        previous is None
        or not isinstance(mdp.states, Grid)
        or previous.mdp.action_labels != mdp.action_labels
    ):
        return None
    pairs = mdp.pairs_of(previous.policy.actions[previous.mdp.grid.nearest(mdp.grid)])
    return np.where(pairs >= 0, pairs, mdp.offsets[:-1])

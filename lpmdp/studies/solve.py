"""The way through: system, finite MDP, method, checked solution, reading."""

from collections.abc import Mapping
from typing import Any

from lpmdp.dp.evaluation import evaluate
from lpmdp.errors import InputError
from lpmdp.mdp.solution import Optimum, Performance
from lpmdp.studies.methods import Settings, Trials, optimise
from lpmdp.studies.results import Solution
from lpmdp.systems.base import Discretisation, Reading, System


def solve(
    model: System,
    *,
    method: str = "auto",
    solver: str | None = None,
    solver_options: Mapping[str, Any] | None = None,
    form: str | None = None,
    tolerance: float | None = None,
) -> Solution:
    """Find and check an optimal policy.

    `method` is "lp", "pi", "vi", or "auto": the LP where it is practical and policy iteration beyond.
    `solver` is "highs", "highs-simplex" or any solver that Pyomo knows; it gets `solver_options` as they are.
    `form` is "all-states", "textbook" or "multichain". `tolerance` is relative; the default is 1e-8.
    """
    tolerance = tolerance_for(model, tolerance)
    settings = Settings(method, solver, solver_options or {}, form, tolerance)
    return solve_on(discretise(model, tolerance), settings)


def tolerance_for(model: System, tolerance: float | None) -> float:
    if not isinstance(model, System):
        hint = f"lpmdp.load({model!r})" if isinstance(model, str) else "lpmdp.load(name or path)"
        raise InputError(f"model must be an lpmdp model, got a {type(model).__name__}. Use {hint}.")
    return Settings(tolerance=model.default_tolerance if tolerance is None else tolerance).tolerance


def discretise(model: System, tolerance: float) -> Discretisation:
    return model.discretise(Trials(Settings(tolerance=min(tolerance, 1e-8))), tolerance)


def solve_on(discretisation: Discretisation, settings: Settings) -> Solution:
    trial = discretisation.trial
    if not (isinstance(trial, Optimum) and settings.method_for(discretisation.mdp) == "pi"):
        trial = optimise(discretisation.mdp, settings)
    return Solution(read(discretisation, trial, settings.tolerance))


def read(discretisation: Discretisation, performance: Performance, tolerance: float) -> Reading:
    return discretisation.system.reading_type(discretisation, performance, evaluate, tolerance)

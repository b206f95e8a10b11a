"""The way through: system, finite MDP, method, checked solution, reading."""

from collections.abc import Mapping
from math import isfinite
from typing import Any

from lpmdp import progress
from lpmdp.dp.evaluation import evaluate
from lpmdp.errors import InfeasibleError, InputError, UnstableError
from lpmdp.mdp.solution import Optimum, Performance, ran_out
from lpmdp.studies.methods import Settings, Trials, optimise
from lpmdp.studies.results import Solution
from lpmdp.systems.base import Discretisation, Reading, System, UnfinishedReading


def solve(
    model: System,
    *,
    method: str = "auto",
    solver: str | None = None,
    solver_options: Mapping[str, Any] | None = None,
    form: str | None = None,
    tolerance: float | None = None,
    time_limit: float | None = None,
) -> Solution:
    """Find and check an optimal policy.

    `method` is "lp", "pi", "vi", or "auto": the LP where it is practical and policy iteration beyond.
    `solver` is "highs", "highs-simplex" or any solver that Pyomo knows; it gets `solver_options` as they are.
    `form` is "all-states", "textbook" or "multichain". `tolerance` is relative: by default 1e-8, and for a
    fluid model what its default grid delivers. After `time_limit` seconds the best policy so far is
    returned, with a true bracket and `converged` false.
    """
    tolerance = tolerance_for(model, tolerance)
    settings = Settings(method, solver, solver_options or {}, form, solver_tolerance(model, tolerance))
    if time_limit is not None and not time_limit > 0:
        raise InputError(f"time_limit must be a positive number of seconds, got {time_limit!r}.")
    with progress.time_limit(time_limit):
        trials = Trials(min(tolerance, 1e-8), "lp" if settings.wants_lp else method, model.constraints)
        discretisation = _discretise(model, trials, tolerance)
        optimum = discretisation.trial
        reusable = isinstance(optimum, Optimum) and settings.method_for(discretisation.mdp) == "pi"
        if optimum is None or not (reusable or trials.timed_out):
            optimum = optimise(discretisation.mdp, settings, model.constraints)
    if trials.timed_out or ran_out(optimum):
        return Solution(UnfinishedReading(discretisation, optimum, evaluate, tolerance))
    return Solution(read(discretisation, optimum, tolerance))


def tolerance_for(model: System, tolerance: float | None) -> float:
    if not isinstance(model, System):
        hint = f"lpmdp.load({model!r})" if isinstance(model, str) else "lpmdp.load(name or path)"
        raise InputError(f"model must be an lpmdp model, got a {type(model).__name__}. Use {hint}.")
    return model.default_tolerance if tolerance is None else Settings(tolerance=tolerance).tolerance


def solver_tolerance(model: System, tolerance: float) -> float:
    """Extrapolation magnifies the solver's error, so a model on a grid is always solved closely."""
    return tolerance if isfinite(model.default_tolerance) else min(tolerance, 1e-8)


def discretise(model: System, tolerance: float, method: str = "pi") -> Discretisation:
    return _discretise(model, Trials(min(tolerance, 1e-8), method, model.constraints), tolerance)


def _discretise(model: System, trials: Trials, tolerance: float) -> Discretisation:
    for constraint in model.constraints:
        low, high = model.attainable(constraint.name)
        best, side = (low, 1) if constraint.at_least is None else (high, -1)
        if side * (best - constraint.bound) > 1e-12:
            limit = round(best, 8)
            reach = (
                f"is {limit:.6g}"
                if abs(limit - best) < 1e-12 or limit not in (0, 1)
                else f"approaches {limit:.6g} without reaching it"
            )
            raise InfeasibleError(
                f"No stable policy keeps {constraint}: the best attainable {reach}. Relax that constraint."
            )
    try:
        return model.discretise(trials, tolerance)
    except UnstableError:
        if not model.constraints:
            raise
        raise InfeasibleError(
            f"No stable policy keeps {' and '.join(map(str, model.constraints))}: "
            f"only letting a queue or a stock "
            "grow without bound would do. Relax the constraints."
        ) from None


def read(discretisation: Discretisation, performance: Performance, tolerance: float) -> Reading:
    return discretisation.system.reading_type(discretisation, performance, evaluate, tolerance)

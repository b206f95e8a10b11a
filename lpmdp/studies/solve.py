"""The way through: system, finite MDP, method, checked solution, reading."""

from collections.abc import Mapping
from dataclasses import replace
from math import isfinite
from typing import Any

import numpy as np

from lpmdp import progress
from lpmdp.dp.evaluation import evaluate
from lpmdp.errors import ConvergenceError, InfeasibleError, InputError, UnstableError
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
        if not (trials.timed_out or ran_out(optimum)):
            solution = Solution(read(discretisation, optimum, tolerance))
            if not progress.is_timed() or _is_read_in_time(solution):
                return solution
        return Solution(_unfinished(discretisation, optimum, tolerance))


def _is_read_in_time(solution: Solution) -> bool:
    """Readings can take as long as the solve. They are kept, so taking them now puts them under its limit."""
    try:
        solution.to_dict()
    except ConvergenceError:
        if not progress.out_of_time():
            raise
        return False
    return True


def _unfinished(discretisation: Discretisation, optimum: Performance, tolerance: float) -> Reading:
    """What can be said without any further solve."""
    if callable(optimum.shares):
        known = vars(optimum).get("occupation", np.full(optimum.mdp.size, np.nan))
        optimum = replace(optimum, shares=known)
    error = read(discretisation, optimum, tolerance).interrupted_error()
    return UnfinishedReading(discretisation, optimum, evaluate, tolerance, error)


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
        model.attainable(constraint.name).require(constraint)
    try:
        return model.discretise(trials, tolerance)
    except UnstableError:
        if not model.constraints:
            raise
        raise InfeasibleError(
            f"No stable policy was found that keeps {' and '.join(map(str, model.constraints))}: on each "
            "box tried, the best lets a queue or a stock grow as far as it can. Relax the constraints."
        ) from None


def read(discretisation: Discretisation, performance: Performance, tolerance: float) -> Reading:
    return discretisation.system.reading_type(discretisation, performance, evaluate, tolerance)

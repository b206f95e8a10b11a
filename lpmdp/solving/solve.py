"""The way through: system, truncation, method, checked solution, reading."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from lpmdp import progress
from lpmdp.base.reading import Reading
from lpmdp.base.system import System
from lpmdp.dp.evaluation import evaluate
from lpmdp.errors import ConvergenceError, InfeasibleError, TooLargeError, UnstableError
from lpmdp.lp.loading import load_pyomo
from lpmdp.mdp.model import FiniteMDP
from lpmdp.mdp.solution import FiniteEvaluation, FiniteSolution, ran_out
from lpmdp.solving.methods import Settings, optimise, under_constraints
from lpmdp.solving.refine import Solve, Stopped, settle, warm_solver
from lpmdp.solving.solution import Solution
from lpmdp.solving.unfinished import UnfinishedReading
from lpmdp.truncation.base import Goal, Truncation

SWEPT = 1e-6
"""The loosest tolerance for sweeps. Their bracket is then still narrow enough to tell a tie."""


def solve(
    model: System,
    *,
    method: str = "auto",
    solver: str | None = None,
    solver_options: Mapping[str, Any] | None = None,
    form: str | None = None,
    tolerance: float | None = None,
    time_limit: float | None = None,
    extend: Callable[[Any], object] | None = None,
    deterministic: bool = False,
    monotone: Mapping[str, str | Sequence[str]] | None = None,
) -> Solution:
    """Find and check an optimal policy.

    `method` is "lp", "pi", "vi", or "auto": the LP where it is practical and policy iteration beyond.
    `solver` is "highs", "highs-simplex" or any solver that Pyomo knows; it gets `solver_options` as they are.
    `form` is "all-states", "textbook" or "multichain". `tolerance` is relative: by default 1e-8, and for a
    model on a grid what its default grid delivers. After `time_limit` seconds the best policy so far is
    returned, with `converged` false and a bracket for the states that were reached. If there is none yet,
    that is a `ConvergenceError`.

    `extend` is a function that changes the textbook LP, a Pyomo model. It is called for each truncation.
    `deterministic` asks for the best policy that does not randomise, and `monotone`, such as
    {"door": "jobs"}, for the best such policy whose decision moves one way along the variable. With any of
    these the result has `lp_model`, `variables`, `prices`, `solver_gap` and more, which
    docs/reference/extending.md lists.
    """
    goal = goal_for(tolerance)
    bracket = goal.fine_tolerance if model.extrapolates else goal.tolerance
    settings = Settings(method, solver, solver_options or {}, form, bracket)
    with progress.limited_to(time_limit):
        try:
            if extend is not None or deterministic or monotone:
                return _changed(model, goal, settings, extend, deterministic, monotone)
            truncation = truncate(model, replace(goal, method="lp" if settings.wants_lp else method))
        except Stopped as stop:
            return Solution(UnfinishedReading.of(stop.truncation, stop.evaluation))
        optimum = truncation.trial
        if not (
            isinstance(optimum, FiniteSolution)
            and settings.method_for(truncation.mdp, model.constraints) == "pi"
        ):
            optimum = optimise(truncation.mdp, settings, model.constraints)
        solution = Solution(read(truncation, optimum))
        if ran_out(optimum) or (progress.is_timed() and not _is_read_in_time(solution)):
            return Solution(UnfinishedReading.of(truncation, optimum))
        return solution


def _changed(
    model: System, goal: Goal, settings: Settings, extend: Any, deterministic: bool, monotone: Any
) -> Solution:
    load_pyomo()
    from lpmdp.solving.changed.change import Change
    from lpmdp.solving.changed.monotone import named_orders
    from lpmdp.solving.changed.solution import ChangedSolution

    change = Change(model, settings, goal.requested, extend, deterministic, named_orders(monotone))
    change.require_possible()
    goal = replace(goal, method="lp", is_changed=True)
    try:
        truncation = truncate(model, goal, change.unrestricted)
        if change.is_restricted:
            truncation = change.restricted_from(truncation)
    except Stopped as stop:
        if not change.is_met_by(stop.evaluation):
            raise progress.OutOfTime("choosing the states") from None
        return ChangedSolution(UnfinishedReading.of(stop.truncation, stop.evaluation), change=change)
    optimum = truncation.trial
    if not change.is_restricted:
        optimum = change.finished(truncation.mdp, optimum)
    assert optimum is not None
    return ChangedSolution(read(truncation, optimum), change=change)


def _is_read_in_time(solution: Solution) -> bool:
    """Readings can take as long as the solve. They are kept, so taking them now puts them under its limit."""
    try:
        solution.to_dict()
    except progress.OutOfTime:
        return False
    return True


def optimum_of(model: System, tolerance: float | None = None) -> Solution:
    """The optimum as a step of other work, which a time limit ends as a whole."""
    solution = solve(model, method="pi", tolerance=tolerance)
    if isinstance(solution.reading, UnfinishedReading):
        raise progress.OutOfTime("finding the optimum")
    return solution


def goal_for(tolerance: float | None, method: str = "pi") -> Goal:
    """The goal for a user's tolerance, which is validated."""
    return Goal(None if tolerance is None else Settings(tolerance=tolerance).tolerance, method)


def truncate(model: System, goal: Goal, solve: Solve | None = None) -> Truncation[System]:
    """The finite MDP on which to optimise `model`. By default, policy iteration solves those on the way."""
    model.require_well_posed()
    for constraint in model.constraints:
        model.attainable(constraint.name).require(constraint)
    try:
        return settle(model, goal, solve or partial(_warm_optimum, model, goal))
    except TooLargeError as error:
        raise TooLargeError(f"{error}\n{model.when_too_large()}".strip()) from None
    except ConvergenceError as error:
        if not model.needs_plan(goal.tolerance):
            raise
        raise ConvergenceError(f"{error}\n{model.when_too_large()}") from None
    except UnstableError:
        if goal.is_changed:
            raise InfeasibleError(
                "The changed model has no stable optimum: on each box tried, the best policy lets a queue "
                "or a stock grow as far as it can. Keep a cost on each in the objective, or relax the "
                "constraints."
            ) from None
        if not model.constraints:
            raise
        raise InfeasibleError(
            f"No stable policy was found that keeps {' and '.join(map(str, model.constraints))}: on each "
            "box tried, the best lets a queue or a stock grow as far as it can. Relax the constraints."
        ) from None


def _warm_optimum(
    model: System, goal: Goal, mdp: FiniteMDP, previous: FiniteEvaluation | None
) -> FiniteSolution:
    # Exact steps cost the same at any tolerance, but each further digit takes more sweeps.
    tolerance = (
        min(goal.tolerance, SWEPT) if mdp.is_factored and not model.constraints else goal.fine_tolerance
    )
    return under_constraints(
        mdp, model.constraints, warm_solver(previous and previous.priced), tolerance, previous
    )


def read(truncation: Truncation[System], evaluation: FiniteEvaluation) -> Reading[System]:
    """An evaluation on a truncation, in its system's terms."""
    return truncation.system.reading_class(truncation)(truncation, evaluation, evaluate)

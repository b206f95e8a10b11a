"""Give users the LP as a Pyomo model of their own, and take it back for a checked policy."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pyomo.core import Constraint, Objective, Var

from lpmdp.base.system import System
from lpmdp.errors import InputError, SolverError, choice
from lpmdp.lp.duals import dual_cost, dual_policy
from lpmdp.lp.forms import Program
from lpmdp.lp.highs import Answer
from lpmdp.lp.solvers import ACCEPTED_RESIDUAL, Solved, residuals
from lpmdp.mdp.policy import least
from lpmdp.mdp.solution import LpRecord
from lpmdp.solving.changed.continuous import Continuous
from lpmdp.solving.changed.problem import AGREEMENT, ChangedOptimum, Problem
from lpmdp.solving.changed.solution import filling_notes
from lpmdp.solving.changed.statement import Statement
from lpmdp.solving.methods import repairs, verify_and_repair
from lpmdp.solving.programs import FORMS
from lpmdp.solving.refine import warm_solver
from lpmdp.solving.results import Evaluation
from lpmdp.solving.solution import Solution
from lpmdp.solving.solve import goal_for, read, truncate
from lpmdp.solving.statement import stated
from lpmdp.truncation.base import Truncation

ROUGH = 1e-2
"""A solver's answer whose objective is this near the optimum is taken to be a rough copy of it."""


@dataclass(frozen=True, eq=False)
class _Origin:
    truncation: Truncation[System]
    program: Program
    fingerprint: list[Any]

    def __deepcopy__(self, memo: Any) -> "_Origin":
        return self


def formulate(model: System, form: str | None = None, *, tolerance: float | None = None) -> Any:
    """The model's LP as a Pyomo `ConcreteModel`, in the model's own units and labels.

    `form` is "all-states" (the default), "textbook", "dual", "discounted" or "multichain". Add constraints or
    change the objective only in the textbook form: there `occupation` is the share of time in each pair, and
    `measure[name]` the mean of each measure. docs/reference/extending.md lists the components.
    """
    form = form or ("textbook" if model.constraints else None)
    require_form(model, form)
    truncation = truncate(model, goal_for(tolerance, "lp"))
    lp, program = stated(truncation.mdp, model.constraints, form)
    lp._origin = _Origin(truncation, program, [] if model.constraints else _fingerprint(lp))
    return lp


def require_form(model: System, form: str | None) -> None:
    """Refuse a form that is unknown, or cannot carry the model's side constraints."""
    if form and choice("form", form, FORMS) != "textbook" and model.constraints:
        raise InputError(f"The {form} form cannot carry side constraints. Use the textbook form.")


def _fingerprint(lp: Any) -> list[Any]:
    """Changes whenever a constraint, a bound or the objective does."""
    rows = [
        (row.expr, getattr(row, "sense", 0))
        for row in lp.component_data_objects((Constraint, Objective), active=True)
    ]
    return rows + [
        (variable.domain, (variable.bounds, variable.fixed)) for variable in lp.component_data_objects(Var)
    ]


def recover(lp: Any) -> Evaluation:
    """The checked policy of a solved model from `formulate`.

    If the model is unchanged, the result is a `Solution`, verified and if need be repaired. If it was
    changed, the result is the exact `Evaluation` of a policy that has been checked against every constraint
    and the objective. Its states were chosen before the change: `solve(model, extend=...)` chooses them
    after.
    """
    origin = getattr(lp, "_origin", None)
    if not isinstance(origin, _Origin):
        raise InputError("recover takes a Pyomo model that came from lpmdp.formulate.")
    if all(variable.value is None for variable in lp.component_data_objects(Var)):
        raise InputError("The model holds no solution. Solve it and load the solution first.")
    now = _fingerprint(lp)
    if len(now) == len(origin.fingerprint) and all(
        a[0] is b[0] and a[1] == b[1] for a, b in zip(now, origin.fingerprint, strict=True)
    ):
        return _unchanged(lp, origin)
    if not hasattr(lp, "measure"):
        raise InputError(
            "The model was changed, but only in the textbook form are its variables shares of time. "
            'Start from formulate(model, "textbook").'
        )
    return _changed(lp, origin)


def _unchanged(lp: Any, origin: _Origin) -> Solution:
    program, mdp, fine = origin.program, origin.program.mdp, origin.truncation.goal.fine_tolerance
    variables = np.array([variable.value or 0.0 for variable in lp.component_data_objects(Var)])
    prices = np.array([lp.dual.get(row, 0.0) for row in lp.component_data_objects(Constraint)])
    is_dual = hasattr(lp, "value")
    primal, duals = (np.abs(prices), mdp.sign * variables) if is_dual else (variables, mdp.sign * prices)
    # A solver may give no prices. What cannot be measured without them is left unknown.
    has_primal, has_duals = not is_dual or len(lp.dual) > 0, is_dual or len(lp.dual) > 0
    known = (has_primal, has_duals, has_primal and has_duals)
    infeasible, dual_infeasible, gap = np.where(known, residuals(program, primal, duals), np.nan).tolist()
    solved = Solved(program, primal, duals, (infeasible, dual_infeasible, gap))
    pairs = dual_policy(solved) if has_duals else least(mdp, -primal[: len(mdp.cost)])
    optimum = verify_and_repair(mdp, pairs, fine)
    objective = float(program.cost @ primal) if hasattr(lp, "measure") else np.nan
    cost = dual_cost(solved) if has_duals else objective
    repaired = repairs(optimum, pairs, fine)
    record = LpRecord("the user's solver", lp.name, repaired, cost, *solved.residuals, 0.0, 0.0)
    optimum = replace(optimum, lp=record)
    if (worst := np.nanmax(solved.residuals)) > ACCEPTED_RESIDUAL:
        note = (
            f"The values in the model do not solve its LP (relative residual {worst:.1e}). They served only "
            "as policy iteration's first guess."
        )
        optimum = replace(optimum, method="pi", lp=None, notes=(note,))
    return Solution(read(origin.truncation, optimum))


def _changed(lp: Any, origin: _Origin) -> Evaluation:
    truncation = origin.truncation.for_change()
    statement = Statement.read(lp, origin.program, truncation.mdp)
    problem, given = statement.problem, np.array([own.value or 0.0 for own in statement.columns])
    if problem.misses(given).max(initial=0) > ROUGH:
        raise SolverError(
            f"The values in the model do not solve it: {problem.breach(given)}. Solve it again."
        )
    integer = problem.added.integer
    problem = problem.with_program(problem.added.fixing(integer, given[integer].round() + 0.0))
    answer = Answer("", given, None, 0.0)
    optimum, notes = None if statement.nonlinear else _refined(problem, answer), []
    if optimum is None:
        optimum = Continuous(replace(problem, kept=AGREEMENT), warm_solver(None), 1e-8).implied(answer)
        statement.require_nonlinear_kept(given, optimum.point)
    reading = read(truncation, optimum)
    if (error := reading.error_estimate) > 100 * reading.tolerance * abs(optimum.cost) and np.isfinite(error):
        notes.append(
            "The states were chosen before the LP was changed, and may now move the answer by about "
            f"{error:.2g}. lpmdp.solve(model, extend=...) chooses them for the changed LP."
        )
    return Evaluation(reading, remarks=(*filling_notes(reading, optimum), *notes))


def _refined(problem: Problem, answer: Answer) -> ChangedOptimum | None:
    """The optimum at the answer's integers, unless the answer is a policy of its own that is worse."""
    assert answer.primal is not None
    claimed, continuous = problem.added.objective(answer.primal), Continuous(problem, warm_solver(None), 1e-8)
    with suppress(SolverError):
        own = Continuous(replace(problem, kept=AGREEMENT), warm_solver(None), 1e-8).implied(answer)
        found = continuous.optimum(answer)
        return found if found.objective >= own.objective - AGREEMENT * abs(own.objective) else own
    with suppress(SolverError):
        if abs((found := continuous.optimum(answer)).objective - claimed) <= ROUGH * abs(claimed) + 1e-9:
            return found
    return None

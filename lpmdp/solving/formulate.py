"""Give users the LP as a Pyomo model of their own, and take it back for a checked policy."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pyomo.core import Constraint, Expression, Objective, Var, maximize, value

from lpmdp.base.system import System
from lpmdp.dp.evaluation import evaluate
from lpmdp.dp.policy_iteration import endings_of, policy_iteration
from lpmdp.errors import InputError, SolverError, choice
from lpmdp.lp import model as pyomo_forms
from lpmdp.lp.duals import dual_cost, dual_policy
from lpmdp.lp.forms import Program
from lpmdp.lp.solvers import ACCEPTED_RESIDUAL, Solved, residuals
from lpmdp.mdp.chain import route_to
from lpmdp.mdp.limits import require_memory
from lpmdp.mdp.policy import Policy, least
from lpmdp.mdp.solution import FiniteSolution, LpRecord
from lpmdp.solving.constrained import limited, limits_of
from lpmdp.solving.methods import repairs, verify_and_repair
from lpmdp.solving.programs import FORMS, pose
from lpmdp.solving.results import Evaluation
from lpmdp.solving.solution import Solution
from lpmdp.solving.solve import goal_for, read, truncate
from lpmdp.truncation.base import Truncation

AGREEMENT = 1e-4
"""How closely a changed LP's solution must agree with the exact occupation of its own policy."""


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
    `measure[name]` the mean of each measure. docs/lp.md lists the components.
    """
    form = form or ("textbook" if model.constraints else None)
    require_form(model, form)
    return stated(truncate(model, goal_for(tolerance, "lp")), form)[0]


def require_form(model: System, form: str | None) -> None:
    """Refuse a form that is unknown, or cannot carry the model's side constraints."""
    if form and choice("form", form, FORMS) != "textbook" and model.constraints:
        raise InputError(f"The {form} form cannot carry side constraints. Use the textbook form.")


def stated(
    truncation: Truncation[System], form: str | None, scale: int = 1, optimum: FiniteSolution | None = None
) -> tuple[Any, Program]:
    """`formulate`, and the program behind it. `scale` multiplies the occupations and divides the costs."""
    model = truncation.system
    limits = limits_of(model.constraints, truncation.mdp)
    mdp = limited(truncation.mdp, limits)
    if mdp.criterion.ends:
        endings_of(mdp)  # It names the cycle that would make the LP infeasible or unbounded.
    require_memory(
        f"A Pyomo model of {mdp.size:,} states", 1000 * mdp.transitions.nnz, "Use a smaller model."
    )
    program = pose(mdp, form, optimum=optimum)
    program = replace(program, rhs=program.rhs * scale, cost=program.cost / scale, cost_unit=scale)
    keys = pyomo_forms.label_keys(mdp)
    lp = pyomo_forms.dual_model(program, *keys) if form == "dual" else pyomo_forms.pyomo_model(program, *keys)
    if mdp.sign < 0 and form != "dual":
        lp.cost.set_value(-lp.cost.expr)
        lp.cost.sense = maximize
    if form == "textbook":
        variables, share = list(lp.occupation.values()), 1 / mdp.criterion.span
        means = {
            name: pyomo_forms.dot(share * mdp.counted(mdp.measure(name)), variables) for name in mdp.measures
        }
        lp.measure = Expression(list(means), rule=means)
    lp._origin = _Origin(truncation, program, _fingerprint(lp))
    if model.constraints:
        sides = [
            pyomo_forms.dot(share * k.side * k.values, variables) <= k.side * k.bound * scale for k in limits
        ]
        lp.side = Constraint(range(1, len(sides) + 1), rule=dict(enumerate(sides, 1)))
    return lp, program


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
    changed, the result is the exact `Evaluation` of the policy that its occupation implies, which has been
    checked against every constraint and the objective. That it is optimal is then the solver's word.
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
    mdp, variables = origin.program.mdp, list(lp.occupation.values())
    given = np.array([variable.value or 0.0 for variable in variables])
    # Mass below a solver's tolerance is noise. There the unconstrained optimal policy fills in.
    mass = np.add.reduceat(given, mdp.offsets[:-1])[mdp.owners]
    weights = np.where((mass > 1e-9 * given.sum()) & (given > 1e-7 * mass), given, 0.0)
    forbidden = np.array([v.ub == 0 or (v.fixed and not v.value) for v in variables])
    fallback = policy_iteration(mdp, 1e-8).policy.pairs
    fallback = np.where(forbidden[fallback], least(mdp, forbidden * 1.0), fallback)
    visited = np.add.reduceat(weights, mdp.offsets[:-1]) > 0
    routed = (
        None
        if not mdp.criterion.has_gain or not visited.any()
        else route_to(mdp, np.where(visited, least(mdp, -weights), fallback), visited)
    )
    evaluation = evaluate(Policy.from_weights(mdp, weights, fallback if routed is None else routed))
    exact = evaluation.occupation @ evaluation.policy.selection * mdp.criterion.span
    objective = next(lp.component_data_objects(Objective, active=True), 0.0)
    try:
        for variable, share in zip(variables, given, strict=True):
            variable.set_value(share, skip_validation=True)
        claimed = value(objective)
        for variable, share in zip(variables, exact, strict=True):
            variable.set_value(share, skip_validation=True)
        problem = _disagreement(lp, claimed, value(objective))
        for variable, share, solved in zip(variables, exact, given, strict=True):
            low, high = (solved, solved) if variable.fixed else (variable.lb, variable.ub)
            if not (low or 0.0) - AGREEMENT <= share <= (np.inf if high is None else high) + AGREEMENT:
                problem = f"{variable.name} is {share:.4g}, outside its bounds"
    finally:
        for variable, share in zip(variables, given, strict=True):
            variable.set_value(share, skip_validation=True)
    if problem:
        raise SolverError(
            f"The solver's answer is not the occupation of its own policy: {problem}. Tighten the solver's "
            "tolerances, use a smaller box, or state the constraints in the model and use lpmdp.solve."
        )
    return Evaluation(read(origin.truncation, evaluation))


def _disagreement(lp: Any, claimed: float, achieved: float) -> str | None:
    if abs(achieved - claimed) > AGREEMENT * abs(claimed) + 1e-9:
        return f"the objective is {achieved:.8g}, not {claimed:.8g}"
    for row in lp.component_data_objects(Constraint, active=True):
        size = max(abs(row.lb or 0.0), abs(row.ub or 0.0)) or 1.0
        if row.slack() < -AGREEMENT * size:
            return f"{row.name} is violated by {-row.slack():.2g}"
    return None

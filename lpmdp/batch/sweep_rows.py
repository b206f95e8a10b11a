"""One row of a sweep: the tasks that workers run for it, and the cells that their results fill.

The optimum and each rule are tasks of their own, so one can fail, or be added later, without the others.
"""

from collections.abc import Collection, Mapping
from math import inf
from typing import Any

from lpmdp.base.levels import LEVELS
from lpmdp.base.system import System
from lpmdp.batch.cases import Case
from lpmdp.errors import InputError, UnstableError
from lpmdp.grading.conversion import rule_of
from lpmdp.presentation import gap_between, python_value, show
from lpmdp.simulation.sampling import Sampling
from lpmdp.solving.evaluate import evaluate_rule, yardstick_for
from lpmdp.solving.solution import Solution
from lpmdp.solving.solve import goal_for, solve

RESULTS = ("status", "cost", "lower", "upper", "error_estimate", "states", "method", *LEVELS, "error")
"""The columns that every sweep has."""
RULE_RESULTS = ("cost", "gap", "half_width", "meets_constraints", "note")
RANDOMISED = 10
"""The most states that the column of that name lists."""
Result = Mapping[str, Any]
"""What a task returned, with its `status`."""


def optimum_task(model: System | str, changes: Case, method: str, tolerance: float | None) -> Case:
    """`model` may be the reason why it could not be loaded."""
    solution = solve(_changed(model, changes), method=method, tolerance=tolerance)
    if not solution.converged:
        raise InputError(" ".join(solution.notes))
    lower, upper = solution.bounds
    figures = {name: getattr(solution, name) for name in ("cost", "error_estimate", "states", "method")}
    figures |= {"lower": lower, "upper": upper, **_cells(solution.reading.levels())}
    return figures | {"measures": _measures(solution), "policy": _policy(solution)}


def _measures(solution: Solution) -> dict[str, float]:
    mdp = solution.policy.mdp
    is_objective = mdp.components == (mdp.objective,)
    measures = {
        n: float(x) for n, x in solution.measures.items() if not (is_objective and n == mdp.objective)
    }
    prices = enumerate(solution.constraints, 1)
    return measures | {f"constraints.{k}.shadow_price": float(own.shadow_price) for k, own in prices}


def _policy(solution: Solution) -> dict[str, Any]:
    states = list(solution.policy.randomised)[:RANDOMISED]
    randomised = {"randomised": "; ".join(map(show, states))} if states else {}
    return _cells(solution.reading.thresholds()) | randomised


def rule_task(model: System | str, changes: Case, name: str, tolerance: float | None) -> Case:
    """A named rule at its best levels, evaluated as `compare` does it."""
    model = _changed(model, changes)
    try:
        rule = rule_of(model, name)
        result = evaluate_rule(rule, goal_for(tolerance), yardstick_for(model, tolerance), Sampling())
    except UnstableError as error:
        return {"cost": model.sign * inf, "sign": model.sign, "note": " ".join(str(error).split())}
    unfinished = [note for note in result.reading.notes() if note.startswith("NOT CONVERGED")]
    meets = {True: "yes", False: "no", None: "unclear"}[result.meets_constraints]
    return {
        "cost": float(result.cost),
        "sign": model.sign,
        "levels": _cells(result.reading.levels()),
        "half_width": float(result.half_width) if result.basis == "simulated" else None,
        "meets_constraints": meets if model.constraints else None,
        "note": " ".join([*rule.notes, *result.remarks, *unfinished]) or None,
    }


def _changed(model: System | str, changes: Case) -> System:
    if isinstance(model, str):
        raise InputError(model)
    return model.with_parameters(changes)


def _cells(levels: Mapping[str, Any]) -> dict[str, Any]:
    def cell(level: Any) -> Any:
        if isinstance(level, tuple):
            return " ".join(f"{z:.8g}" for z in level)
        return python_value(level)

    return {name: cell(level) for name, level in levels.items()}


def further_cells(optimum: Result, rules: Mapping[str, Result], taken: Collection[str]) -> list[Case]:
    """The cells beyond `RESULTS`, in groups whose columns stay together. `taken` are the earlier columns."""
    groups = []
    for name, rule in rules.items():
        known = "cost" in rule and "cost" in optimum
        gap = gap_between(rule["cost"], optimum["cost"], rule["sign"]) + 0.0 if known else None
        # A rule fails for the same reason as a model that cannot be loaded or changed, which is said once.
        failure = rule.get("error") if rule.get("error") != optimum.get("error") else None
        remarks = {key: rule.get(key) for key in RULE_RESULTS[2:]} | ({"note": failure} if failure else {})
        levels = _unless_taken(rule.get("levels", {}), RULE_RESULTS, "tune.")
        for group in ({"cost": rule.get("cost"), "gap": gap}, _filled(levels), _filled(remarks)):
            groups.append({f"{name}.{key}": value for key, value in group.items()})
    for kind in ("measures", "policy"):
        taken = {*taken, *(column for group in groups for column in group)}
        groups.append(_unless_taken(_filled(optimum.get(kind, {})), taken, f"{kind}."))
    return groups


def _filled(cells: Result) -> Case:
    return {name: cell for name, cell in cells.items() if cell is not None}


def _unless_taken(cells: Result, taken: Collection[str], prefix: str) -> Case:
    """A user's name gets the prefix where it is another column's too."""
    return {prefix + name if name in taken else name: cell for name, cell in cells.items()}

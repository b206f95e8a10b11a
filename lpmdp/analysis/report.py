"""Everything that a report shows about one model, as sections of text, tables and charts."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

from lpmdp.analysis.chains import structure_of
from lpmdp.analysis.compare import rank
from lpmdp.analysis.crosscheck import check_truncation
from lpmdp.analysis.explain import explain
from lpmdp.analysis.lp_audit import LpAudit
from lpmdp.base.levels import running_at
from lpmdp.base.system import System
from lpmdp.errors import InputError, LpmdpError
from lpmdp.grading.evaluate import evaluate
from lpmdp.mdp.solution import FiniteSolution
from lpmdp.planning.plan import plan
from lpmdp.presentation import Section, percent
from lpmdp.simulation.sampling import Sampling
from lpmdp.solving.methods import Settings, optimise
from lpmdp.solving.solution import Solution
from lpmdp.solving.solve import goal_for, read, truncate

CHECKED_STATES = 60_000
"""Beyond this the LP and value iteration, and the tuning of rules, would take many minutes."""


def sections_for(model: System, tolerance: float | None) -> tuple[Any, list[Section]]:
    """Solve the model once, or plan it if it is beyond that, and describe it."""
    if model.needs_plan(goal_for(tolerance).tolerance):
        planned = plan(model)
        return planned, planned.sections()
    audit = LpAudit()
    solution = _solve(model, tolerance, audit)
    reading = solution.reading
    mdp = reading.evaluation.mdp
    small = reading.truncation.for_check().mdp.size <= CHECKED_STATES
    too_large = [f"Left out, because the model has more than {CHECKED_STATES:,} states."]

    description, written_out, kind = model.blocks(), [], mdp.criterion.name
    if mdp.size <= 5000 and not mdp.criterion.stages:
        structure = structure_of(mdp)
        description = [*description, structure.blocks()[0]]
        kind = "multichain" if structure.kind == "multichain" and mdp.criterion.has_gain else kind
    with suppress(InputError):
        written_out = explain(solution).blocks()

    def rules() -> Section:
        if not (model.rules() and small):
            return Section(
                "Rules", too_large if model.rules() else ["This model has no named rules to compare."]
            )
        comparison = rank(model, solution, None, Sampling())
        return Section("Rules", comparison.blocks(), comparison.charts())

    def check() -> Section:
        if not small:
            return Section("Cross-check", too_large)
        result = check_truncation(reading.truncation, solved=(reading.optimum, audit))
        return Section("Cross-check", result.blocks(), failed=not result.passed)

    charts = reading.state_charts()
    main = [chart for chart in solution.charts() if chart.title not in {other.title for other in charts}]
    start = (
        "Relative values are 0 in the start state."
        if mdp.criterion.has_gain
        else f"This is the {mdp.criterion.occupation_meaning} in each state, from the start."
    )
    return solution, [
        Section("Policy and service", solution.blocks(), main, failed=not solution.converged),
        Section("Model", description),
        Section("Linear program", written_out, program=kind),
        Section(
            f"{'Occupation' if mdp.criterion.ends else 'Stationary distribution'} and values", [start], charts
        ),
        _or_why_not("Rules", rules),
        _or_why_not("Cross-check", check),
    ]


def sections_for_rule(model: System, rule: str, tolerance: float | None) -> tuple[Any, list[Section]]:
    """Evaluate a named rule, a policy file or a saved plan, and describe it."""
    result = evaluate(model, rule, tolerance=tolerance)
    summary, *rest = result.blocks()
    if best := result.optimum:
        summary = f"{summary}\nThe optimum is {best.cost:.10g}, so the gap is {percent(result.gap)}."
    return result, [
        Section(
            f"The policy {rule}",
            [summary, *running_at(rule, result.reading.given_levels), *rest],
            result.charts(),
        ),
        Section("Model", model.blocks()),
    ]


def _solve(model: System, tolerance: float | None, audit: LpAudit) -> Solution:
    """As `solve` does, but audited and at the fine tolerance, so that the cross-check can use the answer."""
    truncation = truncate(model, goal_for(tolerance, "auto"))
    mdp, optimum = truncation.mdp, truncation.trial
    settings = Settings(tolerance=truncation.goal.fine_tolerance)
    if not (isinstance(optimum, FiniteSolution) and settings.method_for(mdp) == "pi"):
        optimum = optimise(mdp, settings, model.constraints, audit)
    return Solution(read(truncation, optimum))


def _or_why_not(title: str, build: Callable[[], Section]) -> Section:
    try:
        return build()
    except LpmdpError as error:
        return Section(title, [f"This part FAILED. {error}"], failed=True)

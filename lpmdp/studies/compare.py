"""Rank rules against the optimum: exactly where possible, by simulation where not."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from math import inf
from typing import Any

import numpy as np

from lpmdp import progress
from lpmdp.dp import evaluation
from lpmdp.errors import UnstableError
from lpmdp.presentation import Block, Chart, Presentable, Series, Table
from lpmdp.studies.constrained import limits_of
from lpmdp.studies.results import Evaluation, FormulaEvaluation, Solution
from lpmdp.studies.rules import evaluate_schedule, schedule_of
from lpmdp.studies.simulate import simulate_schedule
from lpmdp.studies.solve import read, solve
from lpmdp.systems.base import Schedule, System
from lpmdp.systems.parameters import Constraint
from lpmdp.systems.sampling import Plan


@dataclass(frozen=True)
class Ranked:
    rule: str
    cost: float
    gap: float
    """The excess over the optimal cost, in percent."""
    efficiency: float
    """100 times the optimal cost over this rule's, from the start state."""
    basis: str
    """ "exact", "extrapolated", "simulated" or "unstable"."""
    error: float
    """The error estimate, or the half-width of the 95% confidence interval."""
    hedging_point: tuple[Any, ...] | None = None
    base_stock: int | None = None
    worst_efficiency: float | None = None
    """Under discounting: the least efficiency over the states whose values the walls leave alone."""
    worst_state: Any = None
    meets_constraints: bool | None = None
    """None if the model has no constraints, or if a simulation or formula cannot tell."""


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Presentable):
    """The optimum, then the rules from best to worst. Index it by a rule's name."""

    rows: tuple[Ranked, ...]
    descriptions: Mapping[str, str]
    constrained: bool = False

    def __getitem__(self, rule: str) -> Ranked:
        return {row.rule: row for row in self.rows}[rule]

    def to_dict(self) -> dict[str, Any]:
        return {"cost": self.rows[0].cost, "rules": [asdict(row) for row in self.rows]}

    def table(self) -> Table:
        records = [asdict(row) for row in self.rows]
        keys = [key for key in records[0] if any(record[key] is not None for record in records)]
        rows = [[record[key] for key in keys] for record in records]
        return Table("Rules against the optimum", [key.replace("_", " ") for key in keys], rows)

    def blocks(self) -> list[Block]:
        table = self.table()
        formats = {
            "gap": "{:.2f}%",
            "efficiency": "{:.2f}%",
            "worst efficiency": "{:.2f}%",
            "error": "{:.2g}",
        }

        def cell(column: str, value: Any) -> Any:
            if column == "meets constraints":
                return {True: "yes", False: "no", None: "unclear"}[value]
            return formats[column].format(value) if column in formats and value is not None else value

        rows = [list(map(cell, table.columns, row)) for row in table.rows]
        lines = [
            f"{row.rule}: {self.descriptions[row.rule]}" for row in self.rows if row.rule in self.descriptions
        ]
        if self.constrained:
            lines.append(
                "A rule is tuned for cost alone. If it breaks a constraint, it may beat the optimum."
            )
        if any(row.basis == "simulated" for row in self.rows):
            lines.append(
                "A simulated rule has no exact evaluation; its error is a 95% confidence half-width."
            )
        return [Table(table.title, table.columns, rows), *(["\n".join(lines)] if lines else [])]

    def charts(self) -> list[Chart]:
        rows = [row for row in self.rows if np.isfinite(row.gap)]
        names = [row.rule + (" (simulated)" if row.basis == "simulated" else "") for row in rows]
        bars = Series("", [row.gap for row in rows], names, "bars")
        return [Chart("Rules against the optimum", "cost above the optimum (%)", "rule", [bars])]

    def __repr__(self) -> str:
        return f"<Comparison of {', '.join(row.rule for row in self.rows)}>"


def compare(
    model: System,
    rules: Sequence[str] | Mapping[str, Any] | None = None,
    *,
    seed: int = 0,
    tolerance: float | None = None,
) -> Comparison:
    """Rank the model's named rules, some of them, or a mapping from names to your own."""
    return rank(model, solve(model, method="pi", tolerance=tolerance), rules, Plan(seed))


def rank(
    model: System, optimum: Solution, rules: Sequence[str] | Mapping[str, Any] | None, plan: Plan
) -> Comparison:
    rules = [rules] if isinstance(rules, str) else list(model.rules()) if rules is None else rules
    named = rules if isinstance(rules, Mapping) else {name: name for name in rules}
    rows = []
    for name, rule in named.items():
        progress.report(f"evaluating {name}")
        try:
            rows.append(_rank(name, schedule_of(model, rule, optimum.reading), optimum, plan))
        except UnstableError:
            rows.append(Ranked(name, inf, inf, 0.0, "unstable", 0.0))
    best = _exact("optimal", optimum, optimum)
    return Comparison(
        (best, *sorted(rows, key=lambda row: row.gap)),
        model.rules(),
        bool(model.constraints),
    )


def _figures(cost: float, optimum: Solution) -> tuple[float, float, float]:
    """The cost, the gap and the efficiency."""
    sign, best = optimum.reading.performance.mdp.sign, optimum.cost
    if cost == best:
        return cost, 0.0, 100.0
    gap = 100 * sign * (cost - best) / abs(best) if best else inf
    return cost, gap, 100 / (1 + gap / 100) if sign > 0 else 100 - gap


def _exact(name: str, result: Evaluation, optimum: Solution, *worst: Any) -> Ranked:
    basis = "extrapolated" if getattr(result.reading, "approximation", None) == "the grid" else "exact"
    levels = result.hedging_point, result.base_stock
    ranked = Ranked(name, *_figures(result.cost, optimum), basis, result.error_estimate, *levels, *worst)
    constraints = optimum.model.constraints
    if isinstance(result, FormulaEvaluation):
        ranges = [_named(c, {key: (x, x) for key, x in result.measures.items()}) for c in constraints]
    else:
        performance = result.reading.performance
        limits = limits_of(constraints, performance.mdp)
        means = [float(performance.occupation @ performance.policy.per_state(k.values)) for k in limits]
        ranges = [(mean, mean) for mean in means]
    return replace(ranked, meets_constraints=_meets(constraints, ranges))


def _named(constraint: Constraint, ranges: Mapping[str, tuple[float, float]]) -> tuple[float, float]:
    """The range of a constraint's measure, which is everything if it is not among `ranges`."""
    names = [name for name in ranges if name == constraint.name]
    names = names or [name for name in ranges if name.startswith(f"{constraint.name}[")]
    return ranges[names[0]] if isinstance(constraint.measure, str) and len(names) == 1 else (-inf, inf)


def _meets(constraints: Sequence[Constraint], ranges: Sequence[tuple[float, float]]) -> bool | None:
    """Whether means in these ranges meet every constraint. None where that depends on the means."""
    certain = bool(constraints)
    for constraint, (low, high) in zip(constraints, ranges, strict=True):
        bound, slack = constraint.bound, 1e-7 * max(abs(constraint.bound), 1e-3)
        least, most = (
            (low - bound, high - bound) if constraint.at_least is None else (bound - high, bound - low)
        )
        if least > slack:
            return False
        certain &= most <= slack
    return certain or None


def _rank(name: str, schedule: Schedule, optimum: Solution, plan: Plan) -> Ranked:
    result = evaluate_schedule(schedule, optimum.reading.tolerance)
    if result is None:
        run, top = simulate_schedule(schedule, plan), getattr(schedule.system, "base_stock", None)
        cost, constraints = run.cost, optimum.model.constraints
        intervals = {key: estimate.interval for key, estimate in run.measures.items()}
        ranked = Ranked(
            name, *_figures(cost.mean, optimum), "simulated", cost.half_width, schedule.levels, top
        )
        return replace(
            ranked, meets_constraints=_meets(constraints, [_named(c, intervals) for c in constraints])
        )
    best = optimum.reading
    if not best.performance.mdp.discount or result.base_stock != optimum.base_stock:
        return _exact(name, result, optimum)
    own = read(
        best.discretisation, evaluation.evaluate(schedule.policy_on(best.performance.mdp)), best.tolerance
    )
    states = np.flatnonzero(own.accurate_values() & best.accurate_values() & (own.performance.values > 0))
    if not len(states):
        return _exact(name, result, optimum)
    ratios = 100 * best.performance.values[states] / own.performance.values[states]
    return _exact(
        name, result, optimum, float(ratios.min()), best.performance.mdp.states[states[ratios.argmin()]]
    )

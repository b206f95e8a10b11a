"""Rank rules against the optimum: exactly where possible, by simulation where not."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from math import inf
from typing import Any

import numpy as np

from lpmdp import progress
from lpmdp.dp import evaluation
from lpmdp.errors import UnstableError
from lpmdp.presentation import Block, Chart, Presentable, Series, Table
from lpmdp.studies.results import Evaluation, Solution
from lpmdp.studies.rules import evaluate_schedule, schedule_of
from lpmdp.studies.simulate import simulate_schedule
from lpmdp.studies.solve import read, solve
from lpmdp.systems.base import Schedule, System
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
        rows = [
            [
                formats[k].format(v) if k in formats and v is not None else v
                for k, v in zip(table.columns, row, strict=True)
            ]
            for row in table.rows
        ]
        lines = [
            f"{row.rule}: {self.descriptions[row.rule]}" for row in self.rows if row.rule in self.descriptions
        ]
        if self.constrained:
            lines.append(
                "Only the optimum is held to the constraints. A rule ignores them, so it may cost less."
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
    return Comparison(
        (_exact("optimal", optimum, optimum), *sorted(rows, key=lambda row: row.gap)),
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
    return Ranked(name, *_figures(result.cost, optimum), basis, result.error_estimate, *levels, *worst)


def _rank(name: str, schedule: Schedule, optimum: Solution, plan: Plan) -> Ranked:
    result = evaluate_schedule(schedule, optimum.reading.tolerance)
    if result is None:
        cost, top = simulate_schedule(schedule, plan).cost, getattr(schedule.system, "base_stock", None)
        return Ranked(name, *_figures(cost.mean, optimum), "simulated", cost.half_width, schedule.levels, top)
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

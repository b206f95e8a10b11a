"""Rank rules against the optimum: exactly where possible, by simulation where not."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from math import inf, isfinite, isnan
from typing import Any

import numpy as np

from lpmdp import progress
from lpmdp.analysis.simulate import simulate_rule
from lpmdp.dp.evaluation import evaluate
from lpmdp.errors import TooLargeError, UnstableError
from lpmdp.presentation import Block, Chart, Series, Table
from lpmdp.solving.constrained import limits_of
from lpmdp.solving.evaluate import evaluate_rule, rule_of
from lpmdp.solving.results import Evaluation, Solution
from lpmdp.solving.solve import read, solve
from lpmdp.systems.levels import LEVELS, NamedLevels
from lpmdp.systems.parameters import Constraint
from lpmdp.systems.reading import Reading
from lpmdp.systems.rule import Rule
from lpmdp.systems.sampling import Sampling
from lpmdp.systems.system import System
from lpmdp.views.presentable import Presentable

Interval = tuple[float, float]
FORMATS = {"gap": "{:.2f}%", "efficiency": "{:.2f}%", "worst efficiency": "{:.2f}%", "error": "{:.2g}"}


@dataclass(frozen=True)
class Ranked(NamedLevels):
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
    levels: Mapping[str, Any] = field(default_factory=dict, hash=False)
    """The rule's tuned parameters."""
    worst_efficiency: float | None = None
    """Except under average cost: the least efficiency over the states whose values the walls leave alone."""
    worst_state: Any = None
    meets_constraints: bool | None = None
    """None if the model has no constraints, or if a simulation or formula cannot tell."""

    def _levels(self) -> Mapping[str, Any]:
        return self.levels

    def to_dict(self) -> dict[str, Any]:
        record: dict[str, Any] = {}
        for key, value in vars(self).items():
            record |= {**dict.fromkeys(LEVELS), **value} if key == "levels" else {key: value}
        return record


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Presentable):
    """The optimum, then the rules from best to worst. Index it by a rule's name."""

    rows: tuple[Ranked, ...]
    descriptions: Mapping[str, str]
    constrained: bool = False
    notes: tuple[str, ...] = ()

    def __getitem__(self, rule: str) -> Ranked:
        return {row.rule: row for row in self.rows}[rule]

    def to_dict(self) -> dict[str, Any]:
        return {
            "cost": self.rows[0].cost,
            "rules": [row.to_dict() for row in self.rows],
            "notes": list(self.notes),
        }

    def table(self) -> Table:
        records = [row.to_dict() for row in self.rows]
        every_key = dict.fromkeys(key for record in records for key in record)
        keys = [key for key in every_key if any(record.get(key) is not None for record in records)]
        rows = [[record.get(key) for key in keys] for record in records]
        return Table("Rules against the optimum", [key.replace("_", " ") for key in keys], rows)

    def blocks(self) -> list[Block]:
        table = self.table()
        rows = [list(map(_cell, table.columns, row)) for row in table.rows]
        named = [row.rule for row in self.rows if row.rule in self.descriptions]
        lines = [f"{name}: {self.descriptions[name]}" for name in named]
        if self.constrained:
            lines.append(
                "A rule is tuned for cost alone. If it breaks a constraint, it may beat the optimum."
            )
        if any(row.basis == "simulated" for row in self.rows):
            lines.append(
                "A simulated rule has no exact evaluation; its error is a 95% confidence half-width."
            )
        lines += [f"Note: {note}" for note in self.notes]
        return [replace(table, rows=rows), *(["\n".join(lines)] if lines else [])]

    def charts(self) -> list[Chart]:
        rows = [row for row in self.rows if isfinite(row.gap)]
        names = [f"{row.rule} (simulated)" if row.basis == "simulated" else row.rule for row in rows]
        bars = Series("", [row.gap for row in rows], names, "bars")
        return [Chart("Rules against the optimum", "cost above the optimum (%)", "rule", [bars])]

    def __repr__(self) -> str:
        return f"<Comparison of {', '.join(row.rule for row in self.rows)}>"


def _cell(column: str, value: Any) -> Any:
    if column == "meets constraints":
        return {True: "yes", False: "no", None: "unclear"}[value]
    return FORMATS[column].format(value) if column in FORMATS and value is not None else value


def compare(
    model: System,
    rules: Sequence[str] | Mapping[str, Any] | None = None,
    *,
    seed: int = 0,
    tolerance: float | None = None,
) -> Comparison:
    """Rank the model's named rules, some of them, or a mapping from names to your own."""
    try:
        optimum = solve(model, method="pi", tolerance=tolerance)
    except TooLargeError as error:
        if not model.rules():
            raise
        flags = " ".join(f"--rule {name}" for name in model.rules())
        raise TooLargeError(
            f"{error}\nWithout the optimum there are no gaps to rank. To compare the rules with one another, "
            f"use simulate {flags}"
        ) from None
    return rank(model, optimum, rules, Sampling(seed))


def rank(
    model: System, optimum: Solution, rules: Sequence[str] | Mapping[str, Any] | None, sampling: Sampling
) -> Comparison:
    """`compare`, for a caller that has the optimum already."""
    if rules is None:
        rules = list(model.rules())
    if not isinstance(rules, Mapping):
        rules = {name: name for name in ([rules] if isinstance(rules, str) else rules)}
    rows, notes = [], model.notes()
    for name, given in rules.items():
        progress.report(f"evaluating {name}")
        try:
            rule = rule_of(model, given, optimum.reading)
            rows.append(_rank(name, model, rule, optimum, sampling))
            notes += rule.notes
        except UnstableError:
            rows.append(Ranked(name, inf, inf, 0.0, "unstable", 0.0))
    rows.sort(key=lambda row: inf if isnan(row.gap) else row.gap)
    return Comparison(
        (_evaluated("optimal", optimum, optimum), *rows),
        model.rules(),
        bool(model.constraints),
        tuple(notes),
    )


def _rank(name: str, model: System, rule: Rule[System], optimum: Solution, sampling: Sampling) -> Ranked:
    result = evaluate_rule(rule, optimum.reading.truncation.goal)
    if result is None:
        return _simulated(name, rule, optimum, sampling)
    ranked, level = _evaluated(name, result, optimum), model.open_level()
    # At another value of an open level the rule has other states than the optimum.
    same_states = level is None or getattr(rule.system, level.name) == getattr(optimum.model, level.name)
    if optimum.policy.mdp.criterion.has_gain or not same_states:
        return ranked
    return _with_worst_state(ranked, rule, optimum.reading)


def _figures(cost: float, optimum: Solution) -> tuple[float, float, float]:
    """The cost, the gap and the efficiency."""
    sign, best = optimum.policy.mdp.sign, optimum.cost
    if cost == best:
        return cost, 0.0, 100.0
    gap = 100 * sign * (cost - best) / abs(best) if best else inf
    if gap == inf and not isfinite(cost):
        return cost, gap, 0.0
    return cost, gap, 100 / (1 + gap / 100) if sign > 0 else 100 - gap


def _evaluated(name: str, result: Evaluation, optimum: Solution) -> Ranked:
    reading, constraints = result.reading, optimum.model.constraints
    if isinstance(reading, Reading):
        expected, policy = reading.evaluation.expected, reading.evaluation.policy
        means = [expected(policy.per_state(k.values)) for k in limits_of(constraints, policy.mdp)]
        intervals = [(mean, mean) for mean in means]
    else:
        known = {measure: (mean, mean) for measure, mean in result.measures.items()}
        intervals = [_interval(constraint, known) for constraint in constraints]
    figures, meets = _figures(result.cost, optimum), _meets(constraints, intervals)
    return Ranked(
        name, *figures, reading.basis, result.error_estimate, reading.levels(), meets_constraints=meets
    )


def _simulated(name: str, rule: Rule[System], optimum: Solution, sampling: Sampling) -> Ranked:
    run, constraints = simulate_rule(rule, sampling), optimum.model.constraints
    known = {measure: estimate.interval for measure, estimate in run.measures.items()}
    meets = _meets(constraints, [_interval(constraint, known) for constraint in constraints])
    figures = _figures(run.cost.mean, optimum)
    return Ranked(name, *figures, "simulated", run.cost.half_width, rule.levels, meets_constraints=meets)


def _with_worst_state(ranked: Ranked, rule: Rule[System], best: Reading[System]) -> Ranked:
    mdp = best.evaluation.mdp
    own = read(best.truncation, evaluate(rule.system.policy(rule, mdp)))
    comparable = np.isfinite(best.evaluation.values)
    states = np.flatnonzero(
        own.accurate_values() & best.accurate_values() & (own.evaluation.values > 0) & comparable
    )
    if not len(states):
        return ranked
    ratios = 100 * best.evaluation.values[states] / own.evaluation.values[states]
    return replace(
        ranked, worst_efficiency=float(ratios.min()), worst_state=mdp.states[states[ratios.argmin()]]
    )


def _interval(constraint: Constraint, known: Mapping[str, Interval]) -> Interval:
    """Where the mean of a constraint's measure lies: anywhere, if it is not among the `known`."""
    names = [name for name in known if name == constraint.name]
    names = names or [name for name in known if name.startswith(f"{constraint.name}[")]
    return known[names[0]] if isinstance(constraint.measure, str) and len(names) == 1 else (-inf, inf)


def _meets(constraints: Sequence[Constraint], intervals: Sequence[Interval]) -> bool | None:
    """Whether means in these intervals meet every constraint. None where that depends on the means."""
    certain = bool(constraints)
    for constraint, interval in zip(constraints, intervals, strict=True):
        side = 1 if constraint.at_least is None else -1
        least, most = sorted(side * (end - constraint.bound) for end in interval)
        slack = 1e-7 * max(abs(constraint.bound), 1e-3)
        if least > slack:
            return False
        certain &= most <= slack
    return certain or None

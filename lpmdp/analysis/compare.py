"""Rank rules against the optimum: exactly where possible, by simulation where not."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from math import inf, isfinite, isnan, nan
from typing import Any

import numpy as np

from lpmdp import progress
from lpmdp.base.levels import LEVELS, NamedLevels
from lpmdp.base.reading import Reading
from lpmdp.base.system import System
from lpmdp.dp.evaluation import evaluate
from lpmdp.errors import InputError, TooLargeError, UnsettledError, UnstableError
from lpmdp.grading.conversion import rule_of
from lpmdp.presentation import Block, Chart, Series, Table
from lpmdp.rules.rule import Rule
from lpmdp.simulation.sampling import Sampling
from lpmdp.solving.evaluate import evaluate_rule, yardstick_for
from lpmdp.solving.gaps import Yardstick
from lpmdp.solving.results import Evaluation
from lpmdp.solving.solution import Solution
from lpmdp.solving.solve import goal_for, optimum_of, read
from lpmdp.truncation.base import Goal
from lpmdp.views.presentable import Presentable

OUT_OF_TIME = "out of time"
Rules = Sequence[str] | Mapping[str, Any] | None
FORMATS = {"gap": "{:z.2f}%", "efficiency": "{:.2f}%", "worst efficiency": "{:.2f}%", "error": "{:.2g}"}


@dataclass(frozen=True)
class Ranked(NamedLevels):
    rule: str
    cost: float
    gap: float
    """The excess over the optimal cost, or else over the lower bound, in percent."""
    efficiency: float
    """100 times the optimal cost over this rule's, from the start state."""
    basis: str
    """That of an `Evaluation`, or "out of time". For a lower bound, "proved"."""
    error: float
    """The error estimate, or the half-width of the 95% confidence interval."""
    levels: Mapping[str, Any] = field(default_factory=dict, hash=False)
    """The rule's tuned parameters."""
    worst_efficiency: float | None = None
    """Except under average cost: the least efficiency over the states whose values the walls leave alone."""
    worst_state: Any = None
    meets_constraints: bool | None = None
    """None if the model has no constraints, or if a simulation or formula cannot tell."""

    @classmethod
    def of(cls, name: str, result: Evaluation) -> "Ranked":
        gap, reading = result.gap, result.reading
        efficiency = 100 / (1 + gap / 100) if result.model.sign > 0 else 100 - gap
        figures = result.cost, gap, efficiency if isfinite(result.cost) or not gap else 0.0
        levels, meets = reading.levels(), result.meets_constraints
        return cls(name, *figures, result.basis, result.error_estimate, levels, meets_constraints=meets)

    def _levels(self) -> Mapping[str, Any]:
        return self.levels

    def to_dict(self) -> dict[str, Any]:
        record: dict[str, Any] = {}
        for key, value in vars(self).items():
            record |= {**dict.fromkeys(LEVELS), **value} if key == "levels" else {key: value}
        return record


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Presentable):
    """The optimum or any bound on it, then the rules from best to worst. Index it by a rule's name."""

    rows: tuple[Ranked, ...]
    descriptions: Mapping[str, str]
    constrained: bool = False
    notes: tuple[str, ...] = ()
    objective: str = "cost"
    why_simulated: str = ""
    """If the rules are not measured against the optimum: why not."""

    @property
    def converged(self) -> bool:
        """False if the time limit ended the work before every rule was evaluated."""
        return all(row.basis != OUT_OF_TIME for row in self.rows)

    def __getitem__(self, rule: str) -> Ranked:
        return {row.rule: row for row in self.rows}[rule]

    @property
    def _bound(self) -> float | None:
        return self.rows[0].cost if self.rows and self.rows[0].basis == "proved" else None

    @property
    def lower_bound(self) -> float | None:
        """What the rules are measured against, if the optimum is out of reach and a bound is proved."""
        return self._bound if self.objective == "cost" else None

    @property
    def upper_bound(self) -> float | None:
        """The same for a model with rewards."""
        return None if self.objective == "cost" else self._bound

    @property
    def _yardstick(self) -> str:
        if self._bound is not None:
            return f"the {self.rows[0].rule}"
        return "one another" if self.why_simulated else "the optimum"

    def to_dict(self) -> dict[str, Any]:
        return {
            "cost": None if self.why_simulated else self.rows[0].cost,
            "lower_bound": self.lower_bound,
            **({} if self.objective == "cost" else {"upper_bound": self.upper_bound}),
            "rules": [row.to_dict() for row in self.rows],
            "converged": self.converged,
            "notes": list(self.notes),
        }

    def table(self) -> Table:
        records = [row.to_dict() for row in self.rows]
        every_key = dict.fromkeys(key for record in records for key in record)
        keys = [key for key in every_key if any(record.get(key) is not None for record in records)]
        rows = [[record.get(key) for key in keys] for record in records]
        return Table(f"Rules against {self._yardstick}", [key.replace("_", " ") for key in keys], rows)

    def blocks(self) -> list[Block]:
        table = self.table()
        rows = [list(map(_cell, table.columns, row)) for row in table.rows]
        if self._bound is not None and "meets constraints" in table.columns:
            rows[0][table.columns.index("meets constraints")] = None
        named = [row.rule for row in self.rows if row.rule in self.descriptions]
        lines = [f"{name}: {self.descriptions[name]}" for name in named]
        if self.constrained and not any("as targets" in note for note in self.notes):
            lines.append("A rule need not meet the constraints. One that breaks them may beat the optimum.")
        if self.why_simulated:
            gaps = "no bound was proved" if self._bound is None else "a rule is at most its gap from it"
            lines.append(f"{self.why_simulated}, and {gaps}. `lpmdp plan` tunes a rule further.")
        if any(row.basis == "simulated" for row in self.rows):
            how = (
                "The rules were simulated"
                if self.why_simulated
                else "A simulated rule has no exact evaluation"
            )
            lines.append(f"{how}; the error is a 95% confidence half-width.")
        lines += [f"Note: {note}" for note in self.notes]
        ratio = "the optimal cost over the rule's" if self.objective == "cost" else "its share of the optimum"
        legend = [
            f"A rule's gap is how much worse than optimal it is, and its efficiency is {ratio}.\n"
            f"The error estimates how far each {self.objective} is from its true value."
        ] * (not self.why_simulated)
        shown = replace(table, rows=rows).saying(self.objective)
        return [shown, *legend, *(["\n".join(lines)] if lines else [])]

    def charts(self) -> list[Chart]:
        if self._yardstick == "one another":
            costs = {row.rule: row.cost for row in self.rows if isfinite(row.cost)}
            return [
                Chart(
                    "Simulated rules",
                    self.objective,
                    "rule",
                    [Series("", [*costs.values()], [*costs], "bars")],
                )
            ]
        rows = [row for row in self.rows if isfinite(row.gap)]
        names = [f"{row.rule} (simulated)" if row.basis == "simulated" else row.rule for row in rows]
        bars = Series("", [round(row.gap, 6) + 0.0 for row in rows], names, "bars")
        side = "cost above" if self.objective == "cost" else "reward below"
        return [Chart(f"Rules against {self._yardstick}", f"{side} {self._yardstick} (%)", "rule", [bars])]

    def __repr__(self) -> str:
        return f"<Comparison of {', '.join(row.rule for row in self.rows)}>"


def _cell(column: str, value: Any) -> Any:
    if column == "meets constraints":
        return {True: "yes", False: "no", None: "unclear"}[value]
    if isinstance(value, float) and isnan(value):
        return None
    return FORMATS[column].format(value) if column in FORMATS and value is not None else value


def compare(
    model: System,
    rules: Sequence[str] | Mapping[str, Any] | None = None,
    *,
    seed: int = 0,
    tolerance: float | None = None,
    time_limit: float | None = None,
    simulate: bool = False,
) -> Comparison:
    """Rank the model's named rules, some of them, or a mapping from names to your own.

    A rule that `time_limit` seconds do not reach has the basis "out of time". Where the optimum is out of
    reach, or with `simulate`, the rules are simulated and measured against a bound.
    """
    with progress.limited_to(time_limit):
        return _compare(model, rules, seed, tolerance, simulate)


def _compare(model: System, rules: Rules, seed: int, tolerance: float | None, simulate: bool) -> Comparison:
    yardstick, sampling = yardstick_for(model, tolerance, simulate=simulate), Sampling(seed)
    if yardstick.name == "optimum":
        try:
            return rank(model, optimum_of(model, tolerance), rules, sampling)
        except TooLargeError as error:
            if not model.rules():
                raise
            raise TooLargeError(f"{error}\nTo rank the rules without the optimum, add --simulate.") from None
    if not (rules or model.rules()):
        raise InputError(
            f"The model has no rule to compare. Give one with --rule. {model.when_too_large()}".strip()
        )
    rows, notes = _rows(model, rules, goal_for(tolerance), yardstick, sampling)
    if yardstick.found > -inf:
        name = "lower bound" if model.sign > 0 else "upper bound"
        rows.insert(0, Ranked(name, model.sign * yardstick.found + 0.0, 0.0, 100.0, "proved", 0.0))
    why = "The optimum was not sought" if simulate else "The optimum is out of reach"
    return Comparison(tuple(rows), model.rules(), bool(model.constraints), notes, model.objective, why)


def rank(model: System, optimum: Solution, rules: Rules, sampling: Sampling) -> Comparison:
    """`compare`, for a caller that has the optimum already."""
    yardstick = Yardstick("optimum", lambda: optimum)
    rows, notes = _rows(model, rules, optimum.reading.truncation.goal, yardstick, sampling, optimum.reading)
    best = Ranked.of("optimal", optimum)
    notes = tuple(dict.fromkeys((*notes, *optimum.reading.notes())))
    return Comparison((best, *rows), model.rules(), bool(model.constraints), notes, model.objective)


def _rows(
    model: System,
    rules: Rules,
    goal: Goal,
    yardstick: Yardstick,
    sampling: Sampling,
    solved: Reading[System] | None = None,
) -> tuple[list[Ranked], tuple[str, ...]]:
    """The rules from best to worst, and the notes on them."""
    if rules is None:
        rules = list(model.rules())
    if not isinstance(rules, Mapping):
        rules = {name: name for name in ([rules] if isinstance(rules, str) else rules)}
    rows, notes = [], model.notes()
    for name, given in rules.items():
        try:
            progress.checkpoint(f"evaluating {name}")
            rule = rule_of(model, given, solved, simulate=yardstick.always_simulates)
            result = evaluate_rule(rule, goal, yardstick, sampling)
            row = Ranked.of(name, result)
            if solved and result.basis != "simulated" and _has_worst_state(model, rule, solved):
                row = _with_worst_state(row, rule, solved)
            rows.append(row)
            notes += [*rule.notes, *result.remarks]
            notes += [
                f"{name}: {note}" for note in result.reading.notes() if note.startswith("NOT CONVERGED")
            ]
        except UnstableError as error:
            rows.append(Ranked(name, model.sign * inf, inf, 0.0, error.basis, 0.0))
            notes += [f"{name}: {error}"] * isinstance(error, UnsettledError)
        except progress.OutOfTime:
            rows.append(Ranked(name, nan, nan, nan, OUT_OF_TIME, nan))
    return sorted(rows, key=lambda row: inf if isnan(row.cost) else model.sign * row.cost), tuple(
        dict.fromkeys(notes)
    )


def _has_worst_state(model: System, rule: Rule[System], best: Reading[System]) -> bool:
    # At another value of an open level the rule has other states than the optimum.
    level = model.open_level()
    same_states = level is None or getattr(rule.system, level.name) == getattr(best.system, level.name)
    return same_states and not model.criterion.has_gain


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
        ranked,
        worst_efficiency=float(ratios.min()),
        worst_state=mdp.states.named(int(states[ratios.argmin()])),
    )

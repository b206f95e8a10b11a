"""Grade policy files against one optimum. Among several, a bad file is a row with its cause."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import inf
from pathlib import Path
from typing import Any

from lpmdp import progress
from lpmdp.errors import InputError, LpmdpError, UnstableError
from lpmdp.files.policies import Layout, read_policy
from lpmdp.learning.choices import Choices
from lpmdp.learning.evaluate import grade, unlisted_times
from lpmdp.learning.graded import Graded, percent
from lpmdp.learning.listed import NEAREST, from_rows, has_distances, points_of
from lpmdp.presentation import Block, Table, show
from lpmdp.solving.results import Evaluation, Solution
from lpmdp.solving.solve import solve
from lpmdp.systems.system import System

HOLE = 1e-4
"""A state amid the listed ones may be left out if the policy spends less of its time there than this."""


@dataclass(frozen=True)
class Grades:
    optimum: Solution
    records: list[dict[str, Any]]
    alone: list[Block]
    """What is said of a file that is the only one."""

    @property
    def passed(self) -> bool:
        return not any(record["error"] for record in self.records)

    def to_dict(self) -> dict[str, Any]:
        only = {key: value for key, value in self.records[0].items() if key != "error"} if self.alone else {}
        return {**only, "optimal_cost": self.optimum.cost, "passed": self.passed, "policies": self.records}

    def table(self) -> Table:
        constraints = ["meets_constraints"] * bool(self.optimum.model.constraints)
        columns = ["file", "cost", "gap", *constraints, "worst_state", "notes", "error"]
        rows = []
        for record in self.records:
            worst = show(record["losses"][0]["state"]) if record["losses"] else None
            cells = {**record, "worst_state": worst, "notes": " ".join(record["notes"]) or None}
            rows.append([cells.get(column) for column in columns])
        return Table("Policies", columns, rows)

    def blocks(self) -> list[Block]:
        if self.alone:
            return self.alone
        table = self.table()
        columns = [column.replace("_", " ") for column in table.columns[:-2]]
        rows = [
            [file, cost, "bad file" if error else percent(gap), *rest]
            for file, cost, gap, *rest, _, error in table.rows
        ]
        shared = set(self.optimum.model.notes())
        remarks = [
            f"{record['file']}: {text}"
            for record in self.records
            for text in (record["error"], *record["notes"])
            if text and text not in shared
        ]
        return [f"Optimal {self.optimum.reading.headline()}", Table(table.title, columns, rows, 8), *remarks]


def grade_files(
    model: System, paths: Sequence[Path], fallback: str | None, sheet: str | None, tolerance: float | None
) -> Grades:
    """`fallback` is "nearest" or an action as it is typed. A bad file that is the only one raises."""
    optimum = solve(model, method="pi", tolerance=tolerance)
    layout = Layout.of(model, optimum.policy.mdp)
    try:
        stated = fallback if fallback in (None, NEAREST) else layout.parse_action(str(fallback))
    except InputError as error:
        raise InputError(f"--fallback must be {NEAREST} or an action: {error}") from None
    records, blocks = [], []
    for path in paths:
        progress.report(f"evaluating {path}")
        record: dict[str, Any] = {
            "file": str(path),
            "cost": None,
            "gap": None,
            "losses": [],
            "notes": [],
            "error": None,
        }
        try:
            result = _graded(model, layout, read_policy(path, layout, sheet), stated, optimum, tolerance)
            record |= {**result.to_dict(), **result.grade()}
            record.pop("policy", None)
            blocks = result.grade_blocks()
        except UnstableError as error:
            record |= {"cost": optimum.policy.mdp.sign * inf, "gap": inf, "notes": [str(error)]}
            blocks = [f"The policy is unstable, so its gap is infinite. {error}"]
        except LpmdpError as error:
            record["error"] = str(error).removeprefix(f"{path}: ").removeprefix(f"{path}, ")
            if len(paths) == 1:
                raise type(error)(f"{path}: {record['error']}") from None
        records.append(record)
    return Grades(optimum, records, blocks if len(paths) == 1 else [])


def _graded(
    model: System, layout: Layout, read: Any, stated: Any, optimum: Solution, tolerance: float | None
) -> Graded:
    rows, doubtful = read
    # No file can list every state of an unbounded model, so by default it is extended beyond its ranges.
    extends = stated is None and has_distances(model)
    choices = from_rows(model, rows, NEAREST if extends else stated, doubtful)
    result = grade(model, choices, lambda: optimum, tolerance)
    if extends and layout.is_whole:
        _require_no_hole(model, rows, result, choices)
    assert isinstance(result, Graded)
    return result


def _require_no_hole(model: System, rows: Any, result: Evaluation, choices: Choices) -> None:
    times = unlisted_times(result, choices)
    if not (
        busy := sorted((state for state in times if times[state] > HOLE), key=lambda state: -times[state])
    ):
        return
    listed, points = points_of(model.dynamics, rows), points_of(model.dynamics, busy)
    amid = (listed.min(axis=1)[:, None] <= points) & (points <= listed.max(axis=1)[:, None])
    for state, is_amid in zip(busy, amid.all(axis=0), strict=True):
        if is_amid:
            raise InputError(
                f"There is no row for state {state!r}, where the policy would spend "
                f"{100 * times[state]:.2g}% of its time. Add one, or give --fallback {NEAREST} or an action."
            )

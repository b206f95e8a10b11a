"""Solve a grid or a table of instances, and write a tidy table."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache, partial
from itertools import islice, product
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from lpmdp.base.system import System
from lpmdp.batch import workers as batch
from lpmdp.batch.cases import CASE_LIMIT, LABELS, Case, read_cases
from lpmdp.batch.sweep_rows import RESULTS, Result, further_cells, optimum_task, rule_task
from lpmdp.errors import InputError, brief, choice
from lpmdp.files.instances import load, shipped
from lpmdp.files.tables import open_table, write_table
from lpmdp.files.text import PathLike, require_writable
from lpmdp.presentation import Block, Chart, Series, Table, counted, python_value
from lpmdp.solving.methods import Settings
from lpmdp.views.presentable import Presentable

SHOWN = 20
"""The most rows that are printed."""
CHANGED = {"status": "failed", "error": "Its file changed during the sweep."}


@dataclass(frozen=True)
class Sweep(Presentable):
    """A finished sweep. Its rows are in the CSV file or workbook at `path`."""

    path: Path
    parameters: tuple[str, ...]
    solved: int
    failed: int
    reused: int
    """How many of the solved rows came whole from the journal of an earlier run."""
    objective: str = "cost"
    """If any model is maximised, this is "reward", and a last column of that name repeats their `cost`."""
    notes: tuple[str, ...] = ()
    rules: tuple[str, ...] = ()
    columns: tuple[str, ...] = ()

    def _rows(self) -> Iterator[dict[str, Any]]:
        with open_table(self.path, self.columns) as sheet:
            for _, cells in sheet.rows():
                yield dict(zip(self.columns, map(_number_or_text, map(sheet.label, cells)), strict=True))

    def table(self) -> Table:
        return Table("Sweep", self.columns, [list(row.values()) for row in self._rows()])

    def to_dict(self) -> dict[str, Any]:
        counts = {"solved": self.solved, "failed": self.failed, "reused": self.reused}
        return {"output": str(self.path), **counts, "columns": list(self.columns), "notes": list(self.notes)}

    def _main_columns(self) -> Table:
        gaps = [f"{name}.gap" for name in self.rules]
        rows = [
            [
                *(row[name] for name in (*self.parameters, "cost")),
                *(None if row[gap] is None else f"{row[gap]:z.2f}%" for gap in gaps),
            ]
            for row in islice(self._rows(), SHOWN)
        ]
        some = f", in the first {SHOWN} rows" if self.solved + self.failed > SHOWN else ""
        title = f"The optimal {self.objective}" + (" and each rule's gap" if gaps else "") + some
        return Table(title, [*self.parameters, self.objective, *gaps], rows)

    def blocks(self) -> list[Block]:
        summary = (
            f"Wrote {self.path}: {self.solved:,} solved ({self.reused:,} from an "
            f"earlier run), {self.failed:,} failed."
        )
        causes = islice((row["error"] for row in self._rows() if row["status"] == "failed"), 3)
        return [
            *([self._main_columns()] if self.solved else []),
            "\n".join([summary, *(f"Failed: {cause}" for cause in causes)]),
            *(f"Note: {note}" for note in self.notes),
        ]

    def charts(self) -> list[Chart]:
        """Cost against the first parameter: a line for each value of the others, or dots if they are many."""
        first, *others = [name for name in self.parameters if name not in LABELS] or self.parameters[:1]
        lines: dict[str, list[tuple[Any, float]]] = {}
        for row in islice((row for row in self._rows() if row["status"] == "ok"), 50_000):
            lines.setdefault(", ".join(f"{name} = {row[name]}" for name in others), []).append(
                (row[first], row["cost"])
            )
        style: Any = "marked" if len(lines) <= 7 and first not in LABELS else "dots"
        lines = lines if len(lines) <= 7 else {"": [point for line in lines.values() for point in line]}
        series = [
            Series(name or f"optimal {self.objective}", [x for x, _ in line], [y for _, y in line], style)
            for name, line in lines.items()
        ]
        if not (self.rules and len(lines) == 1 and style == "marked"):
            return [
                Chart(f"Optimal {self.objective} against {first}", first, f"optimal {self.objective}", series)
            ]
        rows = list(islice(self._rows(), 50_000))
        for name in self.rules:
            costs = np.array([row[f"{name}.cost"] for row in rows], dtype=float)
            series.append(Series(name, [row[first] for row in rows], costs, "dashed"))
        return [Chart("The optimum and the rules", first, self.objective, series)]


def _number_or_text(cell: str) -> Any:
    for kind in (int, float):
        try:
            return kind(cell)
        except ValueError:
            continue
    return cell or None


@dataclass(frozen=True)
class _Point:
    """One row to be, with its tasks."""

    case: Case
    objective: str
    optimum: batch.Task
    rules: dict[str, batch.Task]
    old_key: str
    """Where earlier releases filed the optimum, without its measures and policy."""

    def results(self, journal: batch.Journal) -> tuple[Result, dict[str, Result]]:
        optimum = journal.get(self.optimum[0]) or journal.get(self.old_key) or CHANGED
        return optimum, {name: journal.get(key) or CHANGED for name, (key, _) in self.rules.items()}

    def unfinished(self, journal: batch.Journal) -> list[batch.Task]:
        optimum, rules = self.results(journal)
        pairs = zip((self.optimum, *self.rules.values()), (optimum, *rules.values()), strict=True)
        return [task for task, result in pairs if result["status"] != "ok"]


@dataclass(eq=False)
class _Points:
    """Every row with every combination of values. They are made afresh for each pass, to save memory."""

    model: System | None
    folder: Path
    rows: Sequence[Case]
    vary: Mapping[str, Sequence[Any]]
    rules: Sequence[str]
    method: str
    tolerance: float | None
    notes: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.base = lru_cache(maxsize=4)(self._base)

    def _base(self, name: str | None) -> tuple[System | str, str, str]:
        """A row's model or why it cannot be loaded, its fingerprint, and a hash of a table's labels."""
        try:
            own = name if name in shipped() else self.folder / (name or "")
            found = load(own) if name or self.model is None else self.model  # type: ignore[arg-type]
        except InputError as error:
            return str(error), str(error), ""
        self.notes.extend(f"{name}: {note}" if name else note for note in found.notes())
        return found, found.fingerprint(), batch.key_of(found.paths()) if found.model == "table" else ""

    def require_rules(self) -> None:
        """Refuse a rule that none of the models has."""
        if not self.rules:
            return
        models = (self.base(name)[0] for name in dict.fromkeys(row.get("instance") for row in self.rows))
        known = dict.fromkeys(name for own in models if not isinstance(own, str) for name in own.rules())
        for name in self.rules:
            if not known:
                raise InputError(f"Unknown rule {name!r}: the model has no named rules. Leave it out.")
            choice("rule", name, known)

    def __iter__(self) -> Iterator[_Point]:
        for row, values in ((row, values) for row in self.rows for values in product(*self.vary.values())):
            case = row | dict(zip(self.vary, values, strict=True))
            changes = {path: x for path, x in case.items() if path not in LABELS and x is not None}
            model, fingerprint, labels = self.base(case.get("instance"))
            old_key = batch.key_of(fingerprint, changes, self.method, self.tolerance)
            key = batch.key_of(old_key, labels)
            optimum = key, partial(optimum_task, model, changes, self.method, self.tolerance)
            rules: dict[str, batch.Task] = {
                name: (batch.key_of(key, name), partial(rule_task, model, changes, name, self.tolerance))
                for name in self.rules
            }
            yield _Point(case, "cost" if isinstance(model, str) else model.objective, optimum, rules, old_key)


def sweep(
    model: System | None,
    output: PathLike,
    *,
    vary: Mapping[str, Sequence[Any]] | None = None,
    table: PathLike | None = None,
    sheet: str | None = None,
    rules: Sequence[str] = (),
    method: str = "pi",
    tolerance: float | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
) -> Sweep:
    """Solve `model` at each combination in `vary`, or at each row of `table`, or both.

    A row has the optimum with its measures and thresholds and, for each of the named `rules`, the columns
    NAME.cost, NAME.gap in percent, and NAME.LEVEL for each level that is tuned.

    Parameters go by the names that `sensitivity` gives them, such as "products.1.demand_rate" or
    "cost[worn, keep]". The table is a CSV file or a workbook's `sheet`, and its `instance` column names a
    model for that row. Results are journalled beside `output`, a CSV file or workbook, so running again
    resumes.
    """
    require_writable(output := Path(output))
    Settings(method, tolerance=1e-8 if tolerance is None else tolerance)
    names = _rule_names(rules)
    vary = {path: list(map(python_value, values)) for path, values in (vary or {}).items()}
    if not (vary or table) or not all(vary.values()):
        raise InputError(
            "There is nothing to sweep. Give a parameter and its values, or a table of instances."
        )
    if sheet is not None and not table:
        raise InputError("A sheet was named, but there is no table. Give the workbook as the table.")
    columns, rows, notes = read_cases(Path(table), sheet, model) if table else ([], [{}], [])
    folder = Path(table or ".").parent
    inputs = (
        [Path(table), *{folder / row["instance"] for row in rows if row.get("instance")}] if table else []
    )
    if any(path.resolve() == output.resolve() for path in inputs):
        raise InputError(f"{output} is an input, and would be overwritten. Choose another output file.")
    if (count := len(rows) * prod(map(len, vary.values()))) > CASE_LIMIT:
        raise InputError(f"The sweep has {count:,} instances; the limit is {CASE_LIMIT:,}. Split it.")
    if model is None and "instance" not in columns:
        raise InputError("Give an instance to vary, or a table with an instance column.")
    parameters = tuple(dict.fromkeys([*columns, *vary]))
    if model and "instance" not in columns:
        for path in (path for path in parameters if path not in LABELS):
            model.require_path(path)
    points = _Points(model, folder, rows, vary, names, method, tolerance, notes)
    points.require_rules()

    with batch.journal_at(output.with_name(f"{output.name}.journal")) as journal:
        reused = sum(not point.unfinished(journal) for point in points)
        tasks = (task for point in points for task in point.unfinished(journal))
        batch.run_all(tasks, journal.put, workers, scheduler, noun="runs" if names else "instances")
        return _written(output, parameters, points, journal, reused)


def _rule_names(rules: Any) -> tuple[str, ...]:
    names = [rules] if isinstance(rules, str) else list(() if rules is None else rules)
    if isinstance(rules, Mapping) or not all(isinstance(name, str) for name in names):
        raise InputError(
            f"rules must be a list of the model's named rules, got {brief(rules)}. Declare yours in the "
            "model, or give it to compare."
        )
    return tuple(dict.fromkeys(names))


def _written(
    output: Path, parameters: tuple[str, ...], points: _Points, journal: batch.Journal, reused: int
) -> Sweep:
    """The columns are those of all the rows, so one pass finds them and a second writes the table."""
    taken = {*parameters, *RESULTS, "reward"}
    groups: dict[int, dict[str, None]] = {}
    counts, objective = Counter[str](), "cost"
    remarks: dict[str, list[str]] = {name: [] for name in points.rules}
    for point in points:
        optimum, rules = point.results(journal)
        counts[optimum["status"]] += 1
        counts["old"] += optimum["status"] == "ok" and "measures" not in optimum
        objective = "reward" if point.objective == "reward" else objective
        for k, cells in enumerate(further_cells(optimum, rules, taken)):
            groups.setdefault(k, {}).update(dict.fromkeys(cells))
            for name in (name for name in rules if f"{name}.note" in cells):
                remarks[name].append(cells[f"{name}.note"])
    further = [name for group in groups.values() for name in group]
    columns = tuple(dict.fromkeys([*parameters, *RESULTS, *further, objective]))

    def line(point: _Point) -> list[Any]:
        optimum, rules = point.results(journal)
        cells = {name: optimum.get(name) for name in RESULTS} | {point.objective: optimum.get("cost")}
        for group in further_cells(optimum, rules, taken):
            cells |= group
        cells |= {name: value for name, value in point.case.items() if value is not None}
        return [cells.get(name) for name in columns]

    write_table(output, columns, map(line, points))
    notes = points.notes + [
        f"The column {name}.note says more in {counted(len(said), 'row')}. The first: {said[0]}"
        for name, said in remarks.items()
        if said
    ]
    if counts["old"]:
        notes.append(
            f"An earlier release solved {counted(counts['old'], 'row')}, and kept no measures or thresholds. "
            f"To get them, delete {output.name}.journal and run the sweep again."
        )
    figures = counts["ok"], counts["failed"], reused
    return Sweep(
        output, parameters, *figures, objective, tuple(dict.fromkeys(notes)), tuple(points.rules), columns
    )

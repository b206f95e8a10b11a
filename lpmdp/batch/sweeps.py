"""Solve a grid or a table of instances, and write a tidy table."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from itertools import islice, product
from math import prod
from pathlib import Path
from typing import Any

from lpmdp.base.levels import LEVELS
from lpmdp.base.paths import spellings
from lpmdp.base.system import System
from lpmdp.batch import workers as batch
from lpmdp.errors import InputError, suggestion
from lpmdp.files.cells import Numbers
from lpmdp.files.instances import load, shipped
from lpmdp.files.tables import open_table, write_table
from lpmdp.files.text import PathLike, require_writable
from lpmdp.presentation import Block, Chart, Series, Table
from lpmdp.solving.methods import Settings
from lpmdp.solving.solve import solve
from lpmdp.views.presentable import Presentable

RESULTS = (
    "status",
    "cost",
    "lower",
    "upper",
    "error_estimate",
    "states",
    "method",
    *LEVELS,
    "error",
)
CASE_LIMIT = 1_000_000
LABELS = ("instance", "name")
Case = dict[str, Any]


@dataclass(frozen=True)
class Sweep(Presentable):
    """A finished sweep. Its rows are in the CSV file or workbook at `path`."""

    path: Path
    parameters: tuple[str, ...]
    solved: int
    failed: int
    reused: int
    """How many of the solved rows came from the journal of an earlier run."""
    objective: str = "cost"
    """If any model is maximised, this is "reward", and a last column of that name repeats their `cost`."""
    notes: tuple[str, ...] = ()

    def _rows(self) -> Iterator[dict[str, Any]]:
        with open_table(self.path, _columns(self.parameters, self.objective)) as sheet:
            for _, cells in sheet.rows():
                yield dict(zip(sheet.columns, map(_number_or_text, map(sheet.label, cells)), strict=True))

    def table(self) -> Table:
        return Table(
            "Sweep", _columns(self.parameters, self.objective), [list(row.values()) for row in self._rows()]
        )

    def to_dict(self) -> dict[str, Any]:
        counts = {"solved": self.solved, "failed": self.failed, "reused": self.reused}
        return {"output": str(self.path), **counts, "notes": list(self.notes)}

    def blocks(self) -> list[Block]:
        summary = (
            f"Wrote {self.path}: {self.solved:,} solved ({self.reused:,} from an "
            f"earlier run), {self.failed:,} failed."
        )
        causes = islice((row["error"] for row in self._rows() if row["status"] == "failed"), 3)
        return [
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
        return [Chart("Sweep", first, f"optimal {self.objective}", series)]


def _columns(parameters: Sequence[str], objective: str) -> list[str]:
    return list(dict.fromkeys([*parameters, *RESULTS, objective]))


def _number_or_text(cell: str) -> Any:
    for kind in (int, float):
        try:
            return kind(cell)
        except ValueError:
            continue
    return cell or None


def sweep(
    model: System | None,
    output: PathLike,
    *,
    vary: Mapping[str, Sequence[Any]] | None = None,
    table: PathLike | None = None,
    sheet: str | None = None,
    method: str = "pi",
    tolerance: float | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
) -> Sweep:
    """Solve `model` at each combination in `vary`, or at each row of `table`, or both.

    Parameters go by their dotted paths, such as "products.1.demand_rate". The table is a CSV file or a
    workbook's `sheet`, and its `instance` column names a model for that row. Results are journalled beside
    `output`, a CSV file or workbook, so running again resumes.
    """
    require_writable(output := Path(output))
    Settings(method, tolerance=1e-8 if tolerance is None else tolerance)
    vary = {
        path: [getattr(v, "item", lambda v=v: v)() for v in values] for path, values in (vary or {}).items()
    }
    if not (vary or table) or not all(vary.values()):
        raise InputError(
            "There is nothing to sweep. Give a parameter and its values, or a table of instances."
        )
    if sheet is not None and not table:
        raise InputError("A sheet was named, but there is no table. Give the workbook as the table.")
    columns, rows, notes = _read_cases(Path(table), sheet, model) if table else ([], [{}], [])
    inputs = (
        [Path(table), *{Path(table).parent / row["instance"] for row in rows if row.get("instance")}]
        if table
        else []
    )
    if any(path.resolve() == output.resolve() for path in inputs):
        raise InputError(f"{output} is an input, and would be overwritten. Choose another output file.")
    if (count := len(rows) * prod(map(len, vary.values()))) > CASE_LIMIT:
        raise InputError(f"The sweep has {count:,} instances; the limit is {CASE_LIMIT:,}. Split it.")
    if model is None and "instance" not in columns:
        raise InputError("Give an instance to vary, or a table with an instance column.")
    for path in (*columns, *vary) if model and "instance" not in columns else ():
        _require_parameter(model, path)

    objectives: dict[str | None, str] = {}

    @lru_cache(maxsize=4)
    def base(name: str | None) -> tuple[System | str, str]:
        """A row's model and its fingerprint, or why it cannot be loaded."""
        try:
            own = name if name in shipped() else Path(table or ".").parent / (name or "")
            found = load(own) if name or model is None else model  # type: ignore[arg-type]
        except InputError as error:
            return str(error), str(error)
        objectives[name] = found.objective
        notes.extend(f"{name}: {note}" if name else note for note in found.notes())
        return found, found.fingerprint()

    def cases() -> Iterator[tuple[Case, str, Callable[[], Case]]]:
        for row, values in ((row, values) for row in rows for values in product(*vary.values())):
            case = row | dict(zip(vary, values, strict=True))
            changes = {
                path: value for path, value in case.items() if path not in LABELS and value is not None
            }
            found, fingerprint = base(case.get("instance"))
            yield (
                case,
                batch.key_of(fingerprint, changes, method, tolerance),
                partial(_solve_case, found, changes, method, tolerance),
            )

    parameters, counts = tuple(dict.fromkeys([*columns, *vary])), Counter[str]()
    with batch.journal_at(output.with_name(f"{output.name}.journal")) as journal:

        def solved(key: str) -> bool:
            return (journal.get(key) or {}).get("status") == "ok"

        def lines() -> Iterator[list[Any]]:
            for case, key, _ in cases():
                row = journal.get(key) or {"status": "failed", "error": "Its file changed during the sweep."}
                counts[row["status"]] += 1
                cells = row | {name: value for name, value in case.items() if value is not None}
                cells.setdefault(objectives.get(case.get("instance"), "cost"), row.get("cost"))
                yield [cells.get(name) for name in _columns(parameters, objective)]

        reused = sum(solved(key) for _, key, _ in cases())
        objective = "reward" if "reward" in objectives.values() else "cost"
        batch.run_all(
            ((key, work) for _, key, work in cases() if not solved(key)), journal.put, workers, scheduler
        )
        write_table(output, _columns(parameters, objective), lines())
    return Sweep(
        output, parameters, counts["ok"], counts["failed"], reused, objective, tuple(dict.fromkeys(notes))
    )


def _require_parameter(model: Any, path: str) -> None:
    if path not in LABELS and path not in (known := spellings(model.model_dump(by_alias=True))):
        raise InputError(f"The model has no parameter {path!r}. {suggestion(path, known)}")


def _read_cases(
    path: Path, name: str | None, model: System | None
) -> tuple[list[str], list[Case], list[str]]:
    """The table's columns, its rows, and notes on what else it holds."""
    paths = spellings(model.model_dump(by_alias=True)) if model else []
    with open_table(path, [*paths, *LABELS], least=1, sheet=name, flag="--table-sheet") as sheet:
        numbered = list(islice(sheet.rows(paths), CASE_LIMIT + 1))
        if not numbered:
            raise InputError("The table has no rows. Give one for each instance.")
        texts = {name: [cells[k] for _, cells in numbered] for k, name in enumerate(sheet.columns) if name}
        if len(texts) < sum(map(bool, sheet.columns)):
            raise InputError("A column appears twice. Keep one.")
        numbers = Numbers([cells for name, cells in texts.items() if name not in LABELS], sheet.delimiter)

        def value(name: str, cell: str, line: int) -> Any:
            if name in LABELS or not cell.strip():
                return sheet.label(cell) or None
            truth = {"true": True, "false": False}.get(cell.strip().lower())
            return (
                float(numbers.column(name, [cell], lambda _: sheet.place(line))[0])
                if truth is None
                else truth
            )

        cases = [{n: value(n, texts[n][k], line) for n in texts} for k, (line, _) in enumerate(numbered)]
        return list(texts), cases, sheet.notes([k for k, column in enumerate(sheet.columns) if column])


def _solve_case(model: System | str, changes: Case, method: str, tolerance: float | None) -> Case:
    if isinstance(model, str):
        raise InputError(model)
    solution = solve(model.with_parameters(changes), method=method, tolerance=tolerance)
    if not solution.converged:
        raise InputError(" ".join(solution.notes))
    lower, upper = solution.bounds
    figures = {name: getattr(solution, name) for name in ("cost", "error_estimate", "states", "method")}
    levels = {name: _cell(level) for name, level in solution.reading.levels().items()}
    return {**figures, "lower": lower, "upper": upper, **levels}


def _cell(level: Any) -> Any:
    return " ".join(f"{z:.8g}" for z in level) if isinstance(level, tuple) else level

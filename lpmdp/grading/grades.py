"""Grade policy files against an optimum. Among several, a bad file is a row with its cause."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from math import isfinite
from pathlib import Path
from typing import Any

from lpmdp import progress
from lpmdp.base.levels import running_at
from lpmdp.base.reading import Figures, Reading
from lpmdp.base.system import System
from lpmdp.errors import InputError, LpmdpError
from lpmdp.grading.conversion import from_file, rule_of
from lpmdp.grading.evaluate import grade
from lpmdp.grading.mistakes import AnswerKey
from lpmdp.grading.policies import Layout
from lpmdp.presentation import Block, Table, counted, percent, show
from lpmdp.rules.listed import NEAREST, points_of
from lpmdp.solving.evaluate import times_in, yardstick_for
from lpmdp.solving.gaps import verdict_on
from lpmdp.solving.results import Evaluation
from lpmdp.solving.solution import Solution

OUT_OF_TIME = "The time limit ended the work before this file was graded."
SHOWN = 10
"""The states that are listed where a policy loses."""
HOLE = 1e-4
"""A state amid the listed ones may be left out if the policy spends less of its time there than this."""
CLUTTER = ("thumbs.db", "desktop.ini")
"""What Windows leaves in a folder."""


class Grader:
    """Grades files for one model. `fallback` is as it was typed, and `name` is the model's in a suite."""

    def __init__(
        self,
        model: System,
        fallback: str | None,
        sheet: str | None,
        tolerance: float | None,
        name: str = "",
        simulate: bool = False,
    ) -> None:
        self.model, self.name, self._sheet, self._tolerance = model, name, sheet, tolerance
        self._yardstick = yardstick_for(model, tolerance, simulate=simulate)
        self.optimum: Any = self._yardstick.found if self._yardstick.name == "optimum" else None
        """None if it is out of reach."""
        self.optimal_cost = self.optimum and self.optimum.cost
        self._layout = Layout.of(model)
        self._fallback: Any = fallback
        if fallback is not None and fallback != NEAREST:
            try:
                self._fallback = self._layout.parse_action(fallback)
            except InputError as error:
                raise InputError(f"--fallback must be {NEAREST} or an action: {error}") from None

    @cached_property
    def _key(self) -> AnswerKey:
        return AnswerKey(self.optimum)

    def grade(self, path: Path) -> tuple[Evaluation, list[Any] | None]:
        """The evaluation, and the wrong states: those where it loses, and then the others that it lists.

        They are None without an optimum, and where the states are not discrete. `path` may name a rule.
        """
        rows: Mapping[Any, Any] = {}
        if str(path) in ("optimal", *self.model.rules()) and not path.is_file():
            solved, simulate = self.optimum and self.optimum.reading, self._yardstick.always_simulates
            rule = rule_of(self.model, str(path), solved, self._fallback, simulate)
        else:
            rule, rows = from_file(self.model, path, self._fallback, self._sheet)
        result = grade(rule, self._yardstick, self._tolerance)
        if self._fallback is None and self._layout.is_whole and isinstance(result.reading, Reading):
            self._require_no_hole(rows, times_in(rule.substitutions.unlisted, result.reading))
        if not (self.optimum and self._layout.is_whole):
            return result, None
        losing = [loss.state for loss in result.losses]
        return result, list(dict.fromkeys([*losing, *self._key.wrong_states(rows)]))

    def _require_no_hole(self, listed: Collection[Any], unlisted: dict[Any, float]) -> None:
        """`unlisted` has the share of time in each state that has no row."""
        busy = [state for state, time in unlisted.items() if time > HOLE]
        if not busy:
            return
        known, points = points_of(self.model.dynamics, listed), points_of(self.model.dynamics, busy)
        lows, highs = known.min(axis=1, keepdims=True), known.max(axis=1, keepdims=True)
        is_amid = ((lows <= points) & (points <= highs)).all(axis=0)
        if holes := [state for state, is_hole in zip(busy, is_amid, strict=True) if is_hole]:
            worst = max(holes, key=unlisted.__getitem__)
            raise InputError(
                f"There is no row for {self.spelt(worst)}, where the policy would spend "
                f"{100 * unlisted[worst]:.2g}% of its time. "
                f"Add one, or give --fallback {NEAREST} or an action."
            )

    def spelt(self, state: Any) -> str:
        """As `--start` takes it. A spreadsheet would read (6) as a negative number."""
        states = self.optimum.policy.shown.states
        cells = zip(states.columns, states.cells(state), strict=True)
        return ", ".join(f"{column}={show(cell)}" for column, cell in cells)


@dataclass(frozen=True)
class Grades:
    records: list[dict[str, Any]]
    """One for each file, as in the JSON."""
    optimum: Solution | None
    """None if each file has its own instance, or if it is out of reach."""
    alone: list[Block]
    """What is said of a file that is the only one."""
    files_by_instance: dict[str, list[str]] = field(default_factory=dict)
    """For a suite: the files that were handed in for each of its instances."""

    @property
    def missing(self) -> list[str]:
        return [name for name, files in self.files_by_instance.items() if not files]

    @property
    def repeated(self) -> dict[str, list[str]]:
        return {name: files for name, files in self.files_by_instance.items() if len(files) > 1}

    @property
    def passed(self) -> bool:
        return not any(record["error"] for record in self.records)

    def to_dict(self) -> dict[str, Any]:
        top: dict[str, Any] = {"optimal_cost": self.optimum.cost if self.optimum else None}
        if self.alone:
            top |= {key: value for key, value in self.records[0].items() if key != "error"}
        if self.files_by_instance:
            top |= {"missing_instances": self.missing, "repeated_instances": self.repeated}
        return {**top, "passed": self.passed, "policies": self.records}

    def _columns(self) -> list[str]:
        own = [key for key in ("instance", "optimal_cost") if self.files_by_instance]
        simulated = ["half_width"] * any(record.get("basis") == "simulated" for record in self.records)
        columns = ["file", *own, "cost", *simulated, "gap"]
        if any(record.get("meets_constraints") is not None for record in self.records):
            columns.append("meets_constraints")
        return [*columns, "worst_state"]

    def table(self) -> Table:
        """Scripts read the column cost, so a maximised model keeps it, and repeats it as reward."""
        columns = [*self._columns(), "notes", "error", *["reward"] * self._is_maximised, "wrong_states"]
        columns += ["files_for_instance"] * bool(self.files_by_instance)
        rows = []
        for record in self.records:
            cells = record | {"notes": " ".join(record["notes"]) or None, "reward": record["cost"]}
            cells["files_for_instance"] = (
                len(self.files_by_instance.get(record.get("instance", ""), ())) or None
            )
            rows.append([cells.get(column) for column in columns])
        return Table("Policies", columns, rows)

    @property
    def _is_maximised(self) -> bool:
        return any(record.get("sense") == "maximise" for record in self.records)

    def blocks(self) -> list[Block]:
        if self.alone:
            return [*self.alone, *self._roll_call()]
        *figures, last = self._columns()
        columns, rows, remarks = [*figures, "wrong_states", last], [], []
        shared = self.optimum.model.notes() if self.optimum else []
        for record in self.records:
            shown = record | {"gap": _verdict(record)}
            rows.append([shown.get(column) for column in columns])
            texts = [record["error"]] if record["error"] else record["notes"]
            remarks += [f"{record['file']}: {text}" for text in texts if text not in shared]
        heading = [f"Optimal {self.optimum.reading.headline()}"] if self.optimum else []
        heading += ["The costs are simulated, and a gap is to a proved bound."] * ("half_width" in columns)
        noun = "reward" if self._is_maximised else "cost"
        titles = [column.replace("_", " ").replace("cost", noun) for column in columns]
        graded = sum(not record["error"] for record in self.records)
        tally = (
            f"Graded {graded:,} of {counted(len(self.records), 'file')}. A gap is in percent of the optimum, "
            "and a wrong state is one whose action is not optimal."
        )
        table = Table("Policies", titles, rows, digits=8)
        return [*heading, table, tally, *self._roll_call(), *["\n".join(remarks)] * bool(remarks)]

    def _roll_call(self) -> list[Block]:
        lines = [f"No file for {', '.join(self.missing)}."] * bool(self.missing)
        lines += [
            f"{len(files)} files for {name}: {', '.join(files)}." for name, files in self.repeated.items()
        ]
        if self.files_by_instance and not lines:
            return ["Each instance has one file."]
        return ["\n".join(lines)] if lines else []


def _verdict(record: dict[str, Any]) -> str:
    if not record["error"]:
        return percent(record["gap"])
    return "out of time" if record["error"] == OUT_OF_TIME else "bad file"


def _in_full(result: Evaluation, grader: Grader, wrong: list[Any] | None) -> list[Block]:
    """A policy's gap, its wrong states, and where it loses."""
    best, notes = grader.optimum, [f"Note: {note}" for note in result.notes]
    mistakes = [] if wrong is None else [_mistakes(wrong, grader)]
    if isinstance(result.reading, Figures) and not isfinite(result.cost):
        return [f"{result.reading.without_states()}, so its gap is infinite.", *mistakes, *notes]
    whose = f" of {grader.name}" if grader.name else ""
    lines = [
        f"The policy's {result.reading.headline()}",
        f"The optimum{whose} is {best.cost:.10g}, so the gap is {percent(result.gap)}.",
        f"{result.reading.provenance()}{result.accuracy()}",
    ]
    lines += verdict_on(result.model.constraints, result.meets_constraints)
    if not result.losses:
        return ["\n".join(lines), *mistakes, *notes]
    mdp = result.policy.mdp
    time = "time" if mdp.criterion.ends else "share of time"
    columns = (*result.policy.shown.states.columns, "action", "optimal action", time, "loss")
    rows = [
        (*mdp.states.cells(loss.state), loss.action, loss.optimal_action, loss.time, loss.loss)
        for loss in result.losses[:SHOWN]
    ]
    return [
        "\n".join(lines),
        *mistakes,
        Table("Where it loses most", columns, rows, 4),
        _accounted(result, best),
        *notes,
    ]


def _mistakes(wrong: list[Any], grader: Grader) -> str:
    if not wrong:
        return "No state was found in which another action is better."
    named = "; ".join(map(grader.spelt, wrong[:SHOWN])) + ("; ..." if len(wrong) > SHOWN else ".")
    return f"Its action is not optimal in {counted(len(wrong), 'state')}: {named}"


def _accounted(result: Evaluation, best: Solution) -> str:
    excess = abs(result.cost - best.cost)
    text = "A loss is the time in the state, times how much worse the action is."
    if result.model.constraints:
        return f"{text} The losses count the constraints at their shadow prices."
    if not (isfinite(excess) and excess):
        return text
    shown = sum(loss.loss for loss in result.losses[:SHOWN])
    return f"{text} These make up {shown / excess:.0%} of the distance to the optimum, {excess:.4g}."


def handed_in(paths: Sequence[Path]) -> list[Path]:
    """The files, each once. A folder stands for all in it, at any depth, but hidden and system files."""
    found = []
    for path in paths:
        if not path.is_dir():
            found.append(path)
            continue
        inside = [
            file
            for file in sorted(path.rglob("*"))
            if file.is_file()
            and file.name.lower() not in CLUTTER
            and not any(part.startswith((".", "~$")) for part in file.relative_to(path).parts)
        ]
        if not inside:
            raise InputError(f"The folder {path} has no files. Give the policies, or their folder.")
        found += inside
    return list(dict.fromkeys(found))


def grade_files(paths: Sequence[Path], graders: Grader | Callable[[Path], Grader]) -> Grades:
    """`graders` is one for all files, or gives each its own. A bad file that is the only one raises."""
    records, alone = [], []
    for path in paths:
        record: dict[str, Any] = {"file": str(path), "cost": None, "gap": None, "worst_state": None}
        record |= {"wrong_states": None, "losses": [], "notes": [], "error": None}
        try:
            progress.checkpoint(f"evaluating {path}")
            grader = graders(path) if callable(graders) else graders
            if grader.name:
                record |= {"instance": grader.name, "optimal_cost": grader.optimal_cost}
            result, wrong = grader.grade(path)
            record |= result.to_dict() | {"optimal_cost": grader.optimal_cost, "gap": result.gap}
            record["meets_constraints"] = result.meets_constraints
            record["losses"] = [vars(loss) for loss in result.losses[:SHOWN]]
            record["wrong_states"] = None if wrong is None else len(wrong)
            record.pop("policy", None)
            if result.losses:
                record["worst_state"] = grader.spelt(result.losses[0].state)
            if len(paths) == 1:
                alone = _in_full(result, grader, wrong) if grader.optimum else result.blocks()
                alone += running_at(str(path), result.reading.given_levels)
        except progress.OutOfTime:
            if len(paths) == 1:
                raise
            record["error"] = OUT_OF_TIME
        except LpmdpError as error:
            record["error"] = str(error).removeprefix(f"{path}: ").removeprefix(f"{path}, ")
            if len(paths) == 1:
                raise type(error)(f"{path}: {record['error']}") from None
        records.append(record)
    return Grades(records, None if callable(graders) else graders.optimum, alone)

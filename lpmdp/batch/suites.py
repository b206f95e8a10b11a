"""Benchmark suites: a folder of instances with their optima, under a manifest with checksums."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from hashlib import sha256
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from lpmdp.base.parameters import Constraint
from lpmdp.base.system import System
from lpmdp.batch import recipes
from lpmdp.batch import workers as batch
from lpmdp.batch.binding import Binding
from lpmdp.batch.manifests import (
    ANSWERS,
    OPEN,
    Entry,
    Member,
    as_certified,
    damaged,
    finished_entries,
    write_manifest,
)
from lpmdp.batch.recipes import TABLE, Recipe
from lpmdp.errors import InputError, choice
from lpmdp.files.exports import FORMATS, PROGRAMS, write_export
from lpmdp.files.tables import write_table
from lpmdp.files.text import PathLike, make_folder, replacing
from lpmdp.presentation import Block, Table, counted
from lpmdp.proofs.certificates import certificate_text
from lpmdp.proofs.certify import certificate_for
from lpmdp.solving.programs import FORMS, forms_of
from lpmdp.solving.restrictions import ONLY_TEXTBOOK, Orders, best_under, restriction_of
from lpmdp.solving.results import policy_rows
from lpmdp.solving.solution import Solution
from lpmdp.systems import system_class
from lpmdp.views.presentable import Presentable

JOURNAL = ".journal"
LOADS, ASYMMETRIES = (0.5, 0.7), (2, 10)
ACTIONS, SUCCESSORS = 3, 4


@dataclass(frozen=True)
class Suite(Presentable):
    path: Path
    instances: tuple[Entry, ...]
    """The manifest's entries."""
    objective: str = "cost"
    notes: tuple[str, ...] = ()

    @property
    def failed(self) -> int:
        return sum(entry["status"] != "ok" for entry in self.instances)

    def to_dict(self) -> dict[str, Any]:
        return {
            "output": str(self.path),
            "failed": self.failed,
            "instances": list(self.instances),
            "notes": list(self.notes),
        }

    def table(self) -> Table:
        """Each instance's name, what was chosen for it, and its optimum."""
        first = self.instances[0]
        chosen = [key for key in ("load", "asymmetry", "structure", "size") if key in first]
        drawn = ["bound"] if any("bound" in entry for entry in self.instances) else []
        rows = [
            [
                entry["name"],
                *map(entry.get, chosen),
                *entry.get("parameters", {}).values(),
                *map(entry.get, (*drawn, "cost", "basis")),
            ]
            for entry in self.instances
        ]
        return Table(
            "Suite", ["name", *chosen, *first.get("parameters", ()), *drawn, "cost", "basis"], rows, digits=10
        )

    def blocks(self) -> list[Block]:
        table = self.table()
        causes = [
            f"{entry['name']} failed: {entry['error']}" for entry in self.instances if entry["status"] != "ok"
        ]
        count = len(self.instances)
        summary = f"Wrote {count - self.failed:,} of {count:,} instances to {self.path}."
        if "parameters" in self.instances[0]:
            summary += f" The answer key is {self.path / ANSWERS}, with a policy file for each variant."
        shown = replace(table, rows=table.rows[:30]).saying(self.objective)
        return [shown, "\n".join([summary, *causes[:3]]), *(f"Note: {note}" for note in self.notes)]


def generate(
    folder: PathLike,
    *,
    systems: Sequence[str] | None = None,
    loads: Sequence[float] | None = None,
    asymmetries: Sequence[float] | None = None,
    sizes: Sequence[float] | None = None,
    structures: Sequence[str] | None = None,
    actions: int | None = None,
    successors: int | None = None,
    discount_factor: float | None = None,
    model: System | None = None,
    vary: Mapping[str, Sequence[Any]] | None = None,
    ranges: Mapping[str, tuple[float, float]] | None = None,
    constraints: Sequence[Constraint | Mapping[str, Any]] = (),
    bind: str | None = None,
    deterministic: bool = False,
    monotone: Orders | None = None,
    count: int = 1,
    seed: int = 0,
    exports: Sequence[str] = (),
    forms: Sequence[str] = (),
    workers: int | None = None,
    scheduler: str | None = None,
) -> Suite:
    """Write seeded instances with their optima, `count` for each combination. Running again resumes.

    There are three kinds. Random `systems`, by default all, combine `loads`, `asymmetries` and `sizes`.
    Random tables, the system "table", combine `structures` and `sizes`. Variants of a `model` combine the
    values in `vary`, and draw the parameters in `ranges`. An LP among `exports` is written in each of
    `forms`, which may be ["all"].

    Every instance also gets `constraints`, and with `bind`, such as "usage <=", one whose bound is drawn so
    that it binds. With `deterministic` or `monotone`, as in `solve`, each is a mixed-integer program.
    """
    sides = _Sides(tuple(map(_constraint, constraints)), None if bind is None else Binding.of(bind, seed))
    restriction = restriction_of(deterministic, monotone)
    for_families = {"load": loads, "asymmetry": asymmetries}
    for_tables: dict[str, Any] = {"structure": structures, "actions": actions, "successors": successors}
    for_tables |= {"discount factor": discount_factor}
    if model is not None:
        _refuse("variants of a model", {"system": systems, "size": sizes, **for_families, **for_tables})
        planned = recipes.variants(model, vary or {}, ranges or {}, count, seed)
    elif vary or ranges:
        raise InputError("There is no model whose parameters could vary. Give an instance.")
    elif TABLE in (systems or ()) or (structures and not systems):
        _refuse("random tables", {"other system": set(systems or ()) - {TABLE} or None, **for_families})
        shape = (ACTIONS if actions is None else actions, SUCCESSORS if successors is None else successors)
        planned = recipes.tables(
            structures or ["random"], sizes, *shape, discount_factor, count, seed, bool(sides)
        )
    else:
        _refuse("random systems other than tables", for_tables)
        levels = (LOADS if loads is None else loads, ASYMMETRIES if asymmetries is None else asymmetries)
        # A cost that is extrapolated from several grids has no one LP to add to.
        usable = [
            n for n in recipes.families() if not ((sides or restriction) and system_class(n).extrapolates)
        ]
        names = usable if systems is None else systems
        planned = recipes.from_families(names, *levels, sizes, count, seed)
    wanted = _Exports.of(exports, forms)
    notes: list[str] = []
    if restriction:
        planned = [replace(recipe, head=recipe.head | {"restriction": restriction}) for recipe in planned]
    if sides or restriction or (model is not None and model.constraints):
        wanted, notes = wanted.in_textbook_form()
    entries = _build_all(folder := _claim(folder, seed), planned, sides, wanted, workers, scheduler)
    if unknown := [entry["name"] for entry in entries if entry.get("basis") == OPEN]:
        notes.append(
            f"The search did not close its gap on {counted(len(unknown), 'instance')}, such as {unknown[0]}. "
            "The optimum there is not known: the cost is the best found, and the manifest has bounds."
        )
    suite = Suite(folder, entries, notes=tuple(notes))
    write_manifest(folder, seed, suite.instances)
    if model is not None:
        suite = replace(suite, objective=model.objective, notes=(*notes, *model.notes()))
        _write_answers(suite)
    return suite


def _write_answers(suite: Suite) -> None:
    """Scripts read the column cost, so a maximised model keeps it, and repeats it as reward."""
    table, keys = suite.table(), {"error_estimate": "error_estimate", "error": "error"}
    keys |= {"reward": "cost"} if suite.objective == "reward" else {}
    rows = (
        [*row, *map(entry.get, keys.values())] for row, entry in zip(table.rows, suite.instances, strict=True)
    )
    write_table(suite.path / ANSWERS, [*table.columns, *keys], rows)


def _refuse(kind: str, arguments: Mapping[str, Any]) -> None:
    if given := [name for name, value in arguments.items() if value is not None]:
        raise InputError(f"A suite of {kind} takes no {given[0]}. Leave that out, or generate it apart.")


@dataclass(frozen=True)
class _Exports:
    kinds: list[str]
    forms: list[str]

    @classmethod
    def of(cls, exports: Sequence[str], forms: Sequence[str]) -> "_Exports":
        kinds = sorted({choice("export format", kind, FORMATS) for kind in exports})
        names = sorted({choice("form", form, (*FORMS, "all")) for form in forms})
        if set(kinds) & set(PROGRAMS):
            return cls(kinds, names or ["textbook"])
        if names:
            raise InputError("A form is for an exported LP. Export mps or lp too.")
        return cls(kinds, [])

    def in_textbook_form(self) -> tuple["_Exports", list[str]]:
        """For instances with side constraints or a restriction, with a note if that leaves forms out."""
        if others := [kind for kind in self.kinds if kind not in PROGRAMS]:
            raise InputError(
                f"A .{others[0]} file holds the MDP alone, with no constraints or restriction. "
                "Export mps or lp."
            )
        if self.forms in ([], ["textbook"]):
            return self, []
        return replace(self, forms=["textbook"]), [ONLY_TEXTBOOK]


@dataclass(frozen=True)
class _Sides:
    """The side constraints that each instance gets beside its own."""

    given: tuple[Constraint, ...]
    binding: Binding | None

    def __bool__(self) -> bool:
        return bool(self.given or self.binding)

    def add_to(self, member: Member) -> Entry:
        """Put them in the instance file or, since a table holds none, in the keys. Return what is new."""
        model = member.load()
        model, row = model.replace(constraints=[*model.constraints, *self.given]), dict[str, Any]()
        if self.binding:
            drawn = self.binding.drawn(model, member.name)
            model, row["bound"] = model.replace(constraints=[*model.constraints, drawn]), drawn.bound
        if member.path.suffix != ".json":
            return row | {"keys": member.entry["keys"] | {"constraints": _stated(model)}}
        fields = json.loads(member.path.read_bytes()) | {"constraints": _stated(model)}
        member.path.write_bytes(recipes.json_text(fields).encode())
        return row


def _constraint(given: Constraint | Mapping[str, Any]) -> Constraint:
    constraint = given if isinstance(given, Constraint) else Constraint(**given)
    if callable(constraint.measure):
        raise InputError("A constraint on a Python function cannot be stored in a suite. Name a measure.")
    return constraint


def _stated(model: System) -> list[dict[str, Any]]:
    return [constraint.model_dump(mode="json", exclude_none=True) for constraint in model.constraints]


def _claim(path: PathLike, seed: int) -> Path:
    """A new folder, or one that holds a suite already."""
    folder = make_folder(path)
    if not any(folder.iterdir()):
        write_manifest(folder, seed, ())
    try:
        finished_entries(folder)
    except InputError:
        raise InputError(
            f"{folder} holds other files, which could be overwritten. Choose a new folder."
        ) from None
    return folder


def _build_all(
    folder: Path,
    planned: Sequence[Recipe],
    sides: _Sides,
    exports: _Exports,
    workers: int | None,
    scheduler: str | None,
) -> tuple[Entry, ...]:
    shared = [exports.kinds, *exports.forms, *([sides] if sides else [])]
    keys = [batch.key_of(recipe.head, recipe.source, *shared) for recipe in planned]
    with batch.journal_at(folder / JOURNAL) as journal:

        def record(key: str, row: dict[str, Any]) -> None:
            # Workers return the files' bytes, since those of a cluster may not see this folder.
            contents = row.pop("contents", {})
            for name, content in contents.items():
                with replacing(folder / name) as temporary:
                    temporary.write_bytes(content)
            digests = {name: sha256(content).hexdigest() for name, content in contents.items()}
            journal.put(key, row | {"files": digests})

        def finished(key: str) -> bool:
            row = journal.get(key) or {}
            return row.get("status") == "ok" and not damaged(folder, row["files"])

        keyed = list(zip(keys, planned, strict=True))
        tasks = ((key, partial(_build, recipe, sides, exports)) for key, recipe in keyed if not finished(key))
        batch.run_all(tasks, record, workers, scheduler)
        return tuple(recipe.head | (journal.get(key) or {}) for key, recipe in keyed)


def _build(recipe: Recipe, sides: _Sides, exports: _Exports) -> dict[str, Any]:
    with TemporaryDirectory() as scratch:
        member = Member(Path(scratch), recipe.head)
        member.path.write_bytes(recipe.text().encode())
        try:
            row = sides.add_to(member) if sides else {}
            row |= _answer(replace(member, entry=member.entry | row), exports)
        except InputError as error:
            raise InputError(str(error).replace(str(member.path), member.path.name)) from None
        return row | {"contents": {path.name: path.read_bytes() for path in sorted(member.folder.iterdir())}}


def _answer(member: Member, exports: _Exports) -> dict[str, Any]:
    """Write the files that go with an instance, and return the rest of its entry."""
    model, stem = member.load(), member.folder / member.name
    solution = best_under(model, member.restriction)
    if not (solution.reading.meets_tolerance if member.restriction else solution.converged):
        raise InputError(" ".join(solution.notes))
    row = {"cost": solution.cost, "error_estimate": solution.error_estimate, "basis": "estimate"}
    if "parameters" in member.entry:
        write_table(f"{stem}.policy.csv", *policy_rows(solution))
    if model.constraints and not model.extrapolates:
        row |= {"constraints": _stated(model), "basis": "bracketed", "bounds": list(solution.bounds)}
    if member.restriction:
        return row | _integer_answer(solution, member, exports)
    if model.has_certificate and not model.constraints:
        certificate = certificate_for(model, solution.reading.truncation)
        Path(f"{stem}.certificate.json").write_bytes(certificate_text(certificate).encode())
        row |= {"basis": "certified", **{key: certificate.get(key) for key in ("bounds", "system_bounds")}}
        model = as_certified(model, certificate)
    forms = forms_of(solution.policy.mdp) if "all" in exports.forms else exports.forms
    objectives = {}
    for kind in exports.kinds:
        for form in forms if kind in PROGRAMS else [None]:
            path = Path(f"{stem}.{kind}" if form in (None, "textbook") else f"{stem}.{form}.{kind}")
            if (
                path != member.path
                and (objective := write_export(model, path, form, None).objective) is not None
            ):
                objectives[path.name] = objective
    return row | ({"objectives": objectives} if objectives else {})


def _integer_answer(solution: Solution, member: Member, exports: _Exports) -> dict[str, Any]:
    """One search serves the entry and all its files, so that they agree."""
    from lpmdp.files.programs import write_integer_program  # It loads Pyomo, which is slow.
    from lpmdp.solving.changed.known import KnownProgram, is_closed

    row = {"basis": "searched" if is_closed(solution.bounds) else OPEN, "bounds": list(solution.bounds)}
    objectives = {}
    if exports.kinds:
        known = KnownProgram.restricted(solution, member.restriction)
        for kind in exports.kinds:
            path = member.folder / f"{member.name}.{kind}"
            if (objective := write_integer_program(known, path, kind)[1]) is not None:
                objectives[path.name] = objective
    return row | ({"objectives": objectives} if objectives else {})

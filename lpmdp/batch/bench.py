"""Run LP solvers, with their options, on each form of each instance, and compare them."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import lru_cache, partial
from itertools import product
from math import isfinite
from pathlib import Path
from typing import Any

from lpmdp.analysis.solver_runs import Named, known_optimum, label_of, run_on_known, run_solver
from lpmdp.base.system import System
from lpmdp.batch import workers as batch
from lpmdp.batch.bench_results import COLUMNS, Bench, Row
from lpmdp.batch.manifests import OPEN, Member, is_suite, members, require_outside
from lpmdp.errors import InputError, choice
from lpmdp.files.instances import load, locate
from lpmdp.files.tables import require_table_name, write_table
from lpmdp.files.text import PathLike, require_writable
from lpmdp.lp.duals import choose_form
from lpmdp.lp.solvers import Solver
from lpmdp.mdp.solution import FiniteSolution
from lpmdp.solving.changed.known import KnownProgram, is_closed
from lpmdp.solving.programs import FORMS, pose
from lpmdp.solving.restrictions import ONLY_TEXTBOOK, Orders, Restriction, best_under, restriction_of

DEFAULT_FORMS = (None, "textbook")
"""None is each model's own form: all-states, or multichain."""
ALL_FORMS = ("all-states", "textbook", "dual", "multichain")


@dataclass(frozen=True)
class _Instance:
    """Two are equal if their models are, so that a worker can keep the last one's optimum."""

    fingerprint: str
    name: str = field(compare=False)
    model: System | str = field(compare=False)
    """Or why it has no optimum."""
    bounds: tuple[float, float] | None = None
    """What its suite claims."""
    is_certified: bool = False
    restriction: Restriction = field(default_factory=dict, compare=False)

    @property
    def is_plain(self) -> bool:
        """Whether it has neither side constraints nor a restriction."""
        return isinstance(self.model, str) or not (self.model.constraints or self.restriction)

    def under(self, restriction: Restriction) -> "_Instance":
        if not restriction:
            return self
        return replace(self, fingerprint=f"{self.fingerprint} {restriction}", restriction=restriction)


def bench(
    instances: PathLike | System | Sequence[PathLike | System] | Mapping[str, System],
    output: PathLike,
    *,
    solvers: Sequence[Named] = ("highs", "highs-simplex"),
    solver_options: Mapping[str, Any] | None = None,
    forms: Sequence[str] | None = None,
    deterministic: bool = False,
    monotone: Orders | None = None,
    time_limit: float = 60.0,
    workers: int | None = None,
    scheduler: str | None = None,
    isolate: bool = False,
) -> Bench:
    """Run each solver on each form of each instance, and write a row for each run. Running again resumes.

    `instances` are suites, files, shipped names or models, or a dict of models by name. A solver is a name,
    or a name and its own options; all get `solver_options`. By default the forms are each model's own and the
    textbook's. `time_limit` is for each run. With `isolate`, even one worker is a process of its own, so that
    a solver's crash cannot end this one.

    An instance with side constraints has the textbook form alone. `deterministic` and `monotone`, as in
    `solve`, make each instance a mixed-integer program. A suite states its own restriction.
    """
    require_writable(output := Path(output))
    require_table_name(output)
    if not (isfinite(time_limit) and time_limit > 0):
        raise InputError(f"time_limit must be a positive number of seconds, got {time_limit!r}.")
    contestants = _solvers([solvers] if isinstance(solvers, str) else solvers, solver_options or {})
    named = [forms] if isinstance(forms, str) else forms or ()
    chosen = [choice("form", form, (*FORMS, "all")) for form in dict.fromkeys(named)]
    posed = ALL_FORMS if "all" in chosen else chosen or DEFAULT_FORMS
    runs = [
        (instance, label, form, batch.key_of(instance.fingerprint, instance.bounds, solver, form, time_limit))
        for instance, (label, solver), form in product(
            _instances(instances, restriction_of(deterministic, monotone), output), contestants.items(), posed
        )
    ]
    with batch.journal_at(output.with_name(f"{output.name}.journal")) as journal:
        done = {key for *_, key in runs if (journal.get(key) or {}).get("status") == "ok"}
        tasks = {
            key: partial(_run, instance, contestants[label], form, float(time_limit))
            for instance, label, form, key in runs
            if key not in done
        }
        batch.run_all(tasks.items(), journal.put, workers, scheduler, isolate=isolate, noun="runs")
        rows = [
            _row(instance.name, label, form, journal.get(key) or {}) for instance, label, form, key in runs
        ]
    _optimum.cache_clear()
    _known.cache_clear()
    write_table(output, COLUMNS, ([row[name] for name in COLUMNS] for row in rows))
    return Bench(output, tuple(rows), sum(key in done for *_, key in runs))


def _solvers(solvers: Sequence[Named], shared: Mapping[str, Any]) -> dict[str, Solver]:
    """Each solver under a label that shows its options."""
    found = {}
    for item in solvers:
        name, own = (item, {}) if isinstance(item, str) else item
        solver = Solver(name, dict(sorted({**shared, **own}.items())))
        solver.require_usable()
        found[label_of(name, solver.options)] = solver
    if not found:
        raise InputError("There is no solver to run. Name one, such as highs.")
    return found


def _instances(given: Any, restriction: Restriction, output: Path) -> list[_Instance]:
    if isinstance(given, Mapping):
        found = [_of_model(str(name), model) for name, model in given.items()]
    else:
        items = given if isinstance(given, list | tuple) else [given]
        if restriction and (
            suites := [one for one in items if not isinstance(one, System) and is_suite(one)]
        ):
            raise InputError(
                f"{suites[0]} is a suite, which is taken as it is. Generate it as deterministic or monotone."
            )
        found = [one for k, item in enumerate(items, 1) for one in _expanded(item, k, len(items) > 1, output)]
    if not found:
        raise InputError("There is no instance to run. Give a suite, or some instances.")
    if repeated := [name for name, count in Counter(one.name for one in found).items() if count > 1]:
        raise InputError(f"The instance {repeated[0]} is given twice. Keep one.")
    return [one.under(restriction) for one in found]


def _expanded(item: PathLike | System, number: int, among_others: bool, output: Path) -> Iterator[_Instance]:
    if isinstance(item, System):
        yield _of_model(f"{number}-{item.model}", item)
    elif is_suite(item):
        require_outside(item, output)
        for member in members(item):
            name = f"{Path(item).as_posix()}/{member.name}" if among_others else member.name
            yield _of_member(name, member)
    else:
        if locate(item).resolve() == output.resolve():
            raise InputError(f"{output} is an input, and would be overwritten. Choose another output file.")
        try:
            yield _of_model(str(item), load(item))
        except InputError as error:
            yield _Instance(str(error), str(item), str(error).removeprefix(f"{item}: "))


def _of_model(name: str, model: System) -> _Instance:
    return _Instance(model.fingerprint(), name, model)


def _of_member(name: str, member: Member) -> _Instance:
    if member.entry.get("basis") == OPEN:
        cause = _not_known(member.entry["bounds"])
        return _Instance(cause, name, cause)
    instance = _of_model(name, member.load_as_exported()).under(member.restriction)
    if not (bounds := member.entry.get("bounds")):
        return instance
    # Only a certificate fixes the states. Without one, each of two truncations has its error.
    error = 0.0 if member.certificate else 2 * (member.entry.get("error_estimate") or 0.0)
    is_certified = member.certificate is not None
    return replace(instance, bounds=(bounds[0] - error, bounds[1] + error), is_certified=is_certified)


@lru_cache(maxsize=1)
def _optimum(instance: _Instance) -> FiniteSolution:
    if isinstance(instance.model, str):
        raise InputError(instance.model)
    return _as_claimed(known_optimum(instance.model), instance)


@lru_cache(maxsize=1)
def _known(instance: _Instance) -> KnownProgram:
    assert isinstance(instance.model, System)
    if not instance.restriction:
        return KnownProgram.constrained(instance.model, _optimum(instance))
    solution = best_under(instance.model, instance.restriction)
    _as_claimed(solution.reading.optimum, instance)
    return KnownProgram.restricted(solution, instance.restriction)


def _as_claimed(optimum: FiniteSolution, instance: _Instance) -> FiniteSolution:
    if instance.bounds:
        cost, (lower, upper) = optimum.mdp.sign * optimum.cost, instance.bounds
        if max(lower - cost, cost - upper) > 1e-7 * abs(cost) + optimum.bounds[1] - optimum.bounds[0]:
            claim = "certified" if instance.is_certified else "stored"
            raise InputError(
                f"The optimum, {cost:.10g}, is not the {claim} one, from {lower:.10g} to {upper:.10g}. "
                "Generate the suite again."
            )
    return optimum


def _run(instance: _Instance, solver: Solver, form: str | None, time_limit: float) -> dict[str, Any]:
    """A solver's failure is a result, and is kept. Only what this raises is tried again on resuming."""
    if not instance.is_plain:
        return {"run": _run_with_rows(instance, solver, form, time_limit)}
    optimum = _optimum(instance)
    form = form or choose_form(optimum.mdp, None)
    facts = {
        "form": form,
        "states": optimum.mdp.size,
        "basis": "certified" if instance.is_certified else "bracketed",
    }
    try:
        program = pose(optimum.mdp, form, scaled=True, optimum=optimum)
    except InputError as refusal:
        return {"run": facts | {"status": "skipped", "message": str(refusal)}}
    return {"run": facts | asdict(run_solver(solver, program, form == "dual", optimum, time_limit))}


def _run_with_rows(instance: _Instance, solver: Solver, form: str | None, time_limit: float) -> Row:
    """A run under side constraints or a restriction."""
    if form != "textbook":
        return {"form": form or "all-states", "status": "skipped", "message": ONLY_TEXTBOOK}
    known = _known(instance)
    mdp, facts = known.optimum.mdp, {"form": form, "basis": "bracketed"}
    if instance.restriction:
        facts = {"form": "mixed-integer", "basis": "searched"}
        if not is_closed(known.bounds):
            raise InputError(_not_known([mdp.sign * bound for bound in known.bounds]))
    return {**facts, "states": mdp.size, **asdict(run_on_known(solver, known, time_limit))}


def _not_known(bounds: Sequence[float]) -> str:
    return (
        f"The optimum is not known: the search ended between {min(bounds):.10g} and {max(bounds):.10g}. "
        "Use a smaller model."
    )


def _row(instance: str, solver: str, form: str | None, result: dict[str, Any]) -> Row:
    status = "crashed" if result == batch.DIED else "no optimum"
    run = result.get("run") or {"form": form or "all-states", "status": status, "message": result["error"]}
    return dict.fromkeys(COLUMNS) | {"instance": instance, "solver": solver, **run}

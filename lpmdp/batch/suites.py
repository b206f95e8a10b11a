"""Benchmark suites: a folder of instances with their optima, under a manifest with checksums."""

import json
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from hashlib import sha256
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from lpmdp import progress
from lpmdp.analysis.compare import rank
from lpmdp.batch import workers as batch
from lpmdp.errors import InputError, LpmdpError, choice
from lpmdp.files import instances
from lpmdp.files.exports import FORMATS, export
from lpmdp.files.text import PathLike, make_folder, reading, replacing, write_text
from lpmdp.presentation import Block, Chart, Series, Table
from lpmdp.proofs.certificates import certificate_text
from lpmdp.proofs.certify import certificate_for
from lpmdp.solving.solve import solve
from lpmdp.systems import SYSTEMS, system_class
from lpmdp.systems.families import Family
from lpmdp.systems.sampling import Sampling
from lpmdp.views.presentable import Presentable

MANIFEST, JOURNAL, FORMAT = "manifest.json", ".journal", 1
INSTANCE_LIMIT = 100_000


@dataclass(frozen=True)
class Suite(Presentable):
    path: Path
    instances: tuple[dict[str, Any], ...]
    """The manifest's entries."""

    @property
    def failed(self) -> int:
        return sum(entry["status"] != "ok" for entry in self.instances)

    def to_dict(self) -> dict[str, Any]:
        return {"output": str(self.path), "failed": self.failed, "instances": list(self.instances)}

    def table(self) -> Table:
        keys = ("name", "load", "asymmetry", "size", "cost", "basis")
        return Table("Suite", keys, [[entry.get(key) for key in keys] for entry in self.instances], digits=10)

    def blocks(self) -> list[Block]:
        table = self.table()
        causes = [
            f"{entry['name']} failed: {entry['error']}" for entry in self.instances if entry["status"] != "ok"
        ]
        summary = (
            f"Wrote {len(self.instances):,} instances, of which {self.failed} "
            f"failed, to {self.path / MANIFEST}."
        )
        return [Table(table.title, table.columns, table.rows[:30], 10), "\n".join([summary, *causes[:3]])]


def families() -> dict[str, Family]:
    """The systems that offer random instances."""
    return {name: family for name in SYSTEMS if (family := system_class(name).family)}


def generate(
    folder: PathLike,
    *,
    systems: Sequence[str] | None = None,
    loads: Sequence[float] = (0.5, 0.7),
    asymmetries: Sequence[float] = (2, 10),
    sizes: Sequence[float] | None = None,
    count: int = 1,
    seed: int = 0,
    exports: Sequence[str] = (),
    workers: int | None = None,
    scheduler: str | None = None,
) -> Suite:
    """Write `count` random instances for each system, load, asymmetry and size. Running again resumes.

    By default, `systems` are all that have random instances.
    """
    offered = families()
    cells = [
        (system, *rest)
        for system in (offered if systems is None else [choice("system", name, offered) for name in systems])
        for rest in product(loads, asymmetries, sizes or [offered[system].default_size])
    ]
    for cell in cells:
        offered[cell[0]].require_valid(*cell)
    kinds = sorted({choice("export format", kind, FORMATS) for kind in exports})
    if not 1 <= count * len(cells) <= INSTANCE_LIMIT:
        raise InputError(
            f"A suite has from 1 to {INSTANCE_LIMIT:,} instances, and this would have {count * len(cells):,}."
        )
    folder = make_folder(folder)
    if not any(folder.iterdir()):
        _write_manifest(folder, seed, ())
    try:
        _entries(folder)
    except InputError:
        raise InputError(
            f"{folder} holds other files, which could be overwritten. Choose a new folder."
        ) from None

    def plans() -> Iterator[tuple[dict[str, Any], str, dict[str, Any]]]:
        for serial, ((system, load, asymmetry, size), number) in enumerate(product(cells, range(count)), 1):
            fields = offered[system].instance(system, load, asymmetry, int(size), seed, number)
            head = {
                "name": f"{serial:03}-{system}",
                "load": float(load),
                "asymmetry": float(asymmetry),
                "size": int(size),
            }
            yield head, batch.key_of(head, fields, kinds), fields

    with batch.journal_at(folder / JOURNAL) as journal:

        def record(key: str, row: dict[str, Any]) -> None:
            # Workers return the files' bytes, since those of a cluster may not see this folder.
            contents = row.pop("contents", {})
            for name, content in contents.items():
                with replacing(folder / name) as temporary:
                    temporary.write_bytes(content)
            journal.put(
                key,
                row | {"files": {name: sha256(content).hexdigest() for name, content in contents.items()}},
            )

        def finished(key: str) -> bool:
            row = journal.get(key) or {}
            return row.get("status") == "ok" and not _damaged(folder, row["files"])

        tasks = (
            (key, partial(_build, head["name"], fields, kinds))
            for head, key, fields in plans()
            if not finished(key)
        )
        batch.run_all(tasks, record, workers, scheduler)
        entries = tuple(head | (journal.get(key) or {}) for head, key, _ in plans())
    _write_manifest(folder, seed, entries)
    return Suite(folder, entries)


def _damaged(folder: Path, files: dict[str, str]) -> str | None:
    for name, digest in files.items():
        path = folder / Path(name).name
        if not path.is_file() or sha256(path.read_bytes()).hexdigest() != digest:
            return name
    return None


def _build(name: str, fields: dict[str, Any], kinds: Sequence[str]) -> dict[str, Any]:
    model = exported = instances.from_fields(fields)
    solution = solve(model, method="pi")
    row = {"cost": solution.cost, "error_estimate": solution.error_estimate, "basis": "estimate"}
    contents = {f"{name}.json": (json.dumps(fields, indent=1) + "\n").encode()}
    if model.has_certificate:
        certificate = certificate_for(model, solution.reading.truncation)
        contents[f"{name}.certificate.json"] = certificate_text(certificate).encode()
        row |= {"basis": "certified", **{key: certificate.get(key) for key in ("bounds", "system_bounds")}}
        if certificate["instance"]["model"] == model.model:
            # An export is of the certificate's own box, so that its optimum is the certified one.
            exported = instances.from_fields(certificate["instance"])
    with TemporaryDirectory() as scratch:
        for kind in kinds:
            export(exported, path := Path(scratch, f"{name}.{kind}"))
            contents[path.name] = path.read_bytes()
    return row | {"contents": contents}


@dataclass(frozen=True)
class Scores(Presentable):
    """A rule's optimality gap on each instance of a suite, in percent. A gap is None where it cannot run."""

    rows: tuple[tuple[str, float, float | None, float | None, str], ...]

    @property
    def gaps(self) -> dict[str, float | None]:
        return {name: gap for name, _, _, gap, _ in self.rows}

    def table(self) -> Table:
        return Table("Optimality gaps", ("instance", "optimum", "cost", "gap", "basis"), self.rows)

    def to_dict(self) -> dict[str, Any]:
        gaps = [gap for gap in self.gaps.values() if gap is not None]
        return {
            "mean_gap": sum(gaps) / len(gaps),
            "worst_gap": max(gaps),
            "instances": self.table().records(),
        }

    def blocks(self) -> list[Block]:
        summary = self.to_dict()
        return [
            self.table(),
            f"Gaps are in percent: {summary['mean_gap']:.3g} on average, "
            f"{summary['worst_gap']:.3g} at worst.",
        ]

    def charts(self) -> list[Chart]:
        names, gaps = zip(*((name, gap) for name, gap in self.gaps.items() if gap is not None), strict=True)
        return [
            Chart(
                "Optimality gaps", "cost above the optimum (%)", "instance", [Series("", gaps, names, "bars")]
            )
        ]


def _write_manifest(folder: Path, seed: int, entries: Sequence[dict[str, Any]]) -> None:
    write_text(
        folder / MANIFEST, json.dumps({"suite": FORMAT, "seed": seed, "instances": entries}, indent=1) + "\n"
    )


def _entries(folder: Path) -> list[dict[str, Any]]:
    """The manifest's finished instances."""
    with reading(folder / MANIFEST, 200_000_000) as encoding:
        manifest = instances.parse((folder / MANIFEST).read_text(encoding=encoding), ".json")
        with suppress(KeyError, TypeError):
            if manifest["suite"] != FORMAT:
                raise InputError(
                    f"suite must be {FORMAT}, got {manifest['suite']!r}. A newer lpmdp may read it."
                )
            entries = [entry for entry in manifest["instances"] if entry["status"] == "ok"]
            if all(entry["files"][f"{entry['name']}.json"] and entry["cost"] > 0 for entry in entries):
                return entries
        raise InputError("This is not a suite's manifest. Give a folder that generate wrote.")


def read_manifest(suite: PathLike) -> tuple[Path, list[dict[str, Any]]]:
    standard = str(suite) == "standard" and not Path(suite).exists()
    folder = instances.folder() / "standard-suite" if standard else Path(suite)
    entries = _entries(folder)
    for entry in entries:
        if name := _damaged(folder, entry["files"]):
            raise InputError(
                f"{folder / name} is missing or does not match its checksum. Generate the suite again."
            )
    return folder, entries


def score(suite: PathLike, rule: str | Callable[[Any], Any], *, system: str | None = None) -> Scores:
    """Score a rule on a suite's folder, or on "standard", the suite that ships with lpmdp.

    `rule` is the name of a rule, or a function that takes a model and returns a rule for it, or None to
    skip it. `system` keeps only the instances of one system.
    """
    folder, entries = read_manifest(suite)
    rows: list[Any] = []
    for entry in entries:
        progress.report(f"scoring {entry['name']}")
        model = instances.load(folder / f"{Path(entry['name']).name}.json")
        if system not in (None, model.model) or (
            isinstance(rule, str) and rule not in ("optimal", *model.rules())
        ):
            continue
        if (own := rule if isinstance(rule, str) else rule(model)) is None:
            continue
        try:
            ranked = rank(model, solve(model, method="pi"), {"rule": own}, Sampling())["rule"]
            rows.append(
                (
                    entry["name"],
                    entry["cost"],
                    ranked.cost,
                    100 * (ranked.cost / entry["cost"] - 1),
                    ranked.basis,
                )
            )
        except LpmdpError as error:
            rows.append((entry["name"], entry["cost"], None, None, f"failed: {error}"))
    if all(gap is None for *_, gap, _ in rows):
        cause = f"The first one {rows[0][-1]}" if rows else "Check the rule's name and the system."
        raise InputError(f"The rule runs on no instance of the suite. {cause}")
    return Scores(tuple(rows))

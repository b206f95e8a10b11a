"""A suite's manifest: its instances, their optima, and the checksums of their files."""

import json
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from hashlib import sha256
from math import isfinite
from pathlib import Path
from typing import Any

from lpmdp.base.system import System
from lpmdp.errors import InputError
from lpmdp.files import instances
from lpmdp.files.text import PathLike, reading, write_text
from lpmdp.solving.restrictions import Restriction, restriction_of
from lpmdp.systems import SYSTEMS

MANIFEST, ANSWERS = "manifest.json", "answers.csv"
FORMATS = (1, 2, 3)
"""In format 2 an entry may name its `file` and the `keys` to load it with, and its cost may have any sign.
In format 3 its optimum may be under `constraints` and a `restriction`, and its `basis` may be `OPEN`."""
OPEN = "open"
"""The basis of a cost that is only the best found."""
FIRST_FORMAT = {"file": 2, "constraints": 3, "restriction": 3}
Entry = dict[str, Any]


@dataclass(frozen=True)
class Member:
    """One finished instance of a suite."""

    folder: Path
    entry: Entry

    @property
    def name(self) -> str:
        return str(self.entry["name"])

    @property
    def path(self) -> Path:
        return self.folder / Path(_file(self.entry)).name

    @property
    def certificate(self) -> Path | None:
        name = f"{self.name}.certificate.json"
        return self.folder / Path(name).name if name in self.entry["files"] else None

    @property
    def restriction(self) -> Restriction:
        stated = self.entry.get("restriction", {})
        return restriction_of(stated.get("deterministic", False), stated.get("monotone"))

    def load(self) -> System:
        return instances.load(self.path, **self.entry.get("keys", {}))

    def load_as_exported(self) -> System:
        """The model whose LP the suite's exports hold."""
        model = self.load()
        return as_certified(model, json.loads(self.certificate.read_bytes())) if self.certificate else model


def as_certified(model: System, certificate: dict[str, Any]) -> System:
    """A queue on its certificate's own box, so that its optimum is the certified one."""
    instance = certificate["instance"]
    is_boxed = instance["model"] == model.model and model.model in SYSTEMS
    return instances.from_fields(instance) if is_boxed else model


def _file(entry: Entry) -> str:
    return str(entry.get("file", f"{entry['name']}.json"))


def is_suite(path: PathLike) -> bool:
    """Whether an argument names a suite rather than an instance."""
    is_shipped = str(path) in instances.shipped() and not Path(path, MANIFEST).exists()
    return (Path(path).is_dir() and not is_shipped) or (str(path) == "standard" and not Path(path).exists())


def require_outside(suite: PathLike, output: Path | None) -> None:
    """Refuse an output that would overwrite one of the suite's own files."""
    if output is None or output.resolve().parent != Path(suite).resolve():
        return
    own = {name for entry in finished_entries(Path(suite)) for name in entry["files"]}
    if output.name in {MANIFEST, ANSWERS, *own}:
        raise InputError(
            f"{output} is part of the suite, and would be overwritten. Choose another output file."
        )


def write_manifest(folder: Path, seed: int, entries: Sequence[Entry]) -> None:
    """It is in the oldest format that can hold the entries."""
    version = max((FIRST_FORMAT.get(key, 1) for entry in entries for key in entry), default=1)
    manifest = {"suite": version, "seed": seed, "instances": entries}
    write_text(folder / MANIFEST, json.dumps(manifest, indent=1) + "\n")


def finished_entries(folder: Path) -> list[Entry]:
    """The manifest's entries, less those that failed."""
    with reading(folder / MANIFEST, 200_000_000) as encoding:
        manifest = instances.parse((folder / MANIFEST).read_text(encoding=encoding), ".json")
        with suppress(KeyError, TypeError, AttributeError):
            if manifest["suite"] not in FORMATS:
                raise InputError(
                    f"suite must be 1, 2 or 3, got {manifest['suite']!r}. A newer lpmdp may read it."
                )
            entries = [entry for entry in manifest["instances"] if entry["status"] == "ok"]
            if all(entry["files"][_file(entry)] and isfinite(entry["cost"]) for entry in entries):
                return entries
        raise InputError("This is not a suite's manifest. Give a folder that generate wrote.")


def damaged(folder: Path, files: dict[str, str]) -> str | None:
    """The first file that is missing or does not match its checksum."""
    for name, digest in files.items():
        path = folder / Path(name).name
        if not path.is_file() or sha256(path.read_bytes()).hexdigest() != digest:
            return name
    return None


def members(suite: PathLike) -> list[Member]:
    """The instances of a suite's folder, or of "standard", once their checksums have been checked."""
    standard = str(suite) == "standard" and not Path(suite).exists()
    folder = instances.folder() / "standard-suite" if standard else Path(suite)
    entries = finished_entries(folder)
    if not entries:
        raise InputError(f"The suite {suite} has no finished instance. Generate it again.")
    for entry in entries:
        if name := damaged(folder, entry["files"]):
            raise InputError(
                f"{folder / name} is missing or does not match its checksum. Generate the suite again."
            )
    return [Member(folder, entry) for entry in entries]

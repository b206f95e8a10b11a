"""Instance files, and the instances that ship with lpmdp."""

import json
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from lpmdp.errors import InputError, suggestion
from lpmdp.files.text import PathLike, reading
from lpmdp.systems import SYSTEMS, system_class
from lpmdp.systems.paths import assign

SIZE_LIMIT, TABLE_LIMIT = 1_000_000, 2_000_000_000
FORMAT = 1
CRITERION_KEYS = ("discount_rate", "discount_factor", "total", "stages")


def folder() -> Path:
    """A wheel carries the instances inside the package; a checkout keeps them at the top level."""
    package = Path(__file__).parent.parent
    return next(path for path in (package / "instances", package.parent / "instances") if path.is_dir())


def shipped() -> dict[str, Path]:
    return dict(sorted((path.stem, path) for path in folder().iterdir() if path.suffix in (".toml", ".csv")))


def description(path: Path) -> str:
    """A shipped instance's first line is a comment that says what it is."""
    return path.read_text(encoding="utf-8").partition("\n")[0].lstrip("# ")


def locate(instance: PathLike) -> Path:
    path, names = Path(instance), shipped()
    if str(instance) in names and not path.is_file():
        return names[str(instance)]
    if not path.exists():
        advice = "Check the path." if path.suffix else suggestion(instance, names)
        raise InputError(f"{instance}: no such file or shipped instance. {advice}")
    return path


def load(
    instance: PathLike, *, changes: Mapping[str, Any] | None = None, sheet: str | None = None, **keys: Any
) -> Any:
    """Read a model from a TOML, JSON or CSV file, or by the name of a shipped instance.

    `keys`, such as `discount_rate`, take the place of the file's before the model is validated, and a
    criterion among them replaces the file's. `changes` then sets parameters by their dotted paths.
    """
    path, changes = locate(instance), changes or {}
    if sheet is not None:
        raise InputError(f"{path}: only a workbook has sheets. Leave out the sheet.")
    if path.suffix.lower() in (".csv", ".tsv", ".txt"):
        return _read_table(path, keys, changes)
    with reading(path, SIZE_LIMIT) as encoding:
        return _from_file(parse(path.read_text(encoding=encoding), path.suffix.lower()), keys, changes)


def _from_file(fields: Any, keys: Mapping[str, Any], changes: Mapping[str, Any]) -> Any:
    if not isinstance(fields, dict):
        return from_fields(fields)
    replaced = CRITERION_KEYS if set(keys) & set(CRITERION_KEYS) else ()
    fields = {key: value for key, value in fields.items() if key not in replaced} | dict(keys)
    if not changes:
        return from_fields(fields)
    try:
        model = from_fields(fields)
    except InputError:
        # The changes may be what mends it, as they do an overloaded model.
        return from_fields(assign(fields, changes))
    return model.with_parameters(changes)


def _read_table(path: Path, keys: Mapping[str, Any], changes: Mapping[str, Any]) -> Any:
    """A table of transitions or, if it has no states, of products."""
    from lpmdp.files import products, transitions
    from lpmdp.files.spreadsheets import Sheet
    from lpmdp.mdp.limits import require_memory

    with reading(path, TABLE_LIMIT) as encoding, path.open(encoding=encoding, newline="") as file:
        require_memory("Reading the table", 15 * path.stat().st_size, "Build the model from arrays instead.")
        sheet = Sheet(file, (*transitions.KNOWN, *products.RATES, *products.NAMES))
        if "state" not in sheet.columns and set(sheet.columns) & set(products.RATES):
            return _from_file(products.read_products(sheet), keys, changes)
        return transitions.read_transitions(sheet, assign(keys, changes))


def parse(text: str, suffix: str) -> Any:
    is_json = suffix == ".json" or text.lstrip().startswith("{")
    try:
        return json.loads(text, object_pairs_hook=_unique) if is_json else tomllib.loads(text)
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"This is not valid {'JSON' if is_json else 'TOML'}: {error}. Write numbers with a decimal "
            "point and text in straight double quotes."
        ) from None


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    for key, value in pairs:
        if key in fields:
            raise InputError(f"The key {key!r} is given twice. Keep one.")
        fields[key] = value
    return fields


def from_fields(fields: Any) -> Any:
    if not isinstance(fields, Mapping) or not isinstance(fields.get("model"), str):
        raise InputError(f"The key 'model' is missing or is not text. Set it to one of {', '.join(SYSTEMS)}.")
    if fields.get("format", FORMAT) != FORMAT:
        raise InputError(f"format must be {FORMAT}, got {fields['format']!r}. A newer lpmdp may read it.")
    kind = system_class(fields["model"])
    if "discount_factor" in fields and "discount_factor" not in kind.model_fields:
        # The nearest key is discount_rate, but the same number there is another model.
        raise InputError(
            f"A {fields['model']} model runs in continuous time, so it has no discount factor per step. "
            "Give a discount rate: -ln(factor) per unit of time."
        )
    return kind.from_dict(fields)

"""Instance files, and the instances that ship with lpmdp."""

import json
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from lpmdp.errors import InputError, suggestion
from lpmdp.files.text import PathLike, reading
from lpmdp.systems import SYSTEMS, system_class

SIZE_LIMIT, TABLE_LIMIT = 1_000_000, 2_000_000_000
FORMAT = 1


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


def load(instance: PathLike, **keys: Any) -> Any:
    """Read a model from a TOML, JSON or CSV file, or by the name of a shipped instance.

    `keys`, such as `discount_rate`, take the place of the file's before the model is validated.
    """
    path = locate(instance)
    if path.suffix.lower() in (".csv", ".tsv", ".txt"):
        return _read_table(path, keys)
    with reading(path, SIZE_LIMIT) as encoding:
        fields = parse(path.read_text(encoding=encoding), path.suffix.lower())
        return from_fields(fields | keys if isinstance(fields, dict) else fields)


def _read_table(path: Path, keys: Mapping[str, Any]) -> Any:
    """A table of transitions or, if it has no states, of products."""
    from lpmdp.files import products, transitions
    from lpmdp.files.spreadsheets import Sheet
    from lpmdp.mdp.limits import require_memory

    with reading(path, TABLE_LIMIT) as encoding, path.open(encoding=encoding, newline="") as file:
        require_memory("Reading the table", 15 * path.stat().st_size, "Build the model from arrays instead.")
        sheet = Sheet(file, (*transitions.KNOWN, *products.RATES, *products.NAMES))
        of_products = "state" not in sheet.columns and set(sheet.columns) & set(products.RATES)
        read = products.read_products if of_products else transitions.read_transitions
        return read(sheet, keys)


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
    return system_class(fields["model"]).from_dict(fields)

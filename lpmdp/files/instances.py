"""Instance files, and the instances that ship with lpmdp."""

import json
import os
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from lpmdp.base.paths import assign
from lpmdp.errors import InputError, brief, listed, overlong_number, suggestion
from lpmdp.files import drn, products
from lpmdp.files.formats import COLUMNS, refuse_foreign, syntax_advice, text_format
from lpmdp.files.spreadsheets import Sheet
from lpmdp.files.tables import TABLE_LIMIT, open_table, require_no_sheet
from lpmdp.files.text import PathLike, reading
from lpmdp.files.transitions import read_transitions
from lpmdp.files.workbooks import matrices
from lpmdp.files.workbooks.book import Workbook, in_sheet, is_workbook, open_workbook
from lpmdp.mdp.limits import require_memory
from lpmdp.systems import SYSTEMS, system_class
from lpmdp.systems.table.rows import Rows

SIZE_LIMIT = 1_000_000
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


def shipped_kind(path: Path) -> str:
    """A shipped instance's `model` key, read without building the model. A table has none."""
    return "" if path.suffix == ".csv" else parse(path.read_text(encoding="utf-8"), path.suffix)["model"]


def locate(instance: PathLike) -> Path:
    path, names = Path(instance), shipped()
    if str(instance) in names and not path.is_file():
        return names[str(instance)]
    if not path.exists():
        advice = "Check the path." if path.suffix else suggestion(instance, names)
        raise InputError(f"{instance}: no such file or shipped instance. {advice}")
    return path


def load(
    instance: PathLike,
    *,
    changes: Mapping[str, Any] | None = None,
    data: PathLike | None = None,
    sheet: str | None = None,
    reward_model: str | None = None,
    sense: str | None = None,
    **keys: Any,
) -> Any:
    """Read a model from a TOML, JSON, CSV or DRN file or a workbook, or by the name of a shipped instance.

    `keys`, such as `discount_rate`, take the place of the file's before the model is validated, and a
    criterion among them replaces the file's. `changes` then sets parameters by their dotted paths.
    `data` is a CSV file or workbook with a row for each member of a declared model's set, and a column for
    each parameter. `changes` apply after it.
    `sheet` is for a workbook; `reward_model` and `sense`, "minimise" or "maximise", are for a DRN file.
    The key `until` ends the process: at a label of a DRN file, or at a state of a table.
    """
    path, changes = locate(instance), changes or {}
    kind = "workbook" if is_workbook(path) else text_format(path)
    if kind != "drn" and (reward_model, sense) != (None, None):
        raise InputError(
            f"{path}: only a DRN file takes a reward model or a sense. Leave that out. "
            "A table is maximised if its column is called reward."
        )
    if data is not None:
        return _with_data(path, kind, data, sheet, keys, changes)
    if kind == "workbook":
        with open_workbook(path) as book:
            return _from_workbook(book, sheet, keys, changes)
    refuse_foreign(path)
    require_no_sheet(path, sheet)
    if kind == "table":
        with open_table(path, COLUMNS) as table:
            return _from_table(table, keys, changes)
    if kind == "drn":
        with reading(path, TABLE_LIMIT) as encoding, path.open(encoding=encoding) as file:
            require_memory("Reading the model", 20 * path.stat().st_size, "Build it from arrays instead.")
            rows, stated = drn.read_drn(file, reward_model, sense, keys.pop("until", None))
            return _from_rows(rows, _overridden(stated, keys), changes)
    with reading(path, SIZE_LIMIT) as encoding:
        return _from_file(parse(path.read_text(encoding=encoding), path.suffix.lower()), keys, changes)


def _with_data(
    path: Path,
    kind: str,
    data: PathLike,
    sheet: str | None,
    keys: Mapping[str, Any],
    changes: Mapping[str, Any],
) -> Any:
    from lpmdp.files.members import no_sets, with_data

    if not isinstance(data, str | os.PathLike):
        raise InputError(f"data must be the path of a CSV file or a workbook, got {brief(data)}.")
    if kind != "keys":
        raise no_sets(data)
    refuse_foreign(path)
    with reading(path, SIZE_LIMIT) as encoding:
        fields = parse(path.read_text(encoding=encoding), path.suffix.lower())
    fields = _overridden(fields, keys) if isinstance(fields, dict) else fields
    fields, notes = with_data(fields, data, sheet, [name.removeprefix("parameters.") for name in changes])
    try:
        return _from_file(fields, {}, changes).noting(*notes)
    except InputError as error:
        raise InputError(f"{path}, with {data}: {error}") from None


def _overridden(fields: Mapping[str, Any], keys: Mapping[str, Any]) -> dict[str, Any]:
    replaced = CRITERION_KEYS if set(keys) & set(CRITERION_KEYS) else ()
    return {key: value for key, value in fields.items() if key not in replaced} | dict(keys)


def _from_file(fields: Any, keys: Mapping[str, Any], changes: Mapping[str, Any]) -> Any:
    if not isinstance(fields, dict):
        return from_fields(fields)
    fields = _overridden(fields, keys)
    if not changes:
        return from_fields(fields)
    try:
        model = from_fields(fields)
    except InputError:
        # The changes may be what mends it, as they do an overloaded model.
        return from_fields(assign(fields, changes))
    return model.with_parameters(changes)


def _from_rows(rows: Rows, keys: Mapping[str, Any], changes: Mapping[str, Any]) -> Any:
    from lpmdp.systems.table.entries import split
    from lpmdp.systems.table.system import MDP

    own, of_keys = split(changes)
    model = MDP._from_rows(rows, **assign(keys, of_keys))
    return model.with_parameters(own) if own else model


def _from_table(table: Sheet, keys: Mapping[str, Any], changes: Mapping[str, Any]) -> Any:
    """A table of transitions or, if it has no states, of products."""
    keys = _overridden(table.keys(), keys)
    if "state" not in table.columns and set(table.columns) & set(products.RATES):
        fields, notes = products.read_products(table)
        return _from_file(fields, keys, changes).noting(*notes)
    return _from_rows(read_transitions(table), keys, changes)


def _from_workbook(
    book: Workbook, sheet: str | None, keys: Mapping[str, Any], changes: Mapping[str, Any]
) -> Any:
    def is_table(name: str) -> bool:
        """Nearly, so that a sheet with one bad heading is refused and not passed over for another."""
        columns = set(book.columns(name, COLUMNS))
        words = [column for column in columns if len(column) > 1]  # A matrix may have states a, c and p.
        return len(columns & set(products.RATES)) >= 3 or len(words) >= 4 or columns >= {"s", "a", "s'"}

    def fit(name: str) -> int:
        holds_model = is_table(name) or matrices.holds_costs(book, name)
        return 2 if holds_model else int(len(book.columns(name, COLUMNS)) >= 3)

    name = book.choose(sheet, fit)
    if not is_table(name) and matrices.holds_costs(book, name):
        return _from_rows(matrices.read_matrices(book, name), keys, changes)
    if len(book.columns(name, COLUMNS)) < 2:
        raise InputError(
            f"No model was found on {listed(book.visible if sheet is None else [name])}. A table has a "
            f"header such as state, action, next_state, probability, cost, or "
            f"name, {', '.join(products.RATES)}. {matrices.LAYOUT}"
        )
    with in_sheet(name):
        model = _from_table(Sheet.of_cells(book.rows(name), COLUMNS, 2), keys, changes)
    return model.noting(*book.notes([name])) if sheet is None else model


def parse(text: str, suffix: str) -> Any:
    if not text.strip():
        raise InputError("The file is empty. Give it a model.")
    is_json = suffix == ".json" or text.lstrip().startswith("{")
    try:
        return json.loads(text, object_pairs_hook=_unique) if is_json else tomllib.loads(text)
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        if (place := overlong_number(error, text)) is not None:
            line = text.count("\n", 0, place) + 1
            raise InputError(f"Line {line} has a number that is too large. Change the unit.") from None
        raise InputError(
            f"This is not valid {'JSON' if is_json else 'TOML'}: {error}. {syntax_advice(text, error)}"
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
        remedy = (
            "A newer lpmdp may read it." if isinstance(fields["format"], int) else "Write it as a number."
        )
        raise InputError(f"format must be {FORMAT}, got {brief(fields['format'])}. {remedy}")
    kind = system_class(fields["model"])
    if "discount_factor" in fields and "discount_factor" not in kind.model_fields:
        # The nearest key is discount_rate, but the same number there is another model.
        raise InputError(
            f"This {fields['model']} model runs in continuous time, so it has no discount factor per step. "
            "Give a discount rate: -ln(factor) per unit of time."
        )
    return kind.from_dict(fields)

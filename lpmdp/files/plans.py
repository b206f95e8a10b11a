"""Save a plan as JSON, and read that or its table back as a rule, to see what it or a change to it costs."""

import json
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from math import isfinite
from pathlib import Path
from typing import Any

from lpmdp.base.system import System
from lpmdp.errors import InputError
from lpmdp.files.cells import Numbers
from lpmdp.files.spreadsheets import Sheet
from lpmdp.files.tables import open_table
from lpmdp.files.text import PathLike, reading, write_text
from lpmdp.rules.rule import Rule

COLUMNS = PRODUCT, STOCK, BACKLOGGED = "product", "base_stock", "priority_if_backlogged"


RESULTS = (
    "target",
    "fill_rate",
    "half_width",
    "mean_stock",
    "mean_backlog",
    "holding_cost",
    "backorder_cost",
)
"""What `plan` writes beside the rule. They say what the plan achieved, so they get no note."""


FORMAT, VERSION, LARGEST = "lpmdp plan", 1, 500_000_000


def write_json(path: PathLike, saved: dict[str, Any]) -> None:
    """A line for each key. `saved` holds plain JSON values."""
    keys = {"format": FORMAT, "version": VERSION, **saved}
    lines = (f" {json.dumps(key)}: {json.dumps(value, ensure_ascii=False)}" for key, value in keys.items())
    write_text(path, "{\n" + ",\n".join(lines) + "\n}\n")


def read_json(model: System, path: Path) -> Rule[Any]:
    with reading(path, LARGEST) as encoding:
        try:
            keys = json.loads(path.read_text(encoding).removeprefix("\ufeff"))
        except (ValueError, RecursionError) as error:
            raise InputError(f"This is not valid JSON: {error}. Save the plan again.") from None
        if not (isinstance(keys, dict) and keys.get("format") == FORMAT):
            raise InputError("This is not a saved plan. Write one with `lpmdp plan MODEL -o FILE.json`.")
        if keys.get("version") != VERSION:
            raise InputError(
                f"This plan is in format {keys.get('version')!r:.20}, and lpmdp reads {VERSION}. Upgrade "
                "lpmdp."
            )
        return model.planned_rule(keys)


def is_plan(path: PathLike, policy_headings: Sequence[str], sheet: str | None) -> bool:
    """Whether a table has a plan's headings, other than those that a policy of the model may have."""
    with open_table(path, [*policy_headings, *COLUMNS], least=0, sheet=sheet, flag="--policy-sheet") as table:
        return bool({STOCK, BACKLOGGED} & set(table.columns) - set(policy_headings))


def read_plan(model: System, path: PathLike, sheet: str | None) -> Rule[Any]:
    with open_table(path, COLUMNS, least=1, sheet=sheet, flag="--policy-sheet") as table:
        rule = model.priority_rule(partial(_priorities, table))
        read = [
            k
            for k, own in enumerate(table.columns)
            if own in (*COLUMNS, *RESULTS) or own.startswith("priority_at_")
        ]
        return replace(rule, notes=tuple(f"{path}: {note}" for note in table.notes(read)))


def _priorities(table: Sheet, names: tuple[str, ...]) -> list[list[float]]:
    """For each product, its priority at each level from -1 to one below its base stock."""
    if missing := [column for column in COLUMNS if column not in table.columns]:
        raise InputError(f"The column {missing[0]} is missing. Give a table as `lpmdp plan -o` writes it.")
    rows = {number: dict(zip(table.columns, cells, strict=True)) for number, cells in table.rows()}
    used = [column for column in table.columns if column == STOCK or column.startswith("priority_")]
    numbers = Numbers([[row[column] for row in rows.values()] for column in used], table.delimiter)
    found: dict[str, list[float]] = {}
    for number, row in rows.items():
        name, place = table.label(row[PRODUCT]), table.place(number)
        if name not in names or name in found:
            fault = "has a second row" if name in found else "is no product of this model"
            raise InputError(f"{place}: {name!r} {fault}. Give one row for each product.")
        found[name] = _of_product(row, numbers, place)
    if absent := [name for name in names if name not in found]:
        raise InputError(f"There is no row for {absent[0]}. Give one for each product.")
    return [found[name] for name in names]


def _of_product(row: dict[str, str], numbers: Numbers, place: str) -> list[float]:
    def number(column: str) -> float:
        if not row.get(column, "").strip():
            raise InputError(
                f"{place}: {column} is empty. Give a base stock, and a priority at each level below it."
            )
        if not isfinite(value := numbers.column(column, [row[column]], lambda _: place).item()):
            raise InputError(f"{place}: {column} must be a finite number, got {value}.")
        return float(value)

    stock = number(STOCK)
    if stock < 0 or not stock.is_integer():
        raise InputError(f"{place}: {STOCK} must be a whole number from 0, got {stock:g}.")
    priorities = [number(BACKLOGGED), *(number(f"priority_at_{level}") for level in range(int(stock)))]
    if priorities != sorted(priorities):
        raise InputError(
            f"{place}: the priority numbers fall as the level rises. Give each at least the one before it."
        )
    return priorities

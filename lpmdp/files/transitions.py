"""Read an MDP from a CSV table with one row per transition."""

from array import array
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from lpmdp import progress
from lpmdp.errors import ConvergenceError, InputError
from lpmdp.files.spreadsheets import Numbers, Sheet, label
from lpmdp.files.tables import from_text
from lpmdp.systems.table.columns import KNOWN, LABELS, check_columns
from lpmdp.systems.table.sources import Labeller
from lpmdp.systems.table.system import MDP


class _Clean(dict[str, str]):
    """Cleans each distinct label once."""

    def __missing__(self, cell: str) -> str:
        self[cell] = cleaned = from_text(label(cell))
        return cleaned


def read_transitions(sheet: Sheet, keys: Mapping[str, Any]) -> MDP:
    check_columns([name for name in sheet.columns if name])
    state, action, target = (sheet.columns.index(name) for name in LABELS)
    texts: dict[int, list[str]] = {
        k: [] for k, name in enumerate(sheet.columns) if name and name not in LABELS
    }
    labeller, lines, clean = Labeller(), array("i"), _Clean()
    for line, cells in sheet:
        labels = clean[cells[state]], clean[cells[action]], clean[cells[target]]
        if not all(labels):
            raise InputError(f"line {line}: {LABELS[labels.index('')]} is empty. Fill it in on every row.")
        labeller.add(*labels)
        lines.append(line)
        for k, column in texts.items():
            column.append(cells[k])
        if line % 200_000 == 0:
            progress.report(f"reading line {line:,}")
            if progress.out_of_time():
                raise ConvergenceError(f"The time limit ended the reading at line {line:,}. Raise it.")
    named = {sheet.columns[k]: column for k, column in texts.items()}
    reader = Numbers([column for name, column in named.items() if name in KNOWN], sheet.delimiter)
    numbers = {}
    for name, column in named.items():
        # Another column is a measure if it holds numbers, and otherwise a remark.
        with suppress(*(() if name in KNOWN else (InputError,))):
            values = reader.column(name, column, lines)
            if name in KNOWN or np.isfinite(values).all():
                numbers[name] = values
    return MDP._from_rows(replace(labeller.rows(numbers), place=lambda row: f"line {lines[row]}: "), **keys)

"""Read an MDP from a table with one row per transition."""

from array import array
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache

import numpy as np

from lpmdp.errors import InputError
from lpmdp.files.cells import Numbers, label
from lpmdp.files.spreadsheets import Sheet
from lpmdp.mdp.states import Floats
from lpmdp.systems.table.columns import DONE, KNOWN, LABELS, TERMINAL, check_columns, flag, standard_names
from lpmdp.systems.table.rows import Rows
from lpmdp.systems.table.sources import Labeller


def read_transitions(sheet: Sheet) -> Rows:
    """The sheet's transitions. A column that is not known is a measure if it holds numbers, else a remark."""
    columns = standard_names(sheet.columns)
    check_columns([name for name in columns if name])
    state, action, target = (columns.index(name) for name in LABELS)
    texts: dict[int, list[str]] = {k: [] for k, name in enumerate(columns) if name and name not in LABELS}
    labeller, lines, clean = Labeller(), array("i"), cache(sheet.label)
    for line, cells in sheet.rows([sheet.columns[k] for k in texts if columns[k] in KNOWN]):
        labels = clean(cells[state]), clean(cells[action]), clean(cells[target])
        if not all(labels):
            raise InputError(
                f"{sheet.place(line)}: {LABELS[labels.index('')]} is empty. {sheet.remedy(cells)}"
            )
        labeller.add(*labels)
        lines.append(line)
        for k, column in texts.items():
            column.append(cells[k])

    def place(row: int) -> str:
        return sheet.place(lines[row])

    named = {columns[k]: column for k, column in texts.items()}
    reader = Numbers([column for name, column in named.items() if name in KNOWN], sheet.delimiter)
    numbers = {DONE: _flags(named.pop(DONE), place)} if DONE in named else {}
    for name, column in named.items():
        is_needed = name in (*KNOWN, *TERMINAL)
        with suppress(*(() if is_needed else (InputError,))):
            values = reader.column(name, column, place)
            if is_needed or np.isfinite(values).all():
                numbers[name] = values
    return replace(labeller.rows(numbers), place=lambda row: f"{place(row)}: ")


def _flags(cells: Sequence[str], place: Callable[[int], str]) -> Floats:
    flags = {}
    for cell in dict.fromkeys(cells):
        try:
            flags[cell] = flag(label(cell))
        except InputError as error:
            raise InputError(f"{place(cells.index(cell))}: {error}") from None
    return np.array([flags[cell] for cell in cells])

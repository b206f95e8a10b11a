"""Read an MDP from a table with a row for each transition, or for each state and action."""

from array import array
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from math import nan

import numpy as np

from lpmdp.errors import InputError
from lpmdp.files.cells import NOTHING, Numbers, label
from lpmdp.files.spreadsheets import Row, Sheet, may_be_number
from lpmdp.mdp.states import Floats
from lpmdp.systems.table.columns import DONE, KNOWN, LABELS, TERMINAL, check_columns, flag, standard_names
from lpmdp.systems.table.rows import Rows
from lpmdp.systems.table.sources import Labeller
from lpmdp.systems.table.wide import Wide


def read_transitions(sheet: Sheet) -> Rows:
    """The sheet's transitions. A column that is not known is a measure if it holds numbers, else a remark."""
    columns = standard_names(sheet.columns)
    rows = sheet.rows([own for own, name in zip(sheet.columns, columns, strict=True) if name in KNOWN[3:]])
    if "next_state" in columns:
        return _read(sheet, columns, rows)
    listed = list(rows)
    body = [cells for _, cells in listed]
    numbers = Numbers([[cell for cells in body for cell in cells if may_be_number(cell)]], sheet.delimiter)
    if (wide := Wide.of(sheet.header, columns, body, partial(_weight, numbers))) is None:
        return _read(sheet, columns, listed)
    unfolded = ((line, row) for line, cells in listed for row in wide.unfolded(cells))
    return _read(sheet, wide.names(columns), unfolded, wide.targets).noting(wide.note)


def _weight(numbers: Numbers, cell: str) -> float:
    with suppress(InputError):
        return 0.0 if cell.strip().lower() in ("", *NOTHING) else numbers.parse(cell)
    return nan


def _read(sheet: Sheet, columns: list[str], rows: Iterable[Row], unfolded: Iterable[int] = ()) -> Rows:
    check_columns([name for name in columns if name])
    state, action, target = (columns.index(name) for name in LABELS)
    texts: dict[str, list[str]] = {name: [] for name in columns if name and name not in LABELS}
    places = [(columns.index(name), column) for name, column in texts.items()]
    labeller, lines, clean = Labeller(), array("i"), cache(sheet.label)
    for line, cells in rows:
        labels = clean(cells[state]), clean(cells[action]), clean(cells[target])
        if not all(labels):
            raise InputError(
                f"{sheet.place(line)}: {LABELS[labels.index('')]} is empty. {sheet.remedy(cells)}"
            )
        labeller.add(*labels)
        lines.append(line)
        for k, column in places:
            column.append(cells[k])

    def place(row: int) -> str:
        return sheet.place(lines[row])

    reader = Numbers([column for name, column in texts.items() if name in KNOWN], sheet.delimiter)
    numbers = {DONE: _flags(texts.pop(DONE), place)} if DONE in texts else {}
    faults = []
    for name, column in texts.items():
        try:
            numbers[name] = _column(reader, name, column, place)
        except InputError as fault:
            if name in (*KNOWN, *TERMINAL):
                raise
            faults += [f"A measure needs a number on every row. {fault}"] * any(map(may_be_number, column))
    read = [*unfolded, *(columns.index(name) for name in (*LABELS, *numbers))]
    notes = (*sheet.notes(read), *faults)
    return replace(labeller.rows(numbers), place=lambda row: f"{place(row)}: ", notes=notes)


def _column(reader: Numbers, name: str, cells: Sequence[str], place: Callable[[int], str]) -> Floats:
    values = reader.column(name, cells, place)
    if name not in (*KNOWN, *TERMINAL) and not (finite := np.isfinite(values)).all():
        raise InputError(f"{place(int(np.argmin(finite)))}: {name} is {values[np.argmin(finite)]}.")
    return values


def _flags(cells: Sequence[str], place: Callable[[int], str]) -> Floats:
    flags = {}
    for cell in dict.fromkeys(cells):
        try:
            flags[cell] = flag(label(cell))
        except InputError as error:
            raise InputError(f"{place(cells.index(cell))}: {error}") from None
    return np.array([flags[cell] for cell in cells])

"""Find a table that has labels both along the top and down the side."""

import re
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

from lpmdp import progress
from lpmdp.errors import InputError
from lpmdp.files.cells import NOTHING, Numbers, Stored, Unusable, label
from lpmdp.files.spreadsheets import TOTALS, Row, may_be_number
from lpmdp.files.workbooks.book import Workbook
from lpmdp.systems.table.columns import squeezed

Wanted = Callable[[str], bool]
"""Whether a label is one of those that are expected along the top."""


@dataclass(frozen=True)
class LabelledCells:
    """A sheet's filled cells under their labels."""

    corner: str
    down: list[str]
    across: list[str]
    cells: dict[tuple[int, int], str]
    """By position in `down` and `across`."""
    rows: list[int]
    columns: list[int]
    """The sheet's own numbers of the rows and columns, from 1."""
    has_unlabelled_numbers: bool
    unread: list[str]
    """The cells that hold a number, and are neither in the table nor a total."""
    is_transposed: bool = False

    def transposed(self) -> "LabelledCells":
        cells = {(j, i): cell for (i, j), cell in self.cells.items()}
        return replace(self, down=self.across, across=self.down, cells=cells, is_transposed=True)

    def place(self, row: int, column: int) -> str:
        row, column = (column, row) if self.is_transposed else (row, column)
        return f"cell {_cell_name(self.rows[row], self.columns[column])}"

    def numbers(self, name: str) -> dict[tuple[int, int], float]:
        """The cells that do not stand for nothing."""
        at = [where for where, cell in self.cells.items() if cell.strip().lower() not in NOTHING]
        cells = [self.cells[where] for where in at]
        values = Numbers([cells]).column(name, cells, lambda k: self.place(*at[k]))
        return dict(zip(at, values.tolist(), strict=True))


def _cell_name(row: int, column: int) -> str:
    from openpyxl.utils import get_column_letter

    return f"{get_column_letter(column)}{row}"


def wanted_among(cells: Iterable[str], wanted: Wanted) -> int:
    """How many distinct labels among the cells are wanted."""
    return sum(map(wanted, {label(cell) for cell in cells if cell and not isinstance(cell, Unusable)}))


def top_row(rows: Iterable[Row], wanted: Wanted) -> tuple[Row, int]:
    """The first row that has most of the wanted labels, and how many. The first column is for side labels."""
    best: Row = max(rows, key=lambda row: wanted_among(row[1][1:], wanted), default=(0, []))
    return best, wanted_among(best[1][1:], wanted)


def read_grid(book: Workbook, name: str, wanted: Wanted, what: str) -> LabelledCells:
    """The table that has `what` along the top. Titles, totals and remarks are left out."""
    (top, header), count = top_row(book.head(name), wanted)
    if not count:
        raise InputError(f"No row has the {what} along the top. Label the columns with them.")
    names, body = [label(cell) for cell in header], []
    for number, cells in book.rows(name):
        if number > top and cells != header:
            body.append((number, {k: cell for k, cell in enumerate(cells) if cell.strip()}))
            progress.checkpoint(f"reading sheet {name!r}, row {number}")

    def is_total(text: str) -> bool:
        return squeezed(text) in TOTALS and not wanted(text)

    side = _side(names, Counter(k for _, row in body for k in row), wanted)
    numeric = {k for _, row in body for k, cell in row.items() if k > side and may_be_number(cell)}
    columns = [k for k, text in enumerate(names) if k != side and text and (wanted(text) or k in numeric)]
    position = {k: j for j, k in enumerate(k for k in columns if not is_total(names[k]))}
    across, unlabelled = [names[k] for k in position], bool(numeric - set(columns))
    above = [(number, dict(enumerate(cells))) for number, cells in book.head(name) if number < top]
    unread = [
        _cell_name(number, k + 1)
        for number, row in (*above, *body)
        for k, cell in row.items()
        if isinstance(cell, Stored) and (number < top or (k > side and k not in columns))
    ]
    grid = LabelledCells(names[side], [], across, {}, [], [k + 1 for k in position], unlabelled, unread)
    for number, row in body:
        own, text = {position[k]: c for k, c in row.items() if k in position}, label(row.get(side, ""))
        if own and not text:
            kind = "units" if not any(map(may_be_number, own.values())) else "totals"
            raise InputError(
                f"row {number} has no label at its side. Give it one, or delete a row of {kind}."
            )
        if own and not is_total(text):
            grid.cells.update({(len(grid.down), j): cell for j, cell in own.items()})
            grid.down.append(text)
            grid.rows.append(number)
    return grid


def _side(names: list[str], filled: Counter[int], wanted: Wanted) -> int:
    """The column of side labels: the one headed so, or else the fullest to the left of the wanted ones."""
    first = next(k for k, text in enumerate(names) if text and wanted(text))
    for k, text in enumerate(names):
        if filled[k] and re.match(r"(?i)(states?|from)\b\D*$", text) and not wanted(text):
            return k
    left = [k for k in range(first) if filled[k]]
    if not filled or (not left and first == 0 and names[0]):
        return 0
    if not left:
        raise InputError("The rows have no labels. Put them in a column to the left.")
    return max([k for k in left if not names[k]] or left[:1], key=lambda k: (filled[k], k))

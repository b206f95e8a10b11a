"""The one reader and the one writer of tables, each for both CSV files and workbooks."""

import csv
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import Any

from lpmdp.errors import InputError
from lpmdp.files.cells import as_text
from lpmdp.files.formats import refuse_foreign
from lpmdp.files.spreadsheets import Sheet
from lpmdp.files.text import PathLike, reading, replacing
from lpmdp.files.workbooks.book import in_sheet, is_workbook, open_workbook, write_workbook
from lpmdp.mdp.limits import require_memory

TABLE_LIMIT = 2_000_000_000
OTHER_WORKBOOKS = (".xls", ".xlsm", ".xlsb", ".ods")


@contextmanager
def open_table(
    path: PathLike, known: Collection[str], *, least: int = 2, sheet: str | None = None, flag: str = "--sheet"
) -> Iterator[Sheet]:
    """The table in a CSV file or a workbook, whose header has at least `least` of the `known` names.

    Of a workbook's sheets it is `sheet`, or else the only one with such a header; `flag` is how a user names
    one. An `InputError` in the block is given the name of the file and the sheet.
    """
    if is_workbook(path := Path(path)):
        with open_workbook(path) as book:
            # One known name, such as "name", says little: a sheet that has more is preferred.
            name = book.choose(sheet, lambda own: min(len(book.columns(own, known)), max(least, 2)), flag)
            with in_sheet(name):
                yield Sheet.of_cells(book.rows(name), known, least)
        return
    refuse_foreign(path)
    require_no_sheet(path, sheet)
    with reading(path, TABLE_LIMIT) as encoding, path.open(encoding=encoding, newline="") as file:
        require_memory("Reading the table", 15 * path.stat().st_size, "Build the model from arrays instead.")
        yield Sheet.of_text(file, known, least)


def require_no_sheet(path: Path, sheet: str | None) -> None:
    if sheet is not None:
        raise InputError(f"{path}: only a workbook has sheets. Leave out the sheet.")


def require_table_name(path: PathLike) -> None:
    """Refuse the name of a workbook that cannot be written."""
    if Path(path).suffix.lower() in OTHER_WORKBOOKS:
        raise InputError(f"Cannot write {path}: a table is written as .csv or .xlsx. Choose one of those.")


def write_table(path: PathLike, columns: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Write a workbook if the name ends in .xlsx, and otherwise CSV. No text can be run as a formula."""
    require_table_name(path)
    with replacing(path) as temporary:
        if Path(path).suffix.lower() == ".xlsx":
            write_workbook(temporary, chain([columns], rows))
            return
        with temporary.open("w", encoding="utf-8", newline="") as file:
            csv.writer(file).writerows(map(as_text, row) for row in chain([columns], rows))

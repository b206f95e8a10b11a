"""Read and write .xlsx workbooks a row at a time, so that time and memory are linear in the unpacked size."""

import math
import re
import warnings
import zipfile
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import Any

from lpmdp.errors import InputError, LpmdpError, listed, suggestion
from lpmdp.files.cells import Date, Stored, Unusable
from lpmdp.files.spreadsheets import SPAN_LIMIT, TITLE_ROWS, Row, find_header
from lpmdp.files.text import checked, head_of
from lpmdp.mdp.limits import require_memory
from lpmdp.presentation import python_value

UNPACKED_LIMIT = 250_000_000
ROW_LIMIT, COLUMN_LIMIT, TEXT_LIMIT = 1_048_576, 16_384, 32_767
"""What a sheet and a cell can hold."""


def is_workbook(path: Path) -> bool:
    """Whether the file is an .xlsx workbook, whatever it is called."""
    if not head_of(path).startswith(b"PK\x03\x04"):
        return False
    if path.suffix.lower() in (".xlsx", ".xlsm"):
        return True
    with suppress(zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
        return "xl/workbook.xml" in archive.namelist()
    return False


@contextmanager
def open_workbook(path: Path) -> Iterator["Workbook"]:
    """Check a workbook's unpacked size and yield it. Any error in reading it is given the file's name."""
    with checked(path, UNPACKED_LIMIT), ExitStack() as stack:
        with _parsing(), zipfile.ZipFile(path) as archive:
            # zipfile never unpacks more of a member than the size that is listed for it.
            size = sum(member.file_size for member in archive.infolist())
        if size > UNPACKED_LIMIT:
            raise InputError(
                f"The workbook unpacks to {size:,} bytes; the limit is {UNPACKED_LIMIT:,}. "
                "Save the table as CSV."
            )
        require_memory("Reading the workbook", 8 * size, "Save the table as CSV.")
        # The warnings are of styles and extensions, which are not read.
        stack.enter_context(warnings.catch_warnings())
        warnings.filterwarnings("ignore", module="openpyxl")
        yield Workbook(path, stack)


@contextmanager
def _parsing() -> Iterator[None]:
    """A damaged file fails inside zipfile, the XML parser or openpyxl, with errors of any type."""
    try:
        yield
    except (LpmdpError, MemoryError):
        raise
    except Exception as error:
        raise InputError(
            f"The workbook is damaged ({str(error)[:100]}). Open it in a spreadsheet and save it again."
        ) from None


class Workbook:
    """The sheets of a workbook, by name. A formula counts as the value that was saved with it."""

    def __init__(self, path: Path, stack: ExitStack) -> None:
        self._path, self._stack = path, stack
        self._sheets = self._load(values=False)
        self._heads: dict[str, list[Row]] = {}
        self.names = list(self._sheets)
        self.visible = [name for name, sheet in self._sheets.items() if sheet.sheet_state == "visible"]

    def _load(self, values: bool) -> dict[str, Any]:
        from openpyxl import load_workbook

        file = self._stack.enter_context(self._path.open("rb"))
        with _parsing():
            book = load_workbook(file, read_only=True, data_only=values, keep_links=False)
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # Some programs state a range that leaves out rows.
        return {sheet.title: sheet for sheet in book.worksheets}

    @cached_property
    def _values(self) -> dict[str, Any]:
        """openpyxl gives formulas or their values. Only both tell an empty cell from one never calculated."""
        return self._load(values=True)

    @cached_property
    def _awaits_calculation(self) -> bool:
        """A program that cannot calculate formulas saves 0 for each, and asks the spreadsheet to."""
        # openpyxl reports the request whether or not the file makes it.
        with zipfile.ZipFile(self._path) as archive:
            parts = [archive.read(name) for name in archive.namelist() if name.endswith("workbook.xml")]
        return any(re.search(rb"""fullCalcOnLoad=["'](1|true)""", part) for part in parts)

    def notes(self, read: Collection[str]) -> list[str]:
        """On the visible sheets that hold something, other than those that were `read`."""
        unread = [name for name in self.visible if name not in read and self.head(name)]
        return [f"These sheets were not read: {listed(unread)}."] if unread else []

    def _text(self, cell: Any, saved: Any) -> str:
        if cell.data_type == "f":
            is_blank = saved.value is None and saved.data_type not in ("s", "str")
            if is_blank or (saved.value == 0 and self._awaits_calculation):
                formula = str(getattr(cell.value, "text", cell.value))[:40]
                return Unusable(
                    f"={cell.coordinate}",
                    f"cell {cell.coordinate} is a formula that was never calculated ({formula}). "
                    "Open the workbook in a spreadsheet, recalculate it and save it.",
                )
        return _saved_text(saved)

    def rows(self, name: str) -> Iterator[Row]:
        """A sheet's rows that are not blank, each up to its last filled cell."""
        values, span = None, 0
        with _parsing():
            merged = _Merged(self._sheets[name])
            for number, row in enumerate(self._sheets[name].iter_rows(), 1):
                if number > ROW_LIMIT or (span := span + len(row)) > SPAN_LIMIT:
                    raise InputError(
                        f"The sheet spans more than {ROW_LIMIT:,} rows or {SPAN_LIMIT:,} cells. "
                        "Delete the rows and columns beyond the table."
                    )
                if values is None and any(cell.data_type == "f" for cell in row):
                    values = self._values[name].iter_rows(min_row=number)
                saved = row if values is None else next(values)
                cells = [self._text(cell, value) for cell, value in zip(row, saved, strict=True)]
                merged.fill(number, cells)
                span += len(cells) - len(row)
                while cells and not cells[-1].strip():
                    cells.pop()
                if cells:
                    yield number, cells

    def head(self, name: str) -> list[Row]:
        """The rows among which a header is sought."""
        if name not in self._heads:
            with in_sheet(name):
                self._heads[name] = list(islice(self.rows(name), TITLE_ROWS))
        return self._heads[name]

    def columns(self, name: str, known: Collection[str]) -> list[str]:
        """The known names in a sheet's header."""
        return find_header([cells for _, cells in self.head(name)], known)[1]

    def choose(self, name: str | None, fit: Callable[[str], int], flag: str = "--sheet") -> str:
        """The sheet of this name, or else the one visible sheet that has the highest `fit`, if above 0."""
        if name is not None:
            for own in self.names:
                if own.strip().casefold() == str(name).strip().casefold():
                    return own
            raise InputError(f"There is no sheet {name!r}. {suggestion(name, self.names)}")
        fits = {own: fit(own) for own in self.visible if self.head(own)}
        if not fits:
            raise InputError(f"Every visible sheet is empty. Fill one in, or name a hidden one with {flag}.")
        top = max(fits.values())
        best = [own for own in fits if fits[own] == top]
        if len(best) > 1 and top:
            raise InputError(f"The sheets {listed(best)} could each be meant. Choose one with {flag} NAME.")
        return best[0]


class _Merged:
    """A sheet's merged cells. Each shows its first cell's value in all of its rows.

    Across columns only a number is repeated: text that spans columns is a title or a remark.
    """

    def __init__(self, sheet: Any) -> None:
        from openpyxl.utils import range_boundaries

        # In its streaming mode openpyxl does not list them.
        with sheet._get_source() as source:
            found = re.findall(rb"""<(?:\w+:)?mergeCell\s+ref=["']([A-Z]+\d+:[A-Z]+\d+)""", source.read())
        self._waiting: dict[int, list[tuple[int, int, int]]] = {}
        for left, top, right, bottom in (range_boundaries(cells.decode()) for cells in found):
            self._waiting.setdefault(top, []).append((left - 1, right, bottom))
        self._open: dict[int, tuple[str, int]] = {}
        """By column: the value, and the last row that shows it."""

    def fill(self, number: int, cells: list[str]) -> None:
        """Call this on each row in turn. A blank row stays blank."""
        for left, right, bottom in self._waiting.pop(number, ()):
            value = cells[left] if left < len(cells) else ""
            columns = range(left, right if isinstance(value, Stored | Unusable) else left + 1)
            self._open |= dict.fromkeys(columns, (value, bottom))
        if self._open and any(cells):
            self._open = {k: shown for k, shown in self._open.items() if shown[1] >= number}
            for k, (value, _) in self._open.items():
                cells += [""] * (k + 1 - len(cells))
                cells[k] = value


@contextmanager
def in_sheet(name: str) -> Iterator[None]:
    """Give any error the sheet's name."""
    try:
        yield
    except InputError as error:
        raise InputError(f"sheet {name!r}: {error}") from None


def _saved_text(cell: Any) -> str:
    if (value := cell.value) is None:
        return ""
    if cell.data_type == "e":
        return Unusable(value, f"cell {cell.coordinate} holds the error {value}. Correct its formula.")
    if isinstance(value, str | bool):
        return str(value)
    if isinstance(value, int | float):
        return Stored(repr(value).removesuffix(".0"))
    return Date(str(value).removesuffix(" 00:00:00"))


def write_workbook(path: Path, rows: Iterable[Sequence[Any]]) -> None:
    """One sheet whose first row is a header. Text is stored as text, and numbers with all their digits."""
    import openpyxl
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, Cell

    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("table")
    sheet.freeze_panes = "A2"

    def stored(value: Any) -> Any:
        value = python_value(value)
        if value is None or isinstance(value, bool):
            return value
        text = str(value)
        if len(text) > TEXT_LIMIT or ILLEGAL_CHARACTERS_RE.search(text):
            raise InputError(f"A workbook cannot hold the text {text[:40]!r}. Write a .csv file instead.")
        cell = Cell(sheet, row=1, column=1, value=text)
        cell.data_type = "n" if isinstance(value, int | float) and math.isfinite(value) else "s"
        return cell

    with closing(book):
        try:
            for number, row in enumerate(rows, 1):
                if number > ROW_LIMIT or len(row) > COLUMN_LIMIT:
                    raise InputError(
                        f"A sheet holds at most {ROW_LIMIT:,} rows and {COLUMN_LIMIT:,} columns. "
                        "Write a .csv file instead."
                    )
                sheet.append([stored(value) for value in row])
        except BaseException:
            sheet.close()  # Otherwise its half-written XML raises an error when it is collected.
            raise
        book.save(path)

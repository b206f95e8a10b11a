"""A table as people lay it out: under titles, among blank rows, with any spelling of its header."""

import csv
import json
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import chain, islice
from typing import Any, Self, TextIO

from lpmdp import progress
from lpmdp.errors import InputError, listed
from lpmdp.files.cells import Date, Numbers, Stored, Unusable, from_text, label
from lpmdp.systems.table.columns import squeezed

DELIMITERS = ",;\t|"
TITLE_ROWS = 50
SPAN_LIMIT = 50_000_000
"""The most cells that a file may leave out. They cost time, but add nothing to its size."""
TOTALS = ("total", "totals", "sum", "grandtotal", "subtotal", "rowsum", "rowtotal")
_KEY = re.compile(r"#\s*(discount_factor|discount_rate|total|stages|start|until)\s*=\s*(\S+)")
Row = tuple[int, list[str]]
"""A row's number, from 1, and its cells."""


def header_namer(known: Collection[str]) -> Callable[[str], str]:
    """Gives a known column, whatever its case and spacing, and any other in lower case with underscores."""
    exact, spellings = set(known), {squeezed(name): name for name in reversed(list(known))}

    def name(cell: str) -> str:
        text = cell.strip()
        # An index counts from 0 in brackets and from 1 after a dot, so one is no spelling of the other.
        if text in exact or re.search(r"\[\d+\]", text):
            return text
        # A dotted path may hold a product's name, which must stay as it is.
        unknown = text if "." in text else re.sub(r"[\s-]+", "_", text.lower())
        return spellings.get(squeezed(text.strip("'") if text.startswith("'") else text), unknown)

    return name


def find_header(rows: Sequence[Sequence[str]], known: Collection[str]) -> tuple[int, list[str]]:
    """The position of the first row that has most of the known names, and those names."""
    name, names = header_namer(known), set(known)
    found = [[n for n in dict.fromkeys(map(name, filter(None, cells))) if n in names] for cells in rows]
    return max(enumerate(found), key=lambda row: len(row[1]), default=(0, []))


def _header_or_widest(rows: Sequence[Sequence[str]], known: Collection[str]) -> tuple[int, list[str], int]:
    """As `find_header`, and the row's number of filled cells. If no name is known, the first widest row."""
    widths = [sum(bool(cell.strip()) for cell in cells) for cells in rows] or [0]
    position, names = find_header(rows, known)
    position = position if names else widths.index(max(widths))
    return position, names, widths[position]


def _no_header(known: Collection[str], width: int) -> InputError:
    if not width:
        return InputError("No header row was found, since the table is empty or starts with many blank rows.")
    return InputError(f"No header row was found. It names the columns, from {', '.join(list(known)[:10])}.")


class Sheet:
    """The rows below a header, each with its number and with as many cells as there are `columns`."""

    def __init__(
        self, rows: Iterator[Row], known: Collection[str], delimiter: str | None, above: Sequence[Row] = ()
    ) -> None:
        """`rows` start at the header, and follow those `above`. A workbook's sheet has no `delimiter`."""
        self._rows, self.delimiter, self._above = rows, delimiter, above
        self.header = next(rows)[1]
        self.columns = list(map(header_namer(known), self.header))
        self._empty = set(range(len(self.header)))
        self._beyond: int | None = None
        """The first row with a cell to the right of the header."""

    @classmethod
    def of_text(cls, file: TextIO, known: Collection[str], least: int) -> Self:
        """The header has at least `least` known names. The delimiter is the one that shows most of them."""
        head = [line[:20_000] for line in islice(file, TITLE_ROWS)]
        headers = {d: _header_or_widest([_split(line, d) for line in head], known) for d in DELIMITERS}
        delimiter = max(headers, key=lambda d: (len(headers[d][1]), -headers[d][0]))
        if not headers[delimiter][1]:
            delimiter = max(headers, key=lambda d: headers[d][2])
        before, names, width = headers[delimiter]
        if len(names) < least or not width:
            raise _no_header(known, width)
        file.seek(0)
        above = [(number, _split(line, delimiter)) for number, line in enumerate(head[:before], 1)]
        return cls(_text_rows(islice(file, before, None), delimiter, before), known, delimiter, above)

    @classmethod
    def of_cells(cls, rows: Iterator[Row], known: Collection[str], least: int) -> Self:
        """From the rows of a workbook's sheet."""
        head = list(islice(rows, TITLE_ROWS))
        before, names, width = _header_or_widest([cells for _, cells in head], known)
        if len(names) < least or not width:
            raise _no_header(known, width)
        return cls(chain(head[before:], rows), known, None, head[:before])

    def keys(self) -> dict[str, Any]:
        """What lines such as `# stages = 8` state above the header."""
        found = filter(None, (_KEY.fullmatch(self._joined(cells)) for _, cells in self._above))
        return {line[1]: number_or_text(line[2]) for line in found}

    def _joined(self, cells: Sequence[str]) -> str:
        return (self.delimiter or " ").join(cell for cell in cells if cell.strip()).strip()

    def unread(self, read: Collection[int]) -> list[str]:
        """The headings of the columns that hold something, other than those at the positions `read`."""
        others = (k for k in range(len(self.header)) if k not in read and k not in self._empty)
        return [self.header[k].strip() or f"column {k + 1}" for k in others]

    def notes(self, read: Collection[int]) -> list[str]:
        """On all that the sheet holds beyond the columns `read` and its titles. Read the rows first."""
        notes = [f"These columns were not read: {listed(names)}."] if (names := self.unread(read)) else []
        if self._beyond is not None:
            notes.append(f"Cells beyond the last heading were not read, as in {self.place(self._beyond)}.")
        return notes + [
            f"{self.place(number).capitalize()} is above the header, and was not read: {text!r:.60}."
            for number, cells in self._above
            if not _KEY.fullmatch(text := self._joined(cells))
            and (any(map(_is_number, cells)) or re.search(r"\w\s*[=:]\s*[\d.,]+%?$|^#\s*\w+\s*=", text))
        ]

    def place(self, number: int) -> str:
        return f"{'line' if self.delimiter else 'row'} {number}"

    def remedy(self, cells: Sequence[str]) -> str:
        """What to do about a row that lacks a cell."""
        filled = [cell.strip() for cell in cells if cell.strip()]
        if any(squeezed(cell) in TOTALS for cell in filled[:1]):
            return "If the row is a total, delete it."
        if len(filled) == 1:
            return f"If the row is a remark ({filled[0][:30]!r}), delete it or move it above the header."
        return "Fill it in on every row."

    def label(self, cell: str) -> str:
        """A cell as a name. In text, the apostrophe that keeps a name from being a formula is removed."""
        return from_text(label(cell)) if self.delimiter else label(cell)

    def rows(self, numeric: Collection[str] = ()) -> Iterator[Row]:
        """The rows that are not blank. A first row with no number in the `numeric` columns is refused."""
        rows, where = self._filled(), [k for k, name in enumerate(self.columns) if name in numeric]
        for number, cells in islice(rows, 1):
            texts = [cells[k] for k in where]
            if len(texts) > 1 and "".join(texts).strip() and not any(map(may_be_number, texts)):
                shown = ", ".join(repr(text.strip()[:20]) for text in texts[:4])
                raise InputError(
                    f"{self.place(number)} looks like a row of units or a second header, since it has "
                    f"{shown} in place of numbers. Delete it."
                )
            yield number, cells
        yield from rows

    def _filled(self) -> Iterator[Row]:
        width, missing = len(self.columns), 0
        for count, (number, cells) in enumerate(self._rows, 1):
            if count % 20_000 == 0:
                progress.checkpoint(f"reading {self.place(number)}")
            if not (text := "".join(cells).strip()):
                continue
            if text.startswith(("```", "~~~")) and not text.strip("`~"):
                raise InputError(f"{self.place(number)} is a code fence ({text[:3]}). Delete both fences.")
            if len(cells) != width:
                # In a workbook, a cell beyond the header is a remark. In text it may be half of a number.
                is_longer = bool("".join(cells[width:]).strip())
                self._beyond = self._beyond or (number if is_longer else None)
                if self.delimiter and is_longer:
                    raise InputError(
                        f"line {number} has {len(cells)} cells and the header {width}. Put quotes around "
                        f"a cell that holds a {self.delimiter!r}, or write decimals with a point."
                    )
                if (missing := missing + max(0, width - len(cells))) > SPAN_LIMIT:
                    raise InputError(f"The header has {width:,} columns, most of them empty. Delete those.")
                cells = (cells + [""] * width)[:width]
            if cells != self.header and (self.delimiter or any(cells)):
                if self._empty:
                    self._empty = {k for k in self._empty if not cells[k].strip()}
                yield number, cells


def number_or_text(text: str) -> Any:
    """A value as it is typed after KEY=: a number, true, false, a list, or else the text."""
    try:
        return json.loads(text)
    except ValueError:
        return text


def _is_number(cell: str) -> bool:
    with suppress(InputError):
        Numbers([], ",").parse(cell)
        return True
    return False


def may_be_number(cell: str) -> bool:
    """Whether a cell is a number, or was meant as one."""
    if isinstance(cell, Stored | Date | Unusable) or _is_number(cell):
        return True
    return bool(re.match(r"[\s+-]*[\d.,]*\d(?!\s*/\s*[^\W\d])", cell))


def _split(line: str, delimiter: str) -> list[str]:
    with suppress(csv.Error):
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    return []


def _text_rows(lines: Iterable[str], delimiter: str, before: int) -> Iterator[Row]:
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        for cells in reader:
            yield before + reader.line_num, cells
    except csv.Error as error:
        raise InputError(f"line {before + reader.line_num}: {error}. Check the quotes.") from None

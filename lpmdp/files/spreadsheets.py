"""Read a CSV table as spreadsheets save it: any delimiter, title rows, and numbers as people write them."""

import csv
import re
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from itertools import islice
from typing import TextIO
from unicodedata import normalize

import numpy as np

from lpmdp.errors import InputError
from lpmdp.mdp.states import Floats

DELIMITERS = ",;\t|"
TITLE_ROWS = 50


def header_name(cell: str, known: Collection[str]) -> str:
    """A known column, whatever its case and spacing; any other in lower case with underscores."""
    text, squeezed = cell.strip(), _squeezed(cell)
    # A dotted path may hold a product's name, which must stay as it is.
    unknown = text if "." in text else re.sub(r"[\s-]+", "_", text.lower())
    return text if text in known else next((name for name in known if _squeezed(name) == squeezed), unknown)


def _squeezed(text: str) -> str:
    return re.sub(r"[\W_]", "", text).lower()


class Sheet:
    """The rows below the header, each with its line number. The header is the row with most known names."""

    def __init__(self, file: TextIO, known: Collection[str], least: int = 2) -> None:
        head, candidates = [line[:20_000] for line in islice(file, TITLE_ROWS)], [(0, 0, 0, ",")]
        for delimiter in DELIMITERS:
            for number, line in enumerate(head):
                with suppress(csv.Error):
                    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
                    candidates.append(
                        (
                            len({header_name(c, known) for c in cells} & set(known)),
                            -number,
                            -DELIMITERS.index(delimiter),
                            delimiter,
                        )
                    )
        matches, before, _, self.delimiter = max(candidates)
        if matches < least:
            raise InputError(
                f"No header row was found. It names the columns, from {', '.join(list(known)[:16])}."
            )
        file.seek(0)
        self._skipped = len(list(islice(file, -before)))
        self._reader = csv.reader(file, delimiter=self.delimiter, skipinitialspace=True, strict=True)
        self._header = next(self._cells())
        self.columns = [header_name(cell, known) for cell in self._header]

    def _cells(self) -> Iterator[list[str]]:
        try:
            yield from self._reader
        except csv.Error as error:
            raise InputError(
                f"line {self._skipped + self._reader.line_num}: {error}. Check the quotes."
            ) from None

    def __iter__(self) -> Iterator[tuple[int, list[str]]]:
        width = len(self.columns)
        for cells in self._cells():
            line = self._skipped + self._reader.line_num
            if len(cells) != width:
                if "".join(cells[width:]).strip():
                    raise InputError(
                        f"line {line} has {len(cells)} cells and the header {width}. "
                        f"Put quotes around a cell "
                        f"that holds a {self.delimiter!r}, or write decimals with a point."
                    )
                cells = (cells + [""] * width)[:width]
            if cells != self._header and "".join(cells).strip():
                yield line, cells


def label(cell: str) -> str:
    return cell.strip() if cell.isascii() else normalize("NFC", cell.strip())


_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_THOUSANDS = {
    ".": re.compile(r"[+-]?\d{1,3}(,\d{3})+(\.\d*)?"),
    ",": re.compile(r"[+-]?\d{1,3}(\.\d{3})+(,\d*)?"),
}


def _bare(cell: str) -> str:
    return re.sub(r"[\s'$\u20ac\u00a3]", "", cell).replace("\u2212", "-")


def _mark_shown(text: str) -> str | None:
    """The decimal mark that a number proves. 1,000 and 1.000 prove none."""
    marks = re.findall("[.,]", text)
    if not marks or _GROUPED.fullmatch(text):
        return None
    return {",": ".", ".": ","}[marks[0]] if len(marks) > 1 and len(set(marks)) == 1 else marks[-1]


class Numbers:
    """Reads 0.25, 0,25, 1/4, 25% and 1 000. The file's other numbers decide what 1,000 means."""

    def __init__(self, columns: Sequence[Sequence[str]], delimiter: str) -> None:
        self._plain = delimiter != ";" and not any("," in cell for column in columns for cell in column)
        cells = set() if self._plain else {cell for column in columns for cell in column}
        marks = {_mark_shown(part) for cell in cells for part in _bare(cell).rstrip("%").split("/")} - {None}
        self.mark = "." if self._plain else marks.pop() if len(marks) == 1 else None

    def column(self, name: str, cells: Sequence[str], lines: Sequence[int]) -> Floats:
        if self._plain:
            with suppress(ValueError):
                return np.array(cells, dtype=float)
        parsed: dict[str, float] = {}
        for cell, line in zip(cells, lines, strict=True):
            if cell not in parsed:
                try:
                    parsed[cell] = self.parse(cell)
                except InputError as error:
                    raise InputError(f"line {line}: {name} {error}") from None
        return np.array([parsed[cell] for cell in cells])

    def parse(self, cell: str) -> float:
        text = _bare(cell)
        try:
            if re.search(r"\d\s+(?!\d{3}(?!\d|/))\d", cell):
                raise ValueError
            parts = [self._decimal(part) for part in text.removesuffix("%").split("/", 1)]
            return parts[0] / (parts[1] if len(parts) > 1 else 1) / (100 if text.endswith("%") else 1)
        except InputError:
            raise
        except (ValueError, ZeroDivisionError):
            shown = repr(cell.strip()[:40]) if text else "an empty cell"
            raise InputError(f"must be a number such as 0.25, 1/4 or 25%, got {shown}.") from None

    def _decimal(self, text: str) -> float:
        mark = _mark_shown(text) or self.mark
        if mark is None and _GROUPED.fullmatch(text):
            raise InputError(
                f"{text!r} could have a decimal mark or a thousands separator. Write it without one."
            )
        if _THOUSANDS[mark or "."].fullmatch(text):
            text = text.replace("." if mark == "," else ",", "")
        return float(text.replace(",", ".") if mark == "," else text)

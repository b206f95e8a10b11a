"""The cells of a table, all of which are read as text: labels, and numbers as people write them."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache
from typing import Any
from unicodedata import normalize

import numpy as np

from lpmdp.errors import InputError
from lpmdp.mdp.states import Floats

ANY_NUMBER = "a number such as 0.25, 1/4 or 25%"
NOTHING = ("-", "\u2013", "\u2014", "x", "n/a", "na")
"""What people type in a cell of a matrix that has no number."""


class Stored(str):
    """A cell that a workbook holds as a number, so that its point is a decimal point."""

    __slots__ = ()


class Date(str):
    """A cell that a workbook holds as a date or time. It can be a label."""

    fault = (
        "it is a date or time, which is what a spreadsheet makes of 1/4. Format it as a number, type =1/4."
    )


class Unusable(str):
    """A workbook's cell that has no value. It is refused if it is used."""

    fault: str

    def __new__(cls, text: str, fault: str) -> "Unusable":
        cell = super().__new__(cls, text)
        cell.fault = fault
        return cell


def label(cell: str) -> str:
    """A cell as a name, without the differences that cannot be seen."""
    if isinstance(cell, Unusable):
        raise InputError(f"A label is needed, but {cell.fault}")
    return cell.strip() if cell.isascii() else normalize("NFC", cell.translate(_INVISIBLE).strip())


_INVISIBLE = str.maketrans("\u00a0\u202f", "  ", "\u200b\ufeff")
_FORMULA = re.compile(r"'*[=+\-@\t\r]")
_NUMBER = re.compile(r"[+-]?\d+(\.\d+)?([eE][+-]?\d+)?")


def as_text(cell: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    if isinstance(cell, str) and _FORMULA.match(cell) and not _NUMBER.fullmatch(cell):
        return f"'{cell}"
    return cell


def from_text(cell: str) -> str:
    """Undo `as_text`."""
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell


_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_THOUSANDS = {
    ".": re.compile(r"[+-]?\d{1,3}(,\d{3})+(\.\d*)?"),
    ",": re.compile(r"[+-]?\d{1,3}(\.\d{3})+(,\d*)?"),
}


_NARROW = {0x2212: "-"} | {wide: chr(wide - 0xFEE0) for wide in range(0xFF01, 0xFF5F)}
"""The minus sign, and the full-width characters of East Asian keyboards."""


def _bare(cell: str) -> str:
    return re.sub(r"[\s'$\u20ac\u00a3]", "", cell.translate(_NARROW))


def _mark_shown(text: str) -> str | None:
    """The decimal mark that a number proves. 1,000 and 1.000 prove none."""
    marks = re.findall("[.,]", text)
    if not marks or _GROUPED.fullmatch(text):
        return None
    return {",": ".", ".": ","}[marks[0]] if len(marks) > 1 and len(set(marks)) == 1 else marks[-1]


class Numbers:
    """Reads 0.25, 0,25, 1/4, 25% and 1 000. The file's other numbers decide what 1,000 means."""

    def __init__(self, columns: Sequence[Sequence[str]], delimiter: str | None = None) -> None:
        """A workbook has no `delimiter`. There, and between semicolons, a point may separate thousands."""
        commas = any("," in cell for column in columns for cell in column)
        self._plain = delimiter not in (";", None) and not commas
        typed = (cell for column in columns for cell in column if not isinstance(cell, Stored))
        cells = set() if self._plain else set(typed)
        marks = {_mark_shown(part) for cell in cells for part in _bare(cell).rstrip("%").split("/")} - {None}
        self.mark = "." if self._plain else marks.pop() if len(marks) == 1 else None

    def column(self, name: str, cells: Sequence[str], place: Callable[[int], str]) -> Floats:
        """The cells as numbers. `place` says where the cell at a position is, for a message."""
        if self._plain:
            with suppress(ValueError):
                return np.array(cells, dtype=float)
        values, parse = np.empty(len(cells)), cache(self.parse)
        for k, cell in enumerate(cells):
            try:
                values[k] = float(cell) if isinstance(cell, Stored) else parse(cell)
            except InputError as error:
                raise InputError(f"{place(k)}: {name} {error}") from None
        return values

    def parse(self, cell: str) -> float:
        if isinstance(cell, Unusable | Date):
            raise InputError(f"must be a number, but {cell.fault}")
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
            raise InputError(f"must be {ANY_NUMBER}, got {shown}.") from None

    def _decimal(self, text: str) -> float:
        mark = _mark_shown(text) or self.mark
        if mark is None and _GROUPED.fullmatch(text):
            raise InputError(
                f"{text!r} could have a decimal mark or a thousands separator. Write it without one."
            )
        if _THOUSANDS[mark or "."].fullmatch(text):
            text = text.replace("." if mark == "," else ",", "")
        return float(text.replace(",", ".") if mark == "," else text)

"""Labels as people write them: 1, 1.0 and 1E+00 are one."""

import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from lpmdp.mdp.states import Ints, Labels

# A leading zero marks a code, such as 007 or the bits 01.
_NUMBER = re.compile(r"[+-]?((0|[1-9]\d{0,40})(\.\d{0,40})?|\.\d{1,40})([eE][+-]?\d{1,3})?", re.ASCII)


def number_in(label: Hashable) -> Decimal | None:
    """The number that a text spells, if it spells one."""
    return Decimal(label) if isinstance(label, str) and _NUMBER.fullmatch(label) else None


def merged(labels: Sequence[Hashable], *columns: Ints) -> Ints:
    """For each label, the position of the one that stands for it: the shortest spelling of its number.

    1.1 and 1.10 stay apart if each is used in all of `columns`, since they are then numbered like sections.
    """
    chosen = np.arange(len(labels))
    if not any(
        isinstance(label, str) and not label.isdigit() and _NUMBER.fullmatch(label) for label in labels
    ):
        return chosen
    spellings: dict[Decimal, list[int]] = {}
    for position, label in enumerate(labels):
        if (number := number_in(label)) is not None:
            spellings.setdefault(number, []).append(position)
    everywhere = np.all([np.bincount(column, minlength=len(labels)) > 0 for column in columns], axis=0)
    for number, group in spellings.items():
        if len(group) > 1 and (number == number.to_integral_value() or not everywhere[group].all()):
            chosen[group] = min(group, key=lambda position: len(str(labels[position])))
    return chosen


def as_typed(label: Any) -> Hashable:
    """What a label shares with any way of typing it: 2 with "2.0", and (0, 'up') with "0,up"."""
    text = str(tuple(label) if isinstance(label, list | tuple) else label).strip()
    number = number_in(text)
    if number is not None:
        return number
    return re.sub(r"[\s'\"()\[\]]", "", text).rstrip(",") if "," in text else text


def parts(label: Hashable) -> tuple[Any, ...]:
    """The coordinates of a number, of a tuple, or of a text that spells either. A name has none."""
    if isinstance(label, tuple):
        return label
    if not isinstance(label, str):
        return (label,) if isinstance(label, Real) else ()
    if "," not in label:
        return (float(label),) if _NUMBER.fullmatch(label) else ()
    cells = [cell.strip(" '\"") for cell in label.strip("()[],").split(",")]
    return tuple(float(cell) if _NUMBER.fullmatch(cell) else cell for cell in cells)


@dataclass(frozen=True, eq=False)
class TableLabels(Labels):
    """Finds a state from text too, as the command line gives it."""

    @cached_property
    def _typed(self) -> dict[Hashable, int | None]:
        found: dict[Hashable, int | None] = {}
        for index, key in enumerate(map(as_typed, self.labels)):
            found[key] = None if key in found else index
        return found

    def index(self, label: Any) -> int:
        try:
            return super().index(label)
        except (KeyError, TypeError):
            if (index := self._typed.get(as_typed(label))) is None:
                raise KeyError(f"{label!r} is not a state of this model") from None
            return index

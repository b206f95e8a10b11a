"""A table with a column for each next state, as one with a row for each transition."""

import re
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from lpmdp.errors import listed
from lpmdp.mdp.rounding import MOST_ROUNDING
from lpmdp.systems.table.columns import OBJECTIVES, TERMINAL
from lpmdp.systems.table.labels import as_typed

Cells = Sequence[Any]
Number = Callable[[Any], float]
"""Reads a cell: 0 if it is blank, and NaN if it is no number."""


@dataclass(frozen=True)
class Wide:
    """Which columns are next states."""

    targets: dict[int, Hashable]
    """By the column's position."""
    weight: str
    """What their cells hold: "probability" or "rate"."""
    state: int
    number: Number

    @classmethod
    def of(cls, header: Cells, names: Sequence[str], rows: Sequence[Cells], number: Number) -> "Wide | None":
        """`names` are the standard names of the `header`. None if no column is headed by a state."""
        if not {"state", "action"} <= set(names):
            return None
        state, taken = names.index("state"), ("state", "action", "duration", *OBJECTIVES, *TERMINAL, "")
        states = {_loosely(row[state]): row[state] for row in rows}
        free = {k: _target(header[k], states) for k, name in enumerate(names) if name not in taken}
        targets = {k: states[_loosely(label)] for k, label in free.items() if _loosely(label) in states}
        if not targets:
            return None
        if {"cost_rate", "reward_rate"} & set(names) and "duration" not in names:
            return cls(targets, "rate", state, number)
        # A state in which the process ends has no rows. Its column shows by holding what the others lack.
        lacking = 1 - np.array([sum(number(row[k]) for k in targets) for row in rows])
        for k in sorted(free.keys() - targets.keys()):
            cells = np.array([number(row[k]) for row in rows])
            if cells.any() and ((cells == 0) | ((cells > 0) & (cells <= lacking + MOST_ROUNDING))).all():
                targets[k], lacking = free[k], lacking - cells
        return cls(dict(sorted(targets.items())), "probability", state, number)

    def names(self, names: Sequence[str]) -> list[str]:
        """The columns of the long rows. Those of the next states stay in place, without a name."""
        return [
            *("" if k in self.targets else name for k, name in enumerate(names)),
            "next_state",
            self.weight,
        ]

    def unfolded(self, row: Cells) -> Iterator[list[Any]]:
        """A row for each next state. A row of zeros keeps one, so that it is not passed over."""
        own, found = row[self.state], False
        for k, target in self.targets.items():
            weight = self.number(row[k])
            is_diagonal = self.weight == "rate" and weight < 0 and _loosely(target) == _loosely(own)
            if weight != 0 and not is_diagonal:
                found = True
                yield [*row, target, row[k]]
        if not found:
            yield [*row, own, "0"]

    @property
    def note(self) -> str:
        return f"The columns {listed(list(self.targets.values()))} hold the {self.weight} of each next state."


def _loosely(label: Any) -> Hashable:
    return as_typed(str(label).casefold())


def _target(heading: Any, states: dict[Hashable, Any]) -> Any:
    """The state in a heading such as "worn", "to worn" or "P(worn)"."""
    if not isinstance(heading, str) or _loosely(heading) in states:
        return heading
    found = re.fullmatch(r"(?i)\s*(?:(?:to|p|prob)[\s_:]+(.+?)|(?:p|prob)\s*\((.+)\))\s*", heading)
    return found[1] or found[2] if found else heading.strip()

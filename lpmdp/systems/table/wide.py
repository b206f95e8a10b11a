"""A table with a column for each next state, as one with a row for each transition."""

import re
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from lpmdp.errors import InputError, listed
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
        has_rates = bool({"cost_rate", "reward_rate"} & set(names)) and "duration" not in names
        # A state in which the process ends has no rows. Its column shows by its heading, or by holding what
        # the others lack: of 1 or, in a generator with its negative diagonal, of 0.
        known = np.array([[number(row[k]) for k in targets] for row in rows])
        is_generator = has_rates and bool((known < 0).any())
        lacking = -known.sum(axis=1) if is_generator else np.full(len(rows), 0.0 if has_rates else 1.0)
        lacking -= 0 if has_rates else known.sum(axis=1)
        slack = MOST_ROUNDING * (np.abs(known).max(axis=1) if is_generator else not has_rates)
        for k in sorted(free.keys() - targets.keys()):
            cells = np.array([number(row[k]) for row in rows])
            fits = cells.any() and ((cells == 0) | ((cells > 0) & (cells <= lacking + slack))).all()
            if fits or (isinstance(header[k], str) and free[k] != header[k].strip()):
                targets[k], lacking = free[k], lacking - cells
        if is_generator and (unbalanced := (np.abs(lacking) > slack) & (known < 0).any(axis=1)).any():
            row = rows[int(np.argmax(unbalanced))]
            raise InputError(
                f"The rates of state {row[state]!r} under action {row[names.index('action')]!r} do not add "
                "up "
                "to its negative diagonal entry. Correct them, or leave the diagonal empty."
            )
        return cls(dict(sorted(targets.items())), "rate" if has_rates else "probability", state, number)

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

"""From the rows that a user gave to the rows that are solved.

A table has three ways to say that the process ends: a flag on a row, a state without rows, and a cost-free
absorbing state. The first two become the third.
"""

from collections.abc import Hashable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from difflib import get_close_matches
from itertools import islice
from typing import Any

import numpy as np

from lpmdp.errors import InputError
from lpmdp.mdp.states import Ints, Mask
from lpmdp.systems.table.columns import DONE, TERMINAL, WEIGHTS
from lpmdp.systems.table.instants import Borrowed, taking_time
from lpmdp.systems.table.labels import TableLabels, parts
from lpmdp.systems.table.observed import with_frequencies
from lpmdp.systems.table.rows import TIMING, Rows, by_number, check_numbers
from lpmdp.systems.table.starts import state_named
from lpmdp.systems.table.sums import summing_to_one

END = "end"
"""The label of the state that is added if need be, and of the only action of a state without rows."""
NAMED = 10


@dataclass(frozen=True, eq=False)
class Changes:
    """What preparing the rows did to them."""

    given: Rows
    """With their endings, but before any arithmetic on their numbers. A certificate quotes these."""
    ends: frozenset[Hashable] = frozenset()
    """The states that were given a row. Their one action is the last of the labels."""
    needs_ending: str | None = None
    """Why the table makes no sense under a criterion that has no ending."""
    borrowed: Borrowed | None = None

    def rescaled(self, prepared: Rows) -> Rows:
        """The given rows, with any probabilities as they were prepared, so that they sum to 1."""
        probabilities = {name: cells for name, cells in prepared.numbers.items() if name == "probability"}
        return replace(self.given, numbers={**self.given.numbers, **probabilities})


def prepare(rows: Rows, rescale: bool, until: Any = None) -> tuple[Rows, Changes]:
    """Valid rows in which probabilities sum to 1, every state has a row, and every pair takes time."""
    if not len(rows.states):
        raise InputError("There are no transitions. Give at least one.")
    if not set(WEIGHTS) & set(rows.numbers):
        rows = with_frequencies(rows, rows.pairs()[1])
    if until is not None:
        rows = _ending_at(rows, until)
    first, pair = rows.pairs()
    check_numbers(rows, first, pair)
    rows = rows.noting(*_never_paid(rows, pair))
    written = {name: cells for name, cells in rows.numbers.items() if name == "probability"}
    rows, done = _split_done(summing_to_one(rows, pair, rescale))
    note, needs_ending = _unannounced(rows, done) or (None, None)
    rows, ends = _absorbing(rows.noting(note) if note else rows, done)
    written = {name: np.append(cells, np.ones(len(ends))) for name, cells in written.items()}
    given = replace(rows, numbers={**rows.numbers, **written}, place=by_number)
    rows, borrowed = taking_time(rows)
    labels = frozenset(rows.state_labels[state] for state in ends)
    return replace(rows, place=by_number), Changes(given, labels, needs_ending, borrowed)


def _ending_at(rows: Rows, until: Any) -> Rows:
    """The rows, with nothing more to happen in a state, or in each of a list of states."""
    states, ends = TableLabels(rows.state_labels), np.zeros(len(rows.state_labels), dtype=bool)
    with suppress(KeyError):
        until = [states[states.index(until)]]
    for label in (
        until.split(",") if isinstance(until, str) else until if isinstance(until, list) else [until]
    ):
        ends[state_named(states, label, "until")] = True
    # Each such state keeps its first row, as a free move to itself.
    is_first = np.isin(np.arange(len(rows.states)), np.unique(rows.states, return_index=True)[1])
    rows = rows.only(np.flatnonzero(is_first | ~ends[rows.states]))
    over = ends[rows.states]
    if unpaid := [name for name in TERMINAL if name in rows.numbers and rows.numbers[name][over].any()]:
        rows = rows.noting(
            f"The {unpaid[0]} of a state that until names is never paid: the process ends there."
        )
    numbers = {name: np.where(over, float(name in TIMING), x) for name, x in rows.numbers.items()}
    numbers.setdefault(DONE, ends[rows.targets] * 1.0)
    rows = replace(rows, targets=np.where(over, rows.states, rows.targets), numbers=numbers)
    if (others := ~_goes_on(rows) & ~ends).any():
        rows = rows.noting(
            f"Nothing more happens in state {rows.state_labels[int(np.argmax(others))]!r} either, so the "
            "total stops there too, although until does not name it."
        )
    return rows


def _never_paid(rows: Rows, pair: Ints) -> list[str]:
    """A note on an amount that stands only on a row which cannot happen."""
    weights = next(rows.numbers[name] for name in WEIGHTS if name in rows.numbers)
    for name, values in rows.numbers.items() if not weights.all() else ():
        if name in (*TIMING, DONE, *TERMINAL) or rows.accrues(name):
            continue
        # A full matrix repeats a pair's amount on every row.
        amounts = pair + 1j * values
        for row in np.flatnonzero((values != 0) & ~np.isin(amounts, amounts[weights > 0]))[:1]:
            return [
                f"A {name} of {values[row]:g} is never paid, as its row cannot happen ({rows.describe(row)})."
            ]
    return []


def _goes_on(rows: Rows) -> Mask:
    """The states that can be left, or in which something is paid."""
    amounts = [values != 0 for name, values in rows.numbers.items() if name not in (*TIMING, DONE)]
    lively = (rows.targets != rows.states) | np.any(amounts, axis=0)
    return np.bincount(rows.states[lively], minlength=len(rows.state_labels)) > 0


def _without_rows(rows: Rows) -> Mask:
    return np.bincount(rows.states, minlength=len(rows.state_labels)) == 0


def _split_done(rows: Rows) -> tuple[Rows, Mask]:
    """The rows without their column of flags, and which of them end the process."""
    flags, none = rows.numbers.get(DONE), np.zeros(len(rows.states), dtype=bool)
    if flags is None:
        return rows, none
    if not np.isin(flags, (0, 1)).all():
        note = f"The column {DONE} holds numbers other than 0 and 1, so it is a measure and ends nothing."
        return rows.noting(note), none
    return replace(rows, numbers={k: values for k, values in rows.numbers.items() if k != DONE}), flags == 1


def _unannounced(rows: Rows, done: Mask) -> tuple[str, str] | None:
    """If a state has no rows and no flag says that it is an end: a note, and a cause for refusal."""
    missing = _without_rows(rows)
    leading = np.flatnonzero(missing[rows.targets] & ~done)
    missing[rows.targets[done]] = False
    missing[rows.targets[leading]] = True
    if not missing.any():
        return None
    states = [rows.state_labels[state] for state in np.flatnonzero(missing).tolist()]
    names = ", ".join(map(repr, states[:NAMED]))
    names += f" and {len(states) - NAMED:,} more" if len(states) > NAMED else ""
    first = rows.state_labels[rows.targets[leading[0]]] if len(leading) else states[0]
    listed = (rows.state_labels[state] for state in np.flatnonzero(~_without_rows(rows)).tolist())
    guess = _guess(first, islice(listed, 2000))
    subject = f"State {names} has" if len(states) == 1 else f"States {names} have"
    note = f"{subject} no rows, so the process ends there at no further cost. If not, check the spelling."
    cause = f"{rows.describe(leading[0])}: the next state" if len(leading) else "State"
    return note + guess, f"{cause} {first!r} has no actions.{guess or ' Check its spelling.'}"


def _guess(label: Hashable, known: Iterable[Hashable]) -> str:
    """The label that may have been meant: one that is spelt alike, or the number that this text spells."""
    spellings = {str(other).casefold(): other for other in known}
    # One number is no slip for another.
    cutoff = 1 if parts(label) else 0.7
    close = get_close_matches(str(label).casefold(), spellings, n=1, cutoff=cutoff)
    return f" Did you mean {spellings[close[0]]!r}?" if close else ""


def _absorbing(rows: Rows, done: Mask) -> tuple[Rows, Ints]:
    """Rows in which each ending is a cost-free absorbing state, and the states that were given a row."""
    goes_on = _goes_on(rows)
    if "duration" in rows.numbers:
        # Staying at an end for no time is still staying there, and not a cycle of decisions.
        durations = rows.numbers["duration"]
        durations = np.where((durations == 0) & ~goes_on[rows.states], 1.0, durations)
        rows = replace(rows, numbers={**rows.numbers, "duration": durations})
    # A flagged row keeps its next state if nothing more can happen there.
    if (diverted := done & goes_on[rows.targets]).any():
        label = _unused(rows.state_labels)
        targets = np.where(diverted, len(rows.state_labels), rows.targets)
        rows = replace(rows, targets=targets, state_labels=[*rows.state_labels, label])
    ends = np.flatnonzero(_without_rows(rows))
    if not len(ends):
        return rows, ends
    return replace(
        rows,
        states=np.append(rows.states, ends),
        actions=np.append(rows.actions, np.full(len(ends), len(rows.action_labels))),
        targets=np.append(rows.targets, ends),
        numbers={
            name: np.append(values, np.full(len(ends), float(name in TIMING)))
            for name, values in rows.numbers.items()
        },
        action_labels=[*rows.action_labels, _unused(rows.action_labels)],
    ), ends


def _unused(labels: Sequence[Hashable]) -> str:
    label, taken = END, set(labels)
    while label in taken:
        label = f"({label})"
    return label

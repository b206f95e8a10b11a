"""Rows from labelled transitions, and from a function.

Where a row's entries have names, as in a data frame, a dict or a named tuple, they are read by name.
"""

from array import array
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import fields, is_dataclass, replace
from itertools import chain, islice
from math import isfinite, nan
from numbers import Real
from typing import Any

import numpy as np

from lpmdp import progress
from lpmdp.errors import InputError, listed
from lpmdp.mdp.states import Floats, Ints
from lpmdp.systems.table.columns import (
    DONE,
    KNOWN,
    LABELS,
    OBJECTIVES,
    check_columns,
    flag,
    is_complete,
    standard_names,
)
from lpmdp.systems.table.labels import merged
from lpmdp.systems.table.rows import Rows, nowhere
from lpmdp.systems.table.wide import Wide

COLUMNS = ("state", "action", "next_state", "probability", "cost")
Cells = Callable[[Any], Sequence[Any]]
"""Gives a row's entries in the order of the columns."""
TRANSITIONS_PER_STATE = 30
"""Exploring also stops at this many transitions for each state that the limit allows."""


class Labeller:
    """Numbers labels as they come, so that a million rows keep one copy of each."""

    def __init__(self) -> None:
        self.states: dict[Hashable, int] = {}
        self.actions: dict[Hashable, int] = {}
        self.codes = array("i")

    def add(self, state: Hashable, action: Hashable, target: Hashable) -> None:
        states, actions = self.states, self.actions
        source = states.setdefault(state, len(states))
        self.codes.extend(
            (source, actions.setdefault(action, len(actions)), states.setdefault(target, len(states)))
        )

    def rows(self, numbers: dict[str, Floats]) -> Rows:
        """States are put in the order in which their own rows begin."""
        codes = np.frombuffer(self.codes, dtype=np.intc).reshape(-1, 3).T
        state_labels, (states, targets) = _in_order(list(self.states), codes[0], codes[2])
        action_labels, (actions,) = _in_order(list(self.actions), codes[1])
        return Rows(states, actions, targets, numbers, state_labels, action_labels)


def _in_order(labels: list[Hashable], *columns: Ints) -> tuple[list[Hashable], list[Ints]]:
    """The distinct labels, in the order of the first column, and the columns as positions among them."""
    labels = [label.item() if isinstance(label, np.generic) else label for label in labels]
    if any(type(label) is int for label in labels):
        # 1 and 1.0 are one key, which keeps the type that came first.
        labels = [
            int(label) if isinstance(label, float) and label.is_integer() else label for label in labels
        ]
    chosen, length = merged(labels, *columns), len(columns[0])
    begins = np.where(chosen == np.arange(len(labels)), length, length + 1)
    np.minimum.at(begins, chosen[columns[0]], np.arange(length))
    order = np.argsort(begins, kind="stable")
    rank = np.argsort(order)[chosen]
    return [labels[k] for k in order[: np.sum(begins <= length)]], [rank[column] for column in columns]


def labelled(transitions: Any, columns: Sequence[str] | None = None) -> Rows:
    """Rows from tuples under the header `columns`, or from rows that name their entries."""
    given, unfolding = _unfolded(_each_row(transitions)) if columns is None else (_each_row(transitions), ())
    head = list(islice(remaining := iter(given), 1))
    columns, cells_of, notes = _layout(head[0] if head else (), columns)
    check_columns(columns)
    labeller, (state, action, target) = Labeller(), (columns.index(name) for name in LABELS)
    numbers: list[tuple[int, Callable[[Any], float], array[float]]] = [
        (k, flag if name == DONE else float, array("d"))
        for k, name in enumerate(columns)
        if name not in LABELS
    ]
    for number, row in enumerate(chain(head, remaining), 1):
        try:
            if len(cells := cells_of(row)) != len(columns):
                raise ValueError(f"it has {len(cells)} entries")
            labels = cells[state], cells[action], cells[target]
            if labels[0] != labels[0] or labels[1] != labels[1] or labels[2] != labels[2]:
                raise ValueError("a label is missing")
            labeller.add(*labels)
            for k, read, values in numbers:
                values.append(read(cells[k]))
        except (TypeError, ValueError, KeyError, OverflowError) as error:
            raise InputError(
                f"row {number}: {row!r:.100} must be ({', '.join(columns)}), with "
                f"hashable labels and numbers: {str(error).rstrip('.')}."
            ) from None
    rows = labeller.rows({columns[k]: np.array(values) for k, _, values in numbers})
    return replace(rows, notes=(*unfolding, *notes))


def explored(
    start: Hashable, step: Callable[[Any], Iterable[Any]], columns: Sequence[str] | None, limit: int
) -> Rows:
    """The rows of every state that `start` can reach. Nothing is explored beyond a row that is done."""
    try:
        seen, queue = {start}, [start]
    except TypeError:
        raise InputError(f"start must be hashable, such as a tuple, got {start!r:.60}.") from None

    def given() -> Iterator[tuple[Hashable, Any]]:
        for state in queue:
            if not isinstance(rows := step(state), Iterable):
                raise InputError(
                    f"step must yield rows or return a list, got {rows!r:.60} in state {state!r}."
                )
            yield from ((state, row) for row in rows)

    remaining = given()
    head = list(islice(remaining, 1))
    names, cells_of, notes = _layout(head[0][1] if head else (), columns, implied=("state",))
    check_columns(("state", *names))
    target, done = names.index("next_state"), names.index(DONE) if DONE in names else None

    def transitions() -> Iterator[Sequence[Any]]:
        for count, (state, row) in enumerate(chain(head, remaining), 1):
            try:
                cells = tuple(cells_of(row))
            except (TypeError, ValueError) as error:
                raise InputError(
                    f"state {state!r}: {row!r:.100} must be ({', '.join(names)}): {error}."
                ) from None
            yield state, *cells
            if cells[target] not in seen and (done is None or flag(cells[done]) != 1):
                seen.add(cells[target])
                queue.append(cells[target])
            if count % 100_000 == 0:
                progress.checkpoint(f"exploring: {len(seen):,} states")
            if len(seen) > limit or count > TRANSITIONS_PER_STATE * limit:
                raise InputError(
                    f"Exploring stopped at the limit of {limit:,} states or "
                    f"{TRANSITIONS_PER_STATE * limit:,} transitions, near state {state!r:.60}. "
                    "Bound the state space, or raise limit."
                )

    return replace(labelled(transitions(), ("state", *names)), place=nowhere, notes=notes)


def _unfolded(rows: Iterable[Any]) -> tuple[Iterable[Any], tuple[str, ...]]:
    """The rows or, if they have a column for each next state, one for each transition and a note."""
    head = list(islice(remaining := iter(rows), 1))
    header = list(_named(head[0]) or ()) if head else []
    names = standard_names(list(map(str, header)))
    if "next_state" in names or "state" not in names:
        return chain(head, remaining), ()
    given = [*head, *remaining]
    body = [list(map((_named(row) or {}).get, header)) for row in given]
    if (wide := Wide.of(header, names, body, _weight)) is None:
        return given, ()
    long = (zip(wide.names(names), row, strict=True) for cells in body for row in wide.unfolded(cells))
    return ({name: cell for name, cell in row if name} for row in long), (wide.note,)


def _weight(cell: Any) -> float:
    if cell is None or cell != cell:
        return 0.0
    return float(cell) if isinstance(cell, Real) else nan


def _each_row(table: Any) -> Iterable[Any]:
    """The rows of a data frame, of a dict of columns, or of anything else that can be iterated over."""
    if hasattr(table, "itertuples"):
        frame = table.reset_index() if set(table.index.names) - {None, *table.columns} else table
        frame = frame.astype(object).where(frame.notna(), np.nan) if frame.isna().any(axis=None) else frame
        rows, names = frame.itertuples(index=False, name=None), list(frame.columns)
        if len(set(names)) < len(names):
            raise InputError("Two columns of the data frame have the same name. Keep one.")
        if names == list(range(len(names))):
            return rows
        return (dict(zip(names, row, strict=True)) for row in rows)
    if isinstance(table, Mapping):
        lists = all(hasattr(c, "__len__") and not isinstance(c, str | Mapping) for c in table.values())
        if not lists or len(set(map(len, table.values()))) > 1:
            raise InputError(
                "A dict of transitions must map each column's name to a list, all of one length."
            )
        return (dict(zip(table, row, strict=True)) for row in zip(*table.values(), strict=True))
    if isinstance(table, str | bytes) or not isinstance(table, Iterable):
        raise InputError(
            f"transitions must be a list of rows or a data frame, got {table!r:.60}. For a file, use load."
        )
    return np.asarray(table) if isinstance(table, np.matrix) else table


def _named(row: Any) -> Mapping[Any, Any] | None:
    if isinstance(row, Mapping):
        return row
    if hasattr(row, "_asdict"):
        return row._asdict()
    if is_dataclass(row):
        return {field.name: getattr(row, field.name) for field in fields(row)}
    if names := getattr(getattr(row, "dtype", None), "names", None):
        return dict(zip(names, row.item(), strict=True))
    is_series = hasattr(row, "to_dict") and all(isinstance(name, str) for name in row.index)
    return row.to_dict() if is_series else None


def _layout(
    first: Any, columns: Sequence[str] | None, implied: Sequence[str] = ()
) -> tuple[list[str], Cells, tuple[str, ...]]:
    """The standard names of the columns of rows like `first`, how to get their cells, and any notes.

    `columns` is the header that the user gave, if any. The rows leave out the columns `implied`.
    """

    def standard(names: Iterable[Any]) -> list[str]:
        return standard_names([*implied, *map(str, names)])[len(implied) :]

    if columns is not None and not (
        isinstance(columns, Iterable)
        and not isinstance(columns, str)
        and all(isinstance(c, str) for c in columns)
    ):
        raise InputError(f"columns must be a list of names, got {columns!r:.60}.")
    wanted = standard(COLUMNS[len(implied) :] if columns is None else columns)
    if (entries := _named(first)) is None:
        return wanted, _by_position, ()
    keys = dict(zip(standard(entries), entries, strict=True))
    if columns is None and (is_complete([*implied, *keys]) or not isinstance(first, Sequence)):
        # As in a file, another column is a measure if it holds numbers, and otherwise a remark.
        wanted = [
            name for name, key in keys.items() if name in (*KNOWN, DONE) or _is_measure(key, entries[key])
        ]
    if set(wanted) <= set(keys):
        wanted += [DONE] if DONE in keys and DONE not in wanted else []
        unread = [key for name, key in keys.items() if name not in wanted and key != "Index"]
        note = f"These columns were not read, since they do not start with a number: {listed(unread)}."
        cells = _by_name([keys[name] for name in wanted], set(entries))
        return wanted, cells, (note,) if unread and columns is None else ()
    if columns is None and len(keys) == len(wanted) and (last := list(keys)[-1]) in OBJECTIVES:
        wanted[-1] = last
    # A header may rename the fields of a tuple, but not against what they say.
    agrees = all(own == name or own not in (*KNOWN, DONE) for own, name in zip(keys, wanted, strict=False))
    if not (agrees and isinstance(first, Sequence)):
        raise InputError(
            f"The rows have the fields {', '.join(map(str, entries))}, which are not the columns "
            f"{', '.join(wanted)}. Rename the fields, or give columns that match them."
        )
    guess = (
        f"The fields {', '.join(map(str, entries))} were read as {', '.join(wanted)}. If not, give columns."
    )
    return wanted, _by_position, (guess,) if columns is None else ()


def _by_position(row: Any) -> Sequence[Any]:
    return row


def _is_measure(key: Any, value: Any) -> bool:
    return key != "Index" and isinstance(value, Real) and isfinite(value)  # pandas adds Index to named rows.


def _by_name(keys: Sequence[Any], of_first_row: set[Any]) -> Cells:
    def cells(row: Any) -> Sequence[Any]:
        entries = _named(row) or {}
        if entries.keys() != of_first_row:
            odd = min(map(str, of_first_row ^ set(entries)))
            raise ValueError(f"only one of it and the first row has the field {odd!r}")
        return [entries[key] for key in keys]

    return cells

"""Read a policy from a table: a column for each coordinate of the state and of the action."""

from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from itertools import count, takewhile
from math import isfinite
from typing import Any

import numpy as np

from lpmdp.base.system import System
from lpmdp.errors import InputError, listed, suggestion
from lpmdp.files.cells import ANY_NUMBER, Numbers, Stored
from lpmdp.files.spreadsheets import Sheet
from lpmdp.files.tables import open_table
from lpmdp.files.text import PathLike
from lpmdp.grading.layouts import SHARE, corners, from_action_columns, from_grid, split_action
from lpmdp.mdp.dynamics import Axis, Dynamics
from lpmdp.mdp.rounding import is_rounded
from lpmdp.mdp.stages import END
from lpmdp.rules.labelled import shares_of
from lpmdp.systems.table.labels import as_typed
from lpmdp.truncation.base import Goal

TRUSTED = "trusted"
OWN_COLUMNS = ("value", "probability", "occupation", "gain", SHARE, TRUSTED)


@dataclass(frozen=True)
class Layout:
    """The columns of a model's policy files."""

    state: tuple[Axis, ...]
    action: tuple[Axis, ...]
    is_staged: bool
    is_whole: bool
    """Whether the coordinates are whole numbers."""
    is_tuple: bool
    """Whether a state with one coordinate is a tuple all the same."""

    @classmethod
    def of(cls, model: System) -> "Layout":
        if (dynamics := model.dynamics) is None:
            mdp = model.truncate(Goal()).mdp
            action = Axis("action", labels=mdp.action_labels)
            return cls(tuple(map(Axis, mdp.states.columns)), (action,), False, False, True)
        start = dynamics.start[:, 0].tolist()
        is_tuple = dynamics.state_label(start) == Dynamics.state_label(dynamics, start)
        return cls(dynamics.shown_axes, dynamics.action_axes, bool(model.criterion.stages), True, is_tuple)

    @property
    def headings(self) -> list[str]:
        """Those that a policy's table is known by."""
        variables, names = [axis.name for axis in self.state], [axis.name for axis in self.action]
        pairs = [*corners(variables), *(corners(variables[1:]) if self.is_staged else ())]
        return [*variables, *names, *self.aliases().values(), SHARE, TRUSTED, *pairs]

    def aliases(self) -> dict[str, str]:
        """A lone variable may be headed state, and a lone decision action."""
        lone = {"state": self.state[1:] if self.is_staged else self.state, "action": self.action}
        taken = {axis.name for axis in (*self.state, *self.action)}
        return {axes[0].name: word for word, axes in lone.items() if len(axes) == 1 and word not in taken}

    def parse_action(self, text: str) -> Hashable:
        """An action as it is typed on the command line, with commas between its decisions."""
        cells = split_action(text, len(self.action))
        if len(cells) != len(self.action):
            raise InputError(
                f"Give a value for each of {', '.join(a.name for a in self.action)}, got {text!r}."
            )
        numbers = Numbers([], ",")
        parsed = [
            _parser(a, str.strip, numbers, True)(cell) for a, cell in zip(self.action, cells, strict=True)
        ]
        return tuple(parsed) if len(parsed) > 1 else parsed[0]


def read_policy(
    path: PathLike, layout: Layout, sheet: str | None = None
) -> tuple[dict[Any, dict[Any, float]], set[Any], list[str]]:
    """Each listed state's actions, the states that are marked as not trusted, and notes on the rest."""
    with open_table(path, layout.headings, least=0, sheet=sheet, flag="--policy-sheet") as table:
        long, read = _in_rows(table, layout) or (table, None)
        at = _Columns.of(long, layout)
        rows, untrusted, notes = _read(long, layout, at)
        own = [k for k, name in enumerate(table.columns) if name in OWN_COLUMNS]
        return rows, untrusted, [*table.notes([*own, *(read or at.places)]), *notes]


def _in_rows(table: Sheet, layout: Layout) -> tuple[Sheet, list[int]] | None:
    """The table with a column for each decision, if it has none and is laid out in another known way."""
    decisions, aliases = [axis.name for axis in layout.action], layout.aliases()
    if {*decisions, *map(str.lower, decisions), *map(aliases.get, decisions)} & set(table.columns):
        return None

    has_stage = not layout.is_staged or any("stage" in name.split("\\") for name in table.columns)
    axes = layout.state if has_stage else layout.state[1:]
    is_value = {a.name: _accepts(_parser(a, table.label, Numbers([], ","), layout.is_whole)) for a in axes}
    variables = [*is_value, *filter(None, map(aliases.get, is_value))]
    return from_grid(table, list(is_value), decisions, is_value) or from_action_columns(
        table, variables, decisions, _accepts(layout.parse_action)
    )


@dataclass(frozen=True)
class _Columns:
    """Where a table has each part of a policy."""

    state_axes: Sequence[Axis]
    state: list[int]
    action: list[int]
    share: int | None
    trusted: int | None
    further: list[list[int]]
    """For a row's second action, its third and so on: the decisions, and last the share."""

    @property
    def places(self) -> list[int]:
        return [*self.state, *self.action, *(place for own in self.further for place in own)]

    @classmethod
    def of(cls, table: Sheet, layout: Layout) -> "_Columns":
        free: list[str | None] = list(table.columns)

        def take(name: str) -> int | None:
            # A variable may share its name with a later column of lpmdp's own files, such as value.
            for spelling in (name, name.lower(), layout.aliases().get(name)):
                if spelling and spelling in free:
                    place = free.index(spelling)
                    free[place] = None
                    return place
            return None

        holds_at_every_stage = layout.is_staged and "stage" not in free
        axes = layout.state[1:] if holds_at_every_stage else layout.state
        names = [axis.name for axis in (*axes, *layout.action)]

        def need(name: str) -> int:
            if (place := take(name)) is None:
                raise _bad_header(table, layout, (*axes, *layout.action), name)
            return place

        places = [need(name) for name in names]
        if "stage" in free:
            raise InputError("The policy depends on the stage, and the model has no stages. Give --stages.")
        if twice := [name for name in names if name in free and name not in OWN_COLUMNS]:
            raise InputError(f"Two columns are named {twice[0]}. Delete or rename one.")
        ranks = takewhile(lambda k: f"{SHARE}_{k}" in free, count(2))
        further = [[need(f"{name}_{k}") for name in (*names[len(axes) :], SHARE)] for k in ranks]
        return cls(axes, places[: len(axes)], places[len(axes) :], take(SHARE), take(TRUSTED), further)


def _bad_header(table: Sheet, layout: Layout, axes: Sequence[Axis], missing: str) -> InputError:
    """Why a table has no column `missing`, when it should have one for each of `axes`."""
    names, cells = ", ".join(axis.name for axis in axes), [cell for cell in table.header if cell.strip()]
    parsers = [_parser(axis, table.label, Numbers([], ","), layout.is_whole) for axis in axes]
    if len(cells) >= len(axes) and all(_accepts(p)(cell) for p, cell in zip(parsers, cells, strict=False)):
        return InputError(
            f"There is no header above the row {listed(cells)}. Add one, with the columns {names}."
        )
    if len(cells) == 1 and len(cells[0].split()) > 1:
        return InputError(
            f"The header {listed(cells)} is a single column, but a policy has the columns {names}. "
            + ("Separate them with commas." if table.delimiter else "Give each its own column.")
        )
    known = {*layout.headings, *map(str.lower, layout.headings), *OWN_COLUMNS}
    headed = zip(table.header, table.columns, strict=True)
    unknown = [cell.strip() for cell, name in headed if cell.strip() and name not in known]
    if not unknown:
        return InputError(f"The column {missing} is missing. This model's policy has the columns {names}.")
    cause = f"heading {listed(unknown)} is" if len(unknown) == 1 else f"headings {listed(unknown)} are"
    return InputError(f"The {cause} unknown, and the column {missing} is missing. Head the columns {names}.")


def _accepts(parse: Callable[[str], Any]) -> Callable[[str], bool]:
    def accepted(cell: str) -> bool:
        with suppress(InputError):
            return bool(cell.strip()) and parse(cell) is not None
        return False

    return accepted


def _read(
    table: Sheet, layout: Layout, at: _Columns
) -> tuple[dict[Any, dict[Any, float]], set[Any], list[str]]:
    rows = list(table.rows())
    placed = zip((*at.state_axes, *layout.action), (*at.state, *at.action), strict=True)
    numeric = [place for axis, place in placed if axis.labels is None]
    numeric += [place for place in (at.share, *(own[-1] for own in at.further)) if place is not None]
    numbers = Numbers([[cells[place] for _, cells in rows] for place in numeric], table.delimiter)
    axes = (*at.state_axes, *layout.action)
    parsers = {axis.name: _parser(axis, table.label, numbers, layout.is_whole) for axis in axes}
    parse_share = _number_parser(Axis("an action's share", 0, 1), numbers, is_whole=False)

    def label(own: Sequence[Axis], places: Sequence[int], cells: list[str], as_tuple: bool = False) -> Any:
        given = [(axis, cells[place]) for axis, place in zip(own, places, strict=True)]
        if empty := [axis.name for axis, cell in given if not cell.strip()]:
            raise InputError(f"{empty[0]} is empty. {table.remedy(cells)}")
        values = tuple(parsers[axis.name](cell) for axis, cell in given)
        return values if as_tuple or len(values) > 1 else values[0]

    def add(own: dict[Hashable, float], cells: list[str]) -> None:
        action = label(layout.action, at.action, cells)
        shares = [
            (label(layout.action, places, cells), parse_share(cells[share]))
            for *places, share in at.further
            if cells[share].strip()
        ]
        if at.share is not None and cells[at.share].strip():
            shares.append((action, parse_share(cells[at.share])))
        elif set(own) - {action}:
            if "next_state" in table.columns:
                raise InputError(
                    "this is a model's table of transitions. A policy has one row for each state."
                )
            raise InputError(
                f"this state has a second action. Keep one, or give their probabilities in a column {SHARE}."
            )
        else:
            own.clear()
            shares.append((action, 1 - sum(share for _, share in shares)))
        for action, share in shares:
            own[action] = own.get(action, 0.0) + share

    chances: dict[Any, dict[Hashable, float]] = {}
    untrusted = set()
    for number, cells in rows:
        if cells[at.action[0]].strip() == END:
            continue
        try:
            state = label(at.state_axes, at.state, cells, layout.is_tuple and not layout.is_staged)
            add(chances.setdefault(state, {}), cells)
        except InputError as error:
            raise InputError(f"{table.place(number)}: {error}") from None
        if at.trusted is not None and cells[at.trusted].strip().lower() in ("false", "0"):
            untrusted.add(state)
    if not chances:
        raise InputError("There is no row below the header. Give one for each state.")
    rounded = [
        state for state, own in chances.items() if len(own) > 1 and is_rounded(np.array([*own.values()]))
    ]
    for own in map(chances.__getitem__, rounded):
        total = sum(own.values())
        own |= {action: share / total for action, share in own.items()}
    note = (
        f"The probabilities of {listed(rounded)} were rescaled to sum to 1, since rounding explains the "
        "difference."
    )
    # A row of zeros leaves its state out.
    shares = {state: shares_of(own, state) for state, own in chances.items() if any(own.values())}
    return shares, untrusted, [note] if rounded else []


def _parser(
    axis: Axis, text_of: Callable[[str], str], numbers: Numbers, is_whole: bool
) -> Callable[[str], Any]:
    """Reads a cell as a value of one coordinate."""
    if axis.labels is None:
        return _number_parser(axis, numbers, is_whole)
    return _label_parser(axis.name, axis.labels, text_of, numbers)


def _number_parser(axis: Axis, numbers: Numbers, is_whole: bool) -> Callable[[str], float]:
    def number(cell: str) -> float:
        try:
            value = float(cell) if isinstance(cell, Stored) else numbers.parse(cell)
        except InputError as error:
            cause = str(error).replace(ANY_NUMBER, "a whole number") if is_whole else error
            raise InputError(f"{axis.name} {cause}") from None
        if not isfinite(value) or (is_whole and not (value.is_integer() and abs(value) < 2**31)):
            raise InputError(
                f"{axis.name} must be a {'whole' if is_whole else 'finite'} number, got {cell.strip()}."
            )
        if axis.low is not None and value < axis.low:
            raise InputError(f"{axis.name} must be at least {axis.low}, got {value:g}.")
        if axis.high is not None and value > axis.high:
            raise InputError(f"{axis.name} must be at most {axis.high}, got {value:g}.")
        return int(value) if is_whole else value

    return number


def _label_parser(
    name: str, labels: Sequence[Hashable], text_of: Callable[[str], str], numbers: Numbers
) -> Callable[[str], Hashable]:
    """A cell matches a label exactly, or else as a number, or else in any case, if only one label does."""
    spellings: list[Callable[[Any], Hashable]] = [
        str,
        as_typed,
        lambda label: as_typed(str(label).casefold()),
    ]

    @cache
    def spelt(way: int) -> dict[Hashable, list[Hashable]]:
        found: dict[Hashable, list[Hashable]] = {}
        for label in labels:
            found.setdefault(spellings[way](label), []).append(label)
        return found

    def label(cell: str) -> Hashable:
        text = text_of(cell)
        texts = [text]
        if text not in spelt(0):
            with suppress(InputError):
                texts.append(repr(numbers.parse(text)))
        for own in texts:
            for way, spell in enumerate(spellings):
                if len(found := spelt(way).get(spell(own), [])) == 1:
                    return found[0]
        raise InputError(f"unknown {name} {text[:60]!r}. {suggestion(text, labels[:2000])}")

    return label

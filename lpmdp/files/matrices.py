"""Read an MDP from a workbook with a sheet of costs, states by actions, and a matrix for each action.

Rows and columns go by their labels, never by their position.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Hashable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lpmdp.errors import InputError, suggestion
from lpmdp.files.cells import Numbers, Stored, Unusable, label
from lpmdp.files.spreadsheets import TOTALS, Row, keep_time
from lpmdp.files.workbooks import Workbook, in_sheet, listed
from lpmdp.systems.table.columns import KNOWN, OBJECTIVES, check_columns, squeezed
from lpmdp.systems.table.labels import number_in
from lpmdp.systems.table.rows import Rows

NOTHING = ("-", "\u2013", "\u2014", "x", "n/a", "na")
"""As a cost, the action is not available. In a matrix, 0."""
LAYOUT = (
    "A model in matrices has a sheet called cost or reward, with a row for each state and a column for each "
    "action, and for each action a sheet of that name, with the states down the side and along the top."
)
Key = Callable[[str], Hashable]
Entry = tuple[int, int, int, float, int]
"""A state, action, next state and weight, and the number of the sheet's row."""


def _state(text: str) -> Hashable:
    return text if (number := number_in(text)) is None else number


def _action(text: str) -> Hashable:
    """What an action shares with its sheet, which may be called Run, P run or Action run."""
    bare = re.sub(r"(?i)^(p|action|transitions?)[\s_(:-]+(?=\w)|\)$", "", text.strip())
    return _state(re.sub(r"[\s_]+", " ", bare).casefold())


def _meaning(sheet: str) -> str:
    """The column of a table of transitions that a sheet of states by actions stands for."""
    if found := re.search(r"(cost|reward)s?[\s_-]*(rate)?", sheet.lower()):
        return f"{found[1]}_rate" if found[2] else found[1]
    name = re.sub(r"[\s-]+", "_", sheet.strip().lower())
    return "duration" if name == "durations" else name


def _header(rows: Iterable[Row], wanted: Collection[Hashable], key: Key) -> tuple[Row, int]:
    """The first row that has most of the wanted labels, and how many it has. Side labels do not count."""
    labels = set(wanted)

    def count(row: Row) -> int:
        return len({key(label(c)) for c in row[1][1:] if c and not isinstance(c, Unusable)} & labels)

    best: Row = max(rows, key=count, default=(0, []))
    return best, count(best)


def _sheets_by_action(book: Workbook, costs: str) -> dict[Hashable, str]:
    return {_action(name): name for name in book.names if name != costs}


def holds_costs(book: Workbook, name: str) -> bool:
    """Whether a sheet is called like costs or rewards, and its labels name other sheets."""
    labels = {_action(cell) for _, cells in book.head(name) for cell in cells if cell}
    return _meaning(name) in OBJECTIVES and not labels.isdisjoint(_sheets_by_action(book, name))


@dataclass(frozen=True)
class Grid:
    """A sheet's filled cells under their labels."""

    down: list[str]
    across: list[str]
    cells: dict[tuple[int, int], str]
    """By position in `down` and `across`."""
    places: tuple[list[int], list[int]]
    """The sheet's own numbers of those rows and columns."""
    is_transposed: bool = False

    def transposed(self) -> "Grid":
        cells = {(j, i): cell for (i, j), cell in self.cells.items()}
        return Grid(self.across, self.down, cells, self.places, is_transposed=True)

    def place(self, row: int, column: int) -> str:
        from openpyxl.utils import get_column_letter

        row, column = (column, row) if self.is_transposed else (row, column)
        return f"cell {get_column_letter(self.places[1][column])}{self.places[0][row]}"

    def numbers(self, name: str) -> dict[tuple[int, int], float]:
        """The cells that do not stand for nothing."""
        at = [where for where, cell in self.cells.items() if cell.strip().lower() not in NOTHING]
        cells = [self.cells[where] for where in at]
        values = Numbers([cells]).column(name, cells, lambda k: self.place(*at[k]))
        return dict(zip(at, values.tolist(), strict=True))


def _grid(book: Workbook, name: str, wanted: Collection[Hashable], key: Key, what: str) -> Grid:
    """The table whose header has the `wanted` labels, which are `what`. Totals and remarks are left out."""
    (top, header), count = _header(book.head(name), wanted, key)
    if not count:
        raise InputError(f"No row has the {what} along the top. {LAYOUT}")
    names = [label(cell) for cell in header]
    body = []
    for number, cells in book.rows(name):
        if number > top and cells != header:
            body.append((number, {k: cell for k, cell in enumerate(cells) if cell.strip()}))
            keep_time(f"sheet {name!r}, row {number}")
    filled = Counter(k for _, cells in body for k in cells)
    first = next(k for k in range(1, len(names)) if key(names[k]) in wanted)
    # The side labels have no heading, or one that says what they are. Left of them may be a caption.
    headed = [k for k in range(first) if filled[k] and re.search(r"(?i)^$|state|from", names[k])]
    side = max(headed, key=lambda k: (filled[k], k), default=min(filled, default=0))
    if re.match(r"(?i)(to|next)\b.*\bfrom", names[side] if side < len(names) else ""):
        raise InputError(f"{names[side]!r} says that the columns are the states left. Transpose the matrix.")
    numeric = {k for _, cells in body for k, cell in cells.items() if isinstance(cell, Stored)}
    columns = [
        k
        for k in range(side + 1, len(names))
        if names[k] and (key(names[k]) in wanted or (k in numeric and squeezed(names[k]) not in TOTALS))
    ]
    position = {k: j for j, k in enumerate(columns)}
    grid = Grid([], [names[k] for k in columns], {}, ([], [k + 1 for k in columns]))
    for number, by_column in body:
        own = {position[k]: cell for k, cell in by_column.items() if k in position}
        text = label(by_column.get(side, ""))
        if own and not text:
            raise InputError(f"row {number} has no label at its side. Give it one, or delete the row.")
        if text and (key(text) in wanted or squeezed(text) not in TOTALS):
            grid.cells.update({(len(grid.down), j): cell for j, cell in own.items()})
            grid.down.append(text)
            grid.places[0].append(number)
    return grid


def _positions(labels: Iterable[str], key: Key) -> dict[Hashable, int]:
    positions: dict[Hashable, int] = {}
    for k, text in enumerate(labels):
        if positions.setdefault(key(text), k) != k:
            raise InputError(f"The label {text!r} appears twice. Keep one, and one table on a sheet.")
    return positions


def _per_pair(book: Workbook, name: str, actions: Collection[Hashable]) -> Grid:
    """A sheet with the states down the side and the actions along the top, or the other way round."""
    head = book.head(name)
    across = _header(head, actions, _action)[1]
    texts = {_action(cell) for _, cells in head for cell in cells if cell and not isinstance(cell, Stored)}
    if len(texts & set(actions)) <= across:
        return _grid(book, name, actions, _action, "actions")
    # The actions are down the side, so the row above the first of them holds the states.
    first = next(k for k, (_, cells) in enumerate(head) if not set(actions).isdisjoint(map(_action, cells)))
    states = {_state(label(cell)) for cell in head[first - 1][1][1:] if cell} if first else set()
    return _grid(book, name, states, _state, "states").transposed()


class _Matrices:
    def __init__(self, book: Workbook, costs: str) -> None:
        self.book, self.costs, self.sheets = book, costs, _sheets_by_action(book, costs)
        with in_sheet(costs):
            grid = _per_pair(book, costs, self.sheets)
            self.states, self.actions = grid.down, grid.across
            self.state_at, self.action_at = _positions(self.states, _state), _positions(self.actions, _action)
            for action in self.actions:
                if _action(action) not in self.sheets:
                    raise InputError(
                        f"The action {action!r} has no sheet. The others are "
                        f"{listed(list(self.sheets.values()))}. Add its matrix, or correct the name."
                    )
            self.objective = _meaning(costs)
            worst = np.inf if self.objective.startswith("cost") else -np.inf
            self.payoffs = {pair: x for pair, x in grid.numbers(self.objective).items() if x != worst}
            self.excluded = grid.cells.keys() - self.payoffs.keys()

    @cached_property
    def others(self) -> list[str]:
        used = {self.costs, *(self.sheets[key] for key in self.action_at)}
        return [name for name in self.book.visible if name not in used]

    def _find(self, labels: list[str], at: dict[Hashable, int], key: Key, known: list[str]) -> list[int]:
        _positions(labels, key)
        for text in labels:
            if key(text) not in at:
                raise InputError(
                    f"{text!r} is not a label on the sheet {self.costs!r}. Add it there, or correct it. "
                    f"{suggestion(text, known[:2000])}"
                )
        return [at[key(text)] for text in labels]

    def entries(self, action: int, weight: str) -> list[Entry]:
        """An action's transitions."""
        grid = _grid(self.book, self.sheets[_action(self.actions[action])], self.state_at, _state, "states")
        down, across = (self._find(x, self.state_at, _state, self.states) for x in (grid.down, grid.across))
        found: list[Entry] = []
        leaving, diagonal = defaultdict[int, float](float), {}
        for (row, column), value in grid.numbers(weight).items():
            state, target = down[row], across[column]
            if (state, action) in self.excluded or not (value or (state, action) in self.payoffs):
                continue
            if (state, action) not in self.payoffs:
                raise InputError(
                    f"row {grid.places[0][row]}: state {self.states[state]!r} has transitions, but its cell "
                    f"on the sheet {self.costs!r} is empty. Fill it in, with - to rule the action out."
                )
            if weight == "rate" and state == target and value < 0:
                diagonal[row], value = value, 0.0
            if value or not (found and found[-1][0] == state):
                found.append((state, action, target, value, grid.places[0][row]))
                leaving[row] += value
        for row, value in diagonal.items():
            if abs(leaving[row] + value) > 1e-6 * -value:
                raise InputError(
                    f"row {grid.places[0][row]}: the rates sum to {leaving[row]:g}, but the diagonal is "
                    f"{value:g}. Correct them, or leave the diagonal empty."
                )
        given = {entry[0] for entry in found}
        for state, text in enumerate(self.states):
            if (state, action) in self.payoffs and state not in given:
                raise InputError(
                    f"The state {text!r} has no transitions. Give it a row, or if the action is not "
                    f"available there, put - on the sheet {self.costs!r}."
                )
        return found

    def column(self, name: str) -> dict[tuple[int, int], float]:
        """Another sheet of states by actions."""
        grid = _per_pair(self.book, name, self.action_at)
        down = self._find(grid.down, self.state_at, _state, self.states)
        across = self._find(grid.across, self.action_at, _action, self.actions)
        values = {(down[i], across[j]): value for (i, j), value in grid.numbers(_meaning(name)).items()}
        for state, action in sorted(self.payoffs.keys() - values.keys())[:1]:
            raise InputError(
                f"State {self.states[state]!r}, action {self.actions[action]!r} has no number. Fill it in."
            )
        return values

    def is_matrix(self, name: str) -> bool:
        """Whether a sheet has every state both along the top and below that."""
        head = self.book.head(name)
        (top, _), count = _header(head, self.state_at, _state)
        below = [cells for number, cells in head if number > top]
        labelled = sum(
            _state(next(c for c in cells if c.strip()).strip()) in self.state_at for cells in below
        )
        return count == len(self.states) > 1 and labelled >= min(count, 2)


def read_matrices(book: Workbook, costs: str) -> Rows:
    """The transitions of the model whose costs or rewards are on the sheet `costs`."""
    model = _Matrices(book, costs)
    columns, notes = {model.objective: model.payoffs}, []
    for name in model.others:
        meaning = _meaning(name)
        if meaning in OBJECTIVES or (meaning in KNOWN and meaning != "duration"):
            notes.append(name)
            continue
        # Another sheet is a measure if it has a number for each pair, and otherwise a remark.
        with suppress(*(() if meaning == "duration" else (InputError,))), in_sheet(name):
            if meaning == "duration" or not model.is_matrix(name):
                columns[meaning] = model.column(name)
                continue
        if model.is_matrix(name):
            raise InputError(
                f"The sheet {name!r} looks like an action's matrix, but the sheet {costs!r} has no such "
                "action. Add its costs, or hide the sheet."
            )
        notes += [name] if book.head(name) else []
    weight = "rate" if model.objective.endswith("_rate") and "duration" not in columns else "probability"
    check_columns(["state", "action", "next_state", weight, *columns])
    entries, sheets = [], [model.sheets[key] for key in model.action_at]
    for action, name in enumerate(sheets):
        with in_sheet(name):
            entries += model.entries(action, weight)
    entries.sort(key=lambda entry: entry[0])
    table = np.array(entries, dtype=float).reshape(-1, 5)
    states, actions, targets, lines = table[:, [0, 1, 2, 4]].T.astype(np.int64)
    numbers = {weight: table[:, 3]}
    numbers |= {name: np.array([values[entry[:2]] for entry in entries]) for name, values in columns.items()}
    rows = Rows(
        states,
        actions,
        targets,
        numbers,
        model.states,
        model.actions,
        lambda row: f"sheet {sheets[actions[row]]!r}: row {lines[row]}: ",
    )
    return rows.noting(f"These sheets were not read: {listed(notes)}.") if notes else rows

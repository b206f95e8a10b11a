"""Read an MDP from a workbook with a sheet of costs, states by actions, and a matrix for each action.

Rows and columns go by their labels, never by their position.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from itertools import zip_longest

import numpy as np

from lpmdp.errors import InputError, listed, suggestion
from lpmdp.files.cells import Stored, label
from lpmdp.files.workbooks.book import Workbook, in_sheet
from lpmdp.files.workbooks.grids import LabelledCells, Wanted, read_grid, top_row, wanted_among
from lpmdp.systems.table.columns import DONE, KNOWN, OBJECTIVES, squeezed
from lpmdp.systems.table.labels import number_in
from lpmdp.systems.table.rows import Rows

LAYOUT = (
    "A model in matrices has a sheet called cost or reward, with a row for each state and a column for each "
    "action, and for each action a sheet of that name, with the states down the side and along the top."
)
ByPair = dict[tuple[int, int], float]
Entry = tuple[int, int, int, float, int]
"""A state, action, next state and weight, and the number of the sheet's row."""


def _loosely(text: str) -> Hashable:
    """A label whatever its case and spacing, or the number that it spells."""
    return re.sub(r"[\s_]+", " ", text).casefold() if (number := number_in(text)) is None else number


def _action(text: str) -> Hashable:
    """What an action shares with its sheet, which may be called Run, P run, P(run) or Action run."""
    return _loosely(re.sub(r"(?i)^(p|action|transitions?)[\s_(:-]+(?=\w)|\)$", "", label(text)))


def _meaning(sheet: str) -> str:
    """The column of a table of transitions that a sheet of states by actions stands for."""
    if found := re.search(r"(cost|reward)s?[\s_-]*(rate)?", sheet.lower()):
        return f"{found[1]}_rate" if found[2] else found[1]
    name = re.sub(r"[\s-]+", "_", sheet.strip().lower())
    return "duration" if name == "durations" else name


class _Labels:
    """The states or actions of the sheet of costs. Another spelling finds one if it fits no other."""

    def __init__(self, labels: list[str], key: Callable[[str], Hashable], sheet: str) -> None:
        self.labels, self._key, self._sheet = labels, key, sheet
        self._exact, counts = {text: k for k, text in enumerate(labels)}, Counter(map(key, labels))
        self._loose = {key(text): k for k, text in enumerate(labels) if counts[key(text)] == 1}
        self.positions(labels)

    def find(self, text: str) -> int | None:
        return self._exact[text] if text in self._exact else self._loose.get(self._key(text))

    def has(self, text: str) -> bool:
        return self.find(text) is not None

    def positions(self, labels: Sequence[str]) -> list[int]:
        found: dict[int, None] = {}
        for text in labels:
            if (position := self.find(text)) is None:
                raise InputError(
                    f"{text!r} has no costs on the sheet {self._sheet!r}. Add them, with - where the process "
                    f"ends, or correct the label. {suggestion(text, self.labels[:2000])}"
                )
            if position in found:
                raise InputError(f"The label {text!r} appears twice. Keep one, and one table on a sheet.")
            found[position] = None
        return list(found)


def _sheets_by_action(book: Workbook, costs: str) -> dict[Hashable, str]:
    return {_action(name): name for name in book.names if name != costs}


def holds_costs(book: Workbook, name: str) -> bool:
    """Whether a sheet is called like costs or rewards, and its labels name other sheets."""
    sheets, cells = _sheets_by_action(book, name), (cell for _, row in book.head(name) for cell in row)
    return _meaning(name) in OBJECTIVES and wanted_among(cells, lambda text: _action(text) in sheets) > 0


def _by_pair(book: Workbook, name: str, is_action: Wanted) -> LabelledCells:
    """A sheet with the states down the side and the actions along the top, or the other way round."""
    head = book.head(name)
    columns = zip_longest(
        *(["" if isinstance(c, Stored) else c for c in row] for _, row in head), fillvalue=""
    )
    side = max(columns, key=lambda column: wanted_among(column, is_action), default=())
    if wanted_among(side, is_action) > top_row(head, is_action)[1]:
        # The row above the first action holds the states.
        first = next(k for k, cell in enumerate(side) if wanted_among([cell], is_action))
        states = {label(cell) for cell in head[first - 1][1][1:] if cell} if first else set()
        return read_grid(book, name, states.__contains__, "states").transposed()
    grid = read_grid(book, name, is_action, "actions")
    if squeezed(grid.corner) in ("action", "actions") and all(map(is_action, grid.down)):
        raise InputError("Either side could be the actions. Put the states down the side, under 'state'.")
    return grid


class _Matrices:
    """The sheet of costs, and the other sheets as they go with it."""

    def __init__(self, book: Workbook, costs: str) -> None:
        self.book, self.costs, self.objective = book, costs, _meaning(costs)
        sheets = _sheets_by_action(book, costs)
        grid = _by_pair(book, costs, lambda text: _action(text) in sheets)
        self.states, self.actions = _Labels(grid.down, _loosely, costs), _Labels(grid.across, _action, costs)
        self.sheets: list[str] = []
        self.notes: list[str] = []
        self._note_unread(costs, grid)
        for action in grid.across:
            if _action(action) not in sheets:
                raise InputError(
                    f"The action {action!r} has no sheet of its own among {listed(book.names)}. "
                    "Add its matrix, or correct the name."
                )
            self.sheets.append(sheets.pop(_action(action)))
        worst = np.inf if self.objective.startswith("cost") else -np.inf
        self.payoffs = {pair: x for pair, x in grid.numbers(self.objective).items() if x != worst}
        self.ruled_out = grid.cells.keys() - self.payoffs.keys()

    def _note_unread(self, sheet: str, grid: LabelledCells) -> None:
        if grid.unread:
            self.notes.append(f"On the sheet {sheet!r}, the numbers in {listed(grid.unread)} were not read.")

    def entries(self, action: int, weight: str) -> list[Entry]:
        """An action's transitions. A row of zeros keeps one entry, so that it is not passed over."""
        grid = self._matrix(self.sheets[action])
        down, across = self.states.positions(grid.down), self.states.positions(grid.across)
        values = grid.numbers(weight)
        self._note_unread(self.sheets[action], grid)
        if weight == "rate":
            _clear_diagonal(values, down, across, grid.rows)
        found: list[Entry] = []
        for (row, column), value in values.items():
            pair = down[row], action
            if pair in self.payoffs and (value or not found or found[-1][:2] != pair):
                found.append((*pair, across[column], value, grid.rows[row]))
            elif value and pair not in self.ruled_out:
                raise InputError(
                    f"row {grid.rows[row]}: state {grid.down[row]!r} has transitions, but its cell on the "
                    f"sheet {self.costs!r} is empty. Fill it in, with - to rule the action out."
                )
        barred = {grid.down[i] for (i, _), x in values.items() if x and (down[i], action) in self.ruled_out}
        if barred:
            self.notes.append(
                f"On the sheet {self.sheets[action]!r}, the rows of {listed(sorted(barred))} are not used, "
                f"since the sheet {self.costs!r} rules the action out there."
            )
        given = {entry[0] for entry in found}
        for state, text in enumerate(self.states.labels):
            if (state, action) in self.payoffs and state not in given:
                raise InputError(
                    f"The state {text!r} has no transitions. Give it a row, or rule the action out there "
                    f"with - on the sheet {self.costs!r}."
                )
        return found

    def _matrix(self, name: str) -> LabelledCells:
        grid = read_grid(self.book, name, self.states.has, "states")
        if re.match(r"(?i)(to|next)\b.*\bfrom", grid.corner):
            raise InputError(f"{grid.corner!r} says that a column is the state left. Transpose the matrix.")
        if grid.has_unlabelled_numbers and len(grid.across) < len(self.states.labels):
            raise InputError("A column of numbers has no label. Give it one, or delete it.")
        return grid

    def column(self, name: str) -> ByPair:
        """Another sheet of states by actions."""
        grid = _by_pair(self.book, name, self.actions.has)
        down, across = self.states.positions(grid.down), self.actions.positions(grid.across)
        values = {(down[i], across[j]): value for (i, j), value in grid.numbers(_meaning(name)).items()}
        if missing := self.payoffs.keys() - values.keys():
            state, action = self.states.labels[min(missing)[0]], self.actions.labels[min(missing)[1]]
            raise InputError(f"State {state!r}, action {action!r} has no number. Fill it in.")
        self._note_unread(name, grid)
        return values

    def is_matrix(self, name: str) -> bool:
        """Whether a sheet has every state along the top, and some down the side."""
        with suppress(InputError):
            if top_row(self.book.head(name), self.states.has)[1] == len(self.states.labels):
                return any(map(self.states.has, read_grid(self.book, name, self.states.has, "states").down))
        return False

    def columns(self) -> dict[str, ByPair]:
        """The objective, and any durations and measures."""
        columns, read = {self.objective: self.payoffs}, [self.costs, *self.sheets]
        for name in self.book.visible:
            if name == self.costs or name in self.sheets or not self.book.head(name):
                continue
            meaning = _meaning(name)
            if meaning == "duration" or meaning not in (*KNOWN, DONE, *columns):
                # A sheet is a measure if it has a number for each pair, and otherwise a remark.
                with suppress(*(() if meaning == "duration" else (InputError,))), in_sheet(name):
                    if meaning == "duration" or not self.is_matrix(name):
                        columns[meaning] = self.column(name)
                        read.append(name)
                        continue
            if self.is_matrix(name):
                raise InputError(
                    f"The sheet {name!r} has the states on both sides, but the sheet {self.costs!r} has no "
                    "such action. Add its costs there, or hide the sheet."
                )
        self.notes += self.book.notes(read)
        return columns


def _clear_diagonal(rates: ByPair, down: list[int], across: list[int], rows: list[int]) -> None:
    """A generator has minus the sum of a row's rates on its diagonal."""
    diagonal = [(i, j) for (i, j), rate in rates.items() if down[i] == across[j] and rate < 0]
    sums: dict[int, float] = defaultdict(float)
    for (i, _), rate in rates.items():
        sums[i] += rate
    for i, j in diagonal:
        if abs(sums[i]) > 1e-6 * -rates[i, j]:
            raise InputError(
                f"row {rows[i]}: the rates sum to {sums[i] - rates[i, j]:g}, but the diagonal is "
                f"{rates[i, j]:g}. Correct them, or leave the diagonal empty."
            )
        rates[i, j] = 0.0


def read_matrices(book: Workbook, costs: str) -> Rows:
    """The transitions of the model whose costs or rewards are on the sheet `costs`."""
    with in_sheet(costs):
        model = _Matrices(book, costs)
    columns = model.columns()
    weight = "rate" if model.objective.endswith("_rate") and "duration" not in columns else "probability"
    entries = []
    for action, name in enumerate(model.sheets):
        with in_sheet(name):
            entries += model.entries(action, weight)
    entries.sort(key=lambda entry: entry[0])
    table = np.array(entries, dtype=float).reshape(-1, 5)
    states, actions, targets, lines = table[:, [0, 1, 2, 4]].T.astype(np.int64)
    numbers = {weight: table[:, 3]}
    numbers |= {name: np.array([values[entry[:2]] for entry in entries]) for name, values in columns.items()}

    def place(row: int) -> str:
        return f"sheet {model.sheets[actions[row]]!r}: row {lines[row]}: "

    labels = model.states.labels, model.actions.labels
    return Rows(states, actions, targets, numbers, *labels, place, tuple(model.notes))

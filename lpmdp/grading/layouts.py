"""Policies that are not laid out with a column for each decision, as tables that are.

One has a column for each action, with its probability. The other is a grid: one variable down the side,
the other along the top, and an action in each cell. Its corner names them, as in `stock\\orders`.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import permutations

from lpmdp.files.cells import NOTHING
from lpmdp.files.spreadsheets import Row, Sheet

SHARE = "share"
MARKS = dict.fromkeys(("", "false", "no", *NOTHING), "0") | dict.fromkeys(("x", "true", "yes", "✓", "✔"), "1")
"""What people write in an action's column in place of a probability."""
Reads = Callable[[str], bool]
"""Whether a cell is a value of some coordinate."""


def corners(variables: Sequence[str]) -> list[str]:
    """The headings that a grid's corner can have, other than one variable's name."""
    return [f"{down}\\{across}" for down, across in permutations(variables)] if len(variables) == 2 else []


def from_action_columns(
    table: Sheet, variables: Sequence[str], decisions: Sequence[str], is_action: Reads
) -> tuple[Sheet, list[int]] | None:
    """A row for each state and action, and the columns that were read. None if no action heads a column."""
    state = [k for k, name in enumerate(table.columns) if name in variables]
    actions = [k for k, heading in enumerate(table.header) if k not in state and is_action(heading)]
    if not (state and actions):
        return None

    def rows() -> Iterator[Row]:
        yield 0, [*(table.columns[k] for k in state), *decisions, SHARE]
        for number, cells in table.rows():
            for k in actions:
                share = MARKS.get(cells[k].strip().lower(), cells[k])
                yield (
                    number,
                    [*(cells[j] for j in state), *split_action(table.header[k], len(decisions)), share],
                )

    return Sheet(rows(), [*variables, *decisions], table.delimiter), [*state, *actions]


def from_grid(
    table: Sheet, variables: Sequence[str], decisions: Sequence[str], is_value: dict[str, Reads]
) -> tuple[Sheet, list[int]] | None:
    """A row for each filled cell, and the columns that were read. None if the table is no grid."""
    headings = {name: name for name in variables} | {
        own: own.partition("\\")[0] for own in corners(variables)
    }
    sides = [k for k, name in enumerate(table.columns) if name in headings]
    if len(variables) != 2 or len(sides) != 1:
        return None
    down = headings[table.columns[sides[0]]]
    (across,) = set(variables) - {down}
    top = [k for k, heading in enumerate(table.header) if k != sides[0] and is_value[across](heading)]
    if not top:
        return None

    def rows() -> Iterator[Row]:
        yield 0, [down, across, *decisions]
        for number, cells in table.rows():
            for k in top:
                if cells[k].strip() not in ("", "-"):
                    yield number, [cells[sides[0]], table.header[k], *split_action(cells[k], len(decisions))]

    return Sheet(rows(), [*variables, *decisions], table.delimiter), [*sides, *top]


def split_action(text: str, count: int) -> list[str]:
    """A cell for each of `count` decisions, from text such as "(1, 'a')"."""
    return [text] if count == 1 else [part.strip(" '\"") for part in text.strip("()[] ").split(",")]

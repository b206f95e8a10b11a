"""A sweep's table of instances, which has a column for each parameter and a row for each case."""

import re
from itertools import islice
from pathlib import Path
from typing import Any

from lpmdp.base.system import System
from lpmdp.errors import InputError
from lpmdp.files.cells import Numbers
from lpmdp.files.tables import open_table

CASE_LIMIT = 1_000_000
LABELS = ("instance", "name")
Case = dict[str, Any]
_SEVERAL_INDICES = re.compile(r"\w+\[.*,.*\]")


def read_cases(path: Path, name: str | None, model: System | None) -> tuple[list[str], list[Case], list[str]]:
    """The table's columns, its rows, and notes on what else it holds."""
    paths = model.paths() if model else []
    with open_table(path, [*paths, *LABELS], least=1, sheet=name, flag="--table-sheet") as sheet:
        numbered = list(islice(sheet.rows(set(paths)), CASE_LIMIT + 1))
        if not numbered:
            raise InputError("The table has no rows. Give one for each instance.")
        # Other headings are matched without their punctuation, which would take cost[1,12] for cost[11, 2].
        columns = [
            typed if _SEVERAL_INDICES.fullmatch(typed) else column
            for typed, column in zip(map(str.strip, sheet.header), sheet.columns, strict=True)
        ]
        texts = {name: [cells[k] for _, cells in numbered] for k, name in enumerate(columns) if name}
        if len(texts) < sum(map(bool, columns)):
            raise InputError("A column appears twice. Keep one.")
        numbers = Numbers([cells for name, cells in texts.items() if name not in LABELS], sheet.delimiter)

        def value(name: str, cell: str, line: int) -> Any:
            if name in LABELS or not cell.strip():
                return sheet.label(cell) or None
            truth = {"true": True, "false": False}.get(cell.strip().lower())
            return (
                float(numbers.column(name, [cell], lambda _: sheet.place(line))[0])
                if truth is None
                else truth
            )

        cases = [{n: value(n, texts[n][k], line) for n in texts} for k, (line, _) in enumerate(numbered)]
        return list(texts), cases, sheet.notes([k for k, column in enumerate(columns) if column])

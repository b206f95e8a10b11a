"""Text for a terminal. Users' names are printed as text, never as markup or control codes."""

import re
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from io import StringIO

from rich import box
from rich.console import Console
from rich.table import Table as RichTable
from rich.text import Text

from lpmdp import progress
from lpmdp.presentation import Block, Table

_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")
_STYLES = {"ok": "green", "FAILED": "bold red"}


def printable(text: str) -> str:
    return _CONTROL.sub("?", text)


def print_blocks(blocks: Sequence[Block], console: Console | None = None) -> None:
    console = console or Console(width=None if sys.stdout.isatty() else 110)
    for number, block in enumerate(blocks):
        if number:
            console.print()
        if isinstance(block, str):
            console.print(Text(printable(block)), soft_wrap=not console.is_terminal)
        else:
            console.print(Text(printable(block.title), style="bold"))
            _print_table(block, console)


def _print_table(table: Table, console: Console) -> None:
    grid, cells = (
        RichTable(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 1, 0, 0)),
        table.text(),
    )
    least = 0
    for k, name in enumerate(table.columns):
        words = k == 0 or all(isinstance(row[k], str) and row[k][:1].isalpha() for row in table.rows)
        # Prose may wrap at its spaces; a number must never be cut.
        pieces = [piece for row in cells for piece in (row[k].split() if words else [row[k]])]
        width = max(map(len, [*name.split(), *pieces]), default=1)
        least += width + 2
        widest = max((len(row[k]) for row in cells), default=0)
        narrow = len(table.columns) > 6 and len(name) > widest
        grid.add_column(
            Text(printable(name)),
            justify="left" if words else "right",
            min_width=width,
            max_width=max(width, widest) if narrow else None,
            no_wrap=False,
            overflow="fold",
        )
    for row in cells:
        grid.add_row(*(Text(printable(cell), style=_STYLES.get(cell, "")) for cell in row))
    width, console.width = console.width, max(console.width, least + 12)
    console.print(grid)
    console.width = width


def plain_text(blocks: Sequence[Block]) -> str:
    buffer = StringIO()
    print_blocks(blocks, Console(file=buffer, width=110, force_jupyter=False, force_terminal=False))
    return "\n".join(line.rstrip() for line in buffer.getvalue().splitlines())


@contextmanager
def showing_progress() -> Iterator[None]:
    """On standard error: a spinner in a terminal, and otherwise a line every few seconds."""
    console = Console(stderr=True)
    if console.is_terminal:
        with console.status("working") as status, progress.listening(lambda m: status.update(Text(m))):
            yield
        return
    last = time.monotonic()

    def now_and_then(message: str) -> None:
        nonlocal last
        if time.monotonic() - last > 5:
            last = time.monotonic()
            print(printable(message), file=sys.stderr, flush=True)

    with progress.listening(now_and_then):
        yield

"""Text for a terminal. Users' names are printed as text, never as markup or control codes."""

import re
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from io import StringIO

from rich import box
from rich.cells import cell_len
from rich.console import Console
from rich.table import Table as RichTable
from rich.text import Text

from lpmdp import progress
from lpmdp.presentation import Block, Maths, Table

_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")
_STYLES = {"ok": "green", "FAILED": "bold red"}
_GAP = 2


def printable(text: str) -> str:
    """The text with each control character but the newline replaced by a question mark."""
    return _CONTROL.sub("?", text)


def print_blocks(blocks: Sequence[Block], console: Console | None = None) -> None:
    """Print paragraphs and tables, by default on standard output."""
    console = console or Console(width=None if sys.stdout and sys.stdout.isatty() else 110)
    for number, block in enumerate(blocks):
        if number:
            console.print()
        if isinstance(block, str):
            console.print(Text(printable(block)), soft_wrap=not console.is_terminal)
        else:
            console.print(Text(printable(block.title), style="bold"))
            _print_table(block, console)


def _print_table(table: Table, console: Console) -> None:
    grid = RichTable(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 1, 0, 0))
    cells = [[printable(cell) for cell in row] for row in table.text()]
    names = [printable(name) for name in table.columns]
    widths = _widths(names, cells, min(console.width, table.width or console.width))
    for k, (name, width) in enumerate(zip(names, widths, strict=True)):
        words = k == 0 or all(isinstance(row[k], str) and row[k][:1].isalpha() for row in table.rows)
        words = words or any(isinstance(row[k], Maths) for row in table.rows)
        grid.add_column(Text(name), justify="left" if words else "right", width=width, overflow="fold")
    for row in cells:
        grid.add_row(*(Text(cell, style=_STYLES.get(cell, "")) for cell in row))
    # A table that cannot fit runs past the edge, or Rich would cut its numbers.
    usual = console.width
    console.width = max(usual, sum(widths) + _GAP * len(widths))
    console.print(grid)
    console.width = usual


def _widths(names: list[str], cells: list[list[str]], room: int) -> list[int]:
    """Headings wrap first, then cells. Both wrap only at spaces, so a number is never cut."""
    columns = [[row[k] for row in cells] for k in range(len(names))]
    headed = [[name, *column] for name, column in zip(names, columns, strict=True)]
    widths = [_widest(column) for column in headed]
    least = [_widest(" ".join(column).split()) for column in headed]
    unwrapped = [max(word, _widest(column)) for word, column in zip(least, columns, strict=True)]
    for floors in (unwrapped, least):
        for _ in range(sum(widths) + _GAP * (len(widths) - 1) - room):
            k = max(range(len(widths)), key=lambda k: widths[k] - floors[k])
            widths[k] = max(widths[k] - 1, floors[k])
    return widths


def _widest(texts: Sequence[str]) -> int:
    return max([1, *map(cell_len, texts)])


def plain_text(blocks: Sequence[Block]) -> str:
    """What `print_blocks` would print, without colour."""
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

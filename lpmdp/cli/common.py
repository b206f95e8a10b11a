"""What the commands share: options, output, errors and exit status."""

import json
import math
import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, redirect_stdout, suppress
from pathlib import Path
from typing import Annotated, Any

import typer

from lpmdp.errors import InputError, LpmdpError
from lpmdp.presentation import Block, Chart

Instance = Annotated[str, typer.Argument(help="A TOML, JSON, CSV, xlsx or DRN file, or a shipped name.")]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object and nothing else.")]
Tolerance = Annotated[float | None, typer.Option(help="Relative accuracy of the cost. Default: 1e-8.")]
Plot = Annotated[Path | None, typer.Option(help="Draw the result to this PNG, SVG or PDF file.")]
TimeLimit = Annotated[float | None, typer.Option(help="Stop after this many seconds, with exit 1.")]
Seed = Annotated[int, typer.Option(help="The same seed gives the same result.")]
SolverOptions = Annotated[
    list[str] | None, typer.Option("--solver-option", help="An option for every solver. Repeatable.")
]
Deterministic = Annotated[
    bool, typer.Option("--deterministic", help="The best policy that does not randomise.")
]
Monotone = Annotated[
    list[str] | None,
    typer.Option(
        metavar="DECISION:VARIABLE",
        help="The best policy whose decision moves one way along the variable. Repeatable.",
    ),
]
SOLVER = "highs, highs-simplex or any Pyomo solver; with options, NAME:KEY=VALUE,KEY=VALUE."


@contextmanager
def running(as_json: bool, *outputs: Path | None, plot: Path | None = None) -> Iterator[None]:
    """Check where the results will go, show progress, and turn an error into a message and a status."""
    from lpmdp.files.text import require_writable
    from lpmdp.views.terminal import printable, showing_progress

    try:
        for path in filter(None, (*outputs, plot)):
            require_writable(path)
        if plot:
            from lpmdp.views.plots import require_format

            require_format(plot)
        # Standard output is kept for the result, whatever a library prints meanwhile.
        with showing_progress(), redirect_stdout(sys.stderr):
            yield
    except (LpmdpError, MemoryError) as error:
        message = str(error) if isinstance(error, LpmdpError) else "Out of memory. Use a smaller model."
        print(printable(message), file=sys.stderr)
        if as_json:
            print(json.dumps({"error": message, "passed": False}))
        raise typer.Exit(2 if isinstance(error, InputError) else 1) from None
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr, flush=True)
        if (highs := sys.modules.get("lpmdp.lp.highs")) and highs.is_running():
            # An ordinary exit would wait for HiGHS, which can take minutes to notice.
            os._exit(130)
        raise typer.Exit(130) from None


def levels(what: str, text: str) -> list[float]:
    """A,B,C or FROM:TO:COUNT."""
    with suppress(ValueError):
        if text.count(":") != 2:
            return [float(item) for item in text.split(",")]
        first, last, count = text.split(":")
        if 2 <= int(count) <= 100_000:
            step = (float(last) - float(first)) / (int(count) - 1)
            return [float(f"{float(first) + k * step:.12g}") for k in range(int(count))]
    raise InputError(f"{what} must be A,B,C or FROM:TO:COUNT with a count from 2 to 100,000, got {text!r}.")


def save_plot(path: Path | None, charts: Sequence[Chart]) -> None:
    from lpmdp.files.text import replacing

    if path:
        from lpmdp.views.plots import save

        with replacing(path) as temporary:
            save(charts, temporary)


def emit(output: dict[str, Any] | Sequence[Block], succeeded: bool = True) -> None:
    """Print a JSON object or blocks, and exit with 1 unless the command `succeeded`."""
    from lpmdp.views.terminal import print_blocks

    if isinstance(output, dict):
        print(json.dumps(strict(output), allow_nan=False))
    else:
        print_blocks(output)
    if not succeeded:
        raise typer.Exit(1)


def strict(value: Any) -> Any:
    """Plain JSON types. JSON has no infinity, so that becomes null."""
    if isinstance(value, dict):
        return {str(key): strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [strict(item) for item in value]
    if hasattr(value, "tolist"):
        return strict(value.tolist())
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if isinstance(value, int | str | None) else str(value)


def solver_named(text: str) -> tuple[str, dict[str, Any]]:
    """NAME, or NAME:KEY=VALUE,KEY=VALUE."""
    name, _, options = text.partition(":")
    return name, key_values(f"An option of --solver {name}", options.split(",") if options else ())


def orders(items: Sequence[str] | None) -> dict[str, list[str]]:
    """DECISION:VARIABLE arguments."""
    found: dict[str, list[str]] = {}
    for item in items or ():
        decision, _, variable = map(str.strip, item.partition(":"))
        if not (decision and variable):
            raise InputError(f"--monotone must look like DECISION:VARIABLE, such as door:jobs, got {item!r}.")
        found.setdefault(decision, []).append(variable)
    return found


def key_values(flag: str, items: Sequence[str] | None) -> dict[str, Any]:
    """KEY=VALUE arguments, with numbers and true or false read as such."""
    from lpmdp.files.spreadsheets import number_or_text

    pairs = {}
    for item in items or ():
        key, equals, text = item.partition("=")
        key, text = key.strip(), text.strip()
        if not (key and equals):
            raise InputError(f"{flag} must look like KEY=VALUE, got {item!r}.")
        pairs[key] = number_or_text(text)
    return pairs

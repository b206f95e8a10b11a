"""The commands that take a model apart: exports, frontiers and sensitivities."""

from pathlib import Path
from typing import Annotated

import typer

from lpmdp.cli.common import (
    Deterministic,
    Instance,
    Json,
    Monotone,
    Plot,
    Tolerance,
    emit,
    levels,
    orders,
    running,
    save_plot,
)
from lpmdp.cli.model import ModelFlags


def export(
    instance: Instance,
    flags: ModelFlags,
    output: Annotated[
        Path,
        typer.Option(
            "--output", "-o", help="The LP as .lp or .mps, or the MDP as .csv, .xlsx, .npz or .drn."
        ),
    ],
    form: Annotated[
        str | None,
        typer.Option(help="Which LP: textbook (default), all-states, dual, discounted or multichain."),
    ] = None,
    tolerance: Tolerance = None,
    deterministic: Deterministic = False,
    monotone: Monotone = None,
    as_json: Json = False,
) -> None:
    """Write the LP, or the MDP, for another tool."""
    with running(as_json, output):
        from lpmdp.files.exports import write_export
        from lpmdp.solving.restrictions import restriction_of

        model = flags.load(instance, keep=[output])
        exported = write_export(
            model, output, form, tolerance, restriction_of(deterministic, orders(monotone))
        )
    known = "" if exported.objective is None else f" Its optimal objective is {exported.objective:.10g}."
    lines = [f"Wrote {output}.{known}", *(f"Note: {note}" for note in exported.notes)]
    emit({"output": str(output), **vars(exported)} if as_json else lines)


def frontier(
    instance: Instance,
    flags: ModelFlags,
    measure: Annotated[
        str, typer.Argument(help="The measure to bound, as solve names it, such as fill_rate[2].")
    ],
    at_least: Annotated[str | None, typer.Option(help="Lower bounds: A,B,C or FROM:TO:COUNT.")] = None,
    at_most: Annotated[str | None, typer.Option(help="Upper bounds: A,B,C or FROM:TO:COUNT.")] = None,
    plot: Plot = None,
    as_json: Json = False,
) -> None:
    """Show how the optimal cost changes as a bound on one measure tightens."""
    with running(as_json, plot=plot):
        import lpmdp

        least, most = (text and levels("The levels", text) for text in (at_least, at_most))
        model = flags.load(instance)
        result = lpmdp.frontier(model, measure, at_least=least or None, at_most=most or None)
        save_plot(plot, result.charts())
    emit(result.to_dict() if as_json else result.blocks())


def sensitivity(
    instance: Instance,
    flags: ModelFlags,
    as_json: Json = False,
) -> None:
    """Give the derivative of the optimal cost with respect to each parameter."""
    with running(as_json):
        import lpmdp

        result = lpmdp.sensitivity(flags.load(instance))
    emit(result.to_dict() if as_json else result.blocks())

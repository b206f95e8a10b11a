"""The commands for exact benchmarks: certificates, suites and sweeps."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer

from lpmdp.cli.common import (
    Instance,
    Json,
    Plot,
    Seed,
    Tolerance,
    emit,
    key_values,
    levels,
    running,
    save_plot,
)
from lpmdp.cli.model import ModelFlags, UnconstrainedFlags
from lpmdp.errors import InputError

Workers = Annotated[int | None, typer.Option(help="Local processes. Default: one for each core.")]
Scheduler = Annotated[str | None, typer.Option(help="Run on the Dask scheduler at this address instead.")]


def certify(
    instance: Instance,
    flags: UnconstrainedFlags,
    output: Annotated[Path, typer.Option("--output", "-o", help="The certificate, a JSON file.")],
    as_json: Json = False,
) -> None:
    """Write a certificate whose bounds hold in exact arithmetic."""
    with running(as_json, output):
        import lpmdp

        proof = lpmdp.certify(flags.load(instance, keep=[output]), output)
    emit({"output": str(output), **proof.to_dict()} if as_json else [*proof.blocks(), f"Wrote {output}."])


def verify(file: Annotated[Path, typer.Argument(help="A certificate.")], as_json: Json = False) -> None:
    """Check a certificate, without any solver."""
    with running(as_json):
        import lpmdp

        proof = lpmdp.verify(file)
    emit(proof.to_dict() if as_json else proof.blocks(), proof.passed)


def generate(
    output: Annotated[Path, typer.Option("--output", "-o", help="The suite's folder.")],
    system: Annotated[
        list[str] | None, typer.Option(help="backorder, lost-sales or fluid. Default: all.")
    ] = None,
    load: Annotated[str, typer.Option(help="A,B,C or FROM:TO:COUNT.")] = "0.5,0.7",
    asymmetry: Annotated[
        str, typer.Option(help="Ratios of the highest shortage cost to the lowest.")
    ] = "2,10",
    size: Annotated[
        str | None, typer.Option(help="Numbers of products; for lost sales, base stocks.")
    ] = None,
    count: Annotated[int, typer.Option(help="Instances for each combination.")] = 1,
    seed: Seed = 0,
    export: Annotated[list[str] | None, typer.Option(help="mps, lp, drn, npz or csv. Repeatable.")] = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    as_json: Json = False,
) -> None:
    """Write a seeded suite of instances with their optima and certificates."""
    with running(as_json):
        import lpmdp

        suite = lpmdp.generate(
            output,
            systems=system or None,
            loads=levels("--load", load),
            asymmetries=levels("--asymmetry", asymmetry),
            sizes=levels("--size", size) if size else None,
            count=count,
            seed=seed,
            exports=export or (),
            workers=workers,
            scheduler=scheduler,
        )
    emit(suite.to_dict() if as_json else suite.blocks(), not suite.failed)


def score(
    suite: Annotated[str, typer.Argument(help="A folder from generate, or standard.")],
    rule: Annotated[str, typer.Option(help="A named rule. Score your own with lpmdp.score in Python.")],
    plot: Plot = None,
    as_json: Json = False,
) -> None:
    """Give a rule's optimality gap on each instance of a suite."""
    with running(as_json, plot=plot):
        import lpmdp

        scores = lpmdp.score(suite, rule)
        save_plot(plot, scores.charts())
    emit(scores.to_dict() if as_json else scores.blocks())


def sweep(
    output: Annotated[Path, typer.Option("--output", "-o", help="The results, as .csv or .xlsx.")],
    flags: ModelFlags,
    instance: Annotated[str | None, typer.Argument(help="The instance whose parameters vary.")] = None,
    vary: Annotated[
        list[str] | None, typer.Option(help="PATH=A,B,C or PATH=FROM:TO:COUNT. Repeatable.")
    ] = None,
    table: Annotated[
        Path | None, typer.Option(help="A CSV file or workbook with a row per instance.")
    ] = None,
    table_sheet: Annotated[str | None, typer.Option(help="The table's sheet, if not --sheet.")] = None,
    method: Annotated[str, typer.Option(help="pi, lp, vi or auto.")] = "pi",
    tolerance: Tolerance = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    plot: Plot = None,
    as_json: Json = False,
) -> None:
    """Solve a grid or a table of instances. Running it again resumes."""
    with running(as_json, output, plot=plot):
        import lpmdp
        from lpmdp.files.workbooks.book import is_workbook

        parts = [item.partition("=") for item in vary or ()]
        if len({path for path, _, _ in parts}) < len(parts):
            raise InputError("--vary names a parameter twice. Put its values in one list.")
        varied: dict[str, Sequence[Any]] = {
            path.strip(): levels(f"The values in --vary {path}=...", text) for path, _, text in parts
        }
        if table and table_sheet is None and not (instance and is_workbook(Path(instance))):
            table_sheet, flags = flags.sheet, replace(flags, sheet=None)
        if not instance:
            # Each row has its own model, so a change becomes a column.
            varied = {path: [value] for path, value in key_values("--set", flags.changes).items()} | varied
            if replace(flags, changes=None) != ModelFlags():
                raise InputError("That model flag needs an INSTANCE. Give one, or use --set or a column.")
        result = lpmdp.sweep(
            flags.load(instance, keep=[output]) if instance else None,
            output,
            vary=varied,
            sheet=table_sheet,
            table=table,
            method=method,
            tolerance=tolerance,
            workers=workers,
            scheduler=scheduler,
        )
        if plot:
            save_plot(plot, result.charts())
    emit(result.to_dict() if as_json else result.blocks(), not result.failed)

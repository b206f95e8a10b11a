"""The commands for exact benchmarks: certificates, suites and sweeps."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer

from lpmdp.cli.common import (
    SOLVER,
    Deterministic,
    Instance,
    Json,
    Monotone,
    Plot,
    Seed,
    SolverOptions,
    Tolerance,
    emit,
    key_values,
    levels,
    orders,
    running,
    save_plot,
    solver_named,
)
from lpmdp.cli.model import ModelFlags
from lpmdp.errors import InputError

Workers = Annotated[int | None, typer.Option(help="Local processes. Default: one for each core.")]
Scheduler = Annotated[str | None, typer.Option(help="Run on the Dask scheduler at this address instead.")]


def certify(
    instance: Instance,
    flags: ModelFlags,
    output: Annotated[Path, typer.Option("--output", "-o", help="The certificate, a JSON file.")],
    as_json: Json = False,
) -> None:
    """Prove bounds on the optimum in exact arithmetic, and write the proof to a file."""
    with running(as_json, output):
        import lpmdp

        proof = lpmdp.certify(flags.load(instance, keep=[output]), output)
    emit({"output": str(output), **proof.to_dict()} if as_json else [*proof.blocks(), f"Wrote {output}."])


def verify(
    file: Annotated[Path, typer.Argument(help="A file that certify wrote.")], as_json: Json = False
) -> None:
    """Check a proof that certify wrote, without any solver."""
    with running(as_json):
        import lpmdp

        proof = lpmdp.verify(file)
    emit(proof.to_dict() if as_json else proof.blocks(), proof.passed)


def generate(
    output: Annotated[Path, typer.Option("--output", "-o", help="The suite's folder.")],
    flags: ModelFlags,
    instance: Annotated[str | None, typer.Argument(help="A model to make variants of.")] = None,
    vary: Annotated[
        list[str] | None,
        typer.Option(help="PATH=LOW:HIGH draws at random; A,B,C or FROM:TO:COUNT takes each. Repeatable."),
    ] = None,
    system: Annotated[
        list[str] | None,
        typer.Option(help="What to draw: backorder, lost-sales, fluid or table. Default: the first three."),
    ] = None,
    load: Annotated[
        str | None, typer.Option(help="Utilisations, as A,B,C or FROM:TO:COUNT. Default: 0.5,0.7.")
    ] = None,
    asymmetry: Annotated[
        str | None, typer.Option(help="Ratios of the highest shortage cost to the lowest. Default: 2,10.")
    ] = None,
    size: Annotated[
        str | None, typer.Option(help="Numbers of products; for lost sales, base stocks; for tables, states.")
    ] = None,
    structure: Annotated[
        list[str] | None,
        typer.Option(help="A table's transitions: random, banded, clusters or multichain. Repeatable."),
    ] = None,
    actions: Annotated[int | None, typer.Option(help="Actions in each state of a table. Default: 3.")] = None,
    successors: Annotated[
        int | None, typer.Option(help="Next states of each action of a table. Default: 4.")
    ] = None,
    bind: Annotated[
        str | None,
        typer.Option(help="Add a constraint, as 'usage <=', at a random level that changes the optimum."),
    ] = None,
    deterministic: Deterministic = False,
    monotone: Monotone = None,
    count: Annotated[int, typer.Option(help="Instances for each combination.")] = 1,
    seed: Seed = 0,
    export: Annotated[
        list[str] | None, typer.Option(help="Also write each as mps, lp, drn, npz or csv. Repeatable.")
    ] = None,
    form: Annotated[
        list[str] | None, typer.Option(help="Which LP to export, or all. Repeatable. Default: textbook.")
    ] = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    as_json: Json = False,
) -> None:
    """Write a folder of problems with their answers: variants of a model, or random ones."""
    with running(as_json):
        import lpmdp

        if not instance and replace(flags, discount_factor=None, constraints=None) != ModelFlags():
            raise InputError("That model flag needs an INSTANCE to make variants of. Give one.")
        if flags.data and not instance:
            raise InputError("--data needs an INSTANCE. Give one, or leave out --data.")
        given = _varied(vary)
        ranges = {path: _range(path, text) for path, text in given.items() if text.count(":") == 1}
        suite = lpmdp.generate(
            output,
            systems=system or None,
            loads=None if load is None else levels("--load", load),
            asymmetries=None if asymmetry is None else levels("--asymmetry", asymmetry),
            sizes=levels("--size", size) if size else None,
            structures=structure or None,
            actions=actions,
            successors=successors,
            discount_factor=None if instance else flags.discount_factor,
            model=flags.load(instance) if instance else None,
            vary={path: _values(path, text) for path, text in given.items() if path not in ranges},
            ranges=ranges,
            constraints=() if instance else flags.side_constraints(),
            bind=bind,
            deterministic=deterministic,
            monotone=orders(monotone),
            count=count,
            seed=seed,
            exports=export or (),
            forms=form or (),
            workers=workers,
            scheduler=scheduler,
        )
    emit(suite.to_dict() if as_json else suite.blocks(), not suite.failed)


def _varied(vary: Sequence[str] | None) -> dict[str, str]:
    """The text of each --vary, by its path."""
    parts = (item.rpartition("=") if "=" in item else (item, "", "") for item in vary or ())
    given = {path.strip(): text for path, _, text in parts}
    if len(given) < len(vary or ()):
        raise InputError("--vary names a parameter twice. Put its values in one list.")
    return given


def _values(path: str, text: str) -> Sequence[Any]:
    return levels(f"The values in --vary {path}=...", text)


def _range(path: str, text: str) -> tuple[float, float]:
    try:
        low, high = map(float, text.split(":"))
    except ValueError:
        raise InputError(f"The range in --vary {path}=... must be LOW:HIGH, got {text!r}.") from None
    return low, high


def bench(
    instances: Annotated[list[str], typer.Argument(help="Suites, such as standard, files or shipped names.")],
    output: Annotated[Path, typer.Option("--output", "-o", help="A row for each run, as .csv or .xlsx.")],
    flags: ModelFlags,
    solver: Annotated[
        list[str] | None, typer.Option(help=f"{SOLVER} Repeatable. Default: the first two.")
    ] = None,
    solver_option: SolverOptions = None,
    form: Annotated[
        list[str] | None,
        typer.Option(
            help="Which LP: all-states, textbook, dual, multichain or all. Repeatable. "
            "Default: the first two."
        ),
    ] = None,
    deterministic: Deterministic = False,
    monotone: Monotone = None,
    time_limit: Annotated[float, typer.Option(help="Seconds for each run.")] = 60.0,
    workers: Workers = None,
    scheduler: Scheduler = None,
    plot: Annotated[Path | None, typer.Option(help="Draw performance profiles to this file.")] = None,
    as_json: Json = False,
) -> None:
    """Compare LP solvers by time, accuracy and wrong actions. Running it again resumes."""
    with running(as_json, output, plot=plot):
        import lpmdp
        from lpmdp.batch.manifests import is_suite

        models = None
        if flags != ModelFlags():
            for suite in filter(is_suite, instances):
                flags.refuse_for_suite(suite)
            models = {instance: flags.load(instance, keep=[output]) for instance in instances}
        result = lpmdp.bench(
            models or instances,
            output,
            solvers=[solver_named(text) for text in solver or ("highs", "highs-simplex")],
            solver_options=key_values("--solver-option", solver_option),
            forms=form,
            deterministic=deterministic,
            monotone=orders(monotone),
            time_limit=time_limit,
            workers=workers,
            scheduler=scheduler,
            isolate=True,
        )
        if plot:
            save_plot(plot, result.charts())
    emit(result.to_dict() if as_json else result.blocks(), not result.failed)


def score(
    suite: Annotated[str, typer.Argument(help="A folder from generate, or standard.")],
    rule: Annotated[str, typer.Option(help="A rule that the models name. To grade files, use evaluate.")],
    plot: Plot = None,
    as_json: Json = False,
) -> None:
    """Give a rule's gap to the optimum on each instance of a suite."""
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
        list[str] | None,
        typer.Option(help="A parameter and its values, as fee=10,20 or fee=FROM:TO:COUNT. Repeatable."),
    ] = None,
    table: Annotated[
        Path | None, typer.Option(help="A CSV file or workbook with a row per instance.")
    ] = None,
    table_sheet: Annotated[str | None, typer.Option(help="The table's sheet, if not --sheet.")] = None,
    rule: Annotated[
        list[str] | None, typer.Option(help="A named rule to tune at each point and compare. Repeatable.")
    ] = None,
    method: Annotated[str, typer.Option(help="pi, lp, vi or auto.")] = "pi",
    tolerance: Tolerance = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    plot: Plot = None,
    as_json: Json = False,
) -> None:
    """Solve a model at many values of its parameters. Running it again resumes."""
    with running(as_json, output, plot=plot):
        import lpmdp
        from lpmdp.files.workbooks.book import is_workbook

        varied = {path: _values(path, text) for path, text in _varied(vary).items()}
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
            rules=rule or (),
            method=method,
            tolerance=tolerance,
            workers=workers,
            scheduler=scheduler,
        )
        if plot:
            save_plot(plot, result.charts())
    emit(result.to_dict() if as_json else result.blocks(), not result.failed)

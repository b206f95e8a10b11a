"""The commands about rules other than the optimal one, and about the papers' own results."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from lpmdp import progress
from lpmdp.cli.common import (
    Instance,
    Json,
    Plot,
    Seed,
    TimeLimit,
    Tolerance,
    emit,
    running,
    save_plot,
)
from lpmdp.cli.model import ModelFlags
from lpmdp.errors import InputError

Rules = Annotated[
    list[str] | None,
    typer.Option("--rule", help="A named rule, optimal, or the file of a policy or a plan. Repeatable."),
]
Simulate = Annotated[
    bool, typer.Option("--simulate", help="Estimate by simulation alone, without solving the model.")
]


def evaluate(
    instance: Annotated[
        str,
        typer.Argument(
            help="A model, or a suite if each policy's name has its instance's number, as ada-002.csv."
        ),
    ],
    flags: ModelFlags,
    policy: Annotated[
        list[Path],
        typer.Option(
            "--policy",
            "--rule",
            help="A .csv or .xlsx with a row per state, a plan, a folder of them, or a rule. Repeatable.",
        ),
    ],
    more: Annotated[
        list[Path] | None, typer.Argument(metavar="FILES", help="More policies, as from --policy *.csv.")
    ] = None,
    fallback: Annotated[
        str | None,
        typer.Option(help="The action in states that a file leaves out, or nearest to copy the nearest row."),
    ] = None,
    policy_sheet: Annotated[str | None, typer.Option(help="The sheet that holds the policy.")] = None,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="Write a row per file to this .csv or .xlsx.")
    ] = None,
    tolerance: Tolerance = None,
    time_limit: TimeLimit = None,
    simulate: Simulate = False,
    as_json: Json = False,
) -> None:
    """Grade policy files: each one's exact cost, its gap to the optimum, and its wrong states."""
    with running(as_json, output):
        from lpmdp.batch.manifests import is_suite, members, require_outside
        from lpmdp.files.tables import write_table
        from lpmdp.grading.grades import Grader, grade_files, handed_in
        from lpmdp.grading.suites import grade_suite

        paths = handed_in([*policy, *(more or ())])
        if output and output.resolve() in [path.resolve() for path in paths]:
            raise InputError(f"{output} is a policy, and would be overwritten. Choose another output file.")
        with progress.limited_to(time_limit):
            if is_suite(instance):
                flags.refuse_for_suite(instance)
                if simulate:
                    raise InputError("A suite is graded against its known optima. Leave out --simulate.")
                require_outside(instance, output)
                grades = grade_suite(members(instance), paths, fallback, policy_sheet, tolerance)
            else:
                model = flags.load(instance, keep=[output])
                grades = grade_files(
                    paths, Grader(model, fallback, policy_sheet, tolerance, simulate=simulate)
                )
        if output:
            write_table(output, grades.table().columns, grades.table().rows)
    emit(grades.to_dict() if as_json else grades.blocks(), grades.passed)


def compare(
    instance: Instance,
    flags: ModelFlags,
    rule: Rules = None,
    seed: Seed = 0,
    tolerance: Tolerance = None,
    time_limit: TimeLimit = None,
    simulate: Simulate = False,
    plot: Plot = None,
    as_json: Json = False,
) -> None:
    """Tune the model's heuristic rules, and rank them against the optimum."""
    with running(as_json, plot=plot):
        import lpmdp

        with progress.limited_to(time_limit):
            model = flags.load(instance)
            rules = [name for name in rule if name != "optimal"] if rule else None
            comparison = lpmdp.compare(model, rules, seed=seed, tolerance=tolerance, simulate=simulate)
        save_plot(plot, comparison.charts())
    emit(comparison.to_dict() if as_json else comparison.blocks(), comparison.converged)


def simulate(
    instance: Instance,
    flags: ModelFlags,
    rule: Rules = None,
    seed: Seed = 0,
    horizon: Annotated[float | None, typer.Option(help="The total simulated time.")] = None,
    variant: Annotated[
        str | None,
        typer.Option(help="For the built-in queues: the original system, or its paper's equivalent one."),
    ] = None,
    simulate: Simulate = False,
    plot: Plot = None,
    as_json: Json = False,
) -> None:
    """Simulate the optimal policy, or some rules on the same random numbers."""
    with running(as_json, plot=plot):
        import lpmdp
        from lpmdp.analysis.simulate import running_means, side_by_side

        model = flags.load(instance)
        runs = [
            replace(
                lpmdp.simulate(model, name, seed=seed, horizon=horizon, variant=variant, simulate=simulate),
                rule=name,
            )
            for name in rule or ["optimal"]
        ]
        save_plot(plot, [running_means(runs)])
    differences = [run.minus(runs[0]) for run in runs]
    records = [
        run.to_dict() | {"difference": gap.mean, "difference_half_width": gap.half_width}
        for run, gap in zip(runs, differences, strict=True)
    ]
    emit({**runs[0].to_dict(), "rules": records} if as_json else side_by_side(runs))


def reproduce(
    papers: Annotated[
        list[str] | None,
        typer.Argument(
            help="By default backorder, lost-sales, fluid and catalogue. "
            "large-inventories, long-lead-times and heavy-traffic take minutes."
        ),
    ] = None,
    plots: Annotated[
        Path | None, typer.Option("--plot", "--plots", help="Draw the figures to this folder.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Recompute the published results behind the shipped models, and mark any errata."""
    with running(as_json):
        from lpmdp import papers as reproduce
        from lpmdp.files.text import make_folder

        if plots:
            make_folder(plots)
        results = {paper: reproduce.reproduce(paper) for paper in papers or reproduce.PAPERS}
        figures = {name: charts for result in results.values() for name, charts in result.figures.items()}
        for name, charts in figures.items():
            save_plot(plots and plots / f"{name}.png", charts)
    closing = (
        f"Saved {len(figures)} figures in {plots}." if plots else "Add --plot FOLDER to draw the figures."
    )
    if as_json:
        emit({paper: result.to_dict() for paper, result in results.items()})
    else:
        emit([*(block for result in results.values() for block in result.blocks()), closing])

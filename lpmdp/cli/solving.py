"""The commands that solve and check a model."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from lpmdp import progress
from lpmdp.cli.common import (
    SOLVER,
    Deterministic,
    Instance,
    Json,
    Monotone,
    Plot,
    Seed,
    SolverOptions,
    TimeLimit,
    Tolerance,
    emit,
    key_values,
    orders,
    running,
    save_plot,
    solver_named,
    strict,
)
from lpmdp.cli.model import ModelFlags
from lpmdp.errors import InputError
from lpmdp.presentation import Table


def solve(
    instance: Instance,
    flags: ModelFlags,
    method: Annotated[
        str, typer.Option(help="auto, lp, pi (policy iteration) or vi (value iteration).")
    ] = "auto",
    solver: Annotated[str | None, typer.Option(help=f"{SOLVER} Default: highs.")] = None,
    solver_option: SolverOptions = None,
    form: Annotated[
        str | None,
        typer.Option(
            help="Which LP: all-states (default, which decides every state), textbook, multichain or dual."
        ),
    ] = None,
    tolerance: Tolerance = None,
    time_limit: TimeLimit = None,
    deterministic: Deterministic = False,
    monotone: Monotone = None,
    policy: Annotated[
        Path | None,
        typer.Option("--output", "-o", "--policy", help="Write the policy to this .csv or .xlsx."),
    ] = None,
    plot: Plot = None,
    explain: Annotated[
        bool,
        typer.Option(
            "--explain", help="For a small model: print the LP, its dual and each step of the method."
        ),
    ] = False,
    as_json: Json = False,
) -> None:
    """Find the optimal policy and its cost."""
    with running(as_json, policy, plot=plot):
        import lpmdp
        from lpmdp.files.tables import write_table
        from lpmdp.solving.results import policy_rows

        name, own = solver_named(solver) if solver else (None, {})
        with progress.limited_to(time_limit):
            solution = lpmdp.solve(
                flags.load(instance, keep=[policy]),
                method=method,
                solver=name,
                solver_options=key_values("--solver-option", solver_option) | own,
                form=form,
                tolerance=tolerance,
                deterministic=deterministic,
                monotone=orders(monotone),
            )
        if policy:
            write_table(policy, *policy_rows(solution))
        if plot:
            save_plot(plot, solution.charts())
        why = lpmdp.explain(solution) if explain and solution.converged else None
        facts = {"explanation": why.to_dict()} if why else {}
        output = solution.to_dict() | facts if as_json else solution.blocks() + (why.blocks() if why else [])
    emit(output, solution.converged)


def plan(
    instance: Instance,
    flags: ModelFlags,
    output: Annotated[
        list[Path] | None,
        typer.Option("--output", "-o", "--policy", help="Write a .json, .csv, .xlsx or .html. Repeatable."),
    ] = None,
    seed: Seed = 0,
    effort: Annotated[
        float, typer.Option(help="From 0.01 to 10. More takes longer, for a better policy and bound.")
    ] = 1.0,
    plot: Plot = None,
    as_json: Json = False,
) -> None:
    """Find a good policy for a model too large to solve, and bound how far it is from optimal."""
    outputs = output or []
    with running(as_json, *outputs, plot=plot):
        import lpmdp
        from lpmdp.files.tables import require_table_name

        for path in outputs:
            require_table_name(path)
        result = lpmdp.plan(flags.load(instance, keep=outputs), seed=seed, effort=effort)
        for path in outputs:
            _write_plan(result, path, Path(instance).stem)
        save_plot(plot, result.charts())
    written = [f"Wrote {path}." for path in outputs]
    emit(result.to_dict() if as_json else [*result.blocks(), *written], result.passed)


def _write_plan(result: Any, path: Path, title: str) -> None:
    from lpmdp.files.plans import write_json
    from lpmdp.files.tables import write_table
    from lpmdp.files.text import write_text

    if path.suffix.lower() in (".html", ".htm"):
        from lpmdp.views.report import page

        write_text(path, page(title, result.sections()))
    elif path.suffix.lower() == ".json":
        write_json(path, strict(result.saved()))
    else:
        table = result.table()
        write_table(path, [column.replace(" ", "_") for column in table.columns], table.rows)


def check(
    instances: Annotated[list[str], typer.Argument(help="Files, names from `lpmdp instances`, or suites.")],
    flags: ModelFlags,
    solver: Annotated[
        list[str] | None, typer.Option(help=f"Also time this solver in each form: {SOLVER} Repeatable.")
    ] = None,
    solver_option: SolverOptions = None,
    tolerance: Tolerance = None,
    as_json: Json = False,
) -> None:
    """Solve by the LP, value iteration and policy iteration, and check that they agree."""
    with running(as_json):
        import lpmdp
        from lpmdp.batch.checks import check_member
        from lpmdp.batch.manifests import is_suite, members

        solvers = [solver_named(text) for text in solver or ()]
        options = key_values("--solver-option", solver_option)
        # Everything is read first, so that a bad name is refused before any long check.
        pending: list[tuple[str, Callable[..., Any]]] = []
        for instance in instances:
            if not is_suite(instance):
                pending.append((instance, partial(lpmdp.crosscheck, flags.load(instance))))
            else:
                flags.refuse_for_suite(instance)
                pending += [
                    (f"{instance}/{one.name}", partial(check_member, one)) for one in members(instance)
                ]
        named = []
        for name, run in pending:
            with progress.within(name if len(pending) > 1 else ""):
                named.append((name, run(tolerance=tolerance, solvers=solvers, solver_options=options)))
    passed = all(check.passed for _, check in named)
    if as_json:
        emit({"passed": passed, "checks": [{"instance": name, **c.to_dict()} for name, c in named]}, passed)
    else:
        failed = [name for name, check in named if not check.passed]
        verdict = f"FAILED: {', '.join(failed)}." if failed else f"All {len(named):,} instances passed."
        blocks = [block for name, check in named for block in (name, *check.blocks())]
        emit([*blocks, verdict] if len(named) > 1 else blocks, passed)


def report(
    instance: Instance,
    flags: ModelFlags,
    output: Annotated[Path, typer.Option("--output", "-o", help="The HTML file.")],
    rule: Annotated[
        str | None, typer.Option(help="Describe this rule, policy file or saved plan, and not the optimum.")
    ] = None,
    tolerance: Tolerance = None,
    as_json: Json = False,
) -> None:
    """Write the model, its policy and the checks on it as one HTML page."""
    with running(as_json, output):
        from lpmdp.analysis.report import sections_for, sections_for_rule
        from lpmdp.files.text import write_text
        from lpmdp.views.report import page

        if rule and Path(rule).resolve() == output.resolve():
            raise InputError(f"{output} is the policy, and would be overwritten. Choose another output file.")
        model = flags.load(instance, keep=[output])
        result, sections = (
            sections_for_rule(model, rule, tolerance) if rule else sections_for(model, tolerance)
        )
        write_text(output, page(Path(instance).stem, sections))
    failed = [section.title for section in sections if section.failed]
    facts = {"output": str(output), "cost": result.cost, "passed": not failed}
    emit(
        facts
        if as_json
        else [f"Wrote {output}.", *(f"See its section {title}, which FAILED." for title in failed)],
        not failed,
    )


def instances(as_json: Json = False) -> None:
    """List the instances that ship with lpmdp."""
    from lpmdp.files.instances import description, folder, shipped, shipped_kind

    titles = {
        "events": "Declared models in continuous time",
        "periods": "Declared models in discrete time",
        "backorder": "The backorder queue",
        "lost-sales": "The lost-sales queue",
        "fluid": "Fluid models",
        "": "Tables",
    }
    groups: dict[str, list[tuple[str, str]]] = {kind: [] for kind in titles}
    for name, path in shipped().items():
        groups[shipped_kind(path)].append((name, description(path)))
    tables = [Table(titles[kind], ("name", "description"), rows) for kind, rows in groups.items()]
    records = sorted((row for table in tables for row in table.records()), key=lambda row: row["name"])
    emit(
        {"instances": records}
        if as_json
        else [*tables, f"The files are in {folder()}. Copy one to change it."]
    )

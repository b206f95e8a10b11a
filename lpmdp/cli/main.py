"""The entry point, and the list of commands."""

import atexit
import gc
import io
import sys
from collections.abc import Callable
from typing import Annotated, Any

import typer
from typer.core import TyperCommand, TyperGroup

from lpmdp.cli import benchmarks, rules, solving, toolkit
from lpmdp.cli.model import with_model_flags

VALUE_NAMES = {
    **dict.fromkeys(("output", "plot", "policy", "table"), "PATH"),
    **dict.fromkeys(("actions", "count", "successors", "workers"), "N"),
    **dict.fromkeys(("at-least", "at-most", "asymmetry", "load", "size"), "VALUES"),
    "export": "FORMAT",
    "fallback": "ACTION",
    "scheduler": "ADDRESS",
    "solver-option": "KEY=VALUE",
    "time-limit": "SECONDS",
    "vary": "PATH=VALUES",
}
"""What the help calls a flag's value, if not by the flag's last word."""


class _Command(TyperCommand):
    def get_params(self, ctx: Any) -> list[Any]:
        return _with_value_names(super().get_params(ctx))


class _Group(TyperGroup):
    def get_params(self, ctx: Any) -> list[Any]:
        return _with_value_names(super().get_params(ctx))


def _with_value_names(parameters: list[Any]) -> list[Any]:
    """Typer's help shows Python types, as in `--json <bool>` and `--solver <list[str]>`."""
    for parameter in parameters:
        if getattr(parameter, "is_flag", False):
            parameter.metavar = ""
        elif parameter.param_type_name == "option" and parameter.metavar is None:
            name = parameter.opts[0].removeprefix("--")
            parameter.metavar = VALUE_NAMES.get(name, name.rpartition("-")[2].upper())
    return parameters


app = typer.Typer(cls=_Group, no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
TASKS: dict[str, list[Callable[..., None]]] = {
    "Solve": [solving.instances, solving.solve, solving.plan, solving.report],
    "Judge a policy": [rules.evaluate, rules.compare, rules.simulate, benchmarks.score],
    "Ask what if": [benchmarks.sweep, toolkit.frontier, toolkit.sensitivity],
    "Check an answer": [solving.check, benchmarks.certify, benchmarks.verify, rules.reproduce],
    "Test solvers, and set exercises": [benchmarks.generate, toolkit.export, benchmarks.bench],
}
for task, commands in TASKS.items():
    for command in commands:
        app.command(cls=_Command, rich_help_panel=task)(with_model_flags(command))


def _print_version(wanted: bool) -> None:
    if wanted:
        from lpmdp import __version__

        print(f"lpmdp {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Solve Markov decision processes, such as production-control problems, and check the answers.

    Begin with: lpmdp solve maintenance --explain

    An instance is one model: a file of yours, or a name from `lpmdp instances`.
    A rule is a heuristic policy that a model names. A suite is a folder of instances from `lpmdp generate`.

    Exit status: 0 done; 1 a failed check, no convergence or infeasible constraints; 2 bad input.
    """


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A user's label must not crash a terminal whose encoding lacks it.
        sys.stdout.reconfigure(errors="backslashreplace")
    atexit.register(gc.freeze)  # Collecting the libraries' objects at exit takes a tenth of a second.
    app(prog_name="lpmdp")

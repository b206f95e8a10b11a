"""Run a solver other than the built-in HiGHS through Pyomo, whose interfaces each behave in their own way."""

import logging
import re
import time
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from io import StringIO
from math import ceil
from typing import Any

import numpy as np
from pyomo.common.log import LoggingIntercept
from pyomo.core import Constraint, Objective, Var

from lpmdp import progress
from lpmdp.errors import InputError, suggestion
from lpmdp.lp.highs import INTEGER, PRESETS, Answer
from lpmdp.lp.silence import silenced

DEFAULTS: dict[str, dict[str, Any]] = {
    "cbc": {"presolve": "off", "scaling": "off"},
    "glpk": dict.fromkeys(("noscale", "nopresol", "std", "dual"), ""),
}
"""With their own scaling and first bases, these two fail on queues of under a thousand states."""
INTEGER_DEFAULTS = {"appsi_highs": INTEGER}
TIME_OPTIONS = {
    "gurobi": "TimeLimit",
    "cplex": "timelimit",
    "xpress": "timelimit",
}
"""Pyomo's older interfaces to these accept its `timelimit` argument, and ignore it."""
GAP_OPTIONS = {
    "highs": "mip_rel_gap",
    "cbc": "ratio",
    "glpk": "mipgap",
    "gurobi": "MIPGap",
    "cplex": "mip_tolerances_mipgap",
    "xpress": "miprelstop",
    "scip": "limits/gap",
}
"""What each calls the relative gap at which it leaves a mixed-integer program."""
PACKAGES = {"gurobi": "gurobipy", "cplex": "cplex", "xpress": "xpress", "scip": "pyscipopt"}
_COMPLAINT = re.compile(r"error|invalid|unknown|no match|not recogni[sz]ed|exceed|too (large|many)", re.I)


def find(name: str) -> Any:
    """Pyomo's interface to an installed solver: to its program, or else to its Python package."""
    from pyomo.environ import SolverFactory

    if name not in SolverFactory:
        raise InputError(f"Unknown solver {name!r}. {suggestion(name, [*PRESETS, *DEFAULTS, *PACKAGES])}")
    with _transcript():
        for interface in filter(SolverFactory.__contains__, (name, f"{name}_direct")):
            solver = SolverFactory(interface)
            if solver.available(exception_flag=False):
                return solver
    how = f" (pip install {PACKAGES[_family(name)]})" if _family(name) in PACKAGES else ""
    raise InputError(
        f"Solver {name!r} is not installed, or has no licence. Install it{how}, or use the default, highs."
    )


def gap_option(name: str, gap: float) -> dict[str, float]:
    family = _family(name.removeprefix("appsi_").removesuffix("-simplex"))
    return {GAP_OPTIONS[family]: gap} if family in GAP_OPTIONS else {}


def has_integers(model: Any) -> bool:
    return any(variable.is_integer() for variable in model.component_data_objects(Var))


def solve(model: Any, name: str, options: Mapping[str, Any]) -> Answer:
    """The answer has no duals if the solver gives none. Its status has the solver's own words."""
    solver, started = find(name), time.perf_counter()
    is_integer, bound = has_integers(model), None
    options, limit = {**(INTEGER_DEFAULTS if is_integer else DEFAULTS).get(name, {}), **options}, {}
    if progress.is_timed():
        limit = {"timelimit": max(1, ceil(progress.seconds_left()))}
        if _family(name) in TIME_OPTIONS:
            options.setdefault(TIME_OPTIONS[_family(name)], limit["timelimit"])
    with _transcript() as said:
        try:
            status, bound = _load(solver, model, is_integer, options=options, **limit)
        except Exception as error:  # The interfaces share no type of error.
            status = str(error) or type(error).__name__
    seconds, variables = time.perf_counter() - started, list(model.component_data_objects(Var))
    if all(variable.value is None for variable in variables):
        log = said.getvalue() + str(getattr(solver, "_log", None) or "")
        return Answer(_with_complaints(status, log), None, None, seconds)
    primal = np.array([variable.value or 0.0 for variable in variables])
    if is_integer or not getattr(model, "dual", None):
        return Answer(status, primal, None, seconds, bound)
    duals = np.array([model.dual.get(row, 0.0) for row in model.component_data_objects(Constraint)])
    return Answer(status, primal, duals, seconds)


def _family(name: str) -> str:
    return name.partition("_")[0]


def _load(solver: Any, model: Any, is_integer: bool, **arguments: Any) -> tuple[str, float | None]:
    """Solve, and put the solution into the model if there is one. Return the status and any bound."""
    variables = list(model.component_data_objects(Var))
    if hasattr(solver, "set_instance"):
        solver.set_instance(model)
    if is_integer and all(own.value is not None for own in variables) and solver.warm_start_capable():
        arguments["warmstart"] = True
    try:
        results = solver.solve(model, load_solutions=False, **arguments)
    except NotImplementedError:
        # This is how Pyomo's newer interfaces decline to give duals.
        model.del_component("dual")
        results = solver.solve(model, load_solutions=False, **arguments)
    finally:
        for variable in variables:
            variable.set_value(None)
    status = str(results.solver.termination_condition)
    if len(results.solution) and str(results.solver.status) != "error":
        model.solutions.load_from(results)
    is_minimised = next(model.component_data_objects(Objective, active=True)).is_minimizing()
    bound = results.problem.lower_bound if is_minimised else results.problem.upper_bound
    words = results.solver.termination_message
    status = f"{status}: {words}" if isinstance(words, str) and status != "optimal" else status
    return status, bound if is_integer and isinstance(bound, float) else None


def _with_complaints(status: str, log: str) -> str:
    lines = [line.strip() for line in log.splitlines() if _COMPLAINT.search(line)]
    distinct = [line for line in dict.fromkeys(lines) if line not in status]
    return " ".join("; ".join([status, *distinct[:3]]).split())[:400].rstrip(".")


@contextmanager
def _transcript() -> Iterator[StringIO]:
    """Collects what Pyomo and the solver say, so that none of it mixes with lpmdp's output."""
    said = StringIO()
    with (
        silenced(),
        LoggingIntercept(said, "pyomo", logging.WARNING),
        redirect_stdout(said),
        redirect_stderr(said),
        warnings.catch_warnings(action="ignore"),
    ):
        yield said

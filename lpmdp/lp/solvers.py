"""Run any LP solver that Pyomo knows, and refuse its answer unless it satisfies the LP."""

import logging
import time
from collections.abc import Mapping
from contextlib import redirect_stdout
from dataclasses import dataclass, field
from io import StringIO
from typing import Any

import numpy as np
from pyomo.common.log import LoggingIntercept
from pyomo.core import Constraint, Var

from lpmdp import progress
from lpmdp.errors import InputError, SolverError, suggestion
from lpmdp.lp import highs
from lpmdp.lp.forms import Program
from lpmdp.lp.highs import Answer
from lpmdp.lp.model import pyomo_model
from lpmdp.mdp.states import Floats

DEFAULTS: dict[str, dict[str, Any]] = {
    "cbc": {"presolve": "off", "scaling": "off"},
    "glpk": dict.fromkeys(("noscale", "nopresol", "std", "dual"), ""),
}
"""With their own scaling and first bases, these two fail on queues of under a thousand states."""
ACCEPTED_RESIDUAL = 1e-4
"""An answer further than this from primal feasibility, dual feasibility or a zero gap is a failure."""


@dataclass(frozen=True, eq=False)
class Solved:
    program: Program
    primal: Floats
    duals: Floats
    residuals: tuple[float, float, float]
    """Relative primal infeasibility, dual infeasibility and duality gap."""


@dataclass
class Solver:
    """A named solver with its options. It adds up the time of its calls."""

    name: str
    options: Mapping[str, Any] = field(default_factory=dict)
    solver_seconds: float = 0.0
    pyomo_seconds: float = 0.0

    def solve(self, program: Program) -> Solved:
        started = time.perf_counter()
        answer = self.run(pyomo_model(program))
        self.pyomo_seconds += time.perf_counter() - started - answer.seconds
        self.solver_seconds += answer.seconds
        where = f"the {program.form} LP of {program.mdp.size:,} states (status: {answer.status})"
        remedy = (
            "This LP has an optimum, so the solver's numerics are at fault. Try "
            "highs, other options, or method pi."
        )
        if answer.primal is None or answer.duals is None:
            raise SolverError(f"Solver {self.name} gave no primal and dual solution of {where}. {remedy}")
        errors = residuals(program, answer.primal, answer.duals)
        if not all(error <= ACCEPTED_RESIDUAL for error in errors):
            raise SolverError(
                f"Solver {self.name}'s answer to {where} fails verification: primal infeasibility "
                f"{errors[0]:.1e}, dual infeasibility {errors[1]:.1e}, duality gap {errors[2]:.1e}. {remedy}"
            )
        return Solved(program, answer.primal, answer.duals, errors)

    def run(self, model: Any) -> Answer:
        if self.name in highs.PRESETS:
            limit = {"time_limit": max(progress.seconds_left(), 0.0)}
            return highs.solve(model, {**highs.PRESETS[self.name], **limit, **self.options})
        return _through_pyomo(model, self.name, {**DEFAULTS.get(self.name, {}), **self.options})


def residuals(program: Program, primal: Floats, duals: Floats) -> tuple[float, float, float]:
    """Each violation relative to the size of the terms in its own row or column."""
    matrix, magnitude = program.matrix, abs(program.matrix)
    rows = np.abs(matrix @ primal - program.rhs) / (1 + magnitude @ np.abs(primal))
    negative = -primal.min() / (1 + np.abs(primal).max())
    columns = (matrix.T @ duals - program.cost) / (1 + np.abs(program.cost) + magnitude.T @ np.abs(duals))
    gap = abs(program.cost @ primal - program.rhs @ duals)
    size = np.abs(program.cost) @ np.abs(primal) + 1e-3 * np.abs(primal).sum()
    return float(max(rows.max(), negative)), float(max(columns.max(), 0.0)), float(gap / (size or 1.0))


def find(name: str) -> Any:
    """Pyomo's interface to an installed solver."""
    from pyomo.environ import SolverFactory

    if name not in SolverFactory:
        known = [*highs.PRESETS, "cbc", "glpk", "gurobi", "cplex", "xpress", "scip", "mosek"]
        raise InputError(f"Unknown solver {name!r}. {suggestion(name, known)}")
    with LoggingIntercept(StringIO(), "pyomo", logging.WARNING):
        solver = SolverFactory(name)
        if not solver.available(exception_flag=False):
            raise InputError(f"Solver {name!r} is not installed. Install it, or use the default, highs.")
    return solver


def _through_pyomo(model: Any, name: str, options: Mapping[str, Any]) -> Answer:
    solver, started = find(name), time.perf_counter()
    with LoggingIntercept(StringIO(), "pyomo", logging.WARNING), redirect_stdout(StringIO()):
        try:
            limit = {"timelimit": max(1, round(progress.seconds_left()))} if progress.is_timed() else {}
            results = solver.solve(model, options=dict(options), load_solutions=False, **limit)
            status = str(results.solver.termination_condition)
            model.solutions.load_from(results)
        except Exception as error:  # Each of Pyomo's interfaces fails in its own way.
            return Answer(" ".join(str(error).split())[:200], None, None, time.perf_counter() - started)
    seconds = time.perf_counter() - started
    if not model.dual:
        return Answer(status, None, None, seconds)
    primal = np.array([variable.value or 0.0 for variable in model.component_data_objects(Var)])
    duals = np.array([model.dual.get(row, 0.0) for row in model.component_data_objects(Constraint)])
    return Answer(status, primal, duals, seconds)

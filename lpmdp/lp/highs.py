"""Hand a Pyomo model to HiGHS as one matrix, and read its primal and dual solution as arrays."""

import threading
import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import highspy
import numpy as np
from pyomo.common.gc_manager import PauseGC
from pyomo.core import Constraint, Objective, Var, maximize
from pyomo.repn.plugins.standard_form import LinearStandardFormCompiler, StandardFormFormat

from lpmdp import progress
from lpmdp.errors import InputError
from lpmdp.lp.silence import silenced
from lpmdp.mdp.states import Floats, Ints

PRESETS: dict[str, dict[str, Any]] = {
    # Simplex and crossover break down on balance matrices from a few thousand states; HiPO does not.
    "highs": {"solver": "hipo", "run_crossover": "off", "presolve": "off", "ipm_optimality_tolerance": 1e-10},
    "highs-simplex": {"solver": "simplex", "factor_pivot_threshold": 0.5},
}
INTEGER: dict[str, Any] = {"presolve": "off", "mip_feasibility_tolerance": 1e-7, "mip_abs_gap": 0.0}
"""In place of a preset, for a model with integer variables. Presolve has cut off optima of queues."""
ONLY_BRANCH: dict[str, Any] = {
    **{
        f"mip_heuristic_run_{name}": False
        for name in ("rins", "rens", "root_reduced_cost", "feasibility_jump")
    },
    "mip_heuristic_effort": 0.0,
    "mip_pscost_minreliable": 0,
    "mip_allow_restart": False,
    "mip_allow_cut_separation_at_nodes": False,
}
"""For a search that starts from a good policy. On balance rows the rest is slow, and finds little."""

IPM_ITERATIONS = 300
"""HiPO needs a few dozen, or else cycles for ever."""
PIVOTS_PER_VARIABLE = 100

_running = threading.Lock()


@dataclass(frozen=True, eq=False)
class Answer:
    """What a solver returned, in the order of the model's variables and constraints. Not yet trusted."""

    status: str
    primal: Floats | None
    duals: Floats | None
    seconds: float
    bound: float | None = None
    """With integer variables: the solver's bound on the objective."""


def solve(model: Any, options: Mapping[str, Any]) -> Answer:
    """If the model has integer variables, the values that it holds are the solver's first solution."""
    with PauseGC():
        variables = list(model.component_data_objects(Var))
        constraints = list(model.component_data_objects(Constraint, active=True))
        form = LinearStandardFormCompiler().write(
            model, format=StandardFormFormat.MIXED_STANDARD_FORM, column_order=variables
        )
    limits = {
        "ipm_iteration_limit": IPM_ITERATIONS,
        "simplex_iteration_limit": min(PIVOTS_PER_VARIABLE * (len(variables) + 100), 2**31 - 1),
        "time_limit": max(progress.seconds_left(), 0.0),
    }
    with silenced(not options.get("output_flag")):
        is_integer = np.array([column.is_integer() for column in form.columns], dtype=np.int32)
        highs = _loaded(form, is_integer, {**limits, **options})
        started = time.perf_counter()
        _run(highs, f"HiGHS on {len(variables):,} variables")
    seconds, solution = time.perf_counter() - started, highs.getSolution()
    status = highs.modelStatusToString(highs.getModelStatus()).lower()
    sign = -1 if next(model.component_data_objects(Objective, active=True)).sense == maximize else 1
    bound = sign * highs.getInfo().mip_dual_bound if is_integer.any() else None
    has_answer = solution.value_valid and (solution.dual_valid or is_integer.any())
    if not has_answer or "infeasible" in status or "unbounded" in status:
        return Answer(status, None, None, seconds, bound)
    primal = _ordered(variables, form.columns, solution.col_value)
    if is_integer.any():
        return Answer(status, primal, None, seconds, bound)
    duals = _ordered(constraints, [row.constraint for row in form.rows], solution.row_dual)
    return Answer(status, primal, duals, seconds)


def configured(options: Mapping[str, Any]) -> Any:
    """A HiGHS with these options, and no model yet."""
    highs = highspy.Highs()
    for name, value in {"output_flag": False, "small_matrix_value": 1e-12, **options}.items():
        if highs.setOptionValue(name, value) != highspy.HighsStatus.kOk:
            if (name, value) == ("solver", "hipo"):
                raise InputError(
                    "HiGHS lacks its interior-point solver HiPO, which is in the package highspy-extras. "
                    'Install it with: pip install "highspy[extras]"'
                )
            raise InputError(f"HiGHS does not accept the option {name}={value!r}. See its list of options.")
    return highs


def _loaded(form: Any, is_integer: Ints, options: Mapping[str, Any]) -> Any:
    highs = configured(options)
    senses, rhs = np.array([row.bound_type for row in form.rows]), np.asarray(form.rhs, dtype=float)
    count, matrix = len(form.columns), form.A
    lower, upper = np.array([column.bounds for column in form.columns], dtype=float).reshape(-1, 2).T
    highs.passModel(
        *(count, len(rhs), matrix.nnz, int(highspy.MatrixFormat.kColwise), 1),
        *(float(form.c_offset[0]), form.c.toarray()[0]),
        *(np.nan_to_num(lower, nan=-np.inf), np.nan_to_num(upper, nan=np.inf)),
        *(np.where(senses > 0, -np.inf, rhs), np.where(senses < 0, np.inf, rhs)),
        *(matrix.indptr, matrix.indices, matrix.data, is_integer),
    )
    if is_integer.any() and None not in (start := [column.value for column in form.columns]):
        highs.setSolution(count, np.arange(count, dtype=np.int32), np.array(start, dtype=float))
    return highs


def is_running() -> bool:
    """Whether a solve is still at work. After Ctrl-C it goes on to the end of its factorisation."""
    return _running.locked()


def _run(highs: Any, message: str) -> None:
    """Solve in a thread, so that this one can report progress and hear Ctrl-C."""
    finished = threading.Event()

    def work() -> None:
        try:
            with _running:
                highs.run()
                highs.resetGlobalScheduler(True)
        finally:
            finished.set()

    highs.HandleUserInterrupt = True
    try:
        # Not a daemon: Python must wait for it, since shutting down under a running HiGHS crashes.
        threading.Thread(target=work, daemon=False).start()
        while not finished.wait(0.25):
            progress.report(message)
    except BaseException:
        highs.cancelSolve()
        finished.wait(0.25)
        raise


def _ordered(wanted: list[Any], given: list[Any], values: list[float]) -> Floats:
    """The compiler leaves out empty rows and columns; they get 0."""
    if len(wanted) == len(given):
        return np.array(values)
    known = dict(zip(map(id, given), values, strict=True))
    return np.array([known.get(id(item), 0.0) for item in wanted])

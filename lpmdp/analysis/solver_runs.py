"""One solver on one program, judged as it answered: nothing is refused, tried again or repaired."""

import os
import time
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lpmdp import progress
from lpmdp.analysis.lp_audit import LP_TOLERANCE, gain_losing_actions, worse_actions
from lpmdp.base.system import System
from lpmdp.dp.policy_iteration import endings_of, policy_iteration
from lpmdp.lp.duals import dual_policy
from lpmdp.lp.forms import Program
from lpmdp.lp.highs import Answer
from lpmdp.lp.interfaces import gap_option
from lpmdp.lp.model import linear_model, pyomo_model, transposed_model
from lpmdp.lp.solvers import Solved, Solver, from_dual
from lpmdp.mdp.limits import require_memory
from lpmdp.mdp.solution import FiniteSolution
from lpmdp.solving.changed.known import KnownProgram
from lpmdp.solving.changed.solver import SHARE
from lpmdp.solving.methods import Settings, optimise
from lpmdp.solving.programs import optimal_objective
from lpmdp.solving.solve import goal_for, truncate

Named = str | tuple[str, Mapping[str, Any]]
"""A solver's name, alone or with its own options."""


def label_of(name: str, options: Mapping[str, Any]) -> str:
    """As `--solver` takes it."""
    listed = ",".join(f"{key}={value}" for key, value in options.items())
    return f"{name}:{listed}" if listed else name


@dataclass(frozen=True)
class Run:
    status: str
    """ "ok", "inaccurate" if the objective is wrong, "timeout", or "failed" if there is no answer."""
    seconds: float
    cpu_seconds: float
    message: str
    """The solver's own word for how it ended."""
    objective_error: float | None = None
    wrong_actions: int | None = None
    wrong_share: float | None = None


def known_optimum(model: System) -> FiniteSolution:
    """The bracketed optimum of the MDP whose LP `solve` would pose."""
    truncation = truncate(model, goal_for(None, "lp"))
    mdp, trial = truncation.mdp, truncation.trial
    require_memory(f"The LP of {mdp.size:,} states", 2500 * mdp.transitions.nnz, "Use a smaller model.")
    if model.constraints:
        return (
            trial if isinstance(trial, FiniteSolution) else optimise(mdp, Settings("pi"), model.constraints)
        )
    if mdp.criterion.ends:
        return policy_iteration(endings_of(mdp).merged, 1e-8)
    return trial if isinstance(trial, FiniteSolution) else policy_iteration(mdp, 1e-8)


def run_solver(solver: Solver, program: Program, dual: bool, optimum: FiniteSolution, limit: float) -> Run:
    """Give a solver `limit` seconds for the program or, if `dual`, for its transpose."""
    lp = transposed_model(program) if dual else pyomo_model(program)
    answer, run = _timed(solver, lp, limit)
    if answer.primal is None:
        return run
    error = _objective_error(float((program.rhs if dual else program.cost) @ answer.primal), program, optimum)
    run = _judged(run, error)
    answer = from_dual(answer) if dual else answer
    # The multichain form's policy is read from the flows, and every other from the values.
    multichain = program.form == "multichain"
    if (source := answer.primal if multichain else answer.duals) is None or not np.isfinite(source).all():
        return run
    pairs = dual_policy(Solved(program, source, source, (np.nan, np.nan, np.nan)))
    wrong = (gain_losing_actions if multichain else worse_actions)(pairs, optimum)
    return replace(run, wrong_actions=int(wrong.sum()), wrong_share=float(wrong.mean()))


def run_on_known(solver: Solver, known: KnownProgram, limit: float) -> Run:
    """As `run_solver`, with side constraints or binaries. The duals then give no policy to judge."""
    costs, factor = np.abs(known.program.cost), 1 / (SHARE * known.optimum.mdp.criterion.span)
    typical = float(np.median(costs[costs > 0])) if costs.any() else 1.0
    program = known.scaled(factor, typical / factor)
    if program.integer.any():
        # At its default gap, a solver may stop before its objective is right.
        solver = Solver(solver.name, {**gap_option(solver.name, LP_TOLERANCE / 10), **solver.options})
    answer, run = _timed(solver, linear_model(program), limit)
    if answer.primal is None:
        return run
    found, cost = program.objective(answer.primal) * typical / factor, known.bounds[1]
    return _judged(run, abs(found - cost) / (abs(cost) if abs(cost) > 1e-9 * typical else typical))


def _timed(solver: Solver, lp: Any, limit: float) -> tuple[Answer, Run]:
    """The answer, which has no values if it is late or not finite, and the run as it stands without any."""
    with progress.time_limit(limit):
        started = _cpu_seconds()
        answer = solver.run(lp)
        cpu_seconds, is_late = _cpu_seconds() - started, progress.seconds_left() <= 0
    if is_late or answer.primal is None or not np.isfinite(answer.primal).all():
        answer = replace(answer, primal=None)
    times = (round(answer.seconds, 6), round(cpu_seconds, 6))
    return answer, Run("timeout" if is_late else "failed", *times, answer.status)


def _judged(run: Run, error: float) -> Run:
    return replace(run, status="ok" if error <= LP_TOLERANCE else "inaccurate", objective_error=error)


def _objective_error(found: float, program: Program, optimum: FiniteSolution) -> float:
    """Relative to the optimum or, if that is all but 0, to the objective that typical costs would give."""
    known, typical = optimal_objective(program, optimum), float(np.abs(program.rhs).sum())
    return abs(found - known) / (abs(known) if abs(known) > 1e-9 * typical else typical or 1.0)


def _cpu_seconds() -> float:
    """Of this process, and of the programs that it has waited for."""
    times = os.times()
    return time.process_time() + times.children_user + times.children_system

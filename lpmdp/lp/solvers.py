"""Run any LP solver that Pyomo knows, and refuse its answer unless it satisfies the LP."""

import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lpmdp import progress
from lpmdp.errors import SolverError
from lpmdp.lp import highs, interfaces
from lpmdp.lp.forms import Program
from lpmdp.lp.highs import Answer
from lpmdp.lp.model import pyomo_model, transposed_model
from lpmdp.lp.silence import silenced
from lpmdp.mdp.states import Floats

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
    takes_dual: bool = False
    """Whether it is handed the dual of each program, in place of the program."""
    solver_seconds: float = 0.0
    pyomo_seconds: float = 0.0

    def solve(self, program: Program) -> Solved:
        """A `SolverError` from here gives the cause alone. The caller knows which remedies are left."""
        where = f"the {self.form_of(program)} LP of {program.mdp.size:,} states"
        progress.checkpoint()
        started, answer = time.perf_counter(), self._answer(program)
        self.pyomo_seconds += time.perf_counter() - started - answer.seconds
        self.solver_seconds += answer.seconds
        where += f" (status: {answer.status})"
        if answer.primal is None or answer.duals is None:
            progress.checkpoint()
            raise SolverError(f"Solver {self.name} gave no solution of {where}.")
        errors = residuals(program, answer.primal, answer.duals)
        if not all(error <= ACCEPTED_RESIDUAL for error in errors):
            progress.checkpoint()
            raise SolverError(
                f"Solver {self.name}'s answer to {where} fails verification: primal infeasibility "
                f"{errors[0]:.1e}, dual infeasibility {errors[1]:.1e}, duality gap {errors[2]:.1e}."
            )
        return Solved(program, answer.primal, answer.duals, errors)

    def form_of(self, program: Program) -> str:
        """The name of the LP that the solver is handed."""
        return "dual" if self.takes_dual else program.form

    def _answer(self, program: Program) -> Answer:
        """In the program's terms. A solver that gives no duals also solves the LP that has them."""
        own, other = (transposed_model, pyomo_model) if self.takes_dual else (pyomo_model, transposed_model)
        answer = self.run(own(program))
        if answer.primal is not None and answer.duals is None:
            second = self.run(other(program))
            answer = Answer(second.status, answer.primal, second.primal, answer.seconds + second.seconds)
        return from_dual(answer) if self.takes_dual else answer

    def require_usable(self) -> None:
        """Refuse a solver that is not installed, or an option that HiGHS does not know."""
        if self.name in highs.PRESETS:
            with silenced():
                highs.configured({**highs.PRESETS[self.name], **self.options})
        else:
            interfaces.find(self.name)

    def run(self, model: Any) -> Answer:
        if self.name in highs.PRESETS:
            preset = highs.INTEGER if interfaces.has_integers(model) else highs.PRESETS[self.name]
            return highs.solve(model, {**preset, **self.options})
        return interfaces.solve(model, self.name, self.options)


def from_dual(answer: Answer) -> Answer:
    """An answer to `transposed_model` as one to the program. Solvers differ on the sign of its duals."""
    flows = answer.duals if answer.duals is None or answer.duals.sum() >= 0 else -answer.duals
    return Answer(answer.status, flows, answer.primal, answer.seconds)


def residuals(program: Program, primal: Floats, duals: Floats) -> tuple[float, float, float]:
    """Each violation relative to the size of the terms in its own row or column."""
    matrix, magnitude = program.matrix, abs(program.matrix)
    rows = np.abs(matrix @ primal - program.rhs) / (1 + magnitude @ np.abs(primal))
    negative = -primal.min() / (1 + np.abs(primal).max())
    columns = (matrix.T @ duals - program.cost) / (1 + np.abs(program.cost) + magnitude.T @ np.abs(duals))
    gap = abs(program.cost @ primal - program.rhs @ duals)
    size = np.abs(program.cost) @ np.abs(primal) + 1e-3 * np.abs(primal).sum()
    return float(max(rows.max(), negative)), float(max(columns.max(), 0.0)), float(gap / (size or 1.0))

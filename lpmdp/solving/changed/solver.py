"""Hand a changed problem to a solver, in the shape and the scale in which solvers can solve it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.sparse import csr_array, diags_array, eye_array, hstack, vstack

from lpmdp import progress
from lpmdp.errors import InfeasibleError, InputError, SolverError
from lpmdp.lp.highs import ONLY_BRANCH, PRESETS, Answer
from lpmdp.lp.interfaces import gap_option
from lpmdp.lp.linear import Linear, largest_in_rows, placed
from lpmdp.lp.model import linear_model
from lpmdp.lp.solvers import Solver
from lpmdp.mdp.model import FiniteMDP
from lpmdp.mdp.states import Floats
from lpmdp.solving.changed.problem import Problem
from lpmdp.solving.programs import pose

SHARE = 1e-4
"""The unit in which a solver counts shares of time. Its tolerance then hides only those below 1e-11."""
SEARCH_SECONDS = 30.0
"""A search with integer variables ends after this long, unless the user gives a time limit."""


@dataclass(frozen=True)
class Chosen:
    """The solver that the user chose, if any."""

    name: str | None
    options: Mapping[str, Any]
    gap: float
    """The relative gap at which a search with integer variables may end."""

    def __str__(self) -> str:
        return self.name or "highs"

    def run(self, program: Linear, units: Floats, start: Floats | None = None) -> Answer:
        """The solver sees the columns in these units, and each row in the unit of its largest such term."""
        rest, rows, free = program.without_fixed()
        if (
            program.part(~rows, ~free).misses(program.lower[~free], np.ones((~free).sum())).max(initial=0)
            > 1e-9
        ):
            return Answer("infeasible", None, None, 0.0)
        if not free.any():
            return Answer("optimal", program.lower, np.zeros(len(rows)), 0.0, rest.offset)
        units = units[free]
        terms = rest.matrix @ diags_array(units)
        row_units = largest_in_rows(terms[:, units != 1], largest_in_rows(terms))
        costs = np.abs(rest.cost * units)
        unit = float(np.median(costs[costs > 0])) if costs.any() else 1.0
        first = None if start is None else start[free] / units
        answer = self._solved(rest.scaled(units, row_units, unit), first)
        if answer.primal is None:
            return replace(answer, bound=None if answer.bound is None else answer.bound * unit)
        primal, duals = program.lower.copy(), np.zeros(len(rows))
        primal[free] = answer.primal * units
        duals[rows] = 0.0 if answer.duals is None else answer.duals * unit / row_units
        bound = None if answer.bound is None else answer.bound * unit
        return Answer(answer.status, primal, None if answer.duals is None else duals, answer.seconds, bound)

    def _solved(self, program: Linear, start: Floats | None) -> Answer:
        if program.integer.any():
            seconds = 0.9 * progress.seconds_left() if progress.is_timed() else SEARCH_SECONDS
            with progress.time_limit(seconds):
                own = ONLY_BRANCH if start is not None and str(self) in PRESETS else {}
                options = {**own, **gap_option(str(self), self.gap), **self.options}
                return Solver(str(self), options).run(linear_model(program, start))
        answer = Solver(str(self), self.options).run(linear_model(program))
        if answer.status != "optimal" and not (self.name or self.options):
            # Simplex is the better judge of a program that has no optimum.
            second = Solver("highs-simplex").run(linear_model(program))
            return second if second.status == "optimal" or answer.primal is None else answer
        return answer

    def solve(self, problem: Problem) -> Answer:
        """An answer with values, in the columns and rows of `problem.added`."""
        program, count = with_balance(problem), len(problem.added.cost)
        units = np.full(len(program.cost), SHARE * problem.mdp.criterion.span)
        units[problem.pairs : count] = 1.0
        return self.required(self.run(program, units), problem)

    def required(self, answer: Answer, problem: Problem) -> Answer:
        """The answer in the columns and rows of `problem.added`, or the error for one that has no values."""
        where = f"on {problem.mdp.size:,} states"
        if answer.primal is not None:
            duals = None if answer.duals is None else answer.duals[: len(problem.added.low)]
            return replace(answer, primal=answer.primal[: len(problem.added.cost)], duals=duals)
        progress.checkpoint()
        words = answer.status.lower()
        if "unbounded" in words and "infeasible" in words and problem.added.cost.any():
            self.solve(problem.with_program(replace(problem.added, cost=0 * problem.added.cost)))
            words = "unbounded"
        if "infeasible" in words:
            raise InfeasibleError(
                f"The changed model is infeasible {where}, says {self}. Relax its constraints."
            )
        if "unbounded" in words:
            raise InputError(
                f"The changed model is unbounded {where}, says {self}. Give bounds to the variables in its "
                "objective."
            )
        raise SolverError(
            f"Solver {self} gave no solution of the changed model {where} (status: {answer.status}). "
            "Try another solver, a longer time limit or a smaller truncation."
        )


def with_balance(problem: Problem, added: Linear | None = None) -> Linear:
    """The whole program: `added`, by default the problem's own, then the balance rows and columns."""
    mdp, added = problem.mdp, added or problem.added
    program, width = pose(problem.resting, "textbook"), len(added.cost)
    matrix, sums = program.matrix, None
    if mdp.time == "discrete" and program.matrix.shape[1] == problem.pairs and not mdp.criterion.ends:
        matrix, sums = _by_outcome(mdp, matrix)
    further = matrix.shape[1] - problem.pairs
    columns = np.append(np.arange(problem.pairs), width + np.arange(further))
    whole = added.with_columns(further).with_rows(
        placed(matrix, columns, width + further), program.rhs, program.rhs
    )
    return whole if sums is None else whole.with_rows(placed(sums, columns, width + further), 0.0, 0.0)


def _by_outcome(mdp: FiniteMDP, balance: csr_array) -> tuple[csr_array, csr_array | None]:
    """Pairs with one law of the next state share a column, which is their sum, if that saves many entries."""
    laws = csr_array(mdp.matrix + diags_array(1 - np.asarray(mdp.matrix.sum(axis=1))) @ mdp.incidence())
    marks = (laws @ np.random.default_rng(0).random((mdp.size, 2))).round(13)
    _, firsts, kinds = np.unique(marks, axis=0, return_index=True, return_inverse=True)
    if laws[firsts].nnz + 3 * len(kinds) > balance.nnz / 2:
        return balance, None
    arriving = -(1 - mdp.criterion.discount) * laws[firsts].T
    matrix = csr_array(hstack([mdp.incidence().T, arriving]))
    masses = placed(balance[mdp.size :], np.arange(len(kinds)), matrix.shape[1])
    members = csr_array((np.ones(len(kinds)), (kinds, np.arange(len(kinds)))))
    return csr_array(vstack([matrix, masses])), csr_array(hstack([members, -eye_array(len(firsts))]))

"""What a user changes in a model's LP, and the optimum of the changed problem on one finite MDP."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import count, takewhile
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from lpmdp import progress
from lpmdp.base.system import System
from lpmdp.errors import InfeasibleError, InputError, SolverError, brief
from lpmdp.lp.linear import Linear
from lpmdp.mdp.model import FiniteMDP
from lpmdp.mdp.solution import FiniteEvaluation
from lpmdp.solving.changed.continuous import Continuous
from lpmdp.solving.changed.monotone import Monotone
from lpmdp.solving.changed.problem import ChangedOptimum, Problem
from lpmdp.solving.changed.restricted import Search
from lpmdp.solving.changed.solver import Chosen
from lpmdp.solving.changed.statement import Extend, Statement
from lpmdp.solving.constrained import limits_of
from lpmdp.solving.methods import Settings
from lpmdp.solving.refine import Stopped, refine, warm_solver
from lpmdp.truncation.base import Truncation
from lpmdp.truncation.box import ComparedBox
from lpmdp.truncation.likely import FEASIBLE_WITHIN

GAP, EXACT_GAP, FEW_BINARIES = 1e-4, 1e-6, 200
"""By default a search ends at the first gap, or at the second if it has only so few integer variables."""
FALL, FALLS = 1.1, 3
"""An objective is taken to be unbounded once more states have multiplied it by so much, so often in a row."""


@dataclass(frozen=True)
class Change:
    system: System
    settings: Settings
    gap: float | None
    """The user's tolerance, if any."""
    extend: Extend | None = None
    deterministic: bool = False
    monotone: Sequence[tuple[str, str]] = ()

    @property
    def is_restricted(self) -> bool:
        return self.deterministic or bool(self.monotone)

    def is_met_by(self, found: FiniteEvaluation) -> bool:
        """Whether an answer on the way has a policy of the kind that was asked for."""
        return isinstance(found, ChangedOptimum) and (found.unrestricted is not None) == self.is_restricted

    def require_possible(self) -> None:
        if self.extend is not None and not callable(self.extend):
            raise InputError(
                f"extend must be a function that takes the Pyomo model, got {brief(self.extend)}."
            )
        if self.system.extrapolates:
            raise InputError(
                f"A {self.system.model} model's cost is extrapolated from several grids, so it has no one LP "
                "to change or restrict. Use lpmdp.formulate and lpmdp.recover on one grid."
            )
        if self.settings.method == "vi" or self.settings.form not in (None, "textbook"):
            raise InputError(
                "Only in the textbook form are the variables shares of time, so that is the LP that is "
                "changed or restricted. Leave out the form and the method."
            )

    def finished(self, mdp: FiniteMDP, trial: FiniteEvaluation | None) -> ChangedOptimum:
        """The optimum on the final MDP: by the LP solver where that is asked for or practical."""
        by_lp = self.settings.method_for(mdp) == "lp"
        if isinstance(trial, ChangedOptimum) and (trial.method == "lp" or not by_lp):
            return trial
        return self.unrestricted(mdp, trial, by_lp)

    def restricted_from(self, free: Truncation[Any]) -> Truncation[Any]:
        """The final truncation under the restriction, from the one without. Integer programs are slow."""
        found = self._settled(free)
        if (level := self.system.open_level()) is None or free.search is None:
            return found
        for step in (-1, 1):
            for value in takewhile((0).__le__, count(free.search.level + step, step)):
                with suppress(InfeasibleError):
                    other = refine(
                        self.system.replace(**{level.name: value}).truncate(free.goal), self.unrestricted
                    )
                    relaxed = other.trial or self.unrestricted(other.mdp, None)
                    if relaxed.cost < _cost(found) * (1 - np.sign(_cost(found)) * GAP):
                        found = min(found, self._settled(other), key=_cost)
                        continue
                break
        return found

    def _settled(self, free: Truncation[Any]) -> Truncation[Any]:
        """The states grow again only if the restricted policy makes their error count beside the gap."""
        truncation, found = free, self.restricted(free.mdp, free.trial)
        if isinstance(free, ComparedBox):  # What it was compared with has no restriction.
            return free.for_change().settled(found)
        try:
            while True:
                allowed = max(GAP / 100 * abs(found.cost), (found.cost - found.bounds[0]) / 10)
                with progress.unlimited():  # A search may use up the time, and its answer needs an estimate.
                    if truncation.error(found) <= allowed:
                        return truncation.settled(found)
                if (larger := replace(truncation, is_final=False).after(found)).is_final:
                    return larger
                truncation, found = larger, self.restricted(larger.mdp, found)
        except progress.OutOfTime:
            raise Stopped(truncation, found) from None

    def unrestricted(
        self, mdp: FiniteMDP, previous: FiniteEvaluation | None, by_lp: bool = False
    ) -> ChangedOptimum:
        """The optimum among all policies. Unless `by_lp`, the solver is called only where it must be."""
        self._orders(mdp)
        problem, statement = self._problem(mdp)
        found = self._with_model(self._unrestricted(problem, previous, by_lp), statement)
        return _unless_running_away(found, previous) if self.extend else found

    def restricted(self, mdp: FiniteMDP, previous: FiniteEvaluation | None) -> ChangedOptimum:
        problem, statement = self._problem(mdp)
        free = self._unrestricted(problem, previous, by_lp=False)
        relaxation = self._continuous(problem.relaxed(), free)
        relaxed = free if free.prices is not None else self._optimum(relaxation, free, by_lp=False)
        found = Search(problem, self._orders(mdp), relaxation, relaxed, self._solver(problem)).optimum()
        return self._with_model(replace(found, unrestricted=free.objective), statement)

    def _orders(self, mdp: FiniteMDP) -> list[Monotone]:
        return [Monotone.of(self.system, mdp, *names) for names in self.monotone]

    def _solver(self, problem: Problem) -> Chosen:
        gap = self.gap or (GAP if problem.added.integer.sum() > FEW_BINARIES else EXACT_GAP)
        return Chosen(self.settings.solver, self.settings.solver_options, gap)

    def _problem(self, mdp: FiniteMDP) -> tuple[Problem, Statement | None]:
        """With no function to call, the Pyomo model under the user's labels is not needed yet."""
        if self.extend:
            statement = self._statement(mdp)
            return statement.problem, statement
        limits, count = limits_of(self.system.constraints, mdp), len(mdp.cost)
        added = replace(Linear.empty().with_columns(count), cost=mdp.cost).with_columns(
            count, 1.0, integer=True
        )
        for limit in limits:
            added = added.with_rows(
                csr_array([limit.side * limit.values / mdp.criterion.span]), high=limit.side * limit.bound
            )
        return Problem(mdp, added, list(map(str, limits)), count + np.arange(count)), None

    def _statement(self, mdp: FiniteMDP) -> Statement:
        return Statement.extended(mdp, self.system.constraints, self.extend, self.is_restricted)

    def _with_model(self, optimum: ChangedOptimum, statement: Statement | None) -> ChangedOptimum:
        def solved_model() -> Statement:
            own = statement or self._statement(optimum.mdp)
            own.load(optimum)
            return own

        return replace(
            optimum, sign=statement.sign if statement else optimum.mdp.sign, solved_model=solved_model
        )

    def _continuous(self, problem: Problem, previous: FiniteEvaluation | None) -> Continuous:
        solve = warm_solver(previous and previous.priced)
        return Continuous(problem, solve, min(self.settings.tolerance, 1e-8), is_bound=self.is_restricted)

    def _unrestricted(
        self, problem: Problem, previous: FiniteEvaluation | None, by_lp: bool
    ) -> ChangedOptimum:
        problem.require_rows_in_range()
        integer = problem.added.integer & problem.variables
        if problem.chosen is not None:
            integer[problem.chosen] = False
        problem = problem.with_program(replace(problem.added, integer=integer))
        if not integer.any():
            return self._optimum(self._continuous(problem, previous), previous, by_lp)
        answer = self._solver(problem).solve(problem)
        assert answer.primal is not None
        fixed = problem.with_program(problem.added.fixing(integer, answer.primal[integer].round() + 0.0))
        found = self._continuous(fixed, previous).optimum(answer)
        lower = -np.inf if answer.bound is None else min(answer.bound, found.objective)
        return replace(found, bounds=(lower, found.objective), method="lp", prices=None, bound_from="search")

    def _optimum(
        self, continuous: Continuous, previous: FiniteEvaluation | None, by_lp: bool
    ) -> ChangedOptimum:
        problem = continuous.problem
        guess = previous.prices if isinstance(previous, ChangedOptimum) else None
        guess = guess if guess is not None and len(guess) == len(problem.added.low) else None
        if not (by_lp or continuous.needs_solver):
            return continuous.optimum(None, guess)
        solver = self._solver(problem)
        try:
            answer = solver.solve(problem)
        except (SolverError, InfeasibleError) as failure:
            if continuous.needs_solver:
                raise
            found = continuous.optimum(None, guess)  # If the rows cannot be kept, this says by how much.
            if self.settings.wants_lp:
                raise SolverError(
                    f"The changed model has an optimum, which {solver} missed. {failure}"
                ) from None
            return replace(found, notes=(f"The LP gave no answer, so policy iteration was used. {failure}",))
        assert answer.primal is not None
        found = continuous.optimum(answer, guess)
        return replace(found, method="lp", solver=(str(solver), problem.added.objective(answer.primal)))


def _unless_running_away(found: ChangedOptimum, previous: FiniteEvaluation | None) -> ChangedOptimum:
    """An objective that gains from distance has an optimum on each truncation, and none without."""
    if not isinstance(previous, ChangedOptimum):
        return found
    if found.mdp.size <= previous.mdp.size:
        return replace(found, falls=previous.falls)
    falls = previous.falls + 1 if found.objective < FALL * previous.objective < 0 else 0
    if falls >= FALLS and found.mdp.size >= FEASIBLE_WITHIN:
        raise InputError(
            f"The changed model appears to be unbounded: its objective improves with each larger set of "
            f"states, to {found.sign * found.objective:.6g} on {found.mdp.size:,}. Check the objective's "
            "signs and sense, or bound the variable that it rewards."
        )
    return replace(found, falls=falls)


def _cost(truncation: Truncation[Any]) -> float:
    assert truncation.trial is not None
    return truncation.trial.cost

"""The one loop that chooses the states for every model: solve a truncation, and ask it for a better one."""

from collections.abc import Callable
from dataclasses import replace
from math import inf, isfinite
from typing import Any

import numpy as np

from lpmdp import progress
from lpmdp.base.system import OpenLevel, System
from lpmdp.dp.policy_iteration import first_policy, policy_iteration
from lpmdp.errors import ConvergenceError, InfeasibleError
from lpmdp.mdp.model import FiniteMDP
from lpmdp.mdp.solution import FiniteEvaluation, FiniteSolution, ran_out
from lpmdp.mdp.states import Floats, Ints, Lattice
from lpmdp.rules.search import BestLevel, best_level
from lpmdp.truncation.base import Goal, Truncation

Solve = Callable[[FiniteMDP, FiniteEvaluation | None], FiniteEvaluation]
"""Optimises an MDP, or evaluates a rule on it. It is also given the previous answer, to start from."""


class Stopped(progress.OutOfTime):
    """The time limit ended the loop. This is the most useful answer so far."""

    def __init__(self, truncation: Truncation[Any], evaluation: FiniteEvaluation) -> None:
        super().__init__(truncation.status)
        self.truncation, self.evaluation = truncation, evaluation


def settle(model: System, goal: Goal, solve: Solve) -> Truncation[Any]:
    """The model's final truncation, with its open level, if it has one, at the best value."""
    level = model.open_level()
    return refine(model.truncate(goal), solve) if level is None else _search(model, level, goal, solve)


def refine(
    truncation: Truncation[Any], solve: Solve, previous: FiniteEvaluation | None = None
) -> Truncation[Any]:
    """Follow a truncation's own advice until it is final."""
    useful, has_estimate = None, False
    try:
        while not truncation.is_final:
            with progress.within(truncation.status):
                try:
                    previous = solve(truncation.mdp, previous)
                except InfeasibleError as error:
                    truncation = truncation.after_infeasible(error)
                    continue
                except ConvergenceError as error:
                    truncation = truncation.after_stall(error)
                    continue
                if progress.is_timed() and not has_estimate:
                    useful = truncation, previous
                if ran_out(previous):
                    raise progress.OutOfTime
                if progress.is_timed() and isfinite(truncation.error(previous)):
                    useful, has_estimate = (truncation, previous), True
                truncation = truncation.after(previous)
    except progress.OutOfTime:
        if useful is None:
            raise
        raise Stopped(*useful) from None
    return truncation


def _search(model: System, level: OpenLevel, goal: Goal, solve: Solve) -> Truncation[Any]:
    closely = replace(goal, requested=goal.tolerance / 10)
    last: Truncation[Any] | None = None

    def cost(value: int) -> float:
        nonlocal last
        previous = last.trial if last else None
        try:
            found = refine(model.replace(**{level.name: value}).truncate(closely, last), solve, previous)
            trial = found.trial or solve(found.mdp, previous)
        except InfeasibleError as error:
            if value > 20 * (level.guess + 10):
                raise InfeasibleError(f"With {level.name} = {value}, the most tried: {error}") from None
            return inf
        last = found.settled(trial)
        if ran_out(trial):
            raise Stopped(found, trial)
        return trial.cost

    try:
        best = best_level(cost, level.guess, goal.tolerance)
        final = refine(model.replace(**{level.name: best.level}).truncate(goal), solve)
    except Stopped as stop:
        unknown = BestLevel(level.guess, level.guess, shortfall=inf)
        raise Stopped(replace(stop.truncation, search=unknown), stop.evaluation) from None
    return replace(final, search=best)


def warm_solver(previous: FiniteEvaluation | None) -> Callable[[FiniteMDP, float], FiniteSolution]:
    """Policy iteration to a given tolerance, for a series of MDPs. Each solve starts from the one before."""

    def solve(mdp: FiniteMDP, tolerance: float) -> FiniteSolution:
        nonlocal previous
        previous = policy_iteration(mdp, tolerance, *carry_over(previous, mdp))
        return previous

    return solve


def carry_over(previous: FiniteEvaluation | None, mdp: FiniteMDP) -> tuple[Ints | None, Floats | None]:
    """The previous policy and values at the states of another MDP, as a first guess."""
    is_new = previous is None or previous.mdp.states is not mdp.states
    if mdp.is_factored:  # Sweeps start from values alone.
        return None, previous.values if previous and not is_new else mdp.hints.values
    if mdp.hints.values is not None and is_new:
        return first_policy(mdp), mdp.hints.values
    if previous is None or previous.mdp.action_labels != mdp.action_labels:
        return None, None
    old, new = previous.mdp.states, mdp.states
    if not (isinstance(old, Lattice) and isinstance(new, Lattice)):
        return None, None
    if previous.mdp.transitions is mdp.transitions:
        return previous.policy.pairs, previous.values
    pairs = mdp.pairs_of(previous.policy.actions[old.nearest(new.mesh())])
    if pairs.min() < 0:
        pairs = np.where(pairs >= 0, pairs, first_policy(mdp))
    return pairs, old.extend(previous.values, new)

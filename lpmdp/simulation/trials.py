"""Simulate many settings of one rule's levels side by side, on common random numbers."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import count
from math import ceil
from typing import Any

import numpy as np

from lpmdp import progress
from lpmdp.errors import InputError, suggestion
from lpmdp.mdp.states import Batch, Floats
from lpmdp.rules.rule import Rule
from lpmdp.simulation import kernel
from lpmdp.simulation.estimates import RunLengths, budgeted, seen_pace
from lpmdp.simulation.interpreter import FAILED
from lpmdp.simulation.replications import Replications

BURST = 100_000
RUNAWAY = 20
"""A run that takes this many times the steps that were meant has rates that grow without limit."""
PENALTY = 5.0
"""Missing a target by some share of its room counts as this many times that share of the cost."""
MARGIN = 0.02
"""A target is tightened by this share of its room, so that a longer simulation does not find it missed."""
CONTEST_RUNS = 8


@dataclass(eq=False)
class Seeds:
    """Fresh random numbers at each call, none of which a user's seed gives to `simulate`."""

    seed: int
    _numbers: Any = field(default_factory=count)

    def __call__(self) -> np.random.SeedSequence:
        return np.random.SeedSequence(self.seed, spawn_key=(2, next(self._numbers)))


def targets_of(system: Any) -> list[tuple[str, int, float]]:
    """For each side constraint: its measure, 1 if that is bounded above or -1 if below, and the bound."""
    for own in system.constraints:
        if callable(own.measure):
            raise InputError("A simulation cannot measure a Python function. Declare it under measures.")
        if own.name not in system.dynamics.parts:
            raise InputError(f"Unknown measure {own.name!r}. {suggestion(own.name, system.dynamics.parts)}")
    return [(own.name, 1 if own.at_least is None else -1, own.bound) for own in system.constraints]


class Trials:
    """A rule whose levels are tried. `steps` always counts the decisions for one setting."""

    def __init__(self, rule: Rule[Any], lengths: "Trials | None" = None) -> None:
        """Two rules share their random numbers only if one takes its `lengths` of runs from the other."""
        self.rule, self.runs = rule, Replications(rule)
        self.dynamics, self.translation = self.runs.dynamics, self.runs.translation
        self.translation.compile()
        self._targets = targets_of(rule.system)
        self._budgets: dict[tuple[int, float], RunLengths] = lengths._budgets if lengths else {}

    @cached_property
    def levels(self) -> Floats:
        """The rule's own."""
        return np.array([self.translation.cells[cell] for cell in self.translation.levels.values()])

    def means(
        self,
        levels: Floats,
        steps: float,
        seeds: np.random.SeedSequence,
        runs: int = 1,
    ) -> Floats:
        """Settings by runs by parts. NaN where the rule fails. Under average cost, after a warm-up."""
        if (runs, steps) not in self._budgets:
            self._budgets[runs, steps] = budgeted(self.runs, runs, steps, pace=seen_pace(self.runs))
        budget, has_gain = self._budgets[runs, steps], self.dynamics.criterion.has_gain
        self.runs.reset(seeds, runs, levels=levels)
        warm_up = ceil(budget.duration / 6) if has_gain else 0
        before = self._totals(warm_up, budget, steps) if warm_up else 0.0
        end = warm_up + (2 * budget.duration / 3 if has_gain else budget.duration)
        totals = (self._totals(end, budget, steps) - before) / (end - warm_up if has_gain else budget.runs)
        return totals.reshape(len(levels), runs, -1)

    def _totals(self, end: float, budget: RunLengths, steps: float) -> Floats:
        cells, longest = (
            self.runs.cells,
            RUNAWAY * max(steps / budget.replications, budget.duration * budget.runs, BURST),
        )
        is_lost = np.zeros(len(cells), dtype=bool)
        while True:
            stops = self.runs.advance(end, budget.runs, BURST, may_fail=True)
            is_lost |= (stops == FAILED) | (cells[:, kernel.STEPS] > longest)
            cells[is_lost, kernel.PHASE], cells[is_lost, kernel.RUNS] = kernel.OVER, np.inf
            cells[is_lost, self.runs.program.totals] = np.nan
            if ((stops == kernel.DONE) | is_lost).all():
                return np.where(np.isinf(cells[:, [kernel.RUNS]]), np.nan, self.runs.totals)
            progress.checkpoint()

    def excesses(self, means: Floats) -> Floats:
        """For each target, in a last axis: by what share of its room it is missed, if that is positive."""
        columns = []
        for name, side, bound in self._targets:
            # A share that must be near 1, as a fill rate must, has only the rest as its room.
            room = min(abs(bound), 1 - bound) if side < 0 and 0 < bound < 1 else abs(bound)
            mean = means[..., self.dynamics.measure_names.index(name)] / self.dynamics.criterion.span
            columns.append(side * (mean - bound) / (room or 1e-3) + MARGIN * bool(room))
        return np.stack(columns, axis=-1) if columns else np.zeros((*means.shape[:-1], 0))

    def merits(self, means: Floats) -> Floats:
        """For each setting: its cost, and a penalty for each target that it misses. Infinite if it fails."""
        means = means.mean(axis=1)
        costs = self.runs.costs(means)
        penalties = PENALTY * np.abs(costs) * self.excesses(means).clip(0).sum(axis=-1)
        return np.where(np.isfinite(costs + penalties), costs + penalties, np.inf)

    def contest(
        self, settings: Sequence[Floats] | Floats, steps: float, seeds: np.random.SeedSequence
    ) -> Floats:
        """The merits of some settings, each from the start."""
        return self.merits(self.means(np.array(settings), steps, seeds, CONTEST_RUNS))

    def noise(self, levels: Floats, steps: float, seeds: np.random.SeedSequence) -> float:
        """The variance of a simulated cost, relative to its square, times the steps that it takes."""
        costs = self.runs.costs(self.means(levels[None], steps, seeds, CONTEST_RUNS)[0])
        return float(np.nan_to_num(costs.var(ddof=1) / (costs.mean() ** 2 or 1.0))) * steps / CONTEST_RUNS

    def visited(
        self, levels: Floats, seeds: np.random.SeedSequence, runs: int, looks: int, steps: int
    ) -> Batch:
        """The states of some runs from the start, looked at every so many steps. Hidden variables are 0."""
        self.runs.reset(seeds, runs, levels=levels[None])
        seen = []
        for _ in range(looks):
            stops = self.runs.advance(np.inf, 10**9, steps, may_fail=True)
            seen.append(self.runs.states[:, stops != FAILED])
        return self.afresh(np.hstack([self.dynamics.start, *seen]))

    def afresh(self, states: Batch) -> Batch:
        """With no duration under way, since a state does not say how long one has run."""
        states[len(self.dynamics.own_variables) + bool(self.dynamics.criterion.stages) :] = 0
        return states

"""The simulations that tune a declared rule."""

from typing import Any

import numpy as np

from lpmdp.mdp.states import Floats
from lpmdp.rules.rule import Rule
from lpmdp.simulation.estimates import PILOT, RunLengths, budgeted, observed
from lpmdp.simulation.evolution import Space, evolved
from lpmdp.simulation.replications import Replications
from lpmdp.simulation.sampling import BATCHES
from lpmdp.simulation.trials import Seeds, Trials

QUICK = 0.1
"""The effort of a search outside a plan."""


class DeclaredPilots:
    """The short ones all use the same random numbers."""

    def __init__(self, seeds: Seeds | None = None, effort: float = QUICK) -> None:
        self._seeds, self._effort = seeds or Seeds(0), effort
        self._budgets: dict[float, RunLengths] = {}

    def mean_cost(self, rule: Rule[Any], steps: float) -> float:
        runs = Replications(rule)
        if steps not in self._budgets:
            self._budgets[steps] = budgeted(runs, 2, steps)
        return float(runs.costs(observed(runs, self._budgets[steps], PILOT)).mean())

    def least_cost(self, rule: Rule[Any], steps: float) -> float:
        runs = Replications(rule)
        return float(runs.costs(observed(runs, budgeted(runs, 4, steps), PILOT)).min())

    def visits_more_than(self, states: int, rule: Rule[Any], steps: float) -> bool:
        budget, runs = budgeted(Replications(rule), BATCHES, steps), Replications(rule, remembers=True)
        runs.reset(PILOT, budget.replications)
        return any(runs.memo.states.count > states for _ in runs.bursts(budget.duration, budget.runs))

    def best_levels(self, rule: Rule[Any], starts: Floats, steps: Floats) -> Floats:
        trials, lows, highs = Trials(rule), starts.min(axis=0), starts.max(axis=0)
        start = starts[np.argmin(trials.contest(starts, 1e5, self._seeds()))]
        spreads = np.diag(np.maximum((highs - lows) / 6, 2 * steps))[:, highs > lows]
        space = Space(
            lambda _: spreads,
            lambda levels: np.clip(np.rint(levels / steps) * steps, lows, highs),
            steps[highs > lows] / spreads.sum(axis=0) / 3,
        )
        return evolved(trials, start, space, self._seeds, self._effort, f"tuning {rule.name}")

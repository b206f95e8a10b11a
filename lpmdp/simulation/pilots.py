"""Short simulations for tuning a declared rule. All of them use the same random numbers."""

from typing import Any

from lpmdp.rules.rule import Rule
from lpmdp.simulation.estimates import PILOT, RunLengths, budgeted, observed
from lpmdp.simulation.replications import Replications
from lpmdp.simulation.sampling import BATCHES


class DeclaredPilots:
    def __init__(self) -> None:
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

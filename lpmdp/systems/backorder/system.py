"""The backorder system, and what it offers to the generic tools."""

from collections.abc import Callable, Mapping
from typing import Any, Literal

import numpy as np

from lpmdp.mdp.model import FiniteMDP, measure_name
from lpmdp.mdp.policy import RuleFunction
from lpmdp.mdp.states import Ints
from lpmdp.systems.backorder.build import build
from lpmdp.systems.backorder.family import FAMILY
from lpmdp.systems.backorder.parameters import BackorderParameters
from lpmdp.systems.backorder.reading import BackorderReading
from lpmdp.systems.backorder.statement import BackorderStatement
from lpmdp.systems.backorder.truncation import GivenBox, GrowingBox
from lpmdp.systems.backorder.tuning import RULES, best_rule
from lpmdp.systems.queues.indices import FunctionRule, PriorityList
from lpmdp.systems.reading import Reading
from lpmdp.systems.rule import Assess, Rule
from lpmdp.systems.sampling import Samples, Sampling
from lpmdp.systems.system import Attainable, System
from lpmdp.systems.truncation import Goal, Truncation


class Backorder(BackorderParameters, System):
    """A make-to-stock machine with backorders. The state is (x1, x2, ...); an action is "idle" or a name."""

    reading_type = BackorderReading
    family = FAMILY
    model: Literal["backorder"] = "backorder"

    def truncate(self, goal: Goal, like: Truncation[Any] | None = None) -> GivenBox:
        if self.truncation:
            return GivenBox(self, build(self, self.truncation), goal)
        return GrowingBox.first(self, goal)

    def statement(self, mdp: FiniteMDP) -> BackorderStatement:
        return BackorderStatement(self, mdp.lattice)

    def attainable(self, measure: str) -> Attainable:
        if self.truncation or not self.criterion.has_gain:
            return Attainable()
        known = {"utilisation": Attainable(self.load, self.load)}
        for product in self.products:
            known[measure_name("utilisation", product.name)] = Attainable(product.load, product.load)
            if product.demand_rate:
                # No finite stock rules out a shortage.
                known[measure_name("mean_backlog", product.name)] = Attainable(low=0.0, strict=True)
                known[measure_name("fill_rate", product.name)] = Attainable(high=1.0, strict=True)
        alone = measure_name(measure, self.names[0]) if len(self.products) == 1 else measure
        return known.get(measure) or known.get(alone) or Attainable()

    def action_labels(self) -> tuple[str, ...]:
        return ("idle", *self.names)

    def rules(self) -> Mapping[str, str]:
        return RULES

    def named_rule(self, name: str, assess: Assess, optimum: Callable[[], Reading[Any]]) -> Rule[Any]:
        return best_rule(self, name, assess)

    def function_rule(self, function: RuleFunction) -> Rule[Any]:
        if isinstance(function, PriorityList) and function.names == self.names:
            return Rule(self, "plan", function.rule, {"hedging_point": function.base_stocks})
        name = getattr(function, "__name__", "rule")
        return Rule(self, name, FunctionRule(function, self.action_labels()))

    def within_walls(self, actions: Ints, mdp: FiniteMDP) -> Ints:
        # A rule is written for the whole lattice. At the top of the box the machine waits instead.
        return np.where(mdp.pairs_of(actions) < 0, 0, actions)

    def simulate(self, rule: Rule, sampling: Sampling) -> Samples:
        from lpmdp.systems.backorder.simulation import simulate

        return simulate(self, rule, sampling)

"""The backorder system, and what it offers to the generic tools."""

from collections.abc import Callable, Mapping
from math import inf
from typing import Any, Literal

import numpy as np

from lpmdp.base.reading import Reading
from lpmdp.base.system import Attainable, ExactMethods, System
from lpmdp.errors import InputError
from lpmdp.mdp.dynamics import NO_ACTION
from lpmdp.mdp.limits import STATE_LIMIT
from lpmdp.mdp.model import FiniteMDP, measure_name
from lpmdp.mdp.policy import RuleFunction
from lpmdp.mdp.states import Batch, Ints
from lpmdp.rules.index import IndexRule, PriorityList
from lpmdp.rules.rule import Assess, Rule
from lpmdp.simulation.sampling import Observations, Sampling
from lpmdp.systems.backorder.build import build
from lpmdp.systems.backorder.dynamics import BackorderDynamics
from lpmdp.systems.backorder.extended_reading import OpenReading
from lpmdp.systems.backorder.family import FAMILY
from lpmdp.systems.backorder.likely import LikelyStock
from lpmdp.systems.backorder.likely_reading import LikelyReading
from lpmdp.systems.backorder.parameters import BackorderParameters
from lpmdp.systems.backorder.planner import limits
from lpmdp.systems.backorder.reading import BackorderReading
from lpmdp.systems.backorder.statement import BackorderStatement
from lpmdp.systems.backorder.tails import box_states
from lpmdp.systems.backorder.truncation import GivenBox, GrowingBox, OpenBox
from lpmdp.systems.backorder.tuning import RULES, best_rule
from lpmdp.truncation.base import Goal, Truncation

SMALL, SMALL_IF_DEAR, SMALL_DISCOUNTED = 200_000, 10_000, 1_000_000
"""An automatic box of up to this many states is solved as it is. The LP and constraints make states dear."""


class Backorder(BackorderParameters, System):
    """A make-to-stock machine with backorders. The state is (x1, x2, ...); an action is "idle" or a name."""

    reading_type = BackorderReading
    family = FAMILY
    model: Literal["backorder"] = "backorder"

    def truncate(self, goal: Goal, like: Truncation[Any] | None = None) -> Truncation[Any]:
        if self.truncation:
            return GivenBox(self, build(self, self.truncation), goal)
        if self._suits_open_box(goal):
            return OpenBox.first(self, goal)
        return (LikelyStock if self._suits_likely_states(goal) else GrowingBox).first(self, goal)

    def _suits_open_box(self, goal: Goal) -> bool:
        """Whether Theorem 1 gives the policy in deep backlog. A small box need not rely on it."""
        is_pair = len(self.products) == 2 and all(product.demand_rate for product in self.products)
        applies = is_pair and goal.optimises and self.criterion.has_gain and not self.constraints
        return applies and not goal.is_changed and box_states(self, goal.tolerance) > SMALL

    def _suits_likely_states(self, goal: Goal) -> bool:
        """A small box is as fast. Under discounting, only a box gives the worst state of a rule."""
        is_plain = goal.optimises and not goal.is_changed
        if not is_plain or self.load >= 1 or sum(p.demand_rate > 0 for p in self.products) < 3:
            return False
        small = SMALL_IF_DEAR if goal.method == "lp" or self.constraints else SMALL
        return box_states(self, goal.tolerance) > (small if self.criterion.has_gain else SMALL_DISCOUNTED)

    def reading_class(self, truncation: Truncation[Any]) -> type[BackorderReading]:
        if isinstance(truncation, OpenBox):
            return OpenReading
        return LikelyReading if isinstance(truncation, LikelyStock) else BackorderReading

    def is_stable(self) -> bool:
        return self.load < 1 or not self.criterion.has_gain

    def needs_plan(self, tolerance: float) -> bool:
        if self.truncation or not self.criterion.has_gain or len(self.products) == 1:
            return False
        is_large = len(self.products) > 2 and box_states(self, tolerance) > STATE_LIMIT
        return is_large or bool(self.without_backorder_cost)

    def require_well_posed(self) -> None:
        free = self.without_backorder_cost
        if not free or self.truncation:
            return
        if not self.criterion.has_gain:
            raise InputError(
                f"With no backorder_cost for {free}, nothing prices the backlog that a truncation drops, so "
                "its error under discounting cannot be judged. Give a backorder_cost or a truncation."
            )
        if len(self.products) > 1:
            raise InputError(
                f"With no backorder_cost for {free}, the exact problem is ill-posed. A fill rate counts the "
                "customers who wait, but not for how long. So a policy can gain by neglecting a product for "
                "ever longer spells, none need be best, and no truncation's error can be judged.\n"
                "Use `lpmdp plan`, which needs no backorder costs, or give each product one."
            )

    def when_too_large(self) -> str:
        average = "" if self.criterion.has_gain else "for average cost, "
        return (
            f"At any size, `lpmdp plan` gives {average}a policy and a bound on its distance from optimal. "
            "`simulate` and `compare` take its table, or a named rule, as --rule."
        )

    @property
    def dynamics(self) -> BackorderDynamics:
        return BackorderDynamics(self)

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
            return function.as_rule(self)
        return super().function_rule(function)

    def action_codes(self, actions: Batch, mdp: FiniteMDP) -> Ints:
        # A rule is written for the whole lattice. At the top of the box the machine waits instead.
        (codes,) = actions
        return np.where((mdp.pairs_of(codes) < 0) & (codes != NO_ACTION), 0, codes)

    def require_plannable(self) -> None:
        limits.require_plannable(self)

    def plan(self, seed: int, effort: float, exact: ExactMethods) -> Any:
        from lpmdp.systems.backorder.planner.plan import plan

        self.require_plannable()
        return plan(self, self.notes(), seed, effort, exact)

    def lower_bound(self) -> float:
        from lpmdp.systems.backorder.planner.plan import bound_of

        try:
            self.require_plannable()
        except InputError:
            return -inf
        return bound_of(self).value

    def planned_rule(self, keys: Mapping[str, Any]) -> Rule[Any]:
        try:
            rows = zip(keys["products"], keys["priorities"], strict=True)
            known = {row["product"]: [float(number) for number in own] for row, own in rows}
            return self.priority_rule(lambda names: [known[name] for name in names])
        except (KeyError, TypeError, ValueError):
            raise InputError(
                "The plan does not have priorities for each of this model's products. Plan this model."
            ) from None

    def priority_rule(self, priorities: Callable[[tuple[str, ...]], list[list[float]]]) -> Rule[Any]:
        return PriorityList.of(self.names, IndexRule(priorities(self.names))).as_rule(self)

    def simulate(self, rule: Rule, sampling: Sampling) -> Observations:
        from lpmdp.systems.backorder.simulation import simulate

        return simulate(self, rule, sampling)

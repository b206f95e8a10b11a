"""The lost-sales system, and what it offers to the generic tools."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from math import inf
from typing import Any, Literal

import numpy as np

from lpmdp.base.reading import Reading
from lpmdp.base.system import Attainable, OpenLevel, System
from lpmdp.errors import InputError, UnstableError
from lpmdp.mdp.model import FiniteMDP
from lpmdp.rules.decisions import Decide
from lpmdp.rules.rule import Assess, Rule
from lpmdp.rules.search import best_level
from lpmdp.simulation.sampling import Observations, Sampling
from lpmdp.systems.lost_sales import closed_forms, rules
from lpmdp.systems.lost_sales.build import ACTIONS, STOCK, build
from lpmdp.systems.lost_sales.dynamics import LostSalesDynamics
from lpmdp.systems.lost_sales.family import FAMILY
from lpmdp.systems.lost_sales.parameters import LostSalesParameters
from lpmdp.systems.lost_sales.reading import LostSalesReading
from lpmdp.systems.lost_sales.statement import LostSalesStatement
from lpmdp.systems.lost_sales.truncation import GivenQueue, GrowingQueue
from lpmdp.truncation.base import Goal, Truncation

HIGHEST_BASE_STOCK = 10_000


class LostSales(LostSalesParameters, System):
    """Orders that wait, and a stock whose demand is lost when it is empty, on one machine.

    The state is (orders, stock). The actions are "orders", "stock" and "idle".
    """

    reading_type = LostSalesReading
    family = FAMILY
    model: Literal["lost-sales"] = "lost-sales"

    @property
    def dynamics(self) -> LostSalesDynamics:
        return LostSalesDynamics(self)

    def truncate(self, goal: Goal, like: Truncation[Any] | None = None) -> GivenQueue:
        if self.truncation:
            return GivenQueue(self, build(self, self.top, self.truncation), goal)
        return GrowingQueue.first(self, goal, least=like.system.truncation.orders if like else 0)

    def is_stable(self) -> bool:
        return self.orders.load < 1 or not self.criterion.has_gain

    def open_level(self) -> OpenLevel | None:
        return OpenLevel("base_stock", self._guess()) if self.base_stock is None else None

    def _guess(self) -> int:
        """FIFO's best base stock, with the orders' rates scaled to the stock's production rate."""
        rate, load = self.stock.production_rate, min(self.orders.load, 0.99)
        alike = self.orders.replace(production_rate=rate, arrival_rate=load * rate)
        return closed_forms.best_base_stock(self.replace(orders=alike))

    def statement(self, mdp: FiniteMDP) -> LostSalesStatement:
        return LostSalesStatement(self, mdp.lattice)

    def attainable(self, measure: str) -> Attainable:
        if measure == "fill_rate" and self.criterion.has_gain and not self.truncation:
            return Attainable(high=1 / max(self.intensity, 1.0), strict=self.intensity > 0)
        return super().attainable(measure)

    def action_labels(self) -> tuple[str, ...]:
        return ACTIONS

    def rule_from(self, name: str, decide: Decide) -> Rule[Any]:
        if self.base_stock is not None:
            return super().rule_from(name, decide)
        for top in range(HIGHEST_BASE_STOCK):
            if decide((np.array([0]), np.array([top]))).likeliest.item() != STOCK:
                return self.replace(base_stock=top).rule_from(name, decide)
        raise InputError("With no order waiting the rule never stops making stock. Give a base_stock.")

    def adopt(self, rule: Rule[System]) -> Rule[Any]:
        if self.base_stock is None and "base_stock" in rule.levels:
            return self.replace(base_stock=rule.levels["base_stock"]).adopt(rule)
        return replace(super().adopt(rule), levels={"base_stock": self.base_stock})

    def rules(self) -> Mapping[str, str]:
        return rules.RULES

    def named_rule(self, name: str, assess: Assess, optimum: Callable[[], Reading[Any]]) -> Rule[Any]:
        if name == "fifo":
            system = self if self.base_stock is not None else self.replace(base_stock=self._guess())
            exact = rules.fifo_figures(system) if self.has_product_form and self.criterion.has_gain else None
            return Rule(system, name, None, levels={"base_stock": system.top}, exact=exact)
        if self.base_stock is not None:
            return self._priority_rule(name, self.base_stock)

        def cost(top: int) -> float:
            with suppress(UnstableError):
                return assess(self._priority_rule(name, top), 1e-8).cost
            return inf

        return self._priority_rule(name, best_level(cost, self._guess(), 1e-8).level)

    def _priority_rule(self, name: str, top: int) -> Rule[Any]:
        capacity = rules.order_capacity(self, name, top)
        if capacity <= self.orders.load and self.criterion.has_gain and not self.truncation:
            raise UnstableError(
                f"Rule {name} leaves a long order queue {capacity:.3g} of the machine's time and it needs "
                f"{self.orders.load:.3g}, so the rule is unstable. Use another, or a lower base_stock."
            )
        decide = partial(rules.by_priority, name, top)
        return Rule(self.replace(base_stock=top), name, decide, {"base_stock": top})

    def simulate(self, rule: Rule, sampling: Sampling) -> Observations:
        from lpmdp.systems.lost_sales.simulation import simulate

        return Observations.of_stretches(simulate(self, self.top, rule, sampling), self.criterion)

"""The lost-sales system: how its base stock and truncation are chosen, and what the cross-check compares."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from math import ceil, inf, log
from operator import attrgetter
from typing import Literal

import numpy as np

from lpmdp.errors import InfeasibleError, InputError, UnstableError
from lpmdp.mdp.policy import Rule
from lpmdp.mdp.solution import ran_out
from lpmdp.systems.base import Attainable, Discretisation, Quantity, Run, Schedule, System, Tools
from lpmdp.systems.lost_sales import closed_forms, rules
from lpmdp.systems.lost_sales.build import ACTIONS, build
from lpmdp.systems.lost_sales.parameters import LostSalesParameters, Truncation
from lpmdp.systems.lost_sales.reading import LostSalesReading
from lpmdp.systems.sampling import Plan, Samples
from lpmdp.systems.search import BestLevel, best_level
from lpmdp.systems.walls import Deepening

HIGHEST_BASE_STOCK = 10_000


class _OutOfTime(Exception):
    """Leaves the search for a base stock, with the trial that the time limit ended."""


class LostSales(LostSalesParameters, System):
    """Orders that wait, and a stock whose demand is lost when it is empty, on one machine.

    The state is (orders, stock). The actions are "orders", "stock" and "idle".
    """

    reading_type = LostSalesReading
    model: Literal["lost-sales"] = "lost-sales"

    def discretise(self, run: Run, tolerance: float) -> Discretisation:
        if self.base_stock is not None:
            return self._at(self.base_stock, run, tolerance)

        def cost(top: int) -> float:
            try:
                trial = self._at(top, run, tolerance / 10, max(depths))
                performance = trial.trial or run(trial.mdp)
            except InfeasibleError as error:
                if top > 20 * (guess + 10):
                    raise InfeasibleError(f"With a base stock of {top}, the most tried: {error}") from None
                return inf
            if ran_out(performance):
                raise _OutOfTime(replace(trial, trial=performance, details=BestLevel(top, top, inf)))
            depths.append(trial.system.truncation.orders)
            return performance.cost

        guess, depths = self._guess(), [0]
        try:
            best = best_level(cost, guess, tolerance)
        except _OutOfTime as stop:
            return stop.args[0]
        return replace(self._at(best.level, run, tolerance), details=best)

    def _guess(self) -> int:
        """FIFO's best base stock, with the orders' rates scaled to the stock's production rate."""
        rate, load = self.stock.production_rate, min(self.orders.load, 0.99)
        alike = self.orders.replace(production_rate=rate, arrival_rate=load * rate)
        return closed_forms.best_base_stock(self.replace(orders=alike))

    def _at(self, top: int, run: Run, tolerance: float, depth: int = 0) -> Discretisation:
        """`depth` is a length of the order queue that a neighbouring base stock needed."""
        if self.truncation:
            return Discretisation(self.replace(base_stock=top), build(self, top, self.truncation))
        load, rate = self.orders.load, self.orders.arrival_rate
        ratio = min(load, rate / (rate + (self.discount_rate or 0))) if rate else 0.01
        # A small model gets room beyond what its cost needs, so that the switching curve can be read.
        first = max(ceil(log(tolerance / 100) / log(ratio)), min(120, 2000 // (top + 1)), depth)
        may_diverge = not self.discount_rate and (bool(self.constraints) or not run.optimises)
        # The orders that arrive while the whole stock is made, and then those of their own busy period.
        reach = (1 + rate * top / self.stock.production_rate) / (1 - load) if may_diverge else 0.0
        walls = Deepening([first], tolerance, [reach] if may_diverge else None)
        while True:
            wall = Truncation(orders=walls.depths[0], charge_walls=True)
            trial = run(build(self, top, wall))
            if walls.suffices(trial):
                hints = replace(
                    trial.mdp.hints, reference=None if ran_out(trial) else int(np.argmax(trial.occupation))
                )
                mdp = replace(trial.mdp, hints=hints)
                return Discretisation(self.replace(base_stock=top, truncation=wall), mdp, trial)

    def attainable(self, measure: str) -> Attainable:
        if measure == "fill_rate" and not (self.discount_rate or self.truncation):
            return Attainable(high=1 / max(self.intensity, 1.0), strict=self.intensity > 0)
        return super().attainable(measure)

    def action_labels(self) -> tuple[str, ...]:
        return ACTIONS

    def schedule(self, rule: Rule) -> Schedule:
        if self.base_stock is not None:
            return super().schedule(rule)
        top = next((s for s in range(HIGHEST_BASE_STOCK) if rule((0, s)) != "stock"), None)
        if top is None:
            raise InputError("With no order waiting the rule never stops making stock. Give a base_stock.")
        return self.replace(base_stock=top).schedule(rule)

    def adopt(self, schedule: Schedule) -> Schedule:
        top = getattr(schedule.system, "base_stock", None)
        if self.base_stock is None and top is not None:
            return self.replace(base_stock=top).adopt(schedule)
        return super().adopt(schedule)

    def rules(self) -> Mapping[str, str]:
        return rules.RULES

    def named(self, name: str, tools: Tools) -> Schedule:
        if name == "fifo":
            system = self if self.base_stock is not None else self.replace(base_stock=self._guess())
            exact = self.has_product_form and not self.discount_rate
            return Schedule(system, name, exact=rules.fifo_figures(system) if exact else None)

        def schedule(top: int) -> Schedule:
            capacity = rules.order_capacity(self, name, top)
            if capacity <= self.orders.load and not (self.discount_rate or self.truncation):
                raise UnstableError(
                    f"Rule {name} leaves a long order queue {capacity:.3g} of the "
                    f"machine's time and it needs "
                    f"{self.orders.load:.3g}, so the rule is unstable. Use another, or a lower base_stock."
                )
            return Schedule(self.replace(base_stock=top), name, partial(rules.priority_actions, name, top))

        if self.base_stock is not None:
            return schedule(self.base_stock)

        def cost(top: int) -> float:
            with suppress(UnstableError):
                return tools.assess(schedule(top), 1e-8).cost
            return inf

        return schedule(best_level(cost, self._guess(), 1e-8).level)

    def simulate(self, schedule: Schedule, plan: Plan) -> Samples:
        from lpmdp.systems.lost_sales.simulation import simulate

        assert self.base_stock is not None
        return simulate(self, self.base_stock, schedule, plan)

    def quantities(self, reading: LostSalesReading) -> list[Quantity]:
        reach = min(len(reading.switching_curve), 20) // 2
        curve = Quantity(f"switching curve at 1 and {reach} orders", lambda r: _levels(r, reach))
        rows = [Quantity("idling level", attrgetter("idling_level")), *([curve] if reach else [])]
        return rows + (self._fifo_rows(reading) if self.has_product_form else [])

    def _fifo_rows(self, reading: LostSalesReading) -> list[Quantity]:
        """Chapters 2 and 3 against the solution of a chain with FIFO's law."""
        average, top, rho = self.replace(discount_rate=None), reading.base_stock, self.orders.load
        depth = ceil(((top + 1) * rho + 10 * ((top + 1) * rho) ** 0.5 + 40) / (1 - rho))
        chain = reading.evaluate(rules.processor_sharing(build(average, top, Truncation(orders=depth))), None)
        queue, figures = closed_forms.fifo(average), rules.fifo_figures(average)
        computed = {"cost": chain.cost} | {
            n: chain.mean(n) for n in ("fill_rate", "waiting_orders", "mean_stock")
        }
        rows = [
            Quantity(
                f"FIFO long-run {name.replace('_', ' ')}",
                None,
                figures[name],
                1e-9 * (1 + value),
                chain=value,
            )
            for name, value in computed.items()
        ]
        busiest = np.argsort(-chain.occupation)[:200].tolist()
        gap = max(abs(queue.probability(*chain.mdp.grid[s]) - chain.occupation[s]) for s in busiest)
        return [*rows, Quantity("FIFO product form, largest gap", None, 0.0, 1e-10, chain=float(gap))]


def _levels(reading: LostSalesReading, reach: int) -> tuple[int, ...]:
    """The curve at 1 order and at `reach` orders."""
    curve = reading.switching_curve
    return curve.get(1, -1), curve.get(reach, -1)

"""A lost-sales policy in the thesis's terms: switching curve, service and cost split."""

from dataclasses import dataclass
from functools import cached_property
from math import ceil
from operator import attrgetter
from typing import Any

import numpy as np

from lpmdp.base.charts import Decision, Panel, policy_charts
from lpmdp.base.reading import Finding, Quantity
from lpmdp.mdp.states import Region
from lpmdp.presentation import Block, Chart, Table
from lpmdp.systems.lost_sales import closed_forms, rules
from lpmdp.systems.lost_sales.build import ORDERS, STOCK, build
from lpmdp.systems.lost_sales.parameters import LostSalesParameters, OrderLimit
from lpmdp.systems.queues.reading import QueueReading, region_facts
from lpmdp.systems.queues.structure import lattice_structure


@dataclass(frozen=True, eq=False)
class LostSalesReading(QueueReading[LostSalesParameters]):
    @property
    def base_stock(self) -> int:
        return self.system.top

    def levels(self) -> dict[str, Any]:
        return {"base_stock": self.base_stock}

    def thresholds(self) -> dict[str, Any]:
        curve = {f"switching_curve[{n}]": level for n, level in self.switching_curve.items() if n <= 5}
        return {"idling_level": self.idling_level, **curve}

    @cached_property
    def _actions(self) -> np.ndarray:
        return self.evaluation.policy.actions.reshape(self.evaluation.mdp.grid.shape)

    @cached_property
    def trusted_region(self) -> Region | None:
        untrusted = np.array(self.untrusted().reshape(self._actions.shape).any(axis=1))
        untrusted[-1] = True
        rows = int(np.argmax(untrusted))
        return ((0, rows - 1), (0, self.base_stock)) if rows else None

    @property
    def switching_curve(self) -> dict[int, int]:
        """For each trusted number of waiting orders: the stock comes first while it is below this level."""
        last = self.trusted_region[0][1] if self.trusted_region else 0
        return {n: int(np.argmax(self._actions[n] != STOCK)) for n in range(1, last + 1)}

    @property
    def idling_level(self) -> int:
        """With no order waiting, production stops at this stock."""
        return int(np.argmax(self._actions[0] != STOCK))

    def measures(self) -> dict[str, float]:
        measures, system = super().measures(), self.system
        if not self.evaluation.mdp.criterion.has_gain:
            return measures
        # Little's law, for each class that has any throughput.
        queues = {
            "order_sojourn": (measures["waiting_orders"], system.orders.arrival_rate),
            "replenishment_sojourn": (
                self.idling_level - measures["mean_stock"],
                measures["fill_rate"] * system.stock.demand_rate,
            ),
        }
        return measures | {name: length / rate for name, (length, rate) in queues.items() if rate}

    def cost_split(self) -> dict[str, float]:
        return {
            name: self.evaluation.total(name) for name in self.evaluation.mdp.components if name != "wall"
        }

    def structure(self) -> list[Finding]:
        system = self.system
        rates = [system.orders.production_rate, system.stock.production_rate]
        return lattice_structure(self, rates, [-1, 1])

    def facts(self) -> dict[str, Any]:
        return {
            "switching_curve": list(self.switching_curve.items()),
            "idling_level": self.idling_level,
            "cost_split": self.cost_split(),
            "truncation": self.system.truncation and self.system.truncation.to_dict(),
            "trusted_region": region_facts(self.trusted_region),
        }

    def _priority_sentence(self) -> str:
        """What comes first while orders wait, as far as the trusted states agree."""
        curve = self.switching_curve
        if not curve:
            return ""
        actions = self._actions[1 : len(curve) + 1]
        if (actions == ORDERS).all():
            return "Waiting orders always come first."
        below = np.arange(actions.shape[1]) < np.array(list(curve.values()))[:, None]
        if (odd := np.argwhere((actions != ORDERS) & ~below)).size:
            state = (int(odd[0][0]) + 1, int(odd[0][1]))
            action = self.evaluation.policy[state]
            return f"With orders waiting, the policy is not a threshold: at {state} it takes {action}."
        steps = [(n, level) for n, level in curve.items() if level != curve.get(n - 1)]
        words = [f"With orders waiting, make stock first while it is below {steps[0][1]}"]
        for n, level in steps[1:6]:
            words.append(f"from {n} orders, below {level}" if level else f"from {n} orders, never")
        if len(steps) > 6:
            words.append(f"from {steps[6][0]} orders the level changes further")
        return "; ".join(words) + "."

    def blocks(self) -> list[Block]:
        search = self.truncation.search
        found = f" (the best found in a search up to {search.highest_tried})" if search else ""
        sentences = [
            f"Base stock {self.base_stock}{found}.",
            f"With no order waiting, make stock up to {self.idling_level}.",
            self._priority_sentence(),
        ]
        policy = " ".join(filter(None, sentences))
        rows = [
            (name.replace("_", " "), value) for name, value in (self.measures() | self.cost_split()).items()
        ]
        return [
            policy,
            self.trust_sentence(),
            Table("Service and cost", ("measure", "value"), rows),
        ]

    def panel(self) -> Panel:
        curve = self.switching_curve
        last_step = max((n for n in curve if curve[n] != curve.get(n - 1)), default=0)
        orders = np.arange(min(len(curve), max(20, last_step + 10)) + 1)
        axes = [orders, np.arange(self.base_stock + 1)]
        return Panel.through(self.evaluation.mdp.lattice, axes, ["waiting orders", "stock"])

    def policy_charts(self) -> list[Chart]:
        decision = Decision.of(self.evaluation.policy, ["idle", "serve orders", "make stock"])
        return policy_charts(decision, [self.panel()])

    def quantities(self) -> list[Quantity]:
        reach = min(len(self.switching_curve), 20) // 2
        curve = Quantity(f"switching curve at 1 and {reach} orders", lambda r: _levels(r, reach))
        rows = [Quantity("idling level", attrgetter("idling_level"))]
        if reach:
            rows.append(curve)
        if self.system.has_product_form:
            rows += self._fifo_rows()
        return rows

    def _fifo_rows(self) -> list[Quantity]:
        """Chapters 2 and 3 against the solution of a chain with FIFO's law."""
        average, top, rho = self.system.replace(discount_rate=None), self.base_stock, self.system.orders.load
        depth = ceil(((top + 1) * rho + 10 * ((top + 1) * rho) ** 0.5 + 40) / (1 - rho))
        chain = self.evaluate(rules.processor_sharing(build(average, top, OrderLimit(orders=depth))), None)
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

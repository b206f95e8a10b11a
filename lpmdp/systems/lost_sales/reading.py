"""A lost-sales policy in the thesis's terms: switching curve, service and cost split."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from lpmdp.presentation import Block, Chart, Table
from lpmdp.systems.base import Finding
from lpmdp.systems.lost_sales.build import ORDERS, STOCK
from lpmdp.systems.structure import lattice_structure
from lpmdp.systems.walls import Box, QueueReading, box_facts


@dataclass(frozen=True, eq=False)
class LostSalesReading(QueueReading):
    @property
    def base_stock(self) -> int:
        return self.discretisation.system.base_stock

    @property
    def error_estimate(self) -> float:
        search = self.discretisation.details
        return super().error_estimate + (search.shortfall if search else 0.0)

    @cached_property
    def _actions(self) -> np.ndarray:
        return self.performance.policy.actions.reshape(self.performance.mdp.grid.shape)

    @cached_property
    def trusted_region(self) -> Box | None:
        doubtful = np.array(self.doubtful().reshape(self._actions.shape).any(axis=1))
        doubtful[-1] = True
        rows = int(np.argmax(doubtful))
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
        measures, system = super().measures(), self.discretisation.system
        if self.performance.mdp.discount:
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
            name: self.performance.total(name) for name in self.performance.mdp.components if name != "wall"
        }

    def structure(self) -> list[Finding]:
        system = self.discretisation.system
        rates = [system.orders.production_rate, system.stock.production_rate]
        return lattice_structure(self, rates, [-1, 1])

    def facts(self) -> dict[str, Any]:
        return {
            "switching_curve": list(self.switching_curve.items()),
            "idling_level": self.idling_level,
            "cost_split": self.cost_split(),
            "truncation": self.discretisation.system.truncation.to_dict(),
            "trusted_region": box_facts(self.trusted_region),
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
            action = self.performance.policy[state]
            return f"With orders waiting, the policy is not a threshold: at {state} it takes {action}."
        steps = [(n, level) for n, level in curve.items() if level != curve.get(n - 1)]
        words = [f"With orders waiting, make stock first while it is below {steps[0][1]}"]
        words += [f"from {n} orders, {f'below {level}' if level else 'never'}" for n, level in steps[1:6]]
        if len(steps) > 6:
            words.append(f"from {steps[6][0]} orders the level changes further")
        return "; ".join(words) + "."

    def blocks(self) -> list[Block]:
        search = self.discretisation.details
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

    def axis_labels(self) -> list[str]:
        return ["waiting orders", "stock"]

    def window(self) -> tuple[slice | int, ...]:
        curve = self.switching_curve
        last_step = max((n for n in curve if curve[n] != curve.get(n - 1)), default=0)
        return slice(min(len(curve), max(20, last_step + 10)) + 1), slice(None)

    def charts(self) -> list[Chart]:
        return [
            self.state_chart(
                "Policy", self.performance.policy.actions, ["idle", "serve orders", "make stock"]
            )
        ]

"""FIFO and the thesis's four priority rules."""

from typing import Any

import numpy as np

from lpmdp.mdp.model import FiniteMDP
from lpmdp.mdp.policy import Policy
from lpmdp.mdp.states import Coordinates
from lpmdp.rules.decisions import Decisions
from lpmdp.systems.lost_sales.build import IDLE, ORDERS, STOCK
from lpmdp.systems.lost_sales.closed_forms import fifo
from lpmdp.systems.lost_sales.parameters import LostSalesParameters

RULES = {
    "fifo": "orders and replenishments in order of arrival",
    "orders-first": "policy 1: priority to orders",
    "stock-first": "policy 2: priority to stock",
    "orders-unless-empty": "policy 3: priority to orders unless the stock is empty",
    "orders-unless-low": "policy 4: priority to orders unless at most one unit is in stock",
}
PROTECTED: dict[str, Any] = {
    "orders-first": 0,
    "stock-first": np.inf,
    "orders-unless-empty": 1,
    "orders-unless-low": 2,
}
"""Under each priority rule, the stock comes first while it is below this level."""


def by_priority(name: str, top: int, points: Coordinates) -> Decisions:
    """The decisions of a rule in `PROTECTED`, at the base stock `top`."""
    orders, stock = points
    refill = (stock < top) & ((orders == 0) | (stock < PROTECTED[name]))
    return Decisions.certain(np.where(refill, STOCK, np.where(orders > 0, ORDERS, IDLE)).ravel())


def order_capacity(system: LostSalesParameters, name: str, top: int) -> float:
    """The share of time that a rule gives to a long order queue. It is stable if the orders need less."""
    ratio, level = system.stock.demand_rate / system.stock.production_rate, min(PROTECTED[name], top)
    with np.errstate(over="ignore"):
        return float(1 / (ratio ** np.arange(level + 1.0)).sum())


def fifo_figures(system: LostSalesParameters) -> dict[str, float]:
    """FIFO's long-run cost and measures, from the product form."""
    queue, stock = fifo(system), system.stock
    lost = stock.demand_rate * (1 - queue.fill_rate)
    return {
        "cost": queue.cost,
        "fill_rate": queue.fill_rate,
        "waiting_orders": queue.waiting_orders,
        "mean_stock": queue.mean_stock,
        "lost_sales": lost,
        "waiting_cost": system.orders.waiting_cost * queue.waiting_orders,
        "holding_cost": stock.holding_cost * queue.mean_stock,
        "lost_sale_cost": stock.lost_sale_cost * lost,
        "utilisation": queue.order_load + queue.throughput / stock.production_rate,
        "order_sojourn": queue.order_sojourn,
        "replenishment_sojourn": queue.replenishment_sojourn,
    }


def processor_sharing(mdp: FiniteMDP) -> Policy:
    """Share the machine equally among all jobs. With one production rate this has FIFO's long-run law."""
    orders, stock = (mdp.grid.flat(x)[mdp.owners] for x in mdp.grid.mesh())
    jobs = np.choose(mdp.actions, [0, orders, stock.max() - stock])
    return Policy.from_weights(mdp, jobs.astype(float), mdp.offsets[:-1])

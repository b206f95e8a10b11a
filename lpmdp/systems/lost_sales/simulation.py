"""The lost-sales system's events. Waiting orders are the backlog of a class that holds no stock."""

import numpy as np

from lpmdp.mdp.policy import unavailable
from lpmdp.mdp.states import Coordinates, Grid
from lpmdp.rules.decisions import Decisions, left_out
from lpmdp.rules.rule import Rule
from lpmdp.simulation.sampling import Samples, Sampling
from lpmdp.systems.lost_sales.build import ACTIONS, COLUMNS, available
from lpmdp.systems.lost_sales.parameters import LostSalesParameters
from lpmdp.systems.queues import events


def simulate(system: LostSalesParameters, top: int, rule: Rule, sampling: Sampling) -> Samples:
    """Observations of a rule's cost and measures at the base stock `top`, with no limit on orders."""
    orders, stock = system.orders, system.stock

    def decide(levels: Coordinates) -> Decisions:
        grid = Grid(COLUMNS, (-levels[0].ravel(), levels[1].ravel()))
        found, allowed = rule.system.decide(rule, grid.mesh()), available(system, top, grid)
        if found.missing.any():
            raise left_out(grid[int(np.flatnonzero(found.missing)[-1])])
        for (codes,) in found.actions:
            if not (legal := np.choose(codes, allowed)).all():
                state = int(np.flatnonzero(~legal)[-1])
                choices = [name for name, mask in zip(ACTIONS, allowed, strict=True) if mask[state]]
                raise unavailable(ACTIONS[codes[state]], grid[state], choices)
        return found

    queue = events.Queue(
        demand_rates=[orders.arrival_rate, stock.demand_rate],
        production_rates=[orders.production_rate, stock.production_rate],
        start=[0, top],
        floors=[events.NO_FLOOR, 0],
        ceilings=[0, top],
        discount=system.criterion.discount,
        decide=decide if rule.decide else None,
        targets=[0, top],
    )
    seen = events.observe(queue, sampling)
    waiting, held, lost = seen[:, events.BACKLOG, 0], seen[:, events.STOCK, 1], seen[:, events.LOST, 1]
    cost = orders.waiting_cost * waiting + stock.holding_cost * held + stock.lost_sale_cost * lost
    return {
        "cost": cost * system.criterion.span,
        "fill_rate": seen[:, events.IN_STOCK, 1],
        "waiting_orders": waiting,
        "mean_stock": held,
        "lost_sales": lost,
        "utilisation": seen[:, events.BUSY].sum(axis=1),
    }

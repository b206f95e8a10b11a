"""The lost-sales system's events. Waiting orders are the backlog of a class that holds no stock."""

import numpy as np

from lpmdp.mdp.policy import unavailable
from lpmdp.mdp.states import Grid, Ints
from lpmdp.systems import queue_events as events
from lpmdp.systems.base import Schedule
from lpmdp.systems.lost_sales.build import ACTIONS, COLUMNS, available
from lpmdp.systems.lost_sales.parameters import LostSalesParameters
from lpmdp.systems.sampling import Plan, Samples


def simulate(system: LostSalesParameters, top: int, schedule: Schedule, plan: Plan) -> Samples:
    orders, stock = system.orders, system.stock

    def actions(levels: Grid) -> Ints:
        assert schedule.actions is not None
        grid = Grid(COLUMNS, (-levels.axes[0], levels.axes[1]))
        codes, allowed = schedule.actions(grid), available(system, top, grid)
        if not (legal := np.choose(codes, allowed)).all():
            state = int(np.flatnonzero(~legal)[-1])
            choices = [name for name, mask in zip(ACTIONS, allowed, strict=True) if mask[state]]
            raise unavailable(ACTIONS[codes[state]], grid[state], choices)
        return codes

    queue = events.Queue(
        demand_rates=[orders.arrival_rate, stock.demand_rate],
        production_rates=[orders.production_rate, stock.production_rate],
        start=[0, top],
        floors=[events.NO_FLOOR, 0],
        ceilings=[0, top],
        discount=system.discount_rate or 0.0,
        actions=actions if schedule.actions else None,
        targets=[0, top],
        choices=events.randomised(schedule.source, [-1, 1]),
    )
    seen = events.observe(queue, plan)
    waiting, held, lost = seen[:, events.BACKLOG, 0], seen[:, events.STOCK, 1], seen[:, events.LOST, 1]
    cost = orders.waiting_cost * waiting + stock.holding_cost * held + stock.lost_sale_cost * lost
    return {
        "cost": cost / (queue.discount or 1.0),
        "fill_rate": seen[:, events.IN_STOCK, 1],
        "waiting_orders": waiting,
        "mean_stock": held,
        "lost_sales": lost,
        "utilisation": seen[:, events.BUSY].sum(axis=1),
    }

"""The lost-sales system with a bounded order queue, as a finite MDP."""

import numpy as np

from lpmdp.mdp.lattice import Action, Move, OnAction, OnGrid, assemble
from lpmdp.mdp.limits import require_room
from lpmdp.mdp.model import FiniteMDP, Hints, Measure
from lpmdp.mdp.states import Grid, Mask
from lpmdp.systems.lost_sales.parameters import LostSalesParameters, OrderLimit

ACTIONS = ("idle", "orders", "stock")
IDLE, ORDERS, STOCK = range(3)
COLUMNS = ("orders", "stock")


def available(system: LostSalesParameters, top: int, grid: Grid) -> list[Mask]:
    """Where each of `ACTIONS` may be taken."""
    n, s = grid.mesh()
    return [grid.flat(mask) for mask in (system.idling | (n == 0) & (s == top), n > 0, s < top)]


def build(system: LostSalesParameters, top: int, wall: OrderLimit) -> FiniteMDP:
    """The finite MDP with at most `top` in stock and `wall.orders` waiting."""
    orders, stock = system.orders, system.stock
    remedy = "Lower base_stock or truncation.orders, or raise the tolerance."
    require_room("The model", (wall.orders + 1) * (top + 1), 3, 3, remedy)
    grid = Grid(COLUMNS, (np.arange(wall.orders + 1), np.arange(top + 1)))
    n, s = grid.mesh()
    everywhere = np.ones(len(grid), dtype=bool)
    events = [
        Move.along(grid, 0, 1, orders.arrival_rate, grid.flat(n < wall.orders)),
        Move.along(grid, 1, -1, stock.demand_rate, grid.flat(s > 0)),
    ]
    events = [event for event in events if event.rate]
    idle, serve, refill = available(system, top, grid)
    offsets, actions, rates = assemble(
        [
            Action(idle, events),
            Action(serve, [*events, Move.along(grid, 0, -1, orders.production_rate, everywhere)]),
            Action(refill, [*events, Move.along(grid, 1, 1, stock.production_rate, everywhere)]),
        ]
    )
    lost = np.where(s == 0, stock.demand_rate, 0.0)
    costs = {
        "waiting_cost": orders.waiting_cost * n,
        "holding_cost": stock.holding_cost * s,
        "lost_sale_cost": stock.lost_sale_cost * lost,
        "wall": np.where(
            n == wall.orders, orders.arrival_rate * _price_of_an_order(system, wall.orders), 0.0
        ),
    }
    tracked = {"fill_rate": s > 0, "waiting_orders": n, "mean_stock": s, "lost_sales": lost, **costs}
    measures: dict[str, Measure] = {name: OnGrid(grid, values) for name, values in tracked.items()}
    measures["utilisation"] = OnAction(actions, np.array([0.0, 1.0, 1.0]))
    components = tuple(name for name in costs if name != "wall" or wall.charge_walls)
    return FiniteMDP(
        states=grid,
        action_labels=ACTIONS,
        offsets=offsets,
        actions=actions,
        transitions=rates,
        cost=np.repeat(grid.flat(sum(costs[name] for name in components)), np.diff(offsets)).astype(float),
        measures=measures,
        components=components,
        walls=("wall",),
        start=top,
        criterion=system.criterion,
        hints=Hints(actions=grid.flat(np.where(n > 0, ORDERS, np.where(s < top, STOCK, IDLE)))),
    )


def _price_of_an_order(system: LostSalesParameters, waiting: int) -> float:
    """Each order in the queue waits one busy period longer, and the stock loses one job's worth of parts."""
    orders, stock = system.orders, system.stock
    displaced = stock.lost_sale_cost * stock.production_rate / orders.production_rate
    busy_period = 1 / max(orders.production_rate - orders.arrival_rate, 1e-300)
    time = (waiting + 1) * busy_period
    if not system.criterion.has_gain:
        time = min(time, system.criterion.span)
    return orders.waiting_cost * time + displaced

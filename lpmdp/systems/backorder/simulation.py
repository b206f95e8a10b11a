"""The backorder system's events, and its measures from what the simulator observes."""

from lpmdp.mdp.model import measure_name
from lpmdp.systems import queue_events as events
from lpmdp.systems.backorder.parameters import BackorderParameters
from lpmdp.systems.base import Schedule
from lpmdp.systems.sampling import Plan, Samples


def simulate(system: BackorderParameters, schedule: Schedule, plan: Plan) -> Samples:
    products, count = system.products, len(system.products)
    queue = events.Queue(
        demand_rates=[product.demand_rate for product in products],
        production_rates=[product.production_rate for product in products],
        start=[0] * count,
        floors=[events.NO_FLOOR] * count,
        ceilings=[-events.NO_FLOOR] * count,
        discount=system.discount_rate or 0.0,
        actions=schedule.actions,
        targets=schedule.levels or (),
        choices=events.randomised(schedule.source, [1] * count),
    )
    seen = events.observe(queue, plan)
    cost = seen[:, events.STOCK] @ [product.holding_cost for product in products]
    cost += seen[:, events.BACKLOG] @ [product.backorder_cost for product in products]
    samples = {"cost": cost / (queue.discount or 1.0), "utilisation": seen[:, events.BUSY].sum(axis=1)}
    statistics = {"fill_rate": events.IN_STOCK, "mean_stock": events.STOCK, "mean_backlog": events.BACKLOG}
    for k, product in enumerate(products):
        samples |= {measure_name(name, product.name): seen[:, row, k] for name, row in statistics.items()}
    return samples

"""The backorder system's events, and its measures from what the simulator observes."""

from dataclasses import replace

from lpmdp.mdp.model import measure_name
from lpmdp.rules.rule import Rule
from lpmdp.simulation.sampling import Observations, Sampling
from lpmdp.systems.backorder.parameters import BackorderParameters
from lpmdp.systems.queues import events


def simulate(system: BackorderParameters, rule: Rule, sampling: Sampling) -> Observations:
    """Observations of a rule's cost and measures, with no truncation."""
    products, count = system.products, len(system.products)
    queue = events.Queue(
        demand_rates=[product.demand_rate for product in products],
        production_rates=[product.production_rate for product in products],
        start=[0] * count,
        floors=[events.NO_FLOOR] * count,
        ceilings=[-events.NO_FLOOR] * count,
        discount=system.criterion.discount,
        decide=rule.decide,
        targets=rule.levels.get("hedging_point", ()),
    )
    seen = events.observe(queue, sampling)
    cost = seen[:, events.STOCK] @ [product.holding_cost for product in products]
    cost += seen[:, events.BACKLOG] @ [product.backorder_cost for product in products]
    samples = {"cost": cost * system.criterion.span, "utilisation": seen[:, events.BUSY].sum(axis=1)}
    statistics = {"fill_rate": events.IN_STOCK, "mean_stock": events.STOCK, "mean_backlog": events.BACKLOG}
    for k, product in enumerate(products):
        samples |= {measure_name(name, product.name): seen[:, row, k] for name, row in statistics.items()}
    changeovers = seen[:, events.CHANGEOVERS].sum(axis=1)
    return replace(Observations.of_stretches(samples, system.criterion), changeovers=changeovers)

"""Random unreliable machines. The size is the number of parts, and the asymmetry that of backorder costs."""

from typing import Any

from lpmdp.base.families import Family, InstanceRequest, short


def _parameters(draw: InstanceRequest) -> dict[str, Any]:
    demands, rates = draw.rates(draw.size)
    backorder_costs = draw.graded(draw.uniform(4, 12))
    down = draw.uniform(0.05, 0.2)
    products = [
        {
            "demand_rate": short(demand * (1 - down)),
            "holding_cost": draw.uniform(0.5, 1.5),
            "backorder_cost": cost,
        }
        for demand, cost in zip(demands, backorder_costs, strict=True)
    ]
    machine = {"production_rates": rates, "failure_rate": short(down / (1 - down)), "repair_rate": 1.0}
    return {"products": products, "machines": [machine]}


FAMILY = Family(_parameters, default_size=1, greatest_size=3)

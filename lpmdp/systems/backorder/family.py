"""Random backorder systems. The size is the number of products, and the asymmetry that of backorder costs."""

from typing import Any

from lpmdp.base.families import Family, InstanceRequest, short


def _parameters(draw: InstanceRequest) -> dict[str, Any]:
    demands, rates = draw.rates(draw.size)
    backorder_costs = draw.graded(draw.uniform(4, 12))
    products = [
        {
            "demand_rate": short(demand),
            "holding_cost": draw.uniform(0.5, 1.5),
            "backorder_cost": cost,
            "production_rate": rate,
        }
        for demand, rate, cost in zip(demands, rates, backorder_costs, strict=True)
    ]
    return {"products": products}


FAMILY = Family(_parameters, default_size=2, greatest_size=4)

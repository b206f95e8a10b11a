"""Random lost-sales systems. The size is the base stock; a lost sale costs 10 asymmetries of holding."""

from typing import Any

from lpmdp.base.families import Family, InstanceRequest, short


def _parameters(draw: InstanceRequest) -> dict[str, Any]:
    demands, rates = draw.rates(2)
    waiting, holding = draw.uniform(0.5, 1.5), draw.uniform(0.5, 1.5)
    orders = {"arrival_rate": short(demands[0]), "production_rate": rates[0], "waiting_cost": waiting}
    stock = {
        "demand_rate": short(demands[1]),
        "production_rate": rates[1],
        "holding_cost": holding,
        "lost_sale_cost": short(10 * draw.asymmetry * holding),
    }
    return {"base_stock": draw.size, "idling": True, "orders": orders, "stock": stock}


FAMILY = Family(_parameters, default_size=8, greatest_size=500)

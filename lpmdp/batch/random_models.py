"""Seeded random instances of the three systems, by load, cost asymmetry and size."""

from random import Random
from typing import Any

from lpmdp.errors import InputError, choice

SIZES = {"backorder": (2, 4), "lost-sales": (8, 500), "fluid": (1, 3)}
"""The default and the greatest size: products for the backorder and fluid systems, else the base stock."""


def require_valid(system: str, load: float, asymmetry: float, size: float) -> None:
    choice("system", system, SIZES)
    if not 0.01 <= load <= 0.99:
        raise InputError(f"load must lie between 0.01 and 0.99, got {load:g}.")
    if not 1 <= asymmetry <= 1000:
        raise InputError(f"asymmetry must lie between 1 and 1000, got {asymmetry:g}.")
    if size not in range(1, SIZES[system][1] + 1):
        raise InputError(
            f"size must be a whole number from 1 to {SIZES[system][1]} for {system}, got {size:g}."
        )


def random_instance(
    system: str, load: float, asymmetry: float, size: int, seed: int, number: int
) -> dict[str, Any]:
    """The keys of an instance file. Parameters have four digits, so that they are exact in any format.

    `asymmetry` is the ratio of the highest to the lowest backorder cost, or for lost sales a tenth of the
    cost of a lost sale over that of holding. Only `Random.random` is used, whose stream Python keeps fixed.
    """
    stream = Random(f"{system} {float(load)} {float(asymmetry)} {size} {seed} {number}")

    def draw(low: float, high: float) -> float:
        return short(low + (high - low) * stream.random())

    def short(value: float) -> float:
        return float(f"{value:.4g}")

    count = 2 if system == "lost-sales" else size
    weights, rates = [draw(1, 2) for _ in range(count)], [draw(1, 2) for _ in range(count)]
    demands = [load * weight / sum(weights) * rate for weight, rate in zip(weights, rates, strict=True)]
    if system == "lost-sales":
        orders = {
            "arrival_rate": short(demands[0]),
            "production_rate": rates[0],
            "waiting_cost": draw(0.5, 1.5),
        }
        holding = draw(0.5, 1.5)
        stock = {"demand_rate": short(demands[1]), "production_rate": rates[1], "holding_cost": holding}
        stock["lost_sale_cost"] = short(10 * asymmetry * holding)
        return {
            "format": 1,
            "model": system,
            "base_stock": size,
            "idling": True,
            "orders": orders,
            "stock": stock,
        }
    cheapest, down = draw(4, 12), draw(0.05, 0.2) if system == "fluid" else 0.0
    products = [
        {
            "demand_rate": short(demand * (1 - down)),
            "holding_cost": draw(0.5, 1.5),
            "backorder_cost": short(cheapest * asymmetry ** (1 - k / max(count - 1, 1))),
        }
        for k, demand in enumerate(demands)
    ]
    if system == "backorder":
        products = [
            product | {"production_rate": rate} for product, rate in zip(products, rates, strict=True)
        ]
        return {"format": 1, "model": system, "products": products}
    machine = {"production_rates": rates, "failure_rate": short(down / (1 - down)), "repair_rate": 1.0}
    return {"format": 1, "model": system, "products": products, "machines": [machine]}

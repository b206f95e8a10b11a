"""Closed forms for the backorder system under average cost."""

from collections.abc import Sequence
from math import floor, log

from lpmdp.errors import InputError
from lpmdp.systems.backorder.parameters import Product

__all__ = [
    "base_stock",
    "base_stock_cost",
    "is_stable",
    "line_is_zero",
    "service_time_line",
    "switching_line",
]


def is_stable(products: Sequence[Product]) -> bool:
    """Whether some policy has finite average cost: the sum of lambda / mu is below 1."""
    return sum(product.load for product in products) < 1


def quantile(tail: float, ratio: float) -> float:
    """The z at which ratio^z = tail. Its floor is the optimal level; at a whole number, z - 1 ties."""
    if ratio >= 1:
        raise InputError(f"The closed form needs a load below 1, got {ratio:g}. Lower the demand_rate.")
    return max(0.0, log(tail) / log(ratio)) if ratio > 0 else 0.0


def base_stock_level(product: Product) -> float:
    """The optimal base stock before it is rounded down."""
    return quantile(product.critical_tail, product.load)


def base_stock(product: Product) -> int:
    """The optimal base stock of a product alone on the machine: floor(ln(h / (h + b)) / ln rho)."""
    return floor(base_stock_level(product))


def base_stock_cost(product: Product, level: int | None = None) -> float:
    """Its average cost, by default at the optimal level. The shortfall below z is an M/M/1 queue."""
    best = base_stock(product)
    z, rho = best if level is None else level, product.load
    if z < 0:
        raise InputError(f"level must be at least 0, got {z}.")
    backlog = rho ** (z + 1) / (1 - rho)
    return product.holding_cost * (z - rho / (1 - rho) + backlog) + product.backorder_cost * backlog


def line_tail(first: Product, second: Product) -> float:
    """(h1 + b2 mu2 / mu1) / (h1 + b1), where product 1 is the one with the larger b mu."""
    high, low = ranked(first, second)
    return (high.holding_cost + low.priority / high.production_rate) / (
        high.holding_cost + high.backorder_cost
    )


def switching_level(first: Product, second: Product) -> float:
    """Theorem 1's line before it is rounded down."""
    return quantile(line_tail(first, second), ranked(first, second)[0].load)


def switching_line(first: Product, second: Product) -> int:
    """Theorem 1: while the other product is backlogged, make the one with the larger b mu below this."""
    return floor(switching_level(first, second))


def line_is_zero(first: Product, second: Product) -> bool:
    """Corollary 3: the line is at 0 exactly when h1 mu1 - h1 lambda1 > b1 lambda1 - b2 mu2."""
    high, low = ranked(first, second)
    spare = high.holding_cost * (high.production_rate - high.demand_rate)
    return spare > high.backorder_cost * high.demand_rate - low.priority


def service_time_line(first: Product, second: Product) -> int:
    """Section 5.2: the line of myopic allocation that looks one service time ahead."""
    high = ranked(first, second)[0]
    ratio = high.demand_rate / (high.demand_rate + high.production_rate)
    return floor(quantile(line_tail(first, second), ratio))


def ranked(first: Product, second: Product) -> tuple[Product, Product]:
    """The two products, with the larger b mu first."""
    return (first, second) if first.priority >= second.priority else (second, first)

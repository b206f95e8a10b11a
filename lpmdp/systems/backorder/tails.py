"""What is known of deep backlog without solving: how fast its tail falls, and what it costs."""

from collections.abc import Sequence
from math import ceil, factorial, inf, log, prod

import numpy as np
from scipy.optimize import brentq

from lpmdp.mdp.states import Coordinates, Floats
from lpmdp.systems.backorder.closed_forms import quantile
from lpmdp.systems.backorder.parameters import BackorderParameters, Product


def wall_price(system: BackorderParameters, k: int, x: Coordinates) -> Floats:
    """What one more unit of product k's backlog would cost in each of some states.

    Deep in backlog the b mu rule is optimal, and the cost rate is the sum over j of
    (b_j mu_j - b_(j+1) mu_(j+1)) W_j, with W_j the workload of the j highest priorities. Each W_j drains
    at rate 1 - rho_j, so extra work w costs w W_j / (1 - rho_j). Discounting caps the total at b / alpha.
    """
    products, order, own = system.products, system.by_priority, system.products[k]
    # Demands pile up beyond the wall for as long as the slowest job lasts.
    slowest = min(p.production_rate for p in products if p.demand_rate or p is own)
    work, load, price = np.array(1 / slowest), 0.0, np.array(0.0)
    for rank, j in enumerate(order):
        work = work + np.maximum(1 - x[j], 0) / products[j].production_rate
        load += products[j].load
        if k in order[: rank + 1]:
            below = products[order[rank + 1]].priority if rank + 1 < len(order) else 0.0
            price = price + (products[j].priority - below) * work / max(1 - load, 1e-12)
    price = price / own.production_rate
    return (
        price if system.criterion.has_gain else np.minimum(price, own.backorder_cost * system.criterion.span)
    )


def spell_price(system: BackorderParameters, k: int, x: Coordinates, surcharge: float) -> Floats:
    """`wall_price` under side constraints, whose shadow prices add up to `surcharge` to the cost rate.

    They can make it pay to neglect any product, so no order of service is assumed. One more job lengthens
    the busy spell by 1 / (mu (1 - rho)), at no more than the present cost rate.
    """
    rate = surcharge + sum(p.backorder_cost * np.maximum(1 - x[j], 0) for j, p in enumerate(system.products))
    spell = 1 / (system.products[k].production_rate * (1 - system.load))
    return np.asarray(rate * spell)


def backlog_values(system: BackorderParameters, x: Coordinates) -> Floats:
    """Roughly the values deep in backlog, by the same reasoning: each W_j costs W_j^2 / (2 (1 - rho_j))."""
    products, order = system.products, system.by_priority
    work, load, values = np.array(0.0), 0.0, np.array(0.0)
    for rank, j in enumerate(order):
        work = work + np.maximum(2 - x[j], 0) / products[j].production_rate
        load += products[j].load
        below = products[order[rank + 1]].priority if rank + 1 < len(order) else 0.0
        values = values + (products[j].priority - below) * work**2 / (2 * (1 - load))
    return values


def alone_level(product: Product, load: float) -> float:
    """A product's base stock if its shortfall were an M/M/1 queue of this load."""
    return quantile(product.critical_tail, load)


def shared_load(system: BackorderParameters, product: Product) -> float:
    """The load of a product on the time that the others leave it."""
    return product.load / (1 - system.load + product.load)


def decay_rate(products: Sequence[Product]) -> float:
    """theta, where the chance that these products' workload exceeds w falls like exp(-theta w)."""
    active = [product for product in products if product.demand_rate]
    if not active:
        return inf

    def excess(theta: float) -> float:
        return sum(p.demand_rate / (p.production_rate - theta) for p in active) - 1

    top = min(p.production_rate - p.demand_rate / 2 for p in active) * (1 - 1e-15)
    return brentq(excess, 0.0, top) if excess(top) > 0 else top


def reaches(system: BackorderParameters) -> list[float]:
    """For each product, the backlog over which the workload's tail falls by the factor e."""
    theta = decay_rate(system.products)
    return [product.production_rate / theta for product in system.products]


def backlog_ratios(system: BackorderParameters, any_last: bool = False) -> list[float]:
    """For each product, a guess at the ratio by which the tail of its backlog falls with each unit.

    With `any_last`, each is taken to have the lowest priority.
    """
    ratios = []
    for product in system.products:
        # A backlog waits only for the products of at least its priority.
        ahead = [other for other in system.products if any_last or other.priority >= product.priority]
        load, ratio = sum(other.load for other in ahead), 1.0
        if load < 1:
            # Behind a slow product, a fast one's backlog falls off far more slowly than the load suggests.
            tail = max(load, 1 - decay_rate(ahead) / product.production_rate)
            ratio = max(product.load / (1 - load + product.load), tail**1.5)
        if not system.criterion.has_gain:
            ratio = min(ratio, product.demand_rate / (product.demand_rate + system.criterion.discount))
        ratios.append(ratio)
    return ratios


def depth_for(ratio: float, tolerance: float) -> int:
    """A guess at the depth that a backlog needs, if its tail falls by `ratio` with each unit."""
    return ceil(log(tolerance / 30) / log(ratio)) + 1


def first_box(system: BackorderParameters, tolerance: float) -> tuple[list[int], list[int]]:
    """A guess at the depth and height that each axis needs. It is then tested, and grown if it is short."""
    depths, heights = [], []
    for product, ratio in zip(system.products, backlog_ratios(system), strict=True):
        depth = depth_for(ratio, tolerance) if product.demand_rate else 0
        depths.append(depth if system.load < 1 else min(depth, 100))
        heights.append(int(alone_level(product, shared_load(system, product))) + 3 if system.load < 1 else 8)
    return depths, heights


def box_states(system: BackorderParameters, tolerance: float) -> int:
    """About how many states a box needs for this tolerance."""
    return prod(depth + height + 1 for depth, height in zip(*first_box(system, tolerance), strict=True))


def likely_states(system: BackorderParameters, tolerance: float) -> int:
    """About how many of them are likely. They fill a corner of the box, which is a simplex if it is deep."""
    count = sum(product.demand_rate > 0 for product in system.products)
    return box_states(system, tolerance) * 2 ** max(count - 2, 0) // factorial(count)

"""Named scheduling rules. Each idles once every product has reached its level in the hedging point."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from lpmdp.rules.index import IndexRule
from lpmdp.systems.backorder.parameters import BackorderParameters, Product

LookAhead = Literal["service", "sojourn"]


def myopic_index(
    product: Product, x: NDArray[Any], look_ahead: LookAhead, stretch: float = 1.0
) -> NDArray[Any]:
    """mu times the change in expected cost, `stretch` look-ahead times from now, from having one more unit.

    The demand D during an exponential time is geometric, with P(D > x) = ratio^(x + 1).
    """
    demand, rate = product.demand_rate, product.production_rate
    ratio = demand / (demand + rate) if look_ahead == "service" else min(product.load, 1.0)
    short = (stretch * ratio / (1 + (stretch - 1) * ratio)) ** np.maximum(x + 1, 0)
    return rate * (product.holding_cost - (product.holding_cost + product.urgency) * short)


def myopic_rule(
    system: BackorderParameters, levels: Sequence[int], look_ahead: LookAhead, stretch: float = 1.0
) -> IndexRule:
    """Among the products below their level, make the one of lowest `myopic_index`."""
    pairs = zip(system.products, levels, strict=True)
    return IndexRule([myopic_index(p, np.arange(-1, z), look_ahead, stretch).tolist() for p, z in pairs])


def priority_rule(system: BackorderParameters, levels: Sequence[int]) -> IndexRule:
    """Among the products below their level, make the one with the largest b mu."""
    pairs = zip(system.products, levels, strict=True)
    return IndexRule([[-product.urgency * product.production_rate] * (z + 1) for product, z in pairs])


def longest_queue_rule(system: BackorderParameters, levels: Sequence[int]) -> IndexRule:
    """Make the product furthest below its level; of equals, the one with the larger b mu."""
    pairs = zip(levels, np.argsort(system.by_priority) / len(levels), strict=True)
    return IndexRule([[x - z + tie for x in range(-1, z)] for z, tie in pairs], slope=1.0)


def myopic_line(system: BackorderParameters, look_ahead: LookAhead) -> int:
    """For two products: the stock of the higher priority at which the rule turns to the other's backlog."""
    high, low = (system.products[k] for k in system.by_priority)
    backlogged, level = myopic_index(low, np.array(-1), look_ahead), 0
    while myopic_index(high, np.array(level), look_ahead) < backlogged:
        level += 1
    return level

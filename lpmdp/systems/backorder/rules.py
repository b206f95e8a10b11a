"""Named scheduling rules. Each idles once every product has reached its level in the hedging point."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from lpmdp.mdp.states import Ints, Lattice
from lpmdp.systems.backorder.parameters import BackorderParameters, Product


def myopic_index(
    product: Product, x: NDArray[Any], look_ahead: Literal["service", "sojourn"]
) -> NDArray[Any]:
    """mu times the change in expected cost, one look-ahead time from now, from having one more unit.

    The demand D during an exponential time is geometric, with P(D > x) = ratio^(x + 1).
    """
    demand, rate = product.demand_rate, product.production_rate
    ratio = demand / (demand + rate) if look_ahead == "service" else min(product.load, 1.0)
    short = ratio ** np.maximum(x + 1, 0)
    return rate * (product.holding_cost - (product.holding_cost + product.backorder_cost) * short)


def lowest_index(grid: Lattice, indices: Sequence[NDArray[Any]], levels: Sequence[int]) -> Ints:
    """Action codes: among the products below their level, make the one of lowest index."""
    best, actions = np.full(grid.shape, np.inf), np.zeros(grid.shape, dtype=np.int16)
    for k, (x, index) in enumerate(zip(grid.mesh(), indices, strict=True)):
        index = np.where(x < levels[k], index, np.inf)
        np.copyto(actions, k + 1, where=index < best)
        np.minimum(best, index, out=best)
    return actions.ravel()


def myopic_actions(
    system: BackorderParameters,
    grid: Lattice,
    levels: Sequence[int],
    look_ahead: Literal["service", "sojourn"],
) -> Ints:
    """Among the products below their level, make the one of lowest `myopic_index`."""
    indices = [myopic_index(p, x, look_ahead) for p, x in zip(system.products, grid.mesh(), strict=True)]
    return lowest_index(grid, indices, levels)


def priority_actions(system: BackorderParameters, grid: Lattice, levels: Sequence[int]) -> Ints:
    """Among the products below their level, make the one with the largest b mu."""
    return lowest_index(grid, [np.array(-product.priority) for product in system.products], levels)


def longest_queue_actions(system: BackorderParameters, grid: Lattice, levels: Sequence[int]) -> Ints:
    """Make the product furthest below its level; of equals, the one with the larger b mu."""
    ties = np.argsort(system.by_priority) / len(levels)
    return lowest_index(
        grid, [x - z + tie for x, z, tie in zip(grid.mesh(), levels, ties, strict=True)], levels
    )


def myopic_line(system: BackorderParameters, look_ahead: Literal["service", "sojourn"]) -> int:
    """For two products: the stock of the higher priority at which the rule turns to the other's backlog."""
    high, low = (system.products[k] for k in system.by_priority)
    backlogged, level = myopic_index(low, np.array(-1), look_ahead), 0
    while myopic_index(high, np.array(level), look_ahead) < backlogged:
        level += 1
    return level

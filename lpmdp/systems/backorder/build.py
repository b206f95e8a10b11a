"""The backorder system on a box, as a finite MDP."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import ceil, inf, log, prod

import numpy as np
from scipy.optimize import brentq

from lpmdp.mdp.lattice import Action, Move, OnAction, OnGrid, assemble
from lpmdp.mdp.limits import require_room
from lpmdp.mdp.model import FiniteMDP, Hints, Measure, measure_name
from lpmdp.mdp.states import Floats, Grid, Ints
from lpmdp.systems.backorder.closed_forms import quantile
from lpmdp.systems.backorder.parameters import BackorderParameters, Box, Product
from lpmdp.systems.backorder.rules import myopic_actions


def build(system: BackorderParameters, box: Box, what: str = "The truncation box") -> FiniteMDP:
    """`what` names the box in a refusal."""
    products, count = system.products, len(system.products)
    # Stock of a product that nobody buys would stay for ever, and is never worth making.
    upper = [top if product.demand_rate else 0 for product, top in zip(products, box.upper, strict=True)]
    require_room(
        what,
        prod(top - bottom + 1 for bottom, top in zip(box.lower, upper, strict=True)),
        count + 1,
        count + 1,
        "Give a smaller truncation, or leave it out and raise the tolerance.",
    )
    axes = tuple(np.arange(bottom, top + 1) for bottom, top in zip(box.lower, upper, strict=True))
    grid = Grid(tuple(f"x{k + 1}" for k in range(count)), axes)
    x, everywhere = grid.mesh(), np.ones(len(grid), dtype=bool)

    demands = [
        Move.along(grid, k, -1, product.demand_rate, grid.flat(x[k] > box.lower[k]))
        for k, product in enumerate(products)
        if product.demand_rate
    ]
    making = [
        Action(grid.flat(x[k] < upper[k]), [*demands, Move.along(grid, k, 1, p.production_rate, everywhere)])
        for k, p in enumerate(products)
    ]
    offsets, actions, rates = assemble([Action(everywhere, demands), *making])

    measures: dict[str, Measure] = {"utilisation": OnAction(actions, np.sign(np.arange(count + 1.0)))}
    cost, components = np.zeros(grid.shape), []
    for k, product in enumerate(products):
        stock, backlog = np.maximum(x[k], 0), np.maximum(-x[k], 0)
        parts = {
            "holding_cost": product.holding_cost * stock,
            "backorder_cost": product.backorder_cost * backlog,
        }
        tracked = {"fill_rate": x[k] > 0, "mean_stock": stock, "mean_backlog": backlog, **parts}
        for name, values in tracked.items():
            measures[measure_name(name, product.name)] = OnGrid(grid, values)
        measures[measure_name("utilisation", product.name)] = OnAction(actions, np.eye(count + 1)[k + 1])
        measures[measure_name("wall", product.name)] = wall = _Wall(system, grid, k)
        cost += sum(parts.values())
        components += [measure_name(name, product.name) for name in parts]
        if box.charge_walls:
            wall.add_to(cost)
            components.append(measure_name("wall", product.name))

    return FiniteMDP(
        states=grid,
        action_labels=("idle", *system.names),
        offsets=offsets,
        actions=actions,
        transitions=rates,
        cost=np.repeat(cost.ravel(), np.diff(offsets)),
        measures=measures,
        components=tuple(components),
        walls=tuple(measure_name("wall", name) for name in system.names),
        start=grid.index((0,) * count),
        criterion=system.criterion,
        hints=_hints(system, grid),
    )


@dataclass(frozen=True, eq=False)
class _Wall:
    """The demand rate at product k's lower wall, times what one more unit of backlog would cost there.

    Deep in backlog the b mu rule is optimal, and the cost rate is the sum over j of
    (b_j mu_j - b_(j+1) mu_(j+1)) W_j, with W_j the workload of the j highest priorities. Each W_j drains
    at rate 1 - rho_j, so extra work w costs w W_j / (1 - rho_j). Discounting caps the total at b / alpha.
    """

    system: BackorderParameters
    grid: Grid
    k: int

    def add_to(self, cost: Floats) -> None:
        products, order, own = self.system.products, self.system.by_priority, self.system.products[self.k]
        x = np.ix_(*(axis[:1] if j == self.k else axis for j, axis in enumerate(self.grid.axes)))
        # Demands pile up beyond the wall for as long as the slowest job lasts.
        slowest = min(p.production_rate for p in products if p.demand_rate or p is own)
        work, load, price = np.array(1 / slowest), 0.0, np.array(0.0)
        for rank, j in enumerate(order):
            work = work + np.maximum(1 - x[j], 0) / products[j].production_rate
            load += products[j].load
            if self.k in order[: rank + 1]:
                below = products[order[rank + 1]].priority if rank + 1 < len(order) else 0.0
                price = price + (products[j].priority - below) * work / max(1 - load, 1e-12)
        price = price / own.production_rate
        if not self.system.criterion.has_gain:
            price = np.minimum(price, own.backorder_cost * self.system.criterion.span)
        at_wall = tuple(slice(1) if j == self.k else slice(None) for j in range(cost.ndim))
        cost[at_wall] += own.demand_rate * price

    def __call__(self, states: Ints, pairs: Ints) -> Floats:
        values = np.zeros(self.grid.shape)
        self.add_to(values)
        return values.ravel()[states]


def _level(product: Product, load: float) -> float:
    """A product's base stock if its shortfall were an M/M/1 queue of this load."""
    return quantile(product.critical_tail, load)


def _hints(system: BackorderParameters, grid: Grid) -> Hints:
    products = system.products
    if system.load >= 1:
        return Hints()
    # Sharing the machine only raises a product's stock, so the stand-alone levels are recurrent.
    alone = [min(int(_level(p, p.load)), int(axis[-1])) for p, axis in zip(products, grid.axes, strict=True)]
    drain = sum(len(axis) / p.production_rate for p, axis in zip(products, grid.axes, strict=True))
    sell = max(
        (
            (axis[-1] + 3) / p.demand_rate
            for p, axis in zip(products, grid.axes, strict=True)
            if p.demand_rate
        ),
        default=0.0,
    )
    levels = [max(z, int(_level(p, _shared_load(system, p)))) for z, p in zip(alone, products, strict=True)]
    levels = [min(z, int(axis[-1])) for z, axis in zip(levels, grid.axes, strict=True)]
    return Hints(
        reference=grid.index(tuple(alone)),
        horizon=float(drain / (2 * (1 - system.load)) + sell),
        actions=myopic_actions(system, grid, levels, "sojourn"),
    )


def _shared_load(system: BackorderParameters, product: Product) -> float:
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


def first_box(system: BackorderParameters, tolerance: float) -> tuple[list[int], list[int]]:
    """A guess at the depth and height that each axis needs. It is then tested, and grown if it is short."""
    depths, heights = [], []
    for product in system.products:
        # A backlog waits only for the products of at least its priority.
        ahead = [other for other in system.products if other.priority >= product.priority]
        load, ratio = sum(other.load for other in ahead), 1.0
        if load < 1:
            # Behind a slow product, a fast one's backlog falls off far more slowly than the load suggests.
            tail = max(load, 1 - decay_rate(ahead) / product.production_rate)
            ratio = max(product.load / (1 - load + product.load), tail**1.5)
        if not system.criterion.has_gain:
            ratio = min(ratio, product.demand_rate / (product.demand_rate + system.criterion.discount))
        depth = ceil(log(tolerance / 30) / log(ratio)) + 1 if product.demand_rate else 0
        depths.append(depth if system.load < 1 else min(depth, 100))
        heights.append(int(_level(product, _shared_load(system, product))) + 3 if system.load < 1 else 8)
    return depths, heights

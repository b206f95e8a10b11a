"""The backorder system on a box or on its likely states, as a finite MDP."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from math import prod

import numpy as np

from lpmdp.mdp.lattice import Action, Move, OnAction, OnAxis, assemble
from lpmdp.mdp.limits import require_room
from lpmdp.mdp.model import FiniteMDP, Hints, Measure, measure_name
from lpmdp.mdp.states import Coordinates, Floats, Grid, Ints, Lattice, Points
from lpmdp.systems.backorder.parameters import BackorderParameters, Box
from lpmdp.systems.backorder.rules import myopic_rule
from lpmdp.systems.backorder.tails import alone_level, shared_load, wall_price

OVERPRICE = 1.25
"""On likely states a dropped demand pays this many times its price. Their edge is close in places,
and at too low a price the optimiser would steer into it."""

Price = Callable[[int, Coordinates], Floats]
"""What one more unit of a product's backlog would cost in each of some states."""


@dataclass(frozen=True, eq=False)
class Neighbours:
    """Products by states: the state with one unit less, and with one more; -1 if there is none."""

    states: Points
    down: Ints
    up: Ints

    @classmethod
    def of(cls, states: Points) -> "Neighbours":
        down = np.array([states.step(k, -1) for k in range(len(states.columns))], dtype=np.int32)
        up = np.full(down.shape, -1, dtype=np.int32)
        for lower, higher in zip(down, up, strict=True):
            (sources,) = np.nonzero(lower >= 0)
            higher[lower[sources]] = sources
        return cls(states, down, up)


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
    x = grid.mesh()
    demands = [
        Move.along(grid, k, -1, p.demand_rate, grid.flat(x[k] > box.lower[k])) for k, p in enumerate(products)
    ]
    making = [
        Move.along(grid, k, 1, p.production_rate, grid.flat(x[k] < upper[k])) for k, p in enumerate(products)
    ]
    return _finite(
        system, grid, demands, making, partial(wall_price, system), float(box.charge_walls) or None
    )


def build_on(system: BackorderParameters, neighbours: Neighbours, price: Price) -> FiniteMDP:
    """The system on its likely states."""
    demands = [
        Move.to(lower, p.demand_rate) for lower, p in zip(neighbours.down, system.products, strict=True)
    ]
    making = [
        Move.to(higher, p.production_rate) for higher, p in zip(neighbours.up, system.products, strict=True)
    ]
    return _finite(system, neighbours.states, demands, making, price, OVERPRICE)


def _finite(
    system: BackorderParameters,
    states: Lattice,
    demands: list[Move],
    making: list[Move],
    price: Price,
    charge: float | None,
) -> FiniteMDP:
    """A dropped demand pays `charge` times its price. With None, the price is only measured."""
    products, count = system.products, len(system.products)
    arrivals = [move for move, product in zip(demands, products, strict=True) if product.demand_rate]
    idling = Action(np.ones(len(states), dtype=bool), arrivals)
    offsets, actions, rates = assemble([idling, *(Action(move.where, [*arrivals, move]) for move in making)])

    measures: dict[str, Measure] = {"utilisation": OnAction(actions, np.sign(np.arange(count + 1.0)))}
    cost, components = np.zeros(len(states)), []
    for k, (product, coordinate) in enumerate(zip(products, states.mesh(), strict=True)):
        x = np.arange(coordinate.min(), coordinate.max() + 1)
        stock, backlog = np.maximum(x, 0), np.maximum(-x, 0)
        parts = {
            "holding_cost": product.holding_cost * stock,
            "backorder_cost": product.backorder_cost * backlog,
        }
        tracked = {"fill_rate": x > 0, "mean_stock": stock, "mean_backlog": backlog, **parts}
        for name, values in tracked.items():
            measures[measure_name(name, product.name)] = OnAxis(states, k, values)
        measures[measure_name("utilisation", product.name)] = OnAction(actions, np.eye(count + 1)[k + 1])
        cost += OnAxis(states, k, parts["holding_cost"] + parts["backorder_cost"]).everywhere()
        components += [measure_name(name, product.name) for name in parts]

        (dropping,) = np.nonzero(~demands[k].where)
        prices = price(k, states.at(dropping)) * product.demand_rate * (charge or 1.0)
        measures[measure_name("wall", product.name)] = _Wall(len(states), dropping, prices)
        if charge:
            cost[dropping] += prices
            components.append(measure_name("wall", product.name))

    return FiniteMDP(
        states=states,
        action_labels=("idle", *system.names),
        offsets=offsets,
        actions=actions,
        transitions=rates,
        cost=np.repeat(cost, np.diff(offsets)),
        measures=measures,
        components=tuple(components),
        walls=tuple(measure_name("wall", name) for name in system.names),
        start=states.index((0,) * count),
        criterion=system.criterion,
        hints=_hints(system, states),
    )


@dataclass(frozen=True, eq=False)
class _Wall:
    """The rate at which a product's demand is dropped, times its price."""

    size: int
    dropping: Ints
    rates: Floats

    def __call__(self, states: Ints, pairs: Ints) -> Floats:
        values = np.zeros(self.size)
        values[self.dropping] = self.rates
        return values[states]


def _hints(system: BackorderParameters, states: Lattice) -> Hints:
    products = system.products
    if system.load >= 1:
        return Hints()
    axes = [range(x.min(), x.max() + 1) for x in states.mesh()]
    # Sharing the machine only raises a product's stock, so the stand-alone levels are recurrent.
    alone = [min(int(alone_level(p, p.load)), int(axis[-1])) for p, axis in zip(products, axes, strict=True)]
    drain = sum(len(axis) / p.production_rate for p, axis in zip(products, axes, strict=True))
    sell = max(
        ((axis[-1] + 3) / p.demand_rate for p, axis in zip(products, axes, strict=True) if p.demand_rate),
        default=0.0,
    )
    levels = [
        max(z, int(alone_level(p, shared_load(system, p)))) for z, p in zip(alone, products, strict=True)
    ]
    levels = [min(z, int(axis[-1])) for z, axis in zip(levels, axes, strict=True)]
    return Hints(
        reference=int(states.nearest(tuple(np.array([alone]).T))[0]),
        horizon=float(drain / (2 * (1 - system.load)) + sell),
        actions=myopic_rule(system, levels, "sojourn")(states.mesh()).likeliest[0],
    )

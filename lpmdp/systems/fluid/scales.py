"""Choose the box and the spacing of the grid from the model's own lengths."""

from dataclasses import dataclass, replace
from functools import lru_cache
from math import ceil

import numpy as np
from scipy.optimize import brentq

from lpmdp.errors import InputError
from lpmdp.mdp.states import Floats, Grid
from lpmdp.systems.fluid import geometry
from lpmdp.systems.fluid.parameters import FluidParameters, ModeChain, Part

DEPTH = 20
"""Decay lengths to each wall. At 8 the forgiven backlog lowers the cost by about 0.5%."""
HEAVY = 0.35
"""A workload is heavy if its `swing` is below this. For one machine that is a load of about 0.93."""


@dataclass(frozen=True, eq=False)
class Scales:
    """For each part: the nodes are `fine` sinh(k step), from `-depth` to `height`."""

    length: Floats
    """The distance over which the probability of a backlog falls by the factor e."""
    fine: Floats
    depth: Floats
    height: Floats
    modes: int

    def grid(self, step: float) -> Grid:
        axes = [
            fine * np.sinh(step * np.arange(-ceil(down / step), ceil(up / step) + 1))
            for fine, down, up in zip(self.fine, *self._extents(), strict=True)
        ]
        return Grid((*(f"x{k + 1}" for k in range(len(axes))), "mode"), (*axes, np.arange(self.modes)))

    def step_for(self, states: int) -> float:
        """The step at which the grid has about this many states, and no fewer."""
        return float((self.modes * np.add(*self._extents()).prod() / states) ** (1 / len(self.fine)))

    def _extents(self) -> tuple[Floats, Floats]:
        return np.arcsinh(self.depth / self.fine), np.arcsinh(self.height / self.fine)

    def widened(self, down: Floats, up: Floats) -> "Scales":
        return replace(self, depth=self.depth * down, height=self.height * up)


def decay_length(environment: ModeChain, weights: Floats, discount: float) -> float:
    """1 / theta, where P(weights . x < -y) falls like exp(-theta y) while every mode raises it at full speed.

    theta is the positive root of: the largest eigenvalue of q - theta diag(speeds) equals alpha.
    """
    speeds = np.array([(points @ weights).max() for points in environment.polytopes])
    if speeds.min() >= -1e-12 * np.abs(speeds).max():
        return 0.0

    def excess(theta: float) -> float:
        return float(np.linalg.eigvals(environment.generator - theta * np.diag(speeds)).real.max()) - discount

    high = 2 * (environment.switching.sum(axis=1).max() + discount) / -speeds.min()
    low = high
    while excess(low) >= 0 and low > 1e-12 * high:
        low /= 2
    if excess(low) >= 0:
        raise InputError("The model is too close to instability for a grid. Raise its capacity a little.")
    return 1 / brentq(excess, low, 2 * low, xtol=1e-14 * low)


@dataclass(frozen=True, eq=False)
class Workload:
    """The sum `decay` . x, in whose units the probability of a backlog falls like exp(-y)."""

    decay: Floats
    drift: float
    """Its mean velocity while every mode raises it at full speed."""
    swing: float
    """How much more it will gain from its best mode than from its worst."""

    def unresolved(self, step: float) -> float:
        """An estimate of the relative error that comes from cells too long to show a swing.

        Such a grid may misplace the workload by half a swing, and the cost is about that of one unit of it.
        """
        return self.swing / 2 * step / (step + self.swing / 2)


@lru_cache(maxsize=64)
def heavy_workload(environment: ModeChain, discount: float) -> Workload | None:
    """The workload of several parts that are close to capacity. One part's grid is fine enough without."""
    ones = np.ones(environment.polytopes[0].shape[1])
    weights = geometry.margin(environment.polytopes, environment.shares, ones, ones)[1]
    speeds = np.array([(points @ weights).max() for points in environment.polytopes])
    drift = float(environment.shares @ speeds)
    if len(ones) == 1 or drift <= 1e-7 * np.abs(speeds).max():
        return None
    swing = float(np.ptp(np.linalg.lstsq(environment.generator, drift - speeds)[0]))
    # Discounting may end the process before a long backlog can build up.
    if swing >= HEAVY * decay_length(environment, weights, discount):
        return None
    length = decay_length(environment, weights, 0.0)
    return Workload(weights / length, drift / length, swing / length)


def scales_of(system: FluidParameters) -> Scales:
    """The lengths that a grid must span and resolve for this system."""
    environment, count, discount = system.environment, len(system.products), system.criterion.discount
    units = np.eye(count)

    def reach(k: int, side: float) -> float:
        """The longest decay length along part k, over the workloads that limit it."""
        lengths = [decay_length(environment, side * units[k], discount)]
        for direction in (units[k], np.ones(count)):
            weights = geometry.margin(
                environment.polytopes, environment.shares, direction, np.full(count, side)
            )[1]
            if weights[k]:
                lengths.append(decay_length(environment, weights, discount) / abs(weights[k]))
        return max(lengths)

    alone = np.array([decay_length(environment, unit, discount) for unit in units])
    length, forced = (np.array([reach(k, side) for k in range(count)]) for side in (1.0, -1.0))
    # A part that is never forced off zero still needs some axis: the distance it covers in one mode.
    speed = np.abs(np.vstack(environment.polytopes)).max(axis=0)
    idle = np.where(speed > 0, speed, 1.0) / (environment.switching.max() + discount or 1.0) / DEPTH
    length = np.where(length > 0, length, np.where(forced > 0, forced, idle))
    ratios = [
        _cost_ratio(part, k, size)
        for k, (part, size) in enumerate(zip(system.products, length, strict=True), 1)
    ]
    height = length * (2 + 1.5 * np.log1p(ratios)) + DEPTH * forced
    fine = 2 * length if count == 1 else np.clip(alone / 2, length / 20, length / 2)
    return Scales(length, fine, DEPTH * length, height, len(environment.names))


def _cost_ratio(part: Part, number: int, length: float) -> float:
    """What backlog costs relative to stock. A callable cost is checked here, at the model's scale."""
    x = length * DEPTH * np.arange(-400, 401) / 400
    try:
        cost = part.cost_rate(x)
    except (ArithmeticError, TypeError, ValueError) as error:
        raise InputError(
            f"products[{number}].cost must give a number for any surplus, but failed: {error}"
        ) from None
    slack = 1e-9 * np.abs(cost).max()
    if not np.isfinite(cost).all():
        raise InputError(
            f"products[{number}].cost is not finite at {x[~np.isfinite(cost)][0]:.4g}. Make it finite."
        )
    if (bend := np.diff(cost, 2)).min() < -slack:
        raise InputError(
            f"products[{number}].cost is not convex near "
            f"{x[1 + bend.argmin()]:.4g}. The theory and the error "
            "estimate need a convex cost."
        )
    cost -= cost[400]
    for end, side in ((0, cost[:400]), (-1, cost[401:])):
        # Each side is judged at its own size, since stock may be far cheaper than backlog.
        if side.min() < -1e-9 * np.abs(side).max():
            raise InputError(
                f"products[{number}].cost must be least at 0, but is less at {x[cost.argmin()]:.4g}. Measure "
                "the surplus from its cheapest level."
            )
        if cost[end] <= 0:
            raise InputError(
                f"products[{number}].cost must grow on both sides of 0, but is no greater at {x[end]:.4g}. "
                "Add a small holding_cost or backorder_cost."
            )
    return float(cost[0] / cost[-1])

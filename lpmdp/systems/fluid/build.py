"""The upwind Markov-chain approximation of equation (12), as a finite MDP.

At velocity v, part i jumps to its next node in the direction of v_i, at rate |v_i| over the distance to
it. Every rate is nonnegative, so the scheme is monotone; the mean drift is exactly v; the error is of first
order in the spacing. A jump out of the box is dropped.

The jumps add variance, which near capacity swamps the model's own on any grid that can be solved. There the
rates are fitted to the workload's tail exp(-t . x): a jump's rate is scaled so that the chain changes that
function exactly as the flow does. This adds drift, so all the rates of the pair are then slowed until the
workload's mean drift is right again. Both factors tend to 1 with the spacing, and stay positive.
"""

from dataclasses import replace
from functools import lru_cache

import numpy as np
from scipy.special import exprel

from lpmdp.mdp.lattice import Action, Move, OnGrid, assemble
from lpmdp.mdp.limits import require_room
from lpmdp.mdp.model import FiniteMDP, Hints, Measure, measure_name
from lpmdp.mdp.states import Floats, Grid, Ints, Mask
from lpmdp.systems.fluid import geometry
from lpmdp.systems.fluid.parameters import FluidParameters, ModeChain
from lpmdp.systems.fluid.scales import heavy_workload


@lru_cache(maxsize=64)
def controls(environment: ModeChain) -> tuple[Floats, Floats]:
    """Every velocity that is an action, and for each a row that marks the modes in which it is."""
    per_mode = [geometry.orthant_vertices(points) for points in environment.polytopes]
    velocities = geometry.distinct(np.vstack(per_mode))
    slack = 1e-9 * np.abs(velocities).max(axis=0)
    offered = [[(np.abs(own - v) <= slack).all(axis=1).any() for own in per_mode] for v in velocities]
    return velocities, np.array(offered)


def action_labels(environment: ModeChain) -> tuple[tuple[float, ...], ...]:
    """Each action's velocity, rounded to be a readable label."""
    return tuple(tuple(float(f"{speed:.12g}") for speed in v) for v in controls(environment)[0])


def build(system: FluidParameters, grid: Grid, prune: bool = False) -> FiniteMDP:
    """`prune` leaves out the actions that `dominated` rules out."""
    environment, count = system.environment, len(system.products)
    velocities, offered = controls(environment)
    switches = (environment.switching > 0).sum(axis=1).max()
    remedy = "Lower grid_states or raise the tolerance."
    require_room("The grid", len(grid), offered.sum(axis=0).mean(), count + switches, remedy)
    *x, mode = grid.mesh()
    workload, jumps, gains = heavy_workload(environment, system.criterion.discount), {}, {}
    for k, axis in enumerate(grid.axes[:-1]):
        decay = workload.decay[k] if workload else 0.0
        for side, ends in ((1, (0, 1)), (-1, (1, 0))):
            fit = 1 / exprel(-side * decay * np.diff(axis))
            jumps[k, side] = grid.flat(np.pad(fit / np.diff(axis), ends).reshape(x[k].shape))
            gains[k, side] = np.pad(decay * (fit - 1), ends).reshape(x[k].shape)
    switching = []
    for shift in sorted({n - m for m, n in np.argwhere(environment.switching).tolist()}):
        rates = np.diagonal(environment.switching, shift)
        rates = grid.flat(np.pad(rates, (0, shift) if shift > 0 else (-shift, 0))[mode])
        switching.append(Move.along(grid, count, shift, rates, rates > 0))
    actions = []
    for velocity, modes in zip(velocities, offered, strict=True):
        sides = [(k, 1 if speed > 0 else -1) for k, speed in enumerate(velocity) if speed]
        moves = [Move.along(grid, k, s, abs(velocity[k]) * jumps[k, s], jumps[k, s] > 0) for k, s in sides]
        where = grid.flat(modes[mode] & ~dominated(system, velocity, grid) if prune else modes[mode])
        moves += [move for move in switching if (move.where & where).any()]
        if workload and sides:
            pace = grid.flat(1 / (1 + sum(velocity[k] * gains[k, s] for k, s in sides) / workload.drift))
            moves = [replace(move, rate=move.rate * pace) for move in moves]
        actions.append(Action(where, moves))
    offsets, codes, rates = assemble(actions)

    measures: dict[str, Measure] = {}
    costs = [part.cost_rate(surplus) for part, surplus in zip(system.products, x, strict=True)]
    for name, surplus, cost in zip(system.names, x, costs, strict=True):
        tracked = {
            "mean_stock": np.maximum(surplus, 0),
            "mean_backlog": np.maximum(-surplus, 0),
            "cost": cost,
        }
        measures |= {measure_name(key, name): OnGrid(grid, values) for key, values in tracked.items()}
    return FiniteMDP(
        states=grid,
        action_labels=action_labels(environment),
        offsets=offsets,
        actions=codes,
        transitions=rates,
        cost=np.repeat(grid.flat(sum(costs)), np.diff(offsets)),
        measures=measures,
        components=tuple(measure_name("cost", name) for name in system.names),
        start=grid.index((0.0,) * count + (0,)),
        criterion=system.criterion,
        hints=Hints(actions=_towards_zero(grid, velocities, offered)),
        # Rounding at the far walls, which can be a large share of the cost when stock is very cheap.
        negligible=1e-13 * float(np.max(sum(costs))),
    )


def dominated(system: FluidParameters, velocity: Floats, grid: Grid) -> Mask:
    """Where one machine with linear costs would waste time on this velocity.

    While a part is backlogged, time spent idle or on a part of smaller mu g^- can be swapped for time on it,
    which only lowers the cost. The true optimum is the same without those actions. A grid's optimum is not:
    it would use them to dodge the grid's own diffusion, and that saving does not extrapolate.
    """
    *x, mode = grid.mesh()
    wasteful = np.zeros((1,) * len(grid.axes), dtype=bool)
    if len(system.machines) > 1 or system.modes or not all(part.is_linear for part in system.products):
        return wasteful
    rates, polytopes = np.array(system.machines[0].production_rates), system.environment.polytopes
    priority = rates * [part.backorder_cost for part in system.products]
    shares = np.array(
        [(velocity - corners.min(axis=0)) / np.where(rates, rates, np.inf) for corners in polytopes]
    )
    up = np.array([len(corners) > 1 for corners in polytopes])
    for k in np.flatnonzero(rates):
        useful = shares[:, priority >= priority[k]].sum(axis=1)
        wastes_time = up & (useful < 1 - 1e-9)
        wasteful = wasteful | ((x[k] < 0) & wastes_time[mode])
    return wasteful


def _towards_zero(grid: Grid, velocities: Floats, offered: Floats) -> Ints:
    """A first policy: shrink the distance from the origin, in units of each axis's depth, at full speed."""
    *x, mode = grid.mesh()
    best, codes = np.full(grid.shape, np.inf), np.zeros(grid.shape, dtype=np.int16)
    for code, (velocity, modes) in enumerate(zip(velocities, offered, strict=True)):
        slope = sum(
            (v * y + abs(v) * 1e-6 * -y.min()) / y.min() ** 2 for v, y in zip(velocity, x, strict=True)
        )
        slope = np.where(modes[mode], slope, np.inf)
        np.copyto(codes, code, where=slope < best)
        best = np.minimum(best, slope)
    return codes.ravel()

"""Solve on grids whose spacing halves, and extrapolate to spacing zero."""

from dataclasses import dataclass, replace
from math import isfinite

import numpy as np

from lpmdp.errors import ConvergenceError, UnstableError
from lpmdp.mdp.bellman import drift
from lpmdp.mdp.model import Hints
from lpmdp.mdp.solution import Performance, ran_out
from lpmdp.mdp.states import Floats
from lpmdp.systems.base import Discretisation, Run
from lpmdp.systems.fluid.build import build
from lpmdp.systems.fluid.parameters import FluidParameters
from lpmdp.systems.fluid.scales import Scales, Workload, heavy_workload, scales_of

NODES = {"auto": 20_000, "pi": 20_000, "lp": 6000, "vi": 600}
"""For one part: the nodes of the finest grid, by method."""
STATES = {"auto": 260_000, "pi": 260_000, "lp": 16_000, "vi": 8000}
"""For more parts: its states."""
HEAVY_STATES = 30_000
"""Close to capacity a finer grid takes far longer, and gains little."""
FURTHEST = 4
"""A requested tolerance may halve the spacing until the grid has this many times the default's states."""
FINE_STEP = 0.15
"""Above this step, mass at a lower wall is the grid's own doing and says nothing about the box."""
SAFETY = 3
"""The error estimate is this many times the disagreement among extrapolations."""


@dataclass(frozen=True, eq=False)
class Level:
    step: float
    performance: Performance
    hedging_points: dict[int, Floats]
    """For each mode that can rest."""


@dataclass(frozen=True, eq=False)
class Refinement:
    scales: Scales
    levels: tuple[Level, ...]
    workload: Workload | None = None
    """The heavy workload that the grids are fitted to."""
    extrapolate: bool = True
    """False for a reading of one grid as it is."""

    def limit(self, values: list[float]) -> tuple[float, float]:
        """A quantity of first order at spacing zero, and an estimate of the error in that.

        The value removes the terms in h and h^2 from the last three levels. It is compared with the
        extrapolation that removes only h, and with the same extrapolation one level earlier.
        """
        steps = [level.step for level in self.levels]

        def at_zero(first: int, last: int | None) -> float:
            h = np.array(steps[first:last]) / steps[-1]
            return float(np.polynomial.polynomial.polyfit(h, values[first:last], len(h) - 1)[0])

        best = at_zero(-3, None)
        return best, SAFETY * max(abs(best - at_zero(-2, None)), abs(best - at_zero(-4, -1)))

    @property
    def cost(self) -> tuple[float, float]:
        costs = [level.performance.cost for level in self.levels]
        value, error = self.limit(costs)
        if self.workload:
            error += self.workload.unresolved(self.levels[-1].step) * abs(value)
        finest = self.levels[-1].performance
        solver = 1e-8 * abs(value) + finest.mdp.negligible / (finest.mdp.discount or 1.0)
        return value, error + wall_error(finest).sum() + solver


def hedging_points(system: FluidParameters, performance: Performance) -> dict[int, Floats]:
    """Where W is least in each mode that can rest.

    W is too flat there to interpolate. The rate of loss from resting vanishes at the same point and is
    curved, so the vertex of a parabola through it gives the position between nodes.
    """
    mdp, environment = performance.mdp, system.environment
    grid, points = mdp.grid, {}
    values = performance.values.reshape(grid.shape)
    for mode in filter(environment.can_rest, range(grid.shape[-1])):
        # Stay clear of the lower walls, where forgiven backlog could make a false minimum.
        origin = [int(np.searchsorted(axis, 0)) // 3 for axis in grid.axes[:-1]]
        inner = values[..., mode][tuple(slice(start, None) for start in origin)]
        node = np.add(np.unravel_index(np.argmin(inner), inner.shape), origin)
        state = int(np.ravel_multi_index((*node, mode), grid.shape))
        point = np.array(grid[state][:-1])
        for k, axis in enumerate(grid.axes[:-1]):
            if min(point) >= 0 and point[k] and 0 < node[k] < len(axis) - 1:
                near = axis[node[k] - 1 : node[k] + 2]
                losses = _resting_scores(performance, state + grid.stride(k) * np.arange(-1, 2))
                slopes, middles = np.diff(losses) / np.diff(near), (near[1:] + near[:-1]) / 2
                if slopes[1] > slopes[0]:
                    vertex = middles[0] - slopes[0] * (middles[1] - middles[0]) / (slopes[1] - slopes[0])
                    point[k] = np.clip(vertex, near[0], near[2])
        points[mode] = point
    return points


def _resting_scores(performance: Performance, states: np.ndarray) -> Floats:
    mdp = performance.mdp
    rest = mdp.action_labels.index((0.0,) * (len(mdp.grid.axes) - 1))
    pairs = [
        mdp.offsets[s] + list(mdp.actions[mdp.offsets[s] : mdp.offsets[s + 1]]).index(rest) for s in states
    ]
    return mdp.cost[pairs] + drift(mdp.rates[pairs], states, performance.potential, mdp.discount)[0]


def wall_error(performance: Performance) -> Floats:
    """For the lower and the upper wall of each part: the cost run up there, which the box cuts short."""
    mdp = performance.mdp
    spent = (performance.occupation * mdp.cost[mdp.offsets[:-1]]).reshape(mdp.grid.shape) / (
        mdp.discount or 1.0
    )
    return 10 * np.abs([[spent.take(end, axis=k).sum() for k in range(spent.ndim - 1)] for end in (0, -1)])


def refine(system: FluidParameters, run: Run, tolerance: float) -> Discretisation:
    scales, count = scales_of(system), len(system.products)
    states = system.grid_states or (NODES[run.method] * scales.modes if count == 1 else STATES[run.method])
    if all(map(system.environment.can_rest, range(scales.modes))) and not system.grid_states:
        # The surplus can stay at zero for ever, which any grid sees.
        states = min(states, scales.modes * 2000)
    workload = heavy_workload(system.environment, system.discount_rate or 0.0)
    if workload and not system.grid_states:
        states = min(states, HEAVY_STATES)
    # With three parts or more, halving would leave the coarsest grid with almost no nodes.
    ratio = 2.0 if count <= 2 else 1.5 if count == 3 else 1.3
    steps = [scales.step_for(states) * ratio**k for k in (3, 2, 1, 0)]
    if isfinite(tolerance) and not system.grid_states and run.method in ("auto", "pi"):
        steps = [steps[0] * ratio, *steps] if count == 2 else steps
        steps += [
            steps[-1] / ratio**k
            for k in range(1, 7)
            if ratio ** (k * count) <= (FURTHEST if count > 1 else 64)
        ]
    for _ in range(6):
        levels: list[Level] = []
        for step in steps:
            trial = run(build(system, scales.grid(step), prune=run.optimises))
            if ran_out(trial):
                return Discretisation(system, trial.mdp, trial)
            levels.append(Level(step, trial, hedging_points(system, trial)))
            if len(levels) < 3:
                continue
            # Coarse grids spread the surplus more than the model does, so judge the box from the third on.
            pressed = wall_error(trial) > (1e-6 if count == 1 else 1e-2) * abs(trial.cost) + 1e-12 * np.ptp(
                trial.mdp.cost
            )
            pressed[0] &= step < FINE_STEP
            if len(levels) == 3 and pressed.any():
                scales = scales.widened(*(1 + pressed))
                break
            refinement = Refinement(scales, tuple(levels), workload)
            if step == steps[-1] or (
                len(levels) > 3 and refinement.cost[1] <= tolerance * abs(trial.cost) < np.inf
            ):
                return at_level(system, refinement, -1)
    pressing = "The surplus still presses on the walls of the grid after they were moved five times."
    if run.optimises or system.discount_rate:
        raise ConvergenceError(f"{pressing} The cost is finite, but needs a finer grid: raise grid_states.")
    raise UnstableError(
        f"{pressing} The policy is unstable, or the grid too coarse for the load: raise grid_states."
    )


def at_level(system: FluidParameters, refinement: Refinement, index: int) -> Discretisation:
    """One level's MDP, with the reference state and time scale that the all-states LP needs."""
    trial = refinement.levels[index].performance
    reference = int(np.argmax(trial.occupation))
    speeds = np.abs(np.vstack(system.environment.polytopes)).max(axis=0)
    horizon = float((refinement.scales.depth / np.where(speeds > 0, speeds, np.inf)).sum())
    mdp = replace(trial.mdp, hints=Hints(reference, horizon or None, trial.mdp.hints.actions))
    return Discretisation(system, mdp, trial, refinement)

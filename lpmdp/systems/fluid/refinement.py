"""Solve on grids whose spacing halves, and extrapolate to spacing zero."""

from dataclasses import dataclass

import numpy as np

from lpmdp.mdp.bellman import drift
from lpmdp.mdp.solution import FiniteEvaluation
from lpmdp.mdp.states import Floats
from lpmdp.systems.fluid.parameters import FluidParameters
from lpmdp.systems.fluid.scales import Scales, Workload

SAFETY = 3
"""The error estimate is this many times the disagreement among extrapolations."""


@dataclass(frozen=True, eq=False)
class Level:
    """One grid's step, and the answer on it."""

    step: float
    evaluation: FiniteEvaluation
    hedging_points: dict[int, Floats]
    """For each mode that can rest."""


@dataclass(frozen=True, eq=False)
class Refinement:
    """The levels solved so far, from the coarsest to the finest."""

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
        costs = [level.evaluation.cost for level in self.levels]
        value, error = self.limit(costs)
        if self.workload:
            error += self.workload.unresolved(self.levels[-1].step) * abs(value)
        finest = self.levels[-1].evaluation
        solver = 1e-8 * abs(value) + finest.mdp.negligible * finest.mdp.criterion.span
        return value, error + wall_error(finest).sum() + solver


def hedging_points(system: FluidParameters, evaluation: FiniteEvaluation) -> dict[int, Floats]:
    """Where W is least in each mode that can rest.

    W is too flat there to interpolate. The rate of loss from resting vanishes at the same point and is
    curved, so the vertex of a parabola through it gives the position between nodes.
    """
    mdp, environment = evaluation.mdp, system.environment
    grid, points = mdp.grid, {}
    values = evaluation.values.reshape(grid.shape)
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
                losses = _resting_scores(evaluation, state + grid.stride(k) * np.arange(-1, 2))
                slopes, middles = np.diff(losses) / np.diff(near), (near[1:] + near[:-1]) / 2
                if slopes[1] > slopes[0]:
                    vertex = middles[0] - slopes[0] * (middles[1] - middles[0]) / (slopes[1] - slopes[0])
                    point[k] = np.clip(vertex, near[0], near[2])
        points[mode] = point
    return points


def _resting_scores(evaluation: FiniteEvaluation, states: np.ndarray) -> Floats:
    mdp = evaluation.mdp
    rest = mdp.action_labels.index((0.0,) * (len(mdp.grid.axes) - 1))
    pairs = [
        mdp.offsets[s] + list(mdp.actions[mdp.offsets[s] : mdp.offsets[s + 1]]).index(rest) for s in states
    ]
    return mdp.cost[pairs] + drift(mdp.rates[pairs], states, evaluation.potential, mdp.criterion.discount)[0]


def wall_error(evaluation: FiniteEvaluation) -> Floats:
    """For the lower and the upper wall of each part: the cost run up there, which the box cuts short."""
    mdp = evaluation.mdp
    spent = (evaluation.occupation * mdp.cost[mdp.offsets[:-1]]).reshape(mdp.grid.shape) * mdp.criterion.span
    return 10 * np.abs([[spent.take(end, axis=k).sum() for k in range(spent.ndim - 1)] for end in (0, -1)])

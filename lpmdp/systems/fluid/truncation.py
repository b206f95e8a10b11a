"""The fluid system's grids: each finer than the last, in a box that widens if the surplus presses on it."""

from dataclasses import dataclass, replace
from math import inf

import numpy as np

from lpmdp.errors import ConvergenceError, UnstableError
from lpmdp.mdp.model import Hints
from lpmdp.mdp.solution import FiniteEvaluation
from lpmdp.mdp.states import Mask
from lpmdp.systems.fluid.build import build
from lpmdp.systems.fluid.parameters import FluidParameters
from lpmdp.systems.fluid.refinement import Level, Refinement, hedging_points, wall_error
from lpmdp.systems.fluid.scales import Scales, heavy_workload, scales_of
from lpmdp.truncation.base import Goal, Truncation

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
WIDENINGS = 5


@dataclass(frozen=True, eq=False, kw_only=True)
class FluidGrid(Truncation[FluidParameters]):
    """One grid of a sequence, with the answers on the coarser ones."""

    refinement: Refinement
    """The levels that have been solved."""
    steps: tuple[float, ...]
    """The step of each level, as far as refinement may go."""
    widenings: int = 0

    @classmethod
    def first(cls, system: FluidParameters, goal: Goal) -> "FluidGrid":
        refinement = Refinement(
            scales_of(system), (), heavy_workload(system.environment, system.criterion.discount)
        )
        steps = _steps(system, goal, refinement)
        mdp = build(system, refinement.scales.grid(steps[0]), prune=goal.optimises)
        return cls(system, mdp, goal, is_final=False, refinement=refinement, steps=steps)

    def error(self, evaluation: FiniteEvaluation) -> float:
        """One grid does not show its own error. The reading gives that of the extrapolated cost."""
        return inf

    def after(self, evaluation: FiniteEvaluation) -> "FluidGrid":
        step = self.steps[len(self.refinement.levels)]
        levels = (*self.refinement.levels, Level(step, evaluation, hedging_points(self.system, evaluation)))
        solved = replace(self, refinement=replace(self.refinement, levels=levels))
        # Coarse grids spread the surplus more than the model does, so the box is judged on the third.
        if len(levels) == 3 and (pressed := self._pressed(evaluation, step)).any():
            lower, upper = np.where(pressed, 2, 1)
            return self._widened(self.refinement.scales.widened(lower, upper))
        wanted = self.goal.requested
        suffices = wanted and len(levels) > 3 and solved.refinement.cost[1] <= wanted * abs(evaluation.cost)
        return solved.at_level(-1) if suffices or len(levels) == len(self.steps) else solved._next()

    def _next(self) -> "FluidGrid":
        grid = self.refinement.scales.grid(self.steps[len(self.refinement.levels)])
        return replace(self, mdp=build(self.system, grid, prune=self.goal.optimises))

    def _pressed(self, evaluation: FiniteEvaluation, step: float) -> Mask:
        """For the lower and the upper wall of each part: whether it moves the cost."""
        share = 1e-6 if len(self.system.products) == 1 else 1e-2
        pressed = wall_error(evaluation) > share * abs(evaluation.cost) + 1e-12 * np.ptp(self.mdp.cost)
        pressed[0] &= step < FINE_STEP
        return pressed

    def _widened(self, scales: Scales) -> "FluidGrid":
        if self.widenings < WIDENINGS:
            afresh = replace(self.refinement, scales=scales, levels=())
            return replace(self, refinement=afresh, widenings=self.widenings + 1)._next()
        pressing = (
            f"The surplus still presses on the walls of the grid after they were moved {WIDENINGS} times."
        )
        if self.goal.optimises or not self.system.criterion.has_gain:
            raise ConvergenceError(
                f"{pressing} The cost is finite, but needs a finer grid: raise grid_states."
            )
        raise UnstableError(
            f"{pressing} The policy is unstable, or the grid too coarse for the load: raise grid_states."
        )

    def at_level(self, index: int) -> "FluidGrid":
        """One solved level as the final one, with the reference state and time scale that the LP needs."""
        trial = self.refinement.levels[index].evaluation
        speeds = np.abs(np.vstack(self.system.environment.polytopes)).max(axis=0)
        horizon = float((self.refinement.scales.depth / np.where(speeds > 0, speeds, np.inf)).sum())
        hints = Hints(int(np.argmax(trial.occupation)), horizon or None, trial.mdp.hints.actions)
        return replace(self.settled(trial), mdp=replace(trial.mdp, hints=hints))

    def extrapolating(self, extrapolate: bool) -> "FluidGrid":
        return replace(self, refinement=replace(self.refinement, extrapolate=extrapolate))

    def for_check(self) -> "FluidGrid":
        """Value iteration is slow on a fine grid, so the methods meet on one of the coarser levels."""
        most = 600 * self.refinement.scales.modes if len(self.system.products) == 1 else 6000
        small = [k for k, level in enumerate(self.refinement.levels) if level.evaluation.mdp.size <= most]
        return self.extrapolating(False).at_level(max(small, default=0))


def _steps(system: FluidParameters, goal: Goal, refinement: Refinement) -> tuple[float, ...]:
    scales, count = refinement.scales, len(system.products)
    states = NODES[goal.method] * scales.modes if count == 1 else STATES[goal.method]
    if all(map(system.environment.can_rest, range(scales.modes))):
        # The surplus can stay at zero for ever, which any grid sees.
        states = min(states, scales.modes * 2000)
    if refinement.workload:
        states = min(states, HEAVY_STATES)
    finest = scales.step_for(system.grid_states or states)
    # With three parts or more, halving would leave the coarsest grid with almost no nodes.
    ratio = {1: 2.0, 2: 2.0, 3: 1.5}.get(count, 1.3)
    powers = [3, 2, 1, 0]
    if goal.requested and not system.grid_states and goal.method in ("auto", "pi"):
        growth = FURTHEST if count > 1 else 64
        powers = [4, *powers] if count == 2 else powers
        powers += [-k for k in range(1, 7) if ratio ** (k * count) <= growth]
    return tuple(finest * ratio**power for power in powers)

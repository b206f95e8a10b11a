"""The backorder system's box: as the user gave it, or grown until its walls no longer matter."""

from dataclasses import dataclass, replace
from math import inf

import numpy as np

from lpmdp.errors import InfeasibleError, UnstableError
from lpmdp.mdp.model import FiniteMDP, measure_name
from lpmdp.mdp.solution import FiniteEvaluation
from lpmdp.systems.backorder.build import build
from lpmdp.systems.backorder.deep_backlog import DeepPolicy, with_deep_backlog
from lpmdp.systems.backorder.parameters import BackorderParameters, Box
from lpmdp.systems.backorder.tails import depth_for, first_box, reaches
from lpmdp.systems.queues.walls import Walls, may_diverge, wall_error
from lpmdp.truncation.base import Goal, Truncation

RAISES = 13
"""How often the top of the box is raised for a rule or a constraint that may want unbounded stock."""
CHEAP = 200_000
"""Up to this many states, the box also grows to show a hedging point that discounting gives no weight."""
SHOWN = 50
"""The depth of an `OpenBox`. Any depth from 2 gives the same cost: these rows show the policy."""


def hedging_point(evaluation: FiniteEvaluation) -> tuple[int, ...]:
    """Where the machine rests: the idle state it uses most."""
    mdp, actions = evaluation.mdp, evaluation.policy.actions
    if mdp.criterion.has_gain:
        resting = np.where(actions == 0, evaluation.occupation, -1.0)
        if resting.max() < 1e-9 and evaluation.policy.mixture is not None:
            # It idles only by chance, and never as its likeliest action.
            resting = evaluation.policy.per_state(mdp.actions == 0) * evaluation.occupation
        return mdp.states[int(np.argmax(resting))]
    # Discounting may leave the resting state without weight, so follow production up from the start.
    point = list(mdp.states[mdp.start])
    while action := actions[mdp.states.index(tuple(point))]:
        point[action - 1] += 1
    return tuple(point)


def capped(system: BackorderParameters, evaluation: FiniteEvaluation) -> list[int]:
    """The products with which the machine waits at the top of the box for long enough to affect the cost."""
    idle = evaluation.policy.per_state(evaluation.mdp.actions == 0)
    resting = (idle * evaluation.occupation).reshape(evaluation.mdp.grid.shape)
    return [
        k
        for k, product in enumerate(system.products)
        if product.demand_rate and resting.take(-1, axis=k).sum() > 1e-10
    ]


def resting_at_top(system: BackorderParameters, evaluation: FiniteEvaluation) -> list[int]:
    """The products whose level in the hedging point is the top of the box, so that it may be too low."""
    point, axes = hedging_point(evaluation), evaluation.mdp.grid.axes
    return [k for k, p in enumerate(system.products) if p.demand_rate and point[k] == axes[k][-1]]


@dataclass(frozen=True, eq=False)
class GivenBox(Truncation[BackorderParameters]):
    """The box that the user gave. It is final, however large its error."""

    def error(self, evaluation: FiniteEvaluation) -> float:
        if not capped(self.system, evaluation):
            return wall_error(evaluation)
        if (self.system.constraints or self.goal.is_changed) and self.goal.optimises:
            return inf  # More stock could also make the constraints cheaper to meet.
        # More stock could at best remove the backorders.
        names = [measure_name("backorder_cost", name) for name in self.system.names]
        return wall_error(evaluation) + sum(evaluation.total(name) for name in names)


@dataclass(frozen=True, eq=False, kw_only=True)
class GrowingBox(GivenBox):
    """An automatic box: its walls move back, and its top is raised, until neither moves the cost."""

    walls: Walls
    heights: tuple[int, ...]
    raised: int

    @classmethod
    def first(cls, system: BackorderParameters, goal: Goal) -> "GrowingBox":
        depths, heights = first_box(system, goal.tolerance)
        walls = Walls(tuple(depths), reaches(system) if may_diverge(system, goal) else None)
        return cls._at(system, goal, walls, tuple(heights), 0)

    @classmethod
    def _at(
        cls, system: BackorderParameters, goal: Goal, walls: Walls, heights: tuple[int, ...], raised: int
    ) -> "GrowingBox":
        box = Box(lower=tuple(-depth for depth in walls.depths), upper=heights, charge_walls=True)
        mdp = build(system, box, "The box that this load and tolerance need")
        system = system.replace(truncation=box)
        return cls(system, mdp, goal, is_final=False, walls=walls, heights=heights, raised=raised)

    def after(self, evaluation: FiniteEvaluation) -> "GrowingBox":
        short = capped(self.system, evaluation)
        if self.mdp.size < CHEAP:
            short = sorted({*short, *resting_at_top(self.system, evaluation)})
        walls = self.walls.deepened(evaluation, self.goal.tolerance)
        if walls is self.walls and not short:
            return self.settled(evaluation)
        if short and self.walls.reaches is not None and self.raised >= RAISES:
            raise UnstableError(
                f"Under this policy the stock of product {self.system.names[short[0]]} keeps growing: it "
                f"still reaches the top of the box at {self.heights[short[0]]:,}. Make the policy stop at "
                "some level, or give a truncation."
            )
        heights = tuple(top + 2 + top // 2 if k in short else top for k, top in enumerate(self.heights))
        raised = self.raised + 1 if short else self.raised
        return self._at(self.system, self.goal, walls, heights, raised)

    def after_infeasible(self, error: InfeasibleError) -> "GrowingBox":
        """A constraint on service may need more stock than the box allows."""
        if self.raised + 2 > RAISES:
            raise InfeasibleError(f"With stocks of up to {self.heights}, the most tried: {error}") from None
        heights = tuple(top + 4 + top // 2 for top in self.heights)
        return self._at(self.system, self.goal, self.walls, heights, self.raised + 2)


@dataclass(frozen=True, eq=False, kw_only=True)
class OpenBox(GrowingBox):
    """An automatic box for two products, with no wall for the lower priority: see deep_backlog.py.

    The system's `truncation` is an ordinary box that is deep enough to take its place.
    """

    @classmethod
    def first(cls, system: BackorderParameters, goal: Goal) -> "GrowingBox":
        (depths, heights), (high, low) = first_box(system, goal.tolerance), system.by_priority
        depths[high], depths[low] = depth_for(system.products[high].load, goal.tolerance), SHOWN
        return cls._at(system, goal, Walls(tuple(depths)), tuple(heights), 0)

    @classmethod
    def _at(
        cls, system: BackorderParameters, goal: Goal, walls: Walls, heights: tuple[int, ...], raised: int
    ) -> "GrowingBox":
        box = super()._at(system, goal, walls, heights, raised)
        depths = map(max, walls.depths, first_box(system, goal.tolerance)[0])
        deep = Box(lower=tuple(-depth for depth in depths), upper=heights, charge_walls=True)
        mdp = with_deep_backlog(system, box.mdp, DeepPolicy.optimal(system))
        return replace(box, system=system.replace(truncation=deep), mdp=mdp)

    def rebuilt(self, system: BackorderParameters) -> FiniteMDP:
        """The MDP of a slightly changed system, with the same states and pairs."""
        box = Box(lower=tuple(-depth for depth in self.walls.depths), upper=self.heights, charge_walls=True)
        return with_deep_backlog(system, build(system, box), DeepPolicy.optimal(self.system))

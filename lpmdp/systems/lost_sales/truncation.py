"""The longest order queue: as the user gave it, or lengthened until its wall no longer matters."""

from dataclasses import dataclass, replace
from math import ceil, log

import numpy as np

from lpmdp.mdp.solution import FiniteEvaluation
from lpmdp.systems.lost_sales.build import build
from lpmdp.systems.lost_sales.parameters import LostSalesParameters, OrderLimit
from lpmdp.systems.queues.walls import Walls, may_diverge, wall_error
from lpmdp.truncation.base import Goal, Truncation


@dataclass(frozen=True, eq=False)
class GivenQueue(Truncation[LostSalesParameters]):
    """The limit on waiting orders that the user gave."""

    def error(self, evaluation: FiniteEvaluation) -> float:
        return wall_error(evaluation)


@dataclass(frozen=True, eq=False, kw_only=True)
class GrowingQueue(GivenQueue):
    """An automatic limit on waiting orders, raised until it no longer moves the cost."""

    walls: Walls

    @classmethod
    def first(cls, system: LostSalesParameters, goal: Goal, least: int) -> "GrowingQueue":
        """`least` is a length that a neighbouring base stock needed."""
        load, rate, top = system.orders.load, system.orders.arrival_rate, system.top
        ratio = min(load, rate / (rate + system.criterion.discount)) if rate else 0.01
        needed = ceil(log(goal.tolerance / 100) / log(ratio))
        # A small model gets room beyond what its cost needs, so that the switching curve can be read.
        depth = max(needed, min(120, 2000 // (top + 1)), least)
        if not may_diverge(system, goal):
            return cls._at(system, goal, Walls((depth,)))
        # The orders that arrive while the whole stock is made, and then those of their own busy period.
        reach = (1 + rate * top / system.stock.production_rate) / (1 - load)
        return cls._at(system, goal, Walls((depth,), [reach]))

    @classmethod
    def _at(cls, system: LostSalesParameters, goal: Goal, walls: Walls) -> "GrowingQueue":
        limit = OrderLimit(orders=walls.depths[0], charge_walls=True)
        mdp = build(system, system.top, limit)
        return cls(system.replace(truncation=limit), mdp, goal, is_final=False, walls=walls)

    def after(self, evaluation: FiniteEvaluation) -> "GrowingQueue":
        walls = self.walls.deepened(evaluation, self.goal.tolerance)
        if walls is not self.walls:
            return self._at(self.system, self.goal, walls)
        hints = replace(self.mdp.hints, reference=int(np.argmax(evaluation.occupation)))
        return replace(self.settled(evaluation), mdp=replace(self.mdp, hints=hints))

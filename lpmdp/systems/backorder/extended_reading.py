"""A backorder policy that was found on fewer states than its box has, and answers for the others too."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from lpmdp.errors import InputError
from lpmdp.mdp.model import FiniteMDP
from lpmdp.mdp.policy import Policy
from lpmdp.mdp.solution import FiniteEvaluation
from lpmdp.systems.backorder.build import build
from lpmdp.systems.backorder.parameters import Box
from lpmdp.systems.backorder.reading import BackorderReading
from lpmdp.systems.backorder.truncation import OpenBox

HEADROOM = 3
"""The box in which values beyond the solved states are found is this much higher than they are."""


@dataclass(frozen=True, eq=False)
class ExtendedReading(BackorderReading):
    def policy(self) -> Policy:
        return replace(self.evaluation.policy, beyond=self._beyond)

    def _beyond(self, state: Any) -> Hashable:
        mdp = self.evaluation.mdp
        point = tuple(np.array([x]) for x in mdp.lattice.point(state))
        return mdp.action_labels[self.decide(point).likeliest.item()]

    @cached_property
    def _in_box(self) -> FiniteEvaluation:
        system: Any = self.system
        lower, upper = system.truncation.lower, system.truncation.upper
        box = Box(lower=lower, upper=tuple(top + HEADROOM for top in upper), charge_walls=True)
        return self.evaluate(system.policy(self.rule(), build(system, box)), None)

    def wider(self) -> FiniteEvaluation:
        try:
            return self._in_box
        except InputError:
            raise KeyError("That state is not a likely one, and a box that holds it is too large") from None


@dataclass(frozen=True, eq=False)
class OpenReading(ExtendedReading):
    truncation: OpenBox

    def trust_sentence(self) -> str:
        low = self.system.by_priority[1]
        return (
            f"{super().trust_sentence()} From x{low + 1} = {-self.truncation.walls.depths[low]} down it "
            "follows Theorem 1, and the figures include that backlog exactly."
        )

    def rebuilt(self, system: Any) -> FiniteMDP:
        return self.truncation.rebuilt(system)

"""A rule that a declared model names, with a formula for each decision."""

from collections.abc import Mapping
from dataclasses import dataclass

from lpmdp.language.dynamics import DeclaredDynamics
from lpmdp.mdp.states import Coordinates
from lpmdp.rules.decisions import Decisions, as_batch


@dataclass(frozen=True, eq=False)
class ByFormula:
    """The simulator works it out in its own compiled loop."""

    dynamics: DeclaredDynamics
    name: str
    levels: Mapping[str, float]

    def __call__(self, points: Coordinates) -> Decisions:
        return Decisions.certain(self.dynamics.by_rule(self.name, self.levels, as_batch(points)))

"""A backorder policy that was found on likely states, read as one on a box is."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from lpmdp.base.charts import Panel
from lpmdp.mdp.model import FiniteMDP
from lpmdp.mdp.solution import FiniteSolution
from lpmdp.mdp.states import Coordinates, Mask, Region
from lpmdp.rules.decisions import Decisions, as_batch
from lpmdp.systems.backorder.build import build_on
from lpmdp.systems.backorder.extended_reading import ExtendedReading
from lpmdp.systems.backorder.likely import LikelyStock, edge_price
from lpmdp.systems.backorder.rules import myopic_rule
from lpmdp.truncation.trusted import trusted_box


@dataclass(frozen=True, eq=False)
class LikelyReading(ExtendedReading):
    truncation: LikelyStock

    def notes(self) -> list[str]:
        return []

    @cached_property
    def trusted(self) -> Mask:
        """The states whose action the edge cannot have decided, by its prices or by holding back stock."""
        demanded = [product.demand_rate > 0 for product in self.system.products]
        drops = (self.truncation.neighbours.down[demanded] < 0).any(axis=0)
        is_held_back = self.truncation.missed_gains(self.evaluation).max(axis=0) > self.tie
        return ~(self.untrusted() | drops | is_held_back)

    @cached_property
    def trusted_region(self) -> Region | None:
        """A box of trusted states around the hedging point. Far more are trusted than any box holds."""
        neighbours = self.truncation.neighbours
        points, steps = as_batch(neighbours.states.mesh()), np.eye(len(neighbours.up), dtype=np.int32)
        barred = [points[:, ~self.trusted]]
        for step, up, down in zip(steps[:, :, None], neighbours.up, neighbours.down, strict=True):
            barred += [points[:, (up < 0) & self.trusted] + step, points[:, (down < 0) & self.trusted] - step]
        return trusted_box(
            neighbours.states, self.evaluation.occupation, np.hstack(barred), self.hedging_point
        )

    def trust_sentence(self) -> str:
        rest = float(self.evaluation.occupation[~self.trusted].sum())
        text = (
            "Only the likely states were solved. Estimated: truncation does not affect the actions in "
            f"{self.trusted.sum():,} of them, where the policy spends all but {rest:.1g} of its time"
        )
        ranges = zip(self.evaluation.mdp.states.columns, self.trusted_region or (), strict=False)
        box = ", ".join(f"{low} <= {name} <= {high}" for name, (low, high) in ranges)
        return f"{text}, nor anywhere for {box}." if box else f"{text}."

    def drawn_region(self) -> Region:
        return self.truncation.neighbours.states.box

    def panel(self) -> Panel:
        """Only the trusted states are drawn."""
        panel = super().panel()
        return replace(panel, states=np.where(self.trusted[panel.states], panel.states, -1))

    def accurate_values(self) -> Mask:
        if isinstance(self.evaluation, FiniteSolution):
            return super().accurate_values() & self.trusted
        # The states were chosen for the optimum. Another rule may want stock for which they have no room.
        return np.zeros(self.evaluation.mdp.size, dtype=bool)

    def decide(self, points: Coordinates) -> Decisions:
        """Beyond the trusted states the myopic rule decides. It errs less than the nearest state would."""
        places = self.evaluation.mdp.lattice.locate(points)
        known = np.flatnonzero((places >= 0) & self.trusted[places])
        myopic = myopic_rule(self.system, self.hedging_point, "sojourn")(points)
        return myopic.replaced(known, self.decisions.at(places[known]))

    def rebuilt(self, system: Any) -> FiniteMDP:
        return build_on(system, self.truncation.neighbours, edge_price(system, self.truncation.surcharge))

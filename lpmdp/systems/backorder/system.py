"""The backorder system: how its box is chosen, and what the cross-check compares."""

from math import floor
from operator import attrgetter
from typing import Literal

import numpy as np

from lpmdp.errors import InputError
from lpmdp.mdp.model import FiniteMDP
from lpmdp.mdp.policy import Policy, Rule, action_codes, from_codes
from lpmdp.systems.backorder import closed_forms
from lpmdp.systems.backorder.build import build, first_box
from lpmdp.systems.backorder.parameters import BackorderParameters, Truncation
from lpmdp.systems.backorder.reading import BackorderReading, capped
from lpmdp.systems.base import Discretisation, Quantity, Run, System
from lpmdp.systems.walls import Deepening


class Backorder(BackorderParameters, System):
    """A make-to-stock machine with backorders. The state is (x1, x2, ...); an action is "idle" or a name."""

    reading_type = BackorderReading
    model: Literal["backorder"] = "backorder"

    def discretise(self, run: Run, tolerance: float) -> Discretisation:
        if self.truncation:
            return Discretisation(self, build(self, self.truncation))
        depths, heights = first_box(self, tolerance)
        walls, raised = Deepening(depths, tolerance), 0
        while True:
            box = Truncation(lower=tuple(-d for d in walls.depths), upper=tuple(heights), charge_walls=True)
            trial = run(build(self, box))
            short = capped(self, trial)
            if walls.suffices(trial) and not short:
                return Discretisation(self.replace(truncation=box), trial.mdp, trial)
            for k in short:
                heights[k] += 2 + heights[k] // 2
            if (raised := raised + bool(short)) > 12:
                raise InputError(
                    f"Under this policy the stock of product {self.names[short[0]]} keeps growing. "
                    "Make the policy stop at some level, or give a truncation."
                )

    def policy(self, mdp: FiniteMDP, rule: Rule) -> Policy:
        # A rule is written for the whole lattice. At the top of the box the machine waits instead.
        actions = action_codes(mdp, rule)
        return from_codes(mdp, np.where(mdp.pairs_of(actions) < 0, 0, actions))

    def quantities(self, reading: BackorderReading) -> list[Quantity]:
        hedging = attrgetter("hedging_point")
        if self.discount_rate or self.constraints or reading.trusted_region is None:
            return [Quantity("hedging point", hedging)]
        if len(self.products) == 1:
            level, tied = _rounded(closed_forms.base_stock_level(self.products[0]))
            cost = closed_forms.base_stock_cost(self.products[0])
            slack = reading.error_estimate + 2 * reading.tolerance * cost
            return [
                Quantity("cost without truncation", attrgetter("cost"), cost, slack),
                Quantity("hedging point", hedging, (level,), tied=(tied,)),
            ]
        rows = [Quantity("hedging point", hedging)]
        if len(self.products) == 2 and reading.line_levels:
            level, tied = _rounded(closed_forms.switching_level(*self.products))
            line = attrgetter("switching_line")
            rows.append(Quantity("switching line (Theorem 1)", line, level, tied=tied))
            if level == tied:
                zero = closed_forms.line_is_zero(*self.products)
                rows.append(Quantity("line at zero (Corollary 3)", lambda r: line(r) == 0, zero))
        return rows


def _rounded(level: float) -> tuple[int, int]:
    """The floor of a closed-form level, and the level that ties with it if it is all but whole."""
    return floor(level + 1e-6), max(0, floor(level - 1e-6))

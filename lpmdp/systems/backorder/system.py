"""The backorder system: how its box is chosen, and what the cross-check compares."""

from collections.abc import Mapping
from math import floor
from operator import attrgetter
from typing import Literal

import numpy as np

from lpmdp.errors import InfeasibleError, UnstableError
from lpmdp.mdp.model import FiniteMDP, measure_name
from lpmdp.mdp.policy import Policy, from_codes
from lpmdp.mdp.solution import ran_out
from lpmdp.mdp.states import Ints
from lpmdp.systems.backorder import closed_forms
from lpmdp.systems.backorder.build import build, first_box
from lpmdp.systems.backorder.parameters import BackorderParameters, Truncation
from lpmdp.systems.backorder.reading import BackorderReading, capped
from lpmdp.systems.backorder.rules import myopic_line
from lpmdp.systems.backorder.tuning import RULES, best_schedule
from lpmdp.systems.base import Discretisation, Quantity, Run, Schedule, System, Tools
from lpmdp.systems.sampling import Plan, Samples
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
            try:
                trial = run(build(self, box))
            except InfeasibleError:
                # A constraint on service may need more stock than the box allows.
                if (raised := raised + 2) > 12:
                    raise
                heights = [height + 4 + height // 2 for height in heights]
                continue
            short = [] if ran_out(trial) else capped(self, trial)
            if walls.suffices(trial) and not short:
                return Discretisation(self.replace(truncation=box), trial.mdp, trial)
            for k in short:
                heights[k] += 2 + heights[k] // 2
            if short and (raised := raised + 1) > 13:
                raise UnstableError(
                    f"Under this policy the stock of product {self.names[short[0]]} keeps growing. "
                    "Make the policy stop at some level, or give a truncation."
                )

    def attainable(self, measure: str) -> tuple[float, float]:
        loads = {measure_name("utilisation", p.name): p.load for p in self.products} | {
            "utilisation": self.load
        }
        if self.discount_rate or self.truncation:
            return super().attainable(measure)
        if measure in loads:
            return loads[measure], loads[measure]
        # No finite stock rules out a shortage.
        return 1e-9 * measure.startswith("mean_backlog"), 1 - 1e-9 if measure.startswith(
            "fill_rate"
        ) else np.inf

    def action_labels(self) -> tuple[str, ...]:
        return ("idle", *self.names)

    def rules(self) -> Mapping[str, str]:
        return RULES

    def named(self, name: str, tools: Tools) -> Schedule:
        return best_schedule(self, name, tools)

    def policy(self, mdp: FiniteMDP, actions: Ints) -> Policy:
        # A rule is written for the whole lattice. At the top of the box the machine waits instead.
        return from_codes(mdp, np.where(mdp.pairs_of(actions) < 0, 0, actions))

    def simulate(self, schedule: Schedule, plan: Plan) -> Samples:
        from lpmdp.systems.backorder.simulation import simulate

        return simulate(self, schedule, plan)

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
                rows += self._myopic_lines(level)
        return rows

    def _myopic_lines(self, optimal: int) -> list[Quantity]:
        """Lemma 3: looking a sojourn time ahead gives the optimal line. A service time gives a lower one."""
        service = closed_forms.service_time_line(*self.products)
        return [
            Quantity("sojourn-time myopic line (Lemma 3)", chain=myopic_line(self, "sojourn"), exact=optimal),
            Quantity("service-time myopic line", chain=myopic_line(self, "service"), exact=service),
        ]


def _rounded(level: float) -> tuple[int, int]:
    """The floor of a closed-form level, and the level that ties with it if it is all but whole."""
    return floor(level + 1e-6), max(0, floor(level - 1e-6))

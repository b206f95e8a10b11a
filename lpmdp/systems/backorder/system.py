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
from lpmdp.systems.backorder.build import build, first_box, reaches
from lpmdp.systems.backorder.parameters import BackorderParameters, Truncation
from lpmdp.systems.backorder.reading import BackorderReading, capped, resting_at_top
from lpmdp.systems.backorder.rules import myopic_line
from lpmdp.systems.backorder.tuning import RULES, best_schedule
from lpmdp.systems.base import Attainable, Discretisation, Quantity, Run, Schedule, System, Tools
from lpmdp.systems.sampling import Plan, Samples
from lpmdp.systems.walls import Deepening

RAISES = 13
"""How often the top of the box is raised for a rule or a constraint that may want unbounded stock."""
CHEAP = 200_000
"""Up to this many states, the box also grows to show a hedging point that discounting gives no weight."""


class Backorder(BackorderParameters, System):
    """A make-to-stock machine with backorders. The state is (x1, x2, ...); an action is "idle" or a name."""

    reading_type = BackorderReading
    model: Literal["backorder"] = "backorder"

    def discretise(self, run: Run, tolerance: float) -> Discretisation:
        if self.truncation:
            return Discretisation(self, build(self, self.truncation))
        depths, heights = first_box(self, tolerance)
        may_diverge = not self.discount_rate and (bool(self.constraints) or not run.optimises)
        walls, raised = Deepening(depths, tolerance, reaches(self) if may_diverge else None), 0
        finished = None
        while True:
            box = Truncation(lower=tuple(-d for d in walls.depths), upper=tuple(heights), charge_walls=True)
            try:
                trial = run(build(self, box))
            except InfeasibleError as error:
                # A constraint on service may need more stock than the box allows.
                if (raised := raised + 2) > RAISES:
                    raise InfeasibleError(
                        f"With stocks of up to {box.upper}, the most tried: {error}"
                    ) from None
                heights = [height + 4 + height // 2 for height in heights]
                continue
            present = Discretisation(self.replace(truncation=box), trial.mdp, trial)
            if ran_out(trial):
                return finished or present
            short = capped(self, trial)
            finished = finished if short else present
            if trial.mdp.size < CHEAP:
                short = sorted({*short, *resting_at_top(self, trial)})
            if walls.suffices(trial) and not short:
                return present
            if short and may_diverge and (raised := raised + 1) > RAISES:
                raise UnstableError(
                    f"Under this policy the stock of product {self.names[short[0]]} keeps growing: it still "
                    f"reaches the top of the box at {heights[short[0]]:,}. Make the policy stop at some "
                    "level, or give a truncation."
                )
            for k in short:
                heights[k] += 2 + heights[k] // 2

    def attainable(self, measure: str) -> Attainable:
        if self.discount_rate or self.truncation:
            return Attainable()
        known = {"utilisation": Attainable(self.load, self.load)}
        for product in self.products:
            known[measure_name("utilisation", product.name)] = Attainable(product.load, product.load)
            if product.demand_rate:
                # No finite stock rules out a shortage.
                known[measure_name("mean_backlog", product.name)] = Attainable(low=0.0, strict=True)
                known[measure_name("fill_rate", product.name)] = Attainable(high=1.0, strict=True)
        alone = measure_name(measure, self.names[0]) if len(self.products) == 1 else measure
        return known.get(measure) or known.get(alone) or Attainable()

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

"""The fluid system: constructors, named policies, and what the cross-check compares."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from math import inf
from operator import attrgetter
from typing import Any, Literal, Self

import numpy as np
from pydantic import model_validator

from lpmdp.errors import InputError
from lpmdp.systems.base import Discretisation, Quantity, Reading, Run, Schedule, System, Tools
from lpmdp.systems.fluid import closed_forms, simulation
from lpmdp.systems.fluid.build import action_labels
from lpmdp.systems.fluid.parameters import FluidParameters, Part
from lpmdp.systems.fluid.reading import FluidReading
from lpmdp.systems.fluid.refinement import at_level, refine
from lpmdp.systems.sampling import Plan, Samples

Parts = Sequence[Part | Mapping[str, Any]]
RULES = {
    "priority-hedging": "policy (14): the vertical line of the formula, and the computed hedging point",
    "zero-inventory": "policy (17): hold no stock, and clear the backlog of the larger mu g^- first",
}


class Fluid(FluidParameters, System):
    """Continuous flow from unreliable machines. The state is (x1, x2, ..., mode); an action is a velocity."""

    reading_type = FluidReading
    default_tolerance = inf
    model: Literal["fluid"] = "fluid"

    @classmethod
    def one_machine(
        cls, products: Parts, production_rates: Sequence[float], failure_rate: float, repair_rate: float
    ) -> Self:
        machine = {
            "production_rates": production_rates,
            "failure_rate": failure_rate,
            "repair_rate": repair_rate,
        }
        return cls.from_dict({"products": products, "machines": [machine]})

    @classmethod
    def external_resource(
        cls, products: Parts, production_rates: Sequence[float], switching_rates: Sequence[Sequence[float]]
    ) -> Self:
        """A resource that someone else assigns. Mode 0 makes nothing, and mode i can make only part i."""
        parts = [part if isinstance(part, Part) else Part.from_dict(part) for part in products]
        demands = [part.demand_rate for part in parts]
        if None in demands or len(production_rates) != len(parts) or len(switching_rates) != len(parts) + 1:
            raise InputError(
                "Give each part a demand_rate and a production rate, and "
                "switching_rates a row more than that."
            )
        idle = -np.array(demands, dtype=float)
        modes = [
            {
                "name": name,
                "velocities": [idle.tolist(), (idle + made).tolist()],
                "switching_rates": np.maximum(row, 0).tolist(),
            }
            for name, made, row in zip(
                ["away", *(f"at {part.name or k}" for k, part in enumerate(parts, 1))],
                [0, *np.diag(production_rates)],
                switching_rates,
                strict=True,
            )
        ]
        return cls.from_dict({"products": [part.replace(demand_rate=None) for part in parts], "modes": modes})

    def with_modulated_demand(
        self, demand_rates: Sequence[Sequence[float]], switching_rates: Sequence[Sequence[float]]
    ) -> Self:
        """These machines under demand that follows a Markov chain, with a row of each argument per state."""
        if len(demand_rates) != len(switching_rates):
            raise InputError("demand_rates and switching_rates must each have a row for every demand state.")
        rows = zip(demand_rates, np.maximum(switching_rates, 0).tolist(), strict=True)
        states = [{"demand_rates": rates, "switching_rates": row} for rates, row in rows]
        return self.replace(
            products=[part.replace(demand_rate=None) for part in self.products], demand_states=states
        )

    @model_validator(mode="after")
    def _unconstrained(self) -> Self:
        if self.constraints:
            raise ValueError(
                "constraints are not available for fluid models. Put a price on the measure in the costs"
            )
        return self

    def discretise(self, run: Run, tolerance: float) -> Discretisation:
        return refine(self, run, tolerance)

    def action_labels(self) -> tuple[Hashable, ...]:
        return action_labels(self.environment)

    def rules(self) -> Mapping[str, str]:
        return RULES if closed_forms.applies(self, 1) or closed_forms.applies(self, 2) else {}

    def named(self, name: str, tools: Tools) -> Schedule:
        if len(self.products) == 1:
            level = closed_forms.hedging_point(self) if name == "priority-hedging" else 0.0
            return Schedule(
                self, name, levels=(level,), exact={"cost": closed_forms.hedging_cost(self, level)}
            )
        levels = tools.optimum().hedging_point if name == "priority-hedging" else (0.0, 0.0)
        if levels != (0.0, 0.0):
            return Schedule(self, name, levels=levels)
        figures = closed_forms.zero_inventory(self)
        backlogs = {f"mean_backlog[{part}]": y for part, y in zip(self.names, figures.backlogs, strict=True)}
        return Schedule(self, name, levels=levels, exact={"cost": figures.cost, **backlogs})

    def simulate(self, schedule: Schedule, plan: Plan) -> Samples:
        return simulation.simulate(self, schedule, plan)

    def derivatives(self, reading: Reading) -> None:
        raise InputError(
            "A fluid model's grid moves with its parameters, so it has no sensitivities. Use sweep."
        )

    def for_check(self, discretisation: Discretisation) -> Discretisation:
        """Value iteration is slow on a fine grid, so the methods meet on one of the coarser levels."""
        refinement, most = (
            discretisation.details,
            600 * len(self.environment.names) if len(self.products) == 1 else 6000,
        )
        small = [k for k, level in enumerate(refinement.levels) if level.performance.mdp.size <= most]
        return at_level(self, replace(refinement, extrapolate=False), max(small, default=0))

    def quantities(self, reading: FluidReading) -> list[Quantity]:
        refinement = replace(reading.refinement, extrapolate=True)
        finest = refinement.levels[-1].performance
        limit = replace(reading, discretisation=at_level(self, refinement, -1), performance=finest)
        point, cell = attrgetter("hedging_point"), _cell(reading)
        rows = [Quantity("hedging point on this grid", point, tolerance=1e-3 * cell)]
        if closed_forms.applies(self, 1):
            level, cost = (closed_forms.hedging_point(self),), closed_forms.hedging_cost(self)
            # A first-order scheme is off by some cells, however fine they are.
            rows.append(Quantity("hedging point against the formula", point, level, 6 * cell))
            rows.append(
                Quantity("hedging point, extrapolated", None, level, _cell(limit), chain=point(limit))
            )
            rows.append(Quantity("cost, extrapolated", None, cost, limit.error_estimate, chain=limit.cost))
        if closed_forms.applies(self, 2):
            figures, line = closed_forms.zero_inventory(self), closed_forms.switching_line(self)
            if figures.optimal and min(figures.slacks[27], figures.slacks[28]) > 0.005:
                rows[0] = Quantity("hedging point on this grid", point, (0.0, 0.0), cell)
                rows.append(
                    Quantity("cost, extrapolated", None, figures.cost, limit.error_estimate, chain=limit.cost)
                )
            if abs(min(figures.slacks[27], figures.slacks[28])) > 0.005:
                verdict = point(limit) == (0.0, 0.0)
                rows.append(Quantity("zero inventory is optimal", None, figures.optimal, chain=verdict))
            rows.append(
                Quantity("vertical line, extrapolated", None, line, _cell(limit), chain=limit.switching_line)
            )
        return rows


def _cell(reading: FluidReading) -> float:
    """The longest side of the grid's cell at the hedging point."""
    axes = reading.performance.mdp.grid.axes[:-1]
    point = reading.hedging_point or (0.0,) * len(axes)
    return max(float(np.interp(z, axis, np.gradient(axis))) for z, axis in zip(point, axes, strict=True))

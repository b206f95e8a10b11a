"""The fluid system: its constructors, and what it offers to the generic tools."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, Literal, Self

import numpy as np
from pydantic import model_validator

from lpmdp.base.reading import Reading
from lpmdp.base.system import System
from lpmdp.errors import InputError
from lpmdp.rules.rule import Assess, Rule
from lpmdp.simulation.sampling import Observations, Sampling
from lpmdp.systems.fluid import closed_forms, simulation
from lpmdp.systems.fluid.build import action_labels
from lpmdp.systems.fluid.charts import ChartedReading
from lpmdp.systems.fluid.family import FAMILY
from lpmdp.systems.fluid.parameters import FluidParameters, Part
from lpmdp.systems.fluid.truncation import FluidGrid
from lpmdp.truncation.base import Goal, Truncation

Parts = Sequence[Part | Mapping[str, Any]]
RULES = {
    "priority-hedging": "policy (14): the vertical line of the formula, and the computed hedging point",
    "zero-inventory": "policy (17): hold no stock, and clear the backlog of the larger mu g^- first",
}


class Fluid(FluidParameters, System):
    """Continuous flow from unreliable machines. The state is (x1, x2, ..., mode); an action is a velocity."""

    reading_type = ChartedReading
    extrapolates = True
    has_certificate = False
    family = FAMILY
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

    def truncate(self, goal: Goal, like: Truncation[Any] | None = None) -> FluidGrid:
        return FluidGrid.first(self, goal)

    def action_labels(self) -> tuple[Hashable, ...]:
        return action_labels(self.environment)

    def rules(self) -> Mapping[str, str]:
        return RULES if closed_forms.applies(self, 1) or closed_forms.applies(self, 2) else {}

    def named_rule(self, name: str, assess: Assess, optimum: Callable[[], Reading[Any]]) -> Rule[Any]:
        if len(self.products) == 1:
            level = closed_forms.hedging_point(self) if name == "priority-hedging" else 0.0
            return Rule(
                self,
                name,
                None,
                levels={"hedging_point": (level,)},
                exact={"cost": closed_forms.hedging_cost(self, level)},
            )
        origin = {"hedging_point": (0.0, 0.0)}
        levels = optimum().levels() if name == "priority-hedging" else origin
        if levels != origin:
            return Rule(self, name, None, levels=levels)
        figures = closed_forms.zero_inventory(self)
        backlogs = {f"mean_backlog[{part}]": y for part, y in zip(self.names, figures.backlogs, strict=True)}
        return Rule(self, name, None, levels=levels, exact={"cost": figures.cost, **backlogs})

    def simulate(self, rule: Rule, sampling: Sampling) -> Observations:
        return Observations.of_stretches(simulation.simulate(self, rule, sampling), self.criterion)

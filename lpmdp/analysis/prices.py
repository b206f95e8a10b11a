"""The frontier of cost against service, and the slope of the optimal cost in each parameter."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import isnan
from typing import Any

import numpy as np

from lpmdp.analysis.slopes import slopes
from lpmdp.base.parameters import Constraint
from lpmdp.base.paths import dotted
from lpmdp.base.system import System
from lpmdp.errors import InfeasibleError, InputError
from lpmdp.presentation import Block, Chart, Series, Table
from lpmdp.solving.solve import solve
from lpmdp.views.presentable import Presentable

MAKING_ROOM = (
    "Where a probability rises, the probability of staying in the same state falls by as much, even if it is "
    "0. To take it from another next state instead, subtract that one's derivative."
)


@dataclass(frozen=True)
class Frontier(Presentable):
    """The optimal cost at each level of one constraint. Cost and price are None where it is infeasible."""

    measure: str
    levels: tuple[float, ...]
    costs: tuple[float | None, ...]
    shadow_prices: tuple[float | None, ...]
    objective: str = "cost"
    notes: tuple[str, ...] = ()

    def table(self) -> Table:
        rows = list(zip(self.levels, self.costs, self.shadow_prices, strict=True))
        return Table(
            f"{self.objective.capitalize()} against {self.measure}",
            ("level", "cost", "shadow price"),
            rows,
            digits=8,
        )

    def to_dict(self) -> dict[str, Any]:
        return {"measure": self.measure, "points": self.table().records(), "notes": list(self.notes)}

    def blocks(self) -> list[Block]:
        blank = [f"A level with no {self.objective} is infeasible."] if None in self.costs else []
        legend = (
            "A shadow price is how much worse the optimum gets for each unit that the level is tightened."
        )
        return [
            self.table().saying(self.objective),
            legend,
            *blank,
            *(f"Note: {note}" for note in self.notes),
        ]

    def charts(self) -> list[Chart]:
        curve = Series(f"optimal {self.objective}", self.levels, np.array(self.costs, dtype=float), "marked")
        return [Chart(self.table().title, self.measure, self.objective, [curve])]


def frontier(
    model: System,
    measure: Any,
    *,
    product: str | None = None,
    at_least: Sequence[float] | None = None,
    at_most: Sequence[float] | None = None,
) -> Frontier:
    """Solve the model with one more constraint, at each of the levels in `at_least` or `at_most`."""
    side, levels = ("at_least", at_least) if at_most is None else ("at_most", at_most)
    if (
        levels is None
        or (at_least is not None and at_most is not None)
        or np.ndim(levels) != 1
        or not len(levels)
    ):
        raise InputError("Give a list of levels as exactly one of at_least and at_most.")
    points: list[tuple[float | None, float | None]] = []
    for level in levels:
        constraint = Constraint.from_dict({"measure": measure, "product": product, side: level})
        try:
            solution = solve(model.replace(constraints=(*model.constraints, constraint)), method="pi")
            points.append((solution.cost, solution.constraints[-1].shadow_price))
        except InfeasibleError:
            points.append((None, None))
    costs, prices = zip(*points, strict=True)
    return Frontier(
        constraint.name, tuple(map(float, levels)), costs, prices, model.objective, tuple(model.notes())
    )


@dataclass(frozen=True)
class Sensitivity(Presentable):
    """The derivative of the optimal cost in each parameter, or NaN. Index it by the parameter's name."""

    cost: float
    values: dict[str, float]
    derivatives: dict[str, float]
    notes: tuple[str, ...] = ()

    def __getitem__(self, parameter: str) -> float:
        return {dotted(name): slope for name, slope in self.derivatives.items()}[dotted(parameter)]

    def table(self) -> Table:
        rows = [
            (name, self.values[name], None, None)
            if isnan(slope)
            else (
                name,
                self.values[name],
                slope,
                slope * self.values[name] / self.cost if self.cost else None,
            )
            for name, slope in self.derivatives.items()
        ]
        columns = ("parameter", "value", "derivative", "elasticity")
        return Table(f"Sensitivity of the optimum, {self.cost:.8g}", columns, rows)

    def blocks(self) -> list[Block]:
        notes = [f"Note: {note}" for note in self.notes]
        if not self.derivatives:
            return [
                f"The optimum is {self.cost:.8g}, and the model names no parameter to differentiate it by.",
                *notes,
            ]
        rough = ", ".join(name for name, slope in self.derivatives.items() if isnan(slope))
        note = (
            "There is no derivative in a parameter that must be whole, or is at a kink or a jump. "
            f"Use `lpmdp sweep` for {rough}."
        )
        legend = "An elasticity is the percent by which the optimum changes when the parameter rises by 1%."
        return [self.table(), legend, *([note] if rough else []), *notes]

    def to_dict(self) -> dict[str, Any]:
        return {"cost": self.cost, "parameters": self.table().records(), "notes": list(self.notes)}


def sensitivity(model: System) -> Sensitivity:
    """How the optimal cost moves with each rate and cost, from one solve, by the envelope theorem.

    Where two policies tie the cost has a kink, and this is the slope of the policy that was found.
    """
    solution = solve(model, method="pi")
    found = solution.reading.derivatives() or slopes(solution.reading)
    notes = solution.notes + [MAKING_ROOM] * any(name.startswith("probability[") for name in found)
    values, derivatives = ({name: pair[k] for name, pair in found.items()} for k in (0, 1))
    return Sensitivity(solution.cost, values, derivatives, tuple(notes))

"""Functions of the state, whose weighted sum stands for the relative values of a model too large to list."""

from collections.abc import Iterator, Sequence
from itertools import combinations, product
from typing import NamedTuple

import numpy as np

from lpmdp.language.dynamics import DeclaredDynamics
from lpmdp.language.nodes import ONE, ZERO, Node, node, number
from lpmdp.language.variables import Variable
from lpmdp.mdp.states import Batch, Floats

KINDS = {
    "linear": "({} - {})",
    "square": "({} - {})**2",
    "above": "max({} - {}, 0)",
    "square above": "max({} - {}, 0)**2",
    "near": "1/({} - {} + 1)",
    "is": "[{} = {}]",
}
KNOTS, MOST_PRODUCTS = 8, 250
"""The most kinks along a variable, and the most products of two variables."""


class Factor(NamedTuple):
    """A function of one variable."""

    variable: str
    kind: str
    at: float | str
    """Its centre, kink or lower end; or for "is", one of the variable's values."""

    def of(self, variable: Variable, value: Node) -> Node:
        if self.kind == "is":
            assert variable.choices is not None
            return node("==", value, number(variable.values[variable.choices.index(self.at)]))
        assert not isinstance(self.at, str)
        if self.kind == "near":
            return node("/", ONE, node("-", value, number(self.at - 1)))
        shifted = node("-", value, number(self.at)) if self.at else value
        shifted = node("max", shifted, ZERO) if self.kind.endswith("above") else shifted
        return node("*", shifted, shifted) if self.kind.startswith("square") else shifted

    def __str__(self) -> str:
        text = KINDS[self.kind].format(self.variable, self.at if isinstance(self.at, str) else f"{self.at:g}")
        return text.replace(" - 0)", ")").replace(" - 0,", ",").replace(" - 0 ", " ").replace("- -", "+ ")


Feature = tuple[Factor, ...]
"""A product. The empty one is the constant 1."""


def name_of(feature: Feature) -> str:
    return " * ".join(map(str, feature)) or "1"


def evaluated(dynamics: DeclaredDynamics, features: Sequence[Feature], states: Batch) -> Floats:
    """Features by states."""
    known, variables = dynamics.values(states), {own.name: own for own in dynamics.variables}
    table = np.ones((len(features), states.shape[1]))
    for row, feature in zip(table, features, strict=True):
        for factor in feature:
            row *= known[factor.of(own := variables[factor.variable], own.value)]
    return table


def squares(dynamics: DeclaredDynamics) -> dict[Feature, float]:
    """The sum of squared distances from the start; and, with no weight, more shapes of each variable."""
    weights: dict[Feature, float] = {}
    for own, start in zip(
        dynamics.own_variables, dynamics.values(dynamics.start).given.values(), strict=False
    ):
        if own.choices is not None:
            weights |= {(factor,): 0.0 for factor in _indicators(own)}
            continue
        centre = float(start[0])
        bend = (
            Factor(own.name, "above", centre) if own.low is None else Factor(own.name, "near", float(own.low))
        )
        weights |= {
            (Factor(own.name, "square", centre),): 1.0,
            (Factor(own.name, "linear", centre),): 0.0,
            (bend,): 0.0,
        }
    return weights


def fitted_to(dynamics: DeclaredDynamics, states: Batch) -> list[Feature]:
    """A quadratic with a linear part for each mode, and kinks along each variable where these states lie."""
    singles: list[Factor] = []
    linear: list[list[Factor]] = []
    for own, column in zip(dynamics.own_variables, states, strict=False):
        if own.choices is not None:
            linear.append([factor for k, factor in enumerate(_indicators(own), 1) if (column == k).any()])
            singles += linear[-1]
        elif np.ptp(column):
            linear.append([Factor(own.name, "linear", float(np.rint(column.mean())))])
            singles += [*linear[-1], *_bends(own, column)]
    products = [pair for one, other in combinations(linear, 2) for pair in product(one, other)]
    return [(), *((factor,) for factor in singles), *(products if len(products) <= MOST_PRODUCTS else ())]


def _indicators(own: Variable) -> list[Factor]:
    return [Factor(own.name, "is", choice) for choice in (own.choices or ())[1:]]  # type: ignore[arg-type]


def _bends(own: Variable, column: np.ndarray) -> Iterator[Factor]:
    low, high = np.quantile(column, [0.002, 0.998])
    knots = np.unique(np.quantile(column, (np.arange(KNOTS) + 0.5) / KNOTS, method="nearest"))
    yield from (Factor(own.name, "above", float(knot)) for knot in knots if low < knot < high)
    if np.ptp(column) > 1:
        yield Factor(own.name, "square", float(np.rint(column.mean())))
    if np.ptp(column) > KNOTS:
        yield (
            Factor(own.name, "square above", 0.0)
            if own.low is None
            else Factor(own.name, "near", float(own.low))
        )

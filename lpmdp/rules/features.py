"""Functions of the state, whose weighted sum stands for the relative values of a model too large to list."""

from collections.abc import Iterator, Sequence
from itertools import combinations, product
from typing import NamedTuple

import numpy as np

from lpmdp.language.dynamics import DeclaredDynamics
from lpmdp.language.events import EventDynamics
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
KNOTS, MOST_PRODUCTS = 8, 150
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


def remaining_moves(dynamics: DeclaredDynamics) -> dict[Feature, float]:
    """The linear function that comes nearest to falling by 1 at each event that a decision controls.

    In a network it counts the operations that are left. Added to the squares, it keeps servers from idling.
    """
    counted = [(k, own) for k, own in enumerate(dynamics.own_variables) if own.choices is None]
    known, moves = dynamics.values(dynamics.start + 1), []
    for event in dynamics.true_events if isinstance(dynamics, EventDynamics) else ():
        new = [event.update[k].node if k in event.update else own.value for k, own in counted]
        is_sure = all(at.names <= {own.name for own in dynamics.variables} for at in new)
        if is_sure and event.intensity.names & set(dynamics.action_columns):
            moves.append(
                [known[at][0] - known[own.value][0] for at, (_, own) in zip(new, counted, strict=True)]
            )
    steps = np.nan_to_num(np.array(moves).reshape(len(moves), len(counted)))
    slopes = np.linalg.lstsq(steps, -np.ones(len(moves)))[0].tolist()
    return {
        (Factor(own.name, "linear", float(dynamics.start[k, 0])),): x
        for (k, own), x in zip(counted, slopes, strict=True)
    }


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

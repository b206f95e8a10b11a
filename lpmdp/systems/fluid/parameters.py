"""The parameters of the fluid model, the modes that they imply, and their validation."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from itertools import product
from typing import Annotated, Any, Self

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, field_serializer, model_validator
from scipy.sparse.csgraph import connected_components

from lpmdp.base.parameters import (
    ModelParameters,
    Name,
    NonNegative,
    Number,
    Parameters,
    Positive,
    numbered,
    require_distinct,
)
from lpmdp.mdp.states import Floats
from lpmdp.systems.fluid import geometry

PART_LIMIT, MODE_LIMIT, VERTEX_LIMIT = 5, 64, 100


def _convex(coefficient: float) -> float:
    if coefficient < 0:
        raise ValueError(
            f"must be at least 0, got {coefficient:g}: the cost must be convex and least at zero surplus"
        )
    return coefficient


Coefficient = Annotated[Number, AfterValidator(_convex)]


class Part(Parameters):
    name: Name | None = None
    demand_rate: Positive | None = None
    holding_cost: Coefficient = 0.0
    backorder_cost: Coefficient = 0.0
    holding_quadratic: Coefficient = 0.0
    backorder_quadratic: Coefficient = 0.0
    cost: Callable[[float], float] | None = None
    """Any further convex cost rate of the surplus, least at 0."""

    @property
    def is_linear(self) -> bool:
        return not (self.holding_quadratic or self.backorder_quadratic or self.cost)

    def cost_rate(self, x: Floats) -> Floats:
        stock, backlog = np.maximum(x, 0), np.maximum(-x, 0)
        rate = (self.holding_cost + self.holding_quadratic * stock) * stock
        rate += (self.backorder_cost + self.backorder_quadratic * backlog) * backlog
        return rate + np.vectorize(self.cost, otypes=[float])(x) if self.cost else rate

    @field_serializer("cost", when_used="json-unless-none")
    def _name_of(self, cost: Any) -> str:
        return f"<function {getattr(cost, '__name__', 'cost')}>"

    @model_validator(mode="after")
    def _grows_both_ways(self) -> Self:
        for side in ("holding", "backorder"):
            if not (getattr(self, f"{side}_cost") or getattr(self, f"{side}_quadratic") or self.cost):
                raise ValueError(
                    f"{side}_cost is missing or 0, so the surplus could drift for free. Give a positive one"
                )
        return self


class Machine(Parameters):
    production_rates: tuple[NonNegative, ...]
    failure_rate: NonNegative
    repair_rate: NonNegative


class DemandState(Parameters):
    name: Name | None = None
    demand_rates: tuple[NonNegative, ...]
    switching_rates: tuple[NonNegative, ...]
    """To each demand state in order. The entry for this state itself is ignored."""


class Mode(Parameters):
    name: Name | None = None
    velocities: Annotated[tuple[tuple[Number, ...], ...], Field(min_length=1, max_length=VERTEX_LIMIT)]
    """The corners of the polytope of production less demand."""
    switching_rates: tuple[NonNegative, ...]
    """To each mode in order. The entry for this mode itself is ignored."""


@dataclass(frozen=True, eq=False)
class ModeChain:
    """The general model: a chain of modes, each with its polytope."""

    names: tuple[str, ...]
    switching: Floats
    """Rates between modes, with a zero diagonal."""
    polytopes: tuple[Floats, ...]

    @property
    def generator(self) -> Floats:
        return self.switching - np.diag(self.switching.sum(axis=1))

    @property
    def shares(self) -> Floats:
        """The long-run share of time in each mode."""
        balance = self.generator.T / (self.switching.max() or 1.0)
        balance[0] = 1.0
        return np.linalg.solve(balance, np.eye(len(self.names))[0])

    def can_rest(self, mode: int) -> bool:
        return geometry.contains(self.polytopes[mode], np.zeros(self.polytopes[mode].shape[1]))


class FluidParameters(ModelParameters):
    products: Annotated[
        tuple[Part, ...], Field(min_length=1, max_length=PART_LIMIT), BeforeValidator(numbered)
    ]
    machines: tuple[Machine, ...] = ()
    demand_states: Annotated[tuple[DemandState, ...], BeforeValidator(numbered)] = ()
    modes: Annotated[tuple[Mode, ...], BeforeValidator(numbered)] = ()
    grid_states: Annotated[int, Field(ge=100)] | None = None
    """About how many states the finest grid has. By default it follows from the method and tolerance."""

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(str(part.name) for part in self.products)

    @property
    def environment(self) -> ModeChain:
        demands = tuple(part.demand_rate or 0.0 for part in self.products)
        return _environment(self.machines, self.demand_states, self.modes, demands)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        require_distinct("products", self.names)
        self._check_shapes()
        environment = self.environment
        require_distinct("modes", environment.names)
        count, classes = connected_components(environment.switching > 0, connection="strong")
        if count > 1:
            other = environment.names[int(np.argmax(classes != classes[0]))]
            raise ValueError(
                f"the mode chain is reducible: modes {environment.names[0]!r} and "
                f"{other!r} do not lead to each "
                "other. Give every failing machine a repair_rate, and every mode switching_rates in and out"
            )
        if self.criterion.has_gain:
            self._check_stability(environment)
        return self

    def _check_shapes(self) -> None:
        if bool(self.machines) == bool(self.modes) or (self.modes and self.demand_states):
            raise ValueError("give either machines (with demand_states if demand varies) or modes")
        if max(len(self.modes), 2 ** len(self.machines) * max(len(self.demand_states), 1)) > MODE_LIMIT:
            raise ValueError(
                f"the model has more than {MODE_LIMIT} modes, the limit. Merge like machines into modes"
            )
        for k, part in enumerate(self.products, 1):
            if part.demand_rate is None and not (self.modes or self.demand_states):
                raise ValueError(f"products[{k}].demand_rate is missing. Add it")
            if part.demand_rate is not None and (self.modes or self.demand_states):
                raise ValueError(
                    f"products[{k}].demand_rate is already part of the modes or demand_states. Remove it"
                )
        for group in ("machines", "demand_states", "modes"):
            self._check_lengths(group)

    def _check_lengths(self, group: str) -> None:
        """Switching rates have an entry for each item of their group, and other lists one for each part."""
        for k, item in enumerate(getattr(self, group), 1):
            for key, value in item:
                if not isinstance(value, tuple):
                    continue
                each = group if key == "switching_rates" else "products"
                count = len(getattr(self, each))
                rows = value if key == "velocities" else [value]
                if wrong := [len(row) for row in rows if len(row) != count]:
                    raise ValueError(
                        f"{group}[{k}].{key} must have {count} entries, one for each of the {each}, "
                        f"got {wrong[0]}"
                    )

    def _check_stability(self, environment: ModeChain) -> None:
        signs = geometry.blocked_direction(environment.polytopes, environment.shares)
        if signs is None:
            return
        if (signs > 0).all():
            raise ValueError(
                "there is too little capacity: averaged over the modes, production "
                "cannot exceed the demand of "
                "every part, so the backlog grows for ever. Lower a demand or failure rate, or raise a "
                "production or repair rate"
            )
        moves = " while ".join(
            f"part {name} {'rises' if sign > 0 else 'falls'}"
            for name, sign in zip(self.names, signs, strict=True)
        )
        raise ValueError(
            f"no policy can stabilise this model: on average there is no velocity at which {moves}, as when "
            "parts come in a fixed ratio. Add velocities that make or spare the parts separately"
        )


@lru_cache(maxsize=64)
def _environment(
    machines: tuple[Machine, ...],
    states: tuple[DemandState, ...],
    modes: tuple[Mode, ...],
    demands: tuple[float, ...],
) -> ModeChain:
    if modes:
        switching = np.array([mode.switching_rates for mode in modes]) * (1 - np.eye(len(modes)))
        polytopes = tuple(geometry.vertices(np.array(mode.velocities)) for mode in modes)
        return ModeChain(tuple(str(mode.name) for mode in modes), switching, polytopes)
    # Machines and demand are independent, so the rates of their joint chain are a Kronecker sum.
    chains = [
        np.array([[0, machine.failure_rate], [machine.repair_rate, 0]])
        if machine.failure_rate
        else np.zeros((1, 1))
        for machine in machines
    ]
    chains.append(np.array([state.switching_rates for state in states] or [(0.0,)]))
    switching = np.zeros((1, 1))
    for chain in chains:
        switching = np.kron(switching, np.eye(len(chain))) + np.kron(np.eye(len(switching)), chain)
    np.fill_diagonal(switching, 0.0)
    names, sets = [], []
    for *failed, level in product(*(range(len(chain)) for chain in chains)):
        points = -np.array([states[level].demand_rates if states else demands])
        for machine, down in zip(machines, failed, strict=True):
            if not down:
                choices = np.vstack([np.zeros(len(demands)), np.diag(machine.production_rates)])
                points = geometry.vertices((points[:, None] + choices).reshape(-1, len(demands)))
        names.append(
            "-".join("down" if down else "up" for down in failed)
            + (f", demand {states[level].name}" if states else "")
        )
        sets.append(points)
    return ModeChain(tuple(names), switching, tuple(sets))

"""What a system provides. docs/adding-a-system.md walks through one.

A system never calls a solver itself. Where it needs answers on trial boxes or grids, it is handed a `Run`.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, Protocol

import numpy as np

from lpmdp.errors import InputError
from lpmdp.mdp.model import FiniteMDP
from lpmdp.mdp.policy import Policy, Rule, action_codes, from_codes
from lpmdp.mdp.solution import Performance
from lpmdp.mdp.states import Floats, Grid
from lpmdp.presentation import Block, Chart, Field, Presentable, Series, Table
from lpmdp.systems.parameters import Constraint, Parameters, Positive


class Run(Protocol):
    """Finds the optimal policy of a trial MDP, or evaluates a fixed rule on it."""

    def __call__(self, mdp: FiniteMDP, /) -> Performance: ...


Evaluate = Callable[[Policy, Floats | None], Performance]
"""Evaluates a policy exactly, under a cost rate per state or else the MDP's own."""


@dataclass(frozen=True, eq=False)
class Discretisation:
    """The finite MDP that stands for a system."""

    system: Any
    """The system, with every automatic choice filled in."""
    mdp: FiniteMDP
    trial: Performance | None = None
    """The `Run`'s answer on this very MDP, if choosing it needed one."""
    details: Any = None
    """Whatever else the system's reading needs."""


@dataclass(frozen=True)
class Quantity:
    """One row of the cross-check: every method's reading of it must agree, and agree with `exact`."""

    name: str
    read: Callable[[Any], Any] | None = None
    exact: Any = None
    tolerance: float = 0.0
    tied: Any = None
    """Another value that the closed form finds equally good."""
    chain: Any = None
    """For a quantity that is not about the optimum: its value from solving a Markov chain."""


@dataclass(frozen=True, eq=False)
class Reading:
    """A policy's performance in the system's own terms."""

    discretisation: Discretisation
    performance: Performance
    evaluate: Evaluate
    tolerance: float
    approximation: ClassVar[str] = "truncation"
    """What `error_estimate` is the error of."""

    @property
    def cost(self) -> float:
        return self.performance.cost

    @property
    def error_estimate(self) -> float:
        """The estimated distance from `cost` to the cost of the true system."""
        return 0.0

    @property
    def hedging_point(self) -> tuple[Any, ...] | None:
        return None

    @property
    def base_stock(self) -> int | None:
        return None

    def measures(self) -> dict[str, float]:
        return {name: self.performance.mean(name) for name in self.performance.mdp.measures}

    def facts(self) -> dict[str, Any]:
        """The system's own keys in `solve --json`."""
        return {}

    def notes(self) -> list[str]:
        """Warnings that a user must not miss."""
        return []

    def blocks(self) -> list[Block]:
        """The policy and its measures, for a person."""
        rows = list(self.measures().items())
        return [Table("Measures", ("measure", "mean"), rows)] if rows else []

    def charts(self) -> list[Chart]:
        mdp = self.performance.mdp
        return [self.state_chart("Policy", self.performance.policy.actions, mdp.action_labels)]

    def window(self) -> tuple[slice | int, ...]:
        """The part of a grid worth drawing: a slice on up to two axes, and a position on the others."""
        return tuple(slice(None) if k < 2 else 0 for k in range(len(self.performance.mdp.grid.axes)))

    def axis_labels(self) -> Sequence[str]:
        return self.performance.mdp.states.columns

    def state_chart(
        self, title: str, cells: np.ndarray, categories: Sequence[Any] = (), series: Sequence[Series] = ()
    ) -> Chart:
        """Draw one number, or one category, per state."""
        states, names = self.performance.mdp.states, [str(name) for name in categories]
        if not isinstance(states, Grid):
            x, y = np.arange(len(states)), np.array(names)[cells] if names else cells
            shown: Any = [str(label) for label in states] if len(states) <= 30 else x
            return Chart(title, "state", "action" if names else title, [Series(title, shown, y, "dots")])
        window = self.window()
        free = [k for k, part in enumerate(window) if isinstance(part, slice)]
        axes, labels = [states.axes[k][window[k]] for k in free], [self.axis_labels()[k] for k in free]
        cells = cells.reshape(states.shape)[window]
        fixed = [
            f"{states.columns[k]} = {states.axes[k][p]:g}" for k, p in enumerate(window) if k not in free
        ]
        heading = f"{title} at {', '.join(fixed)}" if fixed else title
        if len(free) == 1:
            line = Series(title, axes[0], np.array(names)[cells] if names else cells, "dots")
            return Chart(heading, labels[0], "action" if names else title, [line, *series])
        return Chart(heading, labels[0], labels[1], series, Field(title, axes[0], axes[1], cells, names))


class System(Presentable, Parameters, ABC):
    """A family of finite MDPs that approach one control problem."""

    default_tolerance: ClassVar[float] = 1e-8
    reading_type: ClassVar[type[Reading]] = Reading

    format: Literal[1] = 1
    model: str
    discount_rate: Positive | None = None
    constraints: tuple[Constraint, ...] = ()

    @abstractmethod
    def discretise(self, run: Run, tolerance: float) -> Discretisation:
        """A finite MDP whose cost under `run` is within `tolerance` (relative) of this system's."""

    def quantities(self, reading: Any) -> list[Quantity]:
        """The readings and closed forms that `lpmdp check` compares, beyond cost and policy."""
        return []

    def policy(self, mdp: FiniteMDP, rule: Rule) -> Policy:
        """A rule as a policy of one of this system's MDPs."""
        return from_codes(mdp, action_codes(mdp, rule))

    def discounted(self, rate: float | None = None, factor: float | None = None) -> System:
        """This system under discounted cost."""
        if factor is not None:
            raise InputError(
                f"A {self.model} model runs in continuous time, so it has no discount factor per step. "
                "Give a discount rate: -ln(factor) per unit of time."
            )
        return self if rate is None else self.replace(discount_rate=rate)

    def blocks(self) -> list[Block]:
        return [Table(f"Model: {self.model}", ("parameter", "value"), list(flatten(self.to_dict())))]


def flatten(fields: Any, path: str = "") -> Iterator[tuple[str, Any]]:
    """Each parameter under its dotted path. Lists count from 1: products.1.demand_rate."""
    if isinstance(fields, Mapping):
        items = list(fields.items())
    elif isinstance(fields, list):
        items = list(enumerate(fields, 1))
    else:
        yield path, fields
        return
    for key, value in items:
        if key not in ("format", "model"):
            yield from flatten(value, f"{path}.{key}" if path else str(key))

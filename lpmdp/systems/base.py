"""What a system provides. docs/adding-a-system.md walks through one.

A system never calls a solver itself. Where it needs answers on trial boxes or grids, it is handed a `Run`.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, Literal, Protocol, Self

import numpy as np

from lpmdp.errors import InfeasibleError, InputError
from lpmdp.mdp.model import FiniteMDP
from lpmdp.mdp.policy import Policy, Rule, action_codes, from_codes
from lpmdp.mdp.solution import Optimum, Performance
from lpmdp.mdp.states import Floats, Grid, Ints, Mask
from lpmdp.presentation import Block, Chart, Field, Presentable, Series, Table
from lpmdp.systems.parameters import Constraint, Parameters, Positive
from lpmdp.systems.paths import assign, flatten
from lpmdp.systems.sampling import Plan, Samples


class Run(Protocol):
    """Finds the optimal policy of a trial MDP, or evaluates a fixed rule on it."""

    optimises: bool
    method: str
    """The method that will solve the final MDP: "auto", "lp", "pi" or "vi"."""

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


@dataclass(frozen=True, eq=False)
class Schedule:
    """A policy for the whole system, not just for one box or grid."""

    system: Any
    """The system that it runs on, with any base stock that it implies."""
    name: str
    actions: Callable[[Any], Ints] | None = None
    """Its action code in each of some states. None when it depends on more than the state, as FIFO does."""
    levels: tuple[Any, ...] | None = None
    """Its hedging point."""
    exact: Mapping[str, float] | None = None
    """Its "cost" and measures, where a formula gives them."""
    source: Policy | None = None
    """The computed policy that it extends."""

    def policy_on(self, mdp: FiniteMDP) -> Policy:
        assert self.actions is not None
        policy = self.system.policy(mdp, self.actions(mdp.states))
        return policy if self.source is None else policy.mixing(self.source.randomised)


@dataclass(frozen=True)
class Tools:
    """What a system may use to tune a named rule."""

    assess: Callable[[Schedule, float], Performance]
    """Evaluates a schedule to a relative tolerance."""
    optimum: Callable[[], Reading]


@dataclass(frozen=True)
class Attainable:
    """The mean of a measure lies in this range under every stable policy; if `strict`, inside it."""

    low: float = -np.inf
    high: float = np.inf
    strict: bool = False

    def require(self, constraint: Constraint) -> None:
        """Refuse a constraint that asks for a mean outside the range."""
        at_most = constraint.at_least is None
        best = self.low if at_most else self.high
        missed_by = best - constraint.bound if at_most else constraint.bound - best
        if missed_by > 1e-12 or (self.strict and missed_by >= 0):
            side = ("above " if at_most else "below ") if self.strict else ""
            raise InfeasibleError(
                f"No stable policy keeps {constraint}: the best attainable is {side}{best:.6g}. "
                "Relax that constraint."
            )


@dataclass(frozen=True)
class Finding:
    """Whether a structural property holds in the trusted region."""

    name: str
    tested: int
    violations: int
    worst_state: Any = None
    worst_violation: float = 0.0

    @property
    def holds(self) -> bool:
        return self.violations == 0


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
    """For a quantity that is not about the optimum: its value from a rule's own chain or actions."""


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

    def interrupted_error(self) -> float:
        """`error_estimate`, or infinity where a solve that the time limit ended leaves too little to tell."""
        return np.inf

    @property
    def meets_tolerance(self) -> bool:
        """False if the system could not be approximated as closely as was asked."""
        return True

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

    def structure(self) -> list[Finding]:
        return []

    def accurate_values(self) -> Mask:
        """The states whose value is that of the true system."""
        return np.ones(self.performance.mdp.size, dtype=bool)

    def schedule(self) -> Schedule:
        """This policy, extended to states outside the MDP."""
        policy = self.performance.policy
        return Schedule(self.discretisation.system, "optimal", lambda _: policy.actions, source=policy)

    def _extended_from(self, inner: Grid) -> Schedule:
        """Beyond `inner`, the policy does what it does at the nearest state inside."""
        policy, system = self.performance.policy, self.discretisation.system
        actions = policy.actions[policy.mdp.grid.nearest(inner)]
        return Schedule(
            system, "optimal", lambda grid: actions[inner.nearest(grid)], self.hedging_point, source=policy
        )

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


@dataclass(frozen=True, eq=False)
class UnfinishedReading(Reading):
    """When time ran out there is a policy and a bracket, and a cost only if its error can be estimated."""

    truncation_error: float = np.inf
    meets_tolerance = False

    @property
    def error_estimate(self) -> float:
        return self.truncation_error

    @property
    def cost(self) -> float:
        assert isinstance(self.performance, Optimum)
        lower, upper = self.performance.bounds
        cost = self.performance.cost
        # A figure that may be off by half its size would only mislead.
        return cost if self.truncation_error + (upper - lower) <= abs(cost) / 2 else np.nan

    def measures(self) -> dict[str, float]:
        return {}

    def notes(self) -> list[str]:
        assert isinstance(self.performance, Optimum)
        notes = [
            "NOT CONVERGED: the time limit ended the work. The bounds hold for the finite MDP that was "
            "reached, and --policy saves the policy so far."
        ]
        if self.discretisation.system.constraints and np.isinf(self.performance.bounds[1]):
            notes.append("The policy may break the constraints.")
        return notes


class System(Presentable, Parameters, ABC):
    """A family of finite MDPs that approach one control problem."""

    default_tolerance: ClassVar[float] = 1e-8
    """Infinite for a system that by default delivers what a fixed effort can."""
    reading_type: ClassVar[type[Reading]] = Reading

    format: Literal[1] = 1
    model: str
    discount_rate: Positive | None = None
    constraints: tuple[Constraint, ...] = ()

    @abstractmethod
    def discretise(self, run: Run, tolerance: float) -> Discretisation:
        """A finite MDP whose cost under `run` is within `tolerance` (relative) of this system's."""

    def for_check(self, discretisation: Discretisation) -> Discretisation:
        """The MDP on which `lpmdp check` runs every method."""
        return discretisation

    def quantities(self, reading: Any) -> list[Quantity]:
        """The readings and closed forms that `lpmdp check` compares, beyond cost and policy."""
        return []

    def action_labels(self) -> tuple[Hashable, ...]:
        raise InputError(f"A {self.model} model takes no rule written as a function.")

    def schedule(self, rule: Rule) -> Schedule:
        """A user's function from state to action."""
        name = getattr(rule, "__name__", "rule")
        return Schedule(self, name, partial(action_codes, rule, self.action_labels()))

    def adopt(self, schedule: Schedule) -> Schedule:
        """A schedule that was made for another system of the same kind, applied to this one."""
        if schedule.system.model != self.model or schedule.system.action_labels() != self.action_labels():
            raise InputError("The policy belongs to a model with other actions. Solve this model instead.")
        if schedule.actions is None and schedule.system != self:
            return replace(schedule, system=self, exact=None)
        return replace(schedule, system=self)

    def rules(self) -> Mapping[str, str]:
        """The named rules, each with a line that says what it does."""
        return {}

    def named(self, name: str, tools: Tools) -> Schedule:
        """One of `rules`, with its parameters tuned."""
        raise NotImplementedError

    def policy(self, mdp: FiniteMDP, actions: Ints) -> Policy:
        """A schedule's action codes as a policy of one of this system's MDPs."""
        return from_codes(mdp, actions)

    def simulate(self, schedule: Schedule, plan: Plan) -> Samples:
        """Observations of "cost" and of the measures, each nearly independent of the others."""
        raise InputError(f"A {self.model} model has no simulator. Use evaluate, which is exact.")

    def discounted(self, rate: float | None = None, factor: float | None = None) -> System:
        """This system under discounted cost; at a rate of 0, under average cost."""
        if factor is not None:
            raise InputError(
                f"A {self.model} model runs in continuous time, so it has no discount factor per step. "
                "Give a discount rate: -ln(factor) per unit of time."
            )
        return self if rate is None else self.replace(discount_rate=rate or None)

    def attainable(self, measure: str) -> Attainable:
        """The range of a measure's mean without truncation. A box may offer more, by dropping demand."""
        return Attainable()

    def derivatives(self, reading: Reading) -> dict[str, tuple[float, float]] | None:
        """Each parameter's value and the cost's slope in it. None leaves it to rebuilding the MDP."""
        return None

    def parameters(self) -> dict[str, Any]:
        """Each parameter under its dotted path. Lists count from 1: products.1.demand_rate."""
        return dict(flatten(self.to_dict()))

    def fingerprint(self) -> str:
        """Text that two models share only if they are the same."""
        text = self.model_dump_json()
        if '"<function ' in text:
            raise InputError(
                "A model that holds a Python function cannot be stored or resumed. Solve it directly."
            )
        return text

    def with_parameters(self, changes: Mapping[str, Any]) -> Self:
        """A copy with the parameters at these dotted paths changed."""
        return self.from_dict(assign(self.model_dump(exclude_none=True), changes))

    def blocks(self) -> list[Block]:
        return [Table(f"Model: {self.model}", ("parameter", "value"), list(self.parameters().items()))]

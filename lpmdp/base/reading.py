"""A policy's evaluation, put in the terms of its system: cost, measures, sentences and charts."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, Generic

import numpy as np
from numpy.typing import NDArray

from lpmdp.base.charts import Decision, Panel, noting, policy_charts
from lpmdp.mdp.model import FiniteMDP
from lpmdp.mdp.policy import Policy
from lpmdp.mdp.shown import Shown
from lpmdp.mdp.solution import FiniteEvaluation, FiniteSolution
from lpmdp.mdp.stages import without_stage
from lpmdp.mdp.states import Coordinates, Floats, Grid, Ints, Lattice, Mask
from lpmdp.presentation import Block, Chart, Table, counted
from lpmdp.rules.decisions import Decisions
from lpmdp.rules.rule import Rule
from lpmdp.truncation.base import SystemT, Truncation

Evaluate = Callable[[Policy, Floats | None], FiniteEvaluation]
"""Evaluates a policy exactly, under a cost rate per state or else the MDP's own."""


@dataclass(frozen=True)
class Finding:
    """Whether a structural property holds in the trusted region."""

    name: str
    tested: int
    violations: int
    worst_state: Any = None
    worst_violation: float = 0.0
    counterexample: str = ""
    """For a declared model: a violation in words, with its states and figures."""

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


class Summary(ABC, Generic[SystemT]):
    """What can be said of any rule, whether it was evaluated state by state or by a formula."""

    basis: str = "exact"
    """How the cost was found: "exact", "extrapolated" or "simulated"; or "unstable", if it is infinite."""
    given: Rule[SystemT] | None
    """The rule that was evaluated. None for an optimum."""

    @property
    @abstractmethod
    def system(self) -> SystemT:
        """The system, with every automatic choice filled in."""

    @property
    @abstractmethod
    def cost(self) -> float: ...

    @property
    def error_estimate(self) -> float:
        """The estimated distance from `cost` to the cost of the true system."""
        return 0.0

    @property
    def measure_heading(self) -> str:
        return "mean"

    @abstractmethod
    def measures(self) -> dict[str, float]: ...

    @abstractmethod
    def rule(self) -> Rule[SystemT]:
        """The policy, for every state of the system."""

    @abstractmethod
    def headline(self) -> str:
        """The cost, and which cost it is."""

    @abstractmethod
    def provenance(self) -> str:
        """How the policy was evaluated."""

    def levels(self) -> Mapping[str, Any]:
        """The few numbers that sum the policy up. Comparisons and sweeps give each a column."""
        return {}

    @property
    def given_levels(self) -> Mapping[str, Any]:
        """Those of the rule that was evaluated, if it has any."""
        return self.given.levels if self.given else {}

    def thresholds(self) -> dict[str, Any]:
        """What a sweep says of an optimal policy beyond `levels`, by column."""
        return {}

    def facts(self) -> dict[str, Any]:
        """Further keys in the JSON."""
        return {}

    def notes(self) -> list[str]:
        """Warnings that a user must not miss."""
        return []

    def blocks(self) -> list[Block]:
        """The policy and its measures, for a person."""
        rows = list(self.measures().items())
        return [Table("Measures", ("measure", self.measure_heading), rows)] if rows else []

    def charts(self) -> list[Chart]:
        return []


@dataclass(frozen=True, eq=False)
class Figures(Summary[SystemT]):
    """A rule's cost and measures, with nothing by state: from a formula or from a simulation."""

    given: Rule[SystemT]
    figures: Mapping[str, float]
    basis: str = "exact"
    half_widths: Mapping[str, float] = field(default_factory=dict)
    """Of the 95% confidence intervals of simulated figures."""
    is_asked_for: bool = False
    """Whether the user asked for a simulation."""

    @property
    def error_estimate(self) -> float:
        return self.half_widths.get("cost", 0.0)

    @property
    def system(self) -> SystemT:
        return self.given.system

    @property
    def cost(self) -> float:
        return self.figures["cost"]

    def measures(self) -> dict[str, float]:
        return {name: value for name, value in self.figures.items() if name != "cost"}

    def rule(self) -> Rule[SystemT]:
        return self.given

    def levels(self) -> Mapping[str, Any]:
        return self.given.levels

    def headline(self) -> str:
        if self.basis in ("unstable", "unsettled"):
            return "cost is infinite." if self.basis == "unstable" else "cost grew as far as it was followed."
        figure = f"{self.cost:.5g} +- {self.error_estimate:.2g}" if self.half_widths else f"{self.cost:.10g}"
        system: Any = self.system
        return f"{system.criterion.phrase(system.objective)}: {figure}"

    def provenance(self) -> str:
        return {
            "exact": "Evaluated by formula.",
            "simulated": "Simulated, with a 95% confidence interval"
            + (", as asked." if self.is_asked_for else ": the model is beyond exact evaluation."),
            "unstable": "It is unstable.",
            "unsettled": "It is taken to be infinite, but that is not proved.",
        }[self.basis]

    def without_states(self) -> str:
        """Why there is nothing by state."""
        return {
            "exact": f"Rule {self.given.name} was evaluated by formula, as one that depends on the order of "
            "arrivals must be",
            "simulated": "The policy was simulated"
            if self.is_asked_for
            else "This model is beyond exact evaluation",
            "unstable": "The policy is unstable",
            "unsettled": "The policy drifts away",
        }[self.basis]


@dataclass(frozen=True, eq=False)
class Reading(Summary[SystemT]):
    """A policy that was evaluated on the states of a truncation."""

    truncation: Truncation[SystemT]
    evaluation: FiniteEvaluation
    evaluate: Evaluate
    given: Rule[SystemT] | None = None
    approximation: ClassVar[str] = "truncation"
    """What `error_estimate` is the error of, in a sentence."""

    @property
    def system(self) -> SystemT:
        return self.truncation.system

    @property
    def tolerance(self) -> float:
        return self.truncation.goal.tolerance

    @property
    def cost(self) -> float:
        return self.evaluation.mdp.sign * self.evaluation.own_cost + 0.0

    @property
    def error_estimate(self) -> float:
        search = self.truncation.search
        return self.truncation.error(self.evaluation) + (search.shortfall if search else 0.0)

    @property
    def is_constrained(self) -> bool:
        """Whether side constraints, or the user's changes to the LP, have a say in the policy."""
        system: Any = self.system
        return bool(system.constraints) or self.truncation.goal.is_changed

    @property
    def meets_tolerance(self) -> bool:
        """False if the system could not be approximated as closely as was asked."""
        return True

    @property
    def is_stable(self) -> bool:
        """Whether it is proved that some policy's cost is finite without truncation."""
        system: Any = self.system
        return bool(system.is_stable())

    @property
    def measure_heading(self) -> str:
        return "expected total" if self.evaluation.mdp.criterion.ends else "mean"

    def measures(self) -> dict[str, float]:
        mdp = self.evaluation.mdp
        return {name: self.evaluation.mean(name) for name in mdp.measures if name not in mdp.walls}

    @property
    def shown(self) -> Shown:
        return Shown(self.evaluation.mdp.states)

    def policy(self) -> Policy:
        """The policy, as the user holds it."""
        return self.evaluation.policy

    def policy_columns(self) -> dict[str, NDArray[Any]]:
        """Further columns of the policy file, with an entry for each state."""
        return {}

    def values(self) -> Floats:
        """Each state's value, as the user is shown it."""
        return self.evaluation.values

    def occupation(self) -> Floats:
        """The time in each state, as the user is shown it."""
        return self.evaluation.times

    def headline(self) -> str:
        mdp = self.evaluation.mdp
        same_everywhere = mdp.criterion.has_gain and not np.ptp(self.evaluation.gain) > 0
        label = self.shown.label(mdp.start)
        label = without_stage(label) if mdp.criterion.stages else label
        start = (
            ""
            if same_everywhere
            else f" from state {label}"
            if len(mdp.starts) == 1
            else " from the random start"
        )
        return f"{mdp.criterion.phrase(mdp.objective)}{start}: {self.cost:.10g}"

    def provenance(self) -> str:
        return f"Evaluated exactly on {counted(self.evaluation.mdp.size, 'state')}."

    def structure(self) -> list[Finding]:
        return []

    @property
    def optimum(self) -> FiniteSolution:
        """`evaluation`, where it is known to be a solution."""
        assert isinstance(self.evaluation, FiniteSolution)
        return self.evaluation

    def quantities(self) -> list[Quantity]:
        """The readings and closed forms that `lpmdp check` compares, beyond cost and policy."""
        return []

    def derivatives(self) -> dict[str, tuple[float, float]]:
        """For a model that lists its numbers and names no parameters: each number, and the cost's slope."""
        return {}

    def rebuilt(self, system: Any) -> FiniteMDP | None:
        """The MDP of a slightly changed system on these very states. None if its truncation gives that."""
        return None

    def wider(self) -> FiniteEvaluation | None:
        """The policy's evaluation on more states, if the system can give one. It may take long."""
        return None

    def accurate_values(self) -> Mask:
        """The states whose value is that of the true system."""
        return np.ones(self.evaluation.mdp.size, dtype=bool)

    def trusted_grid(self) -> Grid | None:
        """The states from which the policy is extended. None stands for all that were solved."""
        return None

    @cached_property
    def decisions(self) -> Decisions:
        """The policy in the states that were solved."""
        return Decisions.of_policy(self.evaluation.policy, self.evaluation.mdp.actions)

    def decide(self, points: Coordinates) -> Decisions:
        """The policy in any states. Beyond the trusted ones, it does what it does at the nearest of them."""
        known, places = self._extended_from
        return self.decisions.at(places[known.nearest(points)])

    @cached_property
    def _extended_from(self) -> tuple[Lattice, Ints]:
        states, inner = self.evaluation.mdp.lattice, self.trusted_grid()
        known = states if inner is None else inner
        return known, states.nearest(known.mesh())

    def rule(self) -> Rule[SystemT]:
        return Rule(self.system, "optimal", self.decide, self.levels(), source=self.evaluation.policy)

    def panel(self) -> Panel:
        """The states that are worth drawing."""
        return Panel.of(self.evaluation.mdp.states, self.evaluation.mdp.start)

    def policy_charts(self) -> list[Chart]:
        return policy_charts(Decision.of(self.evaluation.policy), [self.panel()])

    def state_charts(self) -> list[Chart]:
        """The time in each state, and its value."""
        mdp, panel, time = self.evaluation.mdp, self.panel(), self.shown.pooled(self.occupation())
        title, label = "Stationary distribution", "share of time"
        if mdp.criterion.ends:
            title, label = "Time until the end", "probability" if mdp.criterion.stages else "expected time"
        elif not mdp.criterion.has_gain:
            title, label = "Distribution from the start", "share of discounted time"
        value = "relative value" if mdp.criterion.has_gain else "value"
        return [
            panel.numbers(
                "Distribution by stage" if mdp.criterion.stages else title, label, time, is_time=True
            ),
            panel.numbers(f"{value.capitalize()}s", f"{value} ({mdp.objective})", mdp.sign * self.values()),
        ]

    def charts(self) -> list[Chart]:
        """The policy. On one variable there is room for the distribution and the values beside it."""
        charts = noting(self.policy_charts(), "" if self.meets_tolerance else "NOT CONVERGED.")
        has_room = charts[0].diagram is None and self.panel().is_line
        return charts + self.state_charts() if has_room else charts

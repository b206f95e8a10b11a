"""The results that users hold: the `Evaluation` of a policy, and the `Solution` of a model."""

from collections.abc import Hashable, Iterator
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from lpmdp.errors import InputError
from lpmdp.mdp.policy import ByState, Policy
from lpmdp.mdp.solution import Optimum, Performance
from lpmdp.mdp.states import Floats, Grid
from lpmdp.presentation import Block, Chart, Presentable, Table
from lpmdp.systems.base import Finding, UnfinishedReading

METHOD_NAMES = {"lp": "the LP", "pi": "policy iteration", "vi": "value iteration"}


@dataclass(frozen=True, eq=False, repr=False)
class Evaluation(Presentable):
    """The exact performance of one policy. For a model with rewards, costs here are rewards."""

    reading: Any
    """The system's own readings, such as `switching_curve` and `trusted_region`."""

    @property
    def _performance(self) -> Performance:
        return self.reading.performance

    def _by_state(self, values: Floats) -> ByState:
        return ByState(self._performance.mdp.states, self._performance.mdp.sign * values + 0.0)

    @property
    def model(self) -> Any:
        """The model, with the automatic choices (truncation, base stock) filled in."""
        return self.reading.discretisation.system

    @property
    def cost(self) -> float:
        """The long-run average cost, or the discounted cost from the start state."""
        return self._performance.mdp.sign * self.reading.cost + 0.0

    @cached_property
    def error_estimate(self) -> float:
        """The estimated absolute distance from `cost` to the system without truncation or grid."""
        return float(self.reading.error_estimate)

    @property
    def states(self) -> int:
        """The number of states."""
        return self._performance.mdp.size

    @property
    def policy(self) -> Policy:
        """A mapping from state to action."""
        return self._performance.policy

    @cached_property
    def values(self) -> ByState:
        """Each state's discounted value, or its relative value, which is 0 in the start state."""
        return self._by_state(self._performance.values)

    @cached_property
    def gains(self) -> ByState | None:
        """The average cost from each state; None under discounting."""
        return None if self._performance.mdp.discount else self._by_state(self._performance.gain)

    @property
    def stationary(self) -> ByState:
        """The long-run (or discounted) share of time in each state, from the start state."""
        return ByState(self._performance.mdp.states, self._performance.occupation)

    @cached_property
    def measures(self) -> dict[str, float]:
        """The mean of each named measure under `stationary`."""
        return self.reading.measures()

    @property
    def hedging_point(self) -> tuple[Any, ...] | None:
        """The stock of each product at which production rests."""
        return self.reading.hedging_point

    @property
    def base_stock(self) -> int | None:
        """For lost sales: as given, or the best."""
        return self.reading.base_stock

    @property
    def notes(self) -> list[str]:
        """Warnings about this result."""
        return self.reading.notes()

    def reduced_costs(self, state: Any) -> dict[Hashable, float]:
        """For each action of a state, the rate of loss while it is taken in place of the policy's."""
        mdp = self._performance.mdp
        index = mdp.states.index(state)
        losses = self._reduced_costs[mdp.offsets[index] : mdp.offsets[index + 1]]
        return dict(zip(mdp.available(index), losses.tolist(), strict=True))

    @cached_property
    def _reduced_costs(self) -> Floats:
        return self._performance.reduced_costs()

    def to_dict(self) -> dict[str, Any]:
        """The keys of `--json`."""
        mdp = self._performance.mdp
        return {
            "model": self.model.model,
            "criterion": "discounted" if mdp.discount else "average",
            "sense": "minimise" if mdp.sign > 0 else "maximise",
            "cost": self.cost,
            "error_estimate": self.error_estimate,
            "states": self.states,
            **self._levels(),
            "measures": self.measures,
            **self.reading.facts(),
            "notes": self.notes,
        }

    def _levels(self) -> dict[str, Any]:
        levels = {"hedging_point": self.hedging_point, "base_stock": self.base_stock}
        return {key: value for key, value in levels.items() if value is not None}

    def _columns(self) -> list[str]:
        gain = [] if self.gains is None else ["gain"]
        return [*self._performance.mdp.states.columns, "action", "value", "probability", *gain]

    def _rows(self) -> Iterator[list[Any]]:
        mdp, policy = self._performance.mdp, self.policy
        numbers = [
            self.values.array,
            self.stationary.array,
            *([] if self.gains is None else [self.gains.array]),
        ]
        for state, code, *rest in zip(mdp.states, policy.actions, *numbers, strict=True):
            label = state if isinstance(mdp.states, Grid) else [state]
            yield [*label, mdp.action_labels[code], *map(float, rest)]  # type: ignore[misc]

    def table(self) -> Table:
        """A row per state."""
        return Table("Policy", self._columns(), list(self._rows()))

    def _headline(self) -> str:
        mdp = self._performance.mdp
        noun = "cost" if mdp.sign > 0 else "reward"
        if mdp.discount:
            return f"discounted {noun} from state {mdp.states[mdp.start]}: {self.cost:.10g}"
        start = f" from state {mdp.states[mdp.start]}" if np.ptp(self._performance.gain) else ""
        return f"average {noun}{start}: {self.cost:.10g}"

    def _accuracy(self) -> str:
        if not self.reading.error_estimate:
            return ""
        if not np.isfinite(self.error_estimate):
            return f" The error from {self.reading.approximation} is unknown."
        return f" Estimated error from {self.reading.approximation}: {self.error_estimate:.2g}."

    def blocks(self) -> list[Block]:
        summary = f"The policy's {self._headline()}\nEvaluated exactly on {self.states:,} states."
        return [summary + self._accuracy(), *self.reading.blocks(), *(f"Note: {n}" for n in self.notes)]

    def charts(self) -> list[Chart]:
        return self.reading.charts()

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self._headline()}>"


@dataclass(frozen=True, eq=False, repr=False)
class FormulaEvaluation(Evaluation):
    """A rule, such as FIFO, that depends on more than the state. A formula gives its cost and measures."""

    @property
    def _performance(self) -> Performance:
        raise InputError(
            f"Rule {self.reading.name} depends on the order of arrivals, so it has no policy, values or "
            "distribution by state. Use its cost and measures."
        )

    @property
    def model(self) -> Any:
        return self.reading.system

    @property
    def cost(self) -> float:
        return self.reading.exact["cost"]

    @cached_property
    def error_estimate(self) -> float:
        return 0.0

    @cached_property
    def measures(self) -> dict[str, float]:
        return {name: value for name, value in self.reading.exact.items() if name != "cost"}

    @property
    def hedging_point(self) -> tuple[Any, ...] | None:
        return self.reading.levels

    @property
    def base_stock(self) -> int | None:
        return getattr(self.model, "base_stock", None)

    @property
    def notes(self) -> list[str]:
        return []

    def to_dict(self) -> dict[str, Any]:
        facts = {"cost": self.cost, "error_estimate": 0.0, "measures": self.measures, "notes": []}
        return {"model": self.model.model, **facts, **self._levels()}

    def table(self) -> Table:
        return Table("Measures", ("measure", "mean"), list(self.measures.items()))

    def _headline(self) -> str:
        return f"average cost: {self.cost:.10g}"

    def blocks(self) -> list[Block]:
        return [f"The policy's {self._headline()}\nEvaluated by formula.", self.table()]

    def charts(self) -> list[Chart]:
        return []


@dataclass(frozen=True)
class ConstraintResult:
    value: float
    """The measure's mean under the policy."""
    shadow_price: float
    """The cost of tightening the constraint by one unit; at least 0."""


@dataclass(frozen=True, eq=False, repr=False)
class Solution(Evaluation):
    """An optimal policy whose Bellman residual has been checked on the MDP that was solved."""

    @property
    def _optimum(self) -> Optimum:
        return self.reading.performance

    @property
    def bounds(self) -> tuple[float, float]:
        """Proved bounds on the optimum of the finite MDP."""
        lower, upper = self._optimum.bounds
        return (lower, upper) if self._optimum.mdp.sign > 0 else (-upper + 0.0, -lower + 0.0)

    @cached_property
    def error_estimate(self) -> float:
        """The estimated absolute distance from `cost` to the optimum without truncation or grid."""
        lower, upper = self.bounds
        return float(self.reading.error_estimate + max(upper - self._cost_here, self._cost_here - lower))

    @property
    def _cost_here(self) -> float:
        return self._optimum.mdp.sign * self._optimum.cost

    @property
    def method(self) -> str:
        """What ran: "lp", "pi" or "vi"."""
        return self._optimum.method

    @property
    def converged(self) -> bool:
        """False when a time limit ended the search, or no grid reached the tolerance asked for."""
        return self._optimum.converged and self.reading.meets_tolerance

    @property
    def notes(self) -> list[str]:
        """Warnings about this result, and about how it was found."""
        return [*self._optimum.notes, *super().notes]

    @property
    def repaired_actions(self) -> int | None:
        """For the LP: the states whose action from the duals was worse than optimal, and was replaced."""
        return self._optimum.lp.repaired_actions if self._optimum.lp else None

    @property
    def constraints(self) -> list[ConstraintResult]:
        """One result for each of the model's constraints, in order."""
        return [ConstraintResult(*result) for result in self._optimum.constraints]

    @property
    def structure(self) -> list[Finding]:
        """Convexity, threshold form and the like: whether each holds, and where it fails worst."""
        return self.reading.structure()

    def to_dict(self) -> dict[str, Any]:
        facts = {"bounds": self.bounds, "method": self.method, "converged": self.converged}
        if record := self._optimum.lp:
            lp = asdict(record) | {"cost": self._optimum.mdp.sign * record.cost}
            facts |= {"repaired_actions": lp.pop("repaired_actions"), "lp": lp}
        facts["constraints"] = [asdict(result) for result in self.constraints]
        facts["randomised"] = self._randomised().records()
        return {"cost": self.cost, **facts, **super().to_dict()}

    def _randomised(self) -> Table:
        shares = self.policy.randomised
        rows = [(state, action, share) for state in shares for action, share in shares[state].items()]
        return Table("States that share their time among actions", ("state", "action", "share"), rows)

    def _constraint_tables(self) -> list[Table]:
        pairs = zip(self.model.constraints, self.constraints, strict=False)
        rows = [(str(constraint), result.value, result.shadow_price) for constraint, result in pairs]
        tables = [Table("Constraints", ("constraint", "value", "shadow price"), rows, 8), self._randomised()]
        return [replace(table, rows=table.rows[:20]) for table in tables if table.rows]

    def blocks(self) -> list[Block]:
        lower, upper = self.bounds
        how = f"Solved by {METHOD_NAMES[self.method]} on {self.states:,} states"
        if record := self._optimum.lp:
            how += f" ({record.solver}, {record.form} form, {record.repaired_actions} actions repaired)"
        summary = f"Optimal {self._headline()}\n{how}.\nThe Bellman bracket is {upper - lower:.2g} wide."
        if isinstance(self.reading, UnfinishedReading):
            summary = f"Stopped on {self.states:,} states, with the optimum in [{lower:.10g}, {upper:.10g}]."
            if np.isfinite(self.cost):
                summary += f"\nThe policy so far has {self._headline()}."
        return [
            summary + self._accuracy(),
            *self.reading.blocks(),
            *self._constraint_tables(),
            *(f"Note: {n}" for n in self.notes),
        ]

"""The `Solution` of a model, as users hold it."""

from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from math import isfinite
from typing import Any

from lpmdp.base.reading import Finding, Reading
from lpmdp.base.system import System
from lpmdp.mdp.states import Lattice
from lpmdp.presentation import Block, Table, counted
from lpmdp.progress import OutOfTime
from lpmdp.solving.results import Evaluation
from lpmdp.solving.unfinished import UnfinishedReading

METHOD_NAMES = {"lp": "linear programming", "pi": "policy iteration", "vi": "value iteration"}


@dataclass(frozen=True)
class ConstraintResult:
    value: float
    """The measure's mean under the policy."""
    shadow_price: float
    """The cost of tightening the constraint by one unit; at least 0."""


@dataclass(frozen=True, eq=False, repr=False)
class Solution(Evaluation):
    """An optimal policy whose Bellman residual has been checked on the MDP that was solved."""

    reading: Reading[System]

    @property
    def optimum(self) -> "Solution":
        return self

    @property
    def bounds(self) -> tuple[float, float]:
        """Proved bounds on the optimum of the finite MDP."""
        lower, upper = self.reading.optimum.bounds
        return (lower, upper) if self._finite.mdp.sign > 0 else (-upper + 0.0, -lower + 0.0)

    @cached_property
    def error_estimate(self) -> float:
        """The estimated absolute distance from `cost` to the optimum without truncation or grid."""
        cost, (lower, upper) = self.reading.optimum.cost, self.reading.optimum.bounds
        return float(self.reading.error_estimate + max(upper - cost, cost - lower))

    @property
    def notes(self) -> list[str]:
        """Warnings about this result."""
        (lower, upper), size = self.bounds, abs(self.cost)
        is_wide = self.converged and 2 * self.reading.tolerance * size < upper - lower < size / 1000
        wide = (
            f"Rounding errors limit the proof to a relative accuracy of {(upper - lower) / (size or 1):.1g}, "
            "which is coarser than the tolerance."
        )
        return [*self.reading.optimum.notes, *super().notes, *([wide] if is_wide else [])]

    @cached_property
    def stability(self) -> str:
        """ "proved" if some policy's cost is shown to be finite without truncation; else "unknown"."""
        with suppress(OutOfTime):  # The answer stands without it.
            if not isinstance(self.reading, UnfinishedReading) and self.reading.is_stable:
                return "proved"
        return "unknown"

    @property
    def method(self) -> str:
        """What ran: "lp", "pi" or "vi"."""
        return self.reading.optimum.method

    @property
    def converged(self) -> bool:
        """False when a time limit ended the search, or no grid reached the tolerance asked for."""
        return self.reading.optimum.converged and self.reading.meets_tolerance

    @property
    def repaired_actions(self) -> int | None:
        """For the LP: the states whose action from the duals was worse than optimal, and was replaced."""
        record = self.reading.optimum.lp
        return record.repaired_actions if record else None

    @property
    def constraints(self) -> list[ConstraintResult]:
        """One result for each of the model's constraints, in order."""
        return [ConstraintResult(*result) for result in self.reading.optimum.constraints]

    @property
    def structure(self) -> list[Finding]:
        """Convexity, threshold form and the like: whether each holds, and where it fails worst."""
        return self.reading.structure()

    def to_dict(self) -> dict[str, Any]:
        facts = {"bounds": self.bounds, "method": self.method, "converged": self.converged}
        if record := self.reading.optimum.lp:
            lp = asdict(record) | {"cost": self._finite.mdp.sign * record.cost}
            facts |= {"repaired_actions": lp.pop("repaired_actions"), "lp": lp}
        facts["constraints"] = [asdict(result) for result in self.constraints]
        facts["randomised"] = self._randomised().records()
        return {"cost": self.cost, **facts, **super().to_dict(), "stability": self.stability}

    def _randomised(self) -> Table:
        shares = self.policy.randomised
        rows = [(state, action, share) for state in shares for action, share in shares[state].items()]
        return Table("States in which the policy randomises", ("state", "action", "share"), rows)

    def _constraint_tables(self) -> list[Table]:
        pairs = zip(self.model.constraints, self.constraints, strict=False)
        rows = [(str(constraint), result.value, result.shadow_price) for constraint, result in pairs]
        tables = [Table("Constraints", ("constraint", "value", "shadow price"), rows, 8), self._randomised()]
        return [replace(table, rows=table.rows[:20]) for table in tables if table.rows]

    def _summary(self) -> str:
        (lower, upper), headline = self.bounds, self.reading.headline()
        if isinstance(self.reading, UnfinishedReading):
            known = f"the optimum in [{lower:.10g}, {upper:.10g}]"
            known = "no bound on the system's optimum" if self.reading.error_estimate else known
            stopped = f"Stopped on {counted(self.states, 'state')}, with {known}."
            return f"{stopped}\nThe policy so far has {headline}." if isfinite(self.cost) else stopped
        if not (self.converged or isfinite(self.error_estimate)):
            headline += ", on the solved states alone"
        backward = self._finite.mdp.criterion.stages and self.method != "lp"
        method = "backward induction" if backward else METHOD_NAMES[self.method]
        if record := self.reading.optimum.lp:
            form = "" if record.form == "all-states" else f", {record.form} form"
            method += f" ({record.solver}{form})"
        how = f"Solved by {method} on {counted(self.states, 'state')}."
        if self.repaired_actions:
            how += f" Policy iteration then improved the action in {self.repaired_actions:,} of them."
        return f"Optimal {headline}\n{how}\nProved: {self._guarantee(bool(self.model.constraints))}"

    def _guarantee(self, is_constrained: bool) -> str:
        """What `bounds` say of the policy, whose own cost lies between them too."""
        lower, upper = self.bounds
        where = "on these states, " * isinstance(self._finite.mdp.states, Lattice)  # A table has no others.
        rivals = "no policy that meets the constraints" if is_constrained else "no policy"
        margin = f" by more than {upper - lower:.2g}" if upper > lower else ""
        return f"{where}{rivals} beats this one{margin}."

    def blocks(self) -> list[Block]:
        return [
            self._summary() + self.accuracy(),
            *self.reading.blocks(),
            *self._constraint_tables(),
            *(f"Note: {note}" for note in self.notes),
        ]

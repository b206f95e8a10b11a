"""A policy's evaluation beside the optimum: its gap, and where it loses."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from math import inf, isfinite
from typing import Any, NoReturn

from lpmdp.analysis.compare import Ranked, against_optimum
from lpmdp.base.reading import Formula
from lpmdp.base.system import System
from lpmdp.errors import InputError
from lpmdp.presentation import Block, Table
from lpmdp.solving.losses import Loss, losses
from lpmdp.solving.results import Evaluation, Solution

SHOWN = 10


@dataclass(frozen=True, eq=False, repr=False)
class Graded(Evaluation):
    """The model is solved when the optimum is first needed."""

    solve: Callable[[], Solution]
    remarks: tuple[str, ...] = ()

    @cached_property
    def optimum(self) -> Solution:
        return self.solve()

    @cached_property
    def _ranked(self) -> Ranked:
        return against_optimum("policy", self, self.optimum)

    @property
    def gap(self) -> float:
        """How far the cost is above the optimum, or the reward below it, in percent of the optimum."""
        return self._ranked.gap

    @property
    def meets_constraints(self) -> bool | None:
        """None if the model has none. A policy that breaks one may beat the optimum."""
        return self._ranked.meets_constraints

    @cached_property
    def losses(self) -> list[Loss]:
        """The states where the policy loses, from the worst: `state`, `action`, `optimal_action`, `loss`."""
        return losses(self._finite, self.optimum.reading.evaluation, self.optimum.reading.tolerance)

    @property
    def notes(self) -> list[str]:
        return [*super().notes, *self.remarks]

    def grade(self) -> dict[str, Any]:
        """The keys that compare it with the optimum."""
        worst = [vars(loss) for loss in self.losses[:SHOWN]]
        figures = {"optimal_cost": self.optimum.cost, "gap": self.gap}
        return {**figures, "meets_constraints": self.meets_constraints, "losses": worst}

    def grade_blocks(self) -> list[Block]:
        """The same for a person."""
        mdp, best = self._finite.mdp, self.optimum
        lines = [
            f"The policy's {self.reading.headline()}",
            f"The optimum is {best.cost:.10g}, so the gap is {percent(self.gap)}.",
            f"{self.reading.provenance()}{self._accuracy()}",
        ]
        if self.meets_constraints is not None:
            breaks = "It breaks a constraint, so it may beat the optimum."
            lines.append("It meets the constraints." if self.meets_constraints else breaks)
        blocks: list[Block] = ["\n".join(lines)]
        if self.losses:
            time = "time" if mdp.criterion.ends else "share of time"
            columns = (*mdp.states.columns, "action", "optimal action", time, "loss")
            rows = [
                (*mdp.states.cells(loss.state), loss.action, loss.optimal_action, loss.time, loss.loss)
                for loss in self.losses[:SHOWN]
            ]
            blocks += [Table("Where it loses most", columns, rows, 4), self._accounted()]
        return [*blocks, *(f"Note: {note}" for note in self.notes)]

    def _accounted(self) -> str:
        excess, count = abs(self.cost - self.optimum.cost), len({loss.state for loss in self.losses})
        text = f"It loses in {count:,} {'state' if count == 1 else 'states'}."
        if self.model.constraints:
            return f"{text} The losses count the constraints at their shadow prices."
        if not (isfinite(excess) and excess):
            return text
        shown = sum(loss.loss for loss in self.losses[:SHOWN])
        return f"{text} The rows above make up {shown / excess:.0%} of the difference, {excess:.4g}."


@dataclass(frozen=True, eq=False)
class Diverging(Formula[System]):
    """A rule under which the state drifts away, so that its cost is infinite."""

    cause: str

    def headline(self) -> str:
        return "cost is infinite."

    def provenance(self) -> str:
        return "It is unstable."

    def notes(self) -> list[str]:
        return [self.cause]


@dataclass(frozen=True, eq=False, repr=False)
class Unstable(Graded):
    """Early in training most agents are, so this is a result and not an error."""

    @property
    def gap(self) -> float:
        return inf

    @property
    def meets_constraints(self) -> None:
        return None

    @cached_property
    def losses(self) -> list[Loss]:
        return []

    @property
    def _on_states(self) -> NoReturn:
        raise InputError(
            "The policy is unstable, so it has no values or distribution by state. See its notes."
        )

    def grade_blocks(self) -> list[Block]:
        return ["The policy is unstable, so its gap is infinite.", *(f"Note: {note}" for note in self.notes)]


def percent(gap: float) -> str:
    return f"{gap:z.4f}%" if isfinite(gap) else "infinite" if gap > 0 else "undefined"

"""A finite MDP that stands for a system, and the way to a better one.

A truncation never calls a solver. The one loop, in solving/refine.py, solves its MDP and shows it the answer.
It replies with the next truncation to solve, or with a final one.
"""

from dataclasses import dataclass, replace
from typing import Generic, Self

from lpmdp.errors import ConvergenceError, InfeasibleError
from lpmdp.mdp.model import FiniteMDP
from lpmdp.mdp.solution import FiniteEvaluation
from lpmdp.rules.rule import SystemT
from lpmdp.rules.search import BestLevel

DEFAULT_TOLERANCE = 1e-8


@dataclass(frozen=True)
class Goal:
    """What the finite MDP is wanted for."""

    requested: float | None = None
    """The relative accuracy that the user asked for, if any."""
    method: str = "pi"
    """What will solve the final MDP, which may have to be kept small for it."""
    optimises: bool = True
    """False when a given rule is to be evaluated."""
    is_changed: bool = False
    """Whether the user changes the LP or restricts the policy, so that no theorem on the optimum applies."""

    @property
    def tolerance(self) -> float:
        return self.requested or DEFAULT_TOLERANCE

    @property
    def fine_tolerance(self) -> float:
        """For solves whose answers are compared, and so must be close even if the user asks for less."""
        return min(self.tolerance, DEFAULT_TOLERANCE)


@dataclass(frozen=True, eq=False)
class Truncation(Generic[SystemT]):
    """As it is, this class is the truncation of a system that is finite already."""

    system: SystemT
    """The system, with every automatic choice filled in."""
    mdp: FiniteMDP
    goal: Goal
    is_final: bool = True
    trial: FiniteEvaluation | None = None
    """The answer on this very MDP, if settling on it needed one."""
    search: BestLevel | None = None
    """How the system's open level was chosen, if it has one."""

    @property
    def status(self) -> str:
        """What the earlier truncations have shown, for a user who is waiting."""
        return ""

    def error(self, evaluation: FiniteEvaluation) -> float:
        """The estimated distance from `evaluation.cost` to the system's cost; infinite if unknown."""
        return 0.0

    def after(self, evaluation: FiniteEvaluation) -> "Truncation[SystemT]":
        """Given the answer on this MDP: a better truncation to solve, or a final one."""
        return self.settled(evaluation)

    def after_infeasible(self, error: InfeasibleError) -> "Truncation[SystemT]":
        """A truncation with more room to meet the constraints. Raises if more room would not help."""
        raise error

    def after_stall(self, error: ConvergenceError) -> "Truncation[SystemT]":
        """A truncation that may be easier to solve. Raises if there is none."""
        raise error

    def settled(self, evaluation: FiniteEvaluation) -> Self:
        """This truncation as the final one."""
        return replace(self, is_final=True, trial=evaluation)

    def for_change(self) -> Self:
        """This truncation for a problem that was changed after it had settled."""
        return replace(self, goal=replace(self.goal, is_changed=True), trial=None, search=None)

    def for_check(self) -> "Truncation[SystemT]":
        """The truncation on which `lpmdp check` runs every method."""
        return self

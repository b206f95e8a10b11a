"""A rule: a policy for the whole system, not just for the states of one truncation."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Generic

from lpmdp.mdp.policy import Policy
from lpmdp.mdp.solution import FiniteEvaluation
from lpmdp.mdp.states import Ints
from lpmdp.truncation.base import SystemT


@dataclass(frozen=True, eq=False)
class Rule(Generic[SystemT]):
    """A policy for the whole system, rather than for one truncation."""

    system: SystemT
    """The system that it runs on, with any level that it implies filled in."""
    name: str
    actions: Callable[[Any], Ints] | None = None
    """Its action code in each state of a state set. None when it needs more than the state, as FIFO does."""
    levels: Mapping[str, Any] = field(default_factory=dict)
    """Its parameters, under the names that results give them."""
    exact: Mapping[str, float] | None = None
    """Its "cost" and measures, where a formula gives them."""
    source: Policy | None = None
    """The computed policy that it extends."""
    notes: tuple[str, ...] = ()
    """What a user should know about its levels. Results repeat these."""

    @property
    def is_by_state(self) -> bool:
        """Whether the state is all that it needs, so that it can be evaluated exactly."""
        return self.actions is not None


Assess = Callable[[Rule[Any], float], FiniteEvaluation]
"""Evaluates a rule to a relative tolerance. A system tunes its named rules with it."""

"""A rule: a policy for the whole system, not just for the states of one truncation."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

from lpmdp.errors import InputError
from lpmdp.mdp.policy import Policy
from lpmdp.mdp.solution import FiniteEvaluation
from lpmdp.rules.decisions import Decide

SystemT = TypeVar("SystemT", covariant=True)


class RuleError(InputError):
    """A rule has no allowed action in some state."""


@dataclass
class Substitutions:
    """The states, under their labels, in which a rule did not do what its user gave. It fills as it runs."""

    unlisted: set[Any] = field(default_factory=set)
    """Where a fallback answered."""
    fallback: str = ""
    """What that does, in words."""
    replaced: set[Any] = field(default_factory=set)
    """Where an action that is not allowed gave way to the nearest that is."""

    def notes(self) -> list[str]:
        return [f"In states that the policy does not list, it takes {self.fallback}."] * bool(self.unlisted)


@dataclass(frozen=True, eq=False)
class Rule(Generic[SystemT]):
    """Every tool takes a policy in this one form. grading/conversion.py makes it from what users give."""

    system: SystemT
    """The system that it runs on, with any level that it implies filled in."""
    name: str
    decide: Decide | None
    """Its decisions in any states. None if the state does not tell them, as under FIFO: the system's
    simulator then knows it by its `levels`. A simulator may have a fast path for some class of `decide`."""
    levels: Mapping[str, Any] = field(default_factory=dict)
    """Its parameters, under the names that results give them."""
    exact: Mapping[str, float] | None = None
    """Its "cost" and measures, where a formula gives them."""
    source: Policy | None = None
    """The computed policy that it extends."""
    notes: tuple[str, ...] = ()
    """What a user should know about it. Results repeat these."""
    substitutions: Substitutions = field(default_factory=Substitutions)


Assess = Callable[[Rule[Any], float], FiniteEvaluation]
"""Evaluates a rule to a relative tolerance. A system tunes its named rules with it."""

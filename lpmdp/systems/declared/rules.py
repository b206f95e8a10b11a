"""Rules for a declared system: named in its file, written as a function, or computed."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Protocol

import numpy as np

from lpmdp.errors import InputError
from lpmdp.language.dynamics import DeclaredDynamics
from lpmdp.mdp.model import FiniteMDP
from lpmdp.mdp.numbering import Numbering
from lpmdp.mdp.policy import Policy, RuleFunction, ask, from_codes
from lpmdp.mdp.states import Batch
from lpmdp.rules.rule import Rule


class RuleError(InputError):
    """A rule has no allowed action in some state."""


class HasDynamics(Protocol):
    @property
    def dynamics(self) -> DeclaredDynamics: ...


@dataclass(frozen=True, eq=False, kw_only=True)
class DeclaredRule(Rule[Any]):
    """A rule that decides a batch of states at a time."""

    choose: Callable[[DeclaredDynamics, Batch], Batch]
    """Its action in each of some states of a model, in all of which a decision is due."""
    is_named: bool = False
    """Whether it is the model's own rule of this name, at `levels`."""

    def decide(self, states: Batch) -> Batch:
        """Its action in any states, checked against what the model allows."""
        dynamics = self.system.dynamics
        try:
            return dynamics.decided(self.name, partial(self.choose, dynamics), states)
        except InputError as error:
            raise RuleError(str(error)) from None

    def on(self, mdp: FiniteMDP) -> Policy:
        actions = self.decide(np.array(mdp.lattice.mesh(), dtype=np.int32))
        seen, codes = Numbering(actions[:, :0]), {label: k for k, label in enumerate(mdp.action_labels)}
        numbers = seen.add(actions)
        labels = [self.system.dynamics.action_label(tuple(action)) for action in seen.points.T.tolist()]
        policy = from_codes(mdp, np.array([codes[label] for label in labels])[numbers])
        return policy if self.source is None else policy.mixing(self.source.randomised)

    @property
    def is_by_state(self) -> bool:
        return True


def declared(rule: Rule[Any]) -> DeclaredRule:
    if not isinstance(rule, DeclaredRule):
        raise InputError("The policy belongs to another kind of model. Solve this model instead.")
    return rule


def named(system: HasDynamics, name: str, levels: Mapping[str, int]) -> DeclaredRule:
    """One of the model's own rules, at these levels."""

    own = system.dynamics

    def choose(_: DeclaredDynamics, states: Batch) -> Batch:
        return own.by_rule(name, levels, states)  # It decides the same in a model that adopts it.

    return DeclaredRule(system, name, levels=levels, choose=choose, is_named=True)


def from_function(system: HasDynamics, function: RuleFunction) -> DeclaredRule:
    """A user's function from a tuple of the variables to a decision, or to a tuple of several."""
    name = getattr(function, "__name__", "rule")

    def choose(dynamics: DeclaredDynamics, states: Batch) -> Batch:
        parsed: dict[Any, list[int]] = {}
        actions = np.empty((states.shape[1], len(dynamics.decisions)), dtype=np.int32)
        labels: list[Any] = [dynamics.state_label(point) for point in states.T.tolist()]
        for row, (state, given) in enumerate(zip(labels, ask(function, labels), strict=True)):
            if (key := repr(given)) not in parsed:
                parsed[key] = parsed_action(dynamics, given, state)
            actions[row] = parsed[key]
        return actions.T

    return DeclaredRule(system, name, choose=choose)


def parsed_action(dynamics: DeclaredDynamics, given: Any, state: tuple[Any, ...]) -> list[int]:
    """The whole numbers that stand for a user's action."""
    names = dynamics.action_columns
    if isinstance(given, Mapping) and set(given) == set(names):
        given = [given[name] for name in names]
    parts = list(given) if isinstance(given, tuple | list) or np.ndim(given) == 1 else [given]
    stored = [decision.parse(part) for decision, part in zip(dynamics.decisions, parts, strict=False)]
    if len(parts) != len(names) or None in stored:
        kinds = [
            f"{d.name} ({', '.join(map(repr, d.choices[:8])) if d.choices else 'whole'})"
            for d in dynamics.decisions
        ]
        wanted = kinds[0] if len(kinds) == 1 else f"a tuple of {', '.join(kinds)}"
        raise InputError(
            f"The rule returns {given!r} in state {state!r}, which is no action. Return {wanted}."
        )
    return [int(part or 0) for part in stored]


def adopted(system: HasDynamics, rule: Rule[Any]) -> DeclaredRule:
    """A rule that was made for a model with the same variables and decisions."""

    def shape(dynamics: DeclaredDynamics) -> list[Any]:
        return [[(v.name, v.choices) for v in part] for part in (dynamics.variables, dynamics.decisions)]

    own = declared(rule)
    if shape(own.system.dynamics) != shape(system.dynamics):
        raise InputError(
            "The policy belongs to a model with other variables or decisions. Solve this model instead."
        )
    is_named = own.is_named and own.system.dynamics is system.dynamics
    return replace(own, system=system, is_named=is_named, notes=())

"""How a declared model reads a user's action, and checks a rule's decisions."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from lpmdp.errors import InputError
from lpmdp.language.dynamics import DeclaredDynamics
from lpmdp.mdp.states import Batch
from lpmdp.rules.decisions import Decisions, left_out, only_in
from lpmdp.rules.rule import Rule, RuleError


def checked(dynamics: DeclaredDynamics, rule: Rule[Any], states: Batch) -> Decisions:
    """A rule's decisions in any states. It is asked where one is due, and must choose what is allowed."""
    assert rule.decide is not None
    try:
        due = dynamics.deciding(states)
        found = only_in(due, rule.decide, states, len(dynamics.decisions))
        if len(unlisted := np.flatnonzero(due & found.missing)):
            found = found.replaced(unlisted, _only_actions(dynamics, states[:, unlisted]))
        if dynamics.held:
            found = found.mapped(lambda actions: np.where(due, dynamics.with_holds(states, actions), actions))
        if rule.source is not None:  # It was computed for other states, or for another model.
            return found.mapped(partial(dynamics.nearest_actions, states))
        for actions in found.actions:
            dynamics.require_allowed(rule.name, states[:, due], actions[:, due])
        return found
    except InputError as error:
        raise RuleError(str(error)) from None


def _only_actions(dynamics: DeclaredDynamics, states: Batch) -> Decisions:
    """A policy may leave out the states that offer no choice."""
    owners, actions = dynamics.pairs(states)
    if len(owners) > states.shape[1]:
        raise left_out(dynamics.state_label(states[:, np.argmax(np.bincount(owners) > 1)].tolist()))
    return Decisions.certain(actions)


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


def signature(dynamics: DeclaredDynamics) -> list[Any]:
    """What two models must share for a rule of one to run in the other."""
    return [[(v.name, v.choices) for v in part] for part in (dynamics.variables, dynamics.decisions)]

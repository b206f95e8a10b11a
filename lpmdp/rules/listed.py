"""A policy that lists some states, and the fallback that decides in the others."""

from collections.abc import Collection, Mapping
from functools import partial
from typing import Any

import numpy as np

from lpmdp.errors import InputError
from lpmdp.mdp.dynamics import Axis, Dynamics
from lpmdp.mdp.nearest import Nearest
from lpmdp.mdp.policy import Policy
from lpmdp.mdp.stages import without_stage
from lpmdp.mdp.states import Coordinates, Lattice
from lpmdp.rules.decisions import Decide, Decisions, as_batch
from lpmdp.rules.labelled import UNLISTED, ByLabel, Labelled
from lpmdp.rules.rule import Substitutions

NEAREST, AS_NEAREST = "nearest", "the nearest listed state's action"

Fallback = tuple[Decide, str]
"""What a policy does in the states that it does not list, and the same in words."""


def has_distances(model: Labelled) -> bool:
    """Whether some states are nearer to each other than others, as mere names are not."""
    if (dynamics := model.dynamics) is None:
        return True
    return not all(axis.is_mode and axis.labels for axis in _own_axes(dynamics))


def _own_axes(dynamics: Dynamics) -> tuple[Axis, ...]:
    """The coordinates of the state, without the stage."""
    return dynamics.shown_axes[1:] if dynamics.criterion.stages else dynamics.shown_axes


def is_nearest(fallback: Any) -> bool:
    return isinstance(fallback, str) and fallback == NEAREST


def stated_fallback(model: Labelled, fallback: Any) -> Fallback:
    """From an action, or from a function of the state."""
    if callable(fallback):
        return ByLabel(model, fallback), "the fallback's action"
    return ByLabel(model, lambda _: fallback), f"action {fallback!r}"


def falling_back(model: Labelled, decide: Decide, fallback: Fallback, record: Substitutions) -> Decide:
    """`decide`, completed by a fallback. `record` gets the states in which that was asked."""
    dynamics, (instead, record.fallback) = model.dynamics, fallback

    def completed(points: Coordinates) -> Decisions:
        found = decide(points)
        missing = found.missing if dynamics is None else found.missing & ~dynamics.ended(as_batch(points))
        if not missing.any():
            return found
        there = tuple(x.ravel()[missing] for x in np.broadcast_arrays(*points))
        record.unlisted.update(model.state_labels(there))
        return found.replaced(np.flatnonzero(missing), instead(there))

    return completed


def from_mapping(
    model: Labelled, rows: Mapping[Any, Any], fallback: Any = None, untrusted: Collection[Any] = ()
) -> tuple[Decide, Substitutions]:
    """From each state's action, or its probabilities by action. A row without a stage holds at every stage.

    An `untrusted` row is passed over as another state's nearest.
    """
    listed, record = ByLabel(model, partial(row_for, rows, bool(model.criterion.stages))), Substitutions()
    if fallback is None:
        return listed, record
    if is_nearest(fallback):
        return falling_back(model, listed, _nearest(model, listed, rows, untrusted), record), record
    return falling_back(model, listed, stated_fallback(model, fallback), record), record


def row_for(rows: Mapping[Any, Any], is_staged: bool, state: Any) -> Any:
    """What `rows` say of a state, or `UNLISTED`."""
    keys = [state]
    if is_staged:
        keys += [without_stage(state), state[1:]]
    elif isinstance(state, tuple) and len(state) == 1:
        keys += state
    for key in keys:
        try:
            return rows[key]
        except KeyError:
            continue
    return UNLISTED


def from_policy(model: Labelled, policy: Policy) -> Decide:
    """A computed policy ends with its states. Beyond them it does what it does at the nearest, if any is."""
    mixed, is_staged = policy.randomised, bool(model.criterion.stages)

    def answer(state: Any) -> Any:
        if (shares := row_for(mixed, is_staged, state)) is not UNLISTED:
            return shares
        if isinstance(policy.mdp.states, Lattice):
            return policy.nearest(state)
        return row_for(policy, is_staged and not policy.mdp.criterion.stages, state)

    return ByLabel(model, answer)


def points_of(dynamics: Dynamics | None, states: Collection[Any]) -> np.ndarray:
    """States with coordinates as a batch. One that lacks its stage is put at the first."""
    labels = [state if isinstance(state, tuple) else (state,) for state in states]
    try:
        if dynamics is not None:
            staged = [
                (0, *label) if len(label) == len(_own_axes(dynamics)) < len(dynamics.shown_axes) else label
                for label in labels
            ]
            labels = [dynamics.state_point(label) for label in staged]
        return np.array(labels, dtype=float).T
    except (ValueError, TypeError):
        raise InputError(
            "Each key of the policy must be a state: a tuple with a value for each variable."
        ) from None


def _nearest(
    model: Labelled, listed: ByLabel, rows: Mapping[Any, Any], untrusted: Collection[Any]
) -> Fallback:
    """An action that its new state does not allow gives way to the nearest that it does."""
    if not has_distances(model):
        raise InputError("This model's states are names, so none is nearest. Give an action as the fallback.")
    if not rows:
        raise InputError("The policy lists no state, so none is nearest. Give it some.")
    dynamics = model.dynamics
    known, decisions = points_of(dynamics, rows), listed.parsed(list(rows), rows.values())
    axes = dynamics.axes if dynamics else [Axis("")] * len(known)
    nearest = Nearest(axes, known, np.array([state not in untrusted for state in rows]))

    def decide(points: Coordinates) -> Decisions:
        wanted = decisions.at(nearest(np.array(points)))
        return (
            wanted if dynamics is None else wanted.mapped(partial(dynamics.nearest_actions, as_batch(points)))
        )

    return decide, AS_NEAREST

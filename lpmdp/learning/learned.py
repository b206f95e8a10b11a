"""What learning produces, by observation and action index: actions, Q-values or probabilities."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from inspect import signature
from typing import Any

import numpy as np

from lpmdp.errors import InputError
from lpmdp.learning.choices import Answer, Choices, Fallback, Shares, shares_of
from lpmdp.learning.spaces import Spaces
from lpmdp.mdp.nearest import Nearest
from lpmdp.mdp.states import Batch, Mask
from lpmdp.rules.listed import AS_NEAREST, NEAREST, first_allowed, has_distances, stated_fallback

Outputs = Callable[[Batch], tuple[np.ndarray, Mask]]
"""The agent's output for each of some states, and which of them it has one for."""


def from_learning(spaces: Spaces, kind: str, given: Any, states: Any, fallback: Any) -> Choices:
    """`kind` is the argument of `evaluate` that was `given`: actions, q_values or probabilities."""
    lenient = isinstance(fallback, str) and fallback == NEAREST
    beyond = stated_fallback(fallback)
    if states is not None and (callable(given) or isinstance(given, Mapping)):
        raise InputError(f"states names the rows of an array, and {kind} is not one. Leave it out.")
    replaced: set[Any] | None = set() if lenient else None
    if callable(given):
        if beyond and not lenient:
            raise InputError(f'A function leaves no state out. Its fallback can only be "{NEAREST}".')
        outputs = _asking(spaces, kind, given)
    else:
        outputs, of_nearest = _looking_up(spaces, *_rows(spaces, kind, given, states))
        if lenient:
            as_nearest = Fallback(_answer(spaces, kind, of_nearest, set()), AS_NEAREST)
            beyond = as_nearest if has_distances(spaces.model) else first_allowed(spaces.dynamics)
    choices = Choices(_answer(spaces, kind, outputs, replaced), kind == "probabilities", beyond)
    choices.replaced = set() if replaced is None else replaced
    return choices


def _answer(spaces: Spaces, kind: str, outputs: Outputs, replaced: set[Any] | None) -> Answer:
    """Given `replaced`, an action that is not allowed is no error, and its state is added to that."""

    def shares(state: Any, output: Any, mask: Mask) -> Shares | None:
        if kind == "q_values":
            if np.isnan(output[mask]).any():
                raise InputError(f"q_values holds NaN for an allowed action in state {state!r}.")
            return [(spaces.labels[np.flatnonzero(mask)[output[mask].argmax()]], 1.0)]
        if kind == "probabilities":
            if not output.any():
                return None
            chosen = shares_of(dict(enumerate(output.tolist())), state)
        elif output in range(len(mask)):
            chosen = [(int(output), 1.0)]
        else:
            raise InputError(f"actions must be indices from 0 to {len(mask) - 1}, got {output:g}.")
        if barred := [k for k, _ in chosen if not mask[k]]:
            if replaced is None:
                raise InputError(
                    f"{kind} takes action {barred[0]} ({spaces.labels[barred[0]]!r}) in state {state!r}, "
                    "where "
                    "it is not allowed. Apply the action mask: a function of two arguments is given the "
                    "observations and their masks, as in lambda observations, masks: "
                    "agent.predict(observations, action_masks=masks, deterministic=True)[0]."
                )
            replaced.add(state)
            chosen = [(k if mask[k] else spaces.nearest_allowed(mask, k), chance) for k, chance in chosen]
        return [(spaces.labels[k], chance) for k, chance in chosen]

    def answer(states: list[Any]) -> list[Shares | None]:
        points = np.array([spaces.dynamics.state_point(state) for state in states], dtype=np.int32).T
        masks = spaces.masks(points)
        found: list[Shares | None] = [None] * len(states)
        # An agent has learned nothing where the episode is over, and nothing depends on what it does there.
        is_over = spaces.dynamics.ended(points)
        for k in np.flatnonzero(masks.any(axis=1) & is_over).tolist():
            found[k] = [(spaces.labels[int(np.argmax(masks[k]))], 1.0)]
        if len(due := np.flatnonzero(masks.any(axis=1) & ~is_over)):
            values, known = outputs(points[:, due])
            for k, output in zip(due[known].tolist(), values[known], strict=True):
                found[k] = shares(states[k], output, masks[k])
        return found

    return answer


def _takes_masks(function: Callable[..., Any]) -> bool:
    """Whether it needs a second argument."""
    with suppress(ValueError, TypeError):  # Some built-in functions have no signature.
        parameters = list(signature(function).parameters.values())
        return any(p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD for p in parameters[1:2])
    return False


def _asking(spaces: Spaces, kind: str, function: Callable[..., Any]) -> Outputs:
    takes_masks = _takes_masks(function)

    def outputs(points: Batch) -> tuple[np.ndarray, Mask]:
        count = points.shape[1]
        observations = (points[0] if spaces.is_scalar else points.T).astype(np.int64)
        try:
            found = function(observations, spaces.masks(points)) if takes_masks else function(observations)
        except Exception as error:
            error.add_note(f"{kind} was given a batch of observations, of shape {observations.shape}.")
            raise
        return _checked(spaces, kind, found, count), np.ones(count, dtype=bool)

    return outputs


def _looking_up(spaces: Spaces, points: Batch, values: np.ndarray) -> tuple[Outputs, Outputs]:
    """Each state's own row, and the row of the nearest state that has one."""
    nearest = Nearest(spaces.dynamics.axes, points)

    def own(at: Batch) -> tuple[np.ndarray, Mask]:
        rows = nearest(at)
        return values[rows], (points[:, rows] == at).all(axis=0)

    return own, lambda at: (values[nearest(at)], np.ones(at.shape[1], dtype=bool))


def _rows(spaces: Spaces, kind: str, given: Any, states: Any) -> tuple[Batch, np.ndarray]:
    """The observations that a dict or an array lists, and its output for each."""
    axes = spaces.dynamics.axes
    if isinstance(given, Mapping):
        states, given = [np.ravel(key) for key in given], list(given.values())
    elif states is None:
        given = _numbers(kind, given)
        if shifted := [axis.name for axis in axes if axis.low != 0]:
            raise InputError(
                f"An array is indexed by the observation, but {shifted[0]} does not count from 0. Give "
                f"states, the observation of each row, or make {kind} a dict by observation."
            )
        index = [axis.name for axis in axes] + ["action"] * (kind != "actions")
        if given.ndim != len(index):
            raise InputError(
                f"{kind} must be indexed [{', '.join(index)}], got an array of shape {given.shape}. "
                "If it has a row for each state, give states, the observation of each row."
            )
        shape = given.shape[: len(axes)]
        states = np.indices(shape).reshape(len(axes), -1).T
        given = given.reshape(-1, *given.shape[len(axes) :])
    points = _numbers("states", states)
    points = points[:, None] if points.ndim == 1 else points
    if not len(points):
        raise InputError(f"{kind} is empty. Give it some states.")
    if points.ndim != 2 or points.shape[1] != len(axes) or (points != points.round()).any():
        raise InputError(f"An observation has a whole number for each of {', '.join(a.name for a in axes)}.")
    if not (inside := spaces.dynamics.holds(points.T)).all():
        outside = points[np.argmin(inside)].astype(int).tolist()
        raise InputError(f"{kind} has an entry for {outside}, which is no observation of this model.")
    return points.T.astype(np.int32), _checked(spaces, kind, given, len(points))


def _numbers(name: str, given: Any) -> np.ndarray:
    try:
        return np.asarray(given, dtype=float)
    except (ValueError, TypeError):
        raise InputError(
            f"{name} must hold numbers, in rows of one length. Give labels as the rule."
        ) from None


def _checked(spaces: Spaces, kind: str, given: Any, count: int) -> np.ndarray:
    """The outputs for `count` observations."""
    values, actions = _numbers(kind, given), len(spaces.labels)
    shape = (count,) if kind == "actions" else (count, actions)
    if kind == "actions" and values.shape == (count, 1):
        values = values[:, 0]
    if values.shape != shape:
        each = "an index" if kind == "actions" else f"a number for each of the {actions} actions"
        raise InputError(
            f"{kind} must have {each} for each of {count:,} observations: shape {shape}, got {values.shape}."
        )
    return values

"""What learning produces, by observation and action index: actions, Q-values or probabilities."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from inspect import signature
from typing import Any

import numpy as np

from lpmdp.base.system import System
from lpmdp.errors import InputError
from lpmdp.learning.spaces import Spaces
from lpmdp.mdp.nearest import Nearest
from lpmdp.mdp.states import Batch, Coordinates, Floats, Ints, Mask
from lpmdp.rules.decisions import Decide, Decisions, Memo, as_batch
from lpmdp.rules.labelled import shares_of
from lpmdp.rules.listed import AS_NEAREST, NEAREST, falling_back, has_distances, is_nearest, stated_fallback
from lpmdp.rules.rule import Rule, Substitutions

Outputs = Callable[[Batch], tuple[np.ndarray, Mask]]
"""The agent's output for each of some states, and which of them it has one for."""


def from_learning(model: System, kind: str, given: Any, states: Any, fallback: Any) -> Rule[System]:
    """`kind` is the argument of `evaluate` that was `given`: actions, q_values or probabilities."""
    return _rule(model, Spaces(model), kind, given, states, fallback)


def from_array(model: System, array: Any, fallback: Any, states: Any = None) -> Rule[System]:
    """An array that was given as the rule. It holds the actions' labels, or their indices."""
    spaces = Spaces(model)
    return _rule(model, spaces, "actions", _indices(spaces, array), states, fallback)


def _rule(model: System, spaces: Spaces, kind: str, given: Any, states: Any, fallback: Any) -> Rule[System]:
    if states is not None and (callable(given) or isinstance(given, Mapping)):
        raise InputError(f"states names the rows of an array, and {kind} is not one. Leave it out.")
    # The environment has any open level at its best, and so has what was learned in it.
    if level := model.open_level():
        model = model.replace(**{level.name: getattr(spaces.model, level.name)})
    record, dynamics = Substitutions(), spaces.dynamics
    replaced = record.replaced if is_nearest(fallback) else None

    def first_allowed(points: Coordinates) -> Decisions:
        """What a Q-table does where it has learned nothing."""
        return Decisions.certain(spaces.actions[:, spaces.masks(as_batch(points)).argmax(axis=1)])

    if callable(given):
        if fallback is not None and replaced is None:
            raise InputError(f'A function leaves no state out. Its fallback can only be "{NEAREST}".')
        decide = _decide(spaces, kind, _asking(spaces, kind, given), replaced)
    else:
        outputs, of_nearest = _looking_up(spaces, *_rows(spaces, kind, given, states))
        decide = _decide(spaces, kind, outputs, replaced)
        if is_nearest(fallback) and has_distances(model):
            decide = falling_back(
                model, decide, (_decide(spaces, kind, of_nearest, set()), AS_NEAREST), record
            )
        elif is_nearest(fallback):
            decide = falling_back(model, decide, (first_allowed, "the first allowed action"), record)
        elif fallback is not None:
            decide = falling_back(model, decide, stated_fallback(model, fallback), record)
    remembered = Memo(decide, len(dynamics.axes), len(spaces.actions))
    return replace(model.rule_from("policy", remembered), substitutions=record)


def _decide(spaces: Spaces, kind: str, outputs: Outputs, replaced: set[Any] | None) -> Decide:
    """Given `replaced`, an action that is not allowed is no error, and its state is added to that."""

    def decide(points: Coordinates) -> Decisions:
        states = as_batch(points)
        masks, nothing = spaces.masks(states), Decisions.none(len(spaces.actions), states.shape[1])
        # An agent has learned nothing where the episode is over, and nothing depends on what it does there.
        if not len(due := np.flatnonzero(masks.any(axis=1) & ~spaces.dynamics.ended(states))):
            return nothing
        values, known = outputs(states[:, due])
        if kind == "probabilities":
            known = known & values.any(axis=1)
        due, masks = due[known], masks[due[known]]

        def state(row: int) -> Any:
            return spaces.dynamics.state_label(states[:, due[row]].tolist())

        rows, indices, shares = _choices(kind, values[known], masks, state)
        for k in np.flatnonzero(~masks[rows, indices]).tolist():
            if replaced is None:
                raise InputError(
                    f"{kind} takes action {indices[k]} ({spaces.labels[indices[k]]!r}) in state "
                    f"{state(rows[k])!r}, where it is not allowed. Apply the action mask: a function of two "
                    "arguments is given the observations and their masks, as in lambda observations, masks: "
                    "agent.predict(observations, action_masks=masks, deterministic=True)[0]."
                )
            replaced.add(state(rows[k]))
            indices[k] = spaces.nearest_allowed(masks[rows[k]], indices[k])
        return nothing.replaced(due, Decisions.from_entries(rows, spaces.actions[:, indices], shares))

    return decide


def _choices(
    kind: str, values: Floats, masks: Mask, state: Callable[[int], Any]
) -> tuple[Ints, Ints, Floats]:
    """The row, the index and the probability of each action that is taken."""
    if kind == "probabilities":
        is_law = (values >= 0).all(axis=1) & (abs(values.sum(axis=1) - 1) <= 1e-5)
        for row in np.flatnonzero(~is_law).tolist():
            shares_of(dict(enumerate(values[row].tolist())), state(row))  # This names the fault.
        rows, indices = values.nonzero()
        return rows, indices, values[rows, indices]
    if kind == "q_values":
        if (unknown := (np.isnan(values) & masks).any(axis=1)).any():
            raise InputError(
                f"q_values holds NaN for an allowed action in state {state(int(np.argmax(unknown)))!r}."
            )
        values = np.where(masks, np.nan_to_num(values), -np.inf).argmax(axis=1)
    elif not (is_index := np.isin(values, np.arange(masks.shape[1]))).all():
        raise InputError(
            f"actions must be indices from 0 to {masks.shape[1] - 1}, got {values[~is_index][0]:g}."
        )
    return np.arange(len(values)), values.astype(np.intp), np.ones(len(values))


def _with_masks(function: Callable[..., Any]) -> Callable[[Any, Callable[[], Mask]], Any]:
    """Gives the masks to an argument that is named for them, or else to a second one that has no default."""
    others = []
    with suppress(ValueError, TypeError):  # Some built-in functions have no signature.
        others = list(signature(function).parameters.values())[1:]
    if others and others[0].default is others[0].empty and others[0].kind <= others[0].POSITIONAL_OR_KEYWORD:
        return lambda observations, masks: function(observations, masks())
    names = [other.name for other in others if other.name in ("mask", "masks", "action_mask", "action_masks")]
    return lambda observations, masks: function(observations, **{name: masks() for name in names})


def _asking(spaces: Spaces, kind: str, function: Callable[..., Any]) -> Outputs:
    call = _with_masks(function)

    def outputs(points: Batch) -> tuple[np.ndarray, Mask]:
        count = points.shape[1]
        observations = (points[0] if spaces.is_scalar else points.T).astype(np.int64)
        try:
            found = call(observations, lambda: spaces.masks(points))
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


def _indices(spaces: Spaces, rule: Any) -> np.ndarray:
    """An array that was given as the rule, if it has only one reading."""
    array, labels = np.asarray(rule, dtype=object), spaces.labels
    is_ragged = any(isinstance(cell, list | np.ndarray) for cell in array.flat)
    if array.ndim == len(spaces.dynamics.axes) and not is_ragged:
        places = {str(label): index for index, label in enumerate(labels)}
        cells = [str(int(c) if isinstance(c, float) and c.is_integer() else c) for c in array.flat]
        by_label = [places.get(cell) for cell in cells]
        by_index = [int(cell) if cell.isdecimal() and int(cell) < len(labels) else None for cell in cells]
        readings = {tuple(reading) for reading in (by_label, by_index) if None not in reading}
        if len(readings) == 1:
            return np.array(readings.pop()).reshape(array.shape)
        if readings:
            raise InputError(
                "The array could hold the actions' labels or their indices, and those differ. For indices "
                "give it as actions=; for labels, give a dict by state."
            )
    raise InputError(
        f"The rule is an array of shape {array.shape} that is not an action for each state. Say what it "
        "holds: give it as actions=, q_values= or probabilities=."
    )

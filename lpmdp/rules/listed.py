"""A policy that lists some states under the model's own labels, and what it does in the others."""

from collections.abc import Callable, Collection, Hashable, Mapping
from typing import Any

import numpy as np

from lpmdp.base.system import System
from lpmdp.errors import InputError
from lpmdp.learning.choices import Choices, Fallback, Shares, shares_of
from lpmdp.mdp.dynamics import Axis, Dynamics
from lpmdp.mdp.nearest import Nearest
from lpmdp.mdp.stages import without_stage

NEAREST, AS_NEAREST = "nearest", "the nearest listed state's action"


def has_distances(model: System) -> bool:
    """Whether some states are nearer to each other than others, as mere names are not."""
    if model.dynamics is None:
        return True
    return not all(axis.is_mode and axis.labels for axis in own_axes(model.dynamics))


def own_axes(dynamics: Dynamics) -> tuple[Axis, ...]:
    """The coordinates of the state, without the stage."""
    return dynamics.axes[1:] if dynamics.criterion.stages else dynamics.axes


def is_nearest(model: System, fallback: Any) -> bool:
    """Whether the fallback is to do as in the nearest listed state."""
    if not (isinstance(fallback, str) and fallback == NEAREST):
        return False
    if not has_distances(model):
        raise InputError("This model's states are names, so none is nearest. Give an action as the fallback.")
    return True


def stated_fallback(fallback: Any) -> Fallback | None:
    """From an action, or from a function of the state."""
    if fallback is None:
        return None
    action: Callable[[Any], Hashable] = fallback if callable(fallback) else lambda _: fallback
    words = "the fallback's action" if callable(fallback) else f"action {fallback!r}"
    return Fallback(lambda states: [[(action(state), 1.0)] for state in states], words)


def first_allowed(dynamics: Dynamics) -> Fallback:
    """What a Q-table does where it has learned nothing."""

    def answer(states: list[Any]) -> list[Shares | None]:
        first = dynamics.action_label((0,) * len(dynamics.action_axes))
        points = points_of(dynamics, states).astype(np.int32)
        return list(_allowed(dynamics, points, [[(first, 1.0)]] * len(states)))

    return Fallback(answer, "the first allowed action")


def is_lottery(model: System, given: Any) -> bool:
    """Whether this gives probabilities by action. A dict by the decisions' names is one action."""
    if not isinstance(given, Mapping):
        return False
    return (dynamics := model.dynamics) is None or set(given) != set(dynamics.action_columns)


def from_mapping(model: System, mapping: Mapping[Any, Any], fallback: Any) -> Choices:
    """From each state's action, or its probabilities by action."""
    rows = {
        state: shares_of(given, state) if is_lottery(model, given) else [(given, 1.0)]
        for state, given in mapping.items()
    }
    return from_rows(model, rows, fallback)


def from_rows(
    model: System, rows: Mapping[Any, Shares], fallback: Any, doubtful: Collection[Any] = ()
) -> Choices:
    """A row without a stage holds at every stage. `doubtful` rows are passed over as another's nearest."""
    is_staged = bool(model.criterion.stages)

    def listed(state: Any) -> Shares | None:
        if state in rows:
            return rows[state]
        if is_staged:
            return rows.get(without_stage(state)) or rows.get(state[1:])
        return rows.get(state[0]) if isinstance(state, tuple) and len(state) == 1 else None

    beyond = _nearest(model, rows, doubtful) if is_nearest(model, fallback) else stated_fallback(fallback)
    return Choices(
        lambda states: list(map(listed, states)), any(len(row) > 1 for row in rows.values()), beyond
    )


def points_of(dynamics: Dynamics | None, states: Collection[Any]) -> np.ndarray:
    """States with coordinates as a batch. One that lacks its stage is put at the first."""
    labels = [state if isinstance(state, tuple) else (state,) for state in states]
    try:
        if dynamics is not None:
            staged = [
                (0, *label) if len(label) == len(own_axes(dynamics)) < len(dynamics.axes) else label
                for label in labels
            ]
            labels = [dynamics.state_point(label) for label in staged]
        return np.array(labels, dtype=float).T
    except (ValueError, TypeError):
        raise InputError(
            "Each key of the policy must be a state: a tuple with a value for each variable."
        ) from None


def _nearest(model: System, rows: Mapping[Any, Shares], doubtful: Collection[Any]) -> Fallback:
    if not rows:
        raise InputError("The policy lists no state, so none is nearest. Give it some.")
    dynamics, shares = model.dynamics, list(rows.values())
    points = points_of(dynamics, rows)
    axes = dynamics.axes if dynamics else [Axis("")] * len(points)
    nearest = Nearest(axes, points, np.array([state not in doubtful for state in rows]))

    def answer(states: list[Any]) -> list[Shares | None]:
        at = points_of(dynamics, states)
        wanted = [shares[row] for row in nearest(at)]
        return list(wanted if dynamics is None else _allowed(dynamics, at.astype(np.int32), wanted))

    return Fallback(answer, AS_NEAREST)


def _allowed(dynamics: Dynamics, states: np.ndarray, wanted: list[Shares]) -> list[Shares]:
    """The shares, with each action that its state does not allow replaced by the nearest that it does."""
    axes = dynamics.action_axes
    owners = np.repeat(np.arange(len(wanted)), [len(shares) for shares in wanted])
    actions = np.array(
        [_action_point(axes, action) for shares in wanted for action, _ in shares], dtype=np.int32
    )
    taken = map(tuple, dynamics.nearest_actions(states[:, owners], actions.T).T.tolist())
    return [[(dynamics.action_label(next(taken)), chance) for _, chance in shares] for shares in wanted]


def _action_point(axes: tuple[Axis, ...], action: Any) -> list[int]:
    try:
        if isinstance(action, Mapping):
            cells = [action[axis.name] for axis in axes]
        else:
            cells = action if len(axes) > 1 else [action]
        return [_place(axis, cell) for axis, cell in zip(axes, cells, strict=True)]
    except (ValueError, TypeError, KeyError):
        raise InputError(f"The policy holds {action!r:.60}, which is no action of this model.") from None


def _place(axis: Axis, cell: Any) -> int:
    if axis.labels is None:
        return int(cell)
    return axis.labels.index(cell if cell in axis.labels else str(cell))

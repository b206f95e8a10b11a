"""Rows from the array layouts of other libraries. Where pandas has labelled an axis, the labels decide."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy.sparse import coo_array, csr_array, issparse, vstack

from lpmdp.errors import InputError, listed
from lpmdp.mdp.states import Floats, Ints
from lpmdp.systems.table.columns import DONE
from lpmdp.systems.table.labels import as_typed
from lpmdp.systems.table.rows import Rows, nowhere


class LabelOrder:
    """The states, the actions or the pairs. The first array to label them fixes their order."""

    def __init__(self, noun: str) -> None:
        self.noun = noun
        self.labels: list[Hashable] | None = None

    def order(self, name: str, given: Iterable[Hashable]) -> list[int]:
        """Where each of this axis's labels is among those `given`."""
        own = [label.item() if isinstance(label, np.generic) else label for label in given]
        places, numbers = {as_typed(label): k for k, label in enumerate(own)}, range(len(own))
        if len(places) < len(own):
            raise InputError(f"{name} gives two {self.noun} the same label. Make the labels differ.")
        if self.labels is None:
            if places.keys() == set(numbers):
                return [places[k] for k in numbers]
            self.labels = own
        if places.keys() == set(map(as_typed, self.labels)):
            return [places[as_typed(label)] for label in self.labels]
        if own == list(numbers) and not any(isinstance(label, int) for label in self.labels):
            return list(numbers)  # This is how pandas numbers an axis that has no labels.
        raise InputError(
            f"{name} labels the {self.noun} {own!r:.80}, but elsewhere they are {self.labels!r:.80}. "
            "Use the same labels, in any order."
        )

    def names(self, count: int) -> Sequence[Hashable]:
        return range(count) if self.labels is None else self.labels


def _numeric(name: str, values: Any, *axes: LabelOrder) -> Any:
    """An array of floats, dense or sparse. A data frame or a series is put in the order of `axes`."""
    if hasattr(values, "iloc"):
        orders = [axis.order(name, own) for axis, own in zip(axes, values.axes, strict=False)]
        for k, order in enumerate(orders):
            values = values.take(order, axis=k)
    try:
        array = csr_array(values, dtype=float) if issparse(values) else np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        array = None
    if array is None or array.ndim == 0 or 0 in array.shape:
        raise InputError(f"{name} must be a rectangular array of numbers, got {values!r:.60}.")
    return array


def _require_shape(name: str, values: Any, shape: tuple[int, ...], meaning: str) -> None:
    if values.shape != shape:
        raise InputError(f"{name} must have shape {shape}, {meaning}, got {values.shape}.")


def _barred(maximise: bool) -> float:
    """The payoff that marks a pair as infeasible."""
    return -np.inf if maximise else np.inf


def _from_pairs(
    states: Ints,
    actions: Ints,
    matrix: Any,
    payoffs: Floats,
    maximise: bool,
    axes: tuple[LabelOrder, LabelOrder],
) -> Rows:
    """One row of `matrix` and one payoff for each pair."""
    labels = axes[0].names(matrix.shape[1]), axes[1].names(int(actions.max(initial=0)) + 1)
    kept = np.flatnonzero(payoffs != _barred(maximise))
    kept = kept[np.argsort(states[kept], kind="stable")]
    acts = np.bincount(states[kept], minlength=matrix.shape[1]) > 0
    if not acts.all():
        raise InputError(f"State {labels[0][int(np.argmin(acts))]!r} has no actions. Give it one.")
    entries = coo_array(csr_array(matrix)[kept])
    entries.eliminate_zeros()
    # A row of zeros is an action that is not on offer or, if the state has no other, one that ends it all.
    empty = kept[np.bincount(entries.row, minlength=len(kept)) == 0]
    goes_on = np.bincount(states[kept[entries.row]], minlength=len(acts)) > 0
    absent, last = empty[goes_on[states[empty]]], empty[~goes_on[states[empty]]]
    pairs, targets = np.append(kept[entries.row], last), np.append(entries.col, states[last])
    numbers = {"probability": np.append(entries.data, np.ones(len(last)))}
    numbers["reward" if maximise else "cost"] = payoffs[pairs]
    if len(last):
        numbers[DONE] = np.append(np.zeros(entries.nnz), np.ones(len(last)))
    noun, notes = "reward" if maximise else "cost", []
    if len(absent):
        notes.append(
            f"A row of zeros was read as an action that is not on offer, and whose {noun} is never paid: "
            f"{len(absent):,} in all, such as action {labels[1][actions[absent[0]]]!r} in state "
            f"{labels[0][states[absent[0]]]!r}."
        )
    if len(last):
        ends = listed([labels[0][state] for state in np.unique(states[last]).tolist()])
        notes.append(f"Where all rows are zeros, the {noun} is paid once and the process ends: state {ends}.")
    order = np.argsort(states[pairs], kind="stable")
    pairs, numbers = pairs[order], {name: column[order] for name, column in numbers.items()}
    return Rows(states[pairs], actions[pairs], targets[order], numbers, *labels, nowhere, tuple(notes))


def quantecon(
    rewards: Any, transitions: Any, state_indices: Any, action_indices: Any, maximise: bool
) -> Rows:
    """Rows from R[s, a] and Q[s, a, s'], or with indices from R[pair] and Q[pair, s']."""
    axes, pairs = (LabelOrder("states"), LabelOrder("actions")), LabelOrder("pairs")
    if state_indices is None and action_indices is None:
        rewards = _numeric("rewards", rewards, *axes)
        if isinstance(transitions, list | tuple):
            transitions = [_numeric("transitions", block, axes[1], axes[0]) for block in transitions]
        matrix = _numeric("transitions", transitions)
        if rewards.ndim != 2 or issparse(rewards):
            raise InputError(
                "rewards must be dense and states by actions, unless state_indices "
                "and action_indices are given."
            )
        size, count = rewards.shape
        if size != count and matrix.shape in ((count, size, size), (size, size, count)):
            raise InputError(
                f"transitions has shape {matrix.shape}, a square matrix for each action. Use from_mdptoolbox."
            )
        _require_shape("transitions", matrix, (size, count, size), "states by actions by states")
        states, actions = np.divmod(np.arange(size * count), count)
        return _from_pairs(states, actions, matrix.reshape(-1, size), rewards.ravel(), maximise, axes)

    matrix = _numeric("transitions", transitions, pairs, axes[0])
    if matrix.ndim != 2:
        raise InputError(f"With indices, transitions must be pairs by states, got shape {matrix.shape}.")

    def per_pair(name: str, values: Any, top: int | None = None) -> Any:
        vector = _vector(_numeric(name, values, pairs))
        _require_shape(name, vector, matrix.shape[:1], "one entry for each row of transitions")
        if top is not None and not ((vector >= 0) & (vector < top) & (vector == np.floor(vector))).all():
            raise InputError(f"{name} must be whole numbers from 0 to {top - 1}.")
        return vector if top is None else vector.astype(np.int64)

    states = per_pair("state_indices", state_indices, matrix.shape[1])
    actions = per_pair("action_indices", action_indices, 10**7)
    return _from_pairs(states, actions, matrix, per_pair("rewards", rewards), maximise, axes)


def _vector(values: Any) -> Any:
    """Dense, and flat if it is one row or one column, as np.matrix holds a vector."""
    values = values.toarray() if issparse(values) else values
    return values.ravel() if values.ndim == 2 and 1 in values.shape else values


def mdptoolbox(transitions: Any, rewards: Any, maximise: bool) -> Rows:
    """Rows from P[a][s, s'] and R[s], R[s, a] or R[a][s, s']. R's layout [s, s', a] is recognised."""
    axes = LabelOrder("states"), LabelOrder("actions")
    matrices = _per_action("transitions", transitions, *axes)
    if not matrices or any(matrix.ndim != 2 for matrix in matrices):
        raise InputError("transitions must hold one square matrix for each action.")
    actions_last = _has_actions_last(matrices)
    if actions_last:
        matrices = list(np.moveaxis(np.array(matrices), 2, 0))
    size, count = matrices[0].shape[0], len(matrices)
    for matrix in matrices:
        _require_shape("each matrix of transitions", matrix, (size, size), "states by states")
    stacked = csr_array(vstack([csr_array(matrix) for matrix in matrices]))
    _refuse_transposed(matrices)

    if isinstance(rewards, Mapping) or _holds_matrices(rewards):
        parts = _per_action("rewards", rewards, *axes)
        if actions_last and len(parts) == size and all(part.shape == (size, count) for part in parts):
            parts = list(np.moveaxis(np.array(parts), 2, 0))
        if len(parts) != count:
            raise InputError(f"rewards must hold a matrix for each of the {count} actions, got {len(parts)}.")
        payoffs = np.concatenate([_expected(*pair, maximise) for pair in zip(matrices, parts, strict=True)])
    else:
        table = _numeric("rewards", rewards, *axes)
        table = table.toarray() if issparse(table) else table
        if table.shape in ((size,), (size, 1)) or (table.shape == (1, size) and size != count):
            table = np.tile(table.reshape(size, 1), count)
        _require_shape("rewards", table, (size, count), "states by actions")
        payoffs = table.T.ravel()
    if len(axes[1].names(count)) != count:
        raise InputError(f"rewards must have a column for each of the {count} actions.")
    actions, states = np.divmod(np.arange(size * count), size)
    rows = _from_pairs(states, actions, stacked, payoffs, maximise, axes)
    return rows.noting("transitions was read as [s, s', a], the layout of R.") if actions_last else rows


def _holds_matrices(values: Any) -> bool:
    if not isinstance(values, list | tuple | np.ndarray) or isinstance(values, np.matrix):
        return False
    if getattr(values, "ndim", 1) == 0 or not len(values):
        return False
    return issparse(values[0]) or (hasattr(values[0], "__len__") and _numeric("rewards", values[0]).ndim == 2)


def _per_action(name: str, values: Any, states: LabelOrder, actions: LabelOrder) -> list[Any]:
    """The arrays of a list, or of a dict whose keys label the actions."""
    if isinstance(values, Mapping):
        listed = list(values.values())
        values = [listed[k] for k in actions.order(name, values)]
    if issparse(values) or hasattr(values, "columns") or isinstance(values, str | np.matrix):
        raise InputError(f"{name} must hold one matrix for each action. Put a single matrix in a list.")
    if not isinstance(values, Iterable) or getattr(values, "ndim", 1) == 0:
        raise InputError(f"{name} must hold one matrix for each action, got {values!r:.60}.")
    return [_numeric(name, matrix, states, states) for matrix in values]


def _sums_to_one(matrices: Sequence[Any], axis: int) -> bool:
    """Roughly, and allowing the zeros of an infeasible pair."""
    sums = np.concatenate([matrix.sum(axis=axis) for matrix in matrices])
    return bool(sums.any() and ((np.abs(sums - 1) < 0.03) | (sums == 0)).all())


def _has_actions_last(matrices: Sequence[Any]) -> bool:
    rows, columns = matrices[0].shape
    if rows == columns or any(issparse(matrix) or matrix.shape != (rows, columns) for matrix in matrices):
        return False
    if columns == len(matrices):
        raise InputError(
            f"transitions has shape {(columns, rows, columns)}, states by actions by states. "
            "Use from_quantecon."
        )
    return rows == len(matrices)


def _refuse_transposed(matrices: Sequence[Any]) -> None:
    if _sums_to_one(matrices, axis=1) or not _sums_to_one(matrices, axis=0):
        return
    remedy = "If each is [s', s], transpose it."
    if len(matrices) == matrices[0].shape[0]:
        remedy += " If the array is [s, s', a], as in R, give transitions.transpose(2, 0, 1)."
    raise InputError(f"The columns of the transition matrices sum to 1, and the rows do not. {remedy}")


def _expected(matrix: Any, rewards: Any, maximise: bool) -> Floats:
    """One action's mean reward in each state. That of a transition which cannot happen does not count."""
    size = matrix.shape[0]
    if rewards.shape == (size,):
        return rewards
    _require_shape("each matrix of rewards", rewards, matrix.shape, "like transitions")
    moves, given = coo_array(matrix), csr_array(rewards)
    moves.eliminate_zeros()
    earned = moves.data * given[moves.row, moves.col] if moves.nnz else moves.data
    # A model's fingerprint depends on the order of this sum.
    terms = csr_array((earned, (moves.row, moves.col)), shape=matrix.shape)
    terms.eliminate_zeros()
    means = terms.sum(axis=1)
    # An infeasible pair may have no transitions at all.
    marked = (given == _barred(maximise)).sum(axis=1) > 0
    means[marked & (np.bincount(moves.row, minlength=size) == 0)] = _barred(maximise)
    return means

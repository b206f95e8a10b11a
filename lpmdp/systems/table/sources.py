"""Rows from labelled transitions, from a function, and from the array layouts of other libraries."""

from array import array
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse import coo_array, csr_array, issparse, vstack

from lpmdp import progress
from lpmdp.errors import InputError
from lpmdp.mdp.states import Floats, Ints
from lpmdp.systems.table.rows import LABELS, Rows, check_columns

TRANSITIONS_PER_STATE = 30
"""Exploring also stops at this many transitions for each state that the limit allows."""


class Labeller:
    """Numbers labels as they come, so that a million rows keep one copy of each."""

    def __init__(self) -> None:
        self.states: dict[Hashable, int] = {}
        self.actions: dict[Hashable, int] = {}
        self.codes = array("i")

    def add(self, state: Hashable, action: Hashable, target: Hashable) -> None:
        states, actions = self.states, self.actions
        source = states.setdefault(state, len(states))
        self.codes.extend(
            (source, actions.setdefault(action, len(actions)), states.setdefault(target, len(states)))
        )

    def rows(self, numbers: dict[str, Floats]) -> Rows:
        """States are put in the order in which their own rows begin."""
        states, actions, targets = np.frombuffer(self.codes, dtype=np.intc).reshape(-1, 3).T
        begins = np.full(len(self.states), len(states))
        np.minimum.at(begins, states, np.arange(len(states)))
        order, labels = np.argsort(begins, kind="stable"), list(self.states)
        rank = np.argsort(order)
        return Rows(
            rank[states], actions, rank[targets], numbers, [labels[k] for k in order], list(self.actions)
        )


def labelled(transitions: Iterable[Sequence[Any]], columns: Sequence[str]) -> Rows:
    check_columns(columns)
    labeller, where = Labeller(), [columns.index(name) for name in LABELS]
    numbers = [(k, array("d")) for k, name in enumerate(columns) if name not in LABELS]
    for number, row in enumerate(transitions, 1):
        try:
            if len(row) != len(columns):
                raise ValueError(f"it has {len(row)} entries")
            labeller.add(row[where[0]], row[where[1]], row[where[2]])
            for k, values in numbers:
                values.append(float(row[k]))
        except (TypeError, ValueError, KeyError, OverflowError) as error:
            raise InputError(
                f"row {number}: {row!r:.100} must be ({', '.join(columns)}), with "
                f"hashable labels and numbers: {error}."
            ) from None
    return labeller.rows({columns[k]: np.array(values) for k, values in numbers})


def explored(
    start: Hashable, step: Callable[[Any], Iterable[Sequence[Any]]], columns: Sequence[str], limit: int
) -> Rows:
    check_columns(("state", *columns))
    target, seen, queue = columns.index("next_state"), {start}, [start]

    def transitions() -> Iterator[Sequence[Any]]:
        count = 0
        for state in queue:
            for row in step(state):
                yield state, *row
                if row[target] not in seen:
                    seen.add(row[target])
                    queue.append(row[target])
                if (count := count + 1) % 100_000 == 0:
                    progress.report(f"exploring: {len(seen):,} states")
                if len(seen) > limit or count > TRANSITIONS_PER_STATE * limit:
                    raise InputError(
                        f"Exploring stopped at the limit of {limit:,} states or "
                        f"{TRANSITIONS_PER_STATE * limit:,} "
                        f"transitions, near state {state!r:.60}. Bound the state space, or raise limit."
                    )

    return replace(labelled(transitions(), ("state", *columns)), place=lambda _: "")


def _numeric(name: str, values: Any) -> Any:
    try:
        return csr_array(values, dtype=float) if issparse(values) else np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a rectangular array of numbers.") from None


def _require_shape(name: str, values: Any, shape: tuple[int, ...], meaning: str) -> None:
    if values.shape != shape:
        raise InputError(f"{name} must have shape {shape}, {meaning}, got {values.shape}.")


def _from_pairs(states: Ints, actions: Ints, matrix: Any, payoffs: Floats, maximise: bool) -> Rows:
    """One row of `matrix` and one payoff for each pair. An infinitely bad payoff marks it infeasible."""
    kept = np.flatnonzero(payoffs != (-np.inf if maximise else np.inf))
    kept = kept[np.argsort(states[kept], kind="stable")]
    entries = coo_array(csr_array(matrix)[kept])
    # A row of zeros gets one entry, so that it is reported and not passed over.
    empty = np.flatnonzero(np.bincount(entries.row, minlength=len(kept)) == 0)
    pairs = kept[np.append(entries.row, empty)]
    numbers = {
        "probability": np.append(entries.data, np.zeros(len(empty))),
        "reward" if maximise else "cost": payoffs[pairs],
    }
    labels = range(matrix.shape[1]), range(int(actions.max(initial=0)) + 1)
    return Rows(
        states[pairs],
        actions[pairs],
        np.append(entries.col, states[kept[empty]]),
        numbers,
        *labels,
        lambda _: "",
    )


def quantecon(
    rewards: Any, transitions: Any, state_indices: Any, action_indices: Any, maximise: bool
) -> Rows:
    rewards, matrix = _numeric("rewards", rewards), _numeric("transitions", transitions)
    if state_indices is None and action_indices is None:
        if rewards.ndim != 2 or issparse(rewards):
            raise InputError(
                "rewards must be dense and states by actions, unless state_indices "
                "and action_indices are given."
            )
        size, count = rewards.shape
        _require_shape("transitions", matrix, (size, count, size), "states by actions by states")
        states, actions = np.divmod(np.arange(size * count), count)
        return _from_pairs(states, actions, matrix.reshape(-1, size), rewards.ravel(), maximise)
    if matrix.ndim != 2:
        raise InputError(f"With indices, transitions must be pairs by states, got shape {matrix.shape}.")
    states, actions = np.asarray(state_indices), np.asarray(action_indices)
    for name, values in (("rewards", rewards), ("state_indices", states), ("action_indices", actions)):
        _require_shape(name, values, matrix.shape[:1], "one entry for each row of transitions")
    for name, values, top in (("state_indices", states, matrix.shape[1]), ("action_indices", actions, 10**7)):
        if values.dtype.kind not in "iu" or ((values < 0) | (values >= top)).any():
            raise InputError(f"{name} must be whole numbers from 0 to {top - 1}.")
    return _from_pairs(states, actions, matrix, rewards, maximise)


def mdptoolbox(transitions: Any, rewards: Any, maximise: bool) -> Rows:
    matrices = [_numeric("transitions", matrix) for matrix in transitions]
    if not matrices or matrices[0].ndim != 2:
        raise InputError("transitions must hold one square matrix for each action.")
    size, count = matrices[0].shape[0], len(matrices)
    for matrix in matrices:
        _require_shape("each matrix of transitions", matrix, (size, size), "states by states")
    stacked = csr_array(vstack([csr_array(matrix) for matrix in matrices]))
    if (
        not issparse(rewards)
        and np.ndim(rewards)
        and len(rewards)
        and (issparse(rewards[0]) or np.ndim(rewards[0]) == 2)
    ):
        by_transition = vstack([csr_array(_numeric("rewards", matrix)) for matrix in rewards])
        _require_shape("rewards, stacked,", by_transition, stacked.shape, "like transitions")
        payoffs = np.asarray(stacked.multiply(by_transition).sum(axis=1)).ravel()
    else:
        table = _numeric("rewards", rewards.toarray() if issparse(rewards) else rewards)
        table = np.tile(table[:, None], count) if table.ndim == 1 else table
        _require_shape("rewards", table, (size, count), "states by actions")
        payoffs = table.T.ravel()
    actions, states = np.divmod(np.arange(size * count), size)
    return _from_pairs(states, actions, stacked, payoffs, maximise)

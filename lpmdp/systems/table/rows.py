"""A list of transitions, and the finite MDP that it is, in time and memory linear in its length."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array

from lpmdp.errors import InputError
from lpmdp.mdp.model import FiniteMDP, Measure, PerPair
from lpmdp.mdp.states import Floats, Ints, Mask
from lpmdp.systems.table.columns import OBJECTIVES
from lpmdp.systems.table.labels import TableLabels

TIMING = ("probability", "rate", "duration")


def by_number(row: int) -> str:
    return f"row {row + 1}: "


def nowhere(row: int) -> str:
    """The place of a row that the user never saw as one."""
    return ""


@dataclass(frozen=True, eq=False)
class Rows:
    """One entry per transition. States and actions are positions in their lists of labels."""

    states: Ints
    actions: Ints
    targets: Ints
    numbers: Mapping[str, Floats]
    """By column. An unknown one is a measure, which accrues like cost or, as x_rate, like cost_rate."""
    state_labels: Sequence[Hashable]
    action_labels: Sequence[Hashable]
    place: Callable[[int], str] = by_number
    notes: tuple[str, ...] = ()
    """What a user must know of how the rows were read."""

    def describe(self, row: int) -> str:
        state, action = self.state_labels[self.states[row]], self.action_labels[self.actions[row]]
        return f"{self.place(row)}state {state!r}, action {action!r}"

    def refuse(self, wrong: Mask, cause: Callable[[int], str]) -> None:
        if wrong.any():
            row = int(np.argmax(wrong))
            raise InputError(f"{self.describe(row)}: {cause(row)}")

    def noting(self, *notes: str) -> "Rows":
        return replace(self, notes=(*self.notes, *notes))

    def pairs(self) -> tuple[Ints, Ints]:
        """The first row of each state-action pair, and the pair of each row. Pairs are in order of state."""
        keys = self.states.astype(np.int64) * len(self.action_labels) + self.actions
        return np.unique(keys, return_index=True, return_inverse=True)[1:]

    def accrues(self, column: str) -> bool:
        """Whether a column is paid per unit of time, and not per transition."""
        return column.endswith("_rate") and ("rate" in self.numbers or "duration" in self.numbers)

    def only(self, rows: Ints) -> "Rows":
        """These rows, in this order."""
        numbers = {name: values[rows] for name, values in self.numbers.items()}
        return replace(
            self, states=self.states[rows], actions=self.actions[rows], targets=self.targets[rows],
            numbers=numbers, place=lambda row: self.place(rows[row]),
        )  # fmt: skip


def check_numbers(rows: Rows, first: Ints, pair: Ints) -> None:
    """Refuse a number that its column cannot hold."""
    for name, values in rows.numbers.items():
        _check_column(rows, name, values, values[first][pair])


def _check_column(rows: Rows, name: str, values: Floats, of_first_row: Floats) -> None:
    rows.refuse(
        ~(np.abs(values) < 1e100),
        lambda row: f"{name} must be a finite number below 1e100, got {values[row]}.",
    )
    if name in TIMING:
        rows.refuse(values < 0, lambda row: f"{name} must not be negative, got {values[row]:g}.")
    elif rows.accrues(name):
        rows.refuse(
            values != of_first_row,
            lambda row: (
                f"{name} is {values[row]:g} here and {of_first_row[row]:g} on the pair's first row. "
                "Make it the same on each."
            ),
        )


def finite_mdp(rows: Rows) -> FiniteMDP:
    """The MDP of rows that `prepare` gave. States keep their order; the first row's state is the start."""
    size, numbers, (first, pair) = len(rows.state_labels), rows.numbers, rows.pairs()
    weight = numbers["rate" if "rate" in numbers else "probability"]
    duration = (
        np.bincount(pair, weight * numbers["duration"]) if "duration" in numbers else np.ones(len(first))
    )
    # A semi-Markov model has the gain and policy of the continuous-time one with rates p / duration.
    rate = weight / duration[pair]
    moves = (rate > 0) & (rows.targets != rows.states)
    ends = (pair[moves].astype(np.int32), rows.targets[moves].astype(np.int32))
    means = {
        name: values[first] if rows.accrues(name) else np.bincount(pair, rate * values)
        for name, values in numbers.items()
        if name not in TIMING
    }
    components = tuple(name for name in OBJECTIVES if name in means)
    sign = -1 if components[0].startswith("reward") else 1
    measures: dict[str, Measure] = {name: PerPair(values.astype(float)) for name, values in means.items()}
    return FiniteMDP(
        states=TableLabels(rows.state_labels),
        action_labels=tuple(rows.action_labels),
        offsets=np.searchsorted(rows.states[first], np.arange(size + 1)).astype(np.int32),
        actions=rows.actions[first].astype(np.int32),
        transitions=csr_array((rate[moves], ends), shape=(len(first), size)),
        cost=sign * np.sum([means[name] for name in components], axis=0) + 0.0,
        measures=measures,
        components=components,
        start=int(rows.states[0]),
        time="semi-Markov" if "duration" in numbers else "continuous" if "rate" in numbers else "discrete",
        sign=sign,
    )

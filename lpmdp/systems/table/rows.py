"""Validate a list of transitions and turn it into a finite MDP, in time and memory linear in its length."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from lpmdp.errors import InputError, suggestion
from lpmdp.mdp.model import FiniteMDP, Measure, PerPair
from lpmdp.mdp.states import Floats, Ints, Labels, Mask

LABELS = ("state", "action", "next_state")
OBJECTIVES = ("cost", "cost_rate", "reward", "reward_rate")
KNOWN = (*LABELS, "probability", "rate", "duration", *OBJECTIVES)
SUM_TOLERANCE = 1e-9


def check_columns(columns: Sequence[str]) -> None:
    def missing(*wanted: str) -> InputError:
        others = [name for name in columns if name not in KNOWN]
        near = [(name, advice) for name in others if (advice := suggestion(name, wanted)).startswith("Did")]
        remedy = f"There is one called {near[0][0]!r}. {near[0][1]}" if near else "Add it."
        return InputError(f"The column {' or '.join(wanted)} is missing. {remedy}")

    for wanted in (*((name,) for name in LABELS), ("probability", "rate"), OBJECTIVES):
        if not set(wanted) & set(columns):
            raise missing(*wanted)
    for name in columns:
        if columns.count(name) > 1:
            raise InputError(f"The column {name} appears twice. Keep one.")
    for first, second in (("probability", "rate"), ("rate", "duration"), ("cost", "reward")):
        if all(any(name in (word, f"{word}_rate") for name in columns) for word in (first, second)):
            raise InputError(f"The columns {first} and {second} exclude each other. Keep one.")
    for name in ("cost_rate", "reward_rate"):
        if name in columns and not {"rate", "duration"} & set(columns):
            raise InputError(f"{name} needs a rate or a duration column. Per step, call it {name[:-5]}.")


def by_number(row: int) -> str:
    return f"row {row + 1}: "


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

    def refuse(self, wrong: Mask, cause: Callable[[int], str]) -> None:
        if wrong.any():
            row = int(np.argmax(wrong))
            state, action = self.state_labels[self.states[row]], self.action_labels[self.actions[row]]
            raise InputError(f"{self.place(row)}state {state!r}, action {action!r}: {cause(row)}")


def finite_mdp(rows: Rows) -> FiniteMDP:
    """States keep the order of their labels; the first row's state is the start."""
    if not len(rows.states):
        raise InputError("There are no transitions. Give at least one.")
    size, numbers = len(rows.state_labels), rows.numbers
    _, first, pair = np.unique(
        rows.states.astype(np.int64) * len(rows.action_labels) + rows.actions, True, True
    )
    weight = numbers["rate" if "rate" in numbers else "probability"]
    _validate(rows, weight, first, pair)
    duration = (
        np.bincount(pair, weight * numbers["duration"]) if "duration" in numbers else np.ones(len(first))
    )
    rows.refuse(duration[pair] <= 0, lambda _: "the mean duration is 0. Make it positive.")

    # A semi-Markov model has the gain and policy of the continuous-time one with rates p / duration.
    rate = weight / duration[pair]
    moves = (rate > 0) & (rows.targets != rows.states)
    ends = (pair[moves].astype(np.int32), rows.targets[moves].astype(np.int32))
    timed = "rate" in numbers or "duration" in numbers
    means = {
        name: values[first] if timed and name.endswith("_rate") else np.bincount(pair, rate * values)
        for name, values in numbers.items()
        if name not in ("probability", "rate", "duration")
    }
    components = tuple(name for name in OBJECTIVES if name in means)
    sign = -1 if components[0].startswith("reward") else 1
    measures: dict[str, Measure] = {name: PerPair(values.astype(float)) for name, values in means.items()}
    return FiniteMDP(
        states=Labels(rows.state_labels),
        action_labels=tuple(rows.action_labels),
        offsets=np.searchsorted(rows.states[first], np.arange(size + 1)).astype(np.int32),
        actions=rows.actions[first].astype(np.int32),
        transitions=csr_array((rate[moves], ends), shape=(len(first), size)),
        cost=sign * np.sum([means[name] for name in components], axis=0) + 0.0,
        measures=measures,
        components=components,
        start=int(rows.states[0]),
        time="semi-Markov" if "duration" in numbers else "continuous" if timed else "discrete",
        sign=sign,
    )


def _validate(rows: Rows, weight: Floats, first: Ints, pair: Ints) -> None:
    for name, values in rows.numbers.items():
        _validate_column(rows, name, values, values[first][pair])
    if "probability" in rows.numbers:
        sums = np.bincount(pair, weight)[pair]
        rows.refuse(
            np.abs(sums - 1) > SUM_TOLERANCE,
            lambda row: (
                f"the probabilities sum to {sums[row]:.12g}, not 1. Correct them, writing a third as 1/3."
            ),
        )
    acts = np.bincount(rows.states, minlength=len(rows.state_labels)) > 0
    rows.refuse(
        ~acts[rows.targets],
        lambda row: (
            f"the next state {rows.state_labels[rows.targets[row]]!r} has no actions. "
            "Check its spelling, or give it a transition to itself."
        ),
    )
    if not acts.all():
        raise InputError(f"State {rows.state_labels[int(np.argmin(acts))]!r} has no actions. Give it one.")


def _validate_column(rows: Rows, name: str, values: Floats, of_first_row: Floats) -> None:
    rows.refuse(
        ~(np.abs(values) < 1e100),
        lambda row: f"{name} must be a finite number below 1e100, got {values[row]}.",
    )
    if name in ("probability", "rate", "duration"):
        rows.refuse(values < 0, lambda row: f"{name} must not be negative, got {values[row]:g}.")
    elif name.endswith("_rate") and ("rate" in rows.numbers or "duration" in rows.numbers):
        rows.refuse(
            values != of_first_row,
            lambda row: (
                f"{name} is {values[row]:g} here and {of_first_row[row]:g} on the pair's first row. "
                "Make it the same on each."
            ),
        )

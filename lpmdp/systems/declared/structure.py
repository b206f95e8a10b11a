"""Test a declared model's values and decisions for structure, one variable or pair of variables at a time.

Only trusted states count. The other variables, the stage and the hidden phases of durations are held fixed.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np

from lpmdp.base.listed import ListedReading
from lpmdp.base.reading import Finding
from lpmdp.base.structure import Lines, ValueFunction, finding
from lpmdp.language.variables import Variable
from lpmdp.mdp.states import Floats, Ints
from lpmdp.systems.declared.words.choices import Choices, as_good, deciding, ranges
from lpmdp.systems.declared.words.trends import Drop, counts, drop, trend
from lpmdp.truncation.audit import TIE

ROUNDING = 1e-10
"""A difference counts as 0 if it is below this share of the value."""


def structure(reading: ListedReading[Any]) -> list[Finding]:
    axes = reading.expansion.dynamics.shown_axes
    counted = [k for k, axis in enumerate(axes) if counts(axis)]
    but_stage = counted[bool(reading.system.stages) :]
    # Relative values say nothing of two states whose average costs differ.
    of_values = [] if reading.evaluation.priced.has_several_gains else _of_values(reading, but_stage)
    return [found for found in (*of_values, *_of_decisions(reading, counted)) if found.tested]


def _state(reading: ListedReading[Any], number: int) -> str:
    states = reading.expansion.states
    return ", ".join(f"{name} = {x!r}" for name, x in zip(states.columns, states.named(number), strict=False))


def _value_function(reading: ListedReading[Any]) -> ValueFunction:
    """As the user reads it: a reward is not negated. Under constraints it includes their prices."""
    evaluation, dynamics, mdp = reading.evaluation, reading.system.dynamics, reading.evaluation.mdp
    values = evaluation.priced.values + (
        dynamics.end_payoffs(reading.expansion.points) if dynamics.ends else 0
    )
    values = np.where(reading.trusted & reading.accurate_values() & np.isfinite(values), values, np.nan)
    time, policy = evaluation.occupation, evaluation.policy
    cost_per_move = time @ policy.per_state(np.abs(mdp.cost)) / (time @ policy.per_state(mdp.pace) or 1.0)
    noise = TIE * cost_per_move + ROUNDING * np.abs(values)
    errors = reading.truncation.value_errors(evaluation)
    return ValueFunction(reading.expansion.states, mdp.sign * values, errors, noise)


def _of_values(reading: ListedReading[Any], counted: list[int]) -> Iterator[Finding]:
    function, names = _value_function(reading), reading.expansion.states.columns
    is_shown = reading.shown.among(np.ones(len(function.values), dtype=bool))

    def tested(name: str, i: int, j: int, sign: int) -> Finding:
        def second(v: Floats) -> Floats:
            return sign * function.difference(function.difference(v, i), j)

        shortfall = np.where(is_shown, function.shortfall(second), np.nan)
        variables = " and ".join(dict.fromkeys((names[i], names[j])))
        if (found := finding(f"{name} in {variables}", function.states, [shortfall])).holds:
            return found
        state, rises = int(np.nanargmax(shortfall)), function.difference(function.values, i)
        here, there = _apart(rises[state], function.shifted(rises, j, 1)[state])
        return replace(
            found,
            counterexample=f"At {_state(reading, state)}, raising {names[i]} by 1 changes the value by "
            f"{here}. With {names[j]} 1 higher, it changes it by {there}.",
        )

    for i in counted:
        both = [tested("convexity", i, i, 1), tested("concavity", i, i, -1)]
        usual, other = both[:: reading.system.sign]
        yield from [usual, other] if other.holds and not usual.holds else [usual]
    for i, j in combinations(counted, 2):
        both = [tested("supermodularity", i, j, 1), tested("submodularity", i, j, -1)]
        yield from [found for found in both if found.holds] or both


def _apart(first: float, second: float) -> tuple[str, str]:
    """Two different numbers, with the digits that show it."""
    first, second = (x * (abs(x) > ROUNDING * abs(first - second)) for x in (first, second))
    digits = next((d for d in range(4, 17) if f"{first:.{d}g}" != f"{second:.{d}g}"), 17)
    return f"{first + 0.0:.{digits}g}", f"{second + 0.0:.{digits}g}"


def _of_decisions(reading: ListedReading[Any], counted: list[int]) -> Iterator[Finding]:
    """A state counts if it offers a choice of the decision, and the policy does not randomise there."""
    evaluation, pairs, checked = reading.evaluation, reading.expansion.pairs, deciding(reading)
    if not (len(states := np.flatnonzero(checked)) and counted):
        return
    is_checked = evaluation.mdp.per_pair(checked)
    good = np.flatnonzero(as_good(evaluation, reading.is_constrained) & is_checked)
    points = reading.expansion.points[: len(reading.expansion.dynamics.shown_axes), states]
    owners, (least, most) = pairs.owners(good), ranges(pairs, is_checked, states)
    for k, decision in enumerate(reading.system.dynamics.decisions):
        for name, values, said in _scales(decision, pairs.actions(good)[k]):
            keys, time = np.sort(Choices.keys(owners, values)), evaluation.occupation[states]
            choices = Choices(
                decision, keys, states, points, time, reading.actions[k, states], least[k], most[k]
            )
            if len(choices := choices[least[k] < most[k]]):
                yield from (_monotone(reading, choices, axis, name, said) for axis in counted)


def _scales(decision: Variable, stored: Ints) -> Iterator[tuple[str, Ints, Callable[[int], str]]]:
    """A decision as numbers that can rise or fall, with their name and the words for each."""
    if decision.choices is None:
        yield decision.name, stored, str
    elif not decision.has_labels:
        numbers = sorted(decision.choices)
        yield decision.name, np.searchsorted(numbers, decision.choices)[stored], lambda k: str(numbers[k])
    else:
        # Labels have no order, so each is either chosen or not. Of two, one says it all.
        labels = list(map(repr, decision.choices))
        for k in range(len(labels) == 2, len(labels)):
            if (stored == k).any():
                words = (labels[0] if len(labels) == 2 else "another choice", labels[k])
                yield f"{decision.name} = {labels[k]}", (stored == k).astype(np.int64), words.__getitem__


def _monotone(
    reading: ListedReading[Any], choices: Choices, axis: int, name: str, said: Callable[[int], str]
) -> Finding:
    states = reading.expansion.states
    up, down = Lines.along(choices.points, axis)
    fall, rise, title = drop(choices, up), drop(choices, down), f"{name} monotone in {states.columns[axis]}"
    if fall is None or rise is None:
        return Finding(f"{title} ({trend(fall, rise)})", up.compared, 0)

    def change(found: Drop, direction: int) -> str:
        (first, second), (before, after) = (
            choices.states[list(found.rows[::direction])],
            found.values[::direction],
        )
        there = f"{states.columns[axis]} = {states[second][axis]}"
        return f"from {said(before)} at {_state(reading, first)} to {said(after)} at {there}"

    rarer = min(fall, rise, key=lambda found: found.count)
    worst, size = states.named(choices.states[rarer.rows[1]]), float(rarer.values[0] - rarer.values[1])
    example = f"It goes {change(fall, 1)}, but also {change(rise, -1)}."
    return Finding(title, up.compared, rarer.count, worst, size, example)

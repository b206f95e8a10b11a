"""Switching curves: a threshold on one variable, at a level that depends on the others."""

from collections.abc import Iterator, Sequence
from itertools import permutations
from typing import Any

import numpy as np

from lpmdp.base.structure import Lines
from lpmdp.mdp.dynamics import Axis
from lpmdp.mdp.numbering import Numbering
from lpmdp.mdp.states import Batch, Ints
from lpmdp.presentation import Table
from lpmdp.systems.declared.words.choices import Choices
from lpmdp.systems.declared.words.shapes import Shape
from lpmdp.systems.declared.words.trends import FALLS, RISES, counts, in_words, trend

ROWS = 12
"""The most levels that are shown of a curve."""
FAR = 2**40


def switching_curves(choices: Choices, axes: Sequence[Axis], counted: Sequence[int]) -> Iterator[Shape]:
    """The curves that might fit, the most readable first."""
    varying = [k for k in range(len(axes)) if np.ptp(choices.points[k])]
    varying.sort(key=lambda k: not axes[k].is_mode)
    good = {value: choices.accepts(value) for value in choices.usual_values(4)}
    # With only a few values on a line, nearly any policy would pass for a threshold.
    long = [k for k in reversed(counted) if len(np.unique(choices.points[k])) > 3 and len(varying) > 1]
    curves = [
        _curve(choices, axes, k, [j for j in varying if j != k], low, high)
        for low, high in permutations(sorted(good, reverse=True), 2)
        for k in (long if (good[low] | good[high]).all() else ())
    ]
    yield from sorted(curves, key=_unevenness)


def _unevenness(curve: Shape) -> float:
    """A curve reads best where most of its lines switch, and at levels that are close."""
    levels = [row[-1] for row in curve.levels["busiest_levels"]]
    numbers = [level for level in levels if not isinstance(level, str)]
    return len(levels) - len(numbers) + float(np.ptp(numbers or [0])) / 4


def _curve(choices: Choices, axes: Sequence[Axis], k: int, others: list[int], low: int, high: int) -> Shape:
    """`low` is taken up to the level of variable k, and `high` above it. A line fixes the `others`."""
    seen, x = Numbering(choices.points[others, :0]), choices.points[k].astype(np.int64)
    lines, needs_low, needs_high = (
        seen.add(choices.points[others]),
        ~choices.accepts(high),
        ~choices.accepts(low),
    )
    # Ties, and the ends of the trusted states, leave each line a range of levels.
    least, most = np.full(seen.count, -FAR), np.full(seen.count, FAR)
    np.maximum.at(least, lines[needs_low], x[needs_low])
    np.minimum.at(most, lines[needs_high], x[needs_high] - 1)
    keys, names = seen.points, [axes[j].name for j in others]
    levels, trends = _monotone_levels(keys, [axes[j] for j in others], least, np.maximum(least, most))

    def decide(at: Choices) -> Ints:
        return np.where(at.points[k] <= levels[seen.add(at.points[others])], low, high)

    def level(line: int) -> int | str:
        """Nothing is said of the line beyond its states."""
        own = x[lines == line]
        if levels[line] < own.min():
            return "never" if own.min() == axes[k].low else f"below {own.min()}"
        if levels[line] >= own.max():
            return "always" if own.max() == axes[k].high else f"{own.max()} or more"
        return int(levels[line])

    busiest = np.argsort(-np.bincount(lines, choices.time), kind="stable")[:ROWS]
    rows = [
        [*(axes[j].label(y) for j, y in zip(others, keys[:, line].tolist(), strict=True)), level(line)]
        for line in busiest[np.lexsort(keys[::-1, busiest])]
    ]
    decision, variable = choices.decision, axes[k].name
    chosen = f"{decision.name} = {choices.said(low)}"
    title = f"Choose {chosen} when {variable} is at or below this level, and {choices.said(high)} above it"
    return Shape(
        "switching curve",
        f"{chosen} if {variable} <= level({', '.join(names)}), else {choices.said(high)}",
        decide,
        {
            "of": variable,
            "value": decision.label(low),
            "otherwise": decision.label(high),
            "depends_on": names,
            "busiest_levels": rows,
            "monotone": all(trends.values()) if trends else None,
            "trends": trends,
        },
        Table(title, [*names, "level"], _joined(rows, axes[others[-1]])),
        _remark(trends),
    )


def _monotone_levels(
    keys: Batch, axes: Sequence[Axis], least: Ints, most: Ints
) -> tuple[Ints, dict[str, str | None]]:
    """The lowest levels in their ranges that are monotone where they can be, and each variable's trend."""
    trends, orders = {}, []
    for j in (j for j, axis in enumerate(axes) if counts(axis)):
        up, down = Lines.along(keys, j)
        if up.compared:
            falls, rises = ((least[lines.highest_so_far(least)] > most).any() for lines in (up, down))
            trends[axes[j].name] = trend(falls, rises)
            orders += [lines for lines, fails in ((up, falls), (down, rises)) if not fails]
    levels = least
    while True:
        raised = np.max([levels, *(levels[lines.highest_so_far(levels)] for lines in orders)], axis=0)
        if np.array_equal(raised := np.minimum(raised, most), levels):
            return levels, trends
        levels = raised


def _remark(trends: dict[str, str | None]) -> str:
    if not (both := [name for name, word in trends.items() if word is None]):
        return f"The curve is monotone: the level {in_words(trends)}." if trends else ""
    rest = f" It {in_words(trends)}." if {RISES, FALLS} & set(trends.values()) else ""
    return f"The curve is not monotone: the level both rises and falls with {' and '.join(both)}.{rest}"


def _joined(rows: list[list[Any]], last: Axis) -> list[list[Any]]:
    """Neighbouring lines with one level share a row. `last` is the axis of the column before the level."""
    if last.labels is not None:
        return rows
    runs: list[list[list[Any]]] = []
    for row in rows:
        if not runs or runs[-1][-1] != [*row[:-2], row[-2] - 1, row[-1]]:
            runs.append([])
        runs[-1].append(row)
    spans = (f"{run[0][-2]}" + (f" to {run[-1][-2]}" if len(run) > 1 else "") for run in runs)
    return [[*run[0][:-2], span, run[0][-1]] for run, span in zip(runs, spans, strict=True)]

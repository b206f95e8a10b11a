"""Simple shapes of a policy. Each is a guess at one decision, which its caller must check."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import combinations, permutations
from typing import Any

import numpy as np

from lpmdp.mdp.dynamics import Axis
from lpmdp.mdp.numbering import Numbering
from lpmdp.mdp.states import Batch, Ints, Mask
from lpmdp.presentation import Table
from lpmdp.systems.declared.words.choices import Choices

CLAUSES, VALUES, CURVE_ROWS = 4, 6, 12
"""The most conditions in a sentence, values that are tried in one, and rows that are shown of a curve."""
FAR = 2**40


@dataclass(frozen=True)
class Shape:
    kind: str
    text: str
    decide: Callable[[Choices], Ints]
    levels: dict[str, Any] = field(default_factory=dict)
    table: Table | None = None


@dataclass(frozen=True)
class Sum:
    """Some variables, each added or taken away."""

    text: str
    signs: tuple[tuple[int, int], ...]
    """Each variable's place in the state, and its sign."""
    floor: int | None = None

    def __call__(self, points: Batch) -> Ints:
        return np.sum([sign * points[k].astype(np.int64) for k, sign in self.signs], axis=0)


def sums(axes: Sequence[Axis], counted: Sequence[int], added: Sequence[int]) -> list[Sum]:
    """Each of `counted` alone. Of `added`: all, all but one, and the sum and the difference of any two."""
    few = len(added) <= 5
    parts = [
        tuple(added),
        *combinations(added, max(len(added) - 1, 0)),
        *(combinations(added, 2) if few else ()),
    ]
    found = [Sum(axes[k].name, ((k, 1),), axes[k].low) for k in counted]
    found += [
        Sum(" + ".join(axes[k].name for k in part), tuple((k, 1) for k in part))
        for part in dict.fromkeys(parts)
        if len(part) > 1
    ]
    pairs = combinations(added, 2) if few else ()
    return found + [Sum(f"{axes[j].name} - {axes[k].name}", ((j, 1), (k, -1))) for j, k in pairs]


@dataclass(frozen=True)
class _Clause:
    value: int
    of: Sum
    side: int
    """1 where the sum is at most the level, and -1 where it is at least that."""
    level: int

    def holds(self, points: Batch) -> Mask:
        return self.side * self.of(points) <= self.side * self.level

    def __str__(self) -> str:
        return f"{self.of.text} {'<=' if self.side > 0 else '>='} {self.level}"


def _widest_clause(left: Choices, good: dict[int, Mask], over: Sequence[Sum]) -> _Clause | None:
    """The condition that gives a good value to the most states. A longer sum must do strictly better."""
    best, most = None, 0
    for of in over:
        for side in (1, -1):
            x = side * of(left.points)
            for value, is_good in good.items():
                covered = x[x < x[~is_good].min()]
                if len(covered) > most:
                    best, most = _Clause(value, of, side, side * int(covered.max())), len(covered)
    return best


def thresholds(choices: Choices, over: Sequence[Sum], limit: int = CLAUSES) -> Iterator[Shape]:
    """A constant, a threshold, a priority, or a few thresholds that are tried in turn."""
    values, left = choices.usual_values(VALUES), choices
    clauses: list[_Clause] = []
    while True:
        good = {value: left.accepts(value) for value in values}
        if rest := [value for value in values if good[value].all()]:
            yield _in_turn(choices, clauses, rest[0])
            return
        if len(clauses) == limit or (clause := _widest_clause(left, good, over)) is None:
            return
        clauses.append(clause)
        left = left[~clause.holds(left.points)]


def _upward(clauses: list[_Clause], rest: int) -> tuple[list[_Clause], int]:
    """Conditions that close in on one sum from both sides, restated to go from its low end to its high."""
    rising = [c for c in clauses if c.side > 0]
    for clause in reversed([c for c in clauses if c.side < 0]):
        rising.append(_Clause(rest, clause.of, 1, clause.level - 1))
        rest = clause.value
    return rising, rest


def _in_turn(choices: Choices, clauses: list[_Clause], rest: int) -> Shape:
    decision = choices.decision
    if len(clauses) == 1 and clauses[0].value < rest and not decision.has_labels:
        # Say when something is done, rather than when it is not.
        (old,) = clauses
        clauses, rest = [_Clause(rest, old.of, -old.side, old.level + old.side)], old.value
    elif len({c.of for c in clauses}) == 1 and len({c.side for c in clauses}) == 2:
        clauses, rest = _upward(clauses, rest)

    def decide(at: Choices) -> Ints:
        values = np.full(len(at), rest)
        for clause in reversed(clauses):
            values[clause.holds(at.points)] = clause.value
        return values

    kind = ("constant", "threshold", "thresholds")[min(len(clauses), 2)]
    if clauses and decision.has_labels and all(c.side < 0 and c.level - 1 == c.of.floor for c in clauses):
        kind = "priority"
    steps = [*(f"{choices.said(c.value)} if {c}" for c in clauses), choices.said(rest)]
    cases = [
        {"value": decision.label(c.value), "of": c.of.text, "at_most" if c.side > 0 else "at_least": c.level}
        for c in clauses
    ]
    levels = {"cases": cases, "otherwise": decision.label(rest)}
    return Shape(kind, f"{decision.name} = {', else '.join(steps)}", decide, levels)


def order_up_to(choices: Choices, over: Sequence[Sum]) -> Iterator[Shape]:
    """The decision brings a sum up to S: always, or once it has fallen to s."""
    free = choices[(choices.least < choices.taken) & (choices.taken < choices.most)]
    if choices.decision.choices is not None or len(np.unique(free.taken)) < 2:
        return
    needed = choices[~choices.accepts(choices.least)]
    for of in over if len(needed) else ():
        top = int((of(free.points) + free.taken)[np.argmax(free.time)])
        yield _up_to(choices, of, top - 1, top)
        if (trigger := int(of(needed.points).max())) < top - 1:
            yield _up_to(choices, of, trigger, top)


def _up_to(choices: Choices, of: Sum, trigger: int, top: int) -> Shape:
    def wanted(at: Choices) -> Ints:
        return np.where(of(at.points) <= trigger, top - of(at.points), 0)

    def decide(at: Choices) -> Ints:
        return wanted(at).clip(at.least, at.most)

    name, term = choices.decision.name, of.text if len(of.signs) == 1 else f"({of.text})"
    text = f"{name} = {top} - {term} if {of.text} <= {trigger}, else 0, or the nearest value allowed"
    if trigger == top - 1:
        return Shape("order-up-to", text, decide, {"of": of.text, "S": top})
    return Shape("(s, S)", text, decide, {"of": of.text, "s": trigger, "S": top})


def switching_curves(choices: Choices, axes: Sequence[Axis], counted: Sequence[int]) -> Iterator[Shape]:
    """A threshold on one variable, at a level that depends on the others."""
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
    def on_lines(at: Choices) -> tuple[Batch, Ints, Ints]:
        """The lines along the variable, each state's line, and the last point of each that needs `low`."""
        seen = Numbering(at.points[others, :0])
        lines, needs_low = seen.add(at.points[others]), ~at.accepts(high)
        levels = np.full(seen.count, -FAR)
        np.maximum.at(levels, lines[needs_low], at.points[k, needs_low])
        return seen.points, lines, levels

    def decide(at: Choices) -> Ints:
        _, lines, levels = on_lines(at)
        return np.where(at.points[k] <= levels[lines], low, high)

    keys, lines, levels = on_lines(choices)

    def level(line: int) -> int | str:
        """Nothing is said of the line beyond its states."""
        x = choices.points[k, lines == line]
        if levels[line] < x.min():
            return "never" if x.min() == axes[k].low else f"below {x.min()}"
        if levels[line] == x.max():
            return "always" if x.max() == axes[k].high else f"{x.max()} or more"
        return int(levels[line])

    busiest = np.argsort(-np.bincount(lines, choices.time), kind="stable")[:CURVE_ROWS]
    names, decision = [axes[j].name for j in others], choices.decision
    rows = [
        [
            *(axes[j].label(x) for j, x in zip(others, keys[:, line].tolist(), strict=True)),
            level(line),
        ]
        for line in busiest[np.lexsort(keys[::-1, busiest])]
    ]
    when = f"{decision.name} = {choices.said(low)} if {axes[k].name} <="
    return Shape(
        "switching curve",
        f"{when} level({', '.join(names)}), else {choices.said(high)}",
        decide,
        {
            "of": axes[k].name,
            "value": decision.label(low),
            "otherwise": decision.label(high),
            "depends_on": names,
            "busiest_levels": rows,
        },
        Table(f"{when} level. The most visited cases", [*names, "level"], _joined(rows, axes[others[-1]])),
    )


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

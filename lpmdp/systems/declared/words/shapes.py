"""Simple shapes of a policy. Each is a guess at one decision, which its caller must check."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import combinations
from typing import Any

import numpy as np

from lpmdp.mdp.dynamics import Axis
from lpmdp.mdp.states import Batch, Ints, Mask
from lpmdp.presentation import Table
from lpmdp.systems.declared.words.choices import Choices

CLAUSES, NESTED = 4, 9
"""The most conditions in a sentence, and in one whose thresholds are nested."""


@dataclass(frozen=True)
class Shape:
    kind: str
    text: str
    decide: Callable[[Choices], Ints]
    levels: dict[str, Any] = field(default_factory=dict)
    table: Table | None = None
    remark: str = ""
    """A further sentence on it."""
    of: "Sum | None" = None
    """What its thresholds are on, if that is the same for all."""

    @property
    def is_tangled(self) -> bool:
        """Whether conditions on different variables lead to one value, so that no one of them says much."""
        values = [*(case["value"] for case in self.levels.get("cases", ())), self.levels.get("otherwise")]
        return self.of is None and len(set(values)) < len(values)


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
    values, left = choices.usual_values(max(limit, CLAUSES) + 2), choices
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


def nested_thresholds(choices: Choices, over: Sequence[Sum]) -> Iterator[Shape]:
    """More thresholds than could otherwise be followed, if they are nested."""
    if len(np.unique(choices.taken)) > CLAUSES + 1:
        for of in over:
            yield from (shape for shape in thresholds(choices, [of], NESTED) if shape.levels["nested"])


def extremes(choices: Choices) -> Iterator[Shape]:
    """A number that is as large or as small as the state allows."""
    if choices.decision.choices is None:
        yield Shape("largest", f"{choices.decision.name} is as large as is allowed", lambda at: at.most)
        yield Shape("smallest", f"{choices.decision.name} is as small as is allowed", lambda at: at.least)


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
    of = clauses[0].of if len({c.of for c in clauses}) == 1 else None
    remark = _nesting(choices, clauses, rest) if of and len(clauses) > 1 else ""
    levels = {"cases": cases, "otherwise": decision.label(rest), "nested": bool(remark)}
    return Shape(kind, f"{decision.name} = {', else '.join(steps)}", decide, levels, remark=remark, of=of)


def _nesting(choices: Choices, clauses: list[_Clause], rest: int) -> str:
    """If conditions on one sum, all from one side, move the decision one way only: a sentence on that."""
    decision, values = choices.decision, [*(c.value for c in clauses), rest][:: clauses[0].side]
    steps = np.diff(np.array(values if decision.has_labels else [decision.label(value) for value in values]))
    if not ((steps > 0).all() or (steps < 0).all()):
        return ""
    through = " to ".join(map(choices.said, values))
    return f"The thresholds are nested: as {clauses[0].of.text} rises, {decision.name} steps from {through}."


def order_up_to(choices: Choices, over: Sequence[Sum], every: Choices) -> Iterator[Shape]:
    """The decision brings a sum up to S: always, or once it has fallen to s. `choices` samples `every`."""
    free = choices[(choices.least < choices.taken) & (choices.taken < choices.most)]
    if choices.decision.choices is not None or len(np.unique(free.taken)) < 2:
        return
    needed = choices[~choices.accepts(choices.least)]
    for of in over if len(needed) else ():
        top = int((of(free.points) + free.taken)[np.argmax(free.time)])
        yield _up_to(every, of, top - 1, top)
        if (trigger := int(of(needed.points).max())) < top - 1:
            yield _up_to(every, of, trigger, top)


def _up_to(every: Choices, of: Sum, trigger: int, top: int) -> Shape:
    def wanted(at: Choices) -> Ints:
        return np.where(of(at.points) <= trigger, top - of(at.points), 0)

    def decide(at: Choices) -> Ints:
        return wanted(at).clip(at.least, at.most)

    name, term = every.decision.name, of.text if len(of.signs) == 1 else f"({of.text})"
    text = f"{name} = {top} - {term} if {of.text} <= {trigger}, else 0"
    text += "" if np.array_equal(wanted(every), decide(every)) else ", or the nearest value allowed"
    if trigger == top - 1:
        return Shape("order-up-to", text, decide, {"of": of.text, "S": top})
    return Shape("(s, S)", text, decide, {"of": of.text, "s": trigger, "S": top})

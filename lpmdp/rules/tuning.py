"""The best levels of a declared rule.

Short simulations on common random numbers survey the ranges: they are quick, even where the rule is unstable.
A descent on exact costs starts from the best of them. Where the rule visits too many states for that, the
descent uses long simulations.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import combinations, product
from math import inf, isfinite, isnan, prod

import numpy as np

from lpmdp import progress
from lpmdp.errors import ConvergenceError, LpmdpError, TooLargeError, UnstableError
from lpmdp.rules.rule import Assess
from lpmdp.rules.search import first_level
from lpmdp.simulation.estimates import PILOT, Plan, observed, planned, visits_more_than
from lpmdp.simulation.replications import Lanes
from lpmdp.simulation.sampling import BATCHES
from lpmdp.systems.declared.rules import DeclaredRule, HasDynamics, RuleError, named

Levels = tuple[int, ...]
Ranges = Sequence[tuple[int, int]]

TOLERANCE = 1e-6
"""Of an exact cost. Costs within twice this share are tied, and the lower levels are taken."""
FEW, SURVEYED = 8, 32
"""With at most so many settings, each is tried in the descent; and each in the survey."""
STARTS = 3
"""The settings that are tried in turn, until one has a finite cost."""
SHORT, MEDIUM, LONG = 2e4, 1e5, 2e6
"""The steps of a simulation in the survey, in a second look, and in a descent."""
FAR_WORSE = 0.5
"""A setting is not evaluated exactly if every run costs this share more than the best so far."""
PROBE, MANY_STATES = 6e4, 15_000
"""A rule that comes to this many states in so many steps is tuned by simulation."""


class Costs:
    """The cost at each setting of the levels, found once. It is infinite where the rule fails."""

    def __init__(self, cost: Callable[[Levels], float]) -> None:
        self._cost = cost
        self.seen: dict[Levels, float] = {}
        self.failures: dict[Levels, LpmdpError] = {}

    def __call__(self, levels: Levels) -> float:
        if levels not in self.seen:
            try:
                cost = self._cost(levels)
            except (RuleError, UnstableError) as error:
                cost, self.failures[levels] = inf, error.with_traceback(None)
            self.seen[levels] = inf if isnan(cost) else cost
        return self.seen[levels]


def tuned(system: HasDynamics, name: str, assess: Assess) -> DeclaredRule:
    """A named rule at its best levels."""
    names, ranges = (
        list(system.dynamics.rules[name].ranges),
        list(system.dynamics.rules[name].ranges.values()),
    )

    def at(levels: Levels) -> DeclaredRule:
        return named(system, name, dict(zip(names, levels, strict=True)))

    def exact(levels: Levels) -> float:
        # Proving a rule unstable takes very many states, and is not needed to pass it over.
        least = max(min(costs.seen.values(), default=inf), survey(starts[0]))
        bar = least + FAR_WORSE * abs(least)
        if (
            system.dynamics.criterion.has_gain
            and survey(levels) > bar
            and (low := _luckiest(at(levels))) > bar
        ):
            return low
        with progress.within(f"tuning {name} at {_shown(at(levels))}"):
            return assess(at(levels), TOLERANCE).cost

    if _count(ranges) == 1:
        return at(tuple(low for low, _ in ranges))
    survey = _simulated(at, SHORT)
    if survey(first := min(_spread(ranges), key=survey)) < inf:
        descend(survey, first, ranges)
    starts = sorted(survey.seen, key=lambda s: (survey(s), isinstance(survey.failures.get(s), RuleError)))
    costs, notes = Costs(exact), []
    try:
        if survey(starts[0]) < inf:
            _require_few_states(at(starts[0]))
        best = _best(costs, starts, ranges)
    except (TooLargeError, ConvergenceError):
        best = _best(costs := _simulated(at, LONG), starts, ranges)
        notes.append(f"Rule {name} has too many states to tune exactly, so its levels are a simulated best.")
    if error := costs.failures.get(best):
        raise type(error)(f"Rule {name} works at none of the levels tried. At {_shown(at(best))}: {error}")
    notes += [
        f"The best {level} of rule {name}, {value}, is at the end of its range. If it may lie beyond, widen "
        f"rules.{name}.tune.{level}."
        for level, value, (low, high) in zip(names, best, ranges, strict=True)
        if low < high and value in (low, high) and costs(best) < inf
    ]
    return replace(at(best), notes=tuple(notes))


def _shown(rule: DeclaredRule) -> str:
    return ", ".join(f"{level} = {value}" for level, value in rule.levels.items())


def _count(ranges: Ranges) -> int:
    return prod(high - low + 1 for low, high in ranges)


def _simulated(at: Callable[[Levels], DeclaredRule], steps: float) -> Costs:
    plan: Plan | None = None

    def cost(levels: Levels) -> float:
        nonlocal plan
        rule = at(levels)
        with progress.within(f"tuning {rule.name} at {_shown(rule)}"):
            lanes = Lanes(rule)
            plan = plan or planned(lanes, 2, steps)
            return float(lanes.costs(observed(lanes, plan, PILOT)).mean())

    return Costs(cost)


def _luckiest(rule: DeclaredRule) -> float:
    lanes = Lanes(rule)
    return float(lanes.costs(observed(lanes, planned(lanes, 4, MEDIUM), PILOT)).min())


def _require_few_states(rule: DeclaredRule) -> None:
    plan = planned(Lanes(rule), BATCHES, PROBE)
    if visits_more_than(MANY_STATES, rule, plan):
        raise TooLargeError(f"Rule {rule.name} comes to over {MANY_STATES:,} states.")


def _spread(ranges: Ranges) -> list[Levels]:
    """Every setting if there are few. Otherwise the middle, both ends, and a Latin hypercube."""
    if _count(ranges) <= SURVEYED:
        return list(product(*(range(low, high + 1) for low, high in ranges)))
    random = np.random.default_rng(0)
    # Squaring favours low levels, since a wide range is mostly wide at its top.
    shares = [np.append([0.5, 0, 1], random.permutation(np.linspace(0, 1, SURVEYED) ** 2)) for _ in ranges]
    columns = [np.rint(low + share * (high - low)) for share, (low, high) in zip(shares, ranges, strict=True)]
    return [tuple(map(int, levels)) for levels in zip(*columns, strict=True)]


def _best(costs: Costs, starts: Sequence[Levels], ranges: Ranges) -> Levels:
    if _count(ranges) <= FEW:
        return descend(costs, min(starts, key=costs), ranges)
    start = next((levels for levels in starts[:STARTS] if costs(levels) < inf), starts[0])
    return descend(costs, start, ranges)


def descend(cost: Costs, start: Levels, ranges: Ranges) -> Levels:
    """Levels that no step in one or two of them improves, and of those that tie with them, the lowest."""
    best, previous = start, None
    while best != previous:
        previous = best
        for direction in _directions(len(start)):
            best = _along(cost, best, direction, ranges)
    least = cost(best)
    for axis, (low, _) in enumerate(ranges if least < inf else ()):
        best = _lowered(cost, best, axis, low, least)
    return best


def _directions(count: int) -> Iterator[Levels]:
    """Two levels move together to follow a valley, as s and S do."""
    for axes in (*combinations(range(count), 1), *combinations(range(count), 2)):
        for signs in product((-1, 1), repeat=len(axes)):
            yield tuple(signs[axes.index(k)] if k in axes else 0 for k in range(count))


def _along(cost: Costs, best: Levels, direction: Levels, ranges: Ranges) -> Levels:
    """Double the step until the cost rises. A tie does not stop it, so it crosses a plateau."""
    origin, last, step = best, best, 1
    while True:
        moved = zip(origin, direction, ranges, strict=True)
        trial = tuple(min(max(level + step * side, low), high) for level, side, (low, high) in moved)
        if trial == last or _is_below(cost(best), cost(trial)):
            return best
        if _is_below(cost(trial), cost(best)):
            best = trial
        last, step = trial, 2 * step


def _lowered(cost: Costs, best: Levels, axis: int, low: int, least: float) -> Levels:
    def at(rise: int) -> Levels:
        return (*best[:axis], low + rise, *best[axis + 1 :])

    top = best[axis] - low
    return at(first_level(lambda rise: rise >= top or not _is_below(least, cost(at(rise))), top))


def _is_below(cost: float, other: float) -> bool:
    return cost + (2 * TOLERANCE * abs(cost) if isfinite(cost) else 0.0) < other

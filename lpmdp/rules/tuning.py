"""The best levels of a rule whose levels have ranges.

Short simulations on common random numbers survey the ranges: they are quick, even where the rule is unstable.
A descent on exact costs starts from the best of them. Where the rule has too many levels or visits too many
states for that, the simulator searches them.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from math import ceil, floor, inf, isnan, log10, prod
from typing import Any, Protocol

import numpy as np

from lpmdp import progress
from lpmdp.errors import ConvergenceError, LpmdpError, TooLargeError, UnstableError
from lpmdp.mdp.states import Floats
from lpmdp.rules.rule import Assess, Rule, RuleError
from lpmdp.rules.search import Levels, descend

Ranges = Sequence[tuple[int, int]]

TOLERANCE = 1e-6
"""Of an exact cost. Costs within twice this share are tied, and the lower levels are taken."""

REAL_STEPS = 1000
"""A real level is found to this share of its range, or finer."""

# The others trade the time of the search against the chance that it ends at a worse local optimum. None
# affects the cost that is reported for the levels found.
FEW, SURVEYED = 8, 32
"""With at most so many settings, each is evaluated exactly; and each is simulated in the survey."""
STARTS = 3
"""So many of the survey's best are tried in turn, since a short run can make an unstable rule look good."""
SHORT, MEDIUM = 2e4, 1e5
"""The steps of a simulation in the survey and in a second look: 2 and 10 ms or so."""
FAR_WORSE = 0.5
"""A setting is not evaluated exactly if every run costs this share more than the best, far beyond noise."""
PROBE, MANY_STATES = 6e4, 15_000
"""A rule that comes to this many states in so many steps would take minutes to evaluate exactly."""


class Pilots(Protocol):
    """Simulations of so many steps, on random numbers that all rules share."""

    def mean_cost(self, rule: Rule[Any], steps: float) -> float: ...

    def least_cost(self, rule: Rule[Any], steps: float) -> float: ...

    def visits_more_than(self, states: int, rule: Rule[Any], steps: float) -> bool: ...

    def best_levels(self, rule: Rule[Any], starts: Floats, steps: Floats) -> Floats:
        """Search from the best row of `starts`, within their ranges, on multiples of `steps`."""


@dataclass(frozen=True)
class _Grid:
    """The whole numbers by which a level is searched: itself or, if it is real, multiples of a small step."""

    low: float
    high: float

    @property
    def digits(self) -> int:
        """The decimal places that give a real level at least `REAL_STEPS` steps."""
        is_real = isinstance(self.low, float) and self.low < self.high
        return ceil(log10(REAL_STEPS / (self.high - self.low))) if is_real else 0

    @property
    def places(self) -> tuple[int, int]:
        return floor(self.low * 10**self.digits), ceil(self.high * 10**self.digits)

    def at(self, place: int) -> float:
        return (
            min(max(place / 10**self.digits, self.low), self.high) if isinstance(self.low, float) else place
        )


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


def tuned(
    rule_at: Callable[[dict[str, float]], Rule[Any]],
    named_ranges: Mapping[str, tuple[float, float]],
    assess: Assess | None,
    pilots: Pilots,
) -> Rule[Any]:
    """A rule at its best levels. A level whose range is in floats is a real number.

    With no `assess`, only simulation is used.
    """
    names, grids = list(named_ranges), [_Grid(*ends) for ends in named_ranges.values()]
    ranges = [grid.places for grid in grids]

    def at(levels: Levels) -> Rule[Any]:
        return rule_at({name: grid.at(k) for name, grid, k in zip(names, grids, levels, strict=True)})

    def simulated(steps: float) -> Costs:
        def cost(levels: Levels) -> float:
            with progress.within(f"tuning {name} at {_shown(at(levels))}"):
                return pilots.mean_cost(at(levels), steps)

        return Costs(cost)

    def exact(levels: Levels) -> float:
        # Proving a rule unstable takes very many states, and is not needed to pass it over.
        rule, least = at(levels), max(min(costs.seen.values(), default=inf), survey(starts[0]))
        bar = least + FAR_WORSE * abs(least)
        is_suspect = rule.system.criterion.has_gain and survey(levels) > bar
        if is_suspect and (luckiest := pilots.least_cost(rule, MEDIUM)) > bar:
            return luckiest
        assert assess is not None
        with progress.within(f"tuning {name} at {_shown(rule)}"):
            return assess(rule, TOLERANCE).cost

    lowest = at(tuple(low for low, _ in ranges))
    if _count(ranges) == 1:
        return lowest
    name, survey = lowest.name, simulated(SHORT)
    costs, notes = Costs(exact), []
    try:
        if assess is None:
            raise TooLargeError("Only simulation may be used.")
        if survey(first := min(_spread(ranges), key=survey)) < inf:
            descend(survey, first, 2 * TOLERANCE, ranges)
        starts = sorted(survey.seen, key=lambda s: (survey(s), isinstance(survey.failures.get(s), RuleError)))
        if survey(starts[0]) < inf and pilots.visits_more_than(MANY_STATES, at(starts[0]), PROBE):
            raise TooLargeError(f"Rule {name} comes to over {MANY_STATES:,} states.")
        best = _best(costs, starts, ranges)
    except (TooLargeError, ConvergenceError):
        steps = np.array([10.0**-grid.digits for grid in grids])
        values = np.array([list(at(levels).levels.values()) for levels in _spread(ranges)], dtype=float)
        best, costs = (
            tuple(np.rint(pilots.best_levels(lowest, values, steps) / steps).astype(int).tolist()),
            survey,
        )
        costs(best)
        targets = ", with the constraints as targets" * bool(lowest.system.constraints)
        notes.append(f"Rule {name} was tuned by simulation{targets}, so its levels are a simulated best.")
    if error := costs.failures.get(best):
        raise type(error)(f"Rule {name} works at none of the levels tried. At {_shown(at(best))}: {error}")
    notes += [
        f"The best {level} of rule {name}, {at(best).levels[level]}, is at the end of its range. "
        f"If it may lie beyond, widen rules.{name}.tune.{level.partition('[')[0]}."
        for level, value, (low, high) in zip(names, best, ranges, strict=True)
        if low < high and value in (low, high) and costs(best) < inf
    ]
    return replace(at(best), notes=tuple(notes))


def _shown(rule: Rule[Any]) -> str:
    return ", ".join(f"{level} = {value}" for level, value in rule.levels.items())


def _count(ranges: Ranges) -> int:
    return prod(high - low + 1 for low, high in ranges)


def _spread(ranges: Ranges) -> list[Levels]:
    """Every setting if there are few. Otherwise the middle, both ends, and a Latin hypercube."""
    if _count(ranges) <= SURVEYED:
        return list(product(*(range(low, high + 1) for low, high in ranges)))
    from scipy.stats.qmc import LatinHypercube

    # Squaring favours low levels, since a wide range is mostly wide at its top.
    sample = LatinHypercube(len(ranges), scramble=False, seed=0).random(SURVEYED) ** 2
    shares, (lows, highs) = (
        np.vstack([np.outer([0.5, 0, 1], np.ones(len(ranges))), sample]),
        np.array(ranges).T,
    )
    return list(map(tuple, np.rint(lows + shares * (highs - lows)).astype(int).tolist()))


def _best(costs: Costs, starts: Sequence[Levels], ranges: Ranges) -> Levels:
    if _count(ranges) <= FEW:
        start = min(starts, key=costs)
    else:
        start = next((levels for levels in starts[:STARTS] if costs(levels) < inf), starts[0])
    return descend(costs, start, 2 * TOLERANCE, ranges)

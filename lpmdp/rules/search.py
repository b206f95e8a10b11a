"""The best whole-numbered levels of a rule, by descent."""

from bisect import bisect_left
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import permutations
from math import inf


def first_level(enough: Callable[[int], bool], start: int) -> int:
    """The least level >= 0 that is `enough`, when every higher one is too."""
    enough = cache(enough)
    # Gallop away from the start until the level is enclosed, then bisect.
    low, high, step = start - 1, start, 1
    while not enough(high):
        low, high, step = high, high + step, 2 * step
    while low >= 0 and enough(low):
        low, high, step = max(low - step, -1), low, 2 * step
    return bisect_left(range(high), True, lo=low + 1, key=enough)


@dataclass(frozen=True)
class BestLevel:
    """The outcome of `best_level`."""

    level: int
    highest_tried: int
    shortfall: float
    """An estimate of how much less another level could cost."""


def best_level(cost: Callable[[int], float], start: int, tolerance: float) -> BestLevel:
    """The least level whose cost is within a small share of `tolerance` (relative) of the least.

    The cost must be unimodal, and infinite outside one range of levels. If `start` is outside that range,
    lower levels are tried first.
    """
    seen: dict[int, float] = {}
    slack = tolerance / 20

    def at(level: int) -> float:
        if level not in seen:
            seen[level] = cost(level)
        return seen[level]

    inside = next((level for level in range(start, -1, -1) if at(level) < inf), None)

    def stops_falling(level: int) -> bool:
        if at(level) == inf:
            return inside is not None and level > inside
        return at(level + 1) >= at(level) * (1 - tolerance)

    def better_than(level: int) -> int | None:
        """Many small falls can add up, so look in doubling steps until the cost rises."""
        for side in (1, -1):
            step = side
            while level + step >= 0 and step <= level + 8 and at(level + step) <= at(level) * (1 + slack):
                if at(level + step) < at(level) * (1 - slack):
                    return level + step
                step *= 2
        return None

    best = first_level(stops_falling, start if inside is None else inside)
    while (better := better_than(best)) is not None:
        best = better
    least = min(seen.values())
    flat = at(best + 1) <= at(best) * (1 + slack)
    level = first_level(lambda n: n >= best or at(n) <= least * (1 + slack), best)
    return BestLevel(level, max(seen), at(level) - least + (slack * least if flat else 0.0))


def best_levels(
    cost: Callable[[tuple[int, ...]], float], start: Sequence[int], exchange: bool = True
) -> tuple[int, ...]:
    """Levels that no single step, and no `exchange` of one unit between two products, improves."""
    cost, axes = cache(cost), range(len(start))
    singles = [{k: side} for k in axes for side in (1, -1)]
    exchanges = [{i: 1, j: -1} for i, j in permutations(axes, 2) if exchange]
    best, previous = tuple(start), None
    while best != previous:
        previous = best
        for step in singles + exchanges:
            while True:
                trial = tuple(level + step.get(k, 0) for k, level in enumerate(best))
                if min(trial) < 0 or cost(trial) >= cost(best) * (1 - 1e-9):
                    break
                best = trial
    return best

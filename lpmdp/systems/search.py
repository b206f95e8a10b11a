"""The best whole-numbered levels of a rule, by descent."""

from collections.abc import Callable, Sequence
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
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if enough(middle) else (middle, high)
    return high


def best_level(cost: Callable[[int], float], start: int, tolerance: float) -> int:
    """The least level at which a unimodal cost stops falling by `tolerance` (relative).

    The cost is infinite outside one range of levels. If `start` is outside it, lower levels are tried first.
    """
    cost = cache(cost)
    inside = next((level for level in range(start, -1, -1) if cost(level) < inf), None)

    def enough(level: int) -> bool:
        if cost(level) == inf:
            return inside is not None and level > inside
        return cost(level + 1) >= cost(level) * (1 - tolerance)

    return first_level(enough, start if inside is None else inside)


def best_levels(cost: Callable[[tuple[int, ...]], float], start: Sequence[int]) -> tuple[int, ...]:
    """Levels that no single step, and no exchange of one unit between two products, improves."""
    cost, axes = cache(cost), range(len(start))
    steps = [{k: side} for k in axes for side in (1, -1)] + [{i: 1, j: -1} for i, j in permutations(axes, 2)]
    best, previous = tuple(start), None
    while best != previous:
        previous = best
        for step in steps:
            while True:
                trial = tuple(level + step.get(k, 0) for k, level in enumerate(best))
                if min(trial) < 0 or cost(trial) >= cost(best) * (1 - 1e-9):
                    break
                best = trial
    return best

"""The best whole-numbered levels of a rule or of a system, by descent."""

from bisect import bisect_left
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import combinations
from math import inf, isfinite

Levels = tuple[int, ...]
Ranges = Sequence[tuple[int, int | None]]
"""The least and the greatest value of each level. None is no limit."""

EXCHANGES = ((-1, 1), (1, -1))
DIAGONALS = ((-1, -1), *EXCHANGES, (1, 1))
"""How two levels may move at once: one up and one down, or also together along a valley, as s and S do."""

PLATEAU = 8
"""Where a range has no limit, a plateau is followed up to twice the level plus this. It bounds the work, and
a lower cost further out would be missed."""


def first_level(enough: Callable[[int], bool], start: int) -> int:
    """The least level >= 0 that is `enough`, when every higher one is too."""
    enough = cache(enough)
    # Double the step away from the start until the level is enclosed, then bisect.
    low, high, step = start - 1, start, 1
    while not enough(high):
        low, high, step = high, high + step, 2 * step
    while low >= 0 and enough(low):
        low, high, step = max(low - step, -1), low, 2 * step
    return bisect_left(range(high), True, lo=low + 1, key=enough)


def descend(
    cost: Callable[[Levels], float],
    start: Sequence[int],
    tie: float,
    ranges: Ranges | None = None,
    pairs: Sequence[tuple[int, int]] = DIAGONALS,
) -> Levels:
    """Levels that no move of one or two of them improves, and of those that tie with them, the lowest.

    Costs within the share `tie` are equal. By default the levels count from 0 without limit.
    """
    cost, ranges = cache(cost), ranges or [(0, None)] * len(start)

    def is_below(one: Levels, other: Levels) -> bool:
        return cost(one) + (tie * abs(cost(one)) if isfinite(cost(one)) else 0.0) < cost(other)

    def along(origin: Levels, direction: Levels) -> Levels:
        """Double the step until the cost rises. A tie does not stop it, so small falls can add up."""
        best, last, step = origin, origin, 1
        while True:
            trial = tuple(
                min(max(level + step * side, low), 2 * level + PLATEAU if high is None else high)
                for level, side, (low, high) in zip(origin, direction, ranges, strict=True)
            )
            if trial == last or is_below(best, trial):
                return best
            if is_below(trial, best):
                best = trial
            last, step = trial, 2 * step

    def lowered(levels: Levels, axis: int, low: int) -> Levels:
        def at(rise: int) -> Levels:
            return (*levels[:axis], low + rise, *levels[axis + 1 :])

        top = levels[axis] - low
        return at(first_level(lambda rise: rise >= top or not is_below(best, at(rise)), top))

    best, previous = tuple(start), None
    while best != previous:
        previous = best
        for direction in _directions(len(start), pairs):
            best = along(best, direction)
    lowest = best
    for axis, (low, _) in enumerate(ranges if cost(best) < inf else ()):
        lowest = lowered(lowest, axis, low)
    return lowest


def _directions(count: int, pairs: Sequence[tuple[int, int]]) -> Iterator[Levels]:
    moves = [{k: side} for k in range(count) for side in (-1, 1)]
    moves += [{i: one, j: other} for i, j in combinations(range(count), 2) for one, other in pairs]
    return (tuple(move.get(k, 0) for k in range(count)) for move in moves)


@dataclass(frozen=True)
class BestLevel:
    """The outcome of `best_level`."""

    level: int
    highest_tried: int
    shortfall: float
    """An estimate of how much less another level could cost."""


def best_level(cost: Callable[[int], float], start: int, tolerance: float) -> BestLevel:
    """`descend` for one level whose cost is infinite outside one range, with what the search has shown."""
    seen: dict[int, float] = {}

    def at(level: int) -> float:
        if level not in seen:
            seen[level] = cost(level)
        return seen[level]

    inside = next((level for level in range(start, -1, -1) if at(level) < inf), None)
    if inside is None:
        inside = first_level(lambda level: at(level) < inf, start)
    tie = tolerance / 20  # The choice of level may use only a small part of the tolerance.
    (level,) = descend(lambda levels: at(*levels), [inside], tie)
    least, is_flat = min(seen.values()), at(level + 1) <= at(level) * (1 + tie)
    return BestLevel(level, max(seen), at(level) - least + (tie * least if is_flat else 0.0))

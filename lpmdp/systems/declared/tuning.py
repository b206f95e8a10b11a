"""The best levels of a declared rule, by a pattern search on exact costs."""

from functools import cache
from itertools import product
from math import inf

import numpy as np

from lpmdp import progress
from lpmdp.errors import UnstableError
from lpmdp.systems.declared.rules import DeclaredRule, HasDynamics, named
from lpmdp.systems.rule import Assess

TOLERANCE = 1e-6


def tuned(system: HasDynamics, name: str, assess: Assess) -> DeclaredRule:
    ranges = system.dynamics.rules[name].ranges

    def at(levels: tuple[int, ...]) -> DeclaredRule:
        return named(system, name, dict(zip(ranges, levels, strict=True)))

    @cache
    def cost(levels: tuple[int, ...]) -> float:
        try:
            with progress.within(f"tuning {name} at {levels}"):
                return assess(at(levels), TOLERANCE).cost
        except UnstableError:
            return inf

    if not ranges:
        return at(())
    lows, highs = np.array(list(ranges.values())).T
    best, steps = tuple(((lows + highs) // 2).tolist()), np.maximum((highs - lows) // 4, 1)
    while True:
        sides = [np.array(side) for side in product((0, -1, 1), repeat=len(best))]
        better = min((tuple((best + side * steps).clip(lows, highs).tolist()) for side in sides), key=cost)
        if better == best and steps.max() == 1:
            return at(best)
        best, steps = better, steps if better != best else np.maximum(steps // 2, 1)

"""The functions that h combines: powers and indicators of one variable, and products of two of those."""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, product
from math import inf

import numpy as np

from lpmdp.bounds.approximate.factored import Factored
from lpmdp.bounds.approximate.tables import Scope
from lpmdp.mdp.states import Floats, Ints
from lpmdp.verifier.expressions import OutsideClass

HIGHEST_POWER = 3


@dataclass(frozen=True)
class Function:
    """The indicator of x = centre if the power is 0, and otherwise a power of the distance from there."""

    centre: int
    power: int = 0
    side: int = 0
    """With 1 or -1, it is 0 on the other side of the centre."""
    degree: int = 0
    """Its power if the variable is unbounded."""

    def __call__(self, x: Floats) -> Floats:
        if not self.power:
            return (x == self.centre) * 1.0
        distance = np.maximum(self.side * (x - self.centre), 0) if self.side else x - self.centre
        return np.prod([distance] * self.power, axis=0)


class Span:
    """Each function's drift has at most the degree `growth`, at which the cost grows along every tail."""

    def __init__(self, model: Factored, growth: int, depth: int) -> None:
        """Each variable has the indicators of `depth` values."""
        self.model, self.depth = model, depth
        self._mixed = min(growth - model.rate_degree, HIGHEST_POWER)
        """The highest degree of any product. Bounded steps allow one more in a product of powers alone."""
        if self._mixed < 0:
            raise OutsideClass("a rate grows with the state, but the cost does not grow with every variable")
        is_smooth = growth > 0 and not model.has_resets
        self._pure = min(self._mixed + is_smooth, growth if model.discount else inf, HIGHEST_POWER)
        self.functions = [self._of_variable(k) for k in range(len(model.ranges))]

    def _of_variable(self, k: int) -> list[Function]:
        (low, high), start = self.model.ranges[k], self.model.start[k]
        count, highest = high - low + 1, int(self._pure)
        if count < inf:
            centre = start
            if self.depth + 2 >= count - 1:
                return [Function(x) for x in range(low, high + 1) if x != centre]
            powers = [Function(centre, power) for power in (1, 2)]
        else:
            centre = low if low > -inf else high if high < inf else start
            sides = (1, -1) if (low, high) == (-inf, inf) else (0,)
            powers = [Function(centre, p, side, p) for p in range(1, highest + 1) for side in sides]
        near = range(max(low, centre - self.depth), min(high, centre + self.depth) + 1)
        return powers + [Function(x) for x in sorted(near, key=lambda x: (abs(x - centre), -x))[: self.depth]]

    @cached_property
    def groups(self) -> dict[Scope, Ints]:
        """For each variable and each pair of them, a row for each product, which numbers its factors."""
        found = {(k,): [(i,) for i in range(len(own))] for k, own in enumerate(self.functions)}
        groups: dict[Scope, list[tuple[int, ...]]] = {scope: list(own) for scope, own in found.items()}
        for j, k in combinations(range(len(self.functions)), 2):
            pairs = product(enumerate(self.functions[j]), enumerate(self.functions[k]))
            groups[j, k] = [(a, b) for (a, one), (b, other) in pairs if self._may_multiply(one, other)]
        return {scope: np.array(own) for scope, own in groups.items() if own}

    def _may_multiply(self, one: Function, other: Function) -> bool:
        highest = self._pure if one.degree and other.degree else self._mixed
        is_low = max(one.power, 1) + max(other.power, 1) <= max(self._pure, 2)
        return is_low and one.degree + other.degree <= highest

    @property
    def size(self) -> int:
        return sum(map(len, self.groups.values()))

    @property
    def cuts(self) -> dict[int, list[int]]:
        """Beyond these, each function is one polynomial at a state and at all of its targets."""
        cuts = {}
        for k, own in enumerate(self.functions):
            above = [f.centre - bool(f.power) for f in own if f.side or not f.power]
            below = [f.centre - (not f.power) for f in own if f.side or not f.power]
            low, high = self.model.ranges[k]
            if above:
                last, first = max(above) + self.model.falls[k], min(below) - self.model.rises[k]
                cuts[k] = [last] * (high == inf) + [first] * (low == -inf)
        return cuts

    def values(self, scope: Scope, states: list[Floats]) -> Floats:
        """Of a group's functions, along a last dimension, given an array for each of its variables."""
        values = np.ones(1)
        for k, x, chosen in zip(scope, states, self.groups[scope].T, strict=True):
            values = values * np.stack([f(x) for f in self.functions[k]], axis=-1)[..., chosen]
        if np.abs(values).max() > 2.0**52:
            raise OutsideClass("its states are too large for their powers to be exact in floats")
        return values

    def at_start(self) -> Floats:
        start = self.model.start
        own = (self.values(scope, [np.array(float(start[k])) for k in scope]) for scope in self.groups)
        return np.concatenate([np.zeros(0), *own])

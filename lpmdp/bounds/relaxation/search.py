"""The choice of what to keep: widen the boxes while that raises the bound, keep one more variable, repeat.

Each relaxation starts from the h of the one before. The choice decides how good the bound is, never whether
it holds.
"""

from contextlib import suppress
from math import ceil, inf, prod

from lpmdp.bounds.bound import Bound, NoBound
from lpmdp.bounds.relaxation.budget import Budget, DoesNotFit
from lpmdp.bounds.relaxation.scores import Relaxation
from lpmdp.bounds.relaxation.sweeps import TOLERANCE, Swept, swept
from lpmdp.bounds.relaxation.terms import Terms
from lpmdp.language.dynamics import DeclaredDynamics

WORK = {"discrete": 3e10, "continuous": 3e9}
"""At effort 1. Events mix slowly and gain little from further sweeps, so they get less."""
ENTRIES = 5e7
"""The most in one array, at effort 1."""
FIRST_WIDTH, GROWTH = 4, 1.3
FEWEST_SWEEPS = 20
"""A relaxation is begun only if there is work left for this many, and for half as many as the last took."""
CHEAP = 1e-3
"""A relaxation that takes less than this share of the work is followed by a wider one even if it gained
nothing. A bound can stand still until the box reaches the states that matter."""
GAIN = 1e-4
"""The share by which a wider box must raise the bound to be worth its size."""


def relaxed_bound(dynamics: DeclaredDynamics, effort: float = 1.0) -> Bound:
    """A proved lower bound on the optimal average or discounted cost. `effort` scales the work and memory."""
    return _Search(Terms(dynamics), Budget(effort * WORK[dynamics.time], effort * ENTRIES)).bound()


class _Search:
    def __init__(self, terms: Terms, budget: Budget) -> None:
        self.terms, self.budget, self.cheap = terms, budget, CHEAP * budget.work
        self.order = [name for layer in terms.layers for name in layer]
        self.width, self.cause = FIRST_WIDTH, "no relaxation of it fits"
        self.best: Swept | None = None
        self.base: Swept | None = None
        """The relaxation at `width`, which the next one extends."""

    def bound(self) -> Bound:
        least, count = self._least_cost(), self._first_count()
        while not self._grow(self.order[:count], is_first=True) and count > 1:
            count -= 1
        while count < len(self.order) and self._grow(self.order[: count + 1], is_first=False):
            count += 1
        if self.best is None:
            raise NoBound(self.cause)
        if self.order and self.best.bound <= least + TOLERANCE * abs(self.best.bound):
            raise NoBound("no relaxation that fits proves more than the least cost of any state")
        kept, total = len(self.best.boxes), len(self.terms.start)
        states = prod(map(len, self.best.boxes.values()))
        method = f"a relaxation with {states:,} state{'s' * (states > 1)}"
        return Bound(
            self.best.bound, method + f", which keeps {kept} of the {total} variables" * (kept < total)
        )

    def _least_cost(self) -> float:
        """The bound from keeping nothing."""
        with suppress(DoesNotFit, NoBound):
            return swept(Relaxation(self.terms, [], FIRST_WIDTH, self.budget), self.budget).bound
        return -inf

    def _first_count(self) -> int:
        """As many as are cheap of the variables that the costs read."""
        count, states = 0, 1.0
        for name in self.terms.layers[0] if self.order else ():
            low, high = self.terms.ranges[name]
            states *= min(high - low + 1, FIRST_WIDTH)
            if count and states * len(self.terms.moves) * FEWEST_SWEEPS > self.cheap:
                break
            count += 1
        return count

    def _grow(self, kept: list[str], is_first: bool) -> bool:
        """Solve ever wider relaxations that keep these variables. False if none fits."""
        width, fitted = self.width, False
        with suppress(DoesNotFit):
            while True:
                before = self.budget.work
                has_gained, has_walls = self._solve(kept, width)
                is_cheap = (is_first or self.base is None) and before - self.budget.work < self.cheap
                if not has_walls or (fitted and not has_gained and not is_cheap):
                    return True
                width, fitted = ceil(GROWTH * width), True
        return fitted

    def _solve(self, kept: list[str], width: int) -> tuple[bool, bool]:
        """Whether it gained on the base, and whether it has walls."""
        try:
            relaxation = Relaxation(self.terms, kept, width, self.budget)
        except NoBound as cause:
            self.cause = str(cause)
            return False, width < self.cheap**0.5
        if relaxation.work * max(FEWEST_SWEEPS, self.base.sweeps / 2 if self.base else 0) > self.budget.work:
            raise DoesNotFit
        found = swept(relaxation, self.budget, self.base)
        if found.bound == -inf:  # The earlier h falls along a move whose rate has no limit.
            found = swept(relaxation, self.budget)
        if found.bound > (self.best.bound if self.best else -inf):
            self.best = found
        has_gained = found.bound - (self.base.bound if self.base else -inf) > GAIN * abs(found.bound)
        if has_gained or width == self.width:
            self.base, self.width = found, width
        return has_gained, relaxation.pieces.has_walls

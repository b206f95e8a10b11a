"""Side constraints as numbers: their Lagrangian, and what to say when they cannot be met."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from lpmdp import progress
from lpmdp.errors import EndlessError, InfeasibleError
from lpmdp.mdp.bellman import EPSILON
from lpmdp.mdp.model import FiniteMDP
from lpmdp.mdp.solution import FiniteSolution
from lpmdp.mdp.states import Floats

FEASIBLE = 1e-10

Solve = Callable[[FiniteMDP], FiniteSolution]


@dataclass(frozen=True, eq=False)
class Limit:
    """side * (mean or total of `values` - `bound`) <= 0."""

    text: str
    values: Floats
    bound: float
    side: int
    is_total: bool = False

    @property
    def excess(self) -> Floats:
        """For each pair. Its expected value must not exceed `budget`."""
        return self.side * (self.values - self._spread)

    @property
    def budget(self) -> float:
        return self.side * (self.bound - self._spread)

    @property
    def _spread(self) -> float:
        """Shares of time sum to 1, so a mean's bound can be taken from each pair. A total's cannot."""
        return 0.0 if self.is_total else self.bound

    @property
    def rounding(self) -> Floats:
        """How far `excess` may be off: the bound was a decimal, and each value a sum over transitions."""
        return 8 * EPSILON * (np.abs(self.values) + abs(self._spread))

    def __str__(self) -> str:
        return self.text


def credit(limits: Sequence[Limit], prices: Floats) -> float:
    """What the Lagrangian takes off the optimum of `with_prices`, rounded up."""
    worth = prices * [limit.budget for limit in limits]
    return float(worth.sum() + 8 * EPSILON * np.abs(worth).sum())


def with_prices(mdp: FiniteMDP, limits: Sequence[Limit], prices: Sequence[float] | Floats) -> FiniteMDP:
    """The Lagrangian. A measure is a mean, so under discounting its price is spread over 1 / alpha.

    Each charge is rounded down, so that a lower bound survives however large the prices are.
    """
    extra = sum(price * (limit.excess - limit.rounding) for price, limit in zip(prices, limits, strict=True))
    cost = mdp.cost + extra / mdp.criterion.span
    return replace(mdp, cost=cost - EPSILON * np.abs(cost))


def infeasible(mdp: FiniteMDP, limits: Sequence[Limit], solve: Solve) -> Exception:
    """The error for limits that no policy keeps, with the best that each can attain alone."""

    def best_alone(limit: Limit) -> float:
        try:
            return solve(replace(mdp, cost=limit.side * limit.values / mdp.criterion.span)).cost * limit.side
        except EndlessError:
            return -np.inf * limit.side

    try:
        bests = [best_alone(limit) for limit in limits]
        progress.checkpoint()
    except progress.OutOfTime:
        return InfeasibleError(f"No policy keeps {' and '.join(map(str, limits))}. Relax the constraints.")
    for limit, best in zip(limits, bests, strict=True):
        if len(limits) == 1 or limit.side * (best - limit.bound) > FEASIBLE * abs(limit.bound):
            return InfeasibleError(
                f"No policy keeps {limit}: the best attainable is {_apart(best, limit.bound)}. "
                "Relax that constraint."
            )
    alone = "; ".join(
        f"{limit} (the best attainable alone is {best:.6g})"
        for limit, best in zip(limits, bests, strict=True)
    )
    return InfeasibleError(f"No policy meets these constraints together: {alone}. Relax one of them.")


def _apart(value: float, bound: float) -> str:
    """`value`, with enough digits to tell it from `bound`."""
    digits = next((d for d in range(6, 17) if f"{value:.{d}g}" != f"{bound:.{d}g}"), 17)
    return f"{value + 0.0:.{digits}g}"

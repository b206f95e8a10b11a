"""How fast the cost grows along the tails. That limits the growth of h, and pays for rounding."""

from dataclasses import dataclass
from fractions import Fraction

from lpmdp.bounds.approximate.factored import Factored
from lpmdp.bounds.approximate.grid import Grid, Monomial
from lpmdp.verifier.expressions import OutsideClass


@dataclass(frozen=True, eq=False)
class Growth:
    """In every state and action, the cost is at least the sum of `least[m]` times m over the monomials m."""

    least: dict[Monomial, Fraction]
    leading: list[tuple[int, Fraction]]
    """For each tail, the highest power that has a positive coefficient, or else 0, and that coefficient."""

    @classmethod
    def on(cls, grid: Grid) -> "Growth":
        least: dict[Monomial, Fraction] = {(): Fraction(0)}
        for cost in grid.model.costs:
            for monomial, _, found in grid.coefficients(*grid.mean(cost.factors), grid.degree):
                least[monomial] = least.get(monomial, 0) + min(cost.weight * x for x in found.flat)
        leading = []
        for k, side in grid.tails:
            own = [
                (power, least.get(((k, side, power),), Fraction(0))) for power in range(1, grid.degree + 1)
            ]
            leading.append(max(((power, x) for power, x in own if x > 0), default=(0, Fraction(0))))
        return cls(least, leading)

    @property
    def degree(self) -> int:
        """The cost grows at least at this power along every tail."""
        return min((power for power, _ in self.leading), default=0)

    def require_bounded_below(self, model: Factored) -> None:
        for monomial, coefficient in self.least.items():
            if monomial and coefficient < 0:
                names = " and ".join(model.names[k] for k, _, _ in monomial)
                raise OutsideClass(f"the cost may fall without end along {names}")

    def cover(self) -> tuple[Fraction, Fraction]:
        """Numbers (a, b) such that each monomial up to `degree` is at most a + b c, with c the cost.

        With y the greatest distance along a tail, and p and x that tail's `leading` power and coefficient,
        the monomial is at most max(1, y)^p <= p^p (1 + C(y, p)), and x C(y, p) <= c - least[()].
        """
        power, slope = max(power for power, _ in self.leading), min(x for _, x in self.leading)
        return power**power * (1 - self.least[()] / slope), power**power / slope


def cost_degree(model: Factored) -> int:
    """The highest degree of any summand."""
    return max((sum(table.degree for table in cost.factors) for cost in model.costs), default=0)

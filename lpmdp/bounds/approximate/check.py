"""The bound that any weights prove, over all states and actions. Nothing that the solver says is trusted."""

from collections import defaultdict
from dataclasses import dataclass
from fractions import Fraction
from math import inf, isfinite, nextafter

import numpy as np

from lpmdp.bounds.approximate.clusters import Cluster, clusters_of
from lpmdp.bounds.approximate.grid import Grid, Monomial
from lpmdp.bounds.approximate.growth import Growth
from lpmdp.bounds.approximate.span import Span
from lpmdp.bounds.approximate.terms import COST, FIRST_FUNCTION, GAIN, Term
from lpmdp.mdp.states import Floats


@dataclass(frozen=True, eq=False)
class Inequalities:
    """That the score less the gain is at least 0: every cluster is, on each of its cells."""

    span: Span
    growth: Growth
    clusters: list[Cluster]
    width: int
    """The number of weights: the cost's, the gain, those of h, and the multipliers."""

    @classmethod
    def of(
        cls, grid: Grid, span: Span, growth: Growth, terms: dict[Monomial, list[Term]], whole: bool
    ) -> "Inequalities":
        return cls(span, growth, *clusters_of(grid, terms, FIRST_FUNCTION + span.size, whole))

    def proved(self, weights: Floats) -> float:
        """A lower bound on the optimum, rounded down.

        The score is at least the sum of least[m] m over the monomials m. A slope that is negative, if only by
        its allowance for rounding, would leave no bound. But each m is at most a + b c, so if the negative
        ones add up to -s, then (1 + s b) c + Q h - alpha h >= least[()] - s a. This bounds 1 + s b times
        the cost.
        """
        if weights[COST] != 1 or not np.isfinite(weights).all():
            return -inf
        least: dict[Monomial, Fraction] = defaultdict(Fraction)
        for cluster in self.clusters:
            if not cluster.allowed.any():
                return -inf
            value, error = float(cluster.values(weights).min()), cluster.error(weights)
            if not (isfinite(value) and isfinite(error)):
                return -inf
            least[cluster.monomial] += Fraction(value) - Fraction(error)
        gain, multiple = least.pop(()) + Fraction(weights[GAIN]), Fraction(1)
        if shortfall := -sum(slope for slope in least.values() if slope < 0):
            offset, factor = self.growth.cover()
            gain, multiple = gain - shortfall * offset, 1 + shortfall * factor
        if discount := self.span.model.discount:
            pairs = zip(self.span.at_start().tolist(), weights[FIRST_FUNCTION:].tolist(), strict=False)
            gain = gain / discount + sum(Fraction(value) * Fraction(weight) for value, weight in pairs)
        bound = gain / multiple
        return float(bound) if float(bound) <= bound else nextafter(float(bound), -inf)

"""Solve a chain's equation (alpha - Q) h + g = r by one factorisation.

Under average cost -Q is singular. Adding a killing rate at one anchor state of each recurrent class makes
it a nonsingular M-matrix M, which needs no pivoting. Then M' y = (1 at the anchors) gives each class's
stationary distribution, g is the mean of r under it, and h = M^-1 (r - g). The same factors serve chains
with one class, with several, and with discounting.
"""

import numpy as np
from scipy.sparse import csr_array

from lpmdp.dp.factors import Factorise
from lpmdp.mdp.bellman import Potential, drift
from lpmdp.mdp.states import Floats, Ints


class DirectSolver:
    def __init__(
        self, rates: csr_array, discount: float, classes: Ints, anchor: int, factorise: Factorise
    ) -> None:
        self.rates, self.discount, self.classes = rates, discount, classes
        self.recurrent = np.flatnonzero(self.classes >= 0)
        self.members = self.classes[self.recurrent]
        self.anchors = self.recurrent[np.unique(self.members, return_index=True)[1]]
        if self.classes[anchor] >= 0:
            self.anchors[self.classes[anchor]] = anchor
        self._factorise(factorise)
        # A rarely visited anchor leaves M nearly singular, but still reveals a better one.
        order = np.lexsort((-self.weights, self.members))
        busiest = order[np.unique(self.members[order], return_index=True)[1]]
        if (self.weights[np.searchsorted(self.recurrent, self.anchors)] < 1e-3 * self.weights[busiest]).any():
            self.anchors = self.recurrent[busiest]
            self._factorise(factorise)

    def _factorise(self, factorise: Factorise) -> None:
        outflow = self.rates.sum(axis=1)[self.anchors] + self.discount
        self.killing = np.where(outflow > 0, outflow, 1.0)
        self.factors = factorise(self.rates, self._at(self.anchors, self.killing) + self.discount)
        visits = np.abs(self.factors.solve(self._at(self.anchors, 1.0), trans="T")[self.recurrent])
        self.weights = visits / np.bincount(self.members, visits)[self.members]

    def _at(self, states: Ints, values: Floats | float) -> Floats:
        vector = np.zeros(len(self.classes))
        vector[states] = values
        return vector

    def mean(self, rhs: Floats) -> Floats:
        """From each state, the long-run mean of `rhs`."""
        means = np.bincount(self.members, self.weights * rhs[self.recurrent])
        if len(means) == 1:
            return np.full(len(rhs), means[0])
        spread = self.factors.solve(self._at(self.anchors, self.killing * means))
        spread[self.recurrent] = means[self.members]
        return spread

    def solve(self, rhs: Floats) -> tuple[Floats, Floats]:
        """g and h. With several classes h is the bias, so that the classes' levels can be compared."""
        gain = self.mean(rhs)
        values = self.factors.solve(rhs - gain)
        return gain, values - self.mean(values) if len(self.anchors) > 1 else values

    def level(self, gain: Floats) -> Floats:
        """Refine Q g = 0 in the transient states, which the residual of the other equation does not see."""
        for _ in range(3):
            flow, _ = drift(self.rates, np.arange(len(gain)), Potential.of(gain), 0.0)
            gain = gain + self.factors.solve(flow) * (self.classes < 0)
        return gain

    def passage(self, initial: Floats) -> Floats:
        """The mean time in each state until the chain is killed."""
        return np.abs(self.factors.solve(initial, trans="T"))

    def occupation(self, initial: Floats) -> Floats:
        if len(self.anchors) == 1 and not self.discount:
            return self._at(self.recurrent, self.weights)
        # Time until the chain is killed at an anchor, then what follows from that anchor.
        before = self.passage(initial)
        absorbed = self.killing * before[self.anchors]
        shares = self.discount * before + self._at(self.recurrent, absorbed[self.members] * self.weights)
        return shares / shares.sum()

"""The Bellman bracket: bounds on the optimum that hold for any vector h, however it was found.

Call c + Q h - alpha h the score of a pair. A policy's long-run (or discounted) mean of Q h - alpha h does
not depend on the policy, so

    least score of any pair  <=  optimal g  <=  g of a policy  <=  greatest score of that policy's pairs.

Each score is widened by a bound on its rounding error. A stored matrix sums it from differences of h.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from lpmdp.mdp.model import EVERY, FiniteMDP
from lpmdp.mdp.policy import Policy
from lpmdp.mdp.states import Floats, Ints
from lpmdp.mdp.transitions import Factored
from lpmdp.threads import in_blocks

EPSILON = float(np.finfo(float).eps)
RESOLUTION = 1e-12
"""A bracket need not be narrower than this share of the largest cost rate, even around a cost of 0."""
CHUNK = 1 << 14
COMPILED_ENTRIES = 400_000
"""A matrix with more entries than this repays the time that it takes to load a kernel."""


@dataclass(frozen=True, eq=False)
class Potential:
    """The vector h as an unevaluated sum `high + low`.

    Heavy traffic or a rare transition makes h so large that one float cannot resolve its differences.
    """

    high: Floats
    low: Floats

    @classmethod
    def of(cls, values: Floats) -> "Potential":
        return cls(values, np.zeros(len(values)))

    def plus(self, change: Floats) -> "Potential":
        """Add `change` and keep the rounding error, by Knuth's two-sum."""
        low = self.low + change
        total = self.high + low
        taken = total - self.high
        return Potential(total, (self.high - (total - taken)) + (low - taken))

    def at_start(self, mdp: FiniteMDP) -> float:
        return mdp.at_start(self.high) + mdp.at_start(self.low)

    def relative_to(self, state: int) -> Floats:
        return (self.high - self.high[state]) + (self.low - self.low[state])


def drift(rates: csr_array, owners: Ints, h: Potential, discount: float) -> tuple[Floats, Floats]:
    """Q h - alpha h for each row of `rates`, and the sum of the absolute values of its terms."""
    summed = _compiled_sums if rates.nnz > COMPILED_ENTRIES else _sums
    total, magnitude = summed(rates, owners, h)
    if discount:
        decay = discount * h.high[owners]
        total -= decay
        magnitude += np.abs(decay)
    return total, magnitude


def _compiled_sums(rates: csr_array, owners: Ints, h: Potential) -> tuple[Floats, Floats]:
    from lpmdp.mdp import kernels

    sums = np.empty(len(owners)), np.empty(len(owners))
    rows = rates.indptr, rates.indices, rates.data, owners.astype(np.int32, copy=False)
    low = h.low if h.low.any() else None
    in_blocks(lambda first, last: kernels.drift(first, last, *rows, h.high, low, *sums), len(owners))
    return sums


def _sums(rates: csr_array, owners: Ints, h: Potential) -> tuple[Floats, Floats]:
    total, magnitude = np.zeros(len(owners)), np.zeros(len(owners))
    parts = (h.high, h.low) if h.low.any() else (h.high,)
    for first in range(0, len(owners), CHUNK):
        rows = slice(first, first + CHUNK)
        pointers = rates.indptr[first : first + CHUNK + 1]
        entries, lengths = slice(pointers[0], pointers[-1]), np.diff(pointers)
        targets = rates.indices[entries].astype(np.intp)
        terms = np.zeros(len(targets) + 1)
        for part in parts:
            terms[:-1] += part[targets] - np.repeat(part[owners[rows]], lengths)
        terms[:-1] *= rates.data[entries]
        starts = pointers[:-1] - pointers[0]
        total[rows] = np.add.reduceat(terms, starts) * (lengths > 0)
        magnitude[rows] = np.add.reduceat(np.abs(terms), starts) * (lengths > 0)
    return total, magnitude


def pair_drift(mdp: FiniteMDP, h: Potential, states: slice = EVERY) -> Floats:
    """Q h - alpha h for every pair of a range of states."""
    rows = mdp.of_states(mdp.flows, states)
    if not mdp.is_factored:
        return drift(rows, mdp.of_states(mdp.owners, states), h, mdp.criterion.discount)[0]
    values = h.high + h.low
    total = rows @ values
    total -= mdp.per_pair(values, states)
    return total


def scores(mdp: FiniteMDP, h: Potential) -> tuple[Floats, Floats]:
    """The score of every pair, and a bound on its rounding error."""
    if isinstance(mdp.flows, Factored):
        total, terms = pair_drift(mdp, h), mdp.flows.terms
        # The mean of |h| is at most that of h, plus twice the most that h is below 0.
        error = np.abs(total) + mdp.per_pair(2 * (np.abs(h.high) - min(h.high.min(), 0.0)))
    else:
        total, error = drift(mdp.rates, mdp.owners, h, mdp.criterion.discount)
        terms = np.diff(mdp.rates.indptr)
    total += mdp.cost
    error += np.abs(mdp.cost)
    error *= EPSILON
    error *= terms + 4
    return total, error


def bracket(policy: Policy, h: Potential) -> tuple[float, float]:
    """A lower bound on the optimal cost, and an upper bound on the policy's, from the start state."""
    mdp = policy.mdp
    score, error = scores(mdp, h)
    upper = float((policy.per_state(score) + policy.per_state(error)).max())
    score -= error
    return mdp.criterion.bracket(float(score.min()), upper, h.at_start(mdp))


def allowed_width(policy: Policy, cost: float, tolerance: float) -> float:
    """How wide a bracket may be: relative to the cost, but no finer than floats resolve the cost rates."""
    rates, span = np.abs(policy.per_state(policy.mdp.cost)), policy.mdp.criterion.span
    if policy.mdp.criterion.ends and policy.mdp.time != "discrete":
        # A total is a sum of what each visit costs, whatever the unit of time.
        outflow = policy.per_state(policy.mdp.outflow)
        rates = np.divide(rates, outflow, out=np.zeros(len(rates)), where=outflow > 0)
    floor = RESOLUTION * float(rates.max())
    if floor * span > tolerance * abs(cost):
        # One enormous penalty must not excuse an error the size of the ordinary costs.
        floor = min(floor, 1e-6 * float(np.quantile(rates[rates > 0], 0.25, method="lower")))
    return max(tolerance * abs(cost), floor * span, policy.mdp.negligible * span)

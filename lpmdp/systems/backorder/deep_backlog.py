"""Two products under average cost: one row of a box that stands for all deeper backlog, exactly.

Call the product with the larger b mu product 1. While product 2 is backlogged, Theorem 1 gives the optimal
policy: make product 1 below the switching line, and product 2 otherwise. The process there is a
quasi-birth-death chain (Latouche and Ramaswami, *Introduction to Matrix Analytic Methods*), with x1 as its
phase. An excursion begins in the box's last row, and ends when x2 first rises above that row. With

    Q    the generator of x1,
    P    the diagonal matrix with a 1 in each phase where product 2 is made,
    G    the chance of ending in each phase, from each phase,

its mean time in each phase is T = (mu2 P - Q - lambda2 G)^-1, and that time weighted by the depth below the
row is lambda2 T^2. A state of the row then leaves by G after the excursion's mean time, and has the
excursion's mean of each measure. Average cost depends only on such means, so nothing is approximated.
"""

from dataclasses import dataclass, replace
from math import sqrt

import numpy as np
from scipy.sparse import csr_array, diags_array, vstack
from scipy.sparse.linalg import splu

from lpmdp.mdp.bellman import EPSILON
from lpmdp.mdp.model import FiniteMDP, Measure, measure_name
from lpmdp.mdp.states import Floats, Ints
from lpmdp.systems.backorder.closed_forms import switching_line
from lpmdp.systems.backorder.parameters import BackorderParameters, Product


@dataclass(frozen=True)
class DeepPolicy:
    """Make the product at position `first` while its level is below `line`, and the other one otherwise."""

    first: int
    line: int

    @classmethod
    def optimal(cls, system: BackorderParameters) -> "DeepPolicy":
        return cls(system.by_priority[0], switching_line(*system.products))

    @property
    def second(self) -> int:
        return 1 - self.first


def with_deep_backlog(system: BackorderParameters, mdp: FiniteMDP, policy: DeepPolicy) -> FiniteMDP:
    """`mdp` is a box with charged walls, whose last two rows of the second product are both backlogged."""
    first, second = system.products[policy.first], system.products[policy.second]
    levels = mdp.grid.axes[policy.first]
    row, above = np.moveaxis(np.arange(mdp.size).reshape(mdp.grid.shape), policy.second, 0)[:2]
    codes = np.zeros(mdp.size, dtype=int)
    codes[row] = codes[above] = np.where(levels < policy.line, policy.first, policy.second) + 1
    pairs = mdp.pairs_of(codes)

    line = int(policy.line - levels[0])
    endings = _endings(first, second, len(levels), line)
    times = splu(_inverse_times(first, second, line, endings).tocsc())
    duration = times.solve(np.ones(len(levels)))

    def mean(measure: Measure) -> Floats:
        """Over an excursion. Every measure is linear in the backlog."""
        own = measure(row, pairs[row])
        slope = own - measure(above, pairs[above])
        return times.solve(own + second.demand_rate * times.solve(slope)) / duration

    means = {name: mean(measure) for name, measure in mdp.measures.items()}
    means[measure_name("wall", second.name)] = np.zeros(len(row))  # No demand is dropped there.
    places = np.full(mdp.size, -1)
    places[row] = np.arange(len(row))
    kept = np.flatnonzero((places[mdp.owners] < 0) | (mdp.actions == codes[mdp.owners]))
    own_places = places[mdp.owners[kept]]
    exits = csr_array(diags_array(1 / duration) @ endings)
    exits = csr_array((exits.data, above[exits.indices], exits.indptr), shape=(len(row), mdp.size))
    # The exits are listed after the box's own pairs.
    chosen = np.where(own_places < 0, kept, len(mdp.cost) + own_places)
    rates = csr_array(vstack([mdp.transitions, exits], format="csr"))[chosen].sorted_indices()
    rates.indices, rates.indptr = rates.indices.astype(np.int32), rates.indptr.astype(np.int32)
    return replace(
        mdp,
        offsets=np.searchsorted(kept, mdp.offsets).astype(np.int32),
        actions=mdp.actions[kept],
        transitions=rates,
        cost=np.append(mdp.cost, sum(means[name] for name in mdp.components))[chosen],
        measures={name: _WithMeans(old, kept, places, means[name]) for name, old in mdp.measures.items()},
    )


def _endings(first: Product, second: Product, count: int, line: int) -> csr_array:
    """G. Phases are numbered from 0, and `line` is that of the switching line.

    An excursion ends on the line, unless it stays above. There it is a busy period of product 2 alone, and
    the chance a_m of m demands for product 1 in it has the generating function A(z) that solves
    lambda2 A^2 - (lambda1 (1 - z) + lambda2 + mu2) A + mu2 = 0.
    """
    other, demand, making = first.demand_rate, second.demand_rate, second.production_rate
    root = sqrt((making - demand) ** 2 + other * (other + 2 * demand + 2 * making))
    chances = np.zeros(count - line - 1)
    chances[:1] = 2 * making / (other + demand + making + root)
    for m in range(1, len(chances)):
        chances[m] = (other * chances[m - 1] + demand * (chances[1:m] @ chances[m - 1 : 0 : -1])) / root
    # A chance that rounding would hide in the sum of its row only makes the matrix dense.
    chances[chances < EPSILON] = 0.0
    starts, ends = np.tril_indices(len(chances))
    rest = np.append(np.ones(line + 1), np.maximum(1 - np.cumsum(chances), 0.0))
    sources = np.append(line + 1 + starts, np.arange(count))
    targets = np.append(line + 1 + ends, np.full(count, line))
    endings = csr_array((np.append(chances[starts - ends], rest), (sources, targets)), shape=(count, count))
    endings.eliminate_zeros()
    return endings


def _inverse_times(first: Product, second: Product, line: int, endings: csr_array) -> csr_array:
    """mu2 P - Q - lambda2 G."""
    phases = np.arange(endings.shape[0])
    down, up = first.demand_rate * (phases > 0), first.production_rate * (phases < line)
    leaving = down + up + second.production_rate * (phases >= line)
    moves = diags_array([-down[1:], leaving, -up[:-1]], offsets=[-1, 0, 1], dtype=float)
    return csr_array(moves - second.demand_rate * endings)


@dataclass(frozen=True, eq=False)
class _WithMeans:
    """A measure of the box, with the excursions' means in the last row."""

    measure: Measure
    pairs: Ints
    """Each pair's number in the box."""
    places: Ints
    """Each state's place in the last row, or -1."""
    means: Floats

    def __call__(self, states: Ints, pairs: Ints) -> Floats:
        places = self.places[states]
        return np.where(places < 0, self.measure(states, self.pairs[pairs]), self.means[places])

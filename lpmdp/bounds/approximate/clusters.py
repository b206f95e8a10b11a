"""Each monomial's coefficient in the score, as a sum over clusters whose cells can be listed.

One cluster of all the terms is exact. Otherwise there is a cluster for each widest scope, and multipliers
move any function of the axes that two clusters share from one to the other. They cancel in the sum, so the
least values of the clusters add up to a lower bound whatever the multipliers are.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cache
from itertools import combinations, groupby, pairwise
from math import prod

import numpy as np
from scipy.sparse import coo_array, csr_array

from lpmdp.bounds.approximate.grid import Grid, Monomial
from lpmdp.bounds.approximate.tables import Scope, joined, spread
from lpmdp.bounds.approximate.terms import EPSILON, GAIN, Term
from lpmdp.mdp.states import Floats, Ints, Mask


@dataclass(frozen=True, eq=False)
class Cluster:
    monomial: Monomial
    scope: Scope
    shape: tuple[int, ...]
    allowed: Mask
    """For each cell, by the conditions that read only the cluster's axes."""
    terms: list[Term] = field(default_factory=list)

    def values(self, weights: Floats) -> Floats:
        """On each cell. They are infinite where the action is not allowed."""
        total, sizes = np.zeros(self.shape), dict(zip(self.scope, self.shape, strict=True))
        ordered = sorted(self.terms, key=lambda term: term.scope[::-1])
        # Terms with the same last axis, usually a decision, are added up on their own smaller array.
        for _, own in groupby(ordered, key=lambda term: term.scope[-1:]):
            total += sum(
                spread(
                    (t.block @ weights[t.columns]).reshape([sizes[k] for k in t.scope]), t.scope, self.scope
                )
                for t in own
            )
        return np.where(self.allowed, total.ravel(), np.inf)

    def error(self, weights: Floats) -> float:
        """A bound on the distance of `values` from the exact ones."""
        roundings = len(self.terms) + max((len(term.columns) for term in self.terms), default=0)
        own = ((t.errors + EPSILON * roundings * t.sizes) @ np.abs(weights[t.columns]) for t in self.terms)
        return 2 * float(sum(own))

    def places(self, cells: Ints) -> dict[int, Ints]:
        """The piece of each axis in some cells."""
        return dict(zip(self.scope, np.unravel_index(cells, self.shape) if self.scope else (), strict=True))

    def rows(self, cells: Ints, width: int) -> csr_array:
        """The matrix that gives the values on some cells from the weights."""
        places, sizes = self.places(cells), dict(zip(self.scope, self.shape, strict=True))
        rows, columns, entries = [np.zeros(0, int)], [np.zeros(0, int)], [np.zeros(0)]
        for term in self.terms:
            own = np.zeros(len(cells), dtype=np.intp)
            for k in term.scope:
                own = own * sizes[k] + places[k]
            starts, counts = term.block.indptr[own], np.diff(term.block.indptr)[own]
            taken = np.arange(counts.sum()) + np.repeat(starts - np.cumsum(counts) + counts, counts)
            rows.append(np.repeat(np.arange(len(cells)), counts))
            columns.append(term.columns[term.block.indices[taken]])
            entries.append(term.block.data[taken])
        index = np.concatenate(rows), np.concatenate(columns)
        return csr_array(coo_array((np.concatenate(entries), index), shape=(len(cells), width)))


def scopes_of(grid: Grid, monomial: Monomial, terms: list[Term], whole: bool) -> list[Scope]:
    """The clusters' scopes: one for all if `whole`, and otherwise those that no other contains."""
    wanted = {term.scope for term in terms}
    wanted |= {grid.allowed(condition, monomial)[0] for condition in grid.model.conditions}
    if whole or not wanted:
        return [joined(*wanted)]
    inner = {part for scope in wanted for part in _subsets(scope) if part != scope}
    return sorted(wanted - inner)


def clusters_of(
    grid: Grid, terms: dict[Monomial, list[Term]], width: int, whole: bool
) -> tuple[list[Cluster], int]:
    """The clusters, and the number of columns once the multipliers follow the first `width`."""
    found: list[Cluster] = []
    for monomial, own in {(): [], **terms}.items():
        clusters = [_cluster(grid, monomial, scope) for scope in scopes_of(grid, monomial, own, whole)]
        holders: dict[Scope, list[Cluster]] = defaultdict(list)
        for cluster in clusters if len(clusters) > 1 else ():
            for part in _subsets(cluster.scope):
                holders[part].append(cluster)
        for term in own:
            (holders.get(term.scope) or clusters)[0].terms.append(term)
        for part, sharing in holders.items():
            for one, other in pairwise(sharing):
                for cluster, sign in ((one, 1), (other, -1)):
                    block = _interactions(grid.shape(part), sign)
                    cluster.terms.append(_exact_term(part, width, block))
                width += block.shape[1]
        if not monomial:
            clusters[0].terms.append(_exact_term((), GAIN, _interactions((), -1)))
        found += clusters
    return found, width


def _cluster(grid: Grid, monomial: Monomial, scope: Scope) -> Cluster:
    allowed = np.ones(grid.shape(scope), dtype=bool)
    for condition in grid.model.conditions:
        own, holds = grid.allowed(condition, monomial)
        if {*own} <= {*scope}:
            allowed &= spread(holds, own, scope)
    return Cluster(monomial, scope, grid.shape(scope), allowed.ravel())


def _subsets(scope: Scope) -> Iterator[Scope]:
    return (part for count in range(len(scope) + 1) for part in combinations(scope, count))


@cache
def _interactions(shape: tuple[int, ...], sign: int) -> csr_array:
    """The indicators of the cells that avoid each axis's first piece. Subsets of the axes span the others."""
    cells = np.arange(prod(shape)).reshape(shape)[tuple(slice(1, None) for _ in shape)].ravel()
    entries = np.full(len(cells), float(sign)), (cells, np.arange(len(cells)))
    return csr_array(entries, shape=(prod(shape), len(cells)))


def _exact_term(scope: Scope, first: int, block: csr_array) -> Term:
    count = block.shape[1]
    return Term(scope, np.arange(first, first + count), block, np.ones(count), np.zeros(count))

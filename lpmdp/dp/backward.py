"""Backward induction, for an MDP whose moves form no cycle: each state's value follows from later ones."""

from collections.abc import Iterator

import numpy as np
from scipy.sparse import csr_array

from lpmdp import progress
from lpmdp.errors import InputError
from lpmdp.mdp.chain import reachability
from lpmdp.mdp.model import FiniteMDP
from lpmdp.mdp.states import Floats, Ints


def layers(graph: csr_array) -> Iterator[Ints]:
    """The states in batches, each of which leads only to earlier batches."""
    sources, waiting = csr_array(graph.T), np.diff(graph.indptr)
    layer = np.flatnonzero(waiting == 0)
    while len(layer):
        yield layer
        before, counts = np.unique(sources.indices[_spans(sources.indptr, layer)[0]], return_counts=True)
        waiting[before] -= counts
        layer = before[waiting[before] == 0]
    if waiting.any():
        raise InputError("A finite horizon needs an MDP whose moves form no cycle. Unroll it by stage.")


def _spans(pointers: Ints, rows: Ints) -> tuple[Ints, Ints]:
    """The numbers pointers[row]:pointers[row + 1] of all `rows`, and for each the position of its row."""
    lengths = pointers[rows + 1] - pointers[rows]
    positions = np.repeat(np.arange(len(rows)), lengths)
    return np.arange(len(positions)) + (pointers[rows] - np.cumsum(lengths) + lengths)[positions], positions


def _products(matrix: csr_array, rows: Ints, vector: Floats) -> Floats:
    """matrix[rows] @ vector, without the overhead that would dominate a long, thin model."""
    entries, positions = _spans(matrix.indptr, rows)
    terms = matrix.data[entries] * vector[matrix.indices[entries]]
    return np.bincount(positions, terms, len(rows)).astype(float, copy=False)


def backward_induction(mdp: FiniteMDP, cost: Floats) -> tuple[Ints, Floats]:
    """The best pair and the value of each state, under a cost for each pair."""
    pairs, values = mdp.offsets[:-1].astype(np.int64), np.zeros(mdp.size)
    leaving = mdp.outflow + mdp.criterion.discount
    for number, layer in enumerate(layers(reachability(mdp))):
        if number == 0:
            continue  # These states have ended.
        progress.report(f"backward induction on {mdp.size:,} states: step {number:,}")
        rows, positions = _spans(mdp.offsets, layer)
        totals = (cost[rows] + _products(mdp.rates, rows, values)) / leaving[rows]
        firsts = np.searchsorted(positions, np.arange(len(layer)))
        values[layer] = np.minimum.reduceat(totals, firsts)
        best = np.flatnonzero(totals == values[layer][positions])
        pairs[layer] = rows[best[np.searchsorted(best, firsts)]]
    return pairs, values


class Substitution:
    """`Factors` of a chain without cycles, which needs no factorisation."""

    def __init__(self, rates: csr_array, killing: Floats) -> None:
        self.rates, self.leaving, self.layers = rates, rates.sum(axis=1) + killing, list(layers(rates))

    def solve(self, rhs: Floats, trans: str = "N") -> Floats:
        rates, order = self.rates, self.layers
        if trans == "T":
            rates, order = csr_array(rates.T), order[::-1]
        result = np.zeros(len(rhs))
        for layer in order:
            result[layer] = (rhs[layer] + _products(rates, layer, result)) / self.leaving[layer]
        return result

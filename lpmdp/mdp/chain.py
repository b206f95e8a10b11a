"""Which states lead to which: what a chain reaches, and the end components of an MDP."""

from itertools import count

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order, connected_components, dijkstra

from lpmdp.mdp.model import FiniteMDP
from lpmdp.mdp.policy import least
from lpmdp.mdp.states import Ints, Mask
from lpmdp.mdp.transitions import Factored, Transitions

PLAIN_ROUNDS = 4
"""A round over the whole graph may peel off one state, so later rounds are helped by `without_dead_ends`."""


def reachability(mdp: FiniteMDP, pairs: Mask | None = None) -> csr_array:
    """States by states: an edge wherever one of `pairs` (by default, any pair) can lead."""
    rates = mdp.rates
    edges = np.ones(rates.nnz) if pairs is None else np.repeat(pairs, np.diff(rates.indptr)).astype(float)
    graph = csr_array((edges, rates.indices.copy(), rates.indptr[mdp.offsets]), shape=(mdp.size, mdp.size))
    graph.sum_duplicates()
    graph.eliminate_zeros()
    return graph


def reached(graph: Transitions, starts: Ints) -> Mask:
    """The states that any of `starts` leads to, themselves included."""
    if isinstance(graph, Factored):
        found = layer = np.bincount(starts, minlength=graph.size) > 0
        while (layer := (layer @ graph > 0) & ~found).any():
            found |= layer
        return found
    if len(starts) > 1:
        return np.isfinite(dijkstra(graph, indices=starts, unweighted=True, min_only=True))
    return np.bincount(breadth_first_order(graph, starts[0])[0], minlength=graph.shape[0]) > 0


def end_components(mdp: FiniteMDP, allowed: Mask | None = None) -> Ints:
    """Number the maximal sets of states that some policy can keep recurrent; other states get -1.

    Only `allowed` pairs are considered.
    """
    staying = np.ones(len(mdp.cost), dtype=bool) if allowed is None else allowed.copy()
    rows = np.repeat(np.arange(len(staying)), np.diff(mdp.rates.indptr))
    for rounds in count(1):
        _, labels = connected_components(reachability(mdp, staying), connection="strong")
        leaving = rows[labels[mdp.rates.indices] != labels[mdp.owners[rows]]]
        if not staying[leaving].any():
            break
        staying[leaving] = False
        if rounds >= PLAIN_ROUNDS:
            staying = without_dead_ends(mdp, staying, np.zeros(mdp.size, dtype=bool))
    inside = np.logical_or.reduceat(staying, mdp.offsets[:-1])
    components = np.full(mdp.size, -1)
    components[inside] = np.unique(labels[inside], return_inverse=True)[1]
    return components


def without_dead_ends(mdp: FiniteMDP, pairs: Mask, exempt: Mask) -> Mask:
    """`pairs`, less those that can lead to a state which none of the remaining ones leaves.

    An `exempt` state is never a dead end. The time is linear, however long the chain of consequences.
    """
    kept = pairs.copy()
    exits = np.bincount(mdp.owners[kept & (np.diff(mdp.rates.indptr) > 0)], minlength=mdp.size) + exempt
    entering, dead = csr_array(mdp.rates.T), np.flatnonzero(exits == 0).tolist()
    # Memory views give plain integers, which a loop reads several times faster.
    starts, sources, owners = entering.indptr.data, entering.indices.data, mdp.owners.data
    is_kept, left = kept.data, exits.data
    for state in dead:
        for pair in sources[starts[state] : starts[state + 1]]:
            if is_kept[pair]:
                is_kept[pair] = False
                left[owners[pair]] -= 1
                if not left[owners[pair]]:
                    dead.append(owners[pair])
    return kept


def staying_pairs(mdp: FiniteMDP, components: Ints) -> Mask:
    """The pairs that cannot leave their state's component. A state numbered -1 is in none."""
    own = components[mdp.owners]
    rows = np.repeat(np.arange(len(own)), np.diff(mdp.rates.indptr))
    staying = own >= 0
    staying[rows[components[mdp.rates.indices] != own[rows]]] = False
    return staying


def leads_to(graph: csr_array, targets: Mask) -> Mask:
    """The states from which there is a way to one of `targets`."""
    return np.isfinite(steps_to(graph, targets)) if targets.any() else targets


def steps_to(graph: csr_array, targets: Mask) -> np.ndarray:
    """The fewest transitions from each state to one of `targets`; infinite where there is no way."""
    return dijkstra(graph.T, indices=np.flatnonzero(targets), unweighted=True, min_only=True)


def route_to(mdp: FiniteMDP, pairs: Ints, targets: Mask, allowed: Mask | None = None) -> Ints | None:
    """Change `pairs` in the states that never reach `targets`, so that all do. None if some cannot.

    They change only to `allowed` pairs.
    """
    arrive = leads_to(mdp.rates[pairs], targets)
    if arrive.all():
        return pairs
    steps = steps_to(reachability(mdp, allowed), arrive)
    if not np.isfinite(steps).all():
        return None
    rates = mdp.rates
    rows = np.repeat(np.arange(len(mdp.cost)), np.diff(rates.indptr))
    closer = steps[rates.indices] < steps[mdp.owners[rows]]
    progress = np.bincount(rows, weights=rates.data * closer, minlength=len(mdp.cost))
    if allowed is not None:
        progress = progress * allowed
    return np.where(arrive, pairs, least(mdp, -progress))

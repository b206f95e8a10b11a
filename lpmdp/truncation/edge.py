"""Make a finite MDP of an expansion: a move that would leave the set goes to a state like its target.

That alone would forgive backlog, and the optimiser would steer into the edge to have it forgiven. So the move
is also charged what its true target is thought to cost more, and half as much again, and never nothing.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from lpmdp.mdp.chain import leads_to
from lpmdp.mdp.model import FiniteMDP
from lpmdp.mdp.nearest import NearestState
from lpmdp.mdp.states import Floats, Ints, Mask
from lpmdp.mdp.transitions import Factored, Transitions, without_loops
from lpmdp.truncation.expansion import Expansion
from lpmdp.truncation.prices import Polynomial

FIRST_GUESS = 10.0
"""Before any value is known, a step outward is priced at this many visits to the state that it leaves."""


@dataclass(frozen=True, eq=False)
class Edge:
    expansion: Expansion
    mdp: FiniteMDP
    exits: Transitions
    """Pairs by the points outside: the moves that leave."""
    redirects: Ints
    """For each point outside, the state that stands for it."""
    rises: Floats
    """What it was thought to cost more than that state."""
    uncertainties: Floats
    """By how much its price may be wrong, as far as is known before the solve."""
    excesses: Floats
    """By how much its price is too high, if the fit is right within a half."""
    nearest: NearestState
    pricing: Polynomial | None

    @classmethod
    def of(cls, expansion: Expansion, moves: Transitions, pricing: Polynomial | None) -> "Edge":
        """`moves` is used up. Before the first solve there is no `pricing`."""
        dynamics = expansion.dynamics
        nearest = NearestState(dynamics.axes, expansion.states, _connected(expansion, moves))
        redirects = _redirects(expansion, nearest)
        steps = np.abs(expansion.outside - expansion.points[:, redirects]).sum(axis=0)
        uncertainties = steps * _visits(expansion, moves)[redirects]
        if pricing is None:
            prices = uncertainties = excesses = FIRST_GUESS * uncertainties
            rises = prices / 2
        else:
            rises = pricing(expansion.outside) - pricing(expansion.points[:, redirects])
            prices = np.maximum(1.5 * rises, 0.0) + uncertainties / 2
            uncertainties += np.abs(rises)
            excesses = prices - (rises - np.abs(rises) / 2)

        transitions, exits = _closed(expansion, moves, redirects)
        if dynamics.time == "discrete":
            exits = exits * (1 - dynamics.criterion.discount)
        mdp, cost = expansion.mdp(transitions), exits @ prices
        cost += mdp.cost
        return cls(
            expansion,
            replace(mdp, cost=cost, uncharged=mdp.cost),
            exits,
            redirects,
            rises,
            uncertainties,
            excesses,
            nearest,
            pricing,
        )

    def steps_within(self) -> tuple[Transitions, Floats | float]:
        """Each pair's discounted chance that its next move is to each state of the set, and the mean wait."""
        mdp, exits = self.mdp, self.exits
        if isinstance(mdp.flows, Factored):
            return replace(mdp.flows, targets=np.where(exits.targets < 0, mdp.flows.targets, -1)), 1.0
        assert not isinstance(exits, Factored)
        returns = csr_array(
            (exits.data.copy(), self.redirects[exits.indices], exits.indptr.copy()), mdp.rates.shape
        )
        within = mdp.rates - without_loops(returns, mdp.owners)
        rates = within.sum(axis=1) + exits.sum(axis=1) + mdp.criterion.discount
        waits = np.divide(1.0, rates, out=np.zeros(len(rates)), where=rates > 0)
        within.data *= waits.repeat(np.diff(within.indptr))
        return within, waits


def _closed(expansion: Expansion, moves: Transitions, redirects: Ints) -> tuple[Transitions, Transitions]:
    """The moves with each point outside replaced by its redirect; and those alone that lead outside."""
    size, count = expansion.size, len(redirects)
    if isinstance(moves, Factored):
        exits = moves.relabelled(np.arange(-size, count).clip(-1), count)
        return moves.relabelled(np.append(np.arange(size), redirects), size), exits
    entries = np.flatnonzero(moves.indices >= size)
    starts = np.searchsorted(entries, moves.indptr).astype(np.int32)
    targets = moves.indices[entries] - size
    exits = csr_array((moves.data[entries], targets, starts), shape=(moves.shape[0], count))
    owners = np.arange(size).repeat(np.diff(starts[expansion.offsets]))
    moves.indices[entries] = redirects[targets]
    moves.data[entries[redirects[targets] == owners]] = 0.0
    transitions = csr_array((moves.data, moves.indices, moves.indptr), shape=(moves.shape[0], size))
    transitions.sum_duplicates()
    transitions.eliminate_zeros()
    return transitions, exits


def _connected(expansion: Expansion, moves: Transitions) -> Mask | None:
    """The states that can reach the end, or else its largest communicating class, without leaving it.

    Moves that came back to any other could close a trap that the real system does not have. The graph is
    not searched in factors, where that would take the matrix.
    """
    criterion = expansion.dynamics.criterion
    if criterion.stages or isinstance(moves, Factored):
        return None
    graph = expansion.graph(moves)
    if criterion.ends:
        return leads_to(graph, expansion.dynamics.ended(expansion.points))
    classes = connected_components(graph, connection="strong")[1]
    largest = classes == np.argmax(np.bincount(classes))
    return None if largest.all() or largest.sum() == 1 else leads_to(graph, largest)


def _redirects(expansion: Expansion, nearest: NearestState) -> Ints:
    """The state that stands for each point outside."""
    redirects = nearest(expansion.outside)
    if expansion.dynamics.criterion.stages:
        # Time must go on. With no state at that stage, the process ends: the last state is the end.
        redirects[expansion.points[0, redirects] != expansion.outside[0]] = expansion.size - 1
    return redirects


def _visits(expansion: Expansion, moves: Transitions) -> Floats:
    """Roughly what one more visit to each state would cost: the least uncertainty about a step from there."""
    firsts = expansion.offsets[:-1]
    costs = np.minimum.reduceat(expansion.cost, firsts)
    sizes = np.abs(costs)
    usual = np.quantile(sizes[sizes > 0], 0.1) if sizes.any() else np.abs(expansion.cost).max()
    if expansion.dynamics.time == "discrete":
        return sizes + usual
    rates = (
        np.maximum.reduceat(moves @ np.ones(moves.shape[1]), firsts) + expansion.dynamics.criterion.discount
    )
    return (sizes + usual) / np.where(rates > 0, rates, rates.max())

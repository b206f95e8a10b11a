"""How a process can end, which total cost must know before Bellman's equation has one solution.

A *free cycle* is an end component of pairs that cost nothing. Within it the process moves at will, and it
may stay for ever at a total of 0. So each becomes one state, with its members' other pairs and one more that
stops. A *trap* is a state from which every policy may pay for ever. Pairs that risk one are left out.
Under side constraints a pair without cost may still add to a measure, and `may_rest` then limits the stops.

What remains is a stochastic shortest path problem (Bertsekas and Tsitsiklis, "An analysis of stochastic
shortest path problems"), provided that its cycles cost more than nothing on average.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from lpmdp.mdp.bellman import Potential, scores
from lpmdp.mdp.chain import (
    end_components,
    leads_to,
    reachability,
    reached,
    route_to,
    staying_pairs,
    without_dead_ends,
)
from lpmdp.mdp.model import FiniteMDP, Hints
from lpmdp.mdp.policy import Policy, least
from lpmdp.mdp.states import Floats, Ints, Labels, Mask


@dataclass(frozen=True, eq=False)
class Endings:
    mdp: FiniteMDP
    cycles: Ints
    """The number of each state's free cycle, or -1. An ended state is in none."""
    rests: Ints
    """The same for the parts of free cycles in which the process may stay for ever."""
    traps: Mask

    @classmethod
    def of(cls, mdp: FiniteMDP) -> "Endings":
        cycles, traps = np.full(mdp.size, -1), np.zeros(mdp.size, dtype=bool)
        if mdp.criterion.stages:
            return cls(mdp, cycles, cycles, traps)
        if (free := (mdp.cost == 0) & ~mdp.ended[mdp.owners]).any():
            cycles = end_components(mdp, free)
        rests = cycles if mdp.may_rest is None else end_components(mdp, free & mdp.may_rest)
        ends, safe = mdp.ended | (rests >= 0), np.ones(len(mdp.cost), dtype=bool)
        while True:
            stuck = ~leads_to(reachability(mdp, safe), ends)
            if np.array_equal(stuck, traps):
                return cls(mdp, cycles, rests, traps)
            traps, safe = stuck, without_dead_ends(mdp, safe & ~stuck[mdp.owners], ends)

    @property
    def is_plain(self) -> bool:
        """Whether the MDP is a shortest path problem as it stands."""
        return not self.traps.any() and self.cycles.max() < 0

    @cached_property
    def usable(self) -> Mask:
        """The pairs that risk no trap."""
        return (self.mdp.rates @ self.traps == 0) & ~self.traps[self.mdp.owners]

    @cached_property
    def circling(self) -> Mask:
        """The pairs that cost nothing and stay in their free cycle."""
        return (self.mdp.cost == 0) & staying_pairs(self.mdp, self.cycles)

    @cached_property
    def places(self) -> Ints:
        """Each state's number in `merged`. Traps go with the last, which is where stopping leads."""
        size, members = self.mdp.size, np.flatnonzero(self.cycles >= 0)
        leaders = np.arange(size)
        firsts = members[np.unique(self.cycles[members], return_index=True)[1]]
        leaders[members] = firsts[self.cycles[members]]
        leaders[self.traps] = size
        return np.unique(leaders, return_inverse=True)[1]

    @cached_property
    def _pairs(self) -> tuple[Ints, Ints]:
        """For each pair of `merged`: its state there, and the pair that it stands for, or -1 if it stops."""
        kept = np.flatnonzero(self.usable & ~self.circling)
        end = self.places[~self.traps].max(initial=-1) + 1
        stops = np.append(np.unique(self.places[self.rests >= 0]), end)
        owners = np.append(self.places[self.mdp.owners[kept]], stops)
        order = np.argsort(owners, kind="stable")
        return owners[order], np.append(kept, np.full(len(stops), -1))[order]

    @cached_property
    def merged(self) -> FiniteMDP:
        """The shortest path problem. Its states are labelled by their numbers."""
        mdp = self.mdp
        if self.is_plain:
            return mdp
        owners, sources = self._pairs
        size, real, stops = int(owners[-1]) + 1, np.flatnonzero(sources >= 0), np.flatnonzero(sources < 0)
        moves = mdp.rates[sources[real]].tocoo()
        rows = np.append(real[moves.row], stops).astype(np.int32)
        targets = np.append(self.places[moves.col], np.full(len(stops), size - 1)).astype(np.int32)
        rates, away = np.append(moves.data, np.ones(len(stops))), targets != owners[rows]
        return replace(
            mdp,
            states=Labels(range(size)),
            offsets=np.searchsorted(owners, np.arange(size + 1)).astype(np.int32),
            actions=mdp.actions[sources],
            transitions=csr_array((rates[away], (rows[away], targets[away])), shape=(len(owners), size)),
            cost=np.where(sources >= 0, mdp.cost[sources], 0.0),
            measures={},
            start=int(self.places[mdp.start]),
            start_chances=None
            if mdp.start_chances is None
            else np.bincount(self.places, mdp.start_chances, size).astype(float),
            hints=Hints(),
            may_rest=None,
        )

    def merge_pairs(self, pairs: Ints) -> Ints:
        """A policy of `merged` that does what `pairs` do, as far as it can, and ends from every state."""
        if not self.is_plain:
            sources = self._pairs[1]
            pairs = least(self.merged, np.where(np.isin(sources, pairs), 0, np.where(sources < 0, 1, 2)))
        routed = route_to(self.merged, pairs, self.merged.ended)
        assert routed is not None
        return routed

    def merge_values(self, values: Floats) -> Floats:
        """Values of the MDP's states as values of `merged`."""
        merged = np.zeros(self.merged.size)
        merged[self.places[~self.traps]] = values[~self.traps]
        return merged

    def lift_pairs(self, merged_pairs: Ints) -> Ints:
        """A policy of `merged` on the MDP. The members of a free cycle make for its exit, or for its rest."""
        if self.is_plain:
            return merged_pairs
        mdp, chosen = self.mdp, self._pairs[1][merged_pairs]
        chosen = chosen[chosen >= 0]
        resting = mdp.free & staying_pairs(mdp, self.rests)
        pairs = least(mdp, np.select([resting, self.circling], [0, 1], 2))
        pairs[mdp.owners[chosen]] = chosen
        leaves = np.isin(self.places, self.places[mdp.owners[chosen]])
        there = self.traps | ~self.circling[pairs] | (~leaves & resting[pairs])
        routed = route_to(mdp, pairs, there, self.circling)
        assert routed is not None
        return routed

    def greedy(self, values: Floats) -> Ints:
        """The pairs of least score. In a free cycle all scores tie, so the choice is made on `merged`."""
        score, _ = scores(self.merged, Potential.of(self.merge_values(values)))
        return self.lift_pairs(least(self.merged, score))

    def lift_values(self, h: Potential) -> Potential:
        """Values of `merged` on the MDP, with 0 in the traps."""
        return h if self.is_plain else Potential(h.high[self.places], h.low[self.places])


def without_plateaus(
    mdp: FiniteMDP, pairs: Ints, values: Floats, flat: float
) -> tuple[FiniteMDP, Ints] | None:
    """An easier shortest path problem, with a policy like `pairs`. None if it would be the same problem.

    In it the process moves at will between states that a free move joins and whose values are within `flat`.
    """
    moves = reachability(mdp, mdp.cost == 0).tocoo()
    level = (np.abs(values[moves.row] - values[moves.col]) <= flat) & ~mdp.ended[moves.col]
    if not level.any():
        return None
    joined = csr_array((moves.data[level], (moves.row[level], moves.col[level])), shape=moves.shape)
    plateaus, nowhere = np.full(mdp.size, -1), np.full(mdp.size, -1)
    labels = connected_components(joined, directed=False)[1]
    plateaus[~mdp.ended] = np.unique(labels[~mdp.ended], return_inverse=True)[1]
    levelled = Endings(mdp, plateaus, nowhere, np.zeros(mdp.size, dtype=bool))
    # Joining states can close new free cycles. They are merged too, but are no place to rest.
    easier = Endings.of(replace(levelled.merged, may_rest=levelled.merged.ended[levelled.merged.owners]))
    return easier.merged, easier.merge_pairs(levelled.merge_pairs(pairs))


def lasting_states(policy: Policy) -> Mask:
    """The states short of the end in which the policy, from the start state, can stay for ever."""
    if policy.mdp.criterion.stages:
        return np.zeros(policy.mdp.size, dtype=bool)
    recurrent = (policy.classes >= 0) & ~policy.mdp.ended
    return recurrent & reached(policy.rates, policy.mdp.starts)


def endless_totals(policy: Policy, cost: Floats, classes: Ints | None = None) -> Floats:
    """From each state: 0 if the total of a cost rate is finite, else infinite, or NaN if both signs recur."""
    classes = policy.classes if classes is None else classes
    lasting = (classes >= 0) & ~policy.mdp.ended
    rises, falls = (leads_to(policy.rates, lasting & side) for side in (cost > 0, cost < 0))
    return np.select([rises & falls, rises, falls], [np.nan, np.inf, -np.inf], 0.0)

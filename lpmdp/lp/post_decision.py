"""The LP of an MDP in factors, with a variable for each post-decision state.

Each period is split into two halves: from a state to the post-decision state of its pair, and from there by
the draws to the next state. That is an MDP too, so every form applies to it. Its pairs have one move each,
and the outcomes are written once for each post-decision state.
"""

from dataclasses import replace

import numpy as np
from scipy.sparse import block_array, csr_array

from lpmdp.mdp.criteria import Criterion, Discounted, Stages
from lpmdp.mdp.limits import require_matrix
from lpmdp.mdp.model import FiniteMDP, Hints
from lpmdp.mdp.states import Labels
from lpmdp.mdp.transitions import Factored


def in_halves(mdp: FiniteMDP) -> FiniteMDP:
    """An MDP with the same cost, whose first states and pairs are the given one's. Or that one, if smaller.

    Each half discounts by the root of the period's factor, and the first pays the period's cost.
    """
    factors = mdp.transitions
    if not isinstance(factors, Factored) or factors.kinds is None or mdp.criterion.discount == 1:
        return mdp
    # A state that has ended keeps no move.
    is_going = ~mdp.per_pair(mdp.ended)
    count, pairs = len(factors.cells), np.flatnonzero(is_going)
    require_matrix(mdp.size, replace(factors, kinds=None).nnz)
    deciding = csr_array((np.ones(len(pairs)), (pairs, factors.kinds[pairs])), (len(mdp.cost), count))
    size = mdp.size + count
    return FiniteMDP(
        states=Labels(range(size)),
        action_labels=mdp.action_labels,
        offsets=np.append(mdp.offsets, len(mdp.cost) + 1 + np.arange(count, dtype=np.int32)),
        actions=np.pad(mdp.actions, (0, count)),
        transitions=block_array([[None, deciding], [factors.after_decisions(), None]], format="csr"),
        cost=np.pad(mdp.cost * (2 if mdp.criterion.has_gain else 1), (0, count)),
        start=mdp.start,
        time="discrete",
        criterion=_halved(mdp.criterion),
        sign=mdp.sign,
        hints=Hints(mdp.hints.reference, mdp.hints.horizon and 2 * mdp.hints.horizon),
    )


def _halved(criterion: Criterion) -> Criterion:
    rate = criterion.discount / (1 + (1 - criterion.discount) ** 0.5)
    if criterion.stages:
        return Stages(2 * criterion.stages, rate)
    return Discounted(rate) if rate else criterion

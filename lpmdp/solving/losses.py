"""Where a policy loses against the optimum.

With A(s, a) the optimum's reduced cost and x(s, a) the time that the policy spends in a pair,

    the policy's cost - the optimal cost  =  sum of x(s, a) A(s, a),

which is the performance difference lemma of Kakade and Langford, "Approximately optimal approximate
reinforcement learning". Where the optimal gain g differs by state, a pair also loses Q g while it is taken.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np

from lpmdp.dp.factors import sparse_lu
from lpmdp.mdp.bellman import Potential, pair_drift
from lpmdp.mdp.chain import reached
from lpmdp.mdp.model import FiniteMDP
from lpmdp.mdp.shown import Shown
from lpmdp.mdp.solution import FiniteEvaluation
from lpmdp.mdp.states import Floats, Ints, Lattice


@dataclass(frozen=True)
class Loss:
    state: Any
    action: Hashable
    optimal_action: Hashable
    time: float
    """Spent on this action in this state, as the criterion counts it."""
    loss: float
    """What that adds to the cost, or takes from the reward."""


def losses(own: FiniteEvaluation, best: FiniteEvaluation, tolerance: float, shown: Shown) -> list[Loss]:
    """From the largest down, in the states that both were solved on. Those within `tolerance` are ties."""
    mdp, used = own.mdp, own.policy.selection.tocoo()
    states = _same_states(mdp, best.mdp)[used.row]
    pairs = _same_pairs(mdp, used.col, best.mdp, states)
    times, rates = own.times[used.row] * used.data, best.reduced_costs()[pairs]
    least = tolerance * (abs(best.cost) or 1.0)
    amounts = np.multiply(times, rates, out=np.zeros(len(rates)), where=(times > 0) & (rates > 1e-9 * least))
    amounts *= mdp.criterion.span
    if best.has_several_gains:
        rises = pair_drift(best.mdp, Potential.of(best.gain))
        amounts += _passing_times(own)[used.row] * used.data * rises[pairs]
    (losing,) = np.nonzero((pairs >= 0) & (amounts > least))
    optimal = best.policy.actions
    found: dict[tuple[Any, Hashable, Hashable], Loss] = {}
    for k in losing:
        taken, better = mdp.actions[used.col[k]], optimal[states[k]]
        key = shown.label(int(used.row[k])), mdp.action_labels[taken], best.mdp.action_labels[better]
        before = found.get(key) or Loss(*key, 0.0, 0.0)  # Several hidden phases can share a label.
        found[key] = Loss(*key, before.time + float(times[k]), before.loss + float(amounts[k]))
    return sorted(found.values(), key=lambda loss: -loss.loss)


def _same_states(mdp: FiniteMDP, other: FiniteMDP) -> Ints:
    """Each state's number in the other MDP, or -1. Only a lattice is truncated."""
    if isinstance(mdp.states, Lattice):
        return other.lattice.locate(mdp.states.mesh())
    return np.arange(mdp.size)


def _same_pairs(mdp: FiniteMDP, pairs: Ints, other: FiniteMDP, states: Ints) -> Ints:
    """The other MDP's pair that takes the same action in each of its `states`, or -1."""
    codes = {label: code for code, label in enumerate(other.action_labels)}
    actions = np.array([codes.get(label, -1) for label in mdp.action_labels])[mdp.actions[pairs]]
    keys = other.owners.astype(np.int64) * len(codes) + other.actions
    order, wanted = np.argsort(keys, kind="stable"), states.astype(np.int64) * len(codes) + actions
    found = order[np.searchsorted(keys, wanted, sorter=order).clip(max=len(keys) - 1)]
    return np.where((keys[found] == wanted) & (states >= 0) & (actions >= 0), found, -1)


def _passing_times(own: FiniteEvaluation) -> Floats:
    """The expected total time in each state that the policy leaves for good."""
    rates, times = own.policy.rates, np.zeros(own.mdp.size)
    if len(passing := np.flatnonzero(reached(rates, own.mdp.starts) & (own.occupation == 0))):
        leaving = rates[passing] @ np.isin(np.arange(own.mdp.size), passing, invert=True)
        times[passing] = sparse_lu(rates[passing][:, passing], leaving).solve(own.mdp.initial[passing], "T")
    return times

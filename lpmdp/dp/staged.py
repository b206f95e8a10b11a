"""A finite horizon whose transitions are in factors, one stage at a time.

The states are in the order of their stages, so each stage's pairs are a range of rows.
"""

from collections.abc import Iterator
from functools import partial
from itertools import pairwise

import numpy as np

from lpmdp import progress
from lpmdp.mdp.bellman import EPSILON, Potential
from lpmdp.mdp.model import FiniteMDP
from lpmdp.mdp.policy import Policy
from lpmdp.mdp.solution import FiniteEvaluation, FiniteSolution, checked
from lpmdp.mdp.states import Floats, Ints
from lpmdp.mdp.transitions import Factored


def _stages(mdp: FiniteMDP) -> list[tuple[int, int]]:
    """Each stage's first state, and the one after its last."""
    return list(pairwise([0, *(np.flatnonzero(np.diff(mdp.lattice.mesh()[0])) + 1).tolist(), mdp.size]))


def _backwards(mdp: FiniteMDP) -> Iterator[tuple[int, int]]:
    for stage, states in reversed(list(enumerate(_stages(mdp)))):
        progress.checkpoint(f"backward induction on {mdp.size:,} states: stage {stage:,}")
        yield states


def _induction(mdp: FiniteMDP, flows: Factored, offsets: Ints, cost: Floats) -> tuple[Floats, Ints]:
    """Each state's value, and its best row. A state that has ended leads to itself, and keeps its 0."""
    values, best = np.zeros(mdp.size), np.empty(mdp.size, dtype=np.int32)
    for first, last in _backwards(mdp):
        rows = slice(offsets[first], offsets[last])
        stage, later = flows[rows].narrowed()
        values[first:last], own = stage.minima(
            offsets[first : last + 1] - rows.start, cost[rows], values[later]
        )
        best[first:last] = rows.start + own
    return values, best


def staged_optimum(mdp: FiniteMDP, tolerance: float, method: str) -> FiniteSolution:
    """Backward induction is exact but for rounding, so the bracket is a bound on that.

    With k steps to go and no cost below -m, the terms of a pair's total V have sizes that add up to at most
    V + 2 k m. Each step adds a fixed share of that to the error.
    """
    values, pairs = _induction(mdp, mdp.flows, mdp.offsets, mdp.cost)
    evaluation, steps = _evaluation(Policy(mdp, pairs), values), len(_stages(mdp))
    size = evaluation.cost + 2 * steps * max(-float(mdp.cost.min()), 0.0)
    rounding = steps * EPSILON * (mdp.flows.terms + 4) * size
    bounds = evaluation.cost - rounding, evaluation.cost + rounding
    return checked(evaluation, bounds, tolerance, method, iterations=1)


def staged_evaluation(policy: Policy, cost: Floats) -> FiniteEvaluation:
    """Under a cost for each state."""
    mdp = policy.mdp
    return _evaluation(
        policy, _induction(mdp, policy.flows, np.arange(mdp.size + 1, dtype=np.int32), cost)[0]
    )


def _evaluation(policy: Policy, values: Floats) -> FiniteEvaluation:
    return FiniteEvaluation(
        policy, np.zeros(len(values)), Potential.of(values), partial(staged_times, policy)
    )


def staged_times(policy: Policy) -> Floats:
    """The discounted chance of each state that has not ended."""
    times = policy.mdp.initial.copy()
    for first, last in _stages(policy.mdp):
        progress.checkpoint()
        stage, later = policy.flows[first:last].narrowed()
        times[later] += times[first:last] @ stage
    return times * ~policy.mdp.ended

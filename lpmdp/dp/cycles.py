"""Refuse a total that is infinite or undefined, and name a state on the cycle that makes it so."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from lpmdp.errors import EndlessError
from lpmdp.mdp.chain import end_components, reached, staying_pairs
from lpmdp.mdp.criteria import AVERAGE
from lpmdp.mdp.endings import Endings
from lpmdp.mdp.model import FiniteMDP, Hints
from lpmdp.mdp.policy import Policy, closed_classes, least
from lpmdp.mdp.solution import FiniteEvaluation
from lpmdp.mdp.states import Labels, Mask

BALANCED = 1e-13
"""A cycle's costs cancel if their mean is below this share of their mean size."""
REMEDY = "Give the cycle a way to end, or use average or discounted cost."


def finite_endings(mdp: FiniteMDP, average: Callable[[FiniteMDP], FiniteEvaluation]) -> Endings:
    """The MDP's endings, if its least total is finite. `average` optimises an MDP under average cost."""
    endings = Endings.of(mdp)
    if mdp.cost.min() < 0 and not mdp.criterion.stages:
        whole = replace(endings, rests=endings.cycles, traps=np.zeros(mdp.size, dtype=bool))
        _require_costly_cycles(whole, average)
    for start in mdp.starts[endings.traps[mdp.starts]][:1]:
        # This policy pays for ever only among the traps, if it can reach them at all.
        policy = Policy(mdp, least(mdp, -(mdp.rates @ endings.traps)))
        cycle = (policy.classes >= 0) & endings.traps
        near = cycle & reached(policy.rates, mdp.starts)
        state = mdp.states.named(int(np.argmax(near if near.any() else cycle)))
        raise EndlessError(
            f"The total {mdp.objective} from state {mdp.states.named(start)!r} is {_infinity(mdp, 1)}: "
            f"no policy is sure to end. The process can be caught in a cycle through state {state!r}, where "
            f"it keeps paying. {REMEDY}"
        )
    return endings


def _infinity(mdp: FiniteMDP, side: int) -> str:
    return "infinite" if side * mdp.sign > 0 else "minus infinity"


def _require_costly_cycles(endings: Endings, average: Callable[[FiniteMDP], FiniteEvaluation]) -> None:
    """Apart from the free ones, every cycle must cost more than nothing on average."""
    mdp = endings.merged
    components = end_components(mdp)
    staying = staying_pairs(mdp, components)
    suspect = np.isin(components, components[mdp.owners[staying & (mdp.cost < 0)]])
    if not suspect.any():
        return
    cheapest = average(_part(mdp, suspect, staying & suspect[mdp.owners]))
    policy, classes = cheapest.policy, closed_classes(cheapest.policy.rates)
    cost, recurrent = policy.per_state(policy.mdp.cost), classes >= 0
    # A mean of costs is resolved as finely as its smaller side: one of a single sign never cancels.
    gains, losses = np.zeros((2, classes.max() + 1))
    np.maximum.at(gains, classes[recurrent], -cost[recurrent])
    np.maximum.at(losses, classes[recurrent], cost[recurrent])
    noise = BALANCED * np.minimum(gains, losses)[classes]
    falling = recurrent & (cheapest.gain < -noise)
    wrong = falling if falling.any() else recurrent & (cheapest.gain <= noise)
    if not wrong.any():
        return
    place = np.flatnonzero(suspect)[np.argmin(np.where(wrong, cost, np.inf))]
    state = endings.mdp.states.named(int(np.argmax(endings.places == place)))
    if falling.any():
        raise EndlessError(
            f"The best total {mdp.objective} is {_infinity(mdp, -1)}: a policy can go round a cycle through "
            f"state {state!r} for ever, and gains on average each time. {REMEDY}"
        )
    raise EndlessError(
        f"The total {mdp.objective} is undefined: a policy can go round a cycle through state {state!r} for "
        f"ever, where gains and losses cancel on average, so their sum never settles. {REMEDY}"
    )


def _part(mdp: FiniteMDP, states: Mask, pairs: Mask) -> FiniteMDP:
    """The MDP under average cost, on some states and on pairs that never leave them."""
    counts = np.bincount(mdp.owners[pairs], minlength=mdp.size)[states]
    return replace(
        mdp,
        states=Labels(range(len(counts))),
        offsets=np.append(0, np.cumsum(counts)).astype(np.int32),
        actions=mdp.actions[pairs],
        transitions=mdp.rates[np.flatnonzero(pairs)][:, np.flatnonzero(states)],
        cost=mdp.cost[pairs],
        measures={},
        start=0,
        start_chances=None,
        criterion=AVERAGE,
        hints=Hints(),
        may_rest=None,
    )

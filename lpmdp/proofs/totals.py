"""Find the vectors that let the verifier bound a total cost.

A total has no g to absorb rounding, so every score must have the right sign. A small table is solved exactly.
For a larger one, the lower bound's values are optimal for costs that are slightly lower, and the upper
bound's are the policy's for costs that are slightly higher.
"""

from collections import deque
from dataclasses import replace
from fractions import Fraction
from math import ceil, log2

import numpy as np
from scipy.sparse import csr_array

from lpmdp import verifier
from lpmdp.dp.evaluation import Totals
from lpmdp.dp.total import steps
from lpmdp.errors import SolveError
from lpmdp.mdp.bellman import Potential
from lpmdp.mdp.chain import end_components, staying_pairs
from lpmdp.mdp.criteria import TOTAL
from lpmdp.mdp.endings import Endings
from lpmdp.mdp.model import FiniteMDP, row_entries
from lpmdp.mdp.policy import Policy
from lpmdp.mdp.solution import FiniteEvaluation
from lpmdp.mdp.states import Floats, Ints, Labels, Mask
from lpmdp.proofs.exact import exact_optimum
from lpmdp.proofs.parts import Part, is_solved_exactly, rounded_values, whole_numbers
from lpmdp.verifier import common, tables
from lpmdp.verifier.tables import FiniteModel, Menus, Pair

STOP = -1
"""The action of a pair that is added here, and that ends the process at once."""
SHARES = (1e-13, 1e-11, 1e-9, 1e-7)
"""By how much costs are changed, relative to the terms of their scores. The first that suffices is used."""


def total_parts(table: FiniteModel, actions: Ints, notes: list[str]) -> dict[str, Part]:
    """The parts `below` and `above`. `actions` are optimal as far as floats can tell."""
    start, counted = next(iter(table.start)), tables.reached(table.menus, table.start)
    # What the start cannot reach has no bearing on its total, and is taken to have ended.
    menus = [
        menu if state in counted else [Pair(int(actions[state]), Fraction(0), {})]
        for state, menu in enumerate(table.menus)
    ]
    endings = Endings.of(_in_floats(menus, start))
    escapable = _with_escapes(menus, endings, actions)
    if is_solved_exactly(len(menus), notes) and (exact := _exact(escapable, endings, actions)):
        below = {key: exact[key] for key in ("scale", "values")}
        return _ranked(endings.mdp, menus, below, exact)

    relaxed = Endings.of(_in_floats(escapable, start))
    optimum, policy = _optimum(relaxed, actions), Policy(endings.mdp, endings.mdp.pairs_of(actions))
    for share in SHARES:
        below, above = _below(relaxed, optimum, share), _above(policy, share)
        parts = _ranked(endings.mdp, menus, below | {"values": below["values"][:-1]}, above)
        try:
            tables.total_bound(menus, table.start, parts["below"], -1)
            tables.total_bound(tables.following(menus, above["policy"]), table.start, parts["above"], 1)
        except verifier.Unproved as failure:
            cause = failure
        else:
            return parts
    raise SolveError(
        f"No certificate was found: {cause}. A cycle may cost too little to be told from a free one. "
        "Use solve's bounds."
    )


def _in_floats(menus: Menus, start: int) -> FiniteMDP:
    """Built from the fractions, so that a cost is 0 exactly where the verifier finds it to be."""
    pairs = [pair for menu in menus for pair in menu]
    rates = np.array([float(rate) for pair in pairs for rate in pair.moves.values()])
    targets = np.array([target for pair in pairs for target in pair.moves], dtype=np.int32)
    firsts = np.cumsum([0, *(len(pair.moves) for pair in pairs)], dtype=np.int32)
    transitions = csr_array((rates, targets, firsts), shape=(len(pairs), len(menus)))
    transitions.sort_indices()
    return FiniteMDP(
        states=Labels(range(len(menus))),
        action_labels=(),
        offsets=np.cumsum([0, *map(len, menus)], dtype=np.int32),
        actions=np.array([pair.action for pair in pairs], dtype=np.int32),
        transitions=transitions,
        cost=np.array([float(pair.cost) for pair in pairs]),
        start=start,
        criterion=TOTAL,
    )


def _with_stops(menus: Menus, where: Mask, price: float, end: int) -> Menus:
    stop = Pair(STOP, Fraction(price), {end: Fraction(1)})
    return [[*menu, stop] if may_stop else menu for menu, may_stop in zip(menus, where, strict=True)]


def _with_escapes(menus: Menus, endings: Endings, actions: Ints) -> Menus:
    """The menus with a last state that has ended, to which any trap may escape at a price.

    That gives the traps finite values. The price is so high that no other state's value changes.
    """
    end, traps = len(menus), endings.traps

    def escapable(price: float) -> Menus:
        return [*_with_stops(menus, traps, price, end), [Pair(STOP, Fraction(0), {})]]

    price = 2.0 ** ceil(log2(np.abs(endings.mdp.cost).max() or 1.0))
    while traps.any() and price < 1e200:
        relaxed = Endings.of(_in_floats(escapable(price), endings.mdp.start))
        pairs = relaxed.lift_pairs(_optimum(relaxed, actions).policy.pairs)[:end]
        if not (relaxed.mdp.rates[pairs[~traps]] @ np.append(traps, False)).any():
            break
        price *= 2.0**8
    return escapable(2 * price)


def _optimum(relaxed: Endings, actions: Ints) -> FiniteEvaluation:
    """Of the merged MDP, sought from `actions`."""
    return _improved(relaxed.merged, relaxed.merge_pairs(relaxed.mdp.pairs_of(np.append(actions, STOP))))


def _improved(mdp: FiniteMDP, pairs: Ints) -> FiniteEvaluation:
    ((last, _),) = deque(steps(mdp, pairs), maxlen=1)
    return last


def _exact(escapable: Menus, endings: Endings, actions: Ints) -> Part | None:
    """An optimal policy and its values. Staying in a free cycle is solved as stopping at no cost."""
    mdp, in_cycle = endings.mdp, endings.cycles >= 0
    menus = _with_stops(escapable, np.append(in_cycle, False), 0, mdp.size)
    first = np.where(in_cycle | endings.traps, STOP, actions)
    policy, _, values = exact_optimum(menus, Fraction(0), [*first.tolist(), STOP])
    resting = actions.copy()
    resting[mdp.owners[endings.circling]] = mdp.actions[endings.circling]
    chosen = np.where(np.array(policy[:-1]) == STOP, resting, policy[:-1])
    numbers = whole_numbers(values=values[:-1])
    return numbers and {"policy": chosen.tolist(), **numbers}


def _room(mdp: FiniteMDP, h: Potential, share: float) -> tuple[Floats, int]:
    """How much to change each pair's cost by, and a scale whose rounding takes little of that."""
    size = np.abs(h.high)
    floor = 1e-6 * (size[mdp.start] or size.max() or 1.0)
    room = share * (np.abs(mdp.cost) + mdp.outflow * (size[mdp.owners] + floor) + mdp.rates @ size)
    return room, 2 ** max(0, ceil(log2(16 / (share * floor))))


def _below(relaxed: Endings, optimum: FiniteEvaluation, share: float) -> Part:
    """Free cycles are merged, so that their states get the very same value."""
    mdp = optimum.mdp
    room, scale = _room(mdp, optimum.potential, share)
    lowered = _improved(replace(mdp, cost=mdp.cost - room), optimum.policy.pairs)
    return rounded_values(relaxed.lift_values(lowered.potential), scale)


def _above(policy: Policy, share: float) -> Part:
    totals, cost = Totals(policy), policy.mdp.cost[policy.pairs]
    room, scale = _room(policy.mdp, totals.of(cost)[0], share)
    raised, _ = totals.of(cost + room[policy.pairs])
    return {"policy": policy.actions.tolist(), **rounded_values(raised, scale)}


def _ranked(mdp: FiniteMDP, menus: Menus, below: Part, above: Part) -> dict[str, Part]:
    """The parts with their ranks: for the pairs that score 0 below, and for the policy's pairs above."""
    h = common.vector(below, "values", mdp.size)
    tight = [pair.cost + pair.drift(state, h) == 0 for state, menu in enumerate(menus) for pair in menu]
    chosen = mdp.actions == np.array(above["policy"])[mdp.owners]
    return {
        "below": below | {"ranks": _ranks(mdp, np.array(tight))},
        "above": above | {"ranks": _ranks(mdp, chosen)},
    }


def _ranks(mdp: FiniteMDP, counted: Mask) -> list[int]:
    """Ranks such that each counted pair stays in an end component, which has one rank, or may move lower.

    A group is such a component or a single state. It is ranked once each pair that leaves it can enter a
    group that has its rank.
    """
    components = end_components(mdp, counted)
    groups = np.where(components >= 0, mdp.size + components, np.arange(mdp.size))
    groups = np.unique(groups, return_inverse=True)[1]
    leaving = np.flatnonzero(counted & ~staying_pairs(mdp, components))
    owners, moves, count = groups[mdp.owners[leaving]], mdp.rates[leaving].tocoo(), groups.max() + 1
    entering = csr_array((moves.data, (groups[moves.col], moves.row)), shape=(count, len(leaving)))

    waiting, descends = np.bincount(owners, minlength=count), np.zeros(len(leaving), dtype=bool)
    order = np.flatnonzero(waiting == 0).tolist()
    for group in order:
        for pair, _ in row_entries(entering, group):
            if not descends[pair]:
                descends[pair] = True
                waiting[owners[pair]] -= 1
                if not waiting[owners[pair]]:
                    order.append(owners[pair])
    return list(np.argsort(order)[groups].tolist())

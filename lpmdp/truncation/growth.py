"""Choose the states to add: follow the policy outward from the edge, the greatest contributions first.

A point passes its contribution to the error on to its targets. A move's chance alone would shrink it too
fast, since a path that turns back may come again. So the decay of each coordinate's tail counts too.

Where the contributions cannot be relied on, `widened` adds every neighbour instead.
"""

from collections.abc import Callable, Sequence
from itertools import pairwise, takewhile

import numpy as np

from lpmdp import progress
from lpmdp.mdp.chunks import in_chunks
from lpmdp.mdp.dynamics import Dynamics, Moves
from lpmdp.mdp.numbering import Numbering
from lpmdp.mdp.states import Batch, Floats, Ints
from lpmdp.truncation.audit import Audit
from lpmdp.truncation.expansion import Expansion
from lpmdp.truncation.first import BreadthFirst
from lpmdp.truncation.rounds import Round

# These decide which states are added, and so the number of rounds and of states. None enters the estimate.
GROWTH = 3
"""A round adds at most this many times the states that it has."""
REDUCTION, BLOCKED_REDUCTION = 1e7, 1e4
"""A round aims to divide the error by at most this. It sees less far where the edge blocks the policy."""
OPTIMISM = 0.05
"""How keenly growth follows an action that the policy does not take."""
WINDOW = np.log(4.0)
"""Points whose contributions are within this of the greatest are added together."""
RETURNS = np.log(12.0)
"""A move passes on at most this much more than its chance."""
LEAST_FALL = 10.0
"""Across the set, a contribution falls by at least this power of e, or one line would take all."""
LAYERS = 400
"""The most layers of points in one round, since each takes a pass of its own."""
BUSIEST, USUAL = 20, 1e-3
"""From this many of the busiest states, the targets of every action are added, if they are this likely."""


class Tails:
    """How the mass falls along each coordinate, on each side of its centre."""

    def __init__(self, points: Batch, mass: Floats) -> None:
        self.centre = points @ mass / mass.sum()
        self.widths = np.maximum(np.ptp(points, axis=1), 4)
        self.up = np.array([_decay(x, mass) for x in points])
        self.down = np.array([_decay(-x, mass) for x in points])

    def passed_on(self, sources: Batch, targets: Batch, chances: Floats) -> Floats:
        """The logarithm of the share that each move passes on, given that of its chance."""
        fall, stride = np.zeros(len(chances)), np.zeros(len(chances))
        outward = np.zeros(len(chances), dtype=bool)
        for k, (x, y) in enumerate(zip(sources, targets, strict=True)):
            steps = np.maximum(np.abs(y - self.centre[k]) - np.abs(x - self.centre[k]), 0.0)
            fall += steps * np.where(y > self.centre[k], self.up[k], self.down[k])
            outward |= steps > 0
            stride = np.maximum(stride, np.abs(y - x) / self.widths[k])
        shares = np.where(outward, np.clip(fall, chances, chances + RETURNS), chances)
        return np.minimum(shares, -LEAST_FALL * stride)


def _decay(x: Ints, mass: Floats) -> float:
    """The logarithm of the ratio by which the upper tail falls in one step."""
    values, places = np.unique(x, return_inverse=True)
    tail = np.cumsum(np.bincount(places, mass)[::-1])[::-1] / mass.sum()
    middle, last = np.flatnonzero(tail >= 0.5)[-1], np.flatnonzero(tail > 1e-12)[-1]
    near, far = middle + (last - middle) * 2 // 5, middle + (last - middle) * 4 // 5
    return float(np.log(tail[far] / tail[near]) / (values[far] - values[near])) if near < far else -30.0


def next_states(audit: Audit, rounds: Sequence[Round], excess: float) -> tuple[Batch, bool]:
    """More states, and whether following the policy is enough to make progress.

    The estimate in the last of `rounds` is `excess` times too large.
    """
    expansion, now = audit.edge.expansion, rounds[-1]
    if len(rounds) > 1 and now.is_lost and rounds[-2].is_lost and now.paid > rounds[-2].paid / 3:
        return expansion.points, False
    size, blocked = expansion.size, _blocked(rounds)
    most = min(size * 2**blocked // 4 + 300, GROWTH * size) if blocked else GROWTH * size
    reduction = min(3 * excess, BLOCKED_REDUCTION if blocked else REDUCTION)
    added, ran_out = _additions(audit, reduction, size // 20, most, 1.0 if blocked else OPTIMISM)
    return np.hstack([expansion.points, added]), bool(added.size) and not ran_out and blocked <= 2


def _blocked(rounds: Sequence[Round]) -> int:
    """For how many rounds the policy has wanted to go where the edge keeps it from going."""
    pairs = reversed(list(pairwise(rounds)))
    return len(list(takewhile(lambda two: two[1].missed > max(two[0].missed / 10, two[1].paid), pairs)))


def _additions(audit: Audit, reduction: float, fewest: int, most: int, optimism: float) -> tuple[Batch, bool]:
    """As few new states as divide the error by `reduction`, and whether the layers ran out first.

    The policy shies away from the edge, and may never lead beyond it. So what it would do at lower prices is
    followed too, and passes on the share `optimism` of what it otherwise would.
    """
    edge, expansion = audit.edge, audit.edge.expansion
    pairs, optimistic = audit.evaluation.policy.pairs, audit.optimistic_pairs
    tails = Tails(expansion.points, audit.time + 1e-300)

    def onward(points: Batch) -> tuple[Moves, Floats]:
        like = edge.nearest(points)
        twice = np.flatnonzero(optimistic[like] != pairs[like])
        rows = np.append(np.arange(len(like)), twice)
        wanted = expansion.pairs.actions(np.append(pairs[like], optimistic[like[twice]]))
        moves = _moves(
            expansion, points[:, rows], expansion.dynamics.nearest_actions(points[:, rows], wanted)
        )
        sources = points[:, rows[moves.pairs]]
        rates = moves.rates * (moves.targets != sources).any(axis=0)
        totals = np.bincount(moves.pairs, rates)[moves.pairs] + expansion.dynamics.criterion.discount
        with np.errstate(divide="ignore"):
            chances = np.log(rates / np.where(totals > 0, totals, 1.0))
        shares = tails.passed_on(sources, moves.targets, chances)
        shares[moves.pairs >= len(like)] += np.log(optimism)
        return Moves(rows[moves.pairs], moves.rates, moves.targets), shares

    # Where nothing is paid, the chance of leaving must still fall.
    contributions = next(
        s for s in (audit.contributions(), audit.arrivals, np.ones(len(edge.uncertainties))) if s.any()
    )
    with np.errstate(divide="ignore"):
        logs = np.log(contributions)
    first = _near_the_busiest(audit)[:most]
    return _best_first(expansion, onward, logs, first, np.log(contributions.sum() / reduction), fewest, most)


def widened(dynamics: Dynamics, points: Batch, size: int, remedy: str) -> Batch:
    """These points and their neighbours under any action, layer by layer, up to `size` in all."""
    search = BreadthFirst(dynamics, points, remedy)
    return search.run(lambda: search.numbering.count < size).found(size)


def _best_first(
    expansion: Expansion,
    onward: Callable[[Batch], tuple[Moves, Floats]],
    logs: Floats,
    first: Ints,
    enough: float,
    fewest: int,
    most: int,
) -> tuple[Batch, bool]:
    size = expansion.size
    numbering = Numbering(np.hstack([expansion.points, expansion.outside]))
    # A point that is in the set has the contribution +inf, so that nothing is passed on to it.
    logs = np.concatenate([np.full(size, np.inf), logs])
    waiting = np.setdiff1d(np.flatnonzero(np.isfinite(logs)), size + first)
    batch, added = size + first, 0
    layers = 0
    while added < most and layers < LAYERS:
        progress.checkpoint()
        layers += 1
        if len(batch):
            own, logs[batch] = logs[batch], np.inf
            added += len(batch)
            moves, shares = onward(numbering.points[:, batch])
            targets = numbering.add(moves.targets)
            if numbering.count > len(logs):
                logs = np.concatenate([logs, np.full(numbering.count, -np.inf)])
            passed = own[moves.pairs] + shares
            fresh = np.unique(targets[(logs[targets] == -np.inf) & (passed > -np.inf)])
            np.maximum.at(logs, targets, passed)
            waiting = np.concatenate([waiting, fresh])
        if not len(waiting):
            break
        contributions = logs[waiting]
        top = contributions.max()
        if added >= fewest and top + np.log(np.exp(contributions - top).sum()) <= enough:
            break
        taken = contributions >= top - WINDOW
        batch, waiting = waiting[taken], waiting[~taken]
        if len(batch) > most - added:
            batch = batch[np.argsort(-logs[batch], kind="stable")[: most - added]]
    return numbering.points[:, size + np.flatnonzero(logs[size:] == np.inf)], layers == LAYERS


def _moves(expansion: Expansion, points: Batch, actions: Batch) -> Moves:
    def some(part: slice) -> tuple[Moves, int]:
        moves = expansion.dynamics.moves(points[:, part], actions[:, part])
        return Moves(moves.pairs + part.start, moves.rates, moves.targets), len(moves)

    parts = list(in_chunks(some, points.shape[1]))
    return Moves(*(np.hstack([getattr(p, name) for p in parts]) for name in ("pairs", "rates", "targets")))


def _near_the_busiest(audit: Audit) -> Ints:
    """The points outside that any action of a much-visited state is likely to reach."""
    mdp = audit.edge.mdp
    if not audit.optimises:
        return np.arange(0)
    busiest = np.argsort(-audit.time, kind="stable")[:BUSIEST]
    pairs = audit.edge.expansion.pairs.in_states(busiest[audit.time[busiest] > 0])
    exits = audit.edge.exits[pairs].tocsr().tocoo()
    return np.unique(exits.col[exits.data > USUAL * mdp.pace[pairs][exits.row]])

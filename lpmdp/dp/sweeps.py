"""The compiled loops over every pair of an MDP. They hold no stopping rule; inexact.py does.

Each works on the states `first` to `last`, so that threads can share them.
"""

import numpy as np

from lpmdp.dp.kernels import ONE, STEP, kernel
from lpmdp.mdp.bellman import EPSILON
from lpmdp.mdp.states import Floats, Ints

Moves = tuple[Ints, Ints, Ints, Ints, Floats]
"""begins, middles, ends, targets and rates. The entries begins[s]:middles[s] are moves that all pairs of
state s make, as demands are. Each pair's further moves follow in turn, up to ends[pair]."""


@kernel
def share(
    first: int, last: int, offsets: Ints, starts: Ints, targets: Ints, rates: Floats, moves: Moves
) -> int:  # fmt: skip
    """Copy sparse rows to `moves`, and return how many entries that took.

    A move is found to be shared if the rows list their shared moves in the same order, as sorted rows do.
    """
    begins, middles, ends, new_targets, new_rates = moves
    free = origin = starts[offsets[first]]
    for state in range(np.uint32(first), np.uint32(last)):
        lead, begins[state] = offsets[state], free
        # Start from the first pair's moves, and keep those that each other pair has too.
        for entry in range(starts[lead], starts[lead + ONE]):
            new_targets[free], new_rates[free] = targets[entry], rates[entry]
            free = np.uint32(free + ONE)
        for pair in range(lead + ONE, offsets[state + ONE]):
            kept, after = begins[state], starts[pair]
            for move in range(begins[state], free):
                for entry in range(after, starts[pair + ONE]):
                    if targets[entry] == new_targets[move] and rates[entry] == new_rates[move]:
                        new_targets[kept], new_rates[kept] = targets[entry], rates[entry]
                        kept, after = np.uint32(kept + ONE), np.uint32(entry + ONE)
                        break
            free = kept
        middles[state] = free
        for pair in range(lead, offsets[state + ONE]):
            waiting = begins[state]
            for entry in range(starts[pair], starts[pair + ONE]):
                if (
                    waiting < middles[state]
                    and targets[entry] == new_targets[waiting]
                    and rates[entry] == new_rates[waiting]
                ):
                    waiting = np.uint32(waiting + ONE)
                else:
                    new_targets[free], new_rates[free] = targets[entry], rates[entry]
                    free = np.uint32(free + ONE)
            ends[pair] = free
    return free - origin


@kernel
def improve(
    first: int, last: int, offsets: Ints, moves: Moves, cost: Floats, discount: float, h: Floats,
    margin: float, pairs: Ints, scores: Floats,
) -> tuple[int, float, float]:  # fmt: skip
    """Move each state to its best pair if that gains more than `margin`, and record the chosen scores.

    Returns the number of changes, the least score of any pair, and the greatest chosen score.
    """
    begins, middles, ends, targets, rates = moves
    changes, lowest, highest = 0, np.inf, -np.inf
    for state in range(np.uint32(first), np.uint32(last)):
        own, entry = h[state], np.uint64(begins[state])
        shared = -discount * own
        while entry < middles[state]:
            shared += rates[entry] * (h[targets[entry]] - own)
            entry += STEP
        best, kept, winner = np.inf, np.inf, pairs[state]
        for pair in range(offsets[state], offsets[state + ONE]):
            score = cost[pair]
            while entry < ends[pair]:
                score += rates[entry] * (h[targets[entry]] - own)
                entry += STEP
            kept = score if pair == pairs[state] else kept
            winner = pair if score < best else winner
            best = min(best, score)
        if best < kept - margin:
            pairs[state], kept = winner, best
            changes += 1
        scores[state] = kept + shared
        lowest, highest = min(lowest, best + shared), max(highest, kept + shared)
    return changes, lowest, highest


@kernel
def relax(
    first: int, last: int, offsets: Ints, moves: Moves, cost: Floats, discount: float, h: Floats,
    gain: float, backwards: bool,
) -> None:  # fmt: skip
    """One Gauss-Seidel sweep of value iteration: set each h so that the state's least score is `gain`.

    Threads may read each other's entries mid-sweep. Old or new, either is a valid estimate. A state that can
    stay for ever at about that gain is left alone, or every way out of it would look no better than staying.
    """
    begins, middles, ends, targets, rates = moves
    for k in range(first, last):
        state = np.uint32(first + last - 1 - k if backwards else k)
        own, entry, best, rests = h[state], np.uint64(begins[state]), np.inf, False
        shared, shared_outflow = -gain - discount * own, discount
        while entry < middles[state]:
            shared += rates[entry] * (h[targets[entry]] - own)
            shared_outflow += rates[entry]
            entry += STEP
        for pair in range(offsets[state], offsets[state + ONE]):
            score, outflow = cost[pair], shared_outflow
            while entry < ends[pair]:
                score += rates[entry] * (h[targets[entry]] - own)
                outflow += rates[entry]
                entry += STEP
            if outflow > 0:
                best = min(best, (score + shared) * (1 / outflow))
            else:
                rests |= score + shared <= 0.01 * abs(gain)
        h[state] = own + best if best < np.inf and not rests else own


@kernel
def extremes(
    first: int, last: int, offsets: Ints, starts: Ints, targets: Ints, rates: Floats, cost: Floats,
    discount: float, h: Floats, pairs: Ints,
) -> tuple[float, float]:  # fmt: skip
    """The two ends of `bellman.bracket`, with the same allowance for rounding, in one pass."""
    lowest, highest = np.inf, -np.inf
    for state in range(np.uint32(first), np.uint32(last)):
        for pair in range(offsets[state], offsets[state + ONE]):
            score, magnitude = cost[pair] - discount * h[state], abs(cost[pair]) + abs(discount * h[state])
            for entry in range(starts[pair], starts[pair + ONE]):
                term = rates[entry] * (h[targets[entry]] - h[state])
                score, magnitude = score + term, magnitude + abs(term)
            error = EPSILON * magnitude * (starts[pair + ONE] - starts[pair] + 4)
            if not np.isfinite(error):
                return -np.inf, np.inf
            lowest = min(lowest, score - error)
            highest = max(highest, score + error) if pair == pairs[state] else highest
    return lowest, highest

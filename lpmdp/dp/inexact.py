"""Policy iteration with inexact evaluation: the fast path for large models.

While the policy is still changing, solving its equation exactly is wasted work. Each step here

1. cuts the equation's residual tenfold by BiCGStab. A little extra discounting, which fades from step to
   step, keeps this correction well posed even for a policy that is multichain or nearly so;
2. runs a few Gauss-Seidel sweeps of value iteration. They smooth what BiCGStab leaves rough, and move a
   switching curve several states at once;
3. improves the policy.

This has no guarantee of its own. What it finds is accepted only if the Bellman bracket closes; otherwise
exact policy iteration carries on from its policy.
"""

from dataclasses import dataclass

import numpy as np

from lpmdp import progress
from lpmdp.dp import kernels
from lpmdp.dp.iterative import LUMPING, Krylov, arrays, patience, unsigned
from lpmdp.mdp.bellman import RESOLUTION
from lpmdp.mdp.model import FiniteMDP
from lpmdp.mdp.states import Floats, Ints
from lpmdp.threads import in_blocks

REDUCTION = 0.1
SWEEPS = 8
DAMPING, FADING = 0.01, 4.0
"""The extra discount rate starts at this share of a slow state's outflow, and falls by this each step."""
CARE = 3.0
"""A step that does not narrow the bracket makes the next solves this much more exact, which breaks cycles."""
STEPS, SETBACKS = 200, 25


@dataclass(frozen=True, eq=False)
class Iterate:
    pairs: Ints
    values: Floats
    scores: Floats
    """The score of each state's pair."""
    iterations: int
    converged: bool
    diagonal: Floats
    pivots: Floats


def search(mdp: FiniteMDP, pairs: Ints, values: Floats | None, tolerance: float) -> Iterate:
    size, discount, anchor = mdp.size, mdp.discount, mdp.anchor
    longest = int(np.diff(mdp.rates.indptr).max())
    krylov, scores = Krylov(size, min(size * longest, mdp.rates.nnz)), np.empty(size)
    pairs, h = pairs.astype(np.int32), np.zeros(size) if values is None else values - values[anchor]
    model = (unsigned(mdp.offsets), *arrays(mdp.rates), mdp.cost, discount, h)

    def improve(margin: float) -> tuple[int, float, float]:
        blocks = in_blocks(lambda a, b: kernels.improve(a, b, *model, margin, unsigned(pairs), scores), size)
        changes, lows, highs = zip(*blocks, strict=True)
        return sum(changes), min(lows), max(highs)

    _, lower, upper = improve(np.inf)
    floor = RESOLUTION * float(np.abs(np.minimum.reduceat(mdp.cost, mdp.offsets[:-1])).max()) / 2
    slow = _slow_rate(mdp)
    gain, changes, allowed = float(scores[anchor]), size, 0.0
    damping = DAMPING * slow * (1.0 if values is None else 0.01)
    best, narrowest, setbacks = (upper, pairs.copy(), h.copy()), np.inf, 0
    doubt = 0.0
    for iteration in range(1, STEPS + 1):
        krylov.load(mdp.rates, pairs, discount + damping, LUMPING, 1.0)
        # Once the policy has settled, aim straight at the tolerance.
        needed = min(REDUCTION, 0.05 * allowed / (upper - lower or 1.0))
        reduction = max(needed, 1e-7, REDUCTION / CARE**doubt if changes else 0.0)
        step, change, reached = krylov.solve(scores - gain, reduction, patience(size))
        if progress.out_of_time():
            break
        if not reached:
            damping, setbacks = max(damping * FADING**2, 1e-4 * slow), setbacks + 5
        else:
            gain += step + (discount + damping) * change[anchor]
            h += change - change[anchor]
            for sweep in range(SWEEPS if changes else 0):
                in_blocks(lambda a, b: kernels.relax(a, b, *model, gain, sweep % 2 == 0), size)  # noqa: B023
            allowed = max(tolerance * abs(gain + discount * h[mdp.start]), floor)
            changes, lower, upper = improve(allowed / 4)
            progress.report(f"policy iteration {iteration} on {size:,} states: {changes:,} actions changed")
            if upper - lower <= 0.9 * allowed and not changes:
                return Iterate(pairs, h, scores, iteration, True, krylov.diagonal - damping, krylov.pivots)
            if progress.is_timed() and upper < best[0]:
                best = upper, pairs.copy(), h.copy()
            damping /= FADING if changes else 100
            setbacks = 0 if upper - lower < 0.9 * narrowest else setbacks + (1 if changes else 8)
            doubt = min(doubt + 1, 8) if setbacks else max(doubt - 0.5, 0)
            narrowest = min(narrowest, upper - lower)
        if setbacks > SETBACKS or not np.isfinite(gain):
            break
    if progress.out_of_time():
        _, pairs, h = best
    return Iterate(pairs, h, scores, iteration, False, krylov.diagonal, krylov.pivots)


def _slow_rate(mdp: FiniteMDP) -> float:
    """An outflow near the least, from a sample of the pairs."""
    outflow = mdp.rates[np.arange(0, len(mdp.cost), 1 + len(mdp.cost) // 997)].sum(axis=1)
    return float(np.quantile(outflow[outflow > 0], 0.05)) if outflow.any() else 1.0

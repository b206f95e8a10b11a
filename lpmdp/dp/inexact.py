"""Policy iteration with inexact evaluation: the fast path for large models.

While the policy is still changing, solving its equation exactly is wasted work. Each step here

1. cuts the equation's residual fourfold by BiCGStab. A little extra discounting, which fades from step to
   step, keeps this correction well posed even for a policy that is multichain or nearly so;
2. runs a few Gauss-Seidel sweeps of value iteration. They smooth what BiCGStab leaves rough, and move a
   switching curve several states at once;
3. improves the policy.

A model that mixes quickly, such as a random one, needs none of that: plain sweeps are tried first,
for as long as they narrow the bracket quickly.

This has no guarantee of its own. What it finds is accepted only if the Bellman bracket closes; otherwise
exact policy iteration carries on from its policy.
"""

from collections.abc import Callable
from functools import partial
from math import ceil
from typing import Any

import numpy as np

from lpmdp import progress
from lpmdp.dp import sweeps
from lpmdp.dp.evaluation import occupation
from lpmdp.dp.factored import POLICY_SWEEPS
from lpmdp.dp.iterative import LUMPING, Krylov, arrays, patience, unsigned
from lpmdp.mdp.bellman import RESOLUTION, Potential
from lpmdp.mdp.model import FiniteMDP
from lpmdp.mdp.policy import Policy
from lpmdp.mdp.solution import FiniteEvaluation
from lpmdp.mdp.states import Floats, Ints
from lpmdp.threads import in_blocks

QUICK = 0.8
"""Value iteration goes on while each sweep narrows the bracket to less than this share."""
REDUCTION = 0.25
SWEEPS, LATE_SWEEPS = 6, 2
"""The second applies once fewer than one state in a hundred changes its action."""
DAMPING, FADING = 0.015, 4.0
"""The extra discount rate starts at this share of a slow state's outflow, and falls by this each step."""
BLOWN = 3.0
"""A step that widens the bracket this much met a policy that is nearly multichain, so the discount rises."""
CARE = 2.0
"""A step that does not narrow the bracket makes the next solves this much more exact, which breaks cycles."""
USUAL_ACTIONS = 5
USUAL_ENTRIES = 20
"""A state with more moves than this makes a sweep dear beside a solve, so there are fewer in proportion."""
STEPS, SETBACKS = 200, 25
SHRUNK, LONG_ROW = 0.7, 30
"""Shared moves are kept once if that leaves at most this share, and rows are short enough to compare."""


def plain_moves(mdp: FiniteMDP) -> sweeps.Moves:
    """The MDP's rows as they are, with nothing shared."""
    starts, targets, rates = arrays(mdp.rates)
    begins = starts[mdp.offsets[:-1]]
    return begins, begins, starts[1:], targets, rates


def shared_moves(mdp: FiniteMDP) -> sweeps.Moves | None:
    """A copy that holds a state's shared moves once, unless a sample shows that it would save little."""
    pairs, entries = mdp.rates.shape[0], mdp.rates.nnz
    if entries > LONG_ROW * pairs:
        return None
    # Memory that is never written is never taken.
    begins, middles, ends, targets = (np.empty(n, np.uint32) for n in (mdp.size, mdp.size, pairs, entries))
    moves = begins, middles, ends, targets, np.empty(entries)
    model = unsigned(mdp.offsets), *arrays(mdp.rates), moves
    first, last = mdp.size // 2, min(mdp.size // 2 + 1000, mdp.size)
    if sweeps.share(first, last, *model) > SHRUNK * np.ptp(mdp.rates.indptr[mdp.offsets[[first, last]]]):
        return None
    in_blocks(lambda *block: sweeps.share(*block, *model), mdp.size)
    return moves


class InexactIteration:
    """The present policy, values and gain, and the range of their scores."""

    def __init__(self, mdp: FiniteMDP, pairs: Ints, values: Floats | None, tolerance: float) -> None:
        self.mdp, self.tolerance, self.warm = mdp, tolerance, values is not None
        self.pairs, self.scores = pairs.astype(np.int32), mdp.cost[pairs]
        self.h = np.zeros(mdp.size) if values is None else values - values[mdp.anchor]
        self.moves, self.weight = plain_moves(mdp), max(mdp.rates.nnz / mdp.size / USUAL_ENTRIES, 1.0)
        self.floor = RESOLUTION * float(np.abs(self.scores).max()) / 2
        self.best = (np.inf, self.pairs, self.h)
        self.iterations, self.changes, self.gain, self.width = 0, 0, 0.0, np.inf
        outflow = mdp.rates[np.arange(0, len(mdp.cost), 1 + len(mdp.cost) // 997)].sum(axis=1)
        outflow = outflow[outflow > 0] if outflow.any() else np.ones(1)
        self.slow, self.fast = float(np.quantile(outflow, 0.05)), float(outflow.max())

    def run(self) -> bool:
        """Whether the policy settled with its bracket inside the tolerance."""
        return (not self.warm and self._iterate_values()) or self._iterate_policies()

    @property
    def _allowed(self) -> float:
        return max(
            self.tolerance * abs(self.gain + self.mdp.criterion.discount * self.mdp.at_start(self.h)),
            self.floor,
        )

    @property
    def _settled(self) -> bool:
        return self.width <= 0.9 * self._allowed and not self.changes

    def _in_blocks(self, kernel: Callable[..., Any], *arguments: Any) -> list[Any]:
        mdp = self.mdp
        model = unsigned(mdp.offsets), self.moves, mdp.cost, mdp.criterion.discount, self.h
        return in_blocks(lambda first, last: kernel(first, last, *model, *arguments), mdp.size, self.weight)

    def _improve(self, margin: float) -> None:
        blocks = self._in_blocks(sweeps.improve, margin, unsigned(self.pairs), self.scores)
        changes, lows, highs = zip(*blocks, strict=True)
        self.changes, self.width = sum(changes), max(highs) - min(lows)
        if progress.is_timed() and max(highs) < self.best[0]:
            self.best = max(highs), self.pairs.copy(), self.h.copy()

    def _relax(self, count: int) -> None:
        for sweep in range(ceil(count / self.weight)):
            progress.checkpoint()
            self._in_blocks(sweeps.relax, self.gain, sweep % 2 == 0)

    def _step(self, scores: Floats) -> None:
        self.h += (scores - scores[self.mdp.anchor]) / (self.fast + self.mdp.criterion.discount)

    def _follow(self, count: int) -> None:
        chain, cost = self.mdp.rates[self.pairs], self.mdp.cost[self.pairs]
        leaving = chain @ np.ones(len(cost)) + self.mdp.criterion.discount
        for _ in range(count):
            self._step(cost + chain @ self.h - leaving * self.h)

    def _iterate_values(self) -> bool:
        first, anchor, previous, slow_sweeps = self.pairs.copy(), self.mdp.anchor, np.inf, 0
        self.width = float(np.ptp(self.scores))
        # Where states have many actions, sweeps under one policy are cheap, and it takes longer to settle.
        count = int(np.clip(len(self.mdp.cost) // self.mdp.size - USUAL_ACTIONS, 0, POLICY_SWEEPS))
        while slow_sweeps < 2 + count:
            progress.checkpoint()
            self._step(self.scores)
            if self.iterations and count:
                self._follow(count)
            previous, self.gain = self.width, float(self.scores[anchor])
            self._improve(self._allowed / 4)
            self.iterations += 1
            # The gain here is only as good as the bracket, so aim a little inside the tolerance.
            if self.width <= 0.3 * self._allowed and not self.changes:
                self.gain = float(self.scores.mean())
                return True
            slow_sweeps += not self.width < QUICK * previous
        if self.iterations < 6:
            self.pairs[:], self.h[:], self.iterations = first, 0.0, 0
        return False

    def _iterate_policies(self) -> bool:
        mdp, anchor = self.mdp, self.mdp.anchor
        self.moves = shared_moves(mdp) or self.moves
        krylov = Krylov(mdp.size, min(mdp.size * int(np.diff(mdp.rates.indptr).max()), mdp.rates.nnz))
        self._improve(np.inf)
        if self.warm:
            # Values that were carried over are rough where states were added.
            self.gain = float(self.scores[anchor])
            self._relax(SWEEPS)
            self._improve(self._allowed / 4)
        self.gain, self.changes = float(self.scores[anchor]), mdp.size
        damping, narrowest = DAMPING * self.slow * (0.1 if self.warm else 1.0), np.inf
        setbacks, tightening = 0, 0.0
        while self.iterations < STEPS and setbacks <= SETBACKS:
            progress.checkpoint()
            self.iterations += 1
            krylov.load(mdp.rates, self.pairs, mdp.criterion.discount + damping, LUMPING, 1.0)
            # Once the policy has settled, aim straight at the tolerance.
            needed = min(REDUCTION, 0.1 * self._allowed / (self.width or 1.0))
            reduction = max(needed, 1e-7, REDUCTION / CARE**tightening if self.changes else 0.0)
            step, change, reached = krylov.solve(self.scores - self.gain, reduction, patience(mdp.size))
            if not reached:
                damping, setbacks = max(damping * FADING**2, 1e-4 * self.slow), setbacks + 5
                continue
            self.h += change
            self.gain += step + damping * change[anchor] + mdp.criterion.discount * self.h[anchor]
            self.h -= self.h[anchor]
            if self.changes:
                self._relax(SWEEPS if self.changes > mdp.size / 100 else LATE_SWEEPS)
            before = self.width
            self._improve(self._allowed / 4)
            progress.report(
                f"policy iteration {self.iterations} on {mdp.size:,} states: {self.changes:,} actions changed"
            )
            if self._settled:
                self.gain = float(np.clip(self.gain, self.scores.min(), self.scores.max()))
                return True
            if self.width > BLOWN * before:
                damping = min(damping * FADING, DAMPING * self.slow)
            else:
                damping /= FADING if self.changes else 100
            setbacks = 0 if self.width < 0.9 * narrowest else setbacks + (1 if self.changes else 8)
            tightening = min(tightening + 1, 14) if setbacks else max(tightening - 0.5, 0)
            narrowest = min(narrowest, self.width)
        return False

    def evaluation(self) -> FiniteEvaluation:
        policy = Policy(self.mdp, self.pairs)
        return FiniteEvaluation(
            policy,
            np.full(self.mdp.size, self.gain),
            Potential.of(self.h),
            partial(occupation, policy, iterate=True),
        )

    def bracket(self) -> tuple[float, float]:
        """From the MDP's own rows, so it does not depend on `moves`."""
        mdp = self.mdp
        model = unsigned(mdp.offsets), *arrays(mdp.rates), mdp.cost, mdp.criterion.discount, self.h
        blocks = in_blocks(lambda *block: sweeps.extremes(*block, *model, unsigned(self.pairs)), mdp.size)
        lows, highs = zip(*blocks, strict=True)
        return mdp.criterion.bracket(min(lows), max(highs), mdp.at_start(self.h))

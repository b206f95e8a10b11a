"""The least score c + Q h - alpha h among all the pairs whose state is clamped to each of h's states.

Each term of the score is an array over the axes that it reads, and is at most the true term throughout each
product of pieces. The choices are minimised out one at a time, so those that share no term never multiply.
NaN marks an action that is surely not allowed, and `fmin` passes over it.
"""

from collections.abc import Sequence
from functools import reduce

import numpy as np

from lpmdp.bounds.bound import NoBound
from lpmdp.bounds.relaxation.budget import CALL, Budget
from lpmdp.bounds.relaxation.costs import ROUNDING, least_cost
from lpmdp.bounds.relaxation.pieces import Pieces
from lpmdp.bounds.relaxation.targets import Targets
from lpmdp.bounds.relaxation.terms import Move, Terms
from lpmdp.mdp.states import Floats


class Drift:
    """One move's term: rate (E h(target) - h), at whichever end of the rate's interval makes it less."""

    def __init__(self, move: Move, pieces: Pieces) -> None:
        self.targets = Targets(move, pieces)
        self.slowest, self.fastest = (np.maximum(end, 0) for end in pieces.enclose(move.rate))
        self.is_known = np.array_equal(self.slowest, self.fastest)
        self.pace = float(np.where(np.isinf(self.fastest), self.slowest, self.fastest).max())
        """The greatest rate that can appear in a finite term."""
        self.rate_axes = _axes(self.slowest)
        self.own: tuple[int, ...] = ()
        """The choices that bear on this move's target and on nothing else."""

    def is_endless_at(self, axis: int, end: int) -> bool:
        return axis in self.rate_axes and bool(np.isinf(self.fastest.take(end, axis)).any())

    def __call__(self, h: Floats, error: float) -> Floats:
        after = self.targets(h)
        rise = (after.min(axis=self.own, keepdims=True) if self.own else after) - h
        if self.targets.is_random:
            rise -= error
        return rise * (self.slowest if self.is_known else np.where(rise < 0, self.fastest, self.slowest))


class Relaxation:
    def __init__(self, terms: Terms, kept: Sequence[str], width: int, budget: Budget) -> None:
        """Raises `DoesNotFit`, or `NoBound` if some cost has no lower limit on these pieces."""
        self.terms, self.pieces = terms, Pieces(terms, kept, width, budget)
        pieces = self.pieces
        self.boxes = {name: pieces.boxes[name] for name in kept}
        self.shape = pieces.shape[len(pieces.choices) :]
        moves = [move for move in terms.moves if set(kept) & set(move.update)]
        self._drifts = [Drift(move, pieces) for move in moves]
        self.pace = terms.discount + sum(drift.pace for drift in self._drifts)
        self.fast_walls = [
            (k, end)
            for k, name in enumerate(kept)
            for end in (0, -1)
            if np.isinf(terms.ranges[name][end])
            and any(drift.is_endless_at(pieces.names.index(name), end) for drift in self._drifts)
        ]
        """The axis of h, and the end of it, at each wall beyond which some rate has no limit."""
        barred = [np.where(pieces.enclose(own).may_be_true, 0.0, np.nan) for own in terms.conditions]
        barred = [term for term in barred if np.isnan(term).any()]
        costs = [least_cost(cost, pieces) for cost in terms.costs]
        self._fixed = _merged([*barred, *costs])
        self.work = self._planned()
        """Of one call of `scores`."""
        budget.spend(self.work)
        for premise in terms.premises:
            if (self._least([*barred, -1.0 * pieces.enclose(premise).may_be_zero]) < 0).any():
                raise NoBound("the ticks of its durations are not proved exact in every state")
        if np.isneginf(self._least(self._fixed)).any():
            key = next(cost.key for cost, own in zip(terms.costs, costs, strict=True) if np.isinf(own).any())
            raise NoBound(f"no limit is found to what {key} can gain in distant states or rare outcomes")

    def _planned(self) -> float:
        """Finds each move's own choices, and goes through `_least` with sets of axes for arrays."""
        pieces, choices = self.pieces, set(self.pieces.choices)
        states, terms, work = set(range(len(pieces.shape))) - choices, [*map(_axes, self._fixed)], 0.0
        read = [*terms, *(axes for d in self._drifts for axes in (d.rate_axes, set(d.targets.axes)))]
        for drift in self._drifts:
            drift.own = tuple(
                k for k in drift.targets.axes if k in choices and sum(k in own for own in read) == 1
            )
            terms.append(states | drift.rate_axes | set(drift.targets.axes) - set(drift.own))
            pieces.budget.hold(3 * pieces.size(terms[-1]))
            work += drift.targets.work + pieces.size(drift.targets.axes) + 3 * (pieces.size(terms[-1]) + CALL)
        for axis in pieces.choices:
            if bucket := [own for own in terms if axis in own]:
                joint = set[int]().union(*bucket)
                pieces.budget.hold(3 * pieces.size(joint))
                work += (len(bucket) + 1) * (pieces.size(joint) + CALL)
                terms = [*(own for own in terms if axis not in own), joint - {axis}]
        return work + (len(terms) + 10) * (pieces.size(states) + CALL)

    def _least(self, terms: Sequence[Floats]) -> Floats:
        for axis in self.pieces.choices:
            if bucket := [term for term in terms if term.shape[axis] > 1]:
                self.pieces.budget.hold(self.pieces.size(set[int]().union(*map(_axes, bucket))))
                least = np.fmin.reduce(_sum(bucket), axis=axis, keepdims=True)
                terms = [*(term for term in terms if term.shape[axis] == 1), least]
        return _sum([np.zeros((1,) * len(self.pieces.shape)), *terms])

    def scores(self, h: Floats) -> Floats:
        """They allow for rounding. A state in which no action is allowed has NaN."""
        error = 2 * ROUNDING * float(np.abs(h).max())
        least = self._least([*self._fixed, *(drift(h, error) for drift in self._drifts)])
        return least[(0,) * len(self.pieces.choices)] - (self.terms.discount * h + self.pace * error)

    def bound(self, h: Floats, least_score: float) -> float:
        if not self.terms.discount:
            return least_score
        start = tuple(box.index(self.terms.start[name]) for name, box in self.boxes.items())
        return float(h[start]) + least_score / self.terms.discount


def _axes(term: Floats) -> set[int]:
    return {axis for axis, count in enumerate(term.shape) if count > 1}


def _sum(terms: Sequence[Floats]) -> Floats:
    return reduce(np.add, sorted(terms, key=np.size))


def _merged(terms: Sequence[Floats]) -> list[Floats]:
    """Each term is added to a larger one that has all its axes, if there is one."""
    merged: list[Floats] = []
    for term in sorted(terms, key=np.size, reverse=True):
        k = next((k for k, other in enumerate(merged) if _axes(term) <= _axes(other)), None)
        if k is None:
            merged.append(term)
        else:
            merged[k] = merged[k] + term
    return merged

"""Look beyond the solved states for places that could change the answer.

From some typical states, lines run outward along each variable. The model is worked out on them wherever its
declaration changes, and at doubling distances in between. A place matters if there the process could

    save     pay less than the answer, and less than the costs well inside the edge lead one to expect;
    rest     stay for ever, and pay less than the answer;
    pay      meet costs so much above that expectation that even a rare visit counts;
    stray    no longer be brought back, by any action.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from math import inf
from typing import Any, Protocol

import numpy as np

from lpmdp.mdp.chain import reached
from lpmdp.mdp.dynamics import Dynamics
from lpmdp.mdp.solution import FiniteSolution
from lpmdp.mdp.states import Batch, Floats, Ints, Mask, Region
from lpmdp.truncation.audit import Audit
from lpmdp.truncation.expansion import Expansion

TYPICAL, MODES = 12, 6
"""The lines start from so many states drawn by their share of time, and from the busiest of so many modes."""
FARTHEST = 10**9
WORK = 200_000
"""A line ends where one level has this many moves, since the model could hardly be solved there."""
ROUNDING = 1e-9


class Whole(Protocol):
    """What a declaration says about all of its states."""

    @property
    def instability(self) -> str | None: ...

    @property
    def lyapunov(self) -> Any: ...

    def changes(self, pair: tuple[Batch, Batch], axis: int, levels: Ints) -> Ints: ...


@dataclass(frozen=True)
class Place:
    levels: dict[int, float]
    """The value of each variable that is far out there. It is infinite if the place has no end."""
    cause: str
    """What could happen there, as a clause."""
    strays: bool = False

    def said(self, dynamics: Dynamics) -> str:
        def part(k: int, level: float) -> str:
            axis = dynamics.axes[k]
            if abs(level) == inf:
                return f"{axis.name} {'rises' if level > 0 else 'falls'} without limit"
            return f"{axis.name} = {axis.label(int(level))}"

        return f"where {' and '.join(part(*own) for own in self.levels.items())}: there {self.cause}"


def changes_beyond(expansion: Expansion, whole: Whole) -> bool:
    """Whether some variable can leave the range that it has in these states, and the model changes there."""
    start = int(expansion.states.locate(tuple(expansion.dynamics.start))[0])
    pair = expansion.dynamics.start, expansion.pairs.actions(expansion.offsets[[start]])
    return any(
        len(whole.changes(pair, k, np.sort(expansion.states.box[k][side > 0] + side * 2 ** np.arange(30))))
        for k, side in _open_sides(expansion)
    )


def _open_sides(expansion: Expansion) -> Iterator[tuple[int, int]]:
    """The directions in which some move goes further than any solved state."""
    for k, (outside, (low, high)) in enumerate(zip(expansion.outside, expansion.states.box, strict=True)):
        if not expansion.dynamics.axes[k].is_mode:
            yield from ((k, side) for side, far in ((-1, outside < low), (1, outside > high)) if far.any())


@dataclass(frozen=True)
class _Line:
    """Levels by typical states: the best that any action offers."""

    cost: Floats
    resting: Floats
    """The least cost of an action that does not move back on average."""
    drift: Floats
    """The least mean rate of moving outward."""
    stride: Floats
    """The longest move outward."""
    pace: Floats
    """The greatest total rate."""


@dataclass(frozen=True)
class _Ray:
    """A line along one variable, as it lies to the solved states."""

    axis: int
    side: int
    levels: Ints
    distances: Ints
    """Of each level from the last solved one. They are positive beyond it."""
    edge: int
    """The place of that one among the levels."""
    line: _Line
    reach: Floats
    is_new: Mask
    """The levels outside the box that has been searched."""

    @cached_property
    def expected(self) -> Floats:
        """The costs, if they went on as they do at the edge."""
        cost, at = self.line.cost, self.edge
        return cost[at] + self.distances[:, None] * (cost[at] - cost[at - 1] if at else 0.0)

    @cached_property
    def noise(self) -> Floats:
        return ROUNDING * (np.abs(self.line.cost) + np.abs(self.expected))

    @property
    def matters(self) -> Mask:
        return (self.distances > 0) & self.is_new & (self.reach > 0)


class Survey:
    """The states beyond those of one answer. `searched` is a box in which all reachable ones were solved."""

    def __init__(self, audit: Audit, whole: Whole, constraints: Any, searched: Region | None) -> None:
        self.audit, self.whole, self.searched = audit, whole, searched
        self.expansion, self.criterion = audit.edge.expansion, audit.edge.mdp.criterion
        self.dynamics, evaluation = self.expansion.dynamics, audit.evaluation
        prices = evaluation.constraints if isinstance(evaluation, FiniteSolution) else ()
        self._prices = [
            (own.name, (1 if own.at_least is None else -1) * price / self.criterion.span)
            for own, (_, price) in zip(constraints, prices, strict=False)
            if price and isinstance(own.measure, str)
        ]
        states = self._typical()
        self.points = self.expansion.points[:, states]
        self.actions = self.expansion.pairs.actions(evaluation.policy.pairs[states])
        self.level = inf if self.criterion.ends else evaluation.own_cost / self.criterion.span

    @cached_property
    def _met(self) -> Mask:
        """The points outside that the policy can come to, however rarely."""
        policy = self.audit.evaluation.policy
        return self.audit.leaves(reached(policy.flows, policy.mdp.starts)) > 0

    def _typical(self) -> Ints:
        time, points = self.audit.time * ~self.audit.edge.mdp.ended, self.expansion.points
        drawn = np.searchsorted(time.cumsum(), (np.arange(TYPICAL) + 0.5) / TYPICAL * time.sum())
        order = np.argsort(-time, kind="stable")
        order = order[~self.audit.edge.mdp.ended[order]]
        modes = points[[axis.is_mode for axis in self.dynamics.axes]][:, order].astype(np.int64)
        firsts = np.unique(np.arange(1, len(modes) + 1) ** 7 @ modes, return_index=True)[1]
        return np.append(
            drawn, order[firsts[np.linspace(0, len(firsts) - 1, min(MODES, len(firsts))).astype(int)]]
        )

    def places(self, allowed: float) -> Iterator[Place]:
        """`allowed` is the error that the tolerance allows in the cost."""
        corner: dict[int, Ints] = {}
        for k, side in _open_sides(self.expansion):
            levels, changes = self._levels(k, side)
            line = self._line(k, side, levels)
            yield from self._on_line(k, side, levels[: len(line.cost)], line, allowed)
            corner[k] = np.append(corner.get(k, changes[:0]), changes)
        if self.audit.optimises:
            yield from self._at_corners({k: changes for k, changes in corner.items() if len(changes)})

    def _levels(self, k: int, side: int) -> tuple[Ints, Ints]:
        """Values of a variable from the middle outward, and those of them at which the model changes."""
        axis, edge = self.dynamics.axes[k], self.expansion.states.box[k][side > 0]
        end, middle = axis.high if side > 0 else axis.low, int(np.median(self.points[k, :TYPICAL]))
        width, last = max(abs(edge - middle), 2), abs((side * FARTHEST if end is None else end) - middle)
        ladder = np.concatenate(
            [[0], width * 2.0 ** np.arange(-3, 31), abs(edge - middle) + np.arange(-1, 2)]
        )
        levels = middle + side * np.unique(np.ceil(ladder).clip(0, last)).astype(np.int64)
        pairs = ((self.points[:, [j]], self.actions[:, [j]]) for j in (TYPICAL // 2, -1))
        changes = np.concatenate([self.whole.changes(pair, k, levels) for pair in pairs])
        changes = np.unique(changes[side * (changes - middle) > 1])
        return np.union1d(levels, changes)[::side], changes

    def _line(self, k: int, side: int, levels: Ints) -> _Line:
        """As far out as the model makes sense. A user's function may fail in any way on states so strange."""
        parts, first, count = [], 0, 8
        while first < len(levels) and count:
            points = np.tile(self.points, len(some := levels[first : first + count]))
            points[k] = some.repeat(self.points.shape[1])
            figures = None
            with suppress(Exception):
                figures, moves = self._best(points, k, side)
            if figures is None:
                count //= 2
                continue
            parts.append(figures.reshape(len(figures), len(some), -1))
            first, count = first + count, min(2 * count, WORK // (moves // len(some) + 1))
        return _Line(*np.concatenate([np.zeros((5, 0, self.points.shape[1])), *parts], axis=1))

    def _best(self, points: Batch, k: int, side: int) -> tuple[Floats, int]:
        owners, actions = self.dynamics.pairs(points)
        states, firsts = points[:, owners], np.searchsorted(owners, np.arange(points.shape[1]))
        cost = self._cost(states, actions)
        kinds, kind = self.dynamics.alike(states, actions) or (np.arange(len(owners)),) * 2
        moves = self.dynamics.moves(states[:, kinds], actions[:, kinds])
        sizes = side * (moves.targets[k].astype(float) - states[k, kinds[moves.pairs]])
        drift, pace, spread = (
            np.bincount(moves.pairs, moves.rates * x, len(kinds))[kind] for x in (sizes, 1.0, np.abs(sizes))
        )
        longest = np.full(len(kinds), -inf)
        np.maximum.at(longest, moves.pairs, sizes)
        # Pairs that are alike have the same targets, but may start from different states.
        lead = side * (states[k, kinds[kind]].astype(float) - states[k])
        drift, stride = drift + lead * pace + ROUNDING * spread, (longest[kind] + lead).clip(0)
        least = np.minimum.reduceat([cost, np.where(drift >= 0, cost, inf), drift], firsts, axis=1)
        return np.vstack([least, np.maximum.reduceat([stride, pace], firsts, axis=1)]), len(moves)

    def _cost(self, states: Batch, actions: Batch) -> Floats:
        """With the constraints at their shadow prices."""
        measured = (price * self.dynamics.measure(name, states, actions) for name, price in self._prices)
        return sum(measured, self.dynamics.cost(states, actions))

    def _on_line(self, k: int, side: int, levels: Ints, line: _Line, allowed: float) -> Iterator[Place]:
        edge = self.expansion.states.box[k][side > 0]
        if (at := int(np.searchsorted(side * levels, side * edge))) >= len(levels) - 1:
            return
        reach, is_new = self._reach(levels, line, at), ~self._is_searched(k, levels)
        ray = _Ray(k, side, levels, side * (levels - edge), at, line, reach, is_new)
        if self.audit.optimises:
            yield from self._saving(ray, allowed)
            if self.criterion.has_gain and reach[-1] > 0:
                yield from self._resting(ray, allowed)
        if (side * self.audit.steps[k, self._met] > 0).any():
            yield from self._paying(ray, allowed)
            if not (self.criterion.discount or self.criterion.stages):
                yield from self._straying(ray)

    def _saving(self, ray: _Ray, allowed: float) -> Iterator[Place]:
        """A saving just inside the edge is mostly cut off, so the outer third counts as not solved."""
        distances, cost = ray.distances, ray.line.cost
        inner = max(int(np.searchsorted(distances, distances[0] / 3, "right")) - 1, 0)
        before = max(inner - 1, 0)
        fall = np.minimum(cost[inner] - cost[before], 0) / max(distances[inner] - distances[before], 1)
        usual = cost[inner] + (distances - distances[inner])[:, None] * fall
        saving = (np.minimum(usual, self.level) - cost - ray.noise).max(axis=1)
        counts = (
            ray.is_new & (distances > distances[inner]) & (saving * ray.reach * self.criterion.span > allowed)
        )
        for level in ray.levels[counts][:1]:
            yield Place({ray.axis: level}, f"the {self.audit.edge.mdp.objective} is better than here")

    def _resting(self, ray: _Ray, allowed: float) -> Iterator[Place]:
        resting, rounding = ray.line.resting[:, :TYPICAL].mean(axis=1), ray.noise[ray.edge].max()
        # If the costs ignore this variable, the typical states' own mean is the fairer comparison.
        is_free = np.ptp(ray.line.cost, axis=0).max() <= rounding
        level = self._cost(self.points, self.actions)[:TYPICAL].mean() if is_free else self.level
        if resting[-1] <= resting[ray.edge] + rounding and resting[-1] < level - allowed:
            rate = self.dynamics.sign * resting[-1]
            yield Place(
                {ray.axis: self._end(ray)}, f"the process could stay, at about {rate:.4g} per unit time"
            )

    def _paying(self, ray: _Ray, allowed: float) -> Iterator[Place]:
        """The tail is taken to fall half as fast as it has from the middle to the edge."""
        further = ray.distances.clip(0) / max(-ray.distances[0], 1)
        rarity = min(self.audit.leaving, 1.0) ** (1 + further / 2) * ray.reach
        excess = (ray.line.cost - ray.expected - ray.noise).max(axis=1)
        for level in ray.levels[ray.matters & (excess * rarity * self.criterion.span > allowed)][:1]:
            yield Place({ray.axis: level}, "a visit is very dear")

    def _straying(self, ray: _Ray) -> Iterator[Place]:
        """The far end of the last stretch of outward drift, if nearer in the drift is inward."""
        outward = ray.line.drift[:, :TYPICAL].mean(axis=1) >= 0
        for j in np.flatnonzero(outward & (np.cumsum(~outward) > 0) & ray.matters)[-1:] + 1:
            level = ray.levels[j] if j < len(ray.levels) else self._end(ray)
            yield Place({ray.axis: level}, "no action brings it back", strays=True)

    def _end(self, ray: _Ray) -> float:
        axis = self.dynamics.axes[ray.axis]
        return ray.side * inf if (axis.high if ray.side > 0 else axis.low) is None else ray.levels[-1]

    def _reach(self, levels: Ints, line: _Line, edge: int) -> Floats:
        """The greatest discount factor with which each level can be reached from the edge; 0 if it cannot."""
        strides, paces = line.stride.max(axis=1), line.pace.max(axis=1)
        with np.errstate(divide="ignore", invalid="ignore"):
            steps = np.abs(np.diff(levels)) / np.maximum(strides[1:], strides[:-1])
            alpha = self.criterion.discount
            losses = (
                alpha
                if self.dynamics.time == "discrete"
                else alpha / (np.maximum(paces[1:], paces[:-1]) + alpha)
            )
            logs = np.where(steps < inf, steps * np.log1p(-losses), -inf)
        steps[:edge], logs[:edge] = 0, 0
        in_time = np.append(0, steps.cumsum()) <= (self.criterion.stages or inf)
        return np.exp(np.append(0, logs.cumsum())) * in_time

    def _is_searched(self, k: int, levels: Ints) -> Any:
        low, high = self.searched[k] if self.searched else (0, -1)
        return (low <= levels) & (levels <= high)

    def _at_corners(self, changes: dict[int, Ints]) -> Iterator[Place]:
        """A saving may need several variables to be far out at once. Each goes to its furthest change."""
        levels = {k: int(own[np.abs(own - self.points[k, 0]).argmax()]) for k, own in changes.items()}
        if len(levels) < 2 or all(self._is_searched(k, np.array(level)) for k, level in levels.items()):
            return
        far = self.points.copy()
        far[list(levels)] = np.array([*levels.values()])[:, None]
        if (self.expansion.states.locate(tuple(far)) >= 0).all():
            return
        with suppress(Exception):
            there, here = (self._best(points, 0, 1)[0][0] for points in (far, self.points))
            if there.min() < min(here.min(), self.level) - ROUNDING * np.abs(here).max():
                yield Place(dict(levels), f"the {self.audit.edge.mdp.objective} is better than here")

"""Discrete-event simulation of one machine that serves several classes, with no truncation.

Each class has a level, which its demand lowers and its production raises. A demand at the class's floor is
lost. Demands and job sizes come from one random stream each, so two policies under one seed meet the same
demands and the same jobs. A preempted job resumes where it stopped.

An index rule is worked out at each event. A function is asked once in each state that is met, and so is any
rule for many classes. Other rules are tabulated on a box that grows as the levels need it.

In the equivalent model (section 2.3 of de Véricourt, Karaesmen and Dallery) the machine instead completes
activities at the sum of all production rates, and one spent on class i yields a part with probability
mu_i over that sum.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np

from lpmdp.compiling import compiled
from lpmdp.errors import UnstableError, choice
from lpmdp.mdp.dynamics import NO_ACTION
from lpmdp.mdp.states import Coordinates, Floats, Grid, Ints
from lpmdp.rules.decisions import Decide, Decisions, as_batch, left_out
from lpmdp.rules.index import IndexRule
from lpmdp.rules.labelled import ByLabel
from lpmdp.simulation.sampling import Sampling

NO_FLOOR = -(2**62)
NO_ANSWER = 2**30
DRAWS = 4096
TABLE_LIMIT = 25_000_000
TABULATED_CLASSES = 4
MEMORY_BITS = 22
"""The actions of up to 2 to this power states are remembered."""
IN_ORDER, BY_TABLE, BY_INDEX, BY_MEMORY = range(4)
DONE, NEEDS_DRAWS, NEEDS_ROOM, NEEDS_ACTION = range(4)
STOCK, BACKLOG, IN_STOCK, BUSY, LOST, CHANGEOVERS = range(6)


@dataclass(frozen=True, eq=False)
class Queue:
    """A machine and its rule, as the simulator sees them. Rates and levels are listed by class."""

    demand_rates: Sequence[float]
    production_rates: Sequence[float]
    start: Sequence[int]
    floors: Sequence[int]
    ceilings: Sequence[int]
    """The greatest level that a class can have; `-NO_FLOOR` if there is none."""
    discount: float
    decide: Decide | None
    """The decisions at some levels. None serves jobs in order of arrival, up to `targets`."""
    targets: Sequence[int] = ()


def observe(queue: Queue, sampling: Sampling) -> Floats:
    """Observations by statistic by class: the time averages of STOCK to BUSY, and the rates of the rest.

    A changeover to a class is counted when the machine starts on it, and last worked on another.
    """
    equivalent = choice("variant", sampling.variant or "original", ("original", "equivalent")) == "equivalent"
    simulator = _Simulator(queue, equivalent)
    observations, path = [], []
    for stretch in sampling.stretches(2 * sum(queue.demand_rates), queue.discount):
        if stretch.seeds:
            simulator.restart(stretch.seeds)
        totals = simulator.advance(stretch.duration)
        if stretch.counts:
            weight = queue.discount if queue.discount else 1 / stretch.duration
            observations.append(weight * totals)
            path.append(simulator.levels.copy())
    if simulator.mode in (BY_INDEX, BY_MEMORY) and not queue.discount:
        _require_stable(np.array(path), np.multiply(queue.demand_rates, stretch.duration * len(path)))
    return np.array(observations)


def _require_stable(path: Ints, demands: Floats) -> None:
    """Refuse a run in which a level moved steadily away, further than chance takes it in so many demands."""
    quarters = np.abs(path[[len(path) * k // 4 - 1 for k in range(1, 5)]])
    grows = (np.diff(quarters, axis=0) > 0).all(axis=0) & (quarters[-1] > 200 + 10 * np.sqrt(demands))
    if grows.any():
        raise UnstableError(
            f"The simulated levels reached {tuple(path[-1].tolist())} and kept growing, so the policy is "
            "unstable. Make it serve every queue that grows, and stop at some stock."
        )


def _mode(queue: Queue) -> int:
    if queue.decide is None:
        return IN_ORDER
    if isinstance(queue.decide, IndexRule):
        return BY_INDEX
    asked = isinstance(queue.decide, ByLabel) or len(queue.start) > TABULATED_CLASSES
    return BY_MEMORY if asked else BY_TABLE


class _Simulator:
    """Owns the kernel's arrays, and refills or enlarges them when the kernel asks."""

    def __init__(self, queue: Queue, equivalent: bool) -> None:
        self.queue, self.equivalent, self.count = queue, equivalent, len(queue.start)
        self.low = np.maximum(np.minimum(queue.start, 0) - 8, queue.floors)
        self.high = np.minimum(np.add(queue.start, 8), queue.ceilings)
        self.draws = np.empty((2 * self.count + 1, DRAWS))
        self.means = np.array([1 / rate if rate else np.inf for rate in queue.demand_rates], dtype=float)
        self.rates, self.floors = np.array(queue.production_rates, dtype=float), np.array(queue.floors)
        self.thresholds, self.lotteries = np.zeros((16, self.count + 1)), 0
        self.table, self.strides = np.zeros(0, dtype=np.int32), np.zeros(self.count, dtype=np.int64)
        self.mode, self.keys = _mode(queue), np.zeros(0, dtype=np.int64)
        self.indices, self.slope = np.zeros((0, 0)), 0.0
        if isinstance(queue.decide, IndexRule):
            self.indices, self.slope = queue.decide.table, queue.decide.slope
        if self.mode == BY_MEMORY:
            # A state's key is its levels times random strides, modulo 2^64, so no two in a run share one.
            self.strides = np.random.default_rng(0).integers(-(2**63), 2**63, self.count) | 1
            self.keys = np.full(1 << MEMORY_BITS, NO_FLOOR)
            self.table = np.zeros(len(self.keys), dtype=np.int32)
        self._tabulate()

    def _ask(self) -> int:
        """The rule's code at the present levels."""
        levels, decide = tuple(self.levels.tolist()), self.queue.decide
        assert decide is not None
        if isinstance(decide, ByLabel):  # Arrays would take longer than the user's function does.
            (action, share), *_ = decide.options(levels, decide.function(levels))
            if share == 1 and action[0] != NO_ACTION:
                return action[0]
        points = tuple(self.levels[:, None])
        return int(self._codes(decide(points), points)[0])

    def _codes(self, found: Decisions, points: Coordinates) -> Any:
        """Action codes. Where the action is drawn on arrival, -1 less its row of `thresholds`."""
        codes = found.likeliest[0].copy()
        if found.missing.any():
            raise left_out(tuple(as_batch(points)[:, np.argmax(found.missing)].tolist()))
        if not found.randomises:
            return codes
        # A rule gives shares of time. To get its share, an action that is soon over is drawn more often.
        mixed = np.flatnonzero(found.shares[1])
        demand = self.queue.demand_rates @ (as_batch(points)[:, mixed] > self.floors[:, None])
        chances = np.zeros((len(mixed), self.count + 1))
        for (actions,), shares in zip(found.actions[..., mixed], found.shares[:, mixed], strict=True):
            pace = demand + np.append(0.0, self.rates)[actions] + self.queue.discount
            chances[np.arange(len(mixed)), actions] += shares * pace
        rows = self.lotteries + np.arange(len(mixed))
        self.lotteries += len(mixed)
        if self.lotteries > len(self.thresholds):
            self.thresholds = np.resize(self.thresholds, (2 * self.lotteries, self.count + 1))
        self.thresholds[rows] = chances.cumsum(axis=1) / chances.sum(axis=1, keepdims=True)
        codes[mixed] = -1 - rows
        return codes

    def _cells(self) -> int:
        return prod((self.high - self.low + 1).tolist())

    def _tabulate(self) -> None:
        if self.mode != BY_TABLE or self.queue.decide is None:
            return
        grid = Grid(("level",) * self.count, tuple(map(np.arange, self.low, self.high + 1)))
        self.lotteries = 0
        self.table = self._codes(self.queue.decide(grid.mesh()), grid.mesh())
        self.strides = np.array([grid.stride(k) for k in range(self.count)])

    def restart(self, seeds: np.random.SeedSequence) -> None:
        self.streams = [np.random.default_rng(child) for child in seeds.spawn(len(self.draws))]
        self.used = np.full(len(self.draws), DRAWS)
        self._refill()
        self.levels, self.last_made = np.array(self.queue.start), np.zeros(1, dtype=np.int64)
        self.arrivals = self.draws[: self.count, 0] * self.means
        self.work = self.draws[self.count : -1, 0] / (self.rates.sum() if self.equivalent else self.rates)
        self.used[:] = 1
        targets = self.queue.targets if self.queue.decide is None else self.queue.start
        waiting = np.repeat(np.arange(self.count), np.maximum(np.subtract(targets, self.levels), 0))
        self.line = np.zeros(1 << max(8, len(waiting).bit_length() + 1), dtype=np.int32)
        self.line[: len(waiting)] = waiting
        self.ends = np.array([0, len(waiting)])

    def _refill(self) -> None:
        for row in np.flatnonzero(self.used >= DRAWS - 2):
            self.streams[row].standard_exponential(out=self.draws[row])
            self.used[row] = 0

    def _enlarge(self) -> None:
        if self.queue.decide is None:
            self.line = np.concatenate([np.roll(self.line, -self.ends[0]), self.line])
            self.ends -= self.ends[0]
            size = len(self.line)
        else:
            span = self.high - self.low
            self.low = np.maximum(
                np.where(self.levels < self.low, self.low - span // 2, self.low), self.floors
            )
            self.high = np.minimum(
                np.where(self.levels > self.high, self.high + span // 2, self.high), self.queue.ceilings
            )
            size = self._cells()
        if size > TABLE_LIMIT:
            raise UnstableError(
                f"The simulated levels reached {tuple(self.levels.tolist())}, too far out to tabulate the "
                "policy. If it is unstable, make it serve every queue that grows. If not, use fewer products."
            )
        self._tabulate()

    def advance(self, duration: float) -> Floats:
        totals, clock = np.zeros((CHANGEOVERS + 1, self.count)), np.zeros(1 + self.count)
        status, answer = NEEDS_DRAWS, NO_ANSWER
        while status != DONE:
            status = _events(
                *(
                    answer,
                    duration,
                    self.queue.discount,
                    self.equivalent,
                    self.means,
                    self.rates,
                    self.floors,
                ),
                *(self.mode, self.indices, self.slope, self.keys, self.table, self.low, self.high),
                *(self.strides, self.thresholds, self.line, self.ends, self.draws, self.used),
                *(self.levels, self.arrivals, self.work, self.last_made, clock, totals),
            )
            answer = self._ask() if status == NEEDS_ACTION else NO_ANSWER
            if status != NEEDS_ACTION:
                self._refill()
            if status == NEEDS_ROOM:
                self._enlarge()
        self.arrivals -= duration
        return totals


@compiled(inline="always")
def _settle(k: int, weighted: float, levels: Ints, clock: Floats, totals: Floats) -> None:
    """Charge class k for the time since its level last changed."""
    elapsed, level = weighted - clock[1 + k], levels[k]
    totals[STOCK, k] += max(level, 0) * elapsed
    totals[BACKLOG, k] += max(-level, 0) * elapsed
    totals[IN_STOCK, k] += elapsed if level > 0 else 0.0
    clock[1 + k] = weighted


@compiled(inline="always")
def _lowest_index(indices: Floats, slope: float, levels: Ints) -> int:
    action, least = 0, np.inf
    for k, level in enumerate(levels):
        index = indices[k, min(max(level + 1, 0), indices.shape[1] - 1)] + slope * min(level + 1, 0)
        action = k + 1 if index < least else action
        least = min(least, index)
    return action


@compiled(inline="always")
def _slot(key: int) -> int:
    return (key >> (64 - MEMORY_BITS)) & ((1 << MEMORY_BITS) - 1)


@compiled()
def _events(
    answer: int, end: float, discount: float, equivalent: bool, means: Floats, rates: Floats, floors: Ints,
    mode: int, indices: Floats, slope: float, keys: Ints,
    table: Ints, low: Ints, high: Ints, strides: Ints, thresholds: Floats, line: Ints, ends: Ints,
    draws: Floats, used: Ints, levels: Ints, arrivals: Floats, work: Floats, last_made: Ints, clock: Floats,
    totals: Floats,
) -> int:  # fmt: skip
    count, now, in_order, mask = len(levels), clock[0], mode == IN_ORDER, len(line) - 1
    weighted = -np.expm1(-discount * now) / discount if discount else now
    cell, status, pooled, action, moved = 0, DONE, rates.sum(), 0, True
    for k in range(count):
        cell += (levels[k] - low[k]) * strides[k]
        if mode == BY_TABLE and not low[k] <= levels[k] <= high[k]:
            return NEEDS_ROOM
    if answer != NO_ANSWER:
        keys[_slot(cell)], table[_slot(cell)] = cell, answer
    while status == DONE:
        if in_order:
            action = line[ends[0] & mask] + 1 if ends[0] < ends[1] else 0
        elif mode == BY_INDEX:
            action = _lowest_index(indices, slope, levels)
        elif moved:
            if mode == BY_MEMORY and keys[_slot(cell)] != cell:
                status = NEEDS_ACTION
                break
            action = table[_slot(cell) if mode == BY_MEMORY else cell]
            if action < 0:
                chance = np.exp(-draws[2 * count, used[2 * count]])
                used[2 * count] += 1
                action = min(np.searchsorted(thresholds[-1 - action], chance), count)
        k, then = 0, arrivals[0]
        for other in range(1, count):
            k = other if arrivals[other] < then else k
            then = min(then, arrivals[other])
        finish = now + work[action - 1] if action else np.inf
        completes, before = finish < then, weighted
        then = min(then, finish, end)
        weighted = -np.expm1(-discount * then) / discount if discount else then
        if action:
            work[action - 1] -= then - now
            totals[BUSY, action - 1] += weighted - before
            totals[CHANGEOVERS, action - 1] += (0 < last_made[0] != action) * (1 - discount * before)
            last_made[0] = action
        now = then
        if now == end:
            for k in range(count):
                _settle(k, weighted, levels, clock, totals)
            break
        k = action - 1 if completes else k
        stream = count + k if completes else k
        draw = draws[stream, used[stream]]
        used[stream] += 1
        if completes:
            work[k], step = draw / (pooled if equivalent else rates[k]), 1
            if equivalent:
                step = int(np.exp(-draws[2 * count, used[2 * count]]) < rates[k] / pooled)
                used[2 * count] += 1
        else:
            arrivals[k], step = now + draw * means[k], -1
            if levels[k] == floors[k]:
                totals[LOST, k] += 1 - discount * weighted
                step = 0
        _settle(k, weighted, levels, clock, totals)
        levels[k] += step
        cell, moved = cell + step * strides[k], step != 0
        if in_order:
            line[ends[1] & mask] = k
            ends[0] += step > 0
            ends[1] += step < 0
            if ends[1] - ends[0] >= mask:
                status = NEEDS_ROOM
        elif mode == BY_TABLE and not low[k] <= levels[k] <= high[k]:
            status = NEEDS_ROOM
        if status == DONE and max(used[stream], used[2 * count]) >= DRAWS - 2:
            status = NEEDS_DRAWS
    clock[0] = now
    return status

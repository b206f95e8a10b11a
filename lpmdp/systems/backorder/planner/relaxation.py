"""Equations that the marginals of every stable policy obey, numbered as in docs/mathematics/marginals.md.

Time is scaled so that demand has rate 1, and cost so that the mean holding cost is 1. As everywhere, action 0
is to idle and action i + 1 is to make product i.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations, combinations_with_replacement

import numpy as np

from lpmdp.mdp.states import Floats, Mask
from lpmdp.systems.backorder.parameters import BackorderParameters
from lpmdp.systems.backorder.planner.marginals import Builder, LevelRange, Marginal, Means, Relaxation, added

Span = tuple[int, int]
Pairs = dict[tuple[int, int], Marginal]


@dataclass(frozen=True)
class Windows:
    """Which levels get a cell of their own. Any choice gives a true bound, and a wider one a higher bound."""

    wide: Sequence[Span]
    """For each product by itself. It must hold the levels 0 and 1."""
    narrow: Sequence[Span] = ()
    """For each product beside another or beside the total; within `wide`. If its backlog is free, it must
    hold the levels -1 to 1."""
    total: Span | None = None
    hubs: Sequence[int] = ()
    """The products that are paired with every other."""


def cost_unit(system: BackorderParameters) -> float:
    return float(np.mean([product.holding_cost for product in system.products]))


def relaxation(system: BackorderParameters, windows: Windows) -> Relaxation:
    """An LP whose optimum, in `cost_unit`s, is at most the cost of any policy that meets the targets."""
    return Equations(system, windows).relaxation()


class Equations:
    """The marginals of one model, and their equations."""

    def __init__(self, system: BackorderParameters, windows: Windows) -> None:
        products, unit = system.products, cost_unit(system)
        self.system, self.windows, self.lp, self.count = system, windows, Builder(), len(products)
        pace = sum(product.demand_rate for product in products) or 1.0
        self.demand = np.array([product.demand_rate / pace for product in products])
        self.speed = np.array([product.production_rate / pace for product in products])
        self.free = np.array([not product.backorder_cost for product in products])
        costs = [(product.backorder_cost / unit, product.holding_cost / unit) for product in products]
        self.wide = [LevelRange(*span, *own) for span, own in zip(windows.wide, costs, strict=True)]
        self.narrow = [LevelRange(*span, *own) for span, own in zip(windows.narrow, costs, strict=False)]
        self.levels = [self.lp.marginal("level", [axis]) for axis in self.wide]
        self.singles = [self.lp.marginal("single", [axis], self.count + 1) for axis in self.wide]
        self.idle, self.making = np.eye(self.count + 1)[0], np.eye(self.count + 1)[1:]

    def relaxation(self) -> Relaxation:
        for i in range(self.count):
            self._single(i)
        for i, j in combinations_with_replacement(range(self.count), 2):
            self._second_moment(i, j)
        hubs = self.windows.hubs
        pairs = {(i, j): self._pair(i, j) for i, j in combinations(range(self.count), 2) if {i, j} & {*hubs}}
        if self.windows.total:
            self._total(self.windows.total, pairs)
        costs = [
            level.mean(x.function(np.maximum(x.above * x.levels, -x.below * x.levels), (x.below, x.above)), 1)
            for level, x in zip(self.levels, self.wide, strict=True)
        ]
        return self.lp.finish(added(costs))

    def _single(self, i: int) -> None:
        """(1) to (3): the shares of time, the product's own balance, and its target."""
        x, single, loads = self.wide[i], self.singles[i], self.demand / self.speed
        entries = np.eye(len(x))
        self.lp.require(single.mean(entries, np.ones(self.count + 1)) - self.levels[i].mean(entries, 1))
        self.lp.require(single.mean(x.one, np.eye(self.count + 1)), [1 - loads.sum(), *loads])
        self.lp.require(
            single.drift([-1], self.demand[i]) + single.drift([1], self.speed[i] * self.making[i])
        )
        if target := self.system.targets[i]:
            spare = self.lp.marginal("spare", []).mean(1)
            self.lp.require(self.levels[i].mean(x.function(x.levels > 0), 1) - spare, target)

    def _second_moment(self, i: int, j: int) -> None:
        """(4): x_i x_j has no drift."""

        def drift(own: int, other: int) -> Means:
            level = self.wide[own].level
            rising = self.singles[own].mean(level, self.speed[other] * self.making[other])
            return rising - self.levels[own].mean(level, self.demand[other])

        self.lp.require(drift(i, j) + drift(j, i), -2 * self.demand[i] if i == j else 0.0)

    def _agree(self, i: int, means: Means, of_action: Floats | None) -> None:
        """Means by the entries of a product's narrow axis are those of its own marginal."""
        entries = self.wide[i].entries_of(self.narrow[i])
        own = (
            self.levels[i].mean(entries, 1) if of_action is None else self.singles[i].mean(entries, of_action)
        )
        self.lp.require(means - own)

    def _pair(self, i: int, j: int) -> Marginal:
        """(5): two products, and the classes of `_pair_rates`."""
        x, y, rates = self.narrow[i], self.narrow[j], self._pair_rates(i, j)
        pair, classes = self.lp.marginal("pair", [x, y], len(rates)), np.eye(len(rates))
        falls = pair.drift((-1, 0), self.demand[i]) + pair.drift((0, -1), self.demand[j])
        rises = pair.drift((1, 0), rates * classes[1]) + pair.drift((0, 1), rates * classes[2])
        self.lp.require(falls + rises)
        actions = np.array([self.idle, self.making[i], self.making[j]])
        for k, features in ((i, (np.eye(len(x)), y.one)), (j, (x.one, np.eye(len(y))))):
            self._agree(k, pair.mean(*features, classes[:3]), actions)
            self._agree(k, pair.mean(*features, np.ones(len(rates))), None)
            if len(rates) == 5:
                self._agree(k, pair.mean(*features, rates), self.speed @ self.making)
        return pair

    def _pair_rates(self, i: int, j: int) -> Floats:
        """The machine's rate as it idles, makes i, makes j, and makes the slowest or the fastest other."""
        others = np.delete(self.speed, [i, j]).tolist()
        ends = sorted({min(others), max(others)}) if others else []
        # With a free backlog, (8) has no use for the rate, so one class serves for all others.
        return np.array([0.0, self.speed[i], self.speed[j], *ends[: 1 if self.free.any() else 2]])

    def _counted(self, i: int) -> tuple[Floats, Floats, Floats]:
        """A product's term in the total, and where a fall and a rise of its level change that term."""
        x = self.narrow[i]
        if not self.free[i]:
            return x.level, x.one, x.one
        return (
            x.function(np.maximum(x.levels, 0), (0, 1)),
            x.function(x.levels > 0),
            x.function(x.levels >= 0),
        )

    def _classes(self, members: Mask, fixed: int) -> tuple[Floats, Floats, Floats]:
        """Classes that span what some products can do to the total, with so many `fixed` actions first.

        The result is each class's action (the last is to make a member), and its rates of rise and of fall.
        """
        speeds = self.speed[members] if members.any() else self.speed
        least = 0.0 if self.free[members].any() else speeds.min()
        falls = sorted({self.demand[members].sum(), self.demand[members & ~self.free].sum()})
        actions = np.eye(fixed + 1)[:, [*range(fixed + 1), fixed]]
        rises = np.array([0.0] * fixed + [least, speeds.max()])
        return np.tile(actions, len(falls)), np.tile(rises, len(falls)), np.repeat(falls, fixed + 2)

    def _total(self, span: Span, pairs: Pairs) -> None:
        """(6) and (7): each product beside K, the sum of the levels. A backlog that is free counts as 0."""
        below = min((x.below for x in self.wide if x.below), default=np.inf)
        total = LevelRange(*span, below, min(x.above for x in self.wide))
        (rests, works), rise, fall = self._classes(np.ones(self.count, dtype=bool), fixed=1)
        shared, entries = self.lp.marginal("total", [total], len(rise)), np.eye(len(total))
        # What the machine does at each K: how long it works, and how fast K rises and falls.
        activity = np.array([works, rise, fall][: 3 if self.free.any() else 2])
        weights = np.array([rests, works, rise][: 2 if self.free.any() else 3])
        activities, terms = [], []
        for i, x in enumerate(self.narrow):
            joint, actions, rises, falls = self._beside_total(i, total)
            term, falling, rising = self._counted(i)
            own = [
                (x.one, actions[1]),
                (rising, self.speed[i] * actions[1]),
                (falling, self.demand[i] + 0 * falls),
            ]
            parts = [joint.mean(where, entries, rates) for where, rates in own[: len(activity)]]
            for part, others, whole in zip(parts, (actions[2], rises, falls), activity, strict=False):
                self.lp.require(part + joint.mean(x.one, entries, others) - shared.mean(entries, whole))
            self.lp.require(joint.mean(x.one, entries, actions[0]) - shared.mean(entries, rests))
            activities.append(parts)
            its_weights = [actions[0], 1 - actions[0], self.speed[i] * actions[1] + rises]
            terms.append(joint.mean(term, total.cells, its_weights[: len(weights)]))
            if i in self.windows.hubs:
                self._link(i, joint, np.vstack([actions, its_weights[2]]), pairs)
        for parts_of_all, whole in zip(zip(*activities, strict=True), activity, strict=True):
            self.lp.require(added(parts_of_all) - shared.mean(entries, whole))
        self.lp.require(added(terms) - shared.mean(total.level_by_cell, weights))

    def _beside_total(self, i: int, total: LevelRange) -> tuple[Marginal, Floats, Floats, Floats]:
        """(6): the marginal of x_i and K, and its `_classes`. The actions are idle, make i, make another."""
        x, others = self.narrow[i], np.arange(self.count) != i
        actions, rises, falls = self._classes(others, fixed=2)
        joint, (_, falling, rising) = (
            self.lp.marginal("beside_total", [x, total], len(rises)),
            self._counted(i),
        )
        moves = [joint.drift((0, 1), rises), joint.drift((0, -1), falls)]
        for step, rates, counts in ((-1, self.demand[i], falling), (1, self.speed[i] * actions[1], rising)):
            moves += [joint.drift((step, step), rates, counts), joint.drift((step, 0), rates, x.one - counts)]
        self.lp.require(added(moves))
        whole = np.array([self.idle, self.making[i], others @ self.making])
        self._agree(i, joint.mean(np.eye(len(x)), total.one, actions), whole)
        if not self.free[others].any():
            self._agree(i, joint.mean(np.eye(len(x)), total.one, rises), (others * self.speed) @ self.making)
        return joint, actions, rises, falls

    def _link(self, i: int, joint: Marginal, weights: Floats, pairs: Pairs) -> None:
        """(8): in each cell of x_i, K is the sum of its terms.

        The `weights` are to idle, to make i, to make another, and the rate at which K rises. That is the
        machine's rate unless a backlog is free.
        """
        x, total = joint.axes
        count = 3 if self.free.any() or len({*self.speed}) == 1 else 4
        own = x.level_by_cell * (x.levels[:, None] > 0 if self.free[i] else 1)
        terms = [
            joint.mean(own, total.one, weights[:count]) - joint.mean(x.cells, total.level, weights[:count])
        ]
        for j in np.delete(np.arange(self.count), i).tolist():
            term, rates = self._counted(j)[0], self._pair_rates(*sorted((i, j)))
            rests, makes = np.eye(len(rates))[[0, 1 if i < j else 2]]
            same = [rests, makes, 1 - rests - makes, rates][:count]
            terms.append(
                pairs[i, j].mean(x.cells, term, same) if i < j else pairs[j, i].mean(term, x.cells, same)
            )
        self.lp.require(added(terms))

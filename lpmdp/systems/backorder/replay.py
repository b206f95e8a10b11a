"""One sample of demands and job sizes, replayed under many index rules in order to tune them.

Each demand orders a job, and a product's shortfall below its base stock counts its open jobs. Every index
rule works while there is a job, so all of them have the same busy periods on one sample. Their costs then
differ by little noise. Results are never taken from here: they come from a fresh run of `queues/events.py`.
"""

from collections.abc import Callable, Sequence

import numpy as np

from lpmdp.compiling import compiled
from lpmdp.mdp.states import Floats, Ints
from lpmdp.rules.index import IndexRule
from lpmdp.systems.backorder.parameters import BackorderParameters

TUNING_STREAM = 7
"""Keeps these random numbers apart from those of a simulation with the same seed."""


class Replay:
    """A sample of so many demands."""

    def __init__(self, system: BackorderParameters, demands: int, seed: int = 0) -> None:
        random = np.random.default_rng([seed, demands, TUNING_STREAM])
        rates = np.array([product.demand_rate for product in system.products])
        self.system, self.demands = system, demands if rates.any() else 0
        self.gaps = random.standard_exponential(self.demands, dtype=np.float32)
        shares = np.cumsum(rates) / (rates.sum() or 1.0)
        self.products = np.searchsorted(shares[:-1], random.random(self.demands), "right").astype(np.int16)
        counts = np.bincount(self.products, minlength=len(rates))
        self.first_jobs = np.cumsum(counts) - counts
        self.sizes = random.standard_exponential(self.demands + 1, dtype=np.float32)
        # Each product's jobs are scaled to their exact share of the time, which removes much of the noise.
        for product, first, count in zip(system.products, self.first_jobs, counts, strict=True):
            if count:
                own = self.sizes[first : first + count]
                own *= product.load * self.gaps.sum(dtype=float) / own.sum(dtype=float)
        self.depth = 32

    def shortfalls(self, rule: IndexRule) -> Floats:
        """Products by shortfalls 0, 1, ...: the share of time that each has so many open jobs."""
        while True:
            levels = np.array(rule.base_stocks)[:, None] - np.arange(self.depth)
            indices = rule.index(np.arange(len(levels))[:, None], levels)
            ranks = np.argsort(np.argsort(indices, axis=None, kind="stable")).reshape(indices.shape)
            keys = ranks.astype(np.int64) << 16 | np.arange(len(levels))[:, None]
            times = np.zeros(indices.shape)
            if _replay(self.gaps, self.products, self.sizes, self.first_jobs.copy(), keys, times):
                times[:, 0] += not self.demands
                return times / times.sum(axis=1, keepdims=True)
            self.depth *= 2

    def cost(self, rule: IndexRule, targets: Sequence[float], strictness: float = 0.0) -> float:
        """The rule's cost, plus `strictness` times the holding cost of the stock that its targets lack."""
        law, stocks = self.shortfalls(rule), np.array(rule.base_stocks)
        levels = stocks[:, None] - np.arange(law.shape[1])
        holding = np.array([product.holding_cost for product in self.system.products])
        backorder = np.array([product.backorder_cost for product in self.system.products])
        held, owed = (law * np.maximum(levels, 0)).sum(axis=1), (law * np.maximum(-levels, 0)).sum(axis=1)
        lacking = np.maximum(stocks_for(law, targets) - stocks, 0.0)
        return float(holding @ (held + strictness * lacking) + backorder @ owed)

    def best_stocks(self, rule: IndexRule, targets: Sequence[float]) -> tuple[int, ...]:
        """The cheapest base stocks that meet the targets, if the shortfalls stay as under this rule."""
        law = self.shortfalls(rule)
        cheapest = stocks_for(law, [1 - product.critical_tail for product in self.system.products]) - 1
        return tuple(np.ceil(np.maximum(cheapest, stocks_for(law, targets))).astype(int).tolist())

    def settled_stocks(
        self, rule: Callable[[Sequence[int]], IndexRule], targets: Sequence[float]
    ) -> tuple[int, ...]:
        """A good start for a rule whose indices depend on the stocks: `best_stocks`, a few times over."""
        stocks = (1,) * len(targets)
        for _ in range(4):
            stocks = self.best_stocks(rule(stocks), targets)
        return stocks

    def shortages(self, rule: IndexRule) -> Floats:
        """The share of time for which each product has no stock."""
        law = self.shortfalls(rule)
        return (law * (np.arange(law.shape[1]) >= np.array(rule.base_stocks)[:, None])).sum(axis=1)

    def lacking(self, rule: IndexRule, targets: Sequence[float]) -> Ints:
        """How many more units of base stock each product's target needs."""
        needed = np.ceil(stocks_for(self.shortfalls(rule), targets)).astype(int)
        return np.maximum(needed - rule.base_stocks, 0)


def stocks_for(law: Floats, fill_rates: Sequence[float]) -> Floats:
    """The base stock z at which P(shortfall < z) is each fill rate, interpolated between whole numbers."""
    below, wanted = np.cumsum(law, axis=1), np.minimum(fill_rates, 1 - 1e-12)
    whole, rows = np.argmax(below >= wanted[:, None], axis=1), np.arange(len(law))
    spare = (below[rows, whole] - wanted) / np.maximum(law[rows, whole], 1e-300)
    return np.where(wanted > 0, whole + 1 - spare, 0.0)


@compiled()
def _replay(gaps: Floats, products: Ints, sizes: Floats, jobs: Ints, keys: Ints, times: Floats) -> bool:
    """Add up the time at each shortfall; False if one outgrows the table.

    A key holds a rank above the product's number, so the least key tells what to make.
    """
    count, depth = keys.shape
    open_jobs, changed, left = np.zeros(count, np.int64), np.zeros(count), np.zeros(count)
    current, now, made, total = keys[:, 0].copy(), 0.0, 0, 0
    for k in range(count):
        left[k] = sizes[jobs[k]]
    for demand in range(len(gaps)):
        then = now + gaps[demand]
        while total and now + left[made] < then:
            now += left[made]
            times[made, open_jobs[made]] += now - changed[made]
            changed[made] = now
            open_jobs[made] -= 1
            jobs[made] += 1
            left[made] = sizes[jobs[made]]
            current[made] = keys[made, open_jobs[made]]
            total -= 1
            least = current[0]
            for k in range(1, count):
                least = min(least, current[k])
            made = least & 0xFFFF
        left[made] -= then - now if total else 0.0
        now, k = then, products[demand]
        times[k, open_jobs[k]] += now - changed[k]
        changed[k] = now
        open_jobs[k] += 1
        if open_jobs[k] == depth:
            return False
        current[k] = keys[k, open_jobs[k]]
        made = k if current[k] < current[made] else made
        total += 1
    for k in range(count):
        times[k, open_jobs[k]] += now - changed[k]
    return True

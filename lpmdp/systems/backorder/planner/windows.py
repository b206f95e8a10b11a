"""Choose the relaxation's cells, from where a good rule spends its time and within a budget of variables."""

from collections.abc import Iterator
from math import ceil, log

import numpy as np

from lpmdp.mdp.states import Floats
from lpmdp.rules.index import PriorityList
from lpmdp.systems.backorder.parameters import BackorderParameters
from lpmdp.systems.backorder.planner.relaxation import Span, Windows
from lpmdp.systems.backorder.replay import Replay

DEMANDS = 2_000_000
VARIABLES_PER_PRODUCT, MOST_VARIABLES = 3_600, 52_000
TAILS = (1e-4, 1e-3, 3e-3, 1e-2, 3e-2, 0.1)
"""The shares of time that a narrow axis may lump into its lowest cell."""
ALL_PAIRS = 14
"""Up to this many products, every two are paired."""
WIDEST = 2_000


def windows_for(system: BackorderParameters, guide: PriorityList, effort: float = 1.0) -> Windows:
    """The richest windows that fit the budget."""
    law, count = Replay(system, DEMANDS).shortfalls(guide.rule), len(system.products)
    budget = min(VARIABLES_PER_PRODUCT * max(count, 5), MOST_VARIABLES) * effort**0.5
    stocks = guide.base_stocks
    # A wide cell has a variable for every action, so many products get few to spare.
    spare = 3 if count <= ALL_PAIRS else 0
    wide = [
        (max(min(z - _depth(own, 1e-4) - spare, -max(spare, 1)), -WIDEST), min(2 * z + 3 + spare, WIDEST))
        for z, own in zip(stocks, law, strict=True)
    ]
    fitting = (w for w in _candidates(system, stocks, law, wide) if _variables(system, w) <= budget)
    return next(fitting, Windows(wide))


def _candidates(
    system: BackorderParameters, stocks: tuple[int, ...], law: Floats, wide: list[Span]
) -> Iterator[Windows]:
    free = [not product.backorder_cost for product in system.products]
    # The relaxation keeps its spare stock in the cheapest products, so those gain most from pairs.
    cheapest = sorted(range(len(stocks)), key=lambda k: system.products[k].holding_cost)
    shortfall = float((law @ np.arange(law.shape[1])).sum())
    for hubs in (cheapest, cheapest[:1], [])[len(stocks) > ALL_PAIRS :]:
        for tail in TAILS:
            narrow = [
                _narrow(z, own, tail, is_free, span)
                for z, own, is_free, span in zip(stocks, law, free, wide, strict=True)
            ]
            # The total shortfall is about geometric.
            least = sum(stocks) - ceil((shortfall + 1) * log(1 / tail))
            most = sum(stocks) + 2 + ceil(shortfall / 3)
            total = (max(least, -1), sum(stocks) + 2) if all(free) else (least, most)
            yield Windows(wide, narrow, total, hubs)


def _narrow(stock: int, law: Floats, tail: float, is_free: bool, wide: Span) -> Span:
    low = min(stock - _depth(law, tail) - 1, -2 if tail <= 1e-2 else -1)
    low, high = (-1, stock + 1 + stock // 3) if is_free else (low, stock + 1 + stock // 2 + (tail <= 1e-3))
    return max(low, wide[0]), min(high, wide[1])


def _depth(law: Floats, tail: float) -> int:
    """The shortfall that is exceeded for at most this share of the time."""
    return int(np.argmax(1 - np.cumsum(law) <= tail))


def _variables(system: BackorderParameters, windows: Windows) -> int:
    """About how many the joint marginals have."""
    assert windows.total
    entries = np.array([high - low + 3 for low, high in windows.narrow])
    rest = np.delete(entries, windows.hubs)
    pairs = (entries.sum() ** 2 - entries @ entries - rest.sum() ** 2 + rest @ rest) // 2
    of_pairs, of_totals = (4, 8) if system.without_backorder_cost else (5, 4)
    return int(of_pairs * pairs + of_totals * entries.sum() * (windows.total[1] - windows.total[0] + 3))

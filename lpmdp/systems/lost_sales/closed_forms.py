"""Chapters 2 and 3 of Murti's thesis: the queue under first-in, first-out service, in the long run.

With m the mean production time, m2 the mean time between stock demands and rho = lambda m, let
a = (m / m2) / (1 - rho). The number of outstanding replenishments, N - stock, is geometric with ratio a,
cut off at N. Sums of its weights are taken directly, since their closed forms cancel near a = 1.
"""

from dataclasses import dataclass
from math import ceil, exp, isfinite, lgamma, log, log1p, sqrt

import numpy as np

from lpmdp.errors import InputError, choice
from lpmdp.mdp.states import Floats
from lpmdp.systems.lost_sales.parameters import LostSalesParameters

__all__ = [
    "FifoQueue",
    "balanced_approximation",
    "best_base_stock",
    "fifo",
    "fifo_limit",
    "high_demand_approximation",
]

BASE_STOCK_LIMIT = 10_000_000


@dataclass(frozen=True)
class FifoQueue:
    """Long-run figures for one base stock. Sojourn times include production."""

    base_stock: int | None
    intensity: float
    order_load: float
    waiting_orders: float
    replenishments: float
    mean_stock: float
    fill_rate: float
    throughput: float
    order_sojourn: float
    replenishment_sojourn: float
    cost: float

    def probability(self, orders: int, stock: int) -> float:
        """The product form: given n1 replenishments, the orders are negative binomial."""
        if self.base_stock is None or orders < 0 or not 0 <= stock <= self.base_stock:
            return 0.0
        outstanding, rho = self.base_stock - stock, self.order_load
        marginal = float(_law(self.intensity, self.base_stock)[outstanding])
        if not rho:
            return marginal if orders == 0 else 0.0
        ways = lgamma(orders + outstanding + 1) - lgamma(orders + 1) - lgamma(outstanding + 1)
        return marginal * exp(ways + orders * log(rho) + (outstanding + 1) * log1p(-rho))


def _law(ratio: float, top: int) -> Floats:
    weights = ratio ** (np.arange(top + 1.0) - (top if ratio > 1 else 0))
    return weights / weights.sum()


def _require_product_form(model: LostSalesParameters) -> None:
    if not model.has_product_form:
        raise InputError(
            "The FIFO formulas need stable orders and one production_rate for both classes, got "
            f"{model.orders.production_rate:g} and {model.stock.production_rate:g}. "
            f"Simulate the rule fifo instead."
        )


def _figures(
    model: LostSalesParameters, top: int | None, outstanding: float, held: float, fill: float, lost: float
) -> FifoQueue:
    orders, stock, rho = model.orders, model.stock, model.orders.load
    sojourn = (1 + outstanding) / (1 - rho) / orders.production_rate
    waiting, throughput = orders.arrival_rate * sojourn, fill * stock.demand_rate
    cost = orders.waiting_cost * waiting + stock.lost_sale_cost * stock.demand_rate * lost
    cost += stock.holding_cost * held if stock.holding_cost else 0.0
    refill = outstanding / throughput if throughput else 1 / (1 - rho) / orders.production_rate
    return FifoQueue(
        top, model.intensity, rho, waiting, outstanding, held, fill, throughput, sojourn, refill, cost
    )


def fifo(model: LostSalesParameters, base_stock: int | None = None) -> FifoQueue:
    """The queue at this base stock; by default at the model's, or else at the best."""
    _require_product_form(model)
    top = model.base_stock if base_stock is None else base_stock
    if top is None:
        top = best_base_stock(model)
    if not (isinstance(top, int | np.integer) and 0 <= top <= BASE_STOCK_LIMIT):
        raise InputError(f"base_stock must be a whole number from 0 to {BASE_STOCK_LIMIT:,}, got {top!r}.")
    law, levels = _law(model.intensity, top), np.arange(top + 1)
    means = float(law @ levels), float(law @ levels[::-1])
    return _figures(model, int(top), *means, float(law[:-1].sum()), float(law[-1]))


def fifo_limit(model: LostSalesParameters) -> FifoQueue:
    """The limit as the base stock grows: an open M/M/1 queue, with infinite stock."""
    _require_product_form(model)
    if (a := model.intensity) >= 1:
        raise InputError(f"The queue has a limit only for a < 1, got a = {a:g}. Use a finite base stock.")
    return _figures(model, None, a / (1 - a), float("inf"), 1.0, 0.0)


def best_base_stock(model: LostSalesParameters, least: int = 0) -> int:
    """The base stock of least FIFO cost, exactly. The thesis takes `least` = 1."""
    _require_product_form(model)
    a, rho, stock, size = model.intensity, model.orders.load, model.stock, 2 * least + 64
    while size <= BASE_STOCK_LIMIT:
        # Count from the heavy end of the law, so that the weights only fall.
        levels = np.arange(size + 1.0)
        weights = (a if a <= 1 else 1 / a) ** levels
        mean = np.cumsum(levels * weights) / np.cumsum(weights)
        outstanding, lost = (mean, weights) if a <= 1 else (levels - mean, weights[0])
        cost = model.orders.waiting_cost * rho / (1 - rho) * (1 + outstanding)
        cost += stock.holding_cost * (levels - mean if a <= 1 else mean)
        cost += stock.lost_sale_cost * stock.demand_rate * lost / np.cumsum(weights)
        best = least + int(np.argmax(cost[least:] <= cost[least:].min() * (1 + 1e-14)))
        if 2 * best < size:
            return best
        size *= 4
    raise InputError(f"The best base stock is beyond {BASE_STOCK_LIMIT // 8:,}. Raise stock.holding_cost.")


def fill_rate_level(ratio: float, target: float) -> int:
    """The least N with (1 - a^N) / (1 - a^(N+1)) >= target, for a = `ratio`."""
    require_reachable(target, min(1.0, 1 / ratio) if ratio else 1.0)
    return ceil(unrounded_level(ratio, target) * (1 - 1e-12)) if ratio else int(target > 0)


def unrounded_level(ratio: float, target: float) -> float:
    """ln((1 - beta) / (1 - beta a)) / ln a, in a form that keeps its digits near a = 1."""
    odds = target / (1 - target)
    return odds if ratio == 1 else -log1p(odds * (1 - ratio)) / log(ratio)


def require_reachable(target: float, ceiling: float) -> None:
    """Refuse a target fill rate that is not a share, or not below `ceiling`."""
    if not (isfinite(target) and 0 <= target <= 1):
        raise InputError(f"The target fill rate must lie between 0 and 1, got {target!r}.")
    if target >= ceiling * (1 - 1e-15):
        raise InputError(
            f"A fill rate of {target:g} is unreachable: at any base stock it stays below {ceiling:.6g}. "
            "Lower the target or stock.demand_rate, or raise a production_rate."
        )


def balanced_approximation(model: LostSalesParameters, form: str = "corrected") -> float:
    """Approximation 3.3.3, for a near 1: N = sqrt(2 (l / m2) / D) - 1, before rounding up.

    With r = m2 / m - 1, D is c r + h. The form "printed" has the thesis's D = c r + h (2 - r).
    """
    _require_product_form(model)
    choice("form", form, ("corrected", "printed"))
    stock, a = model.stock, model.intensity
    if abs(a - 1) > 0.1 + 1e-9:
        raise _outside("3.3.3", f"a balanced queue, with a between 0.9 and 1.1, got a = {a:.4g}")
    r = stock.production_rate / stock.demand_rate - 1
    slope = model.orders.waiting_cost * r + stock.holding_cost * (1 if form == "corrected" else 2 - r)
    if slope <= 0:
        raise _outside("3.3.3", f"a positive denominator D, got {slope:.4g}")
    return max(0.0, sqrt(2 * stock.lost_sale_cost * stock.demand_rate / slope) - 1)


def high_demand_approximation(model: LostSalesParameters) -> float:
    """Approximation 3.3.4: N = ln((a h - (a m2 / m - 1) c) / ((l / m2) (1 - a)^2)) / ln a, unrounded."""
    _require_product_form(model)
    stock, a = model.stock, model.intensity
    if a >= 1:
        raise _outside("3.3.4", f"a < 1, got a = {a:.4g}")
    if stock.demand_rate <= 1:
        raise _outside("3.3.4", f"a stock.demand_rate well above 1, got {stock.demand_rate:g}")
    holding = (
        a * stock.holding_cost
        - (a * stock.production_rate / stock.demand_rate - 1) * model.orders.waiting_cost
    )
    losing = stock.lost_sale_cost * stock.demand_rate * (1 - a) ** 2
    if not 0 < holding < losing:
        raise _outside(
            "3.3.4", f"0 < a h - (a m2 / m - 1) c < (l / m2) (1 - a)^2, got {holding:.4g} and {losing:.4g}"
        )
    return log(holding / losing) / log(a)


def _outside(number: str, condition: str) -> InputError:
    return InputError(f"Approximation {number} needs {condition}. Use best_base_stock, which is exact.")

"""The base stock that a lost-sales system needs for a target fill rate."""

from lpmdp.errors import InputError, choice
from lpmdp.grading.evaluate import evaluate
from lpmdp.rules.search import first_level
from lpmdp.systems.lost_sales import closed_forms
from lpmdp.systems.lost_sales.system import LostSales


def base_stock_for_fill_rate(model: LostSales, target: float, rule: str = "fifo") -> int:
    """The least base stock whose long-run fill rate is at least `target`.

    Under "fifo" and "stock-first" it is a formula. Under "orders-first" it is found by exact evaluation.
    """
    if not isinstance(model, LostSales):
        raise InputError(
            f"base_stock_for_fill_rate needs a lost-sales model, got {type(model).__name__}. For a backorder "
            "model, solve it with a constraint on fill_rate."
        )
    choice("rule", rule, ("fifo", "stock-first", "orders-first"))
    alone = model.stock.demand_rate / model.stock.production_rate
    if rule == "stock-first":
        return closed_forms.fill_rate_level(alone, target)
    if rule == "fifo":
        return closed_forms.fill_rate_level(closed_forms.fifo(model, 0).intensity, target)
    average = model.replace(discount_rate=None, truncation=None, constraints=())

    def enough(top: int) -> bool:
        return evaluate(average.replace(base_stock=top), rule).measures["fill_rate"] >= target - 1e-12

    # The stock gets the time that the orders leave, so FIFO's formula gives the ceiling and a first guess.
    return first_level(enough, closed_forms.fill_rate_level(average.intensity, target))

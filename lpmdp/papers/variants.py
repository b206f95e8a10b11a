"""The catalogue's models in the other sizes for which optima are published. Loops write their variables."""

from itertools import pairwise
from typing import Any

import scipy

from lpmdp.base.system import System
from lpmdp.files.instances import load
from lpmdp.systems.declared.system import Events, Periods

MEAN_DEMAND = 5


def criss_cross(arrival: float, third_rate: float) -> System:
    return load("criss-cross").with_parameters({"arrival": arrival, "third_rate": third_rate})


def criss_cross_in_box(arrival: float, third_rate: float, box: tuple[int, int, int]) -> Events:
    """A job that finds queue 1 or 2 full is lost, and queue 1 is not served while queue 3 is full."""
    keys = criss_cross(arrival, third_rate).to_dict()
    keys["state"] = {name: {"min": 0, "max": top} for name, top in zip(keys["state"], box, strict=True)}
    events = keys["events"]
    events["arrive_1"]["when"], events["arrive_2"]["when"] = f"x1 < {box[0]}", f"x2 < {box[1]}"
    events["finish_1"]["when"] += f" and x3 < {box[2]}"
    return Events(**keys)


def _pipeline(lead_time: int, order: str, left: str) -> tuple[list[str], dict[str, str]]:
    """The orders on their way, soonest first, and the update that moves each a period closer."""
    due = [f"due_{periods}" for periods in range(1, lead_time)]
    coming = [*due, order]
    return due, {"stock": f"{left} + {coming[0]}", **dict(pairwise(coming))}


def morton_bound(law: str, penalty: float, periods: int) -> int:
    """The newsvendor's stock for the demand of so many periods."""
    poisson, geometric = (
        scipy.stats.poisson(periods * MEAN_DEMAND),
        scipy.stats.nbinom(periods, 1 / (1 + MEAN_DEMAND)),
    )
    return int({"poisson": poisson, "geometric": geometric}[law].ppf(penalty / (penalty + 1)))


def lost_sales(lead_time: int, law: str, penalty: float, *, reduced: bool = True) -> Periods:
    """Zipkin's test problems. `reduced` leaves out the orders that Morton proves are never optimal.

    An optimal order, with the k orders before it, is at most the newsvendor's stock for k + 1 periods. The
    stock on hand counts as the earliest order. A base stock breaks these bounds, so it needs the whole model.
    """
    due, update = _pipeline(lead_time, "order", "left")
    held = ["stock", *due]
    room = [
        " - ".join([str(morton_bound(law, penalty, k + 1)), *held[lead_time - k :]])
        for k in range(lead_time + 1)
    ]
    highest = morton_bound(law, penalty + lead_time, lead_time + 1)
    rule = {
        "tune": {"level": {"min": highest // 2, "max": highest}},
        "decide": {"order": f"max(level - {' - '.join(held)}, 0)"},
    }
    return Periods(
        state={name: {"min": 0} for name in held},
        decisions={"order": {"min": 0, "max": f"max(min({', '.join(room)}), 0)" if reduced else highest}},
        random={"demand": f"{law}({MEAN_DEMAND})"},
        let={"left": "max(stock - demand, 0)"},
        update=update,
        costs={"holding": "left", "lost_sales": f"{penalty} * max(demand - stock, 0)"},
        rules={} if reduced else {"base_stock": rule},
    )


def pipeline(lead_time: int, penalty: float) -> Periods:
    """Lost sales with Poisson demand, and no order above one period's newsvendor stock, by Morton's bound."""
    due, update = _pipeline(lead_time, "order", "left")
    orders = {"min": 0, "max": morton_bound("poisson", penalty, 1)}
    return Periods(
        state={"stock": {"min": 0}, **dict.fromkeys(due, orders)},
        decisions={"order": orders},
        random={"demand": f"poisson({MEAN_DEMAND})"},
        let={"left": "max(stock - demand, 0)"},
        update=update,
        costs={"holding": "left", "lost_sales": f"{penalty} * max(demand - stock, 0)"},
    )


def dual_sourcing(lead_time: int, premium: float) -> Periods:
    """`lead_time` is the slow supplier's."""
    keys = load("dual-sourcing").with_parameters({"premium": premium}).to_dict()
    due, update = _pipeline(lead_time, "slow", "closing")
    state = {"stock": {}, **{name: {"min": 0} for name in due}}
    return Periods(**keys | {"state": state, "update": update, "rules": {}})


def _ageing(ages: list[str], order: str, demand: str) -> dict[str, str]:
    """The update of a stock that is sold oldest first. `ages` run from fresh to old."""
    older = {
        ages[k + 1]: f"min({ages[k]}, max({' + '.join(ages[k:])} - {demand}, 0))"
        for k in range(len(ages) - 1)
    }
    return {ages[0]: order, **older}


def perishable(shelf_life: int, largest_order: int) -> Periods:
    keys = load("perishable").with_parameters({"largest_order": largest_order}).to_dict()
    ages = [f"age_{age}" for age in range(shelf_life)]
    changes: dict[str, Any] = {
        "state": {age: {"min": 0} for age in ages},
        "let": {"stock": " + ".join(ages), "old": ages[-1]},
        "update": _ageing(ages, "order", "demand"),
    }
    return Periods(**keys | changes)


def perishable_pair(
    shelf_life: int = 2, means: tuple[int, int] = (5, 5), largest_orders: tuple[int, int] = (10, 10)
) -> Periods:
    """Two products. Half of those who find no b ask for a."""
    a, b = ([f"{product}_{age}" for age in range(shelf_life)] for product in "ab")
    ranges = [{"min": 0, "max": largest} for largest in largest_orders]
    return Periods(
        state=dict.fromkeys(a, ranges[0]) | dict.fromkeys(b, ranges[1]),
        decisions={"order_a": ranges[0], "order_b": ranges[1]},
        random={
            "own_a": f"poisson({means[0]})",
            "demand_b": f"poisson({means[1]})",
            "switching": "binomial(max(demand_b - stock_b, 0), 0.5)",
        },
        let={"demand_a": "own_a + switching", "stock_a": " + ".join(a), "stock_b": " + ".join(b)},
        update=_ageing(a, "order_a", "demand_a") | _ageing(b, "order_b", "demand_b"),
        rewards={"sales": "min(demand_a, stock_a) + min(demand_b, stock_b)"},
        costs={"purchases": "0.5 * (order_a + order_b)"},
    )

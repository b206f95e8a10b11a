"""The catalogue's models in the other sizes for which optima are published."""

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
    highest = morton_bound(law, penalty + lead_time, lead_time + 1)
    room = "max(min(bound[k] - sum(due[j] for j in range(L - k, L)) for k in range(L + 1)), 0)"
    rule = {
        "tune": {"level": {"min": highest // 2, "max": highest}},
        "decide": {"order": "max(level - sum(due[k] for k in waits), 0)"},
    }
    return Periods(
        parameters={
            "L": lead_time,
            "bound": [morton_bound(law, penalty, k + 1) for k in range(lead_time + 1)],
        },
        sets={"waits": "range(L)"},
        state={"due[k in waits]": {"min": 0}},  # What is due in 0 periods is on hand.
        decisions={"order": {"min": 0, "max": room if reduced else highest}},
        random={"demand": f"{law}({MEAN_DEMAND})"},
        let={"left": "max(due[0] - demand, 0)", "next[k in waits]": "due[k + 1] if k + 1 < L else order"},
        update={"due[k in waits]": "left + next[k] if k == 0 else next[k]"},
        costs={"holding": "left", "lost_sales": f"{penalty} * max(demand - due[0], 0)"},
        rules={} if reduced else {"base_stock": rule},
    )


def pipeline(lead_time: int, penalty: float) -> System:
    """Lost sales with Poisson demand, and no order above one period's newsvendor stock, by Morton's bound."""
    largest = morton_bound("poisson", penalty, 1)
    return load("pipeline").with_parameters(
        {"lead_time": lead_time, "penalty": penalty, "largest_order": largest}
    )


def dual_sourcing(lead_time: int, premium: float) -> Periods:
    """`lead_time` is the slow supplier's."""
    keys = load("dual-sourcing").with_parameters({"premium": premium}).to_dict()
    changes: dict[str, Any] = {
        "sets": {"waits": list(range(1, lead_time))},
        "state": {"stock": {}, "due[k in waits]": {"min": 0}},
        "update": {"stock": "closing + due[1]", "due[k in waits]": "due[k + 1] if k + 1 in waits else slow"},
    }
    return Periods(**keys | changes | {"rules": {}})


def _ageing(stock: str, order: str, demand: str) -> dict[str, str]:
    """The update of a stock that is sold oldest first. The set `ages` runs from fresh to old."""
    unsold = f"max(sum({stock}[j] for j in ages if j >= k - 1) - {demand}, 0)"
    return {f"{stock}[k in ages]": f"{order} if k == 0 else min({stock}[k - 1], {unsold})"}


def perishable(shelf_life: int, largest_order: int) -> Periods:
    keys = load("perishable").with_parameters({"largest_order": largest_order}).to_dict()
    changes: dict[str, Any] = {
        "sets": {"ages": list(range(shelf_life))},
        "state": {"aged[k in ages]": {"min": 0}},
        "let": {"stock": "sum(aged[k] for k in ages)", "old": f"aged[{shelf_life - 1}]"},
        "update": _ageing("aged", "order", "demand"),
    }
    return Periods(**keys | changes)


def perishable_pair(
    shelf_life: int = 2, means: tuple[int, int] = (5, 5), largest_orders: tuple[int, int] = (10, 10)
) -> Periods:
    """Two products. Half of those who find no b ask for a."""
    ranges = [{"min": 0, "max": largest} for largest in largest_orders]
    return Periods(
        sets={"ages": list(range(shelf_life))},
        state={"a[k in ages]": ranges[0], "b[k in ages]": ranges[1]},
        decisions={"order_a": ranges[0], "order_b": ranges[1]},
        random={
            "own_a": f"poisson({means[0]})",
            "demand_b": f"poisson({means[1]})",
            "switching": "binomial(max(demand_b - stock_b, 0), 0.5)",
        },
        let={
            "demand_a": "own_a + switching",
            "stock_a": "sum(a[k] for k in ages)",
            "stock_b": "sum(b[k] for k in ages)",
        },
        update=_ageing("a", "order_a", "demand_a") | _ageing("b", "order_b", "demand_b"),
        rewards={"sales": "min(demand_a, stock_a) + min(demand_b, stock_b)"},
        costs={"purchases": "0.5 * (order_a + order_b)"},
    )

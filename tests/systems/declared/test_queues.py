"""The two queues of the papers, declared, against the built-in systems."""

import pytest

import lpmdp
from tests.support import backorder, declared_backorder, lost_sales

TOLERANCE = 1e-9


def solved(model):
    return lpmdp.solve(model, method="pi", tolerance=TOLERANCE)


@pytest.mark.parametrize(
    ("rows", "discount_rate"),
    [
        ([(0.4, 1, 1, 50), (0.4, 1, 1, 5)], None),
        ([(1.2, 2, 1, 50), (0.1, 1, 1, 20)], None),
        ([(0.4, 1, 1, 50), (0.4, 1, 1, 25)], 0.05),
    ],
)
def test_the_backorder_queue(rows, discount_rate):
    ours = solved(declared_backorder(*rows, discount_rate=discount_rate))
    built_in = solved(backorder(*rows, discount_rate=discount_rate))
    assert ours.cost == pytest.approx(built_in.cost, rel=1e-8)
    first, second = built_in.hedging_point
    assert [ours.policy[first - a, second - b] for a, b in ((0, 0), (1, 0), (0, 1))] == [0, 1, 2]


@pytest.mark.parametrize(("idling", "discount_rate"), [(False, None), (False, 0.01), (True, None)])
def test_the_lost_sales_queue(idling, discount_rate):
    model = lpmdp.Events(
        state={"orders": {"min": 0}, "stock": {"min": 0, "max": 10, "start": 10}},
        decisions={"work": ["idle", "orders", "stock"]},
        allowed=[f"[{idling} or orders == 0 and stock == 10, orders > 0, stock < 10][work]"],
        events={
            "order": {"rate": 0.07, "update": {"orders": "orders + 1"}},
            "demand": {"rate": 0.4, "update": {"stock": "max(stock - 1, 0)"}, "cost": "100 * (stock == 0)"},
            "serve": {"when": "work == 'orders'", "rate": 0.6, "update": {"orders": "orders - 1"}},
            "refill": {"when": "work == 'stock'", "rate": 0.52, "update": {"stock": "stock + 1"}},
        },
        costs={"waiting": "orders", "holding": "2 * stock"},
        discount_rate=discount_rate,
    )
    built_in = lost_sales((0.07, 0.6, 1), base_stock=10, idling=idling, discount_rate=discount_rate)
    assert solved(model).cost == pytest.approx(solved(built_in).cost, rel=1e-8)

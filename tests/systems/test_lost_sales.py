import pytest

import lpmdp
from lpmdp.papers.lost_sales import case
from lpmdp.systems.lost_sales.rules import PROTECTED
from tests.support import data, lost_sales

REFERENCE = data("lost_sales.json")


def close(value, expected):
    return abs(value - expected) <= 1e-8 * expected


@pytest.mark.parametrize("row", REFERENCE["average"], ids=lambda row: row["case"])
def test_average_cost_and_best_base_stock(row):
    model = case(row["case"], discount_rate=None)
    given, best = lpmdp.solve(model), lpmdp.solve(model.replace(base_stock=None))
    idling = lpmdp.solve(model.replace(idling=True))
    assert all((s.method, s.repaired_actions) == ("lp", 0) for s in (given, best, idling))
    assert close(given.cost, row["optimal"]["gain_N10"])
    assert close(best.cost, row["optimal"]["best_gain"])
    assert close(idling.cost, row["optimal_with_idling_N10"])
    assert best.base_stock == idling.reading.idling_level == row["optimal"]["best_N"]
    assert lpmdp.solve(model.replace(idling=True, base_stock=None), method="pi").base_stock == best.base_stock

    fifo = lpmdp.evaluate(model.replace(base_stock=None), "fifo")
    assert (fifo.base_stock, close(fifo.cost, row["fifo"]["best_gain"])) == (row["fifo"]["best_N"], True)
    assert close(lpmdp.evaluate(model, "fifo").cost, row["fifo"]["gain_N10"])


@pytest.mark.parametrize("row", REFERENCE["discounted"], ids=lambda row: f"{row['case']}-{row['base_stock']}")
def test_corrected_discounted_values(row):
    model = case(row["case"], row["base_stock"])
    if row["base_stock"] == 10:
        assert model == lpmdp.load(f"lost-sales-{row['case'].lower()}")
    solution, ranking = lpmdp.solve(model), lpmdp.compare(model, list(PROTECTED))
    assert (solution.method, solution.repaired_actions) == ("lp", 0)
    assert close(solution.cost, row["optimal"])
    for rule, cost, worst in zip(PROTECTED, row["policies"], row["worst"], strict=True):
        assert close(ranking[rule].cost, cost)
        # The reference's worst state can lie at its own wall, which lpmdp leaves out.
        assert ranking[rule].worst_state[0] > 40 or abs(ranking[rule].worst_efficiency - worst) < 0.6


def test_theorem_4_2_2_fails_near_the_origin_unless_the_machine_may_idle():
    forbidden = {found.name: found for found in lpmdp.solve(case("A1")).structure}
    assert {name for name, found in forbidden.items() if not found.holds} == {"convexity", "supermodularity"}
    assert forbidden["convexity"].worst_state[0] <= 2
    allowed = lpmdp.solve(case("A1").replace(idling=True)).structure
    assert len(allowed) == 5
    assert all(found.holds and found.tested > 50 for found in allowed)


@pytest.mark.parametrize(
    "model",
    [
        lost_sales(),
        lost_sales((0.3, 1.5, 3), (0.4, 0.6, 1, 40), base_stock=6, idling=True, discount_rate=0.02),
        lost_sales(stock=(1.3, 0.52, 2, 100)),
        lost_sales(base_stock=0),
        lost_sales(orders=(0, 0.52, 1)),
        lost_sales(stock=(0, 0.52, 2, 100), base_stock=2),
    ],
    ids=["best stock", "unequal rates", "demand beyond capacity", "no stock", "no orders", "no demand"],
)
def test_the_cross_check_passes(model):
    check = lpmdp.crosscheck(model)
    assert check.passed, check


def test_demand_beyond_capacity_loses_sales():
    solution = lpmdp.solve(lost_sales(stock=(1.3, 0.52, 2, 100), base_stock=30), method="pi")
    assert abs(solution.measures["fill_rate"] - (0.52 - 0.07) / 1.3) < 1e-6


def test_sojourn_time_under_priority_to_orders():
    measures = lpmdp.evaluate(lost_sales(base_stock=4), "orders-first").measures
    assert abs(measures["order_sojourn"] - 1 / (0.52 - 0.07)) < 1e-9


def test_an_unstable_order_stream_is_refused():
    with pytest.raises(lpmdp.InputError, match=r"orders need 1.15 of the machine's time"):
        lost_sales(orders=(0.6, 0.52, 1))


def test_a_slowly_falling_cost_is_followed_to_the_tolerance():
    model = lost_sales((2.03, 2.9, 0.16), (1.25, 2.5, 0.89, 190))
    solution = lpmdp.solve(model, method="pi")
    far = lpmdp.solve(model.replace(base_stock=154), method="pi", tolerance=1e-10)
    assert abs(solution.cost - far.cost) <= solution.error_estimate <= 1e-8 * far.cost

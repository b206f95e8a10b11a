from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import lpmdp
from lpmdp.systems.backorder import closed_forms
from tests.support import backorder, box_scores, random_products

CASES = {
    "backorder-1": (15.4666844553, (8, 7), 0),
    "backorder-2": (10.4667030342, (6, 4), 2),
    "backorder-3": (60.7028039428, (5, 4), 5),
    "backorder-4": (10.2726384451, (8, 2), 3),
}


@pytest.mark.parametrize("name", CASES)
def test_table_1_through_the_lp(solved, name):
    cost, point, line = CASES[name]
    solution = solved(name)
    lower, upper = solution.bounds
    assert (solution.method, solution.repaired_actions) == ("lp", 0)
    assert abs(solution.cost - cost) <= min(1e-8 * cost, solution.error_estimate + 1e-10)
    assert lower <= solution.cost <= upper <= lower + 1e-8 * cost
    assert solution.hedging_point == point
    assert [found.name for found in solution.structure if not found.holds] == []
    assert solution.reading.switching_line == line == closed_forms.switching_line(*solution.model.products)


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("discount", [None, 0.05])
def test_the_dual_policy_is_optimal_in_every_state(seed, discount):
    rows, lower, upper = random_products(seed), [-25, -30], [14, 12]
    solution = lpmdp.solve(backorder(*rows, lower=lower, upper=upper, discount_rate=discount), method="lp")
    score = box_scores(rows, lower, upper, solution.values.array, discount or 0.0)
    chosen = score[solution.policy.actions, np.arange(solution.states)]
    assert solution.repaired_actions == 0
    assert np.abs(score.min(axis=0) - (0 if discount else solution.cost)).max() < 1e-8 * solution.cost
    assert (chosen - score.min(axis=0)).max() < 1e-8 * solution.cost


@pytest.mark.parametrize(("time", "money"), [(1e-4, 1), (1e4, 1), (1, 1e-4), (1, 1e4)])
def test_units_change_only_the_scale(solved, time, money):
    base = solved("backorder-4")
    rows = [(1.2, 2, 1, 50), (0.1, 1, 1, 20)]
    scaled = lpmdp.solve(
        backorder(*(np.multiply(row, [time, time, time * money, time * money]) for row in rows))
    )
    assert scaled.repaired_actions == 0
    assert abs(scaled.cost / (time * money) - base.cost) < 1e-10 * base.cost
    assert np.array_equal(scaled.policy.actions, base.policy.actions)


def test_the_order_of_products_does_not_matter(solved):
    swapped = lpmdp.solve(backorder((0.1, 1, 1, 20), (1.2, 2, 1, 50)), method="pi")
    assert abs(swapped.cost - solved("backorder-4").cost) < 1e-9
    assert (swapped.hedging_point, swapped.reading.switching_line) == ((2, 8), 3)


@given(load=st.floats(0.05, 0.95), rate=st.floats(0.1, 10), waiting=st.floats(0.5, 200))
def test_one_product_matches_its_closed_form(load, rate, waiting):
    model = backorder((load * rate, rate, 1, waiting))
    solution, product = lpmdp.solve(model, method="pi"), model.products[0]
    shortfall = np.arange(3000)
    chances = (1 - load) * load**shortfall
    costs = [chances @ np.maximum(z - shortfall, waiting * (shortfall - z)) for z in range(150)]
    assert abs(closed_forms.base_stock_cost(product) - min(costs)) < 1e-9 * min(costs)
    assert abs(solution.cost - min(costs)) < 1e-8 * min(costs)
    assert abs(solution.measures["fill_rate[1]"] - (1 - load ** solution.hedging_point[0])) < 1e-8
    assert abs(solution.measures["utilisation"] - load) < 1e-8


@pytest.mark.parametrize("seed", range(10))
def test_theorem_1_and_corollary_3(seed):
    model = backorder(*random_products(100 + seed, highest_load=0.8))
    line = lpmdp.solve(model, method="pi").reading.switching_line
    assert line == closed_forms.switching_line(*model.products)
    assert closed_forms.line_is_zero(*model.products) == (line == 0)


def test_the_trusted_region_excludes_the_gaming_of_the_wall():
    rows = [(0.4, 1, 1, 50), (0.4, 1, 1, 25)]
    small = lpmdp.solve(backorder(*rows, lower=[-60, -60], upper=[12, 12]), method="pi")
    large = lpmdp.solve(backorder(*rows, lower=[-220, -150], upper=[12, 12]), method="pi")
    (low1, high1), (low2, high2) = small.reading.trusted_region
    inside = [(a, b) for a in range(low1, high1 + 1) for b in range(low2, high2 + 1)]
    assert low2 < -3
    assert all(small.policy[state] == large.policy[state] for state in inside)
    assert any(small.policy[state] != large.policy[state] for state in small.policy if min(state) > -50)
    assert abs(small.cost - large.cost) <= small.error_estimate <= 30 * abs(small.cost - large.cost)
    assert "truncation" in small.notes[0]


def test_a_low_ceiling_is_reported():
    solution = lpmdp.solve(backorder((0.8, 1, 1, 9), lower=[-120], upper=[4]))
    assert "truncation.upper" in solution.notes[0]
    assert solution.error_estimate >= solution.cost - 10.2949673 > 1


def test_the_cost_split_adds_up_and_the_curves_meet_the_hedging_point(solved):
    solution = solved("backorder-2")
    products = solution.to_dict()["products"]
    assert abs(sum(p["holding_cost"] + p["backorder_cost"] for p in products) - solution.cost) < 1e-7
    assert solution.reading.idling_curve[4] == 6
    assert solution.reading.switching_curve[-5] == 2
    assert (solution.policy[1, -5], solution.policy[2, -5]) == ("1", "2")
    assert solution.reduced_costs((2, -5))["1"] > 0.1 > abs(solution.reduced_costs((2, -5))["2"])


@pytest.mark.parametrize("box", [{}, {"lower": [-40, -3], "upper": [8, 3]}])
def test_a_product_without_demand_changes_nothing(box):
    model = backorder((0.5, 1, 1, 9), (0, 1, 1, 20), **box)
    solution = lpmdp.solve(model)
    assert abs(solution.cost - closed_forms.base_stock_cost(model.products[0])) < 1e-7
    assert solution.hedging_point == (3, 0)
    assert lpmdp.solve(backorder((0, 1, 1, 9))).cost == 0


def test_tied_priorities_pass_the_cross_check():
    assert lpmdp.crosscheck(backorder((0.25, 1, 1, 20), (0.25, 1, 1, 20))).passed


def test_discounting_allows_overload():
    rows = [(1.2, 1, 1, 9)]
    automatic = lpmdp.solve(backorder(*rows, discount_rate=0.05))
    deep = lpmdp.solve(backorder(*rows, lower=[-900], upper=[40], discount_rate=0.05), method="vi")
    assert abs(automatic.cost - deep.cost) < 2e-8 * deep.cost


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"demand_rate": 1.08}, "demand needs 1.08 of the machine's time"),
        ({"demand_rate": -1}, r"products\[1\].demand_rate must be at least 0, got -1"),
        ({"production_rate": 0}, "production_rate must be greater than 0"),
        ({"production_rate": float("nan")}, "production_rate must be a finite number"),
        ({"production_rate": True}, "production_rate must be a number"),
        ({"production_rate": None}, "production_rate is missing"),
        ({"holding_cost": None, "holdng_cost": 1}, "Did you mean 'holding_cost'"),
        ({"name": "idle"}, "idle action's name"),
    ],
)
def test_bad_parameters_are_named(change, message):
    product = {"demand_rate": 0.5, "production_rate": 1, "holding_cost": 1, "backorder_cost": 9} | change
    with pytest.raises(lpmdp.InputError, match=message):
        lpmdp.Backorder(products=[{key: value for key, value in product.items() if value is not None}])


def test_a_box_past_the_limit_is_refused():
    with pytest.raises(lpmdp.InputError, match="the limit is 20,000,000 states"):
        lpmdp.solve(backorder((0.4, 1, 1, 9), (0.4, 1, 1, 9), lower=[-(10**6)] * 2, upper=[9, 9]))


def test_a_fast_product_behind_a_slow_one_is_stable():
    model = backorder((12, 40, 1, 2), (0.3, 1, 1, 200))
    solution = lpmdp.solve(model, method="pi", tolerance=1e-4)
    deeper = model.replace(truncation={"lower": [-1200, -16], "upper": [8, 10]})
    assert abs(solution.cost - lpmdp.solve(deeper, method="pi").cost) <= solution.error_estimate
    assert lpmdp.evaluate(model, "static-priority", tolerance=1e-3).cost > solution.cost


def test_an_overloaded_table_takes_the_discount_flag(cli):
    Path("overload.csv").write_text("demand_rate,production_rate,holding_cost,backorder_cost\n3,1,1,10\n")
    result = cli("solve", "overload.csv", "--discount-rate", 0.005, "--method", "pi", "--json").json
    # Always making leaves a mean backlog of (lambda - mu) t, and a little stock early on.
    assert 0 < result["cost"] - 10 * 2 / 0.005**2 < 5
    assert abs(result["cost"] - 800004.084) < 1e-3
    assert result["hedging_point"][0] < result["truncation"]["upper"][0]


def test_a_discounted_rule_that_never_stops_has_a_finite_cost():
    result = lpmdp.evaluate(backorder((0.0001, 1, 1, 9), discount_rate=0.1), lambda x: "1")
    assert abs(result.cost - 1 / 0.1**2) < 0.05
    assert "top of the box" in result.notes[0]


def test_the_priority_is_read_from_the_policy():
    free = backorder(*[(0.15, 1, 1, b) for b in (30, 10, 3)])
    assert "the priority is 1, then 2, then 3." in str(lpmdp.solve(free, method="pi", tolerance=1e-5))
    limited = free.replace(constraints=[{"measure": "mean_backlog", "product": "3", "at_most": 0.0023}])
    solution = lpmdp.solve(limited, method="pi", tolerance=1e-5)
    assert solution.policy[-2, -2, -2] == "3"
    assert "the priority is 3, then 1, then 2." in str(solution)


def test_a_rule_without_the_usual_shape_is_not_given_it():
    def rule(x):
        return "idle" if min(x) >= 2 or x == (1, 1) else "1" if x[0] <= x[1] else "2"

    text = str(lpmdp.evaluate(backorder((0.2, 1, 1, 30), (0.2, 1, 1, 5)), rule))
    assert "no fixed priority" in text
    assert "While product" not in text


@pytest.mark.parametrize("bound", ["fill_rate >= 1", "mean_backlog <= 0"])
def test_only_a_perfect_service_is_refused_unseen(cli, bound):
    assert "No stable policy" in cli("solve", "backorder-one-product", "--constraint", bound).err
    quiet = backorder(
        (0.5, 1, 1, 9), (0, 1, 1, 9), constraints=[{"measure": "mean_backlog[2]", "at_most": 0}]
    )
    assert lpmdp.solve(quiet, method="pi").constraints[0].value == 0

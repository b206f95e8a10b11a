from itertools import product

import pytest

import lpmdp
from lpmdp import backorder as forms
from tests.support import backorder, lost_sales

LIGHT = backorder((0.5, 2, 1, 40), (0.3, 1, 1, 8))


def test_a_base_stock_function_has_its_closed_form_cost():
    model = backorder((0.7, 1, 1, 9))
    result = lpmdp.evaluate(model, lambda x: "1" if x[0] < 25 else "idle")
    assert abs(result.cost / forms.base_stock_cost(model.products[0], 25) - 1) < 1e-8
    assert result.hedging_point == (25,)


def test_the_optimal_policy_evaluates_to_the_optimal_cost(solved):
    solution, model = solved("backorder-2"), lpmdp.load("backorder-2")
    for rule in (solution, solution.policy, "optimal"):
        assert abs(lpmdp.evaluate(model, rule).cost / solution.cost - 1) < 1e-8


def test_static_priority_is_at_its_best_hedging_point():
    def cost(z):
        return lpmdp.evaluate(LIGHT, lambda x: "1" if x[0] < z[0] else "2" if x[1] < z[1] else "idle").cost

    best = min(product(range(4), range(5)), key=cost)
    named = lpmdp.evaluate(LIGHT, "static-priority")
    assert named.hedging_point == best
    assert abs(named.cost - cost(best)) < 1e-7


def test_first_come_first_served_with_equal_rates_is_geometric():
    result = lpmdp.evaluate(lpmdp.load("backorder-2"), "fcfs")
    alone = [backorder((0.4, 0.6, 1, b)).products[0] for b in (50, 5)]
    assert result.hedging_point == tuple(map(forms.base_stock, alone))
    assert abs(result.cost - sum(map(forms.base_stock_cost, alone))) < 1e-11
    with pytest.raises(lpmdp.InputError, match="order of arrivals"):
        _ = result.policy


def test_compare_ranks_every_rule_above_the_optimum(cli):
    rows = cli("compare", "backorder-4", "--json", "--plot", "rules.png").json["rules"]
    gaps = [row["gap"] for row in rows]
    assert [row["rule"] for row in rows[:2]] == ["optimal", "myopic-sojourn"]
    assert {row["basis"] for row in rows} == {"exact"}
    assert len(rows) == 6
    assert gaps == sorted(gaps)


def test_compare_says_when_it_simulates_and_when_a_rule_is_unstable():
    ranking = lpmdp.compare(lost_sales((0.3, 1.5, 1), (0.6, 0.5, 1, 40), base_stock=5))
    assert (ranking["fifo"].basis, ranking["stock-first"].basis) == ("simulated", "unstable")
    assert ranking["fifo"].error > 0
    assert "no exact evaluation" in str(ranking)


@pytest.mark.parametrize("run", [lpmdp.evaluate, lpmdp.simulate])
@pytest.mark.parametrize(
    ("model", "rule", "message"),
    [
        (
            lost_sales(base_stock=3),
            lambda state: "orders",
            r"'orders' in state \(0, \d\), where that action is not",
        ),
        (LIGHT, lambda state: "3", "returns '3'"),
        (LIGHT, "static-priorty", "Did you mean 'static-priority'"),
        (LIGHT, {(0, 0): "idle"}, "no action for state"),
    ],
)
def test_a_bad_rule_is_named(run, model, rule, message):
    with pytest.raises(lpmdp.InputError, match=message):
        run(model, rule)


@pytest.mark.parametrize(("action", "message"), [("idle", "unstable"), ("1", "keeps growing")])
def test_an_unstable_rule_is_refused(action, message):
    with pytest.raises(lpmdp.InputError, match=message):
        lpmdp.evaluate(backorder((0.7, 1, 1, 9)), lambda x: action)


def test_compare_shows_which_rules_meet_the_constraints():
    model = LIGHT.replace(constraints=[{"measure": "fill_rate", "product": "1", "at_least": 0.95}])
    ranking = lpmdp.compare(model, ["static-priority", "longest-queue", "fcfs"], tolerance=1e-5)
    fills = {row.rule: lpmdp.evaluate(LIGHT, row.rule).measures["fill_rate[1]"] for row in ranking.rows[1:]}
    assert {row.rule: row.meets_constraints for row in ranking.rows[1:]} == {
        rule: fill >= 0.95 for rule, fill in fills.items()
    }
    assert {row.meets_constraints for row in ranking.rows} == {True, False}
    assert lpmdp.compare(LIGHT, ["fcfs"])["fcfs"].meets_constraints is None

import numpy as np
import pytest
from scipy.stats import ks_2samp

import lpmdp
from tests.support import backorder, covers, lost_sales

PLANT = backorder((0.7, 2, 1, 40), (0.3, 1, 1, 8))


@pytest.mark.parametrize(
    ("model", "rule"),
    [
        (PLANT, "optimal"),
        (PLANT, "fcfs"),
        (PLANT, "longest-queue"),
        (PLANT.replace(discount_rate=0.05), "optimal"),
        (lost_sales(base_stock=5), "fifo"),
        (lost_sales((0.3, 1.5, 3), (0.4, 0.6, 1, 40)), "optimal"),
        (lost_sales(base_stock=5, discount_rate=0.02), "orders-unless-low"),
    ],
)
def test_intervals_cover_the_exact_figures(model, rule):
    exact, run = lpmdp.evaluate(model, rule), lpmdp.simulate(model, rule, seed=1)
    assert covers(run.cost, exact.cost)
    assert run.cost.half_width < 0.03 * exact.cost
    assert all(covers(estimate, exact.measures[name]) for name, estimate in run.measures.items())


def test_about_95_in_100_intervals_cover():
    model = backorder((0.6, 1, 1, 9))
    solution = lpmdp.solve(model)
    runs = [lpmdp.simulate(model, solution, seed=seed, horizon=1e5).cost for seed in range(200)]
    assert 181 <= sum(low <= solution.cost <= high for low, high in (run.interval for run in runs)) <= 198


def test_the_equivalent_model_has_the_same_law():
    solution = lpmdp.solve(model := PLANT.replace(discount_rate=0.2), method="pi")
    original, equivalent = (
        lpmdp.simulate(model, solution, seed=seed, variant=variant)
        for seed, variant in enumerate(("original", "equivalent"))
    )
    assert covers(equivalent.cost, solution.cost)
    assert all(
        ks_2samp(original.samples[name], equivalent.samples[name]).pvalue > 1e-3 for name in original.samples
    )


def test_common_random_numbers_sharpen_a_difference():
    rules = ("static-priority", "myopic-sojourn")
    first, second, again = (lpmdp.simulate(PLANT, rule, seed=3, horizon=1e6) for rule in (*rules, rules[0]))
    difference = first.minus(second)
    assert covers(difference, lpmdp.evaluate(PLANT, rules[0]).cost - lpmdp.evaluate(PLANT, rules[1]).cost)
    assert difference.half_width < first.cost.half_width / 2
    assert np.array_equal(first.samples["cost"], again.samples["cost"])


def test_the_command_reports_each_rule(cli):
    result = cli(
        "simulate", "lost-sales-best-stock", "--rule", "optimal", "--rule", "fifo", "--horizon", 1e6, "--json"
    ).json
    assert abs(result["rules"][1]["difference"] - (11.0399 - 10.5520)) < 0.1
    assert cli("simulate", "backorder-one-product", "--horizon", 1e15).status == 2

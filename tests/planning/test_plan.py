import csv
import json
from pathlib import Path

import pytest

import lpmdp
from lpmdp.rules.index import PriorityList
from lpmdp.simulation.sampling import Sampling
from lpmdp.systems.backorder import tuning
from lpmdp.systems.backorder.planner import plan as planning
from lpmdp.systems.backorder.planner import search, windows
from lpmdp.systems.backorder.replay import Replay
from lpmdp.systems.backorder.rules import longest_queue_rule
from tests.support import backorder, covers, random_plant

PAIR = backorder((0.7, 2, 1, 40), (0.3, 1, 1, 8))
LARGE = random_plant(0, 10, 0.7, 0.7)
SHEET = "Name,Demand rate,Production rate,Holding cost,Fill rate\nA,2,10,1,95%\n=B,1,8,2,0.9\nC,3,12,1,0.98\n"


@pytest.fixture
def quick(monkeypatch):
    """A bound without joint marginals, and short searches."""
    monkeypatch.setattr(windows, "VARIABLES_PER_PRODUCT", 0)
    monkeypatch.setattr(tuning, "SEARCH_DEMANDS", 20_000)
    monkeypatch.setattr(tuning, "FINAL_DEMANDS", 200_000)
    monkeypatch.setattr(windows, "DEMANDS", 100_000)
    monkeypatch.setattr(search, "ROUNDS", ((100_000, 3.0, 200),))
    monkeypatch.setattr(search, "MYOPIC_DEMANDS", 50_000)
    monkeypatch.setattr(Sampling.stretches, "__defaults__", (1e6,))


def test_a_small_plan_is_measured_against_the_optimum():
    plan, optimum = lpmdp.plan(PAIR, effort=0.05), lpmdp.solve(PAIR, method="pi")
    assert optimum.cost - 1e-3 < plan.lower_bound <= optimum.cost <= plan.cost < 1.005 * optimum.cost
    assert abs(lpmdp.evaluate(PAIR, lambda x: plan.policy[x]).cost - plan.cost) < 1e-4
    assert plan.policy[tuple(plan.base_stocks)] == "idle"
    assert 0.9 * optimum.cost < plan.proved_bound <= optimum.cost
    assert "above the optimum" in str(plan)


def test_a_large_plan_beats_the_formula_rule_and_its_cost_is_reproduced(quick):
    plan, fcfs = lpmdp.plan(LARGE, effort=0.03), lpmdp.evaluate(LARGE, "fcfs")
    assert 0 < plan.lower_bound < plan.cost < 0.9 * fcfs.cost
    assert plan.gap == pytest.approx(100 * (plan.cost / plan.lower_bound - 1))
    again = lpmdp.simulate(LARGE, plan.policy, seed=9, horizon=5e5).cost
    assert abs(again.mean - plan.cost) < 1.76 * (again.half_width + plan.half_width)
    assert fcfs.gap > plan.gap


def test_the_written_plan_meets_its_targets_and_can_be_run(cli):
    Path("plant.csv").write_text(SHEET)
    result = cli("plan", "plant.csv", "--effort", 0.05, "-o", "plan.csv", "--json").json
    with Path("plan.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [row["product"] for row in rows] == ["A", "'=B", "C"]
    assert [int(row["base_stock"]) for row in rows] == result["base_stocks"]
    names = ("A", "=B", "C")

    def by_the_table(state):
        due = [
            (int(row["priority_if_backlogged" if x < 0 else f"priority_at_{x}"]), name)
            for row, x, name in zip(rows, state, names, strict=True)
            if x < int(row["base_stock"])
        ]
        return min(due)[1] if due else "idle"

    model = lpmdp.load("plant.csv")
    costed = model.replace(products=[p.replace(backorder_cost=1, fill_rate=None) for p in model.products])
    exact = lpmdp.evaluate(costed, by_the_table, tolerance=1e-4).measures
    rates = zip(names, model.targets, result["fill_rates"], result["fill_rate_half_widths"], strict=True)
    for name, target, rate, half_width in rates:
        assert rate + half_width >= target
        assert abs(exact[f"fill_rate[{name}]"] - rate) < 1.76 * half_width
    assert 0.6 * result["cost"] < result["lower_bound"] < result["cost"]


@pytest.mark.slow
def test_with_targets_the_full_search_beats_every_rough_one(quick, monkeypatch):
    monkeypatch.setattr(search, "FINAL_DEMANDS", 1_000_000)
    model = lpmdp.load(Path(__file__).parent.parent / "data" / "plant12-targets.csv")
    replay, found = Replay(model, 500_000), search.tuned_list(model, effort=0.5)
    rough = [search.tuned_list(model, seed, search.ROUGH_EFFORT) for seed in range(search.STARTS)]
    assert min([*rough, found], key=lambda one: replay.cost(one.rule, model.targets, 3.0)) == found
    assert not replay.lacking(found.rule, model.targets).any()


def test_a_missed_target_raises_the_stock(monkeypatch):
    monkeypatch.setattr(planning, "tuned_list", lambda system, *_: PriorityList(system.names, (0,)))
    plan = lpmdp.plan(backorder((0.5, 1, 1, 1)).with_parameters({"products.1.fill_rate": 0.9}))
    assert (plan.base_stocks, round(plan.fill_rates[0], 4)) == ([4], 1 - 0.5**4)


def test_a_function_and_the_same_index_rule_take_one_path():
    policy = PriorityList(LARGE.names, (*range(10), *range(9, -1, -1), 3, 4))
    compiled, asked = (lpmdp.simulate(LARGE, r, horizon=2e4) for r in (policy, lambda x: policy[x]))
    assert compiled.samples["cost"] == pytest.approx(asked.samples["cost"], rel=1e-9)


def test_a_function_that_starves_a_product_is_refused():
    with pytest.raises(lpmdp.InputError, match="unstable"):
        lpmdp.simulate(LARGE, lambda x: "1" if x[0] < 1 else "idle", horizon=2e4)


def test_the_replay_agrees_with_exact_evaluation():
    exact = lpmdp.evaluate(PAIR, "longest-queue")
    rule, replay = longest_queue_rule(PAIR, exact.hedging_point), Replay(PAIR, 3_000_000)
    assert abs(replay.cost(rule, (0, 0)) / exact.cost - 1) < 0.01
    assert replay.best_stocks(rule, (0, 0)) == exact.hedging_point


def test_rules_are_ranked_against_the_bound(quick):
    comparison = lpmdp.compare(LARGE, ["fcfs", "myopic-sojourn"])
    assert [row.rule for row in comparison.rows] == ["lower bound", "myopic-sojourn", "fcfs"]
    fcfs, own = comparison["fcfs"], lpmdp.evaluate(LARGE, "myopic-sojourn")
    assert fcfs.gap == pytest.approx(100 * (fcfs.cost / comparison.lower_bound - 1))
    assert covers(lpmdp.simulate(LARGE, "fcfs", horizon=2e5).cost, fcfs.cost)
    assert (own.cost, own.gap) == (comparison.rows[1].cost, pytest.approx(comparison.rows[1].gap))


@pytest.mark.slow
def test_a_model_that_is_too_large_is_sent_to_plan(cli, quick, monkeypatch):
    monkeypatch.setattr(planning.plan, "__kwdefaults__", {"seed": 0, "effort": 0.01})
    Path("plant.json").write_text(json.dumps(LARGE.to_dict()))
    refused = cli("solve", "plant.json")
    assert (refused.status, "lpmdp plan" in refused.err) == (2, True)
    assert cli("report", "plant.json", "-o", "plan.html").status == 0
    assert "above the optimum" in Path("plan.html").read_text()


def test_targets_are_constraints_that_are_stated_once():
    model = PAIR.with_parameters({"products.2.fill_rate": 0.9})
    stated = PAIR.replace(constraints=[{"measure": "fill_rate", "product": "2", "at_least": 0.9}])
    assert model.targets == stated.targets == (0, 0.9)
    assert lpmdp.solve(model, method="pi").cost == lpmdp.solve(stated, method="pi").cost
    price = lpmdp.solve(stated, method="pi").constraints[0].shadow_price
    assert lpmdp.sensitivity(model)["products.2.fill_rate"] == pytest.approx(price, rel=1e-4)
    assert lpmdp.Backorder.from_dict(model.to_dict()) == model == model.replace()
    assert model.with_parameters({"products.2.fill_rate": 0.5}).targets == (0, 0.5)
    assert "fill_rate" not in PAIR.fingerprint()


def test_targets_alone_are_solved_for_one_product_and_explained_for_more(cli):
    product = lpmdp.Product(demand_rate=0.5, production_rate=1, holding_cost=1, fill_rate=0.875)
    # A base stock of 3 meets the target exactly.
    assert abs(lpmdp.solve(lpmdp.Backorder(products=[product]), method="pi").cost - 2.125) < 1e-6
    with pytest.raises(lpmdp.InputError, match=r"(?s)ill-posed.*lpmdp plan"):
        lpmdp.solve(lpmdp.Backorder(products=[product.replace(demand_rate=0.3)] * 2))


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        (SHEET.replace("0.98", "98"), (), "For 98%, write 0.98"),
        (SHEET.replace("0.98", "1"), (), "No finite stock"),
        (SHEET.replace("0.98", ""), (), "line 4: fill_rate is empty"),
        (SHEET, ("--discount-rate", 0.1), "average cost"),
        (SHEET, ("--constraint", "mean_stock[A] <= 1"), "only targets"),
        (SHEET, ("--effort", 0), "effort"),
        ("state,action,next_state,probability,cost\na,b,a,1,1\n", (), "backorder system"),
    ],
)
def test_bad_input_is_explained(cli, text, flags, message):
    Path("plant.csv").write_text(text)
    outcome = cli("plan", "plant.csv", *flags)
    assert (outcome.status, message in outcome.err) == (2, True), outcome.err

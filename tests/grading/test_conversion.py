"""Every tool takes a policy in every form."""

import pickle
import subprocess
import sys

import numpy as np
import pytest

import lpmdp
from tests.language.building import queue, shop
from tests.support import backorder, covers, fluid, lost_sales

TABLE = lpmdp.load("maintenance")
MODELS = {
    "events": queue(),
    "periods": shop(),
    "table": TABLE,
    "backorder": backorder((0.5, 1, 1, 9)),
    "lost sales": lost_sales(base_stock=3),
}


@pytest.mark.parametrize("name", MODELS)
def test_each_form_of_the_optimal_policy_is_optimal_in_each_tool(name, tmp_path):
    model = MODELS[name]
    best = lpmdp.solve(model, method="pi")
    path = tmp_path / "policy.csv"
    best.to_pandas().to_csv(path, index=False)
    forms = {"solution": best, "policy": best.policy, "file": path, "text": str(path)}
    if name not in ("backorder", "lost sales"):
        forms |= {"dict": dict(best.policy), "chances": {x: {a: 1.0} for x, a in best.policy.items()}}
    ranking = lpmdp.compare(model, forms)
    for form, rule in forms.items():
        assert ranking[form].gap == pytest.approx(0, abs=1e-4), form
        assert lpmdp.evaluate(model, rule).cost == pytest.approx(best.cost, rel=1e-6), form
        assert covers(lpmdp.simulate(model, rule, horizon=1e5).cost, best.cost), form


def test_the_commands_take_lpmdp_s_own_policy_file(cli):
    best = cli("solve", "admission", "--policy", "p.csv", "--json").json["cost"]
    assert cli("compare", "admission", "--rule", "p.csv", "--json").json["rules"][1]["cost"] == pytest.approx(
        best
    )
    run = cli("simulate", "admission", "--rule", "p.csv", "--horizon", "1e5", "--json").json
    assert abs(run["cost"] - best) < 2 * run["half_width"]


@pytest.mark.parametrize(
    ("model", "rule", "twin"),
    [
        # To share a state's time among speeds is to run at their mean.
        (
            backorder((0.5, 2, 1, 9)),
            lambda x: {"1": 0.5, "idle": 0.5} if x[0] < 2 else "idle",
            lpmdp.evaluate(backorder((0.5, 1, 1, 9)), lambda x: "1" if x[0] < 2 else "idle"),
        ),
        (
            queue(state={"jobs": {"min": 0}}, parameters={"arrival": 1.25, "room": 1e9}),
            lambda x: {"slow": 0.5, "fast": 0.5},
            1 + 0.5,
        ),
    ],
)
def test_a_rule_may_randomise_in_every_state(model, rule, twin):
    cost = getattr(twin, "cost", twin)
    assert lpmdp.evaluate(model, rule).cost == pytest.approx(cost, rel=1e-7)
    assert covers(lpmdp.simulate(model, rule, horizon=2e5).cost, cost)


def test_a_flow_cannot_be_simulated_at_random():
    model = fluid((0.5, 1, 1, 9))
    policy = lpmdp.solve(model).policy
    chances = dict.fromkeys(set(policy.values()), 1 / len(set(policy.values())))
    with pytest.raises(lpmdp.InputError, match="Use evaluate"):
        lpmdp.simulate(model, lambda x: chances)


def test_a_declared_policy_may_not_leave_out_a_choice():
    names = queue(state={"jobs": [0, 1, 2, 3, 4]})
    with pytest.raises(lpmdp.InputError, match=r"no action for state \(2,\)"):
        lpmdp.evaluate(names, {(0,): "slow", (1,): "slow"})


def test_one_evaluation_says_how_it_was_found_and_what_its_gap_is_to():
    small = backorder((0.5, 1, 1, 9))
    results = [
        lpmdp.solve(small),
        lpmdp.evaluate(small, "fcfs"),
        lpmdp.evaluate(small, actions=lambda x: np.zeros(len(x))),
        lpmdp.evaluate(backorder(*[(0.1, 1, 1, 9)] * 8), "static-priority"),
    ]
    assert [(result.basis, result.gap_to, result.half_width > 0) for result in results] == [
        ("exact", "optimum", False),
        ("exact", "optimum", False),
        ("unstable", "optimum", False),
        ("simulated", "lower bound", True),
    ]
    assert {type(result) for result in results[1:]} == {lpmdp.Evaluation}
    assert [result.gap for result in results[:3]] == pytest.approx([0, 0, np.inf], abs=1e-5)
    assert pickle.loads(pickle.dumps(results[1])).gap == pytest.approx(0, abs=1e-5)


@pytest.mark.parametrize("name", ["maintenance", "admission"])
def test_a_small_model_needs_no_compiler(name):
    script = (
        f"import lpmdp, sys; print(lpmdp.solve(lpmdp.load({name!r}))); print(*sys.modules, file=sys.stderr)"
    )
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stderr
    assert "pyomo.core" in loaded.split()
    assert not {"numba", "scipy.stats", "scipy.optimize"} & set(loaded.split())

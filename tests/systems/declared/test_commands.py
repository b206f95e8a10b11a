"""Declared models of both kinds, under each criterion, through the tools that every model has."""

import csv
import json
import pickle
import re
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest

import lpmdp
from lpmdp.views.plots import figure
from lpmdp.views.report import page

QUEUE = {
    "model": "events",
    "parameters": {"arrival": 0.9, "fee": 5, "servers": 1, "rates": [0.8, 1.5]},
    "state": {"queue": {"min": 0, "max": 8, "start": 2}, "server": ["up", "down"]},
    "decisions": {"admit": {"min": 0, "max": "queue < 8"}, "speed": ["slow", "fast"]},
    "events": {
        "arrive": {"rate": "arrival * admit", "update": {"queue": "queue + 1"}, "reward": "fee"},
        "finish": {
            "when": "server == 'up'",
            "rate": "min(queue, servers) * rates[speed == 'fast']",
            "update": {"queue": "max(queue - 1, 0)"},
        },
        "flip": {
            "rate": "0.1 if server == 'up' else 1",
            "update": {"server": "'down' if server == 'up' else 'up'"},
        },
    },
    "costs": {"waiting": "queue", "power": "2.5 * (speed == 'fast')"},
    "measures": {"busy": "queue > 0"},
}
SHOP = {
    "model": "periods",
    "parameters": {"fixed": 3.0, "chance": 0.5, "penalty": 6},
    "state": {"stock": {"min": 0, "max": 8}},
    "decisions": {"order": {"min": 0, "max": "8 - stock"}},
    "random": {"demand": "binomial(3, chance)"},
    "update": {"stock": "max(stock + order - demand, 0)"},
    "costs": {"held": "stock + fixed * (order > 0)", "lost": "penalty * max(demand - stock - order, 0)"},
}
MODELS = {
    "events-average": QUEUE,
    "events-discounted": QUEUE | {"discount_rate": 0.1},
    "events-total": QUEUE | {"until": "queue == 0"},
    "events-constrained": QUEUE | {"constraints": [{"measure": "busy", "at_most": 0.4}]},
    "periods-average": SHOP,
    "periods-discounted": SHOP | {"discount_factor": 0.9},
    "periods-stages": SHOP | {"stages": 3, "terminal_cost": "stock / 2"},
    "periods-constrained": SHOP
    | {"discount_factor": 0.9, "constraints": [{"measure": "lost", "at_most": 0.1}]},
}
FREE = [name for name in MODELS if "constrained" not in name]


def saved(name, **keys):
    Path("model.json").write_text(json.dumps(MODELS[name] | keys))
    return "model.json"


@pytest.fixture
def load(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda name, **keys: lpmdp.load(saved(name, **keys))


@pytest.mark.parametrize("name", MODELS)
def test_slopes_are_those_of_solving_again(load, name):
    model = load(name)
    result = lpmdp.sensitivity(model)
    smooth = [path for path, slope in result.derivatives.items() if not np.isnan(slope)]
    assert set(result.derivatives) - set(smooth) <= {"servers"}
    for path in smooth:
        up, down = (
            lpmdp.solve(model.with_parameters({path: result.values[path] + step}), method="pi").cost
            for step in (1e-5, -1e-5)
        )
        assert result[path] == pytest.approx((up - down) / 2e-5, rel=1e-5, abs=1e-6), path


def test_a_parameter_that_counts_has_no_slope(cli):
    text = cli("sensitivity", saved("events-average")).out
    assert "nan" not in text
    assert "Use `lpmdp sweep` for servers." in text
    rows = {row["parameter"]: row for row in cli("sensitivity", "model.json", "--json").json["parameters"]}
    assert (rows["servers"]["derivative"], rows["rates[1]"]["value"]) == (None, 1.5)


@pytest.mark.parametrize("name", MODELS)
def test_the_lp_comes_back_and_the_methods_agree(load, name):
    model = pickle.loads(pickle.dumps(load(name)))
    lp = lpmdp.formulate(model)
    pyo.SolverFactory("appsi_highs").solve(lp)
    assert lpmdp.recover(lp).cost == pytest.approx(lpmdp.solve(model, method="pi").cost, rel=1e-7)
    assert lpmdp.crosscheck(model).passed


def test_the_lp_is_indexed_by_the_declared_labels(load):
    assert (3, "down", 1, "fast") in lpmdp.formulate(load("events-average")).occupation


@pytest.mark.parametrize("name", FREE)
def test_certificates_and_exports_hold_the_same_optimum(cli, name):
    cost = cli("solve", saved(name), "--json").json["cost"]
    assert cli("certify", "model.json", "-o", "proof.json").status == 0
    proved = re.search(r"lies in \[(.*), (.*)\]", cli("verify", "proof.json").out)
    assert [float(end) for end in proved.groups()] == pytest.approx([cost, cost], rel=1e-8)
    for ending in ("lp", "mps", "npz", "drn", "csv"):
        assert cli("export", "model.json", "-o", f"out.{ending}").status == 0
    keys = {key: value for key, value in MODELS[name].items() if key.startswith("discount")}
    table = lpmdp.load("out.csv", **keys, **({"total": True} if name.endswith(("total", "stages")) else {}))
    assert lpmdp.solve(table).cost == pytest.approx(cost, rel=1e-8)


def test_a_small_model_is_explained_and_its_chains_are_found(load):
    model = load("periods-average")
    assert "optimal" in str(lpmdp.explain(lpmdp.solve(model))).lower()
    assert lpmdp.chain_structure(model).kind == "communicating"


def test_the_price_is_the_slope_of_the_frontier(load):
    curve = lpmdp.frontier(load("events-average"), "busy", at_most=[0.4, 0.4001])
    assert curve.shadow_prices[0] == pytest.approx((curve.costs[1] - curve.costs[0]) / 1e-4, rel=1e-5)


def test_a_sweep_takes_bare_names_and_resumes(cli):
    command = ["sweep", saved("events-average"), "--vary", "servers=1,2", "-o", "out.csv", "--workers", "1"]
    assert "2 solved (0 from" in cli(*command).out
    assert "2 solved (2 from" in cli(*command).out
    last = list(csv.DictReader(Path("out.csv").read_text(encoding="utf-8-sig").splitlines()))[-1]
    alone = cli("solve", "model.json", "--set", "servers=2", "--json").json
    assert float(last["cost"]) == pytest.approx(alone["cost"], rel=1e-9)


@pytest.mark.parametrize("start", ["5,down", "(5, 'down')", "server=down, queue=5"])
def test_the_start_is_given_in_order_or_by_name(cli, start):
    value = lpmdp.solve(lpmdp.load(saved("events-discounted"))).values[5, "down"]
    assert cli("solve", "model.json", "--start", start, "--json").json["cost"] == pytest.approx(value)


@pytest.mark.parametrize(
    ("start", "message"),
    [
        ("5", "a value for each of queue, server"),
        ("queu=5", "Did you mean 'queue'?"),
        ("queue=9", "queue cannot be 9"),
        ("server=dwn", "Did you mean 'down'?"),
        ("queue=1,up", "name every value or none"),
    ],
)
def test_a_bad_start_is_refused(cli, start, message):
    outcome = cli("solve", saved("events-average"), "--start", start)
    assert (outcome.status, message in outcome.err) == (2, True)


def test_each_decision_has_a_panel_on_named_axes(load):
    solution = lpmdp.solve(load("events-average"))
    admit, speed = solution.charts()
    assert (speed.title, speed.x_label, speed.y_label) == ("Policy: speed", "queue", "server")
    assert speed.field.y_names == ["up", "down"]
    for (i, j), cell in np.ndenumerate(admit.field.cells):
        state = int(admit.field.x[i]), admit.field.y_names[j]
        assert admit.field.categories[cell] == f"admit = {solution.policy[state][0]}"


def test_stages_are_an_axis(load):
    (chart,) = lpmdp.solve(load("periods-stages")).charts()
    assert (chart.x_label, chart.field.x.tolist(), chart.y_label) == ("stage", [0, 1, 2], "stock")


def test_a_plot_is_framed_on_the_mass_and_marks_untrusted_states():
    chart = lpmdp.solve(lpmdp.load("admission"), method="pi").charts()[0]
    assert max(chart.series[0].x) < 15
    solution = lpmdp.solve(lpmdp.load("lead-time"), method="pi", tolerance=1e-4)
    field = solution.charts()[0].field
    untrusted = {tuple(row[:2]) for row in solution.table().rows if not row[-1]}
    pale = {(field.x[i], field.y[j]) for i, j in np.argwhere(field.faint & ~field.cells.mask)}
    assert set() < pale == {(x, y) for x, y in untrusted if x in field.x and y in field.y}
    assert figure(solution.charts()).axes[0].get_xlabel() == "stock"


def test_a_model_shows_its_declaration_and_its_text_stays_text(load):
    model = load("events-average", measures={"<b>": "queue < 1"})
    assert "min(queue, servers) * rates[speed == 'fast']" in str(model)
    html = page("model", [lpmdp.presentation.Section("Model", model.blocks())])
    assert "<b>" not in html
    assert "<msub>" in html

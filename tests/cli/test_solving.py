import csv
import json
import subprocess
import sys
from pathlib import Path

import pytest

import lpmdp


def python(*arguments):
    return subprocess.run([sys.executable, *arguments], capture_output=True, text=True, check=True)


def test_help_imports_nothing_heavy():
    imported = python("-X", "importtime", "-m", "lpmdp", "--help").stderr
    assert "typer" in imported
    assert not [name for name in ("pyomo", "numba", "matplotlib", "scipy") if name in imported]


def test_json_is_alone_on_standard_output():
    result = json.loads(python("-m", "lpmdp", "solve", "backorder-one-product", "--json").stdout)
    assert (result["method"], result["repaired_actions"], result["hedging_point"]) == ("lp", 0, [10])
    assert result["bounds"][0] <= result["cost"] <= result["bounds"][1]


def test_check_shows_the_methods_side_by_side(cli):
    outcome = cli("check", "backorder-2")
    line = next(line for line in outcome.out.splitlines() if "Theorem 1" in line)
    assert outcome.status == 0
    assert line.split()[4:8] == ["2", "2", "2", "2"]


def test_solve_writes_the_policy_and_the_plot(cli):
    outcome = cli("solve", "backorder-4", "--method", "pi", "--policy", "policy.csv", "--plot", "policy.svg")
    rows = list(csv.DictReader(Path("policy.csv").read_text().splitlines()))
    assert "hedging point (8, 2)" in outcome.out
    assert list(rows[0]) == ["x1", "x2", "action", "value", "probability", "gain"]
    assert abs(sum(float(row["probability"]) for row in rows if row["action"] == "idle") - 0.3) < 1e-8
    assert "Theorem 1: x1 = 3" in Path("policy.svg").read_text()


def test_every_listed_instance_loads(cli):
    names = [row["name"] for row in cli("instances", "--json").json["instances"]]
    assert "backorder-three-products" in names
    assert all(lpmdp.load(name).model for name in names)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["backorder-5"], "Did you mean 'backorder-"),
        (["missing.toml"], "no such file"),
        (["."], "not a file"),
        (["backorder-1", "--method", "simplex"], "Choose from auto, lp, pi, vi"),
        (["backorder-1", "--tolerance", "0"], "tolerance is relative"),
        (["backorder-1", "--discount-factor", "0.9"], "continuous time"),
        (["backorder-1", "--discount-rate", "-1"], "discount_rate must be greater than 0"),
        (["backorder-1", "--policy", "nowhere/p.csv"], "does not exist"),
        (["backorder-1", "--plot", "p.txt"], "must end in .png"),
    ],
)
def test_bad_input_exits_with_2(cli, arguments, message):
    outcome = cli("solve", *arguments, "--json")
    assert outcome.status == 2
    assert message in outcome.err
    assert message in outcome.json["error"]


def test_names_stay_text(cli):
    name = "=[red]$\\frac{$"
    product = {"name": name, "demand_rate": 0.3, "production_rate": 1, "holding_cost": 1, "backorder_cost": 9}
    Path("plant.json").write_text(json.dumps({"model": "backorder", "products": [product]}))
    outcome = cli("solve", "plant.json", "--policy", "policy.csv", "--plot", "policy.png")
    assert name in outcome.out
    assert f"'{name}" in Path("policy.csv").read_text()

from pathlib import Path

import pytest
from typer.main import get_command

import lpmdp
from lpmdp.base.paths import assign
from lpmdp.cli.main import app
from lpmdp.cli.model import ModelFlags
from lpmdp.files.instances import locate

OVERLOADED = "product,demand_rate,production_rate,holding_cost,backorder_cost\nA,2,1,1,9\n"
SHARED = {"--discount-rate", "--discount-factor", "--total", "--stages", "--start", "--rescale", "--set"}


def test_every_command_with_an_instance_has_the_flags_in_their_panel():
    commands = get_command(app).commands.values()
    with_model = [c for c in commands if {"instance", "instances"} & {p.name for p in c.params}]
    assert len(with_model) >= 10
    for command in with_model:
        panel = {flag for p in command.params if p.rich_help_panel == "Model" for flag in p.opts}
        assert panel >= SHARED | {"--sheet"}, command.name
        assert "--constraint" in panel


@pytest.mark.parametrize(
    "path", ["products.1.demand_rate", "products.A.demand_rate", "products.*.demand_rate"]
)
def test_set_mends_an_overloaded_model(cli, path):
    Path("plant.csv").write_text(OVERLOADED)
    assert cli("solve", "plant.csv").status == 2
    # M/M/1 at load 1/2 with base stock 3: a mean backlog of 1/8, and 3 - 1 + 1/8 in stock.
    cost = cli("solve", "plant.csv", "--set", f"{path}=0.5", "--method", "pi", "--json").json["cost"]
    assert abs(cost - (9 / 8 + 17 / 8)) < 1e-7


def test_set_agrees_with_with_parameters():
    flags = ModelFlags(changes=["products.2.holding_cost=3", "discount_rate=0.1"])
    changes = {"products.2.holding_cost": 3, "discount_rate": 0.1}
    assert flags.load("backorder-4") == lpmdp.load("backorder-4").with_parameters(changes)
    assert ModelFlags(changes=["discount_factor=0.5"]).load("maintenance").discount_factor == 0.5


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("products.3.demand_rate=1", "no parameter 'products.3.demand_rate'"),
        ("products.1.demand=0.1", "Did you mean 'demand_rate'"),
        ("products.1.demand_rate=much", "must be a number"),
        ("discount_rate", "--set must look like"),
    ],
)
def test_a_bad_change_is_named(cli, change, message):
    outcome = cli("solve", "backorder-4", "--set", change)
    assert (outcome.status, message in outcome.err) == (2, True), outcome.err


def test_a_criterion_by_flag_replaces_the_files(tmp_path):
    path = tmp_path / "plant.toml"
    path.write_text("total = true\n" + locate("backorder-4").read_text())
    assert ModelFlags(discount_rate=0.1).load(str(path)) == lpmdp.load("backorder-4", discount_rate=0.1)
    assert ModelFlags(discount_rate=0).load(str(path)) == lpmdp.load("backorder-4")


def test_a_declared_parameter_goes_by_its_bare_name():
    fields = {"parameters": {"arrival": 1, "rates": [1, 2], "costs": 3}, "costs": {"holding": "x"}}
    changed = assign(fields, {"arrival": 2, "rates.2": 5, "costs": 4, "costs.holding": "y", "stages": 3})
    assert changed == {
        "parameters": {"arrival": 2, "rates": [1, 5], "costs": 4},
        "costs": {"holding": "y"},
        "stages": 3,
    }


def test_set_applies_to_each_instance_of_a_sweeps_table(cli):
    Path("plant.csv").write_text(OVERLOADED.replace("A,2", "A,0.1"))
    Path("cases.csv").write_text("instance\nplant.csv\n")
    flags = ["--table", "cases.csv", "--set", "products.A.demand_rate = 0.5", "--workers", 1]
    assert cli("sweep", *flags, "-o", "out.csv").status == 0
    header, row = (line.split(",") for line in Path("out.csv").read_text().splitlines())
    assert abs(float(row[header.index("cost")]) - (9 / 8 + 17 / 8)) < 1e-7

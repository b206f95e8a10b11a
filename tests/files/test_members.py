"""A declared model's set and parameters, from a table."""

from pathlib import Path

import pytest

import lpmdp
from lpmdp.base.paths import assign
from lpmdp.errors import InputError
from lpmdp.files.tables import write_table

MODEL = """
model = "events"
sets = { products = ["A", "B"] }
parameters = { demand = [1, 2], holding_cost = [3, 5], speed = 4 }
state = { "jobs[p in products]" = { min = 0, max = 1 } }
costs = { holding = "sum(holding_cost[p] * jobs[p] for p in products)" }

[events."arrive[p in products]"]
when = "jobs[p] == 0"
rate = "demand[p]"
update = { "jobs[p]" = "1" }

[events."leave[p in products]"]
when = "jobs[p] == 1"
rate = "speed"
update = { "jobs[p]" = "0" }
"""
HEADER = "products,demand,holding_cost\n"


@pytest.fixture(autouse=True)
def _model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("model.toml").write_text(MODEL)


def load(text, **options):
    Path("data.csv").write_text(text)
    return lpmdp.load("model.toml", data="data.csv", **options)


@pytest.mark.parametrize("names", ["X Y Z", "3 1 2", "007 12 Z", "1.5mm b c"])
def test_the_rows_are_the_members(names):
    rows = "".join(f"{name},{row}\n" for name, row in zip(names.split(), ["4,2", "1,5", "12,4"], strict=True))
    assert abs(lpmdp.solve(load(HEADER + rows), method="pi").cost - (1 + 1 + 3)) < 1e-9


def test_a_table_as_people_write_it():
    model = load("Plant 2\n\nProduct;Demand;Holding cost;Speed;Colour\nX;0,5;1/4;6;red\nY;2;50%;;blue\n")
    assert model.values == {"demand": {"X": 0.5, "Y": 2}, "holding_cost": {"X": 0.25, "Y": 0.5}, "speed": 6}
    assert model.notes() == ["data.csv: These columns were not read: 'Colour'."]


def test_a_workbook():
    write_table("data.xlsx", ["products", "demand"], [["A", 0.5]])
    assert lpmdp.load("model.toml", data="data.xlsx").values["demand"] == {"A": 0.5}


def test_a_parameter_without_a_column_stays_with_its_members():
    model = load("products,demand\nB,1\nA,2\n")
    assert model.values["holding_cost"] == {"A": 3, "B": 5}
    assert "no column for 'holding_cost'" in model.notes()[0]
    assert load("products,demand\nX,1\n", changes={"holding_cost": [7]}).values["holding_cost"] == [7]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("item,demand\nA,1\n", "Head the column of members products"),
        (HEADER, "no rows"),
        (HEADER + "A\x1b,1,1\n", "line 2: products has an unprintable"),
        (HEADER + "A,1,\n", "line 2: holding_cost is empty"),
        (HEADER + "A,lots,1\n", "line 2: demand must be a number"),
        (HEADER + "A,nan,1\n", "line 2: demand must be a finite number"),
        (HEADER + "A,1,1\nA,2,2\n", "line 3: products has 'A' again"),
        (HEADER + "A,1,1\nTotal,1,1\n", "looks like a total"),
        ("products,demand,Demand\nA,1,1\n", "2 columns demand"),
        ("products,demand\nX,1\nY,1\n", "no column for 'holding_cost'"),
        ("products,speed\nA,1\nB,2\n", "line 3: speed is 2 here and 1 above"),
    ],
)
def test_bad_data_is_refused(text, message):
    with pytest.raises(InputError, match=f"data.csv: .*{message}"):
        load(text)


@pytest.mark.parametrize("name", ["backorder-one-product", "maintenance"])
def test_a_model_without_sets_takes_no_data(name):
    with pytest.raises(InputError, match="declares no"):
        lpmdp.load(name, data="data.csv")


@pytest.mark.parametrize(
    ("given", "path", "expected"),
    [
        ([1, 2], "demand[B]", [1, 9]),
        ([1, 2], "demand[0]", [9, 2]),
        ({"A": 1, "B": 2}, "demand['A']", {"A": 9, "B": 2}),
        ({"A": 1, "B": 2}, "demand.*", {"A": 9, "B": 9}),
        ({"1": 1, "2": 2}, "demand[1]", {"1": 9, "2": 2}),
        ({"1.5": 1, "1": 2}, "parameters.demand.1.5", {"1.5": 9, "1": 2}),
    ],
)
def test_a_path_names_a_member(given, path, expected):
    fields = {"sets": {"products": ["A", "B"]}, "parameters": {"demand": given}}
    assert assign(fields, {path: 9})["parameters"] == {"demand": expected}


def test_a_member_that_is_a_number_keeps_it_in_a_sensitivity():
    assert load(HEADER + "101,7,1\n102,8,1\n").differentiable()["demand[101]"][1] == 7


def test_the_command_line(cli):
    Path("data.csv").write_text(HEADER + "X,1,2\n")
    command = ("solve", "model.toml", "--data", "data.csv", "--method", "pi")
    assert abs(cli(*command, "--set", "demand[X]=4", "--json").json["cost"] - 1) < 1e-9
    assert "no parameter 'demand[Y]'" in cli(*command, "--set", "demand[Y]=4").err
    assert "would be overwritten" in cli(*command, "--policy", "data.csv").err


@pytest.mark.parametrize("heading", ["Set-up time", "Batch size", "Demand batch", "Cycle time"])
def test_a_table_of_products_points_to_lot_scheduling(heading):
    rates = "demand_rate,production_rate,holding_cost,backorder_cost"
    Path("plant.csv").write_text(f"{rates},{heading}\n0.3,1,1,2,5\n")
    assert "lpmdp solve lot-scheduling --data FILE" in lpmdp.load("plant.csv").notes()[-1]


@pytest.mark.parametrize("batches", [1, 3])
def test_lot_scheduling_reads_the_columns_that_the_note_names(batches):
    Path("plant.csv").write_text("demand_rate,production_rate,holding_cost,backorder_cost,lot\n0.3,1,1,2,5\n")
    named = lpmdp.load("plant.csv").notes()[-1].partition("columns are ")[2].partition(":")[0]
    columns = named.replace(" and, optionally", "").split(", ")
    cells = ["X", "0.1", "1", "1", "1", "9", "3"][: None if batches > 1 else -1]
    Path("data.csv").write_text(f"{','.join(columns[: len(cells)])}\n{','.join(cells)}\n")
    model = lpmdp.load("lot-scheduling", data="data.csv")
    assert set(columns) == {"product", *model.values}
    assert model.values["demand_batch"] == {"X": batches}

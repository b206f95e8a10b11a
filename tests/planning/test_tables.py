from pathlib import Path

import pytest

import lpmdp

PLANT = "Name,Demand rate,Production rate,Holding cost,Backorder cost\nA,2,10,1,20\n=B,1,8,2,30\n"
TABLE = "product,base_stock,priority_if_backlogged,priority_at_0,priority_at_1\n'=B,1,1,3,9\nA,2,2,3,4\n"


@pytest.fixture(autouse=True)
def plant(cli):
    Path("plant.csv").write_text(PLANT)


def test_a_table_is_the_rule_that_it_spells(cli):
    def rule(x):
        return "=B" if x[1] < 0 else "A" if x[0] < 1 else "=B" if x[1] < 1 else "A" if x[0] < 2 else "idle"

    Path("mine.csv").write_text(TABLE)
    row = cli("compare", "plant.csv", "--rule", "mine.csv", "--json").json["rules"][1]
    assert row["rule"] == "mine.csv"
    assert row["cost"] == pytest.approx(lpmdp.evaluate(lpmdp.load("plant.csv"), rule).cost, rel=1e-7)
    run = cli("simulate", "plant.csv", "--rule", "mine.csv", "--horizon", 1e4, "--json").json
    assert run["rules"][0]["rule"] == "mine.csv"


def test_a_written_workbook_is_read_back(cli):
    plan = cli("plan", "plant.csv", "--effort", 0.01, "-o", "plan.xlsx", "--json").json
    row = cli("compare", "plant.csv", "--rule", "plan.xlsx", "--json").json["rules"][1]
    assert row["cost"] == pytest.approx(plan["cost"], rel=1e-5)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("base_stock", "stock", "column base_stock is missing"),
        ("A,2", "C,2", "line 3: 'C' is no product"),
        ("'=B", "A", "second row"),
        ("A,2,2,3,4\n", "", "no row for A"),
        ("A,2", "A,1e12", "priority_at_2 is empty"),
        ("A,2", "A,1.5", "whole number"),
        ("2,3,4", "2,5,4", "fall as the level rises"),
        ("2,3,4", "2,3,soon", "priority_at_1"),
        ("2,3,4", "2,3,inf", "priority_at_1"),
    ],
)
def test_a_bad_table_is_explained(cli, old, new, message):
    Path("mine.csv").write_text(TABLE.replace(old, new))
    outcome = cli("simulate", "plant.csv", "--rule", "mine.csv")
    assert (outcome.status, message in outcome.err, "mine.csv" in outcome.err) == (2, True, True), outcome.err

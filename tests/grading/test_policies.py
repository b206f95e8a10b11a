import csv
from pathlib import Path

import pytest

import lpmdp


@pytest.mark.parametrize(
    ("arguments", "ending"),
    [
        ("maintenance", "xlsx"),
        ("maintenance --stages 3", "csv"),
        ("commute --total", "csv"),
        ("puterman-multichain", "csv"),
        ("backorder-one-product --discount-rate 0.1", "xlsx"),
        ("backorder-one-product --constraint fill_rate>=0.97", "csv"),
        ("lost-sales-best-stock", "csv"),
        ("rationing", "xlsx"),
        ("fixed-cost --stages 2", "csv"),
    ],
)
def test_the_optimal_policy_file_has_no_gap(cli, arguments, ending):
    common = [*arguments.split(), "--policy", f"policy.{ending}", "--json"]
    best, graded = cli("solve", *common, "--method", "pi").json, cli("evaluate", *common).json
    assert graded["cost"] == pytest.approx(best["cost"], rel=1e-7)
    assert abs(graded["gap"]) < 1e-5
    assert (graded["losses"], graded["wrong_states"]) == ([], 0)
    assert graded["meets_constraints"] is (True if "constraint" in arguments else None)


def base_stock(level, without=None):
    return "x1,action\n" + "".join(
        f"{x},{'idle' if x >= level else 1}\n" for x in range(-2, level + 1) if x != without
    )


def test_a_class_is_graded_whatever_it_hands_in(cli):
    model = lpmdp.load("backorder-one-product")
    (product,), best = model.products, lpmdp.solve(model, method="pi").cost
    files = {
        "good": base_stock(1),
        "typed": "My policy\n\nState; Action\n-1;1.0\n0; 1\n1,0;IDLE\n",
        "lazy": "x1,action\n0,idle\n",
        "hole": base_stock(3, without=1),
        "typo": "x1,action\n0,1\n1,idel\n",
        "twice": "x1,action\n0,1\n0,idle\n",
        "header": "stock,action\n0,1\n",
        "half": "x1,action\n0.5,1\n",
        "empty": "x1,action\n",
    }
    for name, text in files.items():
        Path(f"{name}.csv").write_text(text)
    paths = [f"{name}.csv" for name in (*files, "absent")]
    outcome = cli("evaluate", "backorder-one-product", "--policy", *paths, "-o", "marks.csv", "--json")
    good, typed, lazy, *bad = outcome.json["policies"]
    load = product.load
    cost = product.holding_cost * (1 - load) + product.backorder_cost * load**2 / (1 - load)
    assert outcome.status == 1
    assert good["cost"] == typed["cost"] == pytest.approx(cost, rel=1e-7)
    assert good["gap"] == pytest.approx(100 * (cost / best - 1), rel=1e-6)
    assert (good["losses"][0]["state"], good["losses"][0]["optimal_action"]) == ([1], "1")
    assert f"{100 * load**4:.3g}% of its time" in good["notes"][0]
    assert (lazy["cost"], lazy["error"]) == (None, None)
    causes = ["no row for x1=1,", "line 3: unknown action 'idel'", "second action", "x1 is missing"]
    for record, cause in zip(bad, [*causes, "whole number", "no row below", "o such file"], strict=True):
        assert cause in record["error"]
    with Path("marks.csv").open() as file:
        assert [row["gap"] for row in csv.DictReader(file)][2:4] == ["inf", ""]
    assert "bad file" in cli("evaluate", "backorder-one-product", "--policy", "good.csv", "typo.csv").out
    assert cli("evaluate", "backorder-one-product", "--policy", "typo.csv").status == 2
    filled = cli("evaluate", "backorder-one-product", "--policy", "hole.csv", "--fallback", "1", "--json")
    assert filled.json["cost"] == pytest.approx(
        lpmdp.evaluate(model, lambda x: "1" if x[0] < 3 else "idle").cost
    )


def test_each_student_is_graded_on_their_own_variant(cli):
    ranges = {"products.1.backorder_cost": (2, 40)}
    lpmdp.generate("class", model=lpmdp.load("backorder-one-product"), ranges=ranges, count=2, workers=1)
    Path("002").mkdir()
    for name in ("ada-001.csv", "002/bo.csv", "cy.csv", "001-002.csv"):
        Path(name).write_text(base_stock(1))
    files = ["ada-001.csv", "002/bo.csv", "class/002-variant.policy.csv", "cy.csv", "001-002.csv"]
    outcome = cli("evaluate", "class", "--policy", *files, "--json")
    *students, key, nameless, ambiguous = outcome.json["policies"]
    for name, record in zip(("001-variant", "002-variant"), students, strict=True):
        (product,) = lpmdp.load(f"class/{name}.json").products
        load = product.load
        cost = product.holding_cost * (1 - load) + product.backorder_cost * load**2 / (1 - load)
        assert (record["instance"], record["cost"]) == (name, pytest.approx(cost, rel=1e-7))
    assert abs(key["gap"]) < 1e-5
    assert "has the number of an instance" in nameless["error"]
    assert "001 and 002" in ambiguous["error"]
    assert "overwritten" in cli("evaluate", "class", "--policy", *files, "-o", "class/answers.csv").err
    Path("002/.DS_Store").touch()
    assert cli("evaluate", "class", "--policy", "002", "--json").json["policies"] == students[1:]
    assert "Leave out the model flags" in cli("evaluate", "class", "--policy", *files, "--total").err


def test_a_file_without_stages_holds_at_each_and_one_with_them_needs_them(cli):
    cli("solve", "maintenance", "--policy", "always.csv", "--method", "pi")
    cli("solve", "maintenance", "--policy", "staged.csv", "--stages", 3, "--method", "pi")
    always = lpmdp.solve(lpmdp.load("maintenance"), method="pi")
    found = cli("evaluate", "maintenance", "--policy", "always.csv", "--stages", 3, "--json").json
    assert found["cost"] == lpmdp.evaluate(lpmdp.load("maintenance", stages=3), always).cost
    assert "Give --stages" in cli("evaluate", "maintenance", "--policy", "staged.csv").err


@pytest.mark.parametrize(
    "rows", ["good,1,0\nworn,0.5,0.5", "good,1,\nworn,50%,1/2", "good,1,-\nworn,0.5,0.5"]
)
def test_a_column_for_each_action(cli, rows):
    Path("machine.csv").write_text(
        "s,a,sp,p,c\ngood,run,good,0.9,0\ngood,run,worn,0.1,0\nworn,run,worn,1,3\nworn,repair,good,1,10"
    )
    Path("wide.csv").write_text(f"state,Run,Repair\n{rows}")
    assert cli("evaluate", "machine.csv", "--policy", "wide.csv", "--json").json["cost"] == pytest.approx(
        13 / 12
    )


@pytest.mark.parametrize("corner", ["x1\\x2", "x1 / x2", "x1", "x2\\x1"])
def test_a_grid_of_two_variables(cli, corner):
    def rule(state):
        return "1" if state[0] < 2 else "2" if state[1] < 1 else "idle"

    order = -1 if corner.startswith("x2") else 1
    rows = [[str(i), *(rule((i, j)[::order]) for j in range(-1, 4))] for i in range(-1, 4)]
    Path("grid.csv").write_text("\n".join(map(",".join, [[corner, *map(str, range(-1, 4))], *rows])))
    cost = cli("evaluate", "backorder-4", "--policy", "grid.csv", "--json").json["cost"]
    assert cost == pytest.approx(lpmdp.evaluate(lpmdp.load("backorder-4"), rule).cost)

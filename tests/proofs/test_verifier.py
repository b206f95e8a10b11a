import json
import shutil
import subprocess
import sys
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest

import lpmdp
from lpmdp import backorder as forms
from lpmdp import verifier
from tests.support import backorder, data, every_policy, lost_sales, random_table

REFERENCE = data("lost_sales.json")
COSTS = {"backorder-1": 15.4666844553, "backorder-2": 10.4667030342, "backorder-3": 60.7028039428}
COSTS |= {"backorder-4": 10.2726384451}
COSTS |= {f"lost-sales-{row['case'].lower()}": row["optimal"] for row in REFERENCE["discounted"][:6]}


def holds(bounds, cost, width):
    """The references have ten decimals, or come from floating point."""
    return (
        bounds[0] - 1e-10 * cost <= cost <= bounds[1] + 1e-10 * cost and bounds[1] - bounds[0] <= width * cost
    )


@pytest.mark.parametrize("name", COSTS)
def test_the_papers_cases_get_tight_system_bounds(prove, name):
    assert holds(prove(lpmdp.load(name)).system_bounds, COSTS[name], 1e-6)


@pytest.mark.parametrize("row", REFERENCE["average"], ids=lambda row: row["case"])
def test_lost_sales_under_average_cost(prove, row):
    model = lpmdp.load(f"lost-sales-{row['case'].lower()}").replace(discount_rate=None)
    assert holds(prove(model).system_bounds, row["optimal"]["gain_N10"], 1e-6)


@pytest.mark.parametrize("seed", range(8))
def test_one_product_bounds_hold_the_closed_form_on_any_box(prove, seed):
    random = np.random.default_rng(seed)
    rate, load, waiting = np.round(
        [random.uniform(0.5, 3), random.uniform(0.3, 0.92), random.uniform(2, 60)], 2
    )
    model = backorder((round(rate * load, 3), rate, 1, waiting))
    cost = forms.base_stock_cost(model.products[0])
    assert holds(prove(model).system_bounds, cost, 1e-6)
    small = prove(model.replace(truncation={"lower": [-(seed % 3)], "upper": [1 + seed % 2]}))
    assert abs(small.bounds[0] / cost - 1) > 0.02
    assert holds(small.system_bounds, cost, np.inf)


@pytest.mark.parametrize(
    ("model", "box"),
    [
        (backorder((0.6, 2, 1, 30), (0.3, 1, 1, 5)), {"lower": [-4, -6], "upper": [2, 2]}),
        (backorder((1.2, 1, 1, 9), discount_rate=0.1), {"lower": [-15], "upper": [4]}),
        (backorder((0.5, 1, 1, 9), (0, 1, 1, 20)), {"lower": [-9, -2], "upper": [5, 2]}),
        (lost_sales((0.3, 0.9, 1), base_stock=3), {"orders": 2}),
        (lost_sales(base_stock=6, idling=True), {"orders": 4}),
    ],
)
def test_bounds_from_a_small_box_hold_the_true_cost(prove, model, box):
    assert holds(
        prove(model.replace(truncation=box)).system_bounds, lpmdp.solve(model, method="pi").cost, np.inf
    )


def test_where_the_conditions_fail_there_is_no_bound(prove):
    proof = prove(backorder((0.5, 1, 1, 9), lower=[0], upper=[0]))
    assert proof.system_bounds is None
    assert "no bounds for the untruncated system" in proof.notes[0]


def test_small_models_get_their_optimum_as_a_fraction(prove):
    assert prove(lpmdp.load("maintenance")).optimum == Fraction(5000, 3)
    assert prove(lpmdp.load("tijms-maintenance")).optimum == Fraction(95, 219)
    assert prove(lpmdp.load("puterman-multichain")).optimum == 3
    # Holding one unit gives shortfalls 0, 1, 2 with weights 1, 2/5, 4/25, and costs 1, 0, 9.
    assert prove(backorder((0.4, 1, 1, 9), lower=[-1], upper=[1])).optimum == Fraction(25 + 36, 39)


@pytest.mark.parametrize("seed", range(12))
def test_exact_optima_agree_with_enumeration(prove, seed):
    rows, factor = random_table(seed, multichain=seed % 2), 0.9 if seed % 3 == 0 else None
    best = min(values[0] for values in every_policy(rows, factor).values())
    assert abs(prove(lpmdp.MDP.from_transitions(rows, discount_factor=factor)).optimum - best) < 1e-10


def changed(certificate, path, change):
    *parents, last = path
    for key in parents:
        certificate = certificate[key]
    certificate[last] = change(certificate[last])


@pytest.mark.parametrize(
    ("name", "path", "change"),
    [
        ("backorder-one-product", ("bounds", 0), lambda x: x + 1e-9),
        ("backorder-one-product", ("system_bounds", 1), lambda x: x - 1e-9),
        ("backorder-one-product", ("optimum",), lambda x: "10"),
        ("backorder-one-product", ("finite", "policy", 100), lambda x: 0),
        ("backorder-one-product", ("finite", "policy", -1), lambda x: 1),
        ("backorder-one-product", ("finite", "values", 50), lambda x: x + 1),
        ("backorder-one-product", ("below", "values", 50), lambda x: x + x // 10**6),
        ("backorder-one-product", ("above", "weight"), lambda x: "0"),
        ("backorder-one-product", ("above", "bases", 0), lambda x: "1.3"),
        ("backorder-one-product", ("above", "policy", 0), lambda x: 0),
        ("backorder-one-product", ("instance", "products", 0, "demand_rate"), lambda x: 0.8000001),
        ("backorder-one-product", ("instance", "truncation", "lower", 0), lambda x: x - 1),
        ("lost-sales-a1", ("instance", "idling"), lambda x: True),
        ("lost-sales-a1", ("instance", "discount_rate"), lambda x: 0.0100001),
        ("maintenance", ("instance", "rows", 3, 4), lambda x: "999"),
        ("maintenance", ("finite", "policy", 2), lambda x: 0),
        ("puterman-multichain", ("finite", "gains", 1), lambda x: x + 2),
    ],
)
def test_an_altered_certificate_fails(cli, name, path, change):
    lpmdp.certify(lpmdp.load(name), "proof.json")
    certificate = json.loads(Path("proof.json").read_text())
    Path("proof.json").write_text(json.dumps(certificate))
    assert cli("verify", "proof.json").status == 0
    changed(certificate, path, change)
    Path("proof.json").write_text(json.dumps(certificate))
    outcome = cli("verify", "proof.json", "--json")
    assert (outcome.status, outcome.json["passed"]) == (1, False)


def test_a_damaged_or_oversized_file_is_refused(cli):
    assert cli("certify", "backorder-one-product", "-o", "proof.json", "--json").json["system_bounds"]
    text = Path("proof.json").read_text()
    for damaged, message in [
        (text[: len(text) // 2], "cut off"),
        (text.replace('"certificate": 1', '"certificate": 99'), "reads formats 1 to"),
        (text.replace('"demand_rate":0.8', '"demand_rate":1e999999999'), "is not a number"),
        (text.replace('"demand_rate":0.8', '"demand_rate":"__import__(1)"'), "is not a number"),
        (text.replace('"lower":[-', '"lower":[-99999'), "the limit"),
    ]:
        Path("bad.json").write_text(damaged)
        outcome = cli("verify", "bad.json")
        assert (outcome.status, message in outcome.err) == (2, True)
    with Path("bad.json").open("wb") as file:
        file.truncate(verifier.claims.SIZE_LIMIT + 1)
    assert "larger than the limit" in cli("verify", "bad.json").err
    assert "estimates" in cli("certify", "fluid-one-part", "-o", "fluid.json").err


def test_the_verifier_stands_alone(tmp_path):
    # -S leaves out every installed package.
    shutil.copytree(Path(verifier.__file__).parent, tmp_path / "check")
    lpmdp.certify(lpmdp.load("maintenance"), tmp_path / "proof.json")
    run = subprocess.run(
        [sys.executable, "-S", "-m", "check", "proof.json"], cwd=tmp_path, capture_output=True, text=True
    )
    assert "5000/3" in run.stdout


@pytest.mark.parametrize(
    ("name", "old", "new"),
    [
        ("maintenance", '"next_state"', '"next_reward"'),
        ("maintenance", '"cost"]', '"Cost"]'),
        ("maintenance", '"model":"table"', '"model":"table","discount_rate":0'),
        ("maintenance", '"certificate": 1,', '"certificate": 1, "bounds": [0, 0],'),
        ("lost-sales-a1", '"idling":false', '"idling":1'),
    ],
)
def test_a_file_that_could_be_read_two_ways_is_refused(tmp_path, name, old, new):
    lpmdp.certify(lpmdp.load(name), path := tmp_path / "proof.json")
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(lpmdp.InputError, match="not a readable certificate"):
        lpmdp.verify(path)


def test_tables_in_continuous_and_semi_markov_time(prove):
    head = ("state", "action", "next_state")
    timed = lpmdp.MDP.from_transitions(
        [("a", 0, "b", 0.5, 10, 1), ("b", 0, "a", 2, 0, 4)], (*head, "rate", "cost", "cost_rate")
    )
    semi = lpmdp.MDP.from_transitions(
        [("a", 0, "b", 1, 2, 12), ("b", 0, "a", 1, 0.5, 2)], (*head, "probability", "duration", "reward")
    )
    assert prove(timed).optimum == prove(semi).optimum == Fraction(28, 5)
    assert abs(prove(model := timed.replace(discount_rate=0.1)).optimum - lpmdp.solve(model).cost) < 1e-12


def test_a_stored_certificate_with_a_random_start_verifies():
    stored = Path(__file__).parent.parent / "data" / "format-3" / "start.certificate.json"
    assert lpmdp.verify(stored).optimum == 2.5

"""Every tool under total cost and over stages."""

import csv
from math import inf
from pathlib import Path

import numpy as np
import pytest
from pyomo.environ import SolverFactory, value

import lpmdp
from tests.dp.exact_totals import COLUMNS, awkward_rows, staged_values
from tests.support import covers

COMMUTE = [
    ("home", "drive", "work", 0.5, 10),
    ("home", "drive", "jam", 0.5, 10),
    ("home", "train", "work", 1, 25),
    ("jam", "wait", "work", 0.5, 10),
    ("jam", "wait", "jam", 0.5, 10),
    ("jam", "detour", "work", 1, 18),
    ("jam", "honk", "jam", 1, 1),
    ("work", "stay", "work", 1, 0),
]
CASINO = [
    ("hall", "stroll", "bar", 1, 0),
    ("hall", "bet", "out", 0.5, 9),
    ("hall", "bet", "debt", 0.5, 9),
    ("bar", "stroll", "hall", 1, 0),
    ("bar", "cash", "out", 1, 2),
    ("garden", "sit", "garden", 1, 0),
    ("garden", "borrow", "out", 1, -1),
    ("debt", "pay", "debt", 1, -1),
    ("out", "rest", "out", 1, 0),
]
"""Rewards, with a free cycle that is left, one that is not, and a trap."""


def commute(**keys):
    return lpmdp.MDP.from_transitions(COMMUTE, **keys)


def casino(**keys):
    return lpmdp.MDP.from_transitions(CASINO, (*COLUMNS[:4], "reward"), total=True, **keys)


def route(home, jam):
    return {"home": home, "jam": jam, "work": "stay"}


def test_a_bad_route_shows_its_gap_and_an_endless_one_its_infinite_cost():
    rules = {"endless": route("drive", "honk"), "train": route("train", "honk")}
    ranking = lpmdp.compare(commute(total=True), rules)
    assert [row.cost for row in ranking.rows] == pytest.approx([19, 25, inf])
    assert [row.gap for row in ranking.rows] == pytest.approx([0, 600 / 19, inf])
    endless = lpmdp.evaluate(commute(total=True), rules["endless"])
    assert endless.measures["cost"] == endless.stationary["jam"] == inf
    assert "cycle through state 'jam'" in endless.notes[0]
    with pytest.raises(lpmdp.InputError, match="cycle through state 'jam'"):
        lpmdp.simulate(commute(total=True), rules["endless"])


def test_a_discount_factor_of_one_is_total_cost_only_where_the_process_ends():
    assert lpmdp.solve(commute(discount_factor=1)).cost == pytest.approx(19)
    average = lpmdp.solve(lpmdp.load("maintenance", discount_factor=1))
    assert average.cost == pytest.approx(5000 / 3)
    assert "taken to mean average cost" in average.notes[0]
    assert "--total" in lpmdp.solve(commute()).notes[0]
    assert not lpmdp.solve(lpmdp.load("maintenance")).notes


@pytest.mark.parametrize("flags", [["--total"], ["--stages", 3]])
def test_a_system_that_never_ends_says_so(cli, flags):
    outcome = cli("solve", "backorder-2", *flags)
    assert (outcome.status, "never ends" in outcome.err) == (2, True)


@pytest.mark.parametrize("form", ["all-states", "textbook", "dual"])
@pytest.mark.parametrize(("start", "truth"), [("hall", 2), ("garden", 0)])
def test_the_users_own_lp_has_the_optimum(form, start, truth):
    lp = lpmdp.formulate(casino(start=start), form)
    SolverFactory("highs").solve(lp)
    assert value(lp.cost) == pytest.approx(truth if form == "textbook" else 4)
    solution = lpmdp.recover(lp)
    assert (solution.method, solution.cost) == ("lp", pytest.approx(truth))
    assert dict(solution.values) == pytest.approx({"hall": 2, "bar": 2, "garden": 0, "debt": -inf, "out": 0})


@pytest.mark.parametrize(
    ("name", "keys", "measure", "bound"),
    [
        ("commute", {"total": True}, "fare", 3),
        ("replacement", {"stages": 8, "discount_factor": 0.9}, "purchases", 0.5),
    ],
)
def test_side_constraints_agree_with_the_lp_that_has_them_as_rows(name, keys, measure, bound):
    model = lpmdp.load(name, **keys, constraints=[{"measure": measure, "at_most": bound}])
    lp = lpmdp.formulate(model)
    SolverFactory("highs").solve(lp)
    solution = lpmdp.solve(model)
    assert solution.cost == pytest.approx(value(lp.cost), rel=1e-8)
    assert solution.constraints[0].shadow_price == pytest.approx(-lp.dual[lp.side[1]])
    assert solution.measures[measure] == pytest.approx(bound)
    assert lpmdp.crosscheck(model).passed
    assert covers(lpmdp.simulate(model, solution).cost, solution.cost)


def test_the_check_and_the_explanation_bear_free_cycles_and_traps():
    assert lpmdp.crosscheck(casino()).passed
    assert "need not tend to the optimal values" in str(lpmdp.explain(lpmdp.solve(casino(), method="vi")))
    tables = lpmdp.explain(lpmdp.solve(casino(), method="pi")).to_dict()["tables"]
    assert tables[-1]["rows"][-1]["h"][:2] == (2, 2)


def test_value_iteration_is_tempted_by_a_cheap_loop_at_first():
    sweeps = lpmdp.explain(lpmdp.solve(commute(total=True), method="vi")).to_dict()["tables"][-1]["rows"]
    assert [row["h"] for row in sweeps][:4] == [(0, 0, 0), (10, 1, 0), (10.5, 2, 0), (11, 3, 0)]


def test_terminal_costs_agree_with_the_recursion():
    rows, terminal = awkward_rows(4), [3, -2, 0, 8, 1]
    truth = staged_values(rows, 3, 0.5, terminal)[0][0]
    keys = {"stages": 3, "discount_factor": 0.5}
    by_key = lpmdp.MDP.from_transitions(rows, COLUMNS, terminal_cost=dict(enumerate(terminal)), **keys)
    with_column = [(*row, terminal[row[0]]) for row in rows]
    by_column = lpmdp.MDP.from_transitions(with_column, (*COLUMNS, "terminal_cost"), **keys)
    for model in (by_key, by_column):
        assert lpmdp.solve(model).cost == pytest.approx(float(truth), abs=1e-13)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"terminal_cost": {"jam": 1}}, "Give stages"),
        ({"stages": 2, "terminal_cost": {"jams": 1}}, "Did you mean 'jam'"),
        ({"stages": 2, "terminal_reward": {"jam": 1}}, "must be terminal_cost"),
    ],
)
def test_a_misplaced_terminal_cost_is_refused(keys, message):
    with pytest.raises(lpmdp.InputError, match=message):
        commute(**keys)


def test_a_rule_over_stages_may_use_the_stage_or_not():
    model = commute(stages=2, terminal_cost={"jam": 100})
    assert lpmdp.evaluate(model, route("drive", "wait")).cost == pytest.approx(40)
    assert lpmdp.evaluate(model, lpmdp.solve(commute(total=True))).cost == pytest.approx(19)
    late = lpmdp.evaluate(model, lambda at: route("drive", "honk" if at[0] else "wait")[at[1]])
    assert late.cost == pytest.approx(60.5)


@pytest.mark.parametrize("keys", [{"total": True}, {"stages": 3, "discount_factor": 0.9}])
def test_sensitivities_agree_with_differences(keys):
    def cost(shift):
        rows = [("home", "drive", "work", 0.5, 10), ("home", "drive", "jam", 0.4 + shift, 10)]
        rows += [("home", "drive", "home", 0.1 - shift, 10), *COMMUTE[3:6], COMMUTE[-1]]
        return lpmdp.MDP.from_transitions(rows, **keys)

    slope = (lpmdp.solve(cost(1e-5), method="pi").cost - lpmdp.solve(cost(-1e-5), method="pi").cost) / 2e-5
    assert lpmdp.sensitivity(cost(0))["probability[home, drive, jam]"] == pytest.approx(slope, rel=1e-6)


def test_the_policy_file_and_the_plot_go_by_stage(cli):
    facts = cli("solve", "replacement", "--stages", 8, "--policy", "p.csv", "--json").json
    rows = list(csv.DictReader(Path("p.csv").read_text().splitlines()))
    assert (facts["criterion"], len(facts["policy"]), len(rows)) == ("stages", 32, 32)
    worn = [row["action"] for row in rows if row["state"] == "worn"]
    assert (rows[0]["stage"], worn) == ("0", ["replace"] * 7 + ["keep"])
    field = lpmdp.solve(lpmdp.load("replacement", stages=8)).charts()[0].field
    assert [field.categories[k] for k in np.asarray(field.cells)[:, field.y_names.index("worn")]] == worn


def test_an_exported_horizon_has_the_same_total(cli):
    assert "total until the end" in cli("export", "replacement", "--stages", 3, "-o", "m.csv").out
    unrolled = cli("solve", "m.csv", "--total", "--json").json["cost"]
    assert unrolled == pytest.approx(cli("solve", "replacement", "--stages", 3, "--json").json["cost"])

"""The columns of a paper's table: measures, thresholds, and rules with their levels and gaps."""

import csv
import shutil
from math import inf
from pathlib import Path

import numpy as np
import pytest

import lpmdp

ADMISSION = lpmdp.load("admission")
STORED = Path(__file__).parent.parent / "data" / "format-1"


@pytest.fixture
def swept(tmp_path):
    def run(model, vary, rules=(), name="out.csv"):
        result = lpmdp.sweep(model, tmp_path / name, vary=vary, rules=rules, workers=1)
        table = result.table()
        return result, [dict(zip(table.columns, row, strict=True)) for row in table.rows]

    return run


def naor(fee, level):
    """The reward rate, the mean queue and the share turned away, when jobs are admitted below a level."""
    shares = 0.9 ** np.arange(level + 1) / (0.9 ** np.arange(level + 1)).sum()
    queue = np.arange(level + 1) @ shares
    return 0.9 * fee * (1 - shares[-1]) - queue, queue, shares[-1]


def with_rules(model, **rules):
    return lpmdp.Events(**model.to_dict() | {"rules": rules})


def test_a_model_with_rewards_has_naors_levels_and_positive_gaps(cli):
    rules = ["--rule", "threshold", "--rule", "selfish"]
    outcome = cli("sweep", "admission", "--vary", "fee=5,20", *rules, "-o", "out.csv", "--workers", 1)
    assert (outcome.status, "16.56%" in outcome.out) == (0, True)
    for fee, row in zip((5, 20), csv.DictReader(Path("out.csv").read_text().splitlines()), strict=True):
        level = max(range(30), key=lambda n, fee=fee: naor(fee, n)[0])
        best, selfish = naor(fee, level), naor(fee, fee)[0]
        assert (row["threshold.level"], row["door = shut if jobs >="]) == (str(level), str(level))
        names = ("reward", "waiting", "turned_away", "threshold.cost", "selfish.cost", "selfish.gap")
        expected = (*best, best[0], selfish, 100 * (1 - selfish / best[0]))
        assert [float(row[name]) for name in names] == pytest.approx(expected, rel=1e-7)


def test_a_rule_that_breaks_a_constraint_says_so(swept):
    model = with_rules(ADMISSION, six={"decide": {"door": "'open' if jobs < 6 else 'shut'"}})
    model = model.replace(constraints=[{"measure": "waiting", "at_most": 3}])
    _, (loose, tight) = swept(model, {"constraints.1.at_most": [3, 1.5]}, ["six"])
    assert (loose["six.meets_constraints"], loose["six.gap"]) == ("yes", pytest.approx(0, abs=1e-6))
    assert (tight["six.meets_constraints"], tight["randomised"]) == ("no", "(3)")
    (low, few, _), (high, many, _) = naor(20, 3), naor(20, 4)
    price = (high - low) / (many - few)
    assert tight["constraints.1.shadow_price"] == pytest.approx(price)
    assert tight["six.gap"] == pytest.approx(100 * (1 - naor(20, 6)[0] / (low + price * (1.5 - few))))


@pytest.mark.slow
def test_a_rule_that_is_unstable_or_fails_at_one_point_keeps_its_row(swept):
    odd = {"decide": {"door": "'shut' if 1 / (jobs + arrival - 2) else 'shut'"}}
    model = with_rules(ADMISSION, all={"decide": {"door": "'open'"}}, odd=odd)
    result, (light, heavy) = swept(model, {"arrival": [0.5, 2]}, ["all", "odd"], "out.xlsx")
    assert (result.solved, result.failed, light["all.note"], light["odd.gap"]) == (2, 0, None, 100)
    assert light["all.cost"] == pytest.approx(0.5 * 20 - 1)
    assert (heavy["all.cost"], heavy["all.gap"], heavy["odd.cost"]) == (-inf, inf, None)
    assert (heavy["cost"] > 0, bool(heavy["odd.note"]), len(result.notes)) == (True, True, 2)


def test_a_journal_without_a_rule_is_not_taken_for_one_with_it(swept, monkeypatch):
    vary = {"fee": [5]}
    swept(ADMISSION, vary)
    monkeypatch.setattr("lpmdp.batch.sweep_rows.solve", None)  # The optimum is not sought again.
    result, (row,) = swept(ADMISSION, vary, ["selfish"])
    assert (result.reused, row["selfish.gap"] > 20) == (0, True)
    assert swept(ADMISSION, vary, ["selfish"])[0].reused == 1
    assert "selfish.gap" not in swept(ADMISSION, vary)[0].columns


def test_the_rows_of_an_earlier_release_say_what_they_lack(swept, tmp_path):
    shutil.copy(STORED / "sweep.csv.journal", tmp_path)
    result, _ = swept(lpmdp.load(STORED / "table.csv"), {"discount_factor": [0.9]}, name="sweep.csv")
    assert (result.reused, "kept no measures" in result.notes[-1]) == (1, True)


@pytest.mark.parametrize(
    ("instance", "vary", "cause"),
    [("admission", "fee=5", "Did you mean 'threshold'?"), ("maintenance", "stages=2", "no named rules")],
)
def test_an_unknown_rule_is_refused_before_any_work(cli, instance, vary, cause):
    outcome = cli("sweep", instance, "--vary", vary, "--rule", "treshold", "-o", "out.csv")
    assert (outcome.status, cause in outcome.err, list(Path().iterdir())) == (2, True, [])


def test_columns_that_differ_between_points_are_all_there(swept):
    model = lpmdp.Periods(
        parameters={"size": 1},
        sets={"items": "range(size)"},
        state={"x": {"min": 0, "max": 9}},
        decisions={"act[k in items]": [0, 1]},
        random={"place": "uniform(0, 9)"},
        update={"x": "place"},
        costs={"status": "1 + sum(abs(act[k] - (x >= 8 - 3 * k)) for k in items)"},
        measures={"used[k in items]": "act[k]"},
    )
    _, (one, two) = swept(model, {"size": [1, 2]})
    names = ("status", "measures.status", "act[0] = 1 if x >=", "act[1] = 1 if x >=", "used[1]")
    assert [one[name] for name in names] == ["ok", pytest.approx(1), 8, None, None]
    assert [two[name] for name in names] == ["ok", pytest.approx(1), 8, 5, pytest.approx(0.5)]


def test_a_threshold_keeps_its_column_however_it_is_worded(swept):
    model = ADMISSION.replace(state={"jobs": {"min": 0, "max": 8}}, allowed=["jobs < 8 or door == 'shut'"])
    _, rows = swept(model, {"fee": [5, 20]})
    assert [row["policy"].split()[2] for row in rows] == ["'shut'", "'open'"]
    assert [row["door = shut if jobs >="] for row in rows] == [2, 6]


def test_built_in_systems_have_thresholds_and_rules(swept):
    model = lpmdp.load("backorder-one-product")
    _, (row,) = swept(model, {"products.1.demand_rate": [0.5]}, ["static-priority"])
    (own,) = model.products
    level = int(np.log(own.holding_cost / (own.holding_cost + own.backorder_cost)) / np.log(0.5))
    assert (row[f"hedging_point[{own.name}]"], row["static-priority.hedging_point"]) == (level, level)
    assert row[f"fill_rate[{own.name}]"] == pytest.approx(1 - 0.5**level)


def test_the_actions_of_a_small_table_follow_its_labels(swept):
    for good, bad in ("ab", "ba"):
        rows = [("s", good, "s", 1, 1), ("s", bad, "s", 1, 2)]
        _, (row,) = swept(lpmdp.MDP.from_transitions(rows), {"discount_factor": [0.5]})
        assert row["action[s]"] == good

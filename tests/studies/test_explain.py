import pytest


def test_the_maintenance_problem_is_written_out(cli):
    text = cli("solve", "maintenance", "--explain").out
    assert "balance[0]:  x[0, wait] - x[1, replace] - x[2, replace] - x[3, replace] = 0" in text
    tables = cli("solve", "maintenance", "--explain", "--json").json["explanation"]["tables"]
    duals, pairs, steps = (table["rows"] for table in tables)
    assert abs(duals[-1]["dual"] - 5000 / 3) < 1e-9
    # The balance equations of the optimal policy give these shares of time, in 21sts.
    assert [21 * row["x"] for row in pairs if row["verdict"] == "taken"] == pytest.approx([2, 15, 2, 2])
    assert all(row["product"] == 0 and row["reduced_cost"] >= 0 for row in pairs)
    assert [round(row["cost"]) for row in steps] == [1923, 1667]


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        (["puterman-multichain"], "leads to a worse gain"),
        (["maintenance", "--discount-factor", 0.9], "the optimal discounted cost from 3"),
        (["tijms-maintenance", "--constraint", "cost >= 0.5"], "shadow prices"),
    ],
)
def test_other_criteria(cli, arguments, expected):
    assert expected in cli("solve", *arguments, "--explain").out


def test_a_large_model_is_refused(cli):
    outcome = cli("solve", "backorder-one-product", "--explain")
    assert (outcome.status, "at most 150" in outcome.err) == (2, True)

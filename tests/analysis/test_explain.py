import re

import pytest

import lpmdp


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


@pytest.mark.parametrize(
    ("objective", "lines"),
    [
        ("cost", ["maximise  g", "x[a, go]:  h[a] - h[b] + g <= 2"]),
        ("reward", ["minimise  g", "x[b, back]:  - h[a] + h[b] + g >= 4"]),
    ],
)
def test_the_dual_is_written_out_and_leads_if_it_was_solved(objective, lines):
    rows = [("a", "go", "b", 1, 2), ("b", "back", "a", 1, 4)]
    model = lpmdp.MDP.from_transitions(rows, ("state", "action", "next_state", "probability", objective))
    for form in (None, "dual"):
        text = "\n".join(lpmdp.explain(lpmdp.solve(model, form=form)).to_dict()["text"])
        assert all(line in text for line in lines)
        assert text.startswith("The dual linear program" if form else "The linear program")


def test_one_enormous_penalty_does_not_make_other_actions_tie():
    rows = [("s", action, "s", 1, cost) for action, cost in [("best", 1), ("dear", 2), ("ruin", 1e12)]]
    tables = lpmdp.explain(lpmdp.solve(lpmdp.MDP.from_transitions(rows), method="pi")).to_dict()["tables"]
    assert [row["verdict"] for row in tables[1]["rows"]] == ["taken", "worse", "worse"]


def test_slackness_is_not_claimed_for_a_rough_solution():
    rows = [("a", "stay", "a", 1, 1.0), ("a", "go", "b", 1, 1.01), ("b", "back", "a", 1, 0.97)]
    model = lpmdp.MDP.from_transitions(rows)
    rough, exact = (lpmdp.solve(model, method="pi", tolerance=tolerance) for tolerance in (0.5, 1e-8))
    assert rough.cost > exact.cost
    assert "not that close" in str(lpmdp.explain(rough))
    assert "not that close" not in str(lpmdp.explain(exact))


def test_a_large_model_is_refused(cli):
    outcome = cli("solve", "backorder-one-product", "--explain")
    assert (outcome.status, "at most 150" in outcome.err) == (2, True)


def value_of(terms, known):
    """Of a printed sum."""
    found = re.findall(r"(-?) ?(\d[\d.e-]* )?(g|\w+\[\w+\])", terms)
    return sum(float(f"{sign}{size or 1}") * known[name] for sign, size, name in found)


@pytest.mark.parametrize("discount", [None, 0.8])
@pytest.mark.parametrize("objective", ["cost", "reward"])
@pytest.mark.parametrize("bound", [{"at_most": 0.25}, {"at_least": 0.75}])
def test_under_a_constraint_the_printed_duals_solve_the_printed_dual(discount, objective, bound):
    good = 1 if "at_most" in bound else 0
    paid = {"cost": (1, 5, 3), "reward": (5, 1, 3)}[objective]
    rows = [
        ("a", "stay", "a", 1, paid[0], good),
        ("a", "go", "b", 1, paid[1], 1 - good),
        ("b", "back", "a", 1, paid[2], 1 - good),
    ]
    model = lpmdp.MDP.from_transitions(
        rows, ("state", "action", "next_state", "probability", objective, "use")
    )
    model = model.replace(constraints=[{"measure": "use", **bound}], discount_factor=discount)
    solution = lpmdp.solve(model, form="dual")
    facts = lpmdp.explain(solution).to_dict()
    known = {
        row["row"].replace("balance", "h").replace("mass", "g").replace("side", "price"): row["dual"]
        for row in facts["tables"][0]["rows"]
    }
    assert known["price[1]"] > 0
    goal, *lines = facts["text"][1].splitlines()
    assert value_of(goal.split(maxsplit=1)[1], known) == pytest.approx(solution.cost, rel=1e-5)
    for line in lines:  # The policy takes every action, so each row is tight.
        terms, side = re.split("[<>]=", line.partition(":")[2])
        assert value_of(terms, known) == pytest.approx(float(side), rel=1e-5)

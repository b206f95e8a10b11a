"""Convexity, supermodularity and monotone decisions, on models whose structure is known or is planted."""

from itertools import product

import numpy as np
import pytest

import lpmdp


def findings(model):
    return {found.name: found for found in lpmdp.solve(model, method="pi").structure}


def verdicts(model):
    return {name: found.holds for name, found in findings(model).items()}


def drawn_afresh(costs, key="costs", **keys):
    """The next state does not depend on this one, so the value is the cost plus a constant."""
    fields = {
        "state": {"x": {"min": 0, "max": 5}, "y": {"min": 0, "max": 4}},
        "decisions": {"act": {"min": 0, "max": 2}},
        "random": {"u": "uniform(0, 5)", "v": "uniform(0, 4)"},
        "update": {"x": "u", "y": "v"},
    }
    return lpmdp.Periods(**fields | {key: {"own": costs}} | keys)


@pytest.mark.parametrize(
    ("name", "known"),
    [
        ("admission", ["concavity in jobs", "door = 'shut' monotone in jobs (rises)"]),
        (
            "rationing",
            ["convexity in stock", "run monotone in stock (falls)", "classes monotone in stock (rises)"],
        ),
        (
            "lead-time",  # Zipkin's L-natural convexity implies these.
            [
                "convexity in stock",
                "convexity in due",
                "supermodularity in stock and due",
                "order monotone in stock (falls)",
                "order monotone in due (falls)",
            ],
        ),
    ],
)
def test_what_theory_proves_is_found(name, known):
    assert verdicts(lpmdp.load(name)) == dict.fromkeys(known, True)


@pytest.mark.slow
def test_a_model_that_lacks_a_property_passes_the_check(cli):
    outcome = cli("check", "fixed-cost", "--set", "mean_demand=2", "--set", "capacity=20")
    assert (outcome.status, "convexity in stock: At stock = " in outcome.out) == (0, True)
    assert "No structure was tested" in cli("check", "fleet").out


def test_a_fixed_cost_breaks_convexity():
    changes = {"mean_demand": 2, "order_cost": 16, "capacity": 20}
    solution = lpmdp.solve(lpmdp.load("fixed-cost", changes=changes), method="pi")
    (stock,) = solution.structure[0].worst_state
    assert np.diff([solution.values[(stock + k,)] for k in range(3)], 2) < -0.1
    assert verdicts(lpmdp.load("fixed-cost", changes=changes | {"order_cost": 0}))["convexity in stock"]


def test_the_walls_of_a_box_are_no_counterexample():
    declared = lpmdp.Events(
        state={"stock": {}},
        decisions={"run": [0, 1]},
        events={
            "sale": {"rate": 0.5, "update": {"stock": "stock - 1"}},
            "make": {"rate": "run", "update": {"stock": "stock + 1"}},
        },
        costs={"level": "max(stock, -9 * stock)"},
        truncation={"stock": [-40, 10]},
    )
    solution = lpmdp.solve(declared, method="pi")
    assert np.diff([solution.values[(x,)] for x in (-40, -39, -38)], 2) < 0
    assert (solution.structure[0].holds, solution.structure[0].tested > 10) == (True, True)


@pytest.mark.parametrize("keys", [{}, {"discount_factor": 0.9}, {"stages": 2}])
def test_values_are_judged_as_the_user_reads_them(keys):
    costs = verdicts(drawn_afresh("x * x - y * y + x * y", **keys))
    assert (costs["convexity in x"], costs["convexity in y"], costs["concavity in y"]) == (True, False, True)
    rewards = verdicts(drawn_afresh("x * x - y * y + x * y", "rewards", **keys))
    assert (rewards["concavity in x"], rewards["convexity in x"], rewards["concavity in y"]) == (
        False,
        True,
        True,
    )
    for found in (costs, rewards):
        assert [name for name in found if "modularity" in name] == ["supermodularity in x and y"]


def test_one_small_dent_is_found_where_it_is():
    found = findings(drawn_afresh("x + y + 0.001 * (x == 3 and y == 2)"))
    assert (found["convexity in x"].violations, found["convexity in x"].worst_state) == (1, (2, 2))
    assert (
        "At x = 2, y = 2, raising x by 1 changes the value by 1.001" in found["convexity in x"].counterexample
    )
    assert [found[f"{kind}modularity in x and y"].violations for kind in ("super", "sub")] == [2, 2]


@pytest.mark.parametrize("seed", range(15))
def test_a_decision_is_monotone_if_any_optimal_policy_is(seed):
    draw = np.random.default_rng(seed)
    optimal = draw.random((6, 3)) < 0.35
    optimal[range(6), draw.integers(0, 3, 6)] = True
    steps = [np.diff(actions) for actions in product(*map(np.flatnonzero, optimal))]
    rises, falls = any((own >= 0).all() for own in steps), any((own <= 0).all() for own in steps)
    trend = {(1, 1): " (constant)", (1, 0): " (rises)", (0, 1): " (falls)", (0, 0): ""}[rises, falls]
    found = verdicts(drawn_afresh("2 - best[x][act]", parameters={"best": optimal.astype(int).tolist()}))
    assert found[f"act monotone in x{trend}"] == (rises or falls)


def test_a_decision_that_turns_back_has_a_counterexample():
    found = findings(drawn_afresh("1 + abs(act - (x == 2 and y == 1))"))["act monotone in x"]
    assert "from 1 at x = 2, y = 1 to 0 at x = " in found.counterexample
    assert "from 0 at x = " in found.counterexample


def test_listed_numbers_go_by_their_size():
    model = drawn_afresh("1 + abs(act - 2 * x)", decisions={"act": [5, 0, 9]})
    assert verdicts(model)["act monotone in x (rises)"]

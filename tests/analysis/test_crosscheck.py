from dataclasses import replace

import pytest

import lpmdp
from lpmdp.analysis.crosscheck import compare_optima
from lpmdp.lp import duals
from lpmdp.mdp.policy import Policy
from lpmdp.solving.methods import Settings, optimise
from lpmdp.solving.solve import truncate
from lpmdp.systems.backorder import closed_forms
from lpmdp.truncation.base import Goal
from tests.support import backorder


def failing(rows):
    return {row.quantity for row in rows if not row.passed}


@pytest.mark.parametrize(
    ("state", "action", "caught_by"),
    [((1, -4), 1, "switching line (Theorem 1)"), ((-20, -15), 0, "states with another action")],
)
def test_one_corrupted_action_fails_the_check(state, action, caught_by):
    truncation = truncate(backorder((0.3, 1, 1, 50), (0.3, 1, 1, 5), lower=[-35, -35], upper=[8, 8]), Goal())
    mdp = truncation.mdp
    optima = {method: optimise(mdp, Settings(method)) for method in ("lp", "pi")}
    assert not failing(compare_optima(truncation, optima))

    actions = optima["lp"].policy.actions.copy()
    actions[mdp.states.index(state)] = action
    optima["lp"] = replace(optima["lp"], policy=Policy(mdp, mdp.pairs_of(actions)))
    assert {caught_by, "states with another action"} <= failing(compare_optima(truncation, optima))


QUEUE = backorder((0.3, 1, 1, 30), (0.6, 2, 1, 5), lower=[-8, -10], upper=[4, 4])
MODELS = {
    "average": QUEUE,
    "discounted": lpmdp.load("maintenance").replace(discount_factor=0.95),
    "multichain": lpmdp.load("puterman-multichain"),
    "constrained": lpmdp.load("tijms-maintenance").replace(
        constraints=[{"measure": "cost", "at_least": 0.5}]
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_an_lp_with_the_wrong_objective_fails_the_check(name, monkeypatch):
    assert lpmdp.crosscheck(MODELS[name]).passed
    build = duals.build
    monkeypatch.setattr(
        duals, "build", lambda mdp, *a, **k: build(replace(mdp, cost=3 * mdp.cost + 1), *a, **k)
    )
    check = lpmdp.crosscheck(MODELS[name], solvers=["highs"])
    assert failing(check.rows) == {"LP objective"}
    assert "objective is off" in check.failures[0]


@pytest.mark.parametrize("name", MODELS)
def test_an_lp_whose_duals_are_ignored_fails_the_check(name, monkeypatch):
    monkeypatch.setattr(duals, "dual_policy", lambda solved: solved.program.mdp.offsets[1:] - 1)
    check = lpmdp.crosscheck(MODELS[name], solvers=["highs"])
    assert "LP policy's excess cost" in failing(check.rows)
    assert "optimal cost" not in failing(check.rows)
    assert "its policy loses" in check.failures[0]


def test_one_wrong_action_of_the_lp_fails_the_check_though_it_costs_nothing(monkeypatch):
    def corrupted(solved):
        pairs, mdp = honest(solved), solved.program.mdp
        pairs[mdp.states.index((-20, -15))] = mdp.offsets[mdp.states.index((-20, -15))]
        return pairs

    honest = duals.dual_policy
    monkeypatch.setattr(duals, "dual_policy", corrupted)
    model = backorder((0.1, 1, 1, 50), (0.1, 1, 1, 5), lower=[-22, -22], upper=[4, 4])
    assert failing(lpmdp.crosscheck(model).rows) == {"LP states with a worse action"}


def test_the_tables_fit_80_columns(cli):
    lines = cli("check", "lost-sales-a1", "--solver", "highs").out.splitlines()
    assert max(map(len, lines)) <= 80
    assert any(line.count("1565.6347") == 3 for line in lines)


def test_a_wrong_closed_form_fails_the_check(cli, monkeypatch):
    assert cli("check", "backorder-one-product").status == 0
    right = closed_forms.base_stock_cost
    monkeypatch.setattr(closed_forms, "base_stock_cost", lambda product: right(product) * (1 + 1e-6))
    outcome = cli("check", "backorder-one-product", "--json")
    assert (outcome.status, outcome.json["passed"]) == (1, False)
    assert [r["quantity"] for r in outcome.json["checks"][0]["rows"] if not r["passed"]] == [
        "cost without truncation"
    ]


def test_a_base_stock_that_ties_with_the_next_passes():
    assert lpmdp.crosscheck(backorder((0.5, 1, 1, 3))).passed

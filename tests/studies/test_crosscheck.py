from dataclasses import replace

import pytest

import lpmdp
from lpmdp.mdp.policy import Policy
from lpmdp.studies.crosscheck import compare_optima
from lpmdp.studies.methods import Settings, optimise
from lpmdp.studies.solve import discretise
from lpmdp.systems.backorder import closed_forms
from tests.support import backorder


def failing(rows):
    return {row.quantity for row in rows if not row.passed}


@pytest.mark.parametrize(
    ("state", "action", "caught_by"),
    [((1, -4), 1, "switching line (Theorem 1)"), ((-20, -15), 0, "states with another action")],
)
def test_one_corrupted_action_fails_the_check(state, action, caught_by):
    discretisation = discretise(
        backorder((0.3, 1, 1, 50), (0.3, 1, 1, 5), lower=[-35, -35], upper=[8, 8]), 1e-8
    )
    mdp = discretisation.mdp
    optima = {method: optimise(mdp, Settings(method)) for method in ("lp", "pi")}
    assert not failing(compare_optima(discretisation, optima, 1e-8))

    actions = optima["lp"].policy.actions.copy()
    actions[mdp.states.index(state)] = action
    optima["lp"] = replace(optima["lp"], policy=Policy(mdp, mdp.pairs_of(actions)))
    assert {caught_by, "states with another action"} <= failing(compare_optima(discretisation, optima, 1e-8))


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

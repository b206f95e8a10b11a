"""One suite for every solver. CBC and GLPK are skipped, visibly, where they are not installed."""

import math
import shutil
from dataclasses import replace

import pyomo.environ as pyo
import pytest

import lpmdp
from lpmdp.lp import highs
from lpmdp.lp.solvers import Solver
from tests.support import backorder, lost_sales

SMALL = backorder((0.3, 1, 1, 30), (0.6, 2, 1, 5), lower=[-8, -10], upper=[4, 4])
RARE = backorder((0.1, 1, 1, 30), (0.1, 1, 1, 5), lower=[-16, -16], upper=[4, 4])
MODELS = {
    "average": lpmdp.load("tijms-maintenance"),
    "discounted": lpmdp.load("maintenance").replace(discount_factor=0.95),
    "multichain": lpmdp.load("puterman-multichain"),
    "backorder": SMALL,
    "lost sales": lost_sales(base_stock=4, truncation={"orders": 12}),
    "constrained": SMALL.replace(constraints=[{"measure": "fill_rate", "product": "2", "at_least": 0.8}]),
}


def needs(name, program):
    return pytest.param(
        name, marks=pytest.mark.skipif(not shutil.which(program), reason=f"{program} is not installed")
    )


every_solver = pytest.mark.parametrize(
    "solver", ["highs", "highs-simplex", needs("cbc", "cbc"), needs("glpk", "glpsol")]
)


@every_solver
@pytest.mark.parametrize("name", MODELS)
def test_the_duals_give_the_optimal_policy(solver, name):
    solution, truth = lpmdp.solve(MODELS[name], solver=solver), lpmdp.solve(MODELS[name], method="pi")
    assert (solution.method, solution.repaired_actions, solution.to_dict()["lp"]["solver"]) == (
        "lp",
        0,
        solver,
    )
    assert abs(solution.cost - truth.cost) < 1e-9 * truth.cost
    assert dict(solution.policy) == dict(truth.policy)


ENDING = [(0, "go", 1, 1, 2), (0, "rest", 0, 1, 0), (1, "sell", 2, 1, -3), (1, "back", 0, 1, 1)]
DUAL_MODELS = MODELS | {
    "total": lpmdp.MDP.from_transitions(ENDING, total=True),
    "stages": lpmdp.load("maintenance").replace(stages=4),
}


@every_solver
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name == "constrained")) for name in DUAL_MODELS]
)
def test_the_dual_form_hands_over_the_dual_alone(monkeypatch, solver, name):
    run, handed = Solver.run, set()
    monkeypatch.setattr(Solver, "run", lambda self, lp: handed.add(lp.name) or run(self, lp))
    solution = lpmdp.solve(DUAL_MODELS[name], solver=solver, form="dual")
    truth, record = lpmdp.solve(DUAL_MODELS[name], method="pi"), solution.to_dict()["lp"]
    assert (handed, record["form"], solution.repaired_actions) == ({"dual"}, "dual", 0)
    assert abs(solution.cost - truth.cost) < 1e-9 * abs(truth.cost)
    assert abs(record["cost"] - truth.cost) < 1e-6 * abs(truth.cost)


def test_the_dual_form_is_right_in_rare_states_and_is_checked(monkeypatch):
    assert lpmdp.solve(RARE, form="dual").repaired_actions == 0
    honest = highs.solve
    monkeypatch.setattr(highs, "solve", lambda *a: replace(honest(*a), duals=None))
    assert lpmdp.solve(SMALL, form="dual").repaired_actions == 0
    monkeypatch.setattr(highs, "solve", lambda *a: replace(answer := honest(*a), primal=answer.primal[::-1]))
    with pytest.raises(lpmdp.SolverError, match=r"the dual LP.*fails verification"):
        lpmdp.solve(MODELS["discounted"], form="dual")


@every_solver
def test_the_textbook_form_is_repaired(solver):
    solution = lpmdp.solve(RARE, solver=solver, form="textbook")
    assert solution.repaired_actions > 20
    assert dict(solution.policy) == dict(lpmdp.solve(RARE, method="pi").policy)


def test_the_multichain_policy_does_not_follow_flow_round_in_circles():
    moves = [
        ("a", "circle", "b", 5),
        ("a", "leave", "end", 5),
        ("b", "circle", "a", 5),
        ("end", "stay", "end", 1),
    ]
    model = lpmdp.MDP.from_transitions([(s, action, to, 1, cost) for s, action, to, cost in moves])
    assert lpmdp.solve(model, form="multichain").repaired_actions == 0


def test_options_reach_the_solver_and_its_failure_is_reported():
    with pytest.raises(lpmdp.SolverError, match="Solver highs-simplex"):
        lpmdp.solve(SMALL, solver="highs-simplex", solver_options={"simplex_iteration_limit": 3})
    with pytest.raises(lpmdp.InputError, match="does not accept the option"):
        lpmdp.solve(SMALL, solver_options={"no_such_option": 1})
    with pytest.raises(lpmdp.InputError, match="Did you mean 'glpk'"):
        lpmdp.solve(SMALL, solver="glkp")


def test_a_solver_that_wrongly_says_optimal_is_caught(monkeypatch):
    honest = highs.solve
    monkeypatch.setattr(highs, "solve", lambda *a: replace(answer := honest(*a), duals=answer.duals[::-1]))
    with pytest.raises(lpmdp.SolverError, match=r"status: optimal.*fails verification"):
        lpmdp.solve(SMALL, method="lp")


def test_check_tabulates_the_solvers(cli):
    rows = cli("check", "maintenance", "--solver", "highs", "--solver", "highs-simplex", "--json").json[
        "checks"
    ][0]["solvers"]
    assert [(row["solver"], row["form"]) for row in rows] == [
        (solver, form) for solver in ("highs", "highs-simplex") for form in ("all-states", "textbook", "dual")
    ]
    assert all(row["error"] < 1e-8 and row["seconds"] > 0 for row in rows)


def solved_by_pyomo(lp):
    pyo.SolverFactory("highs").solve(lp, options={"primal_feasibility_tolerance": 1e-10})
    return lp


def test_tijms_relative_values_are_the_duals():
    lp = solved_by_pyomo(lpmdp.formulate(lpmdp.load("tijms-maintenance")))
    duals = [lp.dual[lp.balance[state]] if state in lp.balance else 0.0 for state in "123456"]
    assert [h - duals[-1] for h in duals] == pytest.approx([0.4338, 4.7717, 6.5982, 5, 9.5662, 0], abs=5e-5)
    assert abs(lp.dual[lp.mass] - 0.4338) < 5e-5


@pytest.mark.parametrize(
    ("name", "form"),
    [
        *(
            (name, form)
            for name in ("average", "backorder", "discounted", "multichain")
            for form in (None, "textbook", "dual")
        ),
        ("discounted", "discounted"),
        ("average", "multichain"),
    ],
)
def test_each_form_can_be_solved_elsewhere_and_handed_back(name, form):
    lp, truth = solved_by_pyomo(lpmdp.formulate(MODELS[name], form)), lpmdp.solve(MODELS[name], method="pi")
    solution = lpmdp.recover(lp)
    assert isinstance(solution, lpmdp.Solution)
    assert abs(solution.cost - truth.cost) < 1e-9 * truth.cost
    assert abs(solution.to_dict()["lp"]["cost"] - truth.cost) < 1e-5 * truth.cost


def test_a_users_constraint_and_objective_come_back_as_a_checked_policy():
    lp = lpmdp.formulate(SMALL, "textbook")
    lp.service = pyo.Constraint(expr=lp.measure["fill_rate[2]"] >= 0.8)
    result = lpmdp.recover(solved_by_pyomo(lp))
    assert abs(result.cost - lpmdp.solve(MODELS["constrained"]).cost) < 1e-5
    assert len(result.policy.randomised) == 1

    lp = lpmdp.formulate(lpmdp.load("maintenance"), "textbook")
    lp.cost.set_value(lp.occupation["3", "replace"])
    assert lpmdp.recover(solved_by_pyomo(lp)).policy["1"] == "replace"
    lp.occupation["1", "replace"].setub(0)
    with pytest.raises(lpmdp.SolverError, match="outside its bounds"):
        lpmdp.recover(lp)
    lp.occupation["1", "replace"].setub(None)
    lp.never = pyo.Constraint(expr=lp.occupation["1", "replace"] == 0)
    with pytest.raises(lpmdp.SolverError, match="never is violated"):
        lpmdp.recover(lp)


def test_a_solution_without_duals_claims_nothing_of_them():
    lp = solved_by_pyomo(lpmdp.formulate(MODELS["average"], "textbook"))
    lp.dual.clear()
    solution = lpmdp.recover(lp)
    record = solution.to_dict()["lp"]
    assert abs(record["cost"] - solution.cost) < 1e-8
    assert math.isnan(record["duality_gap"])


def test_values_that_solve_nothing_are_not_called_the_lp():
    lp = lpmdp.formulate(MODELS["average"], "textbook")
    lp.occupation[:, :].set_value(1.0)
    solution = lpmdp.recover(lp)
    assert (solution.method, solution.repaired_actions) == ("pi", None)
    assert "do not solve its LP" in solution.notes[0]


def test_handing_back_the_wrong_thing_is_explained():
    lp = lpmdp.formulate(SMALL)
    with pytest.raises(lpmdp.InputError, match="holds no solution"):
        lpmdp.recover(lp)
    lp.occupation[0, 0, "idle"].fix(0)
    with pytest.raises(lpmdp.InputError, match="only in the textbook form"):
        lpmdp.recover(solved_by_pyomo(lp))


@every_solver
def test_a_shipped_queue(solver, solved):
    solution = lpmdp.solve(lpmdp.load("lost-sales-a1"), solver=solver)
    assert solution.repaired_actions == 0
    assert abs(solution.cost - solved("lost-sales-a1").cost) < 1e-7

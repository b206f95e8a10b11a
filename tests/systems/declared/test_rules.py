import pytest

import lpmdp

PRODUCT = lpmdp.Product(demand_rate=0.5, production_rate=1, holding_cost=1, backorder_cost=1)
ROWS = [
    {"state": "new", "action": "run", "next_state": "worn", "probability": 1, "cost": 0, "waste": 0},
    {"state": "worn", "action": "run", "next_state": "worn", "probability": 1, "cost": 0, "waste": 1},
    {"state": "worn", "action": "mend", "next_state": "new", "probability": 1, "cost": 1, "waste": 1},
]


def line(arrival=0.5, cap=2, **more):
    keys = {
        "parameters": {"arrival": arrival, "cap": cap},
        "state": {"jobs": {"min": 0}},
        "decisions": {"admit": {"min": 0, "max": 1}, "mode": ["rest", "work"]},
        "allowed": "jobs > 0 or mode == 'rest'",
        "events": {
            "arrive": {"rate": "arrival * admit", "update": {"jobs": "jobs + 1"}},
            "serve": {"when": "mode == 'work'", "rate": 1, "update": {"jobs": "jobs - 1"}},
        },
        "costs": {"waiting": "jobs", "lost": "4 * arrival * (1 - admit)"},
        "rules": {"capped": {"decide": {"admit": "jobs < cap", "mode": "'work' if jobs else 'rest'"}}},
    }
    return lpmdp.Events(**keys | more)


def cost(arrival, cap):
    weights = [arrival**jobs for jobs in range(cap + 1)]
    return (sum(jobs * w for jobs, w in enumerate(weights)) + 4 * arrival * weights[-1]) / sum(weights)


@pytest.mark.parametrize(
    "rule",
    [
        "capped",
        lambda state: (state[0] < 2, "work" if state[0] else "rest"),
        lambda state: {"mode": "work" if state[0] else "rest", "admit": int(state[0] < 2)},
        {(0,): (1, "rest"), (1,): (1, "work"), (2,): (0, "work")},
    ],
)
def test_a_rule_may_be_a_name_a_function_or_a_mapping(rule):
    exact, run = lpmdp.evaluate(line(), rule), lpmdp.simulate(line(), rule, horizon=4e4)
    assert exact.cost == pytest.approx(cost(0.5, 2), rel=1e-10)
    assert run.cost.mean == pytest.approx(exact.cost, abs=2 * run.cost.half_width)


@pytest.mark.parametrize("other", [line(0.8, cap=5), line(0.8, rules={})])
def test_another_model_runs_a_result_s_policy_as_it_was(other):
    best = lpmdp.solve(line())
    cap = min(range(9), key=lambda cap: cost(0.5, cap))
    for result, level in [(best, cap), (best.policy, cap), (lpmdp.evaluate(line(cap=1), "capped"), 1)]:
        assert lpmdp.evaluate(other, result).cost == pytest.approx(cost(0.8, level), rel=1e-10)
        run = lpmdp.simulate(other, result, horizon=4e4)
        assert run.cost.mean == pytest.approx(cost(0.8, level), abs=2 * run.cost.half_width)


@pytest.mark.parametrize("tool", [lpmdp.evaluate, lpmdp.simulate])
@pytest.mark.parametrize(
    ("rule", "words"),
    [
        (lambda _: 1, r"returns 1 in state \(0,\).* a tuple of admit \(whole\), mode \('rest', 'work'\)"),
        (lambda _: (1, "wrok"), "which is no action"),
        (lambda _: None, "which is no action"),
        (lambda _: (1, ("rest", "work")), "which is no action"),
        (lambda _: (2, "rest"), r"chooses \(2, 'rest'\) in state \(jobs = 0\).* from \(0, 'rest'\)"),
        (lambda _: (1, "work"), "not allowed"),
        ({(0,): (1, "rest")}, r"no action for state \(1,\)"),
        ("caped", "Did you mean 'capped'"),
    ],
)
def test_a_wrong_rule_is_refused_with_its_state(tool, rule, words):
    with pytest.raises(lpmdp.InputError, match=words):
        tool(line(), rule)


@pytest.mark.parametrize(
    ("model", "measure", "bound"),
    [
        (line(), "waiting", 0.45),
        (lpmdp.Backorder(products=[PRODUCT]), "mean_backlog", 0.1),
        (lpmdp.MDP.from_transitions(ROWS), "waste", 0.7),
    ],
)
def test_a_bare_policy_keeps_its_randomisation(model, measure, bound):
    best = lpmdp.solve(model.replace(constraints=[{"measure": measure, "at_most": bound}]), method="pi")
    assert best.policy.randomised
    assert lpmdp.evaluate(model, best.policy).cost == pytest.approx(best.cost, rel=1e-7)
    run = lpmdp.simulate(model, best.policy, horizon=4e4)
    assert run.cost.mean == pytest.approx(best.cost, abs=2 * run.cost.half_width)


def test_a_policy_of_another_shape_is_refused():
    other = line(decisions={"admit": {"min": 0, "max": 1}, "mode": ["work", "rest"]})
    with pytest.raises(lpmdp.InputError, match="other variables or decisions"):
        lpmdp.evaluate(other, lpmdp.solve(line()))
    with pytest.raises(lpmdp.InputError, match="another kind of model"):
        lpmdp.evaluate(line(), lpmdp.solve(lpmdp.load("backorder-2"), tolerance=1e-2))

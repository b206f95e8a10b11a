"""Plans for declared models: greedy choices against brute force, and costs against the optimum."""

import json
from pathlib import Path

import numpy as np
import pytest

import lpmdp
from lpmdp.rules.features import Factor, evaluated, fitted_to
from lpmdp.simulation.replications import Replications
from lpmdp.simulation.trials import Seeds
from lpmdp.systems.declared.planner import reach
from lpmdp.systems.declared.planner.fitting import greedy_rule
from lpmdp.systems.declared.planner.learning import learned


@pytest.fixture
def out_of_reach(monkeypatch):
    monkeypatch.setattr(reach, "MOST", 0)
    monkeypatch.setattr(reach, "FEW_VISITED", 0)


def some_states(model, count=60):
    states = lpmdp.solve(model, method="pi", tolerance=1e-3).policy.mdp.lattice.batch
    return states[:, np.random.default_rng(0).integers(states.shape[1], size=count)]


def network(stations):
    """A line in which each station has two classes."""
    return lpmdp.Events(
        parameters={"n": stations},
        sets={"stations": "range(n)", "classes": "range(2 * n)"},
        state={"jobs[k in classes]": {"min": 0}},
        decisions={"serve[s in stations]": [0, 1, 2]},
        events={
            "arrive": {"rate": 0.3, "update": {"jobs[0]": "jobs[0] + 1"}},
            "move[k in classes if k + 1 < 2 * n]": {
                "when": "serve[k % n] == k // n and jobs[k] > 0",
                "rate": 1,
                "update": {"jobs[k]": "jobs[k] - 1", "jobs[k + 1]": "jobs[k + 1] + 1"},
            },
            "leave[k in [2 * n - 1]]": {
                "when": "serve[k % n] == 1 and jobs[k] > 0",
                "rate": 1,
                "update": {"jobs[k]": "jobs[k] - 1"},
            },
        },
        costs={"waiting": "sum(jobs[k] for k in classes)"},
    )


@pytest.mark.parametrize(
    "name", ["changeover", "breakdowns", "fleet", "rationing", "serial", "dual-sourcing"]
)
@pytest.mark.parametrize("discount", [None, 0.2])
def test_the_greedy_action_has_the_least_score_of_all(name, discount):
    model = lpmdp.load(name)
    states = some_states(model)
    if discount:
        model = model.discounted(*((discount, None) if model.model == "events" else (None, 1 - discount)))
    dynamics, features = model.dynamics, fitted_to(model.dynamics, states)
    weights = np.random.default_rng(1).normal(size=len(features))
    taken = model.decide(
        greedy_rule(model, dict(zip(features, weights, strict=True))), tuple(states)
    ).likeliest

    def scores(states, actions):
        moves, here = dynamics.moves(states, actions), weights @ evaluated(dynamics, features, states)
        changes = weights @ evaluated(dynamics, features, moves.targets) - here[moves.pairs]
        factor = 1 - (discount or 0) if model.model == "periods" else 1
        return dynamics.cost(states, actions) + factor * np.bincount(
            moves.pairs, moves.rates * changes, len(here)
        )

    owners, actions = dynamics.pairs(states)
    least = np.minimum.reduceat(
        scores(states[:, owners], actions), np.searchsorted(owners, np.arange(len(taken.T)))
    )
    # A period's chances are rounded to 1,024ths, which can only exchange actions that nearly tie.
    assert scores(states, taken) == pytest.approx(least, abs=0.05 if model.model == "periods" else 1e-9)


def test_separate_decisions_are_chosen_beyond_the_limit_on_actions():
    model = network(10)
    with pytest.raises(lpmdp.InputError, match="lpmdp plan"):
        lpmdp.solve(model)
    rule = greedy_rule(model, dict.fromkeys(fitted_to(model.dynamics, np.eye(20, dtype=np.int32))[1:2], 1.0))
    assert [block.actions for block in rule.decide.scores.blocks] == [3] * 10


@pytest.mark.parametrize("name", ["lot-scheduling", "fixed-cost", "changeover", "serial"])
def test_machine_code_gives_the_interpreters_very_numbers(name):
    model = lpmdp.load(name)
    (first, *_), cells = model.rules(), []
    levels = {level: (low + high) // 2 for level, (low, high) in model.dynamics.rules[first].ranges.items()}
    for is_compiled in (False, True):
        runs = Replications(model.planned_rule({"rule": first, "levels": levels}))
        if is_compiled:
            runs.translation.compile()
        runs.reset(np.random.SeedSequence(3), 2)
        runs.advance(np.inf, 1, 3000)
        cells.append(runs.cells[:, : runs.program.clocks])
    assert runs.program.addresses.all()
    assert runs.totals.any()
    assert np.array_equal(*cells)


def test_a_small_model_gets_its_optimum_and_the_file_runs_again(cli):
    facts = cli("plan", "admission", "--constraint", "waiting <= 1.7", "-o", "plan.json", "--json").json
    assert (facts["rule"], facts["basis"], facts["lower_bound"]) == ("optimal", "exact", None)
    assert facts["cost"] == pytest.approx(13.216565, abs=1e-6) == facts["upper_bound"]
    assert cli("evaluate", "admission", "--rule", "plan.json", "--json").json["cost"] == pytest.approx(
        facts["cost"]
    )


@pytest.mark.slow
def test_a_learned_plan_is_near_the_optimum_above_its_bound_and_the_same_again(out_of_reach, monkeypatch):
    model = lpmdp.load("rationing").replace(rules={})
    plan = lpmdp.plan(model, seed=1, effort=0.02)
    assert lpmdp.plan(model, seed=1, effort=0.02).saved() == plan.saved()
    monkeypatch.undo()
    exact = lpmdp.evaluate(model, plan.policy)
    assert (plan.rule, plan.passed) == ("greedy", True)
    assert plan.lower_bound <= exact.optimum.cost + 1e-9
    assert exact.gap < 2
    assert abs(plan.cost - exact.cost) < 2 * plan.half_width
    again = model.planned_rule(json.loads(json.dumps(plan.saved())))
    assert lpmdp.evaluate(model, again).cost == exact.cost
    assert plan.policy[2] == exact.policy[2]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["breakdowns", "serial"])
def test_a_policy_is_learned_where_every_start_is_unstable(name):
    """Under a sum of squares the machine always runs or never does, and the chain orders nothing."""
    model = lpmdp.load(name)
    assert lpmdp.evaluate(model, learned(model, Seeds(1), 0.1), tolerance=1e-5).gap < 2


def test_a_tuned_rule_keeps_a_target_with_the_least_level_that_does(out_of_reach):
    """At the load r, a base stock z has the fill rate 1 - r^z."""
    model = lpmdp.Events(
        state={"stock": {}},
        decisions={"run": [0, 1]},
        events={
            "sale": {"rate": 0.6, "update": {"stock": "stock - 1"}},
            "make": {"rate": "run", "update": {"stock": "stock + 1"}},
        },
        costs={"all": "abs(stock)"},
        measures={"fill_rate": "stock > 0"},
        rules={"base": {"tune": {"level": {"min": 0, "max": 20}}, "decide": {"run": "stock < level"}}},
        constraints=[{"measure": "fill_rate", "at_least": 0.9}],
    )
    row = lpmdp.compare(model)["base"]
    assert row.levels == {"level": next(z for z in range(20) if 1 - 0.6**z >= 0.9)}
    assert (row.basis, row.meets_constraints) == ("simulated", True)


@pytest.mark.slow
def test_simulate_is_taken_and_said(cli):
    text = cli("compare", "admission", "--simulate").out
    assert "upper bound" in text
    assert "The optimum was not sought" in text
    model = lpmdp.load("admission")
    simulated, exact = (lpmdp.evaluate(model, "selfish", simulate=own) for own in (True, False))
    assert abs(simulated.cost - exact.cost) < 2 * simulated.half_width
    assert (simulated.basis, simulated.lower_bound) == ("simulated", None)
    assert simulated.upper_bound >= exact.optimum.cost - 1e-9


def test_size_is_judged_before_any_solve():
    assert [network(n).needs_plan(1e-8) for n in (1, 2, 5)] == [False, False, True]
    with pytest.raises(lpmdp.InputError, match=r"out of reach.*lpmdp plan"):
        lpmdp.simulate(network(5))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"format": "other"}, "not a saved plan"),
        ({"version": 2}, "Upgrade"),
        ({"rule": "treshold"}, "Did you mean 'threshold'"),
        ({"levels": {}}, "no value for the level"),
        ({"features": [{"factors": [["job", "square", 0]], "weight": 1}]}, "Did you mean 'jobs'"),
        ({"features": [{"factors": [], "weight": "x"}]}, "features.0.weight"),
    ],
)
def test_a_faulty_plan_file_names_its_fault(cli, change, words):
    keys = {"format": "lpmdp plan", "version": 1, "rule": "threshold", "levels": {"level": 4}}
    with open("plan.json", "w") as file:
        json.dump(keys | change, file)
    outcome = cli("simulate", "admission", "--rule", "plan.json")
    assert (outcome.status, words in outcome.err) == (2, True)


@pytest.mark.slow
def test_a_network_is_planned_saved_and_shown(cli):
    with open("line.json", "w") as file:
        json.dump(network(4).to_dict(), file)
    facts = cli("plan", "line.json", "--effort", 0.05, "-o", "plan.html", "-o", "plan.json", "--json").json
    assert f"{facts['cost']:.5g}" in Path("plan.html").read_text(encoding="utf-8")
    # Serving first come, first served gives a product form, with r / (1 - r) at each station.
    assert 0 < facts["lower_bound"] < facts["cost"] < 4 * 0.6 / 0.4
    for command in ("simulate", "evaluate"):
        again = cli(command, "line.json", "--rule", "plan.json", "--json").json
        assert abs(again["cost"] - facts["cost"]) < 2 * (again["half_width"] + facts["half_width"])
    assert "lower bound" in cli("compare", "line.json", "--rule", "plan.json").out


def crew(repairers, timing):
    """Twelve machines share the repairers, so the decisions are linked, and too many to choose at once."""
    return lpmdp.Events(
        sets={"all": "range(12)"},
        state={"down[k in all]": {"min": 0, "max": 1}},
        decisions={"mend[k in all]": {"min": 0, "max": "down[k]"}},
        allowed=f"sum(mend[k] for k in all) <= {repairers}",
        events={
            "fail[k in all]": {"rate": 0.3, "when": "not down[k]", "update": {"down[k]": 1}},
            "repair[k in all]": {**timing, "when": "mend[k]", "update": {"down[k]": 0}},
        },
        costs={"lost": "sum(down[k] for k in all)"},
    )


def by_weight(model, weights):
    return greedy_rule(model, {(Factor(f"down[{k}]", "linear", 0),): x for k, x in enumerate(weights)})


@pytest.mark.slow
def test_a_shared_resource_goes_to_the_decision_that_gains_most():
    random = np.random.default_rng(3)
    weights, states = random.permutation(12) + 1.0, random.integers(2, size=(12, 50))
    gains = weights[:, None] * states
    best = (gains == gains.max(axis=0)) * states
    assert (by_weight(crew(1, {"rate": 1}), weights).decide.translation.decisions(states) == best).all()


@pytest.mark.slow
def test_repairs_that_are_under_way_keep_their_share_of_the_resource():
    """At most two repairs end in a unit of time, so at most 2 / 0.3 machines are up, and nearly that many."""
    model = crew(2, {"duration": "fixed(1)"})
    down = lpmdp.simulate(model, by_weight(model, np.arange(12.0, 0, -1)), horizon=1e4).cost.mean
    assert 12 - 2 / 0.3 - 0.1 < down < 12 - 2 / 0.3 + 0.4


def test_a_named_rule_and_a_saved_plan_are_evaluated_and_reported(cli):
    graded = cli("evaluate", "admission", "--rule", "selfish", "--json").json
    assert graded["cost"] == pytest.approx(lpmdp.evaluate(lpmdp.load("admission"), "selfish").cost)
    stored = Path(__file__).parent.parent / "data" / "plan-1" / "tuned.json"
    assert cli("report", "admission", "--rule", stored, "-o", "plan.html").status == 0
    page = Path("plan.html").read_text(encoding="utf-8")
    assert "level = 6" in page
    assert "the gap is 0.0000%" in page


@pytest.mark.slow
def test_a_simulated_evaluation_says_that_a_constraint_is_broken():
    model = lpmdp.load("admission").replace(constraints=[{"measure": "waiting", "at_most": 1}])
    result = lpmdp.evaluate(model, "selfish", simulate=True)
    assert "It breaks a constraint" in str(result)
    assert result.gap_to == "upper bound"

import numpy as np
import pytest

import lpmdp
from lpmdp.errors import UnstableError
from lpmdp.language.events import EventDynamics
from lpmdp.language.periods import PeriodDynamics
from tests.support import covers

SHOP = {
    "state": {"jobs": {"min": 0, "max": 6, "start": 3}, "tooled": ["slow", "fast"]},
    "decisions": {"tool": ["slow", "fast"]},
    "on_decision": {"update": {"tooled": "tool"}, "cost": "0.7 * (tool != tooled)"},
    "events": {
        "arrive": {"rate": 1, "update": {"jobs": "min(jobs + 1, 6)"}, "cost": "5 * (jobs == 6)"},
        "serve": {"when": "jobs > 0", "rate": "[1, 2.5][tooled]", "update": {"jobs": "jobs - 1"}},
    },
    "costs": {"waiting": "jobs ** 1.5", "power": "3 * (tooled == 'fast')"},
    "measures": {"pace": "1 / jobs if jobs > 0 else 0"},
    "rules": {"hurry": {"decide": {"tool": "'fast' if jobs > 2 else 'slow'"}}},
}
STORE = {
    "state": {"stock": {"min": 0, "max": 8, "start": 4}, "price": [1.5, 4]},
    "decisions": {"order": {"min": 0, "max": "min(2, 8 - stock)"}},
    "random": {
        "demand": "poisson(6 / price)",
        "good": "binomial(order, 0.8)",
        "quote": "discrete([1.5, 4], [0.3, 0.7])",
    },
    "let": {"sold": "min(demand, stock)"},
    "update": {"stock": "stock - sold + good", "price": "quote"},
    "costs": {"holding": "0.2 * stock", "buying": "order"},
    "rewards": {"sales": "price * sold"},
    "rules": {"hurry": {"decide": {"order": "2 * (stock < 4)"}}},
}
MODELS = {
    "events": lpmdp.Events(**SHOP),
    "events, discounted": lpmdp.Events(**SHOP, discount_rate=0.5),
    "events, total": lpmdp.Events(**SHOP, until="jobs == 0"),
    "events, ended by a decision": lpmdp.Events(**SHOP, until="jobs > 3 and tooled == 'fast' or jobs == 0"),
    "events, discounted to an end": lpmdp.Events(**SHOP, until="jobs == 0", discount_rate=0.5),
    "periods": lpmdp.Periods(**STORE),
    "periods, discounted": lpmdp.Periods(**STORE, discount_factor=0.6),
    "periods, myopic": lpmdp.Periods(**STORE, discount_factor=0),
    "periods, total": lpmdp.Periods(**STORE, until="stock < 3"),
    "stages": lpmdp.Periods(**STORE, stages=3, terminal_reward="2 * stock"),
    "stages, cut short": lpmdp.Periods(
        **STORE, stages=3, terminal_cost="stock", discount_factor=0.7, until="stock == 0"
    ),
}


def agrees(run, exact):
    assert set(run.measures) == set(exact.measures)
    pairs = [(run.cost, exact.cost), *((run.measures[name], mean) for name, mean in exact.measures.items())]
    return all(covers(estimate, mean) or abs(estimate.mean - mean) < 1e-8 for estimate, mean in pairs)


@pytest.mark.parametrize("rule", ["hurry", "optimal"])
@pytest.mark.parametrize("name", MODELS)
def test_every_criterion_agrees_with_the_exact_cost_and_measures(name, rule):
    exact = lpmdp.evaluate(MODELS[name], rule)
    run = lpmdp.simulate(MODELS[name], exact, horizon=1e5)
    assert agrees(run, exact)
    assert run.cost.half_width < 0.04 * abs(exact.cost)


@pytest.mark.parametrize(("name", "builder"), [("events", EventDynamics), ("periods", PeriodDynamics)])
def test_a_fault_in_the_builder_shows(name, builder, monkeypatch):
    right = builder.moves

    def faulty(self, states, actions):
        moves = right(self, states, actions)
        moves.rates[moves.targets[0] > states[0, moves.pairs]] *= 0.9
        return moves

    monkeypatch.setattr(builder, "moves", faulty)
    run = lpmdp.simulate(MODELS[name], "hurry", horizon=2e5)
    assert not covers(run.cost, lpmdp.evaluate(MODELS[name], "hurry").cost)


def queue(arrival=0.5, **more):
    keys = {
        "state": {"jobs": {"min": 0}},
        "decisions": {"speed": [1, 2]},
        "events": {
            "arrive": {"rate": arrival, "update": {"jobs": "jobs + 1"}, "cost": 1},
            "serve": {"when": "jobs > 0", "rate": "speed", "update": {"jobs": "jobs - 1"}},
        },
        "costs": {"waiting": "jobs"},
        "rules": {"slow": {"decide": {"speed": 1}}, "fast": {"decide": {"speed": 2}}},
    }
    return lpmdp.Events(**keys | more)


def test_rules_meet_the_same_arrivals_and_a_function_runs_as_its_named_twin():
    slow, fast, twin = (lpmdp.simulate(queue(), rule, horizon=4e4) for rule in ("slow", "fast", lambda _: 1))
    assert covers(slow.measures["waiting"], 1.0)
    assert covers(fast.measures["waiting"], 1 / 3)
    assert np.array_equal(slow.samples["arrive_cost"], fast.samples["arrive_cost"])
    assert np.array_equal(slow.samples["cost"], twin.samples["cost"])
    assert lpmdp.simulate(queue(), "slow", horizon=4e4, seed=1).cost != slow.cost


def test_a_given_truncation_is_not_simulated():
    assert covers(lpmdp.simulate(queue(truncation={"jobs": [0, 1]}), "slow", horizon=4e4).cost, 1.5)


@pytest.mark.parametrize("criterion", [{}, {"discount_rate": 0.4}])
def test_a_policy_that_randomises_gets_its_shares_of_time(criterion):
    machine = lpmdp.Events(
        state={"up": {"min": 0, "max": 1}},
        decisions={"repair": [0, 5]},
        events={
            "fail": {"when": "up", "rate": 1, "update": {"up": 0}},
            "mend": {"when": "not up", "rate": "repair", "update": {"up": 1}},
        },
        rewards={"output": "up"},
        measures={"effort": "repair"},
        constraints=[{"measure": "effort", "at_most": 0.4}],
        **criterion,
    )
    best = lpmdp.solve(machine)
    assert best.policy.randomised
    assert agrees(lpmdp.simulate(machine, best, horizon=1e5), best)


def test_chance_may_decide_where_the_process_stays():
    fate = lpmdp.Periods(
        state={"side": {"min": 0, "max": 2}},
        decisions={"wait": [0]},
        random={"coin": "uniform(1, 2)"},
        update={"side": "side or coin"},
        costs={"rent": "side"},
    )
    cost = lpmdp.simulate(fate, lambda _: 0, horizon=400).cost
    assert covers(cost, 1.5)


def test_a_cost_that_is_not_finite_gets_no_estimate():
    with pytest.raises(UnstableError, match="does not settle"):
        lpmdp.simulate(queue(1.1), "slow", horizon=4e4)
    with pytest.raises(UnstableError, match=r"stays for ever in state \(jobs = 0\)"):
        lpmdp.simulate(queue(0, until="jobs == 5", costs={"rent": 1}), "slow")


def walk(**more):
    keys = {"state": {"x": {"min": 0, "max": 3}}, "decisions": {"a": {"min": 0, "max": 1}}, "costs": {"c": 1}}
    keys |= {"rules": {"go": {"decide": {"a": 1}}}}
    if "events" in more:
        return lpmdp.Events(**keys | more)
    return lpmdp.Periods(**keys | {"update": {"x": "min(x + a, 3)"}} | more)


UP = {"rate": 1, "update": {"x": "min(x + 1, 3)"}}
FAULTS = [
    {"update": {"x": "x + a"}},
    {"update": {"x": "x / 2 + a"}},
    {"costs": {"c": "1 / (2 - x)"}},
    {"measures": {"m": "[1, 2][x] > 0"}},
    {"allowed": ["x + a < 3"]},
    {"decisions": {"a": {"min": 0, "max": "x < 2"}}},
    {"rules": {"go": {"decide": {"a": "1 / (1 - x)"}}}},
    {"until": "log(2 - x) > 5"},
    {"stages": 2, "terminal_cost": "1 / (2 - x)"},
    {"random": {"d": "poisson(1 - x)"}, "costs": {"c": "d > 0"}},
    {"random": {"d": "discrete([0, 1], [0.5, 0.5 + x])"}, "costs": {"c": "d"}},
    {"random": {"d": "bernoulli(0.5)"}, "costs": {"c": "1 / d"}},
    {"random": {"unused": "poisson(1 - x)"}},
    {"events": {"up": UP | {"rate": "1.5 - x"}}},
    {"events": {"up": UP | {"update": {"x": "x + 1"}}}},
    {"events": {"up": UP | {"cost": "sqrt(1 - x)"}}},
    {"events": {"up": UP}, "on_decision": {"update": {"x": "2 * x"}}},
]


@pytest.mark.parametrize("fault", FAULTS, ids=str)
def test_a_failure_reads_as_the_builder_s(fault):
    with pytest.raises(lpmdp.InputError, match="in state") as built:
        lpmdp.evaluate(walk(**fault), "go").to_dict()
    with pytest.raises(lpmdp.InputError) as simulated:
        lpmdp.simulate(walk(**fault), "go", horizon=1000)
    # Each names the first state that it comes to.
    assert str(simulated.value).split(" in state (x = ")[0] == str(built.value).split(" in state (x = ")[0]

from itertools import product
from math import inf

import pytest

import lpmdp
from lpmdp.errors import UnstableError
from lpmdp.grading import conversion
from lpmdp.rules import tuning
from lpmdp.rules.search import descend
from lpmdp.rules.tuning import Costs


@pytest.mark.parametrize(
    ("cost", "start", "best"),
    [
        (lambda x: 1 + (x - 700) ** 2, (3,), (700,)),
        (lambda x: 1 + 0.5**x, (900,), (19,)),
        (lambda x: 1 + min(abs(x - 20), 40), (600,), (20,)),
        (lambda x: inf if x < 300 else x, (0,), (300,)),
        (lambda x, y: 1 + 9 * abs(x - y) + abs(x + y - 60), (0, 0), (30, 30)),
        (lambda x, y, z: abs(x - 5) + abs(z - 9) - 7, (50, 50, 50), (5, 0, 9)),
    ],
)
def test_a_descent_crosses_plateaus_follows_valleys_and_breaks_ties_low(cost, start, best):
    costs = Costs(lambda levels: cost(*levels))
    assert descend(costs, start, 2e-6, [(0, 1000)] * len(start)) == best
    assert len(costs.seen) < 100 * len(start) ** 2


def shop(low=0, high=40, **more):
    """An M/M/1 queue that admits jobs below a level, as in Naor, "The regulation of queue size"."""
    keys = {
        "state": {"jobs": {"min": 0}},
        "decisions": {"admit": {"min": 0, "max": 1}},
        "events": {
            "arrive": {"rate": "0.9 * admit", "update": {"jobs": "jobs + 1"}, "reward": 20},
            "serve": {"when": "jobs > 0", "rate": 1, "update": {"jobs": "jobs - 1"}},
        },
        "costs": {"waiting": "jobs"},
        "rules": {"cap": {"tune": {"level": {"min": low, "max": high}}, "decide": {"admit": "jobs < level"}}},
    }
    return lpmdp.Events(**keys | more)


def profit(level):
    weights = [0.9**jobs for jobs in range(level + 1)]
    return sum(w * (18 * (jobs < level) - jobs) for jobs, w in enumerate(weights)) / sum(weights)


BEST = max(range(41), key=profit)


def test_a_reward_is_maximised_in_few_exact_evaluations(monkeypatch):
    calls, assess = [], conversion.assess
    monkeypatch.setattr(conversion, "assess", lambda *given: calls.append(1) or assess(*given))
    result = lpmdp.evaluate(shop(high=5000), "cap")
    assert (result.to_dict()["level"], result.notes) == (BEST, [])
    assert result.cost == pytest.approx(profit(BEST), rel=1e-9)
    assert len(calls) <= 6


def test_a_level_at_the_end_of_its_range_is_noted_everywhere():
    model = shop(high=3)
    for result in (
        lpmdp.evaluate(model, "cap"),
        lpmdp.simulate(model, "cap", horizon=1e4),
        lpmdp.compare(model),
    ):
        assert "level of rule cap, 3, is at the end of its range" in result.notes[0]


def test_levels_that_are_not_allowed_are_passed_over():
    assert lpmdp.evaluate(shop(allowed="jobs + admit <= 4"), "cap").to_dict()["level"] == 4
    with pytest.raises(lpmdp.InputError, match=r"none of the levels tried. At level = 5: .* \(jobs = 4\)"):
        lpmdp.evaluate(shop(5, 7, allowed="jobs + admit <= 4"), "cap")


def server(high):
    return lpmdp.Events(
        state={"jobs": {"min": 0}},
        decisions={"speed": {"min": 0, "max": 30}},
        events={
            "arrive": {"rate": 10, "update": {"jobs": "jobs + 1"}},
            "serve": {"when": "jobs > 0", "rate": "speed", "update": {"jobs": "jobs - 1"}},
        },
        costs={"waiting": "jobs", "power": "0.4 * speed"},
        rules={"steady": {"tune": {"level": {"min": 0, "max": high}}, "decide": {"speed": "level"}}},
    )


def test_unstable_levels_are_passed_over():
    result = lpmdp.evaluate(server(30), "steady")
    assert (result.to_dict()["level"], result.cost) == (15, pytest.approx(10 / 5 + 6))
    with pytest.raises(UnstableError, match="none of the levels tried"):
        lpmdp.evaluate(server(1), "steady")


def test_a_neighbour_that_drifts_away_is_not_evaluated_exactly(monkeypatch):
    seen, assess = [], conversion.assess
    monkeypatch.setattr(conversion, "assess", lambda *given: seen.append(given[0].levels) or assess(*given))
    assert lpmdp.evaluate(server(11), "steady").cost == pytest.approx(10 + 4.4)
    assert seen == [{"level": 11}]


def test_published_base_stock():
    """Zipkin, "Old and new methods for lost-sales inventory systems"."""
    assert lpmdp.evaluate(lpmdp.load("lead-time"), "base_stock").cost == pytest.approx(4.64, abs=0.005)


def test_two_levels_match_brute_force():
    model = lpmdp.Periods(
        state={"stock": {"min": 0}},
        decisions={"order": {"min": 0, "max": 9}},
        random={"demand": "uniform(0, 3)"},
        update={"stock": "max(stock + order - demand, 0)"},
        costs={"all": "9 * (order > 0) + stock + 12 * max(demand - stock - order, 0)"},
        rules={
            "ss": {
                "tune": {"s": {"min": 0, "max": 30}, "S": {"min": 0, "max": 30}},
                "decide": {"order": "S - stock if stock < s else 0"},
            }
        },
    )
    costs = [
        lpmdp.evaluate(model, lambda state, s=s, top=top: (top - state[0]) * (state[0] < s)).cost
        for s, top in product(range(1, 4), range(4, 10))
    ]
    assert lpmdp.evaluate(model, "ss").cost == pytest.approx(min(costs), rel=1e-9)


def test_a_rule_with_many_states_is_tuned_and_run_without_any_solve(monkeypatch):
    monkeypatch.setattr(tuning, "MANY_STATES", 3)
    monkeypatch.setattr(conversion, "assess", pytest.fail)
    run = lpmdp.simulate(shop(), "cap", horizon=1e4)
    assert run.levels == {"level": BEST}
    assert "simulated best" in run.notes[0]


@pytest.mark.slow
def test_compare_simulates_when_the_optimum_is_out_of_reach():
    row = lpmdp.compare(shop(decisions={"admit": {"min": 0, "max": 10**6}}))["cap"]
    assert (row.basis, row.levels) == ("simulated", {"level": BEST})

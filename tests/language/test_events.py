"""Declared events against closed forms, hand-built tables and the optimality equation."""

from itertools import product

import numpy as np
import pytest

import lpmdp
from tests.language.building import QUEUE, queue

COLUMNS = ("state", "action", "next_state", "rate", "cost_rate")


@pytest.mark.parametrize("criterion", [{}, {"discount_rate": 0.2}])
def test_lumps_match_a_table(criterion):
    events = {
        "arrive": {
            "rate": "arrival",
            "update": {"jobs": "min(jobs + 1, room)"},
            "cost": "9 * (jobs == room)",
        },
        "serve": {**QUEUE["events"]["serve"], "reward": "0.5 / jobs"},
    }
    rows = []
    for jobs, (speed, rate) in product(range(5), [("slow", 2), ("fast", 3)]):
        cost = jobs + (speed == "fast") + 9 * (jobs == 4) - (rate * 0.5 / jobs if jobs else 0)
        rows += [(jobs, speed, min(jobs + 1, 4), 1, cost), (jobs, speed, max(jobs - 1, 0), rate, cost)]
    table = lpmdp.solve(lpmdp.MDP.from_transitions(rows, COLUMNS, start=0, **criterion))
    declared = lpmdp.solve(queue(events=events, **criterion))
    assert abs(declared.cost + table.cost) < 1e-9  # With a reward, the objective is rewards less costs.
    assert [declared.policy[jobs] for jobs in range(5)] == [table.policy[jobs] for jobs in range(5)]


def test_a_decision_is_paid_again_after_an_event_that_changes_nothing():
    """V(x, s) = min over a of K + (c + sum of r V(y, a)) / (R + alpha), iterated without lpmdp."""
    model = queue(
        state={"jobs": {"min": 0, "max": 4}, "gear": ["fast", "slow"]},
        on_decision={"update": {"gear": "speed"}, "cost": "0.1 + 0.3 * (gear != speed)"},
        events={
            "arrive": {"rate": 1, "update": {"jobs": "min(jobs + 1, 4)"}},
            "serve": {"when": "jobs > 0", "rate": "[3, 1][gear]", "update": {"jobs": "jobs - 1"}},
        },
        costs={"waiting": "jobs + (gear == 'fast')"},
        discount_rate=0.5,
    )
    values = np.zeros((5, 2))
    for _, jobs in product(range(300), range(5)):
        rates = np.array([3, 1]) * (jobs > 0)
        after = (jobs + np.array([1, 0]) + values[min(jobs + 1, 4)] + rates * values[jobs - 1]) / (
            rates + 1.5
        )
        values[jobs] = (0.1 + 0.3 * (1 - np.eye(2)) + after).min(axis=1)
    assert abs(lpmdp.solve(model).cost - values[0, 0]) < 1e-9


def test_the_cost_of_decisions_under_average_cost():
    model = queue(events={"tick": {"rate": "3 if speed == 'fast' else 2"}}, on_decision={"cost": 5})
    assert abs(lpmdp.solve(model).cost - 10) < 1e-9


def test_until_gives_the_total_cost_of_emptying_the_queue():
    model = queue(
        state={"jobs": {"min": 0, "max": 4, "start": 4}},
        events={"serve": QUEUE["events"]["serve"]},
        until="jobs == 0",
    )
    assert abs(lpmdp.solve(model).cost - sum(min(n / 2, (n + 1) / 3) for n in range(1, 5))) < 1e-9


@pytest.mark.parametrize(("fee", "rate", "cost"), [(1, None, 1), (9, None, 3), (1, 1, 1), (9, 1, 2)])
def test_a_decision_can_end_the_process_at_once(fee, rate, cost):
    model = lpmdp.Events(
        state={"done": [0, 1]},
        decisions={"quit": [0, 1]},
        on_decision={"update": {"done": "quit"}, "cost": f"{fee} * quit"},
        events={"finish": {"rate": 2, "update": {"done": 1}}},
        costs={"waiting": 6},
        until="done",
        discount_rate=rate,
    )
    assert abs(lpmdp.solve(model).cost - cost) < 1e-9


def test_a_model_without_decisions_is_a_markov_chain():
    model = lpmdp.Events(
        state={"action": {"min": 0}},
        events={
            "arrive": {"rate": 1, "update": {"action": "action + 1"}},
            "serve": {"rate": "2 * (action > 0)", "update": {"action": "action - 1"}},
        },
        costs={"waiting": "action"},
    )
    assert abs(lpmdp.solve(model).cost - 1) < 1e-7


def test_an_update_reads_the_old_values_and_takes_a_bare_label():
    dynamics = queue(
        state={"a": {"start": 1}, "b": {"start": 2}, "last": ["a", "b"]},
        events={"swap": {"rate": 1, "update": {"a": "b", "b": "a", "last": "b"}}},
        costs={"none": 0},
    ).dynamics
    assert dynamics.moves(dynamics.start, np.array([[0]])).targets.T.tolist() == [[2, 1, 1]]

"""Chains on which Howard's steps alone are about as many as the states."""

from dataclasses import replace

import numpy as np
import pytest

import lpmdp
from lpmdp.dp import interior
from lpmdp.dp.policy_iteration import policy_iteration
from lpmdp.mdp.criteria import Discounted
from lpmdp.solving.solve import truncate
from lpmdp.truncation.base import Goal


def line(state, cost="max(x, 0) + 2 * max(-x, 0)", down="x - 1", up="x + 1"):
    """A machine at load 1/2. With these costs its best base stock is 1, and costs 1.5."""
    return lpmdp.Events(
        state={"x": state},
        decisions={"run": [0, 1]},
        events={
            "sale": {"rate": 500, "update": {"x": down}},
            "make": {"rate": "1000 * run", "update": {"x": up}},
        },
        costs={"stock": cost},
    )


def bounded(cost, reach=800):
    model = line(
        {"min": -reach, "max": reach, "start": 0}, cost, f"max(x - 1, -{reach})", f"min(x + 1, {reach})"
    )
    return truncate(model, Goal()).mdp


def test_a_threshold_that_swings_from_end_to_end_settles_in_few_steps():
    optimum = policy_iteration(bounded("max(x, 0) + 2 * max(-x, 0)"), 1e-8)
    assert abs(optimum.cost - 1.5) < 1e-9
    assert optimum.iterations < 40


def test_a_distant_reward_is_found_in_few_steps():
    # Running costs 1 and the top pays 10. So the machine runs everywhere else, and saves 11 at the top.
    mdp = replace(bounded("run - 10 * (x == 800)"), criterion=Discounted(1e-3))
    optimum = policy_iteration(mdp, 1e-8)
    # Each level is climbed in a time whose transform z solves 500 z^2 - (1500 + alpha) z + 1000 = 0.
    z = np.roots([500, -1500.001, 1000]).min()
    at_top = 11 / (1e-3 + 500 * (1 - z))
    assert abs(optimum.cost - (1000 - at_top * z**800)) < 1e-5
    assert optimum.iterations < 40


def test_any_policy_will_do_when_all_costs_are_equal():
    mdp = bounded("1", reach=5)
    assert np.array_equal(mdp.owners[interior.interior_policy(mdp)], np.arange(mdp.size))


@pytest.mark.parametrize(
    ("model", "distance"),
    [
        (line({}, "9000 * abs(x)"), 1),
        (line({}, "9000 * abs(x - 70)"), 70),
        (line({}, "(x - 70) * (x - 70) / 9000"), 70),
        (line({}, "9000 if x > 70 else abs(x)"), 70),
        (line({}, up="x + 70 * run"), 70),
    ],
)
def test_prices_and_rates_do_not_say_how_far_away_a_model_changes(model, distance):
    assert model.dynamics.constants[1] == distance

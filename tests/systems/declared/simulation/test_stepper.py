from math import exp, inf

import numpy as np
import pytest

import lpmdp
from lpmdp.language.nodes import COMPARISONS, FALLIBLE, SAFE
from lpmdp.systems.declared.simulation.stepper import Step, Stepper


def counter(**more):
    keys = {"state": {"x": {}}, "decisions": {"a": {"min": -3, "max": 3}}, "update": {"x": "x + a"}}
    return lpmdp.Periods(**keys | {"costs": {"c": "x"}} | more)


def test_the_last_stage_pays_the_terminal_cost():
    stepper = Stepper(counter(stages=2, terminal_reward="10 * x", discount_factor=0.5).dynamics)
    assert stepper.reset(0) == (0, 0)
    assert stepper.step((0, 4), 1) == Step((1, 5), 4, 1, 0.5, False, {"c": 4, "terminal_reward": 0})
    assert stepper.step((1, 5), 1) == Step((2, 6), -25, 1, 0.5, True, {"c": 5, "terminal_reward": 30})
    for state, action, words in [((2, 6), 0, "has ended"), ((0, 0), 4, "not allowed"), (0, 0, "not a state")]:
        with pytest.raises(lpmdp.InputError, match=words):
            stepper.step(state, action)


def test_a_step_lasts_until_the_next_event():
    lamp = lpmdp.Events(
        state={"lamp": ["on", "off"]},
        decisions={"wait": ["yes"]},
        events={"fail": {"when": "lamp == 'on'", "rate": 2, "update": {"lamp": "off"}, "cost": 7}},
        costs={"rent": 3},
        discount_rate=0.5,
    )
    stepper = Stepper(lamp.dynamics, seed=3)
    steps = [stepper.step(("on",), "yes") for _ in range(1000)]
    assert np.mean([step.time for step in steps]) == pytest.approx(0.5, abs=0.05)
    first, factor = steps[0], exp(-0.5 * steps[0].time)
    assert (first.cost, first.discount) == pytest.approx((6 * (1 - factor) + 7 * factor, factor))
    assert (first.state, first.ended) == (("off",), False)
    assert stepper.step(stepper.reset(3), "yes") == first
    assert stepper.step("off", "yes") == Step(("off",), 6, inf, 0, True, {"rent": 6, "fail_cost": 0})


@pytest.mark.parametrize("operation", [*SAFE, *COMPARISONS, *FALLIBLE])
def test_each_operation_gives_what_the_builder_gets(operation):
    text = f"(x / 2) {operation} (3 / a)"
    if operation.isalpha():
        text = f"{operation}(x / 2, 3 / a)" if operation in ("min", "max") else f"{operation}(x / a)"
    dynamics = counter(costs={"c": text}).dynamics
    stepper = Stepper(dynamics)
    for x, a in [(x, a) for x in (-3, 0, 3) for a in (-2, 0, 1, 2)]:
        try:
            (cost,) = dynamics.cost(*np.array([[[x]], [[a]]], dtype=np.int32))
        except lpmdp.InputError:
            with pytest.raises(lpmdp.InputError, match=rf"costs.c: .* \(x = {x}\)"):
                stepper.step(x, a)
        else:
            assert stepper.step(x, a).cost == pytest.approx(cost, rel=1e-14)

"""Every method on the same cases."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import lpmdp
from lpmdp import MDP
from lpmdp.dp import policy_iteration as howard
from lpmdp.dp.value_iteration import value_iteration
from tests.support import every_policy, random_table

every_method = pytest.mark.parametrize("method", ["lp", "pi", "vi"])
exact_methods = pytest.mark.parametrize("method", ["lp", "pi"])


def solve(rows, method, **options):
    return lpmdp.solve(MDP.from_transitions(rows, **options), method=method)


@every_method
def test_published_answers(method):
    machine = lpmdp.solve(lpmdp.load("maintenance"), method=method)
    assert abs(machine.cost - 5000 / 3) < 1e-5
    assert dict(machine.policy) == {"0": "wait", "1": "wait", "2": "overhaul", "3": "replace"}
    tijms = lpmdp.solve(lpmdp.load("tijms-maintenance"), method=method)
    relative = tijms.values.array - tijms.values["6"]
    assert (
        np.abs([tijms.cost, *relative] - np.array([0.4338, 0.4338, 4.7717, 6.5982, 5, 9.5662, 0])).max()
        < 5e-5
    )


@exact_methods
def test_a_multichain_model_has_a_gain_for_each_state(method):
    solution = lpmdp.solve(lpmdp.load("puterman-multichain"), method=method)
    assert dict(solution.gains) == pytest.approx({"s1": 3, "s2": 2, "s3": 2}, abs=1e-12)
    assert dict(solve([("a", 0, "a", 1, 1), ("b", 0, "b", 1, 2)], method).gains) == {"a": 1, "b": 2}


def test_value_iteration_refuses_a_multichain_model_by_name():
    with pytest.raises(lpmdp.InputError, match="multichain"):
        lpmdp.solve(lpmdp.load("puterman-multichain"), method="vi")


@pytest.mark.parametrize("factor", [None, 0.9])
@pytest.mark.parametrize("multichain", [False, True])
@given(seed=st.integers(0, 10**6))
def test_random_models_agree_with_enumeration(factor, multichain, seed):
    rows = random_table(seed, multichain=multichain)
    model, policies = MDP.from_transitions(rows, discount_factor=factor), every_policy(rows, factor)
    best = np.min(list(policies.values()), axis=0)
    refused = factor is None and lpmdp.chain_structure(model).kind == "multichain"
    for method in ["lp", "pi"] if refused else ["lp", "pi", "vi"]:
        solution = lpmdp.solve(model, method=method, tolerance=1e-10)
        assert np.abs((solution.values if factor else solution.gains).array - best).max() < 1e-8
        assert np.abs(policies[tuple(solution.policy.values())] - best).max() < 1e-8
        assert solution.bounds[0] - 1e-12 <= best[0] <= solution.bounds[1] + 1e-12


@every_method
def test_a_periodic_chain(method):
    assert abs(solve([("a", "go", "b", 1, 1), ("b", "go", "a", 1, 0)], method).cost - 0.5) < 1e-8


@every_method
def test_a_discount_near_one(method):
    rows = [("a", "stay", "a", 1, 1), ("b", "stay", "b", 1, 2), ("b", "go", "a", 1, 5)]
    values = solve(rows, method, discount_factor=0.999).values
    assert max(abs(values["a"] - 1000), abs(values["b"] - 1004)) < 1e-5


@every_method
@pytest.mark.parametrize("cost", [0, 3])
def test_ties_terminate(method, cost):
    rows = [(state, action, (state + action) % 3, 1, cost) for state in range(3) for action in range(3)]
    assert abs(solve(rows, method).cost - cost) < 1e-9


@every_method
def test_shifting_the_costs_shifts_the_gain(method):
    rows = random_table(3)
    base, shifted = solve(rows, method), solve([(*row[:4], row[4] - 100) for row in rows], method)
    assert abs(shifted.cost - base.cost + 100) < 1e-6
    assert dict(shifted.policy) == dict(base.policy)


@every_method
def test_a_self_loop_that_ties_with_progress(method):
    """Waiting and walking cost the same now, but only walking reaches the free state."""
    rows = [(k, action, k + step, 1, 1) for k in range(4) for action, step in (("wait", 0), ("walk", 1))]
    solution = solve([*rows, (4, "rest", 4, 1, 0), (4, "back", 0, 1, 1)], method)
    assert list(solution.policy.values()) == ["walk"] * 4 + ["rest"]
    assert abs(solution.cost) < 1e-11


@exact_methods
def test_a_link_of_1e_10_between_two_clusters_is_not_lost(method):
    rows = [
        *[("a", 0, "b", 1, 0), ("b", 0, "a", 1 - 1e-10, 2), ("b", 0, "c", 1e-10, 2)],
        *[("c", 0, "d", 1, 10), ("d", 0, "c", 1 - 3e-10, 12), ("d", 0, "a", 3e-10, 12)],
        *[("d", "slow", "c", 1 - 1e-10, 11), ("d", "slow", "a", 1e-10, 11)],
    ]
    solution = solve(rows, method)
    assert abs(solution.cost - (0.75 * 1 + 0.25 * 11)) < 1e-9
    assert solution.policy["d"] == 0
    with pytest.raises(lpmdp.ConvergenceError, match="mixes too slowly"):
        solve(rows, "vi")


@every_method
def test_a_tail_of_1e_10_is_not_lost(method):
    rows = [
        ("ok", "risk", "ok", 1 - 1e-10, 1),
        ("ok", "risk", "ruin", 1e-10, 1),
        ("ok", "insure", "ok", 1, 1.001),
    ]
    for ruin, cost in ((1e6, 1.0001), (1e8, 1.001)):
        assert abs(solve([*rows, ("ruin", "pay", "ok", 1, ruin)], method).cost - cost) < 1e-6


def test_an_iteration_limit_is_an_error(monkeypatch):
    mdp = lpmdp.solve(lpmdp.load("backorder-one-product"), method="pi").policy.mdp
    with pytest.raises(lpmdp.ConvergenceError, match="did not converge"):
        value_iteration(mdp, 1e-8, max_iterations=400)
    monkeypatch.setattr(howard, "ITERATIONS", 1 - mdp.size)
    monkeypatch.setattr(howard.extended, "ITERATIONS", 1)
    with pytest.raises(lpmdp.ConvergenceError, match="still changing"):
        howard.policy_iteration(mdp, 1e-8, mdp.offsets[:-1])


@exact_methods
def test_a_fast_cycle_does_not_hide_a_slow_exit_to_a_better_gain(method):
    rows = [
        ("s", "quit", "A", 1, 1),
        ("s", "try", "t", 1e6, 2),
        ("s", "try", "B", 1e-6, 2),
        ("t", "back", "s", 1e6, 2),
    ]
    rows += [("A", "stay", "A", 1, 1), ("B", "stay", "B", 1, 0.995)]
    assert (
        abs(solve(rows, method, columns=("state", "action", "next_state", "rate", "cost_rate")).cost - 0.995)
        < 1e-9
    )


def test_an_enormous_penalty_does_not_excuse_a_wrong_answer():
    rows = [("a", "stay", "a", 1, 1), ("a", "go", "b", 1, 1.1), ("b", "back", "a", 1, 0.5)]
    assert abs(solve([*rows, ("dead", "x", "a", 1, 1e8)], "pi").cost - 0.8) < 1e-12
    assert abs(solve([*rows, ("a", "never", "a", 1, 1e13)], "pi").cost - 0.8) < 1e-12
    rows += [("a", "die", "dead", 1, 1), ("dead", "x", "a", 1, 1e13)]
    assert abs(solve(rows, "pi").cost - 0.8) < 1e-12
    assert abs(solve([*rows, *((k, "x", "a", 1, 1) for k in range(40))], "pi").cost - 0.8) < 1e-12
    with pytest.raises(lpmdp.ConvergenceError, match="orders of magnitude"):
        solve([*rows, *((k, "x", "a", 1, 1) for k in range(400))], "pi")

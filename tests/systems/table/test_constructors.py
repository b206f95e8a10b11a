import numpy as np
import pytest
from scipy.sparse import csr_array, eye_array

import lpmdp
from lpmdp import MDP
from tests.support import covers

# At discount 0.95, state 1 is worth -1 / 0.05 = -20, and state 0 is worth (5 - 9.5) / 0.525 = -60/7.
REWARDS = np.array([[5, 10], [-1, -np.inf]])
MOVES = np.array([[[0.5, 0.5], [0, 1]], [[0, 1], [0.5, 0.5]]])
PAIRS = {"state_indices": [0, 0, 1], "action_indices": [0, 1, 0]}


@pytest.mark.parametrize(
    "build",
    [
        lambda **k: MDP.from_quantecon(REWARDS, MOVES, **k),
        lambda **k: MDP.from_quantecon([5, 10, -1], MOVES.reshape(4, 2)[:3], **PAIRS, **k),
        lambda **k: MDP.from_quantecon([5, 10, -1], csr_array(MOVES.reshape(4, 2)[:3]), **PAIRS, **k),
        lambda **k: MDP.from_mdptoolbox(MOVES.transpose(1, 0, 2), REWARDS, **k),
        lambda **k: MDP.from_mdptoolbox([csr_array(MOVES[:, a]) for a in (0, 1)], REWARDS, **k),
        lambda **k: MDP.from_mdptoolbox(
            MOVES.transpose(1, 0, 2), [[[4, 6], [0, -1]], [[0, 10], [-99, -99]]], **k
        ),
    ],
)
def test_array_layouts(build):
    solution = lpmdp.solve(build(discount_factor=0.95))
    assert dict(solution.values) == pytest.approx({0: -60 / 7, 1: -20}, abs=1e-10)
    assert solution.policy[0] == 0


def test_sparse_arrays_stay_sparse():
    size = 200_000
    model = MDP.from_mdptoolbox(
        [eye_array(size, k=1) + eye_array(size, k=1 - size)], np.arange(size), discount_factor=0.5
    )
    assert abs(lpmdp.solve(model).cost - 2) < 1e-7


def queue(length):
    for action, rate, cost in (("slow", 2, 0), ("fast", 4, 3)):
        yield action, min(length + 1, 40), 1, length + cost
        yield action, max(length - 1, 0), rate, length + cost


def test_exploring_a_continuous_time_queue():
    model = MDP.explore(0, queue, ("action", "next_state", "rate", "cost_rate"))
    assert abs(lpmdp.evaluate(model, lambda length: "slow").cost - 1) < 1e-9
    solution = lpmdp.solve(model)
    assert (solution.policy[0], solution.policy[9]) == ("slow", "fast")
    assert covers(lpmdp.simulate(model, solution).cost, solution.cost)


def test_an_endless_state_space_stops_at_the_limit():
    with pytest.raises(lpmdp.InputError, match="limit of 5,000 states"):
        MDP.explore(0, lambda n: [("up", n + 1, 1, 0)], limit=5000)


def test_lump_costs_in_continuous_and_semi_markov_time():
    head = ("state", "action", "next_state")
    timed = [("up", "run", "down", 0.5, 10, 1), ("down", "fix", "up", 2, 0, 4)]
    assert (
        abs(lpmdp.solve(MDP.from_transitions(timed, (*head, "rate", "cost", "cost_rate"))).cost - 14 / 2.5)
        < 1e-12
    )
    rows = [
        ("up", "run", "down", 1, 2, 12),
        ("down", "fix", "up", 1, 0.5, 2),
        ("down", "rush", "up", 1, 0.1, 3),
    ]
    semi = MDP.from_transitions(rows, (*head, "probability", "duration", "cost"))
    assert abs(lpmdp.solve(semi).cost - 14 / 2.5) < 1e-12
    with pytest.raises(lpmdp.InputError, match="semi-Markov"):
        semi.replace(discount_rate=0.1)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: MDP.from_quantecon(REWARDS, MOVES[0]), r"must have shape \(2, 2, 2\)"),
        (lambda: MDP.from_quantecon([[1.0], [-np.inf]], [[[1, 0]], [[0, 1]]]), "State 1 has no actions"),
        (lambda: MDP.from_transitions([("a", "go", "a", 1)]), "row 1"),
        (lambda: MDP.from_transitions([]), "no transitions"),
        (lambda: MDP.from_transitions([("a", "go", "a", 1, 0)], discount_factor=1.5), "at most 1"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(lpmdp.InputError, match=message):
        build()

import copy
import warnings
from math import sqrt

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import lpmdp
import lpmdp.gym
from lpmdp.files.instances import shipped, shipped_kind

IMPATIENT = lpmdp.Events(
    state={"x": {"min": 0}},
    decisions={"serve": {"min": 0, "max": 1}},
    events={
        "arrival": {"rate": 2, "update": {"x": "x + 1"}},
        "departure": {"when": "x > 0", "rate": "x + 3 * serve", "update": {"x": "x - 1"}},
    },
    costs={"waiting": "x", "server": "2 * serve"},
)
CASES = {
    "backorder": lambda: lpmdp.load("backorder-one-product"),
    "backorder, discounted": lambda: lpmdp.load("backorder-4", discount_rate=0.5),
    "lost sales, discounted": lambda: lpmdp.load("lost-sales-best-stock", discount_rate=0.3),
    "events, discounted": lambda: lpmdp.load("rationing", discount_rate=0.5),
    "unbounded rates": lambda: IMPATIENT,
    "periods, stages": lambda: lpmdp.Periods(
        state={"x": {"min": 0, "max": 4}},
        decisions={"q": {"min": 0, "max": "4 - x"}},
        random={"d": "poisson(1)"},
        update={"x": "max(x + q - d, 0)"},
        costs={"buy": "q", "short": "5 * max(d - x - q, 0)"},
        terminal_cost="3 * (4 - x)",
        stages=3,
        discount_factor=0.8,
    ),
    "table": lambda: lpmdp.load("maintenance"),
    "table, stages": lambda: lpmdp.load("maintenance", stages=4),
    "table, total": lambda: lpmdp.load("commute", total=True),
    "table of rates, total": lambda: lpmdp.MDP.from_transitions(
        [("a", "go", "b", 2, 3), ("a", "go", "c", 1, 3), ("b", "go", "a", 0.5, 1), ("b", "go", "c", 0.5, 1)],
        ("state", "action", "next_state", "rate", "reward_rate"),
        total=True,
    ),
}


def chain_cost(env, policy, limit=1500):
    """The return of a policy, from the very probabilities and rewards that `step` draws from."""
    start = tuple(np.ravel(env.reset()[0]).tolist())
    states, numbers, rows, rewards = [start], {start: 0}, [], []
    for state in states:
        if (visit := env._visit(state)).is_over:
            rows.append({})
            rewards.append(-visit.parting)
            continue
        action = env.action_labels.index(policy(env.state_label(state)))
        reward, thresholds, targets = env._outcomes(state, action)
        row = {numbers[state]: 1.0}
        for chance, target in zip(
            np.diff(thresholds, prepend=0), map(tuple, targets.T.tolist()), strict=True
        ):
            if target not in numbers and len(states) < limit:
                numbers[target] = len(states)
                states.append(target)
            if target in numbers:
                row[numbers[state]] -= chance
                row[numbers[target]] = row.get(numbers[target], 0) + chance
        rows.append(row)
        rewards.append(reward)
    matrix = np.eye(len(states))
    for k, row in enumerate(rows):
        matrix[k, list(row)] -= env.discount_factor * np.array(list(row.values()))
    if env.model.criterion.has_gain:
        matrix[:, 0] = 1
    return np.linalg.solve(matrix, rewards)[0]


def follow(solution):
    policy = solution.policy
    return lambda state: policy[state] if state in policy else policy.nearest(state)


@pytest.mark.parametrize("name", CASES)
def test_the_expected_return_is_the_optimal_cost(name):
    model = CASES[name]()
    solution = lpmdp.solve(model, method="pi")
    found = chain_cost(lpmdp.environment(model), follow(solution), 400)
    assert found == pytest.approx(-solution.policy.mdp.sign * solution.cost, rel=1e-6)


@pytest.mark.parametrize("name", ["unbounded rates", "events, discounted", "periods, stages", "table, total"])
def test_played_returns_match_solve(name):
    model = CASES[name]()
    solution, env = (
        lpmdp.solve(model, method="pi"),
        lpmdp.environment(model, rate=16 if "rates" in name else None),
    )
    policy, returns, is_average = follow(solution), [], model.criterion.has_gain
    observation, _ = env.reset(seed=1)
    for _ in range(30 if is_average else 400):
        observation = observation if is_average else env.reset()[0]
        total, weight = 0.0, 1.0
        for _ in range(1000):
            action = env.action_labels.index(policy(env.state_label(observation)))
            observation, reward, terminated, truncated, _ = env.step(action)
            total, weight = total + weight * reward, weight * env.discount_factor
            assert not truncated
            if terminated or weight < 1e-3:
                break
        returns.append(total / 1000 if is_average else total)
    error = np.std(returns) / sqrt(len(returns))
    assert abs(np.mean(returns) + solution.cost) < 3.5 * error < 0.15 * solution.cost


@pytest.mark.parametrize("name", CASES)
def test_the_checker_has_nothing_to_say(name):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(lpmdp.environment(CASES[name]()))


def test_shipped_models_are_registered():
    registered = {name for name in gymnasium.registry if name.startswith("lpmdp/")}
    assert registered == {f"lpmdp/{n}-v0" for n, path in shipped().items() if shipped_kind(path) != "fluid"}
    env = gymnasium.make("lpmdp.gym:lpmdp/maintenance-v0", discount_factor=0.9)
    assert env.reset(seed=0)[0] == 0
    assert env.unwrapped.discount_factor == 0.9


def test_a_seed_fixes_the_path_and_a_copy_goes_on_alike():
    def path(env, seed=None):
        if seed is not None:
            env.reset(seed=seed)
        return [env.step(0)[0].tolist() for _ in range(300)]

    env = lpmdp.environment(lpmdp.load("backorder-4"))
    assert path(env, 1) == path(env, 1) != path(env, 2)
    assert path(copy.deepcopy(env)) == path(env)


def test_no_wall_stops_the_backlog():
    model = lpmdp.load("backorder-one-product", truncation={"lower": [-3], "upper": [3]})
    env = lpmdp.environment(model)
    env.reset(seed=0, options={"start": [-5000]})
    assert min(env.step(0)[0][0] for _ in range(100)) < -5010


def test_masks_and_a_barred_action():
    env = lpmdp.environment(CASES["periods, stages"]())
    _, info = env.reset(options={"start": [0, 3]})
    assert info["action_mask"].tolist() == env.action_masks().tolist() == [1, 1, 0, 0, 0]
    assert env.action_space.sample(info["action_mask"]) in (0, 1)
    assert env.step(4)[4]["action"] == 1
    with pytest.raises(lpmdp.InputError, match="from 0 to 4"):
        env.step(5)
    with pytest.raises(lpmdp.InputError, match="start must be"):
        env.reset(options={"start": [0, 9]})


def test_refusals():
    with pytest.raises(lpmdp.InputError, match="changes continuously"):
        lpmdp.environment(lpmdp.load("fluid-one-part"))
    with pytest.raises(lpmdp.InputError, match="discrete time"):
        lpmdp.environment(lpmdp.load("maintenance"), rate=2)
    env = lpmdp.environment(IMPATIENT, rate=6)
    env.reset(options={"start": [5]})
    with pytest.raises(lpmdp.InputError, match="at a rate of 7"):
        env.step(0)

import numpy as np
import pytest
from scipy.sparse import csr_array

import lpmdp

QUEUE = lpmdp.Events(
    state={"x": {"min": 0}},
    decisions={"speed": ["slow", "fast"]},
    allowed="x > 0 or speed == 'slow'",
    events={
        "arrival": {"rate": 1, "update": {"x": "x + 1"}},
        "service": {"when": "x > 0", "rate": "4 if speed == 'fast' else 2", "update": {"x": "x - 1"}},
    },
    costs={"waiting": "x", "power": "4 if speed == 'fast' else 0"},
)


def birth_and_death(fast):
    """The cost of QUEUE, if it is fast in state x with probability fast(x)."""
    x = np.arange(200)
    shares = np.array([0, *map(fast, x[1:])])
    weights = np.cumprod([1, *(1 / (2 + 2 * shares[1:]))])
    return weights @ (x + 4 * shares) / weights.sum()


def random_table(seed, **options):
    generator = np.random.default_rng(seed)
    rewards, transitions = generator.normal(size=(6, 3)), generator.dirichlet(np.ones(6), (6, 3))
    return generator, rewards, transitions, lpmdp.MDP.from_quantecon(rewards, transitions, **options)


@pytest.mark.parametrize("seed", range(4))
def test_every_form_against_linear_algebra(seed):
    generator, rewards, transitions, model = random_table(seed, discount_factor=0.9)

    def value(chances):
        chain = np.einsum("sa,saj->sj", chances, transitions)
        return np.linalg.solve(np.eye(6) - 0.9 * chain, (chances * rewards).sum(axis=1))[0]

    q, chances = generator.normal(size=(6, 3)), generator.dirichlet(np.ones(3), 6)
    greedy, order, best = q.argmax(axis=1), generator.permutation(6), lpmdp.solve(model, method="pi").cost
    for form in (
        {"rule": greedy},
        {"actions": greedy.tolist()},
        {"actions": greedy[order], "states": order},
        {"actions": lambda observations: greedy[observations]},
        {"q_values": q},
        {"q_values": dict(enumerate(q))},
        {"q_values": q[:5], "fallback": int(greedy[5])},
    ):
        assert lpmdp.evaluate(model, **form).cost == pytest.approx(value(np.eye(3)[greedy]), abs=1e-10)
    for form in ({"probabilities": chances}, {"rule": {s: dict(enumerate(chances[s])) for s in range(6)}}):
        result = lpmdp.evaluate(model, **form)
        assert result.cost == pytest.approx(value(chances), abs=1e-10)
        assert result.gap == pytest.approx(100 * (best - value(chances)) / abs(best))
        assert lpmdp.evaluate(model, result).cost == pytest.approx(result.cost)


@pytest.mark.parametrize("options", [{}, {"discount_factor": 0.8}, {"stages": 3}])
def test_losses_add_up_to_the_difference(options):
    generator, _, _, model = random_table(7, **options)
    shape = (3, 6) if "stages" in options else 6
    result = lpmdp.evaluate(model, probabilities=generator.dirichlet(np.ones(3), shape))
    amounts = [loss.loss for loss in result.losses]
    assert amounts == sorted(amounts, reverse=True)
    assert sum(amounts) == pytest.approx(result.optimum.cost - result.cost, rel=1e-8)


def test_a_turn_into_a_worse_class_is_the_loss():
    rows = [("s", "left", "l", 0.5, 0), ("s", "left", "s", 0.5, 0), ("s", "right", "r", 1, 50)]
    model = lpmdp.MDP.from_transitions([*rows, ("l", "stay", "l", 1, 7), ("r", "stay", "r", 1, 2)])
    result = lpmdp.evaluate(model, {"s": "left"}, fallback="stay")
    (loss,) = result.losses
    assert (loss.state, loss.optimal_action, loss.loss, result.gap) == ("s", "right", pytest.approx(5), 250)


def test_an_unbounded_queue_against_its_product_form():
    threshold = birth_and_death(lambda x: x >= 2)
    best, calls = min(birth_and_death(lambda x, k=k: x >= k) for k in range(1, 9)), []

    def network(observations):
        calls.append(len(observations))
        return np.column_stack([np.full(len(observations), 1.5), observations[:, 0]])

    for form in (
        {"q_values": network},
        {"q_values": [[0, 9], [1, 0], [0, 1]], "fallback": "nearest"},
        {"actions": [1, 0, 1], "fallback": "nearest"},
        {"actions": {(0,): 0, (1,): 0}, "fallback": "fast"},
        {"rule": {0: "slow", 1: "slow", 2: "fast"}, "fallback": "nearest"},
        {"rule": {(1,): "slow"}, "fallback": lambda state: "fast" if state[0] else "slow"},
    ):
        result = lpmdp.evaluate(QUEUE, **form)
        assert result.cost == pytest.approx(threshold, rel=1e-7)
    assert max(calls) > 1
    assert "does not list" in result.notes[-1]
    assert result.gap == pytest.approx(100 * (threshold / best - 1), rel=1e-4)
    assert (result.losses[0].state, result.losses[0].action) == ((2,), "fast")
    mixed = lpmdp.evaluate(QUEUE, probabilities=[[1, 0], [0.7, 0.3], [0.4, 0.6]], fallback="nearest")
    assert mixed.cost == pytest.approx(birth_and_death(lambda x: 0.3 if x == 1 else 0.6), rel=1e-7)


def test_a_random_policy_that_has_no_base_stock():
    product = {"demand_rate": 1, "production_rate": 1.6, "holding_cost": 1, "backorder_cost": 4}
    x = np.arange(-400, 400)
    weights = np.where(x < 0, 1.6**x, 0.88**x)
    result = lpmdp.evaluate(
        lpmdp.Backorder(products=[product]),
        probabilities=lambda at: np.where(at < 0, [0, 1], [0.45, 0.55]),
    )
    assert result.cost == pytest.approx(weights @ np.maximum(x, -4 * x) / weights.sum(), rel=1e-7)


@pytest.mark.parametrize(
    ("form", "message"),
    [
        ({}, "got none"),
        ({"rule": "optimal", "actions": [0]}, "got rule and actions"),
        ({"rule": np.ones((5, 2)) / 2}, "Say what it holds"),
        ({"actions": [0, 1]}, r"no action for state \(2,\)"),
        ({"actions": [1, 1], "fallback": "fast"}, "not allowed"),
        ({"actions": [0, 2]}, "from 0 to 1, got 2"),
        ({"actions": [0, 0.5]}, "got 0.5"),
        ({"actions": [0, 1], "states": [-1, 0]}, "no observation"),
        ({"q_values": [0, 1]}, r"indexed \[x, action\]"),
        ({"q_values": np.ones((4, 3))}, "each of the 2 actions"),
        ({"q_values": [[np.nan, 0]], "fallback": "fast"}, "NaN"),
        ({"probabilities": [[0.5, 0.2]], "fallback": "fast"}, "sum to 1"),
        ({"rule": "optimal", "fallback": "fast"}, "leaves states out"),
    ],
)
def test_nothing_is_guessed(form, message):
    with pytest.raises(lpmdp.InputError, match=message):
        lpmdp.evaluate(QUEUE, **form)


def test_an_array_with_two_readings_is_refused():
    model = lpmdp.MDP.from_transitions([("s", 1, "s", 1, 5), ("s", 0, "s", 1, 9)])
    with pytest.raises(lpmdp.InputError, match="labels or their indices"):
        lpmdp.evaluate(model, np.array([0]))
    with pytest.raises(lpmdp.InputError, match="x1 does not count from 0"):
        lpmdp.evaluate(lpmdp.load("backorder-one-product"), actions=[1, 1, 0], fallback="nearest")


@pytest.mark.parametrize("model", [QUEUE, lpmdp.load("backorder-one-product"), lpmdp.load("maintenance")])
def test_a_policy_computed_from_an_export_comes_back(model, tmp_path):
    model = model.discounted(factor=0.8) if model.model == "table" else model.discounted(rate=0.5)
    lpmdp.export(model, tmp_path / "model.npz")
    file = dict(np.load(tmp_path / "model.npz"))
    matrix = csr_array((file["data"], file["indices"], file["indptr"]))
    q = np.full((len(file["states"]), len(file["actions"])), -np.inf)
    values = np.zeros(len(q))
    for _ in range(400):
        scores = file["rewards"] + file["discount_factor"] * (matrix @ values)
        q[file["state_indices"], file["action_indices"]] = scores
        values = q.max(axis=1)
    actions = file["environment_actions"][q.argmax(axis=1)]
    assert (
        abs(lpmdp.evaluate(model, actions=actions, states=file["coordinates"], fallback="nearest").gap) < 1e-5
    )


def test_an_unstable_agent_has_an_infinite_gap():
    model = lpmdp.load("backorder-one-product")
    result = lpmdp.evaluate(model, actions=lambda batch: np.zeros((len(batch), 1)))
    assert (result.cost, result.gap, result.losses) == (np.inf, np.inf, [])
    assert "infinite" in str(result)
    with pytest.raises(lpmdp.InputError, match="unstable"):
        _ = result.values


def test_named_states_need_an_action_only_where_there_is_a_choice_within_reach():
    rows = [("s", "left", "l", 1, 3), ("s", "right", "r", 1, 1), ("l", "on", "home", 1, 4)]
    model = lpmdp.MDP.from_transitions(
        [*rows, ("r", "slow", "home", 1, 9), ("r", "fast", "home", 1, 2)], total=True
    )
    env = lpmdp.environment(model)
    start, left, right = env.reset()[0], *map(env.action_labels.index, ("left", "right"))
    result = lpmdp.evaluate(model, actions={start: left})
    assert (result.cost, result.remarks) == (7, ())
    with pytest.raises(lpmdp.InputError, match="no action for state 'r'"):
        lpmdp.evaluate(model, actions={start: right})
    result = lpmdp.evaluate(model, actions={start: right}, fallback="nearest")
    assert result.cost == 10
    assert "the first allowed action" in result.notes[-1]

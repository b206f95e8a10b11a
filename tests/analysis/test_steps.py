"""The steps that `explain` shows, against plain loops."""

import random

import numpy as np
import pytest

import lpmdp

STATES = range(4)
CASES = [
    ("probability", {"discount_factor": 0.8}),
    ("probability", {}),
    ("probability", {"total": True}),
    ("rate", {"discount_rate": 0.3}),
    ("rate", {}),
    ("rate", {"total": True}),
]


def shown(model, method):
    explanation = lpmdp.explain(lpmdp.solve(model, method=method)).to_dict()
    return explanation["tables"][-1]["rows"], "\n".join(explanation["text"])


def random_pairs(seed, weight, ends):
    """Each pair's payoff, and its weight for each next state. State 3 is the end, if it `ends`."""
    draw, pairs = random.Random(seed), {}
    for s in STATES:
        for a in "abc":
            row = [draw.uniform(0.05, 3) ** 3 * (weight == "probability" or j != s) for j in STATES]
            pairs[s, a] = (
                5 * s + draw.uniform(1, 2),
                [w / sum(row) for w in row] if weight == "probability" else row,
            )
    if ends:
        pairs |= {(3, a): (0, [0, 0, 0, 1]) for a in "abc"}
    return pairs


def model_of(pairs, weight, objective, keys):
    rows = [(s, a, j, row[j], payoff) for (s, a), (payoff, row) in pairs.items() for j in STATES if row[j]]
    objective += "_rate" * (weight == "rate")
    return lpmdp.MDP.from_transitions(rows, ("state", "action", "next_state", weight, objective), **keys)


def in_discrete_time(pairs, weight, keys):
    """The pairs, the discount factor, and the steps per unit of time."""
    if weight == "probability":
        return pairs, keys.get("discount_factor", 1), 1
    rate, alpha = max(sum(row) - row[s] for (s, _), (_, row) in pairs.items()), keys.get("discount_rate", 0)
    uniformised = {
        (s, a): (payoff / (rate + alpha), [row[j] / rate + (j == s) * (1 - sum(row) / rate) for j in STATES])
        for (s, a), (payoff, row) in pairs.items()
    }
    return uniformised, rate / (rate + alpha), rate


def backup(pairs, factor, best, h):
    """Each state's best action, and its value."""
    q = {pair: payoff + factor * sum(row[j] * h[j] for j in STATES) for pair, (payoff, row) in pairs.items()}
    actions = [best("abc", key=lambda a, s=s: q[s, a]) for s in STATES]
    return actions, [q[s, actions[s]] for s in STATES]


def changes(actions, before):
    return "; ".join(f"{s}: {actions[s]}" for s in STATES if actions[s] != before[s])


def test_the_maintenance_problem_has_the_figures_that_are_found_by_hand():
    model = lpmdp.load("maintenance", discount_factor=0.9)
    sweeps, text = shown(model, "vi")
    by_hand = [(0, 1000, 3000, 6000), (1293.75, 2687.5, 4900, 6000)]
    assert np.abs(np.array([row["h"] for row in sweeps[1:3]]) - by_hand).max() < 1e-9
    assert "new h(s) = min_a [ c(s, a) + 0.9 sum_j p(j | s, a) h(j) ]" in text


@pytest.mark.parametrize(("objective", "best"), [("cost", min), ("reward", max)])
@pytest.mark.parametrize(("weight", "keys"), CASES)
def test_value_iteration_is_the_plain_loop(weight, keys, objective, best):
    given = random_pairs(1, weight, "total" in keys)
    model, (pairs, factor, rate) = (
        model_of(given, weight, objective, keys),
        in_discrete_time(given, weight, keys),
    )
    (first, *rows), text = shown(model, "vi")
    optimum, h, before = lpmdp.solve(model, method="pi").cost, [0] * 4, [None] * 4
    assert (first["h"], len(rows)) == ((0, 0, 0, 0), 12)
    for row in rows:
        actions, new = backup(pairs, factor, best, h)
        if "total" not in keys:
            ends = [end(new[s] - h[s] for s in STATES) for end in (min, max)]
            bounds = [new[0] + factor / (1 - factor) * end if keys else rate * end for end in ends]
            assert [row["lower_bound"], row["upper_bound"]] == pytest.approx(bounds, rel=1e-11)
            assert bounds[0] - 1e-9 <= optimum <= bounds[1] + 1e-9
        h = new if keys else [value - new[0] for value in new]
        assert row["h"] == pytest.approx(h, abs=1e-11)
        assert row["best_actions,_then_changes"] == changes(actions, before)
        before = actions
    assert f"{best.__name__}_a [" in text
    assert (f"uniformised at L = {rate:.10g}," in text) == (weight == "rate")


@pytest.mark.parametrize(("objective", "best"), [("cost", min), ("reward", max)])
@pytest.mark.parametrize(("weight", "keys"), CASES)
def test_policy_iteration_is_howards(weight, keys, objective, best):
    lengths = []
    for seed in range(4):
        given = random_pairs(seed, weight, "total" in keys)
        pairs, factor, _ = in_discrete_time(given, weight, keys)
        rows, _ = shown(model_of(given, weight, objective, keys), "pi")
        before, actions = [None] * 4, backup(pairs, factor, best, [0] * 4)[0]
        for row in rows:
            matrix = np.eye(4) - factor * np.array([pairs[s, actions[s]][1] for s in STATES])
            if "total" in keys:
                matrix[3, 3] = 1
            elif not keys:
                matrix[:, 0] = 1  # The gain takes the place of h(0), which is 0.
            h = np.linalg.solve(matrix, [pairs[s, actions[s]][0] for s in STATES])
            h[0] *= bool(keys)
            assert row["h"] == pytest.approx(h, rel=1e-10, abs=1e-10)
            assert row["actions,_then_changes"] == changes(actions, before)
            before, actions = actions, backup(pairs, factor, best, h)[0]
        assert actions == before
        lengths.append(len(rows))
    assert max(lengths) > 1


def test_a_multichain_policy_is_not_skipped():
    rows = [
        ("a", "stay", "a", 1, 2),
        ("a", "go", "b", 1, 9),
        ("b", "stay", "b", 1, 1),
        ("b", "go", "a", 1, 9),
    ]
    steps, text = shown(lpmdp.MDP.from_transitions(rows), "pi")
    assert [(row["cost"], row["actions,_then_changes"]) for row in steps] == [
        (2, "a: stay; b: stay"),
        (1, "a: go"),
    ]
    assert "Where g differs from state to state" in text


def test_a_periodic_chain_oscillates_as_it_does_on_paper():
    sweeps, text = shown(lpmdp.MDP.from_transitions([("a", "go", "b", 1, 2), ("b", "go", "a", 1, 4)]), "vi")
    assert [row["h"] for row in sweeps[:4]] == [(0, 0), (0, 2), (0, 0), (0, 2)]
    assert "can oscillate" in text


@pytest.mark.parametrize(("objective", "best"), [("cost", min), ("reward", max)])
def test_backward_induction_is_the_plain_loop(objective, best):
    pairs, h = random_pairs(2, "probability", ends=False), [5, 0, -3, 1]
    keys = {"stages": 3, "discount_factor": 0.5, f"terminal_{objective}": dict(enumerate(h))}
    rows, _ = shown(model_of(pairs, "probability", objective, keys), "vi")
    for stage in (2, 1, 0):
        actions, h = backup(pairs, 0.5, best, h)
        own = sorted((row for row in rows if row["stage"] == stage), key=lambda row: row["state"])
        assert [row["best_action"] for row in own] == actions
        assert [row["value"] for row in own] == pytest.approx(h, abs=1e-12)

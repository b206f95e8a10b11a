"""Stiff models against brute force in fractions, and chains that no LU may touch."""

import random
from fractions import Fraction
from itertools import product

import numpy as np
import pytest
from scipy.sparse import csr_array

import lpmdp
from lpmdp import progress
from lpmdp.dp import evaluation, factors, rational

COLUMNS = ("state", "action", "next_state", "rate", "cost_rate")


def stiff_menus(seed):
    """For each state, a list of (cost, {target: rate})."""
    draw = random.Random(seed)
    size = draw.randint(2, 4)

    def action():
        targets = draw.sample(range(size), draw.randint(1, 2))
        return draw.randint(1, 9) * 10.0 ** draw.randint(-9, 9), {
            t: 10.0 ** draw.randint(-11, 6) for t in targets
        }

    return [[action(), action()] for _ in range(size)]


def cost_from_0(choices, discount):
    """Remove the states one by one. Average cost is the limit as the discount vanishes."""
    alpha = Fraction(discount) or Fraction(1, 10**150)
    rows = [
        {"paid": Fraction(cost), "end": alpha} | {t: Fraction(q) for t, q in moves.items()}
        for cost, moves in choices
    ]
    while len(rows) > 1:
        gone, state = rows.pop(), len(rows)
        gone.pop(state, None)
        outflow = sum(gone.values()) - gone["paid"]
        for row in rows:
            share = row.pop(state, 0) / outflow
            row.update({key: row.get(key, 0) + share * value for key, value in gone.items()})
    return float(rows[0]["paid"] / rows[0]["end"] * (1 if discount else alpha))


@pytest.mark.parametrize("discount", [0, 1e-6])
def test_stiff_models_agree_with_brute_force(discount):
    for seed in range(120):
        menus = stiff_menus(seed)
        rows = [
            (state, action, target, rate, cost)
            for state, menu in enumerate(menus)
            for action, (cost, moves) in enumerate(menu)
            for target, rate in moves.items()
        ]
        model = lpmdp.MDP.from_transitions(rows, COLUMNS, discount_rate=discount or None)
        solution = lpmdp.solve(model, method="pi")
        truth = min(cost_from_0(choices, discount) for choices in product(*menus))
        own = cost_from_0([menu[solution.policy[state]] for state, menu in enumerate(menus)], discount)
        assert solution.bounds[0] <= truth * (1 + 1e-15), seed
        assert own <= solution.bounds[1] * (1 + 1e-15), seed
        assert lpmdp.evaluate(model, solution.policy).cost == pytest.approx(own, rel=1e-9, abs=0), seed
        mdp = solution.policy.mdp
        exact = rational.rational_iteration(mdp, 1e-12, mdp.offsets[:-1])
        assert exact.cost == pytest.approx(truth, rel=1e-15, abs=0), seed


def test_the_shares_of_two_clusters_with_a_weak_link_keep_their_digits():
    rows = [(0, 0, 1, 1e6, 0), (1, 0, 0, 1e6, 0), (2, 0, 3, 1e6, 1), (3, 0, 2, 1e6, 1)]
    rows += [(1, 0, 2, 1e-9, 0), (2, 0, 1, 3e-9, 1)]
    policy = lpmdp.solve(lpmdp.MDP.from_transitions(rows, COLUMNS), method="pi").policy
    assert evaluation.occupation(policy) == pytest.approx([3 / 8, 3 / 8, 1 / 8, 1 / 8], rel=1e-14)


def test_a_penalty_out_of_reach_does_not_widen_the_bounds():
    rows = [(state, 0, (state + 1) % 100, 1, state % 2) for state in range(100)] + [("dead", 0, 0, 1, 1e13)]
    solution = lpmdp.solve(lpmdp.MDP.from_transitions(rows, COLUMNS), method="pi")
    assert solution.bounds == pytest.approx((0.5, 0.5), abs=1e-12)


def random_model(size, absorbing, factor=None):
    draw, states = np.random.default_rng(0), np.repeat(np.arange(size), 2)
    targets = draw.integers(size, size=(2 * size, 3))
    targets = np.where((states >= size - absorbing)[:, None], states[:, None], targets)
    moves = csr_array((np.tile([0.5, 0.3, 0.2], 2 * size), targets.ravel(), 3 * np.arange(2 * size + 1)))
    moves.resize(2 * size, size)
    moves.sum_duplicates()
    return lpmdp.MDP.from_quantecon(
        draw.uniform(size=2 * size),
        moves,
        state_indices=states,
        action_indices=np.arange(2 * size) % 2,
        discount_factor=factor,
        maximise=False,
    )


@pytest.mark.parametrize(("absorbing", "factor"), [(0, None), (0, 0.95), (200, None)])
def test_a_large_random_chain_is_never_factorised(monkeypatch, absorbing, factor):
    monkeypatch.setattr(factors, "splu", lambda *_, **__: pytest.fail("An LU was started."))
    solution = lpmdp.solve(random_model(5000, absorbing, factor), method="pi")
    policy = solution.policy
    shares, inflows, leaving = np.eye(1, 5000)[0], policy.rates.T.tocsr(), policy.rates.sum(axis=1)
    for _ in range(20_000 if absorbing else 1000):
        shares += inflows @ shares - (leaving + policy.mdp.criterion.discount) * shares
        shares[0] += policy.mdp.criterion.discount
    assert np.abs(evaluation.occupation(policy) - shares).sum() < 1e-10
    assert evaluation.evaluate(policy).cost == pytest.approx(solution.cost, rel=1e-8)


def test_a_large_chain_is_refused_if_iteration_stalls_or_time_is_up(monkeypatch):
    policy = lpmdp.solve(random_model(15_000, 0), method="pi").policy
    monkeypatch.setattr(factors, "splu", lambda *_, **__: pytest.fail("An LU was started."))
    for work in (evaluation.evaluate, evaluation.occupation):
        with pytest.raises(lpmdp.ConvergenceError, match="time limit"), progress.time_limit(0):
            work(policy)
    monkeypatch.setattr(
        "lpmdp.dp.iterative.Krylov.solve", lambda self, rhs, *_: (np.nan, rhs * np.nan, False)
    )
    with pytest.raises(lpmdp.ConvergenceError, match="too large to factorise"):
        evaluation.evaluate(policy)


def test_the_front_of_a_shuffled_path_with_resets_is_narrow():
    path = np.random.default_rng(0).permutation(5000)
    sources, targets = np.tile(path[:-1], 2), np.append(path[1:], np.full(4999, path[0]))
    assert factors.front(csr_array((np.ones(len(sources)), (sources, targets)), shape=(5000, 5000))) <= 3

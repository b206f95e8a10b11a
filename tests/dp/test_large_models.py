"""The compiled path: the same answers as the exact one, and its limits on time and memory."""

import signal
import subprocess
import sys
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from scipy.sparse import csr_array

import lpmdp
from lpmdp import progress
from lpmdp.dp import evaluation, inexact, iterative
from lpmdp.dp.policy_iteration import exact_iteration, first_policy, policy_iteration
from lpmdp.mdp import bellman, limits
from lpmdp.mdp.bellman import Potential, bracket
from lpmdp.mdp.model import Hints
from lpmdp.mdp.policy import Policy
from lpmdp.papers import variants
from lpmdp.solving.solve import truncate
from lpmdp.systems.queues import walls
from lpmdp.truncation.base import Goal
from tests.support import backorder, random_products

THREE = backorder((0.27, 1, 1, 50), (0.27, 1, 1, 25), (0.26, 1, 1, 10), lower=[-15, -25, -90], upper=[10] * 3)
HEAVY = backorder((0.475, 1, 1, 50), (0.475, 1, 1, 25), lower=[-35, -420], upper=[40, 40])


def mdp_of(model):
    return truncate(model, Goal()).mdp


@pytest.mark.parametrize("threads", ["1", "2", "3"])
@pytest.mark.parametrize(("model", "cost"), [(THREE, 13.1631273875), (HEAVY, 54.7894375866)])
def test_reference_costs_on_any_number_of_threads(monkeypatch, threads, model, cost):
    monkeypatch.setenv("LPMDP_THREADS", threads)
    solution = lpmdp.solve(model)
    assert solution.method == "pi"
    assert solution.bounds[0] - 1e-10 <= cost <= solution.bounds[1] + 1e-10 <= cost * (1 + 1e-8)


@pytest.mark.parametrize("seed", range(6))
def test_the_search_agrees_with_exact_iteration_in_primal_and_dual(seed):
    model = backorder(
        *random_products(seed), lower=[-40, -50], upper=[15, 15], discount_rate=0.01 if seed % 2 else None
    )
    mdp = replace(mdp_of(model), hints=Hints())
    search, exact = (
        inexact.InexactIteration(mdp, first_policy(mdp), None, 1e-10),
        exact_iteration(mdp, 1e-10, first_policy(mdp)),
    )
    assert search.run()
    found = search.evaluation()
    assert abs(found.cost / exact.cost - 1) < 1e-10
    assert np.array_equal(found.policy.pairs, exact.policy.pairs)
    assert np.abs(found.occupation - exact.occupation).sum() < 1e-11
    assert np.abs(found.values - exact.values).max() < 1e-8 * np.ptp(exact.values)
    assert search.bracket() == pytest.approx(bracket(found.policy, Potential.of(search.h)), rel=1e-11)


@pytest.mark.parametrize("copies", [1, 2])
def test_a_random_model_and_a_large_multichain_one(copies):
    random, size = np.random.default_rng(0), 600
    states = np.repeat(np.arange(size * copies), 3)
    targets = random.integers(size, size=(len(states), 4)) + (states // size * size)[:, None]
    matrix = csr_array(
        (np.full(targets.size, 0.25), targets.ravel(), np.arange(len(states) + 1) * 4),
        shape=(len(states), size * copies),
    )
    model = lpmdp.MDP.from_quantecon(
        random.uniform(size=len(states)) + states // size,
        matrix,
        state_indices=states,
        action_indices=np.arange(len(states)) % 3,
    )
    fast, program = lpmdp.solve(model, method="pi"), lpmdp.solve(model, method="lp")
    assert np.abs(fast.gains.array - program.gains.array).max() < 1e-8
    assert np.ptp(fast.gains.array) == pytest.approx(copies - 1, abs=0.1)


def test_a_stalled_iteration_falls_back_on_the_factorisation(monkeypatch):
    mdp = mdp_of(backorder((0.4, 1, 1, 50), (0.4, 1, 1, 25), lower=[-100, -100], upper=[25, 25]))
    monkeypatch.setattr(evaluation, "DIRECT_WORK", 0)
    monkeypatch.setattr(iterative.Krylov, "solve", lambda self, rhs, *_: (np.nan, rhs * np.nan, False))
    assert abs(policy_iteration(mdp, 1e-8).cost - 15.4666842996) < 1e-9


@pytest.mark.parametrize("method", ["pi", "vi", "lp"])
@pytest.mark.parametrize("checks", [0, 40])
def test_a_time_limit_leaves_a_true_bracket(monkeypatch, method, checks):
    """The clock is replaced by a count of the times that it is asked."""
    left = iter([1.0] * checks * (method != "lp"))
    with monkeypatch.context() as patch:
        patch.setattr(progress, "seconds_left", lambda: next(left, 0.0))
        solution = lpmdp.solve(HEAVY, method=method, time_limit=1)
    own = evaluation.evaluate(Policy(mdp_of(HEAVY), solution.policy.pairs)).cost
    assert not solution.converged
    assert np.isnan(solution.cost) or solution.cost == pytest.approx(own, rel=1e-9)
    assert solution.bounds[0] <= 54.7894375866 <= own <= solution.bounds[1]


@pytest.mark.parametrize(
    "name", ["backorder-2", "lost-sales-best-stock", "fluid-two-parts", "backorder-fill-rate", "maintenance"]
)
def test_the_command_exits_with_1_at_its_time_limit(cli, name):
    outcome = cli("solve", name, "--time-limit", 1e-9, "--json", "--policy", "policy.csv")
    assert (outcome.status, outcome.json["converged"]) == (1, False)
    assert "NOT CONVERGED" in cli("solve", name, "--time-limit", 1e-9).out


@pytest.mark.slow
def test_a_long_solve_shows_progress_and_stops_on_ctrl_c(tmp_path):
    Path(path := tmp_path / "heavy.json").write_text(HEAVY.model_dump_json())
    command = [sys.executable, "-m", "lpmdp", "solve", path, "--method", "vi", "--tolerance", "1e-11"]
    # A test run in the background ignores the signal, and would pass that on.
    listen = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, preexec_fn=listen) as process:
        assert "value iteration" in process.stderr.readline()
        process.send_signal(signal.SIGINT)
        assert process.stderr.read().strip().endswith("Interrupted.")
    assert process.returncode == 130


def test_a_model_too_large_for_memory_is_refused_with_its_size(monkeypatch):
    monkeypatch.setattr(limits, "memory", lambda: 2e9)
    with pytest.raises(lpmdp.InputError, match=r"would need about \d+\.\d GB of memory, and 2.0 GB"):
        lpmdp.solve(THREE.replace(truncation={"lower": [-200] * 3, "upper": [9] * 3}))


def test_a_time_limit_keeps_the_last_finished_box(monkeypatch):
    model = backorder((0.4, 1, 1, 50), (0.4, 1, 1, 5))
    monkeypatch.setattr("lpmdp.systems.backorder.truncation.first_box", lambda *_: ([10, 30], [9, 9]))
    expired, deepened = [], walls.Walls.deepened
    monkeypatch.setattr(walls.Walls, "deepened", lambda *a: expired.append(True) or deepened(*a))
    monkeypatch.setattr(progress, "seconds_left", lambda: -1.0 if expired else 99.0)
    solution = lpmdp.solve(model, time_limit=99)
    assert (solution.converged, solution.states) == (False, 20 * 40)
    assert 1e-6 < abs(solution.cost - 10.4667030342) < solution.error_estimate < 0.1


def test_a_time_limit_gives_no_cost_that_means_nothing(cli):
    result = cli("solve", "backorder-2", "--time-limit", 1e-9, "--json").json
    assert (result["cost"], result["error_estimate"], result["measures"]) == (None, None, {})


def test_a_timed_solve_takes_its_readings_within_the_limit(monkeypatch):
    solution = lpmdp.solve(THREE, time_limit=1000)
    monkeypatch.setattr(iterative.Krylov, "solve", None)
    assert solution.to_dict()["trusted_region"]


@pytest.mark.parametrize("discount_rate", [None, 0.01])
def test_quick_readings_agree_with_the_factorisation(monkeypatch, discount_rate):
    model = backorder(*random_products(0), lower=[-100, -100], upper=[15, 15], discount_rate=discount_rate)
    optimum = policy_iteration(mdp := mdp_of(model), 1e-8)
    doubt = 1e3 * (np.arange(mdp.size) % 116 == 0)
    exact = evaluation.evaluate(optimum.policy, doubt)
    monkeypatch.setattr(evaluation, "sparse_lu", None)
    assert np.abs(evaluation.side_evaluation(optimum, doubt).values - exact.values).max() < 1e-6
    misled = Policy(replace(mdp, hints=Hints(occupation=np.ones(mdp.size))), optimum.policy.pairs)
    for shares in (optimum.occupation, evaluation.occupation(misled, iterate=True)):
        assert np.abs(shares - exact.occupation).sum() < 1e-11


@pytest.mark.parametrize("low", [0.0, 1e-20])
def test_the_compiled_drift_is_the_plain_one(monkeypatch, low):
    mdp, random = mdp_of(HEAVY), np.random.default_rng(0)
    h = Potential(random.integers(2, size=mdp.size) * 1.0, low * random.random(mdp.size))
    plain = bellman.drift(mdp.rates, mdp.owners, h, 0.0)
    monkeypatch.setattr(bellman, "COMPILED_ENTRIES", 0)
    for fast, slow in zip(bellman.drift(mdp.rates, mdp.owners, h, 0.0), plain, strict=True):
        assert (np.abs(fast - slow) <= 1e-15 * plain[1]).all()


@pytest.mark.parametrize("seed", range(3))
def test_shared_moves_are_kept_once_and_give_the_same_scores(seed):
    mdp, random = (
        mdp_of(THREE.replace(truncation={"lower": [-9] * 3, "upper": [4] * 3})),
        np.random.default_rng(seed),
    )
    # A move is not shared where one pair has it at another rate.
    rates = mdp.transitions.copy()
    rates.data[random.random(rates.nnz) < 0.01] *= 2
    mdp, h = replace(mdp, transitions=rates), random.normal(size=mdp.size)
    search, score = (
        inexact.InexactIteration(mdp, first_policy(mdp), h, 1e-8),
        bellman.scores(mdp, Potential.of(h))[0],
    )
    search.moves = inexact.shared_moves(mdp)
    search._improve(0.0)
    assert search.moves[2].max() < rates.nnz / 2
    assert np.abs(search.scores - np.minimum.reduceat(score, mdp.offsets[:-1])).max() < 1e-12


def test_the_search_leaves_a_first_policy_that_rests_at_a_high_cost():
    """Ordering nothing is cheapest for one period, and ends in an empty state that is never left."""
    mdp = replace(truncate(variants.lost_sales(3, "poisson", 9), Goal()).mdp, hints=Hints())
    search = inexact.InexactIteration(mdp, first_policy(mdp), None, 1e-8)
    assert search.run()
    assert search.gain == pytest.approx(exact_iteration(mdp, 1e-8, first_policy(mdp)).cost, rel=1e-8)

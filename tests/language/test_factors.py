"""Transitions in factors, against the stored matrix of the same model and against known optima."""

from contextlib import contextmanager

import numpy as np
import pytest

import lpmdp
from lpmdp.errors import TooLargeError
from lpmdp.language import factors, periods
from lpmdp.mdp import limits, transitions
from lpmdp.mdp.bellman import Potential, scores
from lpmdp.mdp.model import FiniteMDP
from lpmdp.papers import variants
from lpmdp.truncation.expansion import expand
from lpmdp.truncation.first import every_point

UPDATES = [
    "min(max({x} + {a} - d, 0), 4)",
    "min(max({x} - d, 0) + {y}, 4)",
    "{a}",
    "{y}",
    "min({x}, max({x} + {y} - d - e, 0))",
    "({x} + e * {a} + f) % 5",
    "min(f + g, 4) if {x} > d else {a}",
    "min(floor(2 * half + {x} / 2), 4)",
]
CRITERIA = [
    {},
    {"discount_factor": 0.9},
    {"stages": 4, "terminal_cost": "x * y"},
    {"stages": 3, "discount_factor": 0.8, "until": "x == 3"},
    {"discount_factor": 0.95, "until": "y == 4", "end_reward": 3},
]


def random_model(seed):
    random = np.random.default_rng(seed)

    def update(name):
        form = random.choice(UPDATES[:2] if name == "x" else UPDATES)
        return form.format(x=name, y=random.choice(list("xyz")), a=random.choice(list("ab")))

    return lpmdp.Periods(
        state={**{name: {"min": 0, "max": 4} for name in "xyz"}, "mood": ["calm", "busy"]},
        decisions={"a": {"min": 0, "max": "4 - x // 2"}, "b": [0, 2]},
        random={
            "d": "poisson(1.5 if mood == 'busy' else 0.7)",
            "e": "bernoulli(0.3)",
            "f": "binomial(min(d, 3), 0.2 + b / 10)",
            "g": "uniform(0, 1)",
            "half": "discrete([0, 0.5], [0.4, 0.6])",
        },
        update={name: update(name) for name in "xyz"} | {"mood": "'busy' if e else 'calm'"},
        costs={
            "held": f"x + {random.random()} * y * z",
            "short": "5 * max(d - x - a, 0)",
            "fee": "2 * (a > 0)",
        },
        rewards={"sold": "min(d, x + z) * half + b / 3"},
        measures={"served": "d <= x"},
        **CRITERIA[seed % len(CRITERIA)],
    )


@contextmanager
def kept(kind):
    """Every model's transitions are of this kind, whatever its size."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(periods, "STORED", 0 if kind == "factors" else np.inf)
        patch.setattr(periods, "CHUNK", 0 if kind == "factors" else np.inf)
        patch.setattr(factors.Factoring, "_require_saving", lambda *_: None)
        yield


def built(model, kind):
    with kept(kind):
        expansion, moves = expand(model.dynamics, every_point(model.dynamics), "")
    return expansion.mdp(moves)


@pytest.mark.parametrize("seed", range(10))
def test_factors_are_the_stored_matrix(seed, monkeypatch):
    monkeypatch.setattr(transitions, "BLOCK", [1024, 5][seed % 2])
    factored, stored = (built(random_model(seed), kind) for kind in ("factors", "matrix"))
    assert (factored.is_factored, stored.is_factored) == (True, False)
    assert abs(factored.rates - stored.rates).max() < 1e-14
    assert np.allclose(factored.cost, stored.cost, rtol=0, atol=1e-13)
    assert (factored.ended == stored.ended).all()
    random = np.random.default_rng(seed)
    h, weights = Potential.of(1e6 * random.normal(size=stored.size)), random.random(len(stored.cost))
    (own, error), (other, its_error) = scores(factored, h), scores(stored, h)
    assert (np.abs(own - other) <= error + its_error).all()
    assert weights @ factored.flows @ h.high == pytest.approx(weights @ (factored.flows @ h.high), rel=1e-9)


@pytest.mark.parametrize("seed", range(10, 20))
def test_both_kinds_give_one_answer(seed):
    model, method = random_model(seed), ["pi", "vi"][seed % 2]
    with kept("matrix"):
        truth = lpmdp.solve(model, method="pi")
    with kept("factors"):
        solution = lpmdp.solve(model, method=method)
    assert solution.bounds[0] - 1e-12 <= truth.cost <= solution.bounds[1] + 1e-12
    assert solution.policy.mdp.is_factored
    with kept("matrix"):
        own = lpmdp.evaluate(model, solution)
    assert own.cost == pytest.approx(truth.cost, rel=1e-8)
    assert solution.measures == pytest.approx(own.measures, abs=1e-9)


def weekly(mean=30, **keys):
    return lpmdp.Periods(
        state={"stock": {"min": 0, "max": 3 * mean}},
        decisions={"order": {"min": 0, "max": f"{3 * mean} - stock"}},
        random={"demand": f"uniform(0, {2 * mean})"},
        update={"stock": "max(stock + order - demand, 0)"},
        costs={"holding": "max(stock + order - demand, 0)", "lost": "9 * max(demand - stock - order, 0)"},
        measures={"in_stock": "demand <= stock + order"},
        rules={
            "up_to": {"tune": {"S": {"min": 0, "max": 3 * mean}}, "decide": {"order": "max(S - stock, 0)"}}
        },
        **keys,
    )


def newsvendor(mean):
    levels, demands = np.ogrid[: 3 * mean + 1, : 2 * mean + 1]
    return np.maximum(levels - demands, 9 * (demands - levels)).mean(axis=1).min()


@pytest.fixture
def no_matrix(monkeypatch):
    written_out = FiniteMDP._written_out

    def chains_alone(mdp, rows, owners):
        assert not (mdp.is_factored and rows.shape[0] > 2 * mdp.size), "the matrix was written out"
        return written_out(mdp, rows, owners)

    monkeypatch.setattr(FiniteMDP, "_written_out", chains_alone)


@pytest.mark.parametrize(("keys", "periods"), [({}, 1), ({"discount_factor": 0.9}, 10), ({"stages": 2}, 2)])
def test_every_tool_works_without_the_matrix(keys, periods, no_matrix, tmp_path):
    model = weekly(45, **keys)
    solution = lpmdp.solve(model)
    assert solution.policy.mdp.is_factored
    assert solution.cost == pytest.approx(periods * newsvendor(45), rel=1e-8)
    assert solution.to_dict()["policy_shape"][0]["S"] == 81
    assert solution.charts()
    assert lpmdp.evaluate(model, lambda state: max(70 - state[-1], 0)).losses
    assert lpmdp.crosscheck(model).passed
    held = lpmdp.solve(
        model.replace(constraints=[{"measure": "in_stock", "at_least": 0.95 * (keys.get("stages") or 1)}])
    )
    assert held.cost > solution.cost
    assert held.constraints[0].shadow_price > 0


def test_the_lp_reads_its_policy_through_the_post_decision_states(no_matrix):
    solution = lpmdp.solve(weekly(45), method="lp")
    assert (solution.method, solution.repaired_actions) == ("lp", 0)
    assert solution.reading.optimum.lp.cost == pytest.approx(newsvendor(45), rel=1e-6)


def test_six_weeks_of_a_busy_product(no_matrix):
    model = lpmdp.Periods(
        stages=6,
        state={"stock": {}},
        decisions={"order": {"min": 0, "max": 300}},
        random={"demand": "poisson(120)"},
        update={"stock": "stock + order - demand"},
        costs={"all": "40 * (order > 0) + max(stock + order - demand, 12 * (demand - stock - order))"},
    )
    assert lpmdp.solve(model).cost == pytest.approx(365.880867, abs=1e-6)


def test_a_slow_cycle_is_left_to_exact_steps(no_matrix):
    """An order lasts for 30 periods of nearly even demand, so sweeps would need thousands."""
    keys = {"order_cost": 5000, "capacity": 400, "backorder_cost": 30}
    model = lpmdp.load("fixed-cost").with_parameters(keys)
    solution = lpmdp.solve(model)
    shape = solution.to_dict()["policy_shape"][0]
    rule = lpmdp.evaluate(model, lambda state: shape["S"] - state[0] if state[0] <= shape["s"] else 0)
    assert solution.policy.mdp.is_factored
    assert solution.reading.optimum.iterations < 30
    assert solution.cost == pytest.approx(rule.cost, rel=1e-8)


def test_a_pipeline_has_the_published_optimum_and_an_estimate_that_covers_it(no_matrix):
    solution, closer = (lpmdp.solve(variants.pipeline(4, 4), tolerance=t) for t in (1e-3, 1e-9))
    assert closer.cost == pytest.approx(4.73, abs=0.005)
    assert abs(solution.cost - closer.cost) <= solution.error_estimate
    shared = {state for state, ok in zip(solution.policy, solution.reading.trusted, strict=True) if ok}
    assert max(closer.reduced_costs(state)[solution.policy[state]] for state in shared) < 1e-5


def test_an_outcome_that_makes_no_sense_is_still_named():
    with pytest.raises(lpmdp.InputError, match=r"update.stock: stock would be -1, below its min.*demand = "):
        lpmdp.solve(weekly(45).replace(update={"stock": "stock + order - demand"}))


def test_what_needs_the_matrix_says_when_it_does_not_fit(monkeypatch, tmp_path):
    monkeypatch.setattr(limits, "memory", lambda: 2e7)
    with pytest.raises(TooLargeError, match=r"as a matrix.*about 0.1 GB of memory, and 0.0 GB is available"):
        lpmdp.export(weekly(45), tmp_path / "model.npz")

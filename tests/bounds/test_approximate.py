"""The approximate LP never passes the optimum, whatever weights the solver gives."""

from dataclasses import replace
from math import comb, prod

import numpy as np
import pyomo.environ as pyo
import pytest

import lpmdp
from formulations import approximate as network_lp
from lpmdp.bounds.approximate import approximate_bound, search
from lpmdp.bounds.approximate.factored import Factored
from lpmdp.bounds.approximate.grid import Grid
from lpmdp.bounds.approximate.terms import COST, FIRST_FUNCTION, GAIN
from lpmdp.bounds.bound import NoBound
from lpmdp.bounds.statement import declaration_of
from lpmdp.lp.solvers import Solver
from tests.bounds.approximate_models import declared, inventory, line, network
from tests.truncation.models import queue, tandem

WAYS = {"at once": {}, "by rounds": {"AT_ONCE": 0}, "by clusters": {"LISTED_CELLS": 0}}
EXACT = ("admission", "assemble-to-order", "rationing", "serial")
CLOSE = ("breakdowns", "changeover", "criss-cross", "lot-scheduling", "multi-product", "re-entrant", "tandem")


def seeds(fast, all_of_them):
    return [pytest.param(seed, marks=() if seed < fast else pytest.mark.slow) for seed in range(all_of_them)]


def optimum(model):
    return model.dynamics.sign * lpmdp.solve(model).cost


def inequalities(dynamics, depth, whole=True):
    found = search._Search(Factored(declaration_of(dynamics)), 1.0)
    return found._stated(search.Span(found.model, found.degree, depth), whole)


def bounds_in_each_way(dynamics, monkeypatch, effort):
    for limits in WAYS.values():
        with monkeypatch.context() as patch:
            for name, value in limits.items():
                patch.setattr(search, name, value)
            yield approximate_bound(dynamics, effort).value


@pytest.mark.parametrize("seed", seeds(2, 40))
@pytest.mark.parametrize("make", [network, inventory])
def test_finite_models(make, seed, monkeypatch):
    model = make(seed, endless=False)
    best = optimum(model)
    for bound in bounds_in_each_way(model.dynamics, monkeypatch, effort=0.05):
        assert bound <= best + 1e-9


@pytest.mark.parametrize("seed", seeds(0, 30))
@pytest.mark.parametrize("make", [network, inventory])
def test_endless_models(make, seed, monkeypatch):
    model = make(seed, endless=True)
    best = optimum(model)
    for bound in bounds_in_each_way(model.dynamics, monkeypatch, effort=0.1):
        assert bound <= best + 1e-6 * (1 + abs(best))


@pytest.mark.parametrize("seed", seeds(2, 40))
@pytest.mark.parametrize("make", [network, inventory])
@pytest.mark.parametrize("whole", [True, False])
def test_the_clusters_add_up_to_the_score_in_distant_states(make, seed, whole):
    """For any weights and multipliers, against the moves and costs with which the model is solved."""
    dynamics, rng = make(seed, endless=True).dynamics, np.random.default_rng(seed)
    stated = inequalities(dynamics, depth=seed % 3, whole=whole)
    span, model, weights = stated.span, stated.span.model, rng.normal(size=stated.width)
    weights[[COST, GAIN]] = 0

    def h(states):
        own = [span.values(scope, [states[k] * 1.0 for k in scope]) for scope in span.groups]
        return np.hstack(own) @ weights[FIRST_FUNCTION : FIRST_FUNCTION + span.size]

    states = np.array([rng.integers(max(low, -14), min(high, 14) + 1, 40) for low, high in model.ranges])
    owners, actions = dynamics.pairs(states.astype(np.int32))
    states = states[:, owners].astype(np.int32)
    moves, alpha = dynamics.moves(states, actions), float(model.discount)
    rates = moves.rates * (1 if dynamics.time == "continuous" else 1 - alpha)
    drift = np.bincount(moves.pairs, rates * (h(moves.targets) - h(states)[moves.pairs]), len(owners))
    pieces, total = Grid(model, 0, span.cuts).pieces, np.zeros(len(owners))
    for cluster in stated.clusters:
        values = cluster.values(weights).reshape(cluster.shape)
        for pair, x in enumerate(np.vstack([states, actions]).T.tolist()):
            far = [
                (x[k] - pieces[k][-1][0] if side else pieces[k][0][1] - x[k], p)
                for k, side, p in cluster.monomial
            ]
            if factor := prod(comb(max(distance, 0), power) for distance, power in far):
                cell = tuple(sum(high < x[k] for _, high in pieces[k]) for k in cluster.scope)
                total[pair] += factor * values[cell]
    assert np.abs(total - (drift - alpha * h(states))).max() < 1e-8


@pytest.mark.parametrize("load", [0.5, 0.99])
@pytest.mark.parametrize("effort", [0.001, 0.2])
def test_exact_for_one_queue(load, effort):
    exact = load / (1 - load)
    assert exact * (1 - 1e-6) < approximate_bound(queue(load).dynamics, effort).value <= exact


@pytest.mark.parametrize("seed", [0, 1])
def test_exact_for_two_bounded_variables(seed):
    model = inventory(seed, endless=False)
    assert abs(approximate_bound(model.dynamics).value - optimum(model)) < 1e-6


def test_the_check_catches_a_wrong_h():
    """At load 1/2 the optimum is 1, and h = n + n^2."""
    stated = inequalities(queue(0.5).dynamics, depth=0)
    assert 1 - 1e-11 < stated.proved(np.array([1, 1, 1, 1.0])) <= 1
    assert stated.proved(np.array([1, 50, 1, 1.0])) <= 1  # A false gain counts for nothing.
    assert stated.proved(np.array([1, 1, 1.5, 1.0])) < 0.76
    # This one scores 1.2 at n = 0 and 1 at n = 1, and falls without end from there.
    assert stated.proved(np.array([1, 1.2, 1.2, 1.2])) <= 1
    # This one scores 1.1 at n = 0 and 1.15 at n = 1, so only its slope shows that it is wrong.
    assert stated.proved(np.array([1, 1.05, 0.95, 1.25])) <= 1
    assert stated.proved(np.array([1, 1, np.nan, 1])) == -np.inf


@pytest.mark.parametrize("noise", [1e-9, 1e-3, 1])
def test_a_wrong_solver_only_weakens_the_bound(noise, monkeypatch):
    run, rng = Solver.run, np.random.default_rng(0)

    def wrong(self, model):
        answer = run(self, model)
        return replace(answer, duals=answer.duals * (1 + noise * rng.random(len(answer.duals))))

    monkeypatch.setattr(Solver, "run", wrong)
    assert 4 - 1e3 * noise < approximate_bound(queue(0.8).dynamics, 0.1).value <= 4


def changed_queue(rate="0.5", update="n + 1", **keys):
    events = {
        "in": {"rate": rate, "update": {"n": update}},
        "out": {"rate": "go * (n > 0)", "update": {"n": "n - 1"}},
    }
    keys = {"costs": {"waiting": "n"}, **keys}
    return lpmdp.Events(state={"n": {"min": 0}}, decisions={"go": [0, 1]}, events=events, **keys)


@pytest.mark.parametrize(
    ("keys", "reason"),
    [
        ({"costs": {"waiting": "sqrt(n)"}}, "uses sqrt"),
        ({"costs": {"waiting": "0.1 * n > 0.3"}}, "rounding decides"),
        ({"costs": {"waiting": "-n"}}, "may fall without end along n"),
        ({"until": "n > 9"}, "until ends the process"),
        ({"update": "2 * n + 1"}, "neither adds"),
        ({"rate": "1 + n * n"}, "faster than linearly"),
        ({"rate": "1 + n", "costs": {"effort": "go"}}, "the cost does not grow"),
        ({"costs": {"waiting": "max(n - 1000000, 0)"}}, "too many values"),
    ],
)
def test_refusals(keys, reason):
    with pytest.raises(NoBound, match=reason):
        approximate_bound(changed_queue(**keys).dynamics)


def test_an_endless_law_is_refused():
    with pytest.raises(NoBound, match="poisson"):
        approximate_bound(lpmdp.load("pipeline").dynamics)


def test_h_is_bounded_where_the_cost_is():
    """Never serving costs nothing, although h = n would score at least 1/2 everywhere."""
    assert -1e-9 < approximate_bound(changed_queue(costs={"effort": "go"}).dynamics, 0.1).value <= 0


@pytest.mark.parametrize("size", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_the_stand_alone_version_agrees(size):
    lp = network_lp.build(*line(size))
    pyo.SolverFactory("highs").solve(lp)
    assert abs(approximate_bound(declared(*line(size)).dynamics, effort=0.001).value - lp.bound()) < 1e-6


@pytest.mark.slow
def test_the_same_bound_every_time(monkeypatch):
    monkeypatch.setattr(search, "AT_ONCE", 0)
    assert approximate_bound(tandem(0.8).dynamics) == approximate_bound(tandem(0.8).dynamics)


@pytest.mark.slow
@pytest.mark.parametrize("name", [*EXACT, *CLOSE])
def test_catalogue(name):
    model, gap = lpmdp.load(name), 1e-6 if name in EXACT else 0.075
    best = optimum(model)
    assert best - gap * abs(best) < approximate_bound(model.dynamics).value <= best + 1e-6 * abs(best)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("size", "least", "best_known"), [(2, 9.8, 13.86), (4, 12.6, 29.37), (7, 15.1, 55.07)]
)
def test_re_entrant_lines(size, least, best_known):
    assert least < approximate_bound(declared(*line(size)).dynamics).value < best_known


def test_a_condition_on_each_station_is_taken_apart():
    dynamics = lpmdp.load("re-entrant").dynamics
    assert max(len(own.scope) for own in Factored(declaration_of(dynamics)).conditions) == 2


@pytest.mark.parametrize("way", WAYS)
def test_a_constant_cost_adds_to_the_bound(way, monkeypatch):
    """The M/M/1 queue at load 1/2 holds one job. Rent and the fee for each arrival read no variable."""
    for name, value in WAYS[way].items():
        monkeypatch.setattr(search, name, value)
    model = lpmdp.Events(
        state={"jobs": {"min": 0}},
        events={
            "arrive": {"rate": 1, "update": {"jobs": "jobs + 1"}, "cost": 2},
            "finish": {"rate": 2, "when": "jobs > 0", "update": {"jobs": "jobs - 1"}},
        },
        costs={"waiting": "jobs", "rent": 4},
    )
    assert 7 - 1e-5 < approximate_bound(model.dynamics, 0.05).value <= 7

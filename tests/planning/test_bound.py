from dataclasses import replace
from functools import cache

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import linprog
from scipy.sparse import eye_array, hstack

import lpmdp
from formulations import planning as planning_lp
from lpmdp.lp import highs
from lpmdp.systems.backorder.planner import bound
from lpmdp.systems.backorder.planner.marginals import LevelRange
from lpmdp.systems.backorder.planner.relaxation import Equations, Windows, cost_unit, relaxation
from tests.support import backorder, random_plant

ROWS = [(0.2, 1, 1, 30), (0.3, 2, 2, 12), (0.1, 0.8, 0.5, 8)]


def windows(count, low=-2, high=3, total=(-3, 5), wide=3):
    return Windows([(low - wide, high + wide)] * count, [(low, high)] * count, total, range(count))


@pytest.mark.parametrize(("seed", "count"), [(0, 2), (1, 2), (2, 3), (3, 3), (4, 4)])
def test_the_bound_is_below_the_optimum_and_near_it(seed, count):
    model = random_plant(seed, count, highest_load=1.2 / count)
    optimum = lpmdp.solve(model, method="pi", tolerance=1e-4)
    proved = bound.bound_within(model, windows(count)).value
    assert 0.9 * optimum.cost < proved <= optimum.cost + optimum.error_estimate


def test_one_product_gives_its_closed_form():
    model = backorder((0.6, 1, 1, 9))
    proved = bound.bound_within(model, Windows([(-25, 9)])).value
    assert -1e-3 < proved - lpmdp.backorder.base_stock_cost(model.products[0]) <= 0


def test_targets_raise_the_bound_and_it_stays_true():
    plain = backorder(*ROWS[:2])
    model = plain.with_parameters({"products.2.fill_rate": 0.97})
    proved = bound.bound_within(model, windows(2, high=5)).value
    optimum = lpmdp.solve(model, method="pi", tolerance=1e-6).cost
    assert lpmdp.solve(plain, method="pi").cost < 0.97 * optimum < proved <= optimum


@cache
def poor_policy(count):
    """A model, and a poor policy's states and its time in each under each action. The tails are heavy."""
    rows = ROWS if count == 3 else [(0.06, 1, 1, 30), (0.1, 2, 2, 12), (0.04, 0.8, 0.5, 8), (0.2, 3, 1, 9)]
    model, stocks = backorder(*rows), (4, 2, 3) if count == 3 else (3, 1, 1, 2)

    def rule(x):
        due = [k for k in (2, 0, 1, 3)[:count] if x[k] < stocks[k] - (x[k - 1] == 1)]
        return model.names[min(due, key=lambda k: x[k] % 2)] if due else "idle"

    result = lpmdp.evaluate(model, rule, tolerance=1e-7)
    actions = np.eye(count + 1)[result.policy.actions] * result.stationary.array[:, None]
    return model, np.array(list(result.policy)).T, actions


def misfit(count=3, free=()):
    """How far the equations are from admitting a poor policy's true marginals."""
    model, x, actions = poor_policy(count)
    time = actions.sum(axis=1)
    products = [
        p.replace(backorder_cost=0, fill_rate=0.1) if k in free else p for k, p in enumerate(model.products)
    ]
    equations = Equations(model.replace(products=products), windows(count, -1, 2, (0, 4), wide=1))
    equations.relaxation()

    def entries(axis, levels):
        cells = axis.levels[:, None] == np.clip(levels, axis.low, axis.high)
        return np.vstack([cells, np.maximum(axis.low - levels, 0), np.maximum(levels - axis.high, 0)])

    for single, levels in zip(equations.singles, x, strict=True):
        (axis,) = single.axes
        equations.lp.require(
            single.mean(np.eye(len(axis)), np.eye(count + 1)), (entries(axis, levels) @ actions).ravel()
        )
    totals = sum(np.maximum(levels, 0) if k in free else levels for k, levels in enumerate(x))
    beside = [marginal for marginal in equations.lp.marginals if marginal.name == "beside_total"]
    for joint, levels in zip(beside, x, strict=True):
        own, k = joint.axes
        truth = (entries(own, levels)[:-2] * time) @ entries(k, totals).T
        equations.lp.require(joint.mean(own.cells, np.eye(len(k)), np.ones(joint.classes)), truth.ravel())
    lp = equations.lp.finish(equations.levels[0].mean(equations.wide[0].one, 1))
    slack = eye_array(len(lp.rhs))
    weights = np.append(np.zeros(len(lp.cost)), np.ones(2 * len(lp.rhs)))
    return linprog(weights, A_eq=hstack([lp.matrix, slack, -slack]), b_eq=lp.rhs).fun


@pytest.mark.parametrize(("count", "free"), [(3, ()), (3, (1,)), (3, (0, 1, 2)), (4, ()), (4, (0, 3))])
def test_a_policy_s_true_marginals_obey_the_equations(count, free):
    assert misfit(count, free) < 1e-5


def test_dropping_the_tails_is_caught(monkeypatch):
    monkeypatch.setattr(LevelRange, "level", property(lambda axis: axis.function(axis.levels)))
    assert misfit() > 1e-3


def test_leaving_out_the_fastest_rate_is_caught(monkeypatch):
    rates = Equations._pair_rates
    monkeypatch.setattr(Equations, "_pair_rates", lambda *pair: rates(*pair)[:4])
    assert misfit(4) > 1e-3


def test_a_false_equation_shows_as_a_bound_above_the_optimum(monkeypatch):
    """The fault is a machine 3% too slow, which the check of the duals cannot see."""
    model, relax = backorder(*ROWS[:2]), Equations.relaxation
    optimum = lpmdp.solve(model, method="pi").cost
    assert bound.bound_within(model, windows(2)).value <= optimum

    def slowed(equations):
        equations.speed *= 0.97
        return relax(equations)

    monkeypatch.setattr(Equations, "relaxation", slowed)
    assert bound.bound_within(model, windows(2)).value > optimum


def test_no_multipliers_prove_too_much():
    model = backorder(*ROWS[:2])
    lp, optimum = relaxation(model, windows(2)), lpmdp.solve(model, method="pi").cost / cost_unit(model)
    duals = highs.solve(bound.pyomo_model(lp), bound.OPTIONS).duals
    random = np.random.default_rng(0)
    wrong = [1.2 * duals, *(duals + size * random.normal(size=len(duals)) for size in (1e-4, 1e-2, 1, 100))]
    assert lp.rhs @ wrong[0] > optimum
    assert all(0 <= lp.proved(y) <= lp.proved(duals) + 1e-3 < optimum + 1e-3 for y in wrong)
    assert lp.proved(duals * np.nan) == 0


def test_a_solver_without_an_answer_proves_nothing(monkeypatch):
    solve = highs.solve
    monkeypatch.setattr(highs, "solve", lambda *arguments: replace(solve(*arguments), duals=None))
    assert bound.bound_within(backorder(*ROWS[:2]), windows(2)).value == 0


def test_the_stand_alone_model_has_the_same_optimum():
    rows = [*ROWS, (0.2, 3, 1, 9)]
    model = backorder(*rows).with_parameters({"products.2.fill_rate": 0.85})
    lp = planning_lp.build(*zip(*rows, strict=True), range(-1, 3), range(-1, 5), [0, 0.85, 0, 0])
    pyo.SolverFactory("highs").solve(lp)
    own = relaxation(model, windows(4, -1, 2, (-1, 4), wide=0))
    assert abs(linprog(own.cost, A_eq=own.matrix, b_eq=own.rhs).fun * cost_unit(model) - lp.cost()) < 1e-6

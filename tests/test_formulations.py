"""The stand-alone Pyomo models share no code with lpmdp, so they check its sparse builders."""

from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest

import lpmdp
from formulations import backorder as backorder_lp
from formulations import fluid as fluid_lp
from formulations import lost_sales as lost_sales_lp
from lpmdp.dp.policy_iteration import policy_iteration
from lpmdp.mdp.states import Grid
from lpmdp.systems.fluid.build import build
from tests.support import backorder, lost_sales


def duals_of(model):
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    pyo.SolverFactory("highs").solve(model)
    return model.dual


def test_formulations_stand_alone():
    sources = [path.read_text() for path in Path(backorder_lp.__file__).parent.glob("*.py")]
    assert sources
    assert not any("import lpmdp" in source or "from lpmdp" in source for source in sources)


@pytest.mark.parametrize("reference", [None, (1, 1)])
def test_backorder(reference):
    rows, lower, upper = [(0.6, 2, 1, 30), (0.3, 1, 2, 8)], [-7, -9], [5, 4]
    solution = lpmdp.solve(backorder(*rows, lower=lower, upper=upper))
    model = backorder_lp.build(*zip(*rows, strict=True), lower, upper, reference)
    duals = duals_of(model)
    assert abs(duals[model.mass] - solution.cost) < 1e-6
    if reference:
        for state, row in model.balance.items():
            assert abs(duals[row] - solution.values[state] + solution.values[reference]) < 1e-5


@pytest.mark.parametrize(("idling", "discount"), [(False, 0), (True, 0), (False, 0.05)])
def test_lost_sales(idling, discount):
    orders, stock = (0.1, 0.7, 1), (0.4, 0.5, 2, 100)
    model = lost_sales(
        orders, stock, base_stock=8, idling=idling, truncation={"orders": 9}, discount_rate=discount or None
    )
    lp = lost_sales_lp.build(
        *orders, *stock, base_stock=8, most_orders=9, idling=idling, discount_rate=discount
    )
    duals_of(lp)
    assert abs(lp.cost() / lpmdp.solve(model).cost - 1) < 1e-6


def test_fluid():
    nodes = [np.linspace(-12, 15, 10), np.array([-9, -5, -2, 0, 1, 3.0])]
    mdp = build(lpmdp.load("fluid-two-parts"), Grid(("x1", "x2", "mode"), (*nodes, np.arange(2))))
    lp = fluid_lp.build([3.6, 1.6], [12, 8], [1, 1], [30, 3], 0.2, 0.8, nodes)
    duals_of(lp)
    assert abs(lp.cost() / policy_iteration(mdp, 1e-9).cost - 1) < 1e-7

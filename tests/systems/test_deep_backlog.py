"""The row that stands for all deeper backlog, against boxes that are deep enough to need none."""

import numpy as np
import pytest

import lpmdp
from lpmdp.analysis.slopes import slopes
from lpmdp.dp.policy_iteration import policy_iteration
from lpmdp.systems.backorder.build import build
from lpmdp.systems.backorder.deep_backlog import DeepPolicy, with_deep_backlog
from lpmdp.systems.backorder.parameters import Box
from lpmdp.systems.backorder.truncation import OpenBox
from lpmdp.truncation.base import Goal
from tests.support import backorder

FAST, SLOW = (600, 1500, 1, 2), (0.3, 1, 1, 7000)


@pytest.mark.parametrize(
    ("products", "shallow", "deep"),
    [
        (((0.2, 1, 1, 200), (0.8, 2, 1, 3)), (-20, -2), (-20, -110)),  # The line is at 2.
        (((1.5, 5, 1, 2), (0.2, 1, 3, 30)), (-4, -20), (-210, -20)),  # The line is at 0.
    ],
)
def test_a_few_rows_give_the_figures_of_a_deep_box(products, shallow, deep):
    model = backorder(*products)
    small, large = (build(model, Box(lower=low, upper=(8, 8), charge_walls=True)) for low in (shallow, deep))
    found = policy_iteration(with_deep_backlog(model, small, DeepPolicy.optimal(model)), 1e-11)
    truth = policy_iteration(large, 1e-11)
    assert abs(found.cost - truth.cost) < 1e-9
    for name in large.measures:
        assert abs(found.mean(name) - truth.mean(name)) < 1e-8, name
    inner = small.grid.within(((-4, 8), (-2, 8))).ravel()
    values = truth.values[large.grid.locate(small.grid.mesh()).ravel()]
    assert np.abs(found.values - values)[inner].max() < 1e-6


def test_a_fast_product_behind_a_slow_one_needs_few_states():
    solution = lpmdp.solve(backorder(FAST, SLOW), method="pi")
    # Boxes of depth 43,648 and 49,237 give 13.2871472255 and 13.2871472230, with errors in the ratio 7 to 1.
    assert abs(solution.cost - 13.2871472226) < 2e-10
    assert solution.error_estimate < 1e-8 * solution.cost
    assert solution.states < 3000
    assert (solution.hedging_point, solution.reading.switching_line) == ((1, 12), 0)
    assert (solution.policy[-30000, 0], solution.policy[-30000, -1]) == ("1", "2")
    assert solution.model.truncation.lower[0] < -40000
    # The cost is homogeneous of degree 1 in the prices, and of degree 0 in the rates.
    parts = {name: value * slope for name, (value, slope) in slopes(solution.reading).items()}
    assert abs(sum(x for name, x in parts.items() if "cost" in name) - solution.cost) < 1e-5
    assert abs(sum(x for name, x in parts.items() if "rate" in name)) < 1e-4


def test_only_the_optimum_under_average_cost_relies_on_the_theorem():
    model = backorder((75, 150, 1, 2), SLOW)
    assert isinstance(model.truncate(Goal()), OpenBox)
    assert not isinstance(model.truncate(Goal(optimises=False)), OpenBox)
    assert not isinstance(model.discounted(1e-3).truncate(Goal()), OpenBox)

"""Stability and instability are each said only with a proof, and never both."""

from fractions import Fraction
from itertools import product
from math import inf

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import lpmdp
from lpmdp.verifier.polynomials import greatest, is_bounded_below, least, value_at
from tests.truncation.far import line
from tests.truncation.models import queue, tandem


def changed(name, **parameters):
    return lpmdp.load(name).with_parameters(parameters)


def batches(mean):
    keys = {"decisions": {"serve": {"min": 0, "max": 3}}, "update": {"x": "max(x + new - serve, 0)"}}
    return lpmdp.Periods(state={"x": {"min": 0}}, random={"new": mean}, costs={"jobs": "x"}, **keys)


@pytest.mark.parametrize(
    ("stable", "unstable", "cause"),
    [
        (queue(0.999), queue(1.0), "n can always get above 0"),
        (tandem(0.9), tandem(1.1), "stock falls on average by at least 0.1"),
        (changed("criss-cross", arrival=0.95), changed("criss-cross", arrival=1.1), "x1 + x2 rises"),
        (changed("breakdowns", demand=0.9), changed("breakdowns", demand=0.92), "stock falls"),
        (batches("uniform(0, 5)"), batches("poisson(3.2)"), "x rises on average by at least 0.2"),
        (line(100, "x / 730"), line(0.5, "1 / (1 + 0.002 * x)"), "x can always get above 512"),
    ],
)
def test_each_side_of_capacity_has_its_proof(stable, unstable, cause):
    assert (stable.is_stable(), stable.whole.instability) == (True, None)
    assert not unstable.is_stable()
    assert cause in unstable.whole.instability


def test_outward_drift_that_turns_or_can_be_avoided_is_no_instability():
    assert line(0.5, "1 / (1 + 0.01 * x) + 0.0002 * x").whole.instability is None
    assert line("0.5 * (x < 99)", "x < 100").whole.instability is None
    assert batches("poisson(2.9)").whole.instability is None
    assert line(0.75, "ceil(1 / (x + 1))").whole.instability is None
    assert line("floor(sqrt(2 + (x > 0)))", 1.002).whole.instability is None
    resets = {"up": {"rate": "x + 1", "update": {"x": "x + 1"}}, "reset": {"rate": 1, "update": {"x": 0}}}
    assert line(1, 1, "x > 0").replace(events=resets).whole.instability is None


def test_the_json_says_whether_stability_is_proved(cli):
    names = ("admission", "lead-time", "maintenance", "backorder-one-product")
    found = [cli("solve", name, "--json").json["stability"] for name in names]
    assert found == ["proved", "unknown", "proved", "proved"]


@pytest.mark.parametrize("name", ["breakdowns", "changeover", "rationing", "tandem", "multi-product"])
def test_the_cells_say_what_the_builder_says_in_any_state(name):
    model, random = lpmdp.load(name), np.random.default_rng(0)
    dynamics, cells = model.dynamics, model.whole.cells.cells
    for _ in range(40):
        reach = random.choice([3, 1000])
        state = [
            int(random.integers(max(low, -reach), min(high, reach) + 1)) for low, high in model.whole.domain
        ]
        (cell,) = [
            c for c in cells if all(low <= x <= high for x, (low, high) in zip(state, c.box, strict=True))
        ]
        at = np.array(state, dtype=np.int32)[:, None]
        owners, actions = dynamics.pairs(at)
        costs, moves = dynamics.cost(at[:, owners], actions), dynamics.moves(at[:, owners], actions)
        assert [float(value_at(option.cost, state)) for option in cell.options] == pytest.approx(costs)
        for pair, option in enumerate(cell.options):
            own = [(*(value_at(x, state) for x in new), value_at(rate, state)) for rate, new in option.moves]
            built = np.column_stack([moves.targets.T, moves.rates])[moves.pairs == pair]
            assert np.array(own, dtype=float).ravel() == pytest.approx(built.ravel())


MONOMIALS = st.sampled_from([(), (0,), (1,), (0, 0), (0, 1), (1, 1)])
RANGES = st.sampled_from([(0, inf), (-inf, -2), (-3, 4), (5, 5)])


@settings(max_examples=150, deadline=None, derandomize=True)
@given(st.dictionaries(MONOMIALS, st.integers(-3, 3).filter(bool)), st.tuples(RANGES, RANGES))
def test_a_bound_on_a_polynomial_holds_at_every_point(polynomial, box):
    def values(far):
        axes = [
            [x for x in (*range(-6, 7), *(far * k for k in range(-9, 10))) if low <= x <= high]
            for low, high in box
        ]
        return [value_at(polynomial, point) for point in product(*axes)]

    assert least(polynomial, box) <= min(values(50)) <= max(values(50)) <= greatest(polynomial, box)
    if is_bounded_below(polynomial, box):
        assert min(values(10**6)) > -1000


def test_a_form_that_is_negative_in_one_direction_is_not_bounded_below():
    quadrant = ((0, inf), (0, inf))
    assert is_bounded_below({(0, 0): 1, (0, 1): Fraction(-199, 100), (1, 1): 1}, quadrant)
    assert not is_bounded_below({(0, 0): 1, (0, 1): Fraction(-201, 100), (1, 1): 1}, quadrant)

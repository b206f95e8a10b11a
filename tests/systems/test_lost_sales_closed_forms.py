from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import lpmdp
from lpmdp import lost_sales as forms
from tests.support import lost_sales


def with_intensity(a, **more):
    return lost_sales((0.5, 1, 1), (a / 2, 1, 2, 100), **more)


@pytest.mark.parametrize("a", [1, 1 + 2**-40, 1 - 2**-40, 1 - 2**-10, 0.25, 1.5, 64])
@pytest.mark.parametrize("top", [1, 7, 2000])
def test_figures_match_exact_fractions(a, top):
    p, q = Fraction(a).as_integer_ratio()
    weights = [q**top]
    for _ in range(top):
        weights.append(weights[-1] * p // q)
    outstanding = Fraction(sum(k * w for k, w in enumerate(weights)), sum(weights))
    lost = Fraction(weights[-1], sum(weights))
    cost = 1 + outstanding + 2 * (top - outstanding) + 50 * Fraction(a) * lost
    queue = forms.fifo(with_intensity(a), top)
    for value, exact in [
        (queue.replenishments, outstanding),
        (queue.fill_rate, 1 - lost),
        (queue.cost, cost),
    ]:
        assert abs(value / float(exact) - 1) < 1e-12


def test_the_product_form_is_that_of_the_true_fifo_chain():
    """Here the state is the whole line of jobs, in order."""
    arrival, demand, top, longest = 0.05, 0.6, 2, 14
    lines = [()]
    for line in lines:
        lines += [(*line, job) for job in (0, 1) if len(line) < longest and sum(line) + job <= top]
    index, rates = {line: k for k, line in enumerate(lines)}, np.zeros((len(lines), len(lines)))
    for line in lines:
        for target, rate in (((*line, 0), arrival), ((*line, 1), demand), (line[1:], 1.0)):
            if target in index:
                rates[index[line], index[target]] += rate
    balance = (rates - np.diag(rates.sum(axis=1))).T
    balance[0] = 1
    law = np.linalg.solve(balance, np.eye(len(lines))[0])
    queue = forms.fifo(lost_sales((arrival, 1, 1), (demand, 1, 2, 100)), top)
    for orders, stock in [(0, 2), (1, 1), (2, 0), (3, 1)]:
        chance = sum(
            p
            for p, line in zip(law, lines, strict=True)
            if (line.count(0), top - sum(line)) == (orders, stock)
        )
        assert abs(queue.probability(orders, stock) - chance) < 1e-12


@given(a=st.floats(0.05, 3), losing=st.integers(0, 500))
def test_the_best_base_stock_beats_every_other(a, losing):
    model = lost_sales((0.5, 1, 1), (a / 2, 1, 2, losing))
    assert forms.fifo(model).cost <= min(forms.fifo(model, top).cost for top in range(120)) * (1 + 1e-13)


def test_limits():
    limit, far = forms.fifo_limit(with_intensity(0.8)), forms.fifo(with_intensity(0.8), 500)
    assert abs(limit.order_sojourn - 1 / (1 - 0.5 - 0.4)) < 1e-12
    assert abs(limit.replenishment_sojourn - far.replenishment_sojourn) < 1e-10
    assert abs(limit.waiting_orders - far.waiting_orders) < 1e-10


@pytest.mark.parametrize("rule", ["fifo", "stock-first", "orders-first"])
def test_the_base_stock_for_a_fill_rate_is_the_least_that_reaches_it(rule):
    top = lpmdp.base_stock_for_fill_rate(lost_sales(), 0.95, rule)
    below, at = (lpmdp.evaluate(lost_sales(base_stock=n), rule).measures["fill_rate"] for n in (top - 1, top))
    assert below < 0.95 <= at


def test_fill_rate_at_and_beyond_balance():
    assert lpmdp.base_stock_for_fill_rate(with_intensity(1), 0.95) == 19
    assert lpmdp.base_stock_for_fill_rate(with_intensity(1 - 1e-14), 0.951) == 20
    assert lpmdp.base_stock_for_fill_rate(with_intensity(2), 0.49) == 5
    for rule in ("fifo", "orders-first"):
        with pytest.raises(lpmdp.InputError, match=r"unreachable.*below 0.5"):
            lpmdp.base_stock_for_fill_rate(with_intensity(2), 0.5, rule)


def test_the_corrected_balanced_approximation_is_exact_at_balance():
    model = lost_sales((0.5, 1, 1), (0.5, 1, 2, 30_000))
    assert abs(forms.balanced_approximation(model) - forms.best_base_stock(model)) < 1


@pytest.mark.parametrize(
    ("approximation", "model", "condition"),
    [
        (forms.balanced_approximation, with_intensity(0.5), "a between 0.9 and 1.1"),
        (forms.high_demand_approximation, with_intensity(1.2), "a < 1"),
        (forms.high_demand_approximation, with_intensity(0.5), "demand_rate well above 1"),
        (forms.high_demand_approximation, lost_sales((5, 100, 1), (94, 100, 2, 1)), r"\(1 - a\)\^2"),
        (forms.fifo, lost_sales(orders=(0.1, 3, 1)), "one production_rate"),
    ],
)
def test_a_formula_outside_its_conditions_is_refused(approximation, model, condition):
    with pytest.raises(lpmdp.InputError, match=condition):
        approximation(model)

"""The shipped models that have no published optimum, against their known structure and a second solver."""

from functools import cache

import numpy as np
import pytest
from scipy.stats import poisson

import lpmdp


@cache
def optimum(name):
    return lpmdp.solve(lpmdp.load(name), method="pi")


def least_gain(drift, shape, rate):
    """Relative value iteration. `drift(h)` is the least c + Q h, and no state is left faster than `rate`."""
    values = np.zeros(shape)
    for _ in range(50_000):
        gains = drift(values)
        if np.ptp(gains) < 1e-8:
            return gains.mean()
        values += (gains - gains.flat[0]) / rate
    raise AssertionError("no convergence")


def up(values, axis):
    """The change on a step up, which is 0 at the top."""
    return np.diff(values, axis=axis, append=values.take([-1], axis))


def down(values, axis, at_bottom=0.0):
    first = values.take([0], axis) + at_bottom
    return -np.diff(values, axis=axis, prepend=first)


def test_admission_has_naors_threshold():
    def profit(level):
        shares = 0.9 ** np.arange(level + 1)
        return (20 * 0.9 * shares[:-1].sum() - np.arange(level + 1) @ shares) / shares.sum()

    level, solution = max(range(30), key=profit), optimum("admission")
    assert solution.cost == pytest.approx(profit(level), rel=1e-9)
    assert [solution.policy[(n,)] for n in range(20)] == ["open"] * level + ["shut"] * (20 - level)
    assert lpmdp.evaluate(solution.model, "selfish").cost == pytest.approx(profit(20), rel=1e-9)


def test_rationing_keeps_nested_reserves():
    def drift(h):
        refusals = sum(0.3 * np.minimum(down(h, 0, loss), loss) for loss in (200, 50, 10))
        return np.arange(30) + refusals + np.minimum(up(h, 0), 0)

    solution = optimum("rationing")
    assert solution.cost == pytest.approx(least_gain(drift, 30, 2), rel=1e-8)
    runs, classes = zip(*(solution.policy[(stock,)] for stock in range(20)), strict=True)
    assert (list(runs), list(classes)) == (sorted(runs, reverse=True), sorted(classes))
    assert set(classes) == {0, 1, 2, 3}
    assert lpmdp.evaluate(solution.model, "reserves").cost == pytest.approx(solution.cost, rel=1e-8)


def test_three_products_with_lost_sales():
    stock = np.indices((12,) * 3).sum(axis=0)

    def drift(h):
        sales = 0.3 * down(h, 0, 80) + 0.25 * down(h, 1, 60) + 0.2 * down(h, 2, 40)
        return stock + sales + np.minimum(np.min([up(h, k) for k in range(3)], axis=0), 0)

    assert optimum("multi-product").cost == pytest.approx(least_gain(drift, stock.shape, 1.8), rel=1e-8)


def test_changeovers():
    stock = np.indices((16, 16)).sum(axis=0)

    def drift(h):
        # Here h[tool] is the value after the decision, so a change is paid on arriving in a state.
        best, gains = np.minimum(h, 15 + h[::-1]), []
        for tool in (0, 1):
            own, change = best[tool], best[tool] - h[tool]
            sales = 0.4 * down(own, 0, 60) + 0.3 * down(own, 1, 40) + 0.7 * change
            gains.append(stock + sales + np.minimum(up(own, tool) + change, 0))
        return np.array(gains)

    assert optimum("changeover").cost == pytest.approx(least_gain(drift, (2, 16, 16), 1.8), rel=1e-8)


def test_a_tandem_line():
    wip, stock = np.meshgrid(np.arange(30), np.arange(-45, 12), indexing="ij")

    def drift(h):
        passed_on = np.zeros_like(h)
        passed_on[1:, :-1] = h[:-1, 1:] - h[1:, :-1]
        work = np.minimum(up(h, 0), 0) + np.minimum(passed_on, 0)
        return wip + np.maximum(2 * stock, -4 * stock) + 0.5 * down(h, 1) + 1.2 * work

    light = lpmdp.solve(lpmdp.load("tandem").with_parameters({"demand": 0.5}), method="pi")
    assert light.cost == pytest.approx(least_gain(drift, wip.shape, 3), rel=1e-8)
    # Computed apart from lpmdp, on a large box.
    assert optimum("tandem").cost == pytest.approx(22.00912792, rel=1e-8)


def test_breakdowns_call_for_a_base_stock():
    # In phases of work still to do, the shortfall is a queue with batch arrivals and a server that fails.
    size = 900
    work, is_down = np.arange(size), np.arange(size) + size
    generator = np.zeros((2 * size, 2 * size))
    generator[work[:-3], work[3:]] = generator[is_down[:-3], is_down[3:]] = 0.6
    generator[work[1:], work[:-1]] = 3
    generator[work[1:], is_down[1:]], generator[is_down, work] = 0.02, 0.2
    generator -= np.diag(generator.sum(axis=1))
    generator[:, 0] = 1
    shares = np.linalg.solve(generator.T, np.eye(2 * size)[0]).reshape(2, size).sum(axis=0)
    stocks = np.arange(20)[:, None] - np.ceil(work / 3)
    costs, solution = np.maximum(stocks, -9 * stocks) @ shares, optimum("breakdowns")
    assert solution.cost == pytest.approx(costs.min(), rel=1e-8)
    assert [solution.policy[stock, 0, "up"] for stock in range(-5, 15)] == [
        stock < costs.argmin() for stock in range(-5, 15)
    ]


def test_jacks_car_rental():
    def site(requests, returns):
        """From each morning's cars: the mean rentals, and the law of the evening's cars."""
        draws, rentals, law = np.arange(60), np.zeros(21), np.zeros((21, 21))
        chances = np.outer(poisson.pmf(draws, requests), poisson.pmf(draws, returns))
        for cars in range(21):
            rented = np.minimum(draws, cars)[:, None]
            rentals[cars] = (rented * chances).sum()
            np.add.at(law[cars], np.minimum(cars - rented + draws, 20), chances)
        return rentals, law

    (rentals_1, law_1), (rentals_2, law_2) = site(3, 3), site(4, 2)
    move, first, second = np.meshgrid(np.arange(-5, 6), np.arange(21), np.arange(21), indexing="ij")
    fee = np.where((move <= first) & (-move <= second), 2 * abs(move), np.inf)
    values = np.zeros((21, 21))
    for _ in range(300):
        morning = 10 * np.add.outer(rentals_1, rentals_2) + 0.9 * law_1 @ values @ law_2.T
        values = (morning[(first - move).clip(0, 20), (second + move).clip(0, 20)] - fee).max(axis=0)
    found = optimum("car-rental").values
    assert [found[state] for state in np.ndindex(21, 21)] == pytest.approx(values.ravel(), rel=1e-8)
    assert values.diagonal()[::10].round(4).tolist() == [421.4141, 574.9483, 636.9896]

"""The shipped models that have no published optimum, against their known structure and a second solver."""

import tomllib
from functools import cache, partial

import numpy as np
import pytest
from scipy.stats import binom, poisson

import lpmdp
from lpmdp.files.instances import locate


@cache
def optimum(name):
    return lpmdp.solve(lpmdp.load(name), method="pi")


def declaration(name):
    return tomllib.loads(locate(name).read_text(encoding="utf-8"))


def with_levels(name, rule, level):
    """A shipped model whose rule has its levels fixed, so that no time goes on tuning."""
    fields = declaration(name)
    tune = fields["rules"][rule]["tune"]
    tune.update({key: {"min": level, "max": level} for key in tune})
    return {"events": lpmdp.Events, "periods": lpmdp.Periods}[fields["model"]](**fields)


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


def lot_scheduling_gain(low, high, decide=None):
    """Two products, as a semi-Markov process on a box. `decide` gives a rule's next tool and run."""
    given, stock = declaration("lot-scheduling")["parameters"], np.arange(low, high + 1)
    demand, counts = given["demand"], np.arange(25)
    stocks = np.array(np.meshgrid(stock, stock, indexing="ij"))

    def product(k, time, made):
        """Over a fixed time: the mean cost, and the law of the next stock."""
        left = stock[:, None] - counts
        rate = np.maximum(given["holding_cost"][k] * left, -given["backorder_cost"][k] * left)
        law, ends = np.zeros((len(stock),) * 2), (left + made).clip(low, high) - low
        np.add.at(law, (stock[:, None] - low, ends), poisson.pmf(counts, demand[k] * time))
        return rate @ poisson.sf(counts, demand[k] * time) / demand[k], law

    def activity(time, made=None):
        (cost_a, law_a), (cost_b, law_b) = (product(k, time, made == k) for k in (0, 1))
        return lambda after, before: (cost_a[:, None] + cost_b + law_a @ after @ law_b.T - before) / time

    make = [activity(given["cycle_time"][k], k) for k in (0, 1)]
    set_up = [activity(time) for time in given["setup_time"]]
    rate = sum(
        np.maximum(given["holding_cost"][k] * stocks[k], -given["backorder_cost"][k] * stocks[k])
        for k in (0, 1)
    )

    def best(h, tool):
        own = h[tool]
        wait = rate + demand[0] * down(own, 0) + demand[1] * down(own, 1)
        work, change = make[tool](own, own), set_up[1 - tool](h[1 - tool], own)
        if decide is None:
            return np.min([wait, work, change], axis=0)
        to, run = decide(tool, stocks)
        return np.where(to != tool, change, np.where(run, work, wait))

    return least_gain(lambda h: np.array([best(h, 0), best(h, 1)]), (2, *rate.shape), 2.2)


def test_lot_scheduling_with_fixed_times():
    def cyclic(tool, stocks):
        is_short = stocks[0] < 2, stocks[1] < 1
        return np.where(~is_short[tool] & is_short[1 - tool], 1 - tool, tool), is_short[tool]

    assert optimum("lot-scheduling").cost == pytest.approx(lot_scheduling_gain(-16, 7), rel=1e-8)
    rule = lpmdp.evaluate(
        with_levels("lot-scheduling", "cyclic_base_stock", "[2, 1][p]"), "cyclic_base_stock"
    )
    assert rule.cost == pytest.approx(lot_scheduling_gain(-16, 2, cyclic), rel=1e-8)


def test_lot_scheduling_with_batches_is_a_queue_with_batch_arrivals():
    """Under a base stock of 1, the shortfall N of a lone product is the length of an M[X]/D/1 queue."""
    load, batch = 0.3, 1.5
    fields = declaration("lot-scheduling")
    fields["sets"]["products"] = ["A"]
    own = {"demand": load, "demand_batch": batch, "cycle_time": 1, "holding_cost": 2, "backorder_cost": 9}
    fields["parameters"] = {name: [own.get(name, 1)] for name in fields["parameters"]}
    result = lpmdp.evaluate(lpmdp.Events(**fields), lambda state: ("A", int(state[0] < 1)))
    # For a geometric size X, E[X (X - 1)] / E[X] is 2 (batch - 1).
    length = load + load * (load + 2 * (batch - 1)) / (2 * (1 - load))
    assert result.cost == pytest.approx(2 * (1 - load) + 9 * (length - load), rel=1e-7)
    assert result.measures["fill_rate[A]"] == pytest.approx((1 - load) / batch, rel=1e-7)


def test_the_cyclic_rule_takes_products_in_turn():
    fields = declaration("lot-scheduling")
    fields["sets"]["products"] = names = ["C", "A", "B"]
    fields["parameters"] = {name: [*values, values[0]] for name, values in fields["parameters"].items()}
    # Lost sales keep the states few.
    fields["state"]["stock[p in products]"] = {"min": 0}
    fields["events"]["sale[p in products]"]["when"] = "stock[p] > 0"
    fields["rules"]["cyclic_base_stock"]["tune"] = {"level[p in products]": {"min": 1, "max": 1}}

    def in_turn(state):
        *stocks, tool = state
        own = names.index(tool)
        short = [k % 3 for k in range(own, own + 3) if stocks[k % 3] < 1]
        return names[[*short, own][0]], int(stocks[own] < 1)

    model = lpmdp.Events(**fields)
    declared, written = (lpmdp.evaluate(model, rule).cost for rule in ("cyclic_base_stock", in_turn))
    assert declared == pytest.approx(written, rel=1e-10)


def test_a_pipeline_of_any_length():
    stock, demand = np.arange(45), np.arange(50)
    chances, left = poisson.pmf(demand, 5), stock[:, None] - demand
    cost = np.maximum(left, -4 * left) @ chances
    law = np.zeros((45, 8, 45))  # from the stock and the next delivery
    for due in range(8):
        np.add.at(law[:, due], (stock[:, None], (left.clip(0) + due).clip(max=44)), chances)

    def drift(h):
        return cost[:, None, None] + np.tensordot(law, h, 1).min(axis=-1) - h

    assert optimum("pipeline").cost == pytest.approx(least_gain(drift, (45, 8, 8), 1.2), rel=1e-8)
    # Zipkin's optima, to the digits printed.
    shorter = lpmdp.solve(lpmdp.load("pipeline").with_parameters({"lead_time": 2}), method="pi")
    assert [shorter.cost, optimum("pipeline").cost] == pytest.approx([4.40, 4.60], abs=5e-3)


def test_a_re_entrant_line():
    jobs = np.indices((16,) * 3)

    def drift(h, choose):
        first, second = np.zeros_like(h), np.zeros_like(h)
        first[1:, :-1] = (h[:-1, 1:] - h[1:, :-1]) / 0.4
        second[:, 1:, :-1] = (h[:, :-1, 1:] - h[:, 1:, :-1]) / 1.2
        return jobs.sum(axis=0) + 0.2 * up(h, 0) + choose(first, second, down(h, 2) / 0.8)

    rules = {
        None: lambda first, second, third: np.minimum(first, third).clip(max=0) + second.clip(max=0),
        "last_buffer_first": lambda first, second, third: np.where(jobs[2] > 0, third, first) + second,
    }
    for rule, choose in rules.items():
        found = lpmdp.evaluate(lpmdp.load("re-entrant"), rule) if rule else optimum("re-entrant")
        expected = least_gain(partial(drift, choose=choose), jobs.shape[1:], 3.6)
        assert found.cost == pytest.approx(expected, abs=2e-8)


def test_counting_machines_is_as_good_as_naming_them():
    def drift(h):
        running, savings = 0, []
        for machine, grade in enumerate(np.indices(h.shape)):
            wear = np.take([0.1, 0.15, 0.25, 0], grade) * up(h, machine)
            own = np.take([0, 1, 4, 10], grade) + wear
            mended = 10 + 6 + np.take([0, 0.6, 0.6, 0.2], grade) * (h.take([0], machine) - h)
            running += own
            savings.append(np.where(grade > 0, mended - own, 0).clip(max=0))
        return running + np.sort(savings, axis=0)[:2].sum(axis=0)

    assert optimum("fleet").cost == pytest.approx(least_gain(drift, (4,) * 5, 3), rel=1e-8)


def test_modulated_demand_calls_for_a_base_stock_in_each_market():
    stock, demand = np.arange(-15, 25), np.arange(60)
    switching = np.array([[0.8, 0.2, 0], [0.1, 0.8, 0.1], [0.2, 0.2, 0.6]])
    chances, left = poisson.pmf(demand, [[1], [4], [8]]), stock[:, None] - demand
    cost, levels = chances @ np.maximum(left, -9 * left).T, []

    def drift(h):
        # Ordering is free, so every backlog has the value of the deepest one here.
        after_order = cost + np.einsum("md,msd->ms", chances, (switching @ h)[:, (left + 15).clip(0)])
        levels[:] = stock[after_order.argmin(axis=1)]
        return np.minimum.accumulate(after_order[:, ::-1], axis=1)[:, ::-1] - h

    solution = optimum("modulated-demand")
    assert solution.cost == pytest.approx(least_gain(drift, (3, 40), 1.2), rel=1e-8)
    for market, level in zip(("slump", "normal", "boom"), levels, strict=True):
        assert [solution.policy[x, market] for x in range(-3, 10)] == [
            max(level - x, 0) for x in range(-3, 10)
        ]


def test_assemble_to_order():
    frames, motors = np.indices((16, 16))

    def drift(h):
        complete = np.full_like(h, 60)
        complete[1:, 1:] = h[:-1, :-1] - h[1:, 1:]
        sales = 0.3 * down(h, 0, 8).clip(max=8) + 0.4 * complete.clip(max=60)
        return frames + 2 * motors + sales + up(h, 0).clip(max=0) + 0.8 * up(h, 1).clip(max=0)

    assert optimum("assemble-to-order").cost == pytest.approx(least_gain(drift, (16, 16), 2.6), rel=1e-8)


def test_a_serial_chain_has_clark_and_scarfs_cost():
    position, demand = np.arange(-20, 20), np.arange(5)
    chances, left = binom.pmf(demand, 4, 0.4), position[:, None] - demand
    # Each echelon adds 1 to the holding cost, and a backorder also forgoes both.
    induced, levels = (9 + 2) * np.maximum(-position, 0), []
    for _ in range(2):
        cost = (left + induced[(left + 20).clip(0)]) @ chances
        levels.append(int(position[cost.argmin()]))
        induced = cost[np.minimum(np.arange(40), cost.argmin())]
    assert optimum("serial").cost == pytest.approx(cost.min(), rel=1e-9)
    rule = lpmdp.evaluate(with_levels("serial", "echelon_base_stock", f"{levels}[k]"), "echelon_base_stock")
    assert rule.cost == pytest.approx(cost.min(), rel=1e-9)

"""Small builders and independent solvers that several test modules share."""

import json
from itertools import product
from pathlib import Path

import numpy as np
import pytest

import lpmdp
from lpmdp.mdp.states import Grid, Points

KEYS = ("demand_rate", "production_rate", "holding_cost", "backorder_cost")


def backorder(*rows, lower=None, upper=None, **more):
    """Each row is (lambda, mu, h, b)."""
    if lower is not None:
        more["truncation"] = {"lower": lower, "upper": upper}
    return lpmdp.Backorder(products=[dict(zip(KEYS, row, strict=True)) for row in rows], **more)


def random_products(seed, highest_load=0.9):
    random = np.random.default_rng(seed)
    loads = random.dirichlet([3, 3]) * random.uniform(0.3, highest_load)
    rates = random.uniform(0.5, 3, 2)
    return [
        (load * rate, rate, random.uniform(0.5, 3), random.uniform(3, 60))
        for load, rate in zip(loads, rates, strict=True)
    ]


def plant(costs, load=0.8, **keys):
    """Products that differ only in their backorder costs."""
    return backorder(*((load / len(costs), 1.0, 1.0, cost) for cost in costs), **keys)


def solve_on(model, in_box, **options):
    """Solve a backorder system on an automatic box or on its likely states, whatever its size."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            lpmdp.Backorder, "_suits_likely_states", lambda self, goal: goal.optimises and not in_box
        )
        solution = lpmdp.solve(model, **{"method": "pi", **options})
    assert isinstance(solution.policy.mdp.states, Grid if in_box else Points)
    return solution


def box_scores(rows, lower, upper, values, discount=0.0):
    """c + Q h - alpha h for each action of the boxed backorder system, written without lpmdp."""
    h = np.reshape(values, [top - bottom + 1 for bottom, top in zip(lower, upper, strict=True)])
    x = np.meshgrid(*(np.arange(a, b + 1) for a, b in zip(lower, upper, strict=True)), indexing="ij")
    idle, making = -discount * h, []
    for k, (demand, rate, holding, waiting) in enumerate(rows):
        idle = idle + np.maximum(holding * x[k], -waiting * x[k])
        idle = idle - demand * np.diff(h, axis=k, prepend=h.take([0], axis=k))
        making.append(rate * np.diff(h, axis=k, append=np.inf))
    return np.array([idle, *(idle + extra for extra in making)]).reshape(len(rows) + 1, -1)


def lost_sales(orders=(0.07, 0.52, 1), stock=(0.4, 0.52, 2, 100), **more):
    """(lambda, mu, c) and (demand, mu, h, l)."""
    return lpmdp.LostSales(
        orders=dict(zip(("arrival_rate", "production_rate", "waiting_cost"), orders, strict=True)),
        stock=dict(
            zip(("demand_rate", "production_rate", "holding_cost", "lost_sale_cost"), stock, strict=True)
        ),
        **more,
    )


def data(name):
    return json.loads((Path(__file__).parent / "data" / name).read_text())


def covers(estimate, truth):
    """Whether the 99.9% interval holds the truth. At 95%, one right answer in twenty would fail."""
    return abs(estimate.mean - truth) <= 1.76 * estimate.half_width


def fluid(*rows, failure=0.1, repair=0.9, **more):
    """One machine. Each row is (d, mu, g+, g-)."""
    parts = [{"demand_rate": d, "holding_cost": plus, "backorder_cost": minus} for d, _, plus, minus in rows]
    return lpmdp.Fluid.one_machine(parts, [row[1] for row in rows], failure, repair).replace(**more)


def random_table(seed, states=5, multichain=False):
    """Rows of a small discrete-time MDP. Sparse rows and many self-loops make a multichain model likely."""
    random, rows = np.random.default_rng(seed), []
    for state in range(states):
        for action in range(random.integers(1, 4)):
            targets = random.choice(states, random.integers(1, 3 if multichain else 4), replace=False)
            targets = [state] if multichain and random.random() < 0.35 else targets
            cost = float(random.integers(-3, 9))
            chances = random.dirichlet(np.full(len(targets), 3))
            rows += [(state, action, int(t), p, cost) for t, p in zip(targets, chances, strict=True)]
    return rows


def every_policy(rows, factor=None):
    """Brute force: for each deterministic policy, its gain or its discounted value in each state."""
    size = max(row[0] for row in rows) + 1
    menus = [sorted({row[1] for row in rows if row[0] == state}) for state in range(size)]
    found = {}
    for policy in product(*menus):
        chain, cost = np.zeros((size, size)), np.zeros(size)
        for state, action, target, chance, paid in rows:
            if policy[state] == action:
                chain[state, target] += chance
                cost[state] += chance * paid
        limit = (np.eye(size) + chain) / 2
        for _ in range(50):
            limit = limit @ limit
            limit /= limit.sum(axis=1, keepdims=True)
        found[policy] = (
            limit @ cost if factor is None else np.linalg.solve(np.eye(size) - factor * chain, cost)
        )
    return found


def declared_backorder(*rows, **more):
    """The backorder system as a declaration. Each row is (lambda, mu, h, b)."""
    events, costs = {}, {}
    for k, (demand, rate, holding, waiting) in enumerate(rows, 1):
        events[f"sell_{k}"] = {"rate": demand, "update": {f"x{k}": f"x{k} - 1"}}
        events[f"make_{k}"] = {"when": f"make == {k}", "rate": rate, "update": {f"x{k}": f"x{k} + 1"}}
        costs[f"product_{k}"] = f"max({holding} * x{k}, -{waiting} * x{k})"
    state = {f"x{k}": {} for k in range(1, len(rows) + 1)}
    decisions = {"make": {"min": 0, "max": len(rows)}}
    return lpmdp.Events(state=state, decisions=decisions, events=events, costs=costs, **more)


def random_plant(seed, count, highest_load=0.85, lowest_load=None):
    """A backorder model whose products differ in every rate and cost."""
    random = np.random.default_rng([seed, count])
    loads = random.dirichlet([4] * count) * random.uniform(lowest_load or highest_load / 2, highest_load)
    rates, holding = random.uniform(0.5, 2, count), random.uniform(0.5, 4, count)
    return backorder(*zip(loads * rates, rates, holding, holding * random.uniform(3, 40, count), strict=True))

"""A lower bound on the cost of every policy for many products on one machine, written out in Pyomo.

This file stands alone: copy it and change it. Run it to bound a small example. The equations carry their
numbers in docs/mathematics/marginals.md. Every backorder cost must be positive.

A variable is the share of time in some cells under an action. The first and last cell of an axis hold all the
levels beyond them too. In place of a cell, "below" or "above" gives the mean distance beyond that end.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import combinations, combinations_with_replacement, product
from math import prod
from typing import Any

import pyomo.environ as pyo

TAILS = {"below": -1, "above": 1}
IDLE, OTHER = "idle", "other"


def entries(*axes: range) -> list[tuple[Any, ...]]:
    """The cells of some axes, and the tails of one axis at a time."""
    every = product(*([*axis, *TAILS] for axis in axes))
    return [entry for entry in every if sum(part in TAILS for part in entry) <= 1]


def level(entry: Any) -> int:
    return TAILS.get(entry, entry)


def cell(entry: Any, axis: range) -> int:
    return {"below": axis[0], "above": axis[-1]}.get(entry, entry)


def inner(entry: Any, step: int, axis: range) -> list[tuple[Any, int]]:
    """What an entry adds, after a step, to the entries of the axis without its first and last cell."""
    if entry in TAILS:
        return [(entry, 1)]
    x = entry + step
    amounts = [(min(max(x, axis[1]), axis[-2]), 1), ("below", axis[1] - x), ("above", x - axis[-2])]
    return [(name, amount) for name, amount in amounts if amount > 0]


def build(
    demand: Sequence[float],
    production: Sequence[float],
    holding: Sequence[float],
    backorder: Sequence[float],
    levels: range,
    totals: range,
    targets: Sequence[float] = (),
) -> pyo.ConcreteModel:
    """`levels` are the cells of each product, and must hold 0 and 1. `totals` are those of K, their sum."""
    products, load = range(len(demand)), [lam / mu for lam, mu in zip(demand, production, strict=True)]
    model = pyo.ConcreteModel()
    model.time = pyo.VarList(domain=pyo.NonNegativeReals)
    sums: dict[tuple[Any, ...], Any] = defaultdict(float)  # Each must be 0.

    def balance(name: Any, axes: Sequence[range], at: Sequence[Any], z: Any, moves: Iterable[Any]) -> None:
        """The drift of the functions of the entries of axes that are one cell shorter at each end."""
        for (steps, rate), after in product(moves, (True, False)):
            shifted = (inner(x, step * after, axis) for x, step, axis in zip(at, steps, axes, strict=True))
            for parts in product(*shifted):
                names, amounts = zip(*parts, strict=True)
                sums["balance", name, *names] += (1 if after else -1) * rate * prod(amounts) * z

    def speed(action: Any) -> float:
        return 0.0 if action == IDLE else production[action]

    single = {key: model.time.add() for key in product(products, [*levels, *TAILS], [IDLE, *products])}
    for (i, x, a), z in single.items():
        sums["share (1)", i, a] += 0 if x in TAILS else z
        balance(i, [levels], [x], z, [([-1], demand[i]), ([1], production[i] * (a == i))])  # (2)
        for j in products:
            drift = level(x) * (production[j] * (a == j) - demand[j]) * z
            sums["moment (4)", min(i, j), max(i, j)] += drift * (2 if i == j else 1)
            if j != i:
                sums["pair (5)", i, j, x, a if a in (IDLE, i, j) else OTHER] -= z
                sums["pair (5)", i, j, x, "rate"] -= speed(a) * z
        sums["own (6)", i, x, a if a in (IDLE, i) else OTHER] -= z
        sums["own (6)", i, x, "rate"] -= speed(a) * z
    for i, a in product(products, [IDLE, *products]):
        sums["share (1)", i, a] -= 1 - sum(load) if a == IDLE else load[a]
    for i, j in combinations_with_replacement(products, 2):
        sums["moment (4)", i, j] += 2 * demand[i] * (i == j)

    for (i, j), (x, y) in product(combinations(products, 2), entries(levels, levels)):
        others = [production[k] for k in products if k not in (i, j)]
        ends = [(OTHER, min(others)), (OTHER, max(others))] if others else []
        for a, rate in ((IDLE, 0.0), (i, production[i]), (j, production[j]), *ends):
            z = model.time.add()
            rises = [([1, 0], production[i] * (a == i)), ([0, 1], production[j] * (a == j))]
            balance((i, j), [levels] * 2, [x, y], z, [([-1, 0], demand[i]), ([0, -1], demand[j]), *rises])
            for own, other, u, v in ((i, j, x, y), (j, i, y, x)):
                if v not in TAILS:
                    sums["pair (5)", own, other, u, a] += z
                    sums["pair (5)", own, other, u, "rate"] += rate * z
                if u not in TAILS:
                    sums["link (8)", own, u, a if a in (IDLE, own) else OTHER] += level(v) * z
                    sums["link (8)", own, u, "rate"] += level(v) * rate * z

    for i, (x, k) in product(products, entries(levels, totals)):
        others = [production[j] for j in products if j != i]
        for a, rate in ((IDLE, 0.0), (i, production[i]), (OTHER, min(others)), (OTHER, max(others))):
            z = model.time.add()
            moves = [([-1, -1], demand[i]), ([0, -1], sum(demand) - demand[i]), ([a == i, 1], rate)]
            balance((i, "K"), [levels, totals], [x, k], z, moves)
            if k not in TAILS:
                sums["own (6)", i, x, a] += z
                sums["own (6)", i, x, "rate"] += rate * z
                sums["link (8)", i, cell(x, levels), a] += level(x) * z
                sums["link (8)", i, cell(x, levels), "rate"] += level(x) * rate * z
            if x not in TAILS:
                sums["link (8)", i, x, a] -= level(k) * z
                sums["link (8)", i, x, "rate"] -= level(k) * rate * z
            for name, weight in (("idle", int(a == IDLE)), ("busy", int(a != IDLE)), ("rate", rate)):
                if k not in TAILS:
                    sums["sum (7)", k, name] += level(x) * weight * z
                if x in TAILS:
                    continue
                # Every product agrees with the first on what the machine does at each K.
                for j in [i] if i else products[1:]:
                    sums["agree (7)", j, k, name] += weight * z if i else -weight * z
                sums["sum (7)", cell(k, totals), name] -= 0 if i else level(k) * weight * z
                if name != "idle":
                    sums["capacity (7)", k, name] += weight * ((a == i) - (i == 0)) * z

    model.equation = pyo.ConstraintList()
    for expression in sums.values():
        if not isinstance(expression, float):
            model.equation.add(expression == 0)
    model.target = pyo.ConstraintList()  # (3)
    for i, target in enumerate(targets):
        model.target.add(
            sum(z for (j, x, _), z in single.items() if j == i and x in levels and x > 0) >= target
        )
    model.cost = pyo.Objective(
        expr=sum(max(holding[i] * level(x), -backorder[i] * level(x)) * z for (i, x, _), z in single.items())
    )
    return model


if __name__ == "__main__":
    lp = build([0.2, 0.2, 0.3], [1, 1, 2], [1, 1, 2], [50, 25, 10], range(-4, 6), range(-8, 9))
    pyo.SolverFactory("highs").solve(lp)
    print(f"no policy costs less than {lp.cost():.4f}")

"""The make-to-stock queue with backorders as an occupation-measure LP, written out in Pyomo.

This file stands alone: copy it and change it. Run it to solve a small example.
A state x holds each product's stock (negative for backlog). Action 0 idles and action i makes product i.
"""

from collections.abc import Iterator, Sequence
from itertools import product

import pyomo.environ as pyo

State = tuple[int, ...]


def build(
    demand: Sequence[float],
    production: Sequence[float],
    holding: Sequence[float],
    backorder: Sequence[float],
    lower: Sequence[int],
    upper: Sequence[int],
    reference: State | None = None,
    horizon: float = 1000.0,
) -> pyo.ConcreteModel:
    """The textbook LP or, given a `reference` state that is visited often, the all-states LP.

    In both, the dual of `mass` is the optimal average cost. Only in the all-states LP are the duals of
    `balance` the relative values in every state. `horizon` must exceed the mean time to the reference.
    """
    products = range(len(demand))
    states = list(product(*(range(lower[i], upper[i] + 1) for i in products)))

    def actions(x: State) -> list[int]:
        return [0] + [i + 1 for i in products if x[i] < upper[i]]

    def moves(x: State, action: int) -> Iterator[tuple[State, float]]:
        for i in products:
            if x[i] > lower[i]:
                yield (*x[:i], x[i] - 1, *x[i + 1 :]), demand[i]
            if action == i + 1:
                yield (*x[:i], x[i] + 1, *x[i + 1 :]), production[i]

    def cost(x: State) -> float:
        return sum(holding[i] * max(x[i], 0) + backorder[i] * max(-x[i], 0) for i in products)

    model = pyo.ConcreteModel()
    pairs = [(x, a) for x in states for a in actions(x)]
    model.time = pyo.Var([(*x, a) for x, a in pairs], domain=pyo.NonNegativeReals)
    model.cost = pyo.Objective(expr=sum(cost(x) * model.time[*x, a] for x, a in pairs))

    net_outflow = dict.fromkeys(states, 0)
    for x, a in pairs:
        for y, rate in moves(x, a):
            net_outflow[x] += rate * model.time[*x, a]
            net_outflow[y] -= rate * model.time[*x, a]

    injected, total = (0, 1.0) if reference is None else (1, horizon * len(states))
    model.balance = pyo.Constraint(
        [x for x in states if x != reference], rule=lambda _, *x: net_outflow[x] == injected
    )
    model.mass = pyo.Constraint(expr=sum(model.time.values()) == total)
    return model


if __name__ == "__main__":
    lp = build([0.3, 0.2], [1, 1], [1, 1], [50, 5], lower=[-20, -20], upper=[6, 6], reference=(1, 1))
    lp.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    pyo.SolverFactory("highs").solve(lp)
    print(f"optimal average cost: {lp.dual[lp.mass]:.6f}")

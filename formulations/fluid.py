"""One unreliable machine making several parts, as an occupation-measure LP on a grid, written out in Pyomo.

This file stands alone: copy it and change it. Run it to solve a small example.
A state is (node of each part..., up). At velocity v a part jumps to its next node, in the direction of v,
at rate |v| over the distance. This is the textbook LP; backorder.py shows the all-states form.
"""

from collections.abc import Iterator, Sequence
from itertools import product

import pyomo.environ as pyo

State = tuple[int, ...]


def velocities(demand: Sequence[float], production: Sequence[float]) -> list[tuple[float, ...]]:
    """While up: each part is either not made or held level, and one may get all the time that is left."""
    parts, found = range(len(demand)), set()
    for held in product((False, True), repeat=len(demand)):
        base = [0.0 if held[i] else -demand[i] for i in parts]
        spare = 1 - sum(demand[i] / production[i] for i in parts if held[i])
        found.add(tuple(base))
        found |= {(*base[:i], base[i] + spare * production[i], *base[i + 1 :]) for i in parts if not held[i]}
    return sorted(found)


def build(
    demand: Sequence[float],
    production: Sequence[float],
    holding: Sequence[float],
    backorder: Sequence[float],
    failure_rate: float,
    repair_rate: float,
    nodes: Sequence[Sequence[float]],
) -> pyo.ConcreteModel:
    """`nodes` lists each part's grid points in rising order."""
    parts = range(len(demand))
    states = list(product(*(range(len(axis)) for axis in nodes), (0, 1)))
    choices = {0: [tuple(-d for d in demand)], 1: velocities(demand, production)}

    def moves(x: State, action: int) -> Iterator[tuple[State, float]]:
        yield (*x[:-1], 1 - x[-1]), failure_rate if x[-1] else repair_rate
        for i, speed in enumerate(choices[x[-1]][action]):
            k = x[i] + (1 if speed > 0 else -1)
            if speed and 0 <= k < len(nodes[i]):
                yield (*x[:i], k, *x[i + 1 :]), speed / (nodes[i][k] - nodes[i][x[i]])

    def cost(x: State) -> float:
        return sum(max(holding[i] * nodes[i][x[i]], -backorder[i] * nodes[i][x[i]]) for i in parts)

    model = pyo.ConcreteModel()
    pairs = [(x, a) for x in states for a in range(len(choices[x[-1]]))]
    model.time = pyo.Var([(*x, a) for x, a in pairs], domain=pyo.NonNegativeReals)
    model.cost = pyo.Objective(expr=sum(cost(x) * model.time[*x, a] for x, a in pairs))

    net_outflow = dict.fromkeys(states, 0)
    for x, a in pairs:
        for y, rate in moves(x, a):
            net_outflow[x] += rate * model.time[*x, a]
            net_outflow[y] -= rate * model.time[*x, a]

    model.balance = pyo.Constraint(states, rule=lambda _, *x: net_outflow[x] == 0)
    model.mass = pyo.Constraint(expr=sum(model.time.values()) == 1)
    return model


if __name__ == "__main__":
    lp = build([1], [2], [1], [10], 0.1, 0.5, [[k / 10 for k in range(-300, 80)]])
    pyo.SolverFactory("highs").solve(lp)
    print(f"optimal average cost on this grid: {lp.cost():.4f}")

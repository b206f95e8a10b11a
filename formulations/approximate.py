"""The approximate LP of a network of queues, written out in Pyomo: a lower bound on the mean number of jobs.

This file stands alone: copy it and change it. Run it for a re-entrant line of six classes.
It maximises g subject to c + Q h >= g in every state and action, for a quadratic h. A cell says which
classes have jobs. On a cell c + Q h is linear in the state, so the inequality holds throughout if it holds
at the corner and no slope is negative. The answer is the solver's, and is not checked as lpmdp's is.
"""

from collections.abc import Sequence
from itertools import combinations_with_replacement, product
from typing import Any

import pyomo.environ as pyo


def build(
    arrival_rates: Sequence[float],
    service_rates: Sequence[float],
    following: Sequence[int | None],
    stations: Sequence[Sequence[int]],
) -> pyo.ConcreteModel:
    """A job of class k next joins `following[k]`, or leaves. A station serves one class, or idles."""
    classes = range(len(service_rates))
    pairs = list(combinations_with_replacement(classes, 2))
    model = pyo.ConcreteModel()
    model.gain, model.linear, model.quadratic = pyo.Var(), pyo.Var(classes), pyo.Var(pairs)
    model.bound = pyo.Objective(expr=model.gain, sense=pyo.maximize)

    def change(x: Sequence[int], out_of: int | None, into: int | None) -> Any:
        """In h, when a job moves."""
        y = [x[k] - (k == out_of) + (k == into) for k in classes]
        return sum((y[k] - x[k]) * model.linear[k] for k in classes) + sum(
            (y[j] * y[k] - x[j] * x[k]) * model.quadratic[j, k] for j, k in pairs
        )

    def score(x: Sequence[int], served: Sequence[int | None]) -> Any:
        arrivals = sum(rate * change(x, None, k) for k, rate in enumerate(arrival_rates) if rate)
        services = sum(service_rates[k] * change(x, k, following[k]) for k in served if k is not None)
        return sum(x) + arrivals + services

    model.corner, model.slope = pyo.ConstraintList(), pyo.ConstraintList()
    for served in product(*([None, *own] for own in stations)):
        for corner in product(*([1] if k in served else [0, 1] for k in classes)):
            model.corner.add(score(corner, served) >= model.gain)
        # An action's slopes are the same on every cell.
        for j in classes:
            model.slope.add(
                score([int(k == j) for k in classes], served) >= score([0 for _ in classes], served)
            )
    return model


if __name__ == "__main__":
    rates = [1 / mean for mean in (8, 2, 4, 6, 7, 1)]
    lp = build([9 / 140, 0, 9 / 140, 0, 0, 0], rates, [3, 4, 5, 1, None, None], [[0, 1, 2], [3, 4, 5]])
    pyo.SolverFactory("highs").solve(lp)
    print(f"no policy has fewer jobs on average than {lp.bound():.4f}")

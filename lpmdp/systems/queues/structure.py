"""Test a queue's value function and policy for the structure that the papers prove or conjecture.

Axes are turned so that production raises them. With D_i v(y) = v(y + e_i) - v(y):

    convexity            D_i v rises with y_i
    supermodularity      D_i v rises with y_j
    diagonal dominance   mu_i D_i v - mu_j D_j v rises with y_i
    threshold form       where making i is optimal, it is also optimal at y - e_i
    monotone curves      where making i is optimal, it is no worse than making j at y + e_j
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import combinations, permutations
from typing import Any

import numpy as np

from lpmdp.base.reading import Finding
from lpmdp.base.structure import ValueFunction, finding
from lpmdp.mdp.states import Floats
from lpmdp.systems.queues.reading import QueueReading


def lattice_structure(
    reading: QueueReading[Any], rates: Sequence[float], directions: Sequence[int]
) -> list[Finding]:
    """Action k + 1 moves axis k by `directions[k]` at `rates[k]`."""
    if reading.trusted_region is None:
        return []
    evaluation, mdp = reading.evaluation.priced, reading.evaluation.mdp
    states, axes, tie = mdp.lattice, range(len(rates)), reading.tie
    inside = reading.trusted.ravel() & states.within(reading.trusted_region)
    values = np.where(inside, evaluation.values, np.nan)
    noise = tie / min(rates) + 1e-12 * np.nanmax(np.abs(values))
    function = ValueFunction(states, values, reading.wall_values, noise)

    def second(i: int, j: int, v: Floats) -> Floats:
        return function.difference(function.difference(v, i, directions[i]), j, directions[j])

    def diagonal(i: int, j: int, v: Floats) -> Floats:
        return second(i, i, v) - rates[j] / rates[i] * second(i, j, v)

    def shortfalls(expression: Callable[..., Floats], pairs: Iterable[Sequence[int]]) -> Iterator[Floats]:
        return (function.shortfall(partial(expression, *pair)) for pair in pairs)

    losses = np.full((mdp.size, len(rates) + 1), np.nan)
    losses[mdp.owners, mdp.actions] = evaluation.reduced_costs()
    loss = [np.where(inside, losses[:, k + 1], np.nan) for k in axes]
    made = [evaluation.policy.actions == k + 1 for k in axes]
    thresholds = (np.where(made[i], function.shifted(loss[i], i, -directions[i]) - tie, np.nan) for i in axes)
    curves = (
        np.where(made[i], function.shifted(loss[i] - loss[j], j, directions[j]) - tie, np.nan)
        for i, j in permutations(axes, 2)
    )
    findings = [
        finding("convexity", states, shortfalls(second, ((i, i) for i in axes))),
        finding("supermodularity", states, shortfalls(second, combinations(axes, 2))),
        finding("diagonal dominance", states, shortfalls(diagonal, permutations(axes, 2))),
        finding("threshold form", states, thresholds),
        finding("monotone curves", states, curves),
    ]
    return [found for found in findings if found.tested]

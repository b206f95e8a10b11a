"""Test a queue's value function and policy for the structure that the papers prove or conjecture.

Axes are turned so that production raises them. With D_i v(y) = v(y + e_i) - v(y):

    convexity            D_i v rises with y_i
    supermodularity      D_i v rises with y_j
    diagonal dominance   mu_i D_i v - mu_j D_j v rises with y_i
    threshold form       where making i is optimal, it is also optimal at y - e_i
    monotone curves      where making i is optimal, it is no worse than making j at y + e_j
"""

from collections.abc import Iterable, Sequence
from itertools import combinations, permutations
from typing import Any

import numpy as np
from scipy.ndimage import maximum_filter

from lpmdp.base.reading import Finding
from lpmdp.mdp.states import Floats, Grid
from lpmdp.systems.queues.reading import QueueReading


def finding(name: str, grid: Grid, shortfalls: Iterable[Floats]) -> Finding:
    """Each array covers the grid: positive where the property fails, NaN where it cannot be tested."""
    worst = np.fmax.reduce([np.full(grid.shape, np.nan), *shortfalls]).ravel()
    tested, failed = int((~np.isnan(worst)).sum()), int((worst > 0).sum())
    if not failed:
        return Finding(name, tested, 0)
    return Finding(name, tested, failed, grid[int(np.nanargmax(worst))], float(np.nanmax(worst)))


def shifted(values: Floats, axis: int, step: int) -> Floats:
    """values(y + step e_axis), NaN past the edge."""
    result = np.roll(values, -step, axis)
    edge = -1 if step > 0 else 0
    np.moveaxis(result, axis, 0)[edge] = np.nan
    return result


def lattice_structure(
    reading: QueueReading[Any], rates: Sequence[float], directions: Sequence[int]
) -> list[Finding]:
    """Action k + 1 moves axis k by `directions[k]` at `rates[k]`."""
    if reading.trusted_region is None:
        return []
    evaluation, mdp = reading.evaluation.priced, reading.evaluation.mdp
    grid, axes = mdp.states if isinstance(mdp.states, Grid) else reading.trusted_grid(), range(len(rates))
    assert grid is not None
    places = mdp.lattice.locate(grid.mesh()).reshape(grid.shape)
    inside = reading.trusted.ravel()[places]
    values = np.where(inside, evaluation.values[places], np.nan)
    walls = reading.wall_values[places]
    tie = reading.tie
    noise = tie / min(rates) + 1e-12 * np.nanmax(np.abs(values))

    def difference(v: Floats, k: int) -> Floats:
        return shifted(v, k, directions[k]) - v

    def below_zero(expression: Any, *indices: int) -> Floats:
        # A shortfall counts only when it is larger than the walls or the tolerance could have made it.
        # The walls' estimated effect passes through zero here and there, so take its largest value nearby.
        effect = maximum_filter(np.nan_to_num(np.abs(expression(walls, *indices))), size=3)
        return -expression(values, *indices) - 2 * effect - noise

    def second(v: Floats, i: int, j: int) -> Floats:
        return difference(difference(v, i), j)

    def diagonal(v: Floats, i: int, j: int) -> Floats:
        return second(v, i, i) - rates[j] / rates[i] * second(v, i, j)

    losses = np.full((mdp.size, len(rates) + 1), np.nan)
    losses[mdp.owners, mdp.actions] = evaluation.reduced_costs()
    loss = [np.where(inside, losses[places, k + 1], np.nan) for k in axes]
    made = [evaluation.policy.actions[places] == k + 1 for k in axes]
    thresholds = (np.where(made[i], shifted(loss[i], i, -directions[i]) - tie, np.nan) for i in axes)
    curves = (
        np.where(made[i], shifted(loss[i] - loss[j], j, directions[j]) - tie, np.nan)
        for i, j in permutations(axes, 2)
    )
    findings = [
        finding("convexity", grid, (below_zero(second, i, i) for i in axes)),
        finding("supermodularity", grid, (below_zero(second, i, j) for i, j in combinations(axes, 2))),
        finding("diagonal dominance", grid, (below_zero(diagonal, i, j) for i, j in permutations(axes, 2))),
        finding("threshold form", grid, thresholds),
        finding("monotone curves", grid, curves),
    ]
    return [found for found in findings if found.tested]

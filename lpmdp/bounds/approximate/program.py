"""Solve the approximate LP, at once or by adding the inequalities that its answer breaks.

The solver is handed the dual, whose variables are the masses and moments of the cells. It has one row for
each weight, so it stays narrow however many inequalities there are.
"""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
from scipy.sparse import csr_array, diags_array, eye_array, hstack, vstack

from lpmdp import progress
from lpmdp.bounds.approximate.check import Inequalities
from lpmdp.bounds.approximate.clusters import Cluster
from lpmdp.bounds.approximate.terms import COST, FIRST_FUNCTION, GAIN
from lpmdp.lp.linear import Linear, largest_in_rows
from lpmdp.mdp.states import Floats, Ints

FIRST_BOX, WIDENING, LAST_BOX = 1e3, 100.0, 1e9
"""Limits on the scaled weights. They keep an LP bounded that has few rows, or whose model is unstable."""
CLOSE, ROUGHLY = 2e-4, 0.05
"""The rounds end when the proved bound is within this share of the LP's optimum. Or `PULLS` moves on."""
PULLS = (1e-3, 1e-4, 1e-5, 1e-6)
"""The price of moving a scaled weight between rounds. Without it, those that no row holds never settle."""
SMOOTHING = 0.6
"""Broken inequalities are ranked at a running mean of the weights, which keeps this share of its past."""
ROWS_PER_FUNCTION = 4
"""For the constant coefficient: how many rows a round keeps, and how many it may add. A slope has fewer."""
CANDIDATES = 50_000
OPTIONS = {"threads": 1, "ipm_iteration_limit": 80}


def solve_at_once(inequalities: Inequalities) -> float:
    """The bound that the LP with every inequality proves."""
    rows = _rows(inequalities, [np.flatnonzero(cluster.allowed) for cluster in inequalities.clusters])
    zero, objective, box = _without_h(inequalities), _objective(inequalities), FIRST_BOX
    best = inequalities.proved(zero)
    while box <= LAST_BOX and (solved := _solved(rows, objective, box)):
        weights, is_boxed = solved
        best, box = max(best, inequalities.proved(weights)), box * WIDENING
        _report(inequalities, best)
        if not is_boxed:
            break
    return best


def solve_by_rounds(inequalities: Inequalities, rounds: int) -> float:
    """The greatest bound that any round's weights prove."""
    clusters, objective, box = inequalities.clusters, _objective(inequalities), FIRST_BOX
    counts = [max(ROWS_PER_FUNCTION * inequalities.width // (4 if c.monomial else 1), 200) for c in clusters]
    random = np.random.default_rng(0)
    chosen = [_Chosen(cluster, count, random) for cluster, count in zip(clusters, counts, strict=True)]
    weights = mean = _without_h(inequalities)
    best, (pull, *later) = inequalities.proved(weights), PULLS
    for _ in range(rounds):
        rows = _rows(inequalities, [own.cells for own in chosen])
        if not (solved := _solved(rows, objective, box, (weights, pull))):
            break
        weights, is_boxed = solved
        mean = mean + (1 - SMOOTHING) * (weights - mean)
        best, aim = max(best, inequalities.proved(weights)), float(objective @ weights)
        _report(inequalities, best)
        broken = sum(own.renew(weights, mean) for own in chosen)
        if broken and aim - best > (ROUGHLY if later else CLOSE) * abs(aim):
            continue
        if later:
            pull, *later = later
        elif not is_boxed or (box := box * WIDENING) > LAST_BOX:
            break
    return best


def _without_h(inequalities: Inequalities) -> Floats:
    return np.eye(1, inequalities.width, COST)[0]


def _objective(inequalities: Inequalities) -> Floats:
    """g, or h(start) + g / alpha."""
    objective, span = np.zeros(inequalities.width), inequalities.span
    objective[GAIN] = 1 / float(span.model.discount or 1)
    if span.model.discount:
        objective[FIRST_FUNCTION : FIRST_FUNCTION + span.size] = span.at_start()
    return objective


def _rows(inequalities: Inequalities, chosen: Sequence[Ints]) -> csr_array:
    own = zip(inequalities.clusters, chosen, strict=True)
    return csr_array(vstack([cluster.rows(cells, inequalities.width) for cluster, cells in own]))


def _report(inequalities: Inequalities, best: float) -> None:
    progress.checkpoint(f"Approximate LP with {inequalities.span.size:,} functions: bound {best:.6g}")


class _Chosen:
    """The cells of one cluster whose inequalities are in the LP."""

    def __init__(self, cluster: Cluster, count: int, random: np.random.Generator) -> None:
        self.cluster, self.count = cluster, count
        self.cells = np.sort(random.permutation(np.flatnonzero(cluster.allowed))[:count])
        self._dropped = self.cells[:0]
        """One of these that comes back stays, so the rounds cannot cycle."""

    def renew(self, weights: Floats, mean: Floats) -> int:
        """Keep the tightest cells, and add some that the weights break. Gives the number that they break.

        The new ones are the worst for each cell of each three axes. The worst of all would be much alike.
        """
        cluster, values = self.cluster, self.cluster.values(weights)
        broken = np.flatnonzero(values < values[self.cells].min(initial=0) - cluster.error(weights))
        if not len(broken):
            return 0
        worst = broken[np.argsort(cluster.values(mean)[broken], kind="stable")[:CANDIDATES]]
        places, base, is_first = cluster.places(worst), max(cluster.shape), np.zeros(len(worst), dtype=bool)
        for part in combinations(cluster.scope, min(len(cluster.scope), 2 if cluster.monomial else 3)):
            key = np.sum([places[k] * base**digit for digit, k in enumerate(part)], axis=0)
            is_first[np.unique(key, return_index=True)[1]] = True
        slack = self.cells[np.argsort(values[self.cells], kind="stable")[self.count :]]
        kept = np.setdiff1d(self.cells, np.setdiff1d(slack, self._dropped))
        self.cells = np.union1d(kept, worst[is_first][: 3 * self.count // 2])
        self._dropped = np.union1d(self._dropped, slack)
        return len(broken)


def _solved(
    rows: csr_array, objective: Floats, box: float, pull: tuple[Floats, float] | None = None
) -> tuple[Floats, bool] | None:
    """The weights that maximise the objective subject to rows w >= 0, and whether the box limits them.

    A `pull` is other weights, and the price of the distance from them.
    """
    from lpmdp.lp.model import linear_model
    from lpmdp.lp.solvers import Solver

    costs, matrix = rows[:, [COST]].toarray().ravel(), rows[:, GAIN:]
    used = np.flatnonzero(abs(matrix).sum(axis=1))
    costs, matrix = costs[used], matrix[used]
    unit, scales = np.abs(costs).max(initial=0) or 1.0, 1 / largest_in_rows(matrix.T)
    aims = objective[GAIN:] * scales
    aims, identity, count = aims / np.abs(aims).max(), eye_array(len(aims)), len(costs) + 2 * len(aims)
    blocks = [-(matrix @ diags_array(scales)).T, identity, -identity]
    prices = np.append(costs / unit, np.full(2 * len(aims), box))
    lower, upper = np.zeros(count), np.full(count, np.inf)
    if pull:
        centre, pulls = pull[0], np.full(len(aims), pull[1])
        blocks, prices = [*blocks, identity], np.append(prices, centre[GAIN:] / (unit * scales))
        lower, upper = np.append(lower, -pulls), np.append(upper, pulls)
    program = Linear(prices, lower, upper, np.zeros(len(prices), bool), csr_array(hstack(blocks)), aims, aims)
    options = OPTIONS if pull is None else {**OPTIONS, "ipm_optimality_tolerance": 1e-8}
    answer = Solver("highs", options).run(linear_model(program))
    if answer.primal is None or answer.duals is None:
        progress.checkpoint()
        return None
    is_boxed = box * answer.primal[len(costs) : count].sum() > 1e-6 * (1e-2 + abs(aims @ answer.duals))
    return np.append(1.0, unit * scales * answer.duals), bool(is_boxed)

"""Good deterministic policies for a changed problem, found without a proof and judged by exact evaluation."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from lpmdp import progress
from lpmdp.dp.evaluation import evaluate
from lpmdp.errors import ConvergenceError
from lpmdp.lp.linear import Linear
from lpmdp.mdp.policy import Policy, least
from lpmdp.mdp.solution import FiniteEvaluation
from lpmdp.mdp.states import Floats, Ints
from lpmdp.solving.changed.continuous import FEW, Continuous
from lpmdp.solving.changed.monotone import Monotone
from lpmdp.solving.changed.problem import ChangedOptimum, Problem
from lpmdp.solving.changed.solver import Chosen

PRICE_STEPS, IMPROVEMENTS = 14, 4
"""In the search for a first policy: the most prices that are tried, and the improvement steps at each."""
LINEAR_STEPS, SWAPS = 12, 150
"""The most linearised steps, and the most changes of action among which each chooses."""


@dataclass(frozen=True, eq=False)
class Candidate:
    evaluation: FiniteEvaluation
    point: Floats
    objective: float
    """Infinite if the policy breaks a row."""

    @property
    def pairs(self) -> Ints:
        return self.evaluation.policy.pairs


@dataclass(eq=False)
class Candidates:
    problem: Problem
    orders: Sequence[Monotone]
    relaxation: Continuous
    relaxed: ChangedOptimum
    """The optimum with every variable continuous."""
    solver: Chosen
    tried: dict[bytes, Candidate] = field(default_factory=dict)

    @property
    def best(self) -> Candidate | None:
        return min(
            (own for own in self.tried.values() if own.objective < np.inf),
            key=lambda own: own.objective,
            default=None,
        )

    def is_within_gap(self, lower: float) -> bool:
        return (
            self.best is not None
            and self.best.objective - lower <= self.solver.gap * abs(self.best.objective) + 1e-14
        )

    def assess(self, pairs: Ints) -> Candidate:
        """Evaluate a policy exactly, and give the user's variables their best values for it."""
        problem, key = self.problem, pairs.tobytes()
        if key not in self.tried:
            progress.checkpoint()
            assert problem.chosen is not None
            evaluation = evaluate(Policy(problem.mdp, pairs))
            point = problem.at(evaluation, np.clip(0.0, problem.added.lower, problem.added.upper))
            point[problem.chosen[pairs]] = 1.0
            known = np.arange(2 * problem.pairs)
            if problem.variables[len(known) :].any():
                found = self.solver.run(problem.added.fixing(known, point[known]), np.ones(len(point))).primal
                point = point if found is None else found
            is_kept = problem.has_finite_totals(evaluation) and not problem.breach(point)
            is_kept = is_kept and all(order.direction(pairs) for order in self.orders)
            self.tried[key] = Candidate(
                evaluation, point, problem.added.objective(point) if is_kept else np.inf
            )
        return self.tried[key]

    def projected(self, losses: Floats, directions: Sequence[int]) -> Ints:
        """The pairs that keep the orders with the least sum of `losses`, or nearly so for several orders."""
        allowed = np.zeros(len(losses), dtype=bool)
        allowed[self.relaxation.allowed] = True
        losses = np.where(allowed, np.nan_to_num(losses, posinf=1e200), np.inf)
        for order, direction in zip(self.orders, directions, strict=True):
            losses = order.narrowed(losses, direction)
        return least(self.problem.mdp, losses)

    def _improved(self, priced: FiniteEvaluation, directions: Sequence[int]) -> Candidate:
        """Policy iteration among monotone policies, from the priced optimum. It need not find their best."""
        mdp, found = priced.mdp, []
        for _ in range(IMPROVEMENTS if self.orders else 1):
            weights = mdp.per_pair(priced.occupation + 1e-12)
            found.append(self.assess(self.projected(weights * priced.reduced_costs(), directions)))
            if np.array_equal(found[-1].pairs, priced.policy.pairs):
                break
            priced = evaluate(Policy(mdp, found[-1].pairs))
        return min(found, key=lambda own: mdp.cost @ own.point[: len(mdp.cost)])

    def follow_prices(self, directions: Sequence[int]) -> None:
        """Raise the prices of the rows that the priced policy breaks until it keeps them, and then bisect."""
        problem, priced = self.problem, self.relaxed.priced
        added, terms = problem.added, problem.added.matrix[:, : problem.pairs]
        step, low, high, now = 0.01, np.zeros(len(added.low)), None, np.zeros(len(added.low))
        usual = np.abs(priced.mdp.cost) @ self.relaxed.point[: problem.pairs] or 1.0
        for _ in range(PRICE_STEPS):
            try:
                found = self._improved(
                    self.relaxation.priced_optimum(priced.mdp.cost + now @ terms), directions
                )
            except ConvergenceError:
                return
            values = added.matrix @ found.point
            sides = (problem.misses(found.point) > problem.kept) * np.sign(
                values - np.clip(values, added.low, added.high)
            )
            low, high = (now, high) if sides.any() else (low, now)
            if high is not None and not (high - low).any():
                return
            if high is None:
                sizes = np.maximum(
                    abs(terms) @ found.point[: problem.pairs],
                    abs(terms) @ self.relaxed.point[: problem.pairs],
                )
                now, step = now + sides * step * usual / np.where(sizes > 0, sizes, 1.0), 4 * step
            else:
                now = (low + high) / 2

    def follow_slopes(self) -> None:
        """Use up the slack in the rows: choose changes of action by their first-order effects, and repeat."""
        sides, now = self.relaxation.sides, self.best
        if now is None or not 0 < len(sides) <= FEW or self.problem.variables.any():
            return
        for _ in range(LINEAR_STEPS):
            pairs = self._linear_step(now, np.unique([row for row, _ in sides]))
            if pairs is None or pairs.tobytes() in self.tried or self.is_within_gap(self.relaxed.bounds[0]):
                return
            now = self.assess(pairs)

    def _linear_step(self, now: Candidate, rows: Ints) -> Ints | None:
        """A knapsack problem: at most one change in each state, with the rows kept to first order."""
        problem, mdp, added = self.problem, self.problem.mdp, self.problem.added
        time = mdp.per_pair(now.point[now.pairs])

        def slopes(per_pair: Floats) -> Floats:
            own = replace(mdp, cost=mdp.counted(per_pair[: problem.pairs]))
            return time * np.nan_to_num(
                evaluate(Policy(own, now.pairs)).reduced_costs(), posinf=0.0, neginf=0.0
            )

        costs, effects = slopes(added.cost), np.array([slopes(row) for row in added.matrix[rows].toarray()])
        is_open = np.isin(np.arange(problem.pairs), np.setdiff1d(self.relaxation.allowed, now.pairs))
        is_open &= np.abs(costs) > self.solver.gap / 100 * abs(self.relaxed.objective)
        for order in self.orders:
            is_open &= order.keeping(now.pairs)
        if not len(swaps := np.flatnonzero(is_open)):
            return None
        waste = time[swaps] * self.relaxed.priced.reduced_costs()[swaps] / np.abs(costs[swaps])
        swaps, values = swaps[np.argsort(waste)[:SWAPS]], added.matrix[rows] @ now.point
        program = replace(
            Linear.empty().with_columns(len(swaps), 1.0, integer=True),
            cost=costs[swaps],
            offset=added.objective(now.point),
        )
        program = program.with_rows(effects[:, swaps], added.low[rows] - values, added.high[rows] - values)
        program = program.with_rows(mdp.incidence()[swaps].T, high=1.0)
        if (
            taken := replace(self.solver, gap=self.solver.gap / 4).run(program, np.ones(len(swaps))).primal
        ) is None:
            return None
        pairs = now.pairs.copy()
        pairs[mdp.owners[swaps[taken > 0.5]]] = swaps[taken > 0.5]
        return pairs

    def tidied(self, best: Candidate) -> Candidate:
        """Within its gap a solver may do anything in rare states. There the priced action is tried."""
        with progress.unlimited():
            for pairs in self._with_rare_states_priced(best):
                if (found := self.assess(pairs)).objective <= best.objective + 1e-12 * abs(best.objective):
                    return found
        return best

    def _with_rare_states_priced(self, best: Candidate) -> Iterator[Ints]:
        mdp, time = self.problem.mdp, best.evaluation.occupation
        losses = mdp.per_pair(time + 1e-12) * self.relaxed.priced.reduced_costs()
        is_other = ~np.isin(np.arange(len(losses)), best.pairs)
        directions = [order.direction(best.pairs) for order in self.orders]
        for share in (*10.0 ** np.arange(-3, -13, -1), 0.0):
            yield self.projected(
                np.where(is_other & mdp.per_pair(time > share * time.sum()), np.inf, losses), directions
            )

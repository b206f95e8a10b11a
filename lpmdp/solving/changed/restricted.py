"""The search for the best policy that does not randomise, and perhaps is monotone.

With 1 as the bound on each occupation, a solver's tolerance lets a rare state take any actions at all. So a
good policy is found first, from the prices. Its gap bounds each occupation, which makes the
mixed-integer program tight (binaries.py). Every policy is judged by its exact evaluation.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product

import numpy as np

from lpmdp import progress
from lpmdp.dp.evaluation import evaluate
from lpmdp.errors import ConvergenceError, InfeasibleError, SolverError
from lpmdp.mdp.chain import reached
from lpmdp.mdp.policy import Policy, least
from lpmdp.mdp.solution import FiniteEvaluation
from lpmdp.mdp.states import Floats, Ints, Mask
from lpmdp.solving.changed.binaries import Binaries, most_time
from lpmdp.solving.changed.continuous import Continuous
from lpmdp.solving.changed.monotone import Monotone
from lpmdp.solving.changed.problem import ChangedOptimum, Problem
from lpmdp.solving.changed.solver import SEARCH_SECONDS, Chosen

PRICE_STEPS, IMPROVEMENTS = 14, 4
"""In the search for a first policy: the most prices that are tried, and the improvement steps at each."""
ALL_ALONE, BEST_PAIRS = 500, 5
"""Up to so many pairs, each has a binary from the outset. With more, so many in each visited state."""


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
class Search:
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

    def _is_within_gap(self, lower: float) -> bool:
        return (
            self.best is not None
            and self.best.objective - lower <= self.solver.gap * abs(self.best.objective) + 1e-14
        )

    def optimum(self) -> ChangedOptimum:
        lower, source = self.relaxed.bounds[0], self.relaxed.bound_from
        for directions in product((1, -1), repeat=len(self.orders)):
            if not self._is_within_gap(lower):
                self._follow_prices(directions)
        if not self._is_within_gap(lower):
            lower, source = max(lower, self._branch_and_bound()), "search"
        assert self.best is not None
        best = self._tidied(self.best)
        return ChangedOptimum.of(
            best.evaluation,
            best.objective,
            lower,
            "lp" if source == "search" else self.relaxed.method,
            point=best.point,
            prices=None,
            lagrangian=self.relaxed.lagrangian,
            bound_from=source,
        )

    def _assess(self, pairs: Ints) -> Candidate:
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
            is_kept = np.isfinite(evaluation.cost) and not problem.breach(point)
            is_kept = is_kept and all(order.direction(pairs) for order in self.orders)
            self.tried[key] = Candidate(
                evaluation, point, problem.added.objective(point) if is_kept else np.inf
            )
        return self.tried[key]

    # A first policy

    def _projected(self, losses: Floats, directions: Sequence[int]) -> Ints:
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
            found.append(self._assess(self._projected(weights * priced.reduced_costs(), directions)))
            if np.array_equal(found[-1].pairs, priced.policy.pairs):
                break
            priced = evaluate(Policy(mdp, found[-1].pairs))
        return min(found, key=lambda own: mdp.cost @ own.point[: len(mdp.cost)])

    def _follow_prices(self, directions: Sequence[int]) -> None:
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

    # The integer program

    def _branch_and_bound(self) -> float:
        """The solver's bound. Where its policy is not borne out, groups are split, or else it is cut off."""
        problem, mdp, first = self.problem, self.problem.mdp, self.best
        slack = np.inf if first is None else (first.objective - self.relaxed.bounds[0]) * (1 + 1e-6)
        most, lower = most_time(mdp, self.relaxed.priced, slack), -np.inf
        cuts: list[Ints] = []
        alone = self._likely(
            self.relaxed.point[: problem.pairs] + (first.point[: problem.pairs] if first else 0.0)
        )
        alone |= problem.uses_chosen or problem.pairs <= ALL_ALONE
        with progress.time_limit(None if progress.is_timed() else SEARCH_SECONDS):
            while True:
                binaries, best = Binaries(problem, self.orders, most, alone), self.best
                start = binaries.start(best.point, best.pairs) if best else None
                answer = self.solver.run(binaries.without(cuts), binaries.units, start)
                if "infeasible" in answer.status and best:
                    return best.objective
                lower = lower if answer.bound is None else max(lower, answer.bound)
                if answer.primal is None:
                    break
                occupation = answer.primal[: problem.pairs].clip(0)
                losses = mdp.per_pair(np.add.reduceat(occupation, mdp.offsets[:-1])) - occupation
                losses += 1e-9 * binaries.ruled_out(answer.primal) + 1e-15 * self._order_of_loss
                with progress.unlimited():
                    found = self._assess(self._projected(losses, binaries.directions(answer.primal)))
                is_cut_short = answer.status != "optimal" or progress.seconds_left() < 2 * answer.seconds
                if self._is_within_gap(lower) or is_cut_short:
                    break
                if (more := self._likely(occupation) & ~alone).any():
                    alone = alone | more
                else:
                    cuts.append(found.pairs[reached(found.evaluation.policy.rates, mdp.starts)])
                    alone = alone | np.isin(np.arange(problem.pairs), cuts[-1])
        if self.best is None:
            raise self._failure(answer.status)
        return lower

    @cached_property
    def _order_of_loss(self) -> Ints:
        """Each pair's place in its state by reduced cost, from 0."""
        mdp = self.problem.mdp
        order = np.lexsort((self.relaxed.priced.reduced_costs(), mdp.owners))
        return np.argsort(order) - mdp.per_pair(mdp.offsets[:-1])

    def _likely(self, occupation: Floats) -> Mask:
        """The pairs that an occupation uses, and the few best of their states."""
        mdp, used = self.problem.mdp, occupation > 1e-9 * occupation.sum()
        return used | (
            mdp.per_pair(np.logical_or.reduceat(used, mdp.offsets[:-1])) & (self._order_of_loss < BEST_PAIRS)
        )

    def _failure(self, status: str) -> Exception:
        kind, where = "monotone" if self.orders else "deterministic", f"on {self.problem.mdp.size:,} states"
        if "infeasible" in status:
            return InfeasibleError(
                f"No {kind} policy meets the constraints {where}, although one that is not restricted does. "
                "Relax the constraints, or drop the restriction."
            )
        return SolverError(
            f"Solver {self.solver} found no {kind} policy that meets the constraints {where} (status: "
            f"{status}). Give a longer time limit, or relax the constraints."
        )

    # The answer

    def _tidied(self, best: Candidate) -> Candidate:
        """Within its gap a solver may do anything in rare states. There the priced action is tried."""
        with progress.unlimited():
            for pairs in self._with_rare_states_priced(best):
                if (found := self._assess(pairs)).objective <= best.objective + 1e-12 * abs(best.objective):
                    return found
        return best

    def _with_rare_states_priced(self, best: Candidate) -> Iterator[Ints]:
        mdp, time = self.problem.mdp, best.evaluation.occupation
        losses = mdp.per_pair(time + 1e-12) * self.relaxed.priced.reduced_costs()
        is_other = ~np.isin(np.arange(len(losses)), best.pairs)
        directions = [order.direction(best.pairs) for order in self.orders]
        for share in (*10.0 ** np.arange(-3, -13, -1), 0.0):
            yield self._projected(
                np.where(is_other & mdp.per_pair(time > share * time.sum()), np.inf, losses), directions
            )

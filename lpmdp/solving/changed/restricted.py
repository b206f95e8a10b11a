"""The search for the best policy that does not randomise, and perhaps is monotone.

With 1 as the bound on each occupation, a solver's tolerance lets a rare state take any actions at all. So a
good policy is found first, from the prices (candidates.py). Its gap bounds each occupation, which makes the
mixed-integer program tight (binaries.py). Every policy is judged by its exact evaluation.
"""

from functools import cached_property
from itertools import product

import numpy as np

from lpmdp import progress
from lpmdp.errors import InfeasibleError, SolverError
from lpmdp.mdp.chain import reached
from lpmdp.mdp.states import Floats, Ints, Mask
from lpmdp.solving.changed.binaries import Binaries, most_time
from lpmdp.solving.changed.candidates import Candidates
from lpmdp.solving.changed.problem import ChangedOptimum
from lpmdp.solving.changed.solver import SEARCH_SECONDS

ALL_ALONE, BEST_PAIRS = 500, 5
"""Up to so many pairs, each has a binary from the outset. With more, so many in each visited state."""


class Search(Candidates):
    def optimum(self) -> ChangedOptimum:
        lower, source = self.relaxed.bounds[0], self.relaxed.bound_from
        for directions in product((1, -1), repeat=len(self.orders)):
            if not self.is_within_gap(lower):
                self.follow_prices(directions)
        if not self.is_within_gap(lower):
            self.follow_slopes()
        if not self.is_within_gap(lower):
            lower, source = max(lower, self._branch_and_bound()), "search"
        assert self.best is not None
        best = self.tidied(self.best)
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
                    found = self.assess(self.projected(losses, binaries.directions(answer.primal)))
                is_cut_short = answer.status != "optimal" or progress.seconds_left() < 2 * answer.seconds
                if self.is_within_gap(lower) or is_cut_short:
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

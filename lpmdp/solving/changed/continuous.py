"""The optimum of a changed problem without integer variables, in every state however rare.

A solver's answer to the textbook LP says nothing of the states whose time is below its tolerance. So the
added rows are priced, as side constraints are, and the priced MDP gives the action in every state. With many
rows that would take too many rounds. The policy is then the solver's, and the priced MDP fills in the rest.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy.sparse import csr_array

from lpmdp import progress
from lpmdp.dp.evaluation import evaluate
from lpmdp.errors import ConvergenceError, EndlessError, InfeasibleError, SolverError
from lpmdp.lp.constraints import Variables, generate_columns
from lpmdp.lp.highs import Answer
from lpmdp.lp.limits import Limit, with_prices
from lpmdp.mdp.bellman import allowed_width
from lpmdp.mdp.chain import route_to
from lpmdp.mdp.model import FiniteMDP
from lpmdp.mdp.policy import Policy, least
from lpmdp.mdp.solution import FiniteEvaluation, FiniteSolution
from lpmdp.mdp.states import Floats, Ints, Mask
from lpmdp.solving.changed.problem import AGREEMENT, ChangedOptimum, Problem
from lpmdp.solving.constrained import gaining_cycle, limited, mixed_policies

FEW = 25
"""The most rows that are priced in rounds."""
SEEN = 1e-9
"""A solver's share of time in a state means nothing below this."""

Solve = Callable[[FiniteMDP, float], FiniteSolution]
"""Finds an unconstrained optimum to a tolerance."""


@dataclass(frozen=True, eq=False)
class Continuous:
    problem: Problem
    solve: Solve
    tolerance: float
    is_bound: bool = False
    """The optimum is wanted only as a bound, so no stationary policy need attain it."""

    @cached_property
    def _unforced(self) -> Mask:
        """The pairs that no row holds at 0."""
        return self.problem.added.forced().upper[: self.problem.pairs] > 0

    @cached_property
    def _barred(self) -> Mask:
        """The states in which no time may be spent: each pair is held at 0, or can lead to such a state."""
        mdp, barred = self.problem.mdp, np.zeros(self.problem.mdp.size, dtype=bool)
        if self._unforced.all():
            return barred
        while True:
            usable = self._unforced & (mdp.matrix @ barred == 0)
            if ((now := ~np.logical_or.reduceat(usable, mdp.offsets[:-1]) & ~mdp.ended) == barred).all():
                return barred
            barred = now

    @cached_property
    def allowed(self) -> Ints:
        """The pairs that a policy may take. A state that is barred needs some too."""
        mdp, allowed = self.problem.mdp, self._unforced
        if self._barred.any():
            allowed = allowed & ((mdp.matrix @ self._barred == 0) | mdp.per_pair(self._barred))
        return np.flatnonzero(allowed | mdp.per_pair(~np.logical_or.reduceat(allowed, mdp.offsets[:-1])))

    @cached_property
    def _mdp(self) -> FiniteMDP:
        """With the objective's costs. The process may rest only where it could before."""
        mdp = self.problem.mdp
        cost = mdp.counted(self.problem.added.cost[: self.problem.pairs])
        return replace(mdp, cost=cost, may_rest=mdp.free & (cost == 0) if mdp.criterion.ends else None)

    @cached_property
    def sides(self) -> list[tuple[int, int]]:
        """Each row that can hold the occupation back, with 1 for its upper bound or -1 for its lower."""
        added, mdp = self.problem.added.forced(), self.problem.mdp
        usable = self.problem.is_pair.copy()
        usable[: self.problem.pairs] = self._unforced
        terms, (least_other, most_other) = (
            added.matrix[:, usable],
            added.fixing(self.problem.is_pair, 0.0).ranges(),
        )
        if not usable.any():
            return []
        time = np.inf if mdp.criterion.ends else mdp.criterion.span
        greatest = {side: (side * terms).max(axis=1).toarray().ravel() for side in (1, -1)}
        with np.errstate(invalid="ignore"):  # A side that is infinite is left out below.
            room = {1: added.high - most_other, -1: least_other - added.low}
        return [
            (row, side)
            for side, bounds in ((1, added.high), (-1, added.low))
            for row in np.flatnonzero((np.diff(terms.indptr) > 0) & np.isfinite(bounds)).tolist()
            if (greatest[side][row] * time if greatest[side][row] > 0 else 0.0) > room[side][row]
        ]

    @property
    def needs_solver(self) -> bool:
        added = self.problem.added
        least_values, most_values = added.forced().ranges()
        is_broken = (least_values > added.high).any() or (most_values < added.low).any()
        return bool(len(self.sides) > FEW or self.problem.variables.any() or is_broken)

    def optimum(self, answer: Answer | None, guess: Floats | None = None) -> ChangedOptimum:
        """`answer` is the solver's, unless none is needed. `guess` is roughly the prices of the rows."""
        sides = self.sides if answer is None or len(self.sides) <= FEW else self._binding(answer)
        if answer is None:
            return self._refined(sides, guess)
        if len(sides) <= FEW:
            with suppress(ConvergenceError, InfeasibleError):
                return self._refined(sides, guess if answer.duals is None else answer.duals, answer)
        return self.implied(answer)

    def _binding(self, answer: Answer) -> list[tuple[int, int]]:
        assert answer.primal is not None
        added = self.problem.added
        values, sizes = added.matrix @ answer.primal, abs(added.matrix) @ np.abs(answer.primal)
        slack = {1: added.high - values, -1: values - added.low}
        return [(row, side) for row, side in self.sides if slack[side][row] <= 1e-2 * sizes[row]]

    def _limits(self, sides: list[tuple[int, int]]) -> list[Limit]:
        problem, criterion = self.problem, self.problem.mdp.criterion
        limits = []
        for row, side in sides:
            terms = problem.added.matrix[[row]].toarray()[0, : problem.pairs]
            bound = (problem.added.high if side > 0 else problem.added.low)[row]
            name = f"the constraint {problem.row_names[row]}"
            limits.append(
                Limit(name, problem.mdp.counted(terms * criterion.span), bound, side, criterion.ends)
            )
        if self._barred[problem.mdp.starts].any():
            outside = problem.mdp.per_pair(self._barred) * 1.0
            limits.append(Limit("out of the states that are ruled out", outside, 0.0, 1, criterion.ends))
        return limits

    def _refined(
        self, sides: list[tuple[int, int]], guess: Floats | None, answer: Answer | None = None
    ) -> ChangedOptimum:
        problem, added, limits = self.problem, self.problem.added, self._limits(sides)
        rows, signs = np.array(sides, dtype=int).reshape(-1, 2).T
        own = [replace(limit, values=limit.values[self.allowed]) for limit in limits]
        mdp, closer = limited(self._mdp.with_only(self.allowed), own), max(self.tolerance / 20, 1e-12)
        excess = np.zeros((len(limits), problem.variables.sum()))
        excess[: len(rows)] = signs[:, None] * added.matrix[rows][:, problem.variables].toarray()
        usable = np.isin(np.arange(len(added.cost)), np.flatnonzero(self._unforced))
        alone = (abs(added.matrix) @ usable == 0) & (abs(added.matrix) @ problem.variables > 0)
        first = None if guess is None or len(limits) > len(rows) else np.maximum(-signs * guess[rows], 0.0)
        variables = Variables(added.part(alone, problem.variables), excess)
        mixture = generate_columns(
            mdp,
            own,
            lambda priced: self.solve(priced, closer),
            gaining_cycle,
            self.tolerance,
            first,
            variables,
        )
        if not mixture.converged:
            raise progress.OutOfTime("pricing the constraints")
        others = np.clip(0.0, added.lower, added.upper)
        others[problem.variables] = mixture.values
        lagrangian = self._lifted(mixture.priced[-1], with_prices(self._mdp, limits, mixture.prices).cost)
        prices = np.zeros(len(added.low)) if answer is None or answer.duals is None else answer.duals * alone
        np.add.at(prices, rows, -signs * mixture.prices[: len(rows)])
        is_free = (added.lower < added.upper)[problem.variables].any()
        optimum = partial(
            ChangedOptimum.of,
            lower=mixture.lower,
            method=mixture.priced[-1].method,
            prices=prices + self._forcing_prices(lagrangian),
            lagrangian=lagrangian,
            bound_from="variables" if is_free else "proof",
        )
        for policy in mixed_policies(mdp, mixture):
            evaluation = evaluate(self._on_all_pairs(policy))
            point = problem.at(evaluation, others)
            objective = added.objective(point)
            rounding = 1e-12 * float(np.abs(added.cost) @ np.abs(point))
            width = max(allowed_width(lagrangian.policy, objective, self.tolerance), rounding)
            is_kept = np.isfinite(evaluation.cost) and not problem.breach(point)
            if is_kept and abs(objective - mixture.lower) <= width:
                return optimum(evaluation, objective, point=point)
        if self.is_bound:
            return optimum(evaluation, mixture.cost, point=point)
        raise ConvergenceError(
            "The optimum of the changed model mixes policies, and lpmdp found no stationary policy that "
            "does the same. They may settle in different recurrent classes: use discounting, or change the "
            "constraints."
        )

    def _on_all_pairs(self, policy: Policy) -> Policy:
        mdp, mixture = self.problem.mdp, policy.mixture
        if mixture is not None:
            mixture = csr_array(
                (mixture.data, self.allowed[mixture.indices], mixture.indptr), (mdp.size, len(mdp.cost))
            )
        return Policy(mdp, self.allowed[policy.pairs], mixture)

    def _lifted(self, found: FiniteSolution, cost: Floats) -> FiniteSolution:
        """An optimum among the allowed pairs, as a policy of the MDP that has all pairs, with these costs."""
        return replace(found, policy=Policy(replace(self._mdp, cost=cost), self.allowed[found.policy.pairs]))

    def priced_optimum(self, cost: Floats) -> FiniteSolution:
        """The best policy among the allowed pairs under other costs, and with no rows."""
        cost = self._mdp.counted(cost)
        return self._lifted(
            self.solve(replace(self._mdp, cost=cost).with_only(self.allowed), self.tolerance), cost
        )

    def _forcing_prices(self, lagrangian: FiniteEvaluation) -> Floats:
        """For a row that holds pairs at 0: the most that one of them would gain, for each unit of the row."""
        added, pairs = self.problem.added, self.problem.pairs
        prices = np.zeros(len(added.low))
        if self._unforced.all():
            return prices
        gains, terms = (
            np.where(self._unforced, 0.0, -lagrangian.reduced_costs()).clip(0),
            added.matrix[:, :pairs].tocoo(),
        )
        least_value, most_value = added.ranges()
        for side, is_forcing in ((1, least_value >= added.high), (-1, most_value <= added.low)):
            own = np.zeros(len(prices))
            np.maximum.at(own, terms.row, gains[terms.col] / (side * terms.data))
            prices -= side * own * is_forcing
        return prices

    def implied(self, answer: Answer) -> ChangedOptimum:
        """The policy that a solver's occupation implies, if its exact occupation bears the solver out."""
        assert answer.primal is not None
        problem, added, mdp, given = self.problem, self.problem.added, self.problem.mdp, answer.primal
        duals = np.zeros(len(added.low)) if answer.duals is None else answer.duals
        with np.errstate(invalid="ignore"):
            duals = np.where(np.isfinite(bounds := np.where(duals > 0, added.low, added.high)), duals, 0.0)
        reduced, constant = added.cost - added.matrix.T @ duals, float(duals[duals != 0] @ bounds[duals != 0])
        spread = 0.0 if mdp.criterion.ends else constant / mdp.criterion.span
        has_prices = answer.duals is not None
        try:
            lagrangian = self.priced_optimum(reduced[: problem.pairs] + spread)
        except EndlessError:  # At rough prices a cycle may gain.
            lagrangian, has_prices = self.priced_optimum(mdp.cost), False

        occupation = given[: problem.pairs].clip(0) * self._unforced
        time = mdp.per_pair(np.add.reduceat(occupation, mdp.offsets[:-1]))
        weights = np.where((time > SEEN * occupation.sum()) & (occupation > 1e-7 * time), occupation, 0.0)
        seen, rest = np.add.reduceat(weights, mdp.offsets[:-1]) > 0, lagrangian.policy.pairs
        if mdp.criterion.has_gain and seen.any():
            is_allowed = np.isin(np.arange(problem.pairs), self.allowed)
            routed = route_to(mdp, np.where(seen, least(mdp, -weights), rest), seen, is_allowed)
            rest = rest if routed is None else routed
        evaluation = evaluate(Policy.from_weights(mdp, weights, rest))
        point, claimed = problem.at(evaluation, given), added.objective(given)
        objective = added.objective(point)
        fault = problem.breach(point) if problem.has_finite_totals(evaluation) else "a total is infinite"
        if not abs(objective - claimed) <= AGREEMENT * abs(claimed) + 1e-9:
            fault = fault or f"the objective is {abs(objective):.8g} in size, not {abs(claimed):.8g}"
        if fault:
            raise SolverError(
                f"The solver's answer is not the occupation of its own policy: {fault}. Tighten the solver's "
                "tolerances or use a smaller truncation. Under average cost, the start must also lead to the "
                "states that the answer uses."
            )
        lower, source = claimed, "search"
        if has_prices:
            others = added.offset + float(reduced[problem.pairs :] @ given[problem.pairs :])
            lower = lagrangian.bounds[0] + others + (constant if mdp.criterion.ends else 0.0)
            source = "variables" if problem.variables.any() else "proof"
        return ChangedOptimum.of(
            evaluation,
            objective,
            lower,
            "lp",
            point=point,
            prices=None if answer.duals is None else answer.duals,
            lagrangian=lagrangian,
            bound_from=source,
            unresolved=~seen,
        )

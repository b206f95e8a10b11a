"""Side constraints, by column generation over policies (Dantzig and Wolfe's decomposition).

The occupation measures of policies are the corners of the LP's feasible set. A small master LP mixes the
policies found so far and prices each constraint. An unconstrained solve, at the cost plus those prices,
then finds a better corner or proves that there is none:

    optimum of (cost + price . excess)  <=  constrained optimum  <=  cost of the master's mixture.

The all-states form cannot carry the constraints itself, since its injected flow would bias their means.

Under total cost the feasible set also has rays: a cycle can be gone round any number of times. A cycle that
gains at the current prices joins the master as a column whose weight has no limit.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import linprog

from lpmdp import progress
from lpmdp.errors import ConvergenceError, EndlessError, InfeasibleError
from lpmdp.mdp.bellman import EPSILON, allowed_width
from lpmdp.mdp.model import FiniteMDP
from lpmdp.mdp.solution import FiniteSolution
from lpmdp.mdp.states import Floats

PENALTIES = (1e1, 1e3, 1e5, 1e7, 1e9, 1e11, 1e13)
"""The most that a violation is charged, in turn, in units of the cost over the measure's size."""
ROUNDS = 300
FEASIBLE = 1e-10
CYCLE_MARGIN = 1e-11
"""The master understates a cycle's cost by this share, so that at its prices the cycle is not free."""

Solve = Callable[[FiniteMDP], FiniteSolution]
FindCycle = Callable[[FiniteMDP], Floats]
"""Gives the share of time in each pair of a cycle that gains."""


@dataclass(frozen=True, eq=False)
class Limit:
    """side * (mean or total of `values` - `bound`) <= 0."""

    text: str
    values: Floats
    bound: float
    side: int
    is_total: bool = False

    @property
    def excess(self) -> Floats:
        """For each pair. Its expected value must not exceed `budget`."""
        return self.side * (self.values - self._spread)

    @property
    def budget(self) -> float:
        return self.side * (self.bound - self._spread)

    @property
    def _spread(self) -> float:
        """Shares of time sum to 1, so a mean's bound can be taken from each pair. A total's cannot."""
        return 0.0 if self.is_total else self.bound

    @property
    def rounding(self) -> Floats:
        """How far `excess` may be off: the bound was a decimal, and each value a sum over transitions."""
        return 8 * EPSILON * (np.abs(self.values) + abs(self._spread))

    def __str__(self) -> str:
        return self.text


@dataclass(frozen=True, eq=False)
class Mixture:
    priced: list[FiniteSolution]
    """The answers of the unconstrained solves. The last is at `prices`."""
    prices: Floats
    weights: Floats
    """The share of each answer's policy. Empty if no mixture is known that meets the constraints."""
    cost: float
    converged: bool
    lower: float
    """The Lagrangian's lower bound holds at any prices, even from a solve that was cut short."""
    circling: Floats
    """The further time in each pair that is spent going round cycles."""


def credit(limits: Sequence[Limit], prices: Floats) -> float:
    """What the Lagrangian takes off the optimum of `with_prices`, rounded up."""
    worth = prices * [limit.budget for limit in limits]
    return float(worth.sum() + 8 * EPSILON * np.abs(worth).sum())


def with_prices(mdp: FiniteMDP, limits: Sequence[Limit], prices: Sequence[float] | Floats) -> FiniteMDP:
    """The Lagrangian. A measure is a mean, so under discounting its price is spread over 1 / alpha.

    Each charge is rounded down, so that a lower bound survives however large the prices are.
    """
    extra = sum(price * (limit.excess - limit.rounding) for price, limit in zip(prices, limits, strict=True))
    cost = mdp.cost + extra / mdp.criterion.span
    return replace(mdp, cost=cost - EPSILON * np.abs(cost))


def generate_columns(
    mdp: FiniteMDP, limits: Sequence[Limit], solve: Solve, find_cycle: FindCycle, tolerance: float
) -> Mixture:
    """The optimal mixture or, when time is up, the best one so far."""
    master = _Master(mdp, limits, solve, find_cycle)
    try:
        return master.optimise(tolerance)
    except ConvergenceError:
        if not (master.answers and progress.out_of_time()):
            raise
    return master.best_so_far()


class _Master:
    """The policies found so far. Each has a column: its cost, then its excess over each limit."""

    def __init__(self, mdp: FiniteMDP, limits: Sequence[Limit], solve: Solve, find_cycle: FindCycle) -> None:
        self.mdp, self.limits, self.solve, self.find_cycle = mdp, limits, solve, find_cycle
        self.table = np.array([mdp.cost * mdp.criterion.span, *(limit.excess for limit in limits)])
        self.answers: list[FiniteSolution] = []
        self.columns: list[Floats] = []
        self.budgets = np.array([0.0, *(limit.budget for limit in limits)])
        self.cycles: list[Floats] = []
        self.prices, self.lower = np.zeros(len(limits)), -np.inf
        self.least_unit = 0.0

    def optimise(self, tolerance: float) -> Mixture:
        self._add(self.mdp)
        try:
            return self._rounds(tolerance)
        except ConvergenceError:
            if progress.out_of_time():
                raise
        # Meeting the constraints may cost so much more that the first policy's cost is no unit for it.
        self.least_unit = 1e-3 * float(np.abs(self.table[0]).max())
        return self._rounds(tolerance)

    def _rounds(self, tolerance: float) -> Mixture:
        penalties = list(PENALTIES)
        for _ in range(ROUNDS):
            weights, feasible, value, prices = self._mix(penalties[0])
            if not np.array_equal(prices, self.prices):
                self.prices = prices
                priced = with_prices(self.mdp, self.limits, prices)
                try:
                    last = self._add(priced)
                except EndlessError:
                    self.cycles.append(self.find_cycle(priced))
                    continue
                gap = max(value - last.cost + credit(self.limits, prices), 0.0)
                progress.report(
                    f"constraints, round {len(self.answers)} on {self.mdp.size:,} states: "
                    + (f"bounds {gap:.3g} apart" if feasible else "not yet met")
                )
                if gap > allowed_width(last.policy, value, tolerance / 10):
                    continue
            if feasible:
                return self._mixture(weights, value, converged=True)
            # If every policy has a positive priced excess, none is feasible. Or else the penalty was too low.
            free, unit = replace(self.mdp, cost=0 * self.mdp.cost), prices / prices.max()
            with suppress(ConvergenceError, EndlessError):
                if self.solve(with_prices(free, self.limits, unit)).bounds[0] > credit(self.limits, unit):
                    raise _infeasible(self.mdp, self.limits, self.solve)
            if not (penalties := penalties[1:]):
                raise ConvergenceError(
                    "The constraints could neither be met nor be proved infeasible. They may be at the very "
                    "edge of what is attainable: relax them a little."
                )
        raise ConvergenceError(
            f"The prices of the constraints were still changing after {ROUNDS} rounds. Raise the tolerance."
        )

    def best_so_far(self) -> Mixture:
        for penalty in PENALTIES if self.columns else ():
            with suppress(ConvergenceError):
                weights, feasible, value, _ = self._mix(penalty)
                if feasible:
                    return self._mixture(weights, value, converged=False)
        return self._mixture(np.zeros(0), np.nan, converged=False)

    def _mixture(self, weights: Floats, cost: float, converged: bool) -> Mixture:
        """The cycles' weights come first."""
        rounds, shares = np.split(weights, [len(self.cycles)])
        circling = sum(map(np.multiply, rounds, self.cycles), np.zeros(len(self.mdp.cost)))
        return Mixture(self.answers, self.prices, shares, cost, converged, self.lower, circling)

    def _add(self, priced: FiniteMDP) -> FiniteSolution:
        self.answers.append(answer := self.solve(priced))
        self.lower = max(self.lower, answer.bounds[0] - credit(self.limits, self.prices))
        if not answer.converged:
            raise ConvergenceError("A solve at the constraints' prices was cut short. Allow more time.")
        self.columns.append(self.table[:, answer.policy.pairs] @ answer.occupation - self.budgets)
        return answer

    def _mix(self, penalty: float) -> tuple[Floats, bool, float, Floats]:
        """The weights, whether they meet the constraints, the objective and the prices."""
        units = np.maximum(np.abs(self.columns[0]), [0.0, *(abs(limit.bound) for limit in self.limits)])
        units[0] = max(units[0] or np.abs(self.columns)[:, 0].max(), self.least_unit)
        units[0] = units[0] or np.abs(self.table[0]).max()
        units[units == 0] = 1.0
        cycles = [self.table @ shares for shares in self.cycles]
        columns = np.array([*cycles, *self.columns]).T / units[:, None]
        columns[0, : len(cycles)] *= 1 - CYCLE_MARGIN
        weights, violation, value, duals = _master(columns, len(cycles), penalty)
        return weights, violation <= FEASIBLE, value * units[0], duals * units[0] / units[1:]


def _master(columns: Floats, cycles: int, penalty: float) -> tuple[Floats, float, float, Floats]:
    """The weights, the total violation, the objective and the prices. Row 0 of `columns` is the cost."""
    count, policies = len(columns) - 1, columns.shape[1]
    result = linprog(
        np.append(columns[0], np.full(count, penalty)),
        A_ub=np.hstack([columns[1:], -np.eye(count)]),
        b_ub=np.zeros(count),
        A_eq=[np.append(np.arange(policies) >= cycles, np.zeros(count))],
        b_eq=[1.0],
        options={"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10},
    )
    if not result.success:
        raise ConvergenceError(
            f"The master LP of the constraints failed: {result.message} Rescale the measures."
        )
    return (
        result.x[:policies],
        float(result.x[policies:].sum()),
        result.fun,
        np.maximum(-result.ineqlin.marginals, 0),
    )


def _infeasible(mdp: FiniteMDP, limits: Sequence[Limit], solve: Solve) -> Exception:
    def best_alone(limit: Limit) -> float:
        try:
            return solve(replace(mdp, cost=limit.side * limit.values / mdp.criterion.span)).cost * limit.side
        except EndlessError:
            return -np.inf * limit.side

    bests = [best_alone(limit) for limit in limits]
    if progress.out_of_time():
        return InfeasibleError(f"No policy keeps {' and '.join(map(str, limits))}. Relax the constraints.")
    for limit, best in zip(limits, bests, strict=True):
        if len(limits) == 1 or limit.side * (best - limit.bound) > FEASIBLE * abs(limit.bound):
            return InfeasibleError(
                f"No policy keeps {limit}: the best attainable is {_apart(best, limit.bound)}. "
                "Relax that constraint."
            )
    alone = "; ".join(
        f"{limit} (the best attainable alone is {best:.6g})"
        for limit, best in zip(limits, bests, strict=True)
    )
    return InfeasibleError(f"No policy meets these constraints together: {alone}. Relax one of them.")


def _apart(value: float, bound: float) -> str:
    """`value`, with enough digits to tell it from `bound`."""
    digits = next((d for d in range(6, 17) if f"{value:.{d}g}" != f"{bound:.{d}g}"), 17)
    return f"{value + 0.0:.{digits}g}"

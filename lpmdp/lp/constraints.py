"""Side constraints, by column generation over policies (Dantzig and Wolfe's decomposition).

The occupation measures of policies are the corners of the LP's feasible set. A small master LP mixes the
policies found so far and prices each constraint. An unconstrained solve, at the cost plus those prices,
then finds a better corner or proves that there is none:

    optimum of (cost + price . excess)  <=  constrained optimum  <=  cost of the master's mixture.

The all-states form cannot carry the constraints itself, since its injected flow would bias their means.

On a large model, policy iteration is helped by newton.py, which proposes policies and prices.

Under total cost the feasible set also has rays: a cycle can be gone round any number of times. A cycle that
gains at the current prices joins the master as a column whose weight has no limit.

Variables that a user has added to the LP stay in the master, with the rows that hold only them.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import scipy
from scipy.sparse import block_array, csr_array, eye_array

from lpmdp import progress
from lpmdp.dp.evaluation import is_broad, occupation
from lpmdp.errors import ConvergenceError, EndlessError
from lpmdp.lp.limits import FEASIBLE, Limit, Solve, credit, infeasible, with_prices
from lpmdp.lp.linear import Linear
from lpmdp.lp.newton import newton_step
from lpmdp.mdp.bellman import allowed_width
from lpmdp.mdp.model import FiniteMDP, Hints
from lpmdp.mdp.policy import Policy
from lpmdp.mdp.solution import FiniteSolution
from lpmdp.mdp.states import Floats, Ints, Mask

PENALTIES = (1e1, 1e3, 1e5, 1e7, 1e9, 1e11, 1e13)
"""The most that a violation is charged, in turn, in units of the cost over the measure's size."""
ROUNDS = 300
LARGE = 1000
"""With more states than this, solves are dear enough to be saved by Newton steps."""
NEAR, RADIUS, MISSES = 0.3, 0.1, 3
"""Leaps begin when the bounds are `NEAR`, relative to the cost. The first moves the prices by at most
`RADIUS` of themselves. They end after `MISSES` in a row that do not halve the gap."""
CYCLE_MARGIN = 1e-11
"""The master understates a cycle's cost by this share, so that at its prices the cycle is not free."""

FindCycle = Callable[[FiniteMDP], Floats]
"""Gives the share of time in each pair of a cycle that gains."""


@dataclass(frozen=True, eq=False)
class Column:
    """A policy that the master may mix in, with what mixing needs of its `FiniteEvaluation`."""

    policy: Policy
    occupation: Floats
    lasting: Mask


@dataclass(frozen=True, eq=False)
class Variables:
    """Continuous variables beside the occupation."""

    program: Linear
    """Their costs, bounds and own rows, and the objective's constant."""
    excess: Floats
    """Limits by variables: what each adds to each limit's excess."""

    @classmethod
    def none(cls, limits: int) -> "Variables":
        return cls(Linear.empty(), np.zeros((limits, 0)))

    def worth(self, values: Floats, prices: Floats) -> float:
        """What they add to the Lagrangian."""
        return self.program.objective(values) + float(prices @ self.excess @ values)


@dataclass(frozen=True, eq=False)
class Mixture:
    priced: list[FiniteSolution]
    """The answers of the unconstrained solves. The last is at `prices`."""
    prices: Floats
    parts: list[Column]
    weights: Floats
    """The share of each part. Empty if no mixture is known that meets the constraints."""
    cost: float
    converged: bool
    lower: float
    """The Lagrangian's lower bound holds at any prices, even from a solve that was cut short."""
    circling: Floats
    """The further time in each pair that is spent going round cycles."""
    values: Floats
    """Those of the `Variables`."""


def generate_columns(
    mdp: FiniteMDP,
    limits: Sequence[Limit],
    solve: Solve,
    find_cycle: FindCycle,
    tolerance: float,
    guess: Floats | None = None,
    variables: Variables | None = None,
) -> Mixture:
    """The optimal mixture or, when time is up, the best one so far. `guess` is roughly the prices."""
    master = _Master(mdp, limits, solve, find_cycle, variables or Variables.none(len(limits)))
    try:
        return master.optimise(tolerance, guess)
    except progress.OutOfTime:
        if not master.answers:
            raise
    return master.best_so_far()


class _Master:
    """The policies found so far. Each has a column: its cost, then its excess over each limit."""

    def __init__(
        self,
        mdp: FiniteMDP,
        limits: Sequence[Limit],
        solve: Solve,
        find_cycle: FindCycle,
        variables: Variables,
    ) -> None:
        self.variables, self.values = variables, np.zeros(len(variables.program.cost))
        """The variables' values are those of the last master LP."""
        self.mdp, self.limits, self.solve, self.find_cycle = mdp, limits, solve, find_cycle
        self.table = np.array([mdp.cost * mdp.criterion.span, *(limit.excess for limit in limits)])
        self.answers: list[FiniteSolution] = []
        self.parts: list[Column] = []
        self.columns: list[Floats] = []
        self.budgets = np.array([0.0, *(limit.budget for limit in limits)])
        self.cycles: list[Floats] = []
        self.prices, self.lower = np.zeros(len(limits)), -np.inf
        self.least_unit = 0.0
        self.is_large = mdp.size > LARGE and not (mdp.criterion.ends or len(self.values))

    def optimise(self, tolerance: float, guess: Floats | None) -> Mixture:
        if self.is_large and guess is not None and guess.any():
            self.prices = guess
            self._add(with_prices(self.mdp, self.limits, guess))
            if mixture := self._newton_steps(tolerance):
                return mixture
            self.prices = np.zeros(len(self.limits))
        self._add(self.mdp)
        with suppress(ConvergenceError):
            return self._rounds(tolerance)
        # Meeting the constraints may cost so much more that the first policy's cost is no unit for it.
        self.least_unit = 1e-3 * float(np.abs(self.table[0]).max())
        return self._rounds(tolerance)

    def _rounds(self, tolerance: float) -> Mixture:
        penalties, near = list(PENALTIES), NEAR
        for _ in range(ROUNDS):
            try:
                weights, violation, value, prices = self._mix(penalties[0])
            except _UnboundedError:  # A variable gains more from a violation than it is charged.
                if penalties := penalties[1:]:
                    continue
                raise
            feasible = not violation
            if not np.array_equal(prices, self.prices):
                self.prices = prices
                priced = with_prices(self.mdp, self.limits, prices)
                try:
                    last = self._add(priced)
                except EndlessError:
                    self.cycles.append(self.find_cycle(priced))
                    continue
                gap = self._gap(value, violation)
                # A penalty that is plainly too low need not be followed to its optimum.
                hopeless = violation / 2 if self.is_large and penalties[1:] else 0.0
                if gap > max(allowed_width(last.policy, value, tolerance / 10), hopeless):
                    if feasible and self.is_large and last.method == "pi" and gap < near * abs(value):
                        near = gap / abs(value) / 10
                        if mixture := self._newton_steps(tolerance):
                            return mixture
                    continue
            if feasible:
                return self._mixture(weights, value, converged=True)
            # If every policy has a positive priced excess, none is feasible. Or else the penalty was too low.
            free, unit = replace(self.mdp, cost=0 * self.mdp.cost), prices / prices.max()
            with suppress(ConvergenceError, EndlessError):
                least = self.solve(with_prices(free, self.limits, unit)).bounds[0]
                if least > credit(self.limits, unit) and not self.variables.excess.any():
                    raise infeasible(self.mdp, self.limits, self.solve)
            if not (penalties := penalties[1:]):
                raise ConvergenceError(
                    "The constraints could neither be met nor be proved infeasible. They may be at the very "
                    "edge of what is attainable: relax them a little."
                )
        raise ConvergenceError(
            f"The prices of the constraints were still changing after {ROUNDS} rounds. Raise the tolerance."
        )

    def _newton_steps(self, tolerance: float) -> Mixture | None:
        """From prices near the best, follow `newton_step` for as long as that narrows the bounds quickly."""
        radius, narrowest, misses = RADIUS, np.inf, 0
        shares = self.answers[-1].occupation
        with suppress(ConvergenceError):
            while misses < MISSES:
                radius *= 3 * self._newton_step(shares, radius)
                radius = float(np.clip(radius, 1e-7, 0.5))
                last = self._add(with_prices(self.mdp, self.limits, self.prices))
                weights, violation, value, _ = self._mix(PENALTIES[2])
                gap = self._gap(value, violation)
                if not violation and gap <= allowed_width(last.policy, value, tolerance / 10):
                    return self._mixture(weights, value, converged=True)
                misses, narrowest = 0 if gap < narrowest / 2 else misses + 1, min(gap, narrowest)
                used = np.flatnonzero(weights > 0)
                shares = np.sum([weights[k] * self.parts[k].occupation for k in used], axis=0)
        return None

    def _newton_step(self, shares: Floats, radius: float) -> float:
        """Change the prices by up to `radius` of themselves, and return how much of that room was used."""
        last, excesses = self.answers[-1], self.table[1:]
        usual = (abs(last.cost) or 1.0) / np.array([np.abs(excess).max() or 1.0 for excess in excesses])
        reach = radius * np.maximum(self.prices, usual)
        means, lowest = self.columns[-1][1:], -np.minimum(reach, self.prices)
        step, policies = newton_step(last, excesses, means, shares, lowest, reach)
        nearby = replace(self.mdp, hints=Hints(self.mdp.hints.reference, occupation=last.occupation))
        for pairs in policies:
            self._offer(pairs, occupation(Policy(nearby, pairs), is_broad(nearby)), last.lasting)
        self.prices = self.prices + step
        return float(np.abs(step / reach).max())

    def _gap(self, value: float, violation: float) -> float:
        """How far the master's objective is above the last Lagrangian. This is reported as progress."""
        gap = max(value - self.answers[-1].cost + self._credit(), 0.0)
        progress.report(
            f"constraints, round {len(self.answers)} on {self.mdp.size:,} states: "
            + ("not yet met" if violation else f"bounds {gap:.3g} apart")
        )
        return gap

    def _credit(self) -> float:
        """What the Lagrangian takes off the priced optimum. It holds for variables at the master's prices."""
        return credit(self.limits, self.prices) - self.variables.worth(self.values, self.prices)

    def best_so_far(self) -> Mixture:
        for penalty in PENALTIES if self.columns else ():
            with suppress(ConvergenceError):
                weights, violation, value, _ = self._mix(penalty)
                if not violation:
                    return self._mixture(weights, value, converged=False)
        return self._mixture(np.zeros(0), np.nan, converged=False)

    def _mixture(self, weights: Floats, cost: float, converged: bool) -> Mixture:
        """The cycles' weights come first."""
        rounds, shares = np.split(weights, [len(self.cycles)])
        circling = sum(map(np.multiply, rounds, self.cycles), np.zeros(len(self.mdp.cost)))
        lower = self.answers[-1].bounds[0] - self._credit() if len(self.values) else self.lower
        return Mixture(
            self.answers, self.prices, self.parts, shares, cost, converged, lower, circling, self.values
        )

    def _add(self, priced: FiniteMDP) -> FiniteSolution:
        if self.is_large and self.answers and (last := self.answers[-1]).method == "pi":
            known = replace(
                priced.hints, actions=last.policy.actions, values=last.values, occupation=last.occupation
            )
            priced = replace(priced, hints=known)
        self.answers.append(answer := self.solve(priced))
        self.lower = max(self.lower, answer.bounds[0] - self._credit())
        if not answer.converged:
            raise progress.OutOfTime("pricing the constraints")
        self._offer(answer.policy.pairs, answer.occupation, answer.lasting)
        return answer

    def _offer(self, pairs: Ints, shares: Floats, lasting: Mask) -> None:
        self.parts.append(Column(Policy(self.mdp, pairs), shares, lasting))
        self.columns.append(self.table[:, pairs] @ shares - self.budgets)

    def _mix(self, penalty: float) -> tuple[Floats, float, float, Floats]:
        """The weights, the charge for their violation, the objective and the prices."""
        units = np.maximum(np.abs(self.columns[0]), [0.0, *(abs(limit.bound) for limit in self.limits)])
        units[0] = max(units[0] or np.abs(self.columns)[:, 0].max(), self.least_unit)
        units[0] = units[0] or np.abs(self.table[0]).max()
        units[units == 0] = 1.0
        cycles = [self.table @ shares for shares in self.cycles]
        columns = np.array([*cycles, *self.columns]).T / units[:, None]
        columns[0, : len(cycles)] *= 1 - CYCLE_MARGIN
        weights, self.values, violation, value, duals = _master(
            columns, len(cycles), penalty, self.variables, units
        )
        charge = 0.0 if violation <= FEASIBLE else violation * penalty * units[0]
        return weights, charge, value * units[0] + self.variables.program.offset, duals * units[0] / units[1:]


class _UnboundedError(ConvergenceError):
    pass


def _master(
    columns: Floats, cycles: int, penalty: float, variables: Variables, units: Floats
) -> tuple[Floats, Floats, float, float, Floats]:
    """The weights, the variables, the total violation, the objective and the prices.

    Row 0 of `columns` is the cost. They are in `units`, and so are the results.
    """
    (rows, policies), own = columns.shape, variables.program
    count, (own_rows, own_sides) = rows - 1, own.inequalities()
    limits = [csr_array(columns[1:]), -eye_array(count), csr_array(variables.excess / units[1:, None])]
    result = scipy.optimize.linprog(
        np.concatenate([columns[0], np.full(count, penalty), own.cost / units[0]]),
        A_ub=block_array([limits, [None, None, own_rows]]),
        b_ub=np.append(np.zeros(count), own_sides),
        A_eq=[np.append(np.arange(policies) >= cycles, np.zeros(count + len(own.cost)))],
        b_eq=[1.0],
        bounds=[(0, None)] * (policies + count) + list(zip(own.lower, own.upper, strict=True)),
        options={"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10},
    )
    if not result.success:
        raise (_UnboundedError if "unbounded" in result.message else ConvergenceError)(
            f"The master LP of the constraints failed: {result.message} Rescale the measures."
        )
    weights, violations, values = np.split(result.x, [policies, policies + count])
    return (
        weights,
        values,
        float(violations.sum()),
        result.fun,
        np.maximum(-result.ineqlin.marginals[:count], 0),
    )

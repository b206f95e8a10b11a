"""Side constraints, by column generation over policies (Dantzig and Wolfe's decomposition).

The occupation measures of policies are the corners of the LP's feasible set. A small master LP mixes the
policies found so far and prices each constraint. An unconstrained solve, at the cost plus those prices,
then finds a better corner or proves that there is none:

    optimum of (cost + price . excess)  <=  constrained optimum  <=  cost of the master's mixture.

The all-states form cannot carry the constraints itself, since its injected flow would bias their means.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import linprog

from lpmdp import progress
from lpmdp.errors import ConvergenceError, InfeasibleError
from lpmdp.mdp.bellman import allowed_width
from lpmdp.mdp.model import FiniteMDP
from lpmdp.mdp.policy import Policy
from lpmdp.mdp.solution import Optimum
from lpmdp.mdp.states import Floats

PENALTIES = (1e1, 1e3, 1e5, 1e7, 1e9, 1e11, 1e13)
"""The most that a violation is charged, in turn, in units of the cost over the measure's size."""
ROUNDS = 300
FEASIBLE = 1e-10


@dataclass(frozen=True, eq=False)
class Limit:
    """side * (mean of `values` - `bound`) <= 0."""

    text: str
    values: Floats
    bound: float
    side: int

    @property
    def excess(self) -> Floats:
        return self.side * (self.values - self.bound)

    def __str__(self) -> str:
        return self.text


@dataclass(frozen=True, eq=False)
class Mixture:
    policy: Policy
    cost: float
    prices: Floats
    priced: list[Optimum]
    """The answers of the unconstrained solves. The last is at `prices`, and gives the lower bound."""


def with_prices(mdp: FiniteMDP, limits: Sequence[Limit], prices: Sequence[float] | Floats) -> FiniteMDP:
    """The Lagrangian. A measure is a mean, so under discounting its price is spread over 1 / alpha."""
    extra = sum(price * limit.excess for price, limit in zip(prices, limits, strict=True))
    return replace(mdp, cost=mdp.cost + extra * (mdp.discount or 1.0))


def generate_columns(
    mdp: FiniteMDP, limits: Sequence[Limit], solve: Callable[[FiniteMDP], Optimum], tolerance: float
) -> Mixture:
    answers = [solve(mdp)]
    if not answers[0].converged:
        return Mixture(answers[0].policy, answers[0].cost, np.zeros(len(limits)), answers)
    table = np.array([mdp.cost / (mdp.discount or 1.0), *(limit.excess for limit in limits)])
    columns = [table[:, answers[0].policy.pairs] @ answers[0].occupation]
    units = [abs(columns[0][0]) or np.abs(table[0]).max()]
    units += [
        max(abs(limit.bound), abs(excess)) for limit, excess in zip(limits, columns[0][1:], strict=True)
    ]
    scale, prices = np.where(np.array(units) > 0, units, 1.0), np.zeros(len(limits))
    penalties = list(PENALTIES)
    for _ in range(ROUNDS):
        weights, violation, value, duals = _master(np.array(columns).T / scale[:, None], penalties[0])
        value, previous, prices = value * scale[0], prices, duals * scale[0] / scale[1:]
        if not np.array_equal(prices, previous):
            answers.append(solve(with_prices(mdp, limits, prices)))
            if not answers[-1].converged:
                return Mixture(answers[-1].policy, value, prices, answers)
            columns.append(table[:, answers[-1].policy.pairs] @ answers[-1].occupation)
            progress.report(
                f"constraints, round {len(answers)}: cost in [{answers[-1].bounds[0]:.8g}, {value:.8g}]"
            )
            if value - answers[-1].cost > allowed_width(answers[-1].policy, value, tolerance / 10):
                continue
        if violation <= FEASIBLE:
            return Mixture(_mix(mdp, answers, weights), value, prices, answers)
        # If every policy has a positive priced excess, none is feasible. Otherwise the penalty was too low.
        with suppress(ConvergenceError):
            if (
                solve(
                    with_prices(replace(mdp, cost=0 * mdp.cost), limits, duals / duals.max() / scale[1:])
                ).bounds[0]
                > 0
            ):
                raise _infeasible(mdp, limits, solve)
        if not (penalties := penalties[1:]):
            break
    raise ConvergenceError(
        "The constraints could neither be met nor be proved infeasible: they are at the very edge of what is "
        "attainable. Relax them a little."
    )


def _master(columns: Floats, penalty: float) -> tuple[Floats, float, float, Floats]:
    """The weights, the total violation, the objective and the prices. Row 0 of `columns` is the cost."""
    count, policies = len(columns) - 1, columns.shape[1]
    result = linprog(
        np.append(columns[0], np.full(count, penalty)),
        A_ub=np.hstack([columns[1:], -np.eye(count)]),
        b_ub=np.zeros(count),
        A_eq=[np.append(np.ones(policies), np.zeros(count))],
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


def _mix(mdp: FiniteMDP, answers: Sequence[Optimum], weights: Floats) -> Policy:
    occupation = np.zeros(len(mdp.cost))
    for answer, weight in zip(answers, weights, strict=False):
        # Where a policy spends next to no time its action does not matter, and would only add randomness.
        shares = weight * answer.occupation
        occupation[answer.policy.pairs] += np.where(shares > 1e-15, shares, 0.0)
    return Policy.from_weights(mdp, occupation, answers[-1].policy.pairs)


def _infeasible(mdp: FiniteMDP, limits: Sequence[Limit], solve: Callable[[FiniteMDP], Optimum]) -> Exception:
    bests = [
        solve(replace(mdp, cost=limit.side * limit.values * (mdp.discount or 1.0))).cost * limit.side
        for limit in limits
    ]
    for limit, best in zip(limits, bests, strict=True):
        if len(limits) == 1 or limit.side * (best - limit.bound) > FEASIBLE * abs(limit.bound):
            return InfeasibleError(
                f"No policy keeps {limit}: the best attainable is {best + 0.0:.6g}. Relax that constraint."
            )
    alone = "; ".join(
        f"{limit} (the best attainable alone is {best:.6g})"
        for limit, best in zip(limits, bests, strict=True)
    )
    return InfeasibleError(f"No policy meets these constraints together: {alone}. Relax one of them.")

"""Solve a finite MDP under a model's side constraints, and check the mixed policy by evaluating it."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from lpmdp import progress
from lpmdp.dp import rational
from lpmdp.dp.evaluation import evaluate, passage
from lpmdp.errors import ConvergenceError, InputError, SolveError
from lpmdp.lp.constraints import Limit, Mixture, generate_columns
from lpmdp.mdp.bellman import Potential, allowed_width
from lpmdp.mdp.chain import closed_classes, reached
from lpmdp.mdp.model import FiniteMDP
from lpmdp.mdp.policy import Policy
from lpmdp.mdp.solution import FiniteEvaluation, FiniteSolution, checked
from lpmdp.mdp.states import Floats
from lpmdp.systems.parameters import Constraint


def limits_of(constraints: Sequence[Constraint], mdp: FiniteMDP) -> list[Limit]:
    return [Limit(str(c), _values(c, mdp), c.bound, 1 if c.at_least is None else -1) for c in constraints]


def _values(constraint: Constraint, mdp: FiniteMDP) -> np.ndarray:
    if callable(measure := constraint.measure):
        states = list(mdp.states)
        pairs = zip(mdp.owners.tolist(), mdp.actions.tolist(), strict=True)
        values = np.array(
            [measure(states[state], mdp.action_labels[code]) for state, code in pairs], dtype=float
        )
        if not np.isfinite(values).all():
            state = states[mdp.owners[np.argmin(np.isfinite(values))]]
            raise InputError(f"The measure {constraint.name} is not a finite number in state {state!r}.")
        return values
    name = constraint.name
    if name not in mdp.measures and constraint.product is None:
        choices = [known for known in mdp.measures if known.startswith(f"{name}[")]
        if len(choices) > 1:
            raise InputError(f"The measure {name} needs a product. Choose from {', '.join(choices)}.")
        name = choices[0] if choices else name
    return mdp.measure(name)


def constrain(
    mdp: FiniteMDP,
    constraints: Sequence[Constraint],
    solve: Callable[[FiniteMDP], FiniteSolution],
    tolerance: float,
) -> FiniteSolution:
    """`solve` finds the optimum of an unconstrained MDP."""
    limits = limits_of(constraints, mdp)
    mixture = generate_columns(mdp, limits, solve, tolerance)
    try:
        if mixture.converged:
            return _finished(mdp, limits, mixture, tolerance)
    except ConvergenceError:
        if not progress.out_of_time():
            raise
    return _unfinished(mdp, limits, mixture)


def _finished(mdp: FiniteMDP, limits: Sequence[Limit], mixture: Mixture, tolerance: float) -> FiniteSolution:
    for policy in _policies(mdp, mixture):
        evaluation = evaluate(policy)
        if _attains(evaluation, limits, mixture, tolerance):
            break
    else:
        if _classes_reached(policy) == 1 and _classes_used(policy, mixture) == 1:
            raise ConvergenceError(
                "The policy that mixes the constrained optimum missed its cost or its constraints when it "
                "was evaluated. Some states may be left too rarely for floating point: relax the constraints."
            )
        raise SolveError(
            f"The constrained optimum, {mdp.sign * mixture.cost + 0.0:.10g}, mixes policies that settle in "
            "different recurrent classes, and lpmdp found no stationary policy that does so. Use "
            "discounting, or change the constraints."
        )
    last = mixture.priced[-1]
    lower, upper = mixture.lower, evaluation.cost + _saving(evaluation, limits, mixture)
    if upper - lower > allowed_width(policy, evaluation.cost, tolerance) and rational.fits(mdp):
        # Large prices leave the priced solve a wider allowance for rounding than this one has.
        lower = max(lower, rational.rational_iteration(last.mdp, tolerance, last.policy.pairs).bounds[0])
    record = last.lp and replace(
        last.lp, repaired_actions=sum(answer.lp.repaired_actions for answer in mixture.priced if answer.lp)
    )
    return checked(
        evaluation,
        (lower, upper),
        tolerance,
        last.method,
        iterations=len(mixture.priced),
        lp=record,
        constraints=tuple(zip(_means(evaluation, limits), mixture.prices.tolist(), strict=True)),
        lagrangian=last,
    )


def _unfinished(mdp: FiniteMDP, limits: Sequence[Limit], mixture: Mixture) -> FiniteSolution:
    """The best mixture that meets the constraints. Failing that, a policy with no cost and no upper bound."""
    last, unknown = mixture.priced[-1], np.full(mdp.size, np.nan)
    policy, h = Policy(mdp, last.policy.pairs), Potential.of(np.zeros(mdp.size))
    answer = FiniteSolution(
        policy,
        unknown,
        h,
        unknown,
        (mixture.lower, np.inf),
        last.method,
        len(mixture.priced),
        converged=False,
    )
    if not len(mixture.weights):
        return answer
    mixed = _mixed(mixture, lambda part: part.occupation)
    policy = Policy.from_weights(mdp, mixed, policy.pairs)
    # There is no time to evaluate. With one class to settle in, the mixed occupation is the policy's own.
    if _classes_reached(policy) > 1 or _classes_used(policy, mixture) > 1:
        return answer
    shares = np.add.reduceat(mixed, mdp.offsets[:-1])
    gain = np.full(mdp.size, shares @ policy.per_state(mdp.cost))
    answer = replace(answer, policy=policy, gain=gain, shares=shares)
    return replace(
        answer,
        bounds=(min(mixture.lower, answer.cost), answer.cost + _saving(answer, limits, mixture)),
        constraints=tuple((mean, np.nan) for mean in _means(answer, limits)),
    )


def _mixed(mixture: Mixture, times: Callable[[FiniteSolution], Floats]) -> Floats:
    """The mixture's time in each pair, from each policy's time in each state."""
    total = np.zeros(len(mixture.priced[0].mdp.cost))
    for answer, weight in zip(mixture.priced, mixture.weights, strict=False):
        if weight > 0:
            total[answer.policy.pairs] += weight * times(answer)
    return total


def _policies(mdp: FiniteMDP, mixture: Mixture) -> Iterator[Policy]:
    """Stationary policies that may have the mixture's occupation, the plainest first."""
    fallback, shares = mixture.priced[-1].policy.pairs, _mixed(mixture, lambda part: part.occupation)
    # Where a policy spends next to no time its action seldom matters, and would only add randomness.
    yield Policy.from_weights(mdp, np.where(shares > 1e-15, shares, 0.0), fallback)
    # Mixing the transient states too sends the right share to each class (Hordijk and Kallenberg).
    settled = np.logical_or.reduceat(shares > 0, mdp.offsets[:-1])[mdp.owners]
    passing = _mixed(mixture, lambda part: passage(part.policy))
    yield Policy.from_weights(mdp, np.where(settled, shares, passing), fallback)


def _classes_reached(policy: Policy) -> int:
    if not policy.mdp.criterion.has_gain:
        return 1
    return len(set(closed_classes(policy.rates)[reached(policy.rates, policy.mdp.start)].tolist()) - {-1})


def _classes_used(policy: Policy, mixture: Mixture) -> int:
    """How many of the policy's recurrent classes the mixture spends time in."""
    if not policy.mdp.criterion.has_gain:
        return 1
    used = _mixed(mixture, lambda part: part.occupation) > 1e-12
    return len(set(closed_classes(policy.rates)[policy.mdp.owners[used]].tolist()))


def _means(evaluation: FiniteEvaluation, limits: Sequence[Limit]) -> list[float]:
    return [float(evaluation.occupation @ evaluation.policy.per_state(limit.values)) for limit in limits]


def _saving(evaluation: FiniteEvaluation, limits: Sequence[Limit], mixture: Mixture) -> float:
    """What the policy gains, at the shadow prices, where rounding lets it miss a constraint."""
    excess = [evaluation.occupation @ evaluation.policy.per_state(limit.excess) for limit in limits]
    return float(mixture.prices @ np.maximum(excess, 0.0))


def _attains(
    evaluation: FiniteEvaluation, limits: Sequence[Limit], mixture: Mixture, tolerance: float
) -> bool:
    broken = any(
        limit.side * (mean - limit.bound) > 1e-8 * max(abs(limit.bound), 1e-3 * np.abs(limit.values).max())
        for limit, mean in zip(limits, _means(evaluation, limits), strict=True)
    )
    allowed = allowed_width(evaluation.policy, evaluation.cost, tolerance)
    return not broken and abs(evaluation.cost - mixture.cost) <= allowed

"""Solve a finite MDP under a model's side constraints, and check the mixed policy by evaluating it."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from lpmdp import progress
from lpmdp.base.parameters import Constraint
from lpmdp.dp import rational
from lpmdp.dp.evaluation import evaluate, passage
from lpmdp.dp.policy_iteration import in_fractions, policy_iteration
from lpmdp.errors import ConvergenceError, InfeasibleError, InputError, SolveError
from lpmdp.lp.constraints import Column, Mixture, generate_columns
from lpmdp.lp.limits import Limit, credit
from lpmdp.mdp.bellman import RESOLUTION, Potential, allowed_width
from lpmdp.mdp.chain import reached
from lpmdp.mdp.criteria import AVERAGE
from lpmdp.mdp.endings import Endings
from lpmdp.mdp.model import FiniteMDP
from lpmdp.mdp.policy import Policy
from lpmdp.mdp.solution import FiniteEvaluation, FiniteSolution, checked
from lpmdp.mdp.states import Floats, Mask


def limits_of(constraints: Sequence[Constraint], mdp: FiniteMDP) -> list[Limit]:
    """The constraints as numbers for each pair."""
    return [
        Limit(
            str(c), mdp.counted(_values(c, mdp)), c.bound, 1 if c.at_least is None else -1, mdp.criterion.ends
        )
        for c in constraints
    ]


def limited(mdp: FiniteMDP, limits: Sequence[Limit]) -> FiniteMDP:
    """The MDP in which the totals that `limits` bound must be finite, as well as that of the cost."""
    if mdp.criterion.stages or not (limits and mdp.criterion.ends):
        return mdp
    resting = replace(mdp, may_rest=mdp.free & np.all([limit.values == 0 for limit in limits], axis=0))
    if Endings.of(resting).traps[mdp.starts].any() and not Endings.of(mdp).traps[mdp.starts].any():
        raise InfeasibleError(
            f"No policy keeps {' and '.join(map(str, limits))} with finite totals: each can be caught in a "
            "cycle where a measure keeps adding up. Make the measure 0 where the process rests."
        )
    return resting


def _values(constraint: Constraint, mdp: FiniteMDP) -> np.ndarray:
    if callable(measure := constraint.measure):
        states = list(map(mdp.states.named, range(mdp.size)) if mdp.states.legend() else mdp.states)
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
    guess: Floats | None = None,
) -> FiniteSolution:
    """`solve` finds the optimum of an unconstrained MDP. `guess` is roughly the shadow prices."""
    limits = limits_of(constraints, mdp)
    mixture = generate_columns(limited(mdp, limits), limits, solve, gaining_cycle, tolerance, guess)
    if mixture.converged:
        with suppress(progress.OutOfTime):
            return _finished(mdp, limits, mixture, tolerance)
    return _unfinished(mdp, limits, mixture)


def gaining_cycle(mdp: FiniteMDP) -> Floats:
    """The recurrent class that gains fastest, as its share of time in each pair."""
    optimum = policy_iteration(replace(mdp, criterion=AVERAGE, may_rest=None), 1e-10)
    if not (optimum.converged and optimum.gain.min() < 0):
        raise ConvergenceError(
            "At the constraints' prices, a cycle's gains and losses cancel. Change a bound slightly."
        )
    within = replace(optimum.mdp, start=int(np.argmin(optimum.gain)), start_chances=None)
    return evaluate(Policy(within, optimum.policy.pairs)).occupation @ optimum.policy.selection


def _finished(mdp: FiniteMDP, limits: Sequence[Limit], mixture: Mixture, tolerance: float) -> FiniteSolution:
    for policy in mixed_policies(mdp, mixture):
        evaluation = evaluate(policy)
        if _attains(evaluation, limits, mixture, tolerance):
            break
    else:
        _require_one_way_to_end(mdp, mixture)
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
    last, refund = mixture.priced[-1], credit(limits, mixture.prices)
    lower, upper = mixture.lower, evaluation.cost + _saving(evaluation, limits, mixture)
    if upper - lower > allowed_width(policy, evaluation.cost, tolerance) and rational.fits(mdp):
        # Large prices leave the priced solve a wider allowance for rounding than this one has.
        lower = max(lower, in_fractions(last.mdp, tolerance, last.policy.pairs).bounds[0] - refund)
    record = last.lp and replace(
        last.lp,
        cost=last.lp.cost - refund,
        repaired_actions=sum(answer.lp.repaired_actions for answer in mixture.priced if answer.lp),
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


def _require_one_way_to_end(mdp: FiniteMDP, mixture: Mixture) -> None:
    """Under total cost, say why no stationary policy may have the mixture's occupation."""
    if mixture.circling.any():
        state = mdp.states.named(int(mdp.owners[np.argmax(mixture.circling)]))
        raise SolveError(
            f"The constraints are best met by going round a cycle through state {state!r}, and lpmdp found "
            "no stationary policy that enters it as often as that needs. Use stages or a discount."
        )
    if (lasting := _resting(mixture)).any():
        raise SolveError(
            f"The constrained optimum, {mdp.sign * mixture.cost + 0.0:.10g}, draws lots between staying for "
            f"ever in state {mdp.states.named(int(mdp.owners[np.argmax(lasting)]))!r} and leaving it, which "
            "no stationary policy does. Give that state an action that ends the process."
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
    if not len(mixture.weights) or mixture.circling.any():
        return answer
    mixed = _mixed(mixture, lambda part: part.occupation)
    policy = Policy.from_weights(mdp, mixed, policy.pairs)
    # There is no time to evaluate. With one class to settle in, the mixed occupation is the policy's own.
    rests = _resting(mixture).any()
    if rests or _classes_reached(policy) > 1 or _classes_used(policy, mixture) > 1:
        return answer
    shares = np.add.reduceat(mixed, mdp.offsets[:-1])
    gain = np.full(mdp.size, shares @ policy.per_state(mdp.cost))
    answer = replace(answer, policy=policy, gain=gain, shares=shares)
    upper = answer.cost + _saving(answer, limits, mixture) + allowed_width(policy, answer.cost, RESOLUTION)
    return replace(
        answer,
        bounds=(min(mixture.lower, answer.cost), upper),
        constraints=tuple((mean, np.nan) for mean in _means(answer, limits)),
    )


def _mixed(mixture: Mixture, times: Callable[[Column], Floats]) -> Floats:
    """The mixture's time in each pair, from each policy's time in each state."""
    total = np.zeros(len(mixture.priced[0].mdp.cost))
    for part, weight in zip(mixture.parts, mixture.weights, strict=False):
        if weight > 0:
            total[part.policy.pairs] += weight * times(part)
    return total


def _resting(mixture: Mixture) -> Mask:
    """Under total cost, the pairs among which some policy of the mixture stays for ever."""
    return _mixed(mixture, lambda part: part.lasting.astype(float)) > 0


def mixed_policies(mdp: FiniteMDP, mixture: Mixture) -> Iterator[Policy]:
    """Stationary policies that may have the mixture's occupation, the plainest first."""
    fallback = mixture.priced[-1].policy.pairs.copy()
    shares = _mixed(mixture, lambda part: part.occupation) + mixture.circling
    resting = np.flatnonzero(_resting(mixture))
    fallback[mdp.owners[resting]] = resting
    # Where a policy spends next to no time its action seldom matters, and would only add randomness.
    yield Policy.from_weights(mdp, np.where(shares > 1e-15, shares, 0.0), fallback)
    if mdp.criterion.ends:
        yield Policy.from_weights(mdp, shares, fallback)
        return
    # Mixing the transient states too sends the right share to each class (Hordijk and Kallenberg).
    settled = np.logical_or.reduceat(shares > 0, mdp.offsets[:-1])[mdp.owners]
    passing = _mixed(mixture, lambda part: passage(part.policy))
    yield Policy.from_weights(mdp, np.where(settled, shares, passing), fallback)


def _classes_reached(policy: Policy) -> int:
    if not policy.mdp.criterion.has_gain:
        return 1
    return len(set(policy.classes[reached(policy.rates, policy.mdp.starts)].tolist()) - {-1})


def _classes_used(policy: Policy, mixture: Mixture) -> int:
    """How many of the policy's recurrent classes the mixture spends time in."""
    if not policy.mdp.criterion.has_gain:
        return 1
    used = _mixed(mixture, lambda part: part.occupation) > 1e-12
    return len(set(policy.classes[policy.mdp.owners[used]].tolist()))


def _means(evaluation: FiniteEvaluation, limits: Sequence[Limit]) -> list[float]:
    return [evaluation.expected(evaluation.policy.per_state(limit.values)) for limit in limits]


def _saving(evaluation: FiniteEvaluation, limits: Sequence[Limit], mixture: Mixture) -> float:
    """What the policy gains, at the shadow prices, where rounding lets it miss a constraint."""
    excess = [
        evaluation.expected(evaluation.policy.per_state(limit.excess)) - limit.budget for limit in limits
    ]
    return float(mixture.prices @ np.maximum(excess, 0.0))


def _attains(
    evaluation: FiniteEvaluation, limits: Sequence[Limit], mixture: Mixture, tolerance: float
) -> bool:
    kept = all(
        limit.side * (mean - limit.bound) <= 1e-8 * max(abs(limit.bound), 1e-3 * np.abs(limit.values).max())
        for limit, mean in zip(limits, _means(evaluation, limits), strict=True)
    )
    allowed = allowed_width(evaluation.policy, evaluation.cost, tolerance)
    return kept and np.isfinite(evaluation.cost) and abs(evaluation.cost - mixture.cost) <= allowed

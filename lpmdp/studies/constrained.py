"""Solve a finite MDP under a model's side constraints, and check the mixed policy by evaluating it."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from lpmdp.dp.evaluation import evaluate
from lpmdp.errors import InputError, SolveError
from lpmdp.lp.constraints import Limit, generate_columns
from lpmdp.mdp.model import FiniteMDP
from lpmdp.mdp.solution import Optimum, checked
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
    mdp: FiniteMDP, constraints: Sequence[Constraint], solve: Callable[[FiniteMDP], Optimum], tolerance: float
) -> Optimum:
    """`solve` finds the optimum of an unconstrained MDP."""
    limits = limits_of(constraints, mdp)
    mixture = generate_columns(mdp, limits, solve, tolerance)
    last = mixture.priced[-1]
    if not last.converged:
        # The Lagrangian's lower bound holds at any prices, but its policy may break the constraints.
        return replace(last, bounds=(last.bounds[0], np.inf))
    performance = evaluate(mixture.policy)
    values = [float(performance.occupation @ mixture.policy.per_state(limit.values)) for limit in limits]
    broken = any(
        limit.side * (value - limit.bound) > 1e-8 * max(abs(limit.bound), 1e-3 * np.abs(limit.values).max())
        for limit, value in zip(limits, values, strict=True)
    )
    if (
        broken
        or abs(performance.cost - mixture.cost) > 1e-6 * abs(mixture.cost) + 1e-9 * np.abs(mdp.cost).max()
    ):
        raise SolveError(
            f"The constrained optimum, {mdp.sign * mixture.cost:.10g}, mixes "
            f"policies that settle in different "
            "recurrent classes, and lpmdp found no stationary policy that does so. Use "
            "discounting, or change the constraints."
        )
    record = last.lp and replace(
        last.lp, repaired_actions=sum(answer.lp.repaired_actions for answer in mixture.priced if answer.lp)
    )
    return checked(
        performance,
        (last.bounds[0], performance.cost),
        tolerance,
        last.method,
        iterations=len(mixture.priced),
        lp=record,
        constraints=tuple(zip(values, mixture.prices.tolist(), strict=True)),
        lagrangian=last,
    )

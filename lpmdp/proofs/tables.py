"""Find the vectors that let the verifier bound the optimum of a table."""

from fractions import Fraction
from typing import Any

import numpy as np

from lpmdp import verifier
from lpmdp.dp.policy_iteration import policy_iteration
from lpmdp.errors import InputError
from lpmdp.proofs.exact import EXACT_STATES, Choice, Menus
from lpmdp.proofs.parts import TOLERANCE, Part, as_read, exact_part, rounded_part
from lpmdp.systems.truncation import Truncation


def table_part(instance: dict[str, Any], truncation: Truncation[Any], notes: list[str]) -> Part:
    """`instance` lists the truncation's MDP."""
    trial = truncation.trial
    guess = (trial.policy.pairs, trial.values) if trial else ()
    optimum = policy_iteration(truncation.mdp, TOLERANCE, *guess)
    part = exact_part(optimum, lambda: _exactly(instance), notes)
    if part is None and np.ptp(optimum.gain) > 0:
        raise InputError(
            "A gain that differs by state is certified only exactly: that needs at most "
            f"{EXACT_STATES} states, and pip install 'lpmdp[exact]'."
        )
    return part or rounded_part(optimum)


def _exactly(instance: dict[str, Any]) -> tuple[Menus, Fraction]:
    pairs, _, discount = verifier.read_table(as_read(instance))
    menus: list[list[Choice]] = [[] for _ in instance["states"]]
    for state, action, cost, moves in pairs:
        rates: dict[int, Fraction] = {}
        for target, rate in moves:
            if target != state and rate:
                rates[target] = rates.get(target, 0) + rate
        menus[state].append(Choice(action, cost, rates))
    return menus, discount

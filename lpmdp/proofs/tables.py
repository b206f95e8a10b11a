"""Find the vectors that let the verifier bound the optimum of a table."""

from collections.abc import Callable
from typing import Any

import numpy as np

from lpmdp.dp.policy_iteration import policy_iteration
from lpmdp.errors import InputError
from lpmdp.mdp.solution import FiniteEvaluation
from lpmdp.proofs.exact import EXACT_STATES
from lpmdp.proofs.parts import TOLERANCE, Part, as_read, exact_part, rounded_part
from lpmdp.proofs.stages import staged_part
from lpmdp.proofs.totals import total_parts
from lpmdp.truncation.base import Truncation
from lpmdp.verifier.tables import FiniteModel, read_table


def table_parts(instance: dict[str, Any], truncation: Truncation[Any], notes: list[str]) -> dict[str, Part]:
    """A certificate's parts, by their keys. `instance` lists the truncation's MDP."""

    def read() -> FiniteModel:
        return read_table(as_read(instance))

    if "stages" in instance:
        return {"finite": staged_part(read(), instance)}
    trial = truncation.trial
    guess = (trial.policy.pairs, trial.values) if trial else ()
    return parts_near(policy_iteration(truncation.mdp, TOLERANCE, *guess), instance, read, notes)


def parts_near(
    optimum: FiniteEvaluation, instance: dict[str, Any], read: Callable[[], FiniteModel], notes: list[str]
) -> dict[str, Part]:
    """The parts of the table that `read` gives, which has no stages, from its optimum in floats."""
    if "total" in instance:
        return total_parts(read(), optimum.policy.actions, notes)
    part = exact_part(optimum, lambda: ((table := read()).menus, table.discount), notes)
    if part is None and np.ptp(optimum.gain) > 0:
        raise InputError(
            "A gain that differs by state is certified only exactly: that needs at most "
            f"{EXACT_STATES} states, and pip install 'lpmdp[exact]'."
        )
    return {"finite": part or rounded_part(optimum)}

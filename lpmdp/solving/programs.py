"""Each named form of an MDP's LP, posed once and for all, and the optimal objective that it is known to have.

`solve` searches for the all-states form's reference state and T. An LP that is handed to a user, a file or a
benchmark cannot be mended afterwards, so here they are measured on an optimal policy.
"""

from dataclasses import replace

import numpy as np

from lpmdp.dp.evaluation import evaluate
from lpmdp.dp.policy_iteration import policy_iteration
from lpmdp.errors import InputError
from lpmdp.lp.duals import HORIZON_MARGIN, choose_form
from lpmdp.lp.forms import Program, build
from lpmdp.mdp.chain import route_to
from lpmdp.mdp.model import FiniteMDP
from lpmdp.mdp.policy import Policy
from lpmdp.mdp.solution import FiniteSolution

FORMS = ("all-states", "textbook", "dual", "discounted", "multichain")


def forms_of(mdp: FiniteMDP) -> list[str]:
    """The forms that an MDP has, each under one name."""
    multichain = ["multichain"] if mdp.criterion.has_gain else []
    return list(dict.fromkeys(["textbook", choose_form(mdp, None), "dual", *multichain]))


def weighs_start_alone(mdp: FiniteMDP, form: str | None) -> bool:
    """Whether the form's optimal objective is the optimal cost, and not a sum over the states."""
    return form == "textbook" or (form == "dual" and mdp.criterion.has_gain)


def pose(
    mdp: FiniteMDP, form: str | None, *, scaled: bool = False, optimum: FiniteSolution | None = None
) -> Program:
    """The program of one of `FORMS`, by default the MDP's own. The dual form is its transpose."""
    if form == "discounted" and mdp.criterion.has_gain:
        raise InputError("The discounted form needs a discount. Give the model a discount rate or factor.")
    natural = choose_form(mdp, None if form in ("discounted", "dual", "textbook") else form)
    from_start = weighs_start_alone(mdp, form)
    if natural == "multichain":
        program = build(mdp, natural, scaled=scaled)
        start = np.append(np.zeros(mdp.size), mdp.initial)
        return replace(program, rhs=start) if from_start else program
    if from_start or not mdp.criterion.has_gain:
        return build(mdp, "textbook" if from_start else natural, scaled=scaled)
    reference, horizon = _reference_and_horizon(optimum or policy_iteration(mdp, 1e-8))
    return build(mdp, natural, scaled=scaled, reference=reference, horizon=horizon)


def _reference_and_horizon(optimum: FiniteSolution) -> tuple[int, float]:
    mdp, reference = optimum.mdp, int(np.argmax(optimum.occupation))
    there = np.arange(mdp.size) == reference
    routed = route_to(mdp, optimum.policy.pairs, there)
    visits = evaluate(optimum.policy if routed is None else Policy(mdp, routed), there.astype(float))
    times = -visits.potential.relative_to(reference) / visits.occupation[reference]
    return reference, float(f"{HORIZON_MARGIN * times.mean() or 1.0:.1g}")


def optimal_objective(program: Program, optimum: FiniteSolution) -> float:
    """The least objective of the program and the greatest of its dual, in the program's units.

    By duality it is the right-hand side times the optimal values and gains.
    """
    mdp, values = program.mdp, optimum.values
    if mdp.criterion.has_gain and program.form == "all-states":
        (reference,) = np.setdiff1d(np.arange(mdp.size), program.balanced)
        values = optimum.potential.relative_to(int(reference))
    gains = optimum.gain[: len(program.rhs) - len(program.balanced)]
    duals = np.append(values[program.balanced] / program.time_unit, gains) / program.cost_unit
    weighted = program.rhs != 0  # A trap has an infinite value, and no weight.
    return float(program.rhs[weighted] @ duals[weighted])

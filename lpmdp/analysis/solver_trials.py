"""Try LP solvers on one model, in each form, against an optimum that policy iteration has bracketed."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from lpmdp import progress
from lpmdp.analysis.lp_audit import LpAudit, allowance
from lpmdp.analysis.solver_runs import Named, label_of
from lpmdp.errors import SolveError
from lpmdp.lp.duals import choose_form
from lpmdp.lp.highs import PRESETS
from lpmdp.lp.interfaces import find
from lpmdp.lp.post_decision import in_halves
from lpmdp.mdp.model import FiniteMDP
from lpmdp.mdp.solution import FiniteSolution
from lpmdp.solving.methods import Settings, optimise


@dataclass(frozen=True)
class SolverTrial:
    solver: str
    form: str
    seconds: float
    error: float | None
    """Of the solver's own cost, relative, before any repair."""
    repaired_actions: int | None
    failure: str | None


def try_solvers(
    mdp: FiniteMDP, solvers: Sequence[Named], options: Mapping[str, Any], time_limit: float
) -> list[SolverTrial]:
    named = [(item, {}) if isinstance(item, str) else item for item in solvers]
    for name in {name for name, _ in named} - set(PRESETS):
        find(name)
    truth, default = optimise(mdp, Settings("pi")), choose_form(in_halves(mdp), None)
    trials = []
    for name, own in named:
        for form in [default, "dual"] if default == "multichain" else [default, "textbook", "dual"]:
            started, trial = (
                time.perf_counter(),
                SolverTrial(label_of(name, own), form, 0.0, None, None, None),
            )
            audit = LpAudit()
            try:
                with progress.time_limit(time_limit):
                    optimum = optimise(mdp, Settings("lp", name, {**options, **own}, form), witness=audit)
                if optimum.lp is None or not optimum.converged:
                    raise SolveError(f"Solver {name} did not finish the {form} LP in {time_limit:g} seconds.")
                error = abs(optimum.lp.cost - truth.cost) / (abs(truth.cost) or 1.0)
                trial = replace(trial, error=error, repaired_actions=optimum.lp.repaired_actions)
                if fault := _fault(optimum.lp.cost, truth, None if form == "textbook" else audit):
                    raise SolveError(f"Solver {name}'s own answer to the {form} LP is wrong: {fault}.")
            except SolveError as failure:
                trial = replace(trial, failure=str(failure))
            trials.append(replace(trial, seconds=time.perf_counter() - started))
    return trials


def _fault(cost: float, truth: FiniteSolution, audit: LpAudit | None) -> str | None:
    """The textbook form has no audit, since its duals do not determine the policy."""
    if not abs(cost - truth.cost) <= allowance(truth):
        return f"its objective is off by {abs(cost - truth.cost):.2g}"
    if audit and not abs(audit.costliest.excess) <= audit.costliest.allowed:
        return f"its policy loses {audit.costliest.excess:.2g}"
    if audit and audit.worse_actions:
        return f"its action is worse than optimal in {audit.worse_actions:,} states"
    return None

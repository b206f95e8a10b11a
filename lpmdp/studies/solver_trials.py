"""Try LP solvers on one model, in each form, against an optimum that policy iteration has bracketed."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from lpmdp import progress
from lpmdp.errors import SolveError
from lpmdp.lp.duals import choose_form
from lpmdp.lp.highs import PRESETS
from lpmdp.lp.solvers import find
from lpmdp.mdp.model import FiniteMDP
from lpmdp.studies.methods import Settings, optimise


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
    mdp: FiniteMDP, solvers: Sequence[str], options: Mapping[str, Any], time_limit: float
) -> list[SolverTrial]:
    for name in set(solvers) - set(PRESETS):
        find(name)
    truth, default = optimise(mdp, Settings("pi")).cost, choose_form(mdp, None)
    trials = []
    for name in solvers:
        for form in [default] if default == "multichain" else [default, "textbook"]:
            started, trial = time.perf_counter(), SolverTrial(name, form, 0.0, None, None, None)
            try:
                with progress.time_limit(time_limit):
                    optimum = optimise(mdp, Settings("lp", name, options, form))
                if optimum.lp is None or not optimum.converged:
                    raise SolveError(f"Solver {name} did not finish the {form} LP in {time_limit:g} seconds.")
                error = abs(optimum.lp.cost - truth) / (abs(truth) or 1.0)
                trial = replace(trial, error=error, repaired_actions=optimum.lp.repaired_actions)
            except SolveError as failure:
                trial = replace(trial, failure=str(failure))
            trials.append(replace(trial, seconds=time.perf_counter() - started))
    return trials

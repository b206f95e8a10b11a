"""Write a model's LP to a file, scaled for a reader's default tolerances, with its known optimum."""

import re
from contextlib import suppress
from math import log10
from typing import Any

import numpy as np
from pyomo.environ import minimize
from pyomo.opt import WriterFactory

from lpmdp.base.system import System
from lpmdp.errors import SolveError
from lpmdp.files.text import PathLike, replacing
from lpmdp.mdp.solution import FiniteSolution
from lpmdp.solving.formulate import require_form
from lpmdp.solving.methods import Settings, optimise
from lpmdp.solving.programs import optimal_objective, weighs_start_alone
from lpmdp.solving.solve import goal_for, truncate
from lpmdp.solving.statement import stated

RARE = 1e-5
"""A share of time that is too near the 1e-7 by which most solvers let a constraint be missed."""
GREATEST_SCALE = 10**4


def write_program(
    model: System, path: PathLike, kind: str, form: str, tolerance: float | None
) -> tuple[list[str], float | None]:
    """Return notes for the reader and the optimal objective, which head the file as comments too."""
    require_form(model, form)
    truncation = truncate(model, goal_for(tolerance, "lp"))
    mdp, optimum = truncation.mdp, truncation.trial
    if not isinstance(optimum, FiniteSolution):
        optimum = None
        # A model that lpmdp cannot solve may be just the one to hand to another solver.
        with suppress(SolveError):
            optimum = optimise(mdp, Settings("pi"), model.constraints)
    from_start = weighs_start_alone(mdp, form)
    scale = _scale(optimum) if optimum and from_start else 1
    lp, program = stated(mdp, model.constraints, form, scale, optimum, with_data=False)
    notes, sign = mdp.states.legend(), mdp.sign
    options: dict[str, Any] = {"labeler": _Names()}
    if kind == "mps":
        # CBC ignores the section that gives the sense, and GLPK cannot read it. All readers minimise.
        options["skip_objective_sense"] = True
        if not lp.cost.is_minimizing():
            lp.cost.set_value(-lp.cost.expr)
            lp.cost.sense, sign = minimize, -sign
            notes.append(
                "This MPS file minimises the objective negated, so negate its optimum and its duals."
            )
    if scale > 1:
        notes.append(
            f"So that solvers see the rare states, occupations are multiplied by {scale:,}, and costs, "
            "values and gains are divided by it. The objective is unchanged."
        )
    objective = None
    if optimum:
        objective = sign * (optimum.cost if from_start else optimal_objective(program, optimum)) + 0.0
    if optimum and not from_start:
        notes.append(
            f"This form's objective sums over all states. It is not the optimal {mdp.objective}, which is "
            f"{mdp.sign * optimum.cost + 0.0:.10g}."
        )
    comments = notes if objective is None else [f"The optimal objective is {objective:.12g}.", *notes]
    mark = "*" if kind == "mps" else "\\"
    with replacing(path) as temporary:
        WriterFactory(kind)(lp, str(temporary), lambda capability: True, options)
        head = "".join(f"{mark} {comment}\n" for comment in comments)
        temporary.write_bytes(head.encode() + temporary.read_bytes())
    return notes, objective


def _scale(optimum: FiniteSolution) -> int:
    """The power of ten by which to multiply the flow from the start state, and divide the costs.

    A solver may lose its tolerance of flow from each balance row, and is then spared that state's value: an
    error of tolerance * value / scale. It may also miss each reduced cost by as much: an error of tolerance *
    scale. The square root makes them equal, and the factor is for the many states that can lose flow.
    """
    shares, mdp = optimum.occupation, optimum.mdp
    if not ((shares > 0) & (shares < RARE)).any():
        return 1
    values = optimum.values[np.isfinite(optimum.values)]
    balanced = (100 * np.ptp(values) / mdp.criterion.span) ** 0.5
    return int(min(10 ** round(log10(max(balanced, 1.0))), GREATEST_SCALE))


class _Names:
    """Names that every LP reader accepts: ASCII, short, and distinct whatever the user's labels are."""

    def __init__(self) -> None:
        self.used: set[str] = set()

    def __call__(self, component: Any) -> str:
        index = component.index()
        parts = () if index is None else index if isinstance(index, tuple) else (index,)
        text = "_".join([component.parent_component().local_name, *map(str, parts)])
        name = re.sub(r"[^A-Za-z0-9_]", "_", re.sub(r"-(?=\d)", "m", text))[:80]
        while name in self.used:
            name += f"_{len(self.used)}"
        self.used.add(name)
        return name

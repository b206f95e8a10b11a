"""Write a model's LP or mixed-integer program, scaled for a reader's default tolerances, with its optimum."""

import re
from collections.abc import Callable
from contextlib import suppress
from math import log10
from typing import Any

import numpy as np
from pyomo.environ import maximize, minimize
from pyomo.opt import WriterFactory

from lpmdp.base.system import System
from lpmdp.errors import SolveError
from lpmdp.files.text import PathLike, replacing
from lpmdp.lp.model import linear_model
from lpmdp.mdp.solution import FiniteSolution
from lpmdp.solving.changed.known import MARGIN, KnownProgram, is_closed
from lpmdp.solving.formulate import require_form
from lpmdp.solving.methods import Settings, optimise
from lpmdp.solving.programs import optimal_objective, weighs_start_alone
from lpmdp.solving.solve import goal_for, truncate
from lpmdp.solving.statement import stated

RARE = 1e-5
"""A share of time that is too near the 1e-7 by which most solvers let a constraint be missed."""
GREATEST_SCALE = 10**4
INTEGER_SCALE = 10**3
"""The least scale with binaries, where solvers let a constraint be missed by as much as 1e-6."""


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
    if kind == "mps" and not lp.cost.is_minimizing():
        lp.cost.set_value(-lp.cost.expr)
        lp.cost.sense, sign = minimize, -sign
        notes.append("This MPS file minimises the objective negated, so negate its optimum and its duals.")
    notes += _scale_notes(scale)
    objective = None
    if optimum:
        objective = sign * (optimum.cost if from_start else optimal_objective(program, optimum)) + 0.0
    if optimum and not from_start:
        notes.append(
            f"This form's objective sums over all states. It is not the optimal {mdp.objective}, which is "
            f"{mdp.sign * optimum.cost + 0.0:.10g}."
        )
    _write(lp, path, kind, _Names(_own_name), notes, objective)
    return notes, objective


def write_integer_program(known: KnownProgram, path: PathLike, kind: str) -> tuple[list[str], float | None]:
    """As `write_program`. There is no optimal objective unless the search closed its gap."""
    mdp, (lower, upper), scale = known.optimum.mdp, known.bounds, max(_scale(known.optimum), INTEGER_SCALE)
    lp, sign = linear_model(known.scaled(scale)), 1
    notes = [
        *mdp.states.legend(),
        "A binary, chosen, is 1 for the action that a state takes. The bounds on the occupations hold for "
        f"every policy within {MARGIN:.0%} of the best that lpmdp found, and may rule out others.",
        *_scale_notes(scale),
    ]
    if mdp.sign < 0 and kind == "mps":
        notes.append("This MPS file minimises the objective negated, so negate its optimum.")
    elif mdp.sign < 0:
        lp.cost.set_value(-lp.cost.expr)
        lp.cost.sense, sign = maximize, -1
    objective = sign * upper + 0.0 if is_closed(known.bounds) else None
    if objective is None:
        low, high = sorted((sign * lower, sign * upper))
        notes.insert(0, f"The optimum is not known: the search ended between {low:.10g} and {high:.10g}.")
    names = {"column": known.column_names, "row": known.row_names}

    def name(component: Any) -> str:
        listed = names.get(component.parent_component().local_name)
        return listed[component.index()] if listed else _own_name(component)

    lp.name = "restricted"
    _write(lp, path, kind, _Names(name), notes, objective)
    return notes, objective


def _write(
    lp: Any, path: PathLike, kind: str, names: "_Names", notes: list[str], objective: float | None
) -> None:
    # CBC ignores an MPS file's section that gives the sense, and GLPK cannot read it. All readers minimise.
    options = {"labeler": names, **({"skip_objective_sense": True} if kind == "mps" else {})}
    comments = notes if objective is None else [f"The optimal objective is {objective:.12g}.", *notes]
    mark = "*" if kind == "mps" else "\\"
    with replacing(path) as temporary:
        WriterFactory(kind)(lp, str(temporary), lambda capability: True, options)
        head = "".join(f"{mark} {comment}\n" for comment in comments)
        temporary.write_bytes(head.encode() + temporary.read_bytes())


def _scale_notes(scale: int) -> list[str]:
    note = (
        f"So that solvers see the rare states, occupations are multiplied by {scale:,}, and costs, "
        "values and gains are divided by it. The objective is unchanged."
    )
    return [note] if scale > 1 else []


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


def _own_name(component: Any) -> str:
    index = component.index()
    parts = () if index is None else index if isinstance(index, tuple) else (index,)
    return "_".join([component.parent_component().local_name, *map(str, parts)])


class _Names:
    """Names that every LP reader accepts: ASCII, short, and distinct whatever the user's labels are."""

    def __init__(self, text: Callable[[Any], str]) -> None:
        self.text = text
        self.used: set[str] = set()

    def __call__(self, component: Any) -> str:
        name = re.sub(r"[^A-Za-z0-9_]", "_", re.sub(r"-(?=\d)", "m", self.text(component)))[:80]
        while name in self.used:
            name += f"_{len(self.used)}"
        self.used.add(name)
        return name

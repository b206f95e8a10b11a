"""A finite MDP's LP as a Pyomo model in the user's own units and labels."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from pyomo.core import Constraint, Expression, maximize

from lpmdp.base import parameters
from lpmdp.dp.policy_iteration import endings_of
from lpmdp.lp.forms import Program
from lpmdp.lp.labelled import labelled
from lpmdp.lp.model import dot, dual_model, pyomo_model
from lpmdp.mdp.limits import require_memory
from lpmdp.mdp.model import FiniteMDP
from lpmdp.mdp.solution import FiniteSolution
from lpmdp.solving.constrained import limited, limits_of
from lpmdp.solving.programs import pose


def stated(
    mdp: FiniteMDP,
    constraints: Sequence[parameters.Constraint],
    form: str | None,
    scale: int = 1,
    optimum: FiniteSolution | None = None,
    with_data: bool = True,
) -> tuple[Any, Program]:
    """The model, and the program behind it. `scale` multiplies the occupations and divides the costs."""
    limits = limits_of(constraints, mdp)
    mdp = limited(mdp, limits)
    if mdp.criterion.ends:
        endings_of(mdp)  # It names the cycle that would make the LP infeasible or unbounded.
    require_memory(
        f"A Pyomo model of {mdp.size:,} states", 1000 * mdp.transitions.nnz, "Use a smaller model."
    )
    program = pose(mdp, form, optimum=optimum)
    program = replace(program, rhs=program.rhs * scale, cost=program.cost / scale, cost_unit=scale)
    lp = (dual_model if form == "dual" else pyomo_model)(program, labelled(mdp, with_data))
    if mdp.sign < 0 and form != "dual":
        lp.cost.set_value(-lp.cost.expr)
        lp.cost.sense = maximize
    if form == "textbook":
        variables, share = list(lp.occupation.values()), 1 / mdp.criterion.span
        means = {name: dot(share * mdp.counted(mdp.measure(name)), variables) for name in mdp.measures}
        lp.measure = Expression(list(means), rule=means)
    if limits:
        sides = [dot(share * k.side * k.values, variables) <= k.side * k.bound * scale for k in limits]
        lp.side = Constraint(range(1, len(sides) + 1), rule=dict(enumerate(sides, 1)))
    return lp, program

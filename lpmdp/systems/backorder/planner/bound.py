"""A proved lower bound on the cost of every policy: solve the relaxation, and check its duals."""

from dataclasses import dataclass
from decimal import ROUND_FLOOR, Context

import numpy as np
from pyomo.common.gc_manager import PauseGC
from pyomo.core import ConcreteModel, Constraint, NonNegativeReals, Objective, Var
from pyomo.core.expr import EqualityExpression

from lpmdp import progress
from lpmdp.lp import highs
from lpmdp.lp.model import dot, rows
from lpmdp.rules.index import PriorityList
from lpmdp.systems.backorder.parameters import BackorderParameters
from lpmdp.systems.backorder.planner.marginals import Relaxation
from lpmdp.systems.backorder.planner.relaxation import Windows, cost_unit, relaxation
from lpmdp.systems.backorder.planner.windows import windows_for

OPTIONS = {
    **highs.PRESETS["highs"],
    # The duals are checked whatever their accuracy, and more digits would not show in a gap.
    "ipm_optimality_tolerance": 1e-4,
    "primal_feasibility_tolerance": 1e-4,
    "ipm_iteration_limit": 60,
}


@dataclass(frozen=True)
class Bound:
    value: float
    """No policy that meets the targets has a lower average cost."""
    variables: int
    equations: int

    def __str__(self) -> str:
        return f"{Context(5, ROUND_FLOOR).create_decimal(self.value):f}"

    def provenance(self) -> str:
        return (
            f"The proved bound, {self}, is from an LP of {self.variables:,} variables and {self.equations:,} "
            "equations that every stable policy obeys. HiGHS solved it, and its duals were then checked."
        )


def lower_bound(system: BackorderParameters, guide: PriorityList, effort: float = 1.0) -> Bound:
    """The `guide` shows which levels are likely. The bound holds however poor it is."""
    with progress.within("bounding every policy"):
        return bound_within(system, windows_for(system, guide, effort))


def bound_within(system: BackorderParameters, windows: Windows) -> Bound:
    """The bound from these windows. It is 0 if the solver gives no duals."""
    progress.report("building the LP")
    lp = relaxation(system, windows)
    duals = highs.solve(pyomo_model(lp), OPTIONS).duals
    progress.checkpoint("checking the bound")
    value = lp.proved(np.zeros(len(lp.rhs)) if duals is None else duals) * cost_unit(system)
    return Bound(value, len(lp.cost), len(lp.rhs))


def pyomo_model(lp: Relaxation) -> ConcreteModel:
    """The relaxation, indexed by the numbers of its variables and equations."""
    with PauseGC():
        model = ConcreteModel(name="marginals")
        model.occupation = Var(range(len(lp.cost)), domain=NonNegativeReals)
        variables = list(model.occupation.values())
        model.cost = Objective(expr=dot(lp.cost, variables))
        sides = zip(rows(lp.matrix, variables), lp.rhs.tolist(), strict=True)
        model.equation = Constraint(range(len(lp.rhs)), rule=dict(enumerate(map(EqualityExpression, sides))))
    return model

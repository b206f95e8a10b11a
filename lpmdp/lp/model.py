"""A `Program`, or any `Linear` one, as a Pyomo model."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from pyomo.common.gc_manager import PauseGC
from pyomo.core import (
    ConcreteModel,
    Constraint,
    Integers,
    NonNegativeReals,
    Objective,
    Suffix,
    Var,
    maximize,
    minimize,
)
from pyomo.core.expr import EqualityExpression, LinearExpression, MonomialTermExpression
from scipy.sparse import csr_array

from lpmdp.lp.forms import Program
from lpmdp.lp.linear import Linear
from lpmdp.mdp.states import Floats


def rows(matrix: csr_array, variables: Sequence[Any]) -> list[Any]:
    """Each row of matrix @ variables as a Pyomo expression, built without operator overloading."""
    columns = map(variables.__getitem__, matrix.indices.tolist())
    terms = list(map(MonomialTermExpression, zip(matrix.data.tolist(), columns, strict=True)))
    ends = matrix.indptr.tolist()
    # Pyomo refuses a constraint without a variable, as an absorbing state's balance would be.
    empty = [MonomialTermExpression((0.0, variables[0]))]
    return [LinearExpression(terms[a:b] or list(empty)) for a, b in pairwise(ends)]


def dot(coefficients: np.ndarray, variables: Sequence[Any]) -> Any:
    return rows(csr_array(coefficients[None, :]), variables)[0]


def pyomo_model(program: Program, model: Any = None) -> ConcreteModel:
    """Components are indexed by state and pair number, unless they go into a `labelled.LabelledModel`."""
    mdp = program.mdp
    state_keys = range(mdp.size) if model is None else list(model.states)
    pair_keys = range(len(mdp.cost)) if model is None else model.pairs
    with PauseGC():
        model = ConcreteModel() if model is None else model
        model.name = program.form
        model.occupation = Var(pair_keys, domain=NonNegativeReals)
        variables = list(model.occupation.values())
        if program.form == "multichain":
            model.transient = Var(model.occupation.index_set(), domain=NonNegativeReals)
            variables += model.transient.values()
        if len(program.stops):
            model.stop = Var([state_keys[state] for state in program.stops], domain=NonNegativeReals)
            variables += model.stop.values()
        model.cost = Objective(expr=dot(program.cost, variables))
        sides = zip(rows(program.matrix, variables), program.rhs.tolist(), strict=True)
        equations = list(map(EqualityExpression, sides))
        balanced = [state_keys[state] for state in program.balanced.tolist()]
        model.balance = Constraint(balanced, rule=dict(zip(balanced, equations, strict=False)))
        masses = equations[len(balanced) :]
        if program.form == "multichain":
            model.mass = Constraint(state_keys, rule=dict(zip(state_keys, masses, strict=True)))
        elif masses:
            model.mass = Constraint(expr=masses[0])
        model.dual = Suffix(direction=Suffix.IMPORT)
    return model


def transposed_model(program: Program) -> ConcreteModel:
    """max rhs' y subject to matrix' y <= cost. Its variables are the duals of `pyomo_model`'s rows."""
    with PauseGC():
        model = ConcreteModel(name="dual")
        model.price = Var(range(len(program.rhs)))
        prices = list(model.price.values())
        model.cost = Objective(expr=dot(program.rhs, prices), sense=maximize)
        sides = zip(rows(csr_array(program.matrix.T), prices), program.cost.tolist(), strict=True)
        bounds = dict(enumerate(side <= cost for side, cost in sides))
        model.bellman = Constraint(list(bounds), rule=bounds)
        model.dual = Suffix(direction=Suffix.IMPORT)
    return model


def dual_model(program: Program, model: Any) -> ConcreteModel:
    """The dual of `program`: its variables are the values h and the gain g, in the user's sign."""
    mdp, multichain = program.mdp, program.form == "multichain"
    with PauseGC():
        model.name, state_keys, pair_keys = "dual", list(model.states), model.pairs
        model.value = Var(model.states)
        if mdp.criterion.has_gain:
            model.gain = Var(model.states) if multichain else Var()
        variables = list(model.component_data_objects(Var))
        model.cost = Objective(expr=dot(program.rhs, variables), sense=maximize if mdp.sign > 0 else minimize)
        sides = zip(
            rows(csr_array(mdp.sign * program.matrix.T), variables), program.cost.tolist(), strict=True
        )
        bounds = [side <= cost for side, cost in sides]
        model.bellman = Constraint(pair_keys, rule=dict(zip(pair_keys, bounds, strict=False)))
        if multichain:
            model.drift = Constraint(
                pair_keys, rule=dict(zip(pair_keys, bounds[len(pair_keys) :], strict=True))
            )
        if stops := [state_keys[state] for state in program.stops]:
            model.stop = Constraint(stops, rule=dict(zip(stops, bounds[len(pair_keys) :], strict=True)))
        model.dual = Suffix(direction=Suffix.IMPORT)
    return model


def linear_model(program: Linear, start: Floats | None = None) -> ConcreteModel:
    """Its variables hold `start`, if there is one. It asks for duals unless some are integer."""

    def ends(low: Floats, high: Floats) -> list[tuple[float | None, float | None]]:
        finite = ([x if abs(x) < np.inf else None for x in side.tolist()] for side in (low, high))
        return list(zip(*finite, strict=True))

    with PauseGC():
        model = ConcreteModel(name="changed")
        model.column = Var(
            range(len(program.cost)), bounds=dict(enumerate(ends(program.lower, program.upper)))
        )
        variables = list(model.column.values())
        for k in np.flatnonzero(program.integer):
            variables[k].domain = Integers
        for variable, value in zip(variables, () if start is None else start.tolist(), strict=False):
            variable.set_value(value, skip_validation=True)
        model.cost = Objective(expr=dot(program.cost, variables) + program.offset)
        sides = zip(rows(program.matrix, variables), ends(program.low, program.high), strict=True)
        stated = [(row, low) if low == high else (low, row, high) for row, (low, high) in sides]
        model.row = Constraint(range(len(stated)), rule=dict(enumerate(stated)))
        if not program.integer.any():
            model.dual = Suffix(direction=Suffix.IMPORT)
    return model

"""A `Program` as a Pyomo model."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from pyomo.common.gc_manager import PauseGC
from pyomo.core import ConcreteModel, Constraint, NonNegativeReals, Objective, Suffix, Var
from pyomo.core.expr import EqualityExpression, LinearExpression, MonomialTermExpression
from scipy.sparse import csr_array

from lpmdp.lp.forms import Program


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


def pyomo_model(
    program: Program, state_keys: Sequence[Any] | None = None, pair_keys: Sequence[Any] | None = None
) -> ConcreteModel:
    """Components are indexed by the keys given, or else by state and pair number."""
    mdp = program.mdp
    state_keys = range(mdp.size) if state_keys is None else state_keys
    pair_keys = range(len(mdp.cost)) if pair_keys is None else pair_keys
    with PauseGC():
        model = ConcreteModel(name=program.form)
        model.occupation = Var(pair_keys, domain=NonNegativeReals)
        variables = list(model.occupation.values())
        if program.form == "multichain":
            model.transient = Var(model.occupation.index_set(), domain=NonNegativeReals)
            variables += model.transient.values()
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

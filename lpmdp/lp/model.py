"""A `Program` as a Pyomo model."""

from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from pyomo.common.gc_manager import PauseGC
from pyomo.core import ConcreteModel, Constraint, NonNegativeReals, Objective, Suffix, Var, maximize, minimize
from pyomo.core.expr import EqualityExpression, LinearExpression, MonomialTermExpression
from scipy.sparse import csr_array

from lpmdp.lp.forms import Program
from lpmdp.mdp.model import FiniteMDP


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


def dual_model(program: Program, state_keys: Sequence[Any], pair_keys: Sequence[Any]) -> ConcreteModel:
    """The dual of `program`: its variables are the values h and the gain g, in the user's sign."""
    mdp, multichain = program.mdp, program.form == "multichain"
    with PauseGC():
        model = ConcreteModel(name="dual")
        model.value = Var(state_keys)
        if mdp.criterion.has_gain:
            model.gain = Var(state_keys) if multichain else Var()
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


def label_keys(mdp: FiniteMDP) -> tuple[list[Any], list[tuple[Any, ...]]]:
    """Indices under the user's labels: a state's own, and for a pair the state's followed by the action's."""

    def plain(labels: Iterable[Any]) -> list[tuple[Any, ...]]:
        keys = [label if isinstance(label, tuple) else (label,) for label in labels]
        # Pyomo flattens nested tuples and wants one length, so any other label goes by its text.
        simple = all(isinstance(part, int | float | str) for key in keys for part in key)
        if simple and len({len(key) for key in keys}) == 1 and len(set(keys)) == len(keys) and keys[0]:
            return keys
        return [(repr(label),) for label in labels]

    states, actions = plain(list(mdp.states)), plain(mdp.action_labels)
    pairs = [states[s] + actions[a] for s, a in zip(mdp.owners.tolist(), mdp.actions.tolist(), strict=True)]
    return [key if len(key) > 1 else key[0] for key in states], pairs

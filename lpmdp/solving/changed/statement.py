"""The Pyomo model that a user changes: reading the changes from it, and putting the answer into it."""

import logging
import traceback
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from io import StringIO
from pathlib import Path
from typing import Any

import numpy as np
from pyomo.common.log import LoggingIntercept
from pyomo.core import (
    Binary,
    Component,
    Constraint,
    LogicalConstraint,
    Objective,
    SOSConstraint,
    Var,
    value,
)
from pyomo.core.expr import RelationalExpression
from pyomo.repn import generate_standard_repn
from scipy.sparse import csr_array

from lpmdp.base import parameters
from lpmdp.dp.evaluation import passage
from lpmdp.errors import InputError, SolverError
from lpmdp.lp.forms import Program
from lpmdp.lp.linear import Linear
from lpmdp.lp.model import dot
from lpmdp.mdp.model import FiniteMDP
from lpmdp.mdp.states import Floats
from lpmdp.solving.changed.problem import AGREEMENT, ChangedOptimum, Problem
from lpmdp.solving.statement import stated

Extend = Callable[[Any], object]
NOT_LINEAR = (
    "is not linear. Restate it with further variables, or solve lpmdp.formulate(model, 'textbook') with a "
    "solver of your own and give that to lpmdp.recover."
)


def balance_rows(lp: Any) -> list[Any]:
    """The rows that make the variables an occupation."""
    return [
        row for name in ("balance", "mass") if (own := lp.component(name)) is not None for row in own.values()
    ]


@dataclass(frozen=True, eq=False)
class Statement:
    """A textbook LP in Pyomo, and the changed problem that it states."""

    lp: Any
    program: Program
    problem: Problem
    columns: list[Any]
    """The Pyomo variable of each column."""
    rows: list[Any]
    """The Pyomo constraint of each row, or the occupation variable whose bounds it is."""
    objective: Any
    nonlinear: list[Any]
    """The constraints, and the objective, that `problem` leaves out."""

    @property
    def sign(self) -> int:
        return 1 if self.objective.is_minimizing() else -1

    @classmethod
    def extended(
        cls,
        mdp: FiniteMDP,
        constraints: Sequence[parameters.Constraint],
        extend: Extend | None,
        restricted: bool,
    ) -> "Statement":
        """The function sees the model's own costs. What the truncation charges is added to its objective."""
        own_cost = mdp.own_cost()
        lp, program = stated(replace(mdp, cost=own_cost, uncharged=own_cost), constraints, "textbook")
        if restricted:
            lp.chosen = Var(lp.pairs, domain=Binary)
        balance = [row.expr for row in balance_rows(lp)]
        if extend:
            _call(extend, lp)
        rows = balance_rows(lp)
        if len(rows) != len(balance) or not all(
            row.active and row.expr is was for row, was in zip(rows, balance, strict=True)
        ):
            raise InputError(
                "extend changed the rows balance or mass, so occupation is no longer that of a policy. Leave "
                "them, and change the rates in the model itself."
            )
        if (charges := mdp.cost - own_cost).any():
            objective = _objective_of(lp)
            charged = dot(charges if objective.is_minimizing() else -charges, list(lp.occupation.values()))
            objective.set_value(objective.expr + charged)
        statement = cls.read(lp, program, mdp, restricted)
        if statement.nonlinear:
            raise InputError(f"{statement.nonlinear[0].name} {NOT_LINEAR}")
        return statement

    @classmethod
    def read(cls, lp: Any, program: Program, mdp: FiniteMDP, restricted: bool = False) -> "Statement":
        _require_usable(lp)
        objective, own = _objective_of(lp), set(map(id, balance_rows(lp)))
        occupation, chosen = list(lp.occupation.values()), list(lp.chosen.values()) if restricted else []
        reader = _Reader(lp, [*occupation, *chosen])
        is_linear = reader.add(objective.expr if objective.is_minimizing() else -objective.expr, objective)
        nonlinear: list[Any] = [] if is_linear else [objective]
        rows: list[Any] = []
        if not is_linear:
            reader.add(dot(mdp.cost, occupation), objective)
        for row in lp.component_data_objects(Constraint, active=True):
            if id(row) not in own:
                (rows if reader.add(row.body, row) else nonlinear).append(row)
        sides = [(row.lb, row.ub) for row in rows]
        names = [row.name for row in rows]
        for variable, ends in zip(occupation, map(_bounds, occupation), strict=True):
            if ends != (0, None):
                reader.add_variable(variable)
                rows.append(variable)
                sides.append((ends[0] or None, ends[1]))
                names.append(variable.name)
        added = reader.program(sides, len(occupation))
        numbers = np.arange(len(occupation), 2 * len(occupation)) if restricted else None
        problem = Problem(mdp, added, names, numbers)
        return cls(lp, program, problem, reader.columns, rows, objective, nonlinear)

    def require_nonlinear_kept(self, given: Floats, exact: Floats) -> None:
        """Check what `problem` leaves out, at the solver's point and at its policy's exact one."""
        values = []
        for point in (exact, given):
            for variable, found in zip(self.columns, point.tolist(), strict=True):
                variable.set_value(found, skip_validation=True)
            values.append([value(own.body if own.ctype is Constraint else own) for own in self.nonlinear])
        for own, achieved, claimed in zip(self.nonlinear, *values, strict=True):
            low, high = (own.lb, own.ub) if own.ctype is Constraint else (claimed, claimed)
            if abs(achieved - np.clip(achieved, low, high)) > AGREEMENT * abs(claimed) + 1e-9:
                raise SolverError(
                    f"The solver's answer is not the occupation of its own policy: {own.name} is then "
                    f"{achieved:.8g}, not {claimed:.8g}. Tighten the solver's tolerances."
                )

    def load(self, optimum: ChangedOptimum) -> None:
        """Give the variables their values and, in an LP, the rows their duals."""
        lp, program, count = self.lp, self.program, self.problem.pairs
        values = list(zip(self.columns, optimum.point.tolist(), strict=True))
        if program.form == "multichain":
            passing = passage(optimum.policy) @ optimum.policy.selection
            values += zip(lp.transient.values(), passing.tolist(), strict=True)
        if len(program.stops):
            unspent = program.rhs - program.matrix[:, :count] @ optimum.point[:count]
            values += zip(lp.stop.values(), unspent[program.stops].clip(0).tolist(), strict=True)
        for variable, found in values:
            variable.set_value(found, skip_validation=True)
        if optimum.prices is not None and lp.component("dual") is not None:
            priced = optimum.priced
            constant = optimum.prices @ np.where(
                optimum.prices > 0, self.problem.added.low, self.problem.added.high
            ).clip(-1e300, 1e300)
            duals = [*self._balance_duals(priced, float(constant)), *optimum.prices]
            for row, dual in zip([*balance_rows(lp), *self.rows], duals, strict=True):
                if row.ctype is Constraint:
                    lp.dual[row] = self.sign * float(dual) + 0.0

    def _balance_duals(self, priced: Any, constant: float) -> list[float]:
        """The priced costs hold each row's bound, spread over the time, unless the process ends."""
        criterion, masses = self.program.mdp.criterion, len(self.program.rhs) - len(self.program.balanced)
        values = np.nan_to_num(priced.values, posinf=0.0)
        if criterion.has_gain:
            return [*values, *(priced.gain[:masses] - constant)]
        return list(values if criterion.ends else values - constant)


def _call(extend: Extend, lp: Any) -> None:
    try:
        # Pyomo logs a failing rule before it raises.
        with LoggingIntercept(said := StringIO(), "pyomo", logging.WARNING):
            returned = extend(lp)
    except Exception as error:
        code = getattr(extend, "__code__", None)
        frames = [
            at for at in traceback.extract_tb(error.__traceback__) if code and at.filename == code.co_filename
        ]
        where = f" at line {frames[-1].lineno} of {Path(frames[-1].filename).name}" if frames else ""
        cause = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
        remedy = " The states change from call to call: take them from lp.states." * isinstance(
            error, KeyError
        )
        raise InputError(
            f"extend failed{where}, on a model of {len(lp.states):,} states. {cause}{remedy}"
        ) from error
    if said.getvalue():
        logging.getLogger("pyomo.core").warning(said.getvalue().strip())
    is_apart = isinstance(returned, Component) and returned is not lp and returned.parent_block() is None
    if is_apart or isinstance(returned, RelationalExpression):
        raise InputError(
            "extend must change the model that it is given. What it returns is not used. Attach a "
            "constraint to it, as in lp.budget = Constraint(expr=...)."
        )


def _objective_of(lp: Any) -> Any:
    objectives = list(lp.component_data_objects(Objective, active=True))
    if len(objectives) != 1:
        names = " and ".join(own.name for own in objectives) or "none"
        raise InputError(
            f"The changed model must have one active objective, and has {names}. Change lp.cost with "
            "lp.cost.set_value(...), or call deactivate() on all but one."
        )
    return objectives[0]


def _require_usable(lp: Any) -> None:
    if not all(own.is_continuous() and own.has_lb() and own.lb >= 0 for own in lp.occupation.values()):
        raise InputError("occupation must stay continuous and at least 0. Add integer variables of your own.")
    for own in lp.component_data_objects((SOSConstraint, LogicalConstraint), active=True):
        raise InputError(f"{own.name} {NOT_LINEAR}")
    for block in lp.component_objects(active=True):
        if block.ctype.__name__ in ("Disjunct", "Disjunction", "Complementarity"):
            raise InputError(
                f"{block.name} is not linear. Apply one of Pyomo's transformations, such as gdp.bigm."
            )


def _bounds(variable: Any) -> tuple[float | None, float | None]:
    return (variable.value, variable.value) if variable.fixed else variable.bounds


class _Reader:
    """Collects linear expressions as rows of a matrix. The first is the objective."""

    def __init__(self, lp: Any, columns: list[Any]) -> None:
        self.columns, self._numbers = columns, {id(own): k for k, own in enumerate(columns)}
        inner = (lp.component(name) for name in ("transient", "stop"))
        self._barred = {id(own) for component in inner if component is not None for own in component.values()}
        self._rows: list[tuple[list[int], Sequence[float], float]] = []

    def add(self, expression: Any, owner: Any) -> bool:
        """False if it is not linear."""
        found = generate_standard_repn(expression, quadratic=False)
        if found.is_linear():
            if not np.isfinite([found.constant, *found.linear_coefs]).all():
                raise InputError(
                    f"{owner.name} has a coefficient that is not a finite number. Check its data."
                )
            self._rows.append(
                (list(self._numbered(found.linear_vars, owner)), found.linear_coefs, value(found.constant))
            )
        return bool(found.is_linear())

    def add_variable(self, variable: Any) -> None:
        self._rows.append(([self._numbers[id(variable)]], [1.0], 0.0))

    def _numbered(self, variables: Sequence[Any], owner: Any) -> Iterator[int]:
        for own in variables:
            if id(own) in self._barred:
                raise InputError(f"{owner.name} uses {own.name}, which no policy determines. Use occupation.")
            if id(own) not in self._numbers:
                if not (own.is_continuous() or own.is_integer()):
                    raise InputError(
                        f"The domain of {own.name} has gaps. Use an integer variable, and multiply it."
                    )
                self._numbers[id(own)] = len(self.columns)
                self.columns.append(own)
            yield self._numbers[id(own)]

    def program(self, sides: list[tuple[Any, Any]], pairs: int) -> Linear:
        """`sides` are those of the rows. The bounds of the first `pairs` columns are among them."""
        columns, entries, constants = zip(*self._rows, strict=True)
        starts = np.cumsum([0, *map(len, columns)])
        flat = (np.concatenate(entries).astype(float), np.concatenate(columns).astype(int), starts)
        matrix = csr_array(flat, shape=(len(constants), len(self.columns)))
        matrix.eliminate_zeros()
        lower, upper = _ends([(0, None)] * pairs + list(map(_bounds, self.columns[pairs:])))
        low, high = (side - constants[1:] for side in _ends(sides))
        integer = np.array([own.is_integer() for own in self.columns])
        return Linear(matrix[[0]].toarray()[0], lower, upper, integer, matrix[1:], low, high, constants[0])


def _ends(ranges: list[tuple[Any, Any]]) -> tuple[np.ndarray, np.ndarray]:
    low, high = np.array(ranges, dtype=float).reshape(-1, 2).T
    return np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high)

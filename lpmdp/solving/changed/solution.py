"""The `Solution` of a changed problem, as users hold it."""

from dataclasses import dataclass, replace
from functools import cached_property
from math import isfinite
from typing import Any

import numpy as np
from pyomo.core import Constraint

from lpmdp.base.reading import Reading
from lpmdp.errors import InputError
from lpmdp.mdp.chain import reached
from lpmdp.mdp.states import Mask
from lpmdp.presentation import Table, counted
from lpmdp.solving.changed.change import GAP, Change
from lpmdp.solving.changed.problem import AGREEMENT, ChangedOptimum
from lpmdp.solving.changed.statement import Statement
from lpmdp.solving.constrained import limits_of
from lpmdp.solving.results import Evaluation
from lpmdp.solving.solution import ConstraintResult, Solution

ROWS = 20
PROOFS = {
    "proof": "Proved",
    "variables": "Proved, with your variables fixed at the solver's values",
    "search": "Reported by the solver, and not checked",
}


def filled(optimum: ChangedOptimum) -> Mask:
    """The states that offer a choice, but in which the program's answer spends no time."""
    mdp = optimum.mdp
    unseen = ~reached(optimum.policy.rates, mdp.starts) | (optimum.occupation <= 0)
    if optimum.unresolved is not None:
        unseen |= optimum.unresolved
    return unseen & (np.diff(mdp.offsets) > 1)


def filling_notes(reading: Reading[Any], optimum: ChangedOptimum) -> list[str]:
    states = np.flatnonzero(reading.shown.among(filled(optimum)))
    if not len(states):
        return []
    example = optimum.mdp.states.named(int(states[0]))
    how_long = "no time" if optimum.unresolved is None else "no time that the solver can see"
    return [
        f"The policy spends {how_long} in {counted(len(states), 'state')} with a choice, such as "
        f"{example!r}, so its action there does not affect the objective. It was filled in with the best "
        "allowed action, counting any constraints at their shadow prices."
    ]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ChangedSolution(Solution):
    """`cost`, `bounds` and `error_estimate` are of the changed objective. The rest describes the policy."""

    change: Change

    @property
    def _changed(self) -> ChangedOptimum:
        assert isinstance(self.reading.evaluation, ChangedOptimum)
        return self.reading.evaluation

    @property
    def cost(self) -> float:
        """The objective of the changed problem, from the policy's exact evaluation."""
        return self._changed.sign * self._changed.objective + 0.0

    @property
    def model_cost(self) -> float:
        """The policy's cost as the model itself counts it."""
        return self.reading.cost

    @property
    def bounds(self) -> tuple[float, float]:
        lower, upper = self._changed.bounds
        return (lower, upper) if self._changed.sign > 0 else (-upper + 0.0, -lower + 0.0)

    @property
    def solver_gap(self) -> float | None:
        """With integer variables: the relative distance from `cost` to the solver's bound."""
        return self._changed.gap if self._changed.prices is None else None

    @property
    def restriction_price(self) -> float | None:
        """If the policy is restricted: how much worse `cost` is than without that."""
        free = self._changed.unrestricted
        return None if free is None else max(self._changed.objective - free, 0.0)

    @property
    def converged(self) -> bool:
        lower, upper = self._changed.bounds
        return super().converged and (
            self._changed.gap <= 1.1 * (self.change.gap or GAP) or upper - lower < 1e-9
        )

    @cached_property
    def _statement(self) -> Statement:
        if self._changed.solved_model is None:
            raise InputError("A solution that was pickled or copied has no lp_model. Solve the model again.")
        return self._changed.solved_model()

    @property
    def lp_model(self) -> Any:
        """The Pyomo model that was solved last, with the checked answer in its variables and in `dual`."""
        return self._statement.lp

    @cached_property
    def variables(self) -> dict[str, float]:
        """The value of each variable that `extend` added and used, by its name in Pyomo."""
        if not self.change.extend:
            return {}
        own = self._statement.problem.pairs * (1 + self.change.is_restricted)
        return {variable.name: variable.value for variable in self._statement.columns[own:]}

    @cached_property
    def prices(self) -> dict[str, float]:
        """In an LP: what it costs to tighten each added constraint by one unit, or to raise an equation."""
        if not self.change.extend or self._changed.prices is None:
            return {}
        return {
            row.name: price + 0.0 if row.equality else abs(price)
            for row, price in zip(self._statement.rows, self._changed.prices.tolist(), strict=True)
            if row.ctype is Constraint and row.parent_component() is not self.lp_model.component("side")
        }

    @cached_property
    def constraints(self) -> list[ConstraintResult]:
        """With integer variables there are no prices, and each is NaN."""
        optimum, results = self._changed, []
        for k, limit in enumerate(limits_of(self.model.constraints, optimum.mdp), 1):
            price = np.nan if optimum.prices is None else abs(self._row_prices.get(f"side[{k}]", 0.0))
            results.append(ConstraintResult(optimum.expected(optimum.policy.per_state(limit.values)), price))
        return results

    @cached_property
    def _row_prices(self) -> dict[str, float]:
        assert self._changed.prices is not None
        return dict(zip(self._statement.problem.row_names, self._changed.prices.tolist(), strict=True))

    def __getstate__(self) -> dict[str, Any]:
        """What was read from the Pyomo model is kept. That model and the user's function are not."""
        figures = {"variables": self.variables, "prices": self.prices, "constraints": self.constraints}
        return {"reading": self.reading, "change": replace(self.change, extend=None), **figures}

    @property
    def filled_states(self) -> list[Any]:
        """The states whose action the program left open, since it spends no time there."""
        states = np.flatnonzero(self.reading.shown.among(filled(self._changed)))
        return [self.reading.shown.label(int(state)) for state in states]

    @property
    def notes(self) -> list[str]:
        optimum = self._changed
        notes = [*optimum.notes, *Evaluation.notes.fget(self), *filling_notes(self.reading, optimum)]  # type: ignore[attr-defined]
        if (
            optimum.solver
            and abs(optimum.solver[1] - optimum.objective) > AGREEMENT * abs(optimum.objective) + 1e-9
        ):
            notes.append(
                f"The objective that {optimum.solver[0]} itself gave, "
                f"{optimum.sign * optimum.solver[1]:.8g}, did not survive exact evaluation. The figures here "
                "are the checked ones."
            )
        if self.reading.meets_tolerance and not self.converged:
            notes.append(
                f"NOT CONVERGED: the search ended with a gap of {100 * optimum.gap:.2g}%, so a better policy "
                "may exist. Give a longer time limit, or a tolerance that allows this gap."
            )
        return notes

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {
            "model_cost": self.model_cost,
            "solver_gap": self.solver_gap,
            "restriction_price": self.restriction_price,
            "variables": self.variables,
            "prices": self.prices,
            "filled_states": len(self.filled_states),
        }

    def _headline(self) -> str:
        best = "Optimal" if self.converged else "Best found"
        if self.change.is_restricted:
            best = "The best" if self.converged else "So far, the best"
            best += f" {'monotone' if self.change.monotone else 'deterministic'} policy has"
        if not isfinite(self.model_cost):
            return f"{best} objective: {self.cost:.10g}, on the solved states alone"
        if abs(self.cost - self.model_cost) <= 1e-10 * abs(self.cost):
            return f"{best} {self.reading.headline()}"
        own = f"Under that policy, the model's own {self.reading.headline()}"
        return f"{best} objective: {self.cost:.10g}\n{own}"

    def _summary(self) -> str:
        optimum, states = self._changed, counted(self.states, "state")
        width, solver = self.bounds[1] - self.bounds[0], self.change.settings.solver or "highs"
        if optimum.bound_from == "search" and optimum.prices is None:
            how = f"as a mixed-integer program ({solver}) on {states}"
            margin = f" by more than {100 * optimum.gap:.2g}%" if optimum.gap else ""
            bound = f"{PROOFS['search']}: no such policy beats this one{margin}."
            bound = bound if isfinite(width) else "The solver has no bound on the optimum yet."
        else:
            how = (
                f"by linear programming ({solver}) on {states}"
                if optimum.method == "lp"
                else f"by policy iteration on {states}"
            )
            bound = f"{PROOFS[optimum.bound_from]}: {self._guarantee(is_constrained=True)}"
        return "\n".join([self._headline(), *self._price(), f"Solved {how}, and evaluated exactly.", bound])

    def _price(self) -> list[str]:
        if self._changed.unrestricted is None:
            return []
        price, free = self.restriction_price or 0.0, self._changed.sign * self._changed.unrestricted + 0.0
        if price <= 1e-8 * abs(free):
            return ["The restriction costs nothing."]
        share = f", or {100 * price / abs(free):.2g}%" if free else ""
        return [f"The restriction costs {price:.4g}{share}: without it the optimum is {free:.10g}."]

    def _constraint_tables(self) -> list[Table]:
        tables = [
            _table("Your variables", "value", self.variables),
            _table("Your constraints", "shadow price", self.prices),
        ]
        own = super()._constraint_tables()
        if self.constraints and self._changed.prices is None:
            own[0] = replace(own[0], columns=own[0].columns[:2], rows=[row[:2] for row in own[0].rows])
        return [*own, *(table for table in tables if table.rows)]

    def __repr__(self) -> str:
        return f"<Solution: {self._headline().splitlines()[0]}>"


def _table(title: str, heading: str, figures: dict[str, float]) -> Table:
    rows = list(figures.items())
    if len(rows) > ROWS:
        rows = [row for row in rows if row[1]]
        title += f", the first {ROWS} that are not 0" if len(rows) > ROWS else " that are not 0"
    return Table(title, ("name", heading), rows[:ROWS], 8)

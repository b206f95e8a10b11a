"""A changed problem on one finite MDP, and an answer to it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from lpmdp.errors import InfeasibleError
from lpmdp.lp.linear import Linear
from lpmdp.mdp.model import FiniteMDP
from lpmdp.mdp.solution import FiniteEvaluation, FiniteSolution
from lpmdp.mdp.states import Floats, Ints, Mask

AGREEMENT = 1e-4
"""How closely a solver's objective must agree with that of its own policy."""
KEPT = 1e-7
"""A row counts as kept if it is missed by at most this share of its terms."""


@dataclass(frozen=True, eq=False)
class Problem:
    """The textbook LP of `mdp`, with the objective and the further rows and variables of `added`."""

    mdp: FiniteMDP
    added: Linear
    """Its first columns are the occupations of the pairs. It has no balance rows."""
    row_names: Sequence[str]
    chosen: Ints | None = None
    """If the policy is restricted: for each pair, the column that is 1 if its action is the one taken."""
    kept: float = KEPT

    @property
    def pairs(self) -> int:
        return len(self.mdp.cost)

    @cached_property
    def is_pair(self) -> Mask:
        return np.arange(len(self.added.cost)) < self.pairs

    @cached_property
    def variables(self) -> Mask:
        """The other columns that appear in the objective or in a row."""
        return ~self.is_pair & self._appears

    @cached_property
    def _appears(self) -> Mask:
        return (self.added.cost != 0) | (abs(self.added.matrix).sum(axis=0) > 0)

    @property
    def uses_chosen(self) -> bool:
        return self.chosen is not None and bool(self.variables[self.chosen].any())

    @cached_property
    def resting(self) -> FiniteMDP:
        """The MDP in which, under total cost, the process may rest only where its time is not counted."""
        if not self.mdp.criterion.ends or self.mdp.criterion.stages:
            return self.mdp
        ended = self.mdp.per_pair(self.mdp.ended)
        return replace(self.mdp, may_rest=self.mdp.free & (ended | ~self._appears[: self.pairs]))

    def has_finite_totals(self, evaluation: FiniteEvaluation) -> bool:
        """`at` gives 0 for a pair in which the policy stays for ever, which no row or objective may count."""
        for_ever = (evaluation.lasting & ~self.mdp.ended) @ evaluation.policy.selection > 0
        return bool(np.isfinite(evaluation.cost)) and not (for_ever & self._appears[: self.pairs]).any()

    def with_program(self, added: Linear) -> "Problem":
        return replace(self, added=added)

    def relaxed(self) -> "Problem":
        return self.with_program(replace(self.added, integer=np.zeros(len(self.added.cost), dtype=bool)))

    def at(self, evaluation: FiniteEvaluation, others: Floats) -> Floats:
        """All columns: a policy's exact occupation, and the rest as in `others`."""
        occupation = evaluation.occupation @ evaluation.policy.selection * self.mdp.criterion.span
        return np.append(self.mdp.counted(occupation), others[self.pairs :])

    def misses(self, point: Floats) -> Floats:
        """`Linear.misses`, where a typical occupation is the whole time."""
        return self.added.misses(point, np.where(self.is_pair, self.mdp.criterion.span, 1.0))

    def require_rows_in_range(self) -> None:
        """Refuse a row that the variables' bounds alone make impossible. That needs no solver."""
        added = self.added
        least, most = added.ranges()
        excess, ends = (
            np.maximum(least - added.high, added.low - most),
            np.where(least > added.high, least, most),
        )
        for row in np.flatnonzero(excess > self.kept * np.abs(ends).clip(1e-3, 1e300)).tolist():
            raise InfeasibleError(
                f"No policy keeps the constraint {self.row_names[row]}: whatever the variables are, it is "
                f"violated by at least {excess[row]:.6g}. Relax that constraint."
            )

    def breach(self, point: Floats) -> str | None:
        """What a message says of the row that a point breaks most, if it breaks any."""
        misses = self.misses(point)
        if not misses.max(initial=0) > self.kept:
            return None
        row = int(np.argmax(misses))
        value, added = float((self.added.matrix[[row]] @ point)[0]), self.added
        name = self.row_names[row]
        how = "is outside its bounds" if name.startswith("occupation[") else "is violated"
        return f"{name} {how} by {max(value - added.high[row], added.low[row] - value):.2g}"


@dataclass(frozen=True, eq=False, kw_only=True)
class ChangedOptimum(FiniteSolution):
    """A policy's exact evaluation, with the changed objective as its `cost`, and bounds on that."""

    objective: float
    point: Floats
    """The value of each column."""
    prices: Floats | None
    """For each row, the rise in the objective per unit rise in its bound. None if there are none."""
    bound_from: str = "proof"
    """The lower bound is a "proof", or rests on the solver's "variables" or on its own "search"."""
    unrestricted: float | None = None
    """If the policy is restricted: the optimum without that."""
    unresolved: Mask | None = None
    """The states whose time was too short for the solver to see, if its answer could not be refined."""
    solver: tuple[str, float] | None = None
    """The name of the solver of the LP, if one ran, and its own objective."""
    sign: int = 1
    """-1 if the user maximises the objective."""
    solved_model: Callable[[], Any] | None = None
    """Gives the `Statement` of the problem, with this answer in its Pyomo model."""
    falls: int = 0
    """How many times in a row more states have made the objective much more negative."""

    def __getstate__(self) -> dict[str, Any]:
        """A Pyomo model holds the user's functions, which cannot be pickled."""
        return vars(self) | {"solved_model": None}

    @classmethod
    def of(
        cls, evaluation: FiniteEvaluation, objective: float, lower: float, method: str, **details: Any
    ) -> "ChangedOptimum":
        parts = (evaluation.policy, evaluation.gain, evaluation.potential, evaluation.occupation)
        bounds = (min(lower, objective), objective)
        return cls(*parts, bounds, method, 1, objective=objective, **details)

    @property
    def cost(self) -> float:
        return self.objective

    @property
    def gap(self) -> float:
        """Between the bounds, relative to the objective."""
        return (self.bounds[1] - self.bounds[0]) / (abs(self.objective) or 1.0)

"""A constrained or restricted problem as one whole program with its known optimum, to test solvers on."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from lpmdp.base.system import System
from lpmdp.errors import SolveError
from lpmdp.lp.linear import Linear
from lpmdp.mdp.model import FiniteMDP
from lpmdp.mdp.solution import FiniteSolution
from lpmdp.mdp.states import Mask
from lpmdp.solving.changed.binaries import Binaries, most_time
from lpmdp.solving.changed.monotone import Monotone, named_orders
from lpmdp.solving.changed.problem import Problem
from lpmdp.solving.changed.solver import Chosen, with_balance
from lpmdp.solving.constrained import limited, limits_of
from lpmdp.solving.methods import Settings, optimise
from lpmdp.solving.programs import pose
from lpmdp.solving.solution import Solution

CLOSED = 1e-6
"""An optimum is known if its bounds are within this share of it."""
MARGIN = 1e-2
"""The bounds on the occupations admit every policy whose cost is within this share of the best one's."""


def is_closed(bounds: Sequence[float]) -> bool:
    return bool(bounds[1] - bounds[0] <= CLOSED * min(map(abs, bounds)) + 1e-12)


@dataclass(frozen=True, eq=False)
class KnownProgram:
    """It minimises, so a reward is negated."""

    program: Linear
    column_names: list[str]
    row_names: list[str]
    optimum: FiniteSolution
    bounds: tuple[float, float]
    """On the program's optimal objective. The upper one is the exact cost of the optimum's policy."""

    @classmethod
    def constrained(cls, model: System, optimum: FiniteSolution) -> "KnownProgram":
        """The textbook LP with the model's side constraints."""
        problem = _problem(model, optimum.mdp)
        names = _on_pairs("occupation", problem.mdp), list(problem.row_names)
        return cls._of(problem, with_balance(problem), *names, optimum)

    @classmethod
    def restricted(cls, solution: Solution, restriction: Mapping[str, Any]) -> "KnownProgram":
        """The mixed-integer program with a binary for each pair. `solution` is under the `restriction`."""
        optimum, model = solution.reading.optimum, solution.model
        mdp, named = optimum.mdp, named_orders(restriction.get("monotone"))
        problem, count = _problem(model, mdp), len(mdp.cost)
        problem = replace(problem, added=problem.added.with_columns(count), chosen=count + np.arange(count))
        relaxed = optimise(mdp, Settings("pi"), model.constraints)
        slack = optimum.cost - relaxed.bounds[0] + MARGIN * (abs(optimum.cost) or 1.0)
        orders = [Monotone.of(model, mdp, *names) for names in named]
        binaries = Binaries(problem, orders, most_time(mdp, relaxed.priced, slack), np.ones(count, bool))
        columns = [
            *(name for kind in ("occupation", "unused", "chosen") for name in _on_pairs(kind, mdp)),
            *(f"rises_{decision}_{variable}" for decision, variable in named),
        ]
        rows = [*problem.row_names, *_on_states("one_action", mdp), *_on_pairs("only_if_chosen", mdp)]
        known = cls._of(problem, binaries.program, columns, rows, optimum)
        if _is_exact(mdp) or not is_closed(known.bounds):
            return known
        return known._confirmed()

    @classmethod
    def _of(
        cls, problem: Problem, whole: Linear, columns: list[str], rows: list[str], optimum: FiniteSolution
    ) -> "KnownProgram":
        """Name the rest of the columns and rows, and leave out those that are fixed."""
        mdp = problem.mdp
        masses = len(pose(mdp, "textbook").rhs) - mdp.size
        last = _on_states("balance", mdp) + (["mass"] if masses == 1 else _on_states("mass", mdp)[:masses])
        last += _numbered("outcome", len(with_balance(problem).low) - len(problem.added.low) - len(last))
        rows = [*rows, *_numbered("monotone", len(whole.low) - len(rows) - len(last)), *last]
        columns = [*columns, *_numbered("flow", len(whole.cost) - len(columns))]
        program, kept, free = whole.without_fixed()
        bounds = (min(optimum.bounds[0], optimum.cost), optimum.cost)
        return cls(program, _among(columns, free), _among(rows, kept), optimum, bounds)

    def _confirmed(self) -> "KnownProgram":
        """With the solver's bound on this very program, which may allow more than the policies do."""
        answer = Chosen(None, {}, CLOSED / 10).run(self.program, np.where(self.program.integer, 1.0, 1e-2))
        cost = self.bounds[1]
        lower = -np.inf if answer.bound is None else min(answer.bound, cost)
        if answer.primal is not None:
            found = self.program.objective(answer.primal)
            if not is_closed((min(found, cost), cost)):
                sign = self.optimum.mdp.sign
                raise SolveError(
                    f"The mixed-integer program reaches {sign * found:.8g}, but the best policy only "
                    f"{sign * cost:.8g}: the program can spend time in states that its policy does not lead "
                    "to from the start. Give the model a discount."
                )
        return replace(self, bounds=(lower, cost))

    def scaled(self, factor: float, cost_unit: float = 1.0) -> Linear:
        """With the occupations, and the rows that hold any, multiplied by `factor`."""
        program = self.program
        has_flow = abs(program.matrix) @ ~program.integer > 0
        return program.scaled(
            np.where(program.integer, 1.0, 1 / factor), np.where(has_flow, 1 / factor, 1.0), cost_unit
        )


def _problem(model: System, mdp: FiniteMDP) -> Problem:
    limits = limits_of(model.constraints, mdp)
    added = replace(Linear.empty().with_columns(len(mdp.cost)), cost=mdp.cost)
    for limit in limits:
        row = csr_array([limit.side * limit.values / mdp.criterion.span])
        added = added.with_rows(row, high=limit.side * limit.bound)
    names = [f"side_{k}_{constraint.name}" for k, constraint in enumerate(model.constraints, 1)]
    return Problem(limited(mdp, limits), added, names)


def _is_exact(mdp: FiniteMDP) -> bool:
    """Whether the binaries determine the occupation. If not, flow can circle where the start never leads."""
    if mdp.criterion.stages or mdp.criterion.discount:
        return True
    if not mdp.criterion.has_gain:
        return False
    # A state that every policy reaches from everywhere lies in every set that a policy can stay in.
    candidates = np.arange(mdp.size)
    while len(candidates):
        if not (avoiding := _can_avoid(mdp, candidates[len(candidates) // 2])).any():
            return True
        candidates = candidates[avoiding[candidates]]
    return False


def _can_avoid(mdp: FiniteMDP, state: int) -> Mask:
    """The states from which some policy never comes to this one."""
    inside = np.arange(mdp.size) != state
    while True:
        staying = inside & np.logical_or.reduceat(mdp.matrix @ ~inside == 0, mdp.offsets[:-1])
        if np.array_equal(staying, inside):
            return inside
        inside = staying


def _text(label: Any) -> str:
    return "_".join(map(_text, label)) if isinstance(label, tuple) else str(label)


def _on_states(kind: str, mdp: FiniteMDP) -> list[str]:
    return [f"{kind}_{_text(label)}" for label in mdp.states]


def _on_pairs(kind: str, mdp: FiniteMDP) -> list[str]:
    states, actions = _on_states(kind, mdp), list(map(_text, mdp.action_labels))
    pairs = zip(mdp.owners.tolist(), mdp.actions.tolist(), strict=True)
    return [f"{states[state]}_{actions[code]}" for state, code in pairs]


def _numbered(kind: str, count: int) -> list[str]:
    return [f"{kind}_{k}" for k in range(1, count + 1)]


def _among(names: list[str], kept: Mask) -> list[str]:
    return [name for name, is_kept in zip(names, kept, strict=True) if is_kept]

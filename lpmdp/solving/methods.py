"""Solve one finite MDP by the chosen method."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from lpmdp import progress
from lpmdp.base.parameters import Constraint
from lpmdp.dp.evaluation import band_work
from lpmdp.dp.policy_iteration import endings_of, exact_iteration, margin, policy_iteration
from lpmdp.dp.value_iteration import value_iteration
from lpmdp.errors import EndlessError, InfeasibleError, InputError, SolveError, SolverError, choice
from lpmdp.lp.loading import load_pyomo
from lpmdp.lp.post_decision import in_halves
from lpmdp.mdp.limits import require_memory
from lpmdp.mdp.model import FiniteMDP
from lpmdp.mdp.solution import FiniteEvaluation, FiniteSolution, LpRecord
from lpmdp.mdp.states import Ints

METHODS = ("auto", "lp", "pi", "vi")
FORMS = ("all-states", "textbook", "multichain", "dual")
LP_STATES, LP_TRANSITIONS, LP_WORK = 30_000, 400_000, 5e9
"""`auto` leaves the LP beyond any of these, where it would take more than about ten seconds."""
CONSTRAINED_LP_STATES = 300
"""Side constraints take tens of solves, and only policy iteration can start each from the last."""
SIMPLEX_STATES = 2000
"""Up to this size, HiGHS's simplex gets a turn when its interior-point solver fails."""

Witness = Callable[[FiniteSolution, Ints], None]
"""Is shown each LP that is solved: its checked optimum, and the pairs that the solver itself chose."""


@dataclass(frozen=True)
class Settings:
    method: str = "auto"
    solver: str | None = None
    solver_options: Mapping[str, Any] = field(default_factory=dict)
    form: str | None = None
    tolerance: float = 1e-8

    def __post_init__(self) -> None:
        choice("method", self.method, METHODS)
        if self.form is not None:
            choice("form", self.form, FORMS)
        if not (isinstance(self.tolerance, int | float) and 1e-12 <= self.tolerance <= 0.5):
            raise InputError(f"tolerance is relative and must lie in [1e-12, 0.5], got {self.tolerance!r}.")
        if self.wants_lp and self.method in ("pi", "vi"):
            raise InputError(f"Method {self.method} uses no LP solver or form. Drop them, or use method lp.")

    @property
    def wants_lp(self) -> bool:
        return bool(self.solver or self.solver_options or self.form or self.method == "lp")

    def method_for(self, mdp: FiniteMDP, constraints: Sequence[Constraint] = ()) -> str:
        """The method that will run."""
        if self.method != "auto":
            return self.method
        if mdp.criterion.stages and not self.wants_lp:
            return "pi"  # It is backward induction, which one pass completes.
        small = (
            mdp.size <= (CONSTRAINED_LP_STATES if constraints else LP_STATES)
            and not mdp.is_factored
            and mdp.rates.nnz <= LP_TRANSITIONS
        )
        # Only policy iteration has something to show when it is stopped early.
        practical = small and band_work(mdp.rates, mdp.offsets) <= LP_WORK and not progress.is_timed()
        return "lp" if self.wants_lp or practical else "pi"


def optimise(
    mdp: FiniteMDP, settings: Settings, constraints: Sequence[Constraint] = (), witness: Witness | None = None
) -> FiniteSolution:
    """The checked optimum. Unless the LP was asked for, policy iteration takes over when it fails."""
    method = settings.method_for(mdp, constraints)
    try:
        return _by_method(mdp, replace(settings, method=method), constraints, witness)
    except (InfeasibleError, EndlessError):
        raise
    except (SolveError, InputError) as failure:
        if method == "lp" and not settings.wants_lp:
            note = f"The LP gave no answer, so policy iteration was used. {failure}"
        elif isinstance(failure, SolverError):
            raise SolverError(f"{failure} {_remedy(settings)}") from None
        else:
            raise
    optimum = _by_method(mdp, replace(settings, method="pi"), constraints, None)
    return replace(optimum, notes=(note, *optimum.notes))


def _remedy(settings: Settings) -> str:
    chosen = {"solver": settings.solver, "solver options": settings.solver_options, "form": settings.form}
    if names := " and ".join(name for name, value in chosen.items() if value):
        return f"Change or leave out the {names}."
    return "Use method auto or pi: policy iteration needs no LP solver."


def _by_method(
    mdp: FiniteMDP, settings: Settings, constraints: Sequence[Constraint], witness: Witness | None
) -> FiniteSolution:
    def solve(priced: FiniteMDP, tolerance: float) -> FiniteSolution:
        return _unconstrained(priced, replace(settings, tolerance=tolerance), witness)

    return under_constraints(mdp, constraints, solve, settings.tolerance)


def _unconstrained(mdp: FiniteMDP, settings: Settings, witness: Witness | None) -> FiniteSolution:
    if settings.method == "pi":
        return policy_iteration(mdp, settings.tolerance, values=mdp.hints.values)
    if settings.method == "vi":
        return value_iteration(mdp, settings.tolerance)
    return _through_lp(mdp, settings, witness)


def under_constraints(
    mdp: FiniteMDP,
    constraints: Sequence[Constraint],
    solve: Callable[[FiniteMDP, float], FiniteSolution],
    tolerance: float,
    previous: FiniteEvaluation | None = None,
) -> FiniteSolution:
    """The optimum under any side constraints. `solve` finds an unconstrained one to a given tolerance.

    The search for the shadow prices starts from those of `previous`.
    """
    if not constraints:
        return solve(mdp, tolerance)
    from lpmdp.solving.constrained import constrain  # It loads SciPy's optimisers, which is slow.

    closer = max(tolerance / 20, 1e-12)
    known = previous.constraints if isinstance(previous, FiniteSolution) else ()
    guess = np.array([price for _, price in known]) if known else None
    return constrain(mdp, constraints, lambda priced: solve(priced, closer), tolerance, guess)


def _through_lp(mdp: FiniteMDP, settings: Settings, witness: Witness | None) -> FiniteSolution:
    # Pyomo takes a second to import, which the other methods need not pay.
    load_pyomo()
    from lpmdp.lp.duals import dual_cost, dual_policy, solve_lp
    from lpmdp.lp.solvers import Solver

    posed = in_halves(mdp)
    require_memory(f"The LP of {mdp.size:,} states", 2500 * posed.transitions.nnz, "Use method pi.")
    names = [settings.solver or "highs"]
    if not (settings.solver or settings.solver_options) and mdp.size <= SIMPLEX_STATES:
        names.append("highs-simplex")
    # Flow could circle a free cycle without limit, which interior-point solvers cannot bear.
    endings = endings_of(posed) if mdp.criterion.ends else None
    # The dual form is the dual of the default one, whose variables are the optimal values in every state.
    is_dual, failures = settings.form == "dual", []
    for name in names:
        solver = Solver(name, settings.solver_options, takes_dual=is_dual)
        try:
            solved = solve_lp(
                endings.merged if endings else posed, None if is_dual else settings.form, solver
            )
            break
        except SolverError as failure:
            failures.append(failure)
        except progress.OutOfTime:
            note = (
                "The LP did not finish in time and has no policy, so this is policy iteration's first guess."
            )
            return replace(policy_iteration(mdp, settings.tolerance), notes=(note,))
    else:
        raise failures[0]
    pairs = (endings.lift_pairs(dual_policy(solved)) if endings else dual_policy(solved))[: mdp.size]
    optimum = verify_and_repair(mdp, pairs, settings.tolerance)
    record = LpRecord(
        solver.name,
        solver.form_of(solved.program),
        repairs(optimum, pairs, settings.tolerance),
        dual_cost(solved),
        *solved.residuals,
        solver.solver_seconds,
        solver.pyomo_seconds,
    )
    optimum = replace(optimum, lp=record)
    if witness:
        witness(optimum, pairs)
    return optimum


def verify_and_repair(mdp: FiniteMDP, pairs: Ints, tolerance: float) -> FiniteSolution:
    """Evaluate the LP's policy exactly. Only where another action is then better does it change."""
    return replace(exact_iteration(mdp, tolerance, pairs), method="lp")


def repairs(optimum: FiniteSolution, pairs: Ints, tolerance: float) -> int:
    """How many of `pairs` were replaced because they were worse than optimal."""
    changed = pairs != optimum.policy.pairs
    if not changed.any():
        return 0
    tied = np.abs(optimum.reduced_costs()[pairs]) <= margin(optimum, tolerance)
    return int(changed.sum()) if optimum.has_several_gains else int((changed & ~tied).sum())

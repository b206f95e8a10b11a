"""Choose a form, solve it, and read a policy from its duals: in each state, the pair of least score."""

from contextlib import suppress

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from lpmdp.errors import InputError, SolverError
from lpmdp.lp.forms import build, units
from lpmdp.lp.solvers import Solved, Solver
from lpmdp.mdp.bellman import Potential, scores
from lpmdp.mdp.chain import end_components
from lpmdp.mdp.endings import Endings
from lpmdp.mdp.model import FiniteMDP
from lpmdp.mdp.policy import least
from lpmdp.mdp.states import Floats, Ints, Mask

ATTEMPTS = 4
HORIZON_MARGIN = 10
"""T must exceed the total time to reach the reference; a far larger T costs accuracy."""


def choose_form(mdp: FiniteMDP, form: str | None) -> str:
    count = end_components(mdp).max() + 1 if mdp.criterion.has_gain else 1
    if count > 1 and form not in (None, "multichain"):
        raise InputError(
            f"The {form} form has a single gain, but the model is multichain ({count} end components). "
            "Use the multichain form, which is the default for it."
        )
    if not mdp.criterion.has_gain and form == "multichain":
        raise InputError("The multichain form is for average cost. Use the default form.")
    return form or ("multichain" if count > 1 else "all-states")


def solve_lp(mdp: FiniteMDP, form: str | None, solver: Solver) -> Solved:
    chosen = choose_form(mdp, form)
    if chosen != "all-states" or not mdp.criterion.has_gain:
        return solver.solve(build(mdp, chosen, scaled=True))
    return _all_states(mdp, solver, fall_back=form is None)


def _all_states(mdp: FiniteMDP, solver: Solver, fall_back: bool) -> Solved:
    """Search for a reference state that the optimal policy visits, and a T long enough to reach it."""
    reference, textbook = mdp.hints.reference, None
    if reference is None:
        reference = int(np.argmax(end_components(mdp)))
        with suppress(SolverError):
            textbook = solver.solve(build(mdp, "textbook", scaled=True))
            reference = int(np.argmax(_mass(textbook)))
    horizon = HORIZON_MARGIN * (mdp.hints.horizon or 100 * units(mdp)[0])
    failures = []
    for _ in range(ATTEMPTS):
        try:
            solved = solver.solve(build(mdp, "all-states", scaled=True, reference=reference, horizon=horizon))
        except SolverError as error:
            failures.append(error)
        else:
            if _reference_is_tight(solved, reference):
                return solved
            reference = int(np.argmax(_mass(solved)))
        horizon *= 30
    if fall_back:
        # No T that a solver can resolve is long enough when some state is left only very rarely.
        with suppress(SolverError):
            return textbook or solver.solve(build(mdp, "textbook", scaled=True))
    raise (
        failures[0]
        if failures
        else SolverError(
            "The all-states LP found no reference state that an optimal policy reaches in a time that the "
            "solver can resolve."
        )
    )


def _mass(solved: Solved) -> Floats:
    return np.add.reduceat(solved.primal, solved.program.mdp.offsets[:-1])


def _reference_is_tight(solved: Solved, reference: int) -> bool:
    """With T too short, the duals miss the optimality equation at the reference, and only there."""
    program, offsets = solved.program, solved.program.mdp.offsets
    slack = (program.cost - program.matrix.T @ solved.duals)[offsets[reference] : offsets[reference + 1]]
    return bool(_mass(solved)[reference] > 1e-2 or slack.min() < 1e-7)


def dual_policy(solved: Solved) -> Ints:
    program, mdp = solved.program, solved.program.mdp
    if program.form == "multichain":
        # Hordijk and Kallenberg: follow x where it has mass, and y elsewhere.
        recurrent, transient = np.split(solved.primal, 2)
        settled = np.add.reduceat(recurrent, mdp.offsets[:-1]) > 1e-6
        return np.where(settled, least(mdp, -recurrent), _way_out(mdp, transient, settled))
    if mdp.criterion.ends:
        return Endings.of(mdp).greedy(program.potential(solved.duals))
    return least(mdp, scores(mdp, Potential.of(program.potential(solved.duals)))[0])


def _way_out(mdp: FiniteMDP, flow: Floats, settled: Mask) -> Ints:
    """In each state, a pair that carries flow and leads nearer to the settled states.

    An interior solution also sends flow round in circles, so the pairs of greatest flow may never get out.
    """
    share = flow / np.maximum(np.add.reduceat(flow, mdp.offsets[:-1]), 1e-300)[mdp.owners]
    pairs, targets = mdp.rates.nonzero()
    pairs, targets = pairs[share[pairs] > 1e-6], targets[share[pairs] > 1e-6]
    backwards = csr_array((np.ones(len(pairs)), (targets, mdp.owners[pairs])), shape=(mdp.size, mdp.size))
    steps = dijkstra(backwards, indices=np.flatnonzero(settled), unweighted=True, min_only=True)
    nearer = np.isin(np.arange(len(flow)), pairs[steps[targets] < steps[mdp.owners[pairs]]])
    return least(mdp, -share - 2 * nearer)


def dual_cost(solved: Solved) -> float:
    """The optimal cost from the start state as the solver's duals give it."""
    program = solved.program
    read = program.gain if program.mdp.criterion.has_gain else program.potential
    return program.mdp.at_start(read(solved.duals))

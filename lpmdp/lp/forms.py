"""The linear programs of a finite MDP, as matrices. docs/lp.md derives them and fixes their signs.

With x the occupation of each pair, (B x)(s) = outflow of s - inflow of s + alpha x(s) is the balance of s.

    textbook     min c'x   B x = 0,               sum x = 1      (discounted: B x = 1 at the start state)
    all-states   min c'x   B x = 1 off reference, sum x = T      (discounted: B x = 1 at every state)
    multichain   min c'x   B x = 0,               x(s) + (B y)(s) = 1

In each, the duals of the balance rows are the values h, and the duals of the mass rows the gain g.

Total cost and stages have the discounted forms. The row of an ended state counts only its own x, which makes
its dual 0. Where the process may stay for ever at no cost, a further column lets flow stop.
"""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.sparse import block_array, csr_array, diags_array, eye_array, hstack, vstack

from lpmdp.mdp.endings import Endings
from lpmdp.mdp.model import FiniteMDP
from lpmdp.mdp.states import Floats, Ints


@dataclass(frozen=True, eq=False)
class Program:
    """min cost' x subject to matrix x = rhs, x >= 0. Balance rows come first, then mass rows."""

    mdp: FiniteMDP
    form: str
    matrix: csr_array
    rhs: Floats
    cost: Floats
    balanced: Ints
    """The states that have a balance row."""
    time_unit: float
    cost_unit: float
    stops: Ints = field(default_factory=lambda: np.zeros(0, dtype=int))
    """The states in which flow may stop. Their columns come last."""

    def potential(self, duals: Floats) -> Floats:
        """h in the model's own units."""
        values = np.zeros(self.mdp.size)
        values[self.balanced] = duals[: len(self.balanced)]
        return values * self.cost_unit * self.time_unit

    def gain(self, duals: Floats) -> Floats:
        """g in each state, in the model's own units."""
        masses = duals[len(self.balanced) :] if self.mdp.criterion.has_gain else 0.0
        return np.broadcast_to(masses, self.mdp.size) * self.cost_unit


def units(mdp: FiniteMDP) -> tuple[float, float]:
    """A typical time between jumps and a typical cost rate. Solvers' tolerances assume both are near 1."""
    rates, costs = mdp.outflow + mdp.criterion.discount, np.abs(mdp.cost)
    time = 1 / float(np.median(rates[rates > 0])) if rates.any() else 1.0
    return time, float(np.median(costs[costs > 0])) / 10 if costs.any() else 1.0


def build(mdp: FiniteMDP, form: str, *, scaled: bool, reference: int = 0, horizon: float = 1.0) -> Program:
    """`horizon`, for the all-states form, is T per state in the model's time."""
    time, money = units(mdp) if scaled else (1.0, 1.0)
    balance, cost = csr_array(-time * mdp.generator().T), mdp.cost / money
    if mdp.criterion.ends:
        return _until_the_end(
            Program(mdp, form, balance, np.ones(mdp.size), cost, np.arange(mdp.size), time, money)
        )
    states, pairs = np.arange(mdp.size), len(cost)
    total = csr_array(np.ones((1, pairs)))
    if not mdp.criterion.has_gain:
        matrix, rhs = balance, mdp.initial if form == "textbook" else np.ones(mdp.size)
    elif form == "textbook":
        matrix, rhs = vstack([balance, total]), np.append(np.zeros(mdp.size), 1.0)
    elif form == "all-states":
        states = np.delete(states, reference)
        matrix = vstack([balance[states], total])
        rhs = np.append(np.ones(len(states)), mdp.size * horizon / time)
        # The duals do not depend on the scale of the right-hand side, but the solver's accuracy does.
        rhs *= 100 * time / horizon if scaled else 1.0
    else:
        matrix = block_array([[balance, None], [mdp.incidence().T, balance]])
        rhs, cost = np.repeat([0.0, 1.0], mdp.size), np.append(cost, np.zeros(pairs))
    matrix = csr_array(matrix)
    matrix.eliminate_zeros()
    return Program(mdp, form, matrix, rhs, cost, states, time, money)


def _until_the_end(plain: Program) -> Program:
    """The program B x = 1, with its ends. No flow starts in a trap, since it could never all leave."""
    mdp = plain.mdp
    endings = Endings.of(mdp)
    stops = np.flatnonzero(endings.rests >= 0)
    balance = diags_array(~mdp.ended * 1.0) @ plain.matrix + diags_array(mdp.ended * 1.0) @ mdp.incidence().T
    matrix = csr_array(hstack([balance, eye_array(mdp.size, format="csc")[:, stops]]))
    matrix.eliminate_zeros()
    sources = mdp.initial if plain.form == "textbook" else ~endings.traps
    cost = np.append(plain.cost, np.zeros(len(stops)))
    return replace(plain, matrix=matrix, rhs=sources.astype(float), cost=cost, stops=stops)

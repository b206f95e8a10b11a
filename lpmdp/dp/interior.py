"""A nearly optimal policy by Mehrotra's interior-point method (Wright, *Primal-Dual Interior-Point Methods*).

Policy iteration can need a step for each state of a long chain, since an action shows its worth only when its
neighbour has changed. This method keeps every pair in use, and takes a few tens of steps however long the
chain. With A h = alpha h - Q h for each pair, it solves the discounted LP

    minimise c x   subject to   A' x = w,  x >= 0,

whose reduced costs are s = c - A h >= 0. Each Newton step moves all products x s towards 0 together. Nothing
here is checked: the policy is only a place for policy iteration to start.
"""

import numpy as np
from scipy.sparse import csr_array, diags_array
from scipy.sparse.linalg import splu

from lpmdp import progress
from lpmdp.dp.evaluation import DIRECT_WORK
from lpmdp.dp.factors import LEAK, Factors, front
from lpmdp.mdp.chain import reachability
from lpmdp.mdp.model import FiniteMDP
from lpmdp.mdp.policy import least
from lpmdp.mdp.states import Floats, Ints

STEPS = 60
"""The most Newton steps. About 20 are usual."""
SLIGHT = 1e-7
"""The least discount, as a share of the fastest outflow. It stands in for average cost. The Newton equations
hold its square, which floats must still resolve."""
ACCURACY = 1e-6
"""The steps end when the duality gap is this share of the cost, even in states that are seldom visited."""
INSIDE = 0.99
"""A step goes at most this share of the way to where an x or an s is 0."""


def effort(mdp: FiniteMDP) -> int:
    """About how many steps of policy iteration take as long as `interior_policy`.

    A pair with k entries in A costs k operations in such a step, and k squared in a Newton step.
    """
    entries = np.diff(mdp.rates.indptr) + 1.0
    return int(10 * np.sum(entries**2) / entries.sum())


def fits(mdp: FiniteMDP) -> bool:
    """Whether a sparse LU over the moves of all actions is quick."""
    return mdp.size * front(reachability(mdp)) ** 2 <= DIRECT_WORK


def interior_policy(mdp: FiniteMDP) -> Ints:
    """The pair of least reduced cost in each state, at the last step that floats could take."""
    count, fastest = len(mdp.cost), float(mdp.outflow.max()) + mdp.criterion.discount
    discount = max(mdp.criterion.discount / fastest, SLIGHT)
    own = csr_array((mdp.outflow / fastest + discount, (np.arange(count), mdp.owners)), mdp.rates.shape)
    matrix = csr_array(own - mdp.rates / fastest)
    cost = (mdp.cost - mdp.cost.min()) / (np.ptp(mdp.cost) or 1.0)
    supply = np.full(mdp.size, discount * count / mdp.size)
    x, s = np.ones(count), cost + 1
    for _ in range(STEPS):
        progress.checkpoint(f"interior-point steps on {mdp.size:,} states")
        # A state that is visited only from its own supply has an x of the order of the discount.
        if np.sum(x * s) <= ACCURACY * discount * np.sum(x * cost):
            break
        try:
            with np.errstate(over="raise", divide="raise", invalid="raise"):
                x, s = _step(matrix, supply, x, s)
        except (FloatingPointError, RuntimeError):  # The second is SuperLU's zero pivot.
            break
    return least(mdp, s)


def _step(matrix: csr_array, supply: Floats, x: Floats, s: Floats) -> tuple[Floats, Floats]:
    """Predict how far the products x s could fall, and aim at a common value that reflects it."""
    normal = matrix.T @ diags_array(x / s) @ matrix
    factors: Factors = splu(
        (normal + diags_array(LEAK * normal.diagonal())).tocsc(),
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0.0,
        options={"SymmetricMode": True},
    )

    def newton(change: Floats) -> tuple[Floats, Floats]:
        """Solve A' (x + dx) = w, ds = -A dh and s dx + x ds = `change`."""
        ds = -(matrix @ factors.solve(supply - matrix.T @ (x + change / s)))
        if not np.isfinite(ds).all():
            raise FloatingPointError
        return (change - x * ds) / s, ds

    dx, ds = newton(-x * s)
    fall = np.sum(_moved(x, dx) * _moved(s, ds)) / np.sum(x * s)
    dx, ds = newton(fall**3 * np.mean(x * s) - x * s - dx * ds)
    return _moved(x, dx), _moved(s, ds)


def _moved(point: Floats, direction: Floats) -> Floats:
    return point + direction / max(1.0, float((-direction / point).max()) / INSIDE)

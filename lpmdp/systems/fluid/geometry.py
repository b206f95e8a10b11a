"""Velocity polytopes, each given by points (rows) whose convex hull it is."""

from collections.abc import Sequence
from itertools import product

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import linprog, nnls

from lpmdp.mdp.states import Floats


def _scale(points: Floats) -> Floats:
    size = np.abs(points).max(axis=0)
    return np.where(size > 0, size, 1.0)


def contains(points: Floats, point: Floats) -> bool:
    """Whether `point` lies in the convex hull of `points`."""
    scale = _scale(np.vstack([points, point]))
    return bool(
        nnls(np.vstack([(points / scale).T, np.ones(len(points))]), np.append(point / scale, 1.0))[1] < 1e-9
    )


def distinct(points: Floats) -> Floats:
    """Without repeats, and with rounding residue set to an exact zero."""
    relative = np.round(points / _scale(points), 10) + 0.0
    return np.where(relative == 0, 0.0, points)[np.unique(relative, axis=0, return_index=True)[1]]


def vertices(points: Floats) -> Floats:
    """The corners of the convex hull of `points`."""
    points = distinct(points)
    for k in reversed(range(len(points))):
        if len(points) > 1 and contains(others := np.delete(points, k, axis=0), points[k]):
            points = others
    return points


def orthant_vertices(points: Floats) -> Floats:
    """The vertices of the polytope's part in each orthant.

    The upwind scheme is linear in v only within an orthant, so its minimum can be at any of these. They
    are the velocities that rest or slide along an axis, as well as the polytope's own corners.
    """
    pieces = [points]
    for axis in range(points.shape[1]):
        halves = []
        for piece in pieces:
            above, below = piece[piece[:, axis] > 0][:, None], piece[piece[:, axis] < 0][None]
            share = (above[..., axis] / (above[..., axis] - below[..., axis]))[..., None]
            crossings = (above + share * (below - above)).reshape(-1, points.shape[1])
            crossings[np.abs(crossings) < 1e-12 * _scale(points)] = 0.0
            halves += [np.vstack([piece[side * piece[:, axis] >= 0], crossings]) for side in (1, -1)]
        pieces = [vertices(half) for half in halves if len(half)]
    return distinct(np.vstack(pieces))


def margin(
    polytopes: Sequence[Floats], shares: Floats, direction: Floats, signs: Floats
) -> tuple[float, Floats]:
    """The largest t with signs * v >= t direction for some v in the expected capacity set.

    Also gives the LP's duals: the weights of the workload that limits t.
    """
    scale = _scale(np.vstack(polytopes))
    expected = np.vstack([share * points for share, points in zip(shares, polytopes, strict=True)]) / scale
    choose_one = block_diag(*(np.ones(len(points)) for points in polytopes))
    result = linprog(
        np.append(np.zeros(len(expected)), -1.0),
        A_ub=np.column_stack([-(expected * signs).T, direction]),
        b_ub=np.zeros(len(signs)),
        A_eq=np.column_stack([choose_one, np.zeros(len(polytopes))]),
        b_eq=np.ones(len(polytopes)),
        bounds=[(0, None)] * len(expected) + [(None, None)],
    )
    if not result.success:
        return -np.inf, signs * direction / scale
    return -result.fun, -result.ineqlin.marginals * signs / scale


def blocked_direction(polytopes: Sequence[Floats], shares: Floats) -> Floats | None:
    """A sign pattern in which the surplus cannot drift on average. With none, some policy is stable."""
    count = polytopes[0].shape[1]
    for signs in map(np.array, product((1.0, -1.0), repeat=count)):
        if margin(polytopes, shares, np.ones(count), signs)[0] <= 1e-9:
            return signs
    return None

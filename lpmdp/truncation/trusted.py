"""A box in which a policy can be trusted."""

from collections.abc import Sequence

import numpy as np

from lpmdp.mdp.states import Batch, Floats, Lattice, Region


def trusted_box(
    states: Lattice, occupation: Floats, barred: Batch, centre: Sequence[int] | None = None
) -> Region | None:
    """Ranges around `centre`, by default the busiest state, that hold none of the points `barred`.

    The box around the states is cut until it holds none, each time along the axis that loses least time.
    States that are never visited count a little, so that among them a cut keeps as many as it can.
    """
    weights = occupation + 1e-13 * occupation.sum() / len(occupation)
    middle = np.ravel(states.at(np.argmax(weights, keepdims=True)) if centre is None else centre)
    low, high = np.array([(x.min(), x.max()) for x in states.mesh()]).T
    losses = np.full(barred.shape, np.inf)
    for loss, own, x, kept in zip(losses, states.mesh(), barred, middle, strict=True):
        values, places = np.unique(own, return_inverse=True)
        time = np.bincount(states.flat(places), weights)
        below, above = np.append(0, time.cumsum()), np.append(time[::-1].cumsum()[::-1], 0)
        loss[x < kept] = below[np.searchsorted(values, x[x < kept], "right")]
        loss[x > kept] = above[np.searchsorted(values, x[x > kept], "left")]
    axes, least = losses.argmin(axis=0), losses.min(axis=0)
    if np.isinf(least).any():
        return None
    while (inside := ((low[:, None] <= barred) & (barred <= high[:, None])).all(axis=0)).any():
        barred, axes, least = barred[:, inside], axes[inside], least[inside]
        axis, x = axes[np.argmax(least)], barred[:, np.argmax(least)]
        if x[axis] < middle[axis]:
            low[axis] = x[axis] + 1
        else:
            high[axis] = x[axis] - 1
    return tuple(zip(low.tolist(), high.tolist(), strict=True))

"""Decisions that take no time, which borrow a little from the step before them.

Let depth(s) be the most such decisions that can follow one another from s, and lead(s) = unit * depth(s).
A transition from s to j is given the duration

    duration + lead(s) - lead(j).

That is at least `unit` for an instant decision, and `unit` is small enough to keep the other pairs' means
positive. The leads cancel along any path, so every policy keeps its average and its total of each measure.
Only the shares of time and the relative values change, and the reading changes them back.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from lpmdp.mdp.states import Floats, Ints, Mask
from lpmdp.systems.table.rows import TIMING, Rows


@dataclass(frozen=True, eq=False)
class Borrowed:
    lead: Floats
    """For each state. A relative value is short of the true one by the gain times this."""
    durations: Floats
    """Each pair's mean duration as it is solved."""
    kept: Floats
    """Each pair's true mean duration, as a multiple of that one."""


def taking_time(rows: Rows) -> tuple[Rows, Borrowed | None]:
    """Rows with the same averages and totals, in which every pair has a positive mean duration."""
    if "duration" not in rows.numbers:
        return rows, None
    chances, durations, (_, pair) = rows.numbers["probability"], rows.numbers["duration"], rows.pairs()
    means = np.bincount(pair, chances * durations).astype(float)
    if means.all():
        return rows, None
    instant = (means[pair] == 0) & (chances > 0)
    depth = _depths(rows, instant)
    # A power of two adds no digits of its own to the durations.
    lead = depth * 2 ** np.floor(np.log2(means[means > 0].min() / (2 * depth.max())))
    shifted = durations + lead[rows.states] - lead[rows.targets]
    new_means = np.bincount(pair, chances * shifted).astype(float)
    numbers = {
        name: values * (means / new_means)[pair] if name not in TIMING and rows.accrues(name) else values
        for name, values in rows.numbers.items()
    }
    timed = replace(rows, numbers=numbers | {"duration": shifted}).noting(
        "Each decision with a duration of 0 borrows a little time from the step before it, which changes no "
        "cost. Exports and reduced costs are those of that equivalent table."
    )
    return timed, Borrowed(lead, new_means, means / new_means)


def _depths(rows: Rows, instant: Mask) -> Ints:
    size, sources, targets = len(rows.state_labels), rows.states[instant], rows.targets[instant]
    backwards = csr_array((np.ones(len(sources)), (targets, sources)), shape=(size, size))
    _, component = connected_components(backwards, connection="strong")
    rows.refuse(
        instant & (component[rows.states] == component[rows.targets]),
        lambda _: (
            "this is on a cycle of decisions with a duration of 0, so time could stand still. "
            "Give one of them a positive duration."
        ),
    )
    # A state's depth is known once those of all its successors are.
    waiting = np.bincount(backwards.indices, minlength=size)
    known, depth = np.flatnonzero(waiting == 0).tolist(), [0] * size
    starts, before, left = backwards.indptr.tolist(), backwards.indices.tolist(), waiting.tolist()
    for state in known:
        for source in before[starts[state] : starts[state + 1]]:
            depth[source] = max(depth[source], depth[state] + 1)
            left[source] -= 1
            if not left[source]:
                known.append(source)
    return np.array(depth)

"""The compiled products of large models: `bellman.drift`, and those of transitions in factors.

Indices are unsigned, which spares each access a test for a negative one, and lets loops vectorise.
"""

from typing import Any

import numpy as np

from lpmdp.compiling import compiled
from lpmdp.mdp.states import Floats, Ints

ONE, RUN = np.uint64(1), np.uint64(256)
"""A run of neighbouring columns is cut at this length, so that its sums stay in the fastest cache."""


@compiled()
def drift(
    first: int, last: int, starts: Ints, targets: Ints, rates: Floats, owners: Ints,
    high: Floats, low: Floats | None, total: Floats, magnitude: Floats,
) -> None:  # fmt: skip
    """For some rows, the sum of rate times change in `high + low`, and the sum of those terms' sizes."""
    for row in range(np.uint64(first), np.uint64(last)):
        state, signed, unsigned = np.uint64(owners[row]), 0.0, 0.0
        for entry in range(np.uint64(starts[row]), np.uint64(starts[row + np.uint64(1)])):
            target = np.uint64(targets[entry])
            change = high[target] - high[state]
            if low is not None:
                change += low[target] - low[state]
            signed += rates[entry] * change
            unsigned += abs(rates[entry] * change)
        total[row], magnitude[row] = signed, unsigned


@compiled(inline="always")
def _run(first: Any, done: Any, count: Any, cells: Ints | None, width: Any) -> tuple[Any, Any, Any]:
    """The law and the column of one cell, and how many cells from it on are neighbours in that row."""
    cell = first + done if cells is None else np.uint64(cells[first + done])
    law = cell // width
    column = cell - law * width
    length = min(count - done, width - column, RUN)
    if cells is not None:
        most, length = length, ONE
        while length < most and np.uint64(cells[first + done + length]) == cell + length:
            length += ONE
    return law, column, length


@compiled(fastmath={"contract", "reassoc"})
def expect(
    first: int, out: Floats, cells: Ints | None, starts: Ints, rows: Ints, chances: Floats, width: int,
    table: Floats,
) -> None:  # fmt: skip
    """Entries of a sparse matrix times a dense table: those in `cells`, or else all, from `first` on."""
    done, count, wide = np.uint64(0), np.uint64(len(out)), np.uint64(width)
    while done < count:
        law, column, length = _run(np.uint64(first), done, count, cells, wide)
        entries = range(np.uint64(starts[law]), np.uint64(starts[law + ONE]))
        if length == ONE:
            total = 0.0
            for entry in entries:
                total += chances[entry] * table[np.uint64(rows[entry]) * wide + column]
            out[done] = total
        else:
            for k in range(length):
                out[done + k] = 0.0
            for entry in entries:
                chance, source = chances[entry], np.uint64(rows[entry]) * wide + column
                for k in range(length):
                    out[done + k] += chance * table[source + k]
        done += length


@compiled(fastmath={"contract"})
def spread(
    first: int, weights: Floats, cells: Ints | None, starts: Ints, rows: Ints, chances: Floats, width: int,
    table: Floats,
) -> None:  # fmt: skip
    """The transpose of `expect`, added to the table."""
    done, count, wide = np.uint64(0), np.uint64(len(weights)), np.uint64(width)
    while done < count:
        if weights[done] == 0:
            done += ONE
            continue
        law, column, length = _run(np.uint64(first), done, count, cells, wide)
        for entry in range(np.uint64(starts[law]), np.uint64(starts[law + ONE])):
            chance, target = chances[entry], np.uint64(rows[entry]) * wide + column
            for k in range(length):
                table[target + k] += chance * weights[done + k]
        done += length


@compiled()
def minima(
    first: int, last: int, offsets: Ints, cost: Floats, means: Floats, least: Floats, pairs: Ints
) -> None:  # fmt: skip
    """For some states, the first pair with the least cost plus mean. `means` begin at the first's pairs."""
    origin = np.uint64(offsets[first])
    for state in range(np.uint64(first), np.uint64(last)):
        best, winner = np.inf, np.uint64(offsets[state])
        for pair in range(np.uint64(offsets[state]), np.uint64(offsets[state + ONE])):
            score = cost[pair] + means[pair - origin]
            winner = np.uint64(pair) if score < best else winner
            best = min(best, score)
        least[state], pairs[state] = best, winner

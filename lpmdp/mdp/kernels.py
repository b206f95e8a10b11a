"""The compiled products of large models: `bellman.drift`, and those of transitions in factors.

Indices are unsigned, which spares each access a test for a negative one, and lets loops vectorise.
"""

from typing import Any

import numpy as np

from lpmdp.compiling import compiled
from lpmdp.mdp.states import Floats, Ints

ONE, TWO, THREE, FOUR = map(np.uint64, range(1, 5))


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


Product = tuple[Ints, Ints, Floats, int, Floats]
"""A sparse matrix's row starts, columns and entries; and the width and the cells of a dense table."""


@compiled(inline="always")
def _run(cell: Any, last: Any, cells: Ints | None, width: Any) -> tuple[Any, Any, Any]:
    """The row and the column of one of `cells`, and how many from it on are neighbours in that row.

    Without `cells`, every cell of the product is meant.
    """
    number = cell if cells is None else np.uint64(cells[cell])
    row = number // width
    column = number - row * width
    length = min(last - cell, width - column)
    if cells is not None:
        most, length = length, ONE
        while length < most and np.uint64(cells[cell + length]) == number + length:
            length += ONE
    return row, column, length


@compiled(fastmath={"contract", "reassoc"})
def _entries(first: Any, last: Any, cells: Ints | None, product: Product, out: Floats) -> None:
    """A range of the `cells` of a product."""
    starts, rows, chances, width, table = product
    cell, wide = first, np.uint64(width)
    while cell < last:
        law, column, length = _run(cell, last, cells, wide)
        entry, end, place = np.uint64(starts[law]), np.uint64(starts[law + ONE]), cell - first
        cell += length
        if length == ONE:
            total = 0.0
            for own in range(entry, end):
                total += chances[own] * table[np.uint64(rows[own]) * wide + column]
            out[place] = total
            continue
        for k in range(length):
            out[place + k] = 0.0
        # Four rows at a time spare most of the loads and stores of the sums.
        while entry + FOUR <= end:
            p, q, r, s = chances[entry : entry + FOUR]
            a, b = np.uint64(rows[entry]) * wide + column, np.uint64(rows[entry + ONE]) * wide + column
            c, d = (
                np.uint64(rows[entry + TWO]) * wide + column,
                np.uint64(rows[entry + THREE]) * wide + column,
            )
            for k in range(length):
                out[place + k] += p * table[a + k] + q * table[b + k] + r * table[c + k] + s * table[d + k]
            entry += FOUR
        for own in range(entry, end):
            chance, source = chances[own], np.uint64(rows[own]) * wide + column
            for k in range(length):
                out[place + k] += chance * table[source + k]


@compiled()
def expect(blocks: Ints, length: int, cells: Ints | None, product: Product, out: Floats) -> None:
    """The `cells` of a product, in blocks of one length that begin where given."""
    for first in blocks:
        _entries(np.uint64(first), np.uint64(min(first + length, len(out))), cells, product, out[first:])


@compiled()
def minima(
    blocks: Ints, length: int, offsets: Ints, cost: Floats, cells: Ints, product: Product | None,
    means: Floats, least: Floats, pairs: Ints,
) -> None:  # fmt: skip
    """For blocks of states, the first pair with the least cost plus mean.

    A pair's mean is its cell of the product, for which `means` is room, or else its cell of `means`.
    """
    for first in blocks:
        last = min(first + length, len(least))
        origin = np.uint64(offsets[first])
        if product is not None:
            _entries(origin, np.uint64(offsets[last]), cells, product, means)
        for state in range(np.uint64(first), np.uint64(last)):
            best, winner = np.inf, np.uint64(offsets[state])
            for pair in range(np.uint64(offsets[state]), np.uint64(offsets[state + ONE])):
                score = cost[pair] + means[np.uint64(cells[pair]) if product is None else pair - origin]
                winner = np.uint64(pair) if score < best else winner
                best = min(best, score)
            least[state], pairs[state] = best, winner


@compiled(fastmath={"contract"})
def spread(blocks: Ints, length: int, cells: Ints | None, product: Product, weights: Floats) -> None:
    """The transpose of `expect`, added to the table."""
    starts, rows, chances, width, table = product
    wide = np.uint64(width)
    for first in blocks:
        cell, last = np.uint64(first), np.uint64(min(first + length, len(weights)))
        while cell < last:
            if weights[cell] == 0:
                cell += ONE
                continue
            law, column, count = _run(cell, last, cells, wide)
            entries = range(np.uint64(starts[law]), np.uint64(starts[law + ONE]))
            if count == ONE:
                for entry in entries:
                    table[np.uint64(rows[entry]) * wide + column] += chances[entry] * weights[cell]
            else:
                for entry in entries:
                    chance, target = chances[entry], np.uint64(rows[entry]) * wide + column
                    for k in range(count):
                        table[target + k] += chance * weights[cell + k]
            cell += count


@compiled()
def lay_out(first: int, last: int, targets: Ints, scale: float, values: Floats, table: Floats) -> None:
    """Put each target's value in its cell, and 0 in a cell with none."""
    for cell in range(np.uint64(first), np.uint64(last)):
        table[cell] = scale * values[np.uint64(targets[cell])] if targets[cell] >= 0 else 0.0


@compiled()
def collect(targets: Ints, scale: float, table: Floats, totals: Floats) -> None:
    """The transpose of `lay_out`, added to the totals."""
    for cell in range(np.uint64(len(table))):
        if table[cell] != 0 and targets[cell] >= 0:
            totals[np.uint64(targets[cell])] += scale * table[cell]

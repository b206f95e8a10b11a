"""The best mixture of some policies, by the simplex method in fractions."""

from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

PENALTY = Fraction(10**40)
"""The charge for each unit by which a constraint is missed. It gives the method a first basis."""


class Mix(NamedTuple):
    shares: list[Fraction]
    prices: list[Fraction]
    cost: Fraction | None
    """None if the mixture misses a constraint."""


def best_mix(columns: Sequence[Sequence[Fraction]], limits: Sequence[Fraction]) -> Mix:
    """A column is a policy's cost, and then its measures. Their means must be at most `limits`."""
    count, size, one, zero = len(limits), len(columns), Fraction(1), Fraction(0)
    # The variables are the shares, the slacks and the misses. The last entry of a row is its right-hand side.
    rows = [[one] * size + [zero] * (2 * count) + [one]]
    for k, limit in enumerate(limits):
        unit = [Fraction(k == j) for j in range(count)]
        rows.append([*(column[k + 1] for column in columns), *unit, *(-x for x in unit), limit])
    rows.append([*(column[0] for column in columns), *[zero] * count, *[PENALTY] * count, zero])
    basis = [0, *(size + k + count * (columns[0][k + 1] > limit) for k, limit in enumerate(limits))]
    for row, variable in enumerate(basis):
        _pivot(rows, row, variable)
    # Bland's rule, which cannot cycle: the first variable that gains enters, and the first that can leaves.
    while (entering := next((j for j, x in enumerate(rows[-1][:-1]) if x < 0), None)) is not None:
        ratios = [(r[-1] / r[entering], basis[k], k) for k, r in enumerate(rows[:-1]) if r[entering] > 0]
        leaving = min(ratios)[2]
        basis[leaving] = entering
        _pivot(rows, leaving, entering)
    values = [zero] * (size + 2 * count)
    for variable, line in zip(basis, rows, strict=False):
        values[variable] = line[-1]
    cost = None if any(values[size + count :]) else -rows[-1][-1]
    return Mix(values[:size], rows[-1][size : size + count], cost)


def _pivot(rows: list[list[Fraction]], row: int, variable: int) -> None:
    pivot = rows[row] = [x / rows[row][variable] for x in rows[row]]
    for k, line in enumerate(rows):
        if k != row and (factor := line[variable]):
            rows[k] = [x - factor * y for x, y in zip(line, pivot, strict=True)]

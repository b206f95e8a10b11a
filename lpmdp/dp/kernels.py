"""The compiled loops over one policy's chain. They hold no stopping rule; iterative.py does.

Index arrays are passed as unsigned, which spares each access a test for a negative index.
"""

import numpy as np

from lpmdp.compiling import compiled
from lpmdp.mdp.states import Floats, Ints

Triangle = tuple[Ints, Ints, Floats, Floats]
"""A strictly triangular matrix: row starts, columns and values, and apart from them the first off-diagonal.

A sweep keeps the previous state's result in a register, so that the chain of dependent steps stays short.
"""

kernel = compiled(fastmath={"contract"})
summing = compiled(fastmath={"contract", "reassoc"})
"""For a kernel whose dot products may be added up in any order, so that they vectorise."""
ONE, STEP = np.uint32(1), np.uint64(1)


@kernel
def factorise(
    rows: Ints, starts: Ints, targets: Ints, rates: Floats, discount: float, lumping: float,
    lower: Triangle, upper: Triangle, diagonal: Floats, pivots: Floats,
) -> None:  # fmt: skip
    """Split the chosen rows into triangles, each divided by its pivot in a diagonal-only incomplete LU.

    The share `lumping` of the fill that is dropped goes to the pivot. If `lumping` is negative, `diagonal`
    and `pivots` are given, as they are for the transpose of a matrix that is already factorised.
    """
    below, above = np.uint32(0), np.uint32(0)
    lower[0][0] = upper[0][0] = 0
    for state in range(np.uint32(len(rows))):
        row, total, fill = rows[state], discount, 0.0
        for entry in range(starts[row], starts[row + ONE]):
            target = targets[entry]
            total += rates[entry]
            if target < state:
                fill += rates[entry] * upper[3][target] * (1.0 if target + ONE == state else lumping)
                for back in range(upper[0][target], upper[0][target + ONE]):
                    fill += rates[entry] * upper[2][back] * (1.0 if upper[1][back] == state else lumping)
        if lumping >= 0:
            diagonal[state] = total
            pivots[state] = max(total - fill, 0.02 * total) if total > 0 else 1.0
        inverse, lower[3][state], upper[3][state] = 1 / pivots[state], 0.0, 0.0
        for entry in range(starts[row], starts[row + ONE]):
            if targets[entry] + ONE == state:
                lower[3][state] += rates[entry] * inverse
            elif targets[entry] == state + ONE:
                upper[3][state] += rates[entry] * inverse
            elif targets[entry] < state:
                lower[1][below], lower[2][below] = targets[entry], rates[entry] * inverse
                below += ONE
            else:
                upper[1][above], upper[2][above] = targets[entry], rates[entry] * inverse
                above += ONE
        lower[0][state + ONE], upper[0][state + ONE] = below, above


@kernel
def sweep_down(upper: Triangle, y: Floats, x: Floats) -> float:
    """x = (I - U)^-1 y. Returns the sum of x."""
    starts, columns, values, near = upper
    state, entry, previous, total = np.uint64(len(y)), np.uint64(starts[len(y)]), 0.0, 0.0
    while state:
        state -= STEP
        value, end = y[state], np.uint64(starts[state])
        while entry > end:
            entry -= STEP
            value += values[entry] * x[columns[entry]]
        x[state] = previous = value + near[state] * previous
        total += previous
    return total


@kernel
def sweep_up(lower: Triangle, x: Floats) -> None:
    """x = (I - L)^-1 x."""
    starts, columns, values, near = lower
    previous = 0.0
    for state in range(np.uint32(len(x))):
        value = x[state]
        for entry in range(starts[state], starts[state + ONE]):
            value += values[entry] * x[columns[entry]]
        x[state] = previous = value + near[state] * previous


@kernel
def apply(
    lower: Triangle, upper: Triangle, excess: Floats, border: Floats, y: Floats, other: Floats,
    x: Floats, z: Floats, out: Floats,
) -> tuple[float, float]:  # fmt: skip
    """out = x + (I - L)^-1 (y + excess x) + sum(x) border, with x = (I - U)^-1 y.

    This is the preconditioned matrix by Eisenstat's trick, which needs no product with the matrix itself.
    Returns out . other and out . out.
    """
    total = sweep_down(upper, y, x)
    starts, columns, values, near = lower
    entry, previous, with_other, with_itself = np.uint64(0), 0.0, 0.0, 0.0
    for state in range(np.uint64(len(y))):
        value, end = y[state] + excess[state] * x[state], np.uint64(starts[state + STEP])
        while entry < end:
            value += values[entry] * z[columns[entry]]
            entry += STEP
        z[state] = previous = value + near[state] * previous
        out[state] = value = previous + x[state] + total * border[state]
        with_other += value * other[state]
        with_itself += value * value
    return with_other, with_itself


@summing
def bicgstab(
    lower: Triangle, upper: Triangle, excess: Floats, border: Floats, work: Floats, scalars: Floats,
    target: float, steps: int,
) -> float:  # fmt: skip
    """Advance van der Vorst's BiCGStab until the residual's square is below `target`, and return it.

    The rows of `work` and `scalars` carry its state from one call to the next.
    """
    y, residual, shadow, direction, image, second = work[0], work[1], work[2], work[3], work[4], work[5]
    rho, size = scalars[0], np.inf
    for _ in range(steps):
        alpha = rho / apply(lower, upper, excess, border, direction, shadow, work[6], work[7], image)[0]
        for k in range(len(y)):
            residual[k] -= alpha * image[k]
        along, length = apply(lower, upper, excess, border, residual, residual, work[6], work[7], second)
        omega, previous, rho, size = along / length if length > 0 else 0.0, rho, 0.0, 0.0
        for k in range(len(y)):
            y[k] += alpha * direction[k] + omega * residual[k]
            residual[k] -= omega * second[k]
            rho += residual[k] * shadow[k]
            size += residual[k] * residual[k]
        if not size > target:
            break
        beta = rho / previous * alpha / omega
        for k in range(len(y)):
            direction[k] = residual[k] + beta * (direction[k] - omega * image[k])
    scalars[0] = rho
    return size

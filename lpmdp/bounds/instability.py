"""Prove that every policy lets some variables grow. Either of two conditions does.

1. A weighted sum of the variables, plus a number for each mode, rises at a positive rate in every state and
   under every action, and no move lowers it without limit. The weights are the solution of an LP.
2. Beyond some level one variable does not fall on average, its moves are bounded, and it may rise from every
   state. Then no policy has a stationary distribution. See Tweedie, "Criteria for classifying general
   Markov chains".
"""

from collections.abc import Iterator
from fractions import Fraction
from math import inf
from typing import Any

import numpy as np
import scipy

from lpmdp.bounds.enclosures import Enclosure
from lpmdp.verifier.cells import Cell, Option
from lpmdp.verifier.polynomials import (
    Box,
    Polynomial,
    constant,
    degree,
    from_corner,
    greatest,
    is_endless,
    least,
    plus,
    substituted,
    times,
)

LEVELS = [0, *(2**power for power in range(31))]
"""The distances from 0 beyond which the second condition is tried."""
MOST_MODES = 300
"""With more, the LP is not tried: it would take longer than the solve that it may spare."""


def why_unstable(model: Enclosure, domain: Box) -> str | None:
    """The proof in a sentence, or None if none was found."""
    cells = model.cells(domain)
    unbounded = [k for k in range(len(domain)) if is_endless(domain, k)]
    if any(_may_explode(cell, option) for cell in cells for option in cell.options):
        return None
    return _by_weighted_sum(model, cells, unbounded) or next(_by_one_variable(model, domain, cells), None)


def _may_explode(cell: Cell, option: Option) -> bool:
    return any(degree(rate) > 1 and greatest(rate, cell.box) == inf for rate, _ in option.moves)


def _jumps(cell: Cell, option: Option, k: int) -> list[tuple[Polynomial, Polynomial]]:
    """The rate and the size of each move of one variable."""
    return [(rate, size) for rate, targets in option.moves if (size := plus(targets[k], cell.forms[k], -1))]


def _drift(model: Enclosure, cell: Cell, option: Option, k: int) -> Polynomial:
    total = constant(0)
    for rate, size in _jumps(cell, option, k):
        total = plus(total, times(rate, size))
    return _with_means(model, cell, total)


def _with_means(model: Enclosure, cell: Cell, total: Polynomial) -> Polynomial:
    """A draw that is only added counts by its mean."""
    for draw, mean in model.means[cell.box[: len(cell.forms)]].items():
        total = plus(total, plus(constant(mean), {(draw,): -1}), total.get((draw,), 0))
    return total


def _by_weighted_sum(model: Enclosure, cells: list[Cell], unbounded: list[int]) -> str | None:
    def mode(forms: list[Polynomial]) -> tuple[Any, ...] | None:
        own = [form for k, form in enumerate(forms) if k not in unbounded]
        return None if any(map(degree, own)) else tuple(form.get((), 0) for form in own)

    modes = {own: k for k, own in enumerate({mode(cell.forms) for cell in cells}, len(unbounded))}
    if len(modes) > MOST_MODES:
        return None
    # Each option's drift is a sum of these parts, each times a weight.
    drifts: list[tuple[Box, dict[int, Polynomial]]] = []
    for cell in cells:
        for option in cell.options:
            parts = {j: _drift(model, cell, option, k) for j, k in enumerate(unbounded)}
            for rate, targets in option.moves:
                if mode(targets) not in modes:
                    return None
                for column, side in ((modes[mode(targets)], 1), (modes[mode(cell.forms)], -1)):
                    parts[column] = plus(parts.get(column, {}), rate, side)
            drifts.append((cell.box, parts))
    weights = _weights(drifts, len(unbounded), len(modes))
    rise = inf
    for box, parts in drifts:
        total = constant(0)
        for column, part in parts.items():
            total = plus(total, part, weights[column])
        rise = min(rise, least(total, box))
    falls = (
        least(plus({}, _with_means(model, cell, size), weight), cell.box)
        for cell in cells
        for option in cell.options
        for k, weight in zip(unbounded, weights, strict=False)
        for _, size in _jumps(cell, option, k)
    )
    if not 0 < rise < inf or -inf in falls:
        return None
    terms = [(float(w), model.names[k]) for k, w in zip(unbounded, weights, strict=False) if w]
    if len(terms) == 1:
        ((weight, name),) = terms
        return f"{name} {'rises' if weight > 0 else 'falls'} on average by at least {rise / abs(weight):.3g}"
    text = " ".join(
        f"{'-' if w < 0 else '+'} {f'{abs(w):.3g} * ' * (abs(w) != 1)}{name}" for w, name in terms
    )
    return f"{text.removeprefix('+ ')} rises on average by at least {float(rise):.3g}"


def _weights(drifts: list[tuple[Box, dict[int, Polynomial]]], count: int, modes: int) -> list[Fraction]:
    """The least weights that make the drift at each cell's corner 1, and no less further out."""
    rows, sides = [], []
    for box, parts in drifts:
        corner = from_corner(box)
        shifted = {column: substituted(part, corner) for column, part in parts.items()}
        for monomial in {(), *(monomial for part in shifted.values() for monomial in part)}:
            row = np.array(
                [float(shifted.get(column, {}).get(monomial, 0)) for column in range(count + modes)]
            )
            if monomial and not any(is_endless(box, k) for k in monomial):
                # At the far end of a finite range the drift must hold too.
                at_corner = [float(shifted.get(column, {}).get((), 0)) for column in range(count + modes)]
                row = at_corner + row * float(np.prod([box[k][1] - box[k][0] for k in monomial]))
            rows.append(row)
            sides.append(float(not any(is_endless(box, k) for k in monomial)))
    matrix = np.array(rows)
    sizes = np.tile(np.append(np.ones(count), np.zeros(modes)), 2)
    result = scipy.optimize.linprog(sizes, np.hstack([-matrix, matrix]), -np.array(sides))
    found = np.subtract(*np.split(result.x, 2)) if result.success else np.zeros(count + modes)
    scale = np.abs(found[:count]).max(initial=0.0) or 1.0
    return [Fraction(weight / scale).limit_denominator(10**6) for weight in found]


def _by_one_variable(model: Enclosure, domain: Box, cells: list[Cell]) -> Iterator[str]:
    for k, (low, high) in enumerate(domain):
        for side in (side for side, end in ((1, high), (-1, low)) if abs(end) == inf):
            if not all(_may_move(cell, option, k, side) for cell in cells for option in cell.options):
                continue
            holding = (far for far in LEVELS if _does_not_return(model, domain, k, side, far))
            if _does_not_return(model, domain, k, side, LEVELS[-1]):
                level, (there, back) = (
                    side * next(holding),
                    ("above", "down") if side > 0 else ("below", "up"),
                )
                yield (
                    f"{model.names[k]} can always get {there} {level:,}, and from there nothing brings it "
                    f"{back} on average"
                )


def _may_move(cell: Cell, option: Option, k: int, side: int) -> bool:
    return any(
        least(rate, cell.box) > 0 and least(plus({}, size, side), cell.box) > 0
        for rate, size in _jumps(cell, option, k)
    )


def _does_not_return(model: Enclosure, domain: Box, k: int, side: int, distance: int) -> bool:
    ends = (max(distance, domain[k][0]), inf) if side > 0 else (-inf, min(-distance, domain[k][1]))
    for cell in model.cells((*domain[:k], ends, *domain[k + 1 :])):
        for option in cell.options:
            sizes = [
                end(part, cell.box)
                for jump in _jumps(cell, option, k)
                for part in jump
                for end in (least, greatest)
            ]
            if inf in map(abs, sizes) or least(plus({}, _drift(model, cell, option, k), side), cell.box) < 0:
                return False
    return True

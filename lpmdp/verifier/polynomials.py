"""Polynomials with exact coefficients, and bounds on them over boxes that may be endless."""

from collections.abc import Sequence
from fractions import Fraction
from itertools import combinations
from math import inf, prod
from typing import Any

Polynomial = dict[tuple[int, ...], Any]
"""Each monomial's coefficient, which is not 0. A monomial lists its variables: (0, 0, 2) is x0² x2."""
Box = tuple[tuple[Any, Any], ...]
"""The least and the greatest value of each variable. Either may be infinite."""


def constant(value: Any) -> Polynomial:
    return {(): value} if value else {}


def degree(polynomial: Polynomial) -> int:
    return max(map(len, polynomial), default=0)


def variables_of(polynomial: Polynomial) -> set[int]:
    return {k for monomial in polynomial for k in monomial}


def plus(one: Polynomial, other: Polynomial, factor: Any = 1) -> Polynomial:
    """one + factor * other."""
    total = dict(one)
    for monomial, coefficient in other.items():
        total[monomial] = total.get(monomial, 0) + factor * coefficient
    return {monomial: coefficient for monomial, coefficient in total.items() if coefficient}


def times(one: Polynomial, other: Polynomial) -> Polynomial:
    total: Polynomial = {}
    for left, a in one.items():
        for right, b in other.items():
            monomial = tuple(sorted(left + right))
            total[monomial] = total.get(monomial, 0) + a * b
    return {monomial: coefficient for monomial, coefficient in total.items() if coefficient}


def value_at(polynomial: Polynomial, point: Sequence[Any]) -> Any:
    return sum(
        coefficient * prod([point[k] for k in monomial]) for monomial, coefficient in polynomial.items()
    )


def substituted(polynomial: Polynomial, forms: Sequence[Polynomial]) -> Polynomial:
    """With each variable replaced by its form."""
    total: Polynomial = {}
    for monomial, coefficient in polynomial.items():
        term = constant(coefficient)
        for k in monomial:
            term = times(term, forms[k])
        total = plus(total, term)
    return total


def corner(box: Box) -> tuple[Any, ...]:
    """A finite end of each range."""
    return tuple(low if low > -inf else high for low, high in box)


def from_corner(box: Box) -> list[Polynomial]:
    """Each variable in terms of its distance, which is at least 0, from the corner."""
    return [
        plus(constant(low), {(k,): int(low < high)}) if low > -inf else plus(constant(high), {(k,): -1})
        for k, (low, high) in enumerate(box)
    ]


def is_endless(box: Box, variable: int) -> bool:
    return bool(box[variable][1] - box[variable][0] == inf)


def least(polynomial: Polynomial, box: Box) -> Any:
    """A lower bound on a box in which each range has a finite end. For degree 1 it is the least value."""
    if not degree(polynomial):
        return polynomial.get((), 0)
    # With the distances in finite ranges at their worst, what multiplies each endless monomial?
    worst: Polynomial = {}
    for monomial, coefficient in substituted(polynomial, from_corner(box)).items():
        endless = tuple(k for k in monomial if is_endless(box, k))
        widths = [box[k][1] - box[k][0] for k in monomial if k not in endless]
        worst[endless] = worst.get(endless, 0) + (
            min(coefficient, 0) * prod(widths) if widths else coefficient
        )
    return -inf if any(monomial and x < 0 for monomial, x in worst.items()) else worst.get((), 0)


def greatest(polynomial: Polynomial, box: Box) -> Any:
    return -least(plus({}, polynomial, -1), box)


def is_bounded_below(polynomial: Polynomial, box: Box) -> bool:
    """By the signs of its coefficients, or because its leading terms are positive in every direction."""
    if least(polynomial, box) > -inf:
        return True
    shifted, top = substituted(polynomial, from_corner(box)), degree(polynomial)
    endless = sorted(k for k in variables_of(shifted) if is_endless(box, k))
    leading = {
        monomial: x for monomial, x in shifted.items() if len(monomial) == top and {*monomial} <= {*endless}
    }
    if top == 2:
        return _is_copositive(leading, endless)
    return all(x > 0 for x in leading.values()) and all((k,) * top in leading for k in endless)


def _is_copositive(form: Polynomial, variables: Sequence[int]) -> bool:
    """Whether a quadratic form is positive on the simplex. Its least value is stationary on some face."""
    for count in range(1, len(variables) + 1):
        for face in combinations(variables, count):
            rows = [
                [*(form.get((min(i, j), max(i, j)), 0) * (1 + (i == j)) for j in face), -1, 0] for i in face
            ]
            point = _solution([*rows, [*[1] * count, 0, 1]])
            if point and min(point[:-1]) >= 0 and point[-1] <= 0:
                return False
    return True


def _solution(rows: list[list[Any]]) -> list[Fraction] | None:
    """Of a square system with its right side in the last column. None if it is singular."""
    for k in range(len(rows)):
        if (pivot := next((j for j in range(k, len(rows)) if rows[j][k]), None)) is None:
            return None
        rows[k], rows[pivot] = rows[pivot], rows[k]
        own = [Fraction(x) / rows[k][k] for x in rows[k]]
        rows = [
            own if j == k else [x - row[k] * y for x, y in zip(row, own, strict=True)]
            for j, row in enumerate(rows)
        ]
    return [row[-1] for row in rows]

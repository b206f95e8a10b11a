"""Prove that some policy is stable: find V, and a mixture of actions in each cell, so that c + Q V falls.

V has one degree more than the costs. Modes share its leading terms as far as their sides of 0 agree, and have
lower ones of their own. On a cell, in distances from the corner, every term of c + Q V that grows must be
negative. Given the mixtures that is an LP in V, and given V an LP in the mixtures. They are solved in turn.
"""

from collections.abc import Iterator
from contextlib import suppress
from fractions import Fraction
from itertools import combinations_with_replacement, permutations, product
from math import inf, prod
from typing import Any

import numpy as np
import scipy
from scipy.sparse import csr_array, hstack, vstack

from lpmdp import progress
from lpmdp.mdp.states import Floats
from lpmdp.verifier.common import Unproved
from lpmdp.verifier.declared import Whole, mixed_scores
from lpmdp.verifier.polynomials import (
    Polynomial,
    corner,
    degree,
    from_corner,
    is_endless,
    plus,
    substituted,
    times,
)

STARTS, ROUNDS = 12, 4
"""The turns can stall, so they are begun from several V. More would only make a failure slower."""
PRECISION = 10**6
"""The mixtures are rounded to so many parts, which the LPs' margin of 1 absorbs."""
MOST_VARIABLES = 8
"""With more unbounded variables the directions are too many to try."""


def stabilising(whole: Whole) -> dict[str, Any] | None:
    """V and the mixtures, as a certificate holds them and checked exactly. None if none were found."""
    unbounded = [k for k in range(len(whole.domain)) if k not in whole.bounded]
    top = max(1, *(degree(option.cost) for cell in whole.cells for option in cell.options)) + 1
    if top > 4 or len(unbounded) > MOST_VARIABLES:
        return None
    terms = _Terms(whole, unbounded, top)
    for weights in terms.first_guesses():
        for _ in range(ROUNDS):
            progress.checkpoint("looking for a Lyapunov function")
            shares = terms.best_mixtures(weights)
            weights, is_enough = terms.best_weights(shares)
            with suppress(Unproved):
                part = terms.as_part(weights, shares)
                if is_enough and all(map(_falls_outward, mixed_scores(whole, part), whole.cells)):
                    return part
    return None


def _falls_outward(score: Polynomial, cell: Any) -> bool:
    """Then only finitely many states have a score above any level."""
    shifted = substituted(score, from_corner(cell.box))
    endless = {k for k in range(len(cell.box)) if is_endless(cell.box, k)}
    growing = {monomial: x for monomial, x in shifted.items() if endless & {*monomial}}
    return all(x < 0 for x in growing.values()) and all(any({*m} == {k} for m in growing) for k in endless)


class _Terms:
    """The coefficients of c + Q V - alpha V for each option, as linear functions of V's weights."""

    def __init__(self, whole: Whole, unbounded: list[int], top: int) -> None:
        self.whole, self.unbounded, self.top = whole, unbounded, top
        self.monomials = [
            m for size in range(top + 1) for m in combinations_with_replacement(unbounded, size)
        ]
        self.columns: dict[Any, int] = {}
        self.modes = sorted({whole.mode(corner(cell.box)) for cell in whole.cells})
        for mode, monomial in product(self.modes, self.monomials):
            self._column(mode, monomial)
        rows: dict[tuple[int, tuple[int, ...]], int] = {}
        self.owners: list[int] = []
        entries = []
        for number, cell in enumerate(whole.cells):
            rows |= {(number, (k,)): len(rows) + j for j, k in enumerate(self._endless(number))}
            for option in cell.options:
                for column, polynomial in self._parts(cell, option):
                    for monomial, x in polynomial.items():
                        row = rows.setdefault((number, monomial), len(rows))
                        entries.append((len(self.owners), row, column, float(x)))
                self.owners.append(number)
        self.options, self.rows, self.places = np.array([entry[:3] for entry in entries]).reshape(-1, 3).T
        self.values, self.keys = np.array([entry[3] for entry in entries]), list(rows)
        self.cell_of_row = np.array([number for number, _ in rows])
        self.grows = np.array([bool({*monomial} & {*self._endless(number)}) for number, monomial in rows])
        kinds: dict[Any, int] = {}
        ways = [tuple((low == -inf, high == inf) for low, high in cell.box) for cell in whole.cells]
        self.groups = np.array([kinds.setdefault((ways[number], m), len(kinds)) for number, m in rows])
        self.is_constant = np.array([not monomial for _, monomial in rows])

    def _endless(self, number: int) -> list[int]:
        return [k for k in self.unbounded if is_endless(self.whole.cells[number].box, k)]

    def _column(self, mode: tuple[int, ...], monomial: tuple[int, ...]) -> int:
        """Column 0 is the cost's."""
        key = (tuple(mode[k] for k in monomial) if len(monomial) == self.top else mode, monomial)
        return self.columns.setdefault(key, len(self.columns) + 1)

    def _parts(self, cell: Any, option: Any) -> Iterator[tuple[int, Polynomial]]:
        shift, mode = from_corner(cell.box), self.whole.mode(corner(cell.box))
        yield 0, substituted(option.cost, shift)
        moves = [
            (
                substituted(rate, shift),
                self.whole.mode_after(cell, targets),
                [substituted(new, shift) for new in targets],
            )
            for rate, targets in option.moves
        ]
        for monomial in self.monomials:
            here = substituted({monomial: 1}, shift)
            parts = {self._column(mode, monomial): plus({}, here, -self.whole.discount)}
            for rate, new_mode, targets in moves:
                leaving, arriving = self._column(mode, monomial), self._column(new_mode, monomial)
                parts[leaving] = plus(parts[leaving], times(rate, here), -1)
                parts[arriving] = plus(
                    parts.get(arriving, {}), times(rate, substituted({monomial: 1}, targets))
                )
            yield from parts.items()

    def first_guesses(self) -> Iterator[Floats]:
        """Leading terms that outweigh the costs: a sum of powers, and then powers of random sums."""
        size, random = 1e3 * np.abs(self.values[self.places == 0]).max(initial=1.0), np.random.default_rng(0)
        width = len(self.whole.domain)
        for start in range(STARTS):
            sums = random.standard_normal((2, width)) if start else np.eye(width)
            weights = [
                len({*permutations(m)}) * sums[:, m].prod(axis=1).sum() * (-1) ** (self.top * min(sides))
                if len(m) == self.top
                else 0.0
                for sides, m in self.columns
            ]
            yield np.append(1.0, size * np.array(weights))

    def best_mixtures(self, weights: Floats) -> Floats:
        """The share of each option that makes its cell's worst term least."""
        count, cells = len(self.owners), len(self.whole.cells)
        matrix = csr_array(
            (self.values * weights[self.places], (self.rows, self.options)), (len(self.keys), count)
        )
        is_finite = np.bincount(self.cell_of_row, self.grows, cells) == 0
        used = np.flatnonzero(self.grows | is_finite[self.cell_of_row])
        matrix = matrix[used] / (abs(matrix[used]).max() or 1.0)
        worst = csr_array(
            (-np.ones(len(used)), (np.arange(len(used)), self.cell_of_row[used])), (len(used), cells)
        )
        sums = csr_array((np.ones(count), (self.owners, np.arange(count))), (cells, count + cells))
        result = scipy.optimize.linprog(
            np.append(1e-4 * matrix.sum(axis=0), np.ones(cells)),
            hstack([matrix, worst]),
            np.zeros(len(used)),
            sums,
            np.ones(cells),
            [(0, 1)] * count + [(-1, None)] * cells,
        )
        return np.round(result.x[:count] * PRECISION) / PRECISION

    def best_weights(self, shares: Floats) -> tuple[Floats, bool]:
        """The V whose growing terms miss their margin by least, and whether they may all be negative."""
        shape = len(self.keys), len(self.columns) + 1
        matrix = csr_array((self.values * shares[self.options], (self.rows, self.places)), shape)
        matrix.data[np.abs(matrix.data) < 1e-12] = 0.0
        cost, drift = matrix[:, [0]].toarray().ravel(), matrix[:, 1:]
        growing, corners, leading = (
            np.flatnonzero(self.grows),
            np.flatnonzero(self.is_constant),
            self._leading(),
        )
        margin = np.abs(cost[growing]).max(initial=0.0) or 1.0
        # Terms that differ only in their mode share one shortfall from the margin, and each is drawn up to
        # it.
        # V's lower terms are then the relative values of the modes, as in policy iteration.
        groups, free = self.groups[growing], len(self.columns)
        count, sizes = groups.max(initial=0) + 1, np.bincount(groups)[groups]
        rows = vstack([drift[growing], drift[corners], -leading])
        places = np.arange(len(growing) + len(corners)), np.append(groups, np.full(len(corners), count))
        spare = csr_array((np.ones(len(places[0])), places), (rows.shape[0], count + 1))
        result = scipy.optimize.linprog(
            np.concatenate([-(0.01 / sizes) @ drift[growing], np.ones(count), [1e-7]]),
            hstack([rows, -spare]),
            np.concatenate(
                [-cost[growing] - margin, -cost[corners], np.full(leading.shape[0], -1e-3 * margin)]
            ),
            bounds=[(None, None)] * free + [(0, None)] * (count + 1),
        )
        if not result.success:
            return np.ones(free + 1), False
        return np.append(1.0, result.x[:free]), bool((result.x[free:-1] <= margin * (1 + 1e-9)).all())

    def _leading(self) -> csr_array:
        """V's leading terms along some outward directions. They must be positive."""
        sides = [
            [0, *[-1] * (self.whole.domain[k][0] == -inf), *[1] * (self.whole.domain[k][1] == inf)]
            for k in self.unbounded
        ]
        directions = [dict(zip(self.unbounded, own, strict=True)) for own in product(*sides) if any(own)]
        rows = np.zeros((len(directions), len(self.columns) + 1))
        for row, at in zip(rows, directions, strict=True):
            mode = self.whole.mode([at.get(k, 0) for k in range(len(self.whole.domain))])
            for monomial in self.monomials:
                if len(monomial) == self.top:
                    row[self._column(mode, monomial)] = prod(at[k] for k in monomial)
        return csr_array(rows[:, 1:])

    def as_part(self, weights: Floats, shares: Floats) -> dict[str, Any]:
        exact = [str(Fraction(f"{weight:.12g}")) for weight in weights]
        ends = np.flatnonzero(np.diff(self.owners)) + 1
        return {
            "lyapunov": [
                [list(mode), [[list(m), exact[self._column(mode, m)]] for m in self.monomials]]
                for mode in self.modes
            ],
            "mixtures": [own.tolist() for own in np.split(np.rint(shares * PRECISION).astype(int), ends)],
        }

"""Pieces that all tables share, and a function's coefficients on their cells.

On a tail, let y be the distance from its finite end. A polynomial there is a sum of the binomials C(y, p),
which are never negative, and its coefficients are its forward differences at y = 0. A product of such
binomials is a monomial. A function is at least g everywhere if, on every cell, its constant coefficient is
at least g and the others at least 0. For degree 1 the converse holds too.
"""

from collections.abc import Iterator, Mapping, Sequence
from math import inf, prod
from typing import Any

import numpy as np

from lpmdp.bounds.approximate.factored import Factored
from lpmdp.bounds.approximate.tables import Scope, Table, joined, refined, spread
from lpmdp.verifier.expressions import OutsideClass

ENTRY_LIMIT = 8_000_000
"""The most numbers in one array of values. A fraction counts as `FRACTION` of them."""
FRACTION = 40

Monomial = tuple[tuple[int, int, int], ...]
"""Each factor's axis, its tail (0 for the first piece and -1 for the last), and its power."""


class TooLarge(OutsideClass):
    """A poorer span may still fit."""


class Grid:
    def __init__(self, model: Factored, degree: int, cuts: Mapping[int, Sequence[int]]) -> None:
        """It serves functions up to this degree. Its pieces end at the tables' cuts, and at these."""
        self.model, self.degree, self.pieces = model, degree, list(model.pieces)
        wanted = {k: set(cuts.get(k, ())) for k, (low, high) in enumerate(model.ranges) if high - low == inf}
        for table in model.tables:
            for k, own in zip(table.scope, table.pieces, strict=True):
                if k in wanted:
                    wanted[k] |= {end for low, high in own for end in (low - 1, high) if abs(end) < inf}
        for k, ends in wanted.items():
            self.pieces[k] = refined(self.pieces[k], sorted(ends))
        self.tails = [(k, side) for k in wanted for side in (0, -1) if abs(self.pieces[k][side][side]) == inf]
        self.points: dict[int, list[Any]] = {
            k: [high if low == -inf else low for low, high in own] for k, own in enumerate(self.pieces)
        }
        """A corner for each piece, and then `degree` further points along each tail."""
        self._along: dict[tuple[int, int], list[int]] = {}
        for k, side in self.tails:
            points, place = self.points[k], side % len(self.pieces[k])
            self._along[k, side] = [place, *range(len(points), len(points) + degree)]
            points += [points[place] + (step if side else -step) for step in range(1, degree + 1)]
        self._floats: dict[Table, np.ndarray] = {}

    def shape(self, scope: Scope) -> tuple[int, ...]:
        return tuple(len(self.pieces[k]) for k in scope)

    def cells(self, scope: Scope) -> int:
        return prod(self.shape(scope))

    def require_room(self, scope: Scope, count: int) -> None:
        """For `count` numbers at each point."""
        if count * prod(max(len(self.points[k]), 2) for k in scope) > ENTRY_LIMIT:
            names = [self.model.names[k] for k in scope]
            shown = ", ".join(names[:4] + ["..."] * (len(names) > 4))
            raise TooLarge(f"one term reads {shown}, which have too many values together")

    def floats(self, table: Table) -> np.ndarray:
        """Its values at the points, each correctly rounded."""
        if table not in self._floats:
            self.require_room(table.scope, FRACTION)
            self._floats[table] = table.at(self.points).astype(float)
        return self._floats[table]

    def mean(self, factors: Sequence[Table]) -> tuple[Scope, np.ndarray]:
        """Of a product over the draws, exactly, at the points of the other axes."""
        tables = [*factors, *self.model.laws_of(joined(*(table.scope for table in factors)))]
        scope = joined(*(table.scope for table in tables))
        self.require_room(scope, FRACTION)
        values = np.asarray(prod(spread(t.at(self.points), t.scope, scope) for t in tables), dtype=object)
        return self.without_draws(scope, values)

    def without_draws(self, scope: Scope, values: np.ndarray) -> tuple[Scope, np.ndarray]:
        """The sum over the axes that are draws."""
        drawn = tuple(place for place, k in enumerate(scope) if k in self.model.chances)
        kept = tuple(k for k in scope if k not in self.model.chances)
        return kept, np.asarray(values.sum(axis=drawn), dtype=values.dtype) if drawn else values

    def coefficients(
        self, scope: Scope, values: np.ndarray, degree: int
    ) -> Iterator[tuple[Monomial, Scope, np.ndarray]]:
        """From values at the points: each monomial's coefficients, on the cells of the axes that it lacks."""
        if not scope:
            yield (), (), values
            return
        k, place = scope[-1], len(scope) - 1
        corners = values.take(range(len(self.pieces[k])), axis=place)
        for monomial, rest, found in self.coefficients(scope[:-1], corners, degree):
            yield monomial, (*rest, k), found
        for side in (side for side in (0, -1) if (k, side) in self._along):
            along = values.take(self._along[k, side], axis=place)
            for power in range(1, degree + 1):
                along = np.diff(along, axis=place)
                first = along.take([0], axis=place).squeeze(place)
                for monomial, rest, found in self.coefficients(scope[:-1], first, degree - power):
                    yield (*monomial, (k, side, power)), rest, found

    def always_holds(self, premise: Table) -> bool:
        """Whether it is other than 0 in every state, under every allowed action."""
        scope = joined(premise.scope, *(condition.scope for condition in self.model.conditions))
        self.require_room(scope, 1)
        fails = spread(self.floats(premise) == 0, premise.scope, scope)
        for condition in self.model.conditions:
            fails = fails & spread(self.floats(condition) != 0, condition.scope, scope)
        return not fails.any()

    def allowed(self, condition: Table, monomial: Monomial) -> tuple[Scope, np.ndarray]:
        """Where a condition holds, among the cells that lie in a monomial's tails."""
        tails = {k: self._along[k, side][0] for k, side, _ in monomial}
        index = tuple(tails.get(k, slice(len(self.pieces[k]))) for k in condition.scope)
        return tuple(k for k in condition.scope if k not in tails), np.asarray(
            self.floats(condition)[index] != 0
        )

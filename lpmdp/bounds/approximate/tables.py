"""One expression of a declaration, exactly, on the cells of only the axes that it reads.

The axes are the state variables, then the decisions, then the draws, by number.
"""

from bisect import bisect_right
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from itertools import product
from math import inf, prod
from typing import Any, TypeVar

import numpy as np

from lpmdp import progress
from lpmdp.language.nodes import Node, Values, in_order, node, number, variable
from lpmdp.mdp.rounding import as_written
from lpmdp.verifier.expressions import Evaluator, OutsideClass, Split
from lpmdp.verifier.polynomials import Polynomial, constant, corner, degree, value_at

VALUE_LIMIT = 20_000
"""The most single values of one axis."""
WORK_LIMIT = 400_000
"""The most nodes that are worked out in fractions, over all cells of all expressions."""

Scope = tuple[int, ...]
"""Some axes, in rising order."""
Piece = tuple[Any, Any]
"""One value twice, or a tail, which has an infinite end."""
Result = TypeVar("Result")


def joined(*scopes: Sequence[int]) -> Scope:
    return tuple(sorted({k for scope in scopes for k in scope}))


def spread(values: np.ndarray, scope: Scope, onto: Scope) -> np.ndarray:
    """An array whose first dimensions are the axes of `scope`, with a dimension of 1 for each other axis."""
    sizes = dict(zip(scope, values.shape, strict=False))
    return values.reshape([*(sizes.get(k, 1) for k in onto), *values.shape[len(scope) :]])


def is_tail(piece: Piece) -> bool:
    return bool(piece[0] < piece[1])


def pieces_of(low: Any, high: Any, cuts: Sequence[int] = ()) -> list[Piece]:
    """A range as single values and tails, such that a piece ends at each of the `cuts`."""
    ends = [end for end in (low - 1, high, *cuts) if abs(end) < inf and low - 1 <= end <= high] or [-1]
    first, last = min(ends) + 1, max(ends)
    if last - first > VALUE_LIMIT:
        raise OutsideClass("it tells too many values of one variable apart")
    singles: list[Piece] = [(x, x) for x in range(first, last + 1)]
    return [(-inf, first - 1)] * (low == -inf) + singles + [(last + 1, inf)] * (high == inf)


def refined(pieces: Sequence[Piece], cuts: Sequence[int]) -> list[Piece]:
    own = [end for low, high in pieces for end in (low - 1, high) if abs(end) < inf]
    return pieces_of(pieces[0][0], pieces[-1][1], [*own, *cuts])


@dataclass(frozen=True, eq=False)
class Table:
    """A function that is a polynomial on each cell. A monomial names its axes by their places in `scope`."""

    scope: Scope
    pieces: list[list[Piece]]
    values: list[Polynomial]
    """For each cell, with the last axis running fastest."""

    @property
    def degree(self) -> int:
        return max(map(degree, self.values))

    def at(self, points: Mapping[int, Sequence[Any]]) -> np.ndarray:
        """Its exact values on the product of each axis's points."""
        places = [
            [bisect_right(starts, x) - 1 for x in points[k]]
            for k, starts in zip(self.scope, ([low for low, _ in own] for own in self.pieces), strict=True)
        ]
        shape = [len(own) for own in self.pieces]
        mesh = np.ix_(*(np.array(points[k], dtype=object).astype(float) for k in self.scope))
        total = np.zeros([len(own) for own in places], dtype=object)
        for monomial in {monomial for value in self.values for monomial in value}:
            coefficients = np.array([value.get(monomial, 0) for value in self.values], dtype=object)
            factors = (mesh[k].astype(int).astype(object) for k in monomial)
            total = total + coefficients.reshape(shape)[np.ix_(*places)] * prod(factors)
        return np.asarray(total, dtype=object)


class Reader:
    """Makes tables from the nodes of `statement.declaration_of`."""

    def __init__(self, nodes: Sequence[Sequence[Any]]) -> None:
        self.nodes, self._work = list(nodes), 0
        self.names: list[str] = []
        self.pieces: list[list[Piece]] = []
        """Of each axis, before any expression cuts them."""
        self._graph: list[Node] = []
        for operation, *arguments in nodes:
            if operation == "number":
                self._graph.append(number(float(Fraction(arguments[0]))))
            elif operation == "variable":
                self._graph.append(variable(arguments[0]))
            else:
                self._graph.append(node(operation, *(self._graph[k] for k in arguments)))

    def added(self, key: str, root: Node) -> list[Any]:
        """A further expression, in the declaration's form."""
        places = {at: place for place, at in enumerate(self._graph)}
        for at in in_order([root], places):
            for own in (*(item for item in at.arguments if item not in places), at):
                leaf = [str(as_written(own.value)) if own.is_number else own.value]
                self.nodes.append([own.operation, *([places[item] for item in own.arguments] or leaf)])
                places[own] = len(self._graph)
                self._graph.append(own)
        return [key, places[root]]

    def add_axis(self, name: str, pieces: list[Piece]) -> int:
        self.names.append(name)
        self.pieces.append(pieces)
        return len(self.names) - 1

    def scope(self, *expressions: Sequence[Any]) -> Scope:
        read = {name for _, place in expressions for name in self._graph[place].names}
        return tuple(k for k, name in enumerate(self.names) if name in read)

    def spend(self, work: int) -> None:
        self._work += work
        if self._work > WORK_LIMIT:
            raise OutsideClass("its expressions read too many values together")

    def on_cells(
        self, expressions: Sequence[Sequence[Any]], scope: Scope, work: Callable[[Evaluator], Result]
    ) -> tuple[list[list[Piece]], list[Result]]:
        """The pieces on which `work` needs no further cut, and its result on each cell."""
        progress.checkpoint()
        pieces = [self.pieces[k] for k in scope]
        count = len(in_order(self._graph[place] for _, place in expressions))
        while True:
            self.spend(count * prod(map(len, pieces)))
            try:
                return pieces, [work(self._evaluator(scope, box)) for box in product(*pieces)]
            except Split as split:
                pieces[split.variable] = refined(pieces[split.variable], split.cuts)

    def _evaluator(self, scope: Scope, box: tuple[Piece, ...]) -> Evaluator:
        forms: list[Polynomial] = [
            {(k,): 1} if is_tail(piece) else constant(piece[0]) for k, piece in enumerate(box)
        ]
        names = {self.names[k]: form for k, form in zip(scope, forms, strict=True)}
        return Evaluator(self.nodes, box, names)

    def table(
        self, expression: Sequence[Any], use: Callable[[Polynomial], Polynomial] = dict, also: Scope = ()
    ) -> Table:
        """`use` is applied to each value. The table has the axes in `also` even if it does not read them."""
        scope = joined(self.scope(expression), also)
        pieces, values = self.on_cells([expression], scope, lambda at: at(expression, use))
        self._require_same_in_floats(expression, table := Table(scope, pieces, values))
        return table

    def _require_same_in_floats(self, expression: Sequence[Any], table: Table) -> None:
        """The model is solved and simulated in floats, where 0.1 * x > 0.3 holds at 3."""
        corners = [corner(box) for box in product(*table.pieces)]
        columns = np.array(corners, dtype=float).T
        given = {variable(self.names[k]): column for k, column in zip(table.scope, columns, strict=True)}
        floats = Values(len(corners), given)[self._graph[expression[1]]]
        exact = np.array([float(value_at(*own)) for own in zip(table.values, corners, strict=True)])
        if not np.allclose(floats, exact, rtol=1e-9, atol=1e-9 * max(np.abs(exact).max(), 1)):
            raise OutsideClass(f"rounding decides a comparison in {expression[0]}")

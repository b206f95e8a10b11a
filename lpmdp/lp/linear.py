"""Any linear or mixed-integer program, as matrices, and the steps that prepare it for a solver."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.sparse import csr_array, diags_array, vstack

from lpmdp.mdp.states import Floats, Ints, Mask


@dataclass(frozen=True, eq=False)
class Linear:
    """Minimise cost' v + offset subject to low <= matrix v <= high and lower <= v <= upper."""

    cost: Floats
    lower: Floats
    upper: Floats
    integer: Mask
    matrix: csr_array
    low: Floats
    high: Floats
    offset: float = 0.0

    @classmethod
    def empty(cls) -> "Linear":
        none = np.zeros(0)
        return cls(none, none, none, none > 0, csr_array((0, 0)), none, none)

    def objective(self, point: Floats) -> float:
        return float(self.cost @ point) + self.offset

    def with_columns(self, count: int, upper: Any = np.inf, integer: bool = False) -> "Linear":
        """With further variables from 0 up, which cost nothing."""
        zeros, matrix = np.zeros(count), self.matrix.copy()
        matrix.resize((len(self.low), len(self.cost) + count))
        return replace(
            self,
            cost=np.append(self.cost, zeros),
            lower=np.append(self.lower, zeros),
            upper=np.append(self.upper, zeros + upper),
            integer=np.append(self.integer, np.full(count, integer)),
            matrix=matrix,
        )

    def with_rows(self, matrix: Any, low: Any = -np.inf, high: Any = np.inf) -> "Linear":
        """With further rows, which may leave out the last columns."""
        rows, zeros = csr_array(matrix, copy=True), np.zeros(matrix.shape[0])
        rows.resize((len(zeros), len(self.cost)))
        return replace(
            self,
            matrix=csr_array(vstack([self.matrix, rows])),
            low=np.append(self.low, zeros + low),
            high=np.append(self.high, zeros + high),
        )

    def part(self, rows: Ints | Mask, columns: Ints | Mask) -> "Linear":
        """Some rows and columns. The other columns are taken to be 0."""
        cost, lower, upper = self.cost[columns], self.lower[columns], self.upper[columns]
        integer, matrix = self.integer[columns], self.matrix[rows][:, columns]
        return Linear(cost, lower, upper, integer, matrix, self.low[rows], self.high[rows], self.offset)

    def fixing(self, columns: Ints | Mask, values: Any) -> "Linear":
        lower, upper, integer = self.lower.copy(), self.upper.copy(), self.integer.copy()
        lower[columns], upper[columns], integer[columns] = values, values, False
        return replace(self, lower=lower, upper=upper, integer=integer)

    def without_fixed(self) -> tuple["Linear", Mask, Mask]:
        """The program in its free variables; which rows still hold any; and which those variables are."""
        free = self.lower < self.upper
        values = np.where(free, 0.0, self.lower)
        taken, rows = self.matrix @ values, abs(self.matrix) @ free > 0
        rest = replace(self, low=self.low - taken, high=self.high - taken, offset=self.objective(values))
        return rest.part(rows, free), rows, free

    def scaled(self, columns: Floats, rows: Floats, cost: float) -> "Linear":
        """The program in the variables v / `columns`, with its rows over `rows` and its costs over `cost`."""
        return Linear(
            self.cost * columns / cost,
            self.lower / columns,
            self.upper / columns,
            self.integer,
            csr_array(diags_array(1 / rows) @ self.matrix @ diags_array(columns)),
            self.low / rows,
            self.high / rows,
            self.offset / cost,
        )

    def inequalities(self) -> tuple[csr_array, Floats]:
        """A and b such that the rows say A v <= b."""
        sides = np.append(self.high, -self.low)
        return csr_array(vstack([self.matrix, -self.matrix]))[sides < np.inf], sides[sides < np.inf]

    def ranges(self) -> tuple[Floats, Floats]:
        """The least and the greatest that the variables' bounds let each row come to."""
        rising, falling = self.matrix.maximum(0), self.matrix.minimum(0)
        return rising @ self.lower + falling @ self.upper, rising @ self.upper + falling @ self.lower

    def forced(self) -> "Linear":
        """With the variables fixed that a row leaves one value, as x <= 5 y does to x >= 0 once y is 0."""
        program = self
        while True:
            least, most = program.ranges()
            at_most, at_least = (least >= self.high) * 1.0, (most <= self.low) * 1.0
            rising, falling = (self.matrix > 0).T, (self.matrix < 0).T
            down, up = rising @ at_most + falling @ at_least > 0, falling @ at_most + rising @ at_least > 0
            if not (newly := (down | up) & (program.lower < program.upper)).any():
                return program
            program = program.fixing(newly, np.where(down, program.lower, program.upper)[newly])

    def misses(self, point: Floats, typical: Floats) -> Floats:
        """By how much a point breaks each row, relative to its terms or a thousandth of `typical` ones."""
        values, sizes = self.matrix @ point, abs(self.matrix)
        floor = 1e-3 * largest_in_rows(sizes @ diags_array(typical))
        excess = np.maximum(np.maximum(values - self.high, self.low - values), 0.0)
        return excess / np.maximum(sizes @ np.abs(point), floor)


def largest_in_rows(matrix: Any, otherwise: Any = 1.0) -> Floats:
    """The greatest size of an entry in each row, or `otherwise` in a row that has none."""
    largest, entries = np.zeros(matrix.shape[0]), matrix.tocoo()
    np.maximum.at(largest, entries.row, np.abs(entries.data))
    return np.where(largest > 0, largest, otherwise)


def placed(block: Any, columns: Ints, width: int) -> csr_array:
    """A matrix of this width, in which `block` has those columns."""
    block = csr_array(block)
    return csr_array((block.data, columns[block.indices], block.indptr), shape=(block.shape[0], width))

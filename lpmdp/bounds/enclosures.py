"""Cells for a model with any expressions. Each value that is no polynomial becomes an unknown within a range.

That is interval arithmetic on the parts that need it. What holds for all values of the unknowns holds for
the model, so these cells serve to show that nothing can happen, or that every action drifts outward.
"""

from collections.abc import Callable, Iterator
from fractions import Fraction
from math import exp, inf, isfinite, log, sqrt
from typing import Any

from lpmdp.verifier.cells import Cell, Declaration
from lpmdp.verifier.expressions import COMPARISONS, Evaluator, OutsideClass, Split
from lpmdp.verifier.polynomials import Box, Polynomial, constant, degree, greatest, least, plus

RISING: dict[str, Callable[[float], float]] = {"sqrt": sqrt, "exp": exp, "log": log}
WIDENING = 1e-12
"""Covers the rounding of those functions, which is about 1e-16."""
BY_MEAN = ("poisson", "geometric", "negative_binomial")
"""The laws on 0, 1, 2, ... whose first argument is their mean."""


class Enclosing(Evaluator):
    """Its box is a list, which all the evaluators of one cell share, and to which the unknowns are added."""

    box: Any
    width = 0
    """The number of the model's own variables."""

    def given(self, name: str, value: Polynomial) -> Evaluator:
        following = super().given(name, value)
        following.width = self.width  # type: ignore[attr-defined]
        return following

    def unknown(self, low: Any, high: Any) -> Polynomial:
        if (low, high) == (-inf, inf):
            return plus(self.unknown(0, inf), self.unknown(0, inf), -1)
        self.box.append((low, high))
        return {(len(self.box) - 1,): 1}

    def range(self, x: Polynomial) -> tuple[Any, Any]:
        return least(x, self.box), greatest(x, self.box)

    def _is_known(self, x: Polynomial) -> bool:
        return all(k < self.width for monomial in x for k in monomial)

    def holds(self, comparison: str, x: Polynomial) -> bool:
        try:
            return super().holds(comparison, x)
        except Split:
            if not self._is_known(x):
                raise OutsideClass("cannot be decided") from None
            raise

    def fixed(self, x: Polynomial) -> Any:
        if degree(x):
            raise OutsideClass("depends on a variable in a way that is not polynomial")
        return x.get((), 0)

    def choice(self, test: Polynomial, branch: Callable[[bool], Polynomial]) -> Polynomial:
        try:
            is_true = self.holds("!=", test)
        except OutsideClass:
            low, high = self.range(plus(branch(True), branch(False), -1))
            return plus(branch(False), self.unknown(min(low, 0), max(high, 0)))
        return branch(is_true)

    def apply(self, operation: str, x: Polynomial, y: Polynomial | None = None) -> Polynomial:
        if operation in ("floor", "ceil", "//", "%") and not self._is_known(x):
            return self._enclosed(operation, x, y or {})  # An unknown need not be a whole number.
        try:
            return super().apply(operation, x, y)
        except OutsideClass:
            return self._enclosed(operation, x, y or {})

    def _enclosed(self, operation: str, x: Polynomial, y: Polynomial) -> Polynomial:
        (low, high), (first, last) = self.range(x), self.range(y)
        if operation in COMPARISONS:
            return self.unknown(0, 1)
        if operation in ("max", "min"):
            # Keep the argument that depends most on the state, since a drift is read from it.
            kept, other = sorted((x, y), key=lambda own: -sum(len(m) > 0 and m[0] < self.width for m in own))
            low, high = self.range(plus(other, kept, -1))
            return plus(
                kept, self.unknown(0, max(high, 0)) if operation == "max" else self.unknown(min(low, 0), 0)
            )
        if operation == "abs":
            return self.unknown(0, max(-low, high))
        if operation in ("floor", "ceil"):
            return plus(x, self.unknown(-1, 0) if operation == "floor" else self.unknown(0, 1))
        if operation == "/" and first > 0:
            return self.apply(
                "*", x, self.unknown(0 if last == inf else 1 / Fraction(last), 1 / Fraction(first))
            )
        if operation in ("//", "%") and first > 0:
            return self.apply("floor", self.apply("/", x, y)) if operation == "//" else self.unknown(0, last)
        if operation == "**" and low >= 0 and 0 < first == last:
            return self._rising(lambda base: base ** float(first), low, high)
        if operation in RISING:
            return self._rising(RISING[operation], low, high)
        return self.unknown(-inf, inf)

    def _rising(self, function: Callable[[float], float], low: Any, high: Any) -> Polynomial:
        def end(at: Any, side: int) -> Any:
            try:
                value = function(float(at))
            except (ValueError, OverflowError):
                return side * inf
            return Fraction(value + side * WIDENING * abs(value)) if isfinite(value) else side * inf

        return self.unknown(end(low, -1), end(high, 1))


class Enclosure(Declaration):
    """A cell's box ends with the ranges of its unknowns, and its options include all that may be allowed."""

    def __init__(self, keys: dict[str, Any], tick: Callable[[], Any], most_work: int) -> None:
        super().__init__(keys, tick, most_work)
        self.means: dict[Box, dict[int, Any]] = {}
        """For each cell, by the ranges of its own variables: the mean of each unknown that is a draw."""

    def evaluator(self, nodes: Any, box: Box, names: dict[str, Polynomial]) -> Evaluator:  # type: ignore[override]
        self._at = Enclosing(nodes, list(box), names)  # type: ignore[arg-type]
        self._at.width, self.means[box] = len(box), {}
        return self._at

    def cell(self, box: Box, forms: list[Polynomial]) -> Cell:
        return super().cell(box, forms)._replace(box=tuple(self._at.box))

    def fix_sign(self, at: Evaluator, target: Polynomial) -> None:
        """No proof here needs it."""

    def may_hold(self, at: Any, condition: list[Any]) -> bool:
        try:
            return super().may_hold(at, condition)
        except OutsideClass:
            return True

    def outcomes(self, at: Any, drawn: int = 0) -> Iterator[tuple[Fraction, Evaluator]]:
        draws = self.keys["draws"]
        if drawn == len(draws) or draws[drawn][1] not in BY_MEAN:
            return super().outcomes(at, drawn)
        name, _, mean, *_ = draws[drawn]
        self.means[tuple(at.box[: at.width])][len(at.box)] = at(mean, at.fixed)
        return self.outcomes(at.given(name, at.unknown(0, inf)), drawn + 1)

    def rate(self, at: Any, expression: list[Any]) -> Polynomial:
        try:
            return super().rate(at, expression)
        except OutsideClass:
            return dict(at(expression))

    def stored(self, value: Polynomial) -> Polynomial:
        return value if degree(value) else constant(round(value.get((), 0)))

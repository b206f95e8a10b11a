"""A declaration's expressions on a box of states, as polynomials. Nothing from a certificate is ever run."""

import operator
from collections.abc import Callable, Sequence
from fractions import Fraction
from math import ceil, floor, inf
from typing import Any

from .common import Malformed, Unproved, number
from .polynomials import (
    Box,
    Polynomial,
    constant,
    degree,
    greatest,
    is_endless,
    least,
    plus,
    times,
    variables_of,
)

DEGREE_LIMIT, BIT_LIMIT, FARTHEST = 4, 4000, 2**31
COMPARISONS: dict[str, Callable[[Any, Any], bool]] = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
}


class OutsideClass(Unproved):
    """The model is not one whose cells can be listed."""


class Split(Exception):
    """The box must be cut before an expression is one polynomial on it. Each cut is a piece's last value."""

    def __init__(self, variable: int, *cuts: int) -> None:
        self.variable, self.cuts = variable, cuts


def _bits(x: Polynomial) -> int:
    """The length of its longest number."""
    return max((max(abs(c.numerator), c.denominator).bit_length() for c in x.values()), default=0)


class Evaluator:
    """The nodes' values on one box, given those of some names."""

    def __init__(self, nodes: Sequence[Sequence[Any]], box: Box, names: dict[str, Polynomial]) -> None:
        self.nodes, self.box, self.names = nodes, box, names
        self._known: dict[int, Polynomial] = {}

    def given(self, name: str, value: Polynomial) -> "Evaluator":
        return type(self)(self.nodes, self.box, {**self.names, name: value})

    def __call__(self, expression: Sequence[Any], use: Callable[[Polynomial], Any] = dict) -> Any:
        """An expression is its key in the model and its node's number. `use` is applied to its value."""
        key, place = expression
        try:
            return use(self.value(place, len(self.nodes)))
        except OutsideClass as cause:
            raise OutsideClass(f"{key!s:.80} {cause}") from None

    def value(self, place: int, user: int) -> Polynomial:
        if not (type(place) is int and 0 <= place < user):
            raise Malformed("a node uses one that does not come before it")
        if place not in self._known:
            self._known[place] = found = self._worked_out(place, *self.nodes[place])
            if _bits(found) > BIT_LIMIT:
                raise OutsideClass("has a number that is too long")
        return self._known[place]

    def _worked_out(self, place: int, operation: str, *arguments: Any) -> Polynomial:
        if operation == "number":
            return constant(number(*arguments))
        if operation == "variable":
            return self.names[arguments[0]]
        if operation == "if":
            test, then, otherwise = arguments
            return self.choice(
                self.value(test, place), lambda yes: self.value(then if yes else otherwise, place)
            )
        if operation == "item":
            index = self.whole(self.value(arguments[0], place))
            if not 0 <= index < len(arguments) - 1:
                raise OutsideClass("reads a list beyond its end in some state")
            return self.value(arguments[1 + index], place)
        return self.apply(operation, *(self.value(argument, place) for argument in arguments))

    def choice(self, test: Polynomial, branch: Callable[[bool], Polynomial]) -> Polynomial:
        return branch(self.holds("!=", test))

    def apply(self, operation: str, x: Polynomial, y: Polynomial | None = None) -> Polynomial:
        if y is None:
            return self._of_one(operation, x)
        if operation in ("+", "-"):
            return plus(x, y, 1 if operation == "+" else -1)
        if operation == "*":
            if degree(x) + degree(y) > DEGREE_LIMIT:
                raise OutsideClass(f"has a degree above {DEGREE_LIMIT}")
            return times(x, y)
        if operation in COMPARISONS:
            return constant(int(self.holds(operation, plus(x, y, -1))))
        if operation in ("min", "max"):
            return x if self.is_larger(x, y) == (operation == "max") else y
        if operation == "**":
            base, power = x if (count := self.whole(y)) >= 0 else self.apply("/", constant(1), x), constant(1)
            if abs(count) * max(_bits(base), 1) > BIT_LIMIT:
                raise OutsideClass("has a power that is too high")
            for _ in range(abs(count)):
                power = self.apply("*", power, base)
            return power
        if not (divisor := self.fixed(y)):
            raise OutsideClass("divides by zero in some state")
        quotient = plus({}, x, 1 / Fraction(divisor))
        if operation == "/":
            return quotient
        whole = self._of_one("floor", quotient)
        return {"//": whole, "%": plus(x, whole, -divisor)}[operation]

    def _of_one(self, operation: str, x: Polynomial) -> Polynomial:
        if operation == "abs":
            return x if self.is_larger(x, {}) else plus({}, x, -1)
        if operation not in ("floor", "ceil"):
            raise OutsideClass(f"uses {operation!s:.20}, whose values are not rational")
        self.fixed({monomial: c for monomial, c in x.items() if c % 1})
        offset = x.get((), 0)
        return plus(x, constant((floor if operation == "floor" else ceil)(offset) - offset))

    def fixed(self, x: Polynomial) -> Any:
        """The one value that a polynomial has on the box."""
        for k in variables_of(x):
            if is_endless(self.box, k):
                raise OutsideClass("depends on an unbounded variable in a way that is not polynomial")
            raise Split(k, sum(self.box[k]) // 2)
        return x.get((), 0)

    def whole(self, x: Polynomial) -> int:
        if (value := self.fixed(x)) % 1:
            raise OutsideClass("needs a whole number where it has none")
        return int(value)

    def is_larger(self, x: Polynomial, y: Polynomial) -> bool:
        """Whether x is at least y on the whole box. If not, it is at most y there."""
        difference = plus(x, y, -1)
        return least(difference, self.box) >= 0 or not self.holds("<=", difference)

    def holds(self, comparison: str, x: Polynomial) -> bool:
        """Whether x compares so with 0, on the whole box or else nowhere in it."""
        low, high = least(x, self.box), greatest(x, self.box)
        answers = {COMPARISONS[comparison](end, 0) for end in (low, high, min(max(low, 0), high))}
        if len(answers) == 1:
            return answers.pop()
        k, *others = sorted(variables_of(x), key=lambda k: self.box[k][1] - self.box[k][0])
        if not others and degree(x) == 1:
            root = -Fraction(x.get((), 0)) / x[k,]
            raise Split(k, ceil(root) - 1, floor(root))
        first, last = self.box[k]
        if not is_endless(self.box, k):
            raise Split(k, (first + last) // 2)
        if others or min(abs(first), abs(last)) > FARTHEST:
            raise OutsideClass("compares unbounded variables with one another")
        raise Split(k, first + abs(first) if last == inf else last - abs(last) - 1)

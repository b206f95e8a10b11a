"""Interval arithmetic on expression nodes, for whole arrays of intervals at once.

An interval holds every value that the model can compute from arguments within theirs. The model computes in
floats, and rounding is monotone, so the same operations on the ends need no outward rounding. An operation
that fails has no value to hold. An infinite end means that there is no limit.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from lpmdp.language.nodes import COMPARISONS, FALLIBLE, SAFE, Node, in_order, needs

WIDENING = 1e-12
"""Covers exp, log and powers, which a library need not round monotonically."""
HUGE = 1e100
"""A lower end is cut to this, and an upper end to its negative, so that their products do not overflow."""


class Interval(NamedTuple):
    low: Any
    high: Any

    @property
    def is_point(self) -> Any:
        return self.low == self.high

    @property
    def may_be_true(self) -> Any:
        return (self.low != 0) | (self.high != 0)

    @property
    def may_be_zero(self) -> Any:
        return (self.low <= 0) & (self.high >= 0)

    def where(self, condition: Any, otherwise: "Interval") -> "Interval":
        return Interval(*(np.where(condition, *ends) for ends in zip(self, otherwise, strict=True)))


ANY, EMPTY = Interval(-np.inf, np.inf), Interval(np.inf, -np.inf)
Known = Mapping[str, Interval]
"""The interval of each name."""


def hull(*intervals: Interval) -> Interval:
    lows, highs = zip(*intervals, strict=True)
    return Interval(reduce(np.minimum, lows), reduce(np.maximum, highs))


def enclose(root: Node, known: Known) -> Interval:
    found: dict[Node, Interval] = {}
    for at in in_order([root]):
        found[at] = (
            known[at.value] if at.operation == "variable" else applied(at, [found[x] for x in needs(at)])
        )
    return found[root]


def applied(at: Node, arguments: Sequence[Interval]) -> Interval:
    """The interval of a node, from those of the arguments that it needs."""
    with np.errstate(all="ignore"):
        low, high = _applied(at, *arguments)
    # fmax and fmin turn NaN into no limit.
    return Interval(np.minimum(np.fmax(low, -np.inf), HUGE), np.maximum(np.fmin(high, np.inf), -HUGE))


def _applied(at: Node, x: Interval = ANY, *others: Interval) -> Interval:
    operation, y = at.operation, others[0] if others else x
    if operation == "number":
        return Interval(at.value, at.value)
    if operation == "if":
        return hull(y.where(x.may_be_true, EMPTY), others[1].where(x.may_be_zero, EMPTY))
    if operation == "item":
        return _item(at, x, others)
    if operation in COMPARISONS:
        return _compared(operation, x, y)
    if operation == "-":
        return Interval(x.low - y.high, x.high - y.low)
    if operation == "*":
        return product(x, y)
    if operation == "abs":
        return _absolute(x)
    if operation in SAFE:
        return Interval(*(SAFE[operation](*ends) for ends in zip(x, *others, strict=True)))
    exact = FALLIBLE[operation](x.low, *(other.low for other in others))
    return Interval(exact, exact).where(x.is_point & y.is_point, _fallible(operation, x, y))


def product(x: Interval, y: Interval) -> Interval:
    """0 times an end with no limit is 0."""
    with np.errstate(all="ignore"):
        return _at_corners(lambda a, b: np.where((a == 0) | (b == 0), 0.0, a * b), x, y)


def _at_corners(function: Callable[[Any, Any], Any], x: Interval, y: Interval) -> Interval:
    """For a function that is monotone in each argument. Where inf / inf is NaN, the other corners decide."""
    corners = [function(a, b) for a in x for b in y]
    return Interval(reduce(np.fmin, corners), reduce(np.fmax, corners))


def _absolute(x: Interval) -> Interval:
    return Interval(np.maximum(np.maximum(x.low, -x.high), 0), np.maximum(-x.low, x.high))


def _compared(operation: str, x: Interval, y: Interval) -> Interval:
    if operation in ("==", "!="):
        surely, maybe = x.is_point & y.is_point & (x.low == y.low), (x.low <= y.high) & (y.low <= x.high)
        equal = Interval(1.0 * surely, 1.0 * maybe)
        return equal if operation == "==" else Interval(1 - equal.high, 1 - equal.low)
    ends = 1.0 * COMPARISONS[operation](x.low, y.high), 1.0 * COMPARISONS[operation](x.high, y.low)
    return Interval(np.minimum(*ends), np.maximum(*ends))


def _item(at: Node, place: Interval, items: Sequence[Interval]) -> Interval:
    first, last = (np.clip(end, 0, len(at.arguments) - 2).astype(np.intp) for end in place)
    if (table := at.table) is None:
        return hull(*(item.where((first <= k) & (k <= last), EMPTY) for k, item in enumerate(items)))

    def least(values: Any) -> Any:
        up_to, onward = np.minimum.accumulate(values), np.minimum.accumulate(values[::-1])[::-1]
        return np.where(first == last, values[first], np.maximum(up_to[last], onward[first]))

    return Interval(least(table), -least(-table))


def _fallible(operation: str, x: Interval, y: Interval) -> Interval:
    if operation == "/":
        return ANY.where(y.may_be_zero, _at_corners(np.divide, x, y))
    if operation == "//":
        quotient = _at_corners(
            lambda a, b: np.where(np.isinf(a), np.divide(a, b), np.floor_divide(a, b)), x, y
        )
        return ANY.where(y.may_be_zero, quotient)
    if operation == "%":
        return hull(y, Interval(0.0, 0.0))
    if operation == "**":
        is_whole = y.is_point & (y.low >= 0) & (y.low % 1 == 0)
        # Adding 0 turns -0 into 0, whose negative powers are all positive.
        base = Interval(*(end + 0.0 for end in _absolute(x).where(is_whole & (y.low % 2 == 0), x)))
        low, high = _at_corners(np.power, base, y).where(is_whole | (x.low >= 0), ANY)
    else:
        low, high = (FALLIBLE[operation](end if operation == "exp" else np.maximum(end, 0)) for end in x)
    return Interval(low * (1 - WIDENING * np.sign(low)), high * (1 + WIDENING * np.sign(high)))

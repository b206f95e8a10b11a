"""Carry out instructions on a row of numbers, the cells. As in `lpmdp.language.nodes`, failure gives NaN.

An instruction is (operation, target, a, b, c). All but the first are places of cells, unless noted below.
The operations of expressions pass a failure on. Each of the others fails if it reads or gives one.
"""

from math import isfinite, isnan, nan

import numpy as np

from lpmdp.compiling import compiled
from lpmdp.language.variables import SLACK
from lpmdp.mdp.states import Floats, Ints
from lpmdp.simulation.draws import Streams, drawn, uniform

OPERATIONS = (
    *("+", "-", "*", "min", "max", "abs", "floor", "ceil", "if"),
    *("<", "<=", ">", ">=", "==", "!="),
    *("/", "//", "%", "**", "sqrt", "exp", "log"),
)
ADD, SUBTRACT, MULTIPLY, MIN, MAX, ABS, FLOOR, CEIL, IF = range(9)
LESS, AT_MOST, GREATER, AT_LEAST, EQUAL, UNEQUAL = range(9, 15)
DIVIDE, QUOTIENT, REMAINDER, POWER, SQRT, EXP, LOG = range(15, 22)
COPY, PAY, REQUIRE, END = range(22, 26)
"""Set the target to a; add a to it, discounted; fail unless a is true; end the run if a is true."""
WHOLE = 26
"""a as a whole number from b to c."""
ITEM, PLACE, DISCRETE = range(27, 30)
"""These read the cells in `lists[b:c]`: item a of them; where a is among them; a draw at the chance a."""
CHANCE = 30
"""The next number of stream b."""
SKIP = 31
"""Unless a is true, go on at line b."""
DRAW = 32
"""Add a law's number to this. It draws with the arguments a and b, at the chance c."""

GOING, ENDED, FAILED = range(3)
WEIGHT = 0
"""The cell that holds the discount factor of the present moment."""


@compiled(_nrt=False)
def carry_out(code: Ints, first: int, last: int, lists: Ints, cells: Floats, streams: Streams) -> int:
    line = np.int64(first)
    while line < last:
        operation, target, b, c = code[line, 0], code[line, 1], code[line, 3], code[line, 4]
        x = cells[code[line, 2]]
        line += 1
        if operation < COPY:
            cells[target] = _worked_out(operation, x, cells[b], cells[c])
            continue
        if operation == ITEM:
            cells[target] = cells[lists[b + int(x)]] if 0 <= x < c - b and x == np.floor(x) else nan
            continue
        if operation == SKIP:
            line = line if x != 0 else np.int64(b)
            continue
        if operation == WHOLE:
            whole = np.rint(x)
            x = whole if abs(x - whole) <= SLACK and cells[b] <= whole <= cells[c] else nan
        elif operation == PLACE:
            x = _place(x, lists, b, c, cells)
        elif operation == DISCRETE:
            x = _discrete(x, lists, b, c, cells)
        elif operation == CHANCE:
            x = uniform(streams, b)
        elif operation >= DRAW:
            x = drawn(operation - DRAW, x, cells[b], cells[c])
        if not isfinite(x) or (operation == REQUIRE and x == 0):
            cells[target] = nan
            return FAILED
        if operation == END and x != 0:
            return ENDED
        if operation == PAY:
            cells[target] += cells[WEIGHT] * x
        elif operation not in (REQUIRE, END):
            cells[target] = x
    return GOING


@compiled(inline="always")
def _worked_out(operation: int, x: float, y: float, z: float) -> float:
    if operation == ADD:
        return x + y
    if operation == SUBTRACT:
        return x - y
    if operation == MULTIPLY:
        return x * y
    if operation == IF:
        return nan if isnan(x) else y if x != 0 else z
    if isnan(x) or isnan(y):
        return nan
    if operation == MIN:
        return min(x, y)
    if operation == MAX:
        return max(x, y)
    if operation == ABS:
        return abs(x)
    if operation == FLOOR:
        return np.floor(x)
    if operation == CEIL:
        return np.ceil(x)
    if operation < DIVIDE:
        return 1.0 if _compared(operation, x, y) else 0.0
    result = fallible(operation, x, y)
    return result if isfinite(result) else nan


@compiled()
def _compared(operation: int, x: float, y: float) -> bool:
    if operation == LESS:
        return x < y
    if operation == AT_MOST:
        return x <= y
    if operation == GREATER:
        return x > y
    if operation == AT_LEAST:
        return x >= y
    return (x == y) == (operation == EQUAL)


@compiled()
def fallible(operation: int, x: float, y: float) -> float:
    if operation == DIVIDE:
        return x / y
    if operation == QUOTIENT:
        return x // y  # Compiled, np.floor_divide would round x / y first, and make 1 // 0.2 equal 5.
    if operation == REMAINDER:
        return np.mod(x, y)
    if operation == POWER:
        return np.power(x, y)
    if operation == SQRT:
        return np.sqrt(x)
    return np.exp(x) if operation == EXP else np.log(x)


@compiled(_nrt=False)
def _place(x: float, lists: Ints, first: int, last: int, cells: Floats) -> float:
    """The list holds the values, then how far from each a number may be and still count as it."""
    place, least, count = nan, np.inf, (last - first) // 2
    for k in range(first, first + count):
        distance = abs(cells[lists[k]] - x)
        if distance < least and distance <= cells[lists[k + count]]:
            place, least = k - first, distance
    return place


@compiled(_nrt=False)
def _discrete(chance: float, lists: Ints, first: int, last: int, cells: Floats) -> float:
    """The list holds the values, then their probabilities."""
    count, total, outcome = (last - first) // 2, 0.0, nan
    for k in range(first, first + count):
        probability = cells[lists[k + count]]
        if probability < 0:
            return nan
        if probability > 0 and total <= chance:
            outcome = cells[lists[k]]
        total += probability
    return outcome if abs(total - 1) <= 1e-9 else nan

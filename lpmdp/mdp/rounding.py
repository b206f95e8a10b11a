"""How far from 1 a sum of probabilities can be moved by the digits that they were written with."""

from fractions import Fraction
from functools import lru_cache

import numpy as np

from lpmdp.mdp.states import Floats, Ints

SUM_TOLERANCE = 1e-9
"""A sum this close to 1 is left as it is."""
SINGLE_PRECISION = 4 * float(np.finfo(np.float32).eps)
MOST_ROUNDING = 0.02 + SUM_TOLERANCE
"""Many coarse numbers could explain any miss, and so hide a missing row."""
DIGITS = 12


def is_rounded(chances: Floats) -> bool:
    """Whether one law's probabilities miss 1, and by no more than their digits explain."""
    positive = chances[chances > 0]
    if not len(positive) or len(positive) < np.count_nonzero(chances):
        return False
    (explained,) = explained_miss(positive, np.zeros(len(positive), dtype=np.intp), 1)
    return bool(SUM_TOLERANCE < abs(positive.sum() - 1) <= explained)


def explained_miss(chances: Floats, law: Ints, count: int) -> Floats:
    """The miss that rounding explains in each of `count` laws. `law` has each positive chance's law."""

    def most(values: Floats) -> Floats:
        greatest = np.zeros(count)
        np.maximum.at(greatest, law, values)
        return greatest

    exponent = np.floor(np.log10(np.maximum(chances, 1e-300)))
    digits = np.full(len(chances), 17.0)
    for shown in range(DIGITS, 0, -1):
        scaled = chances / 10**exponent * 10 ** (shown - 1)
        digits[np.abs(scaled - np.round(scaled)) <= 1e-15 * scaled] = shown

    # Trailing zeros go unwritten, so a law's longest number tells how all were rounded: to so many
    # decimals, or to so many significant digits. 0.5 and 0.4 are too short to have been rounded at all.
    decimals, significant = most(digits - 1 - exponent), most(digits)
    by_decimals = np.where(decimals >= 2, 10**-decimals, 0)[law]
    by_digits = np.where(significant[law] >= 3, 10 ** (exponent + 1 - significant[law]), 0)
    explained = np.bincount(law, np.maximum(by_decimals, by_digits) / 2, count)
    # Reaching the bound takes a tie in every number. For 0.5 and 0.49 a slip is likelier.
    explained = explained * np.where(decimals >= 4, 1 + 1e-6, 1 - 1e-6)

    is_double = (digits > 9) & (np.minimum(chances, 2).astype(np.float32) != chances)
    return np.clip(explained, np.where(most(is_double * 1.0) > 0, 0, SINGLE_PRECISION), MOST_ROUNDING)


@lru_cache(maxsize=4096)
def as_written(number: float) -> Fraction:
    """The fraction that a person would have written for this float: 2/5 for 0.4, and 1/3 for 0.333..."""
    decimal = Fraction(repr(float(number)))
    if decimal.denominator <= 10**12:
        return decimal
    simple = Fraction(number).limit_denominator(10**6)
    return simple if float(simple) == number else decimal

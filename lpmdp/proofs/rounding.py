"""Turn exact bounds into floats that still hold."""

from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from fractions import Fraction
from typing import Any

WIDE = 1e-4
"""Bounds are wide if they differ by more than this share of their size."""


def outward(lower: Fraction | None, upper: Fraction | None) -> tuple[Any, ...]:
    """Rounded away from each other to 15 digits, which a float keeps and prints exactly."""
    return tuple(
        None if end is None else float(Context(15, rounding).divide(*end.as_integer_ratio()))
        for end, rounding in ((lower, ROUND_FLOOR), (upper, ROUND_CEILING))
    )

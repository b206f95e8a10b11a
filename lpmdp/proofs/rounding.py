"""Turn exact bounds into floats that still hold."""

from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from fractions import Fraction

WIDE = 1e-4
"""Bounds are wide if they differ by more than this share of their size."""


def outward(lower: Fraction, upper: Fraction) -> tuple[float, float]:
    """Rounded away from each other to 15 digits, which a float keeps and prints exactly."""
    down, up = (Context(15, rounding) for rounding in (ROUND_FLOOR, ROUND_CEILING))
    return float(down.divide(*lower.as_integer_ratio())), float(up.divide(*upper.as_integer_ratio()))

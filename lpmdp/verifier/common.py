"""The verdicts, and how numbers are read from a certificate."""

import re
from fractions import Fraction
from typing import Any

STATE_LIMIT = 2_000_000
Bounds = tuple[Fraction, Fraction]
State = tuple[int, ...]


class Malformed(Exception):
    """The file is not a certificate."""


class Unproved(Exception):
    """The file is a certificate, but does not prove its claim."""


def require(condition: object, cause: str) -> None:
    if not condition:
        raise Unproved(cause)


def number(text: Any) -> Fraction:
    if type(text) in (int, Fraction):
        return Fraction(text)
    if not (isinstance(text, str) and re.fullmatch(r"-?\d+(/\d+|(\.\d+)?([eE][+-]?\d{1,3})?)", text)):
        raise Malformed(f"{text!r:.40} is not a number")
    return Fraction(text)


def unique(items: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(table := dict(items)) < len(items):
        raise Malformed("a key is given twice")
    return table


def fields(table: dict[str, Any], *names: str, optional: str = "") -> list[Fraction]:
    """Some numbers of a table, which must hold nothing else that could change the model."""
    if unknown := set(table) - {*names, *optional.split()}:
        raise Malformed(f"the key {min(unknown)!r} is not known")
    numbers = [number(table[name]) for name in names]
    require(all(x >= 0 for x in numbers), "a rate or a cost is negative")
    return numbers


def integers(items: list[Any], size: int) -> list[int]:
    require(len(items) == size, f"a list has {len(items)} entries for {size} states")
    if not all(type(item) is int for item in items):
        raise Malformed("a list of whole numbers holds something else")
    return items


def vector(part: dict[str, Any], key: str, size: int) -> list[Fraction]:
    (scale,) = integers([part["scale"]], 1)
    return [Fraction(x, scale) for x in integers(part[key], size)]

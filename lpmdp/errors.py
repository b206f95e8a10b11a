"""Every error that lpmdp raises on purpose. A message gives the cause, then the remedy."""

import re
import reprlib
from collections.abc import Iterable, Sequence
from difflib import get_close_matches


class LpmdpError(Exception):
    """Base of the errors below."""


class InputError(LpmdpError, ValueError):
    """The model, a file or an argument is wrong or past a limit. The command line exits with 2."""


class EndlessError(InputError):
    """The best total cost is infinite or undefined."""


class TooLargeError(InputError):
    """The model's states, actions or moves are too many to list."""


class UnstableError(InputError):
    """A policy lets a queue grow without bound, so its average cost is infinite."""

    basis = "unstable"
    """What a ranking calls such a rule."""


class SolveError(LpmdpError, RuntimeError):
    """The input is valid but no checked answer was found. The command line exits with 1."""


class ConvergenceError(SolveError):
    """An iteration ended before its Bellman bracket met the tolerance."""


class SolverError(SolveError):
    """The LP solver failed, or its answer did not survive verification."""


class InfeasibleError(SolveError):
    """No policy meets the side constraints."""


class _Brief(reprlib.Repr):
    def repr_int(self, x: int, level: int) -> str:
        # Python refuses to print an integer of thousands of digits.
        return repr(x) if abs(x) < 10**40 else "a number of over 40 digits"


def brief(value: object) -> str:
    """A user's value of any size, short enough for a message."""
    return _Brief().repr(value)


def listed(names: Sequence[object]) -> str:
    """The first few of a user's names, in quotes."""
    return ", ".join(f"{name!r:.60}" for name in names[:8]) + (", ..." if len(names) > 8 else "")


def overlong_number(error: Exception, text: str) -> int | None:
    """If parsing `text` failed on an integer of thousands of digits, where that begins."""
    digits = "integer string conversion" in str(error) and re.search(r"\d[\d_]{600}", text)
    return digits.start() if digits else None


def suggestion(wrong: object, known: Iterable[object]) -> str:
    """The remedy for an unknown name: the nearest known one, or else the choices."""
    names = [str(name) for name in known]
    close = get_close_matches(str(wrong).lower(), names, n=1, cutoff=0.7)
    if close:
        return f"Did you mean {close[0]!r}?"
    more = ", ..." if len(names) > 16 else ""
    return f"Choose from {', '.join(names[:16])}{more}."


def choice(field: str, value: str, known: Iterable[str]) -> str:
    """Return `value` if it is one of `known`."""
    names = list(known)
    if value not in names:
        raise InputError(f"Unknown {field} {value!r}. {suggestion(value, names)}")
    return value


class UnsettledError(UnstableError):
    """The process drifted away as far as it was followed, but nothing proves that it must."""

    basis = "unsettled"

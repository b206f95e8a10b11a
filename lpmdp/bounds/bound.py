"""A proved bound on a declared model's optimum, or the reason why there is none."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Bound:
    value: float
    """No policy's cost from the start state is lower. Rewards count as negative costs."""
    method: str
    """How it was proved, as words that follow "by", such as "an approximate LP with 27 functions"."""


class NoBound(Exception):
    """A method does not apply. The message is a clause that says why."""

"""Work on long arrays a slice at a time."""

from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np

from lpmdp.errors import TooLargeError
from lpmdp.mdp.states import Ints

Result = TypeVar("Result")
CHUNK = 1 << 18
"""The number of pairs or moves that are worked out at a time."""


class Overflow(TooLargeError):
    """A batch needs too much memory at once. Its message is for a batch of one, which cannot be split."""


def in_chunks(work: Callable[[slice], tuple[Result, int]], size: int) -> Iterator[Result]:
    """Do `work` on slices that cover `size` items. It returns a result, and how many entries that took."""
    first, length = 0, 4096
    while first < size:
        length = min(length, size - first)
        try:
            result, entries = work(slice(first, first + length))
        except Overflow:
            if length == 1:
                raise
            length = max(length // 8, 1)
            continue
        yield result
        first += length
        length = int(np.clip(length * CHUNK // max(entries, 1), 1, 8 * length))


def ragged(counts: Ints, firsts: Ints | int = 0) -> tuple[Ints, Ints]:
    """For rows of these lengths, laid end to end: each entry's row, and its place, counted from `firsts`."""
    rows = np.arange(len(counts)).repeat(counts)
    places = (firsts + counts - counts.cumsum()).repeat(counts)
    places += np.arange(len(rows))
    return rows, places

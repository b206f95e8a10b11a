"""Share work that releases the interpreter's lock among threads. LPMDP_THREADS sets how many."""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import pairwise
from typing import TypeVar

from lpmdp.errors import InputError

Result = TypeVar("Result")
WORTH_A_THREAD = 25_000

_alone = ContextVar("alone", default=False)


def cores() -> int:
    """How many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def alone() -> Iterator[None]:
    """Use one thread, so that a result is the same to the last digit on every run."""
    token = _alone.set(True)
    try:
        yield
    finally:
        _alone.reset(token)


def thread_count() -> int:
    if _alone.get():
        return 1
    wanted = os.environ.get("LPMDP_THREADS") or str(min(cores(), 8))
    if not (wanted.isdecimal() and 1 <= int(wanted) <= 256):
        raise InputError(f"LPMDP_THREADS must be a whole number from 1 to 256, got {wanted!r}.")
    return int(wanted)


def in_blocks(work: Callable[[int, int], Result], size: int, weight: float = 1.0) -> list[Result]:
    """Call `work(first, last)` on ranges that cover `size` items: the first here, the others in threads.

    `weight` is the work for an item, in units of a state of a queue.
    """
    count = max(1, min(thread_count(), size, int(size * weight) // WORTH_A_THREAD))
    if count == 1:
        return [work(0, size)]
    first, *rest = pairwise(size * k // count for k in range(count + 1))
    pool = ThreadPoolExecutor(count - 1)
    try:
        others = [pool.submit(work, *block) for block in rest]
        return [work(*first), *(future.result() for future in others)]
    finally:
        pool.shutdown(wait=False)

"""Long computations say what they are doing here, and ask whether their time is up."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_listener: ContextVar[Callable[[str], None] | None] = ContextVar("listener", default=None)


def report(message: str) -> None:
    """Tell the listener, if there is one."""
    if listener := _listener.get():
        listener(message)


@contextmanager
def listening(listener: Callable[[str], None]) -> Iterator[None]:
    """Pass each message reported within the block to `listener`."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


@contextmanager
def within(heading: str) -> Iterator[None]:
    """Put a heading, if there is one, before what is reported in the block."""
    outer = _listener.get()
    if not (outer and heading):
        yield
        return
    with listening(lambda message: outer(f"{heading}; {message}")):
        yield


_deadline: ContextVar[float | None] = ContextVar("deadline", default=None)


def is_timed() -> bool:
    """Whether a time limit is running."""
    return _deadline.get() is not None


def seconds_left() -> float:
    """Infinite without a time limit, and negative once it has passed."""
    deadline = _deadline.get()
    return float("inf") if deadline is None else deadline - time.monotonic()


def out_of_time() -> bool:
    """Whether a time limit has passed."""
    return seconds_left() <= 0


@contextmanager
def time_limit(seconds: float | None) -> Iterator[None]:
    """Set a deadline for the block. An earlier one that is already running still holds."""
    deadline = _deadline.get()
    if seconds is not None:
        deadline = time.monotonic() + min(seconds, seconds_left())
    token = _deadline.set(deadline)
    try:
        yield
    finally:
        _deadline.reset(token)

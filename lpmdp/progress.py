"""Long computations say what they are doing here, and are stopped here when their time is up.

Work that can stop calls `checkpoint`, which raises `OutOfTime`. A method with a best answer so far catches
that, and returns the answer as not converged. Otherwise `time_limit` turns it into the user's error.
"""

import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar

from lpmdp.errors import ConvergenceError, InputError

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


class OutOfTime(BaseException):
    """The time limit has passed. As with `KeyboardInterrupt`, no handler of a failure takes it for one."""


def checkpoint(message: str = "") -> None:
    """Report the message, if there is one, and raise `OutOfTime` if the time limit has passed."""
    if message:
        report(message)
    if seconds_left() <= 0:
        raise OutOfTime(message)


@contextmanager
def time_limit(seconds: float | None) -> Iterator[None]:
    """Set a deadline for the block. An earlier one that is already running still holds."""
    if seconds is None:
        yield
        return
    token = _deadline.set(time.monotonic() + min(seconds, seconds_left()))
    try:
        yield
    except OutOfTime as stop:
        doing = f" ({stop})" if str(stop) else ""
        raise ConvergenceError(
            f"The time limit ended the work before it had an answer{doing}. Allow more time."
        ) from None
    finally:
        _deadline.reset(token)


@contextmanager
def unlimited() -> Iterator[None]:
    """Lift any deadline for the block, which finishes an answer that is already in hand."""
    token = _deadline.set(None)
    try:
        yield
    finally:
        _deadline.reset(token)


def limited_to(seconds: float | None) -> AbstractContextManager[None]:
    """`time_limit` for a user's argument, which is validated."""
    if seconds is not None and not seconds > 0:
        raise InputError(f"time_limit must be a positive number of seconds, got {seconds!r}.")
    return time_limit(seconds)

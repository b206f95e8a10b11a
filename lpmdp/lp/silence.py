"""Keep solvers off standard output. Some print a banner or a licence from C even when their output is off."""

import ctypes
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

_one_at_a_time = threading.Lock()


@contextmanager
def silenced(discard: bool = True) -> Iterator[None]:
    """What is written to standard output is dropped, or else sent to standard error."""
    with _one_at_a_time, ExitStack() as undo:
        # A windowed program or a service may have no standard streams at all.
        for stream in filter(None, (sys.stdout, sys.__stdout__)):
            with suppress(OSError, ValueError):
                stream.flush()
        with suppress(OSError):
            saved = os.dup(1)
            undo.callback(os.close, saved)
            undo.callback(os.dup2, saved, 1)
            undo.callback(_flush_c_streams)
            with open(os.devnull, "w") as null:
                os.dup2(null.fileno() if discard else 2, 1)
        yield


def _flush_c_streams() -> None:
    with suppress(OSError, TypeError):
        ctypes.CDLL(None).fflush(None)

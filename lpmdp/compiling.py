"""The one way to compile a kernel. Compiling the first imports numba, which takes most of a second."""

import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

INTERPRETED_WORK = 60_000
"""About this many array entries take Python as long as loading the compiler does. It affects only speed."""


def compiled(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """numba's decorator: the kernel releases the interpreter's lock, and divides by zero as NumPy does.

    The machine code is kept on disk if numba finds a folder that it can write. Otherwise each process
    compiles its own.
    """
    from numba import njit

    def decorate(function: Callable[..., Any]) -> Any:
        kernel = njit(nogil=True, error_model="numpy", **options)(function)
        with suppress(RuntimeError, AttributeError):  # No such folder, or NUMBA_DISABLE_JIT is set.
            kernel.enable_caching()
        return kernel

    return decorate


class CompiledOnDemand:
    """A kernel that runs as plain Python until it has had enough work, so that small models need no compiler.

    The work is the size of its first argument.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function, self._work = function, 0

    @cached_property
    def kernel(self) -> Any:
        return compiled()(self._function)

    def __call__(self, *arguments: Any) -> Any:
        self._work += arguments[0].size
        if self._work > INTERPRETED_WORK or "numba" in sys.modules:
            return self.kernel(*arguments)
        with np.errstate(all="ignore"):
            return self._function(*arguments)

"""The one way to compile a kernel. Importing this imports numba, which is slow."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

from numba import njit


def compiled(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """numba's decorator: the kernel releases the interpreter's lock, and divides by zero as NumPy does.

    The machine code is kept on disk if numba finds a folder that it can write. Otherwise each process
    compiles its own.
    """

    def decorate(function: Callable[..., Any]) -> Any:
        kernel = njit(nogil=True, error_model="numpy", **options)(function)
        with suppress(RuntimeError, AttributeError):  # No such folder, or NUMBA_DISABLE_JIT is set.
            kernel.enable_caching()
        return kernel

    return decorate

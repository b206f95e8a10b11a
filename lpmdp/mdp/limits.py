"""Refuse a model that cannot fit, from its size alone and before any memory is taken."""

import os
from contextlib import suppress
from pathlib import Path

from lpmdp.errors import InputError

STATE_LIMIT = 20_000_000
TRANSITION_LIMIT = 2**31 - 1


def memory() -> float:
    """The bytes that this process may use: the machine's, or its container's if that is less."""
    limits = [float("inf")]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    with suppress(ImportError):
        import resource

        if (address_space := resource.getrlimit(resource.RLIMIT_AS)[0]) > 0:
            limits.append(address_space)
    return min(limits)


def require_memory(what: str, needed: float, remedy: str) -> None:
    if needed > (available := memory()):
        raise InputError(
            f"{what} would need about {needed / 1e9:,.1f} GB of memory, and {available / 1e9:,.1f} GB "
            f"is available. {remedy}"
        )


def require_room(what: str, states: int, actions: float, moves: float, remedy: str) -> None:
    """`actions` per state and `moves` per pair are at most those given."""
    pairs = min(states, 10**30) * actions
    needed = pairs / actions * 350 + pairs * 50 + pairs * moves * 12
    if states > STATE_LIMIT or pairs * moves > TRANSITION_LIMIT:
        count = f"{states:,} states (about {needed / 1e9:,.0f} GB)" if states < 10**15 else "over 1e15 states"
        raise InputError(
            f"{what} has {count}; the limit is {STATE_LIMIT:,} states and {TRANSITION_LIMIT:,} "
            f"transitions. {remedy}"
        )
    require_memory(f"{what} of {states:,} states", needed, remedy)

"""Refuse a model that cannot fit, from its size alone and before any memory is taken."""

from collections.abc import Iterator
from contextlib import suppress
from math import ceil, floor
from pathlib import Path, PurePosixPath

import psutil

from lpmdp.errors import TooLargeError

STATE_LIMIT = 20_000_000
TRANSITION_LIMIT = 2**31 - 1
CGROUPS = {
    "": ("memory.max", "memory.current", "inactive_file", "active_file"),
    "memory": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file", "total_active_file"),
}
"""By controller, for versions 2 and 1: the files of the limit and the use, and the counts of cached files."""


def memory() -> float:
    """The bytes that this process can still take: the least that its machine, cgroups and limits leave."""
    return max(0, min([psutil.virtual_memory().available, *left_in_cgroups(), *_left_under_ulimit()]))


def left_in_cgroups(root: Path = Path("/")) -> Iterator[int]:
    """What is left in this process's cgroup and in each above it. Cached files give way, so count as free."""
    lines = []
    with suppress(OSError):
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    for _, controllers, path in (line.split(":", 2) for line in lines):
        for controller in CGROUPS.keys() & controllers.split(","):
            limit, used, *cached = CGROUPS[controller]
            # A container may see its own group at the top, under a path that names the host's.
            for group in (own := PurePosixPath(path.lstrip("/")), *own.parents):
                folder = root / "sys/fs/cgroup" / controller / group
                with suppress(OSError, ValueError):
                    left = int((folder / limit).read_text()) - int((folder / used).read_text())
                    with suppress(OSError):
                        counts = map(str.split, (folder / "memory.stat").read_text().splitlines())
                        left += sum(int(count) for key, count in counts if key in cached)
                    yield left


def _left_under_ulimit() -> Iterator[int]:
    # Windows has no such limits, and macOS does not enforce them.
    if psutil.LINUX or psutil.FREEBSD:
        process = psutil.Process()
        used = process.memory_info()
        for kind, taken in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
            if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                yield limit - taken


def require_memory(what: str, needed: float, remedy: str) -> None:
    if needed > (available := memory()):
        # Each is rounded away from the other, so that they never read the same.
        wanted, left = ceil(needed / 1e8) / 10, floor(available / 1e8) / 10
        raise TooLargeError(
            f"{what} would need about {wanted:,.1f} GB of memory, and {left:,.1f} GB is available. {remedy}"
        )


def require_matrix(states: int, entries: int) -> None:
    """Before transitions in factors are written out."""
    what = f"This needs the transitions of {states:,} states as a matrix, whose {entries:,} entries"
    remedy = "Use a smaller model. Solving by method pi, evaluating and simulating need no matrix."
    if entries > TRANSITION_LIMIT:
        raise TooLargeError(f"{what} are past the limit of {TRANSITION_LIMIT:,}. {remedy}")
    require_memory(what, 40 * entries, remedy)


def require_room(what: str, states: int, actions: float, moves: float | None, remedy: str) -> None:
    """`actions` per state and `moves` per pair are at most those given. In factors, `moves` is None."""
    pairs = min(states, 10**30) * actions
    per_state, per_pair = (200, 20) if moves is None else (350, 50 + 12 * moves)
    needed = pairs / actions * per_state + pairs * per_pair
    if states > STATE_LIMIT or pairs * (moves or 1) > TRANSITION_LIMIT:
        count = f"{states:,} states (about {needed / 1e9:,.0f} GB)" if states < 10**15 else "over 1e15 states"
        raise TooLargeError(
            f"{what} has {count}; the limit is {STATE_LIMIT:,} states and {TRANSITION_LIMIT:,} "
            f"transitions. {remedy}"
        )
    require_memory(f"{what} of {states:,} states", needed, remedy)

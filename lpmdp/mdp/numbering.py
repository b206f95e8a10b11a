"""Number the distinct points of many batches, in the order in which they are first seen."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from lpmdp import progress
from lpmdp.compiling import CompiledOnDemand
from lpmdp.mdp.states import Batch, Ints

MIXER, SHIFT = np.uint64(0x9E3779B97F4A7C15), np.uint64(32)


class Numbering:
    """A hash table of points, with open addressing."""

    def __init__(self, first: Batch) -> None:
        """The points of `first` get the first numbers."""
        room = 1 << (2 * first.shape[1] + 64).bit_length()
        self._rows = np.empty((room // 2, len(first)), dtype=first.dtype)
        self._slots = np.full(room, -1, dtype=np.int32)
        self.count = 0
        self.add(first)

    @property
    def points(self) -> Batch:
        return self._rows[: self.count].T

    @property
    def table(self) -> tuple[Batch, Ints]:
        """The rows and the slots, for a kernel that calls `insert`. They hold until the next `add`."""
        return self._rows[: self.count], self._slots

    def add(self, points: Batch) -> Ints:
        """The number of each point. One that is new gets the next."""
        points = np.ascontiguousarray(points, dtype=self._rows.dtype)
        numbers, done = np.empty(points.shape[1], dtype=np.int32), 0
        while True:
            progress.checkpoint()
            done, self.count = insert(points, done, numbers, self._rows, self.count, self._slots)
            if done == len(numbers):
                return numbers
            larger = Numbering(self.points)
            self._rows, self._slots = larger._rows, larger._slots


def distinct(columns: NDArray[Any]) -> tuple[Ints, Ints]:
    """For a batch of floats: the first place of each distinct point, and which of these each point is."""
    bits = (columns + 0.0).view(np.int64)  # Adding 0.0 makes the two zeros one.
    numbering = Numbering(bits[:, :0])
    numbers = numbering.add(bits)
    places = np.empty(numbering.count, dtype=np.intp)
    places[numbers[::-1]] = np.arange(len(numbers))[::-1]
    return places, numbers


def renumbered(keys: Ints) -> tuple[Ints, Ints]:
    """The distinct whole numbers in order, and each one's place among them. Close ones need no sorting."""
    low, high = int(keys.min()), int(keys.max())
    if high - low > 8 * len(keys):
        used, places = np.unique(keys, return_inverse=True)
        return used, places.astype(np.int32)
    is_used, keys = np.zeros(high - low + 1, dtype=bool), keys - low if low else keys
    is_used[keys] = True
    if is_used.all():
        return np.arange(low, high + 1, dtype=keys.dtype), keys.astype(np.int32, copy=False)
    return (np.flatnonzero(is_used) + low).astype(keys.dtype), (is_used.cumsum(dtype=np.int32) - 1)[keys]


@CompiledOnDemand
def insert(points: Batch, first: int, numbers: Ints, rows: Batch, count: int, slots: Ints) -> tuple[int, int]:
    """Number the points from `first` on, until `rows` is full. Returns how far it got, and the new count."""
    width, mask = len(points), np.uint64(len(slots) - 1)
    for k in range(first, len(numbers)):
        code = np.uint64(0)
        for axis in range(width):
            code = (code ^ np.uint64(points[axis, k])) * MIXER
            code ^= code >> SHIFT
        slot = (code * MIXER >> SHIFT) & mask
        while slots[slot] >= 0:
            axis = 0
            while axis < width and rows[slots[slot], axis] == points[axis, k]:
                axis += 1
            if axis == width:
                break
            slot = (slot + np.uint64(1)) & mask
        if slots[slot] < 0:
            if count == len(rows):
                return k, count
            for axis in range(width):
                rows[count, axis] = points[axis, k]
            slots[slot] = count
            count += 1
        numbers[k] = slots[slot]
    return len(numbers), count

"""State labels: the points of a grid, or a list of anything hashable."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from math import prod
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.integer[Any]]
Mask = NDArray[np.bool_]


@dataclass(frozen=True, eq=False)
class Grid:
    """The product of some axes, numbered with the last axis running fastest. A label is a tuple."""

    columns: tuple[str, ...]
    axes: tuple[NDArray[Any], ...]

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(axis) for axis in self.axes)

    def __len__(self) -> int:
        return prod(self.shape)

    def __iter__(self) -> Iterator[tuple[Any, ...]]:
        return product(*(axis.tolist() for axis in self.axes))

    def __getitem__(self, index: int) -> tuple[Any, ...]:
        position = np.unravel_index(index, self.shape)
        return tuple(axis[k].item() for axis, k in zip(self.axes, position, strict=True))

    def index(self, label: Any) -> int:
        point = label if isinstance(label, tuple) else (label,)
        try:
            position = [axis.tolist().index(x) for axis, x in zip(self.axes, point, strict=True)]
        except ValueError:
            span = ", ".join(f"{c} {a[0]} to {a[-1]}" for c, a in zip(self.columns, self.axes, strict=True))
            raise KeyError(f"{label!r} is not a state of the grid ({span})") from None
        return int(np.ravel_multi_index(position, self.shape))

    def stride(self, axis: int) -> int:
        return prod(self.shape[axis + 1 :])

    def mesh(self) -> tuple[NDArray[Any], ...]:
        """Each axis, shaped so that expressions in them broadcast to the grid."""
        return np.ix_(*self.axes)

    def flat(self, values: Any) -> NDArray[Any]:
        """An expression in `mesh()` as one entry per state."""
        return np.broadcast_to(values, self.shape).ravel()

    def nearest(self, other: "Grid") -> Ints:
        """For each state of `other`, the nearest state of this grid."""
        positions = [
            np.searchsorted((mine[1:] + mine[:-1]) / 2, theirs) * self.stride(k)
            for k, (mine, theirs) in enumerate(zip(self.axes, other.axes, strict=True))
        ]
        return other.flat(sum(np.ix_(*positions)))

    def interpolate(self, values: Floats, other: "Grid") -> Floats:
        """Values on this grid at the states of `other`: linear along each axis, also beyond the ends."""
        table = values.reshape(self.shape)
        for k, (mine, theirs) in enumerate(zip(self.axes, other.axes, strict=True)):
            left = np.clip(np.searchsorted(mine, theirs) - 1, 0, max(len(mine) - 2, 0))
            right = np.minimum(left + 1, len(mine) - 1)
            share = (theirs - mine[left]) / np.where(right > left, mine[right] - mine[left], 1)
            low = table.take(left, axis=k)
            table = low + (table.take(right, axis=k) - low) * share.reshape(
                (-1,) + (1,) * (table.ndim - k - 1)
            )
        return table.ravel()


@dataclass(frozen=True, eq=False)
class Labels:
    """States under the user's own labels."""

    labels: Sequence[Hashable]
    columns = ("state",)

    @cached_property
    def _positions(self) -> dict[Hashable, int]:
        return {label: index for index, label in enumerate(self.labels)}

    def __len__(self) -> int:
        return len(self.labels)

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self.labels)

    def __getitem__(self, index: int) -> Hashable:
        return self.labels[index]

    def index(self, label: Any) -> int:
        # A table's labels are text, so 3 finds the state written as 3.
        for key in (label, str(label)):
            if key in self._positions:
                return self._positions[key]
        raise KeyError(f"{label!r} is not a state of this model")

"""State sets: a box, the likely points of a lattice, or a list of labels.

Boxes and points have named coordinates, and answer for a whole batch of points at once: where they lie, and
which state is nearest. That is all that warm starts, rules, plots and trusted regions ask.
"""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from math import prod
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lpmdp.errors import InputError

Floats = NDArray[np.float64]
Ints = NDArray[np.integer[Any]]
Mask = NDArray[np.bool_]
Coordinates = tuple[NDArray[Any], ...]
"""A batch of points: one array for each coordinate. The arrays broadcast against each other."""
Batch = NDArray[np.int32]
"""Whole-numbered points as one array, with a row for each coordinate."""
Region = tuple[tuple[int, int], ...]
"""The least and greatest value of each coordinate."""


class StateSet(ABC):
    """States under their labels, numbered from 0."""

    columns: tuple[str, ...]

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def __iter__(self) -> Iterator[Any]: ...

    @abstractmethod
    def __getitem__(self, index: int) -> Any: ...

    @abstractmethod
    def index(self, label: Any) -> int:
        """The number of a state. Raises `KeyError` if there is none with this label."""

    def cells(self, label: Any) -> tuple[Any, ...]:
        """A label as one cell for each of `columns`."""
        return (label,)

    def named(self, index: int) -> Any:
        """What a message calls a state: its label, less any hidden coordinates."""
        return self[index]

    def legend(self) -> list[str]:
        """A line on the hidden coordinates, if there are any, for text that must show whole labels."""
        return []


class Lattice(StateSet):
    """States that are points. A label is the tuple of a state's coordinates."""

    @property
    @abstractmethod
    def shape(self) -> tuple[int, ...]:
        """The shape to which expressions in `mesh()` broadcast."""

    @abstractmethod
    def mesh(self) -> Coordinates:
        """The coordinates of all states."""

    @abstractmethod
    def locate(self, points: Coordinates) -> Ints:
        """The number of each point's state, or -1 where the point is outside the set."""

    @abstractmethod
    def nearest(self, points: Coordinates) -> Ints:
        """The number of the state nearest to each point."""

    def __len__(self) -> int:
        return prod(self.shape)

    def point(self, label: Any) -> tuple[Any, ...]:
        """The coordinates that a label stands for, in the set or not. Raises `KeyError` if it is no point."""
        point = label if isinstance(label, tuple) else (label,)
        if len(point) != len(self.columns) or not all(isinstance(x, Real | np.bool_) for x in point):
            raise KeyError(f"{label!r} is not a state. Give a value for each of {', '.join(self.columns)}")
        return point

    def index(self, label: Any) -> int:
        found = -1
        with suppress(KeyError):
            (found,) = self.locate(tuple(np.array([x]) for x in self.point(label)))
        if found < 0:
            span = ", ".join(f"{name} {self._extent(k)}" for k, name in enumerate(self.columns))
            raise KeyError(f"{label!r} is not one of the states ({span})")
        return int(found)

    def _extent(self, axis: int) -> str:
        return f"{self.mesh()[axis].min()} to {self.mesh()[axis].max()}"

    def cells(self, label: Any) -> tuple[Any, ...]:
        return label

    def flat(self, values: Any) -> NDArray[Any]:
        """An expression in `mesh()` as one entry per state."""
        return np.broadcast_to(values, self.shape).ravel()

    def at(self, states: Ints) -> Coordinates:
        """The coordinates of some states, given by number."""
        places = np.unravel_index(states, self.shape)
        return tuple(np.broadcast_to(x, self.shape)[places] for x in self.mesh())

    def within(self, region: Region) -> Mask:
        """Which states lie in `region`."""
        inside = np.ones(self.shape, dtype=bool)
        for x, (low, high) in zip(self.mesh(), region, strict=True):
            inside &= (low <= x) & (x <= high)
        return inside.ravel()

    def extend(self, values: Floats, other: "Lattice") -> Floats:
        """A guess at `values` in the states of `other`."""
        return values[self.nearest(other.mesh())]


@dataclass(frozen=True, eq=False)
class Grid(Lattice):
    """The product of some axes, numbered with the last axis running fastest."""

    columns: tuple[str, ...]
    axes: tuple[NDArray[Any], ...]

    @classmethod
    def over(cls, columns: Sequence[str], region: Sequence[tuple[int, int]]) -> "Grid":
        """Every whole-numbered point of a region."""
        return cls(tuple(columns), tuple(np.arange(low, high + 1) for low, high in region))

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(axis) for axis in self.axes)

    def __iter__(self) -> Iterator[tuple[Any, ...]]:
        return product(*(axis.tolist() for axis in self.axes))

    def __getitem__(self, index: int) -> tuple[Any, ...]:
        position = np.unravel_index(index, self.shape)
        return tuple(axis[k].item() for axis, k in zip(self.axes, position, strict=True))

    def stride(self, axis: int) -> int:
        """How much a state's number rises with one step along an axis."""
        return prod(self.shape[axis + 1 :])

    def mesh(self) -> Coordinates:
        return np.ix_(*self.axes)

    @cached_property
    def _positions(self) -> list[dict[Any, int]]:
        return [{x: k for k, x in enumerate(axis.tolist())} for axis in self.axes]

    def index(self, label: Any) -> int:
        # Users look states up one at a time, in loops, where arrays would be slow.
        try:
            pairs = zip(self._positions, label, strict=True)
            return sum(positions[x] * self.stride(k) for k, (positions, x) in enumerate(pairs))
        except (KeyError, TypeError, ValueError):
            return super().index(label)

    def _closest(self, points: Coordinates) -> list[Ints]:
        pairs = zip(self.axes, points, strict=True)
        return [np.searchsorted((axis[1:] + axis[:-1]) / 2, x) for axis, x in pairs]

    def nearest(self, points: Coordinates) -> Ints:
        return np.ravel(sum(position * self.stride(k) for k, position in enumerate(self._closest(points))))

    def locate(self, points: Coordinates) -> Ints:
        exact: Any = True
        for axis, x, position in zip(self.axes, points, self._closest(points), strict=True):
            exact = exact & (axis[position] == x)
        return np.where(exact.ravel(), self.nearest(points), -1)

    def extend(self, values: Floats, other: Lattice) -> Floats:
        """Onto another grid the guess is linear along each axis, also beyond the ends."""
        if not isinstance(other, Grid):
            return super().extend(values, other)
        table = values.reshape(self.shape)
        for k, (mine, theirs) in enumerate(zip(self.axes, other.axes, strict=True)):
            left = np.clip(np.searchsorted(mine, theirs) - 1, 0, max(len(mine) - 2, 0))
            right = np.minimum(left + 1, len(mine) - 1)
            share = (theirs - mine[left]) / np.where(right > left, mine[right] - mine[left], 1)
            along = (-1,) + (1,) * (table.ndim - k - 1)
            low, high = table.take(left, axis=k), table.take(right, axis=k)
            table = low + (high - low) * share.reshape(along)
        return table.ravel()


@dataclass(frozen=True, eq=False)
class Points(Lattice):
    """Some whole-numbered points, in the order of the box around them: the states that are likely.

    Each is stored as its number in that box, so a batch is looked up by one binary search.
    """

    columns: tuple[str, ...]
    box: Region
    keys: Ints
    labels: tuple[tuple[Hashable, ...] | None, ...]
    """For each coordinate, what users call its values 0, 1, ..., or None if they use the numbers."""
    hidden: int = 0
    """How many of the last coordinates users do not know."""

    @classmethod
    def of(
        cls, columns: Sequence[str], points: Coordinates, labels: tuple[tuple[Hashable, ...] | None, ...] = ()
    ) -> "Points":
        """The distinct points of a batch, which must not be empty."""
        box = tuple((int(x.min()), int(x.max())) for x in points)
        if prod(high - low + 1 for low, high in box) >= 2**63:
            raise InputError(
                "The states' ranges multiply to more than 2^63. Use fewer or narrower variables."
            )
        return cls(tuple(columns), box, _sorted_set(_keys(box, points)), labels or (None,) * len(box))

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.keys),)

    @cached_property
    def batch(self) -> Batch:
        """The coordinates of all states, as one array."""
        points, rest = np.empty((len(self.box), len(self.keys)), dtype=np.int32), self.keys
        for x, (low, high) in zip(points[::-1], self.box[::-1], strict=True):
            rest, offsets = np.divmod(rest, high - low + 1)
            x[:] = offsets + low
        return points

    def mesh(self) -> Coordinates:
        return tuple(self.batch)

    def __iter__(self) -> Iterator[tuple[Any, ...]]:
        columns = zip(self.mesh(), self.labels, strict=True)
        cells = (map(names.__getitem__, x.tolist()) if names else x.tolist() for x, names in columns)
        return zip(*cells, strict=True)

    def __getitem__(self, index: int) -> tuple[Any, ...]:
        columns = zip(self.mesh(), self.labels, strict=True)
        return tuple(names[x[index]] if names else x[index].item() for x, names in columns)

    def named(self, index: int) -> tuple[Any, ...]:
        return self[index][: len(self.columns) - self.hidden]

    def legend(self) -> list[str]:
        if not self.hidden:
            return []
        return [
            f"A state lists {', '.join(self.columns)}. Those that the model does not declare track its "
            "durations: the event under way, any decision that it keeps, and its ticks or phases so far."
        ]

    def point(self, label: Any) -> tuple[Any, ...]:
        cells = list(label) if isinstance(label, tuple) else [label]
        for k, (cell, names) in enumerate(zip(cells, self.labels, strict=False)):
            if names and cell not in names:
                raise KeyError(f"{label!r} is not a state: {self.columns[k]} is one of {list(names)[:16]}")
            cells[k] = names.index(cell) if names else cell
        point = super().point(tuple(cells))
        if not all(abs(x) < 2**31 and x == int(x) for x in point):
            raise KeyError(f"{label!r} is not a state. Give whole numbers")
        return point

    def locate(self, points: Coordinates) -> Ints:
        return self._places(_keys(self.box, points))

    def _extent(self, axis: int) -> str:
        names = self.labels[axis]
        return " or ".join(map(repr, names[:8])) if names else "{} to {}".format(*self.box[axis])

    def step(self, axis: int, distance: int) -> Ints:
        """The number of the state so far up an axis from each state, or -1 where there is none."""
        (low, high), x = self.box[axis], self.mesh()[axis] + distance
        stride = prod(high - low + 1 for low, high in self.box[axis + 1 :])
        return np.where((low <= x) & (x <= high), self._places(self.keys + distance * stride), -1)

    def _places(self, keys: Ints) -> Ints:
        places = np.minimum(np.searchsorted(self.keys, keys), len(self.keys) - 1)
        return np.where(self.keys[places] == keys, places, -1)

    @cached_property
    def _tree(self) -> Any:
        from scipy.spatial import KDTree

        return KDTree(np.column_stack(self.mesh()), balanced_tree=False)

    def nearest(self, points: Coordinates) -> Ints:
        found = self.locate(points)
        if (outside := found < 0).any():
            flat = [x.ravel()[outside] for x in np.broadcast_arrays(*points)]
            found[outside] = self._tree.query(np.column_stack(flat))[1]
        return found


def _sorted_set(keys: Ints) -> Ints:
    keys = np.sort(keys)  # np.unique is many times slower, as it hashes them first.
    return keys[np.append(True, keys[1:] != keys[:-1])]


def _keys(box: Region, points: Coordinates) -> Ints:
    """Each point's number in the box, or -1 if it is not one of the box's whole-numbered points."""
    keys: Any = 0
    inside: Any = True
    for x, (low, high) in zip(points, box, strict=True):
        whole = np.clip(x, low, high).astype(np.int64)
        inside = inside & (whole == x)
        keys = keys * (high - low + 1) + (whole - low)
    return np.where(inside, keys, -1).ravel()


@dataclass(frozen=True, eq=False)
class Labels(StateSet):
    """States under the user's own labels."""

    labels: Sequence[Hashable]
    columns: tuple[str, ...] = ("state",)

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

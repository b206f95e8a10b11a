"""Sets of weighted points, and the ways in which the backorder system grows them.

Along each line of falling stock the mass ends in a geometric tail, whose ratio shows at the set's edge.
Extending every line by it, one product after another, predicts the mass of the states beyond.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from math import prod

import numpy as np

from lpmdp.errors import TooLargeError
from lpmdp.mdp.chunks import ragged
from lpmdp.mdp.states import Coordinates, Floats, Ints, Mask, Region


@dataclass(frozen=True, eq=False)
class Weighted:
    """Distinct points, in the order of their numbers in a box, each with the logarithm of a weight."""

    box: Region
    keys: Ints
    logs: Floats

    @classmethod
    def of(cls, points: Coordinates, logs: Floats, room: int) -> "Weighted":
        """The points must be in order. They can grow by `room`, and downward by twice their range too."""
        box = tuple((int(x.min()) - room - 2 * int(np.ptp(x)), int(x.max()) + room) for x in points)
        if prod(high - low + 1 for low, high in box) >= 2**63:
            raise TooLargeError("There are too many products for their states to be listed.")
        offsets = [x - low for x, (low, _) in zip(points, box, strict=True)]
        return cls(box, np.ravel_multi_index(offsets, [high - low + 1 for low, high in box]), logs)

    def __len__(self) -> int:
        return len(self.keys)

    def stride(self, axis: int) -> int:
        return prod(high - low + 1 for low, high in self.box[axis + 1 :])

    def coordinate(self, axis: int, chosen: Ints | slice = slice(None)) -> Ints:
        low, high = self.box[axis]
        return self.keys[chosen] // self.stride(axis) % (high - low + 1) + low

    def key(self, point: Sequence[int]) -> int:
        return sum((x - self.box[k][0]) * self.stride(k) for k, x in enumerate(point))

    def with_way_to(self, point: Sequence[int]) -> "Weighted":
        """With the points from the origin up to this one, along one axis after another."""
        steps = [self.stride(k) for k, x in enumerate(point) for _ in range(x)]
        return self.plus(self.key([0] * len(point)) + np.cumsum([0, *steps]), -np.inf)

    def points(self) -> Coordinates:
        return tuple(map(self.coordinate, range(len(self.box))))

    def only(self, kept: Mask) -> "Weighted":
        return replace(self, keys=self.keys[kept], logs=self.logs[kept])

    def weights_at(self, keys: Ints) -> Floats:
        """NaN where there is no point."""
        places = np.searchsorted(self.keys, keys).clip(max=len(self) - 1)
        return np.where(self.keys[places] == keys, self.logs[places], np.nan)

    def plus(self, keys: Ints, logs: Floats | float) -> "Weighted":
        """With more points. One that is given twice keeps the greater weight."""
        logs, keys = np.append(self.logs, np.broadcast_to(logs, keys.shape)), np.append(self.keys, keys)
        order = np.argsort(keys, kind="stable")
        keys = keys[order]
        firsts = np.flatnonzero(np.append(True, keys[1:] != keys[:-1]))
        return replace(self, keys=keys[firsts], logs=np.maximum.reduceat(logs[order], firsts))

    def extended(self, axis: int, falls: tuple[float, float], least: float) -> "Weighted":
        """Go on down an axis from the end of each line, while the weight stays above `least`.

        `falls` holds the least and the greatest fall of the logarithm in one step.
        """
        stride = self.stride(axis)
        ends = np.flatnonzero(np.isnan(self.weights_at(self.keys - stride)) & (self.logs > least))
        last = self.logs[ends]
        second, third = (self.weights_at(self.keys[ends] + step * stride) for step in (1, 2))
        # The last state of a line keeps the demand that it should pass on, so the next two say more.
        seen = np.where(np.isnan(third), second - last, third - second)
        fall = np.clip(np.nan_to_num(seen), *falls)
        counts = np.minimum((last - least) // fall, self.coordinate(axis, ends) - self.box[axis][0] - 1)
        rows, places = ragged(counts.astype(np.intp))
        return self.plus(
            self.keys[ends][rows] - (places + 1) * stride, last[rows] - (places + 1) * fall[rows]
        )

    def with_empty(self, axis: int) -> "Weighted":
        """With each point that is above 0 on this axis, moved down to 0."""
        return self.plus(self.keys - np.maximum(self.coordinate(axis), 0) * self.stride(axis), self.logs)

    def filled_up_to(self, axis: int, level: int, above: Mapping[int, int]) -> "Weighted":
        """With the points up an axis to `level`, from each point that has reached the levels in `above`."""
        stride = self.stride(axis)
        tops = np.flatnonzero(np.isnan(self.weights_at(self.keys + stride)))
        for other, least in above.items():
            tops = tops[self.coordinate(other, tops) >= least]
        rows, places = ragged(np.maximum(level - self.coordinate(axis, tops), 0))
        return self.plus(self.keys[tops][rows] + (places + 1) * stride, self.logs[tops][rows])

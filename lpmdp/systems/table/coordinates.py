"""Labels that are numbers or tuples, as points: to plot on, and to see where a table may be cut off."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from math import prod
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lpmdp.base.charts import Panel, Scale
from lpmdp.mdp.model import FiniteMDP
from lpmdp.mdp.states import Floats, Ints
from lpmdp.presentation import show
from lpmdp.systems.table.labels import parts

CELLS = 4_000_000
"""The most that a plot may have."""
WORDS = 8
"""The most values that a coordinate of text may have."""
LEVELS_OF_A_COORDINATE, LEVELS_OF_A_NUMBER = 4, 7
"""With fewer values it is more likely a mode than a count."""


@dataclass(frozen=True, eq=False)
class Coordinate:
    name: str
    values: NDArray[Any]
    words: tuple[str, ...] = ()
    """If the coordinate is text, `values` are positions in these."""

    @classmethod
    def of(cls, name: str, cells: Sequence[Any]) -> "Coordinate | None":
        if all(issubclass(kind, Real | np.bool_) for kind in set(map(type, cells))):
            if not all(abs(cell) < 2**53 for cell in cells):
                return None
            values = np.array(cells, dtype=float)
            return cls(name, values.astype(np.int64) if (values == np.round(values)).all() else values)
        words = {word: k for k, word in enumerate(dict.fromkeys(map(str, cells)))}
        if len(words) > WORDS:
            return None
        return cls(name, np.array([words[str(cell)] for cell in cells]), tuple(words))

    def at(self, point: int) -> str:
        value = self.values[point].item()
        return f"{self.name} = {self.words[value] if self.words else show(value)}"


@dataclass(frozen=True, eq=False)
class Placed:
    """The states that are points. Only an end may have a label of another form."""

    states: Ints
    coordinates: Sequence[Coordinate]
    mdp: FiniteMDP

    @classmethod
    def of(cls, mdp: FiniteMDP) -> "Placed | None":
        first = mdp.states[mdp.start]
        if not (count := len(parts(first))):
            return None
        cells = list(map(parts, mdp.states))
        fits = np.array(list(map(len, cells))) == count
        if not (fits | mdp.ended).all():
            return None
        columns = zip(*(point for point in cells if len(point) == count), strict=True)
        found = list(filter(None, map(Coordinate.of, _names(first, count), columns)))
        if len(found) < count or all(coordinate.words for coordinate in found):
            return None
        return cls(np.flatnonzero(fits), found, mdp)

    @property
    def is_lattice(self) -> bool:
        """Whether the labels place the states, and do more than number them."""
        return len(self.coordinates) > 1 or bool(self._counts())

    def panel(self) -> Panel | None:
        """The first two coordinates, with the others as they are at the start."""
        drawn, further = self.coordinates[:2], self.coordinates[2:]
        start, shown = (
            int(np.searchsorted(self.states, self.mdp.start)),
            np.ones(len(self.states), dtype=bool),
        )
        for coordinate in further:
            shown &= coordinate.values == coordinate.values[start]
        values, places = zip(*(np.unique(x.values[shown], return_inverse=True) for x in drawn), strict=True)
        if prod(map(len, values)) > CELLS:
            return None
        states = np.full(list(map(len, values)), -1)
        states[places] = self.states[shown]
        scales = [
            Scale(x.name, own, [x.words[k] for k in own] if x.words else ())
            for x, own in zip(drawn, values, strict=True)
        ]
        return Panel(scales, states, ", ".join(coordinate.at(start) for coordinate in further))

    def busiest_edge(self, occupation: Floats) -> tuple[float, str]:
        """The greatest share of time at the far end of a count, and where that is. 0 is a natural end."""
        time = (occupation * ~self.mdp.ended)[self.states]
        edges = [(0.0, "")]
        for count in self._counts() if time.sum() > 0 else ():
            low, high = count.values.min().item(), count.values.max().item()
            for value, side, is_far in ((high, "greatest", high != 0), (low, "least", low < 0)):
                is_cut = is_far and not self._turns_back(count, value)
                share = float(time[count.values == value].sum() / time.sum()) if is_cut else 0.0
                edges.append((share, f"{count.name} is at its {side}, {show(value)}"))
        return max(edges, key=lambda edge: edge[0])

    def _moves(self, count: Coordinate) -> tuple[Floats, Floats]:
        """The coordinate before and after each move between points."""
        values, moves = np.full(self.mdp.size, np.nan), self.mdp.matrix.tocoo()
        values[self.states] = count.values
        before, after = values[self.mdp.owners[moves.row]], values[moves.col]
        known = np.isfinite(before - after)
        return before[known], after[known]

    def _turns_back(self, count: Coordinate, end: float) -> bool:
        """Whether an end is left only by moves of its own. At a cut, those of the level before it remain."""
        before, after = self._moves(count)
        levels = np.unique(count.values)
        inner = before == levels[-2 if end == levels[-1] else 1]
        leaving = after[(before == end) & (after != end)]
        shared = np.isin(leaving, after[inner]) | np.isin(leaving - end, (after - before)[inner])
        is_next = (inner & (after == end)).any()  # If not, the labels only number the states.
        return bool(len(leaving) and not shared.any()) or not is_next

    def _counts(self) -> list[Coordinate]:
        if len(self.coordinates) == 1:
            is_count = len(self.states) >= LEVELS_OF_A_NUMBER and self._moves_in_small_steps()
            return list(self.coordinates) if is_count else []
        counts = [
            coordinate
            for coordinate in self.coordinates
            if not coordinate.words and len(np.unique(coordinate.values)) >= LEVELS_OF_A_COORDINATE
        ]
        total = Coordinate("the sum of the coordinates", np.sum([count.values for count in counts], axis=0))
        return [*counts, total] if len(counts) > 1 else counts

    def _moves_in_small_steps(self) -> bool:
        """A number may be only a name. Between names, a move covers a third of the range on average."""
        steps = np.abs(np.subtract(*self._moves(self.coordinates[0])))
        return bool(len(steps) and steps.mean() <= np.ptp(self.coordinates[0].values) / 4)


def _names(label: Hashable, count: int) -> Sequence[str]:
    plain = [f"coordinate {k}" for k in range(1, count + 1)] if count > 1 else ["state"]
    return getattr(label, "_fields", plain)

"""Draw one number, or one category, for each state of any state set."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lpmdp.mdp.states import Lattice, Mask, StateSet
from lpmdp.presentation import Chart, Field, Series

NAMED_STATES = 30
"""Up to this many labels are written along the axis."""


@dataclass(frozen=True, eq=False)
class View:
    """A slice through a lattice: the values of the first two coordinates, and one of each further one."""

    axes: Sequence[NDArray[Any]]
    labels: Sequence[str]

    @classmethod
    def through(cls, states: Lattice, state: int) -> "View":
        """All of the first two coordinates, with the others as they are in `state`."""
        flat = [states.flat(x) for x in states.mesh()]
        return cls([np.unique(x if k < 2 else x[state]) for k, x in enumerate(flat)], states.columns)


def labelled_chart(states: StateSet, title: str, cells: NDArray[Any], categories: Sequence[str]) -> Chart:
    """A dot for each state, in order."""
    x: Any = [str(label) for label in states] if len(states) <= NAMED_STATES else np.arange(len(states))
    y = np.array(categories)[cells] if categories else cells
    return Chart(title, "state", "action" if categories else title, [Series(title, x, y, "dots")])


def lattice_chart(
    states: Lattice,
    view: View,
    title: str,
    cells: NDArray[Any],
    categories: Sequence[str],
    drawn: Mask | None = None,
) -> Chart:
    """Dots along one coordinate, or a field over two. Points outside the set, or not `drawn`, are blank."""
    found = states.locate(np.ix_(*view.axes))
    if drawn is not None:
        found = np.where(drawn[found], found, -1)
    if len(view.axes) == 1:
        x, shown = view.axes[0][found >= 0], cells[found[found >= 0]]
        dots = Series(title, x, np.array(categories)[shown] if categories else shown, "dots")
        return Chart(title, view.labels[0], "action" if categories else title, [dots])
    x, y = view.axes[:2]
    table = np.ma.masked_array(cells[found], found < 0).reshape(len(x), len(y))
    further = zip(states.columns[2:], view.axes[2:], strict=True)
    fixed = ", ".join(f"{name} = {axis[0]:g}" for name, axis in further)
    heading = f"{title} at {fixed}" if fixed else title
    return Chart(heading, view.labels[0], view.labels[1], field=Field(title, x, y, table, categories))

"""How results describe themselves: sentences, tables and charts as plain data.

Readings and results fill these in, and `lpmdp.views` renders them for a terminal, a page or matplotlib.
So a new system needs no code in the views.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import inf, isfinite
from typing import TYPE_CHECKING, Any, Literal

if TYPE_CHECKING:
    from numpy.typing import ArrayLike, NDArray


class Maths(str):
    """A table's cell that holds an expression of a model. A page sets it as mathematics."""


@dataclass(frozen=True)
class Table:
    """Rows of plain values. Floats are shown to `digits` significant figures."""

    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[Any]]
    digits: int = 6
    width: int | None = None
    """The columns of a terminal that it should fit, by wrapping its words."""

    def text(self) -> list[list[str]]:
        return [[show(cell, self.digits) for cell in row] for row in self.rows]

    def saying(self, objective: str) -> Table:
        """With the user's word, "cost" or "reward", in the headings. Keys of the JSON always say cost."""
        return replace(self, columns=[re.sub(r"\bcost\b", objective, name) for name in self.columns])

    def records(self) -> list[dict[str, Any]]:
        keys = [column.replace(" ", "_") for column in self.columns]
        return [dict(zip(keys, row, strict=True)) for row in self.rows]


Block = str | Table
Style = Literal[
    "line", "curve", "dashed", "dotted", "path", "marked", "steps",
    "dots", "rings", "diamonds", "star", "text",
    "bars", "columns", "polygon", "region",
]  # fmt: skip


def python_value(value: Any) -> Any:
    """A NumPy scalar as Python's own, and anything else as it is."""
    return value.item() if hasattr(value, "item") else value


def show(value: Any, digits: int = 6) -> str:
    """A cell or a number as a person reads it."""
    if value is None:
        return ""
    if isinstance(value, float):
        return f"{value + 0.0:.{digits}g}"
    if isinstance(value, tuple | list):
        return f"({', '.join(show(item, digits) for item in value)})"
    return str(value)


def gap_between(cost: float, best: float, sign: int = 1) -> float:
    """How far a cost is above the best, or with `sign` -1 a reward below it, in percent of the best."""
    if cost == best:
        return 0.0
    return 100 * sign * (cost - best) / abs(best) if best else inf


def percent(gap: float) -> str:
    return f"{gap:z.4f}%" if isfinite(gap) else "infinite" if gap > 0 else "undefined"


def counted(count: int, noun: str) -> str:
    """Such as "1 state" and "2,000 states"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


@dataclass(frozen=True)
class Series:
    """Points (x[i], y[i]), under one label in the legend. The style "text" writes it at them instead."""

    label: str
    x: ArrayLike
    y: ArrayLike
    style: Style = "line"
    colour: int | None = None
    """Series with the same number have the same colour. By default each has its own."""


@dataclass(frozen=True)
class Field:
    """`cells[i, j]` belongs to (x[i], y[j]). With `categories` it indexes them; else it is a magnitude."""

    label: str
    x: ArrayLike
    y: ArrayLike
    cells: ArrayLike
    categories: Sequence[str] = ()
    y_names: Sequence[str] = ()
    """What to write along the axis in place of y."""
    x_names: Sequence[str] = ()
    levels: Sequence[Any] = ()
    """The rising numbers that the categories stand for, if they do."""
    faint: ArrayLike | None = None
    """The cells whose category is not trusted."""
    is_logarithmic: bool = False


def cell_edges(centres: ArrayLike) -> NDArray[Any]:
    """Where the cells around some rising values begin and end."""
    import numpy as np

    x = np.asarray(centres, dtype=float)
    if len(x) == 1:
        return x + np.array([-0.5, 0.5])
    middles = (x[1:] + x[:-1]) / 2
    return np.concatenate([[2 * x[0] - middles[0]], middles, [2 * x[-1] - middles[-1]]])


def deepest_cell(region: NDArray[Any]) -> tuple[tuple[int, int], float]:
    """The cell of a region that is farthest from its edge, which is where to name it, and that distance."""
    import numpy as np
    from scipy.ndimage import distance_transform_edt

    # Both sides of the picture count as 1 long.
    depth = distance_transform_edt(np.pad(region, 1), 1 / np.array(region.shape))[1:-1, 1:-1]
    cells = np.argwhere(depth == depth.max())
    i, j = cells[np.abs(cells - np.argwhere(region).mean(axis=0)).sum(axis=1).argmin()].tolist()
    return (i, j), float(depth.max())


@dataclass(frozen=True)
class Node:
    """A state in a diagram. One that has ended has no actions."""

    name: str
    actions: Sequence[str]
    value: str
    randomises: bool = False


@dataclass(frozen=True)
class Arrow:
    """A move between two nodes, which are given by their positions."""

    source: int
    target: int
    label: str
    is_chosen: bool


@dataclass(frozen=True)
class Diagram:
    nodes: Sequence[Node]
    arrows: Sequence[Arrow]


@dataclass(frozen=True)
class Chart:
    """One pair of axes: a diagram, or the series, drawn over the field if there is one."""

    title: str
    x_label: str
    y_label: str
    series: Sequence[Series] = ()
    field: Field | None = None
    log_x: bool = False
    log_y: bool = False
    x_names: Sequence[str] = ()
    """The words along the axis in order, where the series have words for x."""
    y_names: Sequence[str] = ()
    frame: Sequence[tuple[float, float]] = ()
    """The ends of each axis, if they are not left to the data."""
    diagram: Diagram | None = None
    note: str = ""
    """A sentence on how to read it."""


@dataclass(frozen=True)
class Section:
    """A part of a report."""

    title: str
    blocks: Sequence[Block] = ()
    charts: Sequence[Chart] = ()
    program: str | None = None
    """The LP to typeset here: a criterion's name, or "multichain"."""
    failed: bool = False

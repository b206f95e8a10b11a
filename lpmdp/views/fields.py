"""Draw a `Field`: regions of categories, steps of a whole number, or a magnitude."""

from textwrap import fill
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap, LogNorm, to_rgba_array
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from lpmdp.presentation import Field, cell_edges, deepest_cell

NEUTRAL = "#EDEDED"
REGIONS = (NEUTRAL, "#7CC4EE", "#F0B541", "#3DB594", "#D996BA", "#F4EB71", "#2F83B5", "#DD7A2E", "#999999")
"""Okabe and Ito's colours, lightened so that black lines show on them."""
OUTLINED = 25
"""Up to this many categories get outlines and a tick each."""
VECTOR_CELLS = 4000
"""More cells than this are stored as an image, even in a PDF or an SVG."""
DECADES = 6
WORD = 20
"""The most letters in a line of a tick's label."""


def literal(text: str) -> str:
    """A dollar sign in a user's name must not start mathematics."""
    return text.replace("$", r"\$")


def wrapped(text: str, letters: int = WORD) -> str:
    return literal(fill(text, letters))


def draw_field(field: Field, ax: Axes) -> list[tuple[Any, str]]:
    """Return the entries of its legend."""
    cells: Any = np.ma.asarray(field.cells).T
    x, y = cell_edges(field.x), cell_edges(field.y)
    ax.set(xlim=(x[0], x[-1]), ylim=(y[0], y[-1]))
    for axis, values, names in ((ax.xaxis, field.x, field.x_names), (ax.yaxis, field.y, field.y_names)):
        is_whole = np.asarray(values).dtype.kind == "i"
        axis.set_major_locator(MaxNLocator(7, integer=is_whole, steps=[1, 2, 5, 10], min_n_ticks=1))
        if names:
            axis.set_ticks(np.asarray(values), list(map(wrapped, names)))
    # An edge of the cell's own colour closes the seams that PDF viewers show between cells.
    look: dict[str, Any] = {"rasterized": True} if cells.size > VECTOR_CELLS else {"ec": "face", "lw": 0.2}
    if not field.categories:
        top = cells.max() if cells.count() else 0
        if field.is_logarithmic and top > 0:
            cells = np.ma.maximum(cells, floor := max(top / 10**DECADES, min(cells.min(), top / 10)))
            look |= {"norm": LogNorm(floor, top)}
        mesh = ax.pcolormesh(x, y, cells, cmap="Blues" if field.is_logarithmic else "viridis", **look)
        ax.figure.colorbar(mesh, ax=ax, label=literal(field.label))
        return []
    count = len(field.categories)
    is_scale = bool(field.levels) or count > len(REGIONS)
    colours = _ordered(field.levels or range(1, count + 1)) if is_scale else to_rgba_array(REGIONS[:count])
    mesh = ax.pcolormesh(x, y, cells, cmap=ListedColormap(colours), vmin=-0.5, vmax=count - 0.5, **look)
    entries: list[tuple[Any, str]] = []
    if is_scale:
        names = [f"{level:g}" for level in field.levels] or list(map(wrapped, field.categories))
        bar = ax.figure.colorbar(mesh, ax=ax, label=literal(field.label))
        every = -(-count // 13)
        bar.set_ticks(range(0, count, every), labels=names[::every])
        if count <= OUTLINED and max(map(len, names)) <= 4:
            _name_regions(cells, field, names, colours, ax)
    else:
        used = np.unique(cells.compressed())
        entries += [(Patch(fc=colours[k], ec="#555555", lw=0.5), field.categories[k]) for k in used]
    if count <= OUTLINED:
        ax.add_collection(LineCollection(_outlines(cells, x, y), colors="#333333", lw=0.7, capstyle="round"))
    faint = np.asarray(False if field.faint is None else field.faint).T & ~np.ma.getmaskarray(cells)
    if faint.any():
        veil = np.ma.masked_array(np.zeros(faint.shape), ~faint)
        ax.pcolormesh(x, y, veil, cmap=ListedColormap([(1, 1, 1, 0.6)]), rasterized=True, zorder=2.5)
        entries.append((Patch(fc="#F8F8F8", ec="#BBBBBB", lw=0.5), "pale: not trusted"))
    return entries


def _ordered(levels: Any) -> NDArray[Any]:
    """Grey for 0, and ever darker colours away from it. With both signs, one is blue and the other orange."""
    signs = np.sign(levels)
    colours = to_rgba_array([NEUTRAL] * len(signs))
    names = ("Blues", "Oranges") if signs.min() < 0 < signs.max() else ("YlGnBu", "YlGnBu")
    for sign, name in zip((1, -1), names, strict=True):
        shades = np.linspace(0.22 if name == "YlGnBu" else 0.3, 0.92, (signs == sign).sum())
        colours[signs == sign] = colormaps[name](shades[::sign])
    return colours


def _outlines(cells: Any, x: NDArray[Any], y: NDArray[Any]) -> list[Any]:
    """The sides between neighbouring cells that differ."""
    rows, columns = np.nonzero((cells[:, 1:] != cells[:, :-1]).filled(False))
    upright = np.array([[x[columns + 1], y[rows]], [x[columns + 1], y[rows + 1]]])
    rows, columns = np.nonzero((cells[1:] != cells[:-1]).filled(False))
    level = np.array([[x[columns], y[rows + 1]], [x[columns + 1], y[rows + 1]]])
    return list(np.concatenate([upright, level], axis=2).transpose(2, 0, 1))


def _name_regions(cells: Any, field: Field, names: list[str], colours: NDArray[Any], ax: Axes) -> None:
    """Write each value in the cell that lies deepest in its region, if there is room."""
    for k in np.unique(cells.compressed()):
        (row, column), depth = deepest_cell((cells == k).filled(False))
        if depth < 1 / 40:
            continue
        colour = "black" if colours[k, :3] @ (0.3, 0.6, 0.1) > 0.5 else "white"
        x, y = np.asarray(field.x)[column], np.asarray(field.y)[row]
        ax.text(x, y, names[k], ha="center", va="center_baseline", size="small", color=colour)

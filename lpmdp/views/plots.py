"""Draw a `Chart` with matplotlib, in Okabe and Ito's colours, which colour-blind readers can tell apart."""

from collections.abc import Sequence
from math import ceil
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.patheffects import withStroke
from matplotlib.ticker import MaxNLocator

from lpmdp.errors import InputError
from lpmdp.presentation import Chart, Field, Series

LINES = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
REGIONS = ("#E6E6E6", "#56B4E9", "#E69F00", "#009E73", "#CC79A7", "#F0E442", "#0072B2", "#D55E00", "#999999")
FORMATS = (".png", ".svg", ".pdf", ".jpg", ".jpeg")
_STYLES: dict[str, dict[str, Any]] = {
    "line": {},
    "dashed": {"linestyle": "--", "linewidth": 2},
    "dotted": {"linestyle": ":", "linewidth": 2},
    "dots": {"linestyle": "", "marker": "o", "markersize": 5},
    "crosses": {"linestyle": "", "marker": "x", "markersize": 5, "markeredgewidth": 0.8},
    "marked": {"marker": "o", "markersize": 4},
    "star": {"linestyle": "", "marker": "*", "markersize": 15, "markeredgecolor": "white", "zorder": 5},
    "path": {"linewidth": 0.7, "alpha": 0.7},
}


def _literal(text: str) -> str:
    """A dollar sign in a user's name must not start mathematics."""
    return text.replace("$", r"\$")


def draw(chart: Chart, ax: Axes | None = None) -> Axes:
    """Draw a chart on `ax`, or on new pyplot axes, and return the axes."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=(7, 4.8), layout="constrained")[1]
    entries = _draw_field(chart.field, ax) if chart.field else []
    colours = ["#000000"] if chart.field else LINES
    for position, series in enumerate(chart.series):
        number = position if series.colour is None else series.colour
        entries.append((_draw_series(series, ax, colours[number % len(colours)]), series.label))
    ax.set(title=_literal(chart.title), xlabel=_literal(chart.x_label), ylabel=_literal(chart.y_label))
    if chart.log_x:
        ax.set_xscale("log")
    if chart.log_y:
        ax.set_yscale("log")
    if entries := [(handle, label) for handle, label in entries if label]:
        # Labels are set afterwards, because matplotlib would skip one that starts with an underscore.
        place: dict[str, Any] = {
            "loc": "upper left",
            "bbox_to_anchor": (0, -0.14),
            "ncols": 2,
            "frameon": False,
        }
        legend = ax.legend([handle for handle, _ in entries], ["x"] * len(entries), fontsize="small", **place)
        for text, (_, label) in zip(legend.get_texts(), entries, strict=True):
            text.set_text(_literal(label))
    return ax


def _draw_field(field: Field, ax: Axes) -> list[tuple[Any, str]]:
    cells: Any = np.ma.asarray(field.cells).T
    x, y = _edges(field.x), _edges(field.y)
    ax.set(xlim=(x[0], x[-1]), ylim=(y[0], y[-1]))
    for axis, values in ((ax.xaxis, field.x), (ax.yaxis, field.y)):
        axis.set_major_locator(MaxNLocator(8, integer=np.asarray(values).dtype.kind == "i", min_n_ticks=1))
    if field.y_names:
        ax.set_yticks(np.asarray(field.y), [_literal(name) for name in field.y_names])
    if field.x_names:
        ax.set_xticks(np.asarray(field.x), [_literal(name) for name in field.x_names])
    if not field.categories:
        mesh = ax.pcolormesh(x, y, cells, cmap="cividis", rasterized=True)
        ticks = MaxNLocator(integer=True, min_n_ticks=1) if cells.dtype.kind == "i" else None
        ax.figure.colorbar(mesh, ax=ax, label=_literal(field.label), ticks=ticks)
        return []
    colours = [REGIONS[k % len(REGIONS)] for k in range(len(field.categories))]
    ax.pcolormesh(
        x, y, cells, cmap=ListedColormap(colours), vmin=-0.5, vmax=len(colours) - 0.5, rasterized=True
    )
    return [(Patch(color=colours[k]), field.categories[k]) for k in np.unique(cells.compressed())]


def _edges(centres: Any) -> np.ndarray:
    centres = np.asarray(centres, dtype=float)
    if len(centres) == 1:
        return centres + np.array([-0.5, 0.5])
    middles = (centres[1:] + centres[:-1]) / 2
    return np.concatenate([[2 * centres[0] - middles[0]], middles, [2 * centres[-1] - middles[-1]]])


def _plottable(values: Any) -> np.ndarray:
    array = np.asarray(values)
    is_text = array.dtype.kind == "U"
    return np.array([_literal(text) for text in array]) if is_text else array


def _draw_series(series: Series, ax: Axes, colour: str) -> Any:
    x, y = _plottable(series.x), _plottable(series.y)
    if series.style == "bars":
        bars = ax.barh(y, x, color=colour)
        ax.bar_label(bars, fmt="%.3g", padding=3, fontsize="small")
        ax.yaxis.set_inverted(True)
        ax.margins(x=0.12)
        return bars
    if series.style == "polygon":
        return ax.fill(x, y, facecolor=(colour, 0.15), edgecolor=colour, linewidth=2)[0]
    if x.dtype.kind == "i":
        ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    if y.dtype.kind == "i" and series.style == "dots":
        ax.yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    if series.style == "crosses":
        # The outline keeps them visible on any colour.
        outline = [withStroke(linewidth=2, foreground="white")]
        return ax.plot(x, y, color="black", path_effects=outline, **_STYLES["crosses"])[0]
    return ax.plot(x, y, color=colour, **_STYLES[series.style])[0]


def figure(charts: Sequence[Chart]) -> Figure:
    """The charts side by side, on a figure that needs no display."""
    columns = min(len(charts), 2 if len(charts) == 4 else 3)
    rows = ceil(len(charts) / columns)
    canvas = Figure(figsize=(6.4 * columns, 5.2 * rows), dpi=110, layout="constrained")
    for number, chart in enumerate(charts, 1):
        draw(chart, canvas.add_subplot(rows, columns, number))
    return canvas


def require_format(path: Path) -> None:
    """Refuse a file name whose ending is none of `FORMATS`."""
    if path.suffix.lower() not in FORMATS:
        raise InputError(f"{path}: a plot's name must end in {', '.join(FORMATS)}.")

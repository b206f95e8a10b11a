"""Draw a `Chart` with matplotlib, in Okabe and Ito's colours, which colour-blind readers can tell apart."""

from collections.abc import Sequence
from math import ceil
from pathlib import Path
from typing import IO, Any

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.patches import Patch
from matplotlib.ticker import AutoLocator, MaxNLocator
from matplotlib.transforms import ScaledTranslation

from lpmdp.errors import InputError
from lpmdp.presentation import Chart, Series, cell_edges
from lpmdp.views.diagrams import Layout
from lpmdp.views.fields import WORD, draw_field, literal, wrapped

LINES = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
FORMATS = (".png", ".svg", ".pdf", ".jpg", ".jpeg")
PANEL, DPI = (4.6, 3.6), 160
"""In inches, without the legend. A small panel makes ordinary type large enough for a slide."""
LETTERS, LINE = 52, 0.19
"""The letters that fit in a line of a panel's legend, and that line's height."""
DOTTED = 60
"""A line with more points than this has no markers."""
_STYLES: dict[str, dict[str, Any]] = {
    "line": {},
    "curve": {"solid_joinstyle": "miter"},
    "dashed": {"linestyle": "--", "linewidth": 2},
    "dotted": {"linestyle": ":", "linewidth": 2},
    "dots": {"linestyle": "", "marker": "o", "markersize": 6},
    "rings": {
        "linestyle": "",
        "marker": "o",
        "markersize": 4,
        "color": "#777777",
        "markerfacecolor": "white",
    },
    "marked": {"marker": "o", "markersize": 4},
    "steps": {"drawstyle": "steps-mid", "linewidth": 2, "marker": "o", "markersize": 4},
    "star": {"linestyle": "", "marker": "*", "markersize": 15, "markeredgecolor": "white", "zorder": 5},
    "diamonds": {"linestyle": "", "marker": "D", "ms": 7, "color": "#F0E442", "mec": "black", "zorder": 6},
    "path": {"linewidth": 0.7, "alpha": 0.7},
}


def draw(chart: Chart, ax: Axes | None = None) -> Axes:
    """Draw a chart on `ax`, or on new pyplot axes, and return the axes."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=size(chart), dpi=DPI, layout="constrained")[1]
    entries = draw_field(chart.field, ax) if chart.field else []
    entries += Layout(chart.diagram).draw(ax) if chart.diagram else []
    for axis, names in ((ax.xaxis, chart.x_names), (ax.yaxis, chart.y_names)):
        if names:
            axis.update_units(_plottable(names))
    colours = ["#000000"] if chart.field else LINES
    for position, series in enumerate(chart.series):
        number = position if series.colour is None else series.colour
        entries.append((_draw_series(series, ax, colours[number % len(colours)]), series.label))
    # Where curves run together, an earlier one shows on both sides of a later one.
    drawn = zip(entries[::-1], chart.series[::-1], strict=False)
    for k, line in enumerate(line for (line, _), series in drawn if series.style == "curve"):
        line.set_linewidth(2.2 + 1.1 * k)
    ax.set_title(wrapped(chart.title, 40))
    ax.set(xlabel=wrapped(chart.x_label, LETTERS), ylabel=wrapped(chart.y_label, 36))
    if chart.log_x:
        ax.set_xscale("log")
    if chart.log_y:
        ax.set_yscale("log")
    if chart.y_names:
        ax.set_ylim(-0.4, len(set(chart.y_names)) - 0.6)
    if chart.frame:
        ax.set(xlim=chart.frame[0], ylim=chart.frame[1])
    elif not chart.field:
        if isinstance(ticks := ax.xaxis.get_major_locator(), AutoLocator):
            ticks.set_params(nbins=5)  # Matplotlib's own choice leaves no room for long numbers.
        ax.spines[["top", "right"]].set_visible(False)
    if _upright(chart):
        ax.tick_params("x", labelrotation=90)
    _draw_legend(chart, [(handle, label) for handle, label in entries if handle and label], ax)
    return ax


def _upright(chart: Chart) -> int:
    """If the words along the horizontal axis have no room to lie flat, the letters of the longest. Else 0."""
    arrays = (np.asarray(series.x) for series in chart.series)
    words = {word for x in arrays if x.dtype.kind == "U" for word in x.tolist()}
    words |= set(chart.field.x_names if chart.field else ())
    longest = max(map(len, words), default=0)
    return min(longest, WORD) if (longest + 1) * len(words) > LETTERS - 8 else 0


def _depth(chart: Chart) -> float:
    """The inches below the axes that their ticks and label take."""
    return 0.0 if chart.diagram else max(0.45, 0.35 + 0.08 * _upright(chart))


def _draw_legend(chart: Chart, entries: list[tuple[Any, str]], ax: Axes) -> None:
    """Below the axes, with the chart's note above its entries."""
    if not (entries or chart.note):
        return
    letters = int(LETTERS * size(chart)[0] / PANEL[0])
    columns = _columns([label for _, label in entries], letters)
    below = ax.transAxes + ScaledTranslation(0, -_depth(chart), ax.figure.dpi_scale_trans)
    look: dict[str, Any] = {"frameon": False, "columnspacing": 1.2, "handlelength": 1.6, "borderaxespad": 0.1}
    look |= {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "bbox_transform": below, "ncols": columns}
    # Labels are set afterwards, because matplotlib would skip one that starts with an underscore.
    entries = entries or [(Patch(visible=False), "")]
    legend = ax.legend([handle for handle, _ in entries], ["x"] * len(entries), fontsize="small", **look)
    for text, (_, label) in zip(legend.get_texts(), entries, strict=True):
        text.set_text(wrapped(label, letters - 4))
    legend.set_title(wrapped(chart.note, letters), prop=FontProperties(size="small"))


def _columns(labels: Sequence[str], letters: int) -> int:
    return max(1, min(len(labels), (letters + 4) // (max(map(len, labels), default=0) + 6)))


def _plottable(values: Any) -> np.ndarray:
    array = np.asarray(values)
    is_text = array.dtype.kind == "U"
    return np.array([wrapped(text) for text in array]) if is_text else array


def _draw_series(series: Series, ax: Axes, colour: str) -> Any:
    x, y = _plottable(series.x), _plottable(series.y)
    if series.style == "bars":
        bars = ax.barh(y, x, color=colour)
        ax.bar_label(bars, fmt="%.4g", padding=3, fontsize="small")
        ax.yaxis.set_inverted(True)
        ax.margins(x=0.18)
        return bars
    if series.style == "text":
        ax.text(x[0], y[0], literal(series.label), ha="center", va="center", size="small", clip_on=True)
        return None
    if series.style == "polygon":
        return ax.fill(x, y, facecolor=(colour, 0.15), edgecolor=colour, linewidth=2)[0]
    if series.style == "region":
        ax.fill(x, y, facecolor=(colour, 0.16), linewidth=0)
        for axis in (ax.xaxis, ax.yaxis):
            axis.set_major_locator(MaxNLocator(7, integer=True, steps=[1, 2, 5, 10]))
        return Patch(facecolor=(colour, 0.16), edgecolor=colour, linewidth=1.5)
    if x.dtype.kind == "U" and series.style == "dots":
        ax.grid(axis="x", color="#E6E6E6")
    for axis, values in ((ax.xaxis, x), (ax.yaxis, y)):
        if values.dtype.kind == "i" and series.style not in ("star", "diamonds"):
            axis.set_major_locator(MaxNLocator(7, integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
    if series.style == "columns":
        if len(x) > DOTTED:
            return ax.stairs(y, cell_edges(x), fill=True, color=colour)
        spacing = np.diff(x).min() if len(x) > 1 and x.dtype.kind != "U" else 1
        return ax.bar(x, y, width=0.8 * spacing, color=colour)
    style = {"color": colour, **_STYLES[series.style]}
    if len(x) > DOTTED and series.style in ("marked", "steps"):
        del style["marker"]
    return ax.plot(x, y, **style)[0]


def size(chart: Chart) -> tuple[float, float]:
    """The width and height in inches that a chart needs."""
    if chart.diagram:
        width, height = Layout(chart.diagram).size
        return max(width, PANEL[0]) + 0.2, height + 1.15
    labels = [series.label for series in chart.series if series.label and series.style != "text"]
    if chart.field and not chart.field.levels:
        labels += chart.field.categories[:9]
    lines = ceil(len(labels) / _columns(labels, LETTERS)) + ceil(len(chart.note) / LETTERS)
    bars = max((np.size(series.y) for series in chart.series if series.style == "bars"), default=0)
    height = float(np.clip(1.2 + 0.3 * bars, 2.2, 14)) if bars else PANEL[1]
    return PANEL[0], height + LINE * min(lines, 12) + _depth(chart) - 0.45


def figure(charts: Sequence[Chart]) -> Figure:
    """The charts side by side, on a figure that needs no display."""
    columns = min(len(charts), 2 if len(charts) == 4 else 3)
    rows = ceil(len(charts) / columns)
    width, height = np.max([size(chart) for chart in charts], axis=0)
    canvas = Figure(figsize=(width * columns, height * rows), dpi=DPI, layout="constrained")
    for number, chart in enumerate(charts, 1):
        draw(chart, canvas.add_subplot(rows, columns, number))
    return canvas


def save(charts: Sequence[Chart], target: Path | IO[bytes], **options: Any) -> None:
    """A PDF embeds TrueType fonts, since journals refuse matplotlib's default of Type 3."""
    with rc_context({"pdf.fonttype": 42}):
        figure(charts).savefig(target, **options)


def require_format(path: Path) -> None:
    """Refuse a file name whose ending is none of `FORMATS`."""
    if path.suffix.lower() not in FORMATS:
        raise InputError(f"{path}: a plot's name must end in {', '.join(FORMATS)}.")

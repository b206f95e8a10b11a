"""Draw a transition diagram: the states in a row, the policy's moves above them, and the others below."""

from collections.abc import Sequence
from textwrap import wrap
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import FancyArrowPatch, FancyBboxPatch, Patch
from matplotlib.path import Path

from lpmdp.presentation import Arrow, Diagram, Node

CHOSEN, OTHER = "#0072B2", "#6E6E6E"
PLAIN, MIXED, ENDED = "#E3F1FA", "#FBE3B0", "#EEEEEE"
# Lengths are in inches at the diagram's natural size, where type is `TYPE` points high.
TYPE, LETTER, LINE, STOREY, GAP = 11, 0.095, 0.2, 0.25, 0.45
LETTERS = 16
"""The longest line in a box."""


def _lines(node: Node) -> list[tuple[str, dict[str, Any]]]:
    parts: list[tuple[str, dict[str, Any]]] = [(node.name, {"weight": "bold"})]
    parts += [(action, {"color": "#004C77"}) for action in node.actions] + [
        (node.value, {"color": "#444444"})
    ]
    return [
        (line, font) for text, font in parts for line in wrap(text, LETTERS, max_lines=3, placeholder="…")
    ]


def _storeys(arrows: Sequence[Arrow]) -> list[int]:
    """For arrows on one side: how high each runs. That is above the shorter ones that it overlaps."""
    spans = [sorted((arrow.source, arrow.target)) for arrow in arrows]
    storeys = [0] * len(arrows)
    for k in sorted(range(len(arrows)), key=lambda k: spans[k][1] - spans[k][0]):
        low, high = spans[k]
        below = (
            s
            for s, (a, b) in zip(storeys, spans, strict=True)
            if (a < high and low < b) or [a, b] == spans[k]
        )
        storeys[k] = 1 + max(below, default=0)
    return storeys


def _ports(arrows: Sequence[Arrow], storeys: Sequence[int]) -> dict[tuple[int, int], float]:
    """Where each end of each arrow meets its box, from -1 to 1. Nested arrows then never cross."""
    sides: dict[tuple[int, int], list[tuple[int, int]]] = {}
    for k, arrow in enumerate(arrows):
        way = 1 if arrow.source <= arrow.target else -1
        ends = (arrow.source, way), (arrow.target, -way)
        for end, place in enumerate(ends):
            sides.setdefault(place, []).append((k, end))
    ports: dict[tuple[int, int], float] = {}
    for (_, side), found in sides.items():
        # From the middle outwards: loops from the lowest, then the arrows that leave, from the highest.
        found.sort(key=lambda end: (arrows[end[0]].source != arrows[end[0]].target, -storeys[end[0]]))
        loops = sum(arrows[k].source == arrows[k].target for k, _ in found)
        found[:loops] = found[:loops][::-1]
        places = np.linspace(0.4 if loops else 0.2, 0.9, len(found)) if len(found) > 1 else [0.45]
        ports |= {end: side * float(x) for end, x in zip(found, places, strict=True)}
    return ports


class Layout:
    """The diagram at its natural size, with the middle of the first box at the origin."""

    def __init__(self, diagram: Diagram) -> None:
        self.nodes = diagram.nodes
        self.sides = {
            side: [arrow for arrow in diagram.arrows if arrow.is_chosen == (side > 0)] for side in (1, -1)
        }
        lines = [_lines(node) for node in self.nodes]
        texts = [text for own in lines for text, _ in own] + [arrow.label for arrow in diagram.arrows]
        self.box = (
            max(1.05, LETTER * min(max(map(len, texts)), LETTERS) + 0.2),
            LINE * max(map(len, lines)) + 0.15,
        )
        self.step = self.box[0] + GAP
        self.x = -self.step / 2, self.step * (len(self.nodes) - 0.5)
        top, bottom = (
            self._height(max(_storeys(arrows), default=0)) + 0.15 for arrows in self.sides.values()
        )
        self.y = -bottom, top
        self.size = self.x[1] - self.x[0], top + bottom

    def _height(self, storey: int) -> float:
        return self.box[1] / 2 + STOREY * storey + 0.08 * bool(storey)

    def draw(self, ax: Axes) -> list[tuple[Any, str]]:
        """Fit it into the axes, and return the entries of its legend."""
        ax.set(xlim=self.x, ylim=self.y)
        ax.set_axis_off()
        place = ax.get_subplotspec()
        rows, columns = place.get_geometry()[:2] if place else (1, 1)
        room = np.array(ax.figure.bbox.size) / ax.figure.dpi / (columns, rows) - (0.1, 0.9)
        zoom = float(np.clip(min(room / self.size), 0.3, 1.0))
        font = {"size": TYPE * zoom, "ha": "center", "va": "center", "parse_math": False}
        for k, node in enumerate(self.nodes):
            self._draw_node(node, k * self.step, ax, font)
        for side, arrows in self.sides.items():
            self._draw_arrows(arrows, side, ax, font)
        entries: list[tuple[Any, str]] = [(Line2D([], [], color=CHOSEN, linewidth=2), "the policy's moves")]
        if self.sides[-1]:
            entries.append((Line2D([], [], color=OTHER, linewidth=1, linestyle="--"), "other actions"))
        if any(node.randomises for node in self.nodes):
            entries.append((Patch(facecolor=MIXED, edgecolor=CHOSEN), "randomises"))
        return entries

    def _draw_node(self, node: Node, x: float, ax: Axes, font: dict[str, Any]) -> None:
        (width, height), lines = self.box, _lines(node)
        face = MIXED if node.randomises else PLAIN if node.actions else ENDED
        look: dict[str, Any] = {
            "facecolor": face,
            "edgecolor": CHOSEN if node.actions else OTHER,
            "linewidth": 1.2,
        }
        corner = x - width / 2, -height / 2
        ax.add_patch(FancyBboxPatch(corner, width, height, "round,pad=0,rounding_size=0.08", **look))
        for row, (text, own) in enumerate(lines):
            ax.text(x, LINE * ((len(lines) - 1) / 2 - row), text, **font, **own)

    def _draw_arrows(self, arrows: Sequence[Arrow], side: int, ax: Axes, font: dict[str, Any]) -> None:
        storeys, colour = _storeys(arrows), CHOSEN if side > 0 else OTHER
        ports, base = _ports(arrows, storeys), side * self.box[1] / 2
        for k, (arrow, storey) in enumerate(zip(arrows, storeys, strict=True)):
            ends = enumerate((arrow.source, arrow.target))
            start, stop = (state * self.step + ports[k, end] * self.box[0] / 2 for end, state in ends)
            top, (across, up) = side * self._height(storey), (np.sign(stop - start) * 0.12, side * 0.12)
            corners = [(start, top - up), (start, top), (start + across, top)]
            corners += [(stop - across, top), (stop, top), (stop, top - up)]
            codes = [Path.MOVETO, *[Path.LINETO, Path.CURVE3, Path.CURVE3] * 2, Path.LINETO]
            path = Path([(start, base), *corners, (stop, base)], codes)
            line: dict[str, Any] = {"linewidth": 1.7} if side > 0 else {"linewidth": 1, "linestyle": "--"}
            ax.add_patch(FancyArrowPatch(path=path, arrowstyle="-", color=colour, **line))
            head = {"marker": "v" if side > 0 else "^", "markersize": 0.6 * font["size"], "color": colour}
            ax.plot(stop, base + side * 0.05, **head)
            # A label goes between two boxes, where no other arrow rises. A loop's goes over its box.
            x = self.step * ((arrow.source + arrow.target) // 2 + 0.5 * (arrow.source != arrow.target))
            ground = {"facecolor": "white", "edgecolor": "none", "pad": 1}
            small: dict[str, Any] = font | {
                "size": 0.9 * font["size"],
                "color": "#004C77" if side > 0 else "#444444",
            }
            is_loop = arrow.source == arrow.target
            ax.text(x, top + side * 0.11 * is_loop, arrow.label, bbox=None if is_loop else ground, **small)

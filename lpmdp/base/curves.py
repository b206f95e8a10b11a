"""Chart decisions with two values by their switching curves, all on one pair of axes."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
import scipy

from lpmdp.base.charts import Decision, Panel
from lpmdp.mdp.states import Floats, Ints, Mask
from lpmdp.presentation import Chart, Series, cell_edges, deepest_cell, show

COLOURS = (0, 4, 3)
"""Of the curves: blue, orange and purple. The shadings of any more could not be told apart."""
ROOM = 0.14
"""The actions are written in a region that has this share of the picture's width clear on every side."""


@dataclass(frozen=True, eq=False)
class Curve:
    """On each line of a panel, a decision has one value in the first `levels` cells, and then the other."""

    along: int
    """The axis along which the lines run."""
    starts_on: bool
    """Whether those first cells have the second of the decision's values."""
    levels: Ints
    is_trusted: Mask
    """The lines whose level the trusted states fix."""
    strain: int
    """A line on which no state fixes the level takes that of the nearest where one does. This is how many
    cells such levels had to move, to agree with their own lines."""

    @classmethod
    def of(cls, is_on: Mask, panel: Panel) -> "Curve | None":
        """The curve that parts the states with the least strain, if any does.

        An untrusted state on the rim of those that were solved has no say: the truncation often decides it.
        """
        inner = scipy.ndimage.binary_erosion(panel.states >= 0, np.ones((3, 3)), border_value=1)
        ways = product((1, 0), (True, False))
        found = [cls._fitted(is_on, inner | panel.known, panel.known, *way) for way in ways]
        curves = [curve for curve in found if curve is not None]
        return min(curves, key=lambda curve: (curve.strain, (~curve.is_trusted).sum()), default=None)

    @classmethod
    def _fitted(
        cls, is_on: Mask, counted: Mask, trusted: Mask, along: int, starts_on: bool
    ) -> "Curve | None":
        is_first, count = np.moveaxis(is_on == starts_on, along, 1), is_on.shape[along]

        def bounds(states: Mask) -> tuple[Ints, Ints]:
            """The least and the greatest level that these states allow on each line."""
            states = np.moveaxis(states, along, 1)
            least = np.where(states & is_first, np.arange(1, count + 1), 0).max(axis=1)
            return least, np.where(states & ~is_first, np.arange(count), count).min(axis=1)

        least, most = bounds(counted)
        if (least > most).any() or not ((least == most) & (least > 0) & (most < count)).any():
            return None
        fixed = np.flatnonzero(least == most)
        nearest = least[fixed[np.abs(fixed - np.arange(len(least))[:, None]).argmin(axis=1)]]
        levels = nearest.clip(least, most)
        return cls(along, starts_on, levels, np.equal(*bounds(trusted)), int(np.abs(levels - nearest).sum()))

    def sides(self, shape: tuple[int, ...]) -> Mask:
        """The cells that have the second value."""
        is_first = np.arange(shape[self.along]) < self.levels[:, None]
        return np.moveaxis(is_first == self.starts_on, 1, self.along)

    def series(self, label: str, edges: Sequence[Floats], colour: int) -> list[Series]:
        """The shaded side, and the staircase: solid where it is trusted, and dashed elsewhere."""
        heights, sides = edges[self.along], edges[1 - self.along]
        corners = np.array([sides.repeat(2)[1:-1], heights[self.levels].repeat(2)])
        floor = heights[0 if self.starts_on else -1]
        side = np.hstack([corners, np.array([sides[[-1, 0]], [floor, floor]])])
        levels, is_trusted = self.levels.repeat(2), self.is_trusted.repeat(2)
        on_frame = (levels[:-1] == levels[1:]) & np.isin(levels[1:], (0, len(heights) - 1))
        is_solid = is_trusted[:-1] & is_trusted[1:]
        x_first = slice(None, None, 1 if self.along else -1)
        (x, y), solid, dashed = (
            points[x_first]
            for points in (
                side,
                _pieces(corners, is_solid & ~on_frame),
                _pieces(corners, ~is_solid & ~on_frame),
            )
        )
        return [
            Series(label, x, y, "region", colour),
            Series("", solid[0], solid[1], "curve", colour),
            Series("", dashed[0], dashed[1], "dashed", colour),
        ]


def _pieces(corners: Floats, kept: Mask) -> Floats:
    """A path with only some of its segments, and NaN where it breaks."""
    runs = np.flatnonzero(np.diff(kept, prepend=False, append=False)).reshape(-1, 2)
    gap = np.full((2, 1), np.nan)
    return np.hstack([corners[:, :0], *(np.hstack([corners[:, a : b + 1], gap]) for a, b in runs)])


def _names(decisions: Sequence[Decision], curves: Sequence[Curve], panel: Panel) -> list[Series]:
    """What is done between the curves, written in each region that has room."""
    sides, names = np.array([curve.sides(panel.states.shape) for curve in curves]), []
    for codes in product((0, 1), repeat=len(curves)):
        region = (sides == np.reshape(codes, (-1, 1, 1))).all(axis=0)
        if not region.any():
            continue
        cell, depth = deepest_cell(region)
        if depth - 1 / min(region.shape) / 2 >= ROOM:
            text = "\n".join(map(Decision.said, decisions, codes))
            x, y = (scale.values[[i]] for scale, i in zip(panel.scales, cell, strict=True))
            names.append(Series(text, x, y, "text"))
    return names


def curve_chart(decisions: Sequence[Decision], panel: Panel) -> Chart | None:
    """None unless every decision has two values, and a curve parts them."""
    if (
        panel.is_line
        or any(scale.names or scale.is_position for scale in panel.scales)
        or len(decisions) > len(COLOURS)
    ):
        return None
    edges, curves, series = [cell_edges(scale.values) for scale in panel.scales], [], []
    for decision, colour in zip(decisions, COLOURS, strict=False):
        is_on = decision.codes[panel.states] == 1
        if len(decision.labels) != 2 or (curve := Curve.of(is_on, panel)) is None:
            return None
        curves.append(curve)
        series += curve.series(f"{decision.said(1)}, else {show(decision.labels[0])}", edges, colour)
    is_guessed = any(np.size(one.x) for one in series if one.style == "dashed")
    marks = [mark for decision in decisions for mark in panel.marks(decision)]
    return panel.chart(
        "Switching curves" if len(decisions) > 1 else "Switching curve",
        series + _names(decisions, curves, panel) + marks,
        frame=[(edge[0], edge[-1]) for edge in edges],
        note="Dashed: not trusted, or beyond the solved states." if is_guessed else "",
    )

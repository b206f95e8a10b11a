"""Charts of a declared model's answer: on its own variables, framed on where the policy spends its time."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lpmdp.base.listed import ListedReading
from lpmdp.mdp.dynamics import NO_ACTION
from lpmdp.mdp.numbering import Numbering
from lpmdp.mdp.states import Batch, Ints, Mask
from lpmdp.presentation import Chart, Field, Series

TAIL = 1e-3
"""The share of the time that may lie beyond each side of the frame."""
PANELS, CATEGORIES, NAMED, SIDE = 6, 6, 30, 1000
"""The most panels in all, numbers that get a colour each, labels on an axis, and cells along one."""
UNTRUSTED = "not trusted"


@dataclass(frozen=True, eq=False)
class Pictures:
    reading: ListedReading[Any]

    @cached_property
    def _due(self) -> Mask:
        """The states in which a decision is taken or, if there are none, all."""
        due = self.reading.actions[0] != NO_ACTION
        return self.reading.shown.among(due | (not due.any()))

    @cached_property
    def _points(self) -> Batch:
        return self.reading.expansion.points[: len(self.reading.shown.states.columns), self._due]

    @cached_property
    def _time(self) -> NDArray[Any]:
        return np.nan_to_num(self.reading.evaluation.occupation[self._due]).clip(0) + 1e-300

    def _frame(self, k: int) -> Ints:
        x = self._points[k]
        low, high = x.min(), x.max()
        if not self.reading.expansion.dynamics.axes[k].is_mode:
            first, last = np.quantile(x, [TAIL, 1 - TAIL], weights=self._time, method="inverted_cdf")
            margin = max(3, (last - first) // 6)
            low, high = max(low, first - margin), min(high, last + margin)
        values = np.unique(x[(low <= x) & (x <= high)])
        return values[:: -(-len(values) // SIDE)]

    @cached_property
    def _drawn(self) -> list[int]:
        """The one or two variables on the axes: any stage, then those that count, then modes."""
        axes, has_stages = self.reading.expansion.dynamics.shown_axes, bool(self.reading.system.stages)
        sizes = [len(self._frame(k)) for k in range(len(axes))]
        ranked = sorted(
            range(len(axes)), key=lambda k: (not (has_stages and k == 0), axes[k].is_mode, -sizes[k])
        )
        return sorted(ranked[:2], key=lambda k: (ranked.index(k) if axes[k].is_mode else 0, k))

    def _slices(self, count: int) -> list[dict[int, int]]:
        """The busiest values of the further variables."""
        further = [k for k in range(len(self._points)) if k not in self._drawn]
        if not further:
            return [{}]
        seen = Numbering(self._points[further, :0])
        time = np.bincount(seen.add(self._points[further]), self._time)
        busiest = seen.points.T[np.argsort(-time, kind="stable")[:count]].tolist()
        return [dict(zip(further, values, strict=True)) for values in sorted(busiest)]

    def policy(self) -> list[Chart]:
        """A panel for each decision in each of the busiest slices."""
        decisions, charts = self.reading.system.dynamics.decisions, []
        for decision, stored in zip(decisions, self.reading.actions, strict=True):
            values, cells = np.unique(np.where(self._due, stored, stored.max()), return_inverse=True)
            labels = [decision.label(x) if x != NO_ACTION else 0 for x in values.tolist()]
            is_scale = not decision.has_labels and (len(values) > CATEGORIES or len(self._drawn) == 1)
            named = f"{decision.name} = " if len(self._drawn) > 1 else ""
            categories = [] if is_scale else [f"{named}{x}" for x in labels]
            shown = np.array(labels)[cells] if is_scale else cells
            for fixed in self._slices(max(1, PANELS // max(2, len(decisions)))):
                charts.append(self.chart(decision.name, shown, categories, fixed, self.reading.trusted))
        return charts

    def chart(
        self,
        title: str,
        cells: NDArray[Any],
        categories: Sequence[str],
        fixed: dict[int, int] | None = None,
        trusted: Mask | None = None,
    ) -> Chart:
        """One number per state, or one index into `categories`, by default in the busiest slice."""
        axes, fixed = self.reading.expansion.dynamics.shown_axes, fixed or self._slices(1)[0]
        frames = [self._frame(k) for k in self._drawn]
        mesh: dict[int, Any] = {**fixed, **dict(zip(self._drawn, np.ix_(*frames), strict=True))}
        grid = np.broadcast_arrays(*(mesh[k] for k in range(len(axes))))
        places = self.reading.shown_states.locate(tuple(grid)).reshape(grid[0].shape)
        found = self.reading.shown.number(places)
        shown = (places >= 0) & self._due[found] & np.isfinite(cells[found])
        untrusted = np.zeros_like(shown) if trusted is None else shown & ~trusted[found]
        names = [
            [str(axes[k].label(x)) for x in frame.tolist()] if axes[k].labels and len(frame) <= NAMED else []
            for k, frame in zip(self._drawn, frames, strict=True)
        ]
        place = ", ".join(f"{axes[k].name} = {axes[k].label(x)}" for k, x in fixed.items())
        chart = Chart(f"{title} at {place}" if place else title, axes[self._drawn[0]].name, title)
        if len(frames) == 1:
            x = np.array([axes[self._drawn[0]].label(value) for value in frames[0].tolist()])
            y = np.array(categories)[cells[found]] if categories else cells[found]
            series = [Series("", x[shown], y[shown], "dots")]
            crosses = [Series(UNTRUSTED, x[untrusted], y[untrusted], "crosses")] if untrusted.any() else []
            return replace(chart, series=series + crosses)
        table = np.ma.masked_array(cells[found], ~shown)
        field = Field(title, frames[0], frames[1], table, categories, names[1], names[0])
        i, j = np.nonzero(untrusted)
        crosses = [Series(UNTRUSTED, frames[0][i], frames[1][j], "crosses")] if len(i) else []
        return replace(chart, y_label=axes[self._drawn[1]].name, field=field, series=crosses)

"""Charts of a declared model's answer: on its own variables, framed on where the policy spends its time."""

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from math import ceil
from numbers import Real
from typing import Any

import numpy as np

from lpmdp.base.charts import NAMED, Decision, Panel, Scale, noting, policy_charts, unseen
from lpmdp.base.curves import curve_chart
from lpmdp.base.listed import ListedReading
from lpmdp.mdp.dynamics import NO_ACTION, Axis
from lpmdp.mdp.model import row_entries
from lpmdp.mdp.numbering import Numbering
from lpmdp.mdp.states import Batch, Floats, Ints, Mask, Points
from lpmdp.presentation import Chart

TAIL = 5e-3
"""The share of the time that may lie beyond each side of the frame."""
WHOLE, WHOLE_FROM_A_START = 40, 200
"""Without truncation, a variable with at most this many values is drawn whole. The second applies where the
time in each state depends on the start, and so says less about which states matter."""
SLICES, PANELS, SIDE = 3, 6, 1000
"""The most slices, the panels that they may fill, and the most cells along an axis."""
SAMPLE = 20_000
"""The variables are ranked on this many of the busiest states."""


@dataclass(frozen=True, eq=False)
class Pictures:
    reading: ListedReading[Any]

    @property
    def _axes(self) -> tuple[Axis, ...]:
        return self.reading.expansion.dynamics.shown_axes

    @cached_property
    def _due(self) -> Ints:
        """The states in which a decision is taken or, if there are none, all."""
        due = self.reading.actions[0] != NO_ACTION
        return np.flatnonzero(self.reading.shown.among(due | (not due.any())))

    @cached_property
    def _points(self) -> Batch:
        return self.reading.expansion.points[: len(self._axes), self._due]

    @cached_property
    def _time(self) -> Floats:
        time = np.nan_to_num(self.reading.evaluation.occupation).clip(0)
        return self.reading.shown.pooled(time)[self._due] + 1e-300

    @cached_property
    def _randomises(self) -> Mask:
        return self.reading.evaluation.policy.randomises[self._due]

    @cached_property
    def _is_truncated(self) -> bool:
        return bool(self.reading.expansion.outside.size) or not self.reading.trusted.all()

    @cached_property
    def _frames(self) -> list[Ints]:
        """The values of each variable that are worth drawing."""
        frames, is_long_run = [], self.reading.evaluation.mdp.criterion.has_gain
        whole = 0 if self._is_truncated else WHOLE if is_long_run else WHOLE_FROM_A_START
        for axis, x in zip(self._axes, self._points, strict=True):
            values = np.unique(x)
            if not axis.is_mode and len(values) > whole:
                ends = np.quantile(x, [TAIL, 1 - TAIL], weights=self._time, method="inverted_cdf")
                ends = np.append(ends, x[self._randomises])
                margin = max(2, ceil(np.ptp(ends) / 5))
                low, high = ends.min() - margin, ends.max() + margin
                # An axis that would begin just above the least value begins there.
                values = values[((low <= values) | (low - margin <= values[0])) & (values <= high)]
            frames.append(values[:: -(-len(values) // SIDE)])
        return frames

    @cached_property
    def _busiest(self) -> Ints:
        return np.argsort(-self._time, kind="stable")[:SAMPLE]

    @cached_property
    def _variables(self) -> list[int]:
        """Those that tell the states apart. Of counts with a fixed sum, for one, the first is left out."""
        kept = list(range(len(self._axes)))
        for k in kept[bool(self.reading.system.stages) :]:
            rest = self._points[others := [j for j in kept if j != k]]
            # The sample settles most cases quickly.
            if len(rest) > 1 and all(
                Numbering(x).count == x.shape[1] for x in (rest[:, self._busiest], rest)
            ):
                kept = others
        return kept

    @cached_property
    def _index(self) -> tuple[Points, Ints]:
        """The due states as points in `_variables`, and the number of the state at each."""
        points = tuple(self._points[self._variables])
        index = Points.of([self._axes[k].name for k in self._variables], points)
        return index, self._due[np.argsort(index.locate(points))]

    def _locate(self, coordinates: list[Any]) -> Ints:
        index, states = self._index
        grid = np.broadcast_arrays(*coordinates)
        places = index.locate(tuple(grid)).reshape(grid[0].shape)
        return np.where(places < 0, -1, states[places])

    def _switches(self, k: int) -> int:
        """How often a step up in a variable changes the action, within the frame.

        The step from a count's least value is left out: that an empty queue is not served shows nothing.
        """
        points, states = self._points[:, self._busiest], self._due[self._busiest]
        above = self._locate([points[j] + (j == k) for j in self._variables])
        counts = (above >= 0) & (bool(self._axes[k].labels) | (points[k] != self._axes[k].low))
        for x, frame in zip(points, self._frames, strict=True):
            counts &= (frame[0] <= x) & (x <= frame[-1])
        actions = self.reading.actions
        return int((actions[:, states] != actions[:, above]).any(axis=0)[counts].sum())

    @cached_property
    def _drawn(self) -> list[int]:
        """The one or two variables on the axes: any stage, then those on which the action depends most."""
        axes, has_stages = self._axes, bool(self.reading.system.stages)

        def rank(k: int) -> tuple[Any, ...]:
            switches = self._switches(k) if len(self._variables) > 2 else 0
            return (
                not (has_stages and k == 0),
                not switches,
                axes[k].is_mode,
                -switches,
                -len(self._frames[k]),
            )

        def is_worded(k: int) -> bool:
            """Such a variable goes up the side, where its labels have room."""
            return (axes[k].is_mode or bool(axes[k].labels)) and not (has_stages and k == 0)

        return sorted(sorted(self._variables, key=rank)[:2], key=lambda k: (is_worded(k), k))

    @cached_property
    def _slices(self) -> list[dict[int, int]]:
        """Values of the further variables: where the policy randomises, then the busiest with a choice."""
        further = [k for k in self._variables if k not in self._drawn]
        if not further:
            return [{}]
        seen = Numbering(self._points[further, :0])
        slices = seen.add(self._points[further])
        has_choice = np.diff(self.reading.evaluation.mdp.offsets)[self._due] > 1
        time, mixed, free = (np.bincount(slices, x) for x in (self._time, self._randomises, has_choice))
        best = np.lexsort((-time, free == 0, mixed == 0))[: min(SLICES, np.count_nonzero(free) or 1)]
        return [dict(zip(further, values, strict=True)) for values in seen.points.T[best].tolist()]

    def _scale(self, k: int) -> tuple[Ints, Scale]:
        """A variable's stored values in the order in which they are drawn, and their scale."""
        axis, frame = self._axes[k], self._frames[k]
        labels: list[Any] = [axis.label(x) for x in frame.tolist()]
        if not all(isinstance(label, Real) for label in labels):
            return frame, Scale.of_labels(axis.name, labels)
        # Listed numbers may come in any order, and be unevenly spaced.
        frame, labels = frame[np.argsort(labels)], sorted(labels)
        is_named = axis.labels and len(frame) <= NAMED
        return frame, Scale.of_labels(axis.name, labels) if is_named else Scale(axis.name, np.array(labels))

    def panel(self, held: dict[int, int] | None = None) -> Panel:
        """With the further variables `held`, by default at the first of their `_slices`."""
        held = self._slices[0] if held is None else held
        frames, scales = zip(*map(self._scale, self._drawn), strict=True)
        mesh: dict[int, Any] = {**held, **dict(zip(self._drawn, np.ix_(*frames), strict=True))}
        place = ", ".join(f"{self._axes[k].name} = {self._axes[k].label(x)}" for k, x in held.items())
        return Panel(scales, self._locate([mesh[k] for k in self._variables]), place, self.reading.trusted)

    def _decision(self, k: int) -> Decision:
        reading, variable = self.reading, self.reading.system.dynamics.decisions[k]
        policy, shares = reading.evaluation.policy, {}
        for state in self._due[self._randomises].tolist():
            mixture: dict[int, float] = defaultdict(float)
            for pair, share in row_entries(policy.selection, state):
                mixture[int(reading.expansion.pairs.actions(np.array([pair]))[k, 0])] += share
            if len(mixture) > 1:
                shares[state] = mixture
        values = sorted({*np.unique(reading.actions[k, self._due]).tolist()}.union(*shares.values()))
        labels = [variable.label(x) if x != NO_ACTION else "none" for x in values]
        codes = np.searchsorted(values, reading.actions[k]).clip(max=len(values) - 1)
        coded = {s: {values.index(x): p for x, p in mixture.items()} for s, mixture in shares.items()}
        return Decision(f"Policy: {variable.name}", codes, labels, coded, variable.name)

    def policy(self) -> list[Chart]:
        """For each slice, the switching curves of all decisions, or else a chart for each decision.

        A decision that has one value throughout each slice is told in a note, unless all are like that.
        """
        decisions = [self._decision(k) for k in range(len(self.reading.system.dynamics.decisions))]
        panels = self._panels(SLICES)
        varied = [d for d in decisions if d.shares or any(len(p.taken(d)) > 1 for p in panels)] or decisions
        if not (rows := self._curves(varied, panels)):
            panels = self._panels(min(SLICES, max(1, PANELS // len(varied))))
            rows = list(
                map(list, zip(*(policy_charts(decision, panels) for decision in varied), strict=True))
            )
        for k, panel in enumerate(panels):
            fixed = [d.said(code) for d in decisions if d not in varied for code in panel.taken(d)]
            rows[k] = noting(rows[k], f"Throughout, {', '.join(fixed)}." if fixed else "")
        # Whichever are more, the slices or the charts of each, run along a row of the figure.
        return list(chain(*(rows if len(rows[0]) > len(rows) else zip(*rows, strict=True))))

    def _panels(self, count: int) -> list[Panel]:
        return [self.panel(held) for held in sorted(self._slices[:count], key=lambda held: [*held.values()])]

    def _curves(self, decisions: list[Decision], panels: list[Panel]) -> list[list[Chart]]:
        """Nothing, unless every slice has them."""
        # A curve shades the whole frame, which would hide that some points of a finite model are no states.
        if self.reading.system.stages or not (self._is_truncated or all(p.known.all() for p in panels)):
            return []
        charts = [chart for panel in panels if (chart := curve_chart(decisions, panel))]
        if len(charts) < len(panels):
            return []
        return [[chart] for chart in noting(charts, unseen(decisions, panels))]

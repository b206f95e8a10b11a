"""Pictures of a fluid solution: switching sets, velocity polytopes and convergence."""

import numpy as np

from lpmdp.base.charts import Panel, Scale
from lpmdp.presentation import Chart, Field, Series, show
from lpmdp.systems.fluid import closed_forms, geometry
from lpmdp.systems.fluid.parameters import FluidParameters
from lpmdp.systems.fluid.reading import FluidReading
from lpmdp.systems.fluid.simulation import sample_path

MODES = 6
"""The most that share a chart."""


class ChartedReading(FluidReading):
    """A fluid reading that can draw itself."""

    @property
    def _has_one_part(self) -> bool:
        return len(self.system.names) == 1

    def panel(self) -> Panel:
        """In the first mode."""
        view, grid = _view(self), self.evaluation.mdp.grid
        axes = [axis[part] for axis, part in zip(self.sheets[0].axes[:2], view, strict=False)]
        states = np.arange(len(grid)).reshape(grid.shape)[self.window()][..., 0][view]
        return Panel(list(map(Scale, _labels(self.system), axes)), states, f"mode {self.sheets[0].name}")

    def policy_charts(self) -> list[Chart]:
        return [velocities(self)] if self._has_one_part else switching_sets(self)

    def state_charts(self) -> list[Chart]:
        return [distribution(self), values_by_mode(self)] if self._has_one_part else super().state_charts()

    def charts(self) -> list[Chart]:
        shapes = [] if self._has_one_part else [polytopes(self.system)]
        return [*super().charts(), *shapes, convergence(self)]


def _labels(system: FluidParameters) -> list[str]:
    return [f"x{k}: surplus of part {name}" for k, name in enumerate(system.names, 1)]


def _view(reading: FluidReading) -> tuple[slice | int, ...]:
    """Near the hedging point on the first two axes, and at it on the others."""
    grid, lengths = reading.evaluation.mdp.grid, reading.refinement.scales.length
    centre = reading.hedging_point or grid[int(np.argmin(reading.evaluation.values))][:-1]
    view: list[slice | int] = []
    for k, (axis, z, length) in enumerate(zip(reading.sheets[0].axes, centre, lengths, strict=True)):
        low, middle, high = np.searchsorted(axis, [-2.5 * length, z, z + length]).tolist()
        view.append(slice(low, high + 1) if k < 2 else min(middle, len(axis) - 1))
    return tuple(view)


def velocities(reading: FluidReading) -> Chart:
    """For one part: how fast its surplus moves in each mode."""
    view, series = _view(reading), []
    for colour, sheet in enumerate(reading.sheets[:MODES]):
        x, y = sheet.axes[0][view], sheet.corners[sheet.sets[view], 0]
        series.append(Series(f"mode {sheet.name}", x, y, "steps", colour))
        if point := reading.hedging_points[sheet.name]:
            series.append(Series(f"hedging point {point[0]:.4g}", point, [0.0], "star", colour))
    what = "Policy" if reading.is_optimal else "Velocities that would improve on the rule"
    return Chart(what, _labels(reading.system)[0], "velocity: production less demand", series)


def distribution(reading: FluidReading) -> Chart:
    """For one part. It is cumulative, since a hedging point holds a share of the time by itself."""
    view, (window,) = _view(reading), reading.window()
    below = reading.occupation().reshape(reading.evaluation.mdp.grid.shape).sum(axis=1).cumsum()
    curve = Series("", reading.sheets[0].axes[0][view], below[window][view])
    return Chart("Stationary distribution", _labels(reading.system)[0], "share of time at or below", [curve])


def values_by_mode(reading: FluidReading) -> Chart:
    view = _view(reading)
    series = [Series(f"mode {s.name}", s.axes[0][view], s.values[view]) for s in reading.sheets[:MODES]]
    return Chart("Relative values by mode", _labels(reading.system)[0], "relative value W", series)


def switching_sets(reading: FluidReading) -> list[Chart]:
    system, view, labels = reading.system, _view(reading), _labels(reading.system)
    path, charts = sample_path(system, reading.rule()), []
    with_a_choice = [sheet for sheet in reading.sheets if len(sheet.corners) > 1]
    for sheet in with_a_choice[:4] or reading.sheets[:1]:
        x, y, *fixed = (axis[part] for axis, part in zip(sheet.axes, view, strict=True))
        series = [Series("sample path, all modes", path[:, 0], path[:, 1], "path")]
        if point := reading.hedging_points[sheet.name]:
            series.append(Series(f"hedging point {show(point, 3)}", point[:1], point[1:2], "star"))
        if closed_forms.applies(system, 2):
            level, high = closed_forms.switching_line(system), closed_forms.by_priority(system)[0]
            label = f"formula: x{high + 1} = {level:.3g}"
            if high == 0:
                series.append(Series(label, [level, level], [y[0], 0.0], "dashed"))
            else:
                series.append(Series(label, [x[0], 0.0], [level, level], "dashed"))
        names = [f"velocity {show(corner.tolist(), 3)}" for corner in sheet.corners]
        what = "Switching sets" if reading.is_optimal else "Velocities that would improve on the rule"
        title = f"{what}, mode {sheet.name}" + (f", other parts at {show(fixed, 3)}" if fixed else "")
        charts.append(
            Chart(title, labels[0], labels[1], series, Field("velocity", x, y, sheet.sets[view], names))
        )
    return charts


def polytopes(system: FluidParameters) -> Chart:
    environment, series = system.environment, []
    for name, corners in list(zip(environment.names, environment.polytopes, strict=True))[:8]:
        flat = geometry.vertices(corners[:, :2])
        across, up = (flat - flat.mean(axis=0)).T
        clockwise = np.argsort(np.arctan2(across, up))
        x, y = flat[clockwise].T
        series.append(Series(f"mode {name}", x, y, "polygon" if len(x) > 2 else "marked"))
    labels = [f"velocity of part {name}" for name in system.names]
    return Chart("Velocity polytopes", labels[0], labels[1], series)


def convergence(reading: FluidReading) -> Chart:
    _, steps, costs = zip(*reading.grids().rows, strict=True)
    limit = Series(
        f"extrapolated: {reading.cost:.6g} +- {reading.error_estimate:.1g}", [0.0], [reading.cost], "star"
    )
    return Chart(
        "Convergence under refinement",
        "grid step",
        "cost",
        [Series("each grid", steps, costs, "marked"), limit],
    )

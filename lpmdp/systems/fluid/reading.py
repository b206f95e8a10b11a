"""A fluid policy in the paper's terms, extrapolated to the continuum."""

from dataclasses import dataclass, replace
from functools import cached_property
from operator import attrgetter
from typing import Any

import numpy as np

from lpmdp.base.reading import Finding, Quantity, Reading
from lpmdp.errors import InputError
from lpmdp.mdp.model import measure_name
from lpmdp.mdp.solution import FiniteEvaluation, FiniteSolution
from lpmdp.mdp.states import Floats, Grid
from lpmdp.presentation import Block, Table, show
from lpmdp.systems.fluid import closed_forms, switching
from lpmdp.systems.fluid.parameters import FluidParameters
from lpmdp.systems.fluid.refinement import Refinement, hedging_points
from lpmdp.systems.fluid.truncation import FluidGrid

TRUSTED_LENGTHS = 6
"""Readings stay within this many decay lengths of zero. The walls are 20 away."""


@dataclass(frozen=True, eq=False)
class FluidReading(Reading[FluidParameters]):
    truncation: FluidGrid
    approximation = "the grid"
    basis = "extrapolated"

    @property
    def refinement(self) -> Refinement:
        return self.truncation.refinement

    @property
    def _evaluations(self) -> list[FiniteEvaluation]:
        """The coarser levels, and this method's own answer on the finest."""
        return [*(level.evaluation for level in self.refinement.levels[:-1]), self.evaluation]

    @property
    def is_optimal(self) -> bool:
        """Only an optimal policy follows the slope of its own values, so only it can be read from them."""
        return isinstance(self.evaluation, FiniteSolution)

    @property
    def _relative_error(self) -> float:
        return self.error_estimate / abs(self.cost) if self.cost else 0.0

    @property
    def cost(self) -> float:
        if not self.refinement.extrapolate:
            return self.evaluation.cost
        return self.refinement.limit([evaluation.cost for evaluation in self._evaluations])[0]

    @property
    def error_estimate(self) -> float:
        return self.refinement.cost[1]

    @property
    def meets_tolerance(self) -> bool:
        if self.truncation.goal.requested is None:
            return True
        return self.error_estimate <= self.tolerance * abs(self.cost)

    def notes(self) -> list[str]:
        if self.meets_tolerance:
            return []
        return [
            f"The tolerance {self.tolerance:g} was NOT reached: the finest grid, of "
            f"{self.evaluation.mdp.size:,} states, leaves an estimated relative error of "
            f"{self._relative_error:.2g}. Ask for less, or raise grid_states."
        ]

    def measures(self) -> dict[str, float]:
        names = self.evaluation.mdp.measures
        if not self.refinement.extrapolate:
            return super().measures()
        means = {name: [evaluation.mean(name) for evaluation in self._evaluations] for name in names}
        return {
            name: max(self.refinement.limit(values)[0], 0.0) if values[-1] else 0.0
            for name, values in means.items()
        }

    @cached_property
    def hedging_points(self) -> dict[str, tuple[float, ...] | None]:
        """By mode. A mode that cannot hold the surplus still has none."""
        names = self.system.environment.names
        if not self.is_optimal:
            return {name: self._resting_point(mode) for mode, name in enumerate(names)}
        found = hedging_points(self.system, self.evaluation)
        if self.refinement.extrapolate:
            coarse, fine = self.refinement.levels[-2:]
            for mode, point in found.items():
                before = coarse.hedging_points[mode]
                limit = point + (point - before) * fine.step / (coarse.step - fine.step)
                # At zero the cost has a kink, which holds the hedging point exactly.
                found[mode] = np.where(point * before > 0, np.where(limit * point > 0, limit, 0.0), point)
        return {name: tuple(found[m].tolist()) if m in found else None for m, name in enumerate(names)}

    def _resting_point(self, mode: int) -> tuple[float, ...] | None:
        """The node at which a rule holds the surplus still for longest, if there is one."""
        mdp, actions = self.evaluation.mdp, self.evaluation.policy.actions
        still = np.flatnonzero(~np.array(mdp.action_labels).any(axis=1))
        rests = np.isin(actions, still) & (mdp.grid.flat(mdp.grid.mesh()[-1]) == mode)
        shares = self.evaluation.occupation * rests
        return tuple(mdp.grid[int(shares.argmax())][:-1]) if shares.max() > 1e-12 else None

    @property
    def hedging_point(self) -> tuple[float, ...] | None:
        """In the first mode: with every machine up."""
        return next(iter(self.hedging_points.values()))

    def levels(self) -> dict[str, Any]:
        return {"hedging_point": self.hedging_point}

    def thresholds(self) -> dict[str, Any]:
        levels = zip(self.system.names, self.hedging_point or (), strict=False)
        return {**{f"hedging_point[{name}]": z for name, z in levels}, "switching_line": self.switching_line}

    def window(self) -> tuple[slice, ...]:
        """The part of each axis that the walls leave alone."""
        axes, scales = self.evaluation.mdp.grid.axes, self.refinement.scales
        ends = zip(axes, -TRUSTED_LENGTHS * scales.length, 0.7 * scales.height, strict=False)
        return tuple(
            slice(np.searchsorted(a, low) - 1, np.searchsorted(a, high) + 1) for a, low, high in ends
        )

    @cached_property
    def sheets(self) -> list[switching.ModeValues]:
        grid, window, environment = self.evaluation.mdp.grid, self.window(), self.system.environment
        axes = tuple(np.asarray(axis[part]) for axis, part in zip(grid.axes, window, strict=False))
        values = self.evaluation.values.reshape(grid.shape)[window]
        modes = enumerate(zip(environment.names, environment.polytopes, strict=True))
        own = _velocities(self.evaluation)[window] if self.refinement.workload else None
        return [
            switching.ModeValues(name, axes, values[..., m], corners, None if own is None else own[..., m, :])
            for m, (name, corners) in modes
        ]

    @cached_property
    def boundaries(self) -> list[switching.Boundary]:
        return [boundary for sheet in self.sheets if self.is_optimal for boundary in sheet.boundaries()]

    def structure(self) -> list[Finding]:
        return switching.structure(self.sheets)

    @cached_property
    def switching_line(self) -> float | None:
        """For two parts on one machine: where the higher priority is held while the other is short."""
        if not (self.is_optimal and closed_forms.applies(self.system, 2)):
            return None
        coarse, fine = (self._line_on(evaluation) for evaluation in self._evaluations[-2:])
        if self.refinement.extrapolate and min(coarse, fine) > 0:
            return max(0.0, 2 * fine - coarse)
        return fine

    def _line_on(self, evaluation: FiniteEvaluation) -> float:
        """Where making one part stops being better than making the other, two decay lengths into backlog."""
        high, low = closed_forms.by_priority(self.system)
        grid, rates = evaluation.mdp.grid, self.system.machines[0].production_rates
        x, y = grid.axes[high], grid.axes[low]
        row = int(np.searchsorted(y, -2 * self.refinement.scales.length[low]))
        zero = int(np.searchsorted(x, 0))
        if self.refinement.workload:
            # Near capacity the two slopes are so nearly equal that the grid's error hides their difference.
            speeds = np.moveaxis(_velocities(evaluation)[..., 0, high], high, 0)
            return float(x[zero + np.argmax(speeds[zero:, row] <= 0)])
        values = np.moveaxis(evaluation.values.reshape(grid.shape)[..., 0], high, 0)
        other = (values[1:, row + 1] - values[1:, row] + values[:-1, row + 1] - values[:-1, row]) / 2
        making_high = rates[high] * np.diff(values[:, row]) / np.diff(x)
        making_low = rates[low] * other / (y[row + 1] - y[row])
        advantage = (making_high - making_low)[zero:]
        middles = (x[zero + 1 :] + x[zero:-1]) / 2
        first = int(np.argmax(advantage >= 0))
        around = slice(first - 1, first + 1)
        return float(np.interp(0.0, advantage[around], middles[around])) if first else 0.0

    def trusted_grid(self) -> Grid:
        grid = self.evaluation.mdp.grid
        return Grid(grid.columns, (*self.sheets[0].axes, grid.axes[-1]))

    def grids(self) -> Table:
        rows = [
            (evaluation.mdp.size, level.step, evaluation.cost)
            for level, evaluation in zip(self.refinement.levels, self._evaluations, strict=True)
        ]
        return Table("Refinement", ("states", "step", "cost"), rows, digits=8)

    def _boundaries(self) -> Table:
        rows = [
            (b.mode, *b.velocities, b.kind, b.points[0].tolist(), b.points[-1].tolist())
            for b in self.boundaries
        ]
        return Table(
            "Boundaries between switching sets", ("mode", "between", "and", "kind", "from", "to"), rows, 3
        )

    def facts(self) -> dict[str, Any]:
        return {
            "hedging_points": self.hedging_points,
            "switching_line": self.switching_line,
            "boundaries": self._boundaries().records(),
            "grid_cost": self.evaluation.cost,
            "refinement": self.grids().records(),
        }

    def _cost_sentence(self) -> str:
        if not self.refinement.extrapolate:
            return "The cost is that of one grid, without extrapolation."
        proof = ", and the proof is about that grid" if self.is_optimal else ""
        return (
            f"The cost is extrapolated from {len(self.refinement.levels)} grids, to an estimated "
            f"{self._relative_error:.1e} relative. The finest grid's own cost is "
            f"{self.evaluation.cost:.8g}{proof}."
        )

    def blocks(self) -> list[Block]:
        lines = [self._cost_sentence()]
        if self.refinement.workload:
            lines.append("Close to capacity the levels below are rough, and have no error estimate.")
        if self.switching_line is not None:
            first, second = (self.system.names[k] for k in closed_forms.by_priority(self.system))
            lines.append(
                f"While part {second} is backlogged, hold part {first} at {self.switching_line:.4g}."
            )
        environment, measures = self.system.environment, self.measures()
        modes = [
            (name, float(share), show(point, 5) if point else "none")
            for (name, point), share in zip(self.hedging_points.items(), environment.shares, strict=True)
        ]
        parts = [
            [name, *(measures[measure_name(key, name)] for key in ("mean_stock", "mean_backlog", "cost"))]
            for name in self.system.names
        ]
        blocks: list[Block] = [
            "\n".join(lines),
            Table("Modes", ("mode", "share of time", "hedging point"), modes),
            Table("Parts", ("part", "mean stock", "mean backlog", "cost rate"), parts, 4),
        ]
        if len(self.system.products) == 2 and abs(self.cost) > self.error_estimate and self.boundaries:
            blocks.append(self._boundaries())
        return blocks

    def derivatives(self) -> dict[str, tuple[float, float]]:
        raise InputError(
            "A fluid model's grid moves with its parameters, so it has no sensitivities. Use sweep."
        )

    def quantities(self) -> list[Quantity]:
        finest = self.truncation.extrapolating(True).at_level(-1)
        limit = replace(self, truncation=finest, evaluation=finest.refinement.levels[-1].evaluation)
        point, cell = attrgetter("hedging_point"), _cell(self)
        rows = [Quantity("hedging point on this grid", point, tolerance=1e-3 * cell)]
        if closed_forms.applies(self.system, 1):
            level, cost = (closed_forms.hedging_point(self.system),), closed_forms.hedging_cost(self.system)
            # A first-order scheme is off by some cells, however fine they are.
            rows.append(Quantity("hedging point against the formula", point, level, 6 * cell))
            rows.append(
                Quantity("hedging point, extrapolated", None, level, _cell(limit), chain=point(limit))
            )
            rows.append(Quantity("cost, extrapolated", None, cost, limit.error_estimate, chain=limit.cost))
        if closed_forms.applies(self.system, 2):
            figures, line = closed_forms.zero_inventory(self.system), closed_forms.switching_line(self.system)
            margin = min(figures.slacks[27], figures.slacks[28])
            if figures.optimal and margin > 0.005:
                rows[0] = Quantity("hedging point on this grid", point, (0.0, 0.0), cell)
                rows.append(
                    Quantity("cost, extrapolated", None, figures.cost, limit.error_estimate, chain=limit.cost)
                )
            if abs(margin) > 0.005:
                verdict = point(limit) == (0.0, 0.0)
                rows.append(Quantity("zero inventory is optimal", None, figures.optimal, chain=verdict))
            rows.append(
                Quantity("vertical line, extrapolated", None, line, _cell(limit), chain=limit.switching_line)
            )
        return rows


def _cell(reading: FluidReading) -> float:
    """The longest side of the grid's cell at the hedging point."""
    axes = reading.evaluation.mdp.grid.axes[:-1]
    point = reading.hedging_point or (0.0,) * len(axes)
    return max(float(np.interp(z, axis, np.gradient(axis))) for z, axis in zip(point, axes, strict=True))


def _velocities(evaluation: FiniteEvaluation) -> Floats:
    """The policy's velocity, by node, mode and part."""
    mdp = evaluation.mdp
    return np.array(mdp.action_labels)[evaluation.policy.actions].reshape(*mdp.grid.shape, -1)

"""A backorder policy in the paper's terms: hedging point, curves and service."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from lpmdp.mdp.model import measure_name
from lpmdp.mdp.solution import Performance
from lpmdp.mdp.states import Ints
from lpmdp.presentation import Block, Chart, Series, Table, show
from lpmdp.systems.backorder import closed_forms
from lpmdp.systems.backorder.parameters import BackorderParameters
from lpmdp.systems.backorder.sentences import describe
from lpmdp.systems.base import Finding
from lpmdp.systems.structure import lattice_structure
from lpmdp.systems.walls import Box, QueueReading, box_facts

COLUMNS = ("fill_rate", "mean_stock", "mean_backlog", "holding_cost", "backorder_cost")


def hedging_point(performance: Performance) -> tuple[int, ...]:
    """Where the machine rests: the idle state it uses most."""
    mdp, actions = performance.mdp, performance.policy.actions
    resting = np.where(actions == 0, performance.occupation, -1.0)
    state = int(np.argmax(resting))
    if mdp.discount:
        # Discounting may leave the resting state without weight, so follow production up from the start.
        state = mdp.start
        while actions[state]:
            state += mdp.grid.stride(actions[state] - 1)
    return mdp.grid[state]


def capped(system: BackorderParameters, performance: Performance) -> list[int]:
    """The products with which the machine waits at the top of the box for long enough to affect the cost."""
    grid = performance.mdp.grid
    resting = (performance.occupation * (performance.policy.actions == 0)).reshape(grid.shape)
    return [
        k
        for k, product in enumerate(system.products)
        if product.demand_rate and resting.take(-1, axis=k).sum() > 1e-10
    ]


def resting_at_top(system: BackorderParameters, performance: Performance) -> list[int]:
    """The products whose level in the hedging point is the top of the box, so that it may be too low."""
    point, axes = hedging_point(performance), performance.mdp.grid.axes
    return [k for k, p in enumerate(system.products) if p.demand_rate and point[k] == axes[k][-1]]


@dataclass(frozen=True, eq=False)
class BackorderReading(QueueReading):
    @property
    def system(self) -> BackorderParameters:
        return self.discretisation.system

    @cached_property
    def hedging_point(self) -> tuple[int, ...]:
        return hedging_point(self.performance)

    @cached_property
    def _capped(self) -> list[int]:
        return capped(self.system, self.performance)

    @cached_property
    def _actions(self) -> Ints:
        return self.performance.policy.actions.reshape(self.performance.mdp.grid.shape)

    @property
    def error_estimate(self) -> float:
        if not self._capped:
            return super().error_estimate
        if self.performance.priced is not self.performance:
            return np.inf  # More stock could also make the constraints cheaper to meet.
        # More stock could at best remove the backorders.
        names = [measure_name("backorder_cost", name) for name in self.system.names]
        return super().error_estimate + sum(self.performance.total(name) for name in names)

    def notes(self) -> list[str]:
        reached = [
            f"The stock of product {self.system.names[k]} reaches truncation.upper, so the optimal policy "
            "may hold more. Raise it."
            for k in self._capped
        ]
        unseen = [
            f"The hedging point of product {self.system.names[k]} is at the top of the box, and the true one "
            "may be higher. The stock is there too rarely for that to move the cost."
            for k in resting_at_top(self.system, self.performance)
        ]
        return reached or [*super().notes(), *unseen]

    @cached_property
    def trusted_region(self) -> Box | None:
        """The least and greatest value of each x_i between which the walls do not change the policy."""
        if self._capped:
            return None
        grid = self.performance.mdp.grid
        doubtful = self.doubtful()
        for product, x in zip(self.system.products, grid.mesh(), strict=True):
            doubtful |= grid.flat((x == x.min()) & (product.demand_rate > 0))
        at_top = resting_at_top(self.system, self.performance)
        for k in at_top:
            doubtful |= grid.flat(grid.mesh()[k] > grid.axes[k][-1] // 2)
        return self.box_without(doubtful, (0,) * len(grid.axes) if at_top else self.hedging_point)

    def _thresholds(self, axis: int, stops: Any) -> dict[int, int]:
        """For two products: at each trusted level of the other, the least x on `axis` where `stops`."""
        if len(self.system.products) != 2 or self.trusted_region is None:
            return {}
        grid, region = self.performance.mdp.grid, self.trusted_region
        (first, last), (low, high) = region[axis], region[1 - axis]
        table, own, other = np.moveaxis(stops, axis, 1), grid.axes[axis][0], grid.axes[1 - axis][0]
        rows = {y: table[y - other, first - own : last - own + 1] for y in range(low, high + 1)}
        return {y: first + int(np.argmax(row)) for y, row in rows.items() if row.any() and not row[0]}

    @property
    def switching_curve(self) -> dict[int, int]:
        """For two products: at each level of the lower priority, the higher one is made below this."""
        high = self.system.by_priority[0]
        curve = self._thresholds(high, self._actions != high + 1)
        return {y: x for y, x in curve.items() if y < self.hedging_point[1 - high]}

    @property
    def idling_curve(self) -> dict[int, int]:
        """For two products: at each level of the lower priority, the machine idles from this level on."""
        return self._thresholds(self.system.by_priority[0], self._actions == 0)

    @property
    def line_levels(self) -> tuple[int, ...]:
        """The levels at which production leaves the higher priority while the lower one is backlogged."""
        high = self.system.by_priority[0]
        # Below zero the higher priority is made; when priorities tie, making either is the same.
        x = self.performance.mdp.grid.mesh()[high]
        curve = self._thresholds(high, (self._actions != high + 1) & (x >= 0))
        return tuple(sorted({level for y, level in curve.items() if y < 0}))

    @property
    def switching_line(self) -> int | None:
        """That level, if it is the same in every trusted row, as Theorem 1 says."""
        return self.line_levels[0] if len(self.line_levels) == 1 else None

    def structure(self) -> list[Finding]:
        rates = [product.production_rate for product in self.system.products]
        return lattice_structure(self, rates, [1] * len(rates))

    def service(self) -> Table:
        performance, columns = self.performance, ["product", *(name.replace("_", " ") for name in COLUMNS)]
        reads = [performance.total if name.endswith("cost") else performance.mean for name in COLUMNS]
        rows = [
            [name, *(read(measure_name(column, name)) for read, column in zip(reads, COLUMNS, strict=True))]
            for name in self.system.names
        ]
        return Table("Service and cost by product", columns, rows)

    def facts(self) -> dict[str, Any]:
        return {
            "switching_line": self.switching_line,
            "switching_curve": list(self.switching_curve.items()),
            "idling_curve": list(self.idling_curve.items()),
            "products": self.service().records(),
            "truncation": self.system.truncation and self.system.truncation.to_dict(),
            "trusted_region": box_facts(self.trusted_region),
        }

    def blocks(self) -> list[Block]:
        policy = describe(self.performance, self.trusted, self.hedging_point, self._line())
        return [policy, self.trust_sentence(), self.service()]

    def _line(self) -> tuple[int, int] | None:
        level = self.switching_line
        return None if level is None else (self.system.by_priority[0], level)

    def axis_labels(self) -> list[str]:
        return [f"x{k}: stock of product {name}" for k, name in enumerate(self.system.names, 1)]

    def window(self) -> tuple[slice | int, ...]:
        axes, point = self.performance.mdp.grid.axes, self.hedging_point
        region = self.trusted_region or [(axis[0], axis[-1]) for axis in axes]
        reach = max(10, 3 * max(point) // 2)
        return tuple(
            slice(max(low, -reach) - axis[0], min(high, z + reach // 2) - axis[0] + 1)
            if k < 2
            else z - axis[0]
            for k, (axis, z, (low, high)) in enumerate(zip(axes, point, region, strict=True))
        )

    def charts(self) -> list[Chart]:
        products, point = self.system.products, self.hedging_point
        y: Any = point[1] if len(point) > 1 else "idle"
        series = [Series(f"hedging point {show(point)}", [point[0]], [y], "star")]
        if len(products) == 2 and not (self.system.discount_rate or self.discretisation.system.constraints):
            high, level = self.system.by_priority[0], closed_forms.switching_line(*products)
            bottom = self.performance.mdp.grid.axes[1 - high][self.window()[1 - high]][0]
            ends = [[level - 0.5] * 2, [bottom - 0.5, -0.5]][:: 1 - 2 * high]
            series.append(Series(f"Theorem 1: x{high + 1} = {level}", ends[0], ends[1], "dashed"))
        labels = ["idle", *(f"make {name}" for name in self.system.names)]
        return [self.state_chart("Policy", self.performance.policy.actions, labels, series)]

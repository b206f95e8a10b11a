"""A backorder policy in the paper's terms: hedging point, curves and service."""

from dataclasses import dataclass, replace
from functools import cached_property
from math import floor
from operator import attrgetter
from typing import Any

import numpy as np

from lpmdp.base.charts import Decision, Panel, policy_charts
from lpmdp.base.reading import Finding, Quantity
from lpmdp.mdp.model import measure_name
from lpmdp.mdp.states import Ints, Region
from lpmdp.presentation import Block, Chart, Series, Table, show
from lpmdp.systems.backorder import closed_forms
from lpmdp.systems.backorder.parameters import BackorderParameters
from lpmdp.systems.backorder.rules import myopic_line
from lpmdp.systems.backorder.sentences import describe
from lpmdp.systems.backorder.truncation import capped, hedging_point, resting_at_top
from lpmdp.systems.queues.reading import QueueReading, region_facts
from lpmdp.systems.queues.structure import lattice_structure
from lpmdp.truncation.trusted import trusted_box

COLUMNS = ("fill_rate", "mean_stock", "mean_backlog", "holding_cost", "backorder_cost")


@dataclass(frozen=True, eq=False)
class BackorderReading(QueueReading[BackorderParameters]):
    @cached_property
    def hedging_point(self) -> tuple[int, ...]:
        return hedging_point(self.evaluation)

    def levels(self) -> dict[str, Any]:
        return {"hedging_point": self.hedging_point}

    def thresholds(self) -> dict[str, Any]:
        levels = zip(self.system.names, self.hedging_point, strict=True)
        return {**{f"hedging_point[{name}]": z for name, z in levels}, "switching_line": self.switching_line}

    @cached_property
    def _capped(self) -> list[int]:
        return capped(self.system, self.evaluation)

    @cached_property
    def _actions(self) -> Ints:
        return self.evaluation.policy.actions.reshape(self.evaluation.mdp.lattice.shape)

    def notes(self) -> list[str]:
        reached = [
            f"The stock of product {self.system.names[k]} reaches truncation.upper, so the optimal policy "
            "may hold more. Raise it."
            for k in self._capped
        ]
        unseen = [
            f"The hedging point of product {self.system.names[k]} is at the top of the box, and the true one "
            "may be higher. The stock is there too rarely for that to move the cost."
            for k in resting_at_top(self.system, self.evaluation)
        ]
        return reached or [*super().notes(), *unseen]

    @cached_property
    def trusted_region(self) -> Region | None:
        """The least and greatest value of each x_i between which the walls do not change the policy."""
        if self._capped:
            return None
        grid = self.evaluation.mdp.grid
        untrusted = self.untrusted()
        for product, x in zip(self.system.products, grid.mesh(), strict=True):
            untrusted |= grid.flat((x == x.min()) & (product.demand_rate > 0))
        at_top = resting_at_top(self.system, self.evaluation)
        for k in at_top:
            untrusted |= grid.flat(grid.mesh()[k] > grid.axes[k][-1] // 2)
        barred, centre = np.array(grid.at(np.flatnonzero(untrusted))), self.hedging_point
        return trusted_box(grid, self.evaluation.occupation, barred, (0,) * len(centre) if at_top else centre)

    def _thresholds(self, axis: int, stops: Any) -> dict[int, int]:
        """For two products: at each trusted level of the other, the least x on `axis` where `stops`."""
        if len(self.system.products) != 2 or self.trusted_region is None:
            return {}
        grid, region = self.evaluation.mdp.grid, self.trusted_region
        (first, last), (low, high) = region[axis], region[1 - axis]
        table = np.moveaxis(stops, axis, 1)
        own, other = grid.axes[axis][0], grid.axes[1 - axis][0]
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
        x = self.evaluation.mdp.lattice.mesh()[high]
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
        evaluation, columns = self.evaluation, ["product", *(name.replace("_", " ") for name in COLUMNS)]
        reads = [evaluation.total if name.endswith("cost") else evaluation.mean for name in COLUMNS]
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
            "trusted_region": region_facts(self.trusted_region),
        }

    def blocks(self) -> list[Block]:
        policy = describe(self.evaluation, self.trusted, self.hedging_point, self._line())
        return [policy, self.trust_sentence(), self.service()]

    def _line(self) -> tuple[int, int] | None:
        level = self.switching_line
        return None if level is None else (self.system.by_priority[0], level)

    def drawn_region(self) -> Region:
        return self.trusted_region or tuple((axis[0], axis[-1]) for axis in self.evaluation.mdp.grid.axes)

    def panel(self) -> Panel:
        point, reach = self.hedging_point, max(10, 3 * max(self.hedging_point) // 2)
        region = self.drawn_region()
        axes = [
            np.arange(max(low, -reach), min(high, z + reach // 2) + 1) if k < 2 else np.array([z])
            for k, (z, (low, high)) in enumerate(zip(point, region, strict=True))
        ]
        labels = [f"x{k}: stock of product {name}" for k, name in enumerate(self.system.names, 1)]
        return Panel.through(self.evaluation.mdp.lattice, axes, labels)

    def policy_charts(self) -> list[Chart]:
        system, point, panel = self.system, self.hedging_point, self.panel()
        labels = ["idle", *(f"make {name}" for name in system.names)]
        (chart,) = policy_charts(Decision.of(self.evaluation.policy, labels), [panel])
        y: Any = point[1] if len(point) > 1 else "idle"
        series = [*chart.series, Series(f"hedging point {show(point)}", [point[0]], [y], "star")]
        if len(point) == 2 and system.criterion.has_gain and not self.is_constrained:
            high, level = system.by_priority[0], closed_forms.switching_line(*system.products)
            across, along = [level - 0.5] * 2, [panel.scales[1 - high].values[0] - 0.5, -0.5]
            x, y = (across, along) if high == 0 else (along, across)
            series.append(Series(f"Theorem 1: x{high + 1} = {level}", x, y, "dashed"))
        return [replace(chart, series=series)]

    def quantities(self) -> list[Quantity]:
        hedging = attrgetter("hedging_point")
        if not self.system.criterion.has_gain or self.is_constrained or self.trusted_region is None:
            return [Quantity("hedging point", hedging)]
        if len(self.system.products) == 1:
            level, tied = _rounded(closed_forms.base_stock_level(self.system.products[0]))
            cost = closed_forms.base_stock_cost(self.system.products[0])
            slack = self.error_estimate + 2 * self.tolerance * cost
            return [
                Quantity("cost without truncation", attrgetter("cost"), cost, slack),
                Quantity("hedging point", hedging, (level,), tied=(tied,)),
            ]
        rows = [Quantity("hedging point", hedging)]
        if len(self.system.products) == 2 and self.line_levels:
            level, tied = _rounded(closed_forms.switching_level(*self.system.products))
            line = attrgetter("switching_line")
            rows.append(Quantity("switching line (Theorem 1)", line, level, tied=tied))
            if level == tied:
                zero = closed_forms.line_is_zero(*self.system.products)
                rows.append(Quantity("line at zero (Corollary 3)", lambda r: line(r) == 0, zero))
                rows += self._myopic_lines(level)
        return rows

    def _myopic_lines(self, optimal: int) -> list[Quantity]:
        """Lemma 3: looking a sojourn time ahead gives the optimal line. A service time gives a lower one."""
        service = closed_forms.service_time_line(*self.system.products)
        return [
            Quantity(
                "sojourn-time myopic line (Lemma 3)", chain=myopic_line(self.system, "sojourn"), exact=optimal
            ),
            Quantity("service-time myopic line", chain=myopic_line(self.system, "service"), exact=service),
        ]


def _rounded(level: float) -> tuple[int, int]:
    """The floor of a closed-form level, and the level that ties with it if it is all but whole."""
    return floor(level + 1e-6), max(0, floor(level - 1e-6))

"""A plan as users hold it: the priority list, what it costs, and how far that is from the best."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby
from math import inf
from typing import Any

from lpmdp.mdp.model import measure_name
from lpmdp.presentation import Block, Chart, Section, Series, Table, gap_between
from lpmdp.rules.index import PriorityList
from lpmdp.simulation.sampling import Estimate
from lpmdp.systems.backorder.planner.bound import Bound, lower_bound
from lpmdp.views.presentable import Presentable

INSTRUCTIONS = (
    "A product's level is its stock, or minus its backlog. Of the products below their base stock, make the "
    "one whose level gives it the lowest priority number. Look again after every demand and every finished "
    "unit, and switch at once. Rest when every product is at its base stock."
)


ASSUMPTIONS = (
    "demand is Poisson, one unit at a time",
    "production times are exponential",
    "the machine may interrupt a unit and resume it later (preemption)",
    "there are no set-up times or set-up costs",
)


@dataclass(frozen=True, eq=False, repr=False)
class Plan(Presentable):
    """Base stocks and priorities for a backorder model. Lists are in the order of its products."""

    model: Any
    """The `Backorder` model, without any truncation."""
    policy: PriorityList
    """Index it by a state for the product to make. `simulate`, `evaluate` and `compare` take it as a rule."""
    estimates: Mapping[str, Estimate]
    """The "cost", each measure, and the "changeovers"."""
    effort: float
    optimum: Estimate | None
    """The optimal cost and its estimated error, if it was within reach. `estimates` are then exact too."""
    notes: tuple[str, ...] = ()
    rule = "priority-list"
    passed = True
    """The search raises the stocks until no target is missed."""

    @property
    def cost(self) -> float:
        return self.estimates["cost"].mean

    @property
    def half_width(self) -> float:
        """Of the cost's 95% confidence interval or, for an exact cost, its estimated error."""
        return self.estimates["cost"].half_width

    @property
    def changeovers(self) -> float:
        """How often, per unit time, the machine starts on another product than its last. It is simulated."""
        return self.estimates["changeovers"].mean

    @cached_property
    def bound(self) -> Bound:
        return lower_bound(self.model, self.policy, self.effort)

    @property
    def proved_bound(self) -> float:
        """No policy that meets the targets costs less. Beside an optimum it is computed only if asked for."""
        return self.bound.value

    @property
    def lower_bound(self) -> float:
        """`proved_bound` or, if the optimum is known, an estimate: the optimum less its estimated error."""
        return self.optimum.interval[0] if self.optimum else self.proved_bound

    @property
    def gap(self) -> float:
        """The cost's excess over `lower_bound`, in percent."""
        return gap_between(self.cost, self.lower_bound)

    @property
    def base_stocks(self) -> list[int]:
        return list(self.policy.base_stocks)

    @property
    def fill_rates(self) -> list[float]:
        return [estimate.mean for estimate in self._by_product("fill_rate")]

    @property
    def fill_rate_half_widths(self) -> list[float]:
        return [estimate.half_width for estimate in self._by_product("fill_rate")]

    def _by_product(self, measure: str) -> list[Estimate]:
        return [self.estimates[measure_name(measure, name)] for name in self.model.names]

    def _priorities(self) -> list[list[int]]:
        """For each product, its priority when backlogged, at 0, at 1, ... Adjacent lines share a number."""
        numbers: list[list[int]] = [[] for _ in self.model.names]
        for number, (k, lines) in enumerate(groupby(self.policy.order), 1):
            numbers[k] += [number for _ in lines]
        return numbers

    def service(self) -> Table:
        """A row for each product: its stock, its service and its costs."""
        products = self.model.products
        stocks = [estimate.mean for estimate in self._by_product("mean_stock")]
        backlogs = [estimate.mean for estimate in self._by_product("mean_backlog")]
        columns: dict[str, Any] = {
            "product": self.model.names,
            "base stock": self.base_stocks,
            "target": [target or None for target in self.model.targets],
            "fill rate": self.fill_rates,
            "half width": self.fill_rate_half_widths,
            "mean stock": stocks,
            "mean backlog": backlogs,
            "holding cost": [p.holding_cost * stock for p, stock in zip(products, stocks, strict=True)],
            "backorder cost": [p.backorder_cost * owed for p, owed in zip(products, backlogs, strict=True)],
        }
        rows = list(zip(*columns.values(), strict=True))
        return Table("Service and cost by product", list(columns), rows, digits=4)

    def table(self) -> Table:
        """The whole plan, with a row for each product: `service`, then its priority at each level."""
        service, width = self.service(), max(self.base_stocks) + 1
        levels = ["priority if backlogged", *(f"priority at {x}" for x in range(width - 1))]
        rows = [
            [*row, *own, *[None] * (width - len(own))]
            for row, own in zip(service.rows, self._priorities(), strict=True)
        ]
        return Table("Plan", [*service.columns, *levels], rows)

    def to_dict(self) -> dict[str, Any]:
        """The keys of `--json`."""
        keys = ("cost", "half_width", "lower_bound", "gap", "rule", "base_stocks", "fill_rates")
        return {
            **{key: getattr(self, key) for key in (*keys, "fill_rate_half_widths")},
            "optimum": self.optimum and self.optimum.mean,
            "basis": "exact" if self.optimum else "simulated",
            "lower_bound_basis": "estimated" if self.optimum else "proved",
            "changeovers": self.changeovers,
            "changeovers_half_width": self.estimates["changeovers"].half_width,
            "assumptions": list(ASSUMPTIONS),
            "priorities": self._priorities(),
            "products": self.service().records(),
            "notes": list(self.notes),
        }

    def saved(self) -> dict[str, Any]:
        """The plan as data, for which `to_dict` is enough."""
        return self.to_dict()

    def _summary(self) -> str:
        if self.optimum:
            return (
                f"The plan costs {self.cost:.6g} per unit time, by exact evaluation.\n"
                f"That is {gap_between(self.cost, self.optimum.mean):z.2f}% above the optimum, "
                f"{self.optimum.mean:.6g}, whose policy `lpmdp solve` gives state by state."
            )
        cost = f"The plan costs {self.cost:.5g} +- {self.half_width:.2g} per unit time (simulated, 95%)."
        if self.gap == inf:
            return f"{cost}\nNo bound above 0 was proved, so its distance from the optimum is unknown."
        meeting = " that meets the targets" if any(self.model.targets) else ""
        proved = f"No policy{meeting} costs less than {self.bound}"
        most = gap_between(self.cost + self.half_width, self.lower_bound)
        return (
            f"{cost}\n{proved}, so the plan is at most {self.gap:z.1f}% above the optimum "
            f"({most:z.1f}% at the top of its interval)."
        )

    def _assumptions(self) -> str:
        *most, last = ASSUMPTIONS
        text = f"The plan assumes that {'; '.join(most)}; and {last}."
        if not self.changeovers:
            return text
        return (
            f"{text}\nIt makes {self.changeovers:.3g} +- {self.estimates['changeovers'].half_width:.1g} "
            "changeovers per "
            "unit time (simulated, 95%). If they take time or money, the plan will do worse than it says."
        )

    def _instructions(self) -> list[Block]:
        rows = list(zip(self.model.names, self.base_stocks, map(_spans, self._priorities()), strict=True))
        return [INSTRUCTIONS, Table("What to make", ("product", "base stock", "level: priority"), rows)]

    def _service(self) -> Table:
        """Without the columns that say nothing."""
        table = self.service()
        hidden = {"base stock", "half width" if self.optimum else ""}
        shown = [
            k for k, name in enumerate(table.columns) if name not in hidden and any(r[k] for r in table.rows)
        ]
        rows = [[_rounded(row[k], table.columns[k]) for k in shown] for row in table.rows]
        return Table(table.title, [table.columns[k] for k in shown], rows, table.digits)

    def blocks(self) -> list[Block]:
        notes = (f"Note: {note}" for note in self.notes)
        return [self._summary(), *self._instructions(), self._service(), self._assumptions(), *notes]

    def charts(self) -> list[Chart]:
        records, names = self.service().records(), self.model.names
        bars = {
            "Base stocks": ("units", self.base_stocks),
            "Cost by product": ("cost rate", [r["holding_cost"] + r["backorder_cost"] for r in records]),
            "Service": ("demand not met from stock (%)", [100 * (1 - rate) for rate in self.fill_rates]),
        }
        return [
            Chart(title, unit, "product", [Series("", values, names, "bars")])
            for title, (unit, values) in bars.items()
        ]

    def sections(self) -> list[Section]:
        """The plan as the parts of a page."""
        stocks, *others = self.charts()
        levels = {"this plan": self.cost, "optimum": self.optimum and self.optimum.mean}
        known = {name: cost for name, cost in {**levels, "proved bound": self.proved_bound}.items() if cost}
        gap = Chart("The gap", "cost rate", "", [Series("", list(known.values()), list(known), "bars")])
        notes = (f"Note: {note}" for note in self.notes)
        return [
            Section("Cost and gap", [self._summary(), self.bound.provenance(), *notes], [gap]),
            Section("Assumptions", [self._assumptions()]),
            Section("Stocks and priorities", self._instructions(), [stocks]),
            Section("Service and cost by product", [self._service()], others),
            Section("Model", self.model.blocks()),
        ]

    def __repr__(self) -> str:
        return f"<Plan: cost {self.estimates['cost']}, gap {self.gap:z.1f}%>"


def _spans(priorities: list[int]) -> str:
    """Such as "<0: 3, 0: 14, 1 to 3: 25"."""
    parts, first = [], -1
    for number, lines in groupby(priorities):
        last = first + len(list(lines)) - 1
        levels = f"<{last + 1}" if first < 0 else f"{first}" if first == last else f"{first} to {last}"
        parts.append(f"{levels}: {number}")
        first = last + 1
    return ", ".join(parts)


def _rounded(value: Any, column: str) -> Any:
    return float(f"{value:.2g}") if column == "half width" else value

"""A table under side constraints. Each is read as: the expected m_k is at most b_k.

At prices p >= 0, a policy that meets them costs at least the optimum of c + p . m, less p . b. From above,
the optimum is bounded by the cost of a mixture of policies that is shown to meet them.
"""

from collections.abc import Sequence
from fractions import Fraction
from typing import Any, NamedTuple

from .common import Bounds, Malformed, fields, number, require
from .tables import FiniteModel, optimum_bound, policy_bound, read_table

TIMING = ("probability", "rate", "duration")


class ConstrainedTable(NamedTuple):
    instance: dict[str, Any]
    """Without its constraints."""
    table: FiniteModel
    measures: list[FiniteModel]
    """For each constraint, the table with m in place of its cost."""
    limits: list[Fraction]
    """Each constraint's b."""

    def priced(self, prices: Sequence[Fraction]) -> FiniteModel:
        """The table with the costs c + p . m."""
        menus = self.table.menus
        for price, measure in zip(prices, self.measures, strict=True):
            menus = [
                [pair._replace(cost=pair.cost + price * m.cost) for pair, m in zip(menu, own, strict=True)]
                for menu, own in zip(menus, measure.menus, strict=True)
            ]
        return self.table._replace(menus=menus)

    def lower_bound(self, prices: Sequence[Fraction], part: dict[str, Any]) -> Fraction:
        require(len(prices) == len(self.limits), "there is not one price for each constraint")
        require(all(price >= 0 for price in prices), "a price is negative")
        refund = sum(price * limit for price, limit in zip(prices, self.limits, strict=True))
        return optimum_bound(self.priced(prices), self.instance, part) - refund

    def policy_bounds(self, member: dict[str, Any]) -> list[Fraction]:
        """Upper bounds on one policy's cost, and then on each of its measures."""
        tables, parts = [self.table, *self.measures], [member["cost"], *member["measures"]]
        require(len(parts) == len(tables), "a policy does not have values for each constraint")
        return [
            policy_bound(table, self.instance, part | {"policy": member["policy"]})
            for table, part in zip(tables, parts, strict=True)
        ]

    def upper_bound(self, mixture: list[dict[str, Any]]) -> Fraction:
        shares = [number(member["share"]) for member in mixture]
        require(all(share >= 0 for share in shares), "a share of the mixture is negative")
        require(sum(shares) == 1, "the shares of the mixture do not sum to 1")
        cost, *means = (
            sum((share * bound for share, bound in zip(shares, bounds, strict=True)), Fraction(0))
            for bounds in zip(*map(self.policy_bounds, mixture), strict=True)
        )
        for k, (mean, limit) in enumerate(zip(means, self.limits, strict=True), 1):
            require(mean <= limit, f"the mixture is not shown to meet constraint {k}")
        return cost


def read_side(constraint: dict[str, Any]) -> tuple[int, Fraction]:
    """1 for an upper limit or -1 for a lower one, and the limit as it is stated."""
    fields(constraint, optional="measure at_most at_least total column cells")
    if ("at_most" in constraint) == ("at_least" in constraint) or constraint.get("total", True) is not True:
        raise Malformed("a constraint's keys do not make one bound")
    side, key = (1, "at_most") if "at_most" in constraint else (-1, "at_least")
    return side, number(constraint[key])


def read_measure(instance: dict[str, Any], table: FiniteModel, constraint: dict[str, Any]) -> FiniteModel:
    """The constraint's cells are read as the table's cost would be, and scaled so that their cost is m."""
    if constraint["column"] not in ("cost", "cost_rate"):
        raise Malformed("a measure is read neither as cost nor as cost_rate")
    if ("total" in instance or "stages" in instance or not table.discount) and ("total" in constraint) != (
        "total" in instance or "stages" in instance
    ):
        raise Malformed("a constraint does not fit the criterion")
    kept = [k for k, name in enumerate(instance["columns"]) if k < 3 or name in TIMING]
    columns = [*(instance["columns"][k] for k in kept), constraint["column"]]
    lines = zip(instance["rows"], constraint["cells"], strict=True)
    rows = [[*(row[k] for k in kept), cell] for row, cell in lines]
    # A discounted mean is alpha times the discounted total.
    factor = read_side(constraint)[0] * (1 if "total" in constraint else table.discount or 1)
    menus = []
    for menu, own in zip(
        table.menus, read_table(instance | {"columns": columns, "rows": rows}).menus, strict=True
    ):
        has_ended = "total" in instance and not any(pair.cost or pair.moves for pair in menu)
        menus.append([pair._replace(cost=pair.cost * (0 if has_ended else factor)) for pair in own])
    return table._replace(menus=menus, terminal=[Fraction(0)] * len(table.terminal))


def read_constrained(instance: dict[str, Any]) -> ConstrainedTable:
    plain = {key: value for key, value in instance.items() if key != "constraints"}
    table, constraints = read_table(plain), instance["constraints"]
    measures = [read_measure(plain, table, constraint) for constraint in constraints]
    return ConstrainedTable(plain, table, measures, [side * b for side, b in map(read_side, constraints)])


def constrained_bounds(certificate: dict[str, Any]) -> Bounds:
    model = read_constrained(certificate["instance"])
    lower = model.lower_bound([number(price) for price in certificate["prices"]], certificate["priced"])
    upper = model.upper_bound(certificate["mixture"])
    return (lower, upper) if model.table.sign > 0 else (-upper, -lower)


def described(constraint: dict[str, Any]) -> str:
    side, limit = read_side(constraint)
    name = "".join(filter(str.isprintable, constraint["measure"]))
    return f"{name:.60} at {'most' if side > 0 else 'least'} {float(limit):.15g}"

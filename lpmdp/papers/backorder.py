"""Table 1 and Figure 2 of de Véricourt, Karaesmen and Dallery."""

from dataclasses import replace

from lpmdp.papers import Reproduction
from lpmdp.presentation import Table
from lpmdp.solving.solve import solve
from lpmdp.systems.backorder import closed_forms
from lpmdp.systems.backorder.system import Backorder

KEYS = ("demand_rate", "production_rate", "holding_cost", "backorder_cost")
TABLE_1 = [
    ((0.4, 1, 1, 50), (0.4, 1, 1, 25), 0),
    ((0.4, 1, 1, 50), (0.4, 1, 1, 5), 2),
    ((0.6, 1, 10, 200), (0.1, 1, 0.25, 5), 5),
    ((1.2, 2, 1, 50), (0.1, 1, 1, 20), 3),
]
"""(lambda, mu, h, b) of each product, and the printed switching line."""


def case(number: int) -> Backorder:
    """A case of Table 1, numbered from 1."""
    return Backorder.from_dict(
        {"products": [dict(zip(KEYS, p, strict=True)) for p in TABLE_1[number - 1][:2]]}
    )


def reproduce() -> Reproduction:
    """Table 1 and Figure 2."""
    rows, figures = [], {}
    for number, (first, second, printed) in enumerate(TABLE_1, 1):
        solution = solve(model := case(number))
        lines = (
            printed,
            closed_forms.switching_line(*model.products),
            solution.reading.facts()["switching_line"],
        )
        rows.append([number, first, second, *lines, solution.hedging_point, solution.cost])
        figures[f"backorder-figure-2-case-{number}"] = [
            replace(solution.charts()[0], title=f"Figure 2, case {number}")
        ]
    columns = [
        "case",
        "product 1",
        "product 2",
        "printed line",
        "formula line",
        "LP line",
        "hedging point",
        "cost",
    ]
    title = "de Véricourt, Karaesmen and Dallery, Table 1. A product is (lambda, mu, h, b)"
    return Reproduction([Table(title, columns, rows, digits=10)], figures)

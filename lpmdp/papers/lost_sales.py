"""The tables and figures of Murti's thesis. The two CSV files beside this one hold the printed values."""

import csv
from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from importlib.resources import files
from math import ceil
from typing import Any

import numpy as np
from scipy.sparse import block_array, csr_array

from lpmdp.analysis.compare import compare
from lpmdp.dp.evaluation import evaluate
from lpmdp.dp.policy_iteration import policy_iteration
from lpmdp.errors import InputError
from lpmdp.mdp.model import FiniteMDP, Hints
from lpmdp.mdp.policy import from_codes
from lpmdp.mdp.states import Labels
from lpmdp.papers import Reproduction
from lpmdp.presentation import Block, Chart, Series, Table
from lpmdp.solving.solve import solve
from lpmdp.systems.lost_sales import closed_forms
from lpmdp.systems.lost_sales.build import build
from lpmdp.systems.lost_sales.parameters import OrderLimit
from lpmdp.systems.lost_sales.rules import PROTECTED, by_priority
from lpmdp.systems.lost_sales.system import LostSales

CELLS = ("N_opt", "cost_opt", "N_approx", "cost_approx", "pct_off")
WALL = 80


def _printed(name: str) -> list[dict[str, str]]:
    return list(csv.DictReader(files(__package__).joinpath(name).read_text().splitlines()))


def _model(rate: float, arrivals: float, demand: float, costs: tuple[float, ...], **more: Any) -> LostSales:
    waiting, losing, holding = costs
    orders = {"arrival_rate": arrivals, "production_rate": rate, "waiting_cost": waiting}
    stock = {
        "demand_rate": demand,
        "production_rate": rate,
        "holding_cost": holding,
        "lost_sale_cost": losing,
    }
    return LostSales.from_dict({"orders": orders, "stock": stock, **more})


def at_intensity(a: float, m: float, m2: float, costs: tuple[float, ...] = (1, 1, 1)) -> LostSales:
    """Chapter 3's model. `costs` are (c, l, h), and the orders arrive at the rate that gives `a`."""
    return _model(1 / m, (1 - m / m2 / a) / m, 1 / m2, costs)


def case(name: str, base_stock: int | None = 10, discount_rate: float | None = 0.01) -> LostSales:
    """A case of Table 4.1, from "A1" to "B3"."""
    rate, arrivals = {"1": (0.55, 0.04), "2": (0.52, 0.07), "3": (0.5, 0.09)}[name[1]]
    costs = {"A": (1, 100, 2), "B": (1, 250, 4)}[name[0]]
    return _model(rate, arrivals, 0.4, costs, base_stock=base_stock, discount_rate=discount_rate)


def chapter_3() -> Iterator[tuple[dict[str, str], list[Any], list[str]]]:
    """Each printed row, its recomputed cells, and the names of the cells that differ."""
    for row in _printed("chapter3.csv"):
        a, m, m2, *costs = (float(row[key]) for key in ("a", "m", "m2", "c", "l", "h"))
        model = at_intensity(a, m, m2, tuple(costs))
        best = closed_forms.fifo(model, closed_forms.best_base_stock(model, least=1))
        cells: list[Any] = [best.base_stock, best.cost, None, None, None]
        try:
            if row["table"] <= "3.3":
                level = ceil(closed_forms.balanced_approximation(model, "printed"))
            else:
                # The thesis rounds to the nearest in Table 3.4, and up in the others.
                rounding = round if row["table"] == "3.4" else ceil
                level = rounding(closed_forms.high_demand_approximation(model))
        except InputError:
            pass  # Outside the approximation's conditions the thesis leaves the cells blank too.
        else:
            near = closed_forms.fifo(model, max(1, level))
            cells[2:] = near.base_stock, near.cost, 100 * (near.cost / best.cost - 1)
        yield row, cells, _differing(row, cells)


def _differing(row: dict[str, str], cells: list[Any]) -> list[str]:
    """The printed cells that rounding to two decimals does not explain."""
    accepted = {key: [cell] for key, cell in zip(CELLS, cells, strict=True) if row[key]}
    if "pct_off" in accepted:
        accepted["pct_off"].append(100 * (round(cells[3], 2) / round(cells[1], 2) - 1))
    slack = dict.fromkeys(CELLS, 0.005) | {"pct_off": 0.006}
    return [
        key for key, values in accepted.items() if all(abs(float(row[key]) - v) > slack[key] for v in values)
    ]


def as_printed(model: LostSales) -> FiniteMDP:
    """Chapter 4's equations as they stand.

    Equation 4.6 lacks the self-loop mu V(0, 0), which kills the process at rate mu in the start state. An
    order that finds 80 waiting is dropped, at cost c.
    """
    assert model.base_stock is not None
    mdp = build(model, model.base_stock, OrderLimit(orders=WALL))
    killing = csr_array(np.where(mdp.owners == mdp.start, model.orders.production_rate, 0.0)[:, None])
    at_wall = mdp.grid.flat(mdp.grid.mesh()[0] == WALL)
    dropping = np.where(at_wall[mdp.owners], model.orders.arrival_rate, 0.0)
    return replace(
        mdp,
        states=Labels([*mdp.states, "killed"]),
        offsets=np.append(mdp.offsets, len(mdp.cost) + 1),
        actions=np.append(mdp.actions, 0),
        transitions=block_array([[mdp.transitions, killing], [None, csr_array((1, 1))]], format="csr"),
        cost=np.append(mdp.cost + dropping * model.orders.waiting_cost, 0.0),
        measures={},
        hints=Hints(),
    )


@cache
def efficiencies(name: str, base_stock: int) -> dict[str, list[tuple[Any, Any]]]:
    """From the "origin" and the "worst" state, for each policy: by the printed equations, and corrected."""
    model = case(name, base_stock)
    mdp, grid = as_printed(model), build(model, base_stock, OrderLimit(orders=WALL)).grid
    best, corrected = policy_iteration(mdp, 1e-8).values[:-1], compare(model, list(PROTECTED))
    found: dict[str, list[tuple[Any, Any]]] = {"origin": [], "worst": []}
    for rule in PROTECTED:
        policy = from_codes(mdp, np.append(by_priority(rule, base_stock, grid.mesh()).likeliest, 0))
        ratios = 100 * best / evaluate(policy).values[:-1]
        found["origin"].append((float(ratios[mdp.start]), corrected[rule].efficiency))
        found["worst"].append((float(ratios.min()), corrected[rule].worst_efficiency))
    return found


def chapter_4() -> Iterator[list[Any]]:
    """A row for each printed efficiency, with its values by the printed and the corrected equations."""
    for row in sorted(_printed("chapter4.csv"), key=lambda row: row["table"]):
        top = int(row["base_stock"])
        for k, computed in enumerate(efficiencies(row["case"], top)[row["start"]], 1):
            erratum = "fits no stated model" if k == 4 else "equation 4.6"
            yield [
                row["table"],
                row["case"],
                top,
                row["start"],
                k,
                float(row[f"policy{k}"]),
                *computed,
                erratum,
            ]


def _chapter_3_tables() -> list[Block]:
    tables: dict[str, list[list[Any]]] = {}
    for row, cells, differing in chapter_3():
        shown = [round(cell, 2) if isinstance(cell, float) else cell for cell in cells]
        for source, values in (
            ("printed", [float(row[k]) if row[k] else None for k in CELLS]),
            ("recomputed", shown),
        ):
            marks = ", ".join(differing) if source == "printed" else ""
            parameters = [float(row[key]) for key in ("a", "c", "l", "h")]
            title = f"Table {row['table']}: m = {row['m']}, m2 = {row['m2']}"
            tables.setdefault(title, []).append([*parameters, source, *values, marks])
    return [
        Table(title, ["a", "c", "l", "h", "source", *CELLS, "errata"], rows) for title, rows in tables.items()
    ]


def _figures() -> dict[str, list[Chart]]:
    figures, intensities = {}, np.linspace(0.02, 3, 150)
    for number, field, symbol in (("2-1", "waiting_orders", "E[N0]"), ("2-2", "replenishments", "E[N1]")):
        models = [at_intensity(a, 0.01, 1) for a in intensities]
        series = [
            Series(
                f"N = {top}", intensities, [getattr(closed_forms.fifo(model, top), field) for model in models]
            )
            for top in (5, 30, 100)
        ]
        figures[number] = Chart(f"Figure {number}: m = 0.01, m2 = 1", "a", symbol, series)
    fill = np.linspace(0.5, 0.99, 99)
    for number, ratio, label, curve in (
        ("3-3", 0.01, "0.2 ln(1 / (1 - beta))", -0.2 * np.log1p(-fill)),
        ("3-4", 0.01, "0.2152 ln(1 / (1 - beta))", -0.2152 * np.log1p(-fill)),
        ("3-5", 0.99, "1 / (1 - beta)", 1 / (1 - fill)),
        ("3-6", 0.99, "0.8 / (1 - beta)", 0.8 / (1 - fill)),
    ):
        exact = Series("exact", fill, [closed_forms.unrounded_level(ratio, target) for target in fill])
        series = [exact, Series(label, fill, curve, "dashed")]
        figures[number] = Chart(
            f"Figure {number}: m / m2 = {ratio}", "fill rate beta", "base stock N", series
        )
    for number, name in (("4-1", "A1"), ("4-2", "A3")):
        figures[number] = replace(
            solve(case(name)).charts()[0], title=f"Figure {number}, corrected: case {name}"
        )
    return {f"lost-sales-figure-{number}": [chart] for number, chart in figures.items()}


def reproduce() -> Reproduction:
    """The tables of chapters 3 and 4, and the figures."""
    columns = [
        "table",
        "case",
        "N",
        "start",
        "policy",
        "printed",
        "equations as printed",
        "corrected",
        "erratum",
    ]
    return Reproduction(
        [
            "Murti, chapter 3: the best base stock under FIFO, and its approximation.\n"
            "The last column names the printed cells that a recomputation does not confirm.",
            *_chapter_3_tables(),
            Table(
                "Tables 4.2 to 4.7: efficiency of each policy, in percent",
                columns,
                list(chapter_4()),
                digits=5,
            ),
            "Equation 4.6 lacks the term mu V(0, 0), and the tables were computed without it.",
        ],
        _figures(),
    )

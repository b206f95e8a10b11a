"""The published optima of the catalogue's models, beside lpmdp's."""

from collections.abc import Iterable
from itertools import product
from typing import Any

from lpmdp import progress
from lpmdp.base.system import System
from lpmdp.files.instances import load
from lpmdp.grading.evaluate import evaluate
from lpmdp.papers import Reproduction, variants
from lpmdp.presentation import Table
from lpmdp.solving.solution import Solution
from lpmdp.solving.solve import solve

TOLERANCE = 1e-5
"""The papers print at most five digits."""
CRISS_CROSS = {0.3: {1.5: 0.671, 1.0: 0.843}, 0.6: {1.5: 2.084, 1.0: 2.829}, 0.9: {1.5: 9.970, 1.0: 15.228}}
"""The optimum, by the arrival rate and the third queue's service rate."""
LOST_SALES = {
    ("poisson", 4): ((4.04, 4.16), (4.40, 4.64), (4.60, 4.98), (4.73, 5.20)),
    ("poisson", 39): ((7.84, 7.86), (9.11, 9.19), (10.04, 10.22), (10.79, 11.06)),
    ("geometric", 39): ((23.87, 24.00), (26.21, 26.55), (27.96, 28.51), (29.36, 30.12)),
}
"""The optimum and the best base stock's cost at lead times 1 to 4, by the demand's law and the penalty."""
DUAL_SOURCING = {2: {5: 16.771, 10: 19.734, 20: 22.825}, 3: {5: 16.878, 10: 20.343, 20: 24.297}}
"""The optimum, by the slow lead time and the premium."""
FIXED_COST = {10: ((6, 40), 35.022), 25: ((19, 56), 54.262)}
"""The best (s, S) and its cost, by the mean demand."""
COMPARED = ("published", "lpmdp", "error estimate", "states")


def solved(model: System, tolerance: float = TOLERANCE) -> Solution:
    return solve(model, method="pi", tolerance=tolerance)


def beside(published: float, solution: Solution) -> list[Any]:
    """The cells under `COMPARED`."""
    return [published, solution.cost, float(f"{solution.error_estimate:.1g}"), solution.states]


def criss_cross(cases: Iterable[tuple[float, float, float]]) -> Table:
    """A case is the arrival rate, the third queue's service rate and the tolerance."""
    rows = [
        [
            arrival,
            rate,
            *beside(CRISS_CROSS[arrival][rate], solved(variants.criss_cross(arrival, rate), tolerance)),
        ]
        for arrival, rate, tolerance in cases
    ]
    title = "criss-cross. Dai and Gluzman, Queueing network controls via deep reinforcement learning"
    return Table(title, ("arrival", "third rate", *COMPARED), rows)


def lost_sales(lead_times: Iterable[int]) -> Table:
    rows = []
    for lead_time in lead_times:
        for (law, penalty), published in LOST_SALES.items():
            optimum, base_stock = published[lead_time - 1]
            with progress.within(f"lead time {lead_time}, {law} demand, penalty {penalty}"):
                best = solved(variants.lost_sales(lead_time, law, penalty))
                whole = variants.lost_sales(lead_time, law, penalty, reduced=False)
                rule = evaluate(whole, "base_stock", tolerance=TOLERANCE)
            rows.append([lead_time, law, penalty, *beside(optimum, best), base_stock, rule.cost])
    title = "lead-time. Zipkin, Old and new methods for lost-sales inventory systems"
    return Table(
        title, ("lead time", "demand", "penalty", *COMPARED, "published base stock", "base stock"), rows
    )


def dual_sourcing(lead_times: Iterable[int]) -> Table:
    rows = [
        [lead_time, premium, *beside(published, solved(variants.dual_sourcing(lead_time, premium)))]
        for lead_time in lead_times
        for premium, published in DUAL_SOURCING[lead_time].items()
    ]
    title = (
        "dual-sourcing. Böttcher, Asikis and Fragkos, Control of dual-sourcing inventory systems using "
        "recurrent neural networks, as given in the authors' logs"
    )
    return Table(title, ("slow lead time", "premium", *COMPARED), rows)


def perishable(cases: Iterable[tuple[int, int, float, System]]) -> Table:
    """A case is the number of products, the shelf life, the published profit and the model."""
    rows = [[count, life, *beside(published, solved(model))] for count, life, published, model in cases]
    title = (
        "perishable. Hendrix and others, On computing optimal policies in perishable inventory control "
        "using value iteration, as given in Farrington's viso_jax"
    )
    return Table(title, ("products", "shelf life", *COMPARED), rows)


def fixed_cost() -> Table:
    rows = []
    for mean, (levels, published) in FIXED_COST.items():
        solution = solved(load("fixed-cost").with_parameters({"mean_demand": mean}))
        reorder = max(stock for (stock,), order in solution.policy.items() if order)
        found = reorder, reorder + solution.policy[(reorder,)]
        rows.append([mean, *beside(published, solution), levels, found])
    title = (
        "fixed-cost. Zheng and Federgruen, Finding optimal (s, S) policies is about as simple as evaluating "
        "a single policy, as given in stockpyl"
    )
    return Table(title, ("mean demand", *COMPARED, "published levels", "levels"), rows)


def reproduce() -> Reproduction:
    """The cases that take seconds."""
    tables = [
        criss_cross(product((0.3, 0.6), (1.5, 1.0), [TOLERANCE])),
        lost_sales((1, 2)),
        dual_sourcing((2, 3)),
        perishable([(1, 3, 2.40, load("perishable"))]),
        fixed_cost(),
    ]
    slow = "The larger cases take minutes: reproduce large-inventories, long-lead-times and heavy-traffic."
    return Reproduction([*tables, slow], {})

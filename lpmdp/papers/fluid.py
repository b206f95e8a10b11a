"""The example of section 6 of Veatch and Caramanis, and a backorder policy beside its fluid analogue."""

from dataclasses import replace

from lpmdp.papers import Reproduction, backorder
from lpmdp.presentation import Chart, Table
from lpmdp.solving.solve import solve
from lpmdp.systems.backorder.system import Backorder
from lpmdp.systems.fluid import closed_forms
from lpmdp.systems.fluid.system import Fluid

CLAIMS = {
    (7.0, 6.0): "necessary conditions hold, but not optimal",
    (4.0, 2.0): "optimal, though (29) fails",
    (2.3, 2.1): "sufficient conditions hold",
}


def example(first: float, second: float) -> Fluid:
    """The paper omits the failure and repair rates. Its claims hold when 0.08 < q <= 0.1."""
    keys = ("demand_rate", "holding_cost", "backorder_cost")
    parts = [dict(zip(keys, row, strict=True)) for row in ((2, 1, first), (4, 2, second))]
    return Fluid.one_machine(parts, [10, 10], failure_rate=0.09, repair_rate=0.91)


def analogue(queue: Backorder) -> Fluid:
    """The same demand, costs and mean capacity, from a machine that is down a tenth of the time.

    Repairs are as long as makes the variance of its workload equal to the queue's.
    """
    parts = [product.model_dump(exclude={"production_rate"}) for product in queue.products]
    variance = sum(2 * product.load / product.production_rate for product in queue.products)
    repair = 2 * 0.1 / variance
    return Fluid.one_machine(parts, [p.production_rate / 0.9 for p in queue.products], repair / 9, repair)


def reproduce() -> Reproduction:
    """The three examples of section 6, and a queue beside its fluid analogue."""
    rows, figures = [], dict[str, list[Chart]]()
    for number, (costs, claim) in enumerate(CLAIMS.items(), 1):
        solution, exact = solve(model := example(*costs)), closed_forms.zero_inventory(model)
        verdicts = ["yes" if holds else "no" for holds in (exact.necessary, exact.optimal, exact.sufficient)]
        rows.append([costs, claim, *verdicts, exact.cost, solution.cost, solution.hedging_point])
        figures[f"fluid-example-{number}"] = solution.charts()[:1]
    queue = backorder.case(2)
    sides = (("Backorder case 2", queue), ("Its fluid analogue", analogue(queue).replace(grid_states=60_000)))
    figures["fluid-analogue"] = [replace(solve(model).charts()[0], title=title) for title, model in sides]
    columns = [
        "backorder costs",
        "printed claim",
        "necessary",
        "optimal",
        "sufficient",
        "zero inventory cost",
    ]
    table = Table(
        "Veatch and Caramanis, section 6", [*columns, "optimal cost", "hedging point"], rows, digits=5
    )
    return Reproduction(
        [table, "Erratum: the paper omits the rates of failure and repair; these are 0.09 and 0.91."], figures
    )

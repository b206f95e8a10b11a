"""Lost sales at lead times for which only learned policies are published."""

from lpmdp import progress
from lpmdp.papers import Reproduction, variants
from lpmdp.presentation import Table
from lpmdp.solving.solve import optimum_of

CASES = ((4, 5), (4, 6), (4, 7), (19, 5), (19, 6))
"""Each is a penalty and a lead time."""
LEARNED = {(4, 6): 4.872, (4, 8): 4.951, (4, 10): 5.024, (19, 6): 9.648, (19, 8): 10.175, (19, 10): 10.574}


def reproduce() -> Reproduction:
    """The optimum wherever its states fit in 8 GB."""
    rows = []
    for penalty, lead_time in sorted({*CASES, *LEARNED}):
        own: list[object] = [None] * 3
        if (penalty, lead_time) in CASES:
            with progress.within(f"lead time {lead_time}, penalty {penalty}"):
                own = _solved(lead_time, penalty)
        rows.append([penalty, lead_time, LEARNED.get((penalty, lead_time)), *own])
    title = "Lost sales. Temizöz and others, Deep controlled learning for inventory control"
    note = (
        "Demand is Poisson with a mean of 5. The learned policies' costs are from the authors' logs. They "
        "are simulated, to about 0.2%, so one can lie just below the optimum."
    )
    columns = ("penalty", "lead time", "learned policy", "optimum", "error estimate", "states")
    return Reproduction([Table(title, columns, rows, digits=7), note], {})


def _solved(lead_time: int, penalty: float) -> list[object]:
    solution = optimum_of(variants.pipeline(lead_time, penalty), 1e-6)
    return [solution.cost, float(f"{solution.error_estimate:.1g}"), solution.states]

"""The criss-cross network at load 0.9, where a box decides the answer."""

from lpmdp.papers import Reproduction, catalogue, variants
from lpmdp.presentation import Table

ARRIVAL, THIRD_RATE, TOLERANCE = 0.9, 1.0, 1e-3
BOXES = ((30, 30, 30), (60, 60, 30), (100, 100, 30), (100, 100, 15), (100, 100, 10))


def boxes(sizes: tuple[tuple[int, int, int], ...] = BOXES) -> Table:
    solutions = (catalogue.solved(variants.criss_cross_in_box(ARRIVAL, THIRD_RATE, box)) for box in sizes)
    rows = [[box, solution.states, solution.cost] for box, solution in zip(sizes, solutions, strict=True)]
    title = "Third rate 1 in a box. A full queue 1 or 2 loses its arrivals, and a full queue 3 blocks queue 1"
    return Table(title, ("longest queues", "states", "optimum"), rows)


def reproduce() -> Reproduction:
    """The two published optima, and the optimum in several boxes."""
    free, boxed = catalogue.criss_cross([ARRIVAL], TOLERANCE), boxes()
    notes = [
        f"At third rate {row['third_rate']:g} the published {row['published']:g} is {abs(gap):.2g} from the "
        f"optimum without a box, whose estimated error is {row['error_estimate']:g}."
        for row in free.records()
        if abs(gap := row["published"] - row["lpmdp"]) > row["error_estimate"] + 5e-4
    ]
    costs = [row["optimum"] for row in boxed.records()]
    spread = f"The choice of a box moves the optimum between {min(costs):.5g} and {max(costs):.5g}."
    return Reproduction([free, *notes, boxed, spread], {})

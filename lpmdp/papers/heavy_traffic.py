"""The criss-cross network at load 0.9, where a box decides the answer."""

from lpmdp.papers import Reproduction, catalogue, variants
from lpmdp.presentation import Table

ARRIVAL, THIRD_RATE = 0.9, 1.0
BOXES = ((30, 30, 30), (60, 60, 30), (85, 85, 25), (85, 85, 15), (85, 85, 10))


def boxes() -> Table:
    solutions = (catalogue.solved(variants.criss_cross_in_box(ARRIVAL, THIRD_RATE, box)) for box in BOXES)
    rows = [[box, solution.states, solution.cost] for box, solution in zip(BOXES, solutions, strict=True)]
    title = "Third rate 1 in a box. A full queue 1 or 2 loses its arrivals, and a full queue 3 blocks queue 1"
    return Table(title, ("longest queues", "states", "optimum"), rows)


def reproduce() -> Reproduction:
    """The two published optima, and the optimum in several boxes."""
    free = catalogue.criss_cross([(ARRIVAL, 1.5, catalogue.TOLERANCE), (ARRIVAL, THIRD_RATE, 1e-3)])
    boxed = boxes()
    notes = [
        f"At third rate {row['third_rate']:g} the published {row['published']:g} is {abs(gap):.2g} from the "
        f"optimum without a box, whose estimated error is {row['error_estimate']:g}."
        for row in free.records()
        if abs(gap := row["published"] - row["lpmdp"]) > row["error_estimate"] + 5e-4
    ]
    costs = [row["optimum"] for row in boxed.records()]
    spread = f"The choice of a box moves the optimum between {min(costs):.5g} and {max(costs):.5g}."
    return Reproduction([free, *notes, boxed, spread], {})

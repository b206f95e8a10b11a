"""Whether a declared model is within reach of the exact methods, judged before any of them starts."""

from math import inf, log, prod
from typing import Any

from lpmdp.errors import InputError, TooLargeError
from lpmdp.mdp.numbering import distinct

# These decide only which method is tried.
WIDTH = 30
"""The values of a wide variable that a solve to 1e-8 is taken to need."""
MOST = 3_000_000
"""The most states, by that count."""
FEW_VISITED = 1500
"""A model is within reach if a short simulation that explores comes to no more states than this."""


def is_within_reach(system: Any, tolerance: float, margin: float = 1.0) -> bool:
    """`margin` multiplies the states that are allowed."""
    if system.truncation or system.criterion.ends:
        return True
    dynamics = system.dynamics
    try:
        dynamics.pairs(dynamics.start)
    except TooLargeError:
        return False
    except InputError:
        return True  # A solve says what is wrong.
    widest = max(WIDTH * log(tolerance) / log(1e-8), 10)
    spans = [
        inf if axis.low is None or axis.high is None else axis.high - axis.low + 1 for axis in dynamics.axes
    ]
    count = prod(min(span, widest) for span in spans)
    return count <= margin * MOST or _visited(system) <= FEW_VISITED


def _visited(system: Any) -> float:
    """The ranges say little where few of their combinations can occur."""
    from lpmdp.rules.features import squares
    from lpmdp.simulation.trials import Seeds
    from lpmdp.systems.declared.planner.fitting import explored, greedy_rule

    try:
        rule = greedy_rule(system.replace(constraints=[]), squares(system.dynamics))
        return len(distinct(explored(rule, Seeds(0), 20_000).astype(float))[0])
    except InputError:
        return inf

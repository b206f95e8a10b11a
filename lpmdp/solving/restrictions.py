"""A restriction to deterministic or monotone policies, as suites store it and benchmarks solve it."""

from collections.abc import Mapping, Sequence
from typing import Any

from lpmdp.base.system import System
from lpmdp.lp.loading import load_pyomo
from lpmdp.solving.solution import Solution
from lpmdp.solving.solve import solve

Restriction = Mapping[str, Any]
"""The arguments `deterministic` and `monotone` of `solve`. It is empty if any policy will do."""
Orders = Mapping[str, str | Sequence[str]]
ONLY_TEXTBOOK = "Only the textbook form can carry side constraints or a restriction, so others are left out."
SEARCH_GAP = 5e-7
"""Below the share within which an optimum counts as known."""


def restriction_of(deterministic: bool, monotone: Orders | None) -> Restriction:
    if not monotone:
        return {"deterministic": True} if deterministic else {}
    load_pyomo()
    from lpmdp.solving.changed.monotone import named_orders

    orders: dict[str, list[str]] = {}
    for decision, variable in named_orders(monotone):
        orders.setdefault(decision, []).append(variable)
    return {"monotone": orders}


def best_under(model: System, restriction: Restriction, tolerance: float | None = None) -> Solution:
    """The optimum or, if the search does not close its gap, the best policy found."""
    if not restriction:
        return solve(model, method="pi", tolerance=tolerance)
    return solve(model, tolerance=tolerance or SEARCH_GAP, **restriction)

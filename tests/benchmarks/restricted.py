"""Deterministic and monotone policies of the catalogue's small models, each under one binding constraint."""

import time

import lpmdp
from tests.benchmarks.measuring import table

CASES = {
    "admission": ("waiting", "at_most", 1.7, "door", "jobs"),
    "assemble-to-order": ("lost_sales", "at_most", 4, "run[frame]", "stock[frame]"),
    "backorder-one-product": ("fill_rate[1]", "at_least", 0.95, "action", "x1"),
    "breakdowns": ("fill_rate", "at_least", 0.95, "run", "stock"),
    "car-rental": ("moving", "at_most", 0.5, "move", "first"),
    "changeover": ("on_decision_cost", "at_most", 1.2, "run", "a"),
    "commute": ("fare", "at_most", 3, "action", "state"),
    "dual-sourcing": ("expediting", "at_most", 3, "fast", "stock"),
    "fixed-cost": ("backorders", "at_most", 1.5, "order", "stock"),
    "fleet": ("wages", "at_most", 2, "mend[3]", "count[3]"),
    "lead-time": ("lost_sales", "at_most", 1.5, "order", "stock"),
    "lost-sales-best-stock": ("waiting_orders", "at_most", 0.4, "action", "orders"),
    "modulated-demand": ("backorders", "at_most", 0.5, "order", "stock"),
    "multi-product": ("holding", "at_most", 5, "make", "a"),
    "rationing": ("holding", "at_most", 4, "run", "stock"),
    "replacement": ("purchases", "at_most", 0.2, "action", "state"),
    "serial": ("backorders", "at_most", 0.4, "receive[0]", "stock[0]"),
}
"""The constraint's measure, side and bound; then the decision that must be monotone, and its variable."""


def _row(name, restriction):
    measure, side, bound, decision, variable = CASES[name]
    model = lpmdp.load(name).replace(constraints=[{"measure": measure, side: bound}])
    options = {restriction: True if restriction == "deterministic" else {decision: variable}}
    started = time.perf_counter()
    try:
        found = lpmdp.solve(model, **options)
    except lpmdp.SolveError as error:
        return name, restriction, "", time.perf_counter() - started, type(error).__name__, "", ""
    figures = f"{found.cost:.7g}", f"{found.restriction_price:.3g}", f"{found.solver_gap:.1e}"
    return name, restriction, found.states, time.perf_counter() - started, *figures


def restricted(*names):
    """The price is the cost of the restriction, and the gap is relative."""
    rows = (_row(name, own) for name in names or CASES for own in ("deterministic", "monotone"))
    table(("model", "restriction", "states", "seconds", "cost", "price", "gap"), rows)


BENCHMARKS = {"restricted": restricted}

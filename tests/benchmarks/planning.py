"""Plans for many products: their quality against known optima, and their time and memory."""

import time
from pathlib import Path

import lpmdp
from lpmdp.systems.backorder.planner.bound import lower_bound
from lpmdp.systems.backorder.planner.search import myopic_list, tuned_list
from tests.benchmarks.measuring import isolated, table, timed
from tests.support import backorder, random_plant

DATA = Path(__file__).parent.parent / "data"


def _equal_rates(demands, costs):
    return backorder(*((demand, 1, 1, cost) for demand, cost in zip(demands, costs, strict=True)))


KNOWN = {
    "3": (_equal_rates([0.8 / 3] * 3, (50, 25, 10)), 13.1309616),
    "4": (_equal_rates([0.2] * 4, (50, 25, 10, 5)), 11.4878396),
    "5": (_equal_rates([0.16] * 5, (50, 35, 25, 10, 5)), 12.5115),
}
"""Each with its optimum, from `solve` on a box. Five products take 10 GB."""


def against_optima(*names):
    """How much of the gap is the list's, and how much the bound's."""

    def row(name):
        model, optimum = KNOWN[name]
        priorities = tuned_list(model)
        bound = lower_bound(model, priorities).value
        cost = lpmdp.simulate(model, priorities, horizon=1e8).cost
        excess = f"{100 * (cost.mean / optimum - 1):.2f} +- {100 * cost.half_width / optimum:.2f}"
        return name, f"{optimum:.4f}", f"{bound:.4f}", f"{100 * (1 - bound / optimum):.2f}", cost, excess

    table(("products", "optimum", "bound", "% below", "list", "% above"), map(row, names or KNOWN))


def _plan(model):
    started = time.process_time()
    seconds, plan = timed(lambda: lpmdp.plan(model))
    figures = plan.estimates["cost"], plan.bound, f"{plan.gap:.1f}", f"{plan.bound.variables:,}"
    return *map(str, figures), seconds, time.process_time() - started


def plants(*names):
    """Twelve products with costs and with targets, and fifty at load 0.85."""
    models = {name: lpmdp.load(DATA / f"plant12-{name}.csv") for name in ("costs", "targets")}
    models["fifty"] = random_plant(0, 50, 0.85, 0.85)

    def row(name):
        figures, memory = isolated(_plan, models[name])
        return name, *figures, memory

    table(
        ("plant", "cost", "bound", "gap %", "variables", "seconds", "CPU s", "GB"), map(row, names or models)
    )


def bound_is_true(count="20"):
    """The bound against the exact optimum, on so many random models of each size. A third have targets.

    The effort is low, so that much of the time is spent in the tails.
    """

    def bound(model):
        return lower_bound(model, myopic_list(model, effort=0.1), effort=0.05).value

    def row(size):
        shares = []
        for seed in range(int(count)):
            model = random_plant(seed, size, {2: 0.9, 3: 0.7, 4: 0.5}[size])
            if seed % 3 == 2:
                model = model.with_parameters({"products.1.fill_rate": 0.98})
            optimum, proved = lpmdp.solve(model, method="pi", tolerance=1e-4), bound(model)
            assert proved <= optimum.cost + optimum.error_estimate, (size, seed, proved, optimum.cost)
            shares.append(100 * (1 - proved / optimum.cost))
            if seed % 3 == 2:
                # With a free backlog there is no optimum, but the bound holds for that policy too.
                owed = model.products[0].backorder_cost * optimum.measures["mean_backlog[1]"]
                free = bound(model.with_parameters({"products.1.backorder_cost": 0}))
                assert free <= optimum.cost - owed + optimum.error_estimate, (size, seed, free)
        return size, len(shares), min(shares), sum(shares) / len(shares), max(shares)

    table(("products", "models", "least % below", "mean", "most"), map(row, (2, 3, 4)))


def compare_rules():
    """Every named rule on three products at load 0.85, to a tolerance of 1e-3."""
    model = backorder((17.56, 96, 2.68, 50.92), (37.83, 101, 3.22, 157.78), (38.03, 130, 2.65, 50.35))
    started = time.process_time()
    print(lpmdp.compare(model, tolerance=1e-3))
    print(f"{time.process_time() - started:.1f} CPU seconds")


BENCHMARKS = {
    "plan-optima": against_optima,
    "plan-plants": plants,
    "plan-bound": bound_is_true,
    "plan-compare": compare_rules,
}

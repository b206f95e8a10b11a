"""Each named rule at its best hedging point."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice

import numpy as np

from lpmdp.mdp.model import measure_name
from lpmdp.mdp.solution import FiniteEvaluation
from lpmdp.mdp.states import Floats, Ints
from lpmdp.systems.backorder.parameters import BackorderParameters, Product
from lpmdp.systems.backorder.rules import longest_queue_actions, myopic_actions, priority_actions
from lpmdp.systems.rule import Assess, Rule
from lpmdp.systems.search import best_levels

RULES = {
    "static-priority": "the largest b mu among the products below their level",
    "myopic-service": "the best change in expected cost, one service time ahead",
    "myopic-sojourn": "the best change in expected cost, one sojourn time ahead",
    "longest-queue": "the product furthest below its level",
    "fcfs": "replace sold units in the order of their sale",
}
_ACTIONS: dict[str, Callable[..., Ints]] = {
    "static-priority": priority_actions,
    "myopic-service": partial(myopic_actions, look_ahead="service"),
    "myopic-sojourn": partial(myopic_actions, look_ahead="sojourn"),
    "longest-queue": longest_queue_actions,
}
SEARCH_TOLERANCE = 1e-6


def best_rule(system: BackorderParameters, name: str, assess: Assess) -> Rule[BackorderParameters]:
    """One of `RULES`, at the best hedging point that a search with `assess` finds."""
    if name == "fcfs":
        return _first_come_first_served(system)

    def rule(levels: tuple[int, ...]) -> Rule[BackorderParameters]:
        return Rule(system, name, partial(_ACTIONS[name], system, levels=levels), {"hedging_point": levels})

    if not system.criterion.has_gain:
        start = (0,) * len(system.products)
    elif name in ("static-priority", "longest-queue"):
        # These see only the shortfalls below the levels, whose law does not depend on the levels.
        return rule(_quantiles(system, assess(rule((0,) * len(system.products)), SEARCH_TOLERANCE)))
    else:
        start = best_rule(system, "static-priority", assess).levels["hedging_point"]
    return rule(best_levels(lambda z: assess(rule(z), SEARCH_TOLERANCE).cost, start))


def _quantiles(system: BackorderParameters, at_zero: FiniteEvaluation) -> tuple[int, ...]:
    """Each product's best level, from the law of its backlog when all the levels are 0."""
    grid, levels = at_zero.mdp.grid, []
    for product, x in zip(system.products, grid.mesh(), strict=True):
        law = np.bincount(grid.flat(np.maximum(-x, 0)), at_zero.occupation)
        levels.append(int(np.argmax(1 - np.cumsum(law) <= product.critical_tail)))
    return tuple(levels)


def _first_come_first_served(system: BackorderParameters) -> Rule[BackorderParameters]:
    """Under discounting there is no formula; the rule then keeps the levels that are best on average."""
    if system.load >= 1:
        return Rule(system, "fcfs", levels={"hedging_point": (0,) * len(system.products)})
    levels, exact = [], {"cost": 0.0, "utilisation": system.load}
    for product in system.products:
        level = next(
            z for z, (tail, _) in enumerate(_shortfall(system, product)) if tail <= product.critical_tail
        )
        tails, backlogs = zip(*islice(_shortfall(system, product), level + 1), strict=True)
        stock = level - backlogs[0] + backlogs[-1]
        measures = {
            "fill_rate": 1 - tails[-2] if level else 0.0,
            "mean_stock": stock,
            "mean_backlog": backlogs[-1],
            "holding_cost": product.holding_cost * stock,
            "backorder_cost": product.backorder_cost * backlogs[-1],
            "utilisation": product.load,
        }
        exact |= {measure_name(key, product.name): value for key, value in measures.items()}
        exact["cost"] += measures["holding_cost"] + measures["backorder_cost"]
        levels.append(level)
    return Rule(
        system,
        "fcfs",
        levels={"hedging_point": tuple(levels)},
        exact=exact if system.criterion.has_gain else None,
    )


def _shortfall(system: BackorderParameters, product: Product) -> Iterator[tuple[float, float]]:
    """P(N > z) and E(N - z)^+ for z = 0, 1, ..., where N counts a product's jobs in the M/G/1 queue.

    N is the product's demand during one of its sojourn times. That time is phase-type: by Pollaczek and
    Khinchine's formula, a geometric number of residual services, and then its own.
    """
    rates = np.array([other.production_rate for other in system.products] + [product.production_rate])
    entry = np.array([other.load for other in system.products] + [1 - system.load])
    phases: Floats = np.outer(np.append(rates[:-1], 0.0), entry) - np.diag(rates)
    identity = np.eye(len(rates))
    arrival = product.demand_rate * np.linalg.inv(product.demand_rate * identity - phases)
    beyond = np.linalg.solve(identity - arrival, np.ones(len(rates)))
    while True:
        entry = entry @ arrival
        yield float(entry.sum()), float(entry @ beyond)

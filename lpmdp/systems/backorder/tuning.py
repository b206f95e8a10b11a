"""Each named rule at its best hedging point."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import islice

import numpy as np

from lpmdp import progress
from lpmdp.mdp.limits import STATE_LIMIT
from lpmdp.mdp.model import measure_name
from lpmdp.mdp.solution import FiniteEvaluation
from lpmdp.mdp.states import Floats
from lpmdp.rules.index import IndexRule
from lpmdp.rules.rule import Assess, Rule
from lpmdp.rules.search import EXCHANGES, descend
from lpmdp.systems.backorder.parameters import BackorderParameters, Product
from lpmdp.systems.backorder.rules import longest_queue_rule, myopic_rule, priority_rule
from lpmdp.systems.backorder.tails import box_states

RULES = {
    "static-priority": "the largest b mu among the products below their level",
    "myopic-service": "the best change in expected cost, one service time ahead",
    "myopic-sojourn": "the best change in expected cost, one sojourn time ahead",
    "longest-queue": "the product furthest below its level",
    "fcfs": "replace sold units in the order of their sale",
}
INDEX_RULES: dict[str, Callable[[BackorderParameters, Sequence[int]], IndexRule]] = {
    "static-priority": priority_rule,
    "myopic-service": partial(myopic_rule, look_ahead="service"),
    "myopic-sojourn": partial(myopic_rule, look_ahead="sojourn"),
    "longest-queue": longest_queue_rule,
}
BY_SHORTFALL = ("static-priority", "longest-queue")
"""These see only the shortfalls below the levels, whose law then does not depend on the levels."""
# These decide only which levels the search ends at, and how soon. The cost at those levels is found afresh.
SEARCH_TOLERANCE, TIE = 1e-6, 1e-9
"""Of the costs that the search compares; and the share within which two are the same but for rounding."""
SEARCHED_STATES = 30_000
"""Where exact evaluation needs more states than this, a search would take minutes, so it simulates."""
SEARCH_DEMANDS, FINAL_DEMANDS = 1_000_000, 10_000_000
"""In the sample that compares levels, and in the longer one that checks the targets."""
STRICTNESS = 3.0
"""How dear a missed target is made in the search. The longer sample then enforces it."""
EXCHANGING_PRODUCTS = 6
"""With more products, the pairs between which a unit of stock could move are too many to try."""


def best_rule(system: BackorderParameters, name: str, assess: Assess) -> Rule[BackorderParameters]:
    """One of `RULES`, at the best hedging point that a search finds: with `assess`, or by simulation.

    A rule meets the targets in the products' `fill_rate`. It takes no notice of other constraints.
    """
    if name == "fcfs":
        return _first_come_first_served(system)

    def rule(levels: tuple[int, ...]) -> Rule[BackorderParameters]:
        return Rule(system, name, INDEX_RULES[name](system, levels), {"hedging_point": levels})

    targets = [product.fill_rate or 0.0 for product in system.products]
    # The replay knows only average cost, so under discounting it is the last resort.
    limit = SEARCHED_STATES if system.criterion.has_gain else STATE_LIMIT
    is_large = len(targets) > 2 and not system.truncation and box_states(system, SEARCH_TOLERANCE) > limit
    if system.load < 1 and (is_large or any(targets)):
        return rule(_simulated_levels(system, name, targets))
    if not system.criterion.has_gain:
        start = (0,) * len(system.products)
    elif name in BY_SHORTFALL:
        return rule(_quantiles(system, assess(rule((0,) * len(system.products)), SEARCH_TOLERANCE)))
    else:
        start = best_rule(system, "static-priority", assess).levels["hedging_point"]
    return rule(descend(lambda z: assess(rule(z), SEARCH_TOLERANCE).cost, start, TIE, pairs=EXCHANGES))


def _simulated_levels(system: BackorderParameters, name: str, targets: Sequence[float]) -> tuple[int, ...]:
    from lpmdp.systems.backorder.replay import Replay

    rule, final = partial(INDEX_RULES[name], system), Replay(system, FINAL_DEMANDS)
    if name in BY_SHORTFALL:
        return final.best_stocks(rule((0,) * len(targets)), targets)
    replay = Replay(system, SEARCH_DEMANDS)

    def cost(levels: tuple[int, ...]) -> float:
        progress.checkpoint(f"tuning {name}")
        return replay.cost(rule(levels), targets, STRICTNESS)

    pairs = EXCHANGES if len(targets) <= EXCHANGING_PRODUCTS else ()
    levels = descend(cost, replay.settled_stocks(rule, targets), TIE, pairs=pairs)
    while any(lacking := final.lacking(rule(levels), targets).tolist()):
        levels = tuple(level + more for level, more in zip(levels, lacking, strict=True))
    return levels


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
        return Rule(system, "fcfs", None, levels={"hedging_point": (0,) * len(system.products)})
    levels, exact = [], {"cost": 0.0, "utilisation": system.load}
    for product in system.products:
        level = next(
            z for z, (tail, _) in enumerate(_shortfall(system, product)) if tail <= product.critical_tail
        )
        if product.fill_rate:
            stocks = enumerate(_shortfall(system, product), 1)
            level = max(level, next(z for z, (tail, _) in stocks if tail <= 1 - product.fill_rate))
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
        None,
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

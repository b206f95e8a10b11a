"""From a backorder model to a plan: tune a list, measure it afresh, and bound every other policy."""

from collections.abc import Mapping
from contextlib import suppress
from functools import reduce
from itertools import count
from typing import Any

from lpmdp.base.system import ExactMethods
from lpmdp.errors import SolveError, TooLargeError
from lpmdp.mdp.model import measure_name
from lpmdp.rules.index import PriorityList
from lpmdp.simulation.sampling import BATCHES, Estimate, Observations, Sampling
from lpmdp.systems.backorder.parameters import BackorderParameters
from lpmdp.systems.backorder.planner.bound import Bound, lower_bound
from lpmdp.systems.backorder.planner.results import Plan
from lpmdp.systems.backorder.planner.search import myopic_list, raised, tuned_list
from lpmdp.systems.backorder.simulation import simulate
from lpmdp.systems.backorder.tuning import box_states
from lpmdp.truncation.base import Goal

EXACT_TOLERANCE = 1e-5
EXACT_STATES, EXACT_STATES_WITH_TARGETS = 700_000, 5_000
"""The optimum counts as within reach up to these sizes, where it takes seconds."""
DEMANDS, MOST_DEMANDS = 3e7, 3e8
"""In the fresh simulation. Heavy traffic needs more."""


def plan(model: BackorderParameters, notes: list[str], seed: int, effort: float, exact: ExactMethods) -> Plan:
    """`notes` are the model's own."""
    system = model.replace(truncation=None)
    if system != model:
        notes.append("The truncation is left out: a plan is for the system itself.")
    priorities, optimum = tuned_list(system, seed, effort), _optimum(system, exact)
    demands = min(max(DEMANDS, 200 * BATCHES * _memory(system)), MOST_DEMANDS) * effort
    if optimum is None and demands < 20 * BATCHES * _memory(system):
        notes.append("The simulation is short for this load, so its intervals may be too narrow.")
    for attempt in count():
        run = _simulated(system, priorities, seed + attempt, demands if optimum is None else demands / 10)
        if optimum is None:
            estimates = {name: Estimate.of(values) for name, values in run.samples.items()}
        else:
            estimates = _evaluated(system, priorities, exact)
        if not (missed := _missed(system, estimates)):
            break
        priorities = reduce(raised, missed, priorities)
    notes += run.notes("the plan") if optimum is None else ()
    if free := system.without_backorder_cost:
        notes.append(
            f"Backorders of {free} cost nothing, so the bound allows for policies that leave some "
            "customers waiting without limit."
        )
    assert run.changeovers is not None
    estimates["changeovers"] = Estimate.of(run.changeovers)
    result = Plan(system, priorities, estimates, effort, optimum, tuple(notes))
    result.lower_bound  # noqa: B018  Any wait for the bound belongs in this call.
    return result


def bound_of(model: BackorderParameters) -> Bound:
    """The bound alone, for measuring other rules."""
    system = model.replace(truncation=None)
    return lower_bound(system, myopic_list(system))


def _memory(system: BackorderParameters) -> float:
    """About how many demands it takes the workload to forget its past."""
    products = system.products
    variance = sum(2 * p.demand_rate / p.production_rate**2 for p in products)
    return sum(p.demand_rate for p in products) * variance / (1 - system.load) ** 2


def _optimum(system: Any, exact: ExactMethods) -> Estimate | None:
    limit = EXACT_STATES_WITH_TARGETS if system.constraints else EXACT_STATES
    if system.without_backorder_cost or box_states(system, EXACT_TOLERANCE) > limit:
        return None
    with suppress(SolveError, TooLargeError):
        solution = exact.optimum(system, EXACT_TOLERANCE)
        return Estimate(solution.cost, solution.error_estimate)
    return None


def _evaluated(
    system: BackorderParameters, priorities: PriorityList, exact: ExactMethods
) -> dict[str, Estimate]:
    result = exact.evaluate(priorities.as_rule(system), Goal(EXACT_TOLERANCE / 10))
    measures = {name: Estimate(mean, 0.0) for name, mean in result.measures().items()}
    return {"cost": Estimate(result.cost, result.error_estimate), **measures}


def _simulated(
    system: BackorderParameters, priorities: PriorityList, seed: int, demands: float
) -> Observations:
    horizon = demands / (sum(product.demand_rate for product in system.products) or 1.0)
    return simulate(system, priorities.as_rule(system), Sampling(seed, horizon))


def _missed(system: BackorderParameters, estimates: Mapping[str, Estimate]) -> list[int]:
    """The products whose target lies above the whole interval of their fill rate."""
    rates = [estimates[measure_name("fill_rate", name)] for name in system.names]
    return [k for k, target in enumerate(system.targets) if rates[k].interval[1] < target]

"""From a backorder model to a plan: tune a list, measure it afresh, and bound every other policy."""

from collections.abc import Mapping
from contextlib import suppress
from functools import reduce
from itertools import count

from lpmdp.base.system import System
from lpmdp.errors import InputError, SolveError, TooLargeError
from lpmdp.mdp.model import measure_name
from lpmdp.simulation.sampling import BATCHES, Estimate, Observations, Sampling
from lpmdp.solving.evaluate import evaluate
from lpmdp.solving.solve import solve
from lpmdp.systems.backorder.planner.bound import Bound, lower_bound
from lpmdp.systems.backorder.planner.results import Plan
from lpmdp.systems.backorder.planner.search import myopic_list, raised, tuned_list
from lpmdp.systems.backorder.system import Backorder
from lpmdp.systems.backorder.tuning import box_states
from lpmdp.systems.queues.indices import PriorityList

PRODUCT_LIMIT = 100
LOAD_LIMIT = 0.995
EXACT_TOLERANCE = 1e-5
EXACT_STATES, EXACT_STATES_WITH_TARGETS = 700_000, 5_000
"""The optimum counts as within reach up to these sizes, where it takes seconds."""
DEMANDS, MOST_DEMANDS = 3e7, 3e8
"""In the fresh simulation. Heavy traffic needs more."""


def plan(model: System, *, seed: int = 0, effort: float = 1.0) -> Plan:
    """Base stocks and priorities for a backorder model of any size, and their distance from the optimum.

    The plan meets the fill-rate targets. `effort` scales the simulations and the bound's LP.
    """
    Sampling(seed)
    if not 0.01 <= effort <= 10:
        raise InputError(f"effort must be from 0.01 to 10, got {effort!r}.")
    system = plannable(model)
    notes = model.notes()
    if system != model:
        notes.append("The truncation is left out: a plan is for the system itself.")
    priorities, optimum = tuned_list(system, seed, effort), _optimum(system)
    demands = min(max(DEMANDS, 200 * BATCHES * _memory(system)), MOST_DEMANDS) * effort
    if optimum is None and demands < 20 * BATCHES * _memory(system):
        notes.append("The simulation is short for this load, so its intervals may be too narrow.")
    for attempt in count():
        run = _simulated(system, priorities, seed + attempt, demands if optimum is None else demands / 10)
        if optimum is None:
            estimates = {name: Estimate.of(values) for name, values in run.samples.items()}
        else:
            estimates = _evaluated(system, priorities)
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


def bound_of(model: System) -> Bound:
    """The bound alone, for measuring other rules."""
    system = plannable(model)
    return lower_bound(system, myopic_list(system))


def plannable(model: System) -> Backorder:
    """The model without any truncation, if a plan can be made for it."""
    if not isinstance(model, Backorder):
        raise InputError(f"plan is for the backorder system, and this is a {model.model} model. Use solve.")
    if not model.criterion.has_gain:
        raise InputError("A plan and its bound are for average cost. Leave out the discount rate.")
    for constraint in model.constraints:
        if model.target_of(constraint) is None:
            raise InputError(
                f"A plan cannot keep {constraint}. It takes only targets such as "
                f"'fill_rate[{model.names[0]}] >= 0.95', for the products {', '.join(model.names[:16])}."
            )
        if constraint.bound >= 1:
            raise InputError(f"No finite stock keeps {constraint}. Give a target below 1, such as 0.95.")
    if len(model.products) > PRODUCT_LIMIT:
        raise InputError(f"A plan has at most {PRODUCT_LIMIT} products. Pool the smallest into families.")
    if model.load > LOAD_LIMIT:
        raise InputError(
            f"Demand needs {model.load:.4f} of the machine's time. Above {LOAD_LIMIT} a simulation cannot "
            "settle, so no plan is made: lower a demand_rate or raise a production_rate."
        )
    return model.replace(truncation=None)


def _memory(system: Backorder) -> float:
    """About how many demands it takes the workload to forget its past."""
    products = system.products
    variance = sum(2 * p.demand_rate / p.production_rate**2 for p in products)
    return sum(p.demand_rate for p in products) * variance / (1 - system.load) ** 2


def _optimum(system: Backorder) -> Estimate | None:
    limit = EXACT_STATES_WITH_TARGETS if system.constraints else EXACT_STATES
    if system.without_backorder_cost or box_states(system, EXACT_TOLERANCE) > limit:
        return None
    with suppress(SolveError, TooLargeError):
        solution = solve(system, method="pi", tolerance=EXACT_TOLERANCE)
        return Estimate(solution.cost, solution.error_estimate)
    return None


def _evaluated(system: Backorder, priorities: PriorityList) -> dict[str, Estimate]:
    result = evaluate(system, priorities, tolerance=EXACT_TOLERANCE / 10)
    measures = {name: Estimate(mean, 0.0) for name, mean in result.measures.items()}
    return {"cost": Estimate(result.cost, result.error_estimate), **measures}


def _simulated(system: Backorder, priorities: PriorityList, seed: int, demands: float) -> Observations:
    horizon = demands / (sum(product.demand_rate for product in system.products) or 1.0)
    return system.simulate(system.function_rule(priorities), Sampling(seed, horizon))


def _missed(system: Backorder, estimates: Mapping[str, Estimate]) -> list[int]:
    """The products whose target lies above the whole interval of their fill rate."""
    rates = [estimates[measure_name("fill_rate", name)] for name in system.names]
    return [k for k, target in enumerate(system.targets) if rates[k].interval[1] < target]

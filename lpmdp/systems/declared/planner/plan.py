"""From a declared model to a plan: the optimum, or else the best of its tuned rules and a learned one."""

from contextlib import suppress
from typing import Any

from lpmdp import progress
from lpmdp.base.system import ExactMethods
from lpmdp.errors import ConvergenceError, SolveError, TooLargeError, UnsettledError, UnstableError
from lpmdp.rules.planned import PlannedPolicy
from lpmdp.rules.rule import Rule, RuleError
from lpmdp.simulation.estimates import STEPS, seen_pace
from lpmdp.simulation.pilots import DeclaredPilots
from lpmdp.simulation.sampling import Estimate, Observations, Sampling
from lpmdp.simulation.trials import Seeds, Trials
from lpmdp.systems.declared.planner.bound import best_bound
from lpmdp.systems.declared.planner.learning import learned
from lpmdp.systems.declared.planner.results import Plan

EXACT_TOLERANCE = 1e-6
HALF_WIDTH, MOST_WORK = 1e-3, 5e10
"""The last simulation aims at this relative half-width, within so many instructions."""
LONGER = 2
"""How often it is made four times as long, if it has not settled."""


def plan(model: Any, seed: int, effort: float, exact: ExactMethods) -> Plan:
    notes, system = model.notes(), model.replace(truncation=None)
    if model.truncation:
        notes.append("The truncation is left out: a plan is for the system itself.")
    seeds, rules = Seeds(seed), []
    if solution := _optimum(system, exact, notes):
        durations = system.dynamics.durations
        if durations is None or durations.is_exact:
            return _optimal_plan(system, solution, notes)
        # The optimum is that of the model with phases, so only a simulation can say what it costs.
        rule = solution.reading.rule()
        run = system.simulate(rule, Sampling(seed))
        return _simulated_plan(
            system, rule, run, {}, "The optimum with phases bounds nothing.", notes, solution
        )
    system.require_plannable()
    for name in system.rules():
        try:
            rules.append(system.tuned_rule(name, None, DeclaredPilots(seeds, effort)))
        except (RuleError, UnstableError) as error:
            notes.append(str(error))
    if rules:
        rules.sort(key=_contest(rules, seeds, effort).__getitem__)
    rules.append(learned(system, seeds, effort, next(iter(rules), None)))
    merits = _contest(rules, seeds, effort)
    best = min(rules, key=merits.__getitem__)
    run = _settled_run(best, seed, seeds, effort)
    tried = {"learned" if rule is rules[-1] else rule.name: system.sign * merits[rule] for rule in rules}
    with progress.within("bounding the optimum"):
        return _simulated_plan(system, best, run, tried, best_bound(system.dynamics, effort), notes)


def _optimum(system: Any, exact: ExactMethods, notes: list[str]) -> Any:
    if system.needs_plan(EXACT_TOLERANCE):
        return None
    try:
        if (solution := exact.optimum(system, EXACT_TOLERANCE)).converged:
            return solution
        notes.append("The exact methods did not converge.")
    except (TooLargeError, UnsettledError, ConvergenceError) as error:
        if system.criterion.ends:
            raise
        notes.append(f"The exact methods gave no answer. {str(error).splitlines()[0]}")
    return None


def _optimal_plan(system: Any, solution: Any, notes: list[str]) -> Plan:
    estimates = {name: Estimate(mean, 0.0) for name, mean in solution.measures.items()}
    estimates["cost"] = Estimate(solution.cost, solution.error_estimate)
    policy = PlannedPolicy(solution.reading.rule(), solution.policy)
    return Plan(
        system,
        policy,
        estimates,
        None,
        solution=solution,
        notes=tuple(dict.fromkeys([*notes, *solution.notes])),
    )


def _simulated_plan(
    system: Any,
    rule: Rule[Any],
    run: Observations,
    tried: dict[str, float],
    bound: Any,
    notes: list[str],
    solution: Any = None,
) -> Plan:
    estimates = {name: Estimate.of(samples) for name, samples in run.samples.items()}
    said = (*notes, *rule.notes, *run.notes("the plan"))
    return Plan(
        system,
        PlannedPolicy(rule, solution and solution.policy),
        estimates,
        bound,
        tried,
        not run.signs,
        notes=said,
    )


def _contest(rules: list[Rule[Any]], seeds: Seeds, effort: float) -> dict[Rule[Any], float]:
    """Each rule's cost, with a penalty for any target that it misses, on common random numbers."""
    first, shared = Trials(rules[0]), seeds()
    every = (Trials(rule, first) for rule in rules)
    return {own.rule: float(own.contest([own.levels], max(STEPS * effort, 1e4), shared)[0]) for own in every}


def _settled_run(rule: Rule[Any], seed: int, seeds: Seeds, effort: float) -> Observations:
    """On random numbers that the search has not seen: those that `simulate` has for this seed."""
    trials = Trials(rule)
    needed = trials.noise(trials.levels, max(STEPS * effort, 1e4), seeds()) * (2 / HALF_WIDTH) ** 2
    steps = max(effort * min(max(needed, STEPS), MOST_WORK / trials.translation.work), 1e5)
    horizon = float(f"{steps / (seen_pace(trials.runs) or 1.0):.1g}")
    for attempt in range(LONGER):
        with suppress(UnstableError):
            if not (run := rule.system.simulate(rule, Sampling(seed, horizon * 4**attempt))).signs:
                return run
    try:
        return rule.system.simulate(rule, Sampling(seed, horizon * 4**LONGER))
    except UnstableError as error:
        raise SolveError(
            f"No stable policy was found. {error} Check the capacity, or declare a rule, or raise the effort."
        ) from None

"""Observations of a rule's cost and measures. Each is the mean of one lane's runs from the start state.

Under average cost a lane has one run, in thirds. The first is a warm-up, and the other two must agree. Since
the runs are independent, the interval is right even where chance decides in which class of states one stays.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from math import ceil, inf, log, log1p, log2, trunc

import numpy as np

from lpmdp import progress
from lpmdp.errors import InputError, UnstableError
from lpmdp.language.dynamics import DeclaredDynamics
from lpmdp.mdp.states import Floats
from lpmdp.simulation import kernel
from lpmdp.simulation.replications import Lanes
from lpmdp.simulation.sampling import BATCHES, DISCOUNT_SPAN, EVENT_LIMIT, Observations, Sampling
from lpmdp.simulation.settling import drift_notes, slow_variables
from lpmdp.systems.declared.rules import DeclaredRule

STEPS = 4e6
"""The decisions that are observed by default."""
MOST_RUNS, LONGEST_RUN = 4096, 1e7
"""The most runs in a lane by default, and the most steps of a run that should end."""
PILOT = np.random.SeedSequence(0, spawn_key=(1,))
"""No seed of a user gives these numbers."""


@dataclass(frozen=True)
class Plan:
    """How much to simulate."""

    lanes: int
    runs: int
    """In each lane."""
    duration: float
    """Of a run, at most."""
    longest: float
    """A run with more steps than this is given up."""


def simulate(rule: DeclaredRule, sampling: Sampling) -> Observations:
    """What `System.simulate` returns."""
    sampling.require_no_variant()
    dynamics = rule.system.dynamics
    lanes = Lanes(rule)
    plan = planned(lanes, BATCHES, STEPS, sampling.horizon)
    parts = observed(lanes, plan, np.random.SeedSequence(sampling.seed))
    costs = dynamics.sign * lanes.costs(parts)
    signs = []
    if dynamics.criterion.has_gain:
        signs = drift_notes(rule, *costs) + slow_variables(rule, lanes.states, plan.duration)
    means = parts.mean(axis=0).T / dynamics.criterion.span
    measures = zip(dynamics.measure_names, means, strict=True)
    samples = {"cost": costs.mean(axis=0)} | {name: row for name, row in measures if np.isfinite(row).all()}
    return Observations(samples, tuple(signs))


def planned(lanes: Lanes, count: int, steps: float, horizon: float | None = None) -> Plan:
    """About so many steps, or that much time, in `count` lanes.

    Rules share their random numbers only as far as they share a plan, so its figures are coarsely rounded.
    The runs are counted beforehand, since stopping at a given time would favour the short ones.
    """
    dynamics, criterion = lanes.dynamics, lanes.dynamics.criterion
    pace = _pace(lanes)
    _require_few((horizon or 0) * pace)
    time = (horizon or steps / pace) / count
    if criterion.has_gain:
        third = ceil(time / 2) if dynamics.time == "discrete" else time / 2
        return Plan(count, 1, 3 * third, inf)
    if criterion.ends:
        plan = Plan(count, 1, inf, LONGEST_RUN * steps / STEPS + (criterion.stages or 0))
        observed(lanes, replace(plan, lanes=4, runs=2), PILOT)
        length = 2.0 ** round(log2(max(lanes.steps / 8, 1))) / pace
    else:
        discount = criterion.discount
        if dynamics.time == "discrete":
            discount = -log1p(-discount) if discount < 1 else DISCOUNT_SPAN
        plan = Plan(count, 1, length := DISCOUNT_SPAN / discount, inf)
        _require_few(count * length * pace, "Raise the discount rate, or use average cost.")
    return replace(plan, runs=max(round(time / length if horizon else min(time / length, MOST_RUNS)), 1))


def _require_few(steps: float, remedy: str = "Shorten the horizon.") -> None:
    if steps > EVENT_LIMIT:
        raise InputError(
            f"This simulation needs about {steps:.1e} events; the limit is {EVENT_LIMIT:.0e}. {remedy}"
        )


def _pace(lanes: Lanes) -> float:
    """Steps per unit time: the rate at the start, unless a short run shows that to be far off."""
    if lanes.dynamics.time == "discrete":
        return 1.0
    usual = _fastest_start(lanes.dynamics) or 1.0
    lanes.reset(PILOT, 1)
    while lanes.advance(inf, 1, 2000 - int(lanes.steps))[0] == kernel.UNKNOWN:
        pass
    time = lanes.cells[0, kernel.NOW]
    return usual * 4.0 ** trunc(log(lanes.steps / time / usual, 4)) if 0 < time < inf else usual


def _fastest_start(dynamics: DeclaredDynamics) -> float:
    with suppress(InputError):  # The rule need not take the action that fails.
        owners, actions = dynamics.pairs(dynamics.start)
        moves = dynamics.moves(dynamics.start[:, owners], actions)
        return float(np.bincount(moves.pairs, moves.rates).max(initial=0))
    return 0.0


def observed(lanes: Lanes, plan: Plan, seeds: np.random.SeedSequence) -> Floats:
    """Stretches by lanes by parts: two means over time under average cost, and otherwise one total."""
    lanes.reset(seeds, plan.lanes)
    if lanes.dynamics.criterion.has_gain:
        third = plan.duration / 3
        return np.diff([_totals(lanes, plan, k * third) for k in (1, 2, 3)], axis=0) / third
    totals = _totals(lanes, plan, plan.duration)
    if not (finite := np.isfinite(lanes.costs(totals))).all():
        where = lanes.dynamics.situation(lanes.dynamics.values(lanes.states), int(np.argmin(finite)))
        raise UnstableError(
            f"A run stays for ever {where}, where no event can happen, so the total is not finite. "
            "Make until cover that state, or change the rule."
        )
    return totals[None] / plan.runs


def _totals(lanes: Lanes, plan: Plan, end: float) -> Floats:
    cells, shown = lanes.cells, -1
    for _ in lanes.bursts(end, plan.runs):
        if (cells[:, kernel.STEPS] - cells[:, kernel.STEPS_BEFORE]).max() > plan.longest:
            raise UnstableError(
                f"A run had not ended after {plan.longest:,.0f} events. Check that the rule leads to until, "
                "or use evaluate, which is exact."
            )
        begun = cells[:, kernel.RUNS].mean() - 1 + min(cells[:, kernel.NOW].min() / plan.duration, 1)
        if (percent := int(100 * max(0, begun) / plan.runs)) > shown:
            progress.report(f"simulating: {(shown := percent)}%")
    return lanes.totals.copy()


def visits_more_than(states: int, rule: DeclaredRule, plan: Plan) -> bool:
    """Whether the runs of a plan come to more than so many different states."""
    lanes = Lanes(replace(rule, is_named=False))
    lanes.reset(PILOT, plan.lanes)
    return any(lanes.memo.size > states for _ in lanes.bursts(plan.duration, plan.runs))

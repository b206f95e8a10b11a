"""Observations of a rule's cost and measures. Each is the mean of one replication's runs from the start.

Under average cost a replication has one run, in thirds. The first is a warm-up, and the other two must
agree. Since the runs are independent, the interval is right even where chance decides in which class of
states one stays.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from math import ceil, inf, log, log1p, log2, trunc
from typing import Any

import numpy as np

from lpmdp import progress
from lpmdp.errors import InputError, UnstableError
from lpmdp.language.dynamics import DeclaredDynamics
from lpmdp.mdp.states import Floats
from lpmdp.rules.rule import Rule
from lpmdp.simulation import kernel
from lpmdp.simulation.replications import Replications
from lpmdp.simulation.sampling import BATCHES, DISCOUNT_SPAN, EVENT_LIMIT, Observations, Sampling
from lpmdp.simulation.settling import drift_notes, slow_variables

STEPS = 4e6
"""The decisions that are observed by default."""
COMPILED_WORK = 2e9
"""From this many instructions, a simulation is quicker with the second that it takes to compile them."""
REMEMBERED_WORK = 1e4
"""A rule that takes more instructions than this is asked about each state only once."""
MOST_RUNS, LONGEST_RUN = 4096, 1e7
"""The most runs in a replication by default, and the most steps of a run that should end."""
PILOT = np.random.SeedSequence(0, spawn_key=(1,))
"""No seed of a user gives these numbers."""


@dataclass(frozen=True)
class RunLengths:
    """How much to simulate."""

    replications: int
    runs: int
    """In each replication."""
    duration: float
    """Of a run, at most."""
    longest: float
    """A run with more steps than this is given up."""


def simulate(rule: Rule[Any], sampling: Sampling) -> Observations:
    """What `System.simulate` returns."""
    sampling.require_no_variant()
    dynamics = rule.system.dynamics
    replications = Replications(rule)
    if replications.translation.work > REMEMBERED_WORK:
        replications = Replications(rule, remembers=True)
    budget = budgeted(replications, BATCHES, STEPS, sampling.horizon)
    if (
        max(STEPS, (sampling.horizon or 0) * pace_of(replications)) * replications.translation.work
        > COMPILED_WORK
    ):
        replications.translation.compile()
    parts = observed(replications, budget, np.random.SeedSequence(sampling.seed))
    costs = dynamics.sign * replications.costs(parts)
    signs = []
    if dynamics.criterion.has_gain:
        signs = drift_notes(rule, *costs) + slow_variables(rule, replications.states, budget.duration)
    means = parts.mean(axis=0).T / dynamics.criterion.span
    measures = zip(dynamics.measure_names, means, strict=True)
    samples = {"cost": costs.mean(axis=0)} | {name: row for name, row in measures if np.isfinite(row).all()}
    return Observations(samples, tuple(signs))


def budgeted(
    replications: Replications,
    count: int,
    steps: float,
    horizon: float | None = None,
    pace: float | None = None,
) -> RunLengths:
    """About so many steps, or that much time, in `count` replications.

    Rules share their random numbers only as far as they share a budget, so its figures are coarsely rounded.
    The runs are counted beforehand, since stopping at a given time would favour the short ones.
    """
    dynamics, criterion = replications.dynamics, replications.dynamics.criterion
    pace = pace or pace_of(replications)
    _require_few((horizon or 0) * pace)
    time = (horizon or steps / pace) / count
    if criterion.has_gain:
        third = ceil(time / 2) if dynamics.time == "discrete" else time / 2
        return RunLengths(count, 1, 3 * third, inf)
    if criterion.ends:
        budget = RunLengths(count, 1, inf, LONGEST_RUN * steps / STEPS + (criterion.stages or 0))
        observed(replications, replace(budget, replications=4, runs=2), PILOT)
        length = 2.0 ** round(log2(max(replications.steps / 8, 1))) / pace
    else:
        discount = criterion.discount
        if dynamics.time == "discrete":
            discount = -log1p(-discount) if discount < 1 else DISCOUNT_SPAN
        budget = RunLengths(count, 1, length := DISCOUNT_SPAN / discount, inf)
        _require_few(count * length * pace, "Raise the discount rate, or use average cost.")
    return replace(budget, runs=max(round(time / length if horizon else min(time / length, MOST_RUNS)), 1))


def _require_few(steps: float, remedy: str = "Shorten the horizon.") -> None:
    if steps > EVENT_LIMIT:
        raise InputError(
            f"This simulation needs about {steps:.1e} events; the limit is {EVENT_LIMIT:.0e}. {remedy}"
        )


def pace_of(replications: Replications) -> float:
    """Steps per unit time: the rate at the start, unless a short run shows that to be far off."""
    if replications.dynamics.time == "discrete":
        return 1.0
    usual = _fastest_start(replications.dynamics) or 1.0
    return usual * 4.0 ** trunc(log((seen_pace(replications) or usual) / usual, 4))


def seen_pace(replications: Replications) -> float | None:
    """Steps per unit time in a short run, unless that comes to a halt."""
    replications.reset(PILOT, 1)
    while replications.advance(inf, 1, 2000 - int(replications.steps))[0] == kernel.UNKNOWN:
        pass
    time = replications.cells[0, kernel.NOW]
    return replications.steps / time if 0 < time < inf else None


def _fastest_start(dynamics: DeclaredDynamics) -> float:
    with suppress(InputError):  # The rule need not take the action that fails.
        owners, actions = dynamics.pairs(dynamics.start)
        moves = dynamics.moves(dynamics.start[:, owners], actions)
        return float(np.bincount(moves.pairs, moves.rates).max(initial=0))
    return 0.0


def observed(replications: Replications, budget: RunLengths, seeds: np.random.SeedSequence) -> Floats:
    """Stretches by replications by parts: two means over time under average cost, and otherwise one total."""
    replications.reset(seeds, budget.replications)
    if replications.dynamics.criterion.has_gain:
        third = budget.duration / 3
        return np.diff([_totals(replications, budget, k * third) for k in (1, 2, 3)], axis=0) / third
    totals = _totals(replications, budget, budget.duration)
    if not (finite := np.isfinite(replications.costs(totals))).all():
        where = replications.dynamics.situation(
            replications.dynamics.values(replications.states), int(np.argmin(finite))
        )
        raise UnstableError(
            f"A run stays for ever {where}, where no event can happen, so the total is not finite. "
            "Make until cover that state, or change the rule."
        )
    return totals[None] / budget.runs


def _totals(replications: Replications, budget: RunLengths, end: float) -> Floats:
    cells, shown = replications.cells, -1
    for _ in replications.bursts(end, budget.runs):
        if (cells[:, kernel.STEPS] - cells[:, kernel.STEPS_BEFORE]).max() > budget.longest:
            raise UnstableError(
                f"A run had not ended after {budget.longest:,.0f} events. Check that the rule leads to "
                "until, "
                "or use evaluate, which is exact."
            )
        begun = cells[:, kernel.RUNS].mean() - 1 + min(cells[:, kernel.NOW].min() / budget.duration, 1)
        if (percent := int(100 * max(0, begun) / budget.runs)) > shown:
            progress.report(f"simulating: {(shown := percent)}%")
    return replications.totals.copy()

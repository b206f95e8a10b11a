"""Simulate a policy of a user's MDP. Discrete time runs as its continuous twin, which has the same means."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from lpmdp import progress
from lpmdp.compiling import compiled
from lpmdp.dp.evaluation import occupation
from lpmdp.errors import ConvergenceError, InputError
from lpmdp.mdp.endings import lasting_states
from lpmdp.mdp.model import FiniteMDP
from lpmdp.mdp.policy import Policy, closed_classes
from lpmdp.mdp.states import Floats, Ints, Mask
from lpmdp.simulation.sampling import BATCHES, EVENT_LIMIT, Observations, Samples, Sampling

EVENTS, MOST_RUNS, PILOT_RUNS = 4e6, 5000, 20
"""By default: the jumps of all runs to the end, the most runs in a batch, and the runs that size it."""
LONGEST_RUN = 10**8
UNSEEN_SHARE = 0.05
"""A run is flagged if the states that it missed take this share of the long run. It changes no estimate."""


def simulate(policy: Policy, sampling: Sampling) -> Observations:
    sampling.require_no_variant()
    mdp, chain = policy.mdp, policy.rates
    if mdp.criterion.ends:
        return Observations(_totals(policy, sampling))
    if mdp.criterion.has_gain and closed_classes(chain).max() > 0:
        raise InputError(
            "The policy has several recurrent classes, and one run would see only one. Use evaluate."
        )
    outflow = chain.sum(axis=1)
    names = [name for name in mdp.measures if name not in mdp.components]
    cost = mdp.sign * policy.per_state(mdp.cost) * mdp.criterion.span
    tracked = np.array([cost, *(policy.measured(mdp.measures[name]) for name in names)])
    observations, seen = [], np.zeros(mdp.size, dtype=bool)
    for stretch in sampling.stretches(float(outflow.max()), mdp.criterion.discount, 4e6):
        if stretch.seeds:
            random = np.random.default_rng(stretch.seeds)
            state = _start(*_starts(mdp), random)
        spent = np.zeros(mdp.size)
        state = _walk(
            state,
            stretch.duration,
            mdp.criterion.discount,
            random,
            chain.indptr,
            chain.indices,
            chain.data,
            outflow,
            spent,
        )
        if stretch.counts:
            observations.append(tracked @ spent / spent.sum())
        seen |= spent > 0
    samples = dict(zip(["cost", *names], np.array(observations).T, strict=True))
    found = Observations.of_stretches(samples, mdp.criterion)
    return replace(found, signs=(*found.signs, *_unseen(policy, seen))) if mdp.criterion.has_gain else found


def _unseen(policy: Policy, seen: Mask) -> list[str]:
    """The samples cannot show a slow mode that the run never came to, but the chain can."""
    with suppress(ConvergenceError):
        if not seen.all() and (missed := occupation(policy)[~seen]).sum() > UNSEEN_SHARE:
            state = policy.mdp.states.named(int(np.flatnonzero(~seen)[np.argmax(missed)]))
            return [
                f"states that take {100 * missed.sum():.3g}% of the time were never visited, such as "
                f"{state!r}"
            ]
    return []


def _totals(policy: Policy, sampling: Sampling) -> Samples:
    """Each observation is the mean of a batch of runs from the start to the end."""
    mdp, chain, lasting = policy.mdp, policy.rates, lasting_states(policy)
    tracked = {"cost": mdp.sign * policy.per_state(mdp.cost)}
    if (paying := lasting & (tracked["cost"] != 0)).any():
        state = mdp.states.named(int(np.argmax(paying)))
        raise InputError(
            f"The policy can go round a cycle through state {state!r} for ever, "
            f"so its total {mdp.objective} is not finite and no run would show it. Use evaluate."
        )
    measured = {name: policy.measured(m) for name, m in mdp.measures.items() if name not in mdp.components}
    tracked |= {name: values for name, values in measured.items() if not values[lasting].any()}
    over, outflow = mdp.ended | lasting, chain.sum(axis=1)
    walk = over, mdp.criterion.discount, chain.indptr, chain.indices, chain.data, outflow

    def batch(number: int, runs: int) -> tuple[Floats, float]:
        spent, random = np.zeros(mdp.size), np.random.default_rng([sampling.seed, number])
        if (jumps := _runs(*_starts(mdp), runs, random, spent, *walk)) < 0:
            raise InputError(
                f"A run had not ended after {LONGEST_RUN:,} jumps. Use evaluate, which is exact."
            )
        return spent / runs, max(jumps / runs, 1.0)

    # The runs are counted beforehand, since stopping at a given time would favour the short ones.
    spent, jumps = batch(BATCHES, PILOT_RUNS)
    wanted = sampling.horizon / (spent.sum() or 1.0) if sampling.horizon else EVENTS / jumps
    if wanted * jumps > EVENT_LIMIT:
        raise InputError(
            f"This simulation needs about {wanted * jumps:.1e} events; the limit is {EVENT_LIMIT:.0e}. "
            "Shorten the horizon."
        )
    runs = max(1, round(wanted / BATCHES if sampling.horizon else min(wanted / BATCHES, MOST_RUNS)))
    table, observations = np.array(list(tracked.values())), []
    for number in range(BATCHES):
        progress.checkpoint(f"simulating: {number / BATCHES:.0%}")
        observations.append(table @ batch(number, runs)[0])
    return dict(zip(tracked, np.array(observations).T, strict=True))


def _starts(mdp: FiniteMDP) -> tuple[Ints, Floats]:
    """The possible starts, and the chance of each or an earlier one."""
    return mdp.starts, np.cumsum(mdp.initial[mdp.starts])


@compiled()
def _start(firsts: Ints, chances: Floats, random: np.random.Generator) -> int:
    return firsts[np.searchsorted(chances[:-1], random.random()) if len(firsts) > 1 else 0]


@compiled()
def _runs(
    firsts: Ints, chances: Floats, runs: int, random: np.random.Generator, spent: Floats, over: Mask,
    discount: float, starts: Ints, targets: Ints, rates: Floats, outflow: Floats,
) -> int:  # fmt: skip
    """Add each visit's mean discounted length to `spent`. Returns the jumps, or -1 if a run is too long."""
    jumps = 0
    for _ in range(runs):
        state, weight, limit = _start(firsts, chances, random), 1.0, jumps + LONGEST_RUN
        while not over[state]:
            weight /= outflow[state] + discount
            spent[state] += weight
            weight *= outflow[state]
            if weight == 0:
                break
            if (jumps := jumps + 1) > limit:
                return -1
            entry, chance = starts[state], random.random() * outflow[state]
            while chance >= rates[entry] and entry + 1 < starts[state + 1]:
                entry, chance = entry + 1, chance - rates[entry]
            state = targets[entry]
    return jumps


@compiled()
def _walk(
    state: int, end: float, discount: float, random: np.random.Generator, starts: Ints, targets: Ints,
    rates: Floats, outflow: Floats, spent: Floats,
) -> int:  # fmt: skip
    now = 0.0
    while True:
        then = min(now + random.standard_exponential() / outflow[state], end)
        spent[state] += np.exp(-discount * now) - np.exp(-discount * then) if discount else then - now
        if (now := then) == end:
            return state
        entry, chance = starts[state], random.random() * outflow[state]
        while chance >= rates[entry] and entry + 1 < starts[state + 1]:
            entry, chance = entry + 1, chance - rates[entry]
        state = targets[entry]

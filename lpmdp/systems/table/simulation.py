"""Simulate a policy of a user's MDP. Discrete time runs as its continuous twin, which has the same means."""

import numpy as np

from lpmdp.compiling import compiled
from lpmdp.errors import InputError
from lpmdp.mdp.chain import closed_classes
from lpmdp.mdp.policy import Policy
from lpmdp.mdp.states import Floats, Ints
from lpmdp.systems.sampling import Samples, Sampling


def simulate(policy: Policy, sampling: Sampling) -> Samples:
    sampling.require_no_variant()
    mdp, chain = policy.mdp, policy.rates
    if mdp.criterion.has_gain and closed_classes(chain).max() > 0:
        raise InputError(
            "The policy has several recurrent classes, and one run would see only one. Use evaluate."
        )
    outflow = chain.sum(axis=1)
    names = [name for name in mdp.measures if name not in mdp.components]
    cost = mdp.sign * policy.per_state(mdp.cost) * mdp.criterion.span
    tracked = np.array([cost, *(policy.measured(mdp.measures[name]) for name in names)])
    observations = []
    for stretch in sampling.stretches(float(outflow.max()), mdp.criterion.discount, 4e6):
        if stretch.seeds:
            random, state = np.random.default_rng(stretch.seeds), mdp.start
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
    return dict(zip(["cost", *names], np.array(observations).T, strict=True))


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

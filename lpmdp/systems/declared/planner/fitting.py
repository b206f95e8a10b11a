"""Approximate policy iteration: fit h to a greedy policy's own simulated costs, and act greedily on the fit.

The weights solve E[phi(s) (C - g T + D h(s') - h(s))] = 0, where a few steps from s cost C, take the time T,
are discounted by D and end in s'. That is least-squares temporal differences (Bradtke and Barto, "Linear
least-squares algorithms for temporal difference learning"). The states s come from runs that also explore.

An unstable policy has no relative values. Its discounted values near the start are finite, and acting on
them often gives a stable policy. So a fit may have a short horizon, beyond which it discounts.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from lpmdp import progress
from lpmdp.mdp.states import Batch, Floats
from lpmdp.rules.features import Feature, evaluated, fitted_to, name_of
from lpmdp.rules.rule import Rule
from lpmdp.rules.scores import Scores
from lpmdp.simulation import kernel
from lpmdp.simulation.estimates import pace_of
from lpmdp.simulation.greedy import Greedy
from lpmdp.simulation.trials import Seeds, Trials, targets_of

GREEDY = "greedy"
# These affect only how good the policy is.
EXPLORATION = 0.15
STATES, LOOKS, LONG_RUN = 100_000, 100, 1000
"""So many states are fitted. Each run is looked at so often at most, and without a horizon is so long."""
STEPS = 4
ROUNDS, NEW_FEATURES = 12, (0, 2, 5)
"""The rounds, and those in which the features are chosen anew."""
SHARES = 3.0 ** -np.arange(6)
SCREEN = 2e5
"""The steps in which a start is judged."""
CHUNK = 5000


def greedy_rule(
    system: Any, weights: Mapping[Feature, float], prices: Mapping[str, float] | None = None
) -> Rule[Any]:
    """`prices` are by measure. By default each measure that a constraint bounds has one, of 0."""
    prices = dict.fromkeys((name for name, _, _ in targets_of(system)), 0.0) if prices is None else prices
    features, priced = {name_of(own): own for own in weights}, {f"price of {name}": name for name in prices}
    levels = dict(zip([*features, *priced], [*weights.values(), *prices.values()], strict=True))
    return Rule(system, GREEDY, Greedy(Scores(system.dynamics, features, priced), levels))


def greedy_of(rule: Rule[Any]) -> Greedy:
    assert isinstance(rule.decide, Greedy)
    return rule.decide


def at_levels(rule: Rule[Any], levels: Floats) -> Rule[Any]:
    greedy = greedy_of(rule)
    return replace(
        rule, decide=replace(greedy, levels=dict(zip(greedy.levels, levels.tolist(), strict=True)))
    )


def explored(rule: Rule[Any], seeds: Seeds, count: float, steps: int = LONG_RUN) -> Batch:
    """About `count` states, of runs of so many steps in which a greedy rule sometimes acts at random."""
    trials = Trials(replace(rule, decide=replace(greedy_of(rule), exploration=EXPLORATION)))
    looks = min(LOOKS, steps)
    states = trials.visited(trials.levels, seeds(), round(count / looks), looks, steps // looks)
    return states[:, trials.dynamics.deciding(states)]


def iterates(rule: Rule[Any], seeds: Seeds, effort: float, horizon: int | None = None) -> Iterator[Rule[Any]]:
    """Each goes some of the way from the one before to its fit: the share that does best in a simulation.

    `horizon` is in steps.
    """
    system, features = rule.system, list(greedy_of(rule).scores.features.values())
    dynamics, targets = system.dynamics, targets_of(system)
    for number in range(ROUNDS):
        progress.checkpoint(f"fitting values: round {number + 1} of {ROUNDS}")
        trials, old = Trials(rule), greedy_of(rule).scores
        states = explored(rule, seeds, max(STATES * effort, 2000), horizon or LONG_RUN)
        features = fitted_to(dynamics, states) if number in NEW_FEATURES else features
        weights, prices = np.split(trials.levels, [len(old.features)])
        paid = np.array([dynamics.weights.get(name, 0.0) for name in dynamics.measure_names], dtype=float)
        paid[[dynamics.measure_names.index(name) for name in old.priced.values()]] += prices
        present = dict(zip(old.features.values(), weights.tolist(), strict=True))
        fit, before = _fitted(trials, features, present, paid, states, seeds, horizon)
        if not np.isfinite(fit).all():
            return
        if targets:
            prices = _repriced(trials, prices, list(old.priced.values()), number, seeds)
        if number in NEW_FEATURES:
            rule = greedy_rule(system, dict.fromkeys(features, 0.0))
        settings = [np.append(before + share * (fit - before), prices) for share in SHARES]
        merits = Trials(rule).contest(settings, max(SCREEN * effort, 1e4), seeds())
        yield (rule := at_levels(rule, settings[int(np.argmin(merits))]))


def _fitted(
    trials: Trials,
    features: list[Feature],
    present: Mapping[Feature, float],
    paid: Floats,
    states: Batch,
    seeds: Seeds,
    horizon: int | None,
) -> tuple[Floats, Floats]:
    """The weights that fit the rule's costs, and those that best give its present h. `features[0]` is 1."""
    dynamics, runs, size = trials.dynamics, trials.runs, len(features)
    pace, weights = pace_of(runs), np.array(list(present.values()))
    longest, fading = np.ceil(100 * STEPS / pace), pace / horizon if horizon else 0.0
    gram, matrix, sides = np.zeros((size, size)), np.zeros((size, size)), np.zeros((size, 2))
    for first in range(0, states.shape[1], CHUNK):
        starts = states[:, first : first + CHUNK]
        runs.reset(seeds(), starts.shape[1], starts)
        kept = runs.advance(longest, 1, STEPS, may_fail=True) != kernel.FAILED
        cells, here = runs.cells[kept], evaluated(dynamics, features, starts[:, kept])
        discounts = cells[:, kernel.WEIGHT] * (cells[:, kernel.PHASE] != kernel.OVER)
        discounts *= np.exp(-fading * cells[:, kernel.NOW])
        changes = here - discounts * evaluated(dynamics, features, runs.states[:, kept])
        if dynamics.criterion.has_gain and not horizon:
            changes[0] = cells[:, kernel.NOW]  # The gain takes the place of the constant.
        gram, matrix = gram + here @ here.T, matrix + here @ changes.T
        sides += here @ np.column_stack(
            [runs.totals[kept] @ paid, weights @ evaluated(dynamics, list(present), starts[:, kept])]
        )
    scales = np.where(gram.diagonal() > 0, np.sqrt(gram.diagonal()), 1.0)
    fit, before = (
        np.linalg.lstsq(own / np.outer(scales, scales), side / scales, rcond=1e-9)[0] / scales
        for own, side in zip((matrix, gram), sides.T, strict=True)
    )
    return fit, before


def _repriced(trials: Trials, prices: Floats, measures: list[str], number: int, seeds: Seeds) -> Floats:
    """A subgradient step, in units of the cost over the measure."""
    means = trials.means(trials.levels[None], 1e5, seeds())[0, 0]
    cost, prices = abs(trials.runs.costs(means)), prices.copy()
    for (name, side, bound), excess in zip(
        targets_of(trials.rule.system), np.nan_to_num(trials.excesses(means)), strict=True
    ):
        k = measures.index(name)
        unit = max(abs(prices[k]), cost / trials.dynamics.criterion.span / (abs(bound) or 1.0) / 4)
        prices[k] = side * max(side * prices[k] + unit * np.clip(excess, -0.5, 1) / (1 + number / 6), 0.0)
    return np.nan_to_num(prices)

"""Learn a greedy rule from a declaration alone.

The start is the best of two kinds: the sum of squares with the remaining moves, which keeps a queueing
network stable, and the iterates of approximate policy iteration, which find the values of an inventory.
CMA-ES then searches its weights.
"""

from bisect import bisect_left
from functools import partial
from typing import Any

import numpy as np

from lpmdp.mdp.states import Batch, Floats
from lpmdp.rules.features import evaluated, remaining_moves, squares
from lpmdp.rules.rule import Rule
from lpmdp.rules.scores import weight_of
from lpmdp.simulation.evolution import Space, evolved
from lpmdp.simulation.trials import Seeds, Trials
from lpmdp.systems.declared.planner.fitting import SCREEN, at_levels, greedy_of, greedy_rule, iterates

# These affect only how good the policy is.
MOVES = (0.0, 3.0, 10.0, 30.0, 100.0)
SCALES = (1.0, 0.1, 10.0, 0.01, 100.0, 1e-3, 1e3)
"""The multiples of the sum of squares that are tried, since the unit of cost is the user's."""
USUAL_WORK = 1500
"""Where a step takes more instructions than this, policy iteration simulates fewer."""
FIRST_SEARCH = 0.03
"""The effort of the search that gives policy iteration its first policy."""
HORIZONS, PATIENCE = (10, 100, None), 3
"""Policy iteration runs with each horizon, in steps, until so many rounds in a row gain nothing."""
GAIN = 0.01
"""Its many features make a search slow, so it must beat the sum of squares by this share."""
LOOKS = ((40, 100), (200, 5))
"""Runs, and the steps between two looks at them: long ones, and short ones that stay near the start."""
RIDGE = 1e-3
CHANGED = 0.2
"""The first settings of a search differ from its start in about this share of their decisions."""


def learned(system: Any, seeds: Seeds, effort: float, rival: Rule[Any] | None = None) -> Rule[Any]:
    """The last search is left out if its start costs twice as much as a `rival`."""
    plain = Trials(greedy_rule(system, squares(system.dynamics)))
    brief = effort * min(USUAL_WORK / plain.translation.work, 1.0)
    shared, steps = seeds(), max(4 * SCREEN * brief, 1e4)

    def merit(rule: Rule[Any]) -> float:
        trials = Trials(rule, plain)
        return float(trials.contest([trials.levels], steps, shared)[0])

    best = at_levels(plain.rule, _best_squares(plain, steps / 2, seeds))
    best = min(_searched(best, seeds, FIRST_SEARCH * brief), best, key=merit)
    least = merit(best)
    to_beat = least - GAIN * abs(least)
    for horizon in HORIZONS:
        failures = 0
        for rule in iterates(best, seeds, brief, horizon):
            if (own := merit(rule)) < min(least, to_beat):
                best, least, failures = rule, own, 0
            elif (failures := failures + 1) == PATIENCE:
                break
    if rival is not None and least > (bar := merit(rival)) + abs(bar):
        return best
    return _searched(best, seeds, effort)


def _best_squares(plain: Trials, steps: float, seeds: Seeds) -> Floats:
    """The best multiple of the remaining moves to add, and then the best scale."""
    moves, features = remaining_moves(plain.dynamics), greedy_of(plain.rule).scores.features.values()
    linear = np.zeros(len(plain.levels))
    linear[: len(features)] = [moves.get(feature, 0.0) for feature in features]
    shapes = plain.levels + np.outer(MOVES if linear.any() else [0.0], linear)
    settings = np.outer(SCALES, shapes[np.argmin(plain.contest(shapes, steps, seeds()))])
    return settings[np.argmin(plain.contest(settings, steps, seeds()))]


def _searched(rule: Rule[Any], seeds: Seeds, effort: float) -> Rule[Any]:
    trials = Trials(rule)
    # If h curved down along a queue, a long queue would never be served. A short run does not show that.
    endless = {own.name for own in trials.dynamics.variables if None in (own.low, own.high)}
    floors = np.full(len(trials.levels), -np.inf)
    for k, feature in enumerate(greedy_of(rule).scores.features.values()):
        if len(feature) == 1 and feature[0].kind == "square" and feature[0].variable in endless:
            floors[k] = min(trials.levels[k], 0.0)
    space = Space(partial(_directions, trials, seeds), partial(np.maximum, floors))
    return at_levels(rule, evolved(trials, trials.levels, space, seeds, effort, "learning"))


def _directions(trials: Trials, seeds: Seeds, levels: Floats) -> Floats:
    """Steps that change the scores by like and unrelated amounts, and that together change some decisions.

    An action's score sees only the change in h over a move. So the steps whiten the changes in the features.
    Steps along single weights would not do: the search then ends at far worse policies for networks.
    """
    dynamics, runs, scores = trials.dynamics, trials.runs, greedy_of(trials.rule).scores
    states = np.hstack(
        [trials.visited(levels, seeds(), count, 4000 // count, apart) for count, apart in LOOKS]
    )
    features = list(scores.features.values())
    runs.reset(seeds(), states.shape[1], states, levels[None])
    runs.advance(np.inf, 1, 1, may_fail=True)
    measured = runs.totals[:, [dynamics.measure_names.index(name) for name in scores.priced.values()]].T
    changes = np.vstack(
        [evaluated(dynamics, features, runs.states) - evaluated(dynamics, features, states), measured]
    )
    used = frozenset().union(*(block.score.names for block in scores.blocks))
    free = np.flatnonzero([weight_of(name).value in used for name in trials.translation.levels])
    changes = np.nan_to_num(changes[free], posinf=0.0, neginf=0.0)
    sizes = np.sqrt((changes**2).mean(axis=1))
    sizes[sizes == 0] = sizes.max(initial=0) or 1.0
    spreads, axes = np.linalg.eigh((changes / sizes[:, None]) @ (changes.T / sizes) / states.shape[1])
    directions = np.zeros((len(levels), len(free)))
    directions[free] = (axes / np.sqrt(spreads.clip(0) + RIDGE)) @ axes.T / sizes[:, None]
    return _reach(trials, states, levels, directions, float(np.abs(levels[free]) @ sizes) or 1.0) * directions


def _reach(trials: Trials, states: Batch, levels: Floats, directions: Floats, unit: float) -> float:
    """The multiple of the directions at which they change about `CHANGED` of the decisions, ties aside."""
    steps = np.random.default_rng(0).normal(size=(6, directions.shape[1])) @ directions.T
    ladder = unit * 2.0 ** np.arange(-20, 20, 0.5)

    def decisions(factor: float) -> Batch:
        return np.array([trials.translation.decisions(states, levels + factor * step) for step in steps])

    def changed(factor: float) -> float:
        return float(np.mean(decisions(factor) != usual))

    usual = decisions(ladder[0])
    return float(ladder[bisect_left(ladder, min(CHANGED, changed(ladder[-1]) / 2), key=changed)])

"""Learn a greedy rule from a declaration alone.

The start is the best of two kinds: the sum of squares, which keeps a queueing network stable, and the
iterates of approximate policy iteration, which find the values of an inventory. CMA-ES then searches its
weights.
"""

from bisect import bisect
from functools import partial
from typing import Any

import numpy as np

from lpmdp.mdp.states import Floats
from lpmdp.rules.features import evaluated, squares
from lpmdp.rules.rule import Rule
from lpmdp.rules.scores import weight_of
from lpmdp.simulation.evolution import Space, evolved
from lpmdp.simulation.trials import Seeds, Trials
from lpmdp.systems.declared.planner.fitting import SCREEN, at_levels, greedy_of, greedy_rule, iterates

# These affect only how good the policy is.
SCALES = 10.0 ** np.arange(-3, 4)
"""The multiples of the sum of squares that are tried, since the unit of cost is the user's."""
FIRST_SEARCH = 0.03
"""The effort of the search that gives policy iteration its first policy."""
PATIENCE = 3
"""Policy iteration is given up after so many iterates in a row that cost twice the best."""
RIDGE = 1e-3
CHANGED = 0.2
"""The first settings of a search differ from its start in about this share of their decisions."""


def learned(system: Any, seeds: Seeds, effort: float, rival: Rule[Any] | None = None) -> Rule[Any]:
    """The weights are not searched if the start is far worse than a `rival`."""
    plain = Trials(greedy_rule(system, squares(system.dynamics)))
    shared, steps = seeds(), max(4 * SCREEN * effort, 1e4)
    merits = plain.contest(np.outer(SCALES, plain.levels), steps, shared)
    scale = SCALES[np.lexsort((np.abs(np.log(SCALES)), merits))[0]]
    best = _searched(at_levels(plain.rule, scale * plain.levels), seeds, FIRST_SEARCH * effort)
    least = plain.contest([Trials(best).levels], steps, shared)[0]
    lost = 0
    for rule in iterates(best, seeds, effort):
        trials = Trials(rule, plain)
        if (merit := trials.contest([trials.levels], steps, shared)[0]) < least:
            best, least = rule, merit
        if (lost := lost + 1 if merit > least + abs(least) else 0) == PATIENCE:
            break
    if rival is not None:
        other = Trials(rival, plain)
        if least > (bar := other.contest([other.levels], steps, shared)[0]) + abs(bar):
            return best
    return _searched(best, seeds, effort)


def _searched(rule: Rule[Any], seeds: Seeds, effort: float) -> Rule[Any]:
    trials = Trials(rule)
    space = Space(partial(_directions, trials, seeds))
    return at_levels(rule, evolved(trials, trials.levels, space, seeds, effort, "learning"))


def _directions(trials: Trials, seeds: Seeds, levels: Floats) -> Floats:
    """Steps that change the scores by like and unrelated amounts, and that together change some decisions.

    An action's score sees only the change in h over a move. So the steps whiten the changes in the features.
    Steps along single weights would not do: the search then ends at far worse policies for networks.
    """
    dynamics, runs, scores = trials.dynamics, trials.runs, greedy_of(trials.rule).scores
    states, features = trials.visited(levels, seeds(), 40, 100, 100), list(scores.features.values())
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
    usual, steps = (
        trials.translation.decisions(states, levels),
        np.random.default_rng(0).normal(size=(6, len(free))) @ directions.T,
    )

    def changed(factor: float) -> float:
        return float(
            np.mean([trials.translation.decisions(states, levels + factor * step) != usual for step in steps])
        )

    unit = float(np.abs(levels[free]) @ sizes) or 1.0
    ladder = unit * 2.0 ** np.arange(-20, 20, 0.5)
    return ladder[bisect(ladder, min(CHANGED, changed(ladder[-1]) / 2), key=changed) - 1] * directions

"""Search a rule's levels by simulation, with Hansen's evolution strategy CMA-ES.

The settings of one generation share their random numbers, and each generation gets new ones. The runs
lengthen from stage to stage. A centre of a stage is kept only if it beats the best so far, on numbers that
they share.
"""

from collections.abc import Callable
from dataclasses import dataclass
from math import log, sqrt

import numpy as np
from cmaes import CMA

from lpmdp import progress
from lpmdp.mdp.states import Floats
from lpmdp.simulation.trials import Seeds, Trials

# These trade the time of a search against the quality of what it finds. None affects a reported cost.
STAGES = ((1 / 30, 1.0), (1 / 10, 0.5), (1 / 3, 0.3), (1.0, 0.2))
"""For each stage: the length of its runs against the last stage's, and the size of its first steps."""
PRECISION, LEAST_STEPS = 0.03, 1e5
"""The last stage's runs have this relative standard deviation if the work allows, and so many steps."""
WORK, MOST_LEVELS = 1.2e10, 64
"""The most instructions in a search for each level, up to so many levels."""
WORSE = 0.15
"""A setting that costs this share more than the centre does not work."""
CONTEST = 60
"""A contest is this many times as long as a run of its stage."""


@dataclass(frozen=True, eq=False)
class Space:
    """The settings that are searched."""

    directions: Callable[[Floats], Floats]
    """Levels by directions: steps from a setting that should each matter about as much."""
    snapped: Callable[[Floats], Floats] = lambda settings: settings
    """Gives the nearest settings that are valid."""
    jitter: Floats | float = 0.0
    """The least step in each direction, so that a search of whole numbers still tries their neighbours."""


def _tolerable(
    trials: Trials,
    space: Space,
    centre: Floats,
    directions: Floats,
    step: float,
    steps: float,
    seeds: np.random.SeedSequence,
) -> float:
    """The step, halved until most settings still work. Among settings that all fail there is no way up."""
    moves = np.vstack([0 * centre, np.random.default_rng(0).normal(size=(12, len(directions))) @ directions])
    for _ in range(10):
        own, *others = trials.merits(trials.means(space.snapped(centre + step * moves), steps, seeds))
        if not np.quantile(others, 0.5, method="lower") > own + WORSE * abs(own):
            break
        step /= 2
    return step


def evolved(trials: Trials, start: Floats, space: Space, seeds: Seeds, effort: float, name: str) -> Floats:
    """The best setting that is found."""
    best, winners, said, random = start, [start], "", np.random.default_rng(seeds())
    if not (count := space.directions(best).shape[1]):
        return best
    size, generations = 2 * round(6 + 4 * log(count)), min(20 + count, 60)
    work = trials.translation.work * size * generations * sum(length for length, _ in STAGES)
    needed = trials.noise(best, 4 * LEAST_STEPS * min(effort, 1.0), seeds()) / PRECISION**2
    longest = sqrt(effort) * min(max(needed, LEAST_STEPS), WORK * min(count, MOST_LEVELS) / work)
    generations = max(round(sqrt(effort) * generations), 8)
    for number, (length, step) in enumerate(STAGES, 1):
        steps, directions, centres = max(length * longest, 1000.0), space.directions(best).T, []
        step = _tolerable(trials, space, best, directions, step, steps, seeds())
        strategy = CMA(np.zeros(count), step, seed=int(random.integers(2**31)), population_size=size)
        for generation in range(generations):
            progress.checkpoint(
                f"{name}: stage {number} of {len(STAGES)}, {generation / generations:.0%}{said}"
            )
            points = np.array([strategy.ask() for _ in range(size)]) + random.normal(
                0, space.jitter, (size, count)
            )
            valid = space.snapped(wanted := best + points @ directions)
            merits = trials.merits(trials.means(valid, steps, seeds()))
            # Among equals, the one that had to be moved least wins. That keeps the search within its ranges.
            ranks = np.argsort(np.lexsort((np.abs(valid - wanted).sum(axis=1), merits)))
            strategy.tell(list(zip(points, ranks.tolist(), strict=True)))
            centres.append(strategy.mean.copy())
        means = np.array([part.mean(axis=0) for part in np.array_split(centres, 3)])
        # A longer run may overturn what a shorter one chose, so the earlier winners take part again.
        rivals = [*winners[::-1], *space.snapped(best + means @ directions)]
        merits = trials.contest(rivals, CONTEST * steps, seeds())
        best = rivals[int(np.argmin(merits))]
        winners = [*(own for own in winners if own is not best), best]
        said = f"; {trials.rule.system.objective} so far {trials.dynamics.sign * merits.min():.5g}"
    return best

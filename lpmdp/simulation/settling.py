"""Whether runs under average cost were long enough to forget their start."""

from contextlib import suppress
from math import sqrt
from typing import Any

import numpy as np

from lpmdp.errors import InputError, UnstableError
from lpmdp.mdp.states import Batch, Floats
from lpmdp.rules.rule import Rule
from lpmdp.simulation.sampling import DRIFT, is_constant

SURE_DRIFT, LARGE_DRIFT = 5.0, 0.1
"""A drift of so many standard errors, and of this share of the mean, leaves no estimate worth giving."""
FEW_CHANGES = 5
"""A variable that changes fewer times than this in a run still remembers where it began."""
RARE_SHARE = 1e-3
"""That is harmless if it soon changes again, so that less than this share of the time is missed."""


def drift_notes(rule: Rule[Any], earlier: Floats, later: Floats) -> list[str]:
    """From each run's mean cost in its middle third and in its last."""
    rise, objective = later - earlier, rule.system.objective
    drift, error = abs(rise.mean()), rise.std(ddof=1) / sqrt(len(rise))
    if drift <= DRIFT * error or is_constant(np.append(earlier, later)) or drift <= 1e-12:
        return []
    facts = f"it is {earlier.mean():.5g} in the middle third of the runs and {later.mean():.5g} in the last"
    if drift > max(SURE_DRIFT * error, LARGE_DRIFT * abs(earlier.mean())):
        raise UnstableError(
            f"Under rule {rule.name} the average {objective} does not settle: {facts}. Either the system is "
            "unstable under this rule, or it needs a longer horizon."
        )
    return [f"the average {objective} still drifts: {facts}"]


def slow_variables(rule: Rule[Any], states: Batch, duration: float) -> list[str]:
    """The variables that runs of this `duration` seldom see change. `states` are where the runs ended.

    The samples cannot show these: if no run has seen the change, all of them agree.
    """
    notes = []
    with suppress(InputError):  # A model that is simulated may have too many outcomes to list.
        for k, axis in enumerate(rule.system.dynamics.shown_axes):
            rate, targets = _changes(rule, states, k)
            if 0 < rate * duration < FEW_CHANGES and rate > RARE_SHARE * _changes(rule, targets, k)[0]:
                notes.append(
                    f"{axis.name} changes about once in {1 / rate:.3g} units of time, and a run lasts only "
                    f"{duration:.3g}"
                )
    return notes


def _changes(rule: Rule[Any], states: Batch, axis: int) -> tuple[float, Batch]:
    """The mean rate at which a variable changes in these states, and the likeliest states that follow."""
    moves = rule.system.dynamics.moves(states, rule.system.decide(rule, tuple(states)).likeliest)
    changing = np.flatnonzero(moves.targets[axis] != states[axis, moves.pairs])
    likeliest = changing[np.argsort(-moves.rates[changing], kind="stable")[: states.shape[1]]]
    return float(moves.rates[changing].sum() / states.shape[1]), moves.targets[:, likeliest]

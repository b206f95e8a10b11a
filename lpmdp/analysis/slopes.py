"""The slope of the optimum in each parameter, by the envelope theorem.

With the occupation, the values and the constraints' prices held fixed, the mean score is differenced.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from lpmdp.base.listed import ListedReading
from lpmdp.base.reading import Reading
from lpmdp.base.system import System
from lpmdp.errors import InputError
from lpmdp.lp.limits import with_prices
from lpmdp.mdp.bellman import Potential, scores
from lpmdp.mdp.chunks import in_chunks
from lpmdp.mdp.states import Batch, Floats
from lpmdp.solving.constrained import limits_of
from lpmdp.solving.solve import truncate
from lpmdp.truncation.restricted import InBox

STEP = 1e-5
"""Relative. A central difference is then good to about ten digits, where rounding takes over."""
KINK = 1e-2
"""Slopes on the two sides of a value that differ by more than this share of their size mean a kink."""
CHECKED_STATES = 200
"""A parameter counts as setting the actions if it changes those of any of this many busiest states."""


def slopes(reading: Reading[System]) -> dict[str, tuple[float, float]]:
    """Each parameter's value and slope. The slope is NaN for a parameter that counts, or is at a jump."""
    system, found = reading.system, {}
    score: Callable[[Any, System], float] = _on_dynamics if isinstance(reading, ListedReading) else _on_mdp
    centre = score(reading, system)
    for name, (path, value) in system.differentiable().items():
        step, sides = STEP * (abs(value) or 1e-2), []
        for side in (step, -step):
            with suppress(InputError):
                changed = system.with_parameters({path: value + side})
                if changed.criterion.name == system.criterion.name:
                    sides.append((score(reading, changed) - centre) / side)
        # One side is enough only at the end of a parameter's range, as for a probability of 0 or 1.
        is_smooth = len(sides) == 2 or (len(sides) == 1 and value in (0, 1) and isinstance(value, float))
        noise = abs(reading.cost) * (1e-3 / abs(value or 1) + 1e-12 / step)
        is_smooth = is_smooth and np.ptp(sides) <= KINK * np.abs(sides).max() + noise
        found[name] = float(value), system.sign * float(np.mean(sides)) if is_smooth else np.nan
    return found


def _on_mdp(reading: Reading[System], system: System) -> float:
    """The mean score, where a changed system can be built on the same states and pairs."""
    optimum = reading.optimum
    # The optimal policy never meets the states whose total is infinite.
    values = Potential.of(np.nan_to_num(optimum.priced.values, posinf=0.0))
    mdp = reading.rebuilt(system) or truncate(system, reading.truncation.goal).mdp
    mdp = with_prices(mdp, limits_of(system.constraints, mdp), [price for _, price in optimum.constraints])
    score = replace(optimum.policy, mdp=mdp).per_state(scores(mdp, values)[0])
    return float(optimum.occupation @ score) * optimum.mdp.criterion.span


def _on_dynamics(reading: ListedReading[Any], system: Any) -> float:
    """The mean score, from the moves of the pairs that the policy uses."""
    optimum, expansion = reading.optimum, reading.expansion
    busiest = expansion.points[:, np.argsort(-optimum.occupation)[:CHECKED_STATES]]
    if not all(map(np.array_equal, reading.system.dynamics.pairs(busiest), system.dynamics.pairs(busiest))):
        raise InputError("The parameter sets the actions.")
    dynamics = InBox(system.dynamics, system.truncation or {})
    used = optimum.policy.selection.tocoo()
    times = optimum.occupation[used.row] * used.data * optimum.mdp.criterion.span
    visited = times > 0
    states, pairs, times = used.row[visited], used.col[visited], times[visited]
    values, discount = optimum.priced.values, dynamics.criterion.discount

    def priced_cost(points: Batch, actions: Batch) -> Floats:
        cost = dynamics.cost(points, actions)
        for constraint, (_, price) in zip(system.constraints, optimum.constraints, strict=True):
            if isinstance(constraint.measure, str):
                side = 1 if constraint.at_least is None else -1
                measure = dynamics.measure(constraint.name, points, actions)
                cost += side * price * measure / optimum.mdp.criterion.span
        return cost

    def some(part: slice) -> tuple[float, int]:
        points, actions = expansion.pairs.at(pairs[part])
        moves, own = dynamics.moves(points, actions), values[states[part]]
        rises = values[expansion.states.nearest(tuple(moves.targets))] - own[moves.pairs]
        drift = np.bincount(moves.pairs, moves.rates * rises, len(own))
        kept = 1 - discount if dynamics.time == "discrete" else 1.0
        return float(times[part] @ (priced_cost(points, actions) + kept * drift - discount * own)), len(moves)

    return sum(in_chunks(some, len(states)))

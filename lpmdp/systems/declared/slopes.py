"""The slope of the optimum in each declared parameter, by the envelope theorem.

With the occupation, the values and the constraints' prices held fixed, the policy's scores are differenced.
"""

import re
from contextlib import suppress
from typing import Any

import numpy as np

from lpmdp.base.listed import ListedReading
from lpmdp.errors import InputError
from lpmdp.mdp.dynamics import in_chunks
from lpmdp.mdp.states import Batch, Floats
from lpmdp.truncation.restricted import InBox

STEP = 1e-5
KINK = 1e-2
"""The slopes on the two sides of a value may differ by this share of their size."""


def slopes(reading: ListedReading[Any]) -> dict[str, tuple[float, float]]:
    """Each parameter's value and slope. The slope is NaN for a parameter that counts, or is at a jump."""
    system, found = reading.system, {}
    centre = _mean_score(reading, system)
    for path, value in system.parameters().items():
        if path.split(".")[0] in ("stages", "constraints", "truncation") or isinstance(value, bool):
            continue
        step, sides = STEP * (abs(value) or 1e-2), []
        for side in (step, -step):
            with suppress(InputError):
                changed = system.with_parameters({path: value + side})
                if changed.criterion.name == system.criterion.name and _same_choices(reading, changed):
                    sides.append((_mean_score(reading, changed) - centre) / side)
        noise = 1e-12 * abs(reading.cost) / step
        # One side is enough only at the end of a parameter's range, as for a probability of 0 or 1.
        is_smooth = len(sides) == 2 or (len(sides) == 1 and value in (0, 1) and isinstance(value, float))
        is_smooth = (
            is_smooth
            and np.ptp(sides) <= KINK * np.abs(sides).max() + 1e-3 * abs(reading.cost / (value or 1)) + noise
        )
        found[_as_in_expressions(path)] = (
            float(value),
            reading.evaluation.mdp.sign * float(np.mean(sides)) if is_smooth else np.nan,
        )
    return found


def _as_in_expressions(path: str) -> str:
    """rates[0] for rates.1."""
    return re.sub(r"\.(\d+)", lambda place: f"[{int(place[1]) - 1}]", path)


def _same_choices(reading: ListedReading[Any], changed: Any) -> bool:
    """Whether the most visited states keep their actions."""
    busiest = reading.expansion.points[:, np.argsort(-reading.evaluation.occupation)[:200]]
    before, after = (system.dynamics.pairs(busiest) for system in (reading.system, changed))
    return all(map(np.array_equal, before, after))


def _mean_score(reading: ListedReading[Any], system: Any) -> float:
    optimum, expansion = reading.optimum, reading.expansion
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
        points, actions = expansion.points[:, states[part]], expansion.actions[:, pairs[part]]
        moves, own = dynamics.moves(points, actions), values[states[part]]
        rises = values[expansion.states.nearest(tuple(moves.targets))] - own[moves.pairs]
        drift = np.bincount(moves.pairs, moves.rates * rises, len(own))
        kept = 1 - discount if dynamics.time == "discrete" else 1.0
        return float(times[part] @ (priced_cost(points, actions) + kept * drift - discount * own)), len(moves)

    return sum(in_chunks(some, len(states)))

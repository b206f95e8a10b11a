"""The compiled event loop of the fluid simulator."""

import numpy as np

from lpmdp.compiling import compiled
from lpmdp.mdp.states import Floats, Ints


@compiled()
def _priority_velocity(steps: Floats, x: Floats, up: bool, velocity: Floats) -> None:
    """Policy (14) as a list of targets: hold each part that is on its target, and work on the first below."""
    spare = 1.0 if up else 0.0
    for part, _, _, demand in steps:
        velocity[int(part)] = -demand
    for part, level, rate, demand in steps:
        k = int(part)
        if x[k] < level:
            velocity[k] += rate * spare
            return
        if x[k] == level and velocity[k] < 0 and up:
            velocity[k], spare = 0.0, spare - demand / rate


@compiled()
def flow(
    now: float, end: float, discount: float, random: np.random.Generator, switching: Floats, lines: Floats,
    sizes: Ints, table: Ints, velocities: Floats, steps: Floats, coefficients: Floats, knots: Floats,
    extra: Floats, x: Floats, position: Ints, totals: Floats, path: Floats,
) -> None:  # fmt: skip
    """Add the integrals of stock, backlog and cost to `totals`. `position` is the last node and the mode."""
    count, recorded = len(x), 0
    velocity, ahead = np.zeros(count), np.zeros(count, dtype=np.int64)
    switch = now + random.standard_exponential() / switching[position[count]].sum()
    while now < end:
        mode = position[count]
        if recorded < len(path):
            path[recorded] = x
            recorded += 1
        if len(steps):
            _priority_velocity(steps, x, mode == 0, velocity)
        else:
            state = 0
            for k in range(count):
                state = state * sizes[k] + position[k]
            for k in range(count):
                velocity[k] = velocities[table[state * len(switching) + mode], k]
        span, reached = min(switch, end) - now, -1
        if discount * span > 0.05:
            span, reached = 0.05 / discount, -2
        for k in range(count):
            side = 1 if velocity[k] > 0 else -1
            ahead[k] = position[k] + (0 if side * (lines[k, position[k]] - x[k]) > 0 else side)
            if velocity[k] != 0 and 0 <= ahead[k] < sizes[k]:
                time = (lines[k, ahead[k]] - x[k]) / velocity[k]
                if time < span:
                    span, reached = time, k
        for node in range(3):
            time = node * span / 2
            weight = (
                (4 if node == 1 else 1) * span / 6 * (np.exp(-discount * (now + time)) if discount else 1.0)
            )
            for k in range(count):
                y = x[k] + velocity[k] * time
                stock, backlog = max(y, 0.0), max(-y, 0.0)
                cost = (coefficients[k, 0] + coefficients[k, 2] * stock) * stock
                cost += (coefficients[k, 1] + coefficients[k, 3] * backlog) * backlog
                if knots.shape[1]:
                    left = min(max(np.searchsorted(knots[k], y) - 1, 0), knots.shape[1] - 2)
                    share = (y - knots[k, left]) / (knots[k, left + 1] - knots[k, left])
                    cost += extra[k, left] + share * (extra[k, left + 1] - extra[k, left])
                totals[0, k] += weight * stock
                totals[1, k] += weight * backlog
                totals[2, k] += weight * cost
        for k in range(count):
            x[k] += velocity[k] * span
            # Land exactly on a line, also when rounding carries a second part onto one at the same moment.
            if 0 <= ahead[k] < sizes[k] and velocity[k] != 0:  # noqa: SIM102
                if k == reached or (x[k] - lines[k, ahead[k]]) * velocity[k] >= 0:
                    x[k], position[k] = lines[k, ahead[k]], ahead[k]
        now = min(switch, end) if reached == -1 else now + span
        if reached == -1 and now == switch:
            chance = random.random() * switching[mode].sum()
            for other in range(len(switching)):
                if switching[mode, other] > 0 and chance >= 0:
                    position[count], chance = other, chance - switching[mode, other]
            switch = now + random.standard_exponential() / switching[position[count]].sum()

"""The Lyapunov function V = weight * prod(z_k ^ -x_k), which carries an upper bound beyond a box."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import ceil, log
from typing import Any

import numpy as np
from scipy.optimize import brentq

from lpmdp.mdp.states import Floats, Ints, Mask
from lpmdp.verifier.queues import Level


@dataclass(frozen=True)
class WorkloadExponentials:
    """The exponentials of a queue's workload, among which V is sought."""

    axes: Sequence[Level]
    discount: float

    def _each(self, field: str) -> Floats:
        return np.array([float(getattr(axis, field)) for axis in self.axes])

    @property
    def unbounded(self) -> Mask:
        """The levels that have no floor."""
        return np.array([axis.floor is None for axis in self.axes])

    def bases(self, theta: float) -> Floats:
        """The z at which working on any unbounded level shrinks V at the same rate, theta."""
        production = self._each("production")
        return production / (production - theta * self.unbounded)

    def drifts(self, bases: Floats) -> Floats:
        """(Q V - alpha V) / V under each action."""
        idle = self._each("demand") @ (bases - 1) - self.discount
        return idle + np.append(0.0, self._each("production") * (1 / bases - 1))

    def decay_rate(self) -> float:
        """The greatest theta at which V still falls while the machine works."""
        if not self.unbounded.any():
            return 0.0
        working = 1 + int(np.argmax(self.unbounded))

        def drift(theta: float) -> float:
            return float(self.drifts(self.bases(theta))[working])

        high = 0.95 * float(self._each("production")[self.unbounded].min())
        low = 1e-7 * high
        if drift(low) >= 0:
            return 0.0
        return high if drift(high) < 0 else brentq(drift, low, high)

    def depths(self, decades: float) -> list[int]:
        """How far below zero each level must reach for the workload's tail to fall by this many decades."""
        return [ceil(decades * log(10) / log(z)) if z > 1 else 0 for z in self.bases(self.decay_rate())]

    def covering(self, levels: Ints, actions: Ints, outside: Mask, excess: Floats) -> dict[str, Any] | None:
        """The least V that the verifier accepts, or None.

        The arguments have an entry for each state of a box and of its first layer below. `outside` says on
        which levels a state is in that layer, and `excess` by how much its score passes the policy's g.
        """
        unbounded, layer, theta = self.unbounded, outside.any(axis=0), self.decay_rate()
        candidates = []
        for share in 1 - np.geomspace(0.002, 0.98, 40):
            bases = np.round(self.bases(share * theta), 6)
            drift, height = self.drifts(bases)[actions], -np.log(bases) @ levels
            if (drift[layer] >= 0).any() or (bases[unbounded] <= 1).any():
                continue
            slopes = self._each("below")[unbounded] / (bases[unbounded] - 1)
            steepness = np.where(outside[unbounded], slopes[:, None], 0).max(axis=0, initial=0)
            # From here on, sizes are logarithms: V itself can overflow a float.
            needed = np.log(np.maximum(excess, steepness)[layer] / -drift[layer]) - height[layer]
            weight = max(float(needed.max(initial=-np.inf)), -2000.0) + 0.01
            rises = drift > 0
            loss = (np.log(drift[rises] + len(self.axes) * self.discount) + height[rises]).max(initial=0.0)
            candidates.append((weight + loss, weight, bases.tolist()))
        if not candidates:
            return None
        _, weight, best = min(candidates)
        power = int(weight // log(10))
        return {"bases": [str(z) for z in best], "weight": f"{np.exp(weight - power * log(10)):.4f}e{power}"}

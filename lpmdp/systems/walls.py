"""What truncating a queue does to its cost and policy, and how far to push the walls back.

An arrival that would cross a wall is dropped. Each wall has a measure `wall[...]`: the rate of dropped
arrivals times an estimate of what each would have cost. Its mean estimates the truncation error. Charging
it as a cost stops the optimiser from steering into the wall to have its backlog forgiven.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import ceil, log

import numpy as np

from lpmdp.errors import UnstableError
from lpmdp.mdp.bellman import Potential, drift
from lpmdp.mdp.model import FiniteMDP
from lpmdp.mdp.solution import Performance, ran_out
from lpmdp.mdp.states import Floats, Grid, Mask
from lpmdp.systems.base import Reading, Schedule

Box = tuple[tuple[int, int], ...]
"""The least and greatest value on each axis."""


def walls(mdp: FiniteMDP) -> list[str]:
    return [name for name in mdp.measures if name.startswith("wall")]


class Deepening:
    """Pushes each wall back until its error is within its share of the tolerance."""

    def __init__(self, depths: Sequence[int], tolerance: float) -> None:
        self.depths, self.tolerance = list(depths), tolerance
        self._worst: list[float] = []

    def suffices(self, performance: Performance) -> bool:
        """If not, `depths` now holds the next box to try."""
        if ran_out(performance):
            return True
        cost = abs(performance.cost)
        errors = [performance.total(name) / cost if cost else 0.0 for name in walls(performance.mdp)]
        if sum(errors) <= self.tolerance / 2:
            return True
        self._worst.append(max(errors))
        if len(self._worst) > 3 and self._worst[-1] > max(0.9 * self._worst[-3], 0.05):
            raise UnstableError(
                "Under this policy the queue keeps pressing on the wall of the box however far it is moved, "
                "so the policy is unstable and its cost infinite. Make it serve every queue that grows."
            )
        target = self.tolerance / (2 * len(errors))
        for k, error in enumerate(errors):
            if error > target:
                # The error falls geometrically with the depth, from about ten times the cost.
                growth = 1.03 * log(target / 10) / log(min(error, 1.0) / 10)
                self.depths[k] = ceil(self.depths[k] * min(growth, 2.0)) + 1
        return False


@dataclass(frozen=True, eq=False)
class QueueReading(Reading):
    """A reading that knows which part of the box the walls leave alone."""

    @property
    def error_estimate(self) -> float:
        rounding = 1e-13 * abs(self.cost)
        return rounding + sum(self.performance.total(name) for name in walls(self.performance.mdp))

    def measures(self) -> dict[str, float]:
        names = [name for name in self.performance.mdp.measures if not name.startswith("wall")]
        return {name: self.performance.mean(name) for name in names}

    def notes(self) -> list[str]:
        if self.error_estimate <= self.tolerance * abs(self.cost):
            return []
        return [
            f"The given truncation may move the cost by about {self.error_estimate:.2g}, more than the "
            f"tolerance {self.tolerance:g} allows. Widen it, or remove it to have it chosen automatically."
        ]

    @property
    def trusted_region(self) -> Box | None:
        raise NotImplementedError

    @cached_property
    def wall_values(self) -> Floats:
        """The estimated effect of the walls on each state's value."""
        policy, mdp = self.performance.policy, self.performance.mdp
        charge = sum((policy.measured(mdp.measures[name]) for name in walls(mdp)), np.zeros(mdp.size))
        return self.evaluate(policy, charge).values

    def accurate_values(self) -> Mask:
        return np.abs(self.wall_values) <= 1e-5 * np.abs(self.performance.values)

    def schedule(self) -> Schedule:
        grid = self.performance.mdp.grid
        region = self.trusted_region or [(axis[0], axis[-1]) for axis in grid.axes]
        return self._extended_from(
            Grid(grid.columns, tuple(np.arange(low, high + 1) for low, high in region))
        )

    @property
    def tie(self) -> float:
        """Two scores closer than this count as equal."""
        priced = self.performance.priced
        return 100 * self.tolerance * abs(priced.cost) * (priced.mdp.discount or 1.0)

    def trust_sentence(self) -> str:
        if self.trusted_region is None:
            return "The policy can be trusted nowhere: the box is too small."
        ranges = zip(self.performance.mdp.states.columns, self.trusted_region, strict=True)
        text = ", ".join(f"{low} <= {name} <= {high}" for name, (low, high) in ranges)
        return f"The policy can be trusted for {text}."

    def doubtful(self) -> Mask:
        """The states where moving the values by the walls' effect, either way, would change the action."""
        performance, mdp = self.performance.priced, self.performance.priced.mdp

        # Scores are linear in the values, and single precision is ample for their changes.
        pairs, starts = performance.policy.pairs, mdp.offsets[:-1]
        loss = performance.reduced_costs().astype(np.float32)
        shift = drift(mdp.rates, mdp.owners, Potential.of(self.wall_values), mdp.discount)[0].astype(
            np.float32
        )

        def regret(score: np.ndarray) -> Floats:
            return score[pairs] - np.minimum.reduceat(score, starts)

        shift -= np.repeat(shift[pairs], np.diff(mdp.offsets))
        return np.maximum(regret(loss + 2 * shift), regret(loss - shift)) > regret(loss) + self.tie

    def box_without(self, doubtful: Mask, centre: Sequence[int]) -> Box | None:
        """A box around `centre` that holds no doubtful state, cut along the axis where each is deepest."""
        grid = self.performance.mdp.grid
        low, high = np.array([(axis[0], axis[-1]) for axis in grid.axes]).T
        offsets = np.argwhere(doubtful.reshape(grid.shape)) + low - centre
        depths = np.abs(offsets) / np.maximum(np.where(offsets < 0, centre - low, high - centre), 1)
        while len(offsets):
            nearest = int(np.argmin(depths.max(axis=1)))
            axis = int(np.argmax(depths[nearest]))
            cut = offsets[nearest, axis]
            if cut == 0:
                return None
            (low if cut < 0 else high)[axis] = centre[axis] + cut - np.sign(cut)
            inside = offsets[:, axis] * np.sign(cut) < abs(cut)
            offsets, depths = offsets[inside], depths[inside]
        return tuple(zip(low.tolist(), high.tolist(), strict=True))


def box_facts(box: Box | None) -> dict[str, list[int]] | None:
    return None if box is None else {"lower": [a for a, _ in box], "upper": [b for _, b in box]}

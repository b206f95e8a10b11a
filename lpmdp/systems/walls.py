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
PATIENCE = 30
"""A queue is not called unstable until its wall is this many times its reach away."""


def walls(mdp: FiniteMDP) -> list[str]:
    return [name for name in mdp.measures if name.startswith("wall")]


def wall_errors(performance: Performance) -> list[float]:
    """The estimated effect of each wall on the cost.

    A side constraint can make backlog dearer than its own cost, and the charges then rise in proportion.
    """
    policy, mdp = performance.policy, performance.mdp
    weights = performance.occupation / (mdp.discount or 1.0)
    if performance.priced is not performance:
        own, priced = policy.per_state(mdp.cost), policy.per_state(performance.priced.mdp.cost)
        weights = weights * np.maximum(np.divide(priced, own, out=np.ones(mdp.size), where=own > 0), 1.0)
    return [float(weights @ policy.measured(mdp.measures[name])) for name in walls(mdp)]


class Deepening:
    """Pushes each wall back until its error is within its share of the tolerance.

    `reaches` holds, for each wall, the length over which a stable queue's tail falls by the factor e. It is
    None where stability is known, or is not needed because costs are discounted.
    """

    def __init__(self, depths: Sequence[int], tolerance: float, reaches: Sequence[float] | None) -> None:
        self.depths, self.tolerance, self.reaches = list(depths), tolerance, reaches
        self._pressures: list[list[float]] = []

    def suffices(self, performance: Performance) -> bool:
        """If not, `depths` now holds the next box to try."""
        if ran_out(performance):
            return True
        cost = abs(performance.cost)
        errors = [error / cost if cost else 0.0 for error in wall_errors(performance)]
        if sum(errors) <= self.tolerance / 2:
            return True
        target = self.tolerance / (2 * len(errors))
        short = [k for k, error in enumerate(errors) if error > target]
        self._require_stable(performance, short)
        for k in short:
            # The error falls geometrically with the depth, from about ten times the cost.
            growth = 1.03 * log(target / 10) / log(min(errors[k], 1.0) / 10)
            self.depths[k] = ceil(self.depths[k] * min(growth, 2.0)) + 1
        return False

    def _require_stable(self, performance: Performance, short: Sequence[int]) -> None:
        """An unstable queue spends a share of its time at the wall that no depth reduces."""
        if self.reaches is None:
            return
        policy, mdp = performance.policy, performance.mdp
        at_wall = [policy.measured(mdp.measures[name]) > 0 for name in walls(mdp)]
        self._pressures.append([float(performance.occupation[there].sum()) for there in at_wall])
        for k in short if len(self._pressures) > 3 else ():
            now, before = self._pressures[-1][k], self._pressures[-3][k]
            if self.depths[k] > PATIENCE * self.reaches[k] and now > max(0.9 * before, 1e-6):
                raise UnstableError(
                    f"Under this policy a queue is at the wall of the box {now:.1%} of the time even at a "
                    f"depth of {self.depths[k]:,}, and deepening no longer lowers that, so the policy "
                    "appears to be unstable. Make it serve every queue that grows."
                )


@dataclass(frozen=True, eq=False)
class QueueReading(Reading):
    """A reading that knows which part of the box the walls leave alone."""

    @property
    def error_estimate(self) -> float:
        rounding = 1e-13 * abs(self.cost)
        return rounding + sum(wall_errors(self.performance))

    def interrupted_error(self) -> float:
        return np.inf if np.isnan(self.performance.occupation[0]) else self.error_estimate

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

    @cached_property
    def trusted(self) -> Mask:
        """The trusted region as a mask in the shape of the grid."""
        grid = self.performance.mdp.grid
        inside = np.full(grid.shape, self.trusted_region is not None)
        for x, (low, high) in zip(grid.mesh(), self.trusted_region or (), strict=False):
            inside &= (low <= x) & (x <= high)
        return inside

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

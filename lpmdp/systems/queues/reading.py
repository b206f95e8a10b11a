"""The part of a queue's states in which the walls leave the policy alone."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from lpmdp.base.reading import Reading
from lpmdp.dp.evaluation import side_evaluation
from lpmdp.mdp.bellman import Potential, drift
from lpmdp.mdp.states import Floats, Grid, Mask, Region
from lpmdp.truncation.base import SystemT


@dataclass(frozen=True, eq=False)
class QueueReading(Reading[SystemT]):
    """What the readings of all queues share: where the policy can be trusted."""

    def notes(self) -> list[str]:
        if self.error_estimate <= self.tolerance * max(abs(self.cost), abs(self.evaluation.cost)):
            return []
        return [
            f"The given truncation may move the cost by about {self.error_estimate:.2g}, more than the "
            f"tolerance {self.tolerance:g} allows. Widen it, or remove it to have it chosen automatically."
        ]

    @property
    @abstractmethod
    def trusted_region(self) -> Region | None:
        """The least and greatest value of each coordinate between which the walls change no action."""

    @cached_property
    def trusted(self) -> Mask:
        """The trusted region as a mask, in the shape of the states."""
        states, region = self.evaluation.mdp.lattice, self.trusted_region
        if region is None:
            return np.zeros(states.shape, dtype=bool)
        return states.within(region).reshape(states.shape)

    def trusted_grid(self) -> Grid | None:
        region = self.trusted_region
        return None if region is None else Grid.over(self.evaluation.mdp.states.columns, region)

    def trust_sentence(self) -> str:
        if self.trusted_region is None:
            return "The truncation is so small that it may have decided the action in any state."
        ranges = zip(self.evaluation.mdp.states.columns, self.trusted_region, strict=True)
        text = ", ".join(f"{low} <= {name} <= {high}" for name, (low, high) in ranges)
        return f"Estimated: truncation does not affect the actions for {text}."

    @cached_property
    def wall_values(self) -> Floats:
        """The estimated effect of the walls on each state's value."""
        policy, mdp = self.evaluation.policy, self.evaluation.mdp
        charge = sum((policy.measured(mdp.measures[name]) for name in mdp.walls), np.zeros(mdp.size))
        return side_evaluation(self.evaluation, charge).values

    def accurate_values(self) -> Mask:
        return np.abs(self.wall_values) <= 1e-5 * np.abs(self.evaluation.values)

    @property
    def tie(self) -> float:
        """Two scores closer than this count as equal."""
        priced = self.evaluation.priced
        return 100 * self.tolerance * abs(priced.cost) / priced.mdp.criterion.span

    def untrusted(self) -> Mask:
        """The states where moving the values by the walls' effect, either way, would change the action."""
        priced = self.evaluation.priced
        mdp, pairs = priced.mdp, priced.policy.pairs

        def regret(score: NDArray[np.float32]) -> NDArray[np.float32]:
            return score[pairs] - np.minimum.reduceat(score, mdp.offsets[:-1])

        # Scores are linear in the values, and single precision is ample for their changes.
        loss = priced.reduced_costs().astype(np.float32)
        effect = Potential.of(self.wall_values)
        shift = drift(mdp.rates, mdp.owners, effect, mdp.criterion.discount)[0].astype(np.float32)
        shift -= np.repeat(shift[pairs], np.diff(mdp.offsets))
        return np.maximum(regret(loss + 2 * shift), regret(loss - shift)) > regret(loss) + self.tie


def region_facts(region: Region | None) -> dict[str, list[int]] | None:
    """A region as it appears in the JSON."""
    if region is None:
        return None
    return {"lower": [low for low, _ in region], "upper": [high for _, high in region]}

"""How long a simulation runs, and how it is cut into observations."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import isfinite

import numpy as np

from lpmdp import progress
from lpmdp.errors import InputError
from lpmdp.mdp.criteria import Criterion
from lpmdp.mdp.states import Floats

Samples = dict[str, Floats]

BATCHES = 40
DISCOUNT_SPAN = 21.0
"""A discounted run stops at this multiple of 1 / alpha, where the discount factor is below 1e-9."""
EVENT_LIMIT = 1e11
CONFIDENCE = 0.95


@dataclass(frozen=True)
class Estimate:
    """A mean and the half-width of its 95% confidence interval, by Student's t."""

    mean: float
    half_width: float

    @classmethod
    def of(cls, samples: Floats) -> "Estimate":
        from scipy.special import stdtrit

        error = np.std(samples, ddof=1) / np.sqrt(len(samples))
        return cls(float(np.mean(samples)), float(stdtrit(len(samples) - 1, (1 + CONFIDENCE) / 2) * error))

    @property
    def interval(self) -> tuple[float, float]:
        return self.mean - self.half_width, self.mean + self.half_width

    def __str__(self) -> str:
        return f"{self.mean:.6g} +- {self.half_width:.2g}"


DRIFT, MEMORY = 4.0, 0.5
"""A run has not settled if its cost drifts by so many standard errors, or if neighbouring batches are this
closely correlated. With 40 observations, chance alone passes each about once in 4,000 simulations."""


@dataclass(frozen=True, eq=False)
class Observations:
    """What a simulation saw."""

    samples: Samples
    """Of "cost" and of each measure. The intervals take them to be independent."""
    signs: tuple[str, ...] = ()
    """Of a run that has not settled, each as a clause."""
    changeovers: Floats | None = None
    """Of a machine with several products, per unit time. They depend on more than the state."""

    @classmethod
    def of_stretches(cls, samples: Samples, criterion: Criterion) -> "Observations":
        """From `Sampling.stretches`, which under average cost are the batches of one run."""
        costs = samples["cost"]
        if not criterion.has_gain or is_constant(costs):
            return cls(samples)
        first, second = np.array_split(costs, 2)
        error = np.sqrt(first.var(ddof=1) / len(first) + second.var(ddof=1) / len(second))
        if abs(second.mean() - first.mean()) > DRIFT * error:
            return cls(samples, (f"its halves give {first.mean():.5g} and {second.mean():.5g}",))
        centred = costs - costs.mean()
        if (memory := centred[1:] @ centred[:-1] / (centred @ centred)) > MEMORY:
            return cls(samples, (f"neighbouring batches have a correlation of {memory:.2f}",))
        return cls(samples)

    def notes(self, rule: str) -> tuple[str, ...]:
        return tuple(
            f"NOT SETTLED: in the simulation of {rule}, {sign}. The interval may miss the long-run value, "
            "so use a longer horizon."
            for sign in self.signs
        )


def is_constant(values: Floats) -> bool:
    """To within rounding."""
    return bool(np.ptp(values) <= 1e-9 * np.abs(values).max())


@dataclass(frozen=True)
class Stretch:
    """One observation's worth of time."""

    duration: float
    seeds: np.random.SeedSequence | None
    """When given, the system starts afresh with these random numbers; otherwise it carries on."""
    counts: bool = True


@dataclass(frozen=True)
class Sampling:
    """How to simulate: from which seed, for how long, and in which variant of the system."""

    seed: int = 0
    horizon: float | None = None
    """The total simulated time. By default, enough for a fixed number of events."""
    variant: str | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.seed, int | np.integer) or self.seed < 0:
            raise InputError(f"seed must be a whole number of at least 0, got {self.seed!r}.")
        if self.horizon is not None and not (isfinite(self.horizon) and self.horizon > 0):
            raise InputError(f"horizon must be a positive time, got {self.horizon!r}.")

    def require_no_variant(self) -> None:
        if self.variant not in (None, "original"):
            raise InputError(f"Only the queueing models have the variant {self.variant!r}. Leave it out.")

    def stretches(self, event_rate: float, discount: float, events: float = 1e7) -> Iterator[Stretch]:
        """Batches of one long run after a warm-up or, under discounting, independent runs from the start."""
        horizon = self.horizon or events / (event_rate or 1.0)
        length = DISCOUNT_SPAN / discount if discount else horizon / BATCHES
        count = max(BATCHES, min(round(horizon / length), 100_000 if self.horizon else 4000))
        if count * length * event_rate > EVENT_LIMIT:
            raise InputError(
                f"This simulation needs about {count * length * event_rate:.1e} events; the limit is "
                f"{EVENT_LIMIT:.0e}. Shorten the horizon{' or raise the discount rate' if discount else ''}."
            )
        if not discount:
            yield Stretch(length, np.random.SeedSequence(self.seed), counts=False)
        for number in range(count):
            progress.checkpoint(f"simulating: {number / count:.0%}")
            yield Stretch(length, np.random.SeedSequence([self.seed, number]) if discount else None)

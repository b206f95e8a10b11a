"""The laws of a duration, and the rates of its hidden counter (docs/mathematics/durations.md)."""

from dataclasses import dataclass
from math import ceil, log, log1p, sqrt

import numpy as np
import scipy

from lpmdp.mdp.states import Floats

SIGNATURES = {
    "fixed": ("time",),
    "exponential": ("mean",),
    "gamma": ("mean", "sd"),
    "lognormal": ("mean", "sd"),
    "uniform": ("low", "high"),
    "discrete": ("values", "probabilities"),
    "empirical": ("observations",),
}
LEFT, MOST_TICKS = 1e-10, 400
"""Ticks are counted until a duration has this chance of lasting longer, and at most this far."""
MOST_PHASES = 16
"""So phases match a standard deviation down to a quarter of the mean."""
SHORTEST, LONGEST = 1e-30, 1e30
"""Between these, the squares of times and of their ratios stay within floating point."""


@dataclass(frozen=True)
class Time:
    """A law with numbers for its arguments. Those of "discrete" are the values, then their probabilities."""

    law: str
    arguments: tuple[float, ...]

    @property
    def fault(self) -> str | None:
        """What the arguments lack, if they are not valid."""
        x = np.array(self.arguments)
        if not (np.isfinite(x).all() and (x >= 0).all()):
            return "arguments of at least 0"
        if self.law == "discrete" and abs(x[len(x) // 2 :].sum() - 1) > 1e-9:
            return "probabilities that sum to 1"
        if self.law == "uniform" and x[0] > x[1]:
            return "a low that is at most its high"
        times = x[: len(x) // 2] if self.law == "discrete" else x
        if any(0 < time < SHORTEST or time > LONGEST for time in (*times, self.mean)):
            return f"times that are 0, or from {SHORTEST:g} to {LONGEST:g}"
        return (
            None
            if self.mean > 0
            else "a mean above 0. Give a short time, or make the change under on_decision"
        )

    @property
    def mean(self) -> float:
        if self.law in ("uniform", "discrete"):
            return float(np.dot(*self._atoms()))
        return self.arguments[0]

    @property
    def sd(self) -> float:
        if self.law in ("exponential", "gamma", "lognormal"):
            return self.arguments[-1]
        times, chances = self._atoms()
        return sqrt(chances @ (times - self.mean) ** 2)

    @property
    def is_exponential(self) -> bool:
        return self.law in ("exponential", "gamma") and self.sd == self.mean

    def _atoms(self) -> tuple[Floats, Floats]:
        """Times and their chances: the law itself, or a quadrature that is exact enough for the ticks."""
        x = np.array(self.arguments)
        if self.law == "discrete":
            return x[: len(x) // 2], x[len(x) // 2 :]
        if self.law == "uniform":
            nodes, weights = np.polynomial.legendre.leggauss(100)
            return x[0] + (x[1] - x[0]) * (nodes + 1) / 2, weights / 2
        if self.law == "lognormal":
            z, spread = np.linspace(-9, 12, 3000), log1p((x[1] / x[0]) ** 2)
            weights = np.exp(-(z**2) / 2)
            return np.exp(log(x[0]) - spread / 2 + sqrt(spread) * z), weights / weights.sum()
        return x[:1], np.ones(1)

    def _beyond(self, rate: float) -> Floats:
        """P(N > k) for k up to `MOST_TICKS`, where N counts a Poisson process's ticks during the time."""
        k = np.arange(MOST_TICKS + 1)
        if self.law == "gamma" and self.sd:
            scale = self.sd**2 / self.mean
            return scipy.special.betainc(k + 1, self.mean / scale, rate * scale / (1 + rate * scale))
        times, chances = self._atoms()
        return scipy.special.pdtrc(k[:, None], rate * times) @ chances

    def ending_rates(self, rate: float) -> Floats | None:
        """After each number of ticks at this rate, the rate of ending. None if they are too many to count.

        The last number stands for all greater ones, and has their mean time.
        """
        beyond = self._beyond(rate)
        if beyond[-1] > LEFT:
            return None
        last = max(int(np.argmax(beyond <= LEFT)), 1)
        reaching = np.append(1.0, beyond[:last])
        stays = np.append(beyond[:last], max(beyond[last:].sum(), 1e-6 * reaching[-1]))
        return rate * np.append(-np.diff(reaching), reaching[-1]) / stays

    def phases(self) -> tuple[Floats, Floats]:
        """Each phase's rate of ending, and of going on to the next. Tijms's fits to two moments."""
        spread = max((self.sd / self.mean) ** 2, 1 / MOST_PHASES)
        if spread > 1:
            first, onward = 2 / self.mean, 1 / (2 * spread)
            return np.array([first * (1 - onward), first * onward]), np.array([first * onward, 0.0])
        count = max(ceil(1 / spread - 1e-9), 2)
        early = (count * spread - sqrt(max(count * (1 + spread) - count**2 * spread, 0))) / (1 + spread)
        ending, rate = np.zeros(count), (count - early) / self.mean
        ending[-2:] = max(early, 0.0) * rate, rate
        return ending, rate - ending

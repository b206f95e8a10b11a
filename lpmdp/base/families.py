"""Families of seeded random instances, by load, cost asymmetry and size. Suites are drawn from them."""

from collections.abc import Callable
from dataclasses import dataclass
from random import Random
from typing import Any

from lpmdp.errors import InputError


def short(value: float) -> float:
    """To four digits, so that a parameter is exact in any format."""
    return float(f"{value:.4g}")


@dataclass(frozen=True)
class InstanceRequest:
    """What one instance is asked to be, and its random numbers."""

    load: float
    asymmetry: float
    size: int
    stream: Random

    def uniform(self, low: float, high: float) -> float:
        # Of `Random`'s methods, Python keeps the stream of `random` alone fixed.
        return short(low + (high - low) * self.stream.random())

    def rates(self, count: int) -> tuple[list[float], list[float]]:
        """The demand and production rates of `count` items that together put `load` on one machine."""
        weights = [self.uniform(1, 2) for _ in range(count)]
        rates = [self.uniform(1, 2) for _ in range(count)]
        demands = [self.load * w / sum(weights) * rate for w, rate in zip(weights, rates, strict=True)]
        return demands, rates

    def graded(self, cheapest: float) -> list[float]:
        """`size` costs that fall geometrically from `asymmetry` times the cheapest."""
        steps = max(self.size - 1, 1)
        return [short(cheapest * self.asymmetry ** (1 - k / steps)) for k in range(self.size)]


@dataclass(frozen=True)
class Family:
    parameters: Callable[[InstanceRequest], dict[str, Any]]
    default_size: int
    greatest_size: int

    def require_valid(self, model: str, load: float, asymmetry: float, size: float) -> None:
        """Refuse what `instance` cannot draw."""
        if not 0.01 <= load <= 0.99:
            raise InputError(f"load must lie between 0.01 and 0.99, got {load:g}.")
        if not 1 <= asymmetry <= 1000:
            raise InputError(f"asymmetry must lie between 1 and 1000, got {asymmetry:g}.")
        if size not in range(1, self.greatest_size + 1):
            raise InputError(
                f"size must be a whole number from 1 to {self.greatest_size} for {model}, got {size:g}."
            )

    def instance(
        self, model: str, load: float, asymmetry: float, size: int, seed: int, number: int
    ) -> dict[str, Any]:
        """The keys of an instance file. The same arguments give the same instance in every release."""
        stream = Random(f"{model} {float(load)} {float(asymmetry)} {size} {seed} {number}")
        return {
            "format": 1,
            "model": model,
            **self.parameters(InstanceRequest(load, asymmetry, size, stream)),
        }

"""The levels that have a fixed place in results: as attributes, JSON keys and columns."""

from collections.abc import Mapping
from typing import Any

LEVELS = ("hedging_point", "base_stock")
"""Comparisons and sweeps always list these, and leave them empty for a system that lacks them."""


class NamedLevels:
    """Gives each of `LEVELS` an attribute."""

    def _levels(self) -> Mapping[str, Any]:
        raise NotImplementedError

    @property
    def hedging_point(self) -> tuple[Any, ...] | None:
        """The stock of each product at which production rests."""
        return self._levels().get("hedging_point")

    @property
    def base_stock(self) -> int | None:
        """For lost sales: as given, or the best."""
        return self._levels().get("base_stock")


def running_at(rule: str, levels: Mapping[str, Any]) -> list[str]:
    """A sentence on a rule's levels, if it has any."""
    settings = ", ".join(f"{name} = {value}" for name, value in levels.items())
    return [f"{rule} runs at {settings}."] if levels else []

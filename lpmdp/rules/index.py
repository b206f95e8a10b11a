"""Index rules for one machine with many products. The simulators work them out in their compiled loops."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from lpmdp.mdp.states import Coordinates, Floats
from lpmdp.rules.decisions import Decisions
from lpmdp.rules.rule import Rule


@dataclass(frozen=True, eq=False)
class IndexRule:
    """Among the products below their base stock, make the one of lowest index; of equals, the first."""

    indices: Sequence[Sequence[float]]
    """For each product, its index at the levels -1, 0, ..., one below its base stock."""
    slope: float = 0.0
    """How much an index falls with each further unit of backlog."""

    @cached_property
    def base_stocks(self) -> tuple[int, ...]:
        return tuple(len(own) - 1 for own in self.indices)

    @cached_property
    def table(self) -> Floats:
        """Products by levels from -1. The index is infinite from the base stock on."""
        table = np.full((len(self.indices), max(self.base_stocks) + 2), np.inf)
        for row, own in zip(table, self.indices, strict=True):
            row[: len(own)] = own
        return table

    def index(self, product: Any, level: Any) -> Floats:
        """The indices of some products at some levels, which broadcast."""
        inside = np.clip(level + 1, 0, self.table.shape[1] - 1)
        return self.table[product, inside] + self.slope * np.minimum(level + 1, 0)

    def __call__(self, points: Coordinates) -> Decisions:
        """Action 0 idles, and action k makes the k-th product."""
        shape = np.broadcast_shapes(*(x.shape for x in points))
        best, actions = np.full(shape, np.inf), np.zeros(shape, dtype=np.int32)
        for k, x in enumerate(points):
            index = self.index(k, x)
            np.copyto(actions, k + 1, where=index < best)
            np.minimum(best, index, out=best)
        return Decisions.certain(actions.ravel())


@dataclass(frozen=True)
class PriorityList:
    """An index rule as a planner reads it: go down the lines, and make the first product that is due.

    A product's first line makes it due when it is backlogged, its second when its level is at most 0, and
    so on up to one below its base stock. Index it by a state, or call it, for the product or "idle".
    """

    names: tuple[str, ...]
    order: tuple[int, ...]
    """The position of each line's product."""

    @classmethod
    def of(cls, names: Sequence[str], rule: IndexRule) -> "PriorityList":
        """From a rule without slope, whose indices rise with the level."""
        lines = sorted((index, k) for k, own in enumerate(rule.indices) for index in own)
        return cls(tuple(names), tuple(k for _, k in lines))

    @cached_property
    def rule(self) -> IndexRule:
        indices: list[list[float]] = [[] for _ in self.names]
        for line, k in enumerate(self.order):
            indices[k].append(line)
        return IndexRule(indices)

    @property
    def base_stocks(self) -> tuple[int, ...]:
        return self.rule.base_stocks

    def as_rule(self, system: Any) -> Rule[Any]:
        return Rule(system, "plan", self.rule, {"hedging_point": self.base_stocks})

    @cached_property
    def lines(self) -> list[tuple[int, int]]:
        """Each line's product, and the level below which it is due."""
        return [(k, self.rule.indices[k].index(line)) for line, k in enumerate(self.order)]

    def __getitem__(self, state: Any) -> str:
        levels: Any = (state,) if isinstance(state, Real) else state
        if np.shape(levels) != (len(self.names),) or not all(isinstance(x, Real) for x in levels):
            raise KeyError(f"{state!r} is not a state. Give a level for each of {len(self.names)} products")
        return next((self.names[k] for k, level in self.lines if levels[k] < level), "idle")

    __call__ = __getitem__

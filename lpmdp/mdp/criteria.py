"""What is minimised. Every criterion solves one equation,

    min_a  c(s, a) + (Q h)(s, a) - alpha h(s)  =  g      for every state s,

and says what its alpha is, how g and h give the cost, and how bounds on g give bounds on the cost.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

from lpmdp.mdp.states import Floats


class Criterion(ABC):
    name: ClassVar[str]
    """As in the JSON, and in "the ... cost"."""
    has_gain: ClassVar[bool]
    """Whether the cost is g, a long-run rate. Then recurrent classes matter, and h is only relative."""

    @property
    @abstractmethod
    def discount(self) -> float:
        """alpha."""

    @property
    @abstractmethod
    def span(self) -> float:
        """The time over which cost adds up: the cost is this times the mean cost rate."""

    @abstractmethod
    def cost(self, g: float, start_value: float) -> float:
        """The cost from a state whose h is `start_value`."""

    def bracket(self, least: float, greatest: float, start_value: float) -> tuple[float, float]:
        """Bounds on the cost, from the least score of any pair and the greatest of a policy's pairs."""
        return self.cost(least, start_value), self.cost(greatest, start_value)

    def values(self, relative: Floats, cost: float) -> Floats:
        """Each state's value, from h less its entry at the start state."""
        return relative if self.has_gain else relative + cost


@dataclass(frozen=True)
class Average(Criterion):
    """The long-run cost per unit time."""

    name = "average"
    has_gain = True
    discount = 0.0
    span = 1.0

    def cost(self, g: float, start_value: float) -> float:
        return g


@dataclass(frozen=True)
class Discounted(Criterion):
    """The present value. In discrete time `rate` is one minus the discount factor."""

    rate: float
    name = "discounted"
    has_gain = False

    @property
    def discount(self) -> float:
        return self.rate

    @property
    def span(self) -> float:
        return 1 / self.rate

    def cost(self, g: float, start_value: float) -> float:
        return start_value + g / self.rate


AVERAGE = Average()

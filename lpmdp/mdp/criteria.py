"""What is minimised. Every criterion solves one equation,

    min_a  c(s, a) + (Q h)(s, a) - alpha h(s)  =  g      for every state s,

and says what its alpha is, how g and h give the cost, and how bounds on g give bounds on the cost.

    criterion    alpha    the cost          a policy's occupation         a measure
    average      0        g                 long-run share of time        long-run mean
    discounted   > 0      h + g / alpha     discounted share of time      discounted mean
    total        0        h, with g = 0     expected time until the end   expected total
    stages       >= 0     h, with g = 0     expected (discounted) visits  expected (discounted) total

A state has *ended* if none of its pairs has a cost or a move. There h is 0, and nothing is counted any more.
A model may have many such states.

`Stages` is total cost on an MDP that is already unrolled:

- The first cell of a state's label is its stage, from 0. The start state is at stage 0.
- No moves form a cycle, and every pair of a state that has not ended moves on with probability 1.
- A state at stage `count` has one pair, which pays the terminal cost and moves to an ended state.

stages.py unrolls any MDP in discrete time into this form.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from math import inf
from typing import ClassVar


class Criterion(ABC):
    name: ClassVar[str]
    """As in the JSON."""
    has_gain: ClassVar[bool] = False
    """Whether the cost is g, a long-run rate. Then recurrent classes matter, and h is only relative."""
    ends: ClassVar[bool] = False
    """Whether cost adds up until the process ends. Then occupations and measures are totals, not means."""
    occupation_name: ClassVar[str] = "probability"
    """The heading of a state's occupation in a table."""

    @property
    def discount(self) -> float:
        """alpha."""
        return 0.0

    @property
    def span(self) -> float:
        """The time that one unit of occupation stands for: the cost is span * occupation @ c."""
        return 1.0

    @property
    def stages(self) -> int | None:
        """The number of decisions, if the horizon is finite."""
        return None

    @property
    def occupation_meaning(self) -> str:
        """What the LP's x is, in words."""
        if self.has_gain:
            return "long-run share of time spent"
        return "discounted time spent" if self.discount else "expected time spent"

    @abstractmethod
    def cost(self, g: float, start_value: float) -> float:
        """The cost from a state whose h is `start_value`."""

    def bracket(self, least: float, greatest: float, start_value: float) -> tuple[float, float]:
        """Bounds on the cost, from the least score of any pair and the greatest of a policy's pairs."""
        return self.cost(least, start_value), self.cost(greatest, start_value)

    def phrase(self, objective: str) -> str:
        """What is optimised, in words. `objective` is "cost" or "reward"."""
        return f"{self.name} {objective}"


@dataclass(frozen=True)
class Average(Criterion):
    """The long-run cost per unit time."""

    name = "average"
    has_gain = True

    def cost(self, g: float, start_value: float) -> float:
        return g


@dataclass(frozen=True)
class Discounted(Criterion):
    """The present value. In discrete time `rate` is one minus the discount factor."""

    rate: float
    name = "discounted"

    @property
    def discount(self) -> float:
        return self.rate

    @property
    def span(self) -> float:
        return 1 / self.rate

    def cost(self, g: float, start_value: float) -> float:
        return start_value + g / self.rate


@dataclass(frozen=True)
class Total(Criterion):
    """The expected cost until the process ends, or stays for ever among pairs that cost nothing.

    Where a policy may pay for ever, g marks its total: infinite with a sign, or NaN if it is undefined.
    """

    name = "total"
    ends = True
    occupation_name = "occupation"

    def cost(self, g: float, start_value: float) -> float:
        return start_value + g

    def bracket(self, least: float, greatest: float, start_value: float) -> tuple[float, float]:
        """Scores alone prove nothing while the time to the end is unknown. dp/total.py has the bracket."""
        return -inf, inf


@dataclass(frozen=True)
class Stages(Total):
    """The expected cost of `count` decisions and of the last state. `rate` is 1 less the discount factor."""

    count: int
    rate: float = 0.0
    name = "stages"
    occupation_name = "probability"

    @property
    def discount(self) -> float:
        return self.rate

    @property
    def stages(self) -> int:
        return self.count

    def phrase(self, objective: str) -> str:
        kind = "discounted" if self.rate else "total"
        return f"{kind} {objective} over {self.count:,} {'stage' if self.count == 1 else 'stages'}"


AVERAGE = Average()
TOTAL = Total()

"""The events of a model in continuous time, and its on_decision, with their expressions read."""

from dataclasses import dataclass

from lpmdp.language.laws import Draw
from lpmdp.language.nodes import ZERO, Node, node, substituted
from lpmdp.language.scope import Expression
from lpmdp.language.variables import Variable

QUIET = "(tick)"
"""The hidden variable that is 1 after a duration's tick, at which on_decision does nothing."""


@dataclass(frozen=True, eq=False)
class ParsedEvent:
    name: str
    when: Expression | None
    rate: Expression
    """For a duration as it is declared, 1."""
    update: dict[int, Expression]
    draws: tuple[Draw, ...] = ()
    duration: Draw | None = None

    @property
    def intensity(self) -> Node:
        """The rate where `when` holds, and 0 elsewhere."""
        return self.rate.node if self.when is None else node("if", self.when.node, self.rate.node, ZERO)

    @property
    def is_possible(self) -> Node:
        return node("!=", self.intensity, ZERO)


@dataclass(frozen=True, eq=False)
class OnDecision:
    """What a decision does at once. The events' expressions have its updates in place of the variables."""

    update: dict[Variable, Expression]
    lumps: list[str]
    """The names of the parts that it pays."""

    def as_written(self, at: Node) -> Node:
        """An event's expression without these updates, as it is in a state where they change nothing."""
        return substituted(at, {new.node: own.value for own, new in self.update.items()})

    def applied(self, at: Node) -> Node:
        """An expression just after the decision."""
        return substituted(at, {own.stored: own.storing(new.node) for own, new in self.update.items()})

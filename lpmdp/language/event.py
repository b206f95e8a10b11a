"""One event of a model in continuous time, with its expressions read."""

from dataclasses import dataclass

from lpmdp.language.laws import Draw
from lpmdp.language.nodes import ZERO, Node, node
from lpmdp.language.scope import Expression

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

"""What an expression can stand for: a number, a label, a list, or a value for each member of a set."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

from lpmdp.language.nodes import OUTSIDE, Node

Member = str | int | float


@dataclass(frozen=True)
class Label:
    """A value that is one of some labels. The node gives its number among all of the model's labels."""

    node: Node
    choices: tuple[str, ...]
    place: Node | None = None
    """For a variable, the label's place in that variable's own list."""


@dataclass(frozen=True, eq=False)
class Family:
    """A term for each of some members. Each is found when it is asked for, so one may use another."""

    entries: Mapping[Member, Callable[[], "Term"]]

    def get(self, member: Member) -> "Term":
        return self.entries[member]() if member in self.entries else OUTSIDE

    def values(self) -> tuple["Term", ...]:
        return tuple(entry() for entry in self.entries.values())


Term = Node | Label | Family | tuple["Term", ...]


def member_of(term: Term, labels: tuple[str, ...]) -> Member | None:
    """The member that a constant stands for. None if the term is not a constant."""
    at = term.node if isinstance(term, Label) else term
    if not (isinstance(at, Node) and at.is_number):
        return None
    return labels[int(at.value)] if isinstance(term, Label) else plain(at.value)


def plain(member: Member) -> Member:
    """A whole number without its point."""
    return member if isinstance(member, str) or member % 1 else int(member)


def member_name(name: str, members: tuple[Member, ...]) -> str:
    """Such as stock[A] or flow[1,2]."""
    return f"{name}[{','.join(map(str, members))}]"


def family_name(name: str) -> str:
    """stock, for stock[A]."""
    return name.partition("[")[0]

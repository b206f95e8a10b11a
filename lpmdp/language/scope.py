"""The names that an expression may use, and where each may be used."""

import ast
import keyword
import unicodedata
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from typing import Any

from lpmdp.errors import InputError
from lpmdp.language.expressions import FUNCTIONS, NESTING_LIMIT, Label, Reader, Source, Term
from lpmdp.language.nodes import Node, number

PARAMETER, STATE, DECISION, DRAW, LEVEL = "parameter", "state variable", "decision", "draw", "tuned level"


@dataclass(frozen=True, eq=False)
class Expression:
    source: Source
    node: Node


def constant(value: Any) -> Term:
    """A parameter: a number, or lists of them."""
    return tuple(map(constant, value)) if isinstance(value, list | tuple) else number(value)


def require_name(key: str, name: str) -> None:
    if keyword.iskeyword(name) or name in (*FUNCTIONS, "true", "false"):
        raise InputError(f"{key}: {name} is a reserved word. Choose another name, such as {name}_1.")
    if not name.isidentifier():
        raise InputError(
            f"{key}: an expression could not use the name {name!r}. Use letters, digits and underscores, "
            "and start with a letter."
        )


def spelt(name: str) -> str:
    """A name as Python's parser reads it: the micro sign and the Greek mu are one letter."""
    return unicodedata.normalize("NFKC", name)


def names_in(tree: ast.AST) -> set[str]:
    return {part.id for part in ast.walk(tree) if isinstance(part, ast.Name)}


def ordered(section: str, uses: Mapping[str, Collection[str]]) -> list[str]:
    """The names of a section, each after those that it uses."""
    graph = {name: [other for other in sorted(used) if other in uses] for name, used in uses.items()}
    try:
        return list(TopologicalSorter(graph).static_order())
    except CycleError as error:
        cycle = error.args[1][::-1]
        raise InputError(
            f"{section}.{cycle[0]} depends on itself: {' uses '.join(cycle[:12])}. Break the cycle."
        ) from None


class Scope:
    def __init__(
        self,
        terms: Mapping[str, Term],
        roles: Mapping[str, str],
        lets: Mapping[str, Any],
        labels: Sequence[str],
    ) -> None:
        """`roles` says what each variable is, and `lets` are named expressions in any order."""
        self._given, self.roles, self._lets, self.labels = terms, roles, lets, labels
        self.terms = {spelt(name): term for name, term in terms.items()}
        sources = {spelt(name): Source.of(f"let.{name}", text) for name, text in lets.items()}
        trees = {name: source.tree() for name, source in sources.items()}
        self.terms |= dict.fromkeys(sources, ())  # So that a misspelt name is matched against these too.
        depths: dict[str, int] = {}
        for name in ordered("let", {name: names_in(tree) for name, tree in trees.items()}):
            self.terms[name] = term = self.reader(sources[name]).term(trees[name])
            if isinstance(term, tuple):
                inner = max((depths.get(used, 0) for used in names_in(trees[name])), default=0)
                depths[name] = inner + sources[name].text.count("[") + sources[name].text.count("(") + 1
                if inner > NESTING_LIMIT:
                    sources[name].refuse("lists are nested too deeply here. Use flat lists.")

    def changed(self, terms: Mapping[str, Term]) -> "Scope":
        """The scope in which some names stand for something else, in the named expressions too."""
        return Scope({**self._given, **terms}, self.roles, self._lets, self.labels) if terms else self

    def reader(self, source: Source) -> Reader:
        return Reader(source, self.terms, self.labels)

    def term(self, source: Source, roles: Collection[str]) -> Term:
        """An expression that may read variables of these roles, and parameters."""
        tree = source.tree()
        term = self.reader(source).term(tree)
        self.require_roles(source, tree, term, roles)
        return term

    def number(self, key: str, given: Any, roles: Collection[str]) -> Expression:
        source = Source.of(key, given)
        return Expression(source, self.reader(source).as_number(self.term(source, roles), source.tree()))

    def whole(self, key: str, given: Any) -> int:
        """A whole number that the parameters fix."""
        found = self.number(key, given, ())
        if not (found.node.is_number and found.node.value % 1 == 0 and abs(found.node.value) <= 1e9):
            got = f", got {found.node.value:g}" if found.node.is_number else ""
            found.source.refuse(f"this must be a whole number, at most 1e9 in size{got}.")
        return int(found.node.value)

    def require_roles(self, source: Source, tree: ast.expr, term: Term, roles: Collection[str]) -> None:
        for name in sorted(reads(term)):
            if self.roles[name] not in roles:
                uses = (part for part in ast.walk(tree) if isinstance(part, ast.Name))
                place = next((use for use in uses if name in reads(self.terms.get(use.id, ()))), tree)
                known = ", ".join(f"{role}s" for role in (PARAMETER, *roles))
                source.refuse(f"the {self.roles[name]} {name} is not known here. Use only {known}.", place)


def reads(term: Term) -> frozenset[str]:
    """The variables that a term depends on."""
    names: set[str] = set()
    stack, seen = [term], set()
    while stack:
        top = stack.pop()
        if not isinstance(top, tuple):
            names |= (top.node if isinstance(top, Label) else top).names
        elif id(top) not in seen:
            seen.add(id(top))
            stack += top
    return frozenset(names)

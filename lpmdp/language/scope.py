"""The names that an expression may use, and where each may be used."""

import ast
import keyword
import unicodedata
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from typing import Any

from lpmdp.errors import InputError
from lpmdp.language.expressions import Budget, Label, Reader, Reads, Term
from lpmdp.language.nodes import Node, Values, number
from lpmdp.language.source import FUNCTIONS, Source

PARAMETER, STATE, DECISION, DRAW, LEVEL = "parameter", "state variable", "decision", "draw", "tuned level"


@dataclass(frozen=True, eq=False)
class Expression:
    """A node, and the text that an error about it shows."""

    source: Source
    node: Node


def constant(value: Any) -> Term:
    """A parameter: a number, or lists of them."""
    return tuple(map(constant, value)) if isinstance(value, list | tuple) else number(value)


def require_name(key: str, name: str) -> None:
    if keyword.iskeyword(spelt(name)) or spelt(name) in (*FUNCTIONS, "true", "false"):
        raise InputError(f"{key}: {name} is a reserved word. Choose another name, such as {name}_1.")
    if not name.isidentifier():
        raise InputError(
            f"{key}: an expression could not use the name {name!r}. Use letters, digits and underscores, "
            "and start with a letter."
        )


def spelt(name: str) -> str:
    """A name as Python's parser reads it: the micro sign and the Greek mu are one letter."""
    return unicodedata.normalize("NFKC", name)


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
        hints: Mapping[str, str] | None = None,
        budget: Budget | None = None,
        reads: Reads | None = None,
    ) -> None:
        """`roles` says what each variable is, and `lets` are named expressions in any order.

        `hints` are remedies for names that the model has, but that no expression can use.
        """
        self._given, self.roles, self._lets, self.labels = terms, roles, lets, labels
        self._hints, self._budget = hints or {}, budget or Budget()
        self.reads: Reads = {} if reads is None else reads
        self._label_numbers = {label: k for k, label in enumerate(labels)}
        self.terms = {spelt(name): term for name, term in terms.items()}
        sources = {spelt(name): Source.of(f"let.{name}", text) for name, text in lets.items()}
        self.terms |= dict.fromkeys(sources, ())  # So that a misspelt name is matched against these too.
        for name in ordered("let", {name: self._names_in(source) for name, source in sources.items()}):
            self.terms[name] = self.reader(sources[name]).term(sources[name].tree())

    def _names_in(self, source: Source) -> set[str]:
        tree = source.tree()
        parts = list(ast.walk(tree))
        self._budget.spend(len(parts) / 4, source, tree)
        return {part.id for part in parts if isinstance(part, ast.Name)}

    def changed(self, terms: Mapping[str, Term]) -> "Scope":
        """The scope in which some names stand for something else, in the named expressions too."""
        if not terms:
            return self
        return Scope(
            {**self._given, **terms},
            self.roles,
            self._lets,
            self.labels,
            self._hints,
            self._budget,
            self.reads,
        )

    def reader(self, source: Source) -> Reader:
        return Reader(source, self.terms, self._label_numbers, self._hints, self._budget, self.reads)

    def term(self, source: Source, roles: Collection[str]) -> Term:
        """An expression that may read variables of these roles, and parameters."""
        tree = source.tree()
        term = self.reader(source).term(tree)
        self.require_roles(source, tree, term, roles)
        return term

    def number(self, key: str, given: Any, roles: Collection[str]) -> Expression:
        source = Source.of(key, given)
        tree = source.tree()
        found = self.reader(source).number(tree)
        self.require_roles(source, tree, found, roles)
        return Expression(source, found)

    def whole(self, key: str, given: Any) -> int:
        """A whole number that the parameters fix."""
        found = self.number(key, given, ())
        if not found.node.is_number:
            found.source.refuse(f"{Values(1, {}).failure(found.node, 0)}. Check the parameters.")
        value = found.node.value
        if abs(value) > 1e9:
            found.source.refuse(f"this must be at most 1e9 in size, got {value:g}. Count in larger units.")
        if round(value, 9) % 1:
            found.source.refuse(
                f"this must be a whole number, got {value:.12g}. Change it, or use floor or ceil."
            )
        return round(value)

    def require_roles(self, source: Source, tree: ast.expr, term: Term, roles: Collection[str]) -> None:
        for name in sorted(reads(term)):
            if self.roles[name] not in roles:
                uses = {part.id: part for part in ast.walk(tree) if isinstance(part, ast.Name)}
                place = next((at for use, at in uses.items() if name in reads(self.terms.get(use, ()))), tree)
                known = ", ".join(f"{role}s" for role in (PARAMETER, *roles))
                source.refuse(f"the {self.roles[name]} {name} is not known here. Use only {known}.", place)


def reads(term: Term) -> frozenset[str]:
    """The variables that a term depends on."""
    if isinstance(term, tuple):
        return frozenset().union(*map(reads, term))
    return (term.node if isinstance(term, Label) else term).names

"""The names that an expression may use, and where each may be used."""

import ast
import keyword
import re
import unicodedata
from collections.abc import Collection, Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from functools import partial
from graphlib import CycleError, TopologicalSorter
from typing import Any

from lpmdp.errors import InputError
from lpmdp.language.expressions import Budget, Reader, Reads
from lpmdp.language.nodes import OUTSIDE, Node, Values, number
from lpmdp.language.source import FUNCTIONS, Source
from lpmdp.language.terms import Family, Label, Member, Term, family_name, plain

PARAMETER, STATE, DECISION, DRAW, LEVEL = "parameter", "state variable", "decision", "draw", "tuned level"


@dataclass(frozen=True, eq=False)
class Expression:
    """A node, and the text that an error about it shows."""

    source: Source
    node: Node


def constant(value: Any) -> Term:
    """A parameter: a number, or lists of them, or tables by member."""
    if isinstance(value, Mapping):
        return Family({table_member(key): partial(constant, item) for key, item in value.items()})
    return tuple(map(constant, value)) if isinstance(value, list | tuple) else number(value)


def table_member(key: str) -> Member:
    """The keys of a table are text, even where its set's members are numbers."""
    return plain(float(key)) if re.fullmatch(r"-?\d{1,15}(\.\d+)?", key) else key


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


class _Terms(dict[str, Any]):
    """What each name stands for. A function in place of a term is called when the name is first read."""

    def __getitem__(self, name: str) -> Term:
        if callable(term := super().__getitem__(name)):
            self[name] = term = term()
        return term

    def get(self, name: str, default: Any = None) -> Any:
        return self[name] if name in self else default  # noqa: SIM401  A dict's own `get` would not call it.


class Scope:
    def __init__(
        self,
        terms: Mapping[str, Term],
        roles: dict[str, str],
        lets: Mapping[str, Any],
        labels: Sequence[str],
        hints: Mapping[str, str] | None = None,
        budget: Budget | None = None,
        reads: Reads | None = None,
        sets: Mapping[Any, tuple[Member, ...]] | None = None,
        families: Mapping[str, Mapping[str, tuple[Member, ...]]] | None = None,
    ) -> None:
        """`roles` says what each variable is, and `lets` are named expressions in any order.

        `hints` are remedies for names that the model has, but that no expression can use. `families` has, for
        each indexed name, the members that each of its entries is for.
        """
        self._given, self.roles, self._lets, self.labels = terms, roles, lets, tuple(labels)
        self._hints, self._budget = hints or {}, budget or Budget()
        self._sets, self._families = sets or {}, families or {}
        self.reads: Reads = {} if reads is None else reads
        self._label_numbers = {label: k for k, label in enumerate(labels)}
        self.terms = _Terms({spelt(name): term for name, term in terms.items()})
        for name in (name for name in self._sets if isinstance(name, str)):
            self.terms[name] = tuple(map(self.reader(Source(name, "")).constant, self._sets[name]))
        self.terms |= {name: self._family(entries) for name, entries in self._families.items()}
        sources = {spelt(name): Source.of(f"let.{name}", text) for name, text in lets.items()}
        self.terms |= {name: partial(self._let, name, source) for name, source in sources.items()}
        uses: dict[str, set[str]] = {}
        for name, source in sources.items():
            own = family_name(name)
            uses.setdefault(own, set()).update(self._names_in(source) - ({own} if own != name else set()))
        # In this order no chain of plain names is deep.
        ranks = {name: k for k, name in enumerate(ordered("let", uses))}
        for name in sorted(sources, key=lambda name: ranks[family_name(name)]):
            try:
                self.terms[name]
            except RecursionError:
                sources[name].refuse_nesting()

    def _family(self, entries: Mapping[str, tuple[Member, ...]]) -> Family:
        inner: dict[Member, dict[str, tuple[Member, ...]]] = {}
        for name, (first, *rest) in entries.items():
            inner.setdefault(first, {})[name] = tuple(rest)

        def entry(own: Mapping[str, tuple[Member, ...]]) -> Term:
            (name, rest), *_ = own.items()
            return self._family(own) if rest else self.terms.get(spelt(name), OUTSIDE)

        return Family({member: partial(entry, own) for member, own in inner.items()})

    def _let(self, name: str, source: Source) -> Term:
        self.terms[name] = partial(source.refuse, f"{name} depends on itself. Break the cycle.")
        return self.reader(source).term(source.tree())

    def _names_in(self, source: Source) -> set[str]:
        tree = source.tree()
        parts = list(ast.walk(tree))
        self._budget.spend(len(parts) / 4, source, tree)
        names = [part for part in parts if isinstance(part, ast.Name)]
        indices = {*source.indices, *(part.id for part in names if isinstance(part.ctx, ast.Store))}
        return {part.id for part in names} - indices

    def changed(self, terms: Mapping[str, Term]) -> "Scope":
        """The scope in which some names stand for something else, in the named expressions too."""
        if not terms:
            return self
        families = {name: own for name, own in self._families.items() if name not in terms}
        shared = self._hints, self._budget, self.reads, self._sets, families
        return Scope({**self._given, **terms}, self.roles, self._lets, self.labels, *shared)

    def with_names(self, terms: Mapping[str, Term]) -> "Scope":
        """The scope with some further names, which the named expressions do not know."""
        wider = copy(self)
        wider.terms = _Terms({**self.terms, **{spelt(name): term for name, term in terms.items()}})
        for name in {spelt(family_name(name)) for name in terms} & set(self._families):
            wider.terms[name] = wider._family(self._families[name])
        return wider

    def reader(self, source: Source) -> Reader:
        shared = self._hints, self._budget, self.reads, self._sets
        return Reader(source, self.terms, self._label_numbers, *shared, source.indices)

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

    def _fixed(self, key: str, given: Any) -> Expression:
        found = self.number(key, given, ())
        if not found.node.is_number:
            found.source.refuse(f"{Values(1, {}).failure(found.node, 0)}. Check the parameters.")
        return found

    def real(self, key: str, given: Any) -> float:
        """A number that the parameters fix."""
        return float(self._fixed(key, given).node.value)

    def whole(self, key: str, given: Any) -> int:
        """A whole number that the parameters fix."""
        value = (found := self._fixed(key, given)).node.value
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
    if isinstance(term, tuple | Family):
        return frozenset().union(*map(reads, term.values() if isinstance(term, Family) else term))
    return (term.node if isinstance(term, Label) else term).names

"""Functions over the members of sets, such as sum(stock[p] for p in products)."""

import ast
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, Protocol, Self, TypeVar

from lpmdp.language.nodes import ONE, OUTSIDE, ZERO, Node, node
from lpmdp.language.source import Index, Source
from lpmdp.language.terms import Family, Member, Term

REDUCTIONS = ("sum", "min", "max", "any", "all", "argmin", "argmax")


class Reader(Protocol):
    """What a generator needs of `expressions.Reader`, which calls it in turn."""

    @property
    def source(self) -> Source: ...

    @property
    def budget(self) -> Any: ...

    @property
    def is_guarded(self) -> bool: ...

    @property
    def guarded(self) -> Self: ...

    def with_index(self, name: str, index: Index) -> Self: ...

    def constant(self, member: Member) -> Term: ...

    def members(self, part: ast.expr, depth: int = 0) -> tuple[Member, ...]: ...

    def term(self, part: ast.expr, depth: int = 0) -> Term: ...

    def number(self, part: ast.expr, depth: int = 0) -> Node: ...

    def as_number(self, term: Term, part: ast.expr) -> Node: ...

    def one_of(self, operation: str, selector: Node, options: Sequence[Term], part: ast.expr) -> Term: ...


ReaderT = TypeVar("ReaderT", bound=Reader)


@dataclass(frozen=True)
class Item:
    value: Term
    member: Term
    """What argmin and argmax give for it."""
    condition: Node = ONE


def bound(
    reader: ReaderT, clauses: Sequence[ast.comprehension], depth: int, condition: Node = ONE
) -> Iterator[tuple[ReaderT, Node]]:
    """A reader for each choice of the indices, with the filters that only the state can decide."""
    if not clauses:
        yield reader, condition
        return
    clause, *inner = clauses
    if not isinstance(clause.target, ast.Name) or clause.is_async:
        reader.source.refuse(
            "give each index its own 'for', as in for i in rows for j in columns.", clause.target
        )
    members = reader.members(clause.iter, depth + 1)
    reader.budget.spend(len(members), reader.source, clause.iter)
    for member in members:
        own, holds = reader.with_index(clause.target.id, Index(member, members)), condition
        for test in clause.ifs:
            holds = holds if holds is ZERO else node("if", holds, _truth(own.number(test, depth + 1)), ZERO)
        if holds is not ZERO:
            yield from bound(own, inner, depth + 1, holds)


def items_of(reader: Reader, part: ast.expr, depth: int) -> list[Item] | None:
    """Those of a generator, a list or a family. None if it is a single value."""
    if isinstance(part, ast.GeneratorExp | ast.ListComp):
        last = part.generators[-1].target
        return [
            Item((own if holds is ONE else own.guarded).term(part.elt, depth + 1), own.term(last), holds)
            for own, holds in bound(reader, part.generators, depth)
        ]
    match whole := reader.term(part, depth + 1):
        case Family():
            return [Item(whole.get(member), reader.constant(member)) for member in whole.entries]
        case tuple():
            return [Item(value, reader.constant(place)) for place, value in enumerate(whole)]
    return None


def reduced(reader: Reader, name: str, part: ast.Call, depth: int) -> Term:
    """One of `REDUCTIONS`."""
    defaults = [reader.term(named.value, depth + 1) for named in part.keywords if named.arg == "default"]
    if len(part.keywords) > len(defaults) or (defaults and name in ("sum", "any", "all")):
        reader.source.refuse(f"{name} takes its arguments without names.", part)
    if len(part.args) > 1 and name in ("min", "max"):
        items: list[Item] | None = [Item(reader.term(each, depth + 1), ZERO) for each in part.args]
    else:
        items = items_of(reader, part.args[0], depth) if len(part.args) == 1 else None
    if items is None or not (items or defaults or name in ("sum", "any", "all") or reader.is_guarded):
        wanted = "two or more arguments, or a list" if name in ("min", "max") else "a list"
        reader.source.refuse(
            f"{name} takes {wanted}, or a generator such as {name}(x[k] for k in SET).", part
        )
    reader.budget.spend(len(items), reader.source, part)
    values = [reader.as_number(item.value, part) for item in items]
    if name in ("sum", "any", "all"):
        operation, neutral = {"sum": ("+", ZERO), "any": ("max", ZERO), "all": ("min", ONE)}[name]
        counted = values if name == "sum" else map(_truth, values)
        terms = [
            node("if", item.condition, value, neutral) for item, value in zip(items, counted, strict=True)
        ]
        return reduce(partial(node, operation), terms) if terms else neutral
    if name in ("min", "max") and items and all(item.condition is ONE for item in items):
        return reduce(partial(node, name), values)
    return _extreme(reader, name, list(zip(items, values, strict=True)), [*defaults, OUTSIDE][0], part)


def _extreme(
    reader: Reader, name: str, items: list[tuple[Item, Node]], default: Term, part: ast.expr
) -> Term:
    """The first of the best items whose conditions hold, or else the default."""
    best, found, answer = ZERO, ZERO, default
    for item, value in items:
        beats = node("if", found, node("<" if name.endswith("min") else ">", value, best), ONE)
        is_better = node("if", item.condition, beats, ZERO)
        answer = reader.one_of(
            "if", is_better, [item.member if name.startswith("arg") else value, answer], part
        )
        best, found = node("if", is_better, value, best), node("if", item.condition, ONE, found)
    return answer


def _truth(value: Node) -> Node:
    return node("!=", value, ZERO)

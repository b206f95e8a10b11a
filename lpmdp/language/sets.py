"""Keys such as "stock[p in products]", each as one entry for every member."""

import ast
import re
from collections.abc import Iterator, Mapping
from typing import Any

from lpmdp.errors import InputError, suggestion
from lpmdp.language.generators import bound
from lpmdp.language.nodes import ONE
from lpmdp.language.scope import Scope
from lpmdp.language.source import Index, Source, Written
from lpmdp.language.terms import Member, member_name, member_of

_INDEXED = re.compile(r"\s*(\w+)\s*\[(.*)\]\s*", re.DOTALL)
_RANGING = re.compile(r"\s*\w+\s+in\b(.*)", re.DOTALL)
Indices = Mapping[str, Index]


def is_family(key: str, sets: Mapping[str, Any]) -> bool:
    """A measure called "time[jobs in system]" is none, unless the model has sets."""
    parts = _INDEXED.fullmatch(key)
    rest = parts and _RANGING.fullmatch(parts[2])
    return bool(rest and (sets or re.search(r"[\[(]", rest[1])))


def members_of(where: str, key: str, scope: Scope, outer: Indices) -> Iterator[tuple[str, Indices]]:
    """For a key that `is_family`: each member's name, and the indices that hold in its entry."""
    parts = _INDEXED.fullmatch(key)
    assert parts is not None
    source = Source.of(f"{where}{key}", Written(f"[0 {_as_clauses(parts[2])}]", f"{where}{key}", outer))
    if not isinstance(tree := source.tree(), ast.ListComp):
        source.refuse("write the key as NAME[i in SET], or NAME[i in SET, j in SET if CONDITION].")
    names = [clause.target.id for clause in tree.generators if isinstance(clause.target, ast.Name)]
    for own, condition in bound(scope.reader(source), tree.generators, 0):
        if condition is not ONE:
            source.refuse("a key's filter must be a constant. Put a condition on the state under when.")
        yield member_name(parts[1], tuple(own.indices[name].member for name in names)), own.indices


def _as_clauses(text: str) -> str:
    """`for i in a for j in b`, from `i in a, j in b`. A comma within brackets or quotes stays."""
    depth, clauses = 0, ["for "]
    for piece in re.findall(r"'[^']*'|\"[^\"]*\"|.", text, re.DOTALL):
        depth += (piece in "([{") - (piece in ")]}")
        clauses.append(" for " if piece == "," and not depth else piece)
    return "".join(clauses)


def one_member(where: str, key: str, names: Mapping[str, Any], scope: Scope, indices: Indices) -> str:
    """The one of `names` that a key such as "jobs[after[k]]" or "stock['A']" stands for."""
    parts = _INDEXED.fullmatch(key)
    if not parts or (key in names and not set(re.findall(r"\w+", parts[2])) & set(indices)):
        return key
    known = [name for name in names if name.startswith(f"{parts[1]}[")]
    if not known:
        return key
    source = Source.of("", Written(f"({parts[2]},)", said(f"{where}{key}", indices), indices))
    term = scope.reader(source).term(source.tree())
    members: list[Member | None] = (
        [member_of(each, scope.labels) for each in term] if isinstance(term, tuple) else []
    )
    if None in members:
        raise InputError(
            f"{source.key}: the index in a key must be a constant. To choose by the state, write "
            f'"{parts[1]}[k in SET]" = "NEW if k == INDEX else {parts[1]}[k]".'
        )
    if (
        name := member_name(parts[1], tuple(member for member in members if member is not None))
    ) not in names:
        raise InputError(f"{source.key}: there is no {name}. {suggestion(name, known)}")
    return name


def said(key: str, indices: Indices) -> str:
    """A key as its user wrote it, with the member that is meant."""
    own = ", ".join(f"{name} = {index.member!r}" for name, index in indices.items())
    return f"{key} (for {own})" if own else key

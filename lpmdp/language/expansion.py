"""The one step between a model's keys as users write them and as they are read.

It gives each member of a set an entry of its own. The builder and the simulator both start from its result,
so whatever is defined here has one meaning, and neither needs code for it. durations.py goes on from there,
once the expressions are read.
"""

import ast
import re
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property, partial
from typing import Any

from lpmdp.errors import InputError, suggestion
from lpmdp.language.expressions import LIST_LIMIT, Budget, Reads
from lpmdp.language.nodes import variable
from lpmdp.language.scope import Scope, constant, ordered, require_name, spelt, table_member
from lpmdp.language.sets import Indices, is_family, members_of, one_member, said
from lpmdp.language.source import Source, Written
from lpmdp.language.terms import Member, Term, family_name, plain

Keys = Mapping[str, Any]
VARIABLE_LIMIT, NAME_LIMIT = 200, 2000
"""The most state variables or decisions, and the most entries of any other table, once sets are expanded."""
NAMED = ("parameters", "sets", "state", "decisions", "random", "let")
"""The tables whose keys expressions can use."""


class Expanded:
    """`keys` are plain: no key stands for a set's members, and there is at least one decision."""

    def __init__(self, written: Keys) -> None:
        self.written, self.budget, self.reads = written, Budget(), Reads()
        self.families: dict[str, dict[str, tuple[Member, ...]]] = {}
        """For each indexed name that expressions can use: the members that each of its entries is for."""
        self.labels = tuple(dict.fromkeys(_labels(written)))
        if len(self.labels) > LIST_LIMIT:
            raise InputError(
                f"state and decisions have {len(self.labels):,} labels; the limit is {LIST_LIMIT:,}. "
                "Use ranges of numbers."
            )
        self.parameters = {name: constant(value) for name, value in written["parameters"].items()}
        self.sets: dict[str, tuple[Member, ...]] = {}
        self._read_sets(written.get("sets") or {})
        self._lets = self.table("let", written["let"], scope=self._scope({}))
        self.keys = self._expanded(written)

    def __reduce__(self) -> tuple[Any, ...]:
        return Expanded, (self.written,)

    def _scope(self, lets: Keys) -> Scope:
        """In it the variables have no values, so only constants can be used."""
        names = [family_name(key).strip() for table in NAMED[2:] for key in self.written.get(table) or ()]
        terms: dict[str, Term] = {
            name: variable(name) for name in names if name not in map(family_name, lets)
        }
        families = {name: own for name, own in self.families.items() if name not in terms}
        return Scope(
            terms | self.parameters, {}, lets, self.labels, None, self.budget, self.reads, self.sets, families
        )

    @cached_property
    def constants(self) -> Scope:
        """The parameters, the sets, and the named expressions that use nothing else."""
        uses: dict[str, set[str]] = {}
        for name, text in self._lets.items():
            uses.setdefault(family_name(name), set()).update(re.findall(r"\w+", str(text)))
        varying = {family_name(key).strip() for table in NAMED[2:5] for key in self.written.get(table) or ()}
        varying |= {
            "stage",
            *(family_name(key) for rule in self.written["rules"].values() for key in rule["tune"]),
        }
        varying -= set(self.parameters)
        for name in ordered("let", {name: own - {name} for name, own in uses.items()}):
            varying |= {name} if uses[name] & varying else set()
        return self._scope(
            {name: text for name, text in self._lets.items() if family_name(name) not in varying}
        )

    def _read_sets(self, sets: Keys) -> None:
        uses = {
            name: re.findall(r"\w+", given) if isinstance(given, str) else [] for name, given in sets.items()
        }
        for name in ordered("sets", uses):
            require_name(f"sets.{name}", name)
            if isinstance(given := sets[name], str):
                source = Source.of(f"sets.{name}", given)
                given = self._scope({}).reader(source).members(source.tree())
            self.sets[spelt(name)] = tuple(map(plain, given))

    def _expanded(self, written: Keys) -> Keys:
        keys = {**written, "let": self._lets}
        for section in ("state", "decisions"):
            keys[section] = self.table(section, written[section], self._values, limit=VARIABLE_LIMIT)
        if not keys["state"]:
            raise InputError("state has no variable, since its sets are empty. Give them a member.")
        for section in ("random", "costs", "rewards", "measures"):
            keys[section] = self.table(section, written.get(section) or {})
        state, decisions = keys["state"], keys["decisions"]
        keys["update"] = self.table("update", written.get("update") or {}, names=state)
        keys["events"] = self.table("events", written.get("events") or {}, partial(self._event, state))
        if written.get("on_decision"):
            keys["on_decision"] = self._event(state, "on_decision", written["on_decision"], {})
        if isinstance(written.get("start"), Mapping):
            keys["start"] = self.table("start", written["start"], as_given, names=state)
        keys["rules"] = {
            name: {
                "tune": self.table(f"rules.{name}.tune", rule["tune"], self._values),
                "decide": self.table(f"rules.{name}.decide", rule["decide"], names=decisions),
            }
            for name, rule in written["rules"].items()
        }
        return keys if decisions else {**keys, "decisions": _no_choice(keys)}

    def table(
        self,
        where: str,
        table: Keys,
        entry: Callable[[str, Any, Indices], Any] | None = None,
        outer: Indices | None = None,
        names: Keys | None = None,
        scope: Scope | None = None,
        limit: int = NAME_LIMIT,
    ) -> dict[str, Any]:
        """A table with plain keys, whose values `entry` gives. Its keys may refer to other `names`."""
        found: dict[str, Any] = {}
        for key, given in table.items():
            for name, indices in self._entries(where, key, outer or {}, names, scope):
                if name in found:
                    raise InputError(f"{said(f'{where}.{key}', indices)}: {name} is given twice. Keep one.")
                if len(found) == limit:
                    raise InputError(
                        f"{where}.{key} makes {where} longer than the limit of {limit:,}. Use smaller sets."
                    )
                found[name] = (entry or _formula)(f"{where}.{key}", given, indices)
        return found

    def _entries(
        self, where: str, key: str, outer: Indices, names: Keys | None, scope: Scope | None
    ) -> Iterator[tuple[str, Indices]]:
        if not is_family(key, self.sets):
            is_member = names is not None and "[" in key
            yield (
                one_member(f"{where}.", key, names or {}, self.constants, outer) if is_member else key,
                outer,
            )
            return
        is_named = where in NAMED or where.endswith((".tune", ".random"))
        members = self.families.setdefault(spelt(family_name(key).strip()), {}) if is_named else {}
        for name, indices in members_of(f"{where}.", key, scope or self.constants, outer):
            if names is not None and name not in names:
                raise InputError(f"{where}.{key}: there is no {name}. {suggestion(name, names)}")
            members[name] = tuple(
                index.member for own, index in indices.items() if outer.get(own) is not index
            )
            yield name, indices

    def _values(self, key: str, given: Any, indices: Indices) -> Any:
        """A range with an expression at each end, a list, or a set whose members are the list."""
        if isinstance(given, Mapping):
            return {end: _formula(f"{key}.{end}", value, indices) for end, value in given.items()}
        if not isinstance(given, str):
            return given
        source = Source.of(key, _formula(key, given, indices))
        if isinstance(tree := source.tree(), ast.Name) and tree.id not in self.constants.terms:
            remedy = suggestion(tree.id, self.sets) if self.sets else "Give a list of labels, or a range."
            source.refuse(f"there is no set {tree.id!r}. {remedy}", tree)
        if not (members := self.constants.reader(source).members(tree)):
            source.refuse("this set is empty. Give it a member.")
        return Members(members)

    def _event(self, state: Keys, key: str, given: Keys, indices: Indices) -> Keys:
        tables = {
            "update": self.table(f"{key}.update", given["update"], outer=indices, names=state),
            "random": self.table(f"{key}.random", given.get("random") or {}, outer=indices),
        }
        others = {own: x for own, x in given.items() if own not in tables and x is not None}
        return {own: _formula(f"{key}.{own}", x, indices) for own, x in others.items()} | tables


class Members(list[Member]):
    """The values of a variable that were given as a set."""


def _formula(key: str, given: Any, indices: Indices) -> Any:
    return Written(given, said(key, indices), indices) if indices or "[" in key else given


def as_given(key: str, given: Any, indices: Indices) -> Any:
    return given


def _labels(keys: Keys) -> Iterator[str]:
    """Those of the variables, of the sets, of sets that are written in a key, and of tables by member."""
    for section in ("state", "decisions", "sets"):
        for given in (keys.get(section) or {}).values():
            if isinstance(given, list):
                yield from (member for member in given if isinstance(member, str))
            elif isinstance(given, str):
                yield from _quoted(given)
    stack = [keys[section] for section in keys if isinstance(keys[section], Mapping)]
    for table in stack:
        yield from (label for key in table if is_family(key, {}) for label in _quoted(key))
        stack += [inner for inner in table.values() if isinstance(inner, Mapping)]
    stack = [table for table in keys["parameters"].values() if isinstance(table, Mapping)]
    for table in stack:
        yield from (member for member in map(table_member, table) if isinstance(member, str))
        stack += [inner for inner in table.values() if isinstance(inner, Mapping)]


def _quoted(text: str) -> list[str]:
    return [single or double for single, double in re.findall(r"'([^']+)'|\"([^\"]+)\"", text)]


def _no_choice(keys: Keys) -> Keys:
    """A model without decisions is a Markov chain: it has one decision, with one label."""
    name = "action"
    while any(name in (keys.get(section) or ()) for section in NAMED):
        name += "_"
    return {name: ["none"]}

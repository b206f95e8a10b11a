"""The keys that both kinds of model have, read into variables and expressions."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from math import ceil, floor
from typing import Any

import numpy as np

from lpmdp.errors import InputError, suggestion
from lpmdp.language.expansion import Expanded, Keys, Members
from lpmdp.language.laws import Draw
from lpmdp.language.nodes import ZERO, Node, in_order, node, substituted, variable
from lpmdp.language.scope import (
    DECISION,
    DRAW,
    LEVEL,
    PARAMETER,
    STATE,
    Expression,
    Scope,
    require_name,
    spelt,
)
from lpmdp.language.terms import family_name
from lpmdp.language.unread import unread
from lpmdp.language.variables import Variable, state_variable
from lpmdp.mdp.criteria import Criterion
from lpmdp.mdp.dynamics import Axis

FEW = 6
"""A variable with at most this many values is a mode."""
STAGE = "stage"
SECTIONS = {
    "parameters": PARAMETER,
    "sets": "set",
    "state": STATE,
    "decisions": DECISION,
    "random": DRAW,
    "let": "expression",
}
ENDS = {"end_cost": 1, "end_reward": -1}
PARTS = {"costs": 1, "rewards": -1, "measures": 0}


@dataclass(frozen=True, eq=False)
class NamedRule:
    decide: tuple[Expression, ...]
    """An expression for each decision."""
    ranges: Mapping[str, tuple[float, float]]
    """The least and the greatest value of each level that is tuned: floats if it is a real number."""


class Declaration:
    """A model's keys, read and checked. Under a finite horizon the first variable is the stage."""

    draws: list[Draw]
    """Each comes after those that it uses."""

    def __init__(self, expanded: Expanded, criterion: Criterion) -> None:
        self.criterion, self.expanded = criterion, expanded
        keys = self._keys = expanded.keys
        listed = [given for section in ("state", "decisions") for given in keys[section].values()]
        choices = (choice for given in listed if not isinstance(given, Mapping) for choice in given)
        self.labels = tuple(
            dict.fromkeys([*expanded.labels, *(own for own in choices if isinstance(own, str))])
        )
        roles, parameters = _roles(keys, criterion, expanded.families), expanded.parameters
        unread = {name: variable(name) for name, role in roles.items() if name not in parameters}
        self.decisions = tuple(
            Variable(name) if isinstance(given, Mapping) else Variable.listed(name, given, self.labels)
            for name, given in keys["decisions"].items()
        )
        named = [
            Variable.listed(n, g, self.labels) for n, g in keys["state"].items() if not isinstance(g, Mapping)
        ]
        terms = parameters | unread | {v.name: v.term() for v in (*named, *self.decisions)}
        hints = {
            family_name(
                name
            ): f"It is one of the {section}, which no expression can use. Name what they share under let."
            for section in PARTS
            for name in keys[section]
        }
        declared = keys["state"] | keys["decisions"]
        sets = expanded.sets | {
            v.value: v.choices or ()
            for v in (*named, *self.decisions)
            if isinstance(declared[v.name], Members)
        }
        shared = hints, expanded.budget, expanded.reads, sets, expanded.families
        self.scope = Scope(terms, roles, keys["let"], self.labels, *shared)
        self.held: dict[Variable, Node] = {}
        """For each decision that a duration can hold: the value it takes, given the one that is wanted."""
        self._read_state(keys)
        self._read_decisions(keys)
        until = keys.get("until")
        self.until = None if until is None else self.scope.number("until", until, [STATE])
        self.rules = {name: self._read_rule(name, rule, parameters) for name, rule in keys["rules"].items()}
        self.parts: dict[str, Expression] = {}
        """The named costs, rewards and measures."""
        self.weights: dict[str, int] = {}
        """1 for each cost and -1 for each reward."""
        self._updates: list[tuple[Variable, Expression]] = []
        self.ends = {
            key: self.scope.number(key, keys[key], [STATE]) for key in ENDS if keys.get(key) is not None
        }
        """What is paid on the state in which `until` ends the process."""

    def _read_state(self, keys: Keys) -> None:
        read = [state_variable(name, given, self.scope) for name, given in keys["state"].items()]
        if keys.get("start") is not None:
            given = _read_start(keys["start"], [found for found, _ in read])
            read = [(found, given.get(found.name, start)) for found, start in read]
        self.own_variables = tuple(found for found, _ in read)
        """Those that the model declares, without the stage."""
        if self.criterion.stages:
            read.insert(0, (Variable(STAGE, low=0, high=self.criterion.stages + 1), 0))
        self.variables = tuple(found for found, _ in read)
        self.start = np.array([[start] for _, start in read], dtype=np.int32)
        self.axes = tuple(self._axis(found) for found in self.variables)

    def add_variable(self, own: Variable, is_hidden: bool) -> None:
        """One more coordinate of the state, which starts at 0. Hidden ones must come last."""
        self.variables += (own,)
        self.axes += (replace(self._axis(own), is_hidden=is_hidden),)
        self.start = np.vstack([self.start, np.zeros((1, 1), dtype=np.int32)])

    def hold(self, decision: Variable, kept: Expression) -> None:
        """Allow a decision only the value `kept`, which may depend on the one that is wanted."""
        self.held[decision] = kept.node
        self.allowed += (Expression(kept.source, node("==", decision.stored, kept.node)),)
        k = self.decisions.index(decision)
        for name, rule in self.rules.items():
            wanted = rule.decide[k]
            stored = substituted(kept.node, {decision.stored: decision.storing(wanted.node)})
            held = Expression(wanted.source, substituted(decision.value, {decision.stored: stored}))
            self.rules[name] = replace(rule, decide=(*rule.decide[:k], held, *rule.decide[k + 1 :]))

    def _axis(self, of: Variable) -> Axis:
        few = of.low is not None and of.high is not None and of.high - of.low < FEW
        is_stage = bool(self.criterion.stages) and of.name == STAGE
        return Axis(of.name, of.low, of.high, of.choices, few or of.has_labels or is_stage)

    def _read_decisions(self, keys: Keys) -> None:
        self.action_columns = tuple(keys["decisions"])
        self.ranges: list[tuple[Expression, ...]] = []
        """The least and the greatest value of each decision."""
        for k, (name, given) in enumerate(keys["decisions"].items()):
            ends = given if isinstance(given, Mapping) else {"min": 0, "max": len(given) - 1}
            self.ranges.append(
                tuple(
                    self.scope.number(f"decisions.{name}.{e}", ends[e], [STATE, DECISION])
                    for e in ("min", "max")
                )
            )
            for end in self.ranges[-1]:
                if later := sorted(end.node.names & set(self.action_columns[k:])):
                    end.source.refuse(
                        f"{later[0]} is not decided yet. Use only decisions listed above {name}."
                    )
        self.allowed = tuple(
            self.scope.number(f"allowed[{k}]", text, [STATE, DECISION])
            for k, text in enumerate(keys["allowed"])
        )

    def _read_rule(self, name: str, rule: Keys, parameters: Keys) -> NamedRule:
        key, ranges = f"rules.{name}", {}
        for level, ends in rule["tune"].items():
            is_real = any(
                re.fullmatch(r"[-+]?\d*\.\d*(e[-+]?\d+)?|\d+e-\d+", str(end)) for end in ends.values()
            )
            read = self.scope.real if is_real else self.scope.whole
            low, high = (read(f"{key}.tune.{level}.{end}", ends[end]) for end in ("min", "max"))
            if low > high:
                raise InputError(
                    f"{key}.tune.{level}: min is {low}, above the max of {high}. Change one of them."
                )
            ranges[level] = low, high
        require_known(f"{key}.decide", rule["decide"], self.decisions, "decision")
        taken = {*parameters, *self.expanded.families}
        scope = self.scope.changed({level: variable(level) for level in ranges if level in taken})
        decide = []
        for decision in self.decisions:
            if decision.name not in rule["decide"]:
                raise InputError(
                    f"{key}.decide has nothing for {decision.name}. Give each decision an expression."
                )
            given = rule["decide"][decision.name]
            decide.append(decision.setting(scope, f"{key}.decide.{decision.name}", given, [STATE, LEVEL]))
            if foreign := sorted(decide[-1].node.names - {*ranges, *(v.name for v in self.variables)}):
                decide[-1].source.refuse(f"{foreign[0]} belongs to another rule. Add it to {key}.tune.")
        return NamedRule(tuple(decide), ranges)

    def read_parts(self, keys: Keys, scope: Scope, roles: Sequence[str]) -> None:
        for section, weight in PARTS.items():
            for name, text in keys[section].items():
                self.add_part(name, scope.number(f"{section}.{name}", text, roles), weight)

    def add_part(self, name: str, expression: Expression, weight: int) -> None:
        if name in self.parts:
            raise InputError(
                f"{expression.source.key} and {self.parts[name].source.key} would both be the measure "
                f"{name!r}. Rename one."
            )
        self.parts[name] = expression
        if weight:
            self.weights[name] = weight

    def read_update(
        self, key: str, update: Keys, scope: Scope, roles: Sequence[str]
    ) -> dict[int, Expression]:
        """The new value of each variable that an update sets, under the variable's place in the state."""
        require_known(key, update, self.own_variables, "state variable")
        read = {
            k: found.setting(scope, f"{key}.{found.name}", update[found.name], roles)
            for k, found in enumerate(self.variables)
            if found.name in update
        }
        self._updates += [(self.variables[k], new) for k, new in read.items()]
        return read

    def on_ending(self, key: str, update: Mapping[int, Node]) -> Node:
        """One of `ends`, as what a move pays if its update ends the process."""
        assert self.until is not None
        changes = {self.variables[k].stored: self.variables[k].storing(new) for k, new in update.items()}
        return substituted(node("if", self.until.node, self.ends[key].node, ZERO), changes)

    def slips(self) -> list[str]:
        """What is valid, but seldom meant."""
        updated = {found for found, _ in self._updates}
        forgotten = [
            f"No update sets {found.name}, so it keeps its start value."
            for found in self.own_variables
            if found not in updated and found.choices is None and None in (found.low, found.high)
        ]
        signed = [
            f"{new.source.key} sets {found.name} to {new.node.value:g}. If it is to change by that much, "
            f'write "{found.name} {new.source.text[0]} {abs(new.node.value):g}".'
            for found, new in self._updates
            if found.choices is None and new.node.is_number and new.source.text[0] in "+-"
        ]
        endless = [
            f"{key} is never paid, since no until ends the process." for key in self.ends if not self.until
        ]
        # A decision with one value decides nothing, so nobody expects it to be read.
        choices = {name: given for name, given in self._keys["decisions"].items() if len(given) > 1}
        keys = {**self._keys, "decisions": choices}
        return forgotten + signed + endless + unread(keys, self.scope.reads, self._ranges())

    def _ranges(self) -> dict[Node, range]:
        """The values that can be stored for each variable or decision with constant bounds."""
        ends = {v.stored: (v.low, v.high) for v in self.variables}
        if stages := self.criterion.stages:
            ends[self.variables[0].stored] = 0, stages
        for decision, (low, high) in zip(self.decisions, self.ranges, strict=True):
            ends[decision.stored] = low.node.value, high.node.value
        return {
            stored: range(ceil(low), floor(high) + 1)
            for stored, (low, high) in ends.items()
            if isinstance(low, int | float) and isinstance(high, int | float)
        }

    def finish(self, others: Sequence[Node]) -> None:
        """Call this once the parts are read. `others` are the model's remaining expressions."""
        if not self.weights:
            raise InputError("The model has nothing to optimise. Add a table of costs or of rewards.")
        self.sign = -1 if -1 in self.weights.values() else 1
        self.measure_names = tuple(self.parts)
        expressions = [*self.parts.values(), *self.allowed, *(end for ends in self.ranges for end in ends)]
        self.roots = [*others, *(own.node for own in (*expressions, self.until) if own)]
        """Every expression but those of the rules."""
        moving = [new.node for _, new in self._updates] + [end.node for ends in self.ranges for end in ends]
        if self.draws:
            moving += others  # They include the arguments of the draws, by which a state moves.
        nodes = in_order([*moving, *_unscaled(self.roots)])
        numbers = (item for at in nodes for item in (at, *at.arguments) if item.is_number and item.value)
        sizes = [1.0, *(abs(item.value) for item in numbers)]
        self.constants = min(sizes), max(sizes)


def _unscaled(roots: Sequence[Node]) -> Iterator[Node]:
    """The parts of these expressions whose numbers can say where the model changes.

    A price or a rate that only scales a term says nothing of that: `9 * abs(x - 50)` turns at 50.
    """
    stack, seen = list(roots), set()
    while stack:
        if (at := stack.pop()) in seen or at.is_number:
            continue
        seen.add(at)
        if at.operation not in ("*", "/", "+", "-", "if"):
            yield at
            continue
        stack += at.arguments
        if at.operation in ("+", "-"):
            yield from (term for term in at.arguments if term.is_number)


def require_known(key: str, given: Keys, variables: Sequence[Variable], role: str) -> None:
    """Refuse a name in the table `given` that is none of the variables, and suggest the nearest."""
    names = [known.name for known in variables]
    for name in given:
        if name not in names:
            raise InputError(f"{key}.{name}: there is no {role} {name!r}. {suggestion(name, names)}")


def _read_start(given: Any, variables: Sequence[Variable]) -> dict[str, int]:
    """Where the key `start` puts each variable that it names, or all of them in order."""
    names = [found.name for found in variables]
    if not isinstance(given, Mapping):
        if len(given) != len(names):
            raise InputError(
                f"start needs a value for each of {', '.join(names)}, got {len(given)}. "
                f"Or name those that you set, as in {names[0]}=VALUE."
            )
        given = dict(zip(names, given, strict=True))
    require_known("start", given, variables, "state variable")
    starts = {}
    for name, value in given.items():
        found = variables[names.index(name)]
        if (stored := found.parse(value)) is None:
            advice = suggestion(str(value), list(map(str, found.choices))) if found.choices else ""
            raise InputError(
                f"start.{name}: {name} cannot be {value!r}. {advice or 'Give a whole number in its range.'}"
            )
        starts[name] = stored
    return starts


def declared_name(section: str, name: str, families: Keys) -> str:
    """The name by which expressions know a key: its own, or that of its family."""
    own = family_name(name) if name in families.get(spelt(family_name(name)), ()) else name
    require_name(f"{section}.{own}", own)
    return own


def _roles(keys: Keys, criterion: Criterion, families: Keys) -> dict[str, str]:
    """What each name is, other than a named expression. No name may be two things."""
    roles = {STAGE: STATE} if criterion.stages else {}
    owners = {STAGE: "the finite horizon's own counter"} if criterion.stages else {}
    for section, role in SECTIONS.items():
        for name in keys.get(section) or ():
            own = declared_name(section, name, families)
            if owners.setdefault(spelt(own), key := f"{section}.{own}") != key or (
                own == name and own in families
            ):
                raise InputError(f"{key}: the name is taken by {owners[spelt(own)]}. Rename one of them.")
            roles |= {} if section in ("let", "sets") else {name: role}
    for rule, given in keys["rules"].items():
        for name in given["tune"]:
            own = declared_name(f"rules.{rule}.tune", name, families)
            if spelt(own) in owners and roles.get(name) not in (PARAMETER, LEVEL):
                raise InputError(
                    f"rules.{rule}.tune.{own}: the name is taken by {owners[spelt(own)]}. Rename one of them."
                )
            roles[name] = LEVEL  # It may stand in for a parameter, which is a number everywhere else.
    return roles

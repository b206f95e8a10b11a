"""State variables and decisions. Each is stored as a whole number: itself, or its place in a list."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np

from lpmdp.errors import InputError, suggestion
from lpmdp.language.nodes import Node, is_whole, node, number, variable
from lpmdp.language.scope import Expression, Scope, spelt
from lpmdp.language.source import Source
from lpmdp.language.terms import Label, Term
from lpmdp.mdp.states import Floats, Ints

LARGEST = 2e9
"""A variable without bounds stays within this size."""
SLACK = 1e-9
"""A value this close to a whole number, or to a listed one, is that number."""


@dataclass(frozen=True, eq=False)
class Variable:
    """A state variable or a decision, with either a list of values or a range of whole numbers."""

    name: str
    choices: tuple[Any, ...] | None = None
    """The labels or the numbers that it may take, if they are listed."""
    values: tuple[float, ...] = ()
    """What an expression sees for each of `choices`."""
    low: int | None = None
    high: int | None = None

    @classmethod
    def listed(cls, name: str, choices: Sequence[Any], labels: Sequence[str]) -> "Variable":
        numbers = {label: k for k, label in enumerate(labels)}
        values = tuple(float(numbers[c] if isinstance(c, str) else c) for c in choices)
        return cls(name, tuple(choices), values, 0, len(choices) - 1)

    @property
    def has_labels(self) -> bool:
        return bool(self.choices and isinstance(self.choices[0], str))

    @cached_property
    def stored(self) -> Node:
        """The whole number that stands for it."""
        return variable(self.name)

    @property
    def value(self) -> Node:
        """What an expression sees."""
        if self.values == tuple(range(len(self.values))):
            return self.stored
        return node("item", self.stored, *map(number, self.values))

    def term(self, value: Node | None = None) -> Term:
        """This variable in an expression or, given `value`, as it is after being set to that."""
        if value is None:
            return Label(self.value, self.choices or (), self.stored) if self.has_labels else self.value
        if self.choices is None:
            return value if is_whole(value) else self.storing(value)
        if not self.has_labels:
            return node("item", self.storing(value), *map(number, self.values))
        own = {label: place for place, label in enumerate(self.values)}
        places = (own.get(k, -1) for k in range(int(max(self.values)) + 1))
        return Label(value, self.choices or (), node("item", value, *map(number, places)))

    def storing(self, value: Node) -> Node:
        """`store` as an expression, for a value that it can take."""
        if self.choices is None:
            return node("floor", node("+", value, number(0.5)))
        _, order, midpoints = self._sorted
        rank = reduce(partial(node, "+"), (node(">", value, number(x)) for x in midpoints), number(0))
        return node("item", rank, *map(number, order))

    def setting(self, scope: Scope, key: str, given: Any, roles: Collection[str]) -> Expression:
        """An expression for its new value. One of its own labels needs no quotes there."""
        if not self.has_labels:
            return scope.number(key, given, roles)
        choices = self.choices or ()
        source = Source.of(key, given)
        is_name = given in source.indices or isinstance(scope.terms.get(spelt(source.text)), Label)
        if given in choices and not is_name:
            source = replace(source, text=repr(str(given)))
        if source.text.isidentifier() and spelt(source.text) not in (*scope.terms, *source.indices):
            source.refuse(f"{self.name} has no label {source.text!r}. {suggestion(source.text, choices)}")
        term = scope.term(source, roles)
        if not (isinstance(term, Label) and set(term.choices) & set(choices)):
            source.refuse(f"this is never a label of {self.name}. {suggestion(source.text, choices)}")
        return Expression(source, term.node)

    def store(self, values: Floats) -> Floats:
        """The whole numbers that stand for these values; NaN for a value that it cannot take."""
        if self.choices is None:
            low = -LARGEST if self.low is None else self.low
            high = LARGEST if self.high is None else self.high
            nearest = np.minimum(np.maximum(np.rint(values), low), high)
            return np.where(np.abs(values - nearest) <= SLACK, nearest, np.nan)
        known, order, midpoints = self._sorted
        places = order[np.searchsorted(midpoints, values)]
        return np.where(np.abs(known[places] - values) <= self.slacks[places], places, np.nan)

    @cached_property
    def slacks(self) -> Floats:
        """How near to each listed value a number counts as it. For 0, as near as for the least other."""
        least = min((abs(value) for value in self.values if value), default=1.0)
        return SLACK * np.maximum(np.abs(self.values), least)

    @cached_property
    def _sorted(self) -> tuple[Floats, Ints, Floats]:
        """The listed values, their order, and the points halfway between neighbours."""
        known = np.array(self.values)
        order = np.argsort(known)
        return known, order, (known[order][1:] + known[order][:-1]) / 2

    def refusal(self, value: float, labels: Sequence[str]) -> tuple[str, str]:
        """Why it cannot take a value, and the remedy."""
        if self.choices is not None:
            shown = repr(labels[int(value)]) if self.has_labels else f"{value:g}"
            remedy = "Add that to the list" + (
                "." if self.has_labels else ", or give a range with min and max."
            )
            return f"{self.name} would be {shown}, which is not in its list", remedy
        if abs(value - round(value)) > SLACK:
            return f"{self.name} would be {value:.12g}, which is not whole", "Round it with floor or ceil."
        is_low = value < (-LARGEST if self.low is None else self.low)
        bound, side, clip = (
            (self.low, "below its min", "max") if is_low else (self.high, "above its max", "min")
        )
        if bound is None:
            return f"{self.name} would be {value:g}, beyond the limit of {LARGEST:g}", "Change the unit."
        return (
            f"{self.name} would be {value:g}, {side} of {bound}",
            f"Rule that out with a condition, or write {clip}(..., {bound}) if the excess is lost.",
        )

    def label(self, stored: int) -> Hashable:
        return stored if self.choices is None else self.choices[stored]

    def parse(self, label: Any) -> int | None:
        """The whole number that stands for a user's label, if any does."""
        if self.choices is not None:
            return (
                self.choices.index(label) if isinstance(label, Hashable) and label in self.choices else None
            )
        if not isinstance(label, int | float | np.number | np.bool_):
            return None
        (stored,) = self.store(np.array([label], dtype=float))
        return None if np.isnan(stored) else int(stored)


def state_variable(name: str, given: Any, constants: Scope) -> tuple[Variable, int]:
    """A variable of `[state]`, and where it starts."""
    key = f"state.{name}"
    if not isinstance(given, Mapping):
        return Variable.listed(name, given, constants.labels), 0
    low, high, start = (
        None if given.get(part) is None else constants.whole(f"{key}.{part}", given[part])
        for part in ("min", "max", "start")
    )
    if low is not None and high is not None and low > high:
        raise InputError(f"{key}: min is {low}, above the max of {high}. Change one of them.")
    found = Variable(name, low=low, high=high)
    if start is None:
        start = int(np.clip(0, -LARGEST if low is None else low, LARGEST if high is None else high))
    if found.parse(start) is None:
        raise InputError(f"{key}.start: {found.refusal(start, ())[0]}. Start within the range.")
    return found, start

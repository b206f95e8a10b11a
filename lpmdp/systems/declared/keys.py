"""The keys of a declared model. What their expressions mean is checked in `lpmdp.language`."""

import re
from collections.abc import Mapping
from contextlib import suppress
from math import inf, isfinite
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from lpmdp.base.parameters import LARGEST, Integer, ModelParameters, Name, Parameters
from lpmdp.errors import brief, suggestion
from lpmdp.language.expansion import NAME_LIMIT, VARIABLE_LIMIT
from lpmdp.language.expressions import DEPTH_LIMIT, LIST_LIMIT
from lpmdp.systems.declared.placement import require_top_keys_on_top

RULE_LIMIT = 100


def _plain(value: Any) -> Any:
    """NumPy's numbers and arrays, and ranges, as Python's own."""
    if isinstance(value, range):
        return list(value[: LIST_LIMIT + 1])
    if isinstance(value, np.ndarray) and value.size > LIST_LIMIT:
        raise ValueError(f"must hold at most {LIST_LIMIT:,} numbers")
    if isinstance(value, int | float) and LARGEST < abs(value) < inf:
        raise ValueError(f"must be at most {LARGEST:g} in size. Change the unit")
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and abs(value) <= LARGEST and isfinite(value)


def _expression(value: Any) -> Any:
    value = _plain(value)
    if callable(value):
        raise ValueError(
            'must be a number or an expression in quotes, such as "2 * x", not a Python function'
        )
    if not (isinstance(value, str) or _is_number(value)):
        raise ValueError(
            f'must be a finite number or an expression in quotes, such as "2 * x", got {brief(value)}'
        )
    if isinstance(value, str) and re.search("[\ud800-\udfff]", value):
        raise ValueError("must be text, but holds half of a Unicode character")
    return value


def _numbers(value: Any, depth: int = 0) -> Any:
    value = _plain(value)
    if isinstance(value, list | tuple):
        if depth == DEPTH_LIMIT:
            raise ValueError(f"must be nested at most {DEPTH_LIMIT} deep")
        items, count = [], 0
        for item in value:
            items.append(_numbers(item, depth + 1))
            if (count := count + _count(items[-1])) > LIST_LIMIT:
                raise ValueError(f"must hold at most {LIST_LIMIT:,} numbers")
        return items
    if isinstance(value, Mapping):
        table = dict(zip(map(str, value), _numbers(list(value.values()), depth), strict=True))
        if not table:
            raise ValueError("must have a number for each member of a set, and this table is empty")
        return table
    if not _is_number(value):
        advice = (
            ". Write a number without quotes, and an expression under let" if isinstance(value, str) else ""
        )
        raise ValueError(f"must be a finite number or a list of numbers, got {brief(value)}{advice}")
    return value


def _count(value: Any) -> int:
    items = list(value.values()) if isinstance(value, Mapping) else value
    return sum(map(_count, items)) if isinstance(items, list) and items else 1


def _labels(given: list[Any]) -> list[Any]:
    labels = [_plain(label) for label in given]
    if not 0 < len(labels) <= LIST_LIMIT:
        raise ValueError(f"must list between 1 and {LIST_LIMIT:,} values")
    if not (
        all(isinstance(label, str) and label.isprintable() and 0 < len(label) <= 200 for label in labels)
        or all(map(_is_number, labels))
    ):
        raise ValueError("must list only numbers, or only labels of 1 to 200 printable characters")
    if len(set(labels)) < len(labels):
        raise ValueError("must not list a value twice")
    return labels


def _members(value: Any) -> Any:
    """A list, or an expression such as "products" or "range(size)"."""
    if not isinstance(value := _plain(value), list | tuple | str):
        raise ValueError(
            f'must be a list of labels or numbers, or text such as "range(size)", got {brief(value)}'
        )
    return _expression(value) if isinstance(value, str) else _labels(list(value))


def _range(
    needed: tuple[str, ...], optional: tuple[str, ...] = (), takes_list: bool = True
) -> BeforeValidator:
    def validate(value: Any) -> Any:
        value = _plain(value)
        if takes_list and isinstance(value, list | tuple | str):
            return _members(value)
        if not isinstance(value, Mapping):
            either = "a list of labels, a set, or " if takes_list else ""
            raise ValueError(f"must be {either}a range such as {{ min = 0, max = 5 }}, got {brief(value)}")
        for key in value:
            if key not in (*needed, *optional):
                raise ValueError(f"{key!r} is not a known key. {suggestion(key, (*needed, *optional))}")
            if not needed and _plain(value[key]) in (inf, -inf):
                raise ValueError(f"{key} must be finite. Leave it out for no bound")
        for key in needed:
            if value.get(key) is None:
                raise ValueError(
                    f"{key} is missing. Give both min and max, so that the choices can be listed"
                )
        return {key: _expression(end) for key, end in value.items() if end is not None}

    return BeforeValidator(validate)


def _conditions(value: Any) -> Any:
    conditions = [value] if isinstance(value, str) else _plain(value)
    if not isinstance(conditions, list | tuple):
        raise ValueError('must be a list of conditions, such as ["x > 0 or serve == 0"]')
    for k, condition in enumerate(conditions):
        try:
            _expression(condition)
        except ValueError as error:
            raise ValueError(f"item [{k}] {error}") from None
    return conditions


def _ends(value: Any) -> Any:
    """The range of one variable in a truncation."""
    value = _plain(value)
    if isinstance(value, Mapping) and set(value) == {"min", "max"}:
        value = [value["min"], value["max"]]
    ends = [_plain(end) for end in value] if isinstance(value, list | tuple) else []
    if len(ends) != 2 or not all(_is_number(end) and end % 1 == 0 for end in ends):
        raise ValueError(f"must be two whole numbers, [low, high], got {brief(value)}")
    if ends[0] > ends[1]:
        raise ValueError(f"must give its low end first, got {ends}")
    return ends


def at_most(limit: int) -> BeforeValidator:
    """Refuses a table with too many entries, before any is read."""

    def validate(table: Any) -> Any:
        if isinstance(table, Mapping) and len(table) > limit:
            raise ValueError(f"must have at most {limit:,} entries, got {len(table):,}")
        return table

    return BeforeValidator(validate)


def _start(value: Any) -> Any:
    """A value for each variable in order, or for some by name. The command line gives either as text."""
    value = _plain(value)
    if isinstance(value, str):
        items = [[_cell(part) for part in item.split("=", 1)] for item in value.strip("() ,").split(",")]
        if len({len(item) for item in items}) > 1:
            raise ValueError(f"must name every value or none, as in x=3,y=0 or 3,0, got {brief(value)}")
        value = {str(k): x for k, x in items} if len(items[0]) == 2 else [x for (x,) in items]
    if isinstance(value, Mapping):
        return {name: _expression(x) for name, x in value.items()}
    return [_expression(x) for x in (value if isinstance(value, list | tuple) else [value])]


def _cell(text: str) -> Any:
    for number in (int, float):
        with suppress(ValueError):
            return number(text)
    return text.strip().strip("'\"")


def _not_cost(parts: dict[str, Any]) -> dict[str, Any]:
    if "cost" in parts:
        raise ValueError("the name 'cost' stands for the sum of all parts. Choose another")
    return parts


Numbers = Annotated[Any, BeforeValidator(_numbers)]
StateRange = Annotated[Any, _range((), ("min", "max", "start"))]
DecisionRange = Annotated[Any, _range(("min", "max"))]
Formula = Annotated[Any, BeforeValidator(_expression)]
Formulas = Annotated[dict[Name, Formula], at_most(NAME_LIMIT)]
Parts = Annotated[Formulas, AfterValidator(_not_cost)]


class RuleKeys(Parameters):
    decide: Formulas
    tune: dict[Name, Annotated[Any, _range(("min", "max"), takes_list=False)]] = Field(default={})


class OnDecision(Parameters):
    update: Formulas = Field(default={})
    cost: Formula | None = None
    reward: Formula | None = None


class Event(OnDecision):
    rate: Formula | None = None
    when: Formula | None = None
    duration: Formula | None = None
    random: Formulas | None = None

    @model_validator(mode="after")
    def _has_one_timing(self) -> Self:
        if (self.rate is None) == (self.duration is None):
            raise ValueError(
                "give a rate or a duration" if self.rate is None else "give a rate or a duration, not both"
            )
        return self


class DeclaredKeys(ModelParameters):
    """The keys that both kinds take. docs/reference/models.md describes them."""

    values: Annotated[dict[Name, Numbers], at_most(NAME_LIMIT)] = Field(default={}, alias="parameters")
    sets: Annotated[dict[Name, Annotated[Any, BeforeValidator(_members)]], at_most(NAME_LIMIT)] | None = None
    state: Annotated[dict[Name, StateRange], Field(min_length=1), at_most(VARIABLE_LIMIT)]
    decisions: Annotated[dict[Name, DecisionRange], at_most(VARIABLE_LIMIT)] = Field(default={})
    allowed: Annotated[tuple[Formula, ...], BeforeValidator(_conditions)] = ()
    let: Formulas = Field(default={})
    costs: Parts = Field(default={})
    rewards: Parts = Field(default={})
    measures: Parts = Field(default={})
    named_rules: Annotated[dict[Name, RuleKeys], at_most(RULE_LIMIT)] = Field(default={}, alias="rules")
    start: Annotated[Any, BeforeValidator(_start)] | None = None
    until: Formula | None = None
    end_cost: Formula | None = None
    end_reward: Formula | None = None
    truncation: dict[Name, Annotated[tuple[Integer, Integer], BeforeValidator(_ends)]] | None = None
    foreign_keys: ClassVar[Mapping[str, str]] = {}
    """The keys of the other kind of model, each with its refusal."""

    @model_validator(mode="before")
    @classmethod
    def _has_keys_in_place(cls, keys: Any) -> Any:
        if isinstance(keys, Mapping):
            for key, refusal in cls.foreign_keys.items():
                if keys.get(key) is not None:
                    raise ValueError(f"{key}: {refusal}")
            require_top_keys_on_top(keys)
        return keys

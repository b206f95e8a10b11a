"""The keys of a declared model. What their expressions mean is checked in `lpmdp.language`."""

from collections.abc import Mapping
from contextlib import suppress
from math import isfinite
from typing import Annotated, Any

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field

from lpmdp.errors import suggestion
from lpmdp.language.expressions import LIST_LIMIT
from lpmdp.systems.parameters import LARGEST, Integer, ModelParameters, Name, Parameters

DEPTH_LIMIT = 4


def _plain(value: Any) -> Any:
    """NumPy's numbers and arrays, and ranges, as Python's own."""
    if isinstance(value, range) and len(value) <= LIST_LIMIT:
        return list(value)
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
            f'must be a finite number or an expression in quotes, such as "2 * x", got {value!r:.60}'
        )
    return value


def _numbers(value: Any, depth: int = 0) -> Any:
    value = _plain(value)
    if isinstance(value, list | tuple) and depth < DEPTH_LIMIT:
        items = [_numbers(item, depth + 1) for item in value[: LIST_LIMIT + 1]]
        if _count(items) > LIST_LIMIT:
            raise ValueError(f"must hold at most {LIST_LIMIT:,} numbers")
        return items
    if not _is_number(value):
        advice = ". Put an expression under let" if isinstance(value, str) else ""
        raise ValueError(f"must be a finite number or a list of numbers, got {value!r:.60}{advice}")
    return value


def _count(value: Any) -> int:
    return sum(map(_count, value)) if isinstance(value, list) else 1


def _labels(given: list[Any]) -> list[Any]:
    labels = [_plain(label) for label in given]
    if not 0 < len(labels) <= LIST_LIMIT:
        raise ValueError(f"must list between 1 and {LIST_LIMIT:,} values")
    if not (
        all(isinstance(label, str) and 0 < len(label) <= 200 for label in labels)
        or all(map(_is_number, labels))
    ):
        raise ValueError("must list only numbers, or only labels of 1 to 200 characters")
    if len(set(labels)) < len(labels):
        raise ValueError("must not list a value twice")
    return labels


def _range(
    needed: tuple[str, ...], optional: tuple[str, ...] = (), takes_list: bool = True
) -> BeforeValidator:
    def validate(value: Any) -> Any:
        value = _plain(value)
        if takes_list and isinstance(value, list | tuple):
            return _labels(list(value))
        if not isinstance(value, Mapping):
            either = "a list of labels or " if takes_list else ""
            raise ValueError(f"must be {either}a range such as {{ min = 0, max = 5 }}, got {value!r:.60}")
        for key in value:
            if key not in (*needed, *optional):
                raise ValueError(f"{key} is not a known key. {suggestion(key, (*needed, *optional))}")
        for key in needed:
            if value.get(key) is None:
                raise ValueError(
                    f"{key} is missing. Give both min and max, so that the choices can be listed"
                )
        return {key: _expression(end) for key, end in value.items() if end is not None}

    return BeforeValidator(validate)


def _one_or_more(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


def _start(value: Any) -> Any:
    """A value for each variable in order, or for some by name. The command line gives either as text."""
    value = _plain(value)
    if isinstance(value, str):
        items = [[_cell(part) for part in item.split("=", 1)] for item in value.strip("() ,").split(",")]
        if len({len(item) for item in items}) > 1:
            raise ValueError(f"must name every value or none, as in x=3,y=0 or 3,0, got {value!r:.60}")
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


Formula = Annotated[Any, BeforeValidator(_expression)]
Formulas = dict[Name, Formula]
Parts = Annotated[Formulas, AfterValidator(_not_cost)]


class RuleKeys(Parameters):
    decide: Formulas
    tune: dict[Name, Annotated[Any, _range(("min", "max"), takes_list=False)]] = Field(default={})


class OnDecision(Parameters):
    update: Formulas = Field(default={})
    cost: Formula | None = None
    reward: Formula | None = None


class Event(OnDecision):
    rate: Formula
    when: Formula | None = None


class DeclaredKeys(ModelParameters):
    """The keys that both kinds take. docs/models.md describes them."""

    values: dict[Name, Annotated[Any, BeforeValidator(_numbers)]] = Field(default={}, alias="parameters")
    state: Annotated[dict[Name, Annotated[Any, _range((), ("min", "max", "start"))]], Field(min_length=1)]
    decisions: Annotated[dict[Name, Annotated[Any, _range(("min", "max"))]], Field(min_length=1)]
    allowed: Annotated[tuple[Formula, ...], BeforeValidator(_one_or_more)] = ()
    let: Formulas = Field(default={})
    costs: Parts = Field(default={})
    rewards: Parts = Field(default={})
    measures: Parts = Field(default={})
    named_rules: dict[Name, RuleKeys] = Field(default={}, alias="rules")
    start: Annotated[Any, BeforeValidator(_start)] | None = None
    until: Formula | None = None
    truncation: dict[Name, tuple[Integer, Integer]] | None = None

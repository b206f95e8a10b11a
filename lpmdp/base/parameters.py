"""Validated, frozen parameters, whose errors name the field, the cause and the remedy."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal, Self, get_args, get_origin

import numpy as np
from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    field_serializer,
    field_validator,
    model_serializer,
    model_validator,
)

from lpmdp.errors import InputError, brief, suggestion
from lpmdp.mdp.criteria import AVERAGE, TOTAL, Criterion, Discounted, Stages
from lpmdp.mdp.model import measure_name

SMALLEST, LARGEST = 1e-30, 1e30
LATER_KEYS = (
    "total",
    "stages",
    "terminal_cost",
    "terminal_reward",
    "end_cost",
    "end_reward",
    "rescale",
    "sets",
)


def _number(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError(f"must be a number, got {str(value).lower()}")
    if isinstance(value, int | float) and (0 < abs(value) < SMALLEST or LARGEST < abs(value) < np.inf):
        raise ValueError(f"must lie between {SMALLEST:g} and {LARGEST:g} in size: change the unit")
    return value.item() if isinstance(value, np.generic) else value


def _text(value: Any) -> Any:
    return str(value) if isinstance(value, int) and not isinstance(value, bool) else value


Number = Annotated[float, BeforeValidator(_number)]
Positive = Annotated[float, Field(gt=0), BeforeValidator(_number)]
NonNegative = Annotated[float, Field(ge=0), BeforeValidator(_number)]
Integer = Annotated[int, BeforeValidator(_number)]
Name = Annotated[str, Field(min_length=1, max_length=200), BeforeValidator(_text)]


if TYPE_CHECKING:
    from pydantic._internal._model_construction import ModelMetaclass
else:
    ModelMetaclass = type(BaseModel)


class _PlainErrors(ModelMetaclass):
    """Turns pydantic's report into an `InputError` when a class is called, but not while it is nested."""

    def __call__(cls: Any, *arguments: Any, **fields: Any) -> Any:
        if arguments:
            names = ", ".join(name for name in key_names(cls) if name not in ("model", "format"))
            raise InputError(f"{cls.__name__} takes its parameters by name: {names}.")
        return cls.from_dict(fields)


class Parameters(BaseModel, metaclass=_PlainErrors):
    model_config = ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True, serialize_by_alias=True
    )

    @classmethod
    def from_dict(cls, fields: Mapping[str, Any]) -> Self:
        """Build from the keys of an instance file."""
        try:
            return cls.model_validate(fields)
        except ValidationError as error:
            raise InputError(_explain(cls, error)) from None

    def to_dict(self) -> dict[str, Any]:
        """The keys of an instance file."""
        return self.model_dump(mode="json", exclude_none=True, by_alias=True)

    def replace(self, **changes: Any) -> Self:
        """A copy with some parameters changed, validated again."""
        return self.from_dict(
            {**{key: getattr(self, name) for key, name in key_names(type(self)).items()}, **changes}
        )


def key_names(kind: type[BaseModel]) -> dict[str, str]:
    """The keys of an instance file, and the attribute that holds each."""
    return {field.alias or name: name for name, field in kind.model_fields.items()}


def _measure(value: Any) -> Any:
    if not (isinstance(value, str) or callable(value)):
        raise ValueError(f"must be a measure's name or a function, got {value!r}")
    return value


class Constraint(Parameters):
    """A bound on the mean of a measure or, under total cost and over stages, on its expected total."""

    measure: Annotated[Any, AfterValidator(_measure)]
    """A name, or a function of the state and the action."""
    product: Name | None = None
    at_least: Number | None = None
    at_most: Number | None = None

    @property
    def name(self) -> str:
        measure = (
            self.measure if isinstance(self.measure, str) else getattr(self.measure, "__name__", "measure")
        )
        return measure_name(measure, self.product)

    @property
    def bound(self) -> float:
        return self.at_least if self.at_least is not None else self.at_most or 0.0

    @field_serializer("measure", when_used="json")
    def _by_name(self, measure: Any) -> str:
        return measure if isinstance(measure, str) else f"<function {self.name}>"

    def __str__(self) -> str:
        return f"{self.name} at {'most' if self.at_least is None else 'least'} {self.bound:g}"

    @model_validator(mode="after")
    def _one_side(self) -> Self:
        if (self.at_least is None) == (self.at_most is None):
            raise ValueError("give exactly one of at_least and at_most (for a range, write two constraints)")
        return self


class ModelParameters(Parameters):
    """The keys that every model takes."""

    format: Literal[1] = 1
    model: str
    discount_rate: Positive | None = None
    constraints: tuple[Constraint, ...] = ()
    total: bool | None = None
    """Whether to minimise the expected total cost until the process ends."""
    stages: Annotated[Integer, Field(ge=1)] | None = None
    """The number of decisions in a finite horizon."""
    can_end: ClassVar[bool] = False
    """Whether this kind of model takes `total` and `stages`."""

    @property
    def discount(self) -> float:
        """The discount rate or, in discrete time, one minus the discount factor."""
        return self.discount_rate or 0.0

    @property
    def criterion(self) -> Criterion:
        if self.stages:
            return Stages(self.stages, self.discount)
        if self.total:
            return TOTAL
        return Discounted(self.discount) if self.discount else AVERAGE

    @field_validator("total", "stages")
    @classmethod
    def _needs_an_end(cls, value: Any, info: Any) -> Any:
        if value and not cls.can_end:
            cause = "never ends, so its total cost is infinite"
            if info.field_name == "stages":
                cause = "runs in continuous time and never ends, so it has no stages"
            raise ValueError(
                f"a {cls.model_fields['model'].default} model {cause}. Leave {info.field_name} out for "
                "average cost, or give a discount rate"
            )
        return value or None

    @model_validator(mode="after")
    def _one_criterion(self) -> Self:
        if self.total and self.stages:
            raise ValueError("total and stages are two criteria. Keep one")
        if self.total and self.discount:
            raise ValueError("total cost is not discounted. Leave out either total or the discount")
        return self

    @model_serializer(mode="wrap")
    def _without_unset_criteria(self, serialise: Any) -> Any:
        """A model that does not use these keys has the fingerprint that it would have without them."""
        keys = serialise(self)
        return {key: value for key, value in keys.items() if value is not None or key not in LATER_KEYS}


def numbered(items: Any) -> Any:
    """Give each unnamed product its position as its name."""
    if not isinstance(items, list | tuple):
        return items
    items = [dict(item) if isinstance(item, Parameters) else item for item in items]
    return [
        {**item, "name": str(k)} if isinstance(item, Mapping) and item.get("name") is None else item
        for k, item in enumerate(items, 1)
    ]


def require_distinct(field: str, names: Sequence[str]) -> None:
    """Refuse a name that is used twice, or is "idle"."""
    for k, name in enumerate(names):
        if name == "idle" or name in names[:k]:
            cause = "is the idle action's name" if name == "idle" else "is used twice"
            raise ValueError(f"{field}: the name {name!r} {cause}. Choose another")


_CAUSES = {
    "greater_than": "must be greater than {gt:g}",
    "greater_than_equal": "must be at least {ge:g}",
    "less_than": "must be less than {lt:g}",
    "less_than_equal": "must be at most {le:g}",
    "finite_number": "must be a finite number",
    "float_parsing": "must be a number",
    "float_type": "must be a number",
    "int_from_float": "must be a whole number",
    "int_parsing": "must be a whole number",
    "tuple_type": "must be a list (in TOML, a list of tables has [[double brackets]])",
    "dict_type": "must be a table of keys and values",
    "model_type": "must be a table of keys and values",
    "literal_error": "must be {expected}",
}


def _explain(root: type[BaseModel], error: ValidationError) -> str:
    problems = error.errors()
    # A misspelt key is also reported as a missing one, and a bad item as a short list: keep the causes.
    unknown = {problem["loc"][:-1] for problem in problems if problem["type"] == "extra_forbidden"}
    lines = []
    for problem in problems:
        location, kind, context = problem["loc"], problem["type"], problem.get("ctx", {})
        field = "".join(f"[{p + 1}]" if isinstance(p, int) else f".{p}" for p in location).lstrip(".")
        if kind == "extra_forbidden":
            misplaced = len(location) > 1 and location[-1] in key_names(root)
            remedy = (
                "Move it above the first table."
                if misplaced
                else suggestion(location[-1], _keys(root, location))
            )
            lines.append(f"{field} is not a known key. {remedy}")
        elif kind == "missing":
            if location[:-1] not in unknown:
                lines.append(f"{field} is missing. Add it.")
        elif kind == "too_short":
            if len(problem["input"]) < context["min_length"]:
                lines.append(f"{field} is empty. Give at least one.")
        elif kind == "value_error":
            cause = str(context["error"]).rstrip(".")
            cause += "" if cause.endswith(("?", "^")) else "."
            lines.append(f"{field}{' ' if cause.startswith('must') else ': '}{cause}" if field else cause)
        else:
            cause = _CAUSES[kind].format(**context) if kind in _CAUSES else f"is wrong ({problem['msg']})"
            lines.append(f"{field} {cause}, got {brief(problem['input'])}.")
    return "\n".join(lines[:10])


def _keys(model: type[BaseModel], location: Sequence[int | str]) -> list[str]:
    is_key = True  # False for a name that the user chose.
    for part in location[:-1]:
        if is_key and isinstance(part, str):
            annotation = model.model_fields[key_names(model)[part]].annotation
            model, is_key = next(_models(annotation), model), get_origin(annotation) is not dict
        else:
            is_key = True
    return [key for key, name in key_names(model).items() if model.model_fields[name].repr]


def _models(annotation: Any) -> Iterator[type[BaseModel]]:
    with suppress(TypeError):
        if issubclass(annotation, BaseModel):
            yield annotation
    for argument in get_args(annotation):
        yield from _models(argument)

"""The flags that describe the model. A command gets them all by taking `flags: ModelFlags`."""

import inspect
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import wraps
from pathlib import Path
from typing import Annotated, Any

import typer

from lpmdp.cli.common import key_values
from lpmdp.errors import InputError


def _flag(name: str, text: str, value: str | None = None) -> Any:
    return typer.Option(name, help=text, metavar=value, rich_help_panel="Model")


@dataclass(frozen=True)
class ModelFlags:
    discount_rate: Annotated[
        float | None,
        _flag("--discount-rate", "In continuous time, discount at this rate; 0 for average cost.", "RATE"),
    ] = None
    discount_factor: Annotated[
        float | None, _flag("--discount-factor", "In discrete time, discount by this per step.", "FACTOR")
    ] = None
    total: Annotated[bool, _flag("--total", "Total cost until the process ends.")] = False
    stages: Annotated[int | None, _flag("--stages", "A finite horizon of this many steps.", "N")] = None
    until: Annotated[
        list[str] | None,
        _flag("--until", "Total cost until this state, label or condition holds. Repeatable.", "LABEL"),
    ] = None
    start: Annotated[
        str | None,
        _flag(
            "--start",
            "The start state, as new or x=3,y=0. For a table, also chances: new=0.9,old=0.1.",
            "STATE",
        ),
    ] = None
    rescale: Annotated[bool, _flag("--rescale", "Rescale probabilities that do not sum to 1.")] = False
    changes: Annotated[
        list[str] | None,
        _flag(
            "--set", "Change a parameter, as fee=10 or products.1.demand_rate=0.3. Repeatable.", "PATH=VALUE"
        ),
    ] = None
    data: Annotated[
        Path | None,
        _flag(
            "--data",
            "Read the members of a set, such as products, and their parameters from this table.",
            "FILE",
        ),
    ] = None
    sheet: Annotated[str | None, _flag("--sheet", "The workbook's sheet to read.", "NAME")] = None
    reward_model: Annotated[
        str | None, _flag("--reward-model", "The reward model of a DRN file to optimise.", "NAME")
    ] = None
    sense: Annotated[str | None, _flag("--sense", "For a DRN file: minimise or maximise.", "SENSE")] = None
    constraints: Annotated[
        list[str] | None,
        _flag("--constraint", "Bound a measure's mean, as 'fill_rate[2] >= 0.95'. Repeatable.", "BOUND"),
    ] = None

    def load(self, instance: str, keep: Sequence[Path | None] = ()) -> Any:
        """The model as the flags describe it. No path in `keep` may overwrite its files."""
        from lpmdp.files import instances

        added = self.side_constraints()
        outputs = [path.resolve() for path in filter(None, keep)]
        for name, source in ((instance, instances.locate(instance)), (self.data, self.data)):
            if source and source.resolve() in outputs:
                raise InputError(
                    f"{name} is the input, and would be overwritten. Choose another output file."
                )
        model = instances.load(instance, changes=key_values("--set", self.changes), **self._keys())
        return model.replace(constraints=[*model.constraints, *added]) if added else model

    def side_constraints(self) -> list[dict[str, Any]]:
        return [_constraint(text) for text in self.constraints or ()]

    def refuse_for_suite(self, suite: str) -> None:
        if self != type(self)():
            raise InputError(f"{suite} is a suite, which is taken as it is. Leave out the model flags.")

    def _keys(self) -> dict[str, Any]:
        keys = {
            name: value
            for name, value in vars(self).items()
            if name not in ("changes", "constraints") and value is not None and value is not False
        }
        if self.until:
            keys["until"] = self.until[0] if len(self.until) == 1 else self.until
        if self.discount_rate == 0:
            keys["discount_rate"] = None
        return keys


def _constraint(text: str) -> dict[str, Any]:
    match = re.fullmatch(r"\s*(.+?)\s*([<>])=\s*(\S+)\s*", text)
    with suppress(ValueError):
        if match:
            bound = float(match[3].removesuffix("%")) / (100 if match[3].endswith("%") else 1)
            return {"measure": match[1], "at_most" if match[2] == "<" else "at_least": bound}
    raise InputError(f"--constraint must look like 'fill_rate[2] >= 0.95', in quotes, got {text!r}.")


def with_model_flags(command: Callable[..., None]) -> Callable[..., None]:
    """The command as Typer must see it: with a parameter for each field of its `flags`, if it has any."""
    own = dict(inspect.signature(command).parameters)
    if "flags" not in own:
        return command
    kind = own.pop("flags").annotation
    fields = inspect.signature(kind).parameters

    @wraps(command)
    def expanded(**arguments: Any) -> None:
        flags = kind(**{name: arguments.pop(name) for name in fields})
        command(flags=flags, **arguments)

    parameters = [*own.values(), *fields.values()]
    expanded.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    expanded.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return expanded

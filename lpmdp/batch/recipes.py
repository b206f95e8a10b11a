"""What `generate` is to build: instances of the systems' families, random tables, or variants of a model."""

import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product
from math import floor, isfinite, log10, prod
from random import Random
from typing import Any

from lpmdp.base.families import Family
from lpmdp.base.paths import values_at
from lpmdp.base.system import System
from lpmdp.batch.random_tables import RandomTable
from lpmdp.errors import InputError, choice
from lpmdp.files.rewriting import table_file
from lpmdp.presentation import python_value
from lpmdp.systems import SYSTEMS, system_class
from lpmdp.systems.table.entries import is_entry
from lpmdp.systems.table.system import MDP

INSTANCE_LIMIT = 100_000
TABLE, TABLE_SIZE = "table", 100
REDRAWS = 200


@dataclass(frozen=True)
class Recipe:
    head: dict[str, Any]
    """The start of the manifest's entry."""
    source: Any
    """All else that the instance depends on."""
    text: Callable[[], str]
    """The instance file."""

    @classmethod
    def of_fields(cls, head: dict[str, Any], fields: dict[str, Any]) -> "Recipe":
        return cls(head, fields, partial(json_text, fields))


def json_text(fields: dict[str, Any]) -> str:
    return json.dumps(fields, indent=1) + "\n"


def require_count(total: int) -> None:
    if not 1 <= total <= INSTANCE_LIMIT:
        raise InputError(
            f"A suite has from 1 to {INSTANCE_LIMIT:,} instances, and this would have {total:,}."
        )


def families() -> dict[str, Family]:
    """The systems that offer random instances."""
    return {name: family for name in SYSTEMS if (family := system_class(name).family)}


def from_families(
    systems: Sequence[str],
    loads: Sequence[float],
    asymmetries: Sequence[float],
    sizes: Sequence[float] | None,
    count: int,
    seed: int,
) -> list[Recipe]:
    """`count` instances for each system, load, asymmetry and size."""
    offered = families()
    for system in systems:
        choice("system", system, [*offered, TABLE])
    require_count(count * len(systems) * len(loads) * len(asymmetries) * len(sizes or [0]))
    recipes: list[Recipe] = []
    for system in systems:
        family = offered[system]
        for load, asymmetry, size, number in product(
            loads, asymmetries, sizes or [family.default_size], range(count)
        ):
            family.require_valid(system, load, asymmetry, size)
            name = f"{len(recipes) + 1:03}-{system}"
            head = {"name": name, "load": float(load), "asymmetry": float(asymmetry), "size": int(size)}
            fields = family.instance(system, load, asymmetry, int(size), seed, number)
            recipes.append(Recipe.of_fields(head, fields))
    return recipes


def tables(
    structures: Sequence[str],
    sizes: Sequence[float] | None,
    actions: int,
    successors: int,
    discount_factor: float | None,
    count: int,
    seed: int,
    with_usage: bool = False,
) -> list[Recipe]:
    """`count` random tables for each structure and size."""
    if discount_factor is not None and not 0 <= discount_factor < 1:
        raise InputError(f"discount_factor must be at least 0 and below 1, got {discount_factor:g}.")
    require_count(count * len(structures) * len(sizes or [0]))
    keys = {} if discount_factor is None else {"discount_factor": discount_factor}
    recipes: list[Recipe] = []
    for structure, size, number in product(structures, sizes or [TABLE_SIZE], range(count)):
        if not float(size).is_integer():
            raise InputError(f"size must be a whole number of states, got {size:g}.")
        table, name = RandomTable(structure, int(size), actions, successors), f"{len(recipes) + 1:03}-{TABLE}"
        head = {"name": name, "file": f"{name}.csv", "keys": keys, **vars(table)}
        recipes.append(Recipe(head, [seed, number], partial(table.text, seed, number, with_usage)))
    return recipes


def variants(
    model: System,
    vary: Mapping[str, Sequence[Any]],
    ranges: Mapping[str, tuple[float, float]],
    count: int,
    seed: int,
) -> list[Recipe]:
    """For each combination in `vary`, `count` different draws from `ranges` that the model accepts."""
    model.fingerprint()  # It refuses a model that no file can hold.
    if both := set(vary) & set(ranges):
        raise InputError(f"{min(both)} has both values and a range. Give it one.")
    if not ranges and (count > 1 or not vary):
        raise InputError(
            "The variants would not differ. Give a parameter a range, as in --vary PATH=LOW:HIGH."
        )
    require_count(count * prod(map(len, vary.values())))
    for path in (*vary, *ranges) if isinstance(model, MDP) else ():
        model.require_path(path)
    draws = {path: _drawer(model, path, ends) for path, ends in ranges.items()}
    recipes: list[Recipe] = []
    for values in product(*vary.values()):
        fixed = {path: python_value(v) for path, v in zip(vary, values, strict=True)}
        found = _different(model, fixed, draws, seed)
        for _ in range(count):
            recipes.append(_variant(f"{len(recipes) + 1:03}-variant", *next(found)))
    return recipes


def _variant(name: str, changes: dict[str, Any], model: System) -> Recipe:
    if not isinstance(model, MDP):
        return Recipe.of_fields(
            {"name": name, "file": f"{name}.json", "parameters": changes}, model.to_dict()
        )
    text, keys = table_file(model)
    head = {"name": name, "file": f"{name}.csv", "keys": keys, "parameters": changes}
    return Recipe(head, text, partial(str, text))


def _different(
    model: System, fixed: dict[str, Any], draws: Mapping[str, Callable[[Random], float]], seed: int
) -> Iterator[tuple[dict[str, Any], System]]:
    """Each parameter has its own stream, so the order of the ranges does not matter."""
    streams = {path: Random(f"variant {path} {sorted(fixed.items())} {seed}") for path in draws}
    seen: set[tuple[Any, ...]] = set()
    made, misses, refusal = 0, 0, None
    while misses < REDRAWS + 10 * made:
        drawn = {path: draw(streams[path]) for path, draw in draws.items()}
        misses += 1
        if tuple(drawn.values()) in seen:
            continue
        seen.add(tuple(drawn.values()))
        try:
            variant = model.with_parameters(fixed | drawn)
        except InputError as error:
            refusal = f"With {', '.join(f'{p} = {v}' for p, v in (fixed | drawn).items())}: {error}"
            continue
        made, misses = made + 1, 0
        yield fixed | drawn, variant
    if not made:
        raise InputError(f"The model accepts none of the values tried. {refusal}")
    raise InputError(f"The ranges give only {made:,} different variants. Widen them, or lower the count.")


def _drawer(model: System, path: str, ends: tuple[float, float]) -> Callable[[Random], float]:
    """Uniform over whole numbers if the ends and the model's value are whole, else over short decimals."""
    if len(ends) != 2 or not (isfinite(ends[1] - ends[0]) and ends[0] < ends[1]):
        raise InputError(f"The range of {path} must be a low and a higher number, got {ends!r}.")
    low, high = ends
    present = [0.0] if isinstance(model, MDP) and is_entry(path) else values_at(model.to_dict(), path)
    if all(isinstance(value, int) for value in present) and low % 1 == high % 1 == 0:
        return lambda stream: int(low) + int(stream.random() * (high - low + 1))
    decimals = 2 - floor(log10(high - low))
    return lambda stream: min(max(round(low + (high - low) * stream.random(), decimals), low), high)

"""Nested parameters under dotted paths, such as products.1.demand_rate. Lists count from 1."""

from collections.abc import Iterator, Mapping
from typing import Any

from lpmdp.errors import InputError, suggestion


def _items(fields: Any) -> list[tuple[str, Any]] | None:
    if isinstance(fields, list | tuple):
        return [(str(k), item) for k, item in enumerate(fields, 1)]
    return list(fields.items()) if isinstance(fields, Mapping) else None


def flatten(fields: Any, path: str = "") -> Iterator[tuple[str, Any]]:
    """Each single value in nested fields, with its dotted path. `format` and `model` are left out."""
    if (items := _items(fields)) is None:
        yield path, fields
    for key, value in items or ():
        if key not in ("format", "model"):
            yield from flatten(value, f"{path}.{key}" if path else key)


def _keys(fields: Mapping[str, Any], path: str) -> list[str]:
    """The steps of a path. An entry of the table `parameters` goes by its bare name too."""
    keys, declared = path.split("."), fields.get("parameters")
    is_declared = isinstance(declared, Mapping) and keys[0] in declared
    leads_into_another_table = len(keys) > 1 and keys[0] in fields
    return ["parameters", *keys] if is_declared and not leads_into_another_table else keys


def assign(fields: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """A copy of `fields` with the changes. A list's item goes by its number, by its name, or * for all."""

    def changed(part: Any, keys: list[str], path: str, value: Any) -> Any:
        if not keys:
            return value
        if isinstance(part, Mapping) and (keys[0] in part or len(keys) == 1):
            return {**part, keys[0]: changed(part.get(keys[0]), keys[1:], path, value)}
        items = _items(part) if isinstance(part, list | tuple) else None
        hits = [key for key, item in items or () if isinstance(item, Mapping) and item.get("name") == keys[0]]
        hits = hits or [key for key, _ in items or () if keys[0] in (key, "*")]
        if not (items and hits):
            raise InputError(
                f"The model has no parameter {path!r}. {suggestion(path, dict(flatten(fields)))}"
            )
        return [changed(item, keys[1:], path, value) if key in hits else item for key, item in items]

    result = dict(fields)
    for path, value in changes.items():
        result = changed(result, _keys(result, path), path, value)
    return result

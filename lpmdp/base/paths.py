"""Nested parameters under dotted paths, such as products.1.demand_rate. Lists count from 1.

An entry of a model's own table `parameters` goes by its bare name too. An element of one can be written as in
the model's expressions, where lists count from 0: rates[0] is rates.1, and parameters.rates.1.
One that is given for each member of a set goes by the member: demand[A], or demand.A.
"""

import re
from collections.abc import Collection, Iterator, Mapping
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
        if path or key not in ("format", "model"):
            yield from flatten(value, f"{path}.{key}" if path else key)


def _declared(fields: Mapping[str, Any]) -> Mapping[str, Any]:
    return declared if isinstance(declared := fields.get("parameters"), Mapping) else {}


def dotted(path: str) -> str:
    """The shortest spelling of a declared parameter: rates.1 for parameters.rates[0]."""
    return re.sub(r"\[(\d{1,9})\]", lambda index: f".{int(index[1]) + 1}", path.removeprefix("parameters."))


def _sets(fields: Mapping[str, Any]) -> list[list[str]]:
    """The members of each set that is written as a list."""
    sets = fields.get("sets")
    lists = sets.values() if isinstance(sets, Mapping) else ()
    return [list(map(str, members)) for members in lists if isinstance(members, list | tuple)]


def _step(fields: Mapping[str, Any], part: Any, rest: str) -> tuple[str, str] | None:
    """The key in a parameter's list or table that the `rest` of a path starts with, and what follows."""
    if isinstance(part, Mapping):
        for key in sorted(part, key=len, reverse=True):  # A member's name may hold a dot or a bracket.
            for spelling in (f".{key}", f"[{key}]"):
                if rest.startswith(spelling) and rest[len(spelling) :][:1] in ("", ".", "["):
                    return key, rest[len(spelling) :]
    if _items(part) is None or not (found := re.match(r"\.([^.\[]*)|\[([^\]]*)\]", rest)):
        return None
    text, rest = found[found.lastindex or 0], rest[found.end() :]
    key = text.strip().strip("'\"")
    if isinstance(part, Mapping):
        return key, rest
    if re.fullmatch(r"\d{1,9}", text):
        return (str(int(text) + 1) if found[2] else text), rest
    places = {own.index(key) for own in _sets(fields) if key in own and len(own) == len(part)}
    return (str(places.pop() + 1), rest) if len(places) == 1 else (text, rest) if text == "*" else None


def _declared_walk(fields: Mapping[str, Any], path: str) -> tuple[list[str], str]:
    """The steps of a path from a declared parameter's name, and its shortest spelling."""
    path = path.removeprefix("parameters.")
    name = spelling = re.split(r"[.\[]", path)[0]
    keys, part, rest = [name], _declared(fields).get(name), path[len(name) :]
    while step := _step(fields, part, rest):
        key, rest = step
        keys.append(key)
        # After a dot, a member that is a number would pass for a place in a list.
        spelling += f"[{key}]" if isinstance(part, Mapping) and key[:1].isdigit() else f".{key}"
        part = dict(_items(part) or ()).get(key)
    return keys + [key for key in dotted(rest).removeprefix(".").split(".") if rest], spelling + rest


def _walk(fields: Mapping[str, Any], path: str) -> tuple[list[str], str]:
    """The steps of a path, and its shortest spelling."""
    keys, spelling = _declared_walk(fields, path)
    leads_into_another_table = len(keys) > 1 and path.partition(".")[0] in fields.keys() - {"parameters"}
    is_declared = keys[0] in _declared(fields) and not leads_into_another_table
    return (["parameters", *keys], spelling) if is_declared else (path.split("."), path)


def by_path(fields: Mapping[str, Any]) -> dict[str, Any]:
    """Each value under the shortest path that leads to it."""

    def shortest(path: str) -> str:
        keys, spelling = _walk(fields, short := path.removeprefix("parameters."))
        return spelling if short != path and keys[0] == "parameters" and ".".join(keys) == path else path

    return {shortest(path): value for path, value in flatten(fields)}


def by_index(fields: Mapping[str, Any], path: str) -> str:
    """The path to a single value, with the lists of a declared parameter indexed as in expressions."""
    keys, _ = _walk(fields, path)
    if keys[0] != "parameters":
        return path
    spelling, part = "parameters." * path.startswith("parameters.") + keys[1], _declared(fields)[keys[1]]
    for key in keys[2:]:
        place = key if isinstance(part, Mapping) else int(key) - 1
        spelling, part = spelling + (f"[{place}]" if key[:1].isdigit() else f".{key}"), part[place]
    return spelling


def spellings(fields: Mapping[str, Any]) -> list[str]:
    """Every path to a single value: by number, by name, by * and, if it is declared, by index."""

    def below(part: Any, path: str) -> Iterator[str]:
        if (items := _items(part)) is None:
            yield path
        for key, item in items or ():
            steps = [f".{key}"]
            if not isinstance(part, Mapping):
                steps += [f".{item['name']}"] if isinstance(item, Mapping) and item.get("name") else []
                steps += [".*", f"[{int(key) - 1}]"] if path.startswith(".parameters.") else [".*"]
            elif path.startswith(".parameters."):
                steps += [".*", f"[{key}]"]
            for step in steps if key not in ("format", "model", "name") or path == ".parameters" else ():
                yield from below(item, path + step)

    paths = [path[1:] for path in below(fields, "")]
    return list(dict.fromkeys([*(path.removeprefix("parameters.") for path in paths), *paths]))


def values_at(fields: Mapping[str, Any], path: str) -> list[Any]:
    """What a change at `path` would replace. None stands for a value that it would add."""
    own, mark = by_path(fields), object()
    return [own.get(key) for key, value in by_path(assign(fields, {path: mark})).items() if value is mark]


def assign(
    fields: Mapping[str, Any], changes: Mapping[str, Any], allowed: Collection[str] | None = None
) -> dict[str, Any]:
    """A copy of `fields` with the changes. A list's item goes by its number, by its name, or * for all.

    A change may add a key, but declares no parameter. A new key at the top must be among any `allowed`.
    """

    def unknown(path: str) -> InputError:
        known = [*by_path(fields), *(allowed or ())]
        name, bracket, _ = path.removeprefix("parameters.").partition("[")
        if bracket:  # rates.2 would be no help for rates[2], since the two count differently.
            known = [s for s in spellings(fields) if s.startswith(f"{name}[") and "." not in s] or known
        advice = suggestion(path.removeprefix("parameters."), known)
        return InputError(f"The model has no parameter {path!r}. {advice}")

    def changed(part: Any, keys: list[str], path: str, value: Any) -> Any:
        if not keys:
            return value
        if isinstance(part, Mapping) and keys[0] not in part and by_member:
            if keys[0] == "*":
                return {key: changed(item, keys[1:], path, value) for key, item in part.items()}
            if not any(keys[0] in members for members in _sets(result)):
                raise unknown(path)
        if isinstance(part, Mapping) and (keys[0] in part or len(keys) == 1):
            return {**part, keys[0]: changed(part.get(keys[0]), keys[1:], path, value)}
        items = _items(part) if isinstance(part, list | tuple) else None
        hits = [key for key, item in items or () if isinstance(item, Mapping) and item.get("name") == keys[0]]
        hits = hits or [key for key, _ in items or () if keys[0] in (key, "*")]
        if not (items and hits):
            raise unknown(path)
        return [changed(item, keys[1:], path, value) if key in hits else item for key, item in items]

    result = dict(fields)
    for path, value in changes.items():
        keys, _ = _walk(result, path)
        if keys[0] == "parameters" and keys[1:2] and keys[1] not in _declared(result):
            raise unknown(path)
        if allowed is not None and keys[0] not in (*result, *allowed):
            raise unknown(path)
        if len(keys) == 2 and keys[0] in (allowed or ()):
            result.setdefault(keys[0], {})  # An optional table begins with its first entry.
        by_member = keys[0] == "parameters" and len(keys) > 2
        result = changed(result, keys, path, value)
    return result

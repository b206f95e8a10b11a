"""Find a key of the whole model that TOML has put in the table above it."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

from lpmdp.base.parameters import Parameters

TOP_KEYS = (
    "allowed",
    "until",
    "stages",
    "discount_rate",
    "discount_factor",
    "terminal_cost",
    "terminal_reward",
)


def _entries(value: Any, path: tuple[str, ...] = ()) -> Iterator[tuple[tuple[str, ...], Any]]:
    """Each entry of a model's tables that is no table itself, with the keys that lead to it."""
    value = value.to_dict() if isinstance(value, Parameters) else value
    if isinstance(value, Mapping) and len(path) < 5:
        for key, item in value.items():
            yield from _entries(item, (*path, key))
    else:
        yield path, value


def require_top_keys_on_top(keys: Mapping[str, Any]) -> None:
    """Such a key would pass for a cost, a decision or a parameter. A name that expressions use is meant."""
    entries = list(_entries(keys))
    for name in (*TOP_KEYS, "total"):
        paths = [
            path
            for path, value in entries
            if len(path) > 1 and path[-1] == name and (name != "total" or value is True)
        ]
        if not paths:
            continue
        texts = (
            text for _, value in entries for text in (value if isinstance(value, list | tuple) else [value])
        )
        if not any(isinstance(text, str) and re.search(rf"\b{name}\b", text) for text in texts):
            raise ValueError(
                f"{'.'.join(map(str, paths[0]))}: {name} is a key of the whole model. Move it above the "
                f"first table or, if it does belong in {paths[0][0]}, give it another name"
            )

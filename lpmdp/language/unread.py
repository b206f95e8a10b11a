"""Notes on the names and list items that a declaration gives, and that none of its expressions reads."""

from collections.abc import Mapping, Sequence
from typing import Any

from lpmdp.errors import listed
from lpmdp.language.expressions import Reads
from lpmdp.language.nodes import Node
from lpmdp.language.scope import spelt
from lpmdp.language.terms import family_name

SECTIONS = ("parameters", "sets", "let", "random", "decisions")


def unread(keys: Mapping[str, Any], reads: Reads, ranges: Mapping[Node, range]) -> list[str]:
    """`ranges` has the values of each variable whose bounds are known."""
    named = [(section, name) for section in SECTIONS for name in keys.get(section) or ()]
    named += [
        (f"events.{family_name(own)}.random", name)
        for own, event in keys["events"].items()
        for name in event["random"]
    ]
    named += [(f"rules.{rule}.tune", name) for rule, given in keys["rules"].items() for name in given["tune"]]
    named = list(dict.fromkeys((section, family_name(name)) for section, name in named))
    unused = [f"{section}.{name}" for section, name in named if spelt(name) not in reads]
    notes = [f"No expression uses {listed(unused)}, so that has no effect."] if unused else []
    for name, items in keys["parameters"].items():
        if isinstance(items, list) and (spare := _spare(len(items), reads.get(spelt(name)), ranges)):
            notes.append(f"No expression can read {listed([f'{name}[{k}]' for k in spare])}.")
    return notes


def _spare(count: int, places: Sequence[Node | None] | None, ranges: Mapping[Node, range]) -> list[int]:
    """The items of a list that none of the `places` at which it is read can be."""
    read: set[int] = set()
    for place in dict.fromkeys(places or [None]):
        if place is not None and place.is_number:
            read.add(int(place.value) % count)
        elif place is not None and place in ranges:
            read.update(k for k in range(count) if k in ranges[place])
        else:
            return []
    return [k for k in range(count) if k not in read]

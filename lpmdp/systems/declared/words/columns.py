"""A policy's thresholds as the cells of a sweep, under headings that do not depend on how they are worded."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from lpmdp.systems.declared.words.describe import Description
from lpmdp.systems.declared.words.shapes import Shape


def thresholds(parts: list[Description]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for part in parts:
        for heading, level in _cells(part, part.shape) if part.shape else ():
            column = f"{heading} [{_listed(part.mode.items())}]" if part.mode else heading
            while column in found:
                column += " again"
            found[column] = level
    return found


def _listed(values: Iterable[tuple[str, Any]]) -> str:
    return ", ".join(f"{name} = {x}" for name, x in values)


def _cells(part: Description, shape: Shape) -> Iterator[tuple[str, Any]]:
    decision, levels = part.choices.decision, shape.levels
    if "S" in levels:
        yield f"{decision.name}.s", levels.get("s", levels["S"] - 1)
        yield f"{decision.name}.S", levels["S"]
    elif "busiest_levels" in levels:
        for *line, level in levels["busiest_levels"]:
            fixed = _listed(zip(levels["depends_on"], line, strict=True))
            yield f"{decision.name} = {levels['value']} if {levels['of']} <= level({fixed})", level
    elif shape.of is not None:
        # "open up to 5" and "shut from 6" are one policy, so a column always has the start of a step.
        x, first = np.unique(shape.of(part.choices.points), return_index=True)
        values = shape.decide(part.choices[first]).tolist()
        for k in np.flatnonzero(np.diff(values)) + 1:
            yield f"{decision.name} = {decision.label(values[k])} if {shape.of.text} >=", int(x[k])
    else:
        for case in levels.get("cases", ()):
            key, sign = ("at_most", "<=") if "at_most" in case else ("at_least", ">=")
            yield f"{decision.name} = {case['value']} if {case['of']} {sign}", case[key]

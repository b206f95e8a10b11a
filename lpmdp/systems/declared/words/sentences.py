"""The parts of a policy's description, for a person and for JSON."""

from dataclasses import replace
from itertools import groupby
from typing import Any

import numpy as np

from lpmdp.base.listed import ListedReading
from lpmdp.language.declaration import STAGE
from lpmdp.mdp.dynamics import NO_ACTION
from lpmdp.presentation import Block, Table
from lpmdp.systems.declared.words.describe import Description

BUSIEST = 10


def records(reading: ListedReading[Any], parts: list[Description]) -> list[dict[str, Any]]:
    return [
        {
            "decision": part.choices.decision.name,
            "where": part.mode,
            "shape": part.shape and part.shape.kind,
            "text": part.shape and _text(part),
            "bound_by": list(part.bound_by),
            **(part.shape.levels if part.shape else {}),
            "states": len(part.choices),
            "exceptions": int(part.broken.sum()),
            "busiest_exception": busiest_exception(reading, part),
        }
        for part in parts
    ]


def _text(part: Description) -> str:
    assert part.shape is not None
    if not part.bound_by:
        return part.shape.text
    return f"{part.shape.text}, unless the choice of {' and '.join(part.bound_by)} allows only one value"


def busiest_exception(reading: ListedReading[Any], part: Description) -> tuple[Any, ...] | None:
    if not part.broken.any():
        return None
    broken = part.choices[part.broken]
    point = broken.points[:, np.argmax(broken.time)].tolist()
    return tuple(axis.label(x) for axis, x in zip(reading.expansion.dynamics.shown_axes, point, strict=False))


def _claim(reading: ListedReading[Any], part: Description) -> str:
    if part.shape is None:
        return f"{part.choices.decision.name}: no simple shape was found"
    claim = f"{_text(part)}  [{part.shape.kind}]"
    if not part.broken.any():
        return claim
    share = part.choices.time[part.broken].sum()
    return (
        f"{claim}\n    This fails in {part.broken.sum():,} of {len(part.choices):,} states, such as "
        f"{busiest_exception(reading, part)}, which take {share:.1g} of the time."
    )


def _where(first: dict[str, Any], last: dict[str, Any]) -> str:
    said = [f"{name} = {x!r}" + ("" if x == last[name] else f" to {last[name]}") for name, x in first.items()]
    return f"where {', '.join(said)}: " if said else ""


def blocks(reading: ListedReading[Any], parts: list[Description]) -> list[Block]:
    def sameness(numbered: tuple[int, Description]) -> Any:
        """Stages in a row that have the same sentence share it."""
        number, part = numbered
        is_plain = (
            reading.system.stages and list(part.mode) == [STAGE] and not (part.shape and part.shape.table)
        )
        return (part.mode[STAGE] - number, _claim(reading, part)) if is_plain else number

    runs = [[part for _, part in run] for _, run in groupby(enumerate(parts), sameness)]
    lines = [f"  {_where(run[0].mode, run[-1].mode)}{_claim(reading, run[0])}" for run in runs]
    is_whole = reading.trusted.all() and not (reading.expansion.outside.size or reading.system.truncation)
    scope = "reachable state" if is_whole else "trusted state"
    durations = reading.system.dynamics.durations
    scope += "" if durations is None or durations.is_exact else ", at the first phase of a duration,"
    mixes = " and is not randomised" if reading.evaluation.policy.mixture is not None else ""
    heading = f"The policy, checked in every {scope} that offers a choice{mixes}:"
    if len(reading.system.dynamics.decisions) > 1:
        heading = (
            f"The policy, one decision after another. Each is checked in every {scope} that offers a "
            f"choice of it{mixes}:"
        )
    if any(part.shape and (part.values != part.choices.taken).any() for part in parts):
        lines.append("Where actions are equally good, the computed policy may take another.")
    found: list[Block] = ["\n".join([heading, *lines])] if parts else []
    curves = [
        replace(part.shape.table, title=_where(part.mode, part.mode) + part.shape.table.title)
        for part in parts
        if part.shape and part.shape.table
    ]
    is_told = parts and all(part.shape for part in parts)
    return [*found, *curves[:4], *([] if is_told else _busiest(reading))]


def _busiest(reading: ListedReading[Any]) -> list[Table]:
    mdp, shown = reading.evaluation.mdp, reading.shown
    time, codes = shown.summed(reading.evaluation.occupation), shown.picked(reading.evaluation.policy.actions)
    due = np.flatnonzero(shown.picked(reading.trusted & (reading.actions[0] != NO_ACTION)) & (time > 0))
    rows = [
        [*shown.states[state], *mdp.action_cells(codes[state]), float(time[state])]
        for state in due[np.argsort(-time[due], kind="stable")[:BUSIEST]]
    ]
    columns = [*shown.states.columns, *mdp.action_columns, mdp.criterion.occupation_name.replace("_", " ")]
    return [Table("The policy in its busiest states", columns, rows, digits=3)] if rows else []

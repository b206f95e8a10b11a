"""The parts of a policy's description, for a person and for JSON."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import groupby
from typing import Any

import numpy as np

from lpmdp.base.listed import ListedReading
from lpmdp.base.structure import Lines
from lpmdp.language.declaration import STAGE
from lpmdp.mdp.dynamics import NO_ACTION
from lpmdp.mdp.states import Floats, Ints
from lpmdp.presentation import Block, Table
from lpmdp.systems.declared.words.choices import deciding
from lpmdp.systems.declared.words.describe import RARE, SAMPLE, Description
from lpmdp.systems.declared.words.trends import counts, drop, in_words, trend

BUSIEST, CURVES, GRID = 10, 4, 21
"""The most states, tables of curves, and values of a variable in a grid, that are printed."""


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
        return f"{part.choices.decision.name}: no simple shape was found{_trends(reading, part)}"
    claim = f"{_text(part)}  [{'nested ' * part.shape.levels.get('nested', False)}{part.shape.kind}]"
    claim += f"\n    {part.shape.remark}" if part.shape.remark else ""
    if not part.broken.any():
        return claim
    share = part.choices.time[part.broken].sum()
    return (
        f"{claim}\n    This fails in {part.broken.sum():,} of {len(part.choices):,} states, such as "
        f"{busiest_exception(reading, part)}, which take {share:.1g} of the time."
    )


def _trends(reading: ListedReading[Any], part: Description) -> str:
    """What can still be said of a number that has no shape. For many states it is left to `check`."""
    axes, choices, found = reading.expansion.dynamics.shown_axes, part.choices, {}
    if choices.decision.choices is None and len(choices) <= SAMPLE:
        for k in (k for k, axis in enumerate(axes) if counts(axis)):
            up, down = Lines.along(choices.points[: len(axes)], k)
            if up.compared:
                found[axes[k].name] = trend(drop(choices, up), drop(choices, down))
    return f". It {in_words(found)}." if any(found.values()) else ""


def _nested_decisions(parts: list[Description]) -> Iterator[str]:
    """Decisions that each begin at a threshold on the same variable, such as accepting each class."""
    groups: dict[tuple[Any, ...], list[tuple[int, str]]] = {}
    for part in parts:
        if part.shape and part.shape.kind == "threshold" and not part.broken.any():
            (case,), name = part.shape.levels["cases"], part.choices.decision.name
            below, above = case["value"], part.shape.levels["otherwise"]
            step = (below, above) if "at_most" in case else (above, below)
            start = case["at_most"] + 1 if "at_most" in case else case["at_least"]
            groups.setdefault((_where(part.mode, part.mode), case["of"], *step), []).append((start, name))
    for (where, of, _, value), starts in groups.items():
        if len({start for start, _ in starts}) > 1:
            steps = ", then ".join(f"{name} at {start}" for start, name in sorted(starts))
            yield f"  {where}The thresholds are nested: as {of} rises, these switch to {value!r}: {steps}."


def summary(reading: ListedReading[Any], parts: list[Description]) -> str:
    """The sentences on one line, for a cell of a table."""
    return "; ".join(line.partition("\n")[0].strip().replace("  [", " [") for line in _lines(reading, parts))


def _where(first: dict[str, Any], last: dict[str, Any]) -> str:
    said = [f"{name} = {x!r}" + ("" if x == last[name] else f" to {last[name]}") for name, x in first.items()]
    return f"where {', '.join(said)}: " if said else ""


def _lines(reading: ListedReading[Any], parts: list[Description]) -> list[str]:
    def sameness(numbered: tuple[int, Description]) -> Any:
        """Stages in a row that have the same sentence share it."""
        number, part = numbered
        is_plain = (
            reading.system.stages and list(part.mode) == [STAGE] and not (part.shape and part.shape.table)
        )
        return (part.mode[STAGE] - number, _claim(reading, part)) if is_plain else number

    runs = [[part for _, part in run] for _, run in groupby(enumerate(parts), sameness)]
    return [f"  {_where(run[0].mode, run[-1].mode)}{_claim(reading, run[0])}" for run in runs]


def blocks(reading: ListedReading[Any], parts: list[Description]) -> list[Block]:
    lines = [*_lines(reading, parts), *_nested_decisions(parts)]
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
    is_told = parts and all(part.shape for part in parts)
    return [*found, *_curves(parts), *([] if is_told else _grids(reading, parts) or _busiest(reading))]


def _curves(parts: list[Description]) -> list[Block]:
    tables = [
        replace(part.shape.table, title=_where(part.mode, part.mode) + part.shape.table.title)
        for part in parts
        if part.shape and part.shape.table
    ]
    if not tables:
        return []
    shown = tables[:CURVES]
    legend = ["The levels are those of the most visited cases. --policy FILE.csv saves the whole policy."]
    cells = (row[-1] for table in shown for row in table.rows if isinstance(row[-1], str))
    if beyond := next((cell for cell in cells if cell not in ("always", "never")), None):
        legend.append(
            f'A level such as "{beyond}" says that there is no switch in the trusted states of its row.'
        )
    if len(tables) > CURVES:
        legend.append(f"--json has the levels of all {len(tables)} curves.")
    return [*shown, "\n".join(legend)]


def _grids(reading: ListedReading[Any], parts: list[Description]) -> list[Table]:
    """With two variables: each decision that has no shape, by row and column."""
    axes, shown = reading.expansion.dynamics.shown_axes, reading.shown
    if len(axes) != 2 or not all(map(counts, axes)):
        return []
    states = np.flatnonzero(deciding(reading))
    points, time = reading.shown_states.batch, shown.summed(reading.evaluation.occupation)
    rows, columns = (_window(x, time) for x in points)
    inside = states[np.isin(reading.expansion.points[0, states], rows)]
    places = list(map(tuple, reading.expansion.points[:2, inside].T.tolist()))
    tables = []
    for k, decision in enumerate(reading.system.dynamics.decisions):
        if any(part.shape is None and part.choices.decision is decision for part in parts):
            cells = dict(zip(places, map(decision.label, reading.actions[k, inside].tolist()), strict=True))
            title = f"{decision.name}, for each {axes[0].name} (down) and {axes[1].name} (across)"
            body = [[axes[0].label(x), *(cells.get((x, y)) for y in columns)] for x in rows]
            title += ". A blank has no one trusted action" if any(None in row for row in body) else ""
            tables.append(Table(title, [axes[0].name, *(str(axes[1].label(y)) for y in columns)], body))
    return tables


def _window(x: Ints, time: Floats) -> list[int]:
    """Every value of a variable if they are few, and otherwise the most visited."""
    values, places = np.unique(x, return_inverse=True)
    if len(values) > GRID:
        shares = np.bincount(places, time) / (time.sum() or 1.0)
        busiest = np.argsort(-shares, kind="stable")[:BUSIEST]
        values = np.sort(values[busiest[shares[busiest] >= RARE * shares.max()]])
    return list(values.tolist())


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

"""The columns of a table of transitions, and the other names that people give them."""

import re
from collections.abc import Sequence
from difflib import get_close_matches
from typing import Any

from lpmdp.errors import InputError

LABELS = ("state", "action", "next_state")
WEIGHTS = ("probability", "rate")
OBJECTIVES = ("cost", "cost_rate", "reward", "reward_rate")
KNOWN = (*LABELS, *WEIGHTS, "duration", *OBJECTIVES)
TERMINAL = ("terminal_cost", "terminal_reward")
DONE = "done"
"""The column that says whether a transition ends the process."""

ALIASES = {
    "state": "s from from_state state_from idstatefrom source src origin current_state old_state obs i",
    "action": "a act idaction decision choice control",
    "next_state": "s' state' to to_state state_to idstateto target dst dest destination next new_state "
    "successor sp s_prime s_next next_s state_next next_obs j",
    "probability": "p pr prob proba probabilities transition_probability",
    "rate": "transition_rate",
    "cost": "c costs",
    "reward": "r rew rewards",
    DONE: "terminated terminal is_done is_terminal",
}
HEADERS = (*KNOWN, DONE, *(alias for aliases in ALIASES.values() for alias in aliases.split()))
"""Every name that is understood."""

NEEDED = {
    ("state",): "the state that a transition leaves",
    ("action",): "the action taken",
    ("next_state",): "the state that a transition leads to",
    WEIGHTS: "the chance of a transition, or its rate in continuous time",
    OBJECTIVES: "what is minimised or maximised",
}
FLAGS = {"true": 1.0, "t": 1.0, "yes": 1.0, "y": 1.0, "false": 0.0, "f": 0.0, "no": 0.0, "n": 0.0}
BLANKS = ("", "none", "nan")


def squeezed(name: str) -> str:
    """A name without case, spacing or punctuation. A prime stays, since s' is not s."""
    return re.sub(r"[^\w']|_", "", re.sub(r"(?<=\w)[\u2019\u2032]", "'", name)).lower()


_SPELLINGS = {squeezed(name): name for name in (*KNOWN, DONE)}
_MEANINGS = {squeezed(alias): name for name, aliases in ALIASES.items() for alias in aliases.split()}


def standard_names(header: Sequence[str]) -> list[str]:
    """The header with each column that is understood under its name in `KNOWN`, or as `DONE`.

    An alias counts only where the table lacks the column, so that a measure may be called p or target.
    """
    spelt = [_SPELLINGS.get(squeezed(name), name) for name in header]
    names = [own if name in header else name for own, name in zip(header, spelt, strict=True)]
    for group in (*NEEDED, (DONE,)):
        found = [k for k, name in enumerate(names) if _MEANINGS.get(squeezed(name)) in group]
        if set(group) & set(names) or not found:
            continue
        if len(found) > 1:
            raise InputError(
                f"The columns {header[found[0]]!r} and {header[found[1]]!r} could both be "
                f"{' or '.join(group)}. Give that name to the one that is."
            )
        names[found[0]] = _MEANINGS[squeezed(names[found[0]])]
    # Two flags may differ, as where done also marks a time limit, so neither is a mere measure.
    if other := next((name for name in names if _MEANINGS.get(squeezed(name)) == DONE), None):
        raise InputError(f"The columns {DONE} and {other} could both say that the process ends. Keep one.")
    return names


def is_complete(columns: Sequence[str]) -> bool:
    """Whether every column that a table needs is there. With no other column, observations need no weight."""
    needed = [group for group in NEEDED if group != WEIGHTS or not set(columns) <= {*KNOWN, DONE}]
    return all(set(group) & set(columns) for group in needed)


def check_columns(columns: Sequence[str]) -> None:
    """Refuse standard names that do not make one model."""
    for group in NEEDED:
        if not set(group) & set(columns) and (group != WEIGHTS or _misspelling(group, columns)):
            raise InputError(missing_column(group, columns))
    for name in columns:
        if columns.count(name) > 1:
            raise InputError(f"The column {name} appears twice. Keep one.")
    for first, second in (("probability", "rate"), ("rate", "duration"), ("cost", "reward")):
        if all(any(name in (word, f"{word}_rate") for name in columns) for word in (first, second)):
            raise InputError(f"The columns {first} and {second} exclude each other. Keep one.")
    for name in ("cost_rate", "reward_rate"):
        if name in columns and not {"rate", "duration"} & set(columns):
            raise InputError(f"{name} needs a rate or a duration column. Per step, call it {name[:-5]}.")


def missing_column(group: tuple[str, ...], columns: Sequence[str]) -> str:
    """The message for a table that has none of a `group` of columns."""
    remedy = f"It holds {NEEDED[group]}. Add it, or rename the column that holds that."
    return f"The column {' or '.join(group)} is missing. {_misspelling(group, columns) or remedy}"


def _misspelling(group: tuple[str, ...], columns: Sequence[str]) -> str | None:
    """Only a slip of the keys earns a guess: a looser one takes previous_state for next_state."""
    others, meanings = [name for name in columns if name not in (*KNOWN, DONE)], _SPELLINGS | _MEANINGS
    for name in others:
        for close in get_close_matches(squeezed(name), meanings, n=1, cutoff=0.85):
            if meanings[close] in group:
                return f"There is one called {name!r}. Did you mean {meanings[close]!r}?"
    return None


def flag(cell: Any) -> float:
    """A cell of the column `DONE` as a number."""
    try:
        text = str(cell).strip().lower()
        return 0.0 if text in BLANKS else FLAGS[text] if text in FLAGS else float(cell)
    except (TypeError, ValueError):
        raise InputError(
            f"{DONE} says whether the process ends, so it must be true or false, got {cell!r:.40}. "
            "Correct it, or rename the column."
        ) from None

"""Where a table's process starts: in one state, or at random."""

import re
from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction
from itertools import islice
from typing import Any

import numpy as np

from lpmdp.errors import InputError, brief, suggestion
from lpmdp.mdp.model import FiniteMDP
from lpmdp.mdp.rounding import SUM_TOLERANCE, is_rounded
from lpmdp.mdp.states import StateSet

_CHANCE = re.compile(r"\s*([^=]+?)\s*=\s*([\d.eE+/-]+%?)\s*(?:,|$)")


def started(mdp: FiniteMDP, start: Any) -> tuple[FiniteMDP, Any]:
    """The MDP with this start, and the start as a state's label or as chances by label."""
    with suppress(KeyError):
        state = mdp.states.index(start)
        is_same = state == mdp.start and mdp.start_chances is None
        return mdp if is_same else replace(mdp, start=state, start_chances=None), start
    given, chances = _by_label(mdp.states, start), np.zeros(mdp.size)
    for label, chance in given.items():
        chances[state_named(mdp.states, label, "start")] += _number(label, chance)
    if abs(chances.sum() - 1) > SUM_TOLERANCE and not is_rounded(chances):
        raise InputError(f"start: the chances sum to {chances.sum():.10g}. Make them sum to 1.")
    random = chances / chances.sum() if np.count_nonzero(chances) > 1 else None
    return replace(mdp, start=int(np.argmax(chances)), start_chances=random), given


def state_named(states: StateSet, label: Any, key: str) -> int:
    """The number of the state that a user's `key` names."""
    try:
        return states.index(label)
    except KeyError:
        advice = suggestion(label, islice(states, 2000))
        raise InputError(f"{key}: {label!r:.60} is not a state. {advice}") from None


def _by_label(states: StateSet, start: Any) -> dict[Any, Any]:
    if isinstance(start, Mapping) or hasattr(start, "iloc"):
        return dict(start.items())
    if isinstance(start, str) and not _CHANCE.sub("", start):
        labels = [label for label, _ in _CHANCE.findall(start)]
        if twice := [label for label, count in Counter(labels).items() if count > 1]:
            raise InputError(f"start: {twice[0]!r} is given twice. Give each state one chance.")
        return dict(_CHANCE.findall(start))
    if not isinstance(start, list | np.ndarray) or np.ndim(start) != 1:
        return {start if np.ndim(start) == 0 or isinstance(start, tuple) else brief(start): 1}
    # An array may leave out the state that was added as the end.
    if len(start) != len(states) and not (len(start) == len(states) - 1 and "end" in str(states[-1])):
        raise InputError(
            f"start has {len(start):,} entries, and there are {len(states):,} states. "
            "Give a state, a chance for each state, or a dict of chances by state."
        )
    labels = list(islice(states, len(start)))
    are_numbered = set(map(str, labels)) == set(map(str, range(len(start))))
    return {k if are_numbered else labels[k]: chance for k, chance in enumerate(start) if chance != 0}


def _number(label: Any, chance: Any) -> float:
    with suppress(ValueError, ArithmeticError):
        text = str(chance)
        if (value := float(Fraction(text.removesuffix("%"))) / (100 if text.endswith("%") else 1)) >= 0:
            return value
    raise InputError(f"start: the chance of {label!r:.60} must be a number from 0 to 1, got {brief(chance)}.")

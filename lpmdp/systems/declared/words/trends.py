"""Whether a decision rises or falls with a variable. Where several values are optimal, any may be taken."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from lpmdp.base.structure import Lines
from lpmdp.mdp.dynamics import Axis
from lpmdp.systems.declared.words.choices import Choices

RISES, FALLS, CONSTANT = "rises", "falls", "constant"


@dataclass(frozen=True)
class Drop:
    """How a decision fails to keep up along lines: in how many states, and between which two, for example."""

    count: int
    rows: tuple[int, int]
    values: tuple[int, int]


def counts(axis: Axis) -> bool:
    """Whether a variable goes up in steps of 1."""
    labels: Any = axis.labels
    return labels is None or (not isinstance(labels[0], str) and bool((np.diff(labels) == 1).all()))


def drop(choices: Choices, lines: Lines) -> Drop | None:
    """Take in each state the least good value that is no less than any before it on its line."""
    keys, bases = choices.good, Choices.keys(choices.states, 0)
    taken, greatest = np.searchsorted(keys, bases - 2**32), np.searchsorted(keys, bases + 2**32) - 1
    while True:
        values = keys[taken] - bases
        highest = lines.highest_so_far(values)
        enough = np.searchsorted(keys, bases + values[highest])
        if np.array_equal(raised := np.minimum(enough, greatest), taken):
            break
        taken = raised
    if not len(failing := np.flatnonzero(enough > greatest)):
        return None
    after = int(failing[np.argmax(choices.time[failing])])
    before = int(highest[after])
    return Drop(len(failing), (before, after), (int(values[before]), int(values[after])))


def trend(falls: object, rises: object) -> str | None:
    """The word for what falls somewhere or nowhere, and rises somewhere or nowhere. None if it does both."""
    return None if falls and rises else FALLS if falls else RISES if rises else CONSTANT


def in_words(trends: Mapping[str, str | None]) -> str:
    """Such as "falls as a or b rises, and does not depend on c". Variables without a trend are left out."""
    phrases = {RISES: "rises as {} rises", FALLS: "falls as {} rises", CONSTANT: "does not depend on {}"}
    groups = {phrase: [name for name in trends if trends[name] == word] for word, phrase in phrases.items()}
    return ", and ".join(phrase.format(_either(names)) for phrase, names in groups.items() if names)


def _either(names: list[str]) -> str:
    return " or ".join(filter(None, [", ".join(names[:-1]), names[-1]]))

"""Rows of observed transitions, which have no probabilities: each is one observation, or has a count."""

import re
from dataclasses import replace

import numpy as np

from lpmdp.errors import InputError
from lpmdp.mdp.rounding import MOST_ROUNDING
from lpmdp.mdp.states import Ints
from lpmdp.systems.table.columns import DONE, KNOWN, TERMINAL, WEIGHTS, missing_column, squeezed
from lpmdp.systems.table.rows import Rows

_COUNT = re.compile(
    "(n|no|num|number)?(of)?(counts?|n|freq(uency)?|times|obs(erved|ervations)?|occurrences)n?"
)


def with_frequencies(rows: Rows, pair: Ints) -> Rows:
    """The rows, with each one's share of its pair's observations as its probability."""
    numbers = dict(rows.numbers)
    if name := next((name for name in numbers if _COUNT.fullmatch(squeezed(name))), None):
        counts = numbers.pop(name)
        rows.refuse(counts < 0, lambda row: f"{name} must not be negative, got {counts[row]:g}.")
    else:
        _require_no_other_weight(rows, pair)
        counts = np.ones(len(pair))
    totals = np.bincount(pair, counts)
    rows.refuse(totals[pair] == 0, lambda _: "it was never observed. Delete its rows.")
    rarest = int(np.argmin(totals[pair]))
    return replace(rows, numbers={"probability": counts / totals[pair], **numbers}).noting(
        f"There is no column probability or rate, so the chances are the observed frequencies among "
        f"{counts.sum():,.10g} transitions. They are estimates, and the result is exact only for them. "
        f"The fewest observations are {totals.min():,.10g} ({rows.describe(rarest)})."
    )


def _require_no_other_weight(rows: Rows, pair: Ints) -> None:
    """A column of chances or rates under a name that is not understood must not pass for a measure."""
    others = [name for name in rows.numbers if name not in (*KNOWN, DONE, *TERMINAL)]
    has_repeats = len(np.unique(np.column_stack([pair, rows.targets]), axis=0)) < len(pair)
    for name in others:
        values = rows.numbers[name]
        may_count = values.max() > 1 and (values >= 1).all() and not (values % 1).any()
        if may_count or not has_repeats or np.abs(np.bincount(pair, values) - 1).max() <= MOST_ROUNDING:
            raise InputError(
                f"{missing_column(WEIGHTS, others)} For observed transitions, add a column count, with a 1 "
                "on each row that was seen once."
            )

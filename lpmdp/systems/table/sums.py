"""Probabilities that do not sum to 1: rescale what rounding explains, and find the cause of the rest."""

import re
from collections.abc import Hashable
from dataclasses import replace
from difflib import SequenceMatcher
from unicodedata import normalize

import numpy as np

from lpmdp.mdp.rounding import SUM_TOLERANCE, explained_miss
from lpmdp.mdp.states import Floats, Ints
from lpmdp.systems.table.rows import Rows

RESCALE = "--rescale (rescale=True in Python)"


def summing_to_one(rows: Rows, pair: Ints, rescale: bool) -> Rows:
    """Rows whose probabilities sum to 1 in each pair. Without `rescale`, only rounding is mended."""
    if "probability" not in rows.numbers:
        return rows
    chances = rows.numbers["probability"]
    sums = np.bincount(pair, chances).astype(float)
    miss = np.abs(sums - 1)
    off = miss > SUM_TOLERANCE
    if not off.any():
        return rows
    used = off[pair] & (chances > 0)
    wrong = sums == 0 if rescale else off & (miss > explained_miss(chances[used], pair[used], len(sums)))
    rows.refuse(
        wrong[pair],
        lambda row: (
            f"the probabilities sum to {sums[pair[row]]:.12g}, not 1. {_advice(rows, pair, sums, row)}"
        ),
    )
    worst = int(np.argmax(miss[pair]))
    count = "1 state-action pair" if off.sum() == 1 else f"{off.sum():,} state-action pairs"
    note = (
        f"The probabilities of {count} were rescaled to sum to 1, "
        f"{'as asked' if rescale else 'since rounding explains the difference'}. "
        f"The furthest sum was {sums[pair[worst]]:.12g} ({rows.describe(worst)})."
    )
    scaled = chances / np.where(off, sums, 1)[pair]
    return replace(rows, numbers={**rows.numbers, "probability": scaled}).noting(note)


def _advice(rows: Rows, pair: Ints, sums: Floats, row: int) -> str:
    """Rescaling is offered only where no sign points to a fault that it would hide."""
    total, own = sums[pair[row]], np.flatnonzero(pair == pair[row])
    chances = rows.numbers["probability"][own]
    if total == 0:
        return "Give it a transition, or remove the action from this state."
    if abs(total - 100) <= 2:
        return f"They look like percentages: divide them by 100, or use {RESCALE}."
    _, kept = np.unique(np.column_stack([rows.targets[own], chances]), axis=0, return_index=True)
    copies = np.setdiff1d(np.arange(len(own)), kept)
    for surplus in (copies, *copies[:100, None]):
        if len(surplus) and abs(total - chances[surplus].sum() - 1) < min(1e-3, (total - 1) / 2):
            copy = own[surplus[0]]
            target = rows.state_labels[rows.targets[copy]]
            return f"A row is there twice ({rows.place(copy)}next state {target!r}). Remove the duplicate."
    if (stray := _misspelt(rows, pair, sums, row)) is not None:
        return f"The rest seems to be under another spelling ({rows.describe(stray)}). Spell the two alike."
    if 0.98 < total < 1:
        return (
            f"If a distribution's tail was cut, add the missing {1 - total:.3g} to the last outcome, "
            f"or spread it over all with {RESCALE}."
        )
    if total < 1:
        return f"A row with the other {1 - total:.3g} may be missing, such as that of staying. Add it."
    if total < 1.02:
        return f"Correct them, writing a third as 1/3, or use {RESCALE}."
    return f"Correct them. If they are rates, call the column rate; if they are counts, use {RESCALE}."


def _misspelt(rows: Rows, pair: Ints, sums: Floats, row: int) -> int | None:
    """A row of the pair that completes this one's sum, and has nearly the same state and action."""
    completes = np.abs(sums[pair] + sums[pair[row]] - 1) < 1e-3
    for same, differing, labels in (
        (rows.states, rows.actions, rows.action_labels),
        (rows.actions, rows.states, rows.state_labels),
    ):
        for other in np.flatnonzero(completes & (same == same[row]) & (pair != pair[row]))[:100]:
            if _alike(labels[differing[row]], labels[differing[other]]):
                return int(other)
    return None


def _alike(*labels: Hashable) -> bool:
    """Whether one label is the other with a slip, or with marks or words around it."""
    short, long = sorted((normalize("NFKC", str(label)[:100]).casefold() for label in labels), key=len)
    # Names that differ in a digit, such as level1 and level2, are meant to differ.
    if [*filter(str.isdigit, short)] != [*filter(str.isdigit, long)]:
        return False
    return short in re.split(r"\W+", long) or SequenceMatcher(None, short, long).ratio() >= 0.7

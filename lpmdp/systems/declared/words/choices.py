"""The values of one decision that are as good as the policy's own, in each of some states."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lpmdp.base.listed import ListedReading
from lpmdp.language.variables import Variable
from lpmdp.mdp.dynamics import NO_ACTION
from lpmdp.mdp.pairs import Pairs
from lpmdp.mdp.solution import FiniteEvaluation
from lpmdp.mdp.states import Batch, Floats, Ints, Mask
from lpmdp.truncation.audit import TIE


def deciding(reading: ListedReading[Any]) -> Mask:
    """The trusted states in which a decision is due and is not randomised, with one phase of any duration."""
    due = reading.shown.among(reading.trusted & (reading.actions[0] != NO_ACTION))
    return due & ~reading.evaluation.policy.randomises


def ranks_of(pairs: Pairs, decision: int) -> tuple[Ints, Ints]:
    """A decision's distinct values, and each pair's place among them, which takes little memory."""
    values, ranks = np.unique(pairs.choices[decision], return_inverse=True)
    return values, ranks.astype(pairs.codes.dtype)[pairs.codes]


def ranges(pairs: Pairs, is_left: Mask, states: Ints) -> tuple[Batch, Batch]:
    """Decisions by `states`: the least and the greatest value among the pairs that are left."""
    least, most = np.empty((2, len(pairs.choices), len(states)), dtype=np.int32)
    for k in range(len(pairs.choices)):
        values, ranks = ranks_of(pairs, k)
        for ends, extreme, neutral in ((least, np.minimum, len(values) - 1), (most, np.maximum, 0)):
            ends[k] = values[extreme.reduceat(np.where(is_left, ranks, neutral), pairs.offsets[:-1])[states]]
    return least, most


def as_good(evaluation: FiniteEvaluation, is_constrained: bool) -> Mask:
    """The pairs that could take the place of the policy's own at no loss."""
    mdp, gain = evaluation.mdp, evaluation.priced.gain
    own = evaluation.policy.pairs
    usual = np.average(np.abs(mdp.cost[own]), weights=evaluation.occupation + 1e-300)
    tied = np.empty(len(mdp.cost), dtype=bool)
    for states in mdp.blocks():
        losses, offsets = evaluation.reduced_costs(states), mdp.offsets[states.start : states.stop + 1]
        with np.errstate(invalid="ignore"):
            losses -= losses[own[states] - offsets[0]].repeat(np.diff(offsets))
            tied[offsets[0] : offsets[-1]] = losses <= TIE * usual
    # A tie in the reduced cost is not always enough: the other action may break a constraint, lead to a
    # greater gain, or put off the end for ever. There it must also do just what the policy's action does.
    tie_may_matter = np.full(len(tied), is_constrained or not np.all(gain == gain[0]))
    if mdp.criterion.name == "total":
        tie_may_matter |= mdp.cost <= 0
    if tie_may_matter.any():
        mark = mdp.flows @ np.random.default_rng(0).random(mdp.size)
        tied &= ~tie_may_matter | (
            (mark == mdp.per_pair(mark[own])) & (mdp.cost == mdp.per_pair(mdp.cost[own]))
        )
    tied[own] = True
    return tied


@dataclass(frozen=True, eq=False)
class Choices:
    """Every array but `good` has an entry for each state."""

    decision: Variable
    good: Ints
    """The sorted keys of each state and a value that is good in it."""
    states: Ints
    points: Batch
    time: Floats
    taken: Ints
    """One good value: the policy's own, if that is still open."""
    least: Ints
    """The least value that is allowed."""
    most: Ints

    @staticmethod
    def keys(states: Ints, values: Any) -> Ints:
        return (states.astype(np.int64) << 33) + values

    def __len__(self) -> int:
        return len(self.states)

    def __getitem__(self, rows: Any) -> "Choices":
        parts = {name: getattr(self, name)[rows] for name in ("states", "time", "taken", "least", "most")}
        return replace(self, points=self.points[:, rows], **parts)

    def accepts(self, values: Any) -> Mask:
        keys = self.keys(self.states, values)
        return self.good[np.searchsorted(self.good, keys).clip(max=len(self.good) - 1)] == keys

    def usual_values(self, count: int) -> list[int]:
        """The values that most states take."""
        values, counts = np.unique(self.taken, return_counts=True)
        return sorted(values[np.argsort(-counts, kind="stable")[:count]].tolist())

    def said(self, value: int) -> str:
        return repr(self.decision.label(value))

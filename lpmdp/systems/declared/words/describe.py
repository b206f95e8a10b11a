"""Find a shape for each decision in turn, and check it in every trusted state.

Where a shape's value only ties with the policy's, the later decisions are read given that value. So the
sentences hold together, and not just one by one.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lpmdp.base.listed import ListedReading
from lpmdp.language.declaration import STAGE
from lpmdp.mdp.dynamics import Axis
from lpmdp.mdp.states import Batch, Ints, Mask
from lpmdp.systems.declared.words.choices import Choices, as_good, deciding, ranges, ranks_of
from lpmdp.systems.declared.words.curves import switching_curves
from lpmdp.systems.declared.words.shapes import (
    Shape,
    extremes,
    nested_thresholds,
    order_up_to,
    sums,
    thresholds,
)

SAMPLE = 20_000
"""A shape is guessed from at most this many states."""
SCREENED = 1000
"""It is tried on this many of the busiest states before it is checked in all."""
RARE, FEW = 1e-6, 0.25
"""A shape with exceptions is still told, if they take at most these shares of the time and the states."""
MODES, STAGES = 12, 60
"""The most parts in which a decision is described."""


@dataclass(frozen=True, eq=False)
class Description:
    """One decision, in the trusted states of one mode that offer a choice of it."""

    choices: Choices
    mode: dict[str, Any]
    shape: Shape | None
    broken: Mask
    """The states in which the shape's value is worse than the policy's."""
    bound_by: tuple[str, ...] = ()
    """The earlier decisions that, in some states of this mode, leave this one no choice."""

    @property
    def values(self) -> Ints:
        if self.shape is None:
            return self.choices.taken
        return np.where(self.broken, self.choices.taken, self.shape.decide(self.choices))

    @property
    def length(self) -> int:
        """How much there is to read. Exceptions, tables and tangled conditions count for much."""
        if self.shape is None:
            return 0
        return (
            1
            + len(self.shape.levels.get("cases", ()))
            + 4 * bool(self.shape.table or self.shape.is_tangled)
            + 8 * bool(self.broken.any())
        )


def describe(reading: ListedReading[Any]) -> list[Description]:
    """The parts of each decision's description. States in which the policy randomises are left out."""
    expansion, evaluation = reading.expansion, reading.evaluation
    checked = deciding(reading)
    if not len(states := np.flatnonzero(checked)):
        return []
    mdp, pairs = evaluation.mdp, expansion.pairs
    good = np.flatnonzero(as_good(evaluation, reading.is_constrained) & mdp.per_pair(checked))
    time = evaluation.occupation[states] / (evaluation.occupation.sum() or 1.0)
    axes, parts = list(expansion.dynamics.shown_axes), []
    points = expansion.points[: (variables := len(axes)), states]
    own, row_of, is_left = evaluation.policy.pairs[states], np.cumsum(checked) - 1, mdp.per_pair(checked)
    least, most = ranges(pairs, is_left, states)
    # For each decision and state: the decision that took its choice away, if any has.
    closers = np.full(least.shape, -1)
    decisions = reading.system.dynamics.decisions
    for k, decision in enumerate(decisions):
        rows, values, taken = row_of[pairs.owners(good)], pairs.actions(good)[k], pairs.actions(own)[k]
        keys = np.sort(Choices.keys(rows, values))
        choices = Choices(decision, keys, np.arange(len(states)), points, time, taken, least[k], most[k])
        found = _parts(choices[least[k] < most[k]], axes, variables, bool(reading.system.stages))
        for part in found:
            taken[part.choices.states] = part.values
            named = [j for j, axis in enumerate(axes) if axis.name in part.mode]
            in_mode = (points[named] == part.choices.points[named, :1]).all(axis=0)
            earlier = np.unique(closers[k, in_mode]).tolist()
            parts.append(replace(part, bound_by=tuple(decisions[j].name for j in earlier if j >= 0)))
        if decision is decisions[-1]:
            break
        good, rows = good[values == taken[rows]], rows[values == taken[rows]]
        first_good = good[np.searchsorted(rows, np.arange(len(states)))]
        own = np.where(pairs.actions(own)[k] == taken, own, first_good)
        ranks = ranks_of(pairs, k)[1]
        is_left &= ranks == mdp.per_pair(ranks[own[row_of]])
        was_open, (least, most) = least < most, ranges(pairs, is_left, states)
        closers[was_open & (least == most)] = k
        if len(np.unique(taken)) <= 4:
            axes.append(Axis(decision.name, labels=decision.choices, is_mode=True))
            points = np.vstack([points, taken])
    return parts


def _parts(choices: Choices, axes: Sequence[Axis], variables: int, has_stages: bool) -> list[Description]:
    """The shortest description that leaves the fewest states out: whole, by one mode, or by all of them.

    The first `variables` axes are the state's, and the rest are decisions that have been described.
    """
    if not len(choices):
        return []
    modes = [k for k, axis in enumerate(axes) if axis.is_mode and np.ptp(choices.points[k])]
    splits = [(), *((k,) for k in modes), tuple(k for k in modes if k < variables)]
    candidates = []
    for split in dict.fromkeys(splits):
        groups = _groups(choices.points[list(split)])
        if len(groups) > (STAGES if has_stages and 0 in split else MODES):
            continue
        counted = [k for k in range(variables) if axes[k].labels is None and k not in split]
        added = [k for k in counted if not (has_stages and axes[k].name == STAGE)]
        parts = []
        for rows in groups:
            mode = {axes[k].name: axes[k].label(int(choices.points[k, rows[0]])) for k in split}
            parts.append(_part(choices[rows], mode, axes[:variables], counted, added))
        candidates.append(parts)
        if not split and 0 < parts[0].length <= 2:
            break

    def merit(parts: list[Description]) -> tuple[bool, bool, int]:
        untold = sum(part.choices.time.sum() for part in parts if part.shape is None)
        is_poor = untold > choices.time.sum() / 2
        return (
            is_poor,
            any(p.shape is None for p in parts),
            len(parts) if is_poor else sum(p.length for p in parts),
        )

    return min(candidates, key=merit)


def _groups(points: Batch) -> list[Ints]:
    """The places of the columns that are equal."""
    if not len(points):
        return [np.arange(points.shape[1])]
    order = np.lexsort(points[::-1])
    return np.split(order, np.flatnonzero(np.diff(points[:, order]).any(axis=0)) + 1)


def _part(
    choices: Choices, mode: dict[str, Any], axes: Sequence[Axis], counted: list[int], added: list[int]
) -> Description:
    over = sums(axes, counted, added)

    def guesses(sample: Choices) -> Iterator[Shape]:
        yield from thresholds(sample, over, limit=0)
        yield from extremes(sample)
        yield from thresholds(sample, over, limit=1)
        yield from order_up_to(sample, over, choices)
        yield from thresholds(sample, over[: len(counted)])
        yield from nested_thresholds(sample, over)

    order = np.argsort(-choices.time, kind="stable")
    rest = np.cumsum(choices.time[order][::-1])[::-1]
    sizes = dict.fromkeys(
        min(size, SAMPLE) for size in (len(order), int((rest > RARE * rest[0]).sum())) if size
    )
    shapes = (shape for size in sizes for shape in guesses(choices[order[:size]]))
    busiest = choices[order[:SCREENED]]
    best = Description(choices, mode, None, np.zeros(len(choices), dtype=bool))
    for family in (shapes, switching_curves(choices, axes, added)):
        for shape in family:
            if busiest.time[~busiest.accepts(shape.decide(busiest))].sum() > RARE * rest[0]:
                continue
            part = checked(replace(best, shape=shape))
            if not (part.broken.any() or shape.is_tangled):
                return part
            is_near = part.broken.mean() <= FEW and choices.time[part.broken].sum() <= RARE * rest[0]
            if is_near and (best.shape is None or part.length < best.length):
                best = part
    return best


def checked(part: Description) -> Description:
    """The part, with the states marked in which its shape fails."""
    assert part.shape is not None
    return replace(part, broken=~part.choices.accepts(part.shape.decide(part.choices)))

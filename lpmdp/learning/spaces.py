"""A model as an agent sees it: observations, numbered actions, and steps of equal length.

Continuous time is uniformised. A step lasts an exponential time of rate L, which no pair's total rate
exceeds. It moves to j with probability q(j) / L, and otherwise stays. Then, for a cost rate c:

    criterion     a step's cost      discount factor    what equals the cost
    average       c                  1                  the mean per step
    discounted    c / (L + alpha)    L / (L + alpha)    the discounted sum
    total         c / L              1                  the sum
"""

from collections.abc import Hashable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from math import prod

import numpy as np

from lpmdp.base.system import System
from lpmdp.errors import InputError, LpmdpError, TooLargeError
from lpmdp.mdp.chunks import in_chunks
from lpmdp.mdp.dynamics import NO_ACTION, Dynamics
from lpmdp.mdp.states import Batch, Ints, Mask
from lpmdp.solving.solve import goal_for, truncate

ACTION_LIMIT = 100_000
DEPTH, BREADTH = 40, 2000
"""A survey goes this many steps from the start, and follows this many states at each."""
PAIRS = 20_000
"""It follows no more pairs at each step than this."""


@dataclass(frozen=True)
class Extent:
    """The greatest total rate of some pairs, and the range of each coordinate of their actions."""

    rate: float
    lows: tuple[int, ...]
    highs: tuple[int, ...]

    def __or__(self, other: "Extent") -> "Extent":
        lows, highs = map(min, self.lows, other.lows), map(max, self.highs, other.highs)
        return Extent(max(self.rate, other.rate), tuple(lows), tuple(highs))


class Spaces:
    def __init__(self, model: System) -> None:
        if model.dynamics is not None and model.open_level() is not None:
            model = truncate(model, goal_for(None)).system
        if (dynamics := model.dynamics) is None:
            raise InputError(
                f"A {model.model} model has no environment or numbered actions: its state changes "
                "continuously, so no step of fixed length has the same cost. Use simulate, or give evaluate "
                "a function of the state."
            )
        self.model, self.dynamics = model, dynamics
        self.is_scalar = len(dynamics.axes) == 1 and dynamics.axes[0].labels is not None
        """Whether an observation is one number, the position of a named state."""

    @cached_property
    def _extent(self) -> Extent:
        """What a survey from the start finds. If that keeps growing, the states of the optimum count too."""
        dynamics = self.dynamics
        if self.is_scalar:
            return _extent_of(dynamics, np.arange(len(dynamics.axes[0].labels or ()), dtype=np.int32)[None])
        found, is_settled = _survey(dynamics)
        if is_settled:
            return found
        grew = found
        with suppress(LpmdpError):
            mdp = truncate(self.model, goal_for(1e-4)).mdp
            points = np.array([dynamics.state_point(state) for state in mdp.states], dtype=np.int32)
            grew |= _extent_of(dynamics, points.T)
        return Extent(2 * grew.rate, grew.lows, grew.highs)

    @property
    def rate(self) -> float:
        """L, or 1 in discrete time."""
        return 1.0 if self.dynamics.time == "discrete" else self._extent.rate or 1.0

    @cached_property
    def _ranges(self) -> list[range]:
        ranges = [
            range(
                self._extent.lows[k] if axis.low is None else axis.low,
                (self._extent.highs[k] if axis.high is None else axis.high) + 1,
            )
            for k, axis in enumerate(self.dynamics.action_axes)
        ]
        if (count := prod(map(len, ranges))) > ACTION_LIMIT:
            raise TooLargeError(
                f"The decisions have {count:,} combinations; an agent can be given {ACTION_LIMIT:,}. "
                "Narrow their ranges."
            )
        return ranges

    @cached_property
    def actions(self) -> Batch:
        """Every combination of the decisions, with the last running fastest."""
        return np.array(list(product(*self._ranges)), dtype=np.int32).T

    @cached_property
    def labels(self) -> tuple[Hashable, ...]:
        return tuple(self.dynamics.action_label(tuple(action)) for action in self.actions.T.tolist())

    def numbers(self, actions: Batch) -> Ints:
        """Each action's index, or -1 if it has none."""
        places = actions.astype(np.int64) - np.array([[own.start] for own in self._ranges])
        shape = [len(own) for own in self._ranges]
        inside = ((places >= 0) & (places < np.array(shape)[:, None])).all(axis=0)
        return np.where(inside, np.ravel_multi_index(tuple(places), shape, mode="clip"), -1)

    def masks(self, states: Batch) -> Mask:
        """States by actions: which are allowed. A state in which nothing is left to decide has none."""
        masks = np.zeros((states.shape[1], len(self.labels)), dtype=bool)

        def mark(part: slice) -> tuple[None, int]:
            owners, actions = self.dynamics.pairs(states[:, part])
            numbers = self.numbers(actions)
            masks[part][owners[numbers >= 0], numbers[numbers >= 0]] = True
            if len(stuck := owners[(actions[0] != NO_ACTION) & (masks[part].sum(axis=1) == 0)[owners]]):
                state = self.dynamics.state_label(states[:, part][:, stuck[0]].tolist())
                raise InputError(
                    f"State {state!r} allows only actions beyond those that were numbered. Give each "
                    "decision a fixed min and max, and put the rest under allowed."
                )
            return None, len(owners)

        list(in_chunks(mark, states.shape[1]))
        return masks

    def nearest_allowed(self, mask: Mask, action: int) -> int:
        """The first of the allowed actions that are nearest to this one."""
        (allowed,) = mask.nonzero()
        return int(allowed[np.abs(self.actions[:, allowed] - self.actions[:, [action]]).sum(axis=0).argmin()])


def _look(dynamics: Dynamics, states: Batch, most: int | None = None) -> tuple[Extent, Batch]:
    """The extent of these states' pairs, and where they lead. At `most` so many pairs are followed."""
    owners, actions = dynamics.pairs(states)
    decided = actions[:, actions[0] != NO_ACTION]
    lows, highs = decided.min(axis=1, initial=-NO_ACTION - 1), decided.max(axis=1, initial=NO_ACTION)
    some = _spread(len(owners), most or len(owners))
    rate, targets = 0.0, [states[:, :0]]

    def follow(part: slice) -> tuple[tuple[float, Batch], int]:
        moves = dynamics.moves(states[:, owners[some[part]]], actions[:, some[part]])
        greatest = float(np.bincount(moves.pairs, moves.rates).max(initial=0.0))
        return (greatest, moves.targets[:, _spread(len(moves), 5 * PAIRS)]), len(moves)

    if most or dynamics.time == "continuous":
        for greatest, reached in in_chunks(follow, len(some)):
            rate = max(rate, greatest)
            targets.append(reached)
    rate = float(f"{rate:.12g}") if dynamics.time == "continuous" else 1.0
    return Extent(rate, tuple(lows.tolist()), tuple(highs.tolist())), np.hstack(targets)


def _extent_of(dynamics: Dynamics, states: Batch) -> Extent:
    found = _look(dynamics, states[:, :1])[0]
    for first in range(0, states.shape[1], BREADTH):
        found |= _look(dynamics, states[:, first : first + BREADTH])[0]
    return found


def _survey(dynamics: Dynamics) -> tuple[Extent, bool]:
    """The extent of the states near the start, and whether it had stopped growing half way."""
    seen: set[tuple[int, ...]] = set()
    states, history = dynamics.start, [_extent_of(dynamics, dynamics.start)]
    for _ in range(DEPTH):
        found, targets = _look(dynamics, states, PAIRS if dynamics.time == "continuous" else 200)
        history.append(history[-1] | found)
        if not (new := sorted(set(map(tuple, targets.T.tolist())) - seen)):
            return history[-1], True
        seen.update(new)
        states = np.array(new, dtype=np.int32).T[:, _spread(len(new), BREADTH)]
    return history[-1], history[-1] == history[DEPTH // 2]


def _spread(count: int, most: int) -> Ints:
    """At most so many of the positions below `count`, evenly spaced."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(np.intp)

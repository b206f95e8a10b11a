"""Which events can be possible at once, judged on a sample of states and actions.

In each row a variable takes its start, any of its values, or one next to a number of the
model's, or far out. Each conclusion is checked again in every state that is solved or simulated.
"""

from collections.abc import Sequence
from math import ceil, floor

import numpy as np

from lpmdp.language.dynamics import DeclaredDynamics
from lpmdp.language.event import QUIET
from lpmdp.language.nodes import Node, Values, in_order, variable
from lpmdp.language.variables import SLACK, Variable
from lpmdp.mdp.states import Floats, Mask

SIZE, LISTED, FAR = 20_000, 1000, 10**6
"""The rows of the sample, the most values of a variable that are all tried, and the furthest of any other."""


def candidates(dynamics: DeclaredDynamics, of: Variable) -> range | None:
    """Every value of a variable or a decision, if they are few."""
    axis = next(axis for axis in (*dynamics.axes, *dynamics.action_axes) if axis.name == of.name)
    if axis.low is None or axis.high is None or axis.high - axis.low >= LISTED:
        return None
    return range(axis.low, axis.high + 1)


class Sample:
    """Allowed pairs. `conditions` are the expressions whose changes it must show."""

    def __init__(self, dynamics: DeclaredDynamics, conditions: Sequence[Node]) -> None:
        limits = [end.node for ends in dynamics.ranges for end in ends] + [
            own.node for own in dynamics.allowed
        ]
        numbers = {
            at.value for at in in_order([*conditions, *limits]) if at.is_number and abs(at.value) < FAR
        }
        near = {
            side * f(x) + step
            for x in {0, *numbers}
            for f in (floor, ceil)
            for side in (1, -1)
            for step in (-1, 0, 1)
        }
        random, given = np.random.default_rng(0), {}
        starts = dict(zip(dynamics.variables, dynamics.start, strict=True))
        for own, axis in zip(
            (*dynamics.variables, *dynamics.decisions), (*dynamics.axes, *dynamics.action_axes), strict=True
        ):
            marked = np.sort(np.clip([*near, 0, 0, 1, 1, FAR, -FAR], axis.low, axis.high))
            pools = [np.unique(marked), candidates(dynamics, own) or marked, starts.get(own, marked)]
            drawn = [random.choice(pool, SIZE) for pool in pools]
            given[own.stored] = np.choose(random.integers(len(pools), size=SIZE), drawn).astype(float)
        given[variable(QUIET)] = random.integers(2, size=SIZE).astype(float)
        known = Values(SIZE, given)
        is_allowed = np.ones(SIZE, dtype=bool)
        for decision, (low, high) in zip(dynamics.decisions, dynamics.ranges, strict=True):
            least, most = np.ceil(known[low.node] - SLACK), np.floor(known[high.node] + SLACK)
            is_allowed &= least <= most
            known = Values(
                SIZE, {**known.given, decision.stored: np.clip(given[decision.stored], least, most)}
            )
        for condition in dynamics.allowed:
            is_allowed &= np.abs(known[condition.node]) > 0
        self._known = known.rows(np.flatnonzero(is_allowed))

    def __getitem__(self, at: Node) -> Floats:
        """An expression's values. Where it fails, 0."""
        return np.nan_to_num(self._known[at], nan=0.0)

    def holds(self, condition: Node) -> Mask:
        return self[condition] != 0

"""Dynamics that are held to one rule, or to a box."""

from collections.abc import Hashable, Mapping
from dataclasses import replace

from lpmdp.mdp.dynamics import Dynamics, Moves
from lpmdp.mdp.pairs import Pairs
from lpmdp.mdp.states import Batch, Floats, Ints, Mask
from lpmdp.mdp.transitions import Factored
from lpmdp.rules.decisions import Decide


class _Like(Dynamics):
    """Does all that other dynamics do."""

    def __init__(self, inner: Dynamics) -> None:
        self.inner = inner
        for name in Dynamics.__annotations__:
            setattr(self, name, getattr(inner, name))

    def pairs(self, states: Batch) -> tuple[Ints, Batch]:
        return self.inner.pairs(states)

    def moves(self, states: Batch, actions: Batch) -> Moves:
        return self.inner.moves(states, actions)

    def factors(self, pairs: Pairs) -> tuple[Factored, Batch] | None:
        return self.inner.factors(pairs)

    def costs(self, pairs: Pairs) -> Floats:
        return self.inner.costs(pairs)

    def alike(self, states: Batch, actions: Batch) -> tuple[Ints, Ints] | None:
        return self.inner.alike(states, actions)

    def cost(self, states: Batch, actions: Batch) -> Floats:
        return self.inner.cost(states, actions)

    def measure(self, name: str, states: Batch, actions: Batch) -> Floats:
        return self.inner.measure(name, states, actions)

    def action_label(self, action: tuple[int, ...]) -> Hashable:
        return self.inner.action_label(action)

    def ended(self, states: Batch) -> Mask:
        return self.inner.ended(states)

    def nearest_actions(self, states: Batch, wanted: Batch) -> Batch:
        return self.inner.nearest_actions(states, wanted)


class UnderRule(_Like):
    """Each state has only the actions that `decide` takes there."""

    def __init__(self, inner: Dynamics, decide: Decide) -> None:
        super().__init__(inner)
        self.decide = decide

    def pairs(self, states: Batch) -> tuple[Ints, Batch]:
        return self.decide(tuple(states)).pairs()

    def nearest_actions(self, states: Batch, wanted: Batch) -> Batch:
        return self.decide(tuple(states)).likeliest


class InBox(_Like):
    """A coordinate that would leave its range in `box` stops at the end of it."""

    def __init__(self, inner: Dynamics, box: Mapping[str, tuple[int, int]]) -> None:
        super().__init__(inner)
        self.box = box
        self.axes = tuple(
            replace(axis, low=box[axis.name][0], high=box[axis.name][1]) if axis.name in box else axis
            for axis in inner.axes
        )

    def moves(self, states: Batch, actions: Batch) -> Moves:
        moves = self.inner.moves(states, actions)
        self._clip(moves.targets)
        return moves

    def factors(self, pairs: Pairs) -> tuple[Factored, Batch] | None:
        if found := self.inner.factors(pairs):
            self._clip(found[1])
        return found

    def _clip(self, points: Batch) -> None:
        for axis, column in zip(self.axes, points, strict=True):
            if axis.name in self.box:
                column.clip(axis.low, axis.high, out=column)

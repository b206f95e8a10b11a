"""The pairs of many states, in two bytes each."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from lpmdp import progress
from lpmdp.mdp.chunks import in_chunks, ragged
from lpmdp.mdp.numbering import Numbering
from lpmdp.mdp.states import Batch, Floats, Ints


@dataclass(frozen=True, eq=False)
class Pairs:
    states: Batch
    offsets: Ints
    """State s owns the pairs offsets[s]:offsets[s + 1]."""
    codes: Ints
    """Each pair's place in `choices`."""
    choices: Batch
    """The distinct actions, in order."""

    @classmethod
    def of(cls, states: Batch, parts: Iterable[tuple[Ints, Batch]]) -> "Pairs":
        """From what `Dynamics.pairs` gives for one slice of the states after another."""
        counts, codes, seen = [np.zeros(1, dtype=np.intp)], [], None
        for owners, actions in parts:
            seen = seen or Numbering(actions[:, :0])
            counts.append(np.bincount(owners))
            numbers = seen.add(actions)
            codes.append(numbers.astype(np.int16) if seen.count < 2**15 else numbers)
        assert seen is not None
        order = np.lexsort(seen.points[::-1])
        ranks = np.argsort(order).astype(codes[-1].dtype)
        offsets = np.concatenate(counts).cumsum().astype(np.int32)
        return cls(states, offsets, np.concatenate([ranks[own] for own in codes]), seen.points[:, order])

    def __len__(self) -> int:
        return len(self.codes)

    def owners(self, pairs: Ints | slice) -> Ints:
        """The number of each pair's state."""
        if not isinstance(pairs, slice):
            return np.searchsorted(self.offsets, pairs.astype(np.int32), "right") - 1
        first, last = self.owners(np.array([pairs.start, min(pairs.stop, len(self)) - 1]))
        counts = np.diff(self.offsets[first : last + 2].clip(pairs.start, pairs.stop))
        return np.arange(first, last + 1).repeat(counts)

    def actions(self, pairs: Ints | slice) -> Batch:
        return self.choices.take(self.codes[pairs], axis=1)

    def at(self, pairs: Ints | slice) -> tuple[Batch, Batch]:
        """The states and the actions of some pairs."""
        return self.states.take(self.owners(pairs), axis=1), self.actions(pairs)

    def in_states(self, states: Ints) -> Ints:
        """The pairs that some states own."""
        return ragged(self.offsets[states + 1] - self.offsets[states], self.offsets[states])[1]

    def each(self, quantity: Callable[[Batch, Batch], Floats], pairs: Ints | None = None) -> Floats:
        """A quantity on any number of the pairs, by default all."""
        values = np.empty(len(self if pairs is None else pairs))

        def some(part: slice) -> tuple[None, int]:
            progress.checkpoint()
            values[part] = quantity(*self.at(part if pairs is None else pairs[part]))
            return None, 4 * (part.stop - part.start)

        list(in_chunks(some, len(values)))
        return values

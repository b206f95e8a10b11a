"""Stationary policies, and vectors over states, under the user's labels."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from lpmdp.errors import InputError
from lpmdp.mdp.model import FiniteMDP, Measure
from lpmdp.mdp.shown import Shown
from lpmdp.mdp.states import Floats, Ints, Lattice, Mask, StateSet
from lpmdp.mdp.transitions import Transitions

RuleFunction = Callable[[Any], Hashable]


@dataclass(frozen=True, eq=False, repr=False)
class Policy(Mapping[Any, Hashable]):
    """A mapping from state to action. Where the policy randomises, it gives the likeliest action."""

    mdp: FiniteMDP
    pairs: Ints
    """The likeliest pair of each state."""
    mixture: csr_array | None = None
    """States by pairs: the probabilities of a policy that randomises."""
    beyond: RuleFunction | None = None
    """The action in a state of the system that the MDP does not have. It raises `KeyError` for no state."""
    grouping: Shown | None = None
    """The states under which users look it up, if those of the MDP have hidden coordinates."""

    @property
    def shown(self) -> Shown:
        return self.grouping or Shown(self.mdp.states)

    def number(self, state: Any) -> int:
        """The number in the MDP of a state. Raises `KeyError` if there is none."""
        return int(self.shown.number(self.shown.states.index(state)))

    @classmethod
    def from_weights(cls, mdp: FiniteMDP, weights: Floats, fallback: Ints) -> "Policy":
        """Take each pair in proportion to its weight, and `fallback` in states without weight."""
        weights = np.maximum(weights, 0.0)
        weights[fallback[np.add.reduceat(weights, mdp.offsets[:-1]) == 0]] = 1.0
        weights /= np.add.reduceat(weights, mdp.offsets[:-1])[mdp.owners]
        used = np.flatnonzero(weights)
        if len(used) == mdp.size:
            return cls(mdp, used)
        mixture = csr_array((weights[used], (mdp.owners[used], used)), shape=(mdp.size, len(weights)))
        return cls(mdp, least(mdp, -weights), mixture)

    @property
    def actions(self) -> Ints:
        return self.mdp.actions[self.pairs]

    @cached_property
    def selection(self) -> csr_array:
        """States by pairs: the probability of each pair in its state."""
        if self.mixture is not None:
            return self.mixture
        size = self.mdp.size
        return csr_array((np.ones(size), self.pairs, np.arange(size + 1)), shape=(size, len(self.mdp.cost)))

    @cached_property
    def rates(self) -> csr_array:
        """The Markov chain that the policy induces."""
        if (mixture := self.mixture) is None:
            return self.mdp.rates_of(self.pairs)
        shares = csr_array((mixture.data, np.arange(mixture.nnz), mixture.indptr))
        return shares @ self.mdp.rates_of(mixture.indices)

    @property
    def is_factored(self) -> bool:
        return self.mdp.is_factored and self.mixture is None

    @cached_property
    def flows(self) -> Transitions:
        """The same chain, in factors if it `is_factored`."""
        return self.mdp.flows[self.pairs] if self.is_factored else self.rates

    @cached_property
    def classes(self) -> Ints:
        """The chain's `closed_classes`."""
        return closed_classes(self.rates)

    def per_state(self, per_pair: Floats) -> Floats:
        return per_pair[self.pairs] if self.mixture is None else self.mixture @ per_pair

    def measured(self, measure: Measure) -> Floats:
        """A measure in each state."""
        if self.mixture is None:
            return measure(np.arange(self.mdp.size), self.pairs)
        used = self.mixture.tocoo()
        return np.bincount(used.row, used.data * measure(used.row, used.col)).astype(float)

    def probabilities(self, state: Any) -> dict[Hashable, float]:
        """The probability of each action that the policy takes in `state`."""
        row = self.selection[[self.number(state)]]
        labels = [self.mdp.action_labels[code] for code in self.mdp.actions[row.indices]]
        return dict(zip(labels, row.data.tolist(), strict=True))

    @property
    def randomises(self) -> Mask:
        """The states with more than one action."""
        return (
            np.zeros(self.mdp.size, dtype=bool) if self.mixture is None else np.diff(self.mixture.indptr) > 1
        )

    @property
    def randomised(self) -> dict[Any, dict[Hashable, float]]:
        """The states with more than one action, and their probabilities."""
        states = [self.shown.states[int(s)] for s in np.flatnonzero(self.shown.picked(self.randomises))]
        return {state: self.probabilities(state) for state in states}

    def __getitem__(self, state: Any) -> Hashable:
        try:
            index = self.number(state)
        except KeyError:
            if self.beyond is None:
                raise
        else:
            return self._action_in(index)
        return self.beyond(state)

    def _action_in(self, number: int) -> Hashable:
        return self.mdp.action_labels[self.mdp.actions[self.pairs[number]]]

    def nearest(self, point: tuple[Any, ...]) -> Hashable:
        """The action in the state that is nearest to a point."""
        if self.beyond is not None:
            with suppress(KeyError):
                return self[point]
        states = self.shown.states
        assert isinstance(states, Lattice)
        (place,) = states.nearest(tuple(np.array([x]) for x in states.point(point)))
        return self._action_in(self.shown.number(place))

    def __iter__(self) -> Iterator[Any]:
        return iter(self.shown.states)

    def __len__(self) -> int:
        return len(self.shown.states)

    def __repr__(self) -> str:
        return f"<Policy on {len(self):,} states>"


@dataclass(frozen=True, eq=False, repr=False)
class ByState(Mapping[Any, float]):
    """A number for each state. `array` holds them in the order of iteration."""

    states: StateSet
    array: Floats
    wider: Callable[[], "ByState | None"] | None = None
    """Gives the same number for more states. It is called when one of those is asked for."""

    def __getitem__(self, state: Any) -> float:
        try:
            return float(self.array[self.states.index(state)])
        except KeyError:
            if self._further is None:
                raise
        return self._further[state]

    @cached_property
    def _further(self) -> "ByState | None":
        return None if self.wider is None else self.wider()

    def __iter__(self) -> Iterator[Any]:
        return iter(self.states)

    def __len__(self) -> int:
        return len(self.states)

    def __repr__(self) -> str:
        return repr(dict(self)) if len(self) <= 20 else f"<a number for each of {len(self):,} states>"


def closed_classes(rates: csr_array) -> Ints:
    """Number the recurrent classes of a chain from 0; transient states get -1."""
    number, labels = connected_components(rates, connection="strong")
    sources = np.repeat(labels, np.diff(rates.indptr))
    closed = np.ones(number, dtype=bool)
    closed[sources[sources != labels[rates.indices]]] = False
    return np.where(closed, np.cumsum(closed) - 1, -1)[labels]


def least(mdp: FiniteMDP, per_pair: np.ndarray) -> Ints:
    """In each state, the first pair with the least entry."""
    minima = mdp.per_pair(np.minimum.reduceat(per_pair, mdp.offsets[:-1]))
    candidates = np.flatnonzero(~(per_pair > minima))
    return candidates[np.searchsorted(candidates, mdp.offsets[:-1])]


def from_codes(mdp: FiniteMDP, actions: Ints) -> Policy:
    pairs = mdp.pairs_of(actions)
    if (pairs < 0).any():
        state = int(np.argmin(pairs))
        raise unavailable(mdp.action_labels[actions[state]], mdp.states.named(state), mdp.available(state))
    return Policy(mdp, pairs)


def unavailable(action: object, state: object, choices: Sequence[Hashable]) -> InputError:
    return InputError(
        f"The rule returns {action!r} in state {state!r}, where that action is not available. "
        f"Return one of {', '.join(map(repr, choices[:16]))}."
    )

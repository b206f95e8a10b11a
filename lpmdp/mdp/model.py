"""The finite MDP that every system builds and every solver reads.

Each feasible (state, action) pair is one row. With q(j | s, a) the rate from s to j != s and c the
cost rate, the generator acts on a vector h by

    (Q h)(s, a) = sum_j q(j | s, a) (h(j) - h(s)).

criteria.py has the one equation in Q that every solver solves, and the discount rate alpha in it.
Discrete time is the case q = beta P, alpha = 1 - beta, with beta the discount factor (1 for average cost).
Self-loops cancel in Q h and are not stored, so a probability of 1e-10 is never subtracted from 1.

A large model in discrete time may keep its transitions in factors instead (transitions.py). `flows`, `pace`
and `change` serve either kind. `matrix`, `rates` and `outflow` write factors out, or say why they cannot.
"""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal

import numpy as np
from scipy.sparse import csr_array

from lpmdp.errors import InputError, suggestion
from lpmdp.mdp.criteria import AVERAGE, Criterion
from lpmdp.mdp.limits import require_matrix
from lpmdp.mdp.states import Floats, Grid, Ints, Lattice, Mask, StateSet
from lpmdp.mdp.transitions import Factored, Transitions, without_loops

EVERY, BLOCK_PAIRS = slice(None), 1 << 24

Measure = Callable[[Ints, Ints], Floats]
"""A quantity per unit time, given the states and the numbers of some pairs. Computed on demand."""


@dataclass(frozen=True, eq=False)
class Hints:
    """What a system knows beforehand. Hints change the time to an answer, never the answer."""

    reference: int | None = None
    """A state that good policies visit often."""
    horizon: float | None = None
    """Roughly the mean time to reach it."""
    actions: Ints | None = None
    """The action codes of a reasonable policy."""
    values: Floats | None = None
    """Roughly that policy's values."""
    occupation: Floats | None = None
    """Roughly its share of time in each state."""


@dataclass(frozen=True, eq=False)
class FiniteMDP:
    states: StateSet
    action_labels: tuple[Hashable, ...]
    offsets: Ints
    """State s owns the pairs offsets[s]:offsets[s + 1]."""
    actions: Ints
    """Each pair's index into `action_labels`."""
    transitions: Transitions
    """Pairs by states: rates, or probabilities in discrete time. A stored matrix has no self-loops."""
    cost: Floats
    measures: Mapping[str, Measure] = field(default_factory=dict)
    components: tuple[str, ...] = ()
    """The measures that add up to `cost`."""
    walls: tuple[str, ...] = ()
    """The measures that estimate what truncation costs. Users are not shown them."""
    start: int = 0
    """The start state or, if the start is random, the likeliest one."""
    start_chances: Floats | None = None
    """If the start is random, the chance of each state."""
    time: Literal["continuous", "discrete", "semi-Markov"] = "continuous"
    criterion: Criterion = AVERAGE
    sign: int = 1
    """-1 when the user maximises rewards, which `cost` then holds negated."""
    hints: Hints = Hints()
    action_columns: tuple[str, ...] = ("action",)
    """What an action decides. With several decisions, its label is a tuple of them."""
    negligible: float = 0.0
    """A cost rate that brackets need not resolve, since the system counts their width in its own error."""

    may_rest: Mask | None = None
    """Under total cost, the only pairs that the process may use for ever. By default, all that are free."""
    uncharged: Floats | None = None
    """`cost` before a truncation's edge was charged for, unless `walls` are those charges."""

    @property
    def size(self) -> int:
        return len(self.offsets) - 1

    @property
    def anchor(self) -> int:
        """A state to measure values from."""
        return self.start if self.hints.reference is None else self.hints.reference

    @cached_property
    def starts(self) -> Ints:
        """The states in which the process can start."""
        return np.array([self.start]) if self.start_chances is None else np.flatnonzero(self.start_chances)

    @property
    def initial(self) -> Floats:
        """The chance of starting in each state."""
        if self.start_chances is None:
            return (np.arange(self.size) == self.start).astype(float)
        return self.start_chances

    def at_start(self, per_state: Floats) -> float:
        """A number in the start state, or its mean over a random start."""
        if self.start_chances is None:
            return float(per_state[self.start])
        return float(np.sum(self.start_chances[self.starts] * per_state[self.starts]))

    @property
    def objective(self) -> str:
        """The user's word for `cost`."""
        return "cost" if self.sign > 0 else "reward"

    @property
    def lattice(self) -> Lattice:
        assert isinstance(self.states, Lattice)
        return self.states

    @property
    def grid(self) -> Grid:
        assert isinstance(self.states, Grid)
        return self.states

    @property
    def is_factored(self) -> bool:
        return isinstance(self.transitions, Factored)

    @cached_property
    def flows(self) -> Transitions:
        """q in the equation above, of the same kind as `transitions`."""
        if self.time == "discrete" and self.criterion.discount:
            return self.transitions * (1 - self.criterion.discount)
        return self.transitions

    @property
    def pace(self) -> Floats:
        """The sum of each row of `flows`."""
        if isinstance(self.flows, Factored):
            return np.broadcast_to(self.flows.scale, len(self.cost))
        return self.outflow

    def change(self, values: Floats) -> Floats:
        """Q h for every pair."""
        means, own = self.flows @ values, self.per_pair(values)
        own *= self.pace
        means -= own
        return means

    def per_pair(self, per_state: np.ndarray, states: slice = EVERY) -> np.ndarray:
        """Each state's entry, for each of its pairs."""
        return np.repeat(per_state[states], np.diff(self.offsets)[states])

    def blocks(self) -> list[slice]:
        """Ranges of states, each with few enough pairs that a number for each takes little memory."""
        length = max(self.size * BLOCK_PAIRS // len(self.cost), 1)
        return [slice(first, first + length) for first in range(0, self.size, length)]

    def of_states(self, per_pair: Any, states: slice) -> Any:
        """The entries or the rows of the pairs in a range of states."""
        first, last, _ = states.indices(self.size)
        return per_pair if last - first == self.size else per_pair[self.offsets[first] : self.offsets[last]]

    @cached_property
    def matrix(self) -> csr_array:
        """`transitions` as a stored matrix."""
        return self._written_out(self.transitions, self.owners)

    @cached_property
    def rates(self) -> csr_array:
        """`flows` as a stored matrix."""
        return self.matrix if self.flows is self.transitions else self._written_out(self.flows, self.owners)

    def rates_of(self, pairs: Ints) -> csr_array:
        """Some rows of `rates`."""
        return self._written_out(self.flows[pairs], np.searchsorted(self.offsets, pairs, "right") - 1)

    def _written_out(self, rows: Transitions, owners: Ints) -> csr_array:
        if not isinstance(rows, Factored):
            return rows
        require_matrix(self.size, rows.nnz)
        return without_loops(rows.tocsr(), owners)

    @cached_property
    def owners(self) -> Ints:
        """The state of each pair."""
        return self.per_pair(np.arange(self.size, dtype=np.int32))

    @cached_property
    def outflow(self) -> Floats:
        return np.asarray(self.rates.sum(axis=1))

    @property
    def free(self) -> Mask:
        """The pairs that add nothing to a total, however long they are used."""
        return self.cost == 0 if self.may_rest is None else self.may_rest

    @cached_property
    def ended(self) -> Mask:
        """The states in which no pair has a cost or a move."""
        is_free = np.logical_and.reduceat(self.free, self.offsets[:-1])
        if not is_free.any():
            return is_free
        if self.is_factored:  # Only a pair that stays has a mean of these numbers that is its own state's.
            still = np.abs(self.change(np.random.default_rng(0).random(self.size))) < 1e-14
        else:
            still = np.diff(self.matrix.indptr) == 0
        return is_free & np.logical_and.reduceat(still, self.offsets[:-1])

    def incidence(self) -> csr_array:
        """Pairs by states, with a 1 at each pair's own state."""
        count = len(self.cost)
        return csr_array((np.ones(count), self.owners, np.arange(count + 1)), shape=(count, self.size))

    def generator(self) -> csr_array:
        """Q - alpha as a matrix, pairs by states."""
        return csr_array(self.rates - self.incidence() * (self.outflow + self.criterion.discount)[:, None])

    def measure(self, name: str) -> Floats:
        """A named measure on every pair."""
        if name not in self.measures:
            raise InputError(f"Unknown measure {name!r}. {suggestion(name, self.measures)}")
        return self.measures[name](self.owners, np.arange(len(self.cost)))

    def own_cost(self) -> Floats:
        """The cost as the model states it, without what a truncation charges at its edge."""
        if self.uncharged is not None:
            return self.uncharged
        return self.cost - sum(self.measure(name) for name in self.walls if name in self.components)

    def with_only(self, pairs: Ints) -> "FiniteMDP":
        """The MDP that has only these pairs, of which each state needs one. It has no measures."""
        if len(pairs) == len(self.cost):
            return self
        return FiniteMDP(
            self.states,
            self.action_labels,
            np.searchsorted(pairs, self.offsets),
            self.actions[pairs],
            self.matrix[pairs],
            self.cost[pairs],
            start=self.start,
            start_chances=self.start_chances,
            time=self.time,
            criterion=self.criterion,
            may_rest=None if self.may_rest is None else self.may_rest[pairs],
        )

    def counted(self, per_pair: Floats) -> Floats:
        """A measure as the criterion counts it: once the process has ended, not at all."""
        return np.where(self.ended[self.owners], 0.0, per_pair) if self.criterion.ends else per_pair

    def pairs_of(self, actions: Ints) -> Ints:
        """The pair that takes action code `actions[s]` in each state s; -1 where it is unavailable."""
        pairs = np.full(self.size, -1)
        matches = np.flatnonzero(self.actions == np.repeat(actions, np.diff(self.offsets)))
        pairs[self.owners[matches]] = matches
        return pairs

    def action_cells(self, code: int) -> tuple[Any, ...]:
        """An action as one cell for each of `action_columns`."""
        label, count = self.action_labels[code], len(self.action_columns)
        return label if count > 1 and isinstance(label, tuple) else (label,) * count

    def available(self, state: int) -> list[Hashable]:
        codes = self.actions[self.offsets[state] : self.offsets[state + 1]]
        return [self.action_labels[code] for code in codes]


@dataclass(frozen=True, eq=False)
class PerPair:
    """A measure stored with one entry per pair."""

    values: Floats

    def __call__(self, states: Ints, pairs: Ints) -> Floats:
        return self.values[pairs]


def measure_name(measure: str, product: str | None) -> str:
    return measure if product is None else f"{measure}[{product}]"


def row_entries(matrix: csr_array, row: int) -> list[tuple[int, float]]:
    """The columns and values of one sparse row."""
    entries = slice(matrix.indptr[row], matrix.indptr[row + 1])
    return list(zip(matrix.indices[entries].tolist(), matrix.data[entries].tolist(), strict=True))

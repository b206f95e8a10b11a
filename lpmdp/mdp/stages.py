"""Unroll an MDP in discrete time into the form that `Stages` asks for: a copy of its states at each stage."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import block_array, csr_array, eye_array, kron

from lpmdp.mdp.criteria import Stages
from lpmdp.mdp.limits import require_room
from lpmdp.mdp.model import FiniteMDP, Measure
from lpmdp.mdp.states import Floats, Ints, StateSet

END = "(end)"
"""The action after the last stage, and the state that it leads to."""


@dataclass(frozen=True, eq=False)
class Staged(StateSet):
    """The labels (stage, state) for the stages 0 to `count`, and then one ended state."""

    base: StateSet
    count: int
    columns: tuple[str, ...] = ("stage", "state")

    def __len__(self) -> int:
        return (self.count + 1) * len(self.base) + 1

    def __iter__(self) -> Iterator[tuple[int, Any]]:
        for stage in range(self.count + 1):
            for label in self.base:
                yield stage, label
        yield self.count + 1, END

    def __getitem__(self, index: int) -> tuple[int, Any]:
        stage, state = divmod(int(index), len(self.base))
        return stage, self.base[state] if stage <= self.count else END

    def index(self, label: Any) -> int:
        if isinstance(label, tuple) and len(label) == 2:
            stage, state = label
            if stage in range(self.count + 1):
                return int(stage) * len(self.base) + self.base.index(state)
            if label == (self.count + 1, END):
                return len(self) - 1
        raise KeyError(f"{label!r} is not a pair (stage, state) with a stage from 0 to {self.count - 1}")

    def cells(self, label: Any) -> tuple[Any, ...]:
        return label


@dataclass(frozen=True, eq=False)
class _Repeated:
    """A measure that is `each_stage` on the pairs of every stage, and `last` on those that follow."""

    each_stage: Floats
    count: int
    last: Floats

    def __call__(self, states: Ints, pairs: Ints) -> Floats:
        after = pairs - self.count * len(self.each_stage)
        return np.where(after < 0, self.each_stage[pairs % len(self.each_stage)], self.last[after.clip(0)])


def without_stage(label: tuple[Any, ...]) -> Any:
    """The label of an unrolled state, as it would be without a horizon."""
    return label[1] if len(label) == 2 else label[1:]


def unroll(mdp: FiniteMDP, criterion: Stages, terminal: Floats | None = None) -> FiniteMDP:
    """`terminal` is what each state costs after the last stage or, for a model with rewards, earns."""
    count, size, pairs = criterion.count, mdp.size, len(mdp.cost)
    states = Staged(mdp.states, count)
    moves = mdp.matrix.nnz / pairs + 1
    what = f"The model over {count:,} stages"
    require_room(what, (count + 1) * size + 1, pairs / size, moves, "Use fewer stages.")

    # Staying put becomes a move, to the same state at the next stage.
    staying = 1 - mdp.matrix.sum(axis=1)
    staying[staying < 1e-15] = 0.0
    step = mdp.matrix + mdp.incidence() * staying[:, None]
    onward = kron(eye_array(count, count + 1, k=1), step, format="csr")
    ending = csr_array(np.append(np.ones(size), 0.0)[:, None])
    transitions = csr_array(block_array([[onward, None], [None, ending]], format="csr"))
    transitions.eliminate_zeros()

    nothing = np.zeros(size + 1)
    last = nothing if terminal is None else np.append(terminal, 0.0)
    measures: dict[str, Measure] = {
        name: _Repeated(mdp.measure(name), count, nothing) for name in mdp.measures
    }
    components = mdp.components
    if terminal is not None:
        components = (*components, f"terminal_{mdp.objective}")
        measures[components[-1]] = _Repeated(np.zeros(pairs), count, last)
    choices = np.append(np.tile(np.diff(mdp.offsets), count), np.ones(size + 1, dtype=int))
    return FiniteMDP(
        states=states,
        action_labels=(*mdp.action_labels, END),
        offsets=np.append(0, np.cumsum(choices)).astype(np.int32),
        actions=np.append(np.tile(mdp.actions, count), np.full(size + 1, len(mdp.action_labels))),
        transitions=transitions,
        cost=np.append(np.tile(mdp.cost, count), mdp.sign * last + 0.0),
        measures=measures,
        components=components,
        start=mdp.start,
        start_chances=None
        if mdp.start_chances is None
        else np.pad(mdp.start_chances, (0, len(states) - size)),
        time="discrete",
        criterion=criterion,
        sign=mdp.sign,
    )

"""The actions of a rule that the kernel cannot work out itself. It is asked about each state once."""

from contextlib import suppress

import numpy as np

from lpmdp.errors import InputError
from lpmdp.language.dynamics import DeclaredDynamics
from lpmdp.mdp.numbering import Numbering
from lpmdp.mdp.policy import Policy
from lpmdp.mdp.states import Batch, Floats
from lpmdp.simulation.kernel import Known
from lpmdp.systems.declared.rules import DeclaredRule

LIMIT = 2_000_000
"""With this many states, the memo starts afresh."""
AHEAD = 200_000
"""A computed policy with at most this many states is asked about all of them at once."""


class Memo:
    """Without a rule, a memo that the kernel does not use."""

    def __init__(self, dynamics: DeclaredDynamics, rule: DeclaredRule | None) -> None:
        self._rule, source = rule, None if rule is None else rule.source
        self._mixed, self._options, self._chances = _mixtures(dynamics, source)
        self._forget()
        if source is not None and source.mdp.size <= AHEAD:
            with suppress(InputError):  # This model need not make sense in all the states of another.
                self.learn(np.array(source.mdp.lattice.mesh(), dtype=np.int32))

    def _forget(self) -> None:
        self._states = Numbering(self._mixed)
        self._actions = np.zeros((self.size + 64, self._options.shape[2]), dtype=np.int32)

    @property
    def size(self) -> int:
        return self._states.count

    def learn(self, states: Batch) -> None:
        assert self._rule is not None
        actions = self._rule.decide(states)
        if self.size > LIMIT:
            self._forget()
        numbers = self._states.add(states)
        if self.size > len(self._actions):
            self._actions = np.resize(self._actions, (2 * self.size, len(actions)))
        self._actions[numbers] = actions.T

    def known(self) -> Known:
        room = np.empty((len(self._mixed), 1), dtype=np.int32), np.empty(1, dtype=np.int32)
        tables = *self._states.table, self._actions, self._options, self._chances
        return Known(self._rule is not None, *tables, *room)


def _mixtures(dynamics: DeclaredDynamics, policy: Policy | None) -> tuple[Batch, Batch, Floats]:
    """The states in which a policy randomises, their actions, and the chance of each or an earlier one."""
    found = []
    if policy is not None and policy.mixture is not None:
        for label, shares in policy.randomised.items():
            state = np.array([policy.mdp.lattice.point(label)], dtype=np.int32).T
            actions = dynamics.pairs(state)[1]
            time = np.array([shares.get(dynamics.action_label(tuple(a)), 0.0) for a in actions.T.tolist()])
            if time.any():
                actions, time = actions[:, time > 0], time[time > 0]
                found.append((state, actions, time * _paces(dynamics, state, actions)))
    width = max((len(weights) for _, _, weights in found), default=1)
    options = np.zeros((len(found), width, len(dynamics.decisions)), dtype=np.int32)
    chances = np.ones((len(found), width))
    for k, (_, actions, weights) in enumerate(found):
        options[k, : len(weights)] = actions.T
        chances[k, : len(weights) - 1] = np.cumsum(weights)[:-1] / weights.sum()
    return np.hstack([dynamics.start[:, :0], *(state for state, _, _ in found)]), options, chances


def _paces(dynamics: DeclaredDynamics, state: Batch, actions: Batch) -> Floats:
    """A policy gives shares of time. An action that is soon over must be chosen more often to get its own."""
    count = actions.shape[1]
    if dynamics.time == "discrete":
        return np.ones(count)
    moves = dynamics.moves(state.repeat(count, axis=1), actions)
    paces = np.bincount(moves.pairs, moves.rates, count) + dynamics.criterion.discount
    return np.where(paces > 0, paces, 1.0)

"""What a rule answers for a batch of states: in each an action, or several with their shares."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lpmdp.errors import InputError
from lpmdp.mdp.chain import reached
from lpmdp.mdp.dynamics import NO_ACTION
from lpmdp.mdp.model import FiniteMDP
from lpmdp.mdp.numbering import Numbering
from lpmdp.mdp.policy import Policy, from_codes
from lpmdp.mdp.states import Batch, Coordinates, Floats, Ints, Mask


@dataclass(frozen=True, eq=False)
class Decisions:
    """Each state's actions in ranks, from the likeliest down. A rule that never randomises has one rank."""

    actions: NDArray[np.int32]
    """A batch of actions for each rank. They are `NO_ACTION` in a state for which the rule has none."""
    shares: Floats
    """Ranks by states: the probability or, in continuous time, the share of the state's time. A state with
    fewer actions than there are ranks repeats its first, with a share of 0."""

    @classmethod
    def certain(cls, actions: Ints) -> "Decisions":
        """From a batch of actions or, where an action is one number, from a row of them."""
        batch = np.atleast_2d(actions).astype(np.int32, copy=False)
        return cls(batch[None], np.broadcast_to(1.0, (1, batch.shape[1])))

    @classmethod
    def none(cls, width: int, count: int) -> "Decisions":
        return cls.certain(np.full((width, count), NO_ACTION, dtype=np.int32))

    @classmethod
    def from_entries(cls, states: Ints, actions: Ints, shares: Floats) -> "Decisions":
        """From a state, an action and a share in each entry. The states count from 0, with none left out."""
        order = np.lexsort((-shares, states))
        states, actions, shares = states[order], actions[:, order].astype(np.int32), shares[order]
        ranks = np.arange(len(states)) - np.searchsorted(states, states)
        found = cls.certain(actions[:, ranks == 0]).padded(ranks.max(initial=0) + 1)
        found.actions[ranks, :, states] = actions.T
        found.shares[ranks, states] = shares / np.bincount(states, shares)[states]
        return found

    @classmethod
    def of_policy(cls, policy: Policy, actions: Ints) -> "Decisions":
        """In the states of the policy's MDP. `actions` are those of its pairs."""
        if policy.mixture is None:
            return cls.certain(actions[..., policy.pairs])
        used = policy.mixture.tocoo()
        return cls.from_entries(used.row, np.atleast_2d(actions)[:, used.col], used.data)

    @property
    def likeliest(self) -> Batch:
        return self.actions[0]

    @property
    def missing(self) -> Mask:
        """The states for which the rule has no action."""
        return self.actions[0, 0] == NO_ACTION

    @property
    def randomises(self) -> bool:
        return bool(self.shares[1:].any())

    def at(self, states: Ints) -> "Decisions":
        return Decisions(self.actions.take(states, axis=2), self.shares.take(states, axis=1))

    def mapped(self, change: Callable[[Batch], Batch]) -> "Decisions":
        """With each rank's actions changed."""
        return Decisions(np.array([change(rank) for rank in self.actions], dtype=np.int32), self.shares)

    def padded(self, ranks: int) -> "Decisions":
        """A copy with at least so many ranks."""
        more = max(ranks - len(self.shares), 0)
        actions = np.concatenate([self.actions, self.actions[:1].repeat(more, axis=0)])
        return Decisions(actions, np.vstack([self.shares, np.zeros((more, self.shares.shape[1]))]))

    def replaced(self, states: Ints, new: "Decisions") -> "Decisions":
        """With `new` in place of the decisions in these states."""
        found, new = self.padded(len(new.shares)), new.padded(len(self.shares))
        found.actions[..., states], found.shares[:, states] = new.actions, new.shares
        return found

    def pairs(self) -> tuple[Ints, Batch]:
        """The pairs that are used, as `Dynamics.pairs` lists them."""
        if not self.randomises:
            return np.arange(self.shares.shape[1]), self.likeliest
        ranks, states = self.shares.nonzero()
        pairs = np.unique(np.column_stack([states, self.actions[ranks, :, states]]), axis=0).T
        return pairs[0], pairs[1:].astype(np.int32)


Decide = Callable[[Coordinates], Decisions]


def as_batch(points: Coordinates) -> Batch:
    """Whole-numbered points as one array."""
    return np.array([x.ravel() for x in np.broadcast_arrays(*points)], dtype=np.int32)


def only_in(due: Mask, decide: Decide, states: Batch, width: int) -> Decisions:
    """Ask a rule in the states where a decision is `due`. In the others it has no action."""
    if due.all() and len(due):
        return decide(tuple(states))
    nothing = Decisions.none(width, len(due))
    return nothing.replaced(np.flatnonzero(due), decide(tuple(states[:, due]))) if due.any() else nothing


def left_out(state: Any) -> InputError:
    return InputError(f"The policy has no action for state {state!r}. Give it one, or give a fallback.")


def policy_of(mdp: FiniteMDP, codes: Sequence[Ints], shares: Floats) -> Policy:
    """From each rank's action codes. A state may lack an action if it has no choice or is never reached."""
    missing = codes[0] == NO_ACTION
    if missing.any():
        codes = [np.where(missing, mdp.actions[mdp.offsets[:-1]], rank) for rank in codes]
    policy = from_codes(mdp, codes[0])
    if len(codes) > 1:
        weights = np.zeros(len(mdp.cost))
        for rank, share in zip(codes, shares, strict=True):
            weights[from_codes(mdp, rank).pairs] += share
        policy = Policy.from_weights(mdp, weights, policy.pairs)
    if missing.any():
        lacking = missing & (np.diff(mdp.offsets) > 1) & ~mdp.ended & reached(policy.flows, mdp.starts)
        if lacking.any():
            raise left_out(mdp.states.named(int(np.argmax(lacking))))
    return policy


class Memo:
    """Asks a rule about each state once. That saves time, and keeps an agent that samples to one answer."""

    def __init__(self, decide: Decide, state_width: int, action_width: int) -> None:
        self._decide = decide
        self.states = Numbering(np.zeros((state_width, 0), dtype=np.int32))
        self.decisions = Decisions.none(action_width, 64).padded(1)
        """In the order of `states`, followed by room for more."""

    def __call__(self, points: Coordinates) -> Decisions:
        known = self.states.count
        numbers = self.states.add(as_batch(points))
        if (count := self.states.count) > known:
            try:
                new = self._decide(tuple(self.states.points[:, known:]))
            except BaseException:
                self.states = Numbering(self.states.points[:, :known])
                raise
            if count > (room := self.decisions.shares.shape[1]):
                self.decisions = self.decisions.at(np.arange(2 * count) % room)
            if len(new.shares) > len(self.decisions.shares):
                self.decisions = self.decisions.padded(len(new.shares))
            new = new.padded(len(self.decisions.shares))
            self.decisions.actions[..., known:count] = new.actions
            self.decisions.shares[:, known:count] = new.shares
        return self.decisions.at(numbers)

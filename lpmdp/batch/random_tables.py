"""Seeded random MDPs of a chosen size and structure, as CSV tables.

Each pair moves to the next state round a ring, and to some others. So no state is out of reach by accident.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from random import Random

from lpmdp.errors import InputError, choice

STRUCTURES = ("random", "banded", "clusters", "multichain")
TRANSITION_LIMIT = 2_000_000
BLOCKS = 4
LINK = 1e-5
"""The probability of the rare move from one cluster to the next."""
PARTS = 10**7
"""Probabilities are whole numbers of these parts, so that a pair's sum to exactly 1."""


@dataclass(frozen=True)
class RandomTable:
    structure: str
    size: int
    actions: int
    successors: int
    """The most states that a pair can lead to, beside a link between clusters."""

    def __post_init__(self) -> None:
        choice("structure", self.structure, STRUCTURES)
        least = {"size": 2 * BLOCKS if self.structure in ("clusters", "multichain") else 2, "actions": 1}
        for name, bound in (least | {"successors": 2}).items():
            if (given := getattr(self, name)) != int(given) or given < bound:
                raise InputError(
                    f"{name} must be a whole number from {bound} for a {self.structure} table, got {given:g}."
                )
        if self.successors > 1000 or self.size * self.actions * self.successors > TRANSITION_LIMIT:
            raise InputError(
                f"A random table has at most 1,000 successors and {TRANSITION_LIMIT:,} transitions. "
                "Lower its size, actions or successors."
            )

    def text(self, seed: int, number: int, with_usage: bool = False) -> str:
        """The same arguments give the same table in every release. `usage` is a measure to constrain."""
        stream = Random(
            f"table {self.structure} {self.size} {self.actions} {self.successors} {seed} {number}"
        )
        usages = Random(f"usage {self.structure} {self.size} {self.actions} {seed} {number}")
        lines = ["state,action,next_state,probability,cost" + (",usage" if with_usage else "")]
        for state in range(self.size):
            for action in range(self.actions):
                # In a band the cost grows with the state, as a queue's does.
                cost = 10 * stream.random() + (state if self.structure == "banded" else 0)
                moves = self._moves(state, stream)
                amounts = f"{cost:.3f},{usages.random():.3f}" if with_usage else f"{cost:.3f}"
                lines += [f"s{state},a{action},s{to},{parts / PARTS:.7f},{amounts}" for to, parts in moves]
        return "\n".join(lines) + "\n"

    def _moves(self, state: int, stream: Random) -> list[tuple[int, int]]:
        targets = dict.fromkeys(self._targets(state, stream))
        weights = {target: 0.1 + stream.random() for target in targets}
        if self.structure == "banded":
            # Downward moves are likelier, so the high states are exponentially rare.
            weights = {target: weight * (3 if target < state else 1) for target, weight in weights.items()}
        whole = sum(round(1000 * weight) for weight in weights.values())
        parts = {target: round(1000 * weight) * PARTS // whole for target, weight in weights.items()}
        if self.structure == "clusters":
            parts[self._block(state).stop % self.size] = round(LINK * PARTS)
        parts[max(weights, key=weights.__getitem__)] += PARTS - sum(parts.values())
        return sorted(parts.items())

    def _targets(self, state: int, stream: Random) -> Iterator[int]:
        if self.structure == "banded":
            yield from (max(state - 1, 0), min(state + 1, self.size - 1))
            near = range(max(state - self.successors, 0), min(state + self.successors + 1, self.size))
            yield from (_pick(near, stream) for _ in range(self.successors - 2))
            return
        block = range(self.size) if self.structure == "random" else self._block(state)
        yield block[(state - block.start + 1) % len(block)]
        # The first block of a multichain table is where the others, which are closed, are chosen.
        reach = range(self.size) if self.structure == "multichain" and block.start == 0 else block
        yield from (_pick(reach, stream) for _ in range(self.successors - 1))

    def _block(self, state: int) -> range:
        blocks = (range(self.size * k // BLOCKS, self.size * (k + 1) // BLOCKS) for k in range(BLOCKS))
        return next(block for block in blocks if state in block)


def _pick(states: range, stream: Random) -> int:
    # Of `Random`'s methods, Python keeps the stream of `random` alone fixed.
    return states[int(stream.random() * len(states))]

"""A policy that answers for many states at once and may randomise, and its exact evaluation."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from math import isclose
from numbers import Real
from typing import Any

import numpy as np

from lpmdp.base.system import System
from lpmdp.dp.evaluation import evaluate
from lpmdp.errors import InputError
from lpmdp.mdp.model import FiniteMDP
from lpmdp.mdp.policy import BatchFunction, Policy
from lpmdp.mdp.solution import FiniteEvaluation
from lpmdp.solving.refine import refine
from lpmdp.solving.results import Evaluation
from lpmdp.solving.solve import read
from lpmdp.truncation.base import Goal

Shares = Sequence[tuple[Any, float]]
"""The actions that are taken in a state, each with its probability. The likeliest is first."""
Answer = Callable[[list[Any]], list[Shares | None]]
"""The shares in each of some states, or None where they are not known."""


@dataclass(frozen=True)
class Fallback:
    """What a policy does in the states that it does not list."""

    answer: Answer
    words: str


def shares_of(given: Mapping[Any, Any], state: Any) -> Shares:
    """Probabilities by action, which must sum to 1 within the rounding of single precision."""
    chances = list(given.values())
    valid = all(isinstance(chance, Real) and float(chance) >= 0 for chance in chances)
    if not (valid and isclose(sum(chances), 1, abs_tol=1e-5)):
        raise InputError(
            f"The probabilities in state {state!r} must be at least 0 and sum to 1, got {chances!r:.80}."
        )
    taken = [(action, float(chance)) for action, chance in given.items() if chance > 0]
    return sorted(taken, key=lambda share: -share[1])


def left_out(state: Any) -> InputError:
    return InputError(f"The policy has no action for state {state!r}. Give it one, or give a fallback.")


class Choices(BatchFunction):
    """As a function it gives the likeliest action. Each state is asked about once."""

    __name__ = "policy"

    def __init__(self, answer: Answer, randomises: bool, fallback: Fallback | None = None) -> None:
        self._answer, self.randomises, self.fallback = answer, randomises, fallback
        self._known: dict[Any, Shares | None] = {}
        self.unlisted: set[Any] = set()
        """The states in which the fallback has answered."""
        self.replaced: set[Any] = set()
        """The states in which an action that is not allowed was replaced by the nearest that is."""

    def expect(self, states: Iterable[Any]) -> None:
        if new := [state for state in states if state not in self._known]:
            self._known.update(zip(new, self._answer(new), strict=True))
        if self.fallback and (missing := [state for state in new if self._known[state] is None]):
            self._known.update(zip(missing, self.fallback.answer(missing), strict=True))
            self.unlisted.update(missing)

    def shares(self, state: Any) -> Shares:
        if state not in self._known:
            self.expect([state])
        if (found := self._known[state]) is None:
            raise left_out(state)
        return found

    def __call__(self, state: Any) -> Hashable:
        return self.shares(state)[0][0]


def evaluate_mixed(model: System, choices: Choices, goal: Goal) -> Evaluation:
    """The exact performance of a policy that randomises."""
    likeliest = model.function_rule(choices)
    system = likeliest.system

    def on(mdp: FiniteMDP, _: FiniteEvaluation | None = None) -> FiniteEvaluation:
        # The k-th likeliest actions form an ordinary rule, which the system knows how to check and apply.
        first, weights = system.policy(likeliest, mdp), np.zeros(len(mdp.cost))
        for rank in range(len(mdp.action_labels)):
            chances = np.zeros(mdp.size)
            pairs = system.policy(system.function_rule(_ranked(choices, rank, mdp, chances)), mdp).pairs
            if not chances.any():
                break
            weights[pairs] += chances
        return evaluate(Policy.from_weights(mdp, weights, first.pairs))

    truncation = refine(system.truncate(replace(goal, optimises=False)), on)
    found = truncation.trial or on(truncation.mdp)
    return Evaluation(replace(read(truncation, found), given=replace(likeliest, source=found.policy)))


def _ranked(choices: Choices, rank: int, mdp: FiniteMDP, chances: Any) -> Callable[[Any], Hashable]:
    """The rule that takes the action of this rank. It puts that action's probability into `chances`."""
    numbers = {state: number for number, state in enumerate(mdp.states)}

    def rule(state: Any) -> Hashable:
        shares = choices.shares(state)
        action, chances[numbers[state]] = shares[rank] if rank < len(shares) else (shares[0][0], 0.0)
        return action

    return rule

"""A rule that a user wrote under the model's own labels for states and actions."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from math import isclose
from numbers import Real
from typing import Any, Protocol

import numpy as np

from lpmdp.errors import InputError
from lpmdp.mdp.criteria import Criterion
from lpmdp.mdp.dynamics import NO_ACTION, Dynamics
from lpmdp.mdp.policy import unavailable
from lpmdp.mdp.states import Coordinates
from lpmdp.rules.decisions import Decisions

Parse = Callable[[Any, Any], Sequence[int]]
"""The whole numbers that stand for a user's action. The state is given too, for the error message."""

UNLISTED = object()
"""The answer of a policy in a state that it does not list."""


class Labelled(Protocol):
    """What a system says about its labels."""

    @property
    def dynamics(self) -> Dynamics | None: ...

    @property
    def criterion(self) -> Criterion: ...

    def state_labels(self, points: Coordinates) -> list[Any]: ...

    def action_parser(self) -> Parse: ...


def parser_for(labels: Sequence[Hashable]) -> Parse:
    """For a model whose actions are listed. Text finds a label that is written the same."""
    codes: dict[Hashable, int] = {str(label): code for code, label in enumerate(labels)}
    codes |= {label: code for code, label in enumerate(labels)}

    def parse(action: Any, state: Any) -> list[int]:
        code = codes.get(action) if isinstance(action, Hashable) else None
        if code is None and (code := codes.get(str(action))) is None:
            raise unavailable(action, state, labels)
        return [code]

    return parse


def shares_of(given: Mapping[Any, Any], state: Any) -> dict[Any, float]:
    """The actions that are taken. The probabilities must sum to 1 within the rounding of single precision."""
    chances = list(given.values())
    valid = all(isinstance(chance, Real) and float(chance) >= 0 for chance in chances)
    if not (valid and isclose(sum(chances), 1, abs_tol=1e-5)):
        raise InputError(
            f"The probabilities in state {state!r} must be at least 0 and sum to 1, got {chances!r:.80}."
        )
    return {action: float(chance) for action, chance in given.items() if chance > 0}


class ByLabel:
    """Decides by a function from a state to an action, to probabilities by action, or to `UNLISTED`."""

    def __init__(self, model: Labelled, function: Callable[[Any], Any]) -> None:
        self.function, self._model, self._parse = function, model, model.action_parser()
        dynamics = model.dynamics
        self._columns = dynamics.action_columns if dynamics else ("action",)
        self._parsed: dict[Any, Sequence[int]] = {UNLISTED: [NO_ACTION] * len(self._columns)}

    def __call__(self, points: Coordinates) -> Decisions:
        states = self._model.state_labels(points)
        return self.parsed(states, map(self.function, states))

    def parsed(self, states: Sequence[Any], answers: Iterable[Any]) -> Decisions:
        """The decisions that some answers stand for."""
        owners, actions, shares = [], [], []
        for owner, (state, answer) in enumerate(zip(states, answers, strict=True)):
            for action, share in self.options(state, answer):
                owners.append(owner)
                actions.append(action)
                shares.append(share)
        batch = np.array(actions, dtype=np.int32).reshape(-1, len(self._columns)).T
        if len(owners) == len(states):
            return Decisions.certain(batch)
        return Decisions.from_entries(np.array(owners), batch, np.array(shares))

    def options(self, state: Any, answer: Any) -> list[tuple[Sequence[int], float]]:
        """The actions in one answer, with their shares. A dict by the decisions' names is one action."""
        try:
            return [(self._parsed[answer], 1.0)]
        except KeyError:
            return [(self._parsed.setdefault(answer, self._parse(answer, state)), 1.0)]
        except TypeError:  # It has no hash.
            if isinstance(answer, Mapping) and set(answer) != set(self._columns):
                return [
                    (self.options(state, a)[0][0], share) for a, share in shares_of(answer, state).items()
                ]
            return [(self._parse(answer, state), 1.0)]

"""A model as a Gymnasium environment. spaces.py says how time is cut into steps."""

from bisect import bisect
from functools import lru_cache
from math import isfinite
from typing import Any, NamedTuple

import gymnasium
import numpy as np
from numpy.typing import NDArray

from lpmdp.base.system import System
from lpmdp.errors import InputError
from lpmdp.learning.spaces import Spaces
from lpmdp.mdp.dynamics import NO_ACTION
from lpmdp.mdp.states import Batch, Floats

Point = tuple[int, ...]
REMEMBERED = 100_000
"""How many states, and how many pairs, are kept once they are worked out. Fewer, if they are large."""
FARTHEST = 2**31 - 1


class Visit(NamedTuple):
    mask: NDArray[np.int8]
    is_over: bool
    parting: float
    """What a process that is over still pays, in a step's terms: its terminal cost."""


class StepOutcomes(NamedTuple):
    reward: float
    thresholds: Floats
    """The running sum of the targets' probabilities. A draw beyond the last leaves the state as it is."""
    targets: Batch


class Environment(gymnasium.Env[Any, Any]):
    """An observation is the state's coordinates, and an action an index into `action_labels`.

    A reward is the step's expected cost, negated. `discount_factor` is the one under which returns match the
    model's criterion. In continuous time `rate` is the number of steps per unit of time.
    """

    def __init__(self, model: System, rate: float | None = None) -> None:
        self._spaces = spaces = Spaces(model)
        self._dynamics = dynamics = spaces.dynamics
        if rate is not None and dynamics.time == "discrete":
            raise InputError("This model runs in discrete time, so a step is a period. Leave out rate.")
        if rate is not None and not (isfinite(rate) and rate > 0):
            raise InputError(f"rate must be a positive number, got {rate!r}.")
        self.model, self.rate, self.action_labels = model, rate or spaces.rate, spaces.labels
        self.state_names = tuple(axis.name for axis in dynamics.axes)
        alpha = dynamics.criterion.discount
        if dynamics.time == "discrete":
            self.discount_factor, self._length = 1 - alpha, 1.0
        else:
            self.discount_factor = self.rate / (self.rate + alpha)
            self._length = 1.0 if dynamics.criterion.has_gain else 1 / (self.rate + alpha)
        lows = np.array([-FARTHEST if axis.low is None else axis.low for axis in dynamics.axes])
        highs = np.array([FARTHEST if axis.high is None else axis.high for axis in dynamics.axes])
        self.action_space = gymnasium.spaces.Discrete(len(spaces.labels))
        if spaces.is_scalar:
            self.observation_space = gymnasium.spaces.Discrete(int(highs[0]) + 1)
        else:
            self.observation_space = gymnasium.spaces.Box(lows, highs, dtype=np.int64)
        self._start = self._state = tuple(dynamics.start[:, 0].tolist())
        self._remember()

    def _remember(self) -> None:
        widest = len(self._dynamics.moves(*self._first_pair())) * len(self._start)
        self._visit = lru_cache(min(REMEMBERED, 10**8 // len(self.action_labels)))(self._work_out_visit)
        self._outcomes = lru_cache(min(REMEMBERED, 10**7 // (widest + 1)))(self._work_out_outcomes)

    def _first_pair(self) -> tuple[Batch, Batch]:
        return self._dynamics.start, self._dynamics.pairs(self._dynamics.start)[1][:, -1:]

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("_visit", "_outcomes")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._remember()

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Go to the model's start state, or to the observation `options["start"]`."""
        super().reset(seed=seed)
        if options and "start" in options:
            self._state = self._point(options["start"])
        elif self._dynamics.random_start:
            starts, chances = self._dynamics.random_start
            self._state = tuple(self.np_random.choice(starts.T, p=chances).tolist())
        else:
            self._state = self._start
        return self._observation(), {"action_mask": self._visit(self._state).mask.copy()}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        """An action that is not allowed is replaced by the nearest that is. `info["action"]` was taken."""
        if not (0 <= action < len(self.action_labels) and action == int(action)):
            raise InputError(
                f"An action is an index from 0 to {len(self.action_labels) - 1}, got {action!r}."
            )
        action, reward, visit = int(action), 0.0, self._visit(self._state)
        if not visit.is_over:
            if not visit.mask[action]:
                action = self._spaces.nearest_allowed(visit.mask > 0, action)
            reward, thresholds, targets = self._outcomes(self._state, action)
            if (outcome := bisect(thresholds, self.np_random.random())) < len(thresholds):
                self._state = tuple(targets[:, outcome].tolist())
            visit = self._visit(self._state)
            reward -= self.discount_factor * visit.parting
        return (
            self._observation(),
            reward,
            visit.is_over,
            False,
            {"action_mask": visit.mask.copy(), "action": action},
        )

    def action_masks(self) -> NDArray[np.bool_]:
        """Which actions are allowed now, under the name that sb3-contrib asks for."""
        return self._visit(self._state).mask > 0

    def state_label(self, observation: Any) -> Any:
        """The state under the model's own labels, as `solve(model).policy` takes it."""
        return self._dynamics.state_label(np.ravel(observation).tolist())

    def _observation(self) -> Any:
        return self._state[0] if self._spaces.is_scalar else np.array(self._state, dtype=np.int64)

    def _point(self, observation: Any) -> Point:
        cells = np.ravel(observation)
        is_whole = cells.shape == (len(self._start),) and cells.dtype.kind in "iu"
        if not (is_whole and self._dynamics.holds(cells[:, None]).all()):
            raise InputError(
                f"start must be an observation in {self.observation_space}, got {observation!r}."
            )
        return tuple(cells.tolist())

    def _work_out_visit(self, state: Point) -> Visit:
        at = np.array(state, dtype=np.int32)[:, None]
        (mask,) = self._spaces.masks(at).astype(np.int8)
        if mask.any():
            return Visit(mask, bool(self._dynamics.ended(at)[0]), 0.0)
        nothing = np.full((len(self._spaces.actions), 1), NO_ACTION, dtype=np.int32)
        # Agents take a maximum over the allowed actions, so even the last state offers some.
        return Visit(np.ones_like(mask), True, float(self._dynamics.cost(at, nothing)[0]) * self._length)

    def _work_out_outcomes(self, state: Point, action: int) -> StepOutcomes:
        pair = np.array(state, dtype=np.int32)[:, None], self._spaces.actions[:, [action]]
        moves = self._dynamics.moves(*pair)
        thresholds = np.cumsum(moves.rates) / self.rate
        if len(moves) and thresholds[-1] > 1 + 1e-6:
            raise InputError(
                f"In state {self._dynamics.state_label(state)!r} events happen at a rate of "
                f"{moves.rates.sum():g}, and the environment takes {self.rate:g} steps per unit of time. "
                "Give environment a rate that no state exceeds."
            )
        return StepOutcomes(
            -float(self._dynamics.cost(*pair)[0]) * self._length + 0.0, thresholds, moves.targets
        )

"""One decision at a time, for a caller that chooses the actions as it goes."""

from collections.abc import Hashable
from dataclasses import dataclass
from math import inf
from typing import Any

import numpy as np

from lpmdp.errors import InputError
from lpmdp.language.dynamics import DeclaredDynamics
from lpmdp.systems.declared.rules import parsed_action
from lpmdp.systems.declared.simulation import kernel
from lpmdp.systems.declared.simulation.interpreter import WEIGHT
from lpmdp.systems.declared.simulation.lanes import Lanes
from lpmdp.systems.sampling import Sampling


@dataclass(frozen=True)
class Step:
    """What happens from one decision to the next. Amounts are discounted to the first of the two."""

    state: tuple[Hashable, ...]
    cost: float
    """Costs less rewards. The last stage's includes the terminal cost."""
    time: float
    """Infinite if no event can happen."""
    discount: float
    """The factor by which later costs count."""
    ended: bool
    measures: dict[str, float]
    """The amount of each cost, reward and measure."""


class Stepper:
    """A state is a tuple of the variables, and an action is a decision or a tuple of several."""

    def __init__(self, dynamics: DeclaredDynamics, seed: int = 0) -> None:
        self._dynamics, self._lanes = dynamics, Lanes(dynamics)
        self.reset(seed)

    def reset(self, seed: int) -> tuple[Hashable, ...]:
        """Start the random streams afresh. Returns the start state."""
        self._lanes.reset(np.random.SeedSequence(Sampling(seed).seed), 1)
        self._lanes.advance(inf, 1, 0)
        return self._state()

    def step(self, state: Any, action: Any) -> Step:
        """Take an action in any state."""
        lanes, program, cells = self._lanes, self._lanes.program, self._lanes.cells[0]
        cells[program.state : program.totals] = (
            *self._point(state),
            *parsed_action(self._dynamics, action, state),
        )
        cells[[kernel.NOW, WEIGHT, kernel.PHASE, kernel.STEPS]] = 0.0, 1.0, kernel.ARRIVED, 0
        lanes.totals[:] = 0.0
        (stop,) = lanes.advance(inf, 1, 1)
        if not lanes.steps:
            raise InputError(f"The process has ended in state {state!r}. Step from another state.")
        measures = dict(zip(self._dynamics.measure_names, lanes.totals[0].tolist(), strict=True))
        cost, (time, discount) = float(lanes.costs(lanes.totals[0])), cells[[kernel.NOW, WEIGHT]].tolist()
        return Step(self._state(), cost, time, discount, bool(stop == kernel.DONE), measures)

    def _state(self) -> tuple[Hashable, ...]:
        stored = zip(self._dynamics.variables, self._lanes.states[:, 0].tolist(), strict=True)
        return tuple(variable.label(value) for variable, value in stored)

    def _point(self, state: Any) -> list[int | None]:
        variables, labels = self._dynamics.variables, tuple(state) if np.ndim(state) == 1 else (state,)
        point = [variable.parse(label) for variable, label in zip(variables, labels, strict=False)]
        if len(labels) != len(variables) or None in point:
            names = ", ".join(variable.name for variable in variables)
            raise InputError(f"{state!r} is not a state. Give a tuple of {names}, each within its range.")
        return point

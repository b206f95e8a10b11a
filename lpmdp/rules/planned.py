"""A plan's policy, as users hold it."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np

from lpmdp.mdp.policy import Policy
from lpmdp.rules.rule import Rule


@dataclass(frozen=True, eq=False, repr=False)
class PlannedPolicy:
    """Index it by a state for the action. `simulate`, `evaluate` and `compare` take it as a rule."""

    rule: Rule[Any]
    solved: Policy | None = None
    """The optimal policy that it extends, if it is one."""

    def __getitem__(self, state: Any) -> Hashable:
        if self.solved is not None:
            return self.solved[state]
        system, dynamics = self.rule.system, self.rule.system.dynamics
        cells = state if isinstance(state, tuple) else (state,)
        try:
            point = np.array([dynamics.state_point(cells)]).T
            is_state = (point == point.astype(np.int32)).all() and dynamics.holds(point).all()
        except (TypeError, ValueError):
            is_state = False
        if not is_state:
            names = ", ".join(axis.name for axis in dynamics.shown_axes)
            raise KeyError(f"{state!r} is not a state. Give a value in its range for each of {names}")
        action = system.decide(self.rule, tuple(point.astype(np.int32))).likeliest
        return dynamics.action_label(tuple(action[:, 0].tolist()))

    __call__ = __getitem__

    def __repr__(self) -> str:
        return f"<The policy of a plan: {self.rule.name}>"

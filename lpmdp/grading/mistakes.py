"""The states in which a policy file's action is not optimal, whether or not the policy ever visits them."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from lpmdp.dp.policy_iteration import gain_drift
from lpmdp.mdp.bellman import allowed_width, scores
from lpmdp.rules.labelled import UNLISTED
from lpmdp.rules.listed import row_for
from lpmdp.solving.solution import Solution

TIE = 1e-6
"""An action is as good as the best if it loses less than this share of the optimal cost."""


class AnswerKey:
    """Which actions are worse than optimal, in the states whose action a truncation has not decided."""

    def __init__(self, optimum: Solution) -> None:
        reading, priced = optimum.reading, optimum.reading.evaluation.priced
        self._mdp, self._shown = priced.mdp, reading.shown
        tie = allowed_width(priced.policy, priced.cost, max(TIE, reading.tolerance))
        rounding = scores(self._mdp, priced.potential)[1]
        is_worse = priced.reduced_costs() > tie / self._mdp.criterion.span + rounding
        if priced.has_several_gains:
            is_worse |= np.greater(*gain_drift(priced))
        trusted = np.broadcast_to(np.ravel(getattr(reading, "trusted", True)), self._mdp.size)
        self._is_worse = is_worse & self._mdp.per_pair(trusted)

    def wrong_states(self, rows: Mapping[Any, Mapping[Hashable, float]]) -> list[Any]:
        """`rows` has each listed state's actions. A row without a stage is judged at every stage."""
        mdp, wrong = self._mdp, []
        for place, state in enumerate(self._shown.states):
            if (taken := row_for(rows, bool(mdp.criterion.stages), state)) is UNLISTED:
                continue
            number = self._shown.number(place)
            pairs = slice(mdp.offsets[number], mdp.offsets[number + 1])
            if any(mdp.action_labels[code] in taken for code in mdp.actions[pairs][self._is_worse[pairs]]):
                wrong.append(state)
        return wrong

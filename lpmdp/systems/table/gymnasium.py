"""Rows from a Gymnasium environment's table P, with notes on whatever acts outside that table."""

from collections.abc import Iterable, Iterator, Mapping
from copy import deepcopy
from dataclasses import replace
from math import isclose
from typing import Any

import numpy as np

from lpmdp.errors import InputError, listed
from lpmdp.systems.table.columns import DONE
from lpmdp.systems.table.rows import Rows, nowhere
from lpmdp.systems.table.sources import labelled

WATCHERS = (
    "OrderEnforcing",
    "PassiveEnvChecker",
    "Monitor",
    "HumanRendering",
    "RenderCollection",
    "RecordEpisodeStatistics",
    "RecordVideo",
)
"""The wrappers that change nothing."""
TRIAL_STEPS, TRIAL_EPISODE = 5000, 200
"""How long an environment is run against its table. They decide only whether a note is given."""


def from_environment(environment: Any, options: Mapping[str, Any]) -> tuple[Rows, Any]:
    """The rows, and the start: the one among `options`, or else the environment's likeliest."""
    inner = getattr(environment, "unwrapped", environment)
    table = inner if isinstance(inner, Mapping) else getattr(inner, "P", None)
    notes = [*_on_wrappers(environment, options.get("stages"))]
    rows = _rows(table, inner)
    if hasattr(inner, "step") and (departure := _departure(inner, table)):
        notes.append(f"The environment does not follow its table P, which is what was solved: {departure}")
    chances, start = (
        np.asarray(getattr(inner, "initial_state_distrib", ()), dtype=float),
        options.get("start"),
    )
    if start is None and chances.any():
        start = int(np.argmax(chances))
        if (count := np.count_nonzero(chances)) > 1:
            notes.insert(
                0,
                f"The environment starts at random in one of {count:,} states. Unless start names another, "
                f"the result is for state {start}. For the mean over them, give "
                "start=env.unwrapped.initial_state_distrib.",
            )
    return replace(rows, place=nowhere, notes=tuple(notes)), start


def _rows(table: Any, environment: Any) -> Rows:
    def items(part: Any) -> Iterable[tuple[Any, Any]]:
        return part.items() if isinstance(part, Mapping) else enumerate(part)

    try:
        transitions = [
            (state, action, *outcome)
            for state, menu in items(table)
            for action, outcomes in items(menu)
            for outcome in outcomes
        ]
    except TypeError:
        raise InputError(
            f"The environment must have a table P[state][action] of (probability, next state, reward, "
            f"terminated), as gymnasium.make('FrozenLake-v1') has, got {environment!s:.60}. "
            "Without one, write its transitions for MDP.explore."
        ) from None
    return labelled(transitions, ("state", "action", "probability", "next_state", "reward", DONE))


def _on_wrappers(environment: Any, stages: Any) -> Iterator[str]:
    acting = []
    while environment is not getattr(environment, "unwrapped", environment):
        if (name := type(environment).__name__) == "TimeLimit":
            if (steps := environment._max_episode_steps) != stages:
                yield (
                    f"The environment cuts an episode off after {steps:,} steps, which is no part of its "
                    f"table P. To count that, give stages={steps}."
                )
        elif name not in WATCHERS:
            acting.append(name)
        environment = environment.env
    if acting:
        yield (
            f"These wrappers act outside the table P, and are not in the model: {listed(acting)}. "
            "The result is for the environment without them."
        )


def _departure(environment: Any, table: Any) -> str | None:
    """A step of a seeded run that the table does not list, as under an option that `step` applies."""
    random = np.random.default_rng(0)
    try:
        trial = deepcopy(environment)
        trial.render_mode = None
        for episode in range(TRIAL_STEPS // TRIAL_EPISODE):
            state = trial.reset(seed=episode)[0]
            for _ in range(TRIAL_EPISODE):
                action = int(random.integers(len(table[state])))
                target, reward, done = trial.step(action)[:3]
                if not any(
                    chance > 0 and (to, bool(ends)) == (target, bool(done)) and isclose(paid, reward)
                    for chance, to, paid, ends in table[state][action]
                ):
                    return f"in state {state}, action {action} led to state {target} with reward {reward:g}."
                state = trial.reset()[0] if done else target
    except Exception as error:  # It is the user's code, and the table is usable without it.
        return f"running it to compare the two failed ({error!s:.80})."
    return None

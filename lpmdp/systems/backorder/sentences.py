"""A backorder policy in words. Each sentence is tested on the trusted states before it is said."""

from itertools import permutations

import numpy as np

from lpmdp.mdp.solution import FiniteEvaluation
from lpmdp.mdp.states import Mask
from lpmdp.presentation import show


def describe(
    evaluation: FiniteEvaluation, trusted: Mask, point: tuple[int, ...], line: tuple[int, int] | None
) -> str:
    """`line` is a candidate for the switching line: a product's position, and its level."""
    resting = _resting(evaluation, trusted, point)
    switching = _line(evaluation, trusted, *line) if line else ""
    sentences = [resting, switching or _priority(evaluation, trusted)]
    if evaluation.policy.mixture is not None:
        sentences.append("Where the policy shares its time among actions, this describes the likeliest.")
    return " ".join(filter(None, sentences))


def _resting(evaluation: FiniteEvaluation, trusted: Mask, point: tuple[int, ...]) -> str:
    grid, labels = evaluation.mdp.lattice, evaluation.mdp.action_labels
    idle = (evaluation.policy.actions == 0).reshape(grid.shape)
    below = trusted.copy()
    for x, level in zip(grid.mesh(), point, strict=True):
        below &= x <= level
    early = np.flatnonzero(idle & below)
    early = early[early != grid.index(point)]
    if len(early):
        return f"The machine rests at {show(point)}, and also idles below it, as at {show(grid[early[-1]])}."
    if len(point) == 1:
        return f"Make product {labels[1]} while its stock is below the base stock, {point[0]}."
    return f"Work until the stocks reach the hedging point {show(point)}, then idle."


def _line(evaluation: FiniteEvaluation, trusted: Mask, first: int, level: int) -> str:
    grid, labels, second = evaluation.mdp.lattice, evaluation.mdp.action_labels, 1 - first
    x, actions = grid.mesh(), evaluation.policy.actions.reshape(grid.shape)
    claimed = np.where(x[first] < level, first + 1, second + 1)
    if (trusted & (x[second] < 0) & (actions != claimed)).any():
        return ""
    return (
        f"While product {labels[second + 1]} is backlogged, make product {labels[first + 1]} if its stock is "
        f"below {level}, and product {labels[second + 1]} otherwise."
    )


def _priority(evaluation: FiniteEvaluation, trusted: Mask) -> str:
    """The order in which backlogs are served, or two states that show there is none."""
    grid, names = evaluation.mdp.lattice, evaluation.mdp.action_labels[1:]
    x, actions = grid.mesh(), evaluation.policy.actions.reshape(grid.shape)
    preferred = {}
    for i, j in permutations(range(len(names)), 2):
        states = np.flatnonzero(trusted & (x[i] < 0) & (x[j] < 0) & (actions == i + 1))
        if len(states):
            preferred[i, j] = grid[int(states[np.argmax(evaluation.occupation[states])])]
    for (i, j), state in preferred.items():
        if (j, i) in preferred:
            return (
                f"Backlogs have no fixed priority: product {names[i]} is made at {show(state)}, and product "
                f"{names[j]} at {show(preferred[j, i])}."
            )
    wins = [sum(first == k for first, _ in preferred) for k in range(len(names))]
    if len(names) < 2 or sorted(wins) != list(range(len(names))):
        return ""
    order = [str(names[k]) for k in np.argsort(wins)[::-1]]
    return f"Among backlogged products, the priority is {', then '.join(order)}."

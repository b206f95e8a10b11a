"""Policy iteration in rational arithmetic, which turns a small model's optimum into an exact fraction."""

from collections.abc import Sequence
from fractions import Fraction

import numpy as np
from scipy.sparse import csr_array

from lpmdp.mdp.policy import closed_classes
from lpmdp.verifier.tables import Menus, Pair

EXACT_STATES = 300


def exact_optimum(
    menus: Menus, discount: Fraction, actions: Sequence[int]
) -> tuple[list[int], list[Fraction], list[Fraction]]:
    """From a nearly optimal policy: an exactly optimal one, its gains and its values."""
    policy = [
        next(c for c in menu if c.action == action) for menu, action in zip(menus, actions, strict=True)
    ]
    while True:
        gains, values = _evaluate(policy, discount)
        ranks = [
            lambda s, c: (c.drift(s, gains),),  # noqa: B023
            lambda s, c: (c.drift(s, gains), c.cost + c.drift(s, values)),  # noqa: B023
        ]
        for rank in ranks:
            # `min` keeps the first of equals, which is the present choice.
            better = [min([policy[s], *menu], key=lambda c: rank(s, c)) for s, menu in enumerate(menus)]
            if better != policy:
                break
        else:
            return [choice.action for choice in policy], gains, values
        policy = better


def _evaluate(policy: Sequence[Pair], discount: Fraction) -> tuple[list[Fraction], list[Fraction]]:
    size = len(policy)
    edges = np.array(
        [(s, t) for s, choice in enumerate(policy) for t in choice.moves], dtype=np.int32
    ).reshape(-1, 2)
    classes = closed_classes(csr_array((np.ones(len(edges)), tuple(edges.T)), shape=(size, size)))
    anchors = [] if discount else [int(np.argmax(classes == k)) for k in range(classes.max() + 1)]
    # The unknowns are h, then one gain for all states, or with several classes one for each state.
    gain_of = [size + (s if len(anchors) > 1 else 0) for s in range(size)]
    equations, sides = [], []
    for state, choice in enumerate(policy):
        row = {target: -rate for target, rate in choice.moves.items()} | {
            state: discount + sum(choice.moves.values())
        }
        equations.append(row | ({} if discount else {gain_of[state]: Fraction(1)}))
        sides.append(choice.cost)
        if state in anchors or len(anchors) > 1:
            equations.append(
                {state: Fraction(1)} if state in anchors else {size + k: x for k, x in row.items()}
            )
            sides.append(Fraction(0))
    solution = _solve(equations, sides)
    return [Fraction(0) if discount else solution[k] for k in gain_of], solution[:size]


def _solve(equations: Sequence[dict[int, Fraction]], sides: Sequence[Fraction]) -> list[Fraction]:
    from flint import fmpq, fmpq_mat

    matrix = fmpq_mat(len(sides), len(sides))
    for row, equation in enumerate(equations):
        for column, entry in equation.items():
            matrix[row, column] = fmpq(*entry.as_integer_ratio())
    answer = matrix.solve(fmpq_mat([[fmpq(*side.as_integer_ratio())] for side in sides]))
    return [Fraction(int(x.p), int(x.q)) for x in answer.entries()]

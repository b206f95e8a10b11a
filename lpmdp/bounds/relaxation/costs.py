"""The least mean cost on each product of pieces, with what the cut tails of laws can take from it.

The outcomes that are not listed have a chance p of at most `CUT` for each draw. If a cost is at least -b,
they take at most b p from its mean. Otherwise let T be 1 plus the sum of the endless draws. If the cost is at
least -b T, they take at most b sqrt(p E T^2), by the Cauchy-Schwarz inequality.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from lpmdp.bounds.relaxation.intervals import ANY, Interval, Known, applied, enclose, hull, product
from lpmdp.bounds.relaxation.pieces import Pieces
from lpmdp.bounds.relaxation.terms import Cost, with_supports
from lpmdp.language.laws import CUT, ROUNDED, Draw
from lpmdp.language.nodes import COMPARISONS, Node, in_order, needs
from lpmdp.mdp.states import Floats

ROUNDING = 1e-10
"""A relative error that covers the chances of up to 100,000 outcomes, their cut tails, and all sums."""
HOMOGENEOUS = ("+", "-", "min", "max", "abs")
"""Dividing the arguments of these by T divides the result by T."""


def least_cost(cost: Cost, pieces: Pieces) -> Floats:
    """-inf where no limit can be proved."""
    axes, rows, chances, (values,) = pieces.outcomes([cost.amount], cost.draws)
    # A chance may have underflowed to 0, which must not hide a cost with no limit.
    terms = np.where(np.isinf(values.low), 1.0, chances) * (values.low - ROUNDING * np.abs(values.low))
    return np.bincount(rows, terms, pieces.size(axes)).reshape(pieces.spread(axes)) - _tail_loss(
        cost, pieces.known
    )


def _tail_loss(cost: Cost, known: Known) -> Any:
    if not (chance := CUT * sum(draw.has_tail for draw in cost.draws)):
        return 0.0
    known = with_supports(known, cost.draws)
    loss = chance * np.maximum(-enclose(cost.amount, known).low, 0)
    endless = [draw for draw in cost.draws if draw.has_tail and draw.law != "binomial"]
    scaled, degree = _over_power(cost.amount, known, endless)
    if degree != 1:
        return loss
    norm = 1 + sum(_root_mean_square(draw, known) for draw in endless)
    return np.minimum(loss, np.sqrt(chance) * np.maximum(-product(scaled, Interval(norm, norm)).low, 0))


def _root_mean_square(draw: Draw, known: Known) -> Any:
    """At least that of the law, without its offset."""
    mean, *spread = (np.maximum(-low, high) for low, high in (enclose(at, known) for at in draw.arguments))
    if draw.law in ROUNDED:
        return mean + spread[0] + 1
    # Poisson's variance is less than the geometric law's.
    return mean + np.sqrt(spread[0] if spread else mean * (1 + mean))


def _over_power(root: Node, known: Known, endless: Sequence[Draw]) -> tuple[Interval, int]:
    """An interval that holds root / T^d whatever the draws are, and d."""
    found = {draw.node: (Interval(min(draw.offset, 0.0), max(draw.offset, 1.0)), 1) for draw in endless}
    for at in in_order([root], set(found)):
        found[at] = (
            (known[at.value], 0) if at.operation == "variable" else _scaled(at, [found[x] for x in needs(at)])
        )
    return found[root]


def _scaled(at: Node, arguments: Sequence[tuple[Interval, int]]) -> tuple[Interval, int]:
    operation, degrees = at.operation, [degree for _, degree in arguments]
    plain, top = [interval for interval, _ in arguments], max(degrees, default=0)
    if not top or operation == "*" or (operation == "/" and not degrees[1]):
        return applied(at, plain), sum(degrees)
    if operation in COMPARISONS:
        return Interval(0.0, 1.0), 0
    # T is at least 1, so dividing by more of it moves a value towards 0.
    raised = [x if degree == top else hull(x, Interval(0.0, 0.0)) for x, degree in arguments]
    if operation in HOMOGENEOUS:
        return applied(at, raised), top
    if operation in ("if", "item") and len(raised) > 1:
        return (hull(*raised[1:]), top) if any(degrees[1:]) else (hull(*plain[1:]), 0)
    if operation in ("floor", "ceil"):
        return Interval(plain[0].low - 1, plain[0].high + 1), top
    return (applied(at, [ANY]) if operation == "item" else ANY), 0

"""Where along a line of states a declaration changes its form: the ends of its cells on that line."""

from collections.abc import Sequence

import numpy as np

from lpmdp.language.dynamics import DeclaredDynamics
from lpmdp.language.nodes import (
    COMPARISONS,
    ZERO,
    Node,
    Values,
    in_order,
    node,
    number,
    substituted,
    variable,
)
from lpmdp.mdp.states import Batch, Floats, Ints
from lpmdp.rules.formulas import ByFormula

REFINEMENTS = 6
"""One finds where a linear expression is 0. The others serve those that are nested, or curved."""


def switches_of(dynamics: DeclaredDynamics, rule: ByFormula | None) -> list[Node]:
    """The expressions whose sign decides a comparison, a min, a max or an abs. Draws count as 0."""
    roots, fixed = list(dynamics.roots), {}
    if rule is not None:
        roots += [own.node for own in rule.dynamics.rules[rule.name].decide]
        fixed = {variable(name): number(value) for name, value in rule.levels.items()}
    known = {v.name for v in (*dynamics.variables, *dynamics.decisions)}
    fixed = {variable(name): ZERO for root in roots for name in root.names - known} | fixed
    kinds = (*COMPARISONS, "min", "max", "abs")
    signs = [node("-", *(*at.arguments, ZERO)[:2]) for at in in_order(roots) if at.operation in kinds]
    return [substituted(sign, fixed) for sign in dict.fromkeys(signs)]


def changes_along(
    dynamics: DeclaredDynamics, switches: Sequence[Node], pair: tuple[Batch, Batch], axis: int, levels: Ints
) -> Ints:
    """The values of one variable, among those that `levels` span, on either side of which a switch turns.

    The other variables and the decisions are those of one `pair`.
    """
    own, found = dynamics.variables[axis], np.zeros(0, dtype=np.int64)
    switches, given = [at for at in switches if own.name in at.names], dynamics.values(*pair).given
    for _ in range(REFINEMENTS if switches else 0):
        x = np.union1d(levels, found).astype(float)
        known = Values(len(x), {**{at: value[0] for at, value in given.items()}, own.stored: x})
        roots = np.concatenate([_roots(x, known[at]) for at in switches])
        before, found = (
            found,
            np.unique(np.append(np.ceil(roots) - 1, [np.round(roots), np.floor(roots) + 1])),
        )
        found = found[(levels.min() <= found) & (found <= levels.max())].astype(np.int64)
        if np.array_equal(before, found):
            break
    return found


def _roots(x: Floats, y: Floats) -> Floats:
    """By linear interpolation, wherever the sign changes."""
    (k,) = np.nonzero(np.abs(np.diff(np.sign(y))) > 0)
    return x[k] + (x[k + 1] - x[k]) * y[k] / (y[k] - y[k + 1])

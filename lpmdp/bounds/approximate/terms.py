"""The score c + Q h - alpha h as a sum of terms, each of which reads few axes and is linear in h's weights.

Column 0 has the weight 1 and holds the cost, column 1 is the gain, and the span's functions follow.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from math import inf, prod

import numpy as np
from scipy.sparse import csr_array

from lpmdp import progress
from lpmdp.bounds.approximate.factored import Event
from lpmdp.bounds.approximate.grid import Grid, Monomial, TooLarge
from lpmdp.bounds.approximate.span import Span
from lpmdp.bounds.approximate.tables import Scope, joined, spread
from lpmdp.mdp.states import Floats, Ints

COST, GAIN, FIRST_FUNCTION = 0, 1, 2
EPSILON = 2.0**-52
"""Twice the relative error of one operation in floats. The factor of 2 covers errors of higher order."""


@dataclass(frozen=True, eq=False)
class Term:
    """A share of one monomial's coefficient in the score."""

    scope: Scope
    columns: Ints
    block: csr_array
    """A row for each cell of the scope, with the last axis running fastest."""
    sizes: Floats
    """For each column, a bound on the size of its entries."""
    errors: Floats
    """For each column, a bound on the distance of its entries from the exact ones."""


def terms_of(grid: Grid, span: Span, degree: int, most_cells: float = inf) -> dict[Monomial, list[Term]]:
    """For the monomials up to `degree`. Higher ones come from the cost alone, whose `Growth` bounds them."""
    terms: dict[Monomial, list[Term]] = defaultdict(list)
    for scope, columns, values, sizes, operations in _parts(grid, span):
        if grid.cells(scope) > most_cells:
            raise TooLarge(f"its approximate LP has more than {most_cells:,.0f} inequalities")
        sizes = sizes * 2**degree
        noise = EPSILON * (operations + degree) * sizes
        for monomial, rest, found in grid.coefficients(scope, values, degree):
            # Dropping what may be mere rounding keeps the LP sparse, and at most doubles the error.
            block = np.where(np.abs(found) > noise, found, 0.0).reshape(-1, len(columns))
            own, block = (rest, block) if block.any() else ((), block[:1])
            terms[monomial].append(Term(own, columns, csr_array(block), sizes, 2 * noise))
    return terms


def _parts(grid: Grid, span: Span) -> Iterator[tuple[Scope, Ints, Floats, Floats, int]]:
    """Each one's scope, columns and values at the points; then their sizes, and a count of roundings."""
    model, first = grid.model, FIRST_FUNCTION
    for cost in model.costs:
        scope, exact = grid.mean(cost.factors)
        values = (exact[..., None] * cost.weight).astype(float)
        yield scope, np.array([COST]), values, _largest(values), 1
    for group, members in span.groups.items():
        progress.checkpoint()
        columns, first = np.arange(first, first + len(members)), first + len(members)
        if model.discount:
            grid.require_room(group, len(columns))
            values = -float(model.discount) * span.values(group, _states(grid, group, group))
            yield group, columns, values, _largest(values), 2
        for event in model.events:
            if event.update.keys() & group:
                yield from _drift(grid, span, group, columns, event)


def _drift(
    grid: Grid, span: Span, group: Scope, columns: Ints, event: Event
) -> Iterator[tuple[Scope, Ints, Floats, Floats, int]]:
    """The event's rate times the mean change in a group's functions. The changes are whole numbers."""
    scope = joined(group, *(event.update[k].scope for k in group if k in event.update))
    grid.require_room(scope, len(columns))
    before = _states(grid, group, scope)
    after = [
        spread(grid.floats(event.update[k]), event.update[k].scope, scope) if k in event.update else x
        for k, x in zip(group, before, strict=True)
    ]
    change = span.values(group, after) - span.values(group, before)
    if not change.any():
        return
    for place in reversed(range(len(scope))):
        if (change == change.take([0], axis=place)).all():
            change = change.take([0], axis=place).squeeze(place)
            scope = (*scope[:place], *scope[place + 1 :])
    factors = [event.rate, *grid.model.laws_of(joined(scope, event.rate.scope))]
    whole = joined(scope, *(table.scope for table in factors))
    grid.require_room(whole, len(columns))
    rates = np.asarray(prod(spread(grid.floats(table), table.scope, whole) for table in factors))
    flows = rates[..., None] * spread(change, scope, whole)
    kept, values = grid.without_draws(whole, flows)
    sizes = _largest(grid.without_draws(whole, np.abs(flows))[1])
    yield kept, columns, values, sizes, 2 * len(factors) + flows.size // values.size


def _states(grid: Grid, group: Scope, scope: Scope) -> list[Floats]:
    return [spread(np.array(grid.points[k], dtype=float), (k,), scope) for k in group]


def _largest(values: Floats) -> Floats:
    return np.abs(values).reshape(-1, values.shape[-1]).max(axis=0)

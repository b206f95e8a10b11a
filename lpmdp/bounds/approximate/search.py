"""Choose the richest span that the effort allows, and say what it proves."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import takewhile
from math import ceil, inf, prod, sqrt

from lpmdp.bounds.approximate.check import Inequalities
from lpmdp.bounds.approximate.clusters import scopes_of
from lpmdp.bounds.approximate.factored import Factored
from lpmdp.bounds.approximate.grid import Grid, TooLarge
from lpmdp.bounds.approximate.growth import Growth, cost_degree
from lpmdp.bounds.approximate.program import solve_at_once, solve_by_rounds
from lpmdp.bounds.approximate.span import Span
from lpmdp.bounds.approximate.terms import terms_of
from lpmdp.bounds.bound import Bound, NoBound
from lpmdp.bounds.statement import declaration_of
from lpmdp.language.dynamics import DeclaredDynamics
from lpmdp.language.events import EventDynamics
from lpmdp.verifier.expressions import OutsideClass

FUNCTIONS, DEPTH, ROUNDS = 450, 40, 20
"""At effort 1: the most functions, indicators for a variable, and rounds. The poorest span is exempt."""
LISTED_CELLS, MOST_LISTED_CELLS = 2_500_000, 30_000_000
"""The most cells of all states and actions that are listed at effort 1, and at any."""
CLUSTER_CELLS, POOREST_CLUSTER_CELLS = 16_000, 30_000
"""The most cells over all clusters at effort 1, and for a span without indicators."""
AT_ONCE = 5_000
"""Up to this many inequalities, one LP has them all."""
VARIABLES = 40
"""The most state variables at effort 1. Even the poorest span has a product for each two of them."""


def approximate_bound(dynamics: DeclaredDynamics, effort: float = 1.0) -> Bound:
    """A proved lower bound on the optimal cost of the whole model, or else `NoBound`."""
    if dynamics.durations and not dynamics.durations.is_exact:
        raise NoBound("a duration is approximated by phases")
    if (count := len(dynamics.variables)) > VARIABLES * sqrt(max(effort, 1)):
        raise NoBound(f"its {count:,} state variables have too many products")
    try:
        premises = dynamics.premises if isinstance(dynamics, EventDynamics) else []
        inequalities, is_whole = _Search(Factored(declaration_of(dynamics), premises), effort).richest()
    except OutsideClass as cause:
        raise NoBound(str(cause)) from None
    if is_whole and sum(cluster.allowed.sum() for cluster in inequalities.clusters) > AT_ONCE:
        value = solve_by_rounds(inequalities, ceil(ROUNDS * sqrt(max(effort, 1))))
    else:
        value = solve_at_once(inequalities)
    if value == -inf:
        raise NoBound("the approximate LP has no answer that passes the check")
    size = inequalities.span.size
    return Bound(value, f"an approximate LP with {size:,} function{'s' * (size != 1)}")


class _Search:
    def __init__(self, model: Factored, effort: float) -> None:
        self.model, self.effort, self.top = model, effort, cost_degree(model)
        grid = Grid(model, self.top, {})
        self.degree = Growth.on(grid).degree
        if not all(map(grid.always_holds, model.premises)):
            raise OutsideClass("the ticks of its durations are not proved exact in every state")

    def richest(self) -> tuple[Inequalities, bool]:
        """And whether all cells are listed. That proves more than clusters, unless it leaves no indicator."""
        spans = list(self._spans())
        listed = list(takewhile(self._can_list, spans))
        # A span whose terms are too large is followed by one of half the depth.
        while len(listed) > 1 or len(listed) == len(spans):
            with suppress(TooLarge):
                return self._stated(listed[-1], whole=True), True
            listed = listed[: len(listed) // 2]
        try:
            found = self._stated(spans[0], whole=False, most=POOREST_CLUSTER_CELLS * max(self.effort, 1))
        except TooLarge:
            if not listed:
                raise
            return self._stated(spans[0], whole=True), True
        with suppress(TooLarge):
            for span in spans[1:]:
                found = self._stated(span, whole=False, most=CLUSTER_CELLS * self.effort)
        return found, False

    def _spans(self) -> Iterator[Span]:
        """From the poorest on. The work of an LP grows at least as the square of their size."""
        yield (last := Span(self.model, self.degree, 0))
        for depth in range(1, ceil(DEPTH * self.effort) + 1):
            span = Span(self.model, self.degree, depth)
            if not last.size < span.size <= FUNCTIONS * sqrt(self.effort):
                return
            yield (last := span)

    def _can_list(self, span: Span) -> bool:
        grid = Grid(self.model, self.top, span.cuts)
        sizes = (max(len(own), 2) for k, own in enumerate(grid.pieces) if k not in self.model.chances)
        return prod(sizes) <= min(LISTED_CELLS * self.effort, MOST_LISTED_CELLS)

    def _stated(self, span: Span, whole: bool, most: float = inf) -> Inequalities:
        """With at most `most` cells over all clusters."""
        grid = Grid(self.model, self.top, span.cuts)
        growth = Growth.on(grid)
        growth.require_bounded_below(self.model)
        terms = terms_of(grid, span, self.degree, most)
        scopes = (scope for monomial, own in terms.items() for scope in scopes_of(grid, monomial, own, whole))
        if sum(map(grid.cells, scopes)) > most:
            raise TooLarge(f"its approximate LP has more than {most:,.0f} inequalities")
        return Inequalities.of(grid, span, growth, terms, whole)

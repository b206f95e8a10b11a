"""What can be proved about a declared model as a whole."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from math import ceil, floor, inf, isfinite
from typing import Any

import numpy as np

from lpmdp import progress
from lpmdp.bounds.changes import changes_along, switches_of
from lpmdp.bounds.enclosures import Enclosure
from lpmdp.bounds.instability import why_unstable
from lpmdp.bounds.lyapunov import stabilising
from lpmdp.bounds.statement import declaration_of
from lpmdp.errors import InputError
from lpmdp.language.dynamics import DeclaredDynamics
from lpmdp.language.events import EventDynamics
from lpmdp.language.nodes import Node
from lpmdp.language.variables import LARGEST
from lpmdp.mdp.states import Batch, Ints
from lpmdp.rules.decisions import Decide
from lpmdp.rules.formulas import ByFormula
from lpmdp.verifier.cells import Declaration
from lpmdp.verifier.declared import Whole
from lpmdp.verifier.expressions import OutsideClass
from lpmdp.verifier.polynomials import Box, corner, greatest, least, value_at

QUICK = 30_000
"""The actions and outcomes, times events, that a solve goes through for a verdict. Beyond, it is unknown."""
QUICK_WITH_TAILS = 3000
"""The same for listing endless laws, whose long fractions are slow and whose cells are many."""
NARROWINGS = 3
"""A pipeline's ranges show one stage at a time. Any number gives a valid domain."""


@dataclass(frozen=True, eq=False)
class WholeModel:
    """A model, or the model under a `rule`. Each proof is sought when it is first asked for."""

    dynamics: DeclaredDynamics
    rule: Decide | None = None
    most_work: int = QUICK
    most_work_with_tails: int = QUICK_WITH_TAILS

    @classmethod
    def for_a_solve(cls, dynamics: DeclaredDynamics, rule: Decide | None = None) -> "WholeModel":
        events = len(dynamics.events) if isinstance(dynamics, EventDynamics) else 1
        return cls(dynamics, rule, QUICK // events, QUICK_WITH_TAILS // events)

    @cached_property
    def _switches(self) -> list[Node]:
        return switches_of(self.dynamics, self.rule if isinstance(self.rule, ByFormula) else None)

    def changes(self, pair: tuple[Batch, Batch], axis: int, levels: Ints) -> Ints:
        """The values of one variable at which some expression changes its form, starting from one pair."""
        return changes_along(self.dynamics, self._switches, pair, axis, levels)

    @cached_property
    def declaration(self) -> dict[str, Any]:
        if not (self.rule is None or isinstance(self.rule, ByFormula)):
            raise OutsideClass("the rule is not written as formulas")
        try:
            return declaration_of(self.dynamics, self.rule)
        except RecursionError:
            raise OutsideClass("an expression is nested too deeply") from None

    @cached_property
    def domain(self) -> Box:
        """Ranges that hold the start, and that no move leaves: the declared ones, or narrower."""
        model = Enclosure(self.declaration, progress.checkpoint, self.most_work)
        domain = model.ranges
        with suppress(OutsideClass, RecursionError):
            for _ in range(NARROWINGS):
                if (narrower := _reached(model, domain)) == domain:
                    break
                domain = narrower
        return domain

    @cached_property
    def cells(self) -> Whole:
        """Raises `OutsideClass` if the costs, rates and moves are not polynomials on finitely many boxes."""
        work = self.most_work_with_tails if self.dynamics.cut else self.most_work
        try:
            whole = Whole(Declaration(self.declaration, progress.checkpoint, work), self.domain)
        except RecursionError:
            raise OutsideClass("an expression is nested too deeply") from None
        if self.rule is None:
            _require_same_meaning(self.dynamics, whole)
        return whole

    @cached_property
    def lyapunov(self) -> dict[str, Any] | None:
        """The proof that some policy's cost is finite, if one is found."""
        with suppress(OutsideClass, RecursionError):
            return stabilising(self.cells)
        return None

    @cached_property
    def instability(self) -> str | None:
        """If it is proved that under every policy some variables grow: which, and why."""
        with suppress(OutsideClass, RecursionError):
            return why_unstable(Enclosure(self.declaration, progress.checkpoint, self.most_work), self.domain)
        return None


def _require_same_meaning(dynamics: DeclaredDynamics, whole: Whole) -> None:
    """A model compares in floats, where 0.1 * 3 > 0.3. Such a tie lies at an end of a cell."""
    ends = [
        (cell, state)
        for cell in whole.cells
        for state in {
            corner(cell.box),
            corner(tuple((high if high < inf else low,) * 2 for low, high in cell.box)),
        }
        if max(map(abs, state)) <= LARGEST
    ]
    states = np.array([state for _, state in ends], dtype=np.int32).T
    try:
        owners, actions = dynamics.pairs(states)
        costs, moves = dynamics.cost(states[:, owners], actions), dynamics.moves(states[:, owners], actions)
    except InputError:
        raise OutsideClass("it makes no sense in some state that its ranges allow") from None
    # The cost, and the rates times a number that tells the targets apart.
    marks = np.random.default_rng(0).random(len(states))
    scale = 1 - dynamics.criterion.discount if dynamics.time == "discrete" else 1.0
    built = np.column_stack(
        [costs, np.bincount(moves.pairs, scale * moves.rates * (1 + marks @ moves.targets), len(costs))]
    )
    offsets = np.searchsorted(owners, np.arange(len(ends) + 1))
    for (cell, state), first, last in zip(ends, offsets, offsets[1:], strict=False):
        exact = [
            [
                float(value_at(cost, state)),
                sum(
                    float(value_at(rate, state)) * (1 + marks @ [value_at(x, state) for x in new])
                    for rate, new in own
                ),
            ]
            for cost, own in cell.options
        ]
        if len(exact) != last - first or not np.allclose(exact, built[first:last], rtol=1e-8, atol=1e-12):
            where = dynamics.situation(dynamics.values(np.array([state]).T), 0)
            raise OutsideClass(f"rounding decides a comparison {where}. Compare whole numbers there")


def _reached(model: Enclosure, domain: Box) -> Box:
    """The ranges of the start and of the targets of all moves. A variable that stays as it is has no say."""
    ends = [[start, start] for start in model.start]
    for cell in model.cells(domain):
        for _, targets in (move for option in cell.options for move in option.moves):
            for own, new, old in zip(ends, targets, cell.forms, strict=True):
                if new != old:
                    own[:] = min(own[0], least(new, cell.box)), max(own[1], greatest(new, cell.box))
    return tuple(
        (max(floor(low) if isfinite(low) else -inf, first), min(ceil(high) if isfinite(high) else inf, last))
        for (low, high), (first, last) in zip(ends, domain, strict=True)
    )

"""Find the prices and the mixture that let the verifier bound an optimum under side constraints.

Column generation in floats proposes policies and prices. The shares are then chosen in fractions, against
the bounds that the verifier will derive for each policy, so the mixture meets every constraint exactly.
Where values are exact too, column generation goes on in fractions until the two bounds meet.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from fractions import Fraction
from math import ceil
from typing import Any

import numpy as np

from lpmdp import progress
from lpmdp.base.statements import TableStatement
from lpmdp.dp.evaluation import evaluate
from lpmdp.dp.policy_iteration import policy_iteration
from lpmdp.errors import LpmdpError, SolveError
from lpmdp.lp.constraints import Mixture, generate_columns
from lpmdp.lp.limits import Limit
from lpmdp.mdp.model import FiniteMDP
from lpmdp.mdp.policy import Policy
from lpmdp.mdp.rounding import as_written
from lpmdp.mdp.solution import FiniteSolution
from lpmdp.mdp.states import Floats
from lpmdp.proofs.master import Mix, best_mix
from lpmdp.proofs.parts import LONGEST, TOLERANCE, Part, as_read, exact_part, is_solved_exactly, rounded_part
from lpmdp.proofs.stages import staged_part
from lpmdp.proofs.tables import parts_near
from lpmdp.proofs.totals import total_parts
from lpmdp.solving.constrained import gaining_cycle, limited, limits_of
from lpmdp.truncation.base import Truncation
from lpmdp.verifier import Unproved
from lpmdp.verifier.constraints import ConstrainedTable, read_constrained
from lpmdp.verifier.tables import FiniteModel, following

EXACT_ROUNDS = 50
"""The most rounds in fractions. They start from the optimum in floats, so a few are usual."""
LEAST_PRICE = 1e-12
"""Relative to the cost. At a price of 0, a cycle in which only a measure adds up would be free to rest in."""
Actions = tuple[int, ...]


def constrained_body(truncation: Truncation[Any], notes: list[str]) -> Part:
    """A certificate's instance, prices and mixture, for the finite MDP of a model with side constraints."""
    model, mdp = truncation.system, truncation.mdp
    limits, statement = limits_of(model.constraints, mdp), model.statement(mdp)
    names = [constraint.name for constraint in model.constraints]
    columns = [c.name if isinstance(c.measure, str) else None for c in model.constraints]
    # A measure that is not a column may differ by stage, which only the unrolled MDP can say.
    if not isinstance(statement, TableStatement) or (
        "stages" in statement.instance and not set(columns) <= set(statement.measures)
    ):
        statement = TableStatement.of(mdp)
    stated = [
        {"measure": name, **_stated(limit, column, statement, mdp)}
        for name, column, limit in zip(names, columns, limits, strict=True)
    ]
    instance = statement.instance | {"constraints": stated}
    search = _Search(read_constrained(as_read(instance)), limits, _in_floats(truncation, limits), notes)
    body = {} if statement.is_whole_system else {"stands_for": model.model}
    return body | {"instance": instance, **search.parts()}


def _stated(limit: Limit, name: str | None, statement: TableStatement, mdp: FiniteMDP) -> dict[str, Any]:
    """A constraint's bound, and its measure on each row: the user's own column, if it is one."""
    if name and name in statement.measures:
        column, cells = statement.measures[name]
    else:
        pair_of = {
            key: k for k, key in enumerate(zip(mdp.owners.tolist(), mdp.actions.tolist(), strict=True))
        }
        column = "cost" if mdp.time == "discrete" else "cost_rate"
        cells = limit.values[[pair_of[row[0], row[1]] for row in statement.instance["rows"]]]
    written = {cell: str(as_written(cell)) for cell in np.unique(cells).tolist()}
    return {
        "at_most" if limit.side > 0 else "at_least": str(as_written(limit.bound)),
        **({"total": True} if limit.is_total else {}),
        "column": column,
        "cells": [written[cell] for cell in cells.tolist()],
    }


def _in_floats(truncation: Truncation[Any], limits: Sequence[Limit]) -> Mixture:
    def solve(priced: FiniteMDP) -> FiniteSolution:
        return policy_iteration(priced, TOLERANCE / 20, values=priced.hints.values)

    known = truncation.trial.constraints if isinstance(truncation.trial, FiniteSolution) else ()
    guess = np.array([price for _, price in known]) if known else None
    mixture = generate_columns(
        limited(truncation.mdp, limits), limits, solve, gaining_cycle, TOLERANCE, guess
    )
    if not mixture.converged:
        raise progress.OutOfTime("pricing the constraints")
    if mixture.circling.any():
        raise SolveError(
            "No certificate was found: the constraints are best met by going round a cycle some number of "
            "times, which no mixture of deterministic policies does. Use stages or a discount."
        )
    return mixture


@dataclass(frozen=True)
class _Column:
    bounds: list[Fraction]
    """On a policy's cost and on each measure, from above. Without `member` they are only estimates."""
    member: Part | None = None


@dataclass(frozen=True)
class _Priced:
    lower: Fraction
    prices: Sequence[Fraction]
    part: Part


class _Search:
    """The policies that are known, each with its column of the master LP."""

    def __init__(
        self, model: ConstrainedTable, limits: Sequence[Limit], mixture: Mixture, notes: list[str]
    ) -> None:
        self.model, self.mixture, self.mdp = model, mixture, mixture.parts[0].policy.mdp
        stages, size, span = model.instance.get("stages"), len(model.table.menus), self.mdp.criterion.span
        self.is_exact = bool(stages) or is_solved_exactly(size, notes)
        self.costs = np.array([self.mdp.cost, *(limit.side * limit.values / span for limit in limits)])
        """What the table and each measure's table charge for each pair, in floats."""
        self.columns: dict[Actions, _Column] = {}
        for part in mixture.parts:
            estimates = span * self.costs[:, part.policy.pairs] @ part.occupation
            actions = tuple(part.policy.actions[: size * (stages or 1)].tolist())
            self.columns[actions] = _Column(list(map(Fraction, estimates.tolist())))

    def parts(self) -> Part:
        best, mix = self._first_priced(), self._mix()
        with suppress(LpmdpError, Unproved):  # At these prices a cycle may gain. The bounds so far stand.
            for _ in range(EXACT_ROUNDS if self.is_exact else 0):
                if best.lower == mix.cost:
                    break
                found, actions = self._priced(mix.prices)
                best = max(best, found, key=lambda priced: priced.lower)
                if best.lower == mix.cost or self.columns.get(actions, _Column([])).member:
                    break
                self.columns[actions] = self._proved(actions)
                mix = self._mix()
        if mix.cost is None:
            raise SolveError(
                "No certificate was found: no mixture of policies is proved to meet the constraints, which "
                "are at the very edge of what is attainable. Relax them a little."
            )
        members = zip(mix.shares, self.columns.values(), strict=True)
        return {
            "prices": list(map(str, best.prices)),
            "priced": best.part,
            "mixture": [{"share": str(share), **(own.member or {})} for share, own in members if share],
        }

    def _first_priced(self) -> _Priced:
        """At the prices that floats gave or, if that proves more of a total, at positive ones."""
        tried, found, cause = [self.mixture.prices], [], None
        if "total" in self.model.instance and not self.mixture.prices.all():
            sizes = np.array([abs(float(limit)) or 1.0 for limit in self.model.limits])
            tried.append(np.maximum(tried[0], LEAST_PRICE * (abs(self.mixture.cost) or 1.0) / sizes))
        for prices in tried:
            try:
                found.append(self._priced(list(map(as_written, prices.tolist())))[0])
            except (SolveError, Unproved) as failure:
                cause = str(failure).rstrip(".")
        if not found:
            raise SolveError(f"The cost plus the constraints' prices could not be bounded. {cause}.")
        return max(found, key=lambda priced: priced.lower)

    def _priced(self, prices: Sequence[Fraction]) -> tuple[_Priced, Actions]:
        """The Lagrangian's bound, and a policy that attains it."""
        progress.checkpoint("bounding the priced model in exact arithmetic")
        table, instance = self.model.priced(prices), self.model.instance
        if "stages" in instance:
            parts = {"finite": staged_part(table, instance)}
        else:
            parts = parts_near(self.mixture.priced[-1], instance, lambda: table, [])
        part, chosen = (parts["below"], parts["above"]) if "total" in instance else (parts["finite"],) * 2
        return _Priced(self.model.lower_bound(prices, part), prices, part), tuple(chosen["policy"])

    def _mix(self) -> Mix:
        """The best mixture of proved columns. A column is proved only once its estimate earns it a share."""
        while True:
            mix = best_mix([column.bounds for column in self.columns.values()], self.model.limits)
            used = zip(mix.shares, self.columns.items(), strict=True)
            if not (unproved := [actions for share, (actions, own) in used if share and not own.member]):
                return mix
            self.columns |= {actions: self._proved(actions) for actions in unproved}

    def _proved(self, actions: Actions) -> _Column:
        progress.checkpoint("bounding a policy's cost and measures in exact arithmetic")
        tables = zip([self.model.table, *self.model.measures], self.costs, strict=True)
        cost, *measures = (
            {key: x for key, x in self._policy_part(table, costs, actions).items() if key != "policy"}
            for table, costs in tables
        )
        member = {"policy": list(actions), "cost": cost, "measures": measures}
        # Shares and prices are ratios of determinants, which must stay short enough to be written.
        scale = 1 << max(LONGEST // len(self.costs) ** 2, 64)
        bounds = self.model.policy_bounds(member)
        return _Column(
            [x if x.denominator <= scale else Fraction(ceil(x * scale), scale) for x in bounds], member
        )

    def _policy_part(self, table: FiniteModel, costs: Floats, actions: Actions) -> Part:
        if "stages" in self.model.instance:
            return staged_part(table, self.model.instance, actions)
        own, codes = table._replace(menus=following(table.menus, list(actions))), np.array(actions)
        if "total" in self.model.instance:
            return total_parts(own, codes, [])["above"]
        evaluation = evaluate(Policy(replace(self.mdp, cost=costs), self.mdp.pairs_of(codes)))
        return exact_part(evaluation, lambda: (own.menus, own.discount), []) or rounded_part(evaluation)

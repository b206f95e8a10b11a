"""The mixed-integer program for a policy that does not randomise, and perhaps is monotone.

Each state's pairs are divided into groups. A binary says which group holds the action that is taken, and
x <= most * binary keeps the occupation there. With one pair in each group the program is exact. With fewer
groups it is a relaxation, and far smaller, so groups are split only where an answer needs that.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array, diags_array, eye_array, hstack

from lpmdp.dp.policy_iteration import policy_iteration
from lpmdp.errors import ConvergenceError, EndlessError, InputError
from lpmdp.lp.linear import Linear, placed
from lpmdp.mdp.model import FiniteMDP
from lpmdp.mdp.solution import FiniteEvaluation
from lpmdp.mdp.states import Floats, Ints, Mask
from lpmdp.solving.changed.monotone import Monotone
from lpmdp.solving.changed.problem import Problem
from lpmdp.solving.changed.solver import SHARE, with_balance

SMALLEST_UNIT = 1e-9
LONGEST_STAY = 1e5
"""In steps. With a larger coefficient, a binary that is 0 within a solver's tolerance rules nothing out."""


def most_time(mdp: FiniteMDP, priced: FiniteEvaluation, slack: float) -> Floats:
    """A bound on each pair's occupation under any policy that is within `slack` of the relaxation.

    With r >= 0 the reduced costs of `priced`, the relaxation's priced optimum, the objective of a feasible x
    exceeds that optimum by at least r' x. So r' x <= slack.
    """
    if not np.isfinite(slack) or priced.has_several_gains:
        return np.full(len(mdp.cost), _longest(mdp, np.zeros(len(mdp.cost)), 1.0))
    losses = np.nan_to_num(priced.reduced_costs()).clip(1e-300, 1e100)
    return np.minimum(slack / losses, _longest(mdp, losses, slack))


def _longest(mdp: FiniteMDP, losses: Floats, slack: float) -> float:
    """The most time in one state. Under total cost, any price on losses' x <= slack bounds the whole time."""
    if not mdp.criterion.ends or mdp.criterion.stages:
        return mdp.criterion.span
    for price in (0.0, *10.0 ** np.arange(9)):
        with suppress(EndlessError, ConvergenceError):
            charged = replace(mdp, cost=mdp.counted(price * losses / slack - 1), may_rest=None)
            return (1 + 1e-6) * (price - policy_iteration(charged, 1e-8).bounds[0])
    if (most := _longest_without_chance(mdp)) <= LONGEST_STAY / mdp.matrix.max():
        return most
    raise InputError(
        "The integer program needs a bound on the time until the end, but a good policy can go round a cycle "
        "for as long as it likes. Give every step a cost, or use stages or a discount."
    )


def _longest_without_chance(mdp: FiniteMDP) -> float:
    """The most time that a deterministic policy spends in a state that it leaves for good.

    Some path leads away with no state twice, and is at least as likely as each state's rarest move in turn.
    """
    moves, rates = mdp.matrix.tocoo(), np.asarray(mdp.matrix.sum(axis=1))
    rarest, is_move = np.ones(mdp.size), moves.data > 0
    np.minimum.at(rarest, mdp.owners[moves.row[is_move]], moves.data[is_move] / rates[moves.row[is_move]])
    return (1 + 1e-6) / max(float(rarest.prod() * rates[rates > 0].min()), 1e-300)


@dataclass(frozen=True, eq=False)
class Binaries:
    """Its columns: the problem's, one for each group, one for each order's direction, and the balance's."""

    problem: Problem
    orders: Sequence[Monotone]
    most: Floats
    """The most time in each pair, from `most_time`."""
    alone: Mask
    """The pairs that have a group of their own. The others of such a state have one on either side."""

    @cached_property
    def _members(self) -> csr_array:
        """Groups by pairs. A state with no pair that is alone has no group."""
        mdp, numbers = self.problem.mdp, np.arange(self.problem.pairs)
        ranks = self.orders[0].ranks if self.orders else 0 * numbers
        least_alone = np.minimum.reduceat(np.where(self.alone, ranks, len(numbers)), mdp.offsets[:-1])
        rest = len(numbers) + 2 * mdp.owners + (ranks < mdp.per_pair(least_alone))
        pairs = np.flatnonzero(mdp.per_pair(least_alone < len(numbers)))
        groups = np.unique(np.where(self.alone, numbers, rest)[pairs], return_inverse=True)[1]
        return csr_array(
            (np.ones(len(pairs)), (groups, pairs)), shape=(groups.max(initial=-1) + 1, len(numbers))
        )

    def _over_groups(self, extreme: np.ufunc, per_pair: np.ndarray) -> np.ndarray:
        return extreme.reduceat(per_pair[self._members.indices], self._members.indptr[:-1])

    @cached_property
    def _owners(self) -> Ints:
        return self._over_groups(np.minimum, self.problem.mdp.owners)

    @cached_property
    def _columns(self) -> Ints:
        return len(self.problem.added.cost) + np.arange(len(self._owners))

    @cached_property
    def _directions(self) -> Ints:
        return len(self.problem.added.cost) + len(self._owners) + np.arange(len(self.orders))

    @cached_property
    def program(self) -> Linear:
        problem, members = self.problem, self._members
        assert problem.chosen is not None
        most = self._over_groups(np.maximum, self.most)
        program = replace(problem.added, upper=np.append(self.most, problem.added.upper[problem.pairs :]))
        program = program.with_columns(len(most), 1.0, integer=True)
        program = program.with_columns(len(self.orders), 1.0, integer=True)
        width, linked = len(program.cost), np.append(np.arange(problem.pairs), self._columns)
        one_each = self._by_state(np.ones(len(most)))[np.unique(self._owners)]
        program = program.with_rows(placed(one_each, self._columns, width), 1.0, 1.0)
        program = program.with_rows(placed(hstack([members, -diags_array(most)]), linked, width), high=0.0)
        if problem.uses_chosen:
            same = hstack([eye_array(problem.pairs), -members.T])
            program = program.with_rows(
                placed(same, np.append(problem.chosen, self._columns), width), 0.0, 0.0
            )
        else:
            program = program.fixing(problem.chosen, 0.0)
        for order, direction in zip(self.orders, self._directions, strict=True):
            lowest, highest = (
                self._by_state(self._over_groups(own, order.ranks)) for own in (np.minimum, np.maximum)
            )
            (before, after), steps = order.neighbours(np.unique(self._owners)), float(order.ranks.max())
            columns, rising = np.append(self._columns, direction), np.full((len(before), 1), steps)
            program = program.with_rows(
                placed(hstack([lowest[before] - highest[after], rising]), columns, width), high=steps
            )
            program = program.with_rows(
                placed(hstack([lowest[after] - highest[before], -rising]), columns, width), high=0.0
            )
        return with_balance(problem, program)

    def _by_state(self, per_group: np.ndarray) -> csr_array:
        """States by groups."""
        shape = (self.problem.mdp.size, len(per_group))
        return csr_array((per_group * 1.0, (self._owners, np.arange(len(per_group)))), shape=shape)

    @property
    def units(self) -> Floats:
        """Each occupation is counted in units of its own bound."""
        units = np.full(len(self.program.cost), SHARE * self.problem.mdp.criterion.span)
        units[: len(self.problem.added.cost) + len(self._owners) + len(self.orders)] = 1.0
        units[: self.problem.pairs] = np.clip(self.most, SMALLEST_UNIT, 0.999)
        return units

    def start(self, point: Floats, pairs: Ints) -> Floats:
        """A policy and its point in the problem, in all the columns."""
        taken = self._members @ np.bincount(pairs, minlength=self.problem.pairs)
        start = np.concatenate([point, taken, [order.direction(pairs) > 0 for order in self.orders]])
        # A column that sums some pairs has the entry -1 in a row of its own.
        further = self.program.matrix[:, len(start) :].tocoo()
        sums, rest = self.program.matrix[:, : len(start)] @ start, np.zeros(further.shape[1])
        np.maximum.at(rest, further.col[further.data == -1], sums[further.row[further.data == -1]])
        return np.append(start, rest)

    def ruled_out(self, answer: Floats) -> Mask:
        """The pairs of the groups that an answer has not chosen."""
        return (answer[self._columns] < 0.5) @ self._members > 0

    def directions(self, answer: Floats) -> list[int]:
        return [1 if answer[column] > 0.5 else -1 for column in self._directions]

    def without(self, policies: Sequence[Ints]) -> Linear:
        """The program, where no policy takes all of the pairs in any of these lists. Those must be alone."""
        program = self.program
        for pairs in policies:
            row = self._members @ np.bincount(pairs, minlength=self.problem.pairs)
            program = program.with_rows(
                placed(row[None, :], self._columns, len(program.cost)), high=len(pairs) - 1.0
            )
        return program

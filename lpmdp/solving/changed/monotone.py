"""A decision that moves one way along a variable: as rows of a program, and as a projection of any policy."""

from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from lpmdp.base.system import System
from lpmdp.errors import InputError, brief, suggestion
from lpmdp.mdp.model import FiniteMDP
from lpmdp.mdp.states import Floats, Ints, Mask

Wanted = Mapping[str, str | Sequence[str]]
"""For each decision, the variable or variables along which it must be monotone."""


def named_orders(wanted: Wanted | None) -> list[tuple[str, str]]:
    if wanted is not None and not isinstance(wanted, Mapping):
        raise InputError(
            f'monotone must look like {{"door": "jobs"}}, a decision and a variable, got {brief(wanted)}.'
        )
    return [
        (decision, one)
        for decision, own in (wanted or {}).items()
        for one in ([own] if isinstance(own, str) else own)
    ]


@dataclass(frozen=True, eq=False)
class Monotone:
    """On each line of states that differ in one variable, the decision never falls, or else never rises."""

    mdp: FiniteMDP
    ranks: Ints
    """For each pair, the place of its value among the decision's values."""
    lines: list[Ints]
    """Each has the states that offer a choice of the decision, in the order of the variable."""

    @classmethod
    def of(cls, system: System, mdp: FiniteMDP, decision: str, variable: str) -> "Monotone":
        columns = mdp.states.columns
        shown = [name for name in columns if not name.startswith("(")]
        for kind, name, known in (("decision", decision, mdp.action_columns), ("variable", variable, shown)):
            if name not in known:
                raise InputError(f"monotone: the model has no {kind} {name!r}. {suggestion(name, known)}")
        dynamics = system.dynamics
        listed = (
            {axis.name: axis.labels for axis in (*dynamics.axes, *dynamics.action_axes)} if dynamics else {}
        )
        k, j = mdp.action_columns.index(decision), columns.index(variable)
        values = [mdp.action_cells(code)[k] for code in range(len(mdp.action_labels))]
        ranks = _ranks(values, listed.get(decision))[mdp.actions]
        cells = [mdp.states.cells(label) for label in mdp.states]
        is_open = np.maximum.reduceat(ranks, mdp.offsets[:-1]) > np.minimum.reduceat(ranks, mdp.offsets[:-1])
        lines: dict[tuple[Any, ...], list[int]] = {}
        for state in np.argsort(
            _ranks([own[j] for own in cells], listed.get(variable)), kind="stable"
        ).tolist():
            if is_open[state]:
                lines.setdefault(cells[state][:j] + cells[state][j + 1 :], []).append(state)
        return cls(mdp, ranks, [np.array(line) for line in lines.values() if len(line) > 1])

    def neighbours(self, among: Ints) -> Ints:
        """Two rows: each of some states, and the next of them on its line."""
        lines = (line[np.isin(line, among)] for line in self.lines)
        return np.array([pair for line in lines for pair in pairwise(line)], dtype=int).reshape(-1, 2).T

    @cached_property
    def _steps(self) -> Ints:
        return self.neighbours(np.arange(self.mdp.size))

    def direction(self, pairs: Ints) -> int:
        """1 if a policy's decision never falls, else -1 if it never rises, else 0."""
        before, after = self.ranks[pairs][self._steps]
        return 1 if (after >= before).all() else -1 if (after <= before).all() else 0

    def keeping(self, pairs: Ints) -> Mask:
        """The pairs whose value lies between those that a policy takes in the states on either side."""
        least, most = np.zeros(self.mdp.size), np.full(self.mdp.size, np.inf)
        lower, higher = self._steps if self.direction(pairs) > 0 else self._steps[::-1]
        least[higher], most[lower] = self.ranks[pairs[lower]], self.ranks[pairs[higher]]
        return (self.mdp.per_pair(least) <= self.ranks) & (self.ranks <= self.mdp.per_pair(most))

    def narrowed(self, losses: Floats, direction: int) -> Floats:
        """`losses` of the pairs, made infinite off the monotone choice of values that has their least sum."""
        mdp, ranks = self.mdp, self.ranks if direction > 0 else self.ranks.max() - self.ranks
        table = np.full((mdp.size, ranks.max() + 1), np.inf)
        np.minimum.at(table, (mdp.owners, ranks), losses)
        taken = np.full(mdp.size, -1)
        for line in self.lines:
            totals = table[line]
            for k in range(1, len(line)):
                totals[k] += np.minimum.accumulate(totals[k - 1])
            rank = table.shape[1] - 1
            for k in reversed(range(len(line))):
                taken[line[k]] = rank = int(np.argmin(totals[k, : rank + 1]))
        wanted = mdp.per_pair(taken)
        return np.where((wanted < 0) | (ranks == wanted), losses, np.inf)


def _ranks(cells: Sequence[Any], listed: Sequence[Hashable] | None) -> Ints:
    """By size if they are numbers, and otherwise in the order in which the model lists them."""
    with suppress(TypeError, ValueError):
        numbers = np.array([-np.inf if cell is None else float(cell) for cell in cells])
        return np.unique(numbers, return_inverse=True)[1]
    places = {cell: k for k, cell in enumerate(dict.fromkeys([*(listed or ()), *cells]))}
    return np.array([places[cell] for cell in cells])

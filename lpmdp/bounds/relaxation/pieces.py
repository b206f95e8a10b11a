"""Pieces: intervals that cover the range of each variable and decision. Their products cover all pairs.

A piece is one value, but the first and the last reach to the ends of the range: those are the walls. A name
with several pieces is an axis of the arrays. h has an axis for each kept variable, and the optimiser chooses
along the others.
"""

from collections.abc import Iterable, Sequence
from math import prod
from typing import NamedTuple

import numpy as np

from lpmdp.bounds.relaxation.budget import CALL, Budget, DoesNotFit
from lpmdp.bounds.relaxation.intervals import Interval, enclose
from lpmdp.bounds.relaxation.terms import Terms, names_in, support
from lpmdp.errors import InputError
from lpmdp.language.laws import Draw
from lpmdp.language.nodes import Node, in_order
from lpmdp.mdp.chunks import Overflow, ragged
from lpmdp.mdp.numbering import distinct
from lpmdp.mdp.states import Floats, Ints

MOST_AXES = 30
"""NumPy broadcasts over 32 at most."""
NODE_WORK, OUTCOME_WORK = 20, 300
"""Of one operation on one interval, and of listing one outcome of a law."""


class Outcomes(NamedTuple):
    """The listed outcomes of some draws, from each product of the pieces that bear on them."""

    axes: list[int]
    """Their pieces' products are the rows, in C order."""
    rows: Ints
    chances: Floats
    values: list[Interval]
    """Of each expression that was asked for."""


class Pieces:
    def __init__(self, terms: Terms, kept: Sequence[str], width: int, budget: Budget) -> None:
        """Each name has at most `width` pieces, unless its values are listed."""
        self.terms, self.kept, self.budget = terms, kept, budget
        moving, dynamics = terms.read_by_moves(kept), terms.dynamics
        listed = {v.name for v in (*dynamics.variables, *dynamics.decisions) if v.choices}
        read, self.boxes = moving | terms.read_by_costs(), dict[str, range]()
        """The value that stands for each piece of each axis."""
        for name, (low, high) in terms.ranges.items():
            count = int(high - low + 1 if name in listed else min(high - low + 1, width))
            # An ignored variable is worth an axis only if that leaves nothing of it uncertain.
            is_chosen = name in moving and count > high - low if name in terms.start else name in read
            if count > 1 and (name in kept or is_chosen):
                first = int(np.clip(terms.start.get(name, 0) - count // 2, low, high - count + 1))
                self.boxes[name] = range(first, first + count)
        self.names = [*(name for name in self.boxes if name not in kept), *kept]
        """Of the axes. Those of the choices come first, where NumPy takes a minimum fastest."""
        self.choices = range(len(self.names) - len(kept))
        self.shape = tuple(len(self.boxes[name]) for name in self.names)
        if len(self.names) > MOST_AXES:
            raise DoesNotFit
        budget.hold(prod(self.shape[len(self.choices) :]))
        self.known = dict(terms.ranges)
        """Each name's pieces, along its own axis."""
        for axis, name in enumerate(self.names):
            lows, highs = np.array([self.boxes[name]] * 2, dtype=float)
            lows[0], highs[-1] = terms.ranges[name]
            self.known[name] = Interval(*(ends.reshape(self.spread([axis])) for ends in (lows, highs)))

    @property
    def has_walls(self) -> bool:
        """Whether a greater width could tell more states or actions apart."""
        ranges = self.terms.ranges
        ignored = (
            ranges[name] for name in self.terms.read_by_moves(self.kept) & set(ranges) - set(self.names)
        )
        return any(not self.known[name].is_point.all() for name in self.names) or any(
            0 < high - low < np.inf for low, high in ignored
        )

    def axes(self, names: Iterable[str]) -> list[int]:
        return sorted(self.names.index(name) for name in names if name in self.boxes)

    def size(self, axes: Iterable[int]) -> int:
        return prod(self.shape[axis] for axis in axes)

    def spread(self, axes: Sequence[int]) -> tuple[int, ...]:
        """The shape of an array that varies along these axes alone."""
        return tuple(count if axis in axes else 1 for axis, count in enumerate(self.shape))

    def enclose(self, root: Node) -> Interval:
        """Of an expression without draws, on every product of pieces."""
        axes = self.axes(root.names)
        self.charge([root], self.size(axes))
        return Interval(*(np.broadcast_to(end, self.spread(axes)) for end in enclose(root, self.known)))

    def charge(self, roots: Sequence[Node], entries: int) -> None:
        nodes = sum(not at.is_number for at in in_order(roots))
        self.budget.hold(entries * max(nodes, 8) / 2)
        self.budget.spend(nodes * NODE_WORK * (entries + CALL))

    def outcomes(self, roots: Sequence[Node], draws: Sequence[Draw]) -> Outcomes:
        names = names_in(roots, draws)
        axes = self.axes(names)
        self.charge(roots, size := self.size(axes))
        known = {
            name: Interval(*(np.broadcast_to(end, self.spread(axes)).ravel() for end in self.known[name]))
            for name in names & set(self.known)
        }
        rows, chances = np.arange(size), np.ones(size)
        for draw in (draw for draw in draws if draw.name in names):
            before, own, values = self._drawn(draw, known, len(rows), roots)
            known = {name: Interval(low[before], high[before]) for name, (low, high) in known.items()}
            known[draw.name], rows, chances = values, rows[before], chances[before] * own
        return Outcomes(axes, rows, chances, [_flat(enclose(root, known), len(rows)) for root in roots])

    def _drawn(
        self, draw: Draw, known: dict[str, Interval], size: int, roots: Sequence[Node]
    ) -> tuple[Ints, Floats, Interval]:
        """Each outcome's row, chance and value. Where the law is uncertain, its support is one outcome."""
        self.charge(draw.arguments, size)
        arguments = [enclose(argument, known) for argument in draw.arguments]
        whole = _flat(support(draw, arguments), size)
        count = size if any(argument.names for argument in draw.arguments) else 1
        self.budget.hold(4 * count * len(arguments))
        lows, highs = np.array([_flat(argument, count) for argument in arguments]).swapaxes(0, 1)
        with np.errstate(all="ignore"):
            is_known = (lows == highs).all(axis=0) & draw.is_valid(list(lows))
        if not is_known.any():
            return np.arange(size), np.ones(size), whole
        self.budget.spend(NODE_WORK * lows.size)
        firsts, which = distinct(lows[:, is_known])
        laws = lows[:, is_known][:, firsts]
        try:
            owners, values, chances = draw.outcomes(list(laws))
        except (InputError, Overflow):
            raise DoesNotFit from None
        self.budget.spend(OUTCOME_WORK * len(values))
        law = np.full(count, laws.shape[1])
        law[is_known] = which
        law, offsets = np.broadcast_to(law, size), np.searchsorted(owners, np.arange(laws.shape[1] + 1))
        counts = np.append(np.diff(offsets), 1)[law]
        self.charge([*roots, draw.node], int(counts.sum()))
        rows, places = ragged(counts)
        places = places + offsets[law[rows]]
        value, chance = np.append(values, 0.0)[places], np.append(chances, 1.0)[places]
        unknown = Interval(whole.low[rows], whole.high[rows])
        return rows, chance, Interval(value, value).where(places < len(values), unknown)


def _flat(interval: Interval, size: int) -> Interval:
    return Interval(*(np.broadcast_to(end, size) for end in interval))

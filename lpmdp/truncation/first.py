"""The states to begin with: all of them if they are few, and otherwise those around the start."""

from collections.abc import Callable
from contextlib import suppress
from math import inf, prod

import numpy as np

from lpmdp import progress
from lpmdp.errors import InputError, UnsettledError
from lpmdp.mdp.chunks import in_chunks
from lpmdp.mdp.dynamics import Dynamics
from lpmdp.mdp.numbering import Numbering
from lpmdp.mdp.states import Batch, Floats, Ints, Mask, Region
from lpmdp.truncation.expansion import all_pairs

WHOLE = 200_000
"""A model whose ranges hold at most this many points is solved on all of its states."""
FEWEST, MOST = 300, 4000
"""The size of a first set. It goes beyond the first figure only to pass the numbers that the model names."""
SWEPT_PAIRS, LP_PAIRS = 2_000_000, 100_000
"""In factors its pairs count instead: as many as take sweeps half a second, or the LP ten."""
MOVES = 20_000_000
"""The search for a first set stops after this many moves."""
NARROW = 16
"""Layers of at most this many points may be the same points shifted, as in a single queue. A search then
guesses many layers at once and checks them, since a pass for each would be slow. It affects only speed."""
PROBE = 8
"""A guess is first checked on this many layers."""
END_STATES, END_STEPS = 2_000_000, 3000
"""How far to look for a state in which the process has ended."""


def volume(dynamics: Dynamics) -> float:
    """The number of points in the coordinates' ranges."""
    return prod(inf if a.low is None or a.high is None else a.high - a.low + 1 for a in dynamics.axes)


def is_small(dynamics: Dynamics) -> bool:
    """Whether all of its points can be listed. Backward induction takes many more than the other methods."""
    return volume(dynamics) <= WHOLE * min(dynamics.criterion.stages or 1, 10)


def every_point(dynamics: Dynamics) -> Batch:
    """The points in the ranges, which must be finite."""
    return in_region(dynamics, tuple((axis.low or 0, axis.high or 0) for axis in dynamics.axes))


def in_region(dynamics: Dynamics, region: Region) -> Batch:
    """The points of a box. Of those after the last stage, one is enough."""
    lows, sizes = np.array([(low, high - low + 1) for low, high in region], dtype=np.int32).T
    if stages := dynamics.criterion.stages:
        sizes[0] = min(sizes[0], stages + 1 - lows[0])
    points = np.indices(sizes.tolist(), dtype=np.int32).reshape(len(region), -1)
    points += lows[:, None]
    return with_end(dynamics, points)


def with_end(dynamics: Dynamics, points: Batch) -> Batch:
    if not dynamics.criterion.stages:
        return points
    end = dynamics.start.copy()
    end[0] = dynamics.criterion.stages + 1
    return np.hstack([points, end])


class BreadthFirst:
    """Breadth first, under every action."""

    def __init__(self, dynamics: Dynamics, points: Batch, remedy: str) -> None:
        self.dynamics, self.remedy, self.numbering = dynamics, remedy, Numbering(points)
        self.layer, self.moves, self.steps = np.arange(self.numbering.count), 0, 0
        self.chances: Floats = np.ones(len(self.layer))
        """Of reaching each point of the layer, if actions are taken at random."""
        self.actions = 1.0
        """The mean number in the states of the last layer that was left."""

    @property
    def points(self) -> Batch:
        return self.numbering.points

    def has_room(self) -> bool:
        """Whether the ranges hold a point that has not been found."""
        return self.numbering.count < volume(self.dynamics)

    def step(self, most_moves: float = inf) -> None:
        """Go on to the points that the layer leads to, and that are new."""
        points, known = self.points[:, self.layer], self.numbering.count
        pairs = all_pairs(self.dynamics, points, self.remedy)
        weights = (self.chances / np.diff(pairs.offsets)).repeat(np.diff(pairs.offsets))
        self.actions = len(pairs) / len(self.layer)

        def some(part: slice) -> tuple[tuple[Ints, Floats], int]:
            progress.checkpoint(f"exploring: {known:,} states")
            moves = self.dynamics.moves(*pairs.at(part))
            self.moves += len(moves)
            return (self.numbering.add(moves.targets), weights[part][moves.pairs] * moves.rates), len(moves)

        parts = in_chunks(some, len(pairs))
        if factors := self.dynamics.factors(pairs):
            progress.checkpoint(f"exploring: {known:,} states")
            self.moves += len(pairs)
            parts = iter([(self.numbering.add(factors[1]), weights @ factors[0])])
        chances = np.zeros(0)
        for targets, flows in parts:
            more = np.bincount(targets[targets >= known] - known, flows[targets >= known]).astype(float)
            more = np.pad(more, (0, self.numbering.count - known - len(more)))
            chances = more + np.pad(chances, (0, len(more) - len(chances)))
            if self.moves > most_moves:
                break
        self.layer, self.steps = np.arange(known, self.numbering.count), self.steps + 1
        self.chances = chances / (chances.sum() or 1.0)

    def advance(self, most_moves: float = inf) -> None:
        """One step or, where the layers are narrow, many."""
        before = self.points[:, self.layer]
        self.step(most_moves)
        if 0 < len(self.layer) == before.shape[1] <= NARROW:
            with suppress(InputError):  # The guess has gone beyond where the model makes sense.
                self._extrapolate(
                    self.points[:, self.layer] - before,
                    min(self.numbering.count // len(self.layer) // 4, 4096),
                )

    def _extrapolate(self, strides: Batch, count: int) -> None:
        """Guess that the layer goes on moving by `strides`, and keep as much as the moves bear out."""
        width = len(self.layer)
        # A long guess is dear, and would fail at every step of a path that winds.
        if count < PROBE or self._borne_out(strides, PROBE).shape[1] < PROBE * width:
            return
        points = self._borne_out(strides, count)
        self.numbering.add(points)
        self.layer = np.arange(self.layer[0], self.numbering.count)
        self.chances, self.steps = np.ones(len(self.layer)), self.steps + points.shape[1] // width - 1

    def _borne_out(self, strides: Batch, count: int) -> Batch:
        """Up to `count` layers, from the present one, while each leads to the next."""
        layer, width = self.points[:, self.layer], len(self.layer)
        guess = np.hstack([layer + k * strides for k in range(count)])
        guess = guess[:, : _leading(self.dynamics.holds(guess)) // width * width]
        owners, actions = self.dynamics.pairs(guess)
        moves = self.dynamics.moves(guess[:, owners], actions)
        sources = owners[moves.pairs]
        follows = (moves.targets == guess[:, sources] + strides[:, sources % width]).all(axis=0)
        reached = _leading(np.bincount(sources[follows], minlength=guess.shape[1]) > 0) // width
        return guess[:, : (reached + 1) * width]

    def narrow(self, width: int) -> None:
        """Keep only the likeliest points of the layer."""
        kept = np.sort(np.argsort(-self.chances, kind="stable")[:width])
        self.layer, self.chances = self.layer[kept], self.chances[kept]

    def run(self, goes_on: Callable[[], bool], most_moves: float = inf) -> "BreadthFirst":
        while len(self.layer) and goes_on() and self.moves <= most_moves:
            self.advance(most_moves)
        return self

    def within(self, region: Region, most: float = inf) -> Batch | None:
        """The points that can be reached without leaving a box. None once they are more than `most`."""
        low, high = np.array(region).T[:, :, None]

        def inside(points: Batch) -> Mask:
            return ((low <= points) & (points <= high)).all(axis=0)

        count = 0
        while len(self.layer):
            if (count := count + len(self.layer)) > most:
                return None
            self.advance()
            kept = inside(self.points[:, self.layer])
            self.layer, self.chances = self.layer[kept], self.chances[kept]
        return self.points[:, inside(self.points)]

    def found(self, most: int) -> Batch:
        """The points so far, without the least likely of the last layer if they are more than `most`."""
        inner = self.numbering.count - len(self.layer)
        self.narrow(max(most - inner, 0))
        return np.hstack([self.points[:, :inner], self.points[:, self.layer]])


def _leading(holds: Mask) -> int:
    """How many entries at the front are true."""
    return len(holds) if holds.all() else int(np.argmin(holds))


def reachable(dynamics: Dynamics, remedy: str) -> Batch:
    """Every state that the start can lead to. They must be finitely many."""
    search = BreadthFirst(dynamics, dynamics.start, remedy)
    return with_end(dynamics, search.run(search.has_room).points)


def first_states(dynamics: Dynamics, remedy: str, method: str = "pi") -> Batch:
    search = BreadthFirst(dynamics, dynamics.start, remedy)
    if volume(dynamics) <= WHOLE:
        return with_end(dynamics, search.run(search.has_room, MOVES).found(WHOLE))
    if stages := dynamics.criterion.stages:
        if not len(search.run(lambda: search.numbering.count <= WHOLE * min(stages, 10), MOVES).layer):
            return with_end(dynamics, search.points)
        return _through_the_stages(BreadthFirst(dynamics, dynamics.start, remedy), max(MOST // stages, 20))
    if dynamics.criterion.ends:
        _find_an_end(search)
    least = search.numbering.count

    def most() -> int:
        if not dynamics.has_factors:
            return MOST
        return max(FEWEST, int((LP_PAIRS if method == "lp" else SWEPT_PAIRS) / search.actions))

    def goes_on() -> bool:
        count, radius = search.numbering.count, np.abs(search.points - dynamics.start).max()
        return count < FEWEST or (count < min(MOST, most()) and radius < 2 * dynamics.constants[1])

    return search.run(goes_on, MOVES).found(max(most(), least))


def _through_the_stages(search: BreadthFirst, width: int) -> Batch:
    layers = []
    while len(search.layer):
        search.narrow(width)
        layers.append(search.points[:, search.layer])
        search.step()
    return with_end(search.dynamics, np.hstack(layers))


def _find_an_end(search: BreadthFirst) -> None:
    dynamics = search.dynamics
    steps = END_STEPS + 2 * min(dynamics.constants[1] + np.abs(dynamics.start).sum(), 10 * END_STEPS)
    while len(search.layer) and not dynamics.ended(search.points[:, search.layer]).any():
        if search.numbering.count > END_STATES or search.steps > steps:
            raise UnsettledError(
                f"The model could not be solved: the process ends in none of the {search.numbering.count:,} "
                f"states within {search.steps:,} steps of the start. Check until, or start closer to the end."
            )
        search.advance()

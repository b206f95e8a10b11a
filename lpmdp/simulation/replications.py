"""Independent runs side by side. They wait for a rule together, so it is asked about states in batches."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NoReturn

import numpy as np

from lpmdp import progress
from lpmdp.errors import InputError, SolveError
from lpmdp.language.dynamics import DeclaredDynamics
from lpmdp.language.nodes import Values
from lpmdp.language.periods import TERMINAL, PeriodDynamics
from lpmdp.mdp.dynamics import NO_ACTION
from lpmdp.mdp.states import Batch, Coordinates, Floats, Ints
from lpmdp.rules.decisions import Decisions, Memo, as_batch
from lpmdp.rules.formulas import ByFormula
from lpmdp.rules.rule import Rule
from lpmdp.simulation import kernel
from lpmdp.simulation.greedy import Greedy
from lpmdp.simulation.interpreter import FAILED
from lpmdp.simulation.program import Translation
from lpmdp.threads import in_blocks

BURST = 5000
"""The steps of a replication between two returns from the kernel, which cannot be interrupted."""
MEMO_LIMIT = 2_000_000
"""With this many states the memo starts afresh, to stay within about 100 MB. It changes no estimate."""
ASKED_AHEAD = 200_000
"""A computed policy with at most this many states is asked about all of them at once, which is faster."""


class Replications:
    """Runs of one rule in one model.

    The kernel works out the model's own named rules, unless it is to `remember` their states. Any other rule
    is asked about each state once.
    """

    def __init__(self, rule: Rule[Any], remembers: bool = False) -> None:
        self.dynamics: DeclaredDynamics = rule.system.dynamics
        self._rule, decide = rule, rule.decide
        is_own = isinstance(decide, ByFormula | Greedy) and decide.dynamics is self.dynamics
        self._remembers = remembers or not is_own
        if isinstance(decide, Greedy) and not self._remembers:
            self.translation = decide.translation
        else:
            self.translation = Translation(self.dynamics, None if self._remembers else decide)
        self.memo = self._new_memo()
        if rule.source is not None and rule.source.mdp.size <= ASKED_AHEAD:
            with suppress(InputError):  # This model need not make sense in all the states of another.
                self.memo(rule.source.mdp.lattice.mesh())

    @property
    def program(self) -> kernel.Instructions:
        return self.translation.program

    def _new_memo(self) -> Memo:
        return Memo(self._per_visit, len(self.dynamics.variables), len(self.dynamics.decisions))

    def _per_visit(self, points: Coordinates) -> Decisions:
        """A rule gives shares of time. To get its share, an action that is soon over is drawn more often."""
        found: Decisions = self._rule.system.decide(self._rule, points)
        if self.dynamics.time == "discrete" or not found.randomises:
            return found
        mixed, chances = np.flatnonzero(found.shares[1]), found.shares.copy()
        for actions, chance in zip(found.actions, chances, strict=True):
            moves = self.dynamics.moves(as_batch(points)[:, mixed], actions[:, mixed])
            paces = np.bincount(moves.pairs, moves.rates, len(mixed)) + self.dynamics.criterion.discount
            chance[mixed] *= np.where(paces > 0, paces, 1.0)
        return Decisions(found.actions, chances / chances.sum(axis=0))

    def reset(
        self,
        seeds: np.random.SeedSequence,
        count: int,
        starts: Batch | None = None,
        levels: Floats | None = None,
    ) -> None:
        """Call this first. Each replication's runs begin in its own column of `starts`, or at the start.

        For each row of `levels` there are `count` replications, on the same random numbers.
        """
        cells = np.tile(self.translation.cells, (count, 1))
        cells[:, self.program.start : self.program.state] = (
            self.dynamics.start if starts is None else starts
        ).T
        streams = np.zeros((count, self.translation.streams + 2), dtype=np.uint64)
        streams[:, -1] = seeds.generate_state(count, np.uint64)
        self.cells, self._streams = cells, streams
        if levels is not None:
            self.cells, self._streams = np.tile(cells, (len(levels), 1)), np.tile(streams, (len(levels), 1))
            self.cells[:, list(self.translation.levels.values())] = levels.repeat(count, axis=0)

    @property
    def states(self) -> Batch:
        return self.cells[:, self.program.state : self.program.action].T.astype(np.int32)

    @property
    def totals(self) -> Floats:
        """Replications by parts: what has been paid, discounted to the start of each run."""
        return self.cells[:, self.program.totals : self.program.flows]

    @property
    def steps(self) -> float:
        """The decisions taken so far, in all replications."""
        return float(self.cells[:, kernel.STEPS].sum())

    def costs(self, totals: Floats) -> Floats:
        """Costs less rewards, from a last axis of parts."""
        weights = self.dynamics.weights
        places = [self.dynamics.measure_names.index(name) for name in weights]
        return totals[..., places] @ np.array(list(weights.values()), dtype=float)

    def advance(self, end: float, runs: int, steps: int, may_fail: bool = False) -> Ints:
        """Take each replication on for at most some steps. Returns why each one stopped."""
        stops = np.empty(len(self.cells), dtype=np.int64)
        room = np.empty((len(self.dynamics.variables), 1), dtype=np.int32), np.empty(1, dtype=np.int32)
        decisions = self.memo.decisions.actions, self.memo.decisions.shares
        known = kernel.Known(self._remembers, *self.memo.states.table, *decisions, *room)

        def work(first: int, last: int) -> None:
            own = self.cells[first:last], self._streams[first:last]
            kernel.advance(self.program, known, *own, float(end), runs, steps, stops[first:last])

        # The memo has room for one thread to work in.
        in_blocks(work, len(stops), 0 if self._remembers else steps)
        if (stops == FAILED).any() and not may_fail:
            self._diagnose(int(np.argmax(stops == FAILED)))
        if (stops == kernel.UNKNOWN).any():
            if self.memo.states.count > MEMO_LIMIT:
                self.memo = self._new_memo()
            self.memo(tuple(self.states[:, stops == kernel.UNKNOWN]))
        return stops

    def bursts(self, end: float, runs: int = 1) -> Iterator[None]:
        """Go on until each last run has ended or reached the time `end`. Yields now and then."""
        while (self.advance(end, runs, BURST) != kernel.DONE).any():
            progress.checkpoint()
            yield

    def _diagnose(self, replication: int) -> NoReturn:
        """The kernel knows only that something failed. The builder says what, and why."""
        dynamics, cells, state = self.dynamics, self.cells[replication], self.states[:, [replication]]
        action = cells[self.program.action : self.program.totals, None].astype(np.int32)
        if not dynamics.deciding(state)[0]:
            action[:] = NO_ACTION
        else:
            self._rule.system.decide(self._rule, tuple(state))
        if isinstance(dynamics, PeriodDynamics) and cells[kernel.PHASE] == kernel.WAITING:
            self._diagnose_draws(dynamics, dynamics.values(state, action), cells)
        dynamics.moves(state, action)
        for name in dynamics.parts:
            dynamics.measure(name, state, action)
        where = dynamics.situation(dynamics.values(state, action), 0)
        raise SolveError(f"The simulation failed {where}, but the model seems sound there. Please report it.")

    def _diagnose_draws(self, dynamics: PeriodDynamics, known: Values, cells: Floats) -> None:
        """Use the outcomes that were drawn: they may lie in a tail, or among too many to list."""
        for draw, cell in self.translation.draws.items():
            if np.isnan(cells[cell]) or not draw.is_valid([known[at] for at in draw.arguments])[0]:
                dynamics.drawn([draw], known)
            known = Values(1, {**known.given, draw.node: cells[[cell]]})
        for k, expression in dynamics.update.items():
            dynamics.stored(dynamics.variables[k], expression, known)
        for part in dynamics.parts.values():
            if part.source.key not in TERMINAL:
                dynamics.finite(part, known)

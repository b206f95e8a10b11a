"""Independent runs side by side. They wait for a rule together, so it is asked about states in batches."""

from collections.abc import Iterator
from typing import NoReturn

import numpy as np

from lpmdp import progress
from lpmdp.errors import SolveError
from lpmdp.language.dynamics import DeclaredDynamics
from lpmdp.language.nodes import Values
from lpmdp.language.periods import TERMINAL, PeriodDynamics
from lpmdp.mdp.dynamics import NO_ACTION
from lpmdp.mdp.states import Batch, Floats, Ints
from lpmdp.simulation import kernel
from lpmdp.simulation.interpreter import FAILED
from lpmdp.simulation.memo import Memo
from lpmdp.simulation.program import Translation
from lpmdp.systems.declared.rules import DeclaredRule

BURST = 5000
"""The steps of a lane between two returns from the kernel, which cannot be interrupted."""


class Lanes:
    """Runs of one rule in one model."""

    def __init__(self, rule: DeclaredRule) -> None:
        dynamics: DeclaredDynamics = rule.system.dynamics
        self.dynamics, self._rule = dynamics, rule
        self._translation = (
            Translation(dynamics, rule.name, rule.levels) if rule.is_named else Translation(dynamics)
        )
        self.program = self._translation.program
        self.memo = Memo(dynamics, None if rule.is_named else rule)

    def reset(self, seeds: np.random.SeedSequence, count: int) -> None:
        """Call this first."""
        self.cells = np.tile(self._translation.cells, (count, 1))
        self._streams = np.zeros((count, self._translation.streams + 2), dtype=np.uint64)
        self._streams[:, -1] = seeds.generate_state(count, np.uint64)

    @property
    def states(self) -> Batch:
        return self.cells[:, self.program.state : self.program.action].T.astype(np.int32)

    @property
    def totals(self) -> Floats:
        """Lanes by parts: what has been paid, discounted to the start of each run."""
        return self.cells[:, self.program.totals : self.program.flows]

    @property
    def steps(self) -> float:
        """The decisions taken so far, in all lanes."""
        return float(self.cells[:, kernel.STEPS].sum())

    def costs(self, totals: Floats) -> Floats:
        """Costs less rewards, from a last axis of parts."""
        weights = self.dynamics.weights
        places = [self.dynamics.measure_names.index(name) for name in weights]
        return totals[..., places] @ np.array(list(weights.values()), dtype=float)

    def advance(self, end: float, runs: int, steps: int) -> Ints:
        """Take each lane on for at most some steps. Returns why each one stopped."""
        stops = np.empty(len(self.cells), dtype=np.int64)
        known = self.memo.known()
        kernel.advance(self.program, known, self.cells, self._streams, float(end), runs, steps, stops)
        if (stops == FAILED).any():
            self._diagnose(int(np.argmax(stops == FAILED)))
        if (stops == kernel.UNKNOWN).any():
            self.memo.learn(self.states[:, stops == kernel.UNKNOWN])
        return stops

    def bursts(self, end: float, runs: int = 1) -> Iterator[None]:
        """Go on until each lane's last run has ended or reached the time `end`. Yields now and then."""
        while (self.advance(end, runs, BURST) != kernel.DONE).any():
            progress.checkpoint()
            yield

    def _diagnose(self, lane: int) -> NoReturn:
        """The kernel knows only that something failed. The builder says what, and why."""
        dynamics, cells, state = self.dynamics, self.cells[lane], self.states[:, [lane]]
        action = cells[self.program.action : self.program.totals, None].astype(np.int32)
        if not dynamics.deciding(state)[0]:
            action[:] = NO_ACTION
        elif self._rule.is_named:
            self._rule.decide(state)
        else:
            dynamics.decided("given", lambda _: action, state)
        if isinstance(dynamics, PeriodDynamics) and cells[kernel.PHASE] == kernel.WAITING:
            self._diagnose_draws(dynamics, dynamics.values(state, action), cells)
        dynamics.moves(state, action)
        for name in dynamics.parts:
            dynamics.measure(name, state, action)
        where = dynamics.situation(dynamics.values(state, action), 0)
        raise SolveError(f"The simulation failed {where}, but the model seems sound there. Please report it.")

    def _diagnose_draws(self, dynamics: PeriodDynamics, known: Values, cells: Floats) -> None:
        """Use the outcomes that were drawn: they may lie in a tail, or among too many to list."""
        for draw, cell in self._translation.draws.items():
            if np.isnan(cells[cell]) or not draw.is_valid([known[at] for at in draw.arguments])[0]:
                dynamics.drawn([draw], known)
            known = Values(1, {**known.given, draw.node: cells[[cell]]})
        for k, expression in dynamics.update.items():
            dynamics.stored(dynamics.variables[k], expression, known)
        for part in dynamics.parts.values():
            if part.source.key not in TERMINAL:
                dynamics.finite(part, known)

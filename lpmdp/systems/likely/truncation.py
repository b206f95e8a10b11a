"""The truncation of any dynamics: a set of states that grows until its edge no longer matters."""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from math import inf
from typing import Any

import numpy as np

from lpmdp import progress
from lpmdp.errors import ConvergenceError, InfeasibleError, InputError
from lpmdp.mdp.bellman import Potential, allowed_width
from lpmdp.mdp.dynamics import Dynamics
from lpmdp.mdp.model import FiniteMDP, Hints
from lpmdp.mdp.policy import least
from lpmdp.mdp.solution import FiniteEvaluation, ran_out
from lpmdp.mdp.states import Batch, Floats, Mask
from lpmdp.systems.likely.audit import Audit
from lpmdp.systems.likely.edge import Edge
from lpmdp.systems.likely.expansion import Expansion, expand
from lpmdp.systems.likely.first import WHOLE, every_point, first_states, volume
from lpmdp.systems.likely.growth import additions, widened
from lpmdp.systems.likely.prices import Quadratic
from lpmdp.systems.likely.stability import Round, require_stable
from lpmdp.systems.truncation import Goal, SystemT, Truncation

GROWTH = 3
"""A round adds at most this many times the states that it has."""
REDUCTION = 1e4
"""A round aims to divide the error by at most this, since it cannot see further."""
HOPE = 0.05
"""How keenly growth follows an action that the policy does not take."""
ROUNDS, STALLS = 100, 3
FEASIBLE_WITHIN = 30_000
"""Constraints that cannot be met on this many states around the start are called infeasible."""
SMALLER = "Narrow the ranges of the variables or the decisions, or simulate a rule."


@dataclass(frozen=True, eq=False, kw_only=True)
class Listed(Truncation[SystemT]):
    """States that no move leaves."""

    expansion: Expansion

    def error(self, evaluation: FiniteEvaluation) -> float:
        """What the tails that were cut off the model's laws could add."""
        if not (cut := self.expansion.dynamics.cut):
            return 0.0
        values = evaluation.values[np.isfinite(evaluation.values)]
        periods = evaluation.occupation.sum() * self.mdp.criterion.span
        return float(cut * periods * (np.ptp(values) + np.abs(self.mdp.cost).max())) if len(values) else inf

    def trusted(self, evaluation: FiniteEvaluation) -> Mask:
        """The states whose action the truncation has not decided."""
        return np.ones(self.mdp.size, dtype=bool)

    def accurate(self, evaluation: FiniteEvaluation) -> Mask:
        """The states whose value is that of the system."""
        return np.ones(self.mdp.size, dtype=bool)


def truncate(system: Any, dynamics: Dynamics, goal: Goal) -> Listed[Any]:
    """The first truncation of a system with these dynamics."""
    if volume(dynamics) <= WHOLE and (whole := with_every_point(system, dynamics, goal)):
        return whole
    return on_states(system, dynamics, goal, first_states(dynamics, SMALLER))


def with_every_point(system: Any, dynamics: Dynamics, goal: Goal) -> Listed[Any] | None:
    """Where each state has a value of its own, users want those too that the start does not lead to."""
    if not dynamics.criterion.has_gain:
        with suppress(InputError):  # A model need not make sense in such states.
            return on_states(system, dynamics, goal, every_point(dynamics))
    return None


def on_states(
    system: Any,
    dynamics: Dynamics,
    goal: Goal,
    points: Batch,
    values: Quadratic | None = None,
    remedy: str = SMALLER,
) -> Listed[Any]:
    expansion, moves = expand(dynamics, points, remedy)
    if not expansion.outside.size:
        return Listed(system, expansion.mdp(moves), goal, expansion=expansion)
    edge = Edge.of(expansion, moves, values)
    return LikelyStates(system, edge.mdp, goal, is_final=False, expansion=expansion, edge=edge)


@dataclass(frozen=True, eq=False, kw_only=True)
class LikelyStates(Listed[SystemT]):
    edge: Edge
    rounds: tuple[Round, ...] = ()
    """The earlier ones."""
    caution: float = 1.0
    """By how much estimates are raised, since an earlier one fell short."""
    stalls: int = 0
    _audits: dict[Potential, Audit] = field(default_factory=dict)

    @property
    def status(self) -> str:
        return f"round {len(self.rounds) + 1}, so far {self._so_far(self.rounds[-1])}" if self.rounds else ""

    def _so_far(self, last: Round) -> str:
        return f"{self.mdp.objective} {self.mdp.sign * last.cost:.10g} +- {self.caution * last.error:.1g}"

    def audit(self, evaluation: FiniteEvaluation) -> Audit:
        if evaluation.potential not in self._audits:
            self._audits[evaluation.potential] = Audit(self.edge, evaluation, self.goal.optimises)
        return self._audits[evaluation.potential]

    def error(self, evaluation: FiniteEvaluation) -> float:
        if ran_out(evaluation):
            return inf
        if not np.isfinite(evaluation.cost):
            return 0.0
        try:
            return self.caution * self.audit(evaluation).error + super().error(evaluation)
        except ConvergenceError:
            if progress.out_of_time():
                return inf
            raise

    def trusted(self, evaluation: FiniteEvaluation) -> Mask:
        return self.audit(evaluation).trusted

    def accurate(self, evaluation: FiniteEvaluation) -> Mask:
        return np.abs(self.audit(evaluation).exposure.values) <= 1e-5 * np.abs(evaluation.values)

    def after(self, evaluation: FiniteEvaluation) -> Listed[SystemT]:
        if not np.isfinite(evaluation.cost):
            return self.settled(evaluation)
        audit, tolerance = self.audit(evaluation), self.goal.tolerance
        rounds = (*self.rounds, Round.of(audit))
        surprise = _surprise(
            rounds, allowed_width(evaluation.policy, evaluation.cost, self.goal.fine_tolerance)
        )
        caution = min(2 * surprise, 100.0) if surprise > 1 else max(self.caution / 2, 1.0)
        allowed = allowed_width(evaluation.policy, evaluation.cost, tolerance) / 2 / caution
        # Guessed prices settle nothing that is at all close.
        excess = max(audit.error / (allowed or 1e-300), audit.leaving / tolerance) * (
            1 if self.edge.values else 1e4
        )
        if excess <= 1 and surprise <= 1:
            return replace(self, caution=caution).settled(evaluation)
        require_stable(audit, rounds)
        remedy = (
            f"On {self.mdp.size:,} states the estimate is {self._so_far(rounds[-1])}. Raise the tolerance to "
            f"{min(2 * excess * tolerance, 0.5):.0e}, or simulate a rule."
        )
        if len(rounds) >= ROUNDS:
            raise ConvergenceError(f"The states did not settle in {ROUNDS} rounds. {remedy}")
        larger = self._grown(audit, self._next_states(audit, rounds, max(excess, 1.0), remedy), remedy)
        return self._passed_on(larger, rounds=rounds, caution=caution)

    def _next_states(self, audit: Audit, rounds: tuple[Round, ...], excess: float, remedy: str) -> Batch:
        size, now, before = self.mdp.size, rounds[-1], rounds[-2] if self.rounds else None
        # The policy wants to go where the edge keeps it from going, and the last round did not change that.
        is_blocked = before is not None and now.missed > max(before.missed / 10, now.paid)
        most, hope = (size // 2 + 300, 1.0) if is_blocked else (GROWTH * size, HOPE)
        added = additions(audit, min(3 * excess, REDUCTION), size // 20, most, hope)
        points = np.hstack([self.expansion.points, added])
        if before is not None and now.paid > max(abs(now.cost) / 20, before.paid / 3):
            # The edge decides where the mass lies. Following it would leave pockets for the optimiser to use.
            return widened(self.expansion.dynamics, points, max(3 * size, points.shape[1] * 3 // 2), remedy)
        return points

    def _grown(self, audit: Audit, points: Batch, remedy: str) -> Listed[SystemT]:
        values = audit.evaluation.priced.values
        fitted = Quadratic.fitted(self.expansion.points, values, audit.time)
        larger = on_states(self.system, self.expansion.dynamics, self.goal, points, fitted, remedy)
        return replace(larger, mdp=_with_first_guess(larger, audit, values, fitted))

    def after_infeasible(self, error: InfeasibleError) -> Listed[SystemT]:
        """The constraints may need states that no policy so far had a reason to visit."""
        if self.mdp.size >= FEASIBLE_WITHIN:
            raise InfeasibleError(f"On {self.mdp.size:,} states, the most tried: {error}") from None
        return self._widened(self.stalls)

    def after_stall(self, error: ConvergenceError) -> Listed[SystemT]:
        """A thin part of the set may be left too rarely for floating point. Widening cures that."""
        if self.stalls >= STALLS:
            raise error
        return self._widened(self.stalls + 1)

    def _widened(self, stalls: int) -> Listed[SystemT]:
        dynamics = self.expansion.dynamics
        points = widened(dynamics, self.expansion.points, 3 * self.mdp.size, SMALLER)
        larger = on_states(self.system, dynamics, self.goal, points, self.edge.values)
        return self._passed_on(larger, rounds=self.rounds, stalls=stalls)

    def _passed_on(self, larger: Listed[SystemT], **history: Any) -> Listed[SystemT]:
        if not isinstance(larger, LikelyStates):
            return larger
        return replace(larger, **{"caution": self.caution, "stalls": self.stalls, **history})


def _surprise(rounds: tuple[Round, ...], noise: float) -> float:
    """How far the cost has just moved, over how far the two estimates allowed."""
    if len(rounds) < 3:
        return 0.0
    before, now = rounds[-2:]
    return abs(now.cost - before.cost) / ((before.error + now.error + 2 * noise) or 1e-300)


def _with_first_guess(larger: Listed[Any], audit: Audit, values: Floats, fitted: Quadratic) -> FiniteMDP:
    """The larger MDP, with the last policy and values carried over to it."""
    old, new = audit.edge.expansion, larger.expansion
    sources = old.states.locate(tuple(new.points))
    added = np.flatnonzero(sources < 0)
    sources[added] = audit.edge.nearest(new.points[:, added])
    guess = values[sources]
    guess[added] += fitted(new.points[:, added]) - fitted(old.points[:, sources[added]])
    # The old actions near the edge were the edge's doing, so each state takes what is best for these values.
    mdp = larger.mdp
    known = np.nan_to_num(guess, posinf=1e100)
    actions = mdp.actions[least(mdp, mdp.cost + mdp.rates @ known - mdp.outflow * known[mdp.owners])]
    (busiest,) = new.states.locate(tuple(old.points[:, [np.argmax(audit.time)]]))
    # A queue that drains steadily costs half of its present cost rate, on average, until it is back.
    rates = np.abs(np.minimum.reduceat(new.cost, mdp.offsets[:-1])) + abs(audit.evaluation.cost) + 1e-300
    horizon = float(np.mean(2 * np.abs(known - known[busiest]) / rates))
    return replace(mdp, hints=Hints(int(busiest), horizon if np.isfinite(horizon) else None, actions, guess))

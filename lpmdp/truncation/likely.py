"""The truncation of any dynamics: a set of states that grows until its edge no longer matters."""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from math import inf
from typing import Any

import numpy as np

from lpmdp.errors import ConvergenceError, InfeasibleError, InputError, UnstableError
from lpmdp.mdp.bellman import Potential, allowed_width
from lpmdp.mdp.dynamics import Dynamics
from lpmdp.mdp.solution import FiniteEvaluation, FiniteSolution, ran_out
from lpmdp.mdp.states import Batch, Mask
from lpmdp.truncation.audit import Audit
from lpmdp.truncation.base import Goal, SystemT, Truncation
from lpmdp.truncation.edge import Edge
from lpmdp.truncation.expansion import Expansion, expand
from lpmdp.truncation.first import every_point, first_states, is_small
from lpmdp.truncation.growth import next_states, widened
from lpmdp.truncation.guess import with_first_guess
from lpmdp.truncation.prices import Pricing
from lpmdp.truncation.stability import Round, require_stable

DETERRENT = 10.0
ROUNDS, STALLS = 100, 2
FEASIBLE_WITHIN = 8000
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
    if is_small(dynamics) and (whole := with_every_point(system, dynamics, goal)):
        return whole
    return on_states(system, dynamics, goal, first_states(dynamics, SMALLER))


def with_every_point(system: Any, dynamics: Dynamics, goal: Goal) -> Listed[Any] | None:
    """Where each state has a value of its own, users want those too that the start does not lead to.

    Total cost is left out: a cycle that cannot be reached must not make it undefined.
    """
    if dynamics.criterion.discount or dynamics.criterion.stages:
        with suppress(InputError):  # A model need not make sense in such states.
            return on_states(system, dynamics, goal, every_point(dynamics))
    return None


def on_states(
    system: Any,
    dynamics: Dynamics,
    goal: Goal,
    points: Batch,
    pricing: Pricing | None = None,
    remedy: str = SMALLER,
) -> Listed[Any]:
    expansion, moves = expand(dynamics, points, remedy)
    if not expansion.outside.size:
        return Listed(system, expansion.mdp(moves), goal, expansion=expansion)
    edge = Edge.of(expansion, moves, pricing)
    return LikelyStates(system, edge.mdp, goal, is_final=False, expansion=expansion, edge=edge)


@dataclass(frozen=True, eq=False, kw_only=True)
class LikelyStates(Listed[SystemT]):
    edge: Edge
    rounds: tuple[Round, ...] = ()
    """The earlier ones."""
    caution: float = 1.0
    """By how much estimates are raised, since an earlier one fell short."""
    stalls: int = 0
    hope: float = 0.0
    """What the optimum was seen to gain when nothing was charged at the edge."""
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
        if ran_out(evaluation) or not (self.is_final or self.edge.pricing):
            return inf
        if not np.isfinite(evaluation.cost):
            return 0.0
        return max(self.caution * self.audit(evaluation).error, self.hope) + super().error(evaluation)

    def trusted(self, evaluation: FiniteEvaluation) -> Mask:
        return self.audit(evaluation).trusted

    def accurate(self, evaluation: FiniteEvaluation) -> Mask:
        return np.abs(self.audit(evaluation).exposure.values) <= 1e-5 * np.abs(evaluation.values)

    def after(self, evaluation: FiniteEvaluation) -> Listed[SystemT]:
        if not np.isfinite(evaluation.cost):
            return self.settled(evaluation)
        audit, tolerance = self.audit(evaluation), self.goal.tolerance
        rounds = (*self.rounds, Round.of(audit))
        noise = allowed_width(evaluation.policy, evaluation.cost, self.goal.fine_tolerance)
        surprise = _surprise(rounds, noise)
        caution = min(2 * surprise, 100.0) if surprise > 1 else max(self.caution / 2, 1.0)
        excess = max(2 * caution * audit.error / self.allowed(evaluation), audit.leaving / tolerance)
        if self.edge.pricing is None:
            excess *= 1e4  # Guessed prices settle nothing that is at all close.
        cautious = replace(self, caution=caution)
        if excess > 1 or surprise > 1:
            require_stable(audit, rounds)
            return cautious.grown(audit, audit, rounds, max(excess, 1.0))
        if self.edge.pricing or not isinstance(evaluation, FiniteSolution):
            return cautious.settled(evaluation)
        mdp = replace(self.mdp, cost=self.expansion.cost)
        return _Hopeful(
            self.system, mdp, self.goal, False, expansion=self.expansion, states=cautious, answer=evaluation
        )

    def allowed(self, evaluation: FiniteEvaluation) -> float:
        """The absolute error that the tolerance allows."""
        return allowed_width(evaluation.policy, evaluation.cost, self.goal.tolerance) or 1e-300

    def grown(self, audit: Audit, guide: Audit, rounds: tuple[Round, ...], excess: float) -> Listed[SystemT]:
        """The next truncation, with prices from `audit` and new states from `guide`."""
        remedy = (
            f"On {self.mdp.size:,} states the estimate is {self._so_far(rounds[-1])}. Raise the tolerance to "
            f"{min(2 * excess * self.goal.tolerance, 0.5):.0e}, or simulate a rule."
        )
        if len(rounds) >= ROUNDS:
            raise ConvergenceError(f"The states did not settle in {ROUNDS} rounds. {remedy}")
        points = next_states(guide, rounds, excess, remedy)
        # A fit to values that the edge has shaped can make it pay to sit at the edge. This rules that out.
        rate = abs(rounds[-1].cost) / (audit.time.sum() or 1.0)
        pricing = Pricing(audit.fitted, DETERRENT * rate if rounds[-1].is_lost else 0.0)
        larger = on_states(self.system, self.expansion.dynamics, self.goal, points, pricing, remedy)
        larger = replace(larger, mdp=with_first_guess(larger.mdp, larger.expansion, audit))
        return self._passed_on(larger, rounds=rounds)

    def after_infeasible(self, error: InfeasibleError) -> Listed[SystemT]:
        """The constraints may need states that no policy so far had a reason to visit."""
        if self.mdp.size >= FEASIBLE_WITHIN:
            raise InfeasibleError(f"On {self.mdp.size:,} states, the most tried: {error}") from None
        return self._widened(self.stalls)

    def after_stall(self, error: ConvergenceError) -> Listed[SystemT]:
        """A thin part of the set may be left too rarely for floating point. Widening cures that."""
        is_lost = bool(self.rounds) and self.rounds[-1].is_lost
        if self.stalls < STALLS and not (is_lost and self.mdp.size > 10_000):
            return self._widened(self.stalls + 1)
        if self.mdp.criterion.ends:
            raise UnstableError(
                f"On {self.mdp.size:,} states the time to the end is too long to compute, so the total "
                "appears to be infinite: the process drifts away from its end. Check the rates, and until."
            ) from None
        if is_lost and self.mdp.criterion.has_gain:
            raise UnstableError(
                f"The system is unstable, or too close to it to be solved: on {self.rounds[-1].states:,} "
                f"states there is only the estimate {self._so_far(self.rounds[-1])}, and more are beyond "
                "floating point. Add capacity, lower the demand, or discount the costs."
            ) from None
        raise error

    def _widened(self, stalls: int) -> Listed[SystemT]:
        dynamics = self.expansion.dynamics
        points = widened(dynamics, self.expansion.points, 3 * self.mdp.size, SMALLER)
        larger = on_states(self.system, dynamics, self.goal, points, self.edge.pricing)
        return self._passed_on(larger, rounds=self.rounds, stalls=stalls)

    def _passed_on(self, larger: Listed[SystemT], **history: Any) -> Listed[SystemT]:
        if not isinstance(larger, LikelyStates):
            return larger
        return replace(larger, **{"caution": self.caution, "stalls": self.stalls, **history})


@dataclass(frozen=True, eq=False, kw_only=True)
class _Hopeful(Listed[SystemT]):
    """A second solve of a first set that seems enough, with nothing charged at the edge.

    Guessed prices can be so high that they hide a better policy, further away than the audit looks.
    """

    states: LikelyStates[SystemT]
    answer: FiniteSolution

    def error(self, evaluation: FiniteEvaluation) -> float:
        return inf

    def after(self, evaluation: FiniteEvaluation) -> Listed[SystemT]:
        assert isinstance(evaluation, FiniteSolution)
        states, audit = self.states, self.states.audit(self.answer)
        gain = max(self.answer.bounds[0] - evaluation.bounds[1], 0.0)
        excess = 2 * gain / states.allowed(self.answer)
        if excess <= 1:
            return replace(states, hope=gain).settled(self.answer)
        rounds = (*states.rounds, replace(Round.of(audit), missed=gain))
        return states.grown(audit, Audit(states.edge, evaluation, optimises=True), rounds, excess)

    def after_stall(self, error: ConvergenceError) -> Listed[SystemT]:
        return self.states.after_stall(error)


def _surprise(rounds: tuple[Round, ...], noise: float) -> float:
    """How far the cost has just moved, over how far the two estimates allowed."""
    if len(rounds) < 3:
        return 0.0
    before, now = rounds[-2:]
    return abs(now.cost - before.cost) / ((before.error + now.error + 2 * noise) or 1e-300)

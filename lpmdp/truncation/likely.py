"""The truncation of any dynamics: a set of states that grows until its edge no longer matters."""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from math import inf
from typing import Any

import numpy as np

from lpmdp.errors import ConvergenceError, InfeasibleError, InputError
from lpmdp.mdp.bellman import Potential, allowed_width
from lpmdp.mdp.dynamics import Dynamics
from lpmdp.mdp.solution import FiniteEvaluation, FiniteSolution, ran_out
from lpmdp.mdp.states import Floats, Mask, Region
from lpmdp.truncation.audit import Audit
from lpmdp.truncation.base import Goal, SystemT, Truncation
from lpmdp.truncation.edge import Edge
from lpmdp.truncation.expansion import Built, Expansion, expand
from lpmdp.truncation.filling import enlarged, filled, stretched
from lpmdp.truncation.first import every_point, first_states, is_small
from lpmdp.truncation.growth import next_states, widened
from lpmdp.truncation.guess import with_first_guess
from lpmdp.truncation.places import Place, Survey, Whole, changes_beyond
from lpmdp.truncation.prices import Polynomial
from lpmdp.truncation.rounds import Round, falls_too_slowly, require_not_unstable, unsettled

ROUNDS, MANY = 100, 400_000
"""The most rounds, and the most states for a process that keeps going to the edge. Ten times as many if it is
proved to be stable. They decide only when to give up."""
FAR = 30_000
"""A rule is given up sooner, at this distance: tuning and training meet many that drift away."""
GUESSED = 1e4
"""Guessed prices may be far too low in heavy traffic, so an estimate from them must be this much smaller."""
PLACE_EFFORT = 3.0
"""A box may be this many times larger than usual, since the alternative is an answer with no estimate."""
LOST_EFFORT = 30.0
"""The same in factors, while the answer is too poor to say which states matter: a minute or so."""
REFINING = 0.4
"""Once it is not, a box grows by this share. Doubling several sides would overshoot by far."""
FEASIBLE_WITHIN = 8000
"""Constraints that cannot be met on so many states are infeasible, unless the model changes beyond them."""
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
        largest = max(self.mdp.cost.max(), -self.mdp.cost.min())
        return float(cut * periods * (np.ptp(values) + largest)) if len(values) else inf

    def trusted(self, evaluation: FiniteEvaluation) -> Mask:
        """The states whose action the truncation has not decided."""
        return np.ones(self.mdp.size, dtype=bool)

    def shortfall(self) -> str | None:
        """Why the tolerance is not met, if it is not."""
        return None

    def accurate(self, evaluation: FiniteEvaluation) -> Mask:
        """The states whose value is that of the system."""
        return np.ones(self.mdp.size, dtype=bool)

    def value_errors(self, evaluation: FiniteEvaluation) -> Floats:
        """The estimated effect of the truncation on the value of each `accurate` state."""
        return np.zeros(self.mdp.size)


def truncate(system: Any, dynamics: Dynamics, whole: Whole, goal: Goal) -> Listed[Any]:
    """The first truncation of a system with these dynamics."""
    if is_small(dynamics) and (every := with_every_point(system, dynamics, whole, goal)):
        return every
    return on_states(
        system, whole, goal, expand(dynamics, first_states(dynamics, SMALLER, goal.method), SMALLER)
    )


def with_every_point(system: Any, dynamics: Dynamics, whole: Whole, goal: Goal) -> Listed[Any] | None:
    """Where each state has a value of its own, users want those too that the start does not lead to.

    Total cost is left out: a cycle that cannot be reached must not make it undefined.
    """
    if dynamics.criterion.discount or dynamics.criterion.stages:
        with suppress(InputError):  # A model need not make sense in such states.
            return on_states(system, whole, goal, expand(dynamics, every_point(dynamics), SMALLER))
    return None


def on_states(
    system: Any, whole: Whole, goal: Goal, built: Built, pricing: Polynomial | None = None
) -> Listed[Any]:
    expansion, moves = built
    if not expansion.outside.size:
        return Listed(system, expansion.mdp(moves), goal, expansion=expansion)
    edge = Edge.of(expansion, moves, pricing)
    return LikelyStates(system, edge.mdp, goal, is_final=False, expansion=expansion, edge=edge, whole=whole)


@dataclass(frozen=True, eq=False, kw_only=True)
class LikelyStates(Listed[SystemT]):
    edge: Edge
    whole: Whole
    rounds: tuple[Round, ...] = ()
    """The earlier ones."""
    searched: Region | None = None
    """The last box that was filled."""
    uncharged_gain: float = 0.0
    """What the optimum was seen to gain when nothing was charged at the edge."""
    is_short: bool = False
    """Whether the tolerance was given up, since no set that fits in memory would meet it."""
    unreached: Place | None = None
    """A place that could change the answer, and is too far away to solve."""
    fallback: "LikelyStates[SystemT] | None" = None
    """The answer before a place was sought, for when floating point cannot hold both."""
    _audits: dict[Potential, Audit] = field(default_factory=dict)

    @property
    def status(self) -> str:
        return f"round {len(self.rounds) + 1}, so far {self._so_far(self.rounds[-1])}" if self.rounds else ""

    def _so_far(self, last: Round) -> str:
        return f"{self.mdp.objective} {self.mdp.sign * last.cost:.10g} +- {last.error:.1g}"

    def audit(self, evaluation: FiniteEvaluation) -> Audit:
        if evaluation.potential not in self._audits:
            self._audits[evaluation.potential] = Audit(self.edge, evaluation, self.goal.optimises)
        return self._audits[evaluation.potential]

    def error(self, evaluation: FiniteEvaluation) -> float:
        if ran_out(evaluation) or self.unreached or not (self.is_final or self.edge.pricing):
            return inf
        if not np.isfinite(evaluation.cost):
            return 0.0
        return max(self.audit(evaluation).error, self.uncharged_gain) + super().error(evaluation)

    def shortfall(self) -> str | None:
        if self.unreached:
            return (
                f"the solved states do not reach the place {self.unreached.said(self.expansion.dynamics)}. "
                "That could change the answer by any amount. Bound that variable, or count it in larger "
                "units."
            )
        slow = (
            "the tail is so heavy that more states hardly help. Go by the error estimate, or raise the "
            "tolerance."
        )
        return slow if self.is_short else None

    def trusted(self, evaluation: FiniteEvaluation) -> Mask:
        return self.audit(evaluation).trusted & (self.unreached is None)

    def accurate(self, evaluation: FiniteEvaluation) -> Mask:
        return np.abs(self.value_errors(evaluation)) <= 1e-5 * np.abs(evaluation.values)

    def value_errors(self, evaluation: FiniteEvaluation) -> Floats:
        return self.audit(evaluation).exposure.values

    def after(self, evaluation: FiniteEvaluation) -> Listed[SystemT]:
        if not np.isfinite(evaluation.cost):
            return self.settled(evaluation)
        audit = self.audit(evaluation)
        excess = max(audit.error / self.allowed(evaluation), audit.leaving / self.goal.tolerance)
        if self.edge.pricing is None:
            excess *= GUESSED
        if excess > 1:
            return self.grown(audit, audit, excess)
        following = self.surveyed(evaluation)
        is_settled = following.trial is evaluation and not following.shortfall()
        if is_settled and self.edge.pricing is None and self.goal.optimises:
            mdp = replace(self.mdp, cost=self.expansion.cost)
            return _Uncharged(
                self.system, mdp, self.goal, False, expansion=self.expansion, states=self, answer=evaluation
            )
        return following

    def allowed(self, evaluation: FiniteEvaluation) -> float:
        """The absolute error that the tolerance allows."""
        return allowed_width(evaluation.policy, evaluation.cost, self.goal.tolerance) or 1e-300

    def surveyed(self, evaluation: FiniteEvaluation) -> Listed[SystemT]:
        """This truncation as the final one, unless a place beyond it could change the answer."""
        audit, allowed = self.audit(evaluation), self.allowed(evaluation)
        constraints = self.system.constraints if self.goal.optimises else ()  # type: ignore[attr-defined]
        for place in Survey(audit, self.whole, constraints, self.searched).places(allowed):
            if place.strays:
                require_not_unstable(self.edge, self.whole, self.goal.optimises)
            without = replace(self, unreached=place, fallback=None).settled(evaluation)
            if inf not in map(abs, place.levels.values()):
                region = stretched(audit, self.searched, place.levels)
                if box := filled(self.edge, region, SMALLER, PLACE_EFFORT):
                    return replace(self, fallback=without)._on(box, audit, region, None)
            elif place.strays and self.whole.lyapunov:
                continue  # The variable comes back by way of the others.
            return without
        return self.settled(evaluation)

    def grown(self, audit: Audit, guide: Audit, excess: float) -> Listed[SystemT]:
        """The next truncation, with new states from `guide`. The estimate is `excess` times too large."""
        now, size = Round.of(audit), self.mdp.size
        reached = excess * self.goal.tolerance
        remedy = f"On {size:,} states the estimate is {self._so_far(now)}. " + (
            f"Raise the tolerance to {min(2 * reached, 0.5):.0e}, or simulate a rule."
            if reached <= 0.5
            else "Simulate a rule instead."
        )
        if len(self.rounds) > 1 and (now.is_lost or now.leaving > self.rounds[-1].leaving / 2 > 0):
            require_not_unstable(self.edge, self.whole, self.goal.optimises)
        is_far = size > MANY or (
            not self.goal.optimises and np.ptp(self.expansion.points, axis=1).max() > FAR
        )
        if now.is_lost and is_far and (size > 10 * MANY or not self.whole.lyapunov):
            raise unsettled(self.edge, [now], self.whole, self.goal.optimises, "no more were tried")
        if size > MANY and falls_too_slowly((*self.rounds, now)):
            return replace(self, is_short=True).surveyed(audit.evaluation)
        if len(self.rounds) >= ROUNDS:
            raise ConvergenceError(f"The states did not settle in {ROUNDS} rounds. {remedy}")
        return self._larger(audit, guide, excess, remedy)

    def _larger(self, audit: Audit, guide: Audit, excess: float, remedy: str) -> Listed[SystemT]:
        """By a box where states are cheap; else by following the policy; else by a box or all neighbours."""
        dynamics, now, size = self.expansion.dynamics, Round.of(audit), self.mdp.size
        region = enlarged(audit, self.searched, 1.0 if now.is_blind or not dynamics.has_factors else REFINING)
        if dynamics.has_factors:
            audit.release()
            box = filled(self.edge, region, remedy, LOST_EFFORT if now.is_blind else 1.0)
            if box and box[0].size > size:
                return self._on(box, audit, region, None if now.is_lost else audit.fitted)
        points, is_enough = next_states(guide, (*self.rounds, now), excess)
        pricing = None if now.is_lost and not is_enough else audit.fitted
        if is_enough:
            return self._on(expand(dynamics, points, remedy), audit, self.searched, pricing)
        if box := filled(self.edge, region, remedy):
            if not now.is_lost and (box[0].states.locate(tuple(points)) < 0).any():
                box = expand(dynamics, np.hstack([points, box[0].points]), remedy)
            if box[0].size > size or (now.is_lost and region != self.searched):
                return self._on(box, audit, region, pricing)
        points = widened(dynamics, points, max(2 * size, points.shape[1] * 3 // 2), remedy)
        return self._on(expand(dynamics, points, remedy), audit, self.searched, pricing)

    def _on(
        self, built: Built, audit: Audit, searched: Region | None, pricing: Polynomial | None
    ) -> Listed[SystemT]:
        larger = on_states(self.system, self.whole, self.goal, built, pricing)
        if pricing is not None:
            larger = replace(larger, mdp=with_first_guess(larger.mdp, larger.expansion, audit))
        return self._followed_by(larger, (*self.rounds, Round.of(audit)), searched)

    def _followed_by(
        self, larger: Listed[SystemT], rounds: tuple[Round, ...], searched: Region | None
    ) -> Listed[SystemT]:
        if not isinstance(larger, LikelyStates):
            return larger
        return replace(larger, rounds=rounds, searched=searched, fallback=self.fallback)

    def after_infeasible(self, error: InfeasibleError) -> Listed[SystemT]:
        """The constraints may need states that no policy so far had a reason to visit."""
        if self.mdp.size >= (MANY if changes_beyond(self.expansion, self.whole) else FEASIBLE_WITHIN):
            raise InfeasibleError(f"On {self.mdp.size:,} states, the most tried: {error}") from None
        dynamics = self.expansion.dynamics
        points = widened(dynamics, self.expansion.points, 3 * self.mdp.size, SMALLER)
        larger = on_states(
            self.system, self.whole, self.goal, expand(dynamics, points, SMALLER), self.edge.pricing
        )
        return self._followed_by(larger, self.rounds, self.searched)

    def after_stall(self, error: ConvergenceError) -> Listed[SystemT]:
        """A thin part of the set may be left too rarely for floating point. Filling its box cures that."""
        region = self.expansion.states.box
        box = None if region == self.searched else filled(self.edge, region, SMALLER)
        if box and box[0].size > self.mdp.size:
            larger = on_states(self.system, self.whole, self.goal, box)
            return self._followed_by(larger, self.rounds, region)
        require_not_unstable(self.edge, self.whole, self.goal.optimises)
        if self.fallback is not None:
            return self.fallback
        if self.mdp.criterion.ends or (self.rounds and self.rounds[-1].is_lost):
            raise unsettled(
                self.edge, self.rounds, self.whole, self.goal.optimises, "more are beyond floating point"
            ) from None
        raise error


@dataclass(frozen=True, eq=False, kw_only=True)
class _Uncharged(Listed[SystemT]):
    """A second solve of a set that seems enough, with nothing charged at the edge.

    Guessed prices can be so high that they hide a better policy, further away than the audit looks.
    """

    states: LikelyStates[SystemT]
    answer: FiniteEvaluation

    def error(self, evaluation: FiniteEvaluation) -> float:
        return inf

    def after(self, evaluation: FiniteEvaluation) -> Listed[SystemT]:
        assert isinstance(evaluation, FiniteSolution)
        states, gain = self.states, max(self.answer.cost - evaluation.bounds[1], 0.0)
        if (excess := 2 * gain / states.allowed(self.answer)) <= 1:
            return replace(states, uncharged_gain=gain).settled(self.answer)
        return states.grown(states.audit(self.answer), Audit(states.edge, evaluation, optimises=True), excess)

    def after_stall(self, error: ConvergenceError) -> Listed[SystemT]:
        return self.states.grown(audit := self.states.audit(self.answer), audit, 1.0)

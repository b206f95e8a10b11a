"""How much the edge of a set of states may matter to an answer, and where.

A price at the edge may be wrong by its uncertainty, either way. That can change the cost in two ways:

- The policy pays the price. The mean of the uncertainty measures that.
- Another action would be better at other prices. Each reduced cost is compared with the reduced cost of the
  same pair when the uncertainty is the cost, which is how far it can move. What it would gain counts too.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lpmdp.dp.evaluation import occupation, side_evaluation
from lpmdp.mdp.policy import Policy, least
from lpmdp.mdp.solution import FiniteEvaluation
from lpmdp.mdp.states import Floats, Ints, Mask
from lpmdp.mdp.transitions import minima
from lpmdp.truncation.edge import Edge
from lpmdp.truncation.prices import Polynomial

TRACED = 25
"""How many steps a promising action is followed, to find the part of the edge that it depends on."""
FOLLOWED = 150
"""The same for trust, which is worked out once. Fewer could miss a long way to the edge."""
SETTLED = 1e-3
"""They end sooner if one more step adds at most this share to what any state could save."""
SAFETY = 2.0
"""A price is 1.5 times the fitted rise, and the true rise may be 0. This factor is part of the estimate."""
MARGIN = 4.0
"""Near the edge the audit is rough, so trust asks for this many times the room. It changes no estimate."""
TIE = 1e-7
"""An action is trusted if no other could gain more than this share of the mean cost rate."""


@dataclass(frozen=True, eq=False)
class Audit:
    edge: Edge
    evaluation: FiniteEvaluation
    optimises: bool

    @cached_property
    def time(self) -> Floats:
        """The weight of each state's cost rate in the cost."""
        return self.evaluation.occupation * self.edge.mdp.criterion.span

    @cached_property
    def arrivals(self) -> Floats:
        """How often the policy would reach each point outside, under those weights."""
        return self.leaves(self.time)

    def leaves(self, time: Floats | Mask) -> Floats:
        """How often the policy reaches each point outside, given its time in each state."""
        used = self.evaluation.policy.selection
        return (np.repeat(time, np.diff(used.indptr)) * used.data) @ self.edge.exits[used.indices]

    @cached_property
    def steps(self) -> Ints:
        """From the state that stands for each point outside, to that point."""
        return self.edge.expansion.outside - self.edge.expansion.points[:, self.edge.redirects]

    @cached_property
    def leaving(self) -> float:
        """The share of the policy's moves that leave the set or, if the process ends, their number."""
        mdp = self.edge.mdp
        rates = self.evaluation.policy.per_state(mdp.pace) + mdp.criterion.discount
        leaving = float(self.arrivals.sum())
        moves = 1.0 if mdp.criterion.ends else float(self.time @ rates) + leaving
        return leaving / moves if leaving else 0.0

    @cached_property
    def fitted(self) -> Polynomial:
        """A smooth guess at this answer's values, beyond the set too."""
        return Polynomial.fitted(self.edge.expansion.points, self.evaluation.priced.values, self.time)

    @cached_property
    def uncertainties(self) -> Floats:
        """By how much the price of each point outside may be wrong.

        The answer gives two new opinions on it: the fit, and the slope of the values just inside the edge.
        """
        edge, values = self.edge, self.evaluation.priced.values
        outside, points = edge.expansion.outside, edge.expansion.points
        redirects = points[:, edge.redirects]
        inner = edge.nearest(2 * redirects - outside)
        outward, inward = (
            np.abs(outside - redirects).sum(axis=0),
            np.abs(redirects - points[:, inner]).sum(axis=0),
        )
        with np.errstate(all="ignore"):
            local = (values[edge.redirects] - values[inner]) * outward / inward
        opinions = (
            self.fitted(outside) - self.fitted(redirects),
            np.where(np.isfinite(local), local, edge.rises),
        )
        return SAFETY * (edge.uncertainties + np.abs(opinions - edge.rises).max(axis=0))

    @cached_property
    def _uncertain_cost(self) -> Floats:
        """In each state, the policy's rate of leaving the set, times the uncertainty."""
        return self.evaluation.policy.per_state(self.edge.exits @ self.uncertainties)

    @cached_property
    def exposure(self) -> FiniteEvaluation:
        """The policy's evaluation when the cost is the uncertainty that it pays, and what it may forgo.

        A policy can avoid the edge altogether and still suffer from it, so both must count.
        """
        return side_evaluation(self.evaluation, self._uncertain_cost + self._forgone)

    @cached_property
    def _forgone(self) -> Floats:
        """In each state, what an action could gain if only its own moves to the edge were cheaper."""
        mdp = self.edge.mdp
        if not self.optimises:
            return np.zeros(mdp.size)
        excesses = self.edge.exits @ self.edge.excesses
        best = np.maximum.reduceat(excesses - self._own, mdp.offsets[:-1])
        return np.maximum(best - self.evaluation.policy.per_state(excesses), 0.0)

    @cached_property
    def _own(self) -> Floats:
        """The reduced cost of every pair. It is infinite for one that leads to a greater gain."""
        mdp, own, gain = self.edge.mdp, self.evaluation.reduced_costs(), self.evaluation.priced.gain
        if mdp.criterion.has_gain and np.ptp(gain) > 0:
            own[mdp.change(gain) > 1e-9 * np.ptp(gain) * mdp.pace] = np.inf
        return np.maximum(np.nan_to_num(own, copy=False, nan=np.inf), 0.0, out=own)

    @cached_property
    def _shift(self) -> Floats:
        """By how much the edge can lower each reduced cost."""
        scores = self.edge.mdp.change(self.exposure.potential.high)
        scores += self.edge.exits @ self.uncertainties
        return self._less_own(scores)

    def _less_own(self, scores: Floats) -> Floats:
        """Each pair's score less that of the policy in its state, in place."""
        scores -= self.edge.mdp.per_pair(self.evaluation.policy.per_state(scores))
        return scores

    @cached_property
    def missed(self) -> float:
        """What other actions might take off the cost."""
        if not self.optimises:
            return 0.0
        mdp = self.edge.mdp
        gains = np.maximum.reduceat(self._shift - self._own, mdp.offsets[:-1]).clip(0)
        missed = float(self.time @ gains)
        if not (mdp.criterion.discount or mdp.criterion.stages):
            return missed
        # Where the far future counts for little, the best policy may drift away. If the edge has held this
        # one back, its own time in the states with something to gain is far too short.
        beyond = (gains - self._forgone).clip(0)
        time = (
            occupation(Policy(mdp, self.optimistic_pairs)) * mdp.criterion.span if beyond.any() else self.time
        )
        return max(missed, float(self.time @ self._forgone + time @ beyond))

    @cached_property
    def optimistic_pairs(self) -> Ints:
        """In each state, the pair that would be best if the prices were as low as they may be."""
        if not self.optimises:
            return self.evaluation.policy.pairs
        return np.where(
            self._withstands(self._shift),
            self.evaluation.policy.pairs,
            least(self.edge.mdp, self._own - self._shift),
        )

    @cached_property
    def paid(self) -> float:
        """The uncertainty about the prices that the policy pays."""
        return float(self.arrivals @ self.uncertainties)

    @property
    def error(self) -> float:
        """The estimated distance from the cost to that of the system."""
        return self.paid + self.missed

    def release(self) -> None:
        """Forget what is kept for each pair, to make room for the next round. It is found again if needed."""
        for name in ("_own", "_shift"):
            vars(self).pop(name, None)

    def contributions(self) -> Floats:
        """`error`, shared among the points outside that it depends on."""
        paid = self.arrivals * self.uncertainties
        if not self.missed > 0:
            return paid
        mdp, policy, exits = self.edge.mdp, self.evaluation.policy, self.edge.exits
        own, shift = self._own, self._shift
        promising = np.where(shift > own, mdp.per_pair(self.time), 0.0)
        flow, passed = promising @ mdp.flows, np.zeros(mdp.size)
        rates = policy.per_state(mdp.pace + exits @ np.ones(exits.shape[1])) + mdp.criterion.discount
        waits = np.divide(1.0, rates, out=np.zeros(mdp.size), where=rates > 0)
        for _ in range(TRACED):
            time = flow * waits
            passed += time
            flow = time @ policy.flows
        shunned = np.where(exits @ self.edge.excesses > own, mdp.per_pair(passed), 0.0)
        met = (promising + np.maximum(shunned, passed @ policy.selection)) @ exits * self.uncertainties
        return paid + met * (self.missed / met.sum() if met.any() else 0.0)

    @cached_property
    def trusted(self) -> Mask:
        """The states whose action stays the best, however the edge moves the reduced costs."""
        mdp, policy = self.edge.mdp, self.evaluation.policy
        if not self.optimises:
            return np.ones(mdp.size, dtype=bool)
        risks = self._less_own(mdp.change(SAFETY * self._attainable()))
        np.abs(risks, out=risks)
        risks += np.abs(self._shift)
        risks *= MARGIN
        risks += mdp.per_pair(self._uncertain_cost)
        risks[policy.pairs] = 0.0
        return self._withstands(risks)

    def _attainable(self) -> Floats:
        """What lower prices could save from each state, by any actions in the next `FOLLOWED` moves.

        A move that leaves is counted once: nothing follows from the state that stands for its target.
        """
        mdp, (steps, waits) = self.edge.mdp, self.edge.steps_within()
        cost = np.minimum(self._own, 1e300)
        cost -= self.edge.exits @ self.edge.excesses
        cost *= waits
        least, slight = np.zeros(mdp.size), self._tie / (FOLLOWED * SAFETY * MARGIN)
        for _ in range(FOLLOWED):
            before, least = least, np.minimum(minima(steps, mdp.offsets, cost, least), least)
            # What all states gain alike changes no score.
            more = before - least
            if (more - more.min() <= slight - SETTLED * least).all():
                break
        return -least

    @cached_property
    def _tie(self) -> float:
        cost = self.evaluation.policy.per_state(self.edge.mdp.cost)
        return float(TIE * self.time @ np.abs(cost) / (self.time.sum() or 1.0))

    def _withstands(self, risks: Floats) -> Mask:
        """The states in which no other action is better, if its reduced cost falls by its risk."""
        return np.logical_and.reduceat(risks - self._own <= self._tie, self.edge.mdp.offsets[:-1])

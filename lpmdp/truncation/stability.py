"""Tell a system that is unstable from one that merely needs many states.

An unstable system has a finite cost on every set of states. What gives it away is that it leaves the set as
often as before, however far the edge has moved. A stable one leaves less often at least in proportion.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lpmdp.errors import TooLargeError, UnstableError
from lpmdp.truncation.audit import Audit

PATIENCE = 10
"""A system is called unstable once the edge is this many times further than its own numbers would explain."""
FAR, MANY = 30_000, 400_000
"""At this distance, or with this many states, a cost that is still unknown is given up."""


@dataclass(frozen=True)
class Round:
    """What one solve showed."""

    states: int
    cost: float
    paid: float
    missed: float
    leaving: float
    distance: float
    """How far from the start the policy leaves the set, on average."""

    @property
    def error(self) -> float:
        return self.paid + self.missed

    @property
    def is_lost(self) -> bool:
        """Whether the edge decides where the mass lies."""
        return self.paid > abs(self.cost) / 20

    @classmethod
    def of(cls, audit: Audit) -> "Round":
        expansion, arrivals = audit.edge.expansion, audit.arrivals
        distances = np.abs(expansion.outside - expansion.dynamics.start).sum(axis=0)
        distance = float(distances @ arrivals / (arrivals.sum() or 1.0))
        return cls(expansion.size, audit.evaluation.cost, audit.paid, audit.missed, audit.leaving, distance)


def require_stable(audit: Audit, rounds: Sequence[Round]) -> None:
    """Raise if the rounds so far, of which `audit` is the last, show that more states will not help."""
    mdp, now = audit.edge.mdp, rounds[-1]
    _require_no_drift(audit, rounds)
    if now.states > MANY and now.paid > abs(now.cost) / 3:
        raise TooLargeError(
            f"On {now.states:,} states the {mdp.objective} is still unknown to within a third, so the model "
            "is too large to solve, or unstable. Narrow its ranges, or simulate a rule."
        )


def _require_no_drift(audit: Audit, rounds: Sequence[Round]) -> None:
    mdp, now = audit.edge.mdp, rounds[-1]
    if mdp.criterion.discount or mdp.criterion.stages or now.leaving < 1e-9:
        return
    # The first round had only guessed prices.
    before = next((old for old in reversed(rounds[1:-2]) if 0 < 3 * old.distance <= now.distance), None)
    if before is None:
        return
    least, greatest = audit.edge.expansion.dynamics.constants
    persists = now.leaving > 0.7 * before.leaving
    is_proved = persists and now.distance > PATIENCE * greatest / least
    is_unknown = now.error > abs(now.cost) / 10 and abs(now.cost) > 2 * abs(before.cost)
    if not (is_proved or ((persists or is_unknown) and (now.distance > FAR or now.states > MANY))):
        return
    subject = "Under the best policy found" if audit.optimises else "Under this rule"
    verdict = "is unstable" if is_proved else "is unstable, or too close to it to be solved"
    remedy = "Add capacity, lower the demand, bound that variable, or discount the costs."
    raise UnstableError(
        f"The system {verdict}. {subject} it drifts away, furthest in {_runaway(audit)}. The {mdp.objective} "
        f"is {mdp.sign * before.cost:.4g} on {before.states:,} states and {mdp.sign * now.cost:.4g} on "
        f"{now.states:,}, and does not settle. {remedy if audit.optimises else 'Make the rule hold it back.'}"
    )


def _runaway(audit: Audit) -> str:
    expansion = audit.edge.expansion
    shifts = np.abs(expansion.points - expansion.dynamics.start) @ audit.time
    return expansion.dynamics.axes[int(np.argmax(shifts))].name

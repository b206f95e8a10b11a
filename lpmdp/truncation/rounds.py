"""What each solve has shown, and what to say when more states do not help."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lpmdp.errors import UnsettledError, UnstableError
from lpmdp.truncation.audit import Audit
from lpmdp.truncation.edge import Edge
from lpmdp.truncation.places import Whole

LOST = 0.05
"""If the uncertain prices come to this share of the cost, a fit to the values would mostly fit the edge."""


@dataclass(frozen=True)
class Round:
    states: int
    cost: float
    paid: float
    missed: float
    leaving: float
    runaway: int
    """The variable along which the policy leaves the set most."""

    @property
    def error(self) -> float:
        return self.paid + self.missed

    @property
    def is_lost(self) -> bool:
        """Whether the edge decides where the mass lies."""
        return self.paid > LOST * abs(self.cost) or self.leaving > LOST

    @property
    def is_blind(self) -> bool:
        """Whether the edge may decide the policy too."""
        return self.is_lost or self.missed > abs(self.cost)

    @classmethod
    def of(cls, audit: Audit) -> "Round":
        figures = audit.evaluation.cost, audit.paid, audit.missed, audit.leaving
        return cls(audit.edge.expansion.size, *figures, int(np.argmax(np.abs(audit.steps) @ audit.arrivals)))


def falls_too_slowly(rounds: Sequence[Round]) -> bool:
    """Whether the error has fallen like a low power of the states, as it does under a heavy tail."""
    now = rounds[-1]
    before = next((old for old in reversed(rounds) if 8 * old.states <= now.states), None)
    if before is None or before.is_lost:
        return False
    return before.error * (before.states / now.states) ** 1.5 < now.error < before.error


def require_not_unstable(edge: Edge, whole: Whole, optimises: bool) -> None:
    """Raise if the declaration proves that the system is unstable."""
    if edge.mdp.criterion.has_gain and whole.instability:
        if not optimises:
            raise UnstableError(f"The rule is unstable: {whole.instability}. Make it hold that back.")
        raise UnstableError(
            f"The system is unstable: under every policy {whole.instability}. Add capacity, lower the "
            "demand, "
            "bound that variable, or discount the costs."
        )


def unsettled(
    edge: Edge, rounds: Sequence[Round], whole: Whole, optimises: bool, obstacle: str
) -> UnsettledError:
    """The error for a process that keeps going to the edge, although nothing proves that it must."""
    require_not_unstable(edge, whole, optimises)
    mdp = edge.mdp
    axis = rounds[-1].runaway if rounds else int(np.argmax(np.ptp(edge.expansion.points, axis=1)))
    name = edge.expansion.dynamics.axes[axis].name
    if mdp.criterion.ends:
        remedy = (
            f"The process may never end. If it can drift away for ever, make until hold at some far {name}."
        )
    elif whole.lyapunov:
        remedy = (
            f"Its {mdp.objective} is proved to be finite. Count {name} in larger units, or simulate a rule."
        )
    else:
        remedy = f"Check that {name} can be held back, or bound it, or discount the costs."
    return UnsettledError(
        f"The {'model could not be solved' if optimises else 'rule could not be evaluated'}. On {mdp.size:,} "
        f"states {name} still drifts to their edge, and {obstacle}. {remedy}"
    )

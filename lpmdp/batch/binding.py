"""Draw a side constraint that binds: the optimum breaks it, and some policy keeps it."""

import re
from dataclasses import dataclass, replace
from math import floor, log10
from random import Random

from lpmdp.base.parameters import Constraint
from lpmdp.base.system import System
from lpmdp.errors import InputError, brief
from lpmdp.solving.methods import Settings, optimise
from lpmdp.solving.solve import optimum_of

SHARES = (0.2, 0.6)
"""How far the bound lies from the measure's value at the optimum, towards the best that any policy gives."""


@dataclass(frozen=True)
class Binding:
    measure: str
    side: str
    """ "at_most" or "at_least"."""
    seed: int

    @classmethod
    def of(cls, text: str, seed: int) -> "Binding":
        if not (match := re.fullmatch(r"\s*(.+?)\s*([<>])=\s*", str(text))):
            raise InputError(f"bind must be a measure and a side, such as 'usage <=', got {brief(text)}.")
        return cls(match[1], "at_most" if match[2] == "<" else "at_least", seed)

    def drawn(self, model: System, name: str) -> Constraint:
        """The constraint for the suite's member of this name."""
        from lpmdp.solving.constrained import limits_of  # It loads SciPy's optimisers, which is slow.

        optimum = optimum_of(model).reading.optimum
        (limit,) = limits_of([self._at(0.0)], optimum.mdp)
        measured = replace(optimum.mdp, cost=limit.side * limit.values, may_rest=None)
        extreme = optimise(measured, Settings("pi"), model.constraints)
        free, best = (own.expected(own.policy.per_state(limit.values)) for own in (optimum, extreme))
        if limit.side * (free - best) <= 1e-6 * max(abs(free), abs(best), 1e-6):
            raise InputError(
                f"No bound on {self.measure} binds: the optimum has {free:.6g}, and no policy does better. "
                "Bind another measure, or the other side."
            )
        share = Random(f"bind {name} {self.seed}").uniform(*SHARES)
        return self._at(round(free + share * (best - free), 2 - floor(log10(abs(best - free)))))

    def _at(self, bound: float) -> Constraint:
        return Constraint.model_validate({"measure": self.measure, self.side: bound})

"""How a policy's cost compares with the best possible, and whether it meets the constraints."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import inf
from typing import Any, Literal

from lpmdp.base.parameters import Constraint
from lpmdp.base.reading import Figures, Reading, Summary
from lpmdp.solving.constrained import limits_of

Interval = tuple[float, float]


@dataclass(eq=False)
class Yardstick:
    """What gaps are measured against. It is computed when the first gap is asked for."""

    name: Literal["optimum", "lower bound"]
    find: Callable[[], Any]
    """Gives the `Solution`, or the bound on the cost less the rewards, which is -inf if there is none."""
    always_simulates: bool = False
    """Whether even a rule that has a formula is to be simulated."""

    @cached_property
    def found(self) -> Any:
        return self.find()


def meets(constraints: Sequence[Constraint], summary: Summary[Any]) -> bool | None:
    """Whether a policy meets every constraint. None if there is none, or if its figures cannot tell."""
    certain = bool(constraints)
    for constraint, interval in zip(constraints, _intervals(constraints, summary), strict=True):
        side = 1 if constraint.at_least is None else -1
        least, most = sorted(side * (end - constraint.bound) for end in interval)
        slack = 1e-7 * max(abs(constraint.bound), 1e-3)
        if least > slack:
            return False
        certain &= most <= slack
    return certain or None


def verdict_on(constraints: Sequence[Constraint], are_met: bool | None) -> list[str]:
    """A sentence for the result of `meets`, if there are constraints."""
    sentence = {
        True: "It meets the constraints.",
        False: "It breaks a constraint, so it may beat the optimum.",
        None: "These figures do not show whether it meets the constraints.",
    }[are_met]
    return [sentence] if constraints else []


def _intervals(constraints: Sequence[Constraint], summary: Summary[Any]) -> list[Interval]:
    """Where the mean of each constraint's measure lies."""
    if isinstance(summary, Reading):
        expected, policy = summary.evaluation.expected, summary.evaluation.policy
        means = [expected(policy.per_state(limit.values)) for limit in limits_of(constraints, policy.mdp)]
        return [(mean, mean) for mean in means]
    assert isinstance(summary, Figures)
    return [_interval(constraint, summary) for constraint in constraints]


def _interval(constraint: Constraint, figures: Figures[Any]) -> Interval:
    known = figures.measures()
    names = [name for name in known if name == constraint.name]
    names = names or [name for name in known if name.startswith(f"{constraint.name}[")]
    if not (isinstance(constraint.measure, str) and len(names) == 1):
        return -inf, inf
    mean, half_width = known[names[0]], figures.half_widths.get(names[0], 0.0)
    return mean - half_width, mean + half_width

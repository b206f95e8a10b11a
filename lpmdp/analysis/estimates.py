"""Evaluate a rule at any size: exactly where that is possible, and else by simulation against the bound."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NoReturn

from lpmdp.analysis.simulate import simulate_rule
from lpmdp.base.reading import Formula
from lpmdp.base.system import System
from lpmdp.errors import InputError
from lpmdp.presentation import Block
from lpmdp.simulation.sampling import Sampling
from lpmdp.solving import evaluate as exactly
from lpmdp.solving.results import Evaluation
from lpmdp.solving.solve import goal_for


def evaluate(model: System, rule: Any, *, tolerance: float | None = None) -> Evaluation:
    """The cost and measures of a rule: exact or, for a model that needs `plan`, simulated.

    `rule` is a function or a mapping from state to action, the name of one of `model.rules()`, which then
    runs at its best levels, or a `Solution`, whose policy is then applied to `model`.
    """
    if not model.needs_plan(goal_for(tolerance).tolerance):
        return exactly.evaluate(model, rule, tolerance=tolerance)
    chosen = exactly.rule_of(model, rule)
    if chosen.exact is not None:
        return Bounded(Formula(chosen, chosen.exact))
    run = simulate_rule(chosen, Sampling())
    means = {name: estimate.mean for name, estimate in {"cost": run.cost, **run.measures}.items()}
    return Bounded(Simulated(chosen, means, run.cost.half_width, run.notes))


@dataclass(frozen=True, eq=False)
class Simulated(Formula[System]):
    """A rule whose figures are estimates."""

    half_width: float
    remarks: tuple[str, ...]

    basis = "simulated"

    def notes(self) -> list[str]:
        return list(self.remarks)

    @property
    def error_estimate(self) -> float:
        return self.half_width

    def headline(self) -> str:
        return f"average cost: {self.cost:.5g} +- {self.half_width:.2g}"

    def provenance(self) -> str:
        return "Simulated, with a 95% confidence interval, as the model is beyond exact evaluation."


@dataclass(frozen=True, eq=False, repr=False)
class Bounded(Evaluation):
    """A rule on a model whose optimum is out of reach. The bound is computed when it is first needed."""

    @property
    def half_width(self) -> float:
        """Of the cost's 95% confidence interval; 0 for a formula."""
        return self.error_estimate

    @cached_property
    def lower_bound(self) -> float:
        """No policy that meets the targets costs less."""
        from lpmdp.systems.backorder.planner.plan import bound_of

        return bound_of(self.model).value

    @property
    def gap(self) -> float:
        """The cost's excess over `lower_bound`, in percent."""
        from lpmdp.systems.backorder.planner.results import gap_between

        return gap_between(self.cost, self.lower_bound)

    @property
    def _on_states(self) -> NoReturn:
        raise InputError(
            "This model is beyond exact evaluation, so the rule has no policy, values or distribution by "
            "state. Use its cost and measures."
        )

    def to_dict(self) -> dict[str, Any]:
        figures = {"half_width": self.half_width, "lower_bound": self.lower_bound, "gap": self.gap}
        return {**super().to_dict(), "basis": self.reading.basis, **figures}

    def blocks(self) -> list[Block]:
        summary, *rest = super().blocks()
        gap = f"That is {self.gap:z.1f}% above the proved lower bound, {self.lower_bound:.5g}."
        return [f"{summary}\n{gap}", *rest]

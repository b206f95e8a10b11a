"""Evaluate any rule exactly: a name, a function of the state, a mapping, or an earlier result."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

from lpmdp.dp import evaluation
from lpmdp.errors import InputError, choice
from lpmdp.mdp.model import FiniteMDP
from lpmdp.mdp.policy import Policy
from lpmdp.mdp.solution import Performance
from lpmdp.mdp.states import Grid
from lpmdp.studies.results import Evaluation, FormulaEvaluation
from lpmdp.studies.solve import read, solve, tolerance_for
from lpmdp.systems.base import Reading, Schedule, System, Tools


def evaluate(model: System, rule: Any, *, tolerance: float | None = None) -> Evaluation:
    """The exact cost and measures of a rule.

    `rule` is a function or a mapping from state to action, the name of one of `model.rules()`, which then
    runs at its best hedging point, or a `Solution`, whose policy is then applied to `model`.
    """
    tolerance = tolerance_for(model, tolerance)
    schedule = schedule_of(model, rule)
    if (result := evaluate_schedule(schedule, tolerance)) is None:
        raise InputError(f"Rule {schedule.name} has no exact evaluation for this model. Use simulate.")
    return result


def evaluate_schedule(schedule: Schedule, tolerance: float) -> Evaluation | None:
    if schedule.exact is not None:
        return FormulaEvaluation(schedule)
    return None if schedule.actions is None else Evaluation(_reading(schedule, tolerance))


def schedule_of(model: System, rule: Any, solved: Reading | None = None) -> Schedule:
    """`solved` is the model's optimum, if the caller has it. Some named rules start from it."""

    def optimum() -> Reading:
        return solved or solve(model, method="pi").reading

    if isinstance(rule, str):
        if choice("rule", rule, ["optimal", *model.rules()]) == "optimal":
            return optimum().schedule()
        return model.named(rule, Tools(_assess, optimum))
    if isinstance(rule, Evaluation):
        schedule = rule.reading if isinstance(rule, FormulaEvaluation) else rule.reading.schedule()
        return model.adopt(schedule)
    if isinstance(rule, Mapping):
        return model.schedule(_Lookup(rule))
    if not callable(rule):
        raise InputError(f"rule must be a name, a function or a mapping, got a {type(rule).__name__}.")
    return model.schedule(rule)


class _Lookup:
    __name__ = "mapping"

    def __init__(self, mapping: Mapping[Any, Hashable]) -> None:
        self.mapping = mapping

    def __call__(self, state: Any) -> Hashable:
        if isinstance(self.mapping, Policy) and isinstance(grid := self.mapping.mdp.states, Grid):
            # A computed policy ends at its box; beyond it, it does what it does at the edge.
            state = tuple(min(max(x, axis[0]), axis[-1]) for x, axis in zip(state, grid.axes, strict=True))
        try:
            return self.mapping[state]
        except KeyError:
            raise InputError(
                f"The policy has no action for state {state!r}. Give one for every state."
            ) from None


@dataclass
class _Fixed:
    """The `Run` that evaluates one schedule on every trial MDP."""

    schedule: Schedule
    method: str = "pi"
    optimises: bool = False

    def __call__(self, mdp: FiniteMDP) -> Performance:
        return evaluation.evaluate(self.schedule.policy_on(mdp))


def _reading(schedule: Schedule, tolerance: float) -> Reading:
    run = _Fixed(schedule)
    discretisation = schedule.system.discretise(run, tolerance)
    return read(discretisation, discretisation.trial or run(discretisation.mdp), tolerance)


def _assess(schedule: Schedule, tolerance: float) -> Performance:
    return _reading(schedule, tolerance).performance

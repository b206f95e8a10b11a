"""Evaluate any rule exactly: a name, a function of the state, a mapping, or an earlier result."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

from lpmdp.base.reading import Formula, Reading
from lpmdp.base.system import System
from lpmdp.dp.evaluation import evaluate as evaluate_policy
from lpmdp.errors import InputError, choice
from lpmdp.mdp.model import FiniteMDP
from lpmdp.mdp.policy import Policy
from lpmdp.mdp.solution import FiniteEvaluation
from lpmdp.mdp.stages import without_stage
from lpmdp.mdp.states import Lattice
from lpmdp.rules.rule import Rule
from lpmdp.solving.refine import refine
from lpmdp.solving.results import Evaluation
from lpmdp.solving.solve import goal_for, optimum_of, read
from lpmdp.truncation.base import Goal


def evaluate(model: System, rule: Any, *, tolerance: float | None = None) -> Evaluation:
    """The exact cost and measures of a rule.

    `rule` is a function or a mapping from state to action, the name of one of `model.rules()`, which then
    runs at its best levels, or a `Solution`, whose policy is then applied to `model`.
    """
    goal, chosen = goal_for(tolerance), rule_of(model, rule)
    if (result := evaluate_rule(chosen, goal)) is None:
        raise InputError(f"Rule {chosen.name} has no exact evaluation for this model. Use simulate.")
    return result


def evaluate_rule(rule: Rule[System], goal: Goal) -> Evaluation | None:
    """By formula where there is one, else state by state. None if the rule can only be simulated."""
    if rule.exact is not None:
        return Evaluation(Formula(rule, rule.exact))
    return Evaluation(_reading(rule, goal)) if rule.is_by_state else None


def rule_of(model: System, given: Any, solved: Reading[System] | None = None) -> Rule[System]:
    """Whatever a user may give as a rule. `solved` is the model's optimum, if the caller has it."""

    def optimum() -> Reading[System]:
        return solved or optimum_of(model).reading

    if isinstance(given, str):
        if choice("rule", given, ["optimal", *model.rules()]) == "optimal":
            return optimum().rule()
        return model.named_rule(given, _assess, optimum)
    if isinstance(given, Rule):
        return given
    if isinstance(given, Evaluation):
        return model.adopt(given.reading.rule())
    if isinstance(given, Policy):
        return _from_policy(model, given)
    if isinstance(given, Mapping):
        return model.function_rule(_Lookup(given, bool(model.criterion.stages)))
    if not callable(given):
        raise InputError(f"rule must be a name, a function or a mapping, got a {type(given).__name__}.")
    return model.function_rule(given)


def _from_policy(model: System, policy: Policy) -> Rule[System]:
    """A computed policy ends with its states. Beyond them it does what it does at the nearest, if any is."""

    def mapping(state: Any) -> Hashable:
        return policy.nearest(state)

    stages, has_nearest = model.criterion.stages, isinstance(policy.mdp.states, Lattice)
    rule = model.function_rule(mapping if has_nearest else _Lookup(policy, bool(stages)))
    if policy.mixture is None:
        return rule
    if stages and not policy.mdp.criterion.stages:
        raise InputError("A policy that randomises cannot be repeated over stages. Solve this model.")
    return replace(rule, source=policy)


class _Lookup:
    __name__ = "mapping"

    def __init__(self, mapping: Mapping[Any, Hashable], staged: bool) -> None:
        self.mapping, self.staged = mapping, staged

    def __call__(self, state: Any) -> Hashable:
        if self.staged and state not in self.mapping and without_stage(state) in self.mapping:
            state = without_stage(state)  # This action is for every stage.
        try:
            return self.mapping[state]
        except KeyError:
            raise InputError(
                f"The policy has no action for state {state!r}. Give one for every state."
            ) from None


def _reading(rule: Rule[System], goal: Goal) -> Reading[System]:
    def on(mdp: FiniteMDP, _: FiniteEvaluation | None = None) -> FiniteEvaluation:
        return evaluate_policy(rule.system.policy(rule, mdp))

    truncation = refine(rule.system.truncate_for(rule, replace(goal, method="pi", optimises=False)), on)
    return replace(read(truncation, truncation.trial or on(truncation.mdp)), given=rule)


def _assess(rule: Rule[System], tolerance: float) -> FiniteEvaluation:
    return _reading(rule, Goal(tolerance)).evaluation

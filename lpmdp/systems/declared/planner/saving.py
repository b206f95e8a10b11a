"""A declared model's plan as plain data, and the rule that such data stands for."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Annotated, Any

import numpy as np
from pydantic import BaseModel, Field, ValidationError

from lpmdp.errors import InputError, suggestion
from lpmdp.mdp.policy import ByState
from lpmdp.rules.features import KINDS, Factor
from lpmdp.rules.formulas import ByFormula
from lpmdp.rules.listed import NEAREST, from_mapping, has_distances
from lpmdp.rules.planned import PlannedPolicy
from lpmdp.rules.rule import Rule
from lpmdp.simulation.greedy import Greedy
from lpmdp.systems.declared.planner.fitting import greedy_rule

ALL_ROWS, RARE = 20_000, 1e-12
"""An optimal policy is saved whole up to so many states. Beyond, without those that are as rare as this."""
Finite = Annotated[float, Field(allow_inf_nan=False)]


class _Term(BaseModel):
    factors: Annotated[list[tuple[str, str, Finite | str]], Field(max_length=2)]
    weight: Finite


class _Saved(BaseModel):
    rule: str
    levels: dict[str, int | Finite] = {}
    features: Annotated[list[_Term], Field(max_length=20_000)] | None = None
    prices: dict[str, Finite] = {}
    actions: list[tuple[list[Any], list[tuple[Any, Finite]]]] | None = None


def saved(policy: PlannedPolicy, times: ByState | None) -> dict[str, Any]:
    """The keys that say what the policy does. `times` are an optimal policy's shares of time by state."""
    decide = policy.rule.decide
    if isinstance(decide, Greedy):
        features, priced = decide.scores.features, decide.scores.priced
        return {
            "features": [
                {"factors": list(map(list, own)), "weight": decide.levels[name]}
                for name, own in features.items()
            ],
            "prices": {measure: decide.levels[name] for name, measure in priced.items()},
        }
    if (solved := policy.solved) is None:
        return {}
    mixed, shown = solved.randomised, solved.shown
    rows = zip(shown.states, shown.picked(solved.actions).tolist(), strict=True)
    return {
        "actions": [
            [list(state), list(map(list, mixed.get(state, {solved.mdp.action_labels[code]: 1}).items()))]
            for (state, code), time in zip(rows, times.array if times else np.ones(len(solved)), strict=True)
            if len(solved) <= ALL_ROWS or time > RARE
        ]
    }


def rule_from(system: Any, keys: Mapping[str, Any]) -> Rule[Any]:
    try:
        plan = _Saved.model_validate(keys)
    except ValidationError as error:
        fault = error.errors()[0]
        where = ".".join(map(str, fault["loc"][:3]))
        raise InputError(f"{where}: {fault['msg']}. Give a plan as `lpmdp plan -o` writes it.") from None
    if plan.features is not None:
        for name in plan.prices:
            _require_known("measure", name, system.dynamics.parts)
        weights = {
            tuple(_factor(system, *own) for own in term.factors): term.weight for term in plan.features
        }
        return greedy_rule(system, weights, plan.prices)
    if plan.actions is not None:
        rows = {
            tuple(state): {_hashable(action): share for action, share in own} for state, own in plan.actions
        }
        decide, substitutions = from_mapping(system, rows, NEAREST if has_distances(system) else None)
        return replace(system.rule_from(plan.rule, decide), substitutions=substitutions)
    _require_known("rule", plan.rule, system.dynamics.rules)
    wanted = system.dynamics.rules[plan.rule].ranges
    for name in plan.levels:
        _require_known("level", name, wanted)
    if missing := [name for name in wanted if name not in plan.levels]:
        raise InputError(f"The plan has no value for the level {missing[0]}. Add one, or plan this model.")
    return Rule(system, plan.rule, ByFormula(system.dynamics, plan.rule, plan.levels), plan.levels)


def _hashable(action: Any) -> Any:
    return tuple(action) if isinstance(action, list) else action


def _require_known(kind: str, name: Any, known: Any) -> None:
    if name not in known:
        remedy = suggestion(name, known) if known else "Plan this model."
        raise InputError(f"The plan uses the {kind} {name!r}, which this model does not have. {remedy}")


def _factor(system: Any, name: str, kind: str, at: float | str) -> Factor:
    variables = {own.name: own for own in system.dynamics.own_variables}
    _require_known("variable", name, variables)
    _require_known("kind of feature", kind, KINDS)
    if kind == "is":
        _require_known("value", at, variables[name].choices or ())
    elif isinstance(at, str):
        raise InputError(f"A feature of the kind {kind} needs a number, got {at!r}.")
    return Factor(name, kind, at)

"""Evaluate a policy in whichever form it is given."""

from collections.abc import Callable, Collection, Mapping
from functools import partial
from math import inf
from typing import Any

import numpy as np

from lpmdp.analysis.estimates import evaluate as evaluate_given
from lpmdp.base.reading import Reading
from lpmdp.base.system import System
from lpmdp.errors import InputError, UnstableError
from lpmdp.learning.choices import Choices, evaluate_mixed, left_out
from lpmdp.learning.graded import Diverging, Graded, Unstable
from lpmdp.learning.learned import from_learning
from lpmdp.learning.spaces import Spaces
from lpmdp.mdp.chain import reached
from lpmdp.mdp.policy import Policy
from lpmdp.progress import limited_to
from lpmdp.rules.listed import first_allowed, from_mapping, has_distances, is_lottery
from lpmdp.solving.results import Evaluation, Solution
from lpmdp.solving.solve import goal_for, optimum_of


def evaluate(
    model: System,
    rule: Any = None,
    *,
    tolerance: float | None = None,
    actions: Any = None,
    q_values: Any = None,
    probabilities: Any = None,
    states: Any = None,
    fallback: Any = None,
    time_limit: float | None = None,
) -> Evaluation:
    """The exact cost and measures of a policy, its `gap` to the optimum, and its `losses` by state.

    `rule` uses the model's own labels. It is a function from state to action, a mapping from state to action
    or to probabilities by action, the name of one of `model.rules()`, which then runs at its best levels, or
    a `Solution`, whose policy is then applied to `model`.

    In its place give one of `actions`, `q_values` (the allowed action of greatest value is taken) and
    `probabilities`, which use the observations and action indices of `environment(model)`. Each is a dict by
    observation, a function of a batch of observations, or an array. A function of two arguments is given the
    action masks too. An array is indexed by the observation, or has a row for each of `states`.

    `fallback` is for the states that a mapping or an array leaves out: an action, a function from state to
    action, or "nearest", which does as in the nearest listed state, as far as that is allowed.

    A learned policy that is unstable has an infinite cost and gap. After `time_limit` seconds a
    `ConvergenceError` ends the evaluation; the solve behind `gap` gets as long again.
    """
    forms = {"rule": rule, "actions": actions, "q_values": q_values, "probabilities": probabilities}
    if len(given := [name for name, form in forms.items() if form is not None]) != 1:
        raise InputError(f"Give one of {', '.join(forms)}; got {' and '.join(given) or 'none'}.")
    (kind,) = given

    optimum = partial(_optimum, model, tolerance, time_limit)

    with limited_to(time_limit):
        return _evaluate(model, kind, forms[kind], states, fallback, optimum, tolerance)


def _optimum(model: System, tolerance: float | None, time_limit: float | None) -> Solution:
    with limited_to(time_limit):
        return optimum_of(model, tolerance)


def _evaluate(
    model: System,
    kind: str,
    given: Any,
    states: Any,
    fallback: Any,
    optimum: Callable[[], Solution],
    tolerance: float | None,
) -> Evaluation:
    rule = given if kind == "rule" else None
    if rule is None or isinstance(rule, np.ndarray | list):
        spaces = Spaces(model)
        if rule is not None:
            kind, given = "actions", _indices(spaces, rule)
        choices = from_learning(spaces, kind, given, states, fallback)
        # The environment has any open level at its best, and so has what was learned in it.
        if level := model.open_level():
            model = model.replace(**{level.name: getattr(spaces.model, level.name)})
        return grade(model, choices, optimum, tolerance)
    if states is not None:
        raise InputError("states names the rows of an array, and the rule is not one. Leave it out.")
    is_listed = isinstance(rule, Mapping) and not isinstance(rule, Policy)
    if is_listed and (fallback is not None or any(is_lottery(model, given) for given in rule.values())):
        return grade(model, from_mapping(model, rule, fallback), optimum, tolerance)
    if fallback is not None:
        raise InputError("A fallback is for a dict or an array that leaves states out. Leave it out.")
    return _graded(evaluate_given(model, rule, tolerance=tolerance), optimum)


def grade(
    model: System, choices: Choices, optimum: Callable[[], Solution], tolerance: float | None
) -> Evaluation:
    """Evaluate some choices, and say how much their fallback mattered."""
    # Among named states, those that offer no choice or are never reached may be left out.
    is_strict = choices.fallback is None and not has_distances(model)
    if is_strict and model.dynamics:
        choices.fallback = first_allowed(model.dynamics)
    elsewhere = choices.fallback.words if choices.fallback else None
    try:
        if choices.randomises:
            result = evaluate_mixed(model, choices, goal_for(tolerance))
        else:
            result = evaluate_given(model, choices, tolerance=tolerance)
    except UnstableError as error:
        best = optimum()  # If the model itself is unstable, this raises.
        reading = Diverging(model.function_rule(choices), {"cost": best.policy.mdp.sign * inf}, str(error))
        remark = f"In states that the policy does not list, it takes {elsewhere}."
        return Unstable(reading, lambda: best, (remark,) if choices.unlisted else ())
    remarks = []
    if is_strict:
        _require_every_choice(result, choices)
    elif (share := sum(times_in(choices.unlisted, result).values())) > 1e-6:
        remarks.append(
            f"The policy spends {100 * share:.3g}% of its time in states that it does not list. "
            f"There it takes {elsewhere}."
        )
    if (share := sum(times_in(choices.replaced, result).values())) > 1e-6:
        remarks.append(
            f"The policy spends {100 * share:.3g}% of its time in states where its action is not allowed, "
            "and "
            "was replaced by the nearest that is. If it was trained with action masks, this is not its cost: "
            "give a function of the observations and the masks."
        )
    return _graded(result, optimum, *remarks)


def _require_every_choice(result: Evaluation, choices: Choices) -> None:
    policy, mdp = result.policy, result.policy.mdp
    for number in np.flatnonzero(
        reached(policy.rates, mdp.starts) & (np.diff(mdp.offsets) > 1) & ~mdp.ended
    ).tolist():
        if mdp.states[number] in choices.unlisted:
            raise left_out(mdp.states[number])


def times_in(states: Collection[Any], result: Evaluation) -> dict[Any, float]:
    """The share of its time that the policy spends in each of some states."""
    if not (states and isinstance(result.reading, Reading)):
        return {}
    evaluation = result.reading.evaluation
    shares = np.where(evaluation.mdp.ended, 0.0, evaluation.occupation)
    shares = (shares / (shares.sum() or 1.0)).tolist()
    return {state: x for state, x in zip(evaluation.mdp.states, shares, strict=True) if state in states}


def _graded(result: Evaluation, optimum: Callable[[], Solution], *remarks: str) -> Evaluation:
    # A result that has a gap already is for a model whose optimum is out of reach.
    return result if hasattr(type(result), "gap") else Graded(result.reading, optimum, remarks)


def _indices(spaces: Spaces, rule: Any) -> np.ndarray:
    """An array that was given as the rule, if it has only one reading."""
    array, labels = np.asarray(rule, dtype=object), spaces.labels
    is_ragged = any(isinstance(cell, list | np.ndarray) for cell in array.flat)
    if array.ndim == len(spaces.dynamics.axes) and not is_ragged:
        places = {str(label): index for index, label in enumerate(labels)}
        cells = [str(int(c) if isinstance(c, float) and c.is_integer() else c) for c in array.flat]
        by_label = [places.get(cell) for cell in cells]
        by_index = [int(cell) if cell.isdecimal() and int(cell) < len(labels) else None for cell in cells]
        readings = {tuple(reading) for reading in (by_label, by_index) if None not in reading}
        if len(readings) == 1:
            return np.array(readings.pop()).reshape(array.shape)
        if readings:
            raise InputError(
                "The array could hold the actions' labels or their indices, and those differ. For indices "
                "give it as actions=; for labels, give a dict by state."
            )
    raise InputError(
        f"The rule is an array of shape {array.shape} that is not an action for each state. Say what it "
        "holds: give it as actions=, q_values= or probabilities=."
    )

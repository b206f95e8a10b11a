"""Evaluate a policy in whichever form it is given."""

from typing import Any

from lpmdp.base.system import System
from lpmdp.errors import InputError, UnstableError
from lpmdp.grading.conversion import is_data, rule_of_argument
from lpmdp.progress import limited_to
from lpmdp.rules.rule import Rule
from lpmdp.solving.evaluate import evaluate_rule, unstable, yardstick_for
from lpmdp.solving.gaps import Yardstick
from lpmdp.solving.results import Evaluation
from lpmdp.solving.solve import goal_for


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
    simulate: bool = False,
) -> Evaluation:
    """The exact cost and measures of a policy, its `gap` to the optimum, and its `losses` by state.

    `rule` uses the model's own labels. It is a function or a mapping from state to action or to probabilities
    by action; the path of a policy file or a plan; the name of one of `model.rules()`, which then runs at its
    best levels; or a `Solution`, whose policy is then applied to `model`.

    In its place give one of `actions`, `q_values` (the allowed action of greatest value is taken) and
    `probabilities`, which use the observations and action indices of `environment(model)`. Each is a dict by
    observation, a function of a batch of observations, or an array. A function of two arguments is given the
    action masks too. An array is indexed by the observation, or has a row for each of `states`.

    `fallback` is for the states that a mapping or an array leaves out: an action, a function from state to
    action, or "nearest", which does as in the nearest listed state, as far as that is allowed.

    A learned policy that is unstable has an infinite cost and gap. After `time_limit` seconds a
    `ConvergenceError` ends the evaluation; the solve behind `gap` gets as long again.

    Where the optimum is out of reach, or with `simulate`, the cost is simulated and the gap is to a bound.
    """
    forms = {"rule": rule, "actions": actions, "q_values": q_values, "probabilities": probabilities}
    if len(given := [name for name, form in forms.items() if form is not None]) != 1:
        raise InputError(f"Give one of {', '.join(forms)}; got {' and '.join(given) or 'none'}.")
    (kind,) = given

    yardstick = yardstick_for(model, tolerance, time_limit, simulate)
    with limited_to(time_limit):
        chosen = rule_of_argument(model, kind, forms[kind], states, fallback, simulate)
        if kind != "rule" or is_data(model, rule):
            return grade(chosen, yardstick, tolerance)
        return evaluate_rule(chosen, goal_for(tolerance), yardstick)


def grade(rule: Rule[System], yardstick: Yardstick, tolerance: float | None) -> Evaluation:
    """Early in training most agents are unstable, so for a learned policy that is a result and no error."""
    try:
        return evaluate_rule(rule, goal_for(tolerance), yardstick)
    except UnstableError as error:
        yardstick.found  # noqa: B018  If the model itself is unstable, this raises.
        return unstable(rule, error, yardstick)

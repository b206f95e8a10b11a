"""The one conversion from whatever a user may give as a policy to a rule."""

from collections.abc import Mapping
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from lpmdp.base.reading import Reading
from lpmdp.base.system import System
from lpmdp.errors import InputError, TooLargeError, choice
from lpmdp.files.plans import is_plan, read_json, read_plan
from lpmdp.grading.policies import Layout, read_policy
from lpmdp.learning.learned import from_array, from_learning
from lpmdp.mdp.policy import Policy
from lpmdp.rules.listed import NEAREST, from_mapping, from_policy, has_distances
from lpmdp.rules.planned import PlannedPolicy
from lpmdp.rules.rule import Rule
from lpmdp.solving.evaluate import assess
from lpmdp.solving.results import Evaluation
from lpmdp.solving.solve import optimum_of


def rule_of(
    model: System,
    given: Any,
    solved: Reading[System] | None = None,
    fallback: Any = None,
    simulate: bool = False,
) -> Rule[System]:
    """`solved` is the model's optimum, if the caller has it. `fallback` completes a policy that is data.

    With `simulate`, a named rule is tuned by simulation.
    """

    def optimum() -> Reading[System]:
        if not solved and model.is_beyond_solving():
            raise TooLargeError(f"The optimal policy of this model is out of reach. {model.when_too_large()}")
        return solved or optimum_of(model).reading

    if is_file(model, given):
        return from_file(model, Path(given), fallback)[0]
    if isinstance(given, np.ndarray | list):
        return from_array(model, given, fallback)
    if is_data(model, given):
        decide, substitutions = from_mapping(model, given, fallback)
        return replace(model.rule_from("mapping", decide), substitutions=substitutions)
    if fallback is not None:
        raise InputError("A fallback is for a dict or an array that leaves states out. Leave it out.")
    if isinstance(given, str):
        if choice("rule", given, ["optimal", *model.rules()]) == "optimal":
            return optimum().rule()
        return (model.simulated_rule if simulate else model.named_rule)(given, assess, optimum)
    if isinstance(given, Rule):
        return given
    if isinstance(given, PlannedPolicy):
        return model.adopt(given.rule)
    if isinstance(given, Evaluation):
        return model.adopt(given.reading.rule())
    if isinstance(given, Policy):
        return model.rule_from("mapping", from_policy(model, given))
    if not callable(given):
        raise InputError(f"rule must be a name, a function or a mapping, got a {type(given).__name__}.")
    return model.function_rule(given)


def rule_of_argument(
    model: System, kind: str, given: Any, states: Any, fallback: Any, simulate: bool
) -> Rule[System]:
    """The same for one of `evaluate`'s arguments: rule, actions, q_values or probabilities."""
    if kind != "rule":
        return from_learning(model, kind, given, states, fallback)
    if states is None:
        return rule_of(model, given, fallback=fallback, simulate=simulate)
    if not isinstance(given, np.ndarray | list):
        raise InputError("states names the rows of an array, and the rule is not one. Leave it out.")
    return from_array(model, given, fallback, states)


def is_file(model: System, given: Any) -> bool:
    if isinstance(given, str):
        return Path(given).suffix.lower() in (".csv", ".tsv", ".xlsx", ".json") and given not in model.rules()
    return isinstance(given, PathLike)


def is_data(model: System, given: Any) -> bool:
    """Whether it lists a user's own decisions state by state."""
    is_listed = isinstance(given, Mapping | np.ndarray | list) and not isinstance(given, Policy)
    return is_listed or is_file(model, given)


def from_file(
    model: System, path: Path, fallback: Any = None, sheet: str | None = None
) -> tuple[Rule[System], Mapping[Any, Any]]:
    """A policy file or a plan as a rule, and the rows by state that it lists."""
    layout = Layout.of(model)
    is_json = path.suffix.lower() == ".json"
    if is_json or is_plan(path, layout.headings, sheet):
        if fallback is not None:
            raise InputError("A plan leaves no state out. Leave out the fallback.")
        return read_json(model, path) if is_json else read_plan(model, path, sheet), {}
    rows, untrusted, notes = read_policy(path, layout, sheet)
    # No file can list every state of an unbounded model, so by default it is extended beyond its ranges.
    if fallback is None and has_distances(model):
        fallback = NEAREST
    decide, substitutions = from_mapping(model, rows, fallback, untrusted)
    return replace(model.rule_from("policy", decide), notes=tuple(notes), substitutions=substitutions), rows

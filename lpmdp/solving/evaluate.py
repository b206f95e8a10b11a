"""Evaluate a rule: by its formula, state by state, or by simulation."""

from dataclasses import replace
from functools import partial
from math import inf

import numpy as np

from lpmdp.base.reading import Figures, Reading
from lpmdp.base.system import System
from lpmdp.dp.evaluation import evaluate as evaluate_policy
from lpmdp.errors import InputError, UnstableError
from lpmdp.mdp.model import FiniteMDP
from lpmdp.mdp.solution import FiniteEvaluation
from lpmdp.progress import limited_to
from lpmdp.rules.rule import Rule
from lpmdp.simulation.sampling import Estimate, Sampling
from lpmdp.solving.gaps import Yardstick
from lpmdp.solving.refine import refine
from lpmdp.solving.results import Evaluation
from lpmdp.solving.solution import Solution
from lpmdp.solving.solve import goal_for, optimum_of, read
from lpmdp.truncation.base import Goal

NOTABLE_SHARE = 1e-6
"""A fallback gets a note if it decides more than this share of the time. It changes no figure."""


def yardstick_for(
    model: System, tolerance: float | None, time_limit: float | None = None, simulate: bool = False
) -> Yardstick:
    """The optimum or, where that is out of reach or not to be tried, a proved bound on it."""
    if simulate or model.needs_plan(goal_for(tolerance).tolerance):
        return Yardstick("lower bound", model.lower_bound, simulate)
    return Yardstick("optimum", partial(_optimum, model, tolerance, time_limit))


def _optimum(model: System, tolerance: float | None, time_limit: float | None) -> Solution:
    with limited_to(time_limit):
        return optimum_of(model, tolerance)


def evaluate_rule(
    rule: Rule[System], goal: Goal, yardstick: Yardstick, sampling: Sampling | None = None
) -> Evaluation:
    """Exactly, unless the optimum is out of reach. A `sampling` lets any rule be simulated if need be."""
    if rule.exact is not None and not yardstick.always_simulates:
        return Evaluation(Figures(rule, rule.exact), yardstick)
    if yardstick.name == "optimum" and rule.decide is not None:
        reading = on_states(rule, goal)
        return Evaluation(reading, yardstick, tuple(_substitution_notes(rule, reading)))
    if yardstick.name == "optimum" and sampling is None:
        raise InputError(f"Rule {rule.name} has no exact evaluation for this model. Use simulate.")
    seen = rule.system.simulate(rule, sampling or Sampling())
    estimates = {name: Estimate.of(samples) for name, samples in seen.samples.items()}
    means = {name: estimate.mean for name, estimate in estimates.items()}
    half_widths = {name: estimate.half_width for name, estimate in estimates.items()}
    remarks = (*seen.notes(rule.name), *rule.substitutions.notes())
    return Evaluation(
        Figures(rule, means, "simulated", half_widths, yardstick.always_simulates), yardstick, remarks
    )


def unstable(rule: Rule[System], error: UnstableError, yardstick: Yardstick) -> Evaluation:
    """The result for a rule under which the state drifts away."""
    figures = Figures(rule, {"cost": rule.system.sign * inf}, error.basis)
    return Evaluation(figures, yardstick, (str(error), *rule.substitutions.notes()))


def on_states(rule: Rule[System], goal: Goal) -> Reading[System]:
    """Take a rule through the loop that chooses the states, with evaluation in place of optimisation."""

    def on(mdp: FiniteMDP, _: FiniteEvaluation | None = None) -> FiniteEvaluation:
        return evaluate_policy(rule.system.policy(rule, mdp))

    truncation = refine(rule.system.truncate_for(rule, replace(goal, method="pi", optimises=False)), on)
    return replace(read(truncation, truncation.trial or on(truncation.mdp)), given=rule)


def assess(rule: Rule[System], tolerance: float) -> FiniteEvaluation:
    return on_states(rule, Goal(tolerance)).evaluation


def times_in(states: set[object], reading: Reading[System]) -> dict[object, float]:
    """The share of its time that a policy spends in each of some states."""
    if not states:
        return {}
    evaluation, shown = reading.evaluation, reading.shown
    shares = shown.summed(np.where(evaluation.mdp.ended, 0.0, evaluation.occupation))
    shares = (shares / (shares.sum() or 1.0)).tolist()
    return {state: x for state, x in zip(shown.states, shares, strict=True) if state in states}


def _substitution_notes(rule: Rule[System], reading: Reading[System]) -> list[str]:
    record, notes = rule.substitutions, []
    if (share := sum(times_in(record.unlisted, reading).values())) > NOTABLE_SHARE:
        notes.append(
            f"The policy spends {100 * share:.3g}% of its time in states that it does not list. "
            f"There it takes {record.fallback}."
        )
    if (share := sum(times_in(record.replaced, reading).values())) > NOTABLE_SHARE:
        notes.append(
            f"The policy spends {100 * share:.3g}% of its time in states where its action is not allowed, "
            "and was replaced by the nearest that is. If it was trained with action masks, this is not its "
            "cost: give a function of the observations and the masks."
        )
    return notes

"""The steps that each method of dynamic programming takes on a small model."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from lpmdp.dp import total
from lpmdp.dp.backward import backward_induction
from lpmdp.dp.policy_iteration import endings_of, first_policy, steps
from lpmdp.dp.value_iteration import iterates
from lpmdp.mdp.bellman import bracket
from lpmdp.mdp.model import FiniteMDP
from lpmdp.mdp.policy import Policy
from lpmdp.presentation import Block, Table

STEPS, SWEEPS = 150, 12
"""The most steps of policy iteration, and sweeps of value iteration, that are shown."""


def method_steps(mdp: FiniteMDP, method: str) -> list[Block]:
    """The LP has no steps to show, so it gets those of the method that checks its policy."""
    if mdp.criterion.stages:
        return _backward_induction(mdp)
    return _value_iteration(mdp) if method == "vi" else _policy_iteration(mdp)


def _changes(policy: Policy, previous: Policy | None) -> str:
    changed = [state for state in policy if previous is None or previous[state] != policy[state]]
    return "; ".join(f"{state}: {policy[state]}" for state in changed)


def _improving(mdp: FiniteMDP) -> Iterator[tuple[Policy, float]]:
    if not mdp.criterion.ends:
        return ((step.policy, step.cost) for step in steps(mdp, 1e-8, first_policy(mdp)))
    endings = endings_of(mdp)
    found = total.steps(endings.merged, endings.merge_pairs(first_policy(mdp)))
    return ((Policy(mdp, endings.lift_pairs(step.policy.pairs)), step.cost) for step, _ in found)


def _policy_iteration(mdp: FiniteMDP) -> list[Block]:
    rows, previous = [], None
    for number, (policy, cost) in enumerate(islice(_improving(mdp), STEPS), 1):
        rows.append((number, mdp.sign * cost + 0.0, _changes(policy, previous)))
        previous = policy
    moves = "A step moves states to pairs that lead to a better gain, or else"
    if mdp.criterion.ends:
        moves = "The first policy has a finite total. A step moves states"
    return [
        Table("Policy iteration", ("step", mdp.objective, "actions, then changes"), rows),
        f"{moves} to pairs of negative reduced cost.",
    ]


def _value_iteration(mdp: FiniteMDP) -> list[Block]:
    endings = endings_of(mdp) if mdp.criterion.ends else None
    rows, previous = [], None
    for number, (policy, h) in enumerate(islice(iterates(endings.merged if endings else mdp), SWEEPS + 1)):
        if endings:
            policy, bounds = Policy(mdp, endings.lift_pairs(policy.pairs)), []
            values = np.where(endings.traps, np.inf, endings.lift_values(h).high)
        else:
            bounds, values = sorted(mdp.sign * end + 0.0 for end in bracket(policy, h)), h.high
        rows.append((number, tuple((mdp.sign * values).tolist()), *bounds, _changes(policy, previous)))
        previous = policy
        if number and rows[-1][1] == rows[-2][1]:
            break
    columns = (
        "sweep",
        "h",
        *(() if endings else ("lower bound", "upper bound")),
        "best actions, then changes",
    )
    order = f"h lists the states in the order {', '.join(map(str, mdp.states))}."
    if endings:
        rule = (
            f"A sweep sets h(s) to the best, over the actions, of the expected {mdp.objective} until the "
            "state changes plus the expected h of the next state. The sweeps go on until "
            "a bracket confirms h."
        )
    else:
        rule = (
            "A sweep adds each state's best score, less the start state's, to h, times a step that is short "
            "enough for periodic chains to settle. The least and greatest of those scores give the bounds, "
            "and the sweeps go on until the bounds meet."
        )
    return [Table(f"Value iteration: the first {number} sweeps", columns, rows), f"{order} {rule}"]


def _backward_induction(mdp: FiniteMDP) -> list[Block]:
    pairs, values = backward_induction(mdp, mdp.cost)
    rows = [
        (*mdp.states.cells(label), mdp.action_labels[mdp.actions[pair]], mdp.sign * float(value) + 0.0)
        for label, pair, value, ended in zip(mdp.states, pairs, values, mdp.ended, strict=True)
        if not ended
    ]
    rows.sort(key=lambda row: -row[0])
    return [
        Table("Backward induction", (*mdp.states.columns, "best action", "value"), rows),
        f"After the last stage a state's value is its terminal {mdp.objective}. Before that it is the best, "
        f"over the actions, of the {mdp.objective} now plus the expected value at the next stage"
        f"{', discounted' if mdp.criterion.discount else ''}.",
    ]

"""The steps of dynamic programming on a small model, as a textbook takes them.

The solvers in dp/ reach the same answers by shortcuts that a student could not repeat by hand.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np

from lpmdp.dp import total
from lpmdp.dp.backward import backward_induction
from lpmdp.dp.policy_iteration import endings_of, first_policy, steps
from lpmdp.mdp.bellman import Potential, scores
from lpmdp.mdp.model import FiniteMDP
from lpmdp.mdp.policy import Policy, least
from lpmdp.mdp.states import Floats
from lpmdp.presentation import Block, Table, counted, show

STEPS, SWEEPS = 150, 12
"""The most steps of policy iteration, and sweeps of value iteration, that are shown."""


def method_steps(mdp: FiniteMDP, method: str) -> list[Block]:
    """The LP has no steps to show, so it gets those of the method that checks its policy."""
    if mdp.criterion.stages:
        return _backward_induction(mdp)
    return _value_iteration(mdp) if method == "vi" else _policy_iteration(mdp)


@dataclass(frozen=True)
class _Notation:
    """Bellman's equation for one model, in the user's own sense and time."""

    mdp: FiniteMDP

    @property
    def best(self) -> str:
        return "min" if self.mdp.sign > 0 else "max"

    @property
    def payoff(self) -> str:
        return f"{self.mdp.objective[0]}(s, a)"

    def lookahead(self, values: str = "h") -> str:
        """One step of the chain, which in continuous time is the uniformised one."""
        mdp, alpha = self.mdp, self.mdp.criterion.discount
        expected = f"sum_j p(j | s, a) {values}(j)"
        if mdp.time == "discrete":
            return f"{self.payoff} + {f'{1 - alpha:.10g} ' if alpha else ''}{expected}"
        if alpha:
            return f"({self.payoff} + L {expected}) / (L + {alpha:.10g})"
        return f"{self.payoff} / L + {expected}"

    def legend(self) -> str:
        """What the columns and the symbols stand for."""
        mdp = self.mdp
        text = f"h lists the states in the order {', '.join(map(str, mdp.states))}."
        if mdp.time == "semi-Markov":
            text += f" Each probability and {mdp.objective} is divided by its duration, which gives rates."
        if mdp.time != "discrete":
            text += (
                f" Time is uniformised at L = {show(_uniform_rate(mdp), 10)}, the greatest rate of leaving a "
                "state, so a step stands for 1 / L units of time. p(j | s, a) is the rate from s to j over "
                f"L, and the rest of the probability stays in s. {self.payoff} is the {mdp.objective} per "
                "unit time."
            )
        if not np.array_equal(mdp.cost, mdp.own_cost()):
            text += f" At the truncation's edge, {self.payoff} includes an estimate for the states beyond."
        return text


def _uniform_rate(mdp: FiniteMDP) -> float:
    return float(mdp.outflow.max()) or 1.0


def _listed(mdp: FiniteMDP, values: Floats) -> tuple[float, ...]:
    return tuple((mdp.sign * values + 0.0).tolist())


def _changes(policy: Policy, previous: Policy | None) -> str:
    changed = [state for state in policy if previous is None or previous[state] != policy[state]]
    return "; ".join(f"{state}: {policy[state]}" for state in changed)


def _improving(mdp: FiniteMDP) -> Iterator[tuple[Policy, float, Floats, bool]]:
    """Each policy, its cost, its values, and whether its gain differs from state to state."""
    if not mdp.criterion.ends:
        for step in steps(mdp, 1e-8, first_policy(mdp), reroute=False):
            yield step.policy, step.cost, step.values, step.has_several_gains
        return
    endings = endings_of(mdp)
    for step, _ in total.steps(endings.merged, endings.merge_pairs(first_policy(mdp))):
        values = np.where(endings.traps, np.inf, endings.lift_values(step.potential).high)
        yield Policy(mdp, endings.lift_pairs(step.policy.pairs)), step.cost, values, False


def _policy_iteration(mdp: FiniteMDP) -> list[Block]:
    rows, previous, is_multichain = [], None, False
    for number, (policy, cost, values, has_several_gains) in enumerate(islice(_improving(mdp), STEPS), 1):
        rows.append((number, mdp.sign * cost + 0.0, _listed(mdp, values), _changes(policy, previous)))
        previous, is_multichain = policy, is_multichain or has_several_gains
    notation = _Notation(mdp)
    first = f"takes the action of best immediate {mdp.objective}"
    first = first if mdp.hints.actions is None else "is a first guess that the model supplies"
    first += ", changed where that is needed for a finite total" * mdp.criterion.ends
    unknowns, side = "h", "h(s)"
    if mdp.criterion.has_gain:
        unknowns = f"h, which are 0 in state {mdp.states[mdp.start]}, and its average {mdp.objective} g"
        side = "g + h(s)" if mdp.time == "discrete" else "g / L + h(s)"
    improvement = (
        f"Then each state changes to the action that {notation.best}imises the right side, and keeps its own "
        "in a tie. The last policy changes nowhere, so it is optimal."
    )
    if is_multichain:
        improvement += (
            " Where g differs from state to state, a step first looks for actions that improve "
            "sum_j p(j | s, a) g(j), and uses h only if there are none."
        )
    return [
        Table("Policy iteration", ("step", mdp.objective, "h", "actions, then changes"), rows),
        f"The first policy {first}. A step finds the policy's values {unknowns} from",
        f"  {side} = {notation.lookahead()},  where a is its action in s.",
        f"{improvement} {notation.legend()}",
    ]


def _sweeps(mdp: FiniteMDP) -> Iterator[tuple[Policy, Floats, list[float]]]:
    """From h = 0: each sweep's best actions, its new h and, unless the criterion ends, its bounds.

    The change in a sweep is a step times the least score, c + Q h - alpha h. In discrete time that step is 1.
    """
    criterion, h = mdp.criterion, np.zeros(mdp.size)
    step = 1.0 if mdp.time == "discrete" else 1 / (_uniform_rate(mdp) + criterion.discount)
    while True:
        score, _ = scores(mdp, Potential.of(h))
        pairs = least(mdp, score)
        best = score[pairs]
        h = h + step * best
        # Those of Odoni for the average, and of MacQueen for a discounted value.
        factor = 1 - step * criterion.discount
        bounds = criterion.bracket(factor * float(best.min()), factor * float(best.max()), mdp.at_start(h))
        h = h - h[mdp.start] if criterion.has_gain else h
        yield Policy(mdp, pairs), h, [] if criterion.ends else sorted(mdp.sign * end + 0.0 for end in bounds)


def _value_iteration(mdp: FiniteMDP) -> list[Block]:
    bounded = () if mdp.criterion.ends else ("lower bound", "upper bound")
    rows: list[tuple[object, ...]] = [(0, (0.0,) * mdp.size, *(None for _ in bounded), "")]
    previous, before = None, np.zeros(mdp.size)
    for number, (policy, h, bounds) in enumerate(islice(_sweeps(mdp), SWEEPS), 1):
        rows.append((number, _listed(mdp, h), *bounds, _changes(policy, previous)))
        if np.allclose(h, before, rtol=1e-14, atol=0):
            break
        previous, before = policy, h
    notation = _Notation(mdp)
    name = "Value iteration, relative to the start state" if mdp.criterion.has_gain else "Value iteration"
    columns = ("sweep", "h", *bounded, "best actions, then changes")
    return [
        Table(f"{name}: the first {counted(number, 'sweep')}", columns, rows),
        "A sweep computes, in every state at once,",
        f"  new h(s) = {notation.best}_a [ {notation.lookahead()} ].",
        f"{_on_the_limit(mdp)} {notation.legend()}",
    ]


def _on_the_limit(mdp: FiniteMDP) -> str:
    """What the sweeps tend to, and where their bounds come from."""
    criterion, noun, is_discrete = mdp.criterion, mdp.objective, mdp.time == "discrete"
    if criterion.has_gain:
        return (
            f"The least and the greatest of new h(s) - h(s){'' if is_discrete else ', times L,'} bound the "
            f"optimal average {noun}. Then the new h of state {mdp.states[mdp.start]} is subtracted from "
            "every h, so that h stays finite. On a periodic chain these sweeps can oscillate for ever. To "
            "prevent that, the solver itself scales each change so that every state keeps a self-loop."
        )
    if alpha := criterion.discount:
        weight = f"{1 - alpha:.10g} / {alpha:.10g}" if is_discrete else f"L / {alpha:.10g}"
        return (
            f"h tends to the optimal values. The bounds are on the optimal {noun} from the start: new h "
            f"there, plus {weight} times the least or the greatest of new h(s) - h(s)."
        )
    if endings_of(mdp).is_plain:
        return f"h tends to the optimal total {noun}, and stays 0 where the process has ended."
    return (
        f"In this model the process can go on for ever, either with no {noun} or with an infinite total. So "
        "these sweeps need not tend to the optimal values, and the solver itself settles those states first."
    )


def _backward_induction(mdp: FiniteMDP) -> list[Block]:
    pairs, values = backward_induction(mdp, mdp.cost)
    rows = [
        (*mdp.states.cells(label), mdp.action_labels[mdp.actions[pair]], mdp.sign * float(value) + 0.0)
        for label, pair, value, ended in zip(mdp.states, pairs, values, mdp.ended, strict=True)
        if not ended
    ]
    rows.sort(key=lambda row: -row[0])
    notation = _Notation(mdp)
    return [
        Table("Backward induction", (*mdp.states.columns, "best action", "value"), rows),
        f"At stage {mdp.criterion.stages}, after the last decision, a state's value is its terminal "
        f"{mdp.objective}, or 0 if it has none. At each earlier stage t it is",
        f"  v[t](s) = {notation.best}_a [ {notation.lookahead('v[t + 1]')} ].",
    ]

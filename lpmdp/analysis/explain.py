"""A small model's LP written out, with its duals, reduced costs and the steps of its method."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from lpmdp.analysis.steps import method_steps
from lpmdp.dp.policy_iteration import gain_drift
from lpmdp.errors import InputError
from lpmdp.lp.duals import choose_form
from lpmdp.lp.forms import Program, build
from lpmdp.lp.limits import Limit
from lpmdp.mdp.bellman import allowed_width, scores
from lpmdp.mdp.solution import FiniteEvaluation
from lpmdp.presentation import Block, Table, show
from lpmdp.solving.constrained import limits_of
from lpmdp.solving.solution import Solution
from lpmdp.views.presentable import Presentable

PAIR_LIMIT = 150


@dataclass(frozen=True, eq=False)
class Explanation(Presentable):
    parts: tuple[Block, ...]

    def blocks(self) -> list[Block]:
        return list(self.parts)

    def to_dict(self) -> dict[str, Any]:
        return {
            "text": [part for part in self.parts if isinstance(part, str)],
            "tables": [{"title": p.title, "rows": p.records()} for p in self.parts if isinstance(p, Table)],
        }


def explain(solution: Solution) -> Explanation:
    """Why a small model's policy is optimal, in the terms of its linear program."""
    if not isinstance(solution, Solution) or not solution.converged:
        raise InputError("explain takes a converged result of lpmdp.solve.")
    if solution.reading.truncation.goal.is_changed:
        raise InputError(
            "An explanation is of the model's own LP, which does not decide a policy that was found with "
            "extend, deterministic or monotone. Solve without those, or print the solution's lp_model."
        )
    optimum = solution.reading.evaluation
    mdp, priced = optimum.mdp, optimum.priced
    if len(mdp.cost) > PAIR_LIMIT:
        raise InputError(
            f"An explanation is for at most {PAIR_LIMIT} state-action pairs, and this model has "
            f"{len(mdp.cost):,}. Give it {'fewer stages' if mdp.criterion.stages else 'a small truncation'}, "
            "or try the instance maintenance."
        )
    pairs = [
        f"{mdp.states[s]}, {mdp.action_labels[a]}"
        for s, a in zip(mdp.owners.tolist(), mdp.actions, strict=True)
    ]
    multichain = choose_form(mdp, None) == "multichain"
    program = build(mdp, "multichain" if multichain else "textbook", scaled=False)
    limits = limits_of(solution.model.constraints, mdp)
    primal, dual = _program(program, pairs, limits), _dual_program(program, pairs, limits)
    record = solution.reading.optimum.lp
    parts = [*mdp.states.legend(), *(dual + primal if record and record.form == "dual" else primal + dual)]
    if limits:
        parts.append(
            f"The side constraints ({'; '.join(map(str, limits))}) are the rows side[k]. Where one bounds a "
            "mean, the bound is taken from each pair's value. Its dual, price[k] >= 0, is the shadow price. "
            "Below, each pair's cost includes the shadow prices, which makes the problem unconstrained."
        )
    prices = [price for _, price in solution.reading.optimum.constraints]
    parts += [*_duals(priced, multichain, prices), *_slackness(optimum, pairs, multichain)]
    parts += method_steps(priced.mdp, solution.method)
    return Explanation(tuple(parts))


def _sum(coefficients: np.ndarray, names: list[str]) -> str:
    terms = [
        f"{'-' if x < 0 else '+'} {'' if abs(x) == 1 else show(abs(float(x))) + ' '}{name}"
        for x, name in zip(coefficients, names, strict=True)
        if x
    ]
    return " ".join(terms).removeprefix("+ ") or "0"


def _variables(program: Program, pairs: list[str]) -> list[str]:
    letters = "xy" if program.form == "multichain" else "x"
    stops = [f"stop[{program.mdp.states[state]}]" for state in program.stops]
    return [f"{letter}[{pair}]" for letter in letters for pair in pairs] + stops


def _side_rows(program: Program, limits: Sequence[Limit]) -> np.ndarray:
    """Each row times the variables must be at most its limit's `budget`."""
    rows = np.zeros((len(limits), len(program.cost)))
    for row, limit in zip(rows, limits, strict=True):
        row[: len(limit.values)] = limit.excess / program.mdp.criterion.span
    return rows


def _program(program: Program, pairs: list[str], limits: Sequence[Limit]) -> list[Block]:
    mdp, multichain, names = program.mdp, program.form == "multichain", _variables(program, pairs)
    rows = [f"balance[{state}]" for state in mdp.states] + (
        [f"mass[{s}]" for s in mdp.states] if multichain else ["mass"]
    )
    lines = [f"  {'minimise' if mdp.sign > 0 else 'maximise'}  {_sum(mdp.sign * program.cost, names)}"]
    lines += [
        f"  {name}:  {_sum(row, names)} = {side:g}"
        for name, row, side in zip(rows, program.matrix.toarray(), program.rhs, strict=False)
    ]
    lines += [
        f"  side[{k}]:  {_sum(row, names)} <= {limit.budget + 0.0:g}"
        for k, (row, limit) in enumerate(zip(_side_rows(program, limits), limits, strict=True), 1)
    ]
    meaning = mdp.criterion.occupation_meaning
    extra = " y >= 0 is the time spent before the chain settles." if multichain else ""
    if mdp.criterion.ends:
        extra = " One unit enters at the start. Once the process has ended, nothing is counted."
        extra += (
            " stop[s] >= 0 is the chance of staying on for ever at no cost." if len(program.stops) else ""
        )
    return [
        f"The linear program, in its {program.form} form. x[s, a] >= 0 is the {meaning} in state s taking "
        f"action a. A balance row is the flow out of a state, less the flow into it.{extra}",
        "\n".join(lines),
    ]


def _dual_program(program: Program, pairs: list[str], limits: Sequence[Limit]) -> list[Block]:
    mdp, multichain = program.mdp, program.form == "multichain"
    gains = [f"g[{state}]" for state in mdp.states] if multichain else ["g"] * mdp.criterion.has_gain
    names = [f"h[{state}]" for state in mdp.states] + gains
    names += [f"price[{k}]" for k in range(1, len(limits) + 1)]
    matrix = np.vstack([program.matrix.toarray(), -mdp.sign * _side_rows(program, limits)])
    objective = np.append(program.rhs, [-mdp.sign * limit.budget for limit in limits])
    sense, relation = ("maximise", "<=") if mdp.sign > 0 else ("minimise", ">=")
    rows = zip(_variables(program, pairs), matrix.T, mdp.sign * program.cost, strict=True)
    lines = [f"  {sense}  {_sum(objective, names)}"]
    lines += [
        f"  {name}:  {_sum(row, names)} {relation} {show(float(side) + 0.0)}" for name, row, side in rows
    ]
    meaning = "h[s] is the value of state s"
    if gains:
        meaning = f"h[s] is the relative value of state s, and {'g[s] its' if multichain else 'g the'} gain"
    return [
        f"The dual linear program. {meaning}. They may have either sign. There is a row for each variable of "
        "the primal, and the row's slack is that variable's reduced cost.",
        "\n".join(lines),
    ]


def _duals(optimum: FiniteEvaluation, multichain: bool, prices: Sequence[float]) -> list[Block]:
    mdp, noun = optimum.mdp, "cost" if optimum.mdp.sign > 0 else "reward"
    start, values = mdp.states[mdp.start], (mdp.sign * optimum.values + 0.0).tolist()
    meaning = (
        f"the extra {noun} of starting not in {start} but in"
        if mdp.criterion.has_gain
        else f"the optimal {'discounted' if mdp.criterion.discount else 'total'} {noun} from"
    )
    if multichain:
        meaning = f"the {noun} in excess of the gain, up to a constant for each recurrent class, from"
    rows = [
        (f"balance[{state}]", value, f"{meaning} {state}")
        for state, value in zip(mdp.states, values, strict=True)
    ]
    gains = (mdp.sign * optimum.gain + 0.0).tolist()
    if multichain:
        rows += [
            (f"mass[{s}]", g, f"the optimal average {noun} from {s}")
            for s, g in zip(mdp.states, gains, strict=True)
        ]
    elif mdp.criterion.has_gain:
        rows.append(("mass", gains[0], f"the optimal average {noun}"))
    rows += [(f"side[{k}]", abs(price), "the shadow price") for k, price in enumerate(prices, 1)]
    return [Table("The duals", ("row", "dual", "meaning"), rows)]


def _slackness(optimum: FiniteEvaluation, pairs: list[str], multichain: bool) -> list[Block]:
    mdp = optimum.mdp
    shares = optimum.occupation @ optimum.policy.selection * mdp.criterion.span
    losses, taken = optimum.reduced_costs(), optimum.policy.selection.sum(axis=0) > 0
    priced = optimum.priced
    tie = allowed_width(priced.policy, priced.cost, 1e-7) / mdp.criterion.span
    losses[np.abs(losses) <= tie + scores(priced.mdp, priced.potential)[1]] = 0.0
    worse = np.greater(*gain_drift(priced)) if multichain else np.zeros(len(pairs), dtype=bool)
    verdicts = np.select(
        [taken, worse, losses == 0, losses < 0], ["taken", "leads to a worse gain", "ties", "better"], "worse"
    )
    products = shares * np.where(shares > 0, losses, 0.0)
    exact = not products.any() and "better" not in verdicts
    finding = (
        "It is 0 in every row, which is complementary slackness: only actions that lose nothing are used."
        if exact
        else "At an exact optimum it is 0 in every row, and no action is better than the one taken. This "
        "solution is not that close, so lower the tolerance."
    )
    rows = list(
        zip(
            pairs,
            shares.tolist(),
            losses.tolist(),
            products.tolist(),
            verdicts.tolist(),
            strict=True,
        )
    )
    return [
        Table(
            "The optimal x from the start, and the reduced costs",
            ("pair", "x", "reduced cost", "product", "verdict"),
            rows,
        ),
        "A reduced cost is how much worse an action is than the best one in its state, per "
        f"{'step' if mdp.time == 'discrete' else 'unit time'}. The product is x times that. {finding}",
    ]

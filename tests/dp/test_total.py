"""Total cost and finite horizons, by every method, against brute force in fractions."""

from math import inf, isfinite

import numpy as np
import pytest
from scipy.optimize import linprog

import lpmdp
from lpmdp import progress
from tests.dp.exact_totals import (
    COLUMNS,
    awkward_rows,
    every_policy,
    least_totals,
    pairs_of,
    policy_totals,
    staged_values,
)

METHODS = ("lp", "pi", "vi")


def table(rows, **keys):
    return lpmdp.MDP.from_transitions(rows, COLUMNS, **keys)


def check_total(seed, scales=(1,)):
    rows = awkward_rows(seed, scales=scales)
    truth, model = least_totals(rows), table(rows, total=True)
    for method in METHODS:
        if isinstance(truth, str):
            with pytest.raises(lpmdp.InputError, match=f"{truth}.*through state"):
                lpmdp.solve(model, method=method)
            continue
        solution = lpmdp.solve(model, method=method)
        assert solution.method == method
        assert solution.bounds[0] <= truth[0] <= solution.bounds[1]
        own, _ = policy_totals(pairs_of(rows), solution.policy)
        for state, value in enumerate(truth):
            assert solution.values[state] == pytest.approx(
                float(value), rel=1e-8, abs=1e-8 * abs(truth[0]) + 1e-11
            )
            assert value == inf or own[state] == pytest.approx(value, rel=1e-8, abs=1e-12)
        assert scales != (1,) or not solution.repaired_actions
    return truth


def test_total_cost_agrees_with_brute_force():
    verdicts = [check_total(seed) for seed in range(6, 36)]
    assert {"is infinite", "minus infinity"} <= {v for v in verdicts if isinstance(v, str)}


def test_costs_of_many_sizes():
    for seed in range(10):
        check_total(seed, scales=(2**-14, 1, 2**14))


@pytest.mark.parametrize("method", METHODS)
def test_a_cycle_whose_costs_cancel_has_no_total(method):
    rows = [(0, 0, 1, 1, 1, 0), (1, 0, 0, 1, -1, 0), (1, 1, 2, 1, 0, 0), (2, 0, 2, 1, 0, 0)]
    with pytest.raises(lpmdp.InputError, match=r"undefined.*through state 1"):
        lpmdp.solve(table(rows, total=True), method=method)


def test_every_rule_has_its_true_total():
    for seed in range(4):
        rows = awkward_rows(seed)
        pairs, model = pairs_of(rows), table(rows, total=True)
        for policy in every_policy(pairs):
            result = lpmdp.evaluate(model, dict(enumerate(policy)))
            truth = [float(x) for x in policy_totals(pairs, policy)[0]]
            assert [result.values[s] for s in range(5)] == pytest.approx(truth, abs=1e-12, nan_ok=True)
            assert result.measures["risk"] == pytest.approx(policy_totals(pairs_of(rows, 5), policy)[0][0])


@pytest.mark.parametrize("factor", [None, 0.75, 0.0])
def test_stages_agree_with_the_recursion(factor):
    for seed in range(4):
        rows, count = awkward_rows(seed), 1 + 2 * seed
        truth = staged_values(rows, count, 1 if factor is None else factor, [0] * 5)
        for method in METHODS:
            solution = lpmdp.solve(table(rows, stages=count, discount_factor=factor), method=method)
            assert solution.bounds[0] <= truth[0][0] <= solution.bounds[1]
            values = [[solution.values[stage, state] for state in range(5)] for stage in range(count + 1)]
            assert np.array(values) == pytest.approx(np.array(truth, dtype=float), abs=1e-12)
            assert not solution.repaired_actions


def check_constrained(seed, method):
    """The optimum is the best lottery over the deterministic policies whose totals are finite."""
    rows = awkward_rows(seed)
    going = {row[0] for row in rows if row[4] or row[2] != row[0]}
    rows = [row if row[0] in going else (*row[:5], 0) for row in rows]
    if isinstance(least_totals(rows), str) or min(row[4] for row in rows) < 0:
        return None
    costs, risks = pairs_of(rows), pairs_of(rows, 5)
    points = [
        [float(policy_totals(p, policy)[0][0]) for p in (costs, risks)] for policy in every_policy(costs)
    ]
    cost, risk = np.array([p for p in points if isfinite(sum(p))]).reshape(-1, 2).T
    bound = risk.min() + 0.4 * (risk[cost.argmin()] - risk.min()) - (seed % 5 == 0) if len(risk) else 1.0
    model = table(rows, total=True, constraints=[{"measure": "risk", "at_most": bound}])
    if bound < risk.min(initial=inf):
        with pytest.raises(lpmdp.InfeasibleError):
            lpmdp.solve(model, method=method)
        return "infeasible"
    truth = linprog(cost, [risk], [bound], [np.ones(len(cost))], [1]).fun
    try:
        solution = lpmdp.solve(model, method=method)
    except lpmdp.SolveError as error:
        if f"{truth:.10g}, draws lots" not in str(error):
            raise
        return "lottery"
    assert solution.cost == pytest.approx(truth, rel=1e-8, abs=1e-12)
    assert solution.measures["risk"] <= bound + 1e-9
    return "binding" if solution.constraints[0].shadow_price else "slack"


def test_a_constraint_on_a_total_agrees_with_brute_force():
    verdicts = {check_constrained(seed, METHODS[seed // 3 % 3]) for seed in range(36)}
    assert verdicts >= {"infeasible", "binding", "slack"}


@pytest.mark.parametrize("method", METHODS)
def test_a_constraint_can_ask_for_rounds_of_a_cycle(method):
    rows = [(0, "practise", 0, 1, 2, 1), (0, "leave", 1, 1, 5, 0), (1, "rest", 1, 1, 0, 7)]
    model = table(rows, total=True, constraints=[{"measure": "risk", "at_least": 3}])
    solution = lpmdp.solve(model, method=method)
    assert solution.cost == pytest.approx(11, rel=1e-9)
    assert solution.constraints[0].shadow_price == pytest.approx(2)
    assert solution.policy.probabilities(0) == pytest.approx({"practise": 0.75, "leave": 0.25})


@pytest.mark.parametrize("ruin_ends", [True, False])
def test_a_long_free_walk_is_not_peeled_one_state_at_a_time(ruin_ends):
    """A fair gambler reaches the top with a chance in proportion to his wealth."""
    top = 20_000
    rows = [(x, "bet", x + d, 0.5, -1.0 * (x + d == top), 0) for x in range(1, top) for d in (1, -1)]
    rows += [(0, "sit", 0, 1, 0 if ruin_ends else 1, 0), (top, "sit", top, 1, 0, 0)]
    model = table(rows, total=True, start=top // 4)
    if ruin_ends:
        assert lpmdp.solve(model, method="pi").cost == pytest.approx(-0.25, rel=1e-12)
    else:
        with pytest.raises(lpmdp.InputError, match=r"infinite.*through state 0"):
            lpmdp.solve(model)


def test_a_lake_on_which_one_can_linger_almost_for_ever():
    """Much of it has nearly one value. Plain sweeps from 0 stay below the optimum, and come close to it."""
    side, steps = 20, [(1, 0), (0, 1), (-1, 0), (0, -1)]
    ends, rows = np.random.default_rng(0).random(side**2) < 0.1, []
    ends[0], ends[-1] = False, True
    for state, action in np.ndindex(side**2, 4):
        for turn, chance in ((0, 0.8), (1, 0.1), (3, 0.1)):
            x, y = np.clip(np.add(divmod(state, side), steps[(action + turn) % 4]), 0, side - 1).tolist()
            target = state if ends[state] else x * side + y
            rows.append((state, action, target, chance, -1.0 * (state != target == side**2 - 1), 0))
    _, _, targets, chances, costs, _ = np.array(rows).T.reshape(6, -1, 4, 3)
    values = np.zeros(side**2)
    for _ in range(6000):
        values = (chances * (costs + values[targets.astype(int)])).sum(axis=2).min(axis=1)
    lower, upper = lpmdp.solve(table(rows, total=True), method="pi").bounds
    assert lower <= values[0] <= upper + 1e-9


def test_a_search_that_is_cut_short_has_a_true_bracket(monkeypatch):
    rows = [(0, "slow", 0, 0.9, 1, 0), (0, "slow", 1, 0.1, 1, 0), (0, "fast", 1, 1, 4, 0), (1, 0, 1, 1, 0, 0)]
    monkeypatch.setattr(progress, "seconds_left", lambda: 0.0)
    stopped = lpmdp.solve(table(rows, total=True), method="pi")
    assert (stopped.converged, stopped.policy[0]) == (False, "slow")
    assert stopped.bounds == pytest.approx((0, 10))

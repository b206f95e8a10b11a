import numpy as np
import pyomo.environ as pyo
import pytest

import lpmdp
from lpmdp import progress
from lpmdp.dp.evaluation import evaluate
from lpmdp.dp.policy_iteration import policy_iteration
from lpmdp.solving.constrained import constrain, limits_of
from tests.support import backorder, covers, lost_sales

PLANT = backorder((0.3, 1, 1, 30), (0.6, 2, 1, 5))


def constrained(model, *constraints):
    return model.replace(constraints=list(constraints))


@pytest.mark.slow
def test_the_published_fill_rate_case(solved):
    solution = lpmdp.solve(lpmdp.load("backorder-fill-rate"), method="lp")
    assert solved("backorder-fill-rate").cost == pytest.approx(solution.cost, rel=1e-8)
    (result,) = solution.constraints
    assert (solution.method, solution.repaired_actions) == ("lp", 0)
    assert abs(solution.cost - 12.284014601) < 1e-7
    assert abs(result.shadow_price - 34.403984) < 1e-5
    assert abs(result.value - 0.95) < 1e-10
    assert solution.bounds[0] <= solution.cost <= solution.bounds[1] <= solution.bounds[0] * (1 + 1e-8)
    assert len(solution.policy.randomised) == 1


@pytest.mark.parametrize("method", ["lp", "pi", "vi"])
@pytest.mark.parametrize(("seed", "factor"), [(1, None), (2, 0.9), (4, None), (3, 0.7)])
def test_column_generation_agrees_with_the_constrained_textbook_lp(method, seed, factor):
    random = np.random.default_rng(seed)
    costs, *weights = random.uniform(size=(3, 7, 3))
    moves = random.dirichlet(np.ones(7), size=(7, 3))
    model = lpmdp.MDP.from_quantecon(costs, moves, maximise=False, discount_factor=factor)
    measures = [lambda state, action, w=w: w[state, action] for w in weights]
    model = constrained(
        model, {"measure": measures[0], "at_most": 0.45}, {"measure": measures[1], "at_least": 0.5}
    )
    solution, lp = lpmdp.solve(model, method=method), lpmdp.formulate(model)
    pyo.SolverFactory("highs").solve(lp)
    assert abs(solution.cost - lp.cost()) < 1e-7
    assert solution.policy.randomised
    assert [c.shadow_price for c in solution.constraints] == pytest.approx(
        [-lp.dual[row] for row in lp.side.values()], abs=1e-5
    )


def test_a_slack_constraint_has_no_price():
    solution = lpmdp.solve(
        constrained(PLANT, {"measure": "mean_backlog", "product": "1", "at_most": 5}), method="pi"
    )
    assert solution.constraints[0].shadow_price == 0
    assert abs(solution.cost - lpmdp.solve(PLANT, method="pi").cost) < 1e-8


def test_the_randomised_policy_meets_its_constraint_when_simulated():
    model = constrained(lost_sales(), {"measure": "waiting_orders", "at_most": 0.3})
    solution = lpmdp.solve(model, method="pi")
    run = lpmdp.simulate(model, solution)
    assert solution.policy.randomised
    assert covers(run.measures["waiting_orders"], 0.3)
    assert covers(run.cost, solution.cost)


def test_a_limit_on_stock_lowers_the_base_stock():
    solution = lpmdp.solve(constrained(lost_sales(), {"measure": "mean_stock", "at_most": 0.6}), method="pi")
    assert solution.base_stock == 1


def test_the_frontier_is_convex_with_the_prices_as_its_slopes(cli):
    result = lpmdp.frontier(PLANT, "fill_rate", product="2", at_least=[0.8, 0.85, 0.9, 1])
    slopes, prices = np.diff(result.costs[:3]) / 0.05, np.array(result.shadow_prices[:3])
    assert (prices[:-1] <= slopes + 1e-6).all()
    assert (slopes <= prices[1:] + 1e-6).all()
    assert result.costs[3] is None
    points = cli(
        "frontier", "lost-sales-a1", "fill_rate", "--at-least", "0.9:0.97:3", "--json", "--plot", "f.png"
    ).json["points"]
    assert [point["level"] for point in points] == [0.9, 0.935, 0.97]


@pytest.mark.parametrize(
    ("instance", "constraints", "message"),
    [
        ("lost-sales-best-stock", ["waiting_orders <= 0.1"], "the best attainable is 0.155556"),
        ("backorder-2", ["utilisation <= 0.5"], "the best attainable is 0.8"),
        ("backorder-one-product", ["fill_rate >= 90%", "mean_stock <= 1"], "together"),
    ],
)
def test_infeasible_constraints_are_explained(cli, instance, constraints, message):
    outcome = cli("solve", instance, *(part for text in constraints for part in ("--constraint", text)))
    assert outcome.status == 1
    assert message in outcome.err


def test_an_unknown_measure_is_bad_input(cli):
    assert (
        "Did you mean 'fill_rate[2]'" in cli("solve", "backorder-2", "--constraint", "fillrate[2] >= 0.9").err
    )
    assert "needs a product" in cli("solve", "backorder-2", "--constraint", "fill_rate >= 0.9").err


@pytest.mark.parametrize(
    "model",
    [
        PLANT,
        constrained(PLANT, {"measure": "fill_rate", "product": "2", "at_least": 0.9}),
        lost_sales(base_stock=4, discount_rate=0.02),
        constrained(lost_sales(base_stock=5), {"measure": "lost_sales", "at_most": 0.042}),
    ],
)
def test_sensitivities_match_finite_differences(model):
    result, fixed = lpmdp.sensitivity(model), lpmdp.solve(model, method="pi").model
    assert len(result.derivatives) >= 7
    for path, value in result.values.items():
        up, down = (
            lpmdp.solve(fixed.with_parameters({path: value * k}), method="pi", tolerance=1e-11).cost
            for k in (1 + 1e-5, 1 - 1e-5)
        )
        assert abs(result[path] * value - (up - down) / 2e-5) < 1e-5 * result.cost


@pytest.mark.parametrize("factor", [None, 0.9])
def test_sensitivities_of_a_table(factor):
    def model(chance=0.3, cost=10):
        rows = [("a", "go", "a", 1 - chance, 1), ("a", "go", "b", chance, 1), ("b", "fix", "a", 1, cost)]
        return lpmdp.MDP.from_transitions(rows, discount_factor=factor)

    result, base = lpmdp.sensitivity(model()), lpmdp.solve(model()).cost
    assert (
        abs(result["probability[a, go, b]"] - (lpmdp.solve(model(chance=0.3 + 1e-7)).cost - base) / 1e-7)
        < 1e-4
    )
    assert abs(result["cost[b, fix]"] - (lpmdp.solve(model(cost=11)).cost - base)) < 1e-9


def test_a_dear_constraint_is_not_called_infeasible():
    columns = ("state", "action", "next_state", "probability", "cost", "output")
    model = lpmdp.MDP.from_transitions([("s", "a", "s", 1, 1e-6, 0), ("s", "b", "s", 1, 100, 1)], columns)
    assert (
        abs(lpmdp.solve(constrained(model, {"measure": "output", "at_least": 0.5})).cost - 50.0000005) < 1e-9
    )


def table(rows, **constraint):
    columns = ("state", "action", "next_state", "probability", "cost", "m")
    return lpmdp.MDP.from_transitions(rows, columns, constraints=[{"measure": "m", **constraint}])


def test_bounds_allow_for_rounding_at_a_dear_edge():
    """The least mean is 2.4999, at a cost of 0.5. Missing it by 1e-14 saves 4.9e-11."""
    rows = [(0, "a", 1, 1, 1, 4), (0, "b", 1, 0.9999, 0, 1), (0, "b", 2, 0.0001, 0, 1), (1, "a", 0, 1, 1, 4)]
    rows += [(2, "a", 0, 1, 1, 2), (2, "b", 0, 0.9999, 0, 2), (2, "b", 3, 0.0001, 0, 2), (3, "a", 1, 1, 1, 3)]
    lower, upper = lpmdp.solve(table(rows, at_most=2.4999), method="pi").bounds
    assert 0.5 - 1e-9 < lower <= 0.49999999995113 < 0.5 <= upper


def test_a_transient_state_shares_the_chain_between_two_classes():
    rows = [("s", "left", "L", 1, 0, 0), ("s", "right", "R", 0.5, 0, 0), ("s", "right", "s", 0.5, 0, 0)]
    rows += [("L", "stay", "L", 1, 0, 1), ("R", "stay", "R", 1, 8, 0)]
    solution = lpmdp.solve(table(rows, at_most=0.25), method="pi")
    assert solution.cost == pytest.approx(6, rel=1e-12)
    assert solution.policy.probabilities("s") == pytest.approx({"left": 1 / 7, "right": 6 / 7})


def test_staying_for_ever_with_some_chance_is_not_stationary():
    rows = [("s", "stay", "s", 1, 0, 1), ("s", "go", "R", 1, 0, 1), ("R", "stay", "R", 1, 8, 0)]
    with pytest.raises(lpmdp.SolveError, match="optimum, 6, mixes policies"):
        lpmdp.solve(table(rows, at_most=0.25), method="pi")


def test_a_time_limit_leaves_the_best_feasible_mixture(monkeypatch):
    """The clock runs out after a given number of unconstrained solves."""
    model = lpmdp.load("backorder-fill-rate").replace(truncation={"lower": [-20, -20], "upper": [12, 12]})
    whole = lpmdp.solve(model, method="pi")
    mdp, costs, lowers = whole.policy.mdp, [], []
    for allowed in range(1, 7):
        calls = []
        monkeypatch.setattr(progress, "seconds_left", lambda calls=calls, n=allowed: n + 1 - len(calls))

        def solve(priced, calls=calls):
            calls.append(priced)
            return policy_iteration(priced, 1e-10)

        stopped = constrain(mdp, model.constraints, solve, 1e-8)
        assert not stopped.converged
        assert stopped.bounds[0] <= whole.cost <= stopped.bounds[1]
        if np.isnan(stopped.cost):
            assert stopped.bounds[1] == np.inf
        else:
            own, (limit,) = evaluate(stopped.policy), limits_of(model.constraints, mdp)
            assert own.cost == pytest.approx(stopped.cost, rel=1e-10)
            assert own.occupation @ stopped.policy.per_state(limit.excess) <= 1e-10
        costs.append(stopped.cost)
        lowers.append(stopped.bounds[0])
    assert np.isnan(costs[0])
    assert costs[-1] == np.nanmin(costs) < 1.05 * whole.cost
    assert lowers == sorted(lowers)


def test_a_constraint_that_costs_1e15_times_the_free_optimum():
    rows = [("s", "cheap", "s", 1, 1e-9, 1), ("s", "dear", "s", 1, 1e6, 0)]
    assert lpmdp.solve(table(rows, at_most=0.25), method="pi").cost == pytest.approx(7.5e5, rel=1e-12)

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import minimize_scalar

import lpmdp
from lpmdp import fluid as forms
from lpmdp.papers.fluid import example
from tests.support import covers, fluid


def one_part(seed, time=1, quantity=1):
    random = np.random.default_rng(seed)
    repair, down, rate = random.uniform(0.3, 2), random.uniform(0.03, 0.3), random.uniform(1, 5)
    demand, waiting = rate * (1 - down) * random.uniform(0.2, 0.92), random.choice([1.5, 4, 12, 60])
    row = (demand * time * quantity, rate * time * quantity, 1 / quantity, waiting / quantity)
    return fluid(row, failure=repair * down / (1 - down) * time, repair=repair * time)


def test_closed_forms_match_the_published_values():
    model = lpmdp.load("fluid-one-part")
    assert abs(forms.hedging_point(model) - 3.248207460325652) < 1e-12
    assert abs(forms.hedging_cost(model) - 4.914874126992318) < 1e-12
    assert abs(forms.switching_line(lpmdp.load("fluid-two-parts")) - 5.4563642145012095) < 1e-12
    figures = forms.zero_inventory(lpmdp.load("fluid-zero-inventory"))
    assert figures.cost == pytest.approx(3.990913221263064, abs=1e-12)
    assert figures.probabilities == pytest.approx(
        [0.775, 0.0982394366197183, 0.1125, 0.0142605633802817], abs=1e-12
    )
    assert figures.perturbations == pytest.approx([0.4375, 1.1, 0.1285211267605632], abs=1e-12)
    assert figures.slacks == pytest.approx(
        {26: 0.0875, 27: 0.275, 28: 0.0294354838709676, 29: -0.025}, abs=1e-12
    )


def test_the_example_of_section_6():
    found = [forms.zero_inventory(example(*costs)) for costs in ((7, 6), (4, 2), (2.3, 2.1))]
    assert [(f.necessary, f.optimal, f.sufficient) for f in found] == [(1, 0, 0), (1, 1, 0), (1, 1, 1)]


@pytest.mark.parametrize(
    ("seed", "time", "quantity"),
    [*((s, 1, 1) for s in range(8)), (1, 1e3, 1), (1, 1e-3, 1), (1, 1, 1e3), (1, 1, 1e-3)],
)
def test_one_part(seed, time, quantity):
    solution = lpmdp.solve(model := one_part(seed, time, quantity))
    cost, level = forms.hedging_cost(model), forms.hedging_point(model)
    assert abs(solution.cost - cost) <= min(1e-5 * cost, solution.error_estimate)
    assert abs(solution.hedging_point[0] - level) <= (0.005 * min(quantity, 1) if level else 0)


def test_the_random_instances_include_zero_and_positive_levels():
    assert {forms.hedging_point(one_part(seed)) > 0 for seed in range(8)} == {True, False}


def test_modulated_demand():
    model = fluid((1, 2.5, 1, 10), repair=0.5).with_modulated_demand(
        [[0.8], [1.6]], [[-0.1, 0.1], [0.2, -0.2]]
    )
    solution = lpmdp.solve(model)
    low, high, *down = solution.reading.hedging_points.values()
    assert abs(solution.cost - 5.211493972392033) <= min(5e-5, solution.error_estimate)
    assert max(abs(low[0] - 2.630733566547545), abs(high[0] - 4.216115018728184)) < 0.005
    assert down == [None, None]


@pytest.mark.parametrize("callable_cost", [False, True])
def test_a_quadratic_cost(callable_cost):
    def cost(x):
        return x * x if x > 0 else 3 * x * x

    def average(z):  # The shortfall has an atom of 2/3 at 0, and otherwise is exponential at rate 0.4.
        return (
            cost(z) * 2 / 3 + quad(lambda y: cost(z - y) * 0.4 * np.exp(-0.4 * y) / 3, 0, 200, points=[z])[0]
        )

    part = {"cost": cost} if callable_cost else {"holding_quadratic": 1, "backorder_quadratic": 3}
    model = lpmdp.Fluid.one_machine([{"demand_rate": 1, **part}], [2], 0.1, 0.5)
    solution, best = lpmdp.solve(model), minimize_scalar(average, bounds=(0, 9))
    assert abs(solution.cost - best.fun) <= min(1e-5 * best.fun, solution.error_estimate)
    assert abs(solution.hedging_point[0] - best.x) < 0.005
    assert covers(lpmdp.simulate(model, solution, horizon=1e5).cost, best.fun)


def test_zero_inventory(solved):
    solution = solved("fluid-zero-inventory")
    assert abs(solution.cost - 3.990913221263064) <= min(2e-4 * solution.cost, solution.error_estimate)
    assert solution.hedging_point == (0, 0)


@pytest.mark.parametrize("seed", range(10))
def test_the_verdict_agrees_with_27_and_28_near_their_boundary(seed):
    random = np.random.default_rng(seed)
    rates, loads = random.uniform(4, 14, 2), random.uniform(0.15, 0.33, 2)
    ratio, side = random.uniform(0.2, 5), (-1) ** seed

    def scaled(factor):
        rows = zip(loads * rates, rates, (1, 1.5), (factor, factor * ratio), strict=True)
        return fluid(*rows, failure=0.08, grid_states=20_000)

    def slack(factor):
        slacks = forms.zero_inventory(scaled(factor)).slacks
        return min(slacks[27], slacks[28])

    low, high = 0.01, 100
    for _ in range(22):
        middle = (low * high) ** 0.5
        low, high = (middle, high) if slack(middle) > 0.0051 * side else (low, middle)
    assert (lpmdp.solve(scaled(low), method="pi").hedging_point == (0, 0)) == (side > 0)


@pytest.mark.parametrize(
    ("name", "cost", "uncertainty", "point", "reach"),
    [
        ("fluid-two-parts", 18.45, 0.04, (12.4, 1.1), (1, 0.2)),
        ("fluid-two-machines", 6.002, 0.005, (2.7, 0.4), (0.2, 0.2)),
        ("fluid-external-resource", 13.708386125180052, 0, None, None),
    ],
)
def test_two_parts_against_the_references(solved, name, cost, uncertainty, point, reach):
    solution = solved(name)
    assert abs(solution.cost - cost) <= min(0.002 * cost, solution.error_estimate + uncertainty)
    assert (
        solution.hedging_point is None
        if point is None
        else (np.abs(np.subtract(solution.hedging_point, point)) <= reach).all()
    )
    assert [(found.name, found.holds) for found in solution.structure] == [
        ("convexity", True),
        ("threshold form", True),
    ]


def test_zero_inventory_with_nearly_tied_priorities():
    model = example(2.3, 2.1)
    assert abs(lpmdp.solve(model).cost / forms.zero_inventory(model).cost - 1) < 2e-4


@pytest.mark.slow
def test_the_extrapolation_meets_the_simulated_policy():
    solution = lpmdp.solve(example(7, 6))
    assert abs(solution.cost - 10.045) <= 0.002 <= solution.error_estimate
    assert abs(solution.hedging_point[0] - 2.17) <= 0.05
    assert solution.hedging_point[1] == 0


def test_the_vertical_line_is_within_a_cell_and_attractive(solved):
    reading = solved("fluid-two-parts").reading
    axis = reading.sheets[0].axes[0]
    assert abs(reading.switching_line - 5.4563642145) <= np.interp(5.456, axis, np.gradient(axis))
    assert {boundary.kind for boundary in reading.boundaries} == {"attractive"}
    assert "deflective" in {boundary.kind for boundary in solved("fluid-two-machines").reading.boundaries}


def test_the_external_resource_constructor_matches_its_file():
    parts = [{"demand_rate": 1, "holding_cost": h, "backorder_cost": b} for h, b in ((1, 10), (2, 8))]
    built = lpmdp.Fluid.external_resource(parts, [4, 5], [[-2, 1, 1], [0.1, -0.6, 0.5], [0.1, 0.7, -0.8]])
    assert built.modes[1:] == lpmdp.load("fluid-external-resource").modes[1:]


@pytest.mark.parametrize(
    "name", ["fluid-one-part", "fluid-two-parts", pytest.param("fluid-two-machines", marks=pytest.mark.slow)]
)
def test_the_lp_needs_no_repair(name):
    solution = lpmdp.solve(lpmdp.load(name).replace(grid_states=10_000), method="lp")
    assert (solution.method, solution.repaired_actions) == ("lp", 0)
    assert solution.states >= 10_000


def test_simulation_of_policies_14_and_17_and_of_a_computed_policy(solved):
    assert covers(lpmdp.simulate(lpmdp.load("fluid-one-part"), "priority-hedging").cost, 4.914874127)
    model = lpmdp.load("fluid-two-parts")
    zero, exact = lpmdp.simulate(model, "zero-inventory"), lpmdp.evaluate(model, "zero-inventory")
    assert covers(zero.cost, exact.cost)
    assert all(covers(zero.measures[name], value) for name, value in exact.measures.items())
    assert zero.measures["mean_stock[1]"].mean < 1e-15
    assert covers(lpmdp.simulate(model, solved("fluid-two-parts")).cost, 18.45)
    ranking = lpmdp.compare(example(7, 6).replace(grid_states=60_000))
    assert ranking["priority-hedging"].basis == "simulated"
    assert abs(ranking["priority-hedging"].cost - 10.045) <= 1.76 * ranking["priority-hedging"].error


def test_discounted_cost_agrees_with_simulation():
    solution = lpmdp.solve(model := fluid((1, 2, 1, 10), repair=0.5, discount_rate=0.1))
    assert covers(lpmdp.simulate(model, solution).cost, solution.cost)


@pytest.mark.parametrize("name", ["fluid-one-part", "fluid-zero-inventory"])
def test_check_sets_the_hedging_points_side_by_side(cli, name):
    outcome = cli("check", name, "--json")
    rows = [row for row in outcome.json["checks"][0]["rows"] if row["quantity"].startswith("hedging point")]
    assert outcome.status == 0, outcome.out
    assert any({"lp", "vi", "closed_form"} <= set(row["values"]) for row in rows)


def test_three_parts_say_how_accurate_they_are():
    solution = lpmdp.solve(fluid((2, 10, 1, 2), (2, 10, 1, 1.5), (2, 10, 1, 1), grid_states=120_000))
    # With zero inventory optimal, the j most urgent parts together are one part, whose backlog is known.
    backlogs = [forms.hedging_cost(fluid((2 * j, 10, 1, 1)), 0) for j in (1, 2, 3)]
    assert (
        abs(solution.cost - np.dot([0.5, 0.5, 1], backlogs)) <= solution.error_estimate < 0.2 * solution.cost
    )


def test_a_tolerance_out_of_reach_is_said_plainly(cli):
    assert lpmdp.solve(lpmdp.load("fluid-one-part"), tolerance=1e-3).converged
    outcome = cli("solve", "fluid-one-part", "--tolerance", 1e-10, "--method", "vi", "--plot", "w.png")
    assert outcome.status == 1
    assert "NOT reached" in outcome.out


@pytest.mark.parametrize("rows", [[(1, 2, 1, 10)], [(1, 4, 1, 10), (1, 3, 1, 5)]])
def test_a_machine_that_never_fails_costs_nothing(rows):
    solution = lpmdp.solve(fluid(*rows, failure=0))
    assert (solution.cost, solution.hedging_point) == (0, (0,) * len(rows))


def test_bad_models_are_named():
    costs = {"holding_cost": 1, "backorder_cost": 5}
    ratio = [
        {"velocities": [[-1, -1], [3, 3]], "switching_rates": [0, 0.1]},
        {"velocities": [[-1, -1]], "switching_rates": [1, 0]},
    ]
    for build, message in [
        (lambda: fluid((1.9, 2, 1, 10)), "too little capacity"),
        (lambda: lpmdp.Fluid(products=[costs, costs], modes=ratio), "fixed ratio"),
        (lambda: fluid((1, 2, 1, 10), repair=0), "mode chain is reducible"),
        (lambda: fluid((1, 2, -1, 10)), "must be convex"),
        (
            lambda: lpmdp.Fluid.one_machine(
                [{"demand_rate": 1, "cost": lambda x: abs(x) ** 0.5}], [2], 0.1, 1
            ),
            "not convex",
        ),
        (
            lambda: lpmdp.Fluid.one_machine([{"demand_rate": 1, **costs}], [2, 3], 0.1, 1),
            "must have 1 entries",
        ),
    ]:
        with pytest.raises(lpmdp.InputError, match=message):
            lpmdp.solve(build())


def test_very_cheap_holding_gives_the_closed_form():
    model = fluid((1, 2, 1e-6, 1000), failure=0.1, repair=0.5)
    solution = lpmdp.solve(model, method="pi")
    assert abs(solution.cost - forms.hedging_cost(model)) <= solution.error_estimate < 1e-3 * solution.cost
    assert abs(solution.hedging_point[0] - forms.hedging_point(model)) < 0.1


@pytest.mark.parametrize("rate", [1.21, 1.23])
def test_close_to_capacity_the_estimate_is_honest(rate):
    rates = {"failure": 0.1, "repair": 0.5}
    alike = fluid(*[(0.5, rate, 1, 10)] * 2, **rates)
    unlike = fluid((0.3, rate, 1e5, 10), (1.4, 2 * rate, 1e4, 2), **rates)
    assert forms.zero_inventory(unlike).optimal
    # Identical parts pool into one.
    pooled = forms.hedging_cost(fluid((1, rate, 1, 10), **rates))
    for model, cost in ((alike, pooled), (unlike, forms.zero_inventory(unlike).cost)):
        solution = lpmdp.solve(model.replace(grid_states=10_000), method="pi")
        assert abs(solution.cost - cost) < min(solution.error_estimate, 0.025 * cost)
        assert solution.error_estimate < 0.12 * cost


def test_a_rules_hedging_point_is_where_it_rests():
    def rule(state):
        x, down = state
        return (-1.0,) if down or x > 0 else (0.0,) if x == 0 else (1.0,)

    assert lpmdp.evaluate(lpmdp.load("fluid-one-part").replace(grid_states=1000), rule).hedging_point == (0,)


@pytest.mark.parametrize("backorder_costs", [(10, 10), (1, 50)])
def test_close_to_capacity_the_line_is_read_from_the_policy(backorder_costs):
    model = fluid(*((0.5, 1.21, 1, cost) for cost in backorder_costs), failure=0.1, repair=0.5)
    reading = lpmdp.solve(model.replace(grid_states=10_000), method="pi").reading
    assert abs(reading.switching_line - forms.switching_line(model)) < 0.6

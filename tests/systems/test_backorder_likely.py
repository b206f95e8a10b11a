"""The backorder system on likely states, against boxes, which share neither its states nor its estimate."""

import pickle

import numpy as np
import pytest

import lpmdp
from lpmdp.errors import TooLargeError
from lpmdp.mdp.states import Grid
from lpmdp.systems.backorder import likely, system
from lpmdp.systems.backorder.shapes import Weighted
from tests.support import plant, random_plant, solve_on


@pytest.fixture(scope="module")
def both():
    model = plant([50, 25, 10], 0.6)
    return solve_on(model, in_box=False), solve_on(model, in_box=True, tolerance=1e-9)


def test_three_products_at_high_load_meet_the_value_of_a_large_box_on_far_fewer_states():
    solution = solve_on(plant([50, 25, 10]), in_box=False)
    assert abs(solution.cost - 13.1309615909) <= solution.error_estimate < 2e-8 * solution.cost
    assert solution.states < 60_000


def test_four_products_meet_it_too():
    solution = lpmdp.solve(lpmdp.load("backorder-four-products"), tolerance=1e-3)
    assert abs(solution.cost - 11.4878396488) <= solution.error_estimate < 1e-3 * solution.cost
    assert solution.hedging_point == (3, 3, 3, 2)


@pytest.mark.parametrize("seed", range(5))
def test_the_estimate_covers_the_distance_to_a_box(seed):
    model = random_plant(seed, 3, 0.6).replace(discount_rate=0.02 if seed == 4 else None)
    found = solve_on(model, in_box=False, tolerance=10.0 ** -(2 + seed % 3))
    box = solve_on(model, in_box=True, tolerance=1e-6)
    assert abs(found.cost - box.cost) <= found.error_estimate + box.error_estimate


def test_a_lack_of_room_for_stock_would_be_missed_without_its_estimate(monkeypatch, both):
    first_box = likely.first_box
    monkeypatch.setattr(likely, "first_box", lambda *given: (first_box(*given)[0], [2, 2, 2]))
    model = plant([50, 25, 10], 0.6)
    assert solve_on(model, False).cost == pytest.approx(both[1].cost, rel=1e-8)
    monkeypatch.setattr(likely, "MARGIN", np.inf)
    monkeypatch.setattr(
        likely, "_missed_gains", lambda system, neighbours, optimum: np.zeros(neighbours.up.shape)
    )
    blind = solve_on(model, False, tolerance=1e-3)
    assert blind.cost - both[1].cost > 100 * blind.error_estimate


def test_the_policy_is_the_boxes_wherever_it_is_trusted(both):
    found, box = both
    states, mdp = found.policy.mdp.states, box.policy.mdp
    places = mdp.states.locate(states.mesh())
    compared = found.reading.trusted & (places >= 0) & box.reading.trusted.ravel()[places]
    wanted = box.policy.actions.copy()
    wanted[places[compared]] = found.policy.actions[compared]
    assert compared.sum() > 1000
    assert box.reading.evaluation.reduced_costs()[mdp.pairs_of(wanted)].max() < 1e-4
    region = Grid.over(states.columns, found.reading.trusted_region)
    assert found.reading.trusted[states.locate(region.mesh())].all()
    assert states.locate(region.mesh()).min() >= 0


def test_the_policy_beyond_the_trusted_states_is_nearly_always_the_boxes(both):
    found, box = both
    mdp = box.policy.mdp
    losses = box.reading.evaluation.reduced_costs()[
        mdp.pairs_of(found.reading.decide(mdp.states.mesh()).likeliest[0])
    ]
    assert (losses[box.reading.trusted.ravel()] > 1e-4).mean() < 0.005


def test_a_result_answers_beyond_its_states(both):
    found, box = both
    far = (3, 2, -20)
    assert found.policy.mdp.states.locate(tuple(np.array([far]).T))[0] < 0
    assert found.policy[far] == box.policy[far] == "3"
    assert found.policy[40, 40, 40] == "idle"
    assert found.policy[-300, 1, -300] == "1"
    assert found.values[far] == pytest.approx(box.values[far], rel=1e-3)
    assert found.stationary[far] < 1e-9
    assert min(found.reduced_costs(far), key=found.reduced_costs(far).get) == "3"
    copy = pickle.loads(pickle.dumps(found))
    assert (copy.policy[far], copy.values[far]) == ("3", found.values[far])


def test_the_filled_in_box_holds_the_states_and_gives_the_same_cost(both):
    found = both[0]
    box = found.model.truncation
    assert found.policy.mdp.states.within(tuple(zip(box.lower, box.upper, strict=True))).all()
    assert lpmdp.solve(found.model, method="pi").cost == pytest.approx(
        found.cost, abs=2 * found.error_estimate
    )


def test_readings_and_slopes_are_those_of_the_box(both, monkeypatch):
    found, box = both
    assert found.measures["fill_rate[2]"] == pytest.approx(box.measures["fill_rate[2]"], abs=1e-8)
    assert "the priority is 1, then 2, then 3" in str(found)
    assert [finding.holds for finding in found.structure] == [finding.holds for finding in box.structure]
    assert found.charts()[0].field.cells.count() > 50
    monkeypatch.setattr(system, "SMALL", 0)
    slope = lpmdp.sensitivity(plant([50, 25, 10], 0.6))["products.2.holding_cost"]
    assert slope == pytest.approx(box.measures["mean_stock[2]"], rel=1e-6)


def targets(measure, **bound):
    return [{"measure": measure, "product": name, **bound} for name in "123"]


@pytest.mark.parametrize(
    ("costs", "constraints"),
    [
        ([50, 25, 10], targets("fill_rate", at_least=0.97)[2:]),
        ([0.5, 0.4, 0.3], targets("fill_rate", at_least=0.99)),  # It pays to neglect a product that is short.
        ([50, 25, 10], targets("mean_backlog", at_most=0.005)[2:]),  # The priorities change.
    ],
)
def test_constraints_cost_what_they_do_on_a_box(costs, constraints):
    model = plant(costs, 0.45, constraints=constraints)
    found, box = solve_on(model, False, tolerance=1e-5), solve_on(model, True, tolerance=1e-7)
    assert abs(found.cost - box.cost) <= found.error_estimate + box.error_estimate < 3e-5 * box.cost
    for ours, theirs in zip(found.constraints, box.constraints, strict=True):
        assert ours.shadow_price == pytest.approx(theirs.shadow_price, rel=0.02)


def test_too_many_products_are_refused_before_any_state_is_listed():
    with pytest.raises(TooLargeError, match=r"(?s)No tolerance is loose enough.*lpmdp plan"):
        lpmdp.solve(plant(np.linspace(50, 5, 12)))


def test_a_line_is_extended_by_the_ratio_at_its_end():
    line = Weighted.of((np.zeros(3, dtype=int), np.arange(-2, 1)), np.array([-2.1, -1.0, 0.0]), 10)
    longer = line.extended(1, (0.5, 2.0), -5.0)
    assert longer.points()[1].tolist() == [-4, -3, -2, -1, 0]
    assert longer.logs[:2] == pytest.approx([-4.1, -3.1])
    assert longer.filled_up_to(0, 2, {1: 0}).points()[0].tolist() == [0, 0, 0, 0, 0, 1, 2]


def test_a_loose_tolerance_does_not_stop_where_the_estimate_fails():
    solution = solve_on(plant([50, 35, 25, 10, 5], 0.7), in_box=False, tolerance=0.5)
    closer = solve_on(solution.model.replace(truncation=None), in_box=False, tolerance=1e-3)
    assert abs(solution.cost - closer.cost) <= solution.error_estimate <= 0.03 * solution.cost


def test_the_methods_are_checked_on_a_set_that_suits_the_lp(monkeypatch):
    monkeypatch.setattr(likely, "CHECKED_CELLS", 30_000)
    check = lpmdp.crosscheck(lpmdp.load("backorder-four-products"), tolerance=1e-2)
    assert check.passed
    assert check.states <= 30_000 / 9
    assert "coarser than that of `solve`" in str(check)


def test_no_action_is_drawn_that_the_edge_decided():
    field = lpmdp.solve(lpmdp.load("backorder-four-products"), tolerance=1e-4).charts()[0].field
    first_is_short = field.cells[field.x < 0].compressed()
    assert len(first_is_short) > 30
    assert {field.categories[code] for code in first_is_short} == {"make 1"}


def test_a_randomised_policy_on_likely_states_is_simulated():
    model = plant([50, 25, 10], 0.45, constraints=targets("fill_rate", at_least=0.97)[2:])
    found = solve_on(model, in_box=False, tolerance=1e-5)
    assert found.policy.randomised
    run = lpmdp.simulate(model, found, horizon=1e6)
    assert abs(run.cost.mean - found.cost) < 2 * run.cost.half_width
    assert abs(run.measures["fill_rate[3]"].mean - 0.97) < 2 * run.measures["fill_rate[3]"].half_width

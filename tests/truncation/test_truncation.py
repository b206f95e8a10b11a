from itertools import count

import numpy as np
import pytest

import lpmdp
from lpmdp import progress
from lpmdp.errors import UnstableError
from lpmdp.solving import refine as solving
from lpmdp.truncation import audit, first
from tests.truncation.models import SWITCH, in_box, queue, random_case, tandem

LINE = 22.00912792
"""The tandem line of demand 1 and speeds 1.2, from large boxes."""


@pytest.fixture(scope="module")
def line():
    return lpmdp.solve(tandem(1 / 1.2), method="pi")


@pytest.mark.parametrize("load", [0.3, 0.99, 0.999])
def test_a_single_queue_meets_its_closed_form_in_any_traffic(load):
    solution = lpmdp.solve(queue(load), method="pi")
    assert abs(solution.cost - load / (1 - load)) <= solution.error_estimate + 1e-12 <= 2e-8 * solution.cost


def test_a_tandem_line_meets_its_value_on_large_boxes(line):
    assert abs(line.cost - LINE) < 1e-7
    assert line.states < 20_000


def covers(seed):
    model, box, tolerance = random_case(seed, heaviest=(0.98, 0.9, 0.7, 0.55))
    solution, truth = lpmdp.solve(model, method="pi", tolerance=tolerance), in_box(model, box).cost
    assert solution.error_estimate <= 2 * tolerance * abs(solution.cost)
    return abs(solution.cost - truth) <= solution.error_estimate + 2e-9 * abs(truth)


@pytest.mark.parametrize("seed", [0, 2, 3, 6, 101, 117, 140, 172])
def test_the_estimate_covers_the_distance_to_a_much_larger_box(seed):
    assert covers(seed)


@pytest.mark.parametrize("tolerance", [1e-4, 1e-8])
def test_the_estimate_covers_a_discounted_queue_that_is_best_left_to_grow(tolerance):
    # The edge makes it pay to start the server, and so hides how often the best policy would come there.
    model = lpmdp.Events(
        state={"n": {"min": 0}, "on": SWITCH},
        decisions={"speed": {"min": 0, "max": 2}},
        on_decision={"update": {"on": "speed > 0"}, "cost": "196.7 * (speed > 0 and not on)"},
        events={
            "arrival": {"rate": 0.7624, "update": {"n": "n + 1"}},
            "service": {"when": "n > 0", "rate": "speed / 2", "update": {"n": "n - 1"}},
        },
        costs={"waiting": "0.05303 * n", "power": "8.317 * speed ** 2"},
        discount_rate=0.009475,
    )
    solution = lpmdp.solve(model, method="pi", tolerance=tolerance)
    assert abs(solution.cost - 0.05303 * 0.7624 / 0.009475**2) <= solution.error_estimate


def test_an_estimate_that_ignores_the_edge_is_found_out(monkeypatch):
    for part in ("paid", "missed", "leaving"):
        monkeypatch.setattr(audit.Audit, part, 0.0)
    solution = lpmdp.solve(queue(0.999), method="pi")
    assert abs(solution.cost - 999) > 2 * solution.error_estimate


def test_a_far_reward_is_found():
    # Stock costs 0.01, and a shipment of 400 earns 40 each. Near the start, it looks best to make nothing.
    model = lpmdp.Events(
        state={"stock": {"min": 0}},
        decisions={"make": SWITCH},
        events={
            "made": {"rate": "make", "update": {"stock": "stock + 1"}},
            "shipped": {
                "when": "stock >= 400",
                "rate": 1,
                "update": {"stock": "stock - 400"},
                "reward": 16000,
            },
            "scrapped": {"when": "stock > 0", "rate": 0.01, "update": {"stock": "stock - 1"}},
        },
        costs={"holding": "0.01 * stock"},
    )
    assert abs(lpmdp.solve(model, method="pi").cost + in_box(model, {"stock": (0, 600)}).cost) < 1e-6


def test_a_loose_tolerance_does_not_stop_at_a_policy_that_never_orders():
    # The first states hold no full pipeline, so there ordering nothing costs 195 and never meets the edge.
    model = lpmdp.Periods(
        state={name: {"min": 0} for name in ("stock", "next", "later")},
        decisions={"order": {"min": 0, "max": "48 - stock - next - later"}},
        random={"demand": "geometric(5)"},
        update={"stock": "max(stock - demand, 0) + next", "next": "later", "later": "order"},
        costs={"all": "max(stock - demand, 0) + 39 * max(demand - stock, 0)"},
    )
    solution = lpmdp.solve(model, method="pi", tolerance=0.1)
    assert abs(solution.cost - 27.96) <= solution.error_estimate + 0.005  # Zipkin's optimum


@pytest.mark.parametrize("model", [queue(1.01), queue(2.0), queue(1.0), tandem(1.1)])
def test_an_unstable_system_gets_no_cost(model):
    with pytest.raises(UnstableError, match=r"The system is unstable: under every policy (n|stock) "):
        lpmdp.solve(model, method="pi")


def test_a_queue_that_is_served_only_from_far_away_is_stable():
    model = queue(0.5, allowed="n >= 3000 or not work")
    assert abs(lpmdp.solve(model, method="pi").cost - 3000) < 1e-4


def test_an_overloaded_queue_has_a_discounted_cost():
    model = queue(2.0, discount_rate=0.05)
    assert abs(lpmdp.solve(model).cost - in_box(model, {"n": (0, 2000)}).cost) < 1e-5


def test_an_unstable_rule_is_reported_as_such():
    with pytest.raises(UnstableError, match="The rule is unstable: n rises"):
        lpmdp.evaluate(queue(0.5, rules={"rest": {"decide": {"work": 0}}}), "rest")
    # A function cannot be read, so nothing is proved about it.
    with pytest.raises(UnstableError, match=r"could not be evaluated.*n still drifts"):
        lpmdp.evaluate(queue(0.5), lambda state: 0)


def test_the_time_to_clear_a_queue_meets_its_closed_form():
    model = queue(0.9, until="n == 0", costs={"time": 1}).replace(state={"n": {"min": 0, "start": 700}})
    solution = lpmdp.solve(model, method="pi")
    assert abs(solution.cost - 7000) <= solution.error_estimate + 1e-9 < 1e-3
    with pytest.raises(UnstableError, match="may never end"):
        lpmdp.solve(queue(1.5, until="n == 0").replace(state={"n": {"min": 0, "start": 5}}), method="pi")


def test_a_finite_horizon_on_an_unbounded_walk_meets_its_closed_form():
    walk = lpmdp.Periods(
        stages=40,
        state={"x": {}},
        decisions={"push": [0]},
        random={"step": "poisson(3)"},
        update={"x": "x + step - 3"},
        terminal_cost="x ** 2",
    )
    solution = lpmdp.solve(walk, method="pi")
    assert abs(solution.cost - 120) <= solution.error_estimate + 1e-11 < 1e-5


def test_the_policy_is_that_of_a_large_box_wherever_it_is_trusted(line):
    large = in_box(tandem(1 / 1.2), {"wip": (0, 130), "stock": (-260, 30)})
    mdp, losses = large.mdp, large.reduced_costs()
    places = mdp.states.locate(line.policy.mdp.states.mesh())
    wanted = np.zeros(mdp.size, dtype=int)
    wanted[places] = line.policy.actions
    lost = losses[mdp.pairs_of(wanted)[places]]
    assert lost[line.reading.trusted].max() < 1e-4 < lost.max()
    assert line.reading.trusted[line.policy.mdp.states.within(line.reading.trusted_region)].all()
    assert line.reading.trusted_share > 1 - 1e-4


def test_the_policy_answers_beyond_its_states_but_not_beyond_the_ranges(line):
    assert line.policy[0, -5000] == (1, 0)
    assert line.policy[3, 5000][1] == 0
    with pytest.raises(KeyError, match="outside the ranges"):
        line.policy[-1, 0]
    assert abs(lpmdp.evaluate(tandem(1 / 1.2), line).cost - LINE) < 1e-6


def test_a_given_box_is_solved_as_it_is_and_its_error_is_told():
    solution = lpmdp.solve(tandem(1 / 1.2, truncation={"wip": (0, 20), "stock": (-10, 20)}), method="pi")
    assert solution.cost == pytest.approx(15.34, abs=0.005)
    assert solution.error_estimate == pytest.approx(LINE - solution.cost, abs=1e-5)
    assert "about 22.009128" in solution.notes[0]


def test_a_box_does_not_hide_that_the_system_is_unstable():
    solution = lpmdp.solve(queue(1.2, truncation={"n": (0, 50)}))
    assert solution.error_estimate == np.inf
    assert "unstable" in solution.notes[0]


def test_a_fill_rate_that_needs_stock_beyond_the_first_states_is_met():
    model = lpmdp.Events(
        state={"x": {}},
        decisions={"make": SWITCH},
        events={
            "sale": {"rate": 0.98, "update": {"x": "x - 1"}},
            "made": {"rate": "make", "update": {"x": "x + 1"}},
        },
        costs={"all": "abs(x)"},
        measures={"fill_rate": "x > 0"},
        constraints=[{"measure": "fill_rate", "at_least": 1 - 0.98**200}],
    )
    base_stock_200 = 200 - 49 + 2 * 0.98**201 / 0.02
    assert abs(lpmdp.solve(model, method="pi").cost - base_stock_200) < 1e-4


def test_a_long_chain_of_states_holds_only_reachable_ones():
    model = queue(0.5).replace(
        events={
            "up": {"when": "n != 700", "rate": 1, "update": {"n": "n + 2"}},
            "home": {"rate": 1, "update": {"n": 0}},
        }
    )
    assert sorted(first.reachable(model.dynamics, "")[0]) == list(range(0, 701, 2))


@pytest.mark.parametrize("rounds", [1, 2, 3])
def test_a_time_limit_gives_no_cost_that_is_not_known(rounds, monkeypatch):
    solves, solve = count(), solving.policy_iteration

    def expiring(*given):
        if next(solves) == rounds:
            raise progress.OutOfTime
        return solve(*given)

    monkeypatch.setattr(solving, "policy_iteration", expiring)
    solution = lpmdp.solve(queue(0.999), method="pi", time_limit=1000)
    assert not solution.converged
    reached, error = solution.bounds[0], solution.error_estimate
    assert abs(reached - 999) <= error
    assert np.isnan(solution.cost) == (error > reached / 2)

"""Durations and draws in events, against Pollaczek and Khinchine, embedded chains and simulation."""

import csv
from math import exp

import numpy as np
import pytest
from scipy import stats

import lpmdp
from lpmdp.solving.results import policy_rows


def waiting_line(duration, arrival=0.5, batch=None, **keys):
    arrive = {"rate": arrival, "update": {"jobs": "jobs + 1"}}
    if batch:
        arrive |= {"random": {"size": batch}, "update": {"jobs": "jobs + size"}}
    return lpmdp.Events(
        state={"jobs": {"min": 0}},
        decisions={"work": [1]},
        events={
            "arrive": arrive,
            "serve": {"when": "jobs > 0", "duration": duration, "update": {"jobs": "jobs - 1"}},
        },
        costs={"waiting": "jobs"},
        **keys,
    )


def workshop(duration="fixed(1)", demand=0.5, **keys):
    return lpmdp.Events(
        state={"stock": {}},
        decisions={"make": [0, 1]},
        events={
            "sale": {"rate": demand, "update": {"stock": "stock - 1"}},
            "finish": {"when": "make", "duration": duration, "update": {"stock": "stock + 1"}},
        },
        costs={"all": "max(stock, -9 * stock)"},
        **keys,
    )


@pytest.fixture(scope="module")
def solved():
    return lpmdp.solve(workshop())


@pytest.mark.parametrize(
    ("duration", "mean", "square"),
    [
        ("fixed(1)", 1, 1),
        ("exponential(0.8)", 0.8, 1.28),
        ("gamma(mean=1, sd=0.5)", 1, 1.25),
        ("lognormal(mean=0.9, sd=0.3)", 0.9, 0.9),
        ("uniform(0, 2)", 1, 4 / 3),
        ("discrete([0.5, 2], [0.8, 0.2])", 0.8, 1),
        ("empirical([0.5, 0.5, 2])", 1, 1.5),
    ],
)
def test_the_mean_queue_is_pollaczek_and_khinchines(duration, mean, square):
    found, load = lpmdp.solve(waiting_line(duration)), 0.5 * mean
    assert found.cost == pytest.approx(load + 0.25 * square / (2 * (1 - load)), rel=1e-7)
    assert not any("APPROXIMATE" in note for note in found.notes)


def test_batches_have_the_mean_queue_of_their_formula():
    """With batches X at the rate r and times S: load + (r² E[X]² E[S²] + r E[S] E[X(X-1)]) / 2(1 - load)."""
    found = lpmdp.solve(waiting_line("fixed(1)", 0.25, "1 + bernoulli(0.6)"))
    assert found.cost == pytest.approx(0.4 + (0.4**2 + 0.25 * 1.2) / (2 * 0.6), rel=1e-7)


def test_the_best_base_stock_is_that_of_the_embedded_chain(solved):
    size, jobs = 60, np.arange(60)
    chain = stats.poisson.pmf(jobs - np.maximum(jobs - 1, 0)[:, None], 0.5)
    shares = np.linalg.matrix_power(chain, 2000)[0]
    costs = [shares @ np.maximum(level - jobs, 9 * (jobs - level)) for level in range(size)]
    assert solved.cost == pytest.approx(min(costs), rel=1e-7)
    assert [solved.policy[x] for x in range(-3, 6)] == [int(x < np.argmin(costs)) for x in range(-3, 6)]
    assert solved.stationary[int(np.argmin(costs)) - 1] == pytest.approx(shares[1], rel=1e-7)


def test_a_discounted_fixed_time_is_exact():
    """One job, served for 2 units of time, while a tally that costs nothing goes up and down."""
    model = lpmdp.Events(
        state={"left": {"min": 0, "max": 1, "start": 1}, "tally": {"min": 0, "max": 1}},
        decisions={"work": [1]},
        events={
            "flip": {"rate": 1.5, "update": {"tally": "1 - tally"}},
            "serve": {"when": "left", "duration": "fixed(2)", "update": {"left": "0"}, "cost": 5},
        },
        costs={"waiting": "left"},
        discount_rate=0.3,
    )
    assert lpmdp.solve(model).cost == pytest.approx((1 - exp(-0.6)) / 0.3 + 5 * exp(-0.6), rel=1e-8)


def test_users_see_only_their_own_variables(solved, tmp_path):
    columns, rows = policy_rows(solved)
    rows = list(rows)
    assert columns[:2] == ["stock", "make"]
    assert [(row[0],) for row in rows] == list(solved.policy) == list(solved.values)
    assert len({row[0] for row in rows}) == len(rows) < solved.states
    assert sum(solved.stationary.values()) == pytest.approx(1)
    assert list(solved.to_dict()["trusted_region"]) == ["stock"]
    assert solved.policy[-5000] == 1
    assert set(solved.reduced_costs(0)) == {0, 1}
    with (tmp_path / "policy.csv").open("w", newline="") as file:
        csv.writer(file).writerows([columns, *rows])
    assert lpmdp.evaluate(workshop(), tmp_path / "policy.csv").cost == pytest.approx(solved.cost, rel=1e-7)


def test_a_function_of_the_state_is_asked_in_the_users_terms():
    found = lpmdp.evaluate(workshop(), lambda state: int(state < (0,)))
    assert found.cost == pytest.approx(9 * 0.75, rel=1e-7)
    assert {len(loss.state) for loss in found.losses} == {1}


@pytest.mark.parametrize(("duration", "square"), [("fixed(1)", 1), ("gamma(mean=1, sd=0.7)", 1.49)])
def test_a_simulation_draws_the_true_law(duration, square):
    model = waiting_line(duration, rules={"always": {"decide": {"work": 1}}})
    cost = lpmdp.simulate(model, "always", horizon=4e5).cost
    assert abs(cost.mean - (0.5 + 0.25 * square)) < 2 * cost.half_width < 0.05


def test_two_fixed_times_at_once_are_called_an_approximation_and_get_no_bounds(tmp_path):
    model = lpmdp.Events(
        state={"jobs": {"min": 0, "max": 3}},
        decisions={"work": [1]},
        events={
            "arrive": {"duration": "gamma(mean=1, sd=0.6)", "update": {"jobs": "min(jobs + 1, 3)"}},
            "serve": {"when": "jobs > 0", "duration": "uniform(0, 1.5)", "update": {"jobs": "jobs - 1"}},
        },
        costs={"waiting": "jobs"},
    )
    assert any(note.startswith("APPROXIMATE") for note in lpmdp.solve(model).notes)
    assert lpmdp.certify(model, tmp_path / "proof.json").system_bounds is None


@pytest.mark.parametrize(
    ("duration", "cause"),
    [
        ("fixed(0)", "a mean above 0"),
        ("uniform(2, 1)", "a low that is at most its high"),
        ("discrete([1, 2], [0.5, 0.6])", "sum to 1"),
        ("fixed(1 + jobs)", "at most 1,000 forms"),
        ("poisson(2)", "events.serve.duration"),
    ],
)
def test_a_faulty_duration_is_named(duration, cause):
    with pytest.raises(lpmdp.InputError, match=cause):
        lpmdp.solve(waiting_line(duration))


@pytest.mark.parametrize(
    ("text", "law"),
    [
        ("normal(3, 2)", stats.norm(3, 2)),
        ("gamma(shape=4, scale=1.5)", stats.gamma(4, scale=1.5)),
        ("gamma(mean=6, sd=3)", stats.gamma(4, scale=1.5)),
        ("lognormal(mean=4, sd=1)", stats.lognorm(np.log(17 / 16) ** 0.5, scale=4 / (17 / 16) ** 0.5)),
    ],
)
def test_a_rounded_law_has_the_mean_of_its_tail_sums(text, law):
    model = lpmdp.Periods(
        state={"x": {"min": 0, "max": 0}},
        decisions={"a": [0]},
        random={"demand": text},
        update={"x": "x"},
        costs={"all": "demand"},
    )
    assert lpmdp.solve(model).cost == pytest.approx(law.sf(np.arange(500) + 0.5).sum(), rel=1e-8)


@pytest.mark.parametrize("start", [500, 499])
def test_a_rare_overlap_is_found_or_refused(start):
    """Jobs arrive at one point of a wide box. The start shows it, or else the state after the first event."""
    model = lpmdp.Events(
        state={name: {"min": 0, "max": 990, "start": start} for name in "uvwxyz"}
        | {"jobs": {"min": 0, "max": 12}},
        events={
            "open": {"when": "u < 500", "rate": 1, "update": dict.fromkeys("uvwxyz", "500")},
            "arrive": {
                "when": "jobs < 12 and u == v == w == x == y == z == 500",
                "rate": 0.5,
                "update": {"jobs": "jobs + 1"},
            },
            "serve": {"when": "jobs > 0", "duration": "fixed(1)", "update": {"jobs": "jobs - 1"}},
        },
        costs={"waiting": "jobs"},
    )
    if start == 500:
        assert lpmdp.solve(model).cost == pytest.approx(0.75, abs=1e-5)
    else:
        with pytest.raises(lpmdp.InputError, match=r"events\.serve\.duration: .* not foreseen"):
            lpmdp.solve(model)


def oven(loads, **keys):
    arrive = {
        "rate": 0.6,
        "update": {"waiting": "min(waiting + admit, 3)"},
        "reward": "4 * admit * (waiting < 3)",
    }
    bake = {"when": "load > 0", "duration": "fixed(2)", "update": {"waiting": "waiting - load"}, "cost": 2}
    declared = {
        "state": {"waiting": {"min": 0, "max": 3}},
        "decisions": {"load": loads, "admit": [0, 1]},
        "allowed": "load <= waiting",
        "events": {"arrive": arrive, "bake": bake},
        "costs": {"holding": "waiting"},
    }
    return lpmdp.Events(**declared | keys)


def test_a_kept_decision_is_shown_beside_the_duration_that_keeps_it():
    listed, ranged = (lpmdp.solve(oven(loads)) for loads in ([2, 0, 1], {"min": 0, "max": 2}))
    assert listed.cost == pytest.approx(ranged.cost)
    assert listed.table().columns[:3] == ["waiting", "under_way", "kept_load"]
    assert [listed.policy[2, "bake", load][0] for load in (1, 2)] == [1, 2]


def test_on_decision_acts_at_true_events_only():
    """A fee at each arrival and each departure, and none at a tick."""
    model = waiting_line("fixed(1)", on_decision={"cost": 3})
    assert lpmdp.solve(model).cost == pytest.approx(0.75 + 3 * (0.5 + 0.5), rel=1e-7)


def loaded_oven(duration, **keys):
    """The decision moves parts into the oven at once, and the event reads only the state."""
    return lpmdp.Events(
        state={"waiting": {"min": 0, "max": 6}, "inside": {"min": 0, "max": 3}},
        decisions={"load": {"min": 0, "max": "min(waiting, 3) if inside == 0 else 0"}},
        on_decision={
            "update": {"waiting": "waiting - load", "inside": "inside + load"},
            "cost": "4 * (load > 0)",
        },
        events={
            "arrive": {
                "rate": 0.6,
                "update": {"waiting": "min(waiting + 1, 6)"},
                "cost": "8 * (waiting == 6)",
            },
            "bake": {"when": "inside > 0", "duration": duration, "update": {"inside": 0}},
        },
        costs={"wait": "waiting"},
        **keys,
    )


def oven_by_embedded_chain(time, least):
    """The average cost of loading all that fits whenever `least` parts wait, from the chain at decisions."""
    moves, costs, lengths = np.zeros((7, 7)), np.zeros(7), np.zeros(7)
    for waiting in range(7):
        if waiting < least:
            moves[waiting, waiting + 1], costs[waiting], lengths[waiting] = 1, waiting / 0.6, 1 / 0.6
            continue
        load, counts = min(waiting, 3), np.arange(60)
        after, arrivals = np.minimum(waiting - load + counts, 6), stats.poisson(0.6 * time(load))
        np.add.at(moves[waiting], after, arrivals.pmf(counts))
        costs[waiting] = 4 + arrivals.sf(counts) / 0.6 @ (after + 8 * 0.6 * (after == 6))
        lengths[waiting] = time(load)
    shares = np.linalg.matrix_power((moves + np.eye(7)) / 2, 4096)[0]
    return shares @ costs / (shares @ lengths)


@pytest.mark.parametrize(
    ("law", "time"), [("fixed(2)", lambda _: 2), ("fixed(1.5 + inside / 4)", lambda n: 1.5 + n / 4)]
)
def test_a_duration_may_read_what_on_decision_updates(law, time):
    solution = lpmdp.solve(loaded_oven(law), method="pi")
    assert solution.cost == pytest.approx(min(oven_by_embedded_chain(time, n) for n in range(1, 7)), rel=1e-8)
    assert not solution.notes
    assert solution.policy[3, 0] == 3
    simulated = lpmdp.simulate(solution.model, solution, horizon=2e5).cost
    assert abs(simulated.mean - solution.cost) < 2 * simulated.half_width < 0.05


def test_a_duration_that_on_decision_begins_starts_from_its_first_phase():
    """Each arrival switches to the other job. Two phases are this gamma law, so the simulation must agree."""
    job = {"duration": "gamma(mean=1, sd=sqrt(0.5))", "reward": 1}
    model = lpmdp.Events(
        state={"job": [0, 1], "called": [0, 1]},
        decisions={"switch": [0, 1]},
        on_decision={"update": {"job": "1 - job if switch else job", "called": 0}},
        events={
            "call": {"rate": 1, "update": {"called": 1}},
            "first": {"when": "job == 0", **job},
            "second": {"when": "job == 1", **job},
        },
        rules={"obey": {"decide": {"switch": "called"}}},
    )
    finishes = (2 / 3) ** 2  # before the next call
    assert lpmdp.evaluate(model, "obey").cost == pytest.approx(finishes / (1 - finishes), rel=1e-8)


def test_on_decision_may_not_change_the_law_of_a_running_duration():
    with pytest.raises(lpmdp.InputError, match="on_decision can change speed while this runs"):
        lpmdp.Events(
            state={"speed": [1, 2]},
            decisions={"new": [1, 2]},
            on_decision={"update": {"speed": "new"}},
            events={"job": {"duration": "fixed(1 / speed)", "reward": 1}, "call": {"rate": 1, "cost": 1}},
        )


def test_on_decision_may_update_what_other_events_read():
    """Two phases are a gamma law of shape 2 itself, so the simulation must agree."""
    model = lpmdp.Events(
        state={"jobs": {"min": 0, "max": 5}, "gate": [0, 1]},
        decisions={"admit": [0, 1]},
        on_decision={"update": {"gate": "admit"}, "cost": "0.1 + (gate != admit)"},
        events={
            "arrive": {"rate": "0.7 * gate", "update": {"jobs": "min(jobs + 1, 5)"}},
            "serve": {
                "when": "jobs",
                "duration": "gamma(mean=1, sd=sqrt(0.5))",
                "update": {"jobs": "jobs - 1"},
            },
        },
        costs={"waiting": "jobs"},
        rules={"few": {"decide": {"admit": "jobs < 2"}}},
    )
    simulated = lpmdp.simulate(model, "few", horizon=4e5).cost
    assert abs(simulated.mean - lpmdp.evaluate(model, "few").cost) < 2 * simulated.half_width < 0.02

"""What results say of themselves: unsettled runs, time limits, rewards, and the plan's assumptions."""

from pathlib import Path

import numpy as np
import pytest

import lpmdp
from lpmdp import progress
from lpmdp.analysis.compare import Comparison, Ranked
from lpmdp.dp import factors
from tests.support import backorder


def queue(arrivals, service, **more):
    events = {
        "arrive": {"rate": arrivals, "update": {"x": "x + 1"}},
        "leave": {"rate": service, "when": "x > 0", "update": {"x": "x - 1"}},
    }
    state = {"x": {"min": 0}, **more.pop("state", {})}
    return lpmdp.Events(
        state=state,
        events=events | more.pop("events", {}),
        costs={"jobs": "x"},
        rules={"only": {"decide": {"action": "none"}}},
    )


def switching(rate):
    flip = {"flip": {"rate": rate, "update": {"slow": "1 - slow"}}}
    return queue(5, "10 - 4 * slow", state={"slow": [0, 1]}, events=flip)


@pytest.mark.parametrize(
    ("model", "rule", "horizon", "sign"),
    [
        (queue(300, "0.1 * x"), "only", 1600, "still drifts"),
        (switching(1e-9), "only", 1e4, "slow changes about once in 1e+09"),
        (switching(1), "only", 1e4, None),
        (backorder((0.995, 1, 1, 9)), "fcfs", 2e4, "NOT SETTLED"),
        (backorder((0.5, 1, 1, 9)), "fcfs", 2e4, None),
        (
            lpmdp.MDP.from_transitions(
                [(s, "go", j, p, s) for s in (0, 1) for j, p in ((s, 1 - 1e-9), (1 - s, 1e-9))]
            ),
            "optimal",
            1e3,
            "50% of the time were never visited",
        ),
    ],
)
def test_a_run_that_has_not_settled_is_flagged(model, rule, horizon, sign):
    run = lpmdp.simulate(model, rule, seed=1, horizon=horizon)
    assert run.to_dict()["settled"] == (sign is None)
    assert sign in " ".join(run.notes) if sign else not run.notes


@pytest.fixture
def expiring(monkeypatch):
    """Time runs out when the work first reports these words."""

    def at(words):
        left = [99.0]
        monkeypatch.setattr(progress, "seconds_left", lambda: left[0])
        monkeypatch.setattr(progress, "report", lambda message: words in message and left.insert(0, -1.0))

    return at


def test_a_stopped_solve_claims_no_bound_on_the_system(expiring):
    expiring("policy iteration 2")
    solution = lpmdp.solve(lpmdp.load("tandem"), time_limit=99)
    assert not solution.converged
    assert str(solution).startswith(f"Stopped on {solution.states:,} states, with no bound on the system's")


@pytest.mark.parametrize("words", ["exploring", "building"])
def test_the_limit_covers_building(expiring, words):
    expiring(words)
    with pytest.raises(lpmdp.ConvergenceError, match=f"time limit ended the work .*{words}"):
        lpmdp.solve(lpmdp.load("tandem"), time_limit=99)


def test_compare_and_evaluate_keep_what_they_finished(expiring, cli):
    expiring("evaluating longest-queue")
    outcome = cli(
        "compare", "backorder-2", "--rule", "fcfs", "--rule", "longest-queue", "--time-limit", 99, "--json"
    )
    assert (outcome.status, [row["basis"] for row in outcome.json["rules"]]) == (
        1,
        ["exact", "exact", "out of time"],
    )
    for name in "ab":
        Path(f"{name}.csv").write_text("x1,action\n0,1\n1,idle")
    expiring("evaluating b.csv")
    outcome = cli(
        "evaluate", "backorder-one-product", "--policy", "a.csv", "b.csv", "--time-limit", 99, "--json"
    )
    assert (outcome.status, [row["cost"] is None for row in outcome.json["policies"]]) == (1, [False, True])
    expiring("building")
    with pytest.raises(lpmdp.ConvergenceError, match="time limit"):
        lpmdp.evaluate(queue(1, 2), "only", time_limit=99)


def test_a_maximised_model_says_reward(tmp_path):
    model = lpmdp.Periods(
        parameters={"price": 2.0},
        state={"x": [0, 1]},
        decisions={"sell": [0, 1]},
        update={"x": "1 - x"},
        rewards={"sales": "price * sell * x"},
        rules={"always": {"decide": {"sell": 1}}},
    )
    swept = lpmdp.sweep(model, tmp_path / "sweep.csv", vary={"price": [4]}, workers=1)
    suite = lpmdp.generate(tmp_path / "suite", model=model, vary={"price": [4]}, workers=1)
    results = [
        swept,
        lpmdp.compare(model),
        lpmdp.simulate(model, horizon=480),
        lpmdp.frontier(model, "sales", at_most=[1]),
    ]
    for result in results:
        (chart,) = result.charts()
        words = f"{chart.title} {chart.x_label} {chart.y_label} {chart.series[0].label}".lower()
        assert ("reward" in words, "cost" in words + str(result).lower().replace(str(tmp_path), "")) == (
            True,
            False,
        )
    assert "cost" not in str(suite)
    for path in (swept.path, *suite.path.glob("answers*")):
        header, row = (line.split(",") for line in path.read_text().splitlines())
        assert (header[-1], row[-1], row[header.index("cost")]) == ("reward", "2.0", "2.0")


def test_no_gap_is_minus_zero():
    rows = (Ranked("optimal", 1.0, 0.0, 100.0, "exact", 0.0), Ranked("rule", 1.0, -1e-9, 100.0, "exact", 0.0))
    assert "-0.00" not in str(Comparison(rows, {}))


def test_sensitivity_says_which_probability_makes_room():
    def cost(more):
        rows = [(0, "go", 0, 0.5 - more, 0), (0, "go", 1, 0.5 + more, 0), (1, "go", 0, 1, 3)]
        return lpmdp.MDP.from_transitions(rows)

    found = lpmdp.sensitivity(cost(0))
    assert "probability of staying" in str(found)
    slope = (lpmdp.solve(cost(1e-5)).cost - lpmdp.solve(cost(-1e-5)).cost) / 2e-5
    assert found["probability[0, go, 1]"] == pytest.approx(slope)


def test_a_plan_states_its_assumptions_and_counts_its_changeovers():
    plan = lpmdp.plan(backorder((0.002, 1, 1, 9), (0.006, 1, 1, 9)), effort=0.02)
    facts, page = plan.to_dict(), " ".join(str(block) for part in plan.sections() for block in part.blocks)
    assert all(
        word in text
        for word in ("Poisson", "exponential", "preemption", "set-up")
        for text in (str(plan), page)
    )
    # So lightly loaded, jobs are done in order, and two in a row differ with the chance 2 (1/4) (3/4).
    assert facts["changeovers"] == pytest.approx(0.008 * 3 / 8, rel=0.03)
    assert facts["lower_bound_basis"] == "estimated"


@pytest.mark.parametrize(
    "failure",
    [RuntimeError("SUPERLU_MALLOC fails for buf"), SystemError("gstrf was called with invalid arguments")],
)
def test_a_failed_allocation_in_superlu_is_a_plain_error(monkeypatch, failure):
    def splu(*_, **__):
        raise failure

    monkeypatch.setattr(factors, "splu", splu)
    with pytest.raises(lpmdp.SolveError, match="out of memory"):
        lpmdp.solve(lpmdp.load("backorder-one-product"), method="pi")


def test_an_agent_is_given_its_masks():
    model = lpmdp.load("maintenance")
    labels, best = lpmdp.environment(model).action_labels, lpmdp.solve(model)
    scores = np.array(
        [[label == best.policy[state] for label in labels] for state in best.policy], dtype=float
    )
    scores[0, labels.index("overhaul")] = 2
    masked = lpmdp.evaluate(
        model, actions=lambda seen, masks: np.where(masks, scores[seen], -1).argmax(axis=1)
    )
    assert masked.cost == pytest.approx(5000 / 3)
    with pytest.raises(lpmdp.InputError, match="action_masks=masks") as refusal:
        lpmdp.evaluate(model, actions=lambda seen: scores[seen].argmax(axis=1))
    assert "nearest" not in str(refusal.value)
    scores[3, labels.index("wait")] = 2
    assert (
        "action masks" in lpmdp.evaluate(model, actions=scores.argmax(axis=1), fallback="nearest").notes[-1]
    )


@pytest.mark.parametrize(
    "form",
    [{"probabilities": [[0.5, 0.5], [0, 0]]}, {"q_values": [[1, 0], [np.nan] * 2]}, {"actions": [0, -1]}],
)
def test_an_agent_needs_nothing_where_the_episode_is_over(form):
    model = lpmdp.MDP.from_mdptoolbox(
        [[[0.5, 0.5], [0, 1]], [[0, 1], [0, 1]]], [[-1.0, -3], [0, 0]], total=True
    )
    assert lpmdp.evaluate(model, **form).cost == pytest.approx(-8 / 3 if "probabilities" in form else -2)

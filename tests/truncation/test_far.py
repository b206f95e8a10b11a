"""Answers that lie beyond the first states."""

from math import inf

import pytest

import lpmdp
from lpmdp import progress
from lpmdp.errors import ConvergenceError, UnsettledError
from lpmdp.truncation import first, likely, places
from tests.truncation import far
from tests.truncation.far import line
from tests.truncation.models import SWITCH, queue, tandem


@pytest.mark.parametrize("seed", [2, 3, 7, 9, 20, 128, 216, 339, 368, 1115, 1245, 2431])
def test_nothing_is_wrong_beyond_its_estimate_and_no_verdict_is_false(seed):
    assert far.outcome(seed)[1] in ("right", "unstable", "no estimate")


@pytest.mark.parametrize(
    ("model", "cost"),
    [
        (line(0.5, 1, start=2000), 1),
        (line(0.01, "0.1 * x", batch=2000), 200),
        (line(0.5, "1 / (1 + 0.01 * x) + 0.0002 * x"), 2290.7612242),
        (line(0.5, 1, "x + 2.0 ** 400 * (x >= 400)"), 2),
    ],
)
def test_far_answers_meet_their_formulas(model, cost):
    assert lpmdp.solve(model, method="pi").cost == pytest.approx(cost, rel=1e-7)


def two_far(**keys):
    """A prize that needs both variables to be far out. Pushed, each rests near 120."""
    events = {}
    for name in "xy":
        events[f"{name}_up"] = {"rate": "push", "update": {name: f"{name} + 1"}}
        events[f"{name}_down"] = {"rate": f"{name} / 120", "update": {name: f"{name} - 1"}}
    costs = {"all": "push - 3 * (x >= 70 and y >= 70)"}
    return lpmdp.Events(
        state={name: {"min": 0} for name in "xy"},
        decisions={"push": SWITCH},
        events=events,
        costs=costs,
        **keys,
    )


def test_a_prize_in_a_far_corner_is_found_only_by_looking(monkeypatch):
    assert lpmdp.solve(two_far(), method="pi", tolerance=1e-3).cost < -2
    monkeypatch.setattr(places.Survey, "places", lambda *_: iter(()))
    assert lpmdp.solve(two_far(), method="pi", tolerance=1e-3).cost == pytest.approx(0, abs=1e-9)


def test_a_place_that_cannot_be_reached_is_named():
    capped = line(0.5, "serve", "min(x, 5) + 20 * serve", decisions={"serve": SWITCH})
    solution = lpmdp.solve(capped, method="pi")
    assert (solution.error_estimate, solution.converged) == (inf, False)
    assert (
        "x rises without limit: there the process could stay, at about 5 per unit time" in solution.notes[0]
    )
    remote = line("push", "1e-9 * x", "push - 3 * (x >= 1e8)", decisions={"push": SWITCH})
    assert "where x = 100000000" in lpmdp.solve(remote, method="pi").notes[0]


def test_a_rule_that_gives_up_far_out_is_unstable():
    model = queue(0.5, rules={"tired": {"decide": {"work": "n < 400"}}})
    assert lpmdp.compare(model)["tired"].basis == "unstable"
    unproved = lpmdp.evaluate(model, lambda state: int(state[0] < 4000))
    assert unproved.error_estimate == inf


def test_a_total_that_may_never_end_is_not_called_infinite():
    with pytest.raises(UnsettledError, match="may never end") as refusal:
        lpmdp.solve(line(2, 1, "x == 1", start=5, until="x == 0"), method="pi")
    assert "infinite" not in str(refusal.value)


def test_a_constraint_that_only_far_states_meet_is_feasible(monkeypatch):
    monkeypatch.setattr(first, "MOST", 20)
    monkeypatch.setattr(first, "FEWEST", 20)
    monkeypatch.setattr(likely, "FEASIBLE_WITHIN", 20)
    far_out = {"measures": {"far": "x >= 50"}, "constraints": [{"measure": "far", "at_least": 0.5}]}
    model = line("push", "x / 100", "push", decisions={"push": SWITCH}, **far_out)
    assert 0.25 <= lpmdp.solve(model, method="pi", tolerance=1e-3).cost <= 0.51


def test_a_time_limit_is_not_taken_for_a_failure_beyond_the_edge(monkeypatch):
    def late(*_):
        raise progress.OutOfTime

    monkeypatch.setattr(places.Survey, "_best", late)
    assert not lpmdp.solve(queue(0.5), time_limit=60).converged


def test_a_looser_tolerance_is_advised_only_if_the_estimate_is_within_it(monkeypatch):
    monkeypatch.setattr(likely, "ROUNDS", 1)
    with pytest.raises(ConvergenceError, match="Raise the tolerance to 1e-04"):
        lpmdp.solve(tandem(0.5))
    assert lpmdp.solve(tandem(0.5), tolerance=1e-4).converged
    with pytest.raises(ConvergenceError, match="Simulate a rule instead"):
        lpmdp.solve(tandem(0.95))

"""The builder and the simulator each work out a declaration. Random models must mean the same to both."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import lpmdp
from lpmdp.grading.conversion import rule_of
from lpmdp.simulation import estimates
from lpmdp.simulation.replications import Replications
from tests.language.building import shop

TENTHS = [0.0, 0.1, 0.2, 0.3]
ATOMS = st.sampled_from(["x", "n", "a", "t", "0", "1", "2", "0.1", "0.2", "3", "(mode == 'up')"])
FORMS = [
    *(f"({{}} {sign} {{}})" for sign in ("+", "-", "*", "/", "//", "%", "<", "<=", "==", "and", "or")),
    *("min({}, {})", "max({}, {})", "floor({} * {})", "sqrt(abs({} - {}))", "({} if {} > 0.1 else x)"),
]
NUMBERS = st.recursive(
    ATOMS, lambda inner: st.builds(str.format, st.sampled_from(FORMS), inner, inner), max_leaves=4
)
UPDATES = st.fixed_dictionaries(
    {},
    optional={
        "x": st.sampled_from(
            ["x - 0.1 - 0.2", "x - 0.1", "min(x + 0.1, 0.3)", "0.3 - x", "n / 10", "0.1 * a"]
        ),
        "n": NUMBERS.map("min(abs(floor({})), 3)".format) | st.sampled_from(["10 * x", "n + a", "n / 2"]),
        "mode": NUMBERS.map("'up' if {} else 'down'".format),
    },
)


def both(model):
    def outcome(cost):
        try:
            return cost()
        except lpmdp.InputError:
            return "refused"

    exact = outcome(lambda: lpmdp.evaluate(model, "own").to_dict()["cost"])
    return exact, outcome(lambda: lpmdp.simulate(model, "own", horizon=200).cost.mean)


def common(decision):
    return {
        "state": {"x": TENTHS, "n": {"min": 0, "max": 3}, "mode": ["up", "down"], "t": {"min": 0, "max": 3}},
        "start": {"x": 0.3, "n": 2},
        "decisions": {"a": [0, 1, 2]},
        "until": "t == 3",
        "rules": {"own": {"decide": {"a": f"min(abs(floor({decision})), 2)"}}},
    }


DECISIONS = st.sampled_from(["n", "10 * x", "t % 2", "mode == 'up'", "n // 2 + t"])


@settings(max_examples=60, deadline=None, derandomize=True)
@given(DECISIONS, UPDATES, NUMBERS, NUMBERS)
def test_periods_cost_the_same_or_are_both_refused(decision, update, cost, end):
    keys = {"update": update | {"t": "t + 1"}, "costs": {"c": f"1 + {cost}"}, "end_cost": "x + n"}
    try:
        model = lpmdp.Periods(**common(decision), **keys, measures={"m": end})
    except lpmdp.InputError:
        return
    exact, simulated = both(model)
    assert simulated == pytest.approx(exact, abs=1e-9)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(DECISIONS, UPDATES, UPDATES, NUMBERS, NUMBERS)
def test_events_cost_the_same_or_are_both_refused(decision, at_once, update, lump, cost):
    tick = {"rate": "1 + n", "update": update | {"t": "t + 1"}, "cost": f"1 + {cost}"}
    try:
        model = lpmdp.Events(
            **common(decision), on_decision={"update": at_once, "cost": lump}, events={"tick": tick}
        )
    except lpmdp.InputError:
        return
    exact, simulated = both(model)
    assert simulated == pytest.approx(exact, abs=1e-9)


def test_a_listed_value_that_rounding_misses_is_that_value():
    emptied = {"x": "x - 0.1 - 0.2 if t == 0 else x"}
    periods = lpmdp.Periods(**common("n"), update=emptied | {"t": "t + 1"}, costs={"c": "x == 0"})
    tick = {"rate": 1, "update": {"t": "t + 1"}, "cost": "x == 0"}
    events = lpmdp.Events(**common("n"), on_decision={"update": emptied}, events={"tick": tick})
    assert [*both(periods), *both(events)] == pytest.approx([2, 2, 3, 3])


def test_each_replication_may_start_in_a_state_of_its_own():
    model = shop(discount_factor=0.5)
    runs, starts = Replications(rule_of(model, "optimal")), np.arange(5, dtype=np.int32)[None]
    runs.reset(estimates.PILOT, 5, starts)
    list(runs.bursts(end=30, runs=4000))
    values = lpmdp.solve(model).values
    assert runs.costs(runs.totals) / 4000 == pytest.approx([values[(x,)] for x in range(5)], rel=0.04)

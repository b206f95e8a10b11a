"""Bad input, as it is met on the command line and in Python."""

import json
import re
import tomllib

import numpy as np
import pytest

import lpmdp
from lpmdp.systems.declared.keys import Event
from tests.language.building import QUEUE, queue, shop

EVENTS = """model = "events"
[parameters]
arrival = 1
room = 4
rates = [2, 3]
[state]
jobs = { min = 0, max = "room" }
[decisions]
speed = ["slow", "fast"]
[events.arrive]
when = "jobs < room"
rate = "arrival"
update = { jobs = "jobs + 1" }
[events.serve]
when = "jobs > 0"
rate = "rates[speed]"
update = { jobs = "jobs - 1" }
[costs]
waiting = "jobs"
"""
PERIODS = """model = "periods"
[state]
stock = { min = 0, max = 4 }
[decisions]
order = { min = 0, max = "4 - stock" }
[random]
demand = "poisson(1)"
[update]
stock = "max(stock + order - demand, 0)"
[costs]
lost = "stock + 6 * max(demand - stock - order, 0)"
"""
events, periods = EVENTS.replace, PERIODS.replace
MISTAKES = [
    (events('"arrival"', '"arival"'), "events.arrive.rate: ", "Did you mean 'arrival'?"),
    (events("{ jobs =", "{ job ="), "events.arrive.update.job: ", "Did you mean 'jobs'?"),
    (events('"arrival"', '"1 / jobs"'), "events.arrive.rate: division by zero in state (jobs = 0)", "Guard"),
    (events('"arrival"', '"1.5 - jobs"'), "the rate is -0.5 in state (jobs = 2)", "max(..., 0)"),
    (events("jobs < room", "true"), "jobs would be 5, above its max of 4 in state (jobs = 4)", "min(..., 4)"),
    (events('{ min = 0, max = "room" }', "[0, 4]"), "jobs would be 1", "range with min and max"),
    (events('"room" }', "inf }"), "state.jobs: max must be finite", "Leave it out"),
    (events("arrival", "lambda"), "parameters.lambda: ", "such as lambda_1"),
    (events("arrival", "λ"), "Line 3 has λ in a key", "double quotes"),
    ('allowed = "jobs != 2"\n' + EVENTS, "No action is allowed in state (jobs = 2)", "loosen allowed"),
    ('allowed = ["true", "job < 2"]\n' + EVENTS, "allowed[1]: ", "Did you mean 'jobs'?"),
    (events("[events.arrive]", 'allowed = ["jobs < 9"]\n[events.arrive]'), "decisions.allowed: ", "Move it"),
    (events("[state]", "discount_rate = 0.1\n[state]"), "parameters.discount_rate: ", "Move it"),
    (EVENTS + 'until = "jobs == 3"', "costs.until: ", "Move it above the first table"),
    (EVENTS + '[random]\nd = "poisson(1)"', "random: ", 'model = "periods"'),
    (PERIODS + "[events.a]\nrate = 1", "events: ", 'model = "events"'),
    (EVENTS + "[truncation]\njobs = 3", "truncation.jobs ", "[low, high]"),
    (EVENTS + "[truncation]\njob = [0, 3]", "truncation.job: ", "Did you mean 'jobs'?"),
    (EVENTS + "[truncation]\njobs = [3, 0]", "truncation.jobs ", "low end first"),
    (EVENTS + "[truncation]\njobs = [1, 3]", "truncation.jobs must hold the start", "Widen it"),
    (periods("poisson(1)", "discrete([0, 1], [0.5, 0.6])"), "sum to 1.1 in state (stock = 0)", "sum to 1;"),
    (periods("poisson(1)", "poisson(3.5 - stock)"), "poisson(-0.5) in state (stock = 4)", "at least 0"),
    (periods("[update]", 'spare = "bernoulli(2)"\n[update]'), "random.spare: this is bernoulli(2)", "0 to 1"),
    (periods("poisson(1)", "cauchy(5, 1)"), "random.demand: unknown law", "lognormal, discrete"),
    (periods("6 *", "6 / demand *"), "costs.lost: division by zero", "with (demand = 0)"),
    (periods("max(stock + order - demand, 0)", "order / 2"), "0.5, which is not whole", "floor or ceil"),
    (periods('"4 - stock"', '"demand"'), "decisions.order.max: the draw demand", "Use only parameters"),
    (periods('"4 - stock"', "1e9"), "in state (stock = 0); the limit is 10,000", "Narrow"),
    (
        periods("- demand,", "- poisson(1),"),
        "update.stock: this is not a function",
        "under random",
    ),
    (periods("6 *", "round(stock / 2) *"), "costs.lost: this is not a function", "floor(x + 0.5)"),
    (PERIODS + '[measures]\ntwice = "2 * lost"', "unknown name 'lost'. It is one of the costs", "under let"),
    ("discount = 0.9\n" + PERIODS, "discount: ", "Give a discount_factor"),
    (events("[2, 3]", "{ slow = 2, fast = true, x = 1979-05-27 }"), "parameters.rates", "must be"),
    (events("= 4", "= " + "9" * 5000), "Line 4 has a number that is too large", "Change the unit"),
    (events("= 4", "= 0x" + "f" * 5000), "parameters.room must be at most 1e+30", "Change the unit"),
    (events('"jobs"', f'"{"9" * 4900}"'), "costs.waiting: this number is too large", "Change the unit"),
    (f"let = 0x{'f' * 5000}\n" + EVENTS, "let must be a table", "a number of over 40 digits"),
    (f"format = 0x{'f' * 5000}\n" + EVENTS, "format must be 1", "a number of over 40 digits"),
]


@pytest.fixture
def solve(cli, tmp_path):
    def run(text, *flags, name="model.toml"):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return cli("solve", name, *flags)

    return run


@pytest.mark.parametrize(("text", "cause", "remedy"), MISTAKES, ids=[cause for _, cause, _ in MISTAKES])
def test_a_mistake_has_its_cause_and_remedy(solve, text, cause, remedy):
    outcome = solve(text)
    assert outcome.status == 2
    assert cause in outcome.err
    assert remedy in outcome.err


def test_the_mark_under_the_place_ends_the_message(solve):
    text = events('"arrival"', '"1 + \N{GREEK SMALL LETTER MU} * arival"').replace(
        "room = 4", 'room = 4\n"µ" = 1'
    )
    assert solve(text).err.splitlines()[1:] == ["    1 + μ * arival", "            ^^^^^^"]


def test_json_and_set_give_the_closed_form(solve):
    flags = ("--set", "room=6.0", "--set", "rates[1]=4", "--json")
    weights = 0.25 ** np.arange(7)
    found = solve(json.dumps(tomllib.loads(EVENTS)), *flags, name="model.json").json
    assert abs(found["cost"] - weights @ np.arange(7) / weights.sum()) < 1e-10


@pytest.mark.parametrize(
    ("change", "message"),
    [("room=6.5", "state.jobs.max: this must be a whole number"), ("rates[2]=1", "Did you mean 'rates[1]'?")],
)
def test_a_bad_change(solve, change, message):
    assert message in solve(EVENTS, "--set", change).err


def test_set_may_begin_a_truncation(solve):
    endless = events(', max = "room"', "").replace("jobs < room", "true")
    weights = (1 / 3) ** np.arange(3)
    found = solve(endless, "--set", "truncation.jobs=[0,2]", "--json").json
    assert abs(found["cost"] - weights @ np.arange(3) / weights.sum()) < 1e-10


@pytest.mark.parametrize(
    ("update", "note"),
    [
        ({"stock": "stock - demand"}, None),
        ({"stock": 0}, None),
        ({}, "No update sets stock"),
        ({"stock": -1}, 'update.stock sets stock to -1. If it is to change by that much, write "stock - 1".'),
        ({"stock": "+2"}, 'write "stock + 2"'),
    ],
)
def test_an_update_that_is_seldom_meant_gets_a_note(update, note):
    notes = shop(state={"stock": {}}, update=update).notes()
    assert [note in text for text in notes] == ([True] if note else [])


def test_numpy_values_and_tuples_are_read_as_plain_ones():
    typed = queue(
        parameters={"arrival": np.float32(1), "room": np.int64(4), "spare": np.eye(2)},
        decisions={"speed": np.array(["slow", "fast"]), "staff": range(2), "shift": (1, np.int8(2))},
        truncation={"jobs": {"min": np.int32(0), "max": 3.0}},
    )
    plain = queue(
        parameters={"arrival": 1.0, "room": 4, "spare": [[1.0, 0.0], [0.0, 1.0]]},
        decisions={"speed": ["slow", "fast"], "staff": [0, 1], "shift": [1, 2]},
        truncation={"jobs": [0, 3]},
    )
    assert json.dumps(typed.to_dict()) == json.dumps(plain.to_dict())


def test_a_parameter_that_is_used_may_have_the_name_of_a_key():
    model = queue(
        parameters={**QUEUE["parameters"], "stages": 2},
        events={**QUEUE["events"], "tick": Event(rate="stages")},
    )
    assert model.replace(discount_rate=0.1).parameters()["stages"] == 2


BITS = {f"bit{k}": [0, 1] for k in range(60)}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"parameters": {"a": [[[0] * 10_000] * 10_000] * 10_000}}, "at most 10,000 numbers"),
        ({"parameters": {"a": range(10**30)}}, "at most 10,000 numbers"),
        ({"stages": 10**10}, "the limit is 1,000,000"),
        ({"state": {f"x{k}": {} for k in range(201)}}, "state must have at most 200 entries"),
        ({"let": {f"x{k}": 0 for k in range(2001)}}, "let must have at most 2,000 entries"),
        ({"decisions": {"order": [0], **BITS}}, "16,384 actions or more"),
        (
            {
                "state": {"stock": [0], **BITS},
                "random": {"demand": "uniform(0, 1)"} | {f"new_{bit}": "bernoulli(0.5)" for bit in BITS},
                "update": {bit: f"new_{bit}" for bit in BITS},
            },
            "joint outcomes; the limit is 6,000,000",
        ),
        (
            {
                "state": {"stock": {}, "due": {}},
                "random": {"demand": "uniform(0, 400)", "supply": "uniform(0, 400)"},
                "update": {"stock": "demand", "due": "supply"},
            },
            "160,801 next states in state (stock = 0, due = 0)",
        ),
    ],
)
def test_limits(changes, message):
    def build():
        dynamics = shop(**changes).dynamics
        dynamics.moves(dynamics.start, dynamics.pairs(dynamics.start)[1][:, :1])

    with pytest.raises(lpmdp.InputError, match=re.escape(message)):
        build()

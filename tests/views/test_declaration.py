"""A declaration with sets, durations and draws, as the report states it."""

import lpmdp
from lpmdp.presentation import Maths, Table

SHOP = {
    "sets": {"kinds": ["A", "<b>"], "slots": "range(1, size)"},
    "parameters": {"size": 2, "time": {"A": 1, "<b>": 0.5}},
    "state": {"jobs[p in kinds]": {"min": 0, "max": "size - 1"}},
    "decisions": {"serve": "kinds"},
    "events": {
        "arrive[p in kinds]": {
            "rate": 0.2,
            "random": {"batch": "1 + bernoulli(0.5)"},
            "update": {"jobs[p]": "min(jobs[p] + batch, size - 1)"},
        },
        "finish[p in kinds]": {
            "when": "serve == p and jobs[p] > 0",
            "duration": "fixed(time[p])",
            "update": {"jobs[p]": "jobs[p] - 1"},
        },
    },
    "costs": {"waiting": "sum(jobs[p] for p in kinds)"},
    "rules": {
        "longest": {
            "tune": {"weight[p in kinds]": {"min": 0.5, "max": 2}},
            "decide": {"serve": "argmax(weight[p] * jobs[p] for p in kinds)"},
        }
    },
}


def tables(model):
    return {block.title: block.rows for block in model.blocks() if isinstance(block, Table)}


def test_a_declaration_is_stated_as_it_was_written():
    found = tables(lpmdp.Events(**SHOP))
    assert found["Sets"] == [["kinds", "A, <b>"], ["slots", "range(1, size)"]]
    assert [isinstance(members, Maths) for _, members in found["Sets"]] == [False, True]
    assert found["Parameters"][1] == ["time", "{A: 1, <b>: 0.5}"]
    assert found["State"] == [["jobs[p in kinds]", "0 <= jobs[p] <= (size - 1)"]]
    assert found["Decisions"] == [["serve", "kinds"]]
    assert found["Events"][1] == ["finish[p in kinds]", "serve == p and jobs[p] > 0", None, "fixed(time[p])"]
    assert found["Draws"] == [["arrive[p in kinds]", "batch", "1 + bernoulli(0.5)"]]
    assert found["Tuned levels"] == [["longest", "weight[p in kinds]", "0.5 <= weight[p] <= 2"]]


def test_a_range_shows_every_index_and_no_filter():
    key = "x[i in ['a, k in b', 'c'], j in range(0, 2) if j in (0, 5)]"
    model = lpmdp.Periods(state={key: {"min": 0, "max": 1}}, update={key: 0}, costs={"one": 1})
    assert tables(model)["State"] == [[key, "0 <= x[i, j] <= 1"]]

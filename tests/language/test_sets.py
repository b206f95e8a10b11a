"""Sets and generators, against Python's own reading and against models written out by hand."""

import random
from itertools import product

import numpy as np
import pytest

import lpmdp

RATES = {"A": 0.3, "B": 0.5}


def with_sets(**keys):
    declared = {
        "sets": {"classes": ["A", "B"]},
        "parameters": {"arrival": RATES, "holding": [2, 1]},
        "state": {"jobs[c in classes]": {"min": 0, "max": 3}},
        "decisions": {"serve": "classes"},
        "events": {
            "arrive[c in classes]": {"rate": "arrival[c]", "update": {"jobs[c]": "min(jobs[c] + 1, 3)"}},
            "leave[c in classes]": {
                "when": "serve == c and jobs[serve] > 0",
                "rate": 1,
                "update": {"jobs[c]": "jobs[c] - 1"},
            },
        },
        "costs": {"waiting": "sum(holding[c] * jobs[c] for c in classes)"},
    }
    return lpmdp.Events(**declared | keys)


def test_a_model_with_sets_is_the_model_written_out():
    events = {}
    for c, rate in RATES.items():
        events[f"arrive_{c}"] = {"rate": rate, "update": {c.lower(): f"min({c.lower()} + 1, 3)"}}
        events[f"leave_{c}"] = {
            "when": f"serve == '{c}' and {c.lower()} > 0",
            "rate": 1,
            "update": {c.lower(): f"{c.lower()} - 1"},
        }
    plain = lpmdp.Events(
        state={name: {"min": 0, "max": 3} for name in "ab"},
        decisions={"serve": ["A", "B"]},
        events=events,
        costs={"waiting": "2 * a + b"},
    )
    found, expected = lpmdp.solve(with_sets()), lpmdp.solve(plain)
    assert dict(found.values) == pytest.approx(dict(expected.values))
    assert found.table().columns[:2] == ["jobs[A]", "jobs[B]"]


def random_text(chance, depth, names=()):
    """An expression that means the same in Python, where x is a list."""
    if depth == 0:
        return chance.choice([*names, *(f"x[{i}]" for i in (*names, 0, 1, 2)), "2"])
    index = f"i{depth}"
    one, other = (random_text(chance, depth - 1, names) for _ in range(2))
    inner = random_text(chance, depth - 1, (*names, index))
    over = f"for {index} in {chance.choice(['s', 'range(1, 3)'])}{chance.choice(['', f' if {index} != 1'])}"
    return chance.choice(
        [
            f"({one} {chance.choice('+-*')} {other})",
            f"{chance.choice(['sum', 'min', 'max'])}({inner} {over})",
            f"{chance.choice(['any', 'all'])}({inner} > 1 {over})",
            f"x[min(max({one}, 0), 2)]",
        ]
    )


@pytest.mark.parametrize("seed", range(4))
def test_generators_give_what_python_gives(seed):
    chance = random.Random(seed)
    texts = [random_text(chance, 3) for _ in range(25)]
    dynamics = lpmdp.Periods(
        sets={"s": "range(3)"},
        state={"x[i in s]": {"min": 0, "max": 2}},
        decisions={"a": [0]},
        update={"x[i in s]": "x[i]"},
        costs={f"part{k}": text for k, text in enumerate(texts)},
    ).dynamics
    states = list(product(range(3), repeat=3))
    known = dynamics.values(np.array(states).T)
    for k, text in enumerate(texts):
        expected = [eval(text, {"x": x, "s": range(3)}) for x in states]
        assert known[dynamics.parts[f"part{k}"].node].tolist() == expected, text


@pytest.mark.parametrize("seed", range(3))
def test_a_damaged_generator_is_read_or_refused_without_a_traceback(seed):
    chance, refused = random.Random(seed), 0
    pieces = [
        *"()[],*-'",
        " for ",
        " in ",
        " if ",
        "c",
        "classes",
        "jobs",
        "holding",
        "sum(",
        "argmin(",
        "default=",
    ]
    for _ in range(60):
        text = (
            "sum(holding[c] * jobs[c] for c in classes if c != 'B') + jobs[argmax(jobs[c] for c in classes)]"
        )
        at = chance.randrange(len(text))
        text = text[:at] + chance.choice(["", *pieces]) + text[at + chance.choice([0, 1, 4, 7]) :]
        try:
            with_sets(costs={"waiting": text})
        except lpmdp.InputError as error:
            refused += "costs.waiting" in str(error)
    assert refused > 30


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"sets": {"classes": "range(10**9)"}}, "sets.classes"),
        ({"parameters": {"arrival": RATES, "holding": [1]}}, "has 1 item"),
        ({"costs": {"waiting": "jobs['C']"}}, "costs.waiting"),
        ({"measures": {"busy[c in clases]": "jobs[c]"}}, r"busy\[c in clases\]"),
        ({"let": {"x[i in range(900), j in range(900)]": "i"}}, r"x\[i in range"),
        (
            {"costs": {"waiting": "sum(sum(i * j for i in range(900)) for j in range(900))"}},
            "costs.waiting",
        ),
    ],
)
def test_errors_and_limits_quote_the_users_key(keys, cause):
    with pytest.raises(lpmdp.InputError, match=cause):
        with_sets(**keys)


def test_a_level_with_a_decimal_point_is_real():
    """Only a weight between 0.4 and 0.6 takes the cheap action in both states."""
    model = lpmdp.Periods(
        state={"x": {"min": 0, "max": 1}},
        decisions={"a": [0, 1]},
        update={"x": "1 - x"},
        costs={"all": "1 + (a != x)"},
        rules={"cut": {"tune": {"w": {"min": 0.0, "max": 1.0}}, "decide": {"a": "0.4 + 0.2 * x > w"}}},
    )
    found = lpmdp.evaluate(model, "cut")
    assert found.cost == pytest.approx(1)
    assert 0.4 <= found.reading.levels()["w"] < 0.6


def test_one_rule_may_have_a_level_for_each_member_and_another_one_for_all():
    ends = {"min": 0, "max": 1}
    rules = {
        "each": {
            "tune": {"level[c in classes]": ends},
            "decide": {"serve": "'A' if jobs['A'] > level['A'] else 'B'"},
        },
        "all": {"tune": {"level": ends}, "decide": {"serve": "'A' if jobs['A'] > level else 'B'"}},
    }
    model = with_sets(rules=rules)
    assert lpmdp.evaluate(model, "each").cost == pytest.approx(lpmdp.evaluate(model, "all").cost)

"""The printed sentences of random models, parsed and run against the solved policy."""

import re
from itertools import product

import numpy as np
import pytest

import lpmdp

LINE = re.compile(
    r"  (?:where (?P<where>.+?): )?(?P<name>\w+) = (?P<body>.+?)"
    r"(?P<unless>, unless the choice of .+ allows only one value)?  \[(?P<kind>.+)\]"
)
STATES = list(product(range(7), range(6), range(2)))
ACTIONS = list(product(range(3), range(2)))
CONDITIONS = ["u == 0 or v == 0", "v <= u", "u + v <= x", "v == 0 or u == m", "u + v > 0", "v == 0 or y > 0"]
WANTS = [
    "x >= {0}",
    "y <= {0}",
    "2 * (x + y >= {0} + 2)",
    "m",
    "x - y >= {0} - 3",
    "x >= y + m",
    "min({0}, 2)",
]


def random_model(seed):
    """Every state is as likely as any other, and each decision is pulled towards a simple shape."""
    random = np.random.default_rng(seed)
    u, v = (str(random.choice(WANTS)).format(random.integers(1, 5)) for _ in "uv")
    allowed, weights = str(random.choice(CONDITIONS)), random.integers(1, 4, 2)
    cost = f"{weights[0]} * abs(u - ({u})) + {weights[1]} * abs(v - ({v}))"
    model = lpmdp.Periods(
        state={"x": {"min": 0, "max": 6}, "y": {"min": 0, "max": 5}, "m": {"min": 0, "max": 1}},
        decisions={"u": {"min": 0, "max": 2}, "v": [0, 1]},
        allowed=allowed,
        random={"a": "uniform(0, 6)", "b": "uniform(0, 5)", "c": "uniform(0, 1)"},
        update={"x": "a", "y": "b", "m": "c"},
        costs={"miss": cost},
    )
    return model, allowed, cost


def said(line, known):
    """The value that a sentence gives. A curve's levels are in a table, so it gives none."""
    if line["kind"] == "switching curve":
        return None
    body = line["body"].removesuffix(", or the nearest value allowed").replace(", else", " else")
    return eval(body, {}, known)


def false_claims(text, allowed, cost):
    lines, found = [line for line in map(LINE.fullmatch, text.splitlines()) if line], []
    for state in STATES:
        known = dict(zip("xym", state, strict=True))
        menu = {
            a: eval(cost, {}, known | {"u": a[0], "v": a[1]})
            for a in ACTIONS
            if eval(allowed, {}, known | {"u": a[0], "v": a[1]})
        }
        left, best = list(menu), [a for a in menu if menu[a] == min(menu.values())]
        for k, name in enumerate("uv"):
            values = sorted({a[k] for a in left})
            own = [x for x in lines if x["name"] == name]
            own = [
                x
                for x in own
                if eval((x["where"] or "1").replace(" = ", " == ").replace(",", " and"), {}, known)
            ]
            value = said(own[0], known) if own else None
            if value is not None and "nearest" in own[0]["body"]:
                value = min(values, key=lambda x, value=value: abs(x - value))
            if len({a[k] for a in menu}) == 1 or (len(values) == 1 and (not own or own[0]["unless"])):
                value = values[0]
            if value is None:
                break
            left, best = ([a for a in some if a[k] == value] for some in (left, best))
            known[name] = value
            if not best:
                found.append((state, name))
                break
    return found


@pytest.mark.parametrize("seed", range(40))
def test_following_the_sentences_is_optimal_in_every_state(seed):
    model, allowed, cost = random_model(seed)
    assert false_claims(str(lpmdp.solve(model, method="pi")), allowed, cost) == []


def test_the_check_fails_without_the_clause_on_earlier_decisions():
    texts = [(str(lpmdp.solve(model, method="pi")), *rest) for model, *rest in map(random_model, range(12))]
    assert any(
        false_claims(re.sub(", unless the choice.*one value", "", text), *rest) for text, *rest in texts
    )

import math
import random
from itertools import product

import numpy as np
import pytest

from lpmdp import InputError
from lpmdp.language import nodes
from tests.language.building import PARAMETERS, batch, read

POINTS = list(product((-2, 0, 1, 3), (-1, 0, 2), (0, 1)))
COLUMNS = dict(zip(("x", "y", "mode"), zip(*POINTS, strict=True), strict=True))
FUNCTIONS = {name: getattr(math, name) for name in ("floor", "ceil", "sqrt", "exp", "log")}
LEAVES = (
    "x",
    "y",
    "x",
    "y",
    "0",
    "1",
    "2",
    "half",
    "0.25",
    "True",
    "prices[-1]",
    "grid[2][0]",
    "min(prices)",
)
FORMS = (
    *(f"({{}} {sign} {{}})" for sign in ("+", "-", "*", "/", "//", "%", "<", ">=", "==", "!=", "and", "or")),
    *(f"{name}({{}})" for name in ("abs", "floor", "ceil", "sqrt", "-", "+")),
    "({} + {} * {} - {} / {})",
    "({} < {} <= {})",
    "({} != {} > {} == {})",
    "({} and {} or {})",
    "(not {})",
    "({} if {} else {})",
    "min({}, {}, {})",
    "max([{}, {}])",
    "({}) ** 2",
    "({}) ** -1",
    "(0 * log({}))",
    "(exp(min({}, 3)) > 2)",
    "({} in (0, y, 2))",
    "({} not in prices)",
    "prices[floor(abs({}))]",
    "grid[abs(y)][{} > 0]",
    "([x, 1] if {} else [2, y])[x > 0]",
    "({} if mode == 'up' else {})",
    "(('up' if {} else 'spare') != mode)",
    "(mode in ['down'])",
)


def random_text(chance, depth):
    if depth == 0 or chance.random() < 0.15:
        return chance.choice(LEAVES)
    form = chance.choice(FORMS)
    return form.format(*(random_text(chance, depth - 1) for _ in range(form.count("{}"))))


def by_python(code, x, y, mode):
    try:
        return float(eval(code, {**FUNCTIONS, **PARAMETERS, "x": x, "y": y, "mode": ("down", "up")[mode]}))
    except (ArithmeticError, ValueError, IndexError):
        return math.nan


@pytest.mark.parametrize("seed", range(4))
def test_expressions_give_and_fail_as_in_python(seed):
    chance, failures = random.Random(seed), 0
    for _ in range(150):
        text = random_text(chance, 3)
        code, known, root = compile(text, "", "eval"), batch(**COLUMNS), read(text)
        expected = np.array([by_python(code, *point) for point in POINTS])
        assert np.allclose(known[root], expected, rtol=1e-13, atol=0, equal_nan=True), text
        for row in np.flatnonzero(np.isnan(expected))[:1]:
            failures += 1
            assert known.failure(root, row) != "a number is too large", text
    assert 10 < failures < 100


@pytest.mark.parametrize(
    "text", ["1 / x if x else 0", "x and 1 / x", "not (not x or 1 / x)", "0 < x < 1 / x", "x if 1 else 1 / 0"]
)
def test_a_branch_that_is_not_taken_cannot_fail(text):
    assert batch(x=[0])[read(text)] == [0]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("min(1 / x, 5) > 2", "division by zero"),
        ("0 * x ** -1", "division by zero"),
        ("1 if log(x) else 2", "log(0) is undefined"),
        ("(x - 8) ** half", "(-8) ** 0.5 is undefined"),
        ("prices[x - 1]", "a list with the places 0 to 3 is read at -1"),
        ("exp(x + 1000)", "a number is too large"),
    ],
)
def test_a_failure_is_not_hidden_and_has_its_cause(text, cause):
    known, root = batch(x=[0]), read(text)
    assert np.isnan(known[root]).all()
    assert known.failure(root, 0) == cause


def test_a_labelled_variable_indexes_by_its_own_order():
    assert batch(mode=[0, 1])[read("[10, 20][mode]")].tolist() == [10, 20]


def test_named_expressions_come_in_any_order_and_are_worked_out_once():
    lets = {f"a{k}": f"a{k - 1} + a{k - 1}" for k in range(1000, 0, -1)}
    assert batch(x=[1])[read("a1000", **lets, a0="x")] == [2.0**1000]


def test_a_long_sum_is_not_nesting():
    assert batch(x=[2])[read("+".join("x" * 900))] == [1800]


def test_a_large_batch_is_worked_out_in_parts(monkeypatch):
    monkeypatch.setattr(nodes, "HELD_LIMIT", 20)
    assert batch(x=range(11))[read("x * x + (x in (2, 9))")].tolist() == [
        x * x + (x in (2, 9)) for x in range(11)
    ]


@pytest.mark.parametrize(
    "text",
    [
        "__import__('pathlib').Path('ran').touch()",
        "open('ran', 'w')",
        "x.real",
        "(lambda: 1)()",
        "[k.real for k in prices][0]",
        "{k for k in prices}",
        "sum(open(k) for k in prices)",
        "(z := 1)",
        "f'{x}'",
        "min(*prices)",
        "min(prices, key=abs)",
        "{1: 2}[1]",
        "prices[1:]",
        "x; y",
        "None",
        "1j",
        "b'up'",
        "x\0",
    ],
)
def test_nothing_outside_the_language_is_run(text, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match=r"^costs\.part: "):
        read(text)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("text", "marked", "remedy"),
    [
        ("2 * hlf + 1", "hlf", "Did you mean 'half'?"),
        ("'é' and hlf", "'é'", "Choose from up, down, spare."),
        ("1 + sqr(x)", "sqr", "Did you mean 'sqrt'?"),
        ("mode == 'dwn'", "'dwn'", "Did you mean 'down'?"),
        ("mode == up", "up", "Write 'up'."),
        ("mode == 'spare'", "mode == 'spare'", "never equal"),
        ("2 * mode", "mode", "Compare it"),
        ("2 * prices", "prices", "Pick an item"),
        ("prices[4]", "4", "Lists count from 0: use 0 to 3."),
        ("grid[0, 1]", "0, 1", "table[i][j]"),
        ("1 + (x ^ 2)", "x ^ 2", "Write ** for a power."),
        ("half(x + 1)", "half", "Write * to multiply."),
        ("x = x + 1", "=", "gives only the new value"),
        ("x > 0 && y > 0", "&", "Write and, or, not."),
        ("2x", "2", "Write * to multiply."),
        ("2 x", "x", "Write * to multiply."),
        ("1 if x > 0", "1", "needs an 'else'"),
        ("x \N{MINUS SIGN} 1", "\N{MINUS SIGN}", "keyboard"),
        ("x # stock", "#", "after the closing quote"),
    ],
)
def test_a_mistake_is_marked_and_has_a_remedy(text, marked, remedy):
    with pytest.raises(InputError) as caught:
        read(text)
    message, shown, mark = str(caught.value).splitlines()
    assert remedy in message
    assert shown[mark.index("^") : len(mark)] == marked


WIDE = {"a": f"[{'1,' * 100}]", "b": f"[{'a,' * 100}]"}


@pytest.mark.parametrize(
    ("text", "lets", "limit"),
    [
        ("x+" * 2500 + "x", {}, "limit is 5,000"),
        ("(" * 300 + "x" + ")" * 300, {}, "nested more than 100"),
        ("-" * 4000 + "x", {}, "nested more than 100"),
        ("x**" * 150 + "x", {}, "nested more than 100"),
        ("9 ** 9 ** 9", {}, "at most 1,000"),
        ("9" * 400, {}, "too large"),
        ("x", {**WIDE, "c": "[b, b]"}, "over 10,000 entries"),
        ("x", {"a0": "[x]"} | {f"a{k + 1}": f"[a{k}]" for k in range(9)}, "at most 4 deep"),
        ("+".join(["(x in a)"] * 550), {"a": WIDE["a"]}, "100,000 operations"),
        ("a", {"a": "b + 1", "b": "a"}, "depends on itself"),
    ],
    ids=range(10),
)
def test_limits(text, lets, limit):
    with pytest.raises(InputError, match=limit):
        read(text, **lets)

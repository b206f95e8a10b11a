"""The sentences about a policy, against known structure and by evaluating what they say."""

from dataclasses import replace

import numpy as np
import pytest

import lpmdp
from lpmdp.systems.declared.words import describe, sentences


def shapes(model, **options):
    return lpmdp.solve(model, method="pi", **options).to_dict()["policy_shape"]


def two_classes(first_cost, second_cost, **keys):
    return lpmdp.Events(
        state={"a": {"min": 0}, "b": {"min": 0}},
        decisions={"serve": ["none", "a", "b"]},
        events={f"arrive_{x}": {"rate": 0.15, "update": {x: f"{x} + 1"}} for x in "ab"}
        | {
            f"finish_{x}": {"when": f"serve == '{x}' and {x} > 0", "rate": 1, "update": {x: f"{x} - 1"}}
            for x in "ab"
        },
        costs={"waiting": f"{first_cost} * a + {second_cost} * b"},
        **keys,
    )


def stock(fixed, **keys):
    return lpmdp.Periods(
        state={"stock": {}},
        decisions={"order": {"min": 0, "max": 20}},
        random={"demand": "uniform(0, 4)"},
        update={"stock": "stock + order - demand"},
        costs={
            "fixed": f"{fixed} * (order > 0)",
            "level": "max(stock + order - demand, 9 * (demand - stock - order))",
        },
        **keys,
    )


def wants(best, size=30, modes=("only",), values=2, **keys):
    """A model whose optimal decision is an expression of our choice. Every state is as likely as any."""
    return lpmdp.Periods(
        state={"x": {"min": 0, "max": size - 1}, "mode": list(modes)},
        decisions={"act": {"min": 0, "max": values - 1}},
        random={"place": f"uniform(0, {size - 1})", "coin": "bernoulli(0.5)"},
        update={"x": "place", "mode": f"{modes[0]!r} if coin else {modes[-1]!r}"},
        costs={"miss": f"1 + abs(act - ({best}))"},
        **keys,
    )


@pytest.mark.parametrize(("costs", "first", "second"), [((3, 1), "a", "b"), ((1, 3), "b", "a")])
def test_the_c_mu_rule_is_a_priority_although_empty_queues_tie(costs, first, second):
    (shape,) = shapes(two_classes(*costs), tolerance=1e-5)
    assert (shape["shape"], shape["exceptions"]) == ("priority", 0)
    assert shape["text"] == f"serve = '{first}' if {first} >= 1, else '{second}'"


def test_make_to_stock_has_the_base_stock_of_the_closed_form():
    model = lpmdp.Events(
        state={"stock": {}},
        decisions={"run": {"min": 0, "max": 1}},
        events={
            "sale": {"rate": 0.6, "update": {"stock": "stock - 1"}},
            "make": {"rate": "run", "update": {"stock": "stock + 1"}},
        },
        costs={"level": "max(stock, -9 * stock)"},
    )
    base_stock = int(np.log(1 / (1 + 9)) / np.log(0.6))
    assert f"run = 1 if stock <= {base_stock - 1}, else 0" in str(lpmdp.solve(model, method="pi"))


def test_the_newsvendor_level_is_ordered_up_to_on_the_position():
    model = lpmdp.Periods(
        state={"stock": {}, "due": {"min": 0, "max": 12}},
        decisions={"order": {"min": 0, "max": 12}},
        random={"demand": "uniform(0, 2)"},
        update={"stock": "stock + due - demand", "due": "order"},
        costs={"level": "max(stock, -3 * stock)"},
    )
    # The demand of two periods is at most 2 with probability 6/9, and at most 3 with 8/9. 3/4 is needed.
    (shape,) = shapes(model)
    assert (shape["shape"], shape["of"], shape["S"]) == ("order-up-to", "stock + due", 3)


def test_the_s_S_that_is_told_attains_the_optimum():
    model = stock(12)
    solution = lpmdp.solve(model, method="pi")
    (shape,) = solution.to_dict()["policy_shape"]
    assert shape["shape"] == "(s, S)"

    def cost(s, top):
        return lpmdp.evaluate(model, lambda x: min(top - x[0], 20) if x[0] <= s else 0).cost

    assert cost(shape["s"], shape["S"]) == pytest.approx(solution.cost, rel=1e-8)
    assert cost(shape["s"] + 1, shape["S"]) > solution.cost * 1.001


def test_stages_with_the_same_sentence_share_it():
    text = str(lpmdp.solve(wants("max((9 if stage < 3 else 6) - x, 0)", 12, values=12, stages=5)))
    assert "where stage = 0 to 2: act = 9 - x if x <= 8" in text
    assert "where stage = 3 to 4: act = 6 - x if x <= 5" in text


def test_each_mode_has_its_own_threshold():
    found = shapes(wants("x <= 7 if mode == 'up' else x >= 20", modes=("up", "down")))
    assert [(shape["where"], shape["text"]) for shape in found] == [
        ({"mode": "up"}, "act = 1 if x <= 7, else 0"),
        ({"mode": "down"}, "act = 1 if x >= 20, else 0"),
    ]


@pytest.mark.parametrize(
    ("best", "text"),
    [
        ("10 <= x <= 12", "act = 0 if x <= 9, else 1 if x <= 12, else 0"),
        (
            "[0, 2, 1, 3][(x > 4) + (x > 5) + (x > 8)]",
            "act = 0 if x <= 4, else 2 if x <= 5, else 1 if x <= 8, else 3",
        ),
    ],
)
def test_thresholds_on_one_variable_are_told_in_order(best, text):
    assert shapes(wants(best, values=4))[0]["text"] == text


def test_a_switching_curve_has_its_levels():
    model = lpmdp.Periods(
        state={"x": {"min": 0, "max": 6}, "y": {"min": 0, "max": 19}},
        decisions={"act": {"min": 0, "max": 1}},
        random={"u": "uniform(0, 6)", "v": "uniform(0, 19)"},
        update={"x": "u", "y": "v"},
        costs={"miss": "1 + abs(act - (y <= [11, 6, 6, 6, 2, 11, 11][x]))"},
    )
    (shape,) = shapes(model)
    assert (shape["shape"], shape["of"], shape["value"]) == ("switching curve", "y", 1)
    assert shape["busiest_levels"] == [[0, 11], [1, 6], [2, 6], [3, 6], [4, 2], [5, 11], [6, 11]]
    assert "0 11 1 to 3 6 4 2 5 to 6 11" in " ".join(str(lpmdp.solve(model, method="pi")).split())


def curved(levels, tie=0):
    """The decision is 1 up to a level of y that depends on x. For `tie` more values of y, either will do."""
    level = f"{levels}[x]"
    return lpmdp.Periods(
        state={"x": {"min": 0, "max": 2}, "y": {"min": 0, "max": 19}},
        decisions={"act": {"min": 0, "max": 1}},
        random={"u": "uniform(0, 2)", "v": "uniform(0, 19)"},
        update={"x": "u", "y": "v"},
        costs={"miss": f"1 + (act == 0) * (y <= {level}) + (act == 1) * (y > {level} + {tie} * (x == 1))"},
    )


@pytest.mark.parametrize(
    ("levels", "tie", "trend", "told", "words"),
    [
        ([2, 7, 15], 0, "rises", [2, 7, 15], "is monotone: the level rises as x rises"),
        ([15, 7, 2], 0, "falls", [15, 7, 2], "is monotone: the level falls as x rises"),
        ([7, 2, 15], 0, None, [7, 2, 15], "is not monotone"),
        ([7, 2, 15], 4, None, [7, 2, 15], "is not monotone"),
        ([7, 2, 15], 5, "rises", [7, 7, 15], "is monotone"),
    ],
)
def test_a_switching_curve_says_whether_it_is_monotone(levels, tie, trend, told, words):
    solution = lpmdp.solve(curved(levels, tie), method="pi")
    (shape,) = solution.to_dict()["policy_shape"]
    assert (shape["monotone"], shape["trends"]) == (trend is not None, {"x": trend})
    assert [level for _, level in shape["busiest_levels"]] == told
    assert words in str(solution)


def test_thresholds_are_nested_only_if_the_decision_moves_one_way():
    solution = lpmdp.solve(lpmdp.load("rationing"), method="pi")
    assert [shape["nested"] for shape in solution.to_dict()["policy_shape"]] == [False, True]
    assert "nested: as stock rises, classes steps from 1 to 2 to 3" in str(solution)
    assert not shapes(wants("[0, 2, 1][(x > 4) + (x > 8)]", values=3))[0]["nested"]
    (many,) = shapes(wants("min(x // 3, 7)", values=8))
    assert (many["nested"], len(many["cases"]), many["exceptions"]) == (True, 7, 0)


def test_the_thresholds_of_several_decisions_are_nested():
    model = wants("0").replace(
        decisions={"gold": [0, 1], "bronze": [0, 1], "run": [0, 1]},
        costs={"miss": "1 + abs(gold - (x >= 2)) + abs(bronze - (x >= 9)) + abs(run - (x <= 20))"},
    )
    assert "as x rises, these switch to 1: gold at 2, then bronze at 9." in str(
        lpmdp.solve(model, method="pi")
    )


def test_a_decision_at_its_bound_is_told_as_that():
    model = wants("9", values=10).replace(decisions={"act": {"min": 0, "max": "x % 7"}})
    assert shapes(model)[0]["text"] == "act is as large as is allowed"


def test_two_variables_without_a_shape_get_their_trends_and_a_grid():
    model = curved([0]).replace(
        decisions={"act": {"min": 0, "max": 60}}, costs={"miss": "1 + abs(act - (3 - x) * y)"}
    )
    solution = lpmdp.solve(model, method="pi")
    assert "It rises as y rises, and falls as x rises." in str(solution)
    assert solution.reading.blocks()[1].rows == [[x, *((3 - x) * y for y in range(20))] for x in range(3)]


def test_a_planted_violation_ends_the_threshold():
    assert shapes(wants("x <= 11"))[0]["text"] == "act = 1 if x <= 11, else 0"
    assert shapes(wants("x <= 11 and x != 4"))[0]["shape"] == "thresholds"
    solution = lpmdp.solve(wants("x % 2"))
    assert solution.to_dict()["policy_shape"][0]["shape"] is None
    assert "no simple shape" in str(solution)
    assert "The policy in its busiest states" in str(solution)


def test_a_wrong_shape_is_caught_and_its_exception_named():
    reading = lpmdp.solve(wants("x <= 11")).reading
    (part,) = describe.describe(reading)
    wrong = replace(part.shape, decide=lambda at: (at.points[0] <= 12).astype(int))
    planted = describe.checked(replace(part, shape=wrong))
    assert "fails in 1 of 30 states, such as (12, 'only')" in sentences.blocks(reading, [planted])[0]


def test_a_rare_exception_is_told():
    model = wants("x <= 11 or x == 28 or x == 26 or x == 24", size=60)
    (shape,) = shapes(model.replace(random={"place": "binomial(59, 0.1)", "coin": "bernoulli(0.5)"}))
    assert (shape["text"], shape["exceptions"]) == ("act = 1 if x <= 11, else 0", 3)
    assert shape["busiest_exception"] == (24, "only")


def test_decisions_that_tie_only_together_are_told_together():
    model = wants("0").replace(
        decisions={"one": {"min": 0, "max": 1}, "two": {"min": 0, "max": 1}},
        costs={"miss": "1 + (one == two)"},
    )
    assert sorted(shape["otherwise"] for shape in shapes(model)) == [0, 1]


def test_waiting_for_ever_is_no_tie_under_total_cost():
    model = lpmdp.Periods(
        state={"left": {"min": 0, "max": 5, "start": 5}},
        decisions={"sell": {"min": 0, "max": 1}},
        update={"left": "left - sell"},
        rewards={"sales": "sell"},
        until="left == 0",
    )
    assert shapes(model)[0]["text"] == "sell = 1"


def test_nothing_is_said_of_states_that_a_box_has_decided():
    solution = lpmdp.solve(stock(12, truncation={"stock": [-1, 4]}), method="pi")
    trusted = [row[-1] for row in solution.table().rows]
    assert solution.table().columns[-1] == "trusted"
    assert solution.to_dict()["policy_shape"][0]["states"] == sum(trusted) < len(trusted)


@pytest.mark.parametrize("seed", range(12))
def test_every_sentence_is_true_as_python(seed):
    draw = np.random.default_rng(seed)
    wanted = np.repeat(draw.integers(0, 3, 4), draw.integers(1, 6, 4)).tolist()
    (shape,) = shapes(wants(f"{wanted}[x]", len(wanted), values=3))
    assert shape["exceptions"] == 0
    if "cases" in shape:
        said = shape["text"].removeprefix("act = ").replace(", else", " else")
        assert [eval(said, {"x": x}) for x in range(len(wanted))] == wanted
    else:
        assert [
            min(max(shape["S"] - x, 0), 2) * (x <= shape.get("s", x)) for x in range(len(wanted))
        ] == wanted

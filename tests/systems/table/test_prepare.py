"""Endings, sums that miss 1, and decisions that take no time."""

from itertools import product

import numpy as np
import pytest

import lpmdp
from lpmdp import MDP, Constraint

HEAD = ("state", "action", "next_state", "probability")
TIMED = (*HEAD, "duration", "cost")
SALE = [
    ("listed", "sell", "sold", 1, 6),
    ("listed", "wait", "listed", 0.5, 0),
    ("listed", "wait", "wanted", 0.5, 0),
    ("wanted", "sell", "sold", 1, 11),
]


def solve(rows, columns=None, **keys):
    return lpmdp.solve(MDP.from_transitions(rows, columns, **keys), method="pi")


@pytest.mark.parametrize(
    ("name", "no", "yes"), [("done", 0, 1), ("Terminated", "False", "TRUE"), ("done", None, True)]
)
def test_nothing_follows_a_row_that_is_done(name, no, yes):
    rows = [("shelf", "pick", "bench", 1, -1, no), ("bench", "pack", "shelf", 1, 10, yes)]
    assert solve(rows, (*HEAD, "reward", name), discount_factor=0.9).cost == pytest.approx(8)
    assert solve(rows, (*HEAD, "reward", name), total=True).cost == pytest.approx(9)


def test_a_file_with_other_headers_and_a_flag(tmp_path):
    path = tmp_path / "packing.csv"
    path.write_text("to,a,from,p,r,terminated\nbench,pick,shelf,1,-1,False\nshelf,pack,bench,1,10,True\n")
    for start, value in (("shelf", 8), ("bench", 10)):
        assert lpmdp.solve(
            lpmdp.load(path, discount_factor=0.9, start=start), method="pi"
        ).cost == pytest.approx(value)


def test_exploring_stops_at_a_row_that_is_done():
    def step(count):
        yield {"action": "up", "next_state": count + 1, "probability": 1, "cost": 2, "done": count == 3}

    solution = lpmdp.solve(MDP.explore(0, step, total=True, limit=10))
    assert (solution.cost, solution.notes) == (pytest.approx(8), [])


def test_a_state_without_rows_is_an_end_that_a_note_names():
    solution = solve(SALE, (*HEAD, "reward"), discount_factor=0.9)
    assert solution.cost == pytest.approx(9)
    assert "State 'sold' has no rows" in solution.notes[0]
    assert lpmdp.evaluate(solution.model, {"listed": "sell", "wanted": "sell"}).cost == pytest.approx(6)


def test_notes_on_the_input_reach_other_results(tmp_path):
    model = MDP.from_transitions(SALE, discount_factor=0.9)
    for result in (
        lpmdp.simulate(model, horizon=5000),
        lpmdp.compare(model),
        lpmdp.certify(model, tmp_path / "a.json"),
    ):
        assert "State 'sold' has no rows" in str(result)


def test_average_cost_refuses_a_state_without_rows():
    with pytest.raises(lpmdp.InputError, match=r"row 1: .* 'sold' has no actions.*--total"):
        MDP.from_transitions(SALE)
    with pytest.raises(lpmdp.InputError, match="Did you mean 'listed'"):
        MDP.from_transitions([("listed", "wait", "listd", 1, 0)])


def lottery(*chances, action="go"):
    back = [(k, "go", "s", 1, k) for k in range(len(chances))]
    return [("s", action, k, chance, 0) for k, chance in enumerate(chances)] + back


@pytest.mark.parametrize("third", [0.33, 0.333333, 0.3333333, float(np.float32(1 / 3))])
def test_rounding_is_mended_with_a_note(third):
    solution = solve(lottery(third, third, third))
    assert abs(solution.cost - 0.5) < 1e-12
    assert "rounding explains" in solution.notes[0]


def test_rescaling_on_request():
    solution = solve(lottery(30, 10), rescale=True)
    assert abs(solution.cost - 0.125) < 1e-12
    assert "The furthest sum was 40" in solution.notes[0]


@pytest.mark.parametrize(
    ("rows", "advice"),
    [
        (lottery(0.5, 0.4), "other 0.1 may be missing"),
        (lottery(0.5, 0.49), "--rescale"),
        (lottery(0.333333, 0.333333, 0.333), "tail was cut"),
        (lottery(70, 30), "percentages"),
        (lottery(2, 3), "call the column rate"),
        ([*lottery(0.75, 0.25), ("s", "go", 1, 0.25, 0)], r"there twice \(row 5"),
        ([*lottery(0.5, 0.375, action="wait"), ("s", "WAIT", 0, 0.125, 0)], "another spelling .*'WAIT'"),
        ([*lottery(0.5, 0.375), ("s", "**go**", 0, 0.125, 0)], "another spelling"),
        ([*lottery(0.5, action="level1"), ("s", "level2", 0, 0.5, 0)], "may be missing"),
    ],
)
def test_the_advice_fits_the_sum(rows, advice):
    with pytest.raises(lpmdp.InputError, match=advice):
        MDP.from_transitions(rows)


JOBS = [
    ("choose", "small", "small job", 1, 0, 0),
    ("choose", "large", "large job", 1, 0, 0),
    ("small job", "work", "choose", 1, 2, 5),
    ("large job", "work", "choose", 1, 4, 6),
]


def test_an_instant_choice(tmp_path):
    solution = solve(JOBS, TIMED)
    assert solution.cost == pytest.approx(1.5)
    assert dict(solution.stationary) == pytest.approx({"choose": 0, "small job": 0, "large job": 1})
    assert dict(solution.values) == pytest.approx({"choose": 0, "small job": 2, "large job": 0})
    assert lpmdp.certify(solution.model, tmp_path / "proof.json").optimum == 1.5


def test_a_constraint_mixes_instant_choices():
    # With a chance p of a small job, p / (2 p + 4 (1 - p)) = 0.25 of them are done per unit of time.
    rows = [(*row, row[0] == "small job") for row in JOBS] + [("choose", "later", "large job", 1, 9, 99, 0)]
    limit = Constraint(measure="small", at_least=0.25)
    solution = lpmdp.solve(MDP.from_transitions(rows, (*TIMED, "small"), constraints=[limit]))
    assert solution.cost == pytest.approx(2)
    assert "'small' with probability 0.666667" in solution.notes[-1]
    with pytest.raises(lpmdp.InputError, match="Make it a column"):
        solution.model.replace(constraints=[Constraint(measure=lambda state, action: 1, at_least=0)])


def test_a_cycle_of_instant_decisions_is_refused_but_an_end_is_not_one():
    with pytest.raises(lpmdp.InputError, match="time could stand still"):
        MDP.from_transitions([*JOBS, ("small job", "undo", "choose", 1, 0, 0)], TIMED)
    rows = [("a", "go", "goal", 1, 0, 7), ("goal", "stay", "goal", 1, 0, 0)]
    assert solve(rows, TIMED, total=True).cost == pytest.approx(7)


@pytest.mark.parametrize("seed", range(8))
def test_random_instant_decisions_against_every_embedded_chain(seed):
    random, size = np.random.default_rng(seed), 4
    chances, lumps, rates = random.random((size, 2, size)), random.random((size, 2)), random.random((size, 2))
    durations = random.random((size, 2)) * 10.0 ** random.integers(-2, 2, (size, 2))
    for state, action in product(range(size - 1), range(2)):
        if random.random() < 0.6:
            durations[state, action], chances[state, action, : state + 1] = 0, 0
    chances /= chances.sum(axis=2, keepdims=True)
    rows = [
        (s, a, j, chance, durations[s, a], lumps[s, a], rates[s, a])
        for (s, a, j), chance in np.ndenumerate(chances)
    ]

    def exactly(actions):
        pairs = np.arange(size), np.array(actions)
        equations = np.eye(size) - chances[pairs]
        equations[:, 0] = durations[pairs]
        inverse = np.linalg.inv(equations)
        gain, *values = inverse @ (lumps + rates * durations)[pairs]
        return gain, [0, *values], inverse[0] * durations[pairs]

    solution = solve(rows, (*TIMED, "cost_rate"))
    _, values, shares = exactly(list(solution.policy.values()))
    assert abs(solution.cost - min(exactly(policy)[0] for policy in product(range(2), repeat=size))) < 1e-9
    assert solution.values.array == pytest.approx(values, abs=1e-9)
    assert solution.stationary.array == pytest.approx(shares, abs=1e-9)

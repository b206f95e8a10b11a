"""Frames, records, labelled arrays and environments all give the model that plain arrays give."""

from collections import namedtuple
from dataclasses import make_dataclass

import gymnasium
import numpy as np
import pandas as pd
import pytest

import lpmdp
from lpmdp import MDP
from lpmdp.systems.table.columns import check_columns, standard_names

P = np.array([[[0.7, 0.3, 0], [0, 0.6, 0.4], [0, 0, 1]], [[1, 0, 0]] * 3])
R = np.array([[8.0, -2], [6, -2], [0, -2]])
NAMES, ACTIONS = ["new", "used", "spent"], ["run", "renew"]
HEADER = ["state", "action", "next_state", "probability", "reward"]
ROWS = [(s, a, n, P[a, s, n], R[s, a]) for s in range(3) for a in range(2) for n in range(3) if P[a, s, n]]
FRAME = pd.DataFrame(ROWS, columns=HEADER)
BY_MOVE = np.repeat(R.T[:, :, None], 3, axis=2)
BARRED = np.where((np.arange(2)[:, None, None] == 1) & (np.arange(3)[:, None] == 0), -np.inf, BY_MOVE)
MATRICES = [pd.DataFrame(matrix, NAMES, NAMES) for matrix in P]
REWARDS = pd.DataFrame(R, NAMES, ACTIONS)
Backwards = namedtuple("Backwards", HEADER[::-1])
Record = make_dataclass("Record", HEADER)


def iterated():
    values = np.zeros(3)
    for _ in range(400):
        values = (R + 0.9 * (P @ values).T).max(axis=1)
    return values


VALUES = iterated()


def solved(constructor, *arguments, **keys):
    return lpmdp.solve(constructor(*arguments, discount_factor=0.9, **keys), method="pi")


@pytest.mark.parametrize(
    "table",
    [
        FRAME,
        FRAME[HEADER[::-1]].assign(remark="none"),
        FRAME.set_index(["state", "action"]),
        FRAME.set_axis(["S", "A", "s'", "Prob", "r"], axis=1),
        FRAME.astype({"next_state": float}),
        FRAME.to_dict("records"),
        FRAME.to_dict("list"),
        FRAME.to_records(index=False),
        list(FRAME.itertuples()),
        [row for _, row in FRAME.iterrows()],
        [Backwards(*row[::-1]) for row in ROWS],
        [Record(*row) for row in ROWS],
    ],
)
def test_named_entries_are_read_by_name_and_rewards_are_maximised(table):
    solution = solved(MDP.from_transitions, table)
    assert dict(solution.values) == pytest.approx(dict(enumerate(VALUES)), abs=1e-9)
    assert list(solution.measures) == ["reward"]


def test_fields_that_are_not_understood_go_by_position_with_a_note():
    row = namedtuple("Row", "here move there odds reward")
    solution = solved(MDP.from_transitions, map(row._make, ROWS))
    assert solution.cost == pytest.approx(VALUES[0])
    assert f"were read as {', '.join(HEADER)}" in solution.notes[0]


def test_a_matrix_of_rows():
    assert solved(MDP.from_transitions, np.array(ROWS).view(np.matrix), HEADER).cost == pytest.approx(
        VALUES[0]
    )


def test_a_header_never_overrules_the_names_of_fields():
    assert solved(MDP.from_transitions, FRAME[HEADER[::-1]], HEADER).cost == pytest.approx(VALUES[0])
    with pytest.raises(lpmdp.InputError, match="not the columns"):
        MDP.from_transitions(FRAME.itertuples(index=False), [*HEADER[:4], "cost"])


@pytest.mark.parametrize(
    ("transitions", "rewards"),
    [
        (P.astype("float32"), R.astype("float32")),
        ([matrix.view(np.matrix) for matrix in P], R.view(np.matrix)),
        (P, BARRED),
        (P.transpose(1, 2, 0), R),
        (P.transpose(1, 2, 0), BY_MOVE.transpose(1, 2, 0)),
        (P, pd.DataFrame(R).iloc[::-1]),
    ],
)
def test_arrays_of_every_kind(transitions, rewards):
    assert solved(MDP.from_mdptoolbox, transitions, rewards).values.array == pytest.approx(VALUES, abs=1e-5)


def test_minus_infinity_bars_a_pair():
    assert list(solved(MDP.from_mdptoolbox, P, BARRED).reduced_costs(0)) == [0]


def test_labels_decide_the_order_of_an_axis():
    shuffled = {"renew": MATRICES[1].iloc[::-1], "run": MATRICES[0].sort_index(axis=1)}
    solution = solved(MDP.from_mdptoolbox, shuffled, REWARDS.sort_index(), start="new")
    assert dict(solution.values) == pytest.approx(dict(zip(NAMES, VALUES, strict=True)))
    assert (solution.policy["new"], solution.policy["spent"]) == ("run", "renew")


def test_the_start_can_be_chosen_and_changed(tmp_path):
    model = MDP.from_mdptoolbox(P, R, discount_factor=0.9)
    for moved in (model.replace(start=2), model.with_parameters({"start": "2.0"})):
        assert lpmdp.solve(moved, method="pi").cost == pytest.approx(VALUES[2])
        assert moved.fingerprint() != model.fingerprint()
    assert lpmdp.certify(moved, tmp_path / "proof.json").bounds == pytest.approx((VALUES[2],) * 2)
    assert solved(MDP.from_quantecon, R, P.transpose(1, 0, 2), start=1).cost == pytest.approx(VALUES[1])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: MDP.from_mdptoolbox(None, R), "one matrix for each action, got None"),
        (lambda: MDP.from_mdptoolbox(P, None), "rewards must be a rectangular array"),
        (lambda: MDP.from_mdptoolbox(P.transpose(0, 2, 1), R), "transpose it"),
        (lambda: MDP.from_mdptoolbox(P.transpose(1, 0, 2), R), "Use from_quantecon"),
        (lambda: MDP.from_quantecon(R, P), "Use from_mdptoolbox"),
        (lambda: MDP.from_mdptoolbox(np.array([P[0], P[1], P[1]]).transpose(1, 2, 0), R), r"\[s, s', a\]"),
        (lambda: MDP.from_mdptoolbox(MATRICES, REWARDS.rename({"new": "fresh"})), "Use the same labels"),
        (lambda: MDP.from_mdptoolbox(MATRICES, R, start="usd"), r"Did you mean 'used'\?$"),
        (lambda: MDP.from_mdptoolbox(P, R, discount=0.9), "give discount_factor"),
        (
            lambda: MDP.from_transitions(FRAME.rename(columns={"probability": "rate"}), gamma=1),
            "discount_rate",
        ),
        (lambda: MDP.from_transitions(FRAME.assign(next_state=np.nan)), "a label is missing"),
        (lambda: MDP.from_transitions(FRAME.assign(action=pd.NA)), "a label is missing"),
        (
            lambda: MDP.from_transitions(FRAME.astype({"next_state": str})),
            r"'0' has no actions. Did you mean 0\?",
        ),
        (
            lambda: MDP.from_transitions(FRAME.assign(done=False, terminated=True)),
            "both say that the process ends",
        ),
        (lambda: MDP.from_transitions("table.csv"), "use load"),
        (lambda: MDP.explore([0], lambda state: []), "start must be hashable"),
        (lambda: MDP.from_gymnasium(gymnasium.make("CartPole-v1")), "must have a table P"),
    ],
)
def test_a_refusal_names_the_cause(build, message):
    with pytest.raises(lpmdp.InputError, match=message):
        build()


@pytest.mark.parametrize(
    "header",
    [
        "from action to p cost",
        "from_state act to_state prob cost",
        "idstatefrom idaction idstateto probability cost",
        "s a s' p c",
        "State Action State\u2032 Probability Cost",
    ],
)
def test_common_headers(header):
    assert standard_names(header.split()) == [*HEADER[:4], "cost"]


def test_an_alias_is_a_measure_where_the_table_has_the_column():
    assert standard_names([*HEADER, "target", "p", "c"]) == [*HEADER, "target", "p", "c"]


@pytest.mark.parametrize("name", ["previous_state", "prev_state", "last_state", "start_state"])
def test_no_hint_reverses_the_chain(name):
    with pytest.raises(lpmdp.InputError, match="next_state is missing") as refusal:
        check_columns(standard_names([name, "action", "state", "probability", "cost"]))
    assert name not in str(refusal.value)


def test_a_number_is_one_label_however_it_is_written():
    model = MDP.from_transitions(
        [("0", "1", "1.0", 0.5, 2), ("0", "1.0", "1E+00", 0.5, 2), ("1", "1", "0.", 1, 4)]
    )
    solution = lpmdp.solve(model, method="pi")
    assert (dict(solution.policy), solution.cost) == ({"0": "1", "1": "1"}, pytest.approx(3))


@pytest.mark.parametrize("labels", [("1.1", "1.10"), ("01", "1")])
def test_codes_stay_apart(labels):
    model = MDP.from_transitions([(labels[0], "go", labels[1], 1, 2), (labels[1], "go", labels[0], 1, 4)])
    assert tuple(lpmdp.solve(model, method="pi").policy) == labels


def test_frozen_lake():
    lake = gymnasium.make("FrozenLake-v1")
    assert abs(lpmdp.solve(MDP.from_gymnasium(lake, discount_factor=0.99)).cost - 0.542026) < 5e-7
    assert abs(lpmdp.solve(MDP.from_gymnasium(lake, total=True)).cost - 14 / 17) < 1e-9


def test_taxi_earns_nothing_after_the_passenger_is_delivered():
    taxi = gymnasium.make(next(name for name in gymnasium.registry if name.startswith("Taxi-")))
    solution = lpmdp.solve(MDP.from_gymnasium(taxi, discount_factor=0.99), method="pi")
    # From this state it takes nine steps at -1, and then a delivery worth 20.
    expected = 20 * 0.99**9 - sum(0.99**step for step in range(9))
    assert abs(solution.values[taxi.unwrapped.encode(3, 1, 2, 0)] - expected) < 1e-9
    assert "one of 300 states" in solution.notes[0]

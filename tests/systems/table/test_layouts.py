"""Wide tables, observations, rows of zeros and environments, against values worked out by hand."""

import gymnasium
import numpy as np
import pandas
import pytest

import lpmdp
from lpmdp import MDP


def solved(tmp_path, text, **keys):
    (tmp_path / "model.csv").write_text(text)
    return lpmdp.solve(lpmdp.load(tmp_path / "model.csv", **keys), method="pi")


@pytest.mark.parametrize(
    "text",
    [
        "action,state,good,worn,cost\nrun,good,0.9,0.1,0\nrun,worn,0,1,3\nrepair,worn,1,0,10",
        "State;Action;To good;P(Worn);Cost\ngood;run;0,9;0,1;0\nworn;run;;1;3\nworn;repair;1;-;10",
        "s,a,c,1,2.0,uses\n1,run,0,90%,1/10,1\n2,run,3,,1,1\n2,repair,10,1,,0.5",
        "state,action,good,worn,cost_rate\ngood,run,-0.1,0.1,0\nworn,run,0,0,3\nworn,repair,1,-1,10",
    ],
)
def test_a_column_for_each_next_state(tmp_path, text):
    assert solved(tmp_path, text).cost == pytest.approx(10 / 11)


def test_an_end_state_is_told_from_a_measure(tmp_path):
    solution = solved(tmp_path, "state,action,fuel,on,done,cost\non,go,0.9,0.75,0.25,1", total=True)
    assert (solution.cost, solution.measures["fuel"]) == pytest.approx((4, 3.6))


def test_a_wide_row_of_zeros_is_refused(tmp_path):
    with pytest.raises(lpmdp.InputError, match=r"line 3.*sum to 0"):
        solved(tmp_path, "state,action,x,y,cost\nx,go,0,1,1\ny,go,0,0,1")


def test_a_wide_data_frame():
    frame = pandas.DataFrame({"state": [0, 1], "action": "go", 0: [0.5, 1], 1: [0.5, None], "cost": [3, 0]})
    assert lpmdp.solve(MDP.from_transitions(frame)).cost == pytest.approx(2)


@pytest.mark.parametrize(
    "text",
    [
        "s,a,r,sp\nok,run,0,ok\nok,run,2,ok\nok,run,1,ok\nok,run,1,down\ndown,fix,-2,ok",
        "s,a,r,sp,count\nok,run,1,ok,30\nok,run,1,down,10\ndown,fix,-2,ok,7",
    ],
)
def test_observed_transitions(tmp_path, text):
    solution = solved(tmp_path, text)
    assert solution.cost == pytest.approx(0.4)
    assert "observed frequencies" in solution.notes[0]


@pytest.mark.parametrize("rows", ["ok,run,1,ok,0.9\nok,run,1,ok,0.1", "ok,run,1,down,3\ndown,run,1,ok,2"])
def test_weights_under_an_unknown_name_are_not_taken_for_observations(tmp_path, rows):
    with pytest.raises(lpmdp.InputError, match="probability or rate is missing"):
        solved(tmp_path, f"s,a,r,sp,odds\n{rows}")


def test_a_row_of_zeros_is_no_action():
    moves, rewards = np.array([[[0.5, 0.5], [0, 1]], [[0, 0], [1, 0]]]), np.array([[2.0, 99], [0, -1]])
    for model in (
        MDP.from_mdptoolbox(moves, rewards, discount_factor=0.5),
        MDP.from_quantecon(rewards, moves.transpose(1, 0, 2), discount_factor=0.5),
    ):
        assert lpmdp.solve(model).cost == pytest.approx(2.8)
        assert "action 1 in state 0" in model.notes()[0]


@pytest.mark.parametrize(("start", "total"), [(None, 8), (1, 10)])
def test_a_state_with_only_zeros_pays_once_and_ends(start, total):
    model = MDP.from_mdptoolbox([[[0.5, 0.5], [0, 0]]], np.array([-1.0, 10]), total=True, start=start)
    assert lpmdp.solve(model).cost == pytest.approx(total)


def test_until_ends_a_table_and_names_any_other_end(tmp_path):
    text = "s,a,sp,p,c\nx,go,y,0.5,1\nx,go,z,0.5,1\ny,go,x,1,5\nz,stay,z,1,0"
    solution = solved(tmp_path, text, until="y")
    assert solution.cost == pytest.approx(1)
    assert "state 'z' either" in solution.notes[0]
    assert solved(tmp_path, text, until="y,z", discount_factor=0.5).notes == []
    with pytest.raises(lpmdp.InputError, match="until: 'w' is not a state"):
        solved(tmp_path, text, until="w")


def test_taxi_from_its_own_starts():
    taxi = gymnasium.make("Taxi-v4").unwrapped
    assert "start=env.unwrapped.initial_state_distrib" in MDP.from_gymnasium(taxi, total=True).notes()[0]
    solution = lpmdp.solve(
        MDP.from_gymnasium(taxi, total=True, start=taxi.initial_state_distrib), method="pi"
    )
    assert (solution.cost, solution.notes) == (pytest.approx(7.93), [])


def test_what_acts_outside_the_table_is_named():
    cliff = gymnasium.wrappers.TransformReward(gymnasium.make("CliffWalking-v1"), lambda reward: 10 * reward)
    assert "'TransformReward'" in MDP.from_gymnasium(cliff, total=True).notes()[0]
    fickle = gymnasium.make("Taxi-v4", fickle_passenger=True)
    assert "does not follow its table" in MDP.from_gymnasium(fickle, stages=200, start=1).notes()[0]
    lake = gymnasium.make("FrozenLake-v1")
    assert "stages=100" in MDP.from_gymnasium(lake, total=True).notes()[0]
    assert MDP.from_gymnasium(lake, stages=100).notes() == []


@pytest.mark.parametrize(("last", "is_cut"), [([(1, 1.0)], False), ([(8, 0.5), (7, 0.5)], True)])
def test_only_a_cut_end_gets_the_truncation_note(last, is_cut):
    rows = [(k, "run", j, 0.5, k) for k in range(1, 8) for j in (max(k - is_cut, 1), k + 1)]
    notes = lpmdp.solve(MDP.from_transitions([*rows, *((8, "run", j, p, 5) for j, p in last)])).notes
    assert any("Raise the limit" in note for note in notes) == is_cut

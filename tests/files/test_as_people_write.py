"""Inputs that once gave a wrong number without a word."""

import gymnasium
import numpy as np
import pytest

import lpmdp

MACHINE = """state,action,next_state,probability,cost,output
good,run,good,0.9,0,1
good,run,worn,0.1,0,1
worn,run,worn,1,3,0.5
worn,repair,good,1,10,0
"""
CYCLE = "state,action,next_state,probability,cost\na,x,b,0.5,1\na,x,c,0.5,1\nb,x,c,1,2\nc,x,b,1,2\n"


@pytest.fixture
def saved(tmp_path):
    def save(text, name="table.csv"):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return tmp_path / name

    return save


@pytest.mark.parametrize(
    "text",
    [
        "state,action,up,down,scrapped,cost_rate\nup,run,-3,2,1,1\ndown,fix,3,-4,1,10",
        "state,action,up,down,to scrapped,cost_rate\nup,run,,2,1,1\ndown,fix,3,,1,10",
    ],
)
def test_a_wide_table_of_rates_keeps_its_end(saved, text):
    assert lpmdp.solve(lpmdp.load(saved(text), total=True)).cost == pytest.approx(4)


def test_a_diagonal_that_does_not_balance_is_refused(saved):
    with pytest.raises(lpmdp.InputError, match="'up' under action 'run' do not add up"):
        lpmdp.load(saved("state,action,up,down,cost_rate\nup,run,-3,2,1\ndown,fix,3,-3,10"))


def test_counts_under_any_heading_are_no_measure(saved):
    text = "state,action,next_state,{},cost\na,x,a,80,0\na,x,a,10,5\na,x,b,10,0\nb,y,a,10,10"
    for heading in ("times", "obs", "Count (n)", "Number of observations"):
        assert lpmdp.solve(lpmdp.load(saved(text.format(heading)))).cost == pytest.approx(15 / 11)
    with pytest.raises(lpmdp.InputError, match="add a column count"):
        lpmdp.load(saved(text.format("Anzahl")))


def test_until_may_be_repeated(saved, cli):
    assert cli("solve", str(saved(CYCLE)), "--until", "b", "--until", "c", "--json").json["cost"] == 1


def test_a_terminal_cost_that_until_cuts_off_is_named(saved):
    text = "state,action,next_state,probability,cost,terminal_cost\na,x,b,1,1,0\nb,x,a,1,2,7"
    assert "never paid" in " ".join(lpmdp.load(saved(text), stages=1, until="b").notes())


def test_a_tick_chooses_an_action(saved):
    policy = saved("state,run,repair\ngood,1,\nworn,,x", "policy.csv")
    assert lpmdp.evaluate(lpmdp.load(saved(MACHINE)), policy).cost == pytest.approx(10 / 11)


def test_a_target_beats_the_fill_rate_of_today(saved):
    text = (
        "demand_rate,production_rate,holding_cost,backorder_cost,Fill rate,Target fill "
        "rate\n0.5,1,1,2,0.6,0.95"
    )
    model = lpmdp.load(saved(text))
    assert model.products[0].fill_rate == 0.95
    assert "'Fill rate'" in model.notes()[0]


def test_numbered_states_have_no_edge():
    taxi = gymnasium.make("Taxi-v4").unwrapped
    model = lpmdp.MDP.from_gymnasium(taxi, total=True, start=taxi.initial_state_distrib)
    assert not [note for note in lpmdp.solve(model, method="pi").notes if "Raise the limit" in note]


@pytest.mark.parametrize("text", [MACHINE, MACHINE.replace("probability", "rate")])
def test_an_exported_table_keeps_its_measures(saved, tmp_path, text):
    model = lpmdp.load(saved(text))
    lpmdp.export(model, tmp_path / "out.csv")
    before, after = (lpmdp.solve(one).measures["output"] for one in (model, lpmdp.load(tmp_path / "out.csv")))
    assert after == pytest.approx(before)


def test_a_start_may_not_name_a_state_twice(saved):
    with pytest.raises(lpmdp.InputError, match="'good' is given twice"):
        lpmdp.load(saved(MACHINE), start="good=0.5,worn=0.5,good=0.5")


def test_a_comment_in_prose_is_no_key(saved):
    model = lpmdp.load(saved(f"# start = from a survey\n{MACHINE}"))
    assert lpmdp.solve(model).cost == pytest.approx(10 / 11)


def test_masks_are_given_to_an_argument_named_for_them(saved):
    def last_allowed(observations, action_masks=None):
        return np.where(action_masks[:, 1], 1, 0)

    assert lpmdp.evaluate(lpmdp.load(saved(MACHINE)), actions=last_allowed).cost == pytest.approx(10 / 11)


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_a_rare_symbol_survives_each_encoding(tmp_path, encoding):
    (tmp_path / "t.csv").write_bytes(MACHINE.replace("good", "€").replace("worn", "Å").encode(encoding))
    assert list(lpmdp.solve(lpmdp.load(tmp_path / "t.csv"), method="pi").policy) == ["€", "Å"]

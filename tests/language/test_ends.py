"""What is paid where `until` holds, and rounded laws, against closed forms."""

import pytest

import lpmdp
from tests.support import covers

GAME = {
    "until": "chips == 0 or chips == 4",
    "state": {"chips": {"min": 0, "max": 4, "start": 2}},
    "decisions": {"stake": {"min": 1, "max": "min(chips, 4 - chips)"}},
    "random": {"won": "bernoulli(0.4)"},
    "update": {"chips": "chips + stake if won else chips - stake"},
}
RACE = {
    "until": "place != 'start'",
    "state": {"place": ["start", "won", "lost", "quit"]},
    "decisions": {"go": [1, 0]},
    "on_decision": {"update": {"place": "place if go else 'quit'"}},
    "events": {
        "win": {"rate": 1, "update": {"place": "won"}},
        "lose": {"rate": 3, "update": {"place": "lost"}},
    },
}
TENTHS = {"until": "x == 0.3", "state": {"x": [0.1, 0.0, 0.3, 0.2]}, "update": {"x": "x + 0.1"}}


@pytest.mark.parametrize(
    ("model", "value"),
    [
        (lpmdp.Periods(**GAME, end_reward="chips == 4"), 0.4),
        (lpmdp.Periods(**GAME, end_reward="chips == 4", start=1), 0.16),
        (lpmdp.Periods(**GAME, end_reward="chips == 4", start=1, discount_factor=0.5), 0.04),
        (lpmdp.Periods(**GAME, end_reward="chips == 4", start=3, stages=1, terminal_reward=10), 6.4),
        (lpmdp.Periods(**GAME, end_cost="chips == 0"), 0.6),
        (lpmdp.Periods(**TENTHS, end_cost="10 * x", discount_factor=0.5), 0.75),
        (lpmdp.Events(**RACE, end_reward="[0, 8, 0, 1][place]"), 2),
        (lpmdp.Events(**RACE, end_reward="[0, 8, 0, 1][place]", discount_rate=1), 1.6),
        (lpmdp.Events(**RACE, end_reward="[0, 8, 0, 3][place]", discount_rate=1), 3),
    ],
)
def test_an_end_payoff_is_solved_and_simulated(model, value):
    assert lpmdp.solve(model, method="pi").cost == pytest.approx(value)
    run = lpmdp.simulate(model, horizon=2e4).cost
    assert covers(run, value) or run.mean == pytest.approx(value)


def test_the_end_shows_its_payoff():
    solution = lpmdp.solve(lpmdp.Periods(**GAME, end_reward="chips == 4"))
    assert list(solution.values.values()) == pytest.approx([0, 0.16, 0.4, 0.64, 1])
    assert (solution.measures, solution.notes) == ({"end_reward": pytest.approx(0.4)}, [])


def test_a_reward_on_the_last_state_points_to_end_reward():
    (note,) = lpmdp.solve(lpmdp.Periods(**GAME, rewards={"goal": "chips == 4"})).notes
    assert note.startswith("rewards.goal: never paid")
    assert "end_reward" in note


def test_a_start_that_has_ended():
    (note,) = lpmdp.solve(lpmdp.Periods(**GAME, end_reward="chips == 4", start=0)).notes
    assert "already ended" in note
    with pytest.raises(lpmdp.InputError, match="reward is just 1"):
        lpmdp.Periods(**GAME, end_reward="chips == 4", start=4)


def drawn(chances, **keys):
    return lpmdp.Periods(
        parameters={"table": [[0.333, 0.333, 0.333], [0.5, 0, 0.5]]} if "table" in chances else {},
        state={"odd": [0, 1]},
        random={"d": f"discrete([0, 1, 2], {chances})"},
        update={"odd": "1 - odd"},
        costs={"drawn": "d"},
        **keys,
    )


@pytest.mark.parametrize(
    "model", [drawn("[0.3333, 0.3333, 0.3333]"), drawn("table[odd]"), drawn("[2, 1 + odd, 2]", rescale=True)]
)
def test_rounded_probabilities_are_rescaled(model):
    solution = lpmdp.solve(model, method="pi")
    assert solution.cost == pytest.approx(1, abs=1e-12)
    assert "rescaled" in solution.notes[0]
    assert covers(lpmdp.simulate(model, horizon=1e4).cost, 1)


def test_a_slip_is_not_taken_for_rounding():
    with pytest.raises(lpmdp.InputError, match=r"sum to 0\.99.*--rescale"):
        lpmdp.solve(drawn("[0.5, 0.49, 0]"))

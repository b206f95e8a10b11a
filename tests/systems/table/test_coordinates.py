from collections import namedtuple

import numpy as np
import pytest

import lpmdp
from lpmdp import MDP

RATES = ("action", "next_state", "rate", "cost_rate")
Line = namedtuple("Line", "first second")


def queue(arrivals, limit, sign=1):
    def step(state):
        length = sign * state
        yield "serve", sign * min(length + 1, limit), arrivals, length
        yield "serve", sign * max(length - 1, 0), 1, length

    return lpmdp.solve(MDP.explore(0, step, RATES), method="pi")


def tandem(state):
    """Room for 5 in all. The first machine is told to work only while the second has at most one."""
    first, second = state
    action = "work" if second < 2 else "rest"
    yield action, Line(first + (sum(state) < 5), second), 1, sum(state)
    yield action, Line(first, max(second - 1, 0)), 1, sum(state)
    yield action, Line(first - 1, second + 1) if first else state, 1, sum(state)


@pytest.mark.parametrize(("sign", "edge"), [(1, "greatest, 9"), (-1, "least, -9")])
def test_time_at_a_limit_is_reported(sign, edge):
    (note,) = queue(1, 9, sign).notes
    assert f"spends 10% of its time where state is at its {edge}." in note
    assert "truncation is unknown" in note


def test_a_limit_that_is_out_of_reach_is_not():
    assert queue(0.5, 40).notes == []


def test_numbers_that_only_name_states_have_no_limit():
    assert lpmdp.solve(MDP.from_mdptoolbox([np.full((20, 20), 0.05)], np.arange(20)), method="pi").notes == []


def test_tuples_plot_on_their_coordinates():
    solution = lpmdp.solve(MDP.explore(Line(0, 0), tandem, RATES), method="pi")
    (chart,) = solution.charts()
    assert (chart.x_label, chart.y_label) == Line._fields
    drawn = {point: chart.field.categories[code] for point, code in np.ma.ndenumerate(chart.field.cells)}
    assert drawn == dict(solution.policy)
    assert np.ma.count(solution.plot().collections[0].get_array()) == solution.states == 21
    assert "the sum of the coordinates is at its greatest, 5" in solution.notes[0]


def test_text_spells_coordinates_and_further_ones_are_held_at_the_start():
    states = [f"({x}, {mode}, {z})" for z in (7, 8) for mode in ("up", "down") for x in (0.5, 2)]
    rows = [(state, state[-2], states[k - 1], 1, 0) for k, state in enumerate(states)]
    (chart,) = lpmdp.solve(MDP.from_transitions(rows, start="2,down,8"), method="pi").charts()
    assert (chart.title, chart.y_label) == ("Policy at coordinate 3 = 8", "coordinate 2")
    assert chart.field.y_names == ["up", "down"]
    assert (chart.field.x.tolist(), chart.field.cells.tolist()) == ([0.5, 2], [[1, 1], [1, 1]])

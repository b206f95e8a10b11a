"""What the charts show, against the policy that users look up and against closed forms."""

import csv
import re
from dataclasses import replace
from io import BytesIO
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.path import Path

import lpmdp
from lpmdp.base.charts import Decision, Panel, Scale, policy_charts
from lpmdp.base.curves import curve_chart
from lpmdp.files.instances import shipped
from lpmdp.views.plots import figure, save


def optimum(name, **keys):
    return lpmdp.solve(lpmdp.load(name, **keys), method="auto" if "constraints" in keys else "pi")


def styled(chart, style):
    return [series for series in chart.series if series.style == style]


def is_shaded(region, point):
    return Path(np.column_stack([region.x, region.y])).contains_point(point)


def sides(curve):
    """The pairs of neighbouring cells that a staircase runs between."""
    corners, pairs = np.column_stack([curve.x, curve.y]), set()
    for start, stop in pairwise(corners):
        if (length := np.abs(stop - start).sum()) > 0:
            step = (stop - start) / length
            for middle in start + np.outer(np.arange(length) + 0.5, step):
                pairs.add(tuple(tuple((middle + k * abs(step[::-1])).astype(int)) for k in (-0.5, 0.5)))
    return pairs


def test_the_curves_of_a_tandem_line_are_the_boundaries_of_its_policy():
    solution = optimum("tandem", changes={"speed": 1.5})
    (chart,) = solution.charts()
    assert (chart.x_label, chart.y_label, chart.field) == ("wip", "stock", None)
    (left, right), (bottom, top) = chart.frame
    states = [row[:2] for row in solution.table().rows if row[-1]]
    trusted = {(x, y) for x, y in states if left < x < right and bottom < y < top}
    assert len(trusted) > 100
    for k, (region, curve) in enumerate(zip(styled(chart, "region"), styled(chart, "curve"), strict=True)):
        assert {x: is_shaded(region, x) for x in trusted} == {x: solution.policy[x][k] == 1 for x in trusted}
        solid = [pair for pair in sides(curve) if set(pair) <= trusted]
        assert len(solid) > 10
        assert all(solution.policy[a][k] != solution.policy[b][k] for a, b in solid)


def plane(codes, trusted=None):
    panel = Panel(
        [Scale(name, np.arange(count)) for name, count in zip("xy", codes.shape, strict=True)],
        np.arange(codes.size).reshape(codes.shape),
        trusted=None if trusted is None else trusted.ravel(),
    )
    return Decision("Policy", codes.ravel().astype(int), ["off", "on"], name="run"), panel


@given(st.lists(st.integers(1, 5), min_size=1, max_size=6), st.booleans(), st.booleans())
def test_a_curve_is_the_whole_boundary_whichever_way_it_runs(levels, is_flipped, is_turned):
    codes = (np.arange(6) < np.array(levels)[:, None]) != is_flipped
    codes = codes.T if is_turned else codes
    decision, panel = plane(codes)
    chart = curve_chart([decision], panel)
    cells = list(np.ndindex(codes.shape))
    neighbours = [(a, b) for a in cells for b in ((a[0] + 1, a[1]), (a[0], a[1] + 1)) if b in cells]
    assert sides(*styled(chart, "curve")) == {(a, b) for a, b in neighbours if codes[a] != codes[b]}
    assert [is_shaded(*styled(chart, "region"), cell) for cell in cells] == codes.ravel().tolist()
    assert (sides(*styled(chart, "dashed")), chart.note) == (set(), "")


def test_a_curve_is_dashed_where_it_is_not_trusted_and_an_island_has_none():
    codes = np.broadcast_to(np.arange(4) < 2, (5, 4)).copy()
    decision, panel = plane(codes, np.broadcast_to(np.arange(5)[:, None] < 3, (5, 4)))
    chart = curve_chart([decision], panel)
    assert sides(*styled(chart, "dashed")) == {((x, 1), (x, 2)) for x in (3, 4)}
    assert "not trusted" in chart.note
    codes[2, 3], codes[2, 0] = True, False
    decision, panel = plane(codes)
    assert curve_chart([decision], panel) is None


def test_the_car_rental_is_whole_and_its_neighbouring_values_differ_in_colour():
    solution = optimum("car-rental")
    (chart,) = solution.charts()
    field = chart.field
    assert field.x.tolist() == field.y.tolist() == list(range(21))
    assert {x: field.levels[k] for x, k in np.ma.ndenumerate(field.cells)} == dict(solution.policy)
    # The corners of Sutton and Barto's Figure 4.2.
    assert [field.levels[field.cells[x]] for x in ((20, 0), (0, 20), (20, 20))] == [5, -4, 0]
    colours = figure([chart]).axes[0].collections[0].cmap.colors[:, :3]
    assert np.abs(np.diff(colours @ (0.3, 0.6, 0.1))).min() > 0.08  # Even in grey.


def test_one_variable_has_steps_a_distribution_and_values():
    solution = optimum("admission")
    (steps,), (times,), (values,) = (chart.series for chart in solution.charts())
    assert (steps.style, steps.y.tolist()) == ("steps", ["open"] * 6 + ["shut"] * (len(steps.x) - 6))
    queue = 0.9**times.x * (times.x <= 6)
    assert np.abs(times.y - queue / queue.sum()).max() < 1e-9
    # With rewards, the equation of the empty queue is g = 0.9 (20 + h(1) - h(0)).
    assert values.y[:2] == pytest.approx([0, solution.cost / 0.9 - 20], abs=1e-7)


def test_a_fluid_surplus_has_its_closed_form_distribution(solved):
    solution = solved("fluid-one-part")
    (part,), (machine,), (z,) = solution.model.products, solution.model.machines, solution.hedging_point
    d, (speed,), p, r = part.demand_rate, machine.production_rates, machine.failure_rate, machine.repair_rate
    (curve,) = solution.charts()[1].series
    below = speed * p / ((speed - d) * (p + r)) * np.exp((r / d - p / (speed - d)) * (curve.x - z))
    assert np.abs(curve.y - np.where(curve.x < z, below, 1))[np.abs(curve.x - z) > 0.01].max() < 1e-3


def test_a_quantity_has_steps_for_each_mode():
    solution = optimum("modulated-demand")
    (chart,) = solution.charts()
    assert len(chart.series) == 3
    for series in chart.series:
        market = series.label.removeprefix("market = ")
        assert series.y.tolist() == [solution.policy[stock, market] for stock in series.x.tolist()]


def test_a_variable_that_the_others_fix_is_not_held():
    solution = optimum("fleet")
    charts = solution.charts()
    assert "mend[1] = 0" in charts[0].note
    for chart in charts:
        grade, held = map(int, re.fullmatch(r"Policy: mend\[(.)\] at count\[1\] = (.)", chart.title).groups())
        drawn = {x: chart.field.levels[k] for x, k in np.ma.ndenumerate(chart.field.cells)}
        assert drawn == {x[2:]: action[grade - 1] for x, action in solution.policy.items() if x[1] == held}


def test_a_diagram_has_the_rows_of_its_table():
    (chart,) = optimum("commute").charts()
    nodes, drawn = chart.diagram.nodes, set()
    for arrow in chart.diagram.arrows:
        label = f"{nodes[arrow.source].actions[0]}: {arrow.label}" if arrow.is_chosen else arrow.label
        action, _, chance = label.partition(": ")
        drawn.add((nodes[arrow.source].name, action, nodes[arrow.target].name, chance or "1"))
    rows = list(csv.reader(shipped()["commute"].read_text().splitlines()[3:]))
    assert drawn == {tuple(row[:4]) for row in rows if row[0] != "work"}
    # By hand: the jam's detour takes 24, and driving 8 + 0.7 * 7 + 0.3 * 24.
    assert [(node.actions, node.value) for node in nodes[::2]] == [
        (["drive"], "20.1"),
        (["detour"], "24"),
        ([], "0"),
    ]


def test_a_crowded_table_has_no_diagram():
    names = [f"s{k}" for k in range(6)]
    model = lpmdp.MDP.from_transitions([(a, "go", b, 1 / 6, len(a)) for a in names for b in names])
    policy, *others = lpmdp.solve(model, method="pi").charts()
    assert (policy.diagram, policy.series[0].style, len(others)) == (None, "dots", 2)


def test_the_states_that_randomise_are_marked():
    model = lpmdp.load("admission", constraints=[{"measure": "waiting", "at_most": 1.5}])
    solution = lpmdp.solve(model)
    (mark,) = styled(solution.charts()[0], "diamonds")
    # With the door open for a share p of state 3, the mean queue is 1.5.
    weights = 0.9 ** np.arange(4)
    share = (1.5 - np.arange(4)) @ weights / (2.5 * 0.9**4)
    assert (mark.x.tolist(), set(mark.y)) == ([3, 3], {"open", "shut"})
    assert f"open ({100 * share:.3g}%)" in mark.label
    assert not styled(lpmdp.solve(model, deterministic=True).charts()[0], "diamonds")

    table = optimum("replacement", constraints=[{"measure": "purchases", "at_most": 0.17}])
    nodes = table.charts()[0].diagram.nodes
    assert [node.name for node in nodes if node.randomises] == list(table.policy.randomised) == ["worn"]


def test_a_state_that_randomises_is_marked_on_a_plane_or_else_counted():
    decision, panel = plane(np.eye(3))
    decision = replace(decision, shares={5: {0: 0.75, 1: 0.25}})
    (chart,) = policy_charts(decision, [panel])
    assert [(*mark.x, *mark.y, mark.label) for mark in chart.series] == [
        (1, 2, "run randomises at (1, 2): off (75%), on (25%)")
    ]
    (chart,) = policy_charts(decision, [replace(panel, states=np.where(panel.states == 5, -1, panel.states))])
    assert (list(chart.series), chart.note) == ([], "It randomises in 1 state outside the picture.")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("stages", [None, 2])
def test_names_stay_text_in_a_vector_file(stages):
    names = ["$x^{$", "_idle and a long way from being a short name"]
    rows = [(state, action, names[k], 1, k) for state in names for k, action in enumerate(("_a$", "$b^{$"))]
    model = lpmdp.MDP.from_transitions(rows, stages=stages)
    save(lpmdp.solve(model, method="pi").charts(), file := BytesIO(), format="svg")
    assert b"x^{" in file.getvalue()
    assert b"_a" in file.getvalue()

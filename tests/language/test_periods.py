"""Declared periods against hand-built tables and backward induction."""

from functools import cache

import numpy as np
import pytest

import lpmdp
from lpmdp.truncation.first import every_point
from tests.language.building import shop

COLUMNS = ("state", "action", "next_state", "probability", "cost")


def outcomes(stock, order):
    """The next stock, the probability and the cost."""
    for demand, chance in ((0, 0.2), (1, 0.5), (3, 0.3)):
        left = stock + order - demand
        yield max(left, 0), chance, stock + 2 * (order > 0) + 6 * max(-left, 0)


@pytest.mark.parametrize("criterion", [{}, {"discount_factor": 0.9}, {"stages": 5}])
def test_the_shop_matches_a_table(criterion):
    rows = [(s, a, *outcome) for s in range(5) for a in range(5 - s) for outcome in outcomes(s, a)]
    table = lpmdp.MDP.from_transitions(rows, COLUMNS, start=0, **criterion)
    assert abs(lpmdp.solve(shop(**criterion)).cost - lpmdp.solve(table).cost) < 1e-9


@pytest.mark.parametrize(("factor", "until"), [(1, None), (0.8, None), (0.8, "stock == 1")])
def test_stages_and_a_terminal_cost_match_backward_induction(factor, until):
    @cache
    def value(stage, stock):
        if until and stock == 1:
            return 0
        if stage == 3:
            return (4 - stock) ** 2
        return min(
            stage * order
            + sum(p * (cost + factor * value(stage + 1, left)) for left, p, cost in outcomes(stock, order))
            for order in range(5 - stock)
        )

    model = shop(stages=3, terminal_cost="(4 - stock) ** 2", discount_factor=factor, until=until)
    model = model.replace(costs={**model.costs, "buying": "stage * order"})
    assert abs(lpmdp.solve(model).cost - value(0, 0)) < 1e-9


def test_until_gives_the_length_of_a_gamblers_ruin():
    model = lpmdp.Periods(
        state={"purse": {"min": 0, "max": 10, "start": 3}},
        random={"win": "bernoulli(0.5)"},
        update={"purse": "purse + 2 * win - 1"},
        costs={"rounds": 1},
        until="purse in (0, 10)",
    )
    assert abs(lpmdp.solve(model).cost - 3 * 7) < 1e-9


def test_actions_meet_their_ranges_and_conditions():
    dynamics = shop(
        decisions={"order": {"min": 0, "max": "4 - stock"}, "rush": {"min": 0, "max": "order / 2"}},
        allowed=["order != 1", "order == 0 or rush / (order - 1) < 1"],
        until="stock == 3",
    ).dynamics
    states = np.array([[0, 3, 2]], dtype=np.int32)
    owners, actions = dynamics.pairs(states)
    labels = [dynamics.action_label(tuple(action)) for action in actions.T.tolist()]
    assert owners.tolist() == [0] * 7 + [1, 2, 2]
    assert labels[:7] + labels[8:] == [(0, 0), (2, 0), (3, 0), (3, 1), (4, 0), (4, 1), (4, 2), (0, 0), (2, 0)]
    nearest = dynamics.nearest_actions(states, np.array([[4, 4, 4], [1, 1, 1]], dtype=np.int32))
    assert nearest.tolist() == actions[:, [5, 7, 9]].tolist()


def test_listed_numbers_survive_rounding():
    dynamics = shop(state={"stock": [0.3, 0, 0.1]}, update={"stock": "stock - 0.1 - 0.2"}).dynamics
    assert dynamics.moves(dynamics.start, np.array([[0]])).targets.tolist() == [[1]]


@pytest.mark.parametrize("criterion", [{}, {"stages": 3, "until": "stock == 7"}])
def test_pairs_that_are_called_alike_have_the_same_moves(criterion):
    state = {"stock": {"min": 0, "max": 12}, "site": ["near", "far"]}
    dynamics = shop(state=state, decisions={"order": {"min": 0, "max": "12 - stock"}}, **criterion).dynamics
    points = every_point(dynamics)
    owners, actions = dynamics.pairs(points)
    firsts, kinds = dynamics.alike(points[:, owners], actions)
    moves = dynamics.moves(points[:, owners], actions)
    table = np.vstack([moves.targets, moves.rates])
    for pair, first in enumerate(firsts[kinds]):
        assert np.array_equal(table[:, moves.pairs == pair], table[:, moves.pairs == first])

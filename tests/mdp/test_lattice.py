import numpy as np
import pytest

from lpmdp.mdp import lattice
from lpmdp.mdp.lattice import Action, Move, OnAction, OnGrid, assemble
from lpmdp.mdp.states import Grid

SQUARE = Grid.over("xy", [(0, 2), (0, 2)])


def only(grid, point):
    return np.arange(len(grid)) == grid.index(point)


def shifted(point, axis, nodes):
    return tuple(x + nodes if k == axis else x for k, x in enumerate(point))


@pytest.mark.parametrize("seed", range(10))
def test_the_rows_are_those_of_a_plain_loop(seed, monkeypatch):
    monkeypatch.setattr(lattice, "CHUNK", 40)
    random = np.random.default_rng(seed)
    grid = Grid.over("xyz", [(-1, top) for top in random.integers(-1, 3, 3)])
    points, actions, expected = list(grid), [], np.zeros((len(grid), 3, len(grid)))
    for code in range(3):
        moves = []
        for axis, nodes in random.integers([0, -2], [3, 3], (random.integers(5), 2)).tolist():
            where = np.array([shifted(p, axis, nodes) in points and random.random() < 0.8 for p in points])
            rates = random.random(len(grid))
            moves.append(Move.along(grid, axis, nodes, rates, where))
            for state in np.flatnonzero(where):
                expected[state, code, points.index(shifted(points[state], axis, nodes))] += rates[state]
        actions.append(Action(random.random(len(grid)) < (0.6 if code else 1), moves))
    offsets, codes, rows = assemble(actions)
    allowed = np.column_stack([action.where for action in actions])
    assert np.diff(offsets).tolist() == allowed.sum(axis=1).tolist()
    assert codes.tolist() == np.nonzero(allowed)[1].tolist()
    assert rows.toarray() == pytest.approx(expected[allowed], abs=1e-14)


@pytest.mark.parametrize("axis", [0, 1])
@pytest.mark.parametrize("nodes", [-4, -2, -1, 1, 2, 4])
def test_a_move_is_refused_exactly_when_it_leaves_the_grid(axis, nodes):
    """By number alone, one step up from (0, 2) would wrap to (1, 0)."""
    for state, point in enumerate(SQUARE):
        action = Action(np.ones(9, dtype=bool), [Move.along(SQUARE, axis, nodes, 1.0, only(SQUARE, point))])
        if 0 <= point[axis] + nodes <= 2:
            assert [SQUARE[target] for target in assemble([action])[2].indices] == [
                shifted(point, axis, nodes)
            ]
        else:
            with pytest.raises(ValueError, match=rf"leaves the grid from state number {state}\."):
                assemble([action])


@pytest.mark.parametrize("step", [-1, 1])
def test_a_move_by_number_stays_among_the_states(step):
    everywhere = np.ones(4, dtype=bool)
    with pytest.raises(ValueError, match="leaves the grid"):
        assemble([Action(everywhere, [Move(step, 1.0, everywhere)])])


def test_a_move_is_not_judged_where_its_action_is_not_allowed():
    up = Move.along(SQUARE, 1, 1, 1.0, np.ones(9, dtype=bool))
    assert assemble([Action(SQUARE.flat(SQUARE.mesh()[1] < 2), [up])])[2].nnz == 6


@pytest.mark.parametrize("count", [127, 128, 255, 256, 300])
def test_a_pair_may_have_many_moves(count):
    states = np.arange(count + 1)
    moves = [Move(step, float(step), states == 0) for step in range(1, count + 1)]
    assert assemble([Action(states >= 0, moves)])[2].toarray()[0].tolist() == states.tolist()


def test_more_actions_than_codes_are_refused():
    with pytest.raises(ValueError, match="at most 32,767 actions"):
        assemble([Action(np.ones(1, dtype=bool), [])] * 32_768)


def test_measures_of_the_state_and_of_the_action():
    states, pairs = np.array([2, 3, 8]), np.array([0, 2, 1])
    assert OnGrid(SQUARE, SQUARE.mesh()[1])(states, pairs).tolist() == [2, 0, 2]
    assert OnAction(np.array([1, 1, 0]), np.array([5.0, 7.0]))(states, pairs).tolist() == [7, 5, 7]

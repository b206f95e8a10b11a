from itertools import product

import numpy as np
import pytest

from lpmdp.errors import InputError
from lpmdp.mdp.states import Grid, Labels, Points

UNEVEN = Grid(("x", "y"), (np.array([-2.5, -1.0, 0.0, 3.0]), np.array([0, 1, 4])))
LATTICES = {
    "box": Grid.over("xy", [(-2, 1), (0, 3)]),
    "thin": Grid.over("xy", [(1, 1), (-1, 2)]),
    "uneven": UNEVEN,
    "points": Points.of("xy", tuple(np.random.default_rng(0).integers(-3, 4, (2, 20)))),
    "one point": Points.of("xy", (np.array([2]), np.array([-1]))),
}
PROBES = list(product(np.arange(-5, 5.5, 0.5).tolist(), repeat=2))
each_lattice = pytest.mark.parametrize("states", LATTICES.values(), ids=LATTICES)


@each_lattice
def test_labels_numbers_and_coordinates_agree(states):
    labels = list(states)
    assert labels == sorted(set(labels)) == [states[k] for k in range(len(states))]
    assert labels == list(zip(*(states.flat(x).tolist() for x in states.mesh()), strict=True))
    assert [states.index(label) for label in labels] == list(range(len(states)))
    assert states.locate(states.mesh()).tolist() == list(range(len(states)))


@each_lattice
def test_a_batch_is_located_as_in_a_dictionary(states):
    numbers = {label: k for k, label in enumerate(states)}
    assert states.locate(tuple(np.array(PROBES).T)).tolist() == [numbers.get(p, -1) for p in PROBES]


@each_lattice
def test_no_state_is_closer_than_the_nearest(states):
    probes = np.array(PROBES)
    distances = np.linalg.norm(probes[:, None] - np.array(list(states)), axis=2)
    found = distances[np.arange(len(probes)), states.nearest(tuple(probes.T))]
    assert found.tolist() == distances.min(axis=1).tolist()


@each_lattice
def test_a_region_includes_its_ends(states):
    assert states.within(((-1, 1), (0, 1))).tolist() == [-1 <= x <= 1 and 0 <= y <= 1 for x, y in states]


@each_lattice
@pytest.mark.parametrize("label", [(9, 9), (0.25, 0), (0,), (0, 0, 0), ("a", "b"), None])
def test_a_stranger_is_refused_with_the_ranges(states, label):
    with pytest.raises(KeyError, match=r"is not one of the states \(x "):
        states.index(label)


def test_one_coordinate_needs_no_tuple():
    assert Grid.over("x", [(-2, 2)]).index(1) == Points.of("x", (np.arange(-2, 3),)).index(1) == 3


def test_a_grid_extends_a_plane_exactly():
    def plane(grid):
        x, y = grid.mesh()
        return grid.flat(1.0 + 2 * x - 3 * y)

    wider = Grid.over("xy", [(-6, 6), (-2, 7)])
    assert UNEVEN.extend(plane(UNEVEN), wider) == pytest.approx(plane(wider), abs=1e-12)


def test_points_extend_by_the_nearest_value():
    ends = Points.of("x", (np.array([3, 0, 3]),))
    assert ends.extend(np.array([5.0, 7.0]), Grid.over("x", [(-1, 4)])).tolist() == [5, 5, 5, 7, 7, 7]


def test_points_too_far_apart_to_number_are_refused():
    with pytest.raises(InputError, match="ranges multiply"):
        Points.of("xy", (np.array([0, 2**32]), np.array([0, 2**32])))


def test_labels_keep_their_order_and_match_a_number_to_its_text():
    states = Labels(["worn", "3", (1, 2), 4, "4"])
    assert list(states) == [states[k] for k in range(len(states))]
    assert [states.index(label) for label in ("worn", 3, (1, 2), 4, "4")] == [0, 1, 2, 3, 4]
    with pytest.raises(KeyError, match="'new' is not a state"):
        states.index("new")

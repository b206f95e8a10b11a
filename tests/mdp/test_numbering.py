import numpy as np
import pytest

from lpmdp.mdp.numbering import Numbering, distinct


@pytest.mark.parametrize("width", [1, 2, 5])
def test_points_are_numbered_as_by_a_dict(width):
    random, seen = np.random.default_rng(width), {}
    numbering = Numbering(np.empty((width, 0), dtype=np.int32))
    for size in (1, 0, 50, 3000, 200):
        points = random.integers(-30, 30, (width, size), dtype=np.int32) << random.choice([0, 26])
        expected = [seen.setdefault(point, len(seen)) for point in map(tuple, points.T.tolist())]
        assert numbering.add(points).tolist() == expected
    assert list(map(tuple, numbering.points.T.tolist())) == list(seen)


def test_distinct_floats():
    columns = np.array([[0.0, -0.0, np.nan, 1e-300, np.nan, 0.0], [1, 1, 2, 1, 2, 3]])
    places, numbers = distinct(columns)
    assert numbers.tolist() == [0, 0, 1, 2, 1, 3]
    assert np.array_equal(columns[:, places[numbers]], columns, equal_nan=True)


def test_points_without_coordinates_are_all_one():
    assert distinct(np.empty((0, 3)))[1].tolist() == [0, 0, 0]

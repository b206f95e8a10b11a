import pytest
from hypothesis import given
from hypothesis import strategies as st

from lpmdp.rules.search import best_level, descend, first_level


@given(st.integers(0, 500), st.integers(0, 500))
def test_the_first_level_is_found_from_any_start(level, start):
    assert first_level(lambda n: n >= level, start) == level


@given(st.integers(0, 300), st.integers(0, 300))
def test_a_sharp_minimum_is_exact(level, start):
    best = best_level(lambda n: 1 + abs(n - level), start, 1e-8)
    assert (best.level, best.shortfall) == (level, 0)


@pytest.mark.parametrize("ratio", [0.5, 0.9, 0.99, 0.999])
def test_a_long_tail_is_followed_and_its_rest_is_estimated(ratio):
    best = best_level(lambda n: 1 + ratio**n, 3, 1e-6)
    assert ratio**best.level <= best.shortfall <= 1e-6


def test_levels_outside_the_feasible_range_are_passed():
    assert best_level(lambda n: n if 7 <= n <= 9 else float("inf"), 2, 1e-8).level == 7
    assert best_level(lambda n: 20 - n if 7 <= n <= 9 else float("inf"), 30, 1e-8).level == 9


def test_an_exchange_between_products_is_tried():
    assert descend(lambda z: 1 + 9 * abs(sum(z) - 6) + abs(z[0] - 5), (0, 6), 1e-9) == (5, 1)

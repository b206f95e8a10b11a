import numpy as np
import pytest
from scipy import stats

from lpmdp.simulation.draws import LAWS, drawn

CHANCES = np.append(np.random.default_rng(0).random(50), [1e-10, 1 - 1e-7])


@pytest.mark.parametrize(
    ("law", "x", "y", "truth"),
    [
        ("poisson", 0.3, 0, stats.poisson(0.3)),
        ("poisson", 5000, 0, stats.poisson(5000)),
        ("geometric", 5, 0, stats.geom(1 / 6, loc=-1)),
        ("binomial", 7, 0.3, stats.binom(7, 0.3)),
        ("binomial", 4000, 0.6, stats.binom(4000, 0.6)),
        ("binomial", 100, 1 - 1e-9, stats.binom(100, 1 - 1e-9)),
        ("bernoulli", 0.2, 0, stats.bernoulli(0.2)),
        ("uniform", -2, 4, stats.randint(-2, 5)),
        ("negative_binomial", 2, 20, stats.nbinom(4 / 18, 0.1)),
        ("negative_binomial", 9e4, 9e7, stats.nbinom(90 / 0.999, 0.001)),
    ],
)
def test_a_draw_is_the_quantile_of_its_law(law, x, y, truth):
    assert [drawn(LAWS.index(law), float(x), float(y), p) for p in CHANCES] == truth.ppf(CHANCES).tolist()


def test_a_law_may_leave_nothing_to_chance():
    cases = [("poisson", 0, 0, 0), ("geometric", 0, 0, 0), ("binomial", 0, 0.5, 0), ("binomial", 3, 1, 3)]
    for law, x, y, outcome in cases:
        assert {drawn(LAWS.index(law), float(x), float(y), p) for p in CHANCES} == {outcome}

import numpy as np
import pytest
from scipy import stats

from lpmdp import InputError
from lpmdp.language.laws import CUT, Draw
from lpmdp.language.source import Source
from tests.language.building import scope


def negative_binomial(mean, variance):
    return stats.nbinom(mean**2 / (variance - mean), mean / variance)


CASES = {
    "poisson(x)": (stats.poisson, [(0,), (1e-20,), (1e-3,), (5,), (140.5,), (1e4,)]),
    "geometric(x)": (lambda mean: stats.geom(1 / (1 + mean), loc=-1), [(1e-4,), (5,), (2300,)]),
    "binomial(x, y)": (
        stats.binom,
        [(0, 0.3), (7, 0), (7, 1), (500, 1), (9, 0.4), (90, 1 - 1e-12), (1e6, 0.5), (1e9, 1e-9)],
    ),
    "bernoulli(x)": (stats.bernoulli, [(0,), (1,), (0.3,), (1e-25,)]),
    "uniform(x, y)": (lambda low, high: stats.randint(low, high + 1), [(-3, 4), (2, 2), (0, 9999)]),
    "negative_binomial(x, y)": (
        negative_binomial,
        [(5, 12), (0.01, 10), (1, 1500), (40, 40.5), (3000, 1e5), (100, 1e4), (1e-6, 2e-6)],
    ),
}


def read(text):
    return Draw.read("demand", Source.of("random.demand", text), scope())


def outcomes(text, *rows):
    draw, arguments = read(text), list(np.array(rows, dtype=float).T)
    assert draw.is_valid(arguments).all()
    return draw.outcomes(arguments)


@pytest.mark.parametrize("text", CASES)
def test_laws_match_scipy_and_cut_less_than_they_claim(text):
    make, cases = CASES[text]
    rows, values, chances = outcomes(text, *cases)
    for row, arguments in enumerate(cases):
        law, own = make(*arguments), values[rows == row]
        assert np.allclose(chances[rows == row], law.pmf(own), rtol=1e-9, atol=0), arguments
        assert (np.diff(own) == 1).all()
        assert law.cdf(own[0] - 1) + law.sf(own[-1]) < CUT, arguments


def test_a_large_mean_keeps_its_digits():
    _, values, chances = outcomes("poisson(x)", (2e7,))
    assert abs(chances @ (values - 2e7)) < 1e-7
    assert abs(chances @ (values - 2e7) ** 2 / 2e7 - 1) < 1e-11


def test_a_variance_just_above_the_mean_gives_the_poisson_law():
    _, values, chances = outcomes("negative_binomial(x, y)", (5, 5 + 1e-13))
    assert np.allclose(chances, stats.poisson(5).pmf(values), rtol=1e-10, atol=0)


def test_a_discrete_law_drops_only_what_is_impossible():
    rows, values, chances = outcomes("discrete([2, -1], [x, y])", (2, -1, 0, 1), (2, -1, 1e-30, 1))
    assert (rows.tolist(), values.tolist(), chances.tolist()) == ([0, 1, 1], [-1, 2, -1], [1, 1e-30, 1])


def test_arguments_may_be_named():
    named = read("binomial(p=half, n=x)")
    assert named.arguments == read("binomial(x, half)").arguments


@pytest.mark.parametrize(
    ("text", "arguments"),
    [
        ("poisson(x)", [-1]),
        ("poisson(x)", [np.nan]),
        ("geometric(x)", [np.inf]),
        ("binomial(x, y)", [2.5, 0.5]),
        ("binomial(x, y)", [2, 1.5]),
        ("bernoulli(x)", [-0.1]),
        ("uniform(x, y)", [3, 2]),
        ("uniform(x, y)", [0, 0.5]),
        ("negative_binomial(x, y)", [3, 3]),
        ("discrete([0, 1], [x, y])", [0, 1, 1.5, -0.5]),
    ],
)
def test_invalid_arguments(text, arguments):
    assert not read(text).is_valid(list(np.array([arguments], dtype=float).T)).any()


@pytest.mark.parametrize("mean", [1e9, 1e40, 1e308])
def test_too_many_outcomes_are_refused(mean):
    with pytest.raises(InputError, match=r"random.demand: poisson\(.*limit of 100,000"):
        outcomes("poisson(x)", (mean,))

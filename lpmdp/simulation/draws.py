"""Random streams, and the laws of draws and durations.

Each but gamma inverts its distribution function at one uniform number. So it uses up its stream at the same
pace under any rule, and a larger mean never gives a smaller outcome. Arguments that are not valid give NaN.
"""

from math import erfc, exp, lgamma, log, log1p, nan, pi, sqrt
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lpmdp.compiling import compiled

Streams = NDArray[np.uint64]
POISSON, GEOMETRIC, BINOMIAL, BERNOULLI, UNIFORM, NEGATIVE_BINOMIAL = range(6)
NORMAL, GAMMA, LOGNORMAL, GAMMA_TIME, LOGNORMAL_TIME, FIXED_TIME, EXPONENTIAL_TIME, UNIFORM_TIME = range(
    6, 14
)
LAWS = (
    *("poisson", "geometric", "binomial", "bernoulli", "uniform", "negative_binomial"),
    *("normal", "gamma", "lognormal"),
    *("gamma time", "lognormal time", "fixed time", "exponential time", "uniform time"),
)
VARIANCE_LIMIT = 1e8
"""A draw that is found by counting up takes about ten steps for each standard deviation."""
GOLDEN = np.uint64(0x9E3779B97F4A7C15)


@compiled()
def mixed(bits: Any) -> Any:
    """SplitMix64, from Steele, Lea and Flood, "Fast splittable pseudorandom number generators"."""
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@compiled(_nrt=False)
def uniform(streams: Streams, which: int) -> float:
    """The next number of a stream, strictly between 0 and 1."""
    streams[which] += GOLDEN
    return chance_of(streams[which])


@compiled()
def chance_of(stream: Any) -> float:
    return _as_chance(mixed(stream))


@compiled()
def _as_chance(bits: Any) -> float:
    return ((bits >> np.uint64(12)) + 0.5) * 2.0**-52


@compiled()
def drawn(law: int, x: float, y: float, chance: float) -> float:
    """The outcome at which the distribution function passes `chance`. x and y are the law's arguments."""
    if law == POISSON and x >= 0:
        return _counted(law, x, x, chance, 0.0)
    if law == GEOMETRIC and x >= 0:
        return np.floor(-log1p(-chance) / log1p(1 / x))
    if law == BINOMIAL and x >= 0 and x == np.floor(x) and 0 <= y <= 1:
        rarer = min(y, 1 - y)
        count = min(
            _counted(law, x * rarer, x * rarer * (1 - rarer), chance if y <= 0.5 else 1 - chance, x), x
        )
        return count if y <= 0.5 else x - count
    if law == BERNOULLI and 0 <= x <= 1:
        return 1.0 if chance > 1 - x else 0.0
    if law == UNIFORM and x == np.floor(x) and y == np.floor(y) and x <= y:
        return x + np.floor(chance * (y - x + 1))
    if law == NEGATIVE_BINOMIAL and 0 < x < y:
        return _counted(law, x, y, chance, x * x / (y - x))
    if NORMAL <= law <= LOGNORMAL and y >= 0 and (x > 0 or y == 0 or law == NORMAL):
        return max(np.floor(_continuous(law, x, y, chance) + 0.5), 0.0)
    if law in (GAMMA_TIME, LOGNORMAL_TIME):
        return _continuous(GAMMA if law == GAMMA_TIME else LOGNORMAL, x, y, chance)
    if law == EXPONENTIAL_TIME:
        return -x * log1p(-chance)
    return x + chance * (y - x) if law in (FIXED_TIME, UNIFORM_TIME) else nan


@compiled()
def _continuous(law: int, mean: float, sd: float, chance: float) -> float:
    if law == NORMAL or sd == 0:
        return mean + sd * _normal(chance)
    if law == LOGNORMAL:
        spread = log1p((sd / mean) ** 2)
        return mean * exp(sqrt(spread) * _normal(chance) - spread / 2)
    return _gamma((mean / sd) ** 2, chance) * sd**2 / mean


@compiled()
def _normal(chance: float) -> float:
    """The standard normal quantile, by Newton's method on the logarithm of the nearer tail."""
    tail = log(min(chance, 1 - chance))
    z = sqrt(-2 * tail)
    for _ in range(6):
        beyond = erfc(z / sqrt(2)) / 2
        z += (log(beyond) - tail) * beyond * sqrt(2 * pi) * exp(z * z / 2)
    return z if chance > 0.5 else -z


@compiled()
def _gamma(shape: float, chance: float) -> float:
    """By Marsaglia and Tsang, "A simple method for generating gamma variables". The chance seeds the rest."""
    bits, middle = np.uint64(chance * 2.0**53), shape + (shape < 1) - 1 / 3
    while True:
        z, bits = _normal(chance), mixed(bits + GOLDEN)
        cube = (1 + z / sqrt(9 * middle)) ** 3
        is_taken = cube > 0 and log(_as_chance(bits)) < z * z / 2 + middle * (1 - cube + log(cube))
        bits = mixed(bits + GOLDEN)
        chance = _as_chance(bits)
        if is_taken:
            return middle * cube * (chance ** (1 / shape) if shape < 1 else 1.0)


@compiled()
def _counted(law: int, mean: float, variance: float, chance: float, size: float) -> float:
    """Count up by Panjer's recursion, p(k) = (a + b / k) p(k - 1), from where the lower tail ends."""
    if variance > VARIANCE_LIMIT:
        return nan
    if mean == 0:
        return 0.0
    if law == POISSON:
        a, b = 0.0, mean
    elif law == BINOMIAL:
        a = -mean / (size - mean)
        b = -a * (size + 1)
    else:
        a = (variance - mean) / variance
        b = a * (size - 1)
    k = max(np.floor(mean - 10 * sqrt(variance)), 0.0)
    logarithm = _log_probability(law, k, mean, size, a)
    while logarithm < -300 and k < mean:  # Start where the probability does not round to 0.
        k += np.ceil(sqrt(variance) / 4)
        logarithm = _log_probability(law, k, mean, size, a)
    probability = exp(logarithm)
    while chance > probability and (k < mean or probability > 1e-22):
        chance -= probability
        k += 1
        probability *= a + b / k
    return k


@compiled()
def _log_probability(law: int, k: float, mean: float, size: float, a: float) -> float:
    if law == POISSON:
        return -mean if k == 0 else k * log(mean) - mean - lgamma(k + 1)
    at_zero = size * log1p(-mean / size if law == BINOMIAL else -a)
    if k == 0:
        return at_zero
    if law == BINOMIAL:
        return at_zero + k * log(-a) + lgamma(size + 1) - lgamma(size - k + 1) - lgamma(k + 1)
    return at_zero + k * log(a) + lgamma(k + size) - lgamma(size) - lgamma(k + 1)

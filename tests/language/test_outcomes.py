"""`joint` and `mean` against a list of every joint outcome."""

import random
from collections import Counter
from math import comb

import numpy as np
import pytest

from lpmdp.language.outcomes import joint, mean
from tests.language.building import shop

LAWS = {
    "bernoulli": lambda p: {0: 1 - p, 1: p},
    "binomial": lambda n, p: {k: comb(n, k) * p**k * (1 - p) ** (n - k) for k in range(n + 1)},
    "uniform": lambda low, high: dict.fromkeys(range(low, high + 1), 1 / (high - low + 1)),
    "discrete": lambda values, chances: {
        v: sum(p for w, p in zip(values, chances, strict=True) if w == v) for v in values
    },
}
DRAWS = (
    "bernoulli(1 / (1 + abs({})))",
    "binomial(min(abs({} + {}), 2), 0.3)",
    "uniform(0, min(abs({}), 2))",
    "discrete([{}, 1], [0.25, 0.75])",
    "uniform(-1, 1)",
)
TARGETS = (
    "{}",
    "{} - (abs({} - {}) + order)",
    "max({} - {}, 0) + {}",
    "{} * {}",
    "3 * ({} - {}) - {} * 2",
    "{} if {} > 0 else 2",
    "4",
)
POINTS = [(0, 0), (2, 1), (1, 0), (2, 1), (0, 1), (3, 0)]


def filled(chance, forms, names):
    form = chance.choice(forms)
    return form.format(*chance.choices(names, k=form.count("{}")))


def enumerated(draws, given):
    worlds = [(1.0, given)]
    for name, text in draws.items():
        worlds = [
            (chance * p, world | {name: value})
            for chance, world in worlds
            for value, p in eval(text, dict(LAWS), world).items()
            if p
        ]
    return worlds


@pytest.mark.parametrize("seed", range(40))
def test_random_models_with_dependent_draws(seed):
    chance, names, draws = random.Random(seed), ["stock", "order"], {}
    for k in range(chance.randint(1, 4)):
        draws[f"d{k}"] = filled(chance, DRAWS, names)
        names.append(f"d{k}")
    texts = {f"t{k}": filled(chance, TARGETS, names) for k in range(3)}
    dynamics = shop(random=dict(reversed(draws.items())), update={}, costs=texts).dynamics
    points = np.array(POINTS).T
    known, targets = dynamics.values(points[:1], points[1:]), [dynamics.parts[name].node for name in texts]
    law = joint(targets, dynamics.draws, known)
    means = np.array([mean(target, dynamics.draws, known) for target in targets])
    values = zip(*(law[target] for target in targets), strict=True)
    found = dict(zip(zip(law.rows, values, strict=True), law.chances, strict=True))
    expected, expected_means = Counter(), np.zeros_like(means)
    for row, (stock, order) in enumerate(POINTS):
        for p, world in enumerated(draws, {"stock": stock, "order": order}):
            outcome = tuple(eval(text, {}, world) for text in texts.values())
            expected[row, outcome] += p
            expected_means[:, row] += p * np.array(outcome)
    assert len(found) == len(law.rows)
    assert (np.diff(law.rows) >= 0).all()
    assert found == pytest.approx(dict(expected), abs=1e-14)
    assert np.abs(means - expected_means).max() < 1e-13


def test_many_draws_are_merged_as_they_come():
    draws = {f"d{k}": "bernoulli(0.5)" for k in range(40)}
    dynamics = shop(random=draws, update={}, costs={"sum": " + ".join(reversed(draws))}).dynamics
    target = dynamics.parts["sum"].node
    law = joint([target], dynamics.draws, dynamics.values(dynamics.start))
    found = dict(zip(law[target], law.chances, strict=True))
    assert found == pytest.approx(LAWS["binomial"](40, 0.5), rel=1e-12, abs=0)

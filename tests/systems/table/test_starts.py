"""A random start, against the mean of the answers from each state."""

import json

import numpy as np
import pytest

import lpmdp
from lpmdp import MDP
from tests.support import covers, random_table

CHANCES = np.array([0.2, 0, 0.5, 0.3, 0])
CRITERIA = {
    "average": {},
    "discounted": {"discount_factor": 0.8},
    "stages": {"stages": 3},
    "total": {"total": True},
}


def model(seed, criterion, start=CHANCES):
    rows = random_table(seed, multichain=criterion == "average")
    if criterion == "total":
        rows = [(s, a, j, p * x, c) for s, a, t, p, c in rows for j, x in ((t, 0.7), ("out", 0.3))]
    return MDP.from_transitions(rows, start=start, **CRITERIA[criterion])


@pytest.mark.parametrize("criterion", CRITERIA)
@pytest.mark.parametrize("seed", range(3))
def test_every_method_and_the_certificate_give_the_mean(seed, criterion, tmp_path):
    singles = [lpmdp.solve(model(seed, criterion, state), method="pi") for state in range(5)]
    mean, random = (
        CHANCES @ [single.cost for single in singles],
        model(seed, criterion, dict(enumerate(CHANCES))),
    )
    for method in ("pi", "lp"):
        solution = lpmdp.solve(random, method=method)
        assert solution.cost == pytest.approx(mean, abs=1e-9)
        assert solution.bounds[0] - 1e-12 <= mean <= solution.bounds[1] + 1e-12
    own = [lpmdp.evaluate(model(seed, criterion, state), solution) for state in range(5)]
    assert np.allclose(solution.stationary.array, CHANCES @ [single.stationary.array for single in own])
    if criterion != "average":
        assert np.allclose(solution.values.array, singles[0].values.array)
    assert lpmdp.crosscheck(random).passed
    lpmdp.certify(random, tmp_path / "proof.json")
    assert float(lpmdp.verify(tmp_path / "proof.json").optimum) == pytest.approx(mean, abs=1e-9)


@pytest.mark.parametrize("criterion", ["discounted", "total"])
def test_simulation_and_the_environment_draw_the_start(criterion):
    random = model(0, criterion, dict(enumerate(CHANCES)))
    assert covers(lpmdp.simulate(random, horizon=1e5).cost, lpmdp.solve(random).cost)
    env = lpmdp.environment(random)
    seen = [env.state_label(env.reset(seed=seed)[0]) for seed in range(1000)]
    assert np.allclose(np.bincount(seen, minlength=5) / 1000, CHANCES, atol=0.06)


@pytest.mark.parametrize("start", [[[0, "1/2"], [2, "1/2"]], [[0, "2"], [2, "-1"]], [[-1, "1"]]])
def test_a_certificate_with_another_start_fails(start, tmp_path):
    lpmdp.certify(model(0, "discounted"), path := tmp_path / "proof.json")
    certificate = json.loads(path.read_text())
    assert certificate["certificate"] == 3
    certificate["instance"]["start"] = start
    path.write_text(json.dumps(certificate))
    assert not lpmdp.verify(path).passed


def test_the_command_line(cli):
    costs = [cli("solve", "commute", "--start", start, "--json").json["cost"] for start in ("home", "jam")]
    outcome = cli("solve", "commute", "--start", "home=75%, jam=1/4")
    assert f"from the random start: {0.75 * costs[0] + 0.25 * costs[1]:.10g}" in outcome.out


@pytest.mark.parametrize(
    ("start", "message"),
    [
        ({0: 0.5, 1: 0.4}, "sum to 0.9"),
        ({0: 2, 1: -1}, "must be a number from 0 to 1"),
        ({0: 0.5, 9: 0.5}, "9 is not a state"),
        (np.array([0.5, 0.5]), "2 entries, and there are 5 states"),
    ],
)
def test_a_bad_start_is_named(start, message):
    with pytest.raises(lpmdp.InputError, match=message):
        model(0, "discounted", start)

import json
from fractions import Fraction
from itertools import product

import numpy as np
import pytest

import lpmdp
from lpmdp import verifier
from lpmdp.proofs import parts

HEAD = ("state", "action", "next_state")


@pytest.fixture(params=["exact", "rounded"])
def way(request, monkeypatch):
    if request.param == "rounded":
        monkeypatch.setattr(parts, "EXACT_STATES", 0)
    return request.param


def total(rows, *columns, **options):
    return lpmdp.MDP.from_transitions(rows, (*HEAD, *columns) if columns else None, total=True, **options)


def is_about(proof, truth, way):
    lower, upper = (Fraction(str(end)) for end in proof.bounds)
    return proof.optimum == truth if way == "exact" else lower <= truth <= upper < lower + Fraction(1, 10**9)


def episodic(seed, size=4):
    """Rows with costs of both signs, many of them 0, whose last state has ended."""
    random, rows = np.random.default_rng(seed), [(size, 0, size, 1, 0)]
    for state in range(size):
        for action in range(random.integers(1, 4)):
            targets = random.choice(size + 1, random.integers(1, 3), replace=False).tolist()
            cost = int(random.choice([-2, 0, 0, 0, 1, 3, 5] if size in targets else [0, 0, 0, 2, 7]))
            chances = [1] if len(targets) == 1 else [0.3, 0.7]
            rows += [(state, action, j, p, cost) for j, p in zip(targets, chances, strict=True)]
    return rows[1:] + rows[:1]


def least_total(rows):
    """Brute force: each policy's cost over 2 ** 30 steps."""
    size, totals = rows[-1][0] + 1, []
    for policy in product(*({row[1] for row in rows if row[0] == state} for state in range(size))):
        step = np.zeros((size + 1, size + 1))
        step[size, size] = 1
        for state, action, target, chance, cost in rows:
            if policy[state] == action:
                step[state, target] += chance
                step[state, size] += chance * cost
        totals.append(np.linalg.matrix_power(step, 2**30)[0, size])
    return min(totals)


@pytest.mark.parametrize("seed", range(25))
def test_totals_agree_with_enumeration(prove, way, seed):
    best = least_total(rows := episodic(seed))
    if best > 1e6:
        with pytest.raises(lpmdp.LpmdpError, match="infinite"):
            prove(total(rows))
    else:
        proof = prove(total(rows))
        assert (proof.optimum is not None) == (way == "exact") or best == 0
        assert proof.bounds == pytest.approx((best, best), abs=1e-9)


CASES = {
    "a free cycle is left for a gain": (
        [("a", "on", "b", 1, 0), ("b", "back", "a", 1, 0), ("b", "out", "end", 1, -3)],
        -3,
    ),
    "a free cycle beats ending": (
        [("s", "in", "a", 1, 2), ("a", "on", "b", 1, 0), ("b", "back", "a", 1, 0), ("b", "out", "end", 1, 3)],
        2,
    ),
    "a cycle with a gain on it costs more than it gains": (
        [
            ("a", "on", "b", 1, -4),
            ("b", "back", "a", 1, 5),
            ("b", "out", "end", 1, 1),
            ("a", "out", "end", 1, 0),
        ],
        -3,
    ),
    "a rare trap is avoided": (
        [
            ("a", "safe", "end", 1, 100),
            ("a", "risk", "end", 0.999999999, 1),
            ("a", "risk", "pit", 1e-9, 1),
            ("pit", "pay", "pit", 1, 1),
        ],
        100,
    ),
    "costs cancel exactly, though not in floats": (
        [
            ("a", "wait", "a", 0.1, 3),
            ("a", "wait", "a", 0.6, 0),
            ("a", "wait", "a", 0.3, -1),
            ("a", "go", "end", 1, -1),
        ],
        -1,
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_awkward_totals(prove, way, name):
    rows, truth = CASES[name]
    assert is_about(prove(total(rows)), truth, way)


def test_totals_of_rewards_in_continuous_time_and_with_instant_decisions(prove, way):
    timed = total([("a", 0, "b", 0.5, 10, 1), ("b", 0, "end", 3, 0, 4)], "rate", "reward", "reward_rate")
    assert is_about(prove(timed), 10 + 2 + Fraction(4, 3), way)
    rows = [("a", 0, "b", 1, 0, 2, 9), ("b", 0, "a", 0.5, 3, 0, 0.1), ("b", 0, "end", 0.5, 3, 0, 0.1)]
    assert is_about(prove(total(rows, "probability", "duration", "cost", "cost_rate")), Fraction(23, 5), way)


def test_a_flag_ends_the_process_though_the_next_state_goes_on(prove):
    rows = [("a", 0, "a", 0.75, 1, False), ("a", 0, "a", 0.25, 20, True)]
    assert prove(total(rows, "probability", "reward", "done")).optimum == 23


def test_a_long_random_walk_gets_tight_bounds(prove):
    # From k, a fair walk takes k (n - k) steps to reach 0 or n.
    rows = [(k, "step", k + move, 0.5, 1) for k in range(1, 400) for move in (-1, 1)]
    lower, upper = prove(total(rows, start=100)).bounds
    assert 30_000 * (1 - 1e-7) < lower <= 30_000 <= upper < 30_000 * (1 + 1e-7)


def forged(rows, claim, policy, values, ranks):
    """A certificate that claims the total of state 0, from the same values on both sides."""
    size, part = len(values), {"scale": 1, "values": list(values), "ranks": list(ranks)}
    instance = {"model": "table", "total": True, "states": [*range(size)], "actions": [0, 1]}
    instance |= {"columns": [*HEAD, "probability", "cost"], "rows": rows}
    body = {"instance": instance, "below": part, "above": part | {"policy": policy}}
    return {"certificate": 2, "bounds": [claim, claim], **body}


END = [2, 0, 2, 1, 0]
LOOP = [[0, 0, 1, 1, 0], [1, 0, 0, 1, 0]]


@pytest.mark.parametrize(
    ("rows", "policy", "values"),
    [
        pytest.param([*LOOP, [1, 1, 2, 1, 3], END], [0, 1, 0], [3, 3, 0], id="overlooks resting"),
        pytest.param([*LOOP, [1, 1, 2, 1, -3], END], [0, 0, 0], [-3, -3, 0], id="never takes the gain"),
        pytest.param([[0, 0, 1, 1, 1], [1, 0, 0, 1, -1], END], [0, 0, 0], [1, 0, 0], id="has no total"),
        pytest.param([[0, 0, 1, 1, 1], [1, 0, 2, 1, 1], END], [0, 0, 0], [7, 6, 5], id="adds a constant"),
        pytest.param([[0, 0, 1, 1, 1], [1, 0, 2, 1, 1], END], [0, 0, 0], [1, 0, -1], id="takes a constant"),
        pytest.param(
            [[0, 0, 1, 1, 0], [1, 0, 0, 1, 1], [1, 1, 2, 1, 9], END], [0, 0, 0], [0, 0, 0], id="pays for ever"
        ),
        pytest.param(
            [[0, 0, 1, 1, 1], [1, 0, 0, 1, -1], [0, 1, 2, 1, 0], END], [1, 0, 0], [0, -1, 0], id="may swing"
        ),
    ],
)
def test_values_that_fit_the_equation_but_are_no_total_fail_with_any_ranks(rows, policy, values):
    for ranks in product(range(3), repeat=3):
        with pytest.raises(verifier.Unproved):
            verifier.prove(forged(rows, values[0], policy, values, ranks))


def test_a_certificate_written_by_hand_holds():
    certificate = forged([*LOOP, [1, 1, 2, 1, -3], END], -3, [0, 1, 0], [-3, -3, 0], [1, 1, 0])
    certificate["above"]["ranks"] = [2, 1, 0]
    assert verifier.prove(certificate) == {"bounds": (-3, -3)}


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_no_change_to_a_vector_proves_a_wrong_total(tmp_path, seed):
    rows, random = episodic(seed), np.random.default_rng(seed)
    truth = lpmdp.certify(total(rows), path := tmp_path / "proof.json").optimum
    refusals = 0
    for _ in range(100):
        certificate = json.loads(path.read_text())
        part = certificate[random.choice(["below", "above"])]
        key = random.choice([key for key in part if key != "scale"])
        for state in random.choice(5, random.integers(1, 6), replace=False):
            part[key][state] += int(random.choice([-1, 1]))
        try:
            lower, upper = verifier.prove(certificate)["bounds"]
        except verifier.Unproved:
            refusals += 1
        else:
            assert lower <= truth <= upper
    assert refusals > 30

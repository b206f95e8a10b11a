import json
from fractions import Fraction
from functools import cache

import numpy as np
import pytest

import lpmdp
from lpmdp import verifier
from lpmdp.mdp.criteria import Stages
from lpmdp.mdp.stages import unroll
from lpmdp.proofs import stages
from lpmdp.proofs.certify import certificate_for
from lpmdp.truncation.base import Goal, Truncation
from tests.support import random_table

MACHINE = [
    ("good", "run", "good", 0.7, 0),
    ("good", "run", "worn", 0.3, 0),
    ("worn", "run", "worn", 1, 4),
    ("worn", "mend", "good", 1, 6),
]


def by_recursion(rows, count, factor=1, best=min):
    @cache
    def value(state, left):
        totals = {}
        for source, action, target, chance, cost in rows:
            if source == state and left:
                later = Fraction(str(factor)) * value(target, left - 1)
                totals[action] = totals.get(action, 0) + Fraction(str(chance)) * (Fraction(cost) + later)
        return best(totals.values(), default=0)

    return value(rows[0][0], count)


@pytest.mark.parametrize("factor", [None, 0, 0.9, 1])
@pytest.mark.parametrize("count", [1, 3, 40])
def test_a_short_horizon_gets_its_optimum_as_a_fraction(prove, count, factor):
    proof = prove(lpmdp.MDP.from_transitions(MACHINE, stages=count, discount_factor=factor))
    assert proof.optimum == by_recursion(MACHINE, count, 1 if factor is None else factor)


@pytest.mark.parametrize("seed", range(4))
def test_rounded_values_of_rewards_agree_with_recursion_and_with_solve(prove, monkeypatch, seed):
    monkeypatch.setattr(stages, "EXACT_BITS", 0)
    rows, columns = random_table(seed), ("state", "action", "next_state", "probability", "reward")
    model = lpmdp.MDP.from_transitions(rows, columns, stages=7, discount_factor=0.95)
    for truth in (float(by_recursion(rows, 7, 0.95, max)), lpmdp.solve(model, method="pi").cost):
        assert prove(model).bounds == pytest.approx((truth, truth), abs=1e-12)


@pytest.mark.parametrize(("objective", "truth"), [("cost", "39/10"), ("reward", "63/10")])
def test_what_is_paid_after_the_last_stage_counts(objective, truth):
    # With one stage left, good is worth 3, and worn 6 by mending or 14 by running.
    model = lpmdp.MDP.from_transitions(MACHINE, ("state", "action", "next_state", "probability", objective))
    staged = unroll(model.finite, Stages(2), np.array([0.0, 10.0]))
    assert certificate_for(model, Truncation(model, staged, Goal()))["optimum"] == truth


@pytest.mark.parametrize(
    ("part", "key", "change"),
    [
        ("instance", "terminal", lambda costs: ["0", "1/1000"]),
        ("instance", "stages", lambda count: count - 1),
        ("finite", "policy", lambda actions: [0] * len(actions)),
        ("finite", "policy", lambda actions: [1] * len(actions)),
        ("finite", "values", lambda values: [*values[:-1], values[-1] + 1]),
        ("finite", "values", lambda values: [values[0] - 1, *values[1:]]),
    ],
)
def test_an_altered_horizon_fails(tmp_path, part, key, change):
    lpmdp.certify(lpmdp.MDP.from_transitions(MACHINE, stages=5), path := tmp_path / "proof.json")
    certificate = json.loads(path.read_text())
    certificate[part][key] = change(certificate[part][key])
    path.write_text(json.dumps(certificate))
    assert not lpmdp.verify(path).passed


def test_too_long_a_horizon_is_refused_by_both_sides(tmp_path, monkeypatch):
    model = lpmdp.MDP.from_transitions(MACHINE, stages=5)
    lpmdp.certify(model, path := tmp_path / "proof.json")
    monkeypatch.setattr(verifier.tables, "STAGED_ROW_LIMIT", 19)
    monkeypatch.setattr("lpmdp.systems.table.statement.STAGED_ROW_LIMIT", 19)
    with pytest.raises(lpmdp.InputError, match="5 stages of 4 rows"):
        lpmdp.certify(model, path)
    with pytest.raises(lpmdp.InputError, match="limit of 19"):
        lpmdp.verify(path)

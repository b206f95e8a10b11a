"""The bound on a constrained system without truncation, from its prices."""

import json
from fractions import Fraction

import numpy as np
import pytest

import lpmdp
from lpmdp.proofs.parts import as_read
from lpmdp.verifier.priced import queue_measures
from tests.support import backorder, lost_sales

ONE_PRODUCT = backorder((0.5, 1, 1, 2))
SERVED = [{"measure": "fill_rate", "at_least": 0.8}]
WAITING = [{"measure": "waiting", "at_most": 1.8}]
slow = pytest.mark.slow


@pytest.mark.parametrize(
    "model",
    [
        backorder((0.3, 1, 2, 3), (0.2, 2, 5, 7), lower=[-2, -2], upper=[2, 2]),
        lost_sales(base_stock=2, truncation={"orders": 2}),
    ],
)
def test_the_verifier_reads_each_measure_of_a_queue_as_the_solver_does(model):
    mdp = lpmdp.solve(model, method="pi").reading.optimum.mdp
    statement = model.statement(mdp)
    measures = queue_measures(as_read(statement.instance(statement.box)))
    assert set(measures) == set(mdp.measures) - set(mdp.walls)
    levels = (np.array(list(mdp.states)) * statement.signs)[mdp.owners].T
    for name, charges in measures.items():
        total = 0
        for k, (x, own) in enumerate(zip(levels, charges, strict=True)):
            amounts = {"above": x.clip(0), "below": (-x).clip(0), "at_zero": x == 0, "in_stock": x > 0}
            amounts["making"] = mdp.actions == k + 1
            total += sum(float(weight) * amounts[key] for key, weight in own.items())
        assert np.abs(total - mdp.measure(name)).max() < 1e-12, name


def test_one_product_against_its_closed_form(prove):
    # A base stock z costs z - 1 + 3 / 2^z, at a fill rate of 1 - 1 / 2^z. The optimum mixes 2 and 3.
    optimum = Fraction(3, 5) * Fraction(7, 4) + Fraction(2, 5) * Fraction(19, 8)
    proof = prove(ONE_PRODUCT.replace(constraints=SERVED))
    lower, upper = proof.system_bounds
    assert (0 <= optimum - Fraction(repr(lower)) < 1e-7, upper, proof.stability) == (True, None, "unknown")


@slow
@pytest.mark.parametrize(
    "model",
    [
        ONE_PRODUCT.replace(constraints=SERVED, discount_rate=0.01),
        ONE_PRODUCT.replace(constraints=[{"measure": "utilisation", "at_most": 0.45}], discount_rate=0.1),
        lost_sales(base_stock=4).replace(constraints=[{"measure": "fill_rate", "at_least": 0.88}]),
        lpmdp.load("admission").replace(constraints=WAITING),
        lpmdp.load("admission").replace(constraints=WAITING, discount_rate=0.01),
        lpmdp.load("admission").replace(constraints=[{"measure": "admit_reward", "at_most": 14.5}]),
    ],
)
def test_the_bound_is_close_to_the_optimum(prove, model):
    solution = lpmdp.solve(model, method="pi")
    (bound,) = (end for end in prove(model).system_bounds if end is not None)
    assert solution.constraints[0].shadow_price > 0
    assert abs(bound - solution.cost) < 1e-6 * abs(solution.cost)


def test_a_function_is_not_taken_for_the_measure_of_its_name(prove):
    def fill_rate(state, action):
        return state[0] > -1

    model = ONE_PRODUCT.replace(constraints=[{"measure": fill_rate, "at_least": 0.9}])
    proof = prove(model)
    assert abs(proof.system_bounds[0] - 1.5) < 1e-7 < proof.bounds[0] - 1.5
    assert any("bound ignores fill_rate" in note for note in proof.notes)


def test_planted_faults_are_found(tmp_path):
    path = tmp_path / "proof.json"
    lpmdp.certify(ONE_PRODUCT.replace(constraints=SERVED), path)
    file = json.loads(path.read_text())
    system, (constraint,) = file["priced_system"], file["instance"]["constraints"]
    backlog = file["instance"] | {"constraints": [constraint | {"measure": "mean_backlog"}]}
    for change, cause in [
        ({"priced_system": system | {"prices": ["-1"]}}, "a price is negative"),
        ({"priced_system": system | {"prices": ["0"]}}, "system_bounds do not follow"),
        ({"system_bounds": [2.001, None]}, "system_bounds do not follow"),
        ({"system_bounds": [1, 100]}, "system_bounds do not follow"),
        ({"instance": backlog}, "falls without limit"),
    ]:
        path.write_text(json.dumps(file | change))
        proof = lpmdp.verify(path)
        assert (proof.passed, cause in proof.notes[0]) == (False, True), proof.notes

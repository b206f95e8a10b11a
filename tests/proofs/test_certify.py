from dataclasses import replace
from fractions import Fraction
from typing import Literal

import numpy as np
import pytest
from pydantic import InstanceOf

import lpmdp
from lpmdp.base import statements
from lpmdp.base.system import System
from lpmdp.mdp.criteria import TOTAL, Stages
from lpmdp.mdp.model import FiniteMDP
from lpmdp.mdp.stages import unroll
from lpmdp.mdp.states import Points
from lpmdp.proofs.certify import certificate_for
from lpmdp.truncation.base import Goal, Truncation
from tests.support import backorder, every_policy, random_table


def cheap_waiting(**more):
    orders = {"arrival_rate": 0.5, "production_rate": 1, "waiting_cost": 0.1}
    stock = {"demand_rate": 0.6, "production_rate": 1, "holding_cost": 1, "lost_sale_cost": 1000}
    return lpmdp.LostSales(base_stock=5, orders=orders, stock=stock, **more)


def test_bounds_are_narrow_where_hiding_at_the_wall_would_pay(tmp_path):
    proof = lpmdp.certify(cheap_waiting(), tmp_path / "proof.json")
    cost = lpmdp.solve(cheap_waiting(), method="pi").cost
    assert all(abs(end - cost) < 1e-7 * cost for end in (*proof.bounds, *proof.system_bounds))
    assert not any("wide" in note for note in proof.notes)


def test_wide_bounds_are_called_wide(tmp_path):
    path = tmp_path / "proof.json"
    for proof in (lpmdp.certify(cheap_waiting(truncation={"orders": 60}), path), lpmdp.verify(path)):
        assert any("bounds for the system are wide" in note for note in proof.notes)


class Handmade(System):
    """Offers nothing but a finite MDP."""

    model: Literal["handmade"] = "handmade"
    finite: InstanceOf[FiniteMDP]

    def truncate(self, goal, like=None):
        return Truncation(self, self.finite, goal)


def finite_mdp(model):
    return model.truncate(Goal()).mdp


@pytest.mark.parametrize("seed", range(6))
def test_any_system_gets_a_certificate_of_its_finite_mdp(tmp_path, seed):
    rows, factor = random_table(seed, multichain=seed % 2), 0.9 if seed % 3 else None
    mdp = finite_mdp(lpmdp.MDP.from_transitions(rows, discount_factor=factor))
    start = mdp.states.index(1)
    written = lpmdp.certify(Handmade(finite=replace(mdp, start=start)), path := tmp_path / "proof.json")
    best = min(values[1] for values in every_policy(rows, factor).values())
    for proof in (written, lpmdp.verify(path)):
        assert abs(proof.optimum - best) < 1e-10
        assert proof.system_bounds is None
        assert "Nothing is proved about the model that it was built from" in proof.notes[0]


def test_any_system_gets_a_certificate_of_a_total_or_a_horizon(prove):
    rows = [("a", (0, 1), "a", 0.8, 1), ("a", (0, 1), "b", 0.2, 1), ("b", "stay", "b", 1, 0)]
    mdp, terminal = finite_mdp(lpmdp.MDP.from_transitions(rows)), np.array([10.0, 0.0])
    assert prove(Handmade(finite=replace(mdp, criterion=TOTAL))).optimum == 5
    for rate, truth in ((0.0, 1 + 0.8 + 6.4), (0.5, 1 + 0.4 + 1.6)):
        proof = prove(Handmade(finite=unroll(mdp, Stages(2, rate), terminal)))
        assert proof.bounds == pytest.approx((truth, truth), abs=1e-12)


def test_states_that_are_no_box_are_quoted_in_continuous_time(tmp_path, monkeypatch):
    # Holding one unit gives shortfalls 0, 1, 2 with weights 1, 2/5, 4/25, and costs 1, 0, 9.
    mdp = finite_mdp(backorder((0.4, 1, 1, 9), lower=[-1], upper=[1]))
    model = Handmade(finite=replace(mdp, states=Points.of(("x",), mdp.grid.mesh())))
    assert lpmdp.certify(model, tmp_path / "proof.json").optimum == Fraction(61, 39)
    monkeypatch.setattr(statements, "TRANSITION_LIMIT", 5)
    with pytest.raises(lpmdp.InputError, match="at most 5 transitions"):
        lpmdp.certify(model, tmp_path / "proof.json")


def test_a_queue_is_certified_on_a_box_whatever_states_were_solved():
    model = backorder((0.3, 1, 1, 9), (0.2, 1, 1, 4))
    solution = lpmdp.solve(model, method="pi")
    truncation = solution.reading.truncation
    x, y = (truncation.mdp.grid.flat(level) for level in truncation.mdp.grid.mesh())
    likely = Points.of(("x1", "x2"), (x[x + y > -5], y[x + y > -5]))
    truncation = replace(truncation, mdp=replace(truncation.mdp, states=likely), trial=None)
    bounds = certificate_for(model, truncation)["system_bounds"]
    assert all(abs(end / solution.cost - 1) < 1e-7 for end in bounds)

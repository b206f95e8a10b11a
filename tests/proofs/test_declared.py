"""Bounds on declared models without truncation."""

import json
from fractions import Fraction
from math import inf
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import lpmdp
from lpmdp import verifier
from lpmdp.language.nodes import Values, variable
from lpmdp.proofs.certify import certificate_for
from lpmdp.verifier.polynomials import value_at
from tests.truncation.far import line
from tests.truncation.models import SWITCH, queue

STORED = Path(__file__).parent.parent / "data" / "format-4" / "queue.certificate.json"
WALK = {"state": {"x": {"min": 0}}, "update": {"x": "max(x + step - 1, 0)"}, "costs": {"jobs": "x"}}


@pytest.mark.parametrize(
    ("model", "optimum"),
    [
        (queue(0.8), 4),
        (queue(0.5, costs={"square": "n ** 2"}), 3),
        (queue(0.5, truncation={"n": (0, 3)}), 1),
        (line(3, "0.1 * x"), 30),
        (line(2, 0, discount_rate=0.5), 8),
        (line(0.5, 1, "0").replace(costs={}, rewards={"idle": "5 * (x == 0) - x"}), 1.5),
        (lpmdp.Periods(**WALK, random={"step": "discrete([0, 2], [0.75, 0.25])"}), 0.5),
        (lpmdp.Periods(**WALK, random={"step": "uniform(1, 3)"}, discount_factor=0.5), 2),
        (lpmdp.load("breakdowns"), 7.1982593),
        # With arrivals A, this walk's mean is E[A (A - 1)] / (2 - 2 E[A]).
        (lpmdp.Periods(**WALK, random={"step": "poisson(0.5)"}), 0.25),
        (lpmdp.Periods(**WALK, random={"step": "geometric(0.2)"}), 0.05),
        (lpmdp.Periods(**WALK, random={"step": "negative_binomial(0.5, 0.6)"}), 0.35),
    ],
)
def test_both_ends_close_on_the_known_optimum(model, optimum, tmp_path):
    proof = lpmdp.certify(model, tmp_path / "proof.json")
    lower, upper = proof.system_bounds
    assert optimum * (1 - 1e-5) <= lower <= optimum + 1e-7
    assert optimum - 1e-7 <= upper <= optimum * (1 + 1e-5)
    checked = lpmdp.verify(tmp_path / "proof.json")
    assert (checked.system_bounds, checked.stability) == (proof.system_bounds, "proved")


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (queue(0.5, costs={"root": "sqrt(n)"}), "costs.root uses sqrt"),
        (line(0.5, "1 + 1 / (1 + x)"), "events.down.rate depends on an unbounded variable"),
        (
            lpmdp.Periods(**WALK, random={"rate": "uniform(0, 1)", "step": "poisson(rate)"}),
            "random.step has an endless tail that depends on another draw",
        ),
        (line(0.5, 1, "0.1 * x > 0.3"), "rounding decides a comparison in state (x = 3)"),
        (line(0.5, 1, "x + (1 - 0.9) >= 3.1"), "rounding decides a comparison in state (x = 3)"),
        (line("x < 400", "2 * (x > 1)").replace(state={"x": list(range(1, 401))}), "nested too deeply"),
    ],
)
def test_the_expression_that_is_outside_the_class_is_named(model, cause, tmp_path):
    proof = lpmdp.certify(model, tmp_path / "proof.json")
    assert (proof.system_bounds, proof.stability) == (None, "unknown")
    assert cause in " ".join(proof.notes)


def test_the_end_that_can_be_proved_is_given(tmp_path):
    lpmdp.certify(queue(0.5, costs={"steep": "n ** 4"}), tmp_path / "proof.json")
    proof = lpmdp.verify(tmp_path / "proof.json")
    assert proof.system_bounds == (pytest.approx(75, rel=1e-5), None)
    assert "is at least" in str(proof)


@pytest.mark.slow
def test_a_far_prize_is_not_hidden_by_a_small_box():
    model = line("push", "0.02 * x", "push - 9 * (x >= 40)", decisions={"push": SWITCH})
    system = certificate_for(model)["system"]
    system["below"] |= {"upper": [3], "values": [0] * 4}
    assert verifier.declared.declared_bounds(system)[0] <= -9


@pytest.mark.parametrize(
    ("costs", "optimum"),
    [
        ({"disaster": "1e9 * (step > 8)"}, 1e9 * stats.poisson(0.5).sf(8)),
        ({"prize": "-1e9 * (step > 8)"}, -1e9 * stats.poisson(0.5).sf(8)),
    ],
)
def test_the_allowance_covers_a_tail_that_is_cut_short(costs, optimum, monkeypatch):
    model = lpmdp.Periods(**WALK | {"costs": costs}, random={"step": "poisson(0.5)"})
    monkeypatch.setattr("lpmdp.proofs.declared.MOST_BOXES", 1)
    system = certificate_for(model)["system"]
    monkeypatch.setattr(verifier.tails, "PARTS", 10**8)
    system["above"]["mixtures"] = [[1]] * len(whole_of(system).cells)
    lower, upper = verifier.declared.declared_bounds(system)
    assert lower <= optimum <= upper
    monkeypatch.setattr(verifier.tails.Tails, "effect", lambda *_: {})
    lower, upper = verifier.declared.declared_bounds(system)
    assert not lower <= optimum <= upper


def whole_of(system):
    declaration = verifier.cells.Declaration(system["declaration"])
    return verifier.declared.Whole(declaration, verifier.cells.ranges_of(*system["domain"]))


@pytest.mark.parametrize(
    "cost",
    [
        "max(x - step, 0) ** 2",
        "x * step - 3 * step // 2",
        "(x if step > 2 else -x) + step % 4",
        "abs(x - 2 * step) / 0.25 + ceil(step / 3)",
        "[1, 50, -7][min(step, 2)] * min(x, step)",
    ],
)
def test_no_two_outcomes_differ_by_more_than_the_bound_on_growth(cost):
    model = lpmdp.Periods(**WALK | {"costs": {"own": cost}}, random={"step": "poisson(0.5)"})
    ranges, law = ((0, inf),), verifier.tails.ListedLaw([1], 0)
    bound = verifier.tails.Tails(model.whole.declaration, ranges, ranges, [law]).cost
    x, *steps = np.random.default_rng(0).geometric(0.1, (3, 500)) - 1.0
    one, other = (
        Values(500, {variable("x"): x, variable("step"): step})[model.dynamics.parts["own"].node]
        for step in steps
    )
    assert (np.abs(one - other) <= value_at(bound, [1 + x, 1 + np.maximum(*steps)])).all()


def scaled_lyapunov(factor):
    def fault(system):
        for term in system["above"]["lyapunov"][0][1]:
            term[1] = str(Fraction(term[1]) * factor)

    return fault


def with_number(old, new):
    def fault(system):
        nodes = system["declaration"]["nodes"]
        nodes[nodes.index(["number", old])] = ["number", new]

    return fault


FAULTS = {
    "a lower value": lambda system: system["below"]["values"].__setitem__(1, 0),
    "an upper value": lambda system: system["above"]["values"].__setitem__(1, 0),
    "an action": lambda system: system["above"]["policy"].__setitem__(2, 0),
    "a mixture that idles": lambda system: system["above"]["mixtures"].__setitem__(-1, [1, 0]),
    "a negative weight": lambda system: system["above"]["mixtures"].__setitem__(-1, [-1, 2]),
    "a small V": scaled_lyapunov(Fraction(1, 100)),
    "a negative V": scaled_lyapunov(-1),
    "a domain that moves leave": lambda system: system["domain"].__setitem__(1, [500]),
    "more arrivals": with_number("1/2", "3/5"),
    "fewer arrivals": with_number("1/2", "2/5"),
    "no upper part": lambda system: system.pop("above"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_planted_fault_is_rejected(fault, tmp_path):
    assert lpmdp.verify(STORED).system_bounds == pytest.approx((1, 1), rel=1e-5)
    certificate = json.loads(STORED.read_text())
    FAULTS[fault](certificate["system"])
    (tmp_path / "bad.json").write_text(json.dumps(certificate))
    assert not lpmdp.verify(tmp_path / "bad.json").passed


@pytest.mark.parametrize("node", [["__import__", 0], ["+", 99, 0], ["number", "1e9999"], ["variable", "os"]])
def test_nothing_but_known_nodes_is_worked_out(node, tmp_path):
    certificate = json.loads(STORED.read_text())
    nodes = certificate["system"]["declaration"]["nodes"]
    nodes[nodes.index(["number", "1/2"])] = node
    (tmp_path / "bad.json").write_text(json.dumps(certificate))
    with pytest.raises((verifier.Malformed, verifier.Unproved)):
        verifier.verify(tmp_path / "bad.json")


@pytest.mark.parametrize("low", [None, 0])
def test_many_variables_are_refused_and_not_listed(low):
    system = json.loads(STORED.read_text())["system"]
    declaration = system["declaration"]
    declaration["variables"] += [[f"y{k}", low, None, 0] for k in range(40)]
    for items, more in (
        *((event["update"], None) for event in declaration["events"]),
        *zip(system["domain"], (low, None), strict=True),
        *((system["below"][end], 0) for end in ("lower", "upper")),
    ):
        items += [more] * 40
    with pytest.raises((verifier.Malformed, verifier.Unproved), match=r"cells|limit"):
        verifier.declared.declared_bounds(system)


def test_a_bound_that_cannot_close_is_still_a_useful_one(tmp_path):
    assert lpmdp.certify(line(0.5, 1, "x == 0"), tmp_path / "p.json").system_bounds == pytest.approx(
        (0, 0.5), abs=1e-6
    )

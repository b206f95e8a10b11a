"""Certificates under side constraints, against every vertex of the LP, and with planted faults."""

import json
import random
from fractions import Fraction
from itertools import combinations, product
from pathlib import Path

import pytest

import lpmdp
from lpmdp.proofs import parts
from lpmdp.proofs.master import best_mix
from tests.support import backorder, lost_sales

STORED = Path(__file__).parent.parent / "data" / "format-5" / "budget.certificate.json"
SIZE, STAGES, FACTOR = 3, 2, Fraction(4, 5)
CRITERIA = {
    "average": {},
    "discounted": {"discount_factor": 0.8},
    "total": {"total": True},
    "stages": {"stages": STAGES, "discount_factor": 0.8},
}


def solved(matrix, side):
    """By Gauss and Jordan. None if the matrix is singular."""
    rows = [[*map(Fraction, row), Fraction(x)] for row, x in zip(matrix, side, strict=True)]
    for k in range(len(rows)):
        rows[k:] = sorted(rows[k:], key=lambda row, k=k: not row[k])
        if not (pivot := rows[k])[k]:
            return None
        rows = [[x - r[k] / pivot[k] * y for x, y in zip(r, pivot, strict=True)] for r in rows]
        rows[k] = [x / pivot[k] for x in pivot]
    return [row[-1] for row in rows]


def dot(first, second):
    return sum(x * y for x, y in zip(first, second, strict=True))


def outcome(pairs, policy, criterion):
    """A policy's cost and two measures. Under total cost, each step ends the process with a chance of 1/5."""
    states, first = range(SIZE), [1] + [0] * (SIZE - 1)
    if criterion == "stages":
        visits, chances = [], first
        for stage in range(STAGES):
            own = [pairs[s, policy[stage * SIZE + s]] for s in states]
            visits += zip(chances, own, strict=True)
            chances = [FACTOR * dot(chances, [law[j] for law, _ in own]) for j in states]
    else:
        own, factor = [pairs[s, policy[s]] for s in states], 1 if criterion == "average" else FACTOR
        balance = [[(s == j) - factor * own[s][0][j] for s in states] for j in states]
        balance[0] = [1] * SIZE if criterion == "average" else balance[0]
        visits = list(zip(solved(balance, first), own, strict=True))
    cost, *measures = (sum(x * amounts[k] for x, (_, amounts) in visits) for k in range(3))
    return (cost, *(m * (1 - FACTOR if criterion == "discounted" else 1) for m in measures))


def least_mixture(points, limits):
    """The least cost of any vertex: some policies, and one binding constraint fewer."""
    costs = []
    for count in range(len(limits) + 1):
        for own, binding in product(combinations(points, count + 1), combinations(range(len(limits)), count)):
            cost, *measures = zip(*own, strict=True)
            sides = [1, *(limits[k] for k in binding)]
            shares = solved([[1] * len(own), *(measures[k] for k in binding)], sides)
            if (
                shares
                and min(shares) >= 0
                and all(dot(shares, measures[k]) <= b for k, b in enumerate(limits))
            ):
                costs.append(dot(shares, cost))
    return min(costs)


def random_case(seed, criterion):
    """A table with one constraint or two, and its optimum. Odd seeds give rewards and lower limits."""
    draw, sign, pairs, rows = random.Random(seed), (-1) ** seed, {}, []
    for state, action in product(range(SIZE), range(2)):
        cuts = [0, *sorted(draw.sample(range(1, 10), SIZE - 1)), 10]
        law = [Fraction(cuts[j + 1] - cuts[j], 10) for j in range(SIZE)]
        amounts = [draw.randint(1, 9) + 9 * action, draw.randint(1, 9) - 9 * action, draw.randint(1, 9)]
        pairs[state, action] = law, amounts
        chances = [*(FACTOR * p for p in law), 1 - FACTOR] if criterion == "total" else law
        rows += [(state, action, j, float(p), *(sign * x for x in amounts)) for j, p in enumerate(chances)]
    length = SIZE * (STAGES if criterion == "stages" else 1)
    points = sorted({outcome(pairs, policy, criterion) for policy in product(range(2), repeat=length)})
    count = 1 if criterion == "stages" else 1 + seed // 2 % 2
    limits = [round((points[0][k] + points[-1][k]) / 2, 2) + Fraction(1, 100) for k in range(1, count + 1)]
    side = "at_most" if sign > 0 else "at_least"
    model = lpmdp.MDP.from_transitions(
        rows,
        ("state", "action", "next_state", "probability", "cost" if sign > 0 else "reward", "m0", "m1"),
        constraints=[{"measure": f"m{k}", side: float(sign * b)} for k, b in enumerate(limits)],
        **CRITERIA[criterion],
    )
    return model, sign * least_mixture(points, limits)


@pytest.mark.parametrize("criterion", CRITERIA)
@pytest.mark.parametrize("seed", [3, *(pytest.param(k, marks=pytest.mark.slow) for k in range(4, 30))])
def test_random_tables_against_every_vertex(prove, monkeypatch, criterion, seed):
    model, optimum = random_case(seed, criterion)
    assert prove(model).optimum == optimum
    monkeypatch.setattr(parts, "EXACT_STATES", 0)
    lower, upper = prove(model).bounds
    assert Fraction(repr(lower)) <= optimum <= Fraction(repr(upper))
    assert upper - lower < 1e-9


def table(rows, *columns, **keys):
    return lpmdp.MDP.from_transitions(rows, ("state", "action", "next_state", *columns), **keys)


def fuel_at_most(bound):
    return [{"measure": "fuel", "at_most": bound}]


def test_a_mixture_needs_no_stationary_policy(prove):
    rows = [("a", "stay", "a", 1, 3, 0), ("a", "go", "b", 1, 0, 0), ("b", "stay", "b", 1, 0, 1)]
    assert prove(table(rows, "probability", "cost", "fuel", constraints=fuel_at_most(0.25))).optimum == 2.25


@pytest.mark.parametrize(("timing", "optimum"), [(["rate"], 5), (["probability", "duration"], 5)])
def test_measures_are_paid_by_transition_or_by_time(prove, timing, optimum):
    fast, slow = ((4,), (2,)) if timing == ["rate"] else ((1, 0.25), (1, 0.5))
    rows = [("a", "fast", "a", *fast, 1, 1, 4), ("a", "slow", "a", *slow, 3, 1, 2)]
    for measure in ("fuel", "fuel_rate", lambda state, action: {"fast": 4, "slow": 2}[action]):
        limit = [{"measure": measure, "at_most": 3}]
        assert prove(table(rows, *timing, "cost", "fuel", "fuel_rate", constraints=limit)).optimum == optimum


def test_a_measure_may_depend_on_the_stage_and_the_start_be_random(prove):
    rows = [(s, action, s, 1, cost + s) for s in (0, 1) for action, cost in (("cheap", 0), ("dear", 4))]
    limit = [{"measure": lambda state, action: (state[0] + 1) * (action == "cheap"), "at_most": 2}]
    model = table(rows, "probability", "cost", stages=2, discount_factor=0.5, start=[0.5, 0.5])
    assert prove(model.replace(constraints=limit)).optimum == Fraction(3, 4)
    limit[0]["at_most"] = 1.5
    assert prove(model.replace(constraints=limit)).optimum == Fraction(7, 4)


def test_under_total_cost_a_measure_stops_at_the_end_and_bars_resting(prove):
    rows = [("a", "wait", "a", 1, 0, 1), ("a", "go", "end", 1, 7, 1), ("end", "stay", "end", 1, 0, 1)]
    lower, upper = prove(
        table(rows, "probability", "cost", "fuel", total=True, constraints=fuel_at_most(5))
    ).bounds
    assert 7 - 1e-9 < lower <= upper == 7


def test_what_cannot_be_proved_is_refused(tmp_path):
    rows = [("a", "wait", "a", 1, 1, -1), ("a", "go", "end", 1, 7, 0)]
    model, path = table(rows, "probability", "cost", "fuel", total=True), tmp_path / "proof.json"
    with pytest.raises(lpmdp.SolveError, match="going round a cycle"):
        lpmdp.certify(model.replace(constraints=fuel_at_most(-3)), path)
    model = table([("a", "stay", "a", 1, 1, 1)], "probability", "cost", "fuel")
    with pytest.raises(lpmdp.InfeasibleError):
        lpmdp.certify(model.replace(constraints=fuel_at_most(0.9)), path)
    # Floats accept this miss.
    with pytest.raises(lpmdp.SolveError, match="very edge"):
        lpmdp.certify(model.replace(constraints=fuel_at_most(1 - 1e-13)), path)


@pytest.mark.parametrize(
    "model",
    [
        backorder((0.5, 1, 1, 2), lower=[-12], upper=[8]),
        lost_sales(base_stock=4, truncation={"orders": 6}),
    ],
)
def test_the_queues(prove, model):
    free = lpmdp.solve(model, method="pi")
    model = model.replace(constraints=[{"measure": "fill_rate", "at_least": 0.88}])
    proof, solution = prove(model), lpmdp.solve(model, method="pi")
    assert solution.cost > free.cost
    assert abs(proof.optimum - solution.cost) < 1e-9 * solution.cost


@pytest.mark.slow
def test_a_declared_model_from_the_command_line(cli):
    limit = ("admission", "--constraint", "waiting <= 1.8")
    lower, upper = cli("certify", *limit, "-o", "proof.json", "--json").json["bounds"]
    assert upper - lower < 1e-9
    assert abs(cli("solve", *limit, "--json").json["cost"] - lower) < 1e-7
    assert "is proved to keep waiting at most 1.8" in cli("verify", "proof.json").out


def test_the_master_prices_a_degenerate_mixture():
    columns = [list(map(Fraction, column)) for column in ([0, 4, 4], [4, 0, 0], [4, 0, 0], [3, 2, 2])]
    mix = best_mix(columns, [Fraction(1), Fraction(1)])
    assert (mix.cost, sum(mix.prices), mix.shares[0]) == (3, 1, Fraction(1, 4))
    assert best_mix(columns, [Fraction(-1), Fraction(1)]).cost is None


def test_a_stored_certificate_of_format_5_verifies():
    assert lpmdp.verify(STORED).optimum == 2


def shares(file, *values):
    for member, share in zip(file["mixture"], values, strict=True):
        member["share"] = str(share)


def constraint(file):
    return file["instance"]["constraints"][0]


def shift(file, change):
    first, second = (Fraction(member["share"]) for member in file["mixture"])
    shares(file, first + change, second - change)


HAIR = Fraction(1, 10**30)
FAULTS = {
    "negative price": (lambda f: f.update(prices=["-1"]), "a price is negative"),
    "other price": (lambda f: f.update(prices=["0"]), "do not follow"),
    "no price": (lambda f: f.update(prices=[]), "one price for each"),
    "infeasible mixture": (lambda f: shift(f, HAIR), "not shown to meet constraint 1"),
    "dearer mixture": (lambda f: shift(f, -HAIR), "do not follow"),
    "shares short of 1": (lambda f: shares(f, 0, "0.999"), "do not sum to 1"),
    "no shares": (lambda f: f.update(mixture=[]), "do not sum to 1"),
    "negative share": (lambda f: shares(f, -1, 2), "share of the mixture is negative"),
    "tighter limit": (lambda f: constraint(f).update(at_most="0.0999999999"), "not shown to meet"),
    "looser limit": (lambda f: constraint(f).update(at_most="0.1000000001"), "do not follow"),
    "changed measure": (lambda f: constraint(f)["cells"].__setitem__(0, "1"), "not shown to meet"),
    "changed claim": (lambda f: f.update(bounds=[0, 1]), "do not follow"),
    "other policy": (lambda f: f["mixture"][1].update(policy=f["mixture"][0]["policy"]), "not shown to meet"),
    "measure left out": (lambda f: f["mixture"][0].update(measures=[]), "values for each constraint"),
    "claim without truncation": (lambda f: f.update(system_bounds=[None, 1e9]), "do not follow"),
}


@pytest.mark.parametrize("name", FAULTS)
def test_a_planted_fault_is_found(tmp_path, name):
    (plant, cause), file = FAULTS[name], json.loads(STORED.read_text())
    plant(file)
    (tmp_path / "proof.json").write_text(json.dumps(file))
    proof = lpmdp.verify(tmp_path / "proof.json")
    assert (proof.passed, cause in proof.notes[0]) == (False, True), proof.notes


@pytest.mark.parametrize(
    "keys", [{"at_least": "0"}, {"total": True}, {"column": "reward"}, {"cells": []}, {"x": 1}]
)
def test_a_misshapen_constraint_is_refused(tmp_path, keys):
    file = json.loads(STORED.read_text())
    constraint(file).update(keys)
    (tmp_path / "proof.json").write_text(json.dumps(file))
    with pytest.raises(lpmdp.InputError, match="not a readable certificate"):
        lpmdp.verify(tmp_path / "proof.json")

"""Suites, exports and benchmarks with side constraints and restrictions, against enumeration."""

import csv
import json
import re
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from scipy.optimize import linprog

import lpmdp
from lpmdp.batch.manifests import members
from lpmdp.lp.solvers import Solver
from lpmdp.solving.changed.restricted import Search
from tests.files.test_exports import output_of, read_by_glpk, read_by_highs
from tests.support import every_policy

slow = pytest.mark.slow
KINDS = {
    "constrained": {},
    "deterministic": {"deterministic": True},
    "monotone": {"monotone": {"action": "state"}},
}


def read_by_cbc(path):
    said = output_of("cbc", path, "solve")
    found = re.search(
        r"Optimal solution found\s+Objective value: +(\S+)|Optimal - objective value (\S+)", said
    )
    return float(found[1] or found[2])


def tables(folder, **keys):
    shape = {"systems": ["table"], "sizes": [5], "actions": 2, "bind": "usage <=", "seed": 1, "workers": 1}
    return lpmdp.generate(folder, **shape | keys)


def enumerated(member, factor):
    """Each deterministic policy's cost and mean usage, from the table as it was written."""
    rows = list(csv.DictReader(member.path.read_text().splitlines()))

    def by_policy(column):
        numbers = [[int(row[key][1:]) for key in ("state", "action", "next_state")] for row in rows]
        own = [
            (*n, float(row["probability"]), float(row[column])) for n, row in zip(numbers, rows, strict=True)
        ]
        return {policy: values[0] for policy, values in every_policy(own, factor).items()}

    costs, usages = by_policy("cost"), by_policy("usage")
    return {policy: (costs[policy], usages[policy] * (1 - (factor or 0))) for policy in costs}


def best(policies, bound, kind):
    if kind == "constrained":
        costs, usages = np.array(list(policies.values())).T
        return linprog(costs, [usages], [bound], [np.ones(len(costs))], [1]).fun
    return min(
        cost
        for policy, (cost, usage) in policies.items()
        if usage <= bound and (kind == "deterministic" or sum(a != b for a, b in pairwise(policy)) <= 1)
    )


@pytest.mark.parametrize(
    "kind", [pytest.param(kind, marks=() if kind == "deterministic" else slow) for kind in KINDS]
)
@pytest.mark.parametrize(
    ("factor", "count"), [(None, 1), pytest.param(None, 8, marks=slow), pytest.param(0.9, 8, marks=slow)]
)
def test_optima_and_files_agree_with_enumeration(tmp_path, kind, factor, count):
    suite = tables(tmp_path, discount_factor=factor, count=count, exports=["lp", "mps"], **KINDS[kind])
    for entry in suite.instances:
        assert entry["status"] == "ok" or (kind == "monotone" and "No monotone policy" in entry["error"])
    for member in members(tmp_path):
        policies, entry = enumerated(member, factor), member.entry
        optimum = best(policies, entry["bound"], kind)
        assert optimum > min(policies.values())[0] + 1e-4
        assert np.abs(np.array([entry["cost"], *entry["bounds"]]) / optimum - 1).max() < 1e-6
        assert len(entry["objectives"]) == 2
        for name, objective in entry["objectives"].items():
            assert abs(objective - optimum) < 1e-8
            for reader in (read_by_highs, read_by_cbc, read_by_glpk):
                assert abs(reader(tmp_path / name) / optimum - 1) < 1e-6


@pytest.mark.parametrize(
    ("kind", "form"),
    [("constrained", "textbook"), pytest.param("deterministic", "mixed-integer", marks=slow)],
)
def test_bench_judges_the_objective_and_leaves_out_other_forms(tmp_path, monkeypatch, kind, form):
    suite, run = tables(tmp_path / "suite", **KINDS[kind]).path, Solver.run

    def wrong_if_simplex(solver, model):
        answer = run(solver, model)
        return replace(answer, primal=answer.primal * 1.00001) if solver.name == "highs-simplex" else answer

    monkeypatch.setattr(Solver, "run", wrong_if_simplex)
    result = lpmdp.bench(suite, tmp_path / "runs.csv", workers=1)
    assert [row["status"] for row in result.rows] == ["skipped", "ok", "skipped", "inaccurate"]
    assert (result.rows[3]["form"], round(result.rows[3]["objective_error"], 7)) == (form, 1e-5)
    assert "Note: Only the textbook form" in result.blocks()[-1]


@slow
def test_a_wrong_optimum_in_the_manifest_is_caught(cli, tmp_path):
    path = tables(tmp_path / "suite", deterministic=True, exports=["mps"]).path / "manifest.json"
    assert cli("check", "suite").status == 0
    manifest = json.loads(path.read_text())
    (entry,) = manifest["instances"]
    wrong = entry["cost"] * 1.0001
    changes = [{"objectives": {"001-table.mps": wrong}}, {"bounds": [0, entry["cost"]]}]
    for change in [*changes, {"cost": wrong, "bounds": [wrong, wrong], "objectives": {}}]:
        path.write_text(json.dumps(manifest | {"instances": [entry | change]}))
        assert cli("check", "suite").status == 1
    result = lpmdp.bench("suite", "runs.csv", solvers="highs", forms="textbook", workers=1)
    assert "is not the stored one" in result.rows[0]["message"]


def test_an_open_gap_is_not_called_known(tmp_path, monkeypatch):
    search = Search.optimum

    def cut_short(self):
        found = search(self)
        return replace(found, bounds=(0.99999 * found.cost, found.cost))

    monkeypatch.setattr(Search, "optimum", cut_short)
    suite = tables(tmp_path / "suite", deterministic=True, exports=["lp"])
    assert (suite.instances[0]["basis"], "objectives" in suite.instances[0]) == ("open", False)
    assert "not known" in suite.notes[0]
    assert (suite.path / "001-table.lp").read_text().startswith("\\ The optimum is not known")
    for given in (suite.path, members(suite.path)[0].load()):
        asked = {"forms": "textbook", "deterministic": given is not suite.path, "workers": 1}
        assert lpmdp.bench(given, tmp_path / "runs.csv", **asked).failed == 2


def test_a_program_that_beats_its_policies_is_refused(tmp_path):
    """Staying in both states, half of the time in each, would cost 2. A policy must rest, which costs 3."""
    rows = [("a", "stay", "a", 1, 0, 1), ("a", "go", "b", 1, 9, 1), ("b", "stay", "b", 1, 4, 0)]
    rows += [("b", "go", "a", 1, 9, 1), ("a", "rest", "a", 1, 3, 0)]
    columns = ["state", "action", "next_state", "probability", "cost", "usage"]
    model = lpmdp.MDP.from_transitions(rows, columns=columns)
    model = model.replace(constraints=[{"measure": "usage", "at_most": 0.5}])
    with pytest.raises(lpmdp.LpmdpError, match="does not lead to"):
        lpmdp.export(model, tmp_path / "model.lp", deterministic=True)


@slow
@pytest.mark.parametrize(("kind", "sign"), [("lp", 1), ("mps", -1)])
def test_a_threshold_that_maximises_is_exported_under_readable_names(cli, tmp_path, kind, sign):
    flags = ["--constraint", "waiting <= 1.7", "--monotone", "door:jobs"]
    objective = cli("export", "admission", *flags, "-o", f"a.{kind}", "--json").json["objective"]
    assert abs(sign * objective - 12.8156441) < 1e-7
    for reader in (read_by_highs, read_by_cbc, read_by_glpk):
        assert abs(reader(tmp_path / f"a.{kind}") - objective) < 1e-5
    for name in ("chosen_2_open", "rises_door_jobs", "side_1_waiting", "balance_0", "monotone_1"):
        assert name in (tmp_path / f"a.{kind}").read_text()
    rows = cli("bench", "admission", *flags, "-o", "r.csv", "--workers", 1, "--json").json["rows"]
    assert [row["status"] for row in rows] == ["skipped", "ok"] * 2


@pytest.mark.parametrize(
    ("flags", "cost"),
    [
        pytest.param(["--total"], 1 / 0.7 + 6, id="fast in a, safe in b"),
        pytest.param(["--stages", 3], 5 + 1 + 0.4, id="safe once, then fast"),
    ],
)
def test_a_deterministic_policy_for_a_process_that_ends_is_exported(cli, tmp_path, flags, cost):
    (tmp_path / "route.csv").write_text(
        "state,action,next_state,probability,cost,risk\n"
        "a,safe,b,1,5,0\na,fast,b,0.7,1,1\na,fast,a,0.3,1,1\n"
        "b,safe,end,1,6,0\nb,fast,end,0.6,1,1\nb,fast,a,0.4,1,1\n"
    )
    cli("export", "route.csv", *flags, "--constraint", "risk <= 1.5", "--deterministic", "-o", "route.lp")
    for reader in (read_by_highs, read_by_cbc, read_by_glpk):
        assert abs(reader(tmp_path / "route.lp") - cost) < 1e-6


@slow
def test_a_random_system_holds_its_constraints_in_its_file(cli):
    flags = ["--system", "backorder", "--size", 1, "--load", 0.5, "--asymmetry", 2, "--workers", 1]
    cli("generate", "-o", "s", *flags, "--bind", "fill_rate >=", "--constraint", "mean_stock <= 50")
    assert [own.shadow_price > 0 for own in lpmdp.solve(lpmdp.load("s/001-backorder.json")).constraints] == [
        False,
        True,
    ]
    assert cli("check", "s").status == 0


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("generate -o s --bind usage", "a measure and a side"),
        ("generate -o s --deterministic --export drn", "holds the MDP alone"),
        ("export maintenance -o m.lp --deterministic --form dual", "leave out the form"),
        ("export maintenance -o m.csv --deterministic", "Export .lp or .mps"),
        ("bench standard -o r.csv --deterministic", "taken as it is"),
    ],
)
def test_refusals(cli, line, words):
    outcome = cli(*line.split())
    assert (outcome.status, words in outcome.err) == (2, True)

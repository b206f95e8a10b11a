import csv
import json
import os
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import lpmdp
from lpmdp.batch import workers
from lpmdp.batch.bench_results import COLUMNS, Bench
from lpmdp.lp.highs import Answer
from lpmdp.lp.solvers import Solver
from tests.support import backorder

QUEUE = backorder((0.3, 1, 1, 9), (0.2, 1, 1, 5), lower=[-18, -18], upper=[3, 3])
STORED = Path(__file__).parents[1] / "data" / "format-1" / "suite"
FORMS = ["all-states", "textbook", "dual", "multichain"]


def run(tmp_path, instances, **options):
    return lpmdp.bench(
        instances, tmp_path / "runs.csv", **{"solvers": ["highs-simplex"], "workers": 1, **options}
    )


def test_the_textbook_form_has_nearly_the_right_objective_and_wrong_actions(tmp_path):
    own, textbook = run(tmp_path, {"queue": QUEUE}, solvers=["highs"]).rows
    assert (own["form"], own["status"], own["wrong_actions"]) == ("all-states", "ok", 0)
    assert own["objective_error"] < 1e-8
    assert textbook["objective_error"] < 1e-3
    assert textbook["wrong_actions"] == round(textbook["wrong_share"] * 22 * 22) > 0
    with (tmp_path / "runs.csv").open(newline="") as file:
        assert [int(row["wrong_actions"]) for row in csv.DictReader(file)] == [0, textbook["wrong_actions"]]


@pytest.mark.parametrize("solver", ["highs", "highs-simplex", "cbc", "glpk"])
def test_every_form_of_every_criterion_meets_its_known_objective(tmp_path, solver):
    if solver in ("cbc", "glpk") and not shutil.which({"glpk": "glpsol"}.get(solver, solver)):
        pytest.skip(f"{solver} is not installed")
    models = {
        "average": lpmdp.load("maintenance"),
        "discounted": lpmdp.load("maintenance", discount_factor=0.9),
        "stages": lpmdp.load("maintenance", stages=3),
        "total": lpmdp.load("commute", total=True),
        "rewards": lpmdp.load("puterman-multichain"),
    }
    rows = run(tmp_path, models, solvers=[solver], forms=FORMS).rows
    assert {(row["instance"], row["form"]) for row in rows if row["status"] != "ok"} == {
        ("rewards", "all-states"),
        *((name, "multichain") for name in ("discounted", "stages", "total")),
    }
    assert {row["status"] for row in rows} == {"ok", "skipped"}
    assert not any(row["wrong_actions"] for row in rows if row["form"] in ("all-states", "multichain"))


def test_planted_faults_are_counted_and_not_repaired(tmp_path, monkeypatch):
    def careless(self, lp):
        answer = honest(self, lp)
        return replace(answer, primal=1.01 * answer.primal, duals=0 * answer.duals)

    honest, model = Solver.run, lpmdp.load("maintenance")
    monkeypatch.setattr(Solver, "run", careless)
    (row,) = run(tmp_path, model, forms=["all-states"]).rows
    # With no values, each state takes its cheapest action.
    optimal = lpmdp.solve(model, method="pi").policy
    cheapest = lpmdp.solve(model.replace(discount_factor=0), method="pi").policy
    assert row["wrong_actions"] == sum(optimal[state] != cheapest[state] for state in optimal) > 0
    assert (row["status"], round(row["objective_error"], 8)) == ("inaccurate", 0.01)


def test_a_multichain_action_is_wrong_if_it_leads_to_a_worse_gain(tmp_path, monkeypatch):
    rows = [("fork", "good", "low", 1, 9), ("fork", "bad", "high", 1, 0)]
    rows += [("low", "stay", "low", 1, 1), ("low", "waste", "low", 1, 3), ("high", "stay", "high", 1, 2)]
    flows = np.array([0, 0, 0, 1, 2, 0, 1, 0, 0, 0], dtype=float)
    monkeypatch.setattr(Solver, "run", lambda self, lp: Answer("optimal", flows, None, 0.0))
    (row,) = run(tmp_path, lpmdp.MDP.from_transitions(rows), forms=["multichain"]).rows
    assert row["wrong_actions"] == 2


def test_failures_and_time_outs_are_rows_and_are_not_run_again(tmp_path):
    (tmp_path / "bad.toml").write_text("model = 'nothing'")
    solvers = ["highs", ("highs-simplex", {"simplex_iteration_limit": 0, "presolve": "off"})]
    options = {"solvers": solvers, "forms": ["all-states"]}
    first = run(tmp_path, [QUEUE, tmp_path / "bad.toml"], **options)
    assert [row["status"] for row in first.rows] == ["ok", "inaccurate", "no optimum", "no optimum"]
    assert first.rows[1]["solver"] == "highs-simplex:presolve=off,simplex_iteration_limit=0"
    again = run(tmp_path, [QUEUE, tmp_path / "bad.toml"], **options)
    assert (again.rows, again.reused, again.failed) == (first.rows, 2, 2)
    assert {row["status"] for row in run(tmp_path, QUEUE, time_limit=1e-6).rows} == {"timeout"}


@pytest.mark.skipif(os.name != "posix", reason="The solver is a shell script")
def test_a_solver_program_that_crashes_is_a_row(cli, tmp_path, monkeypatch):
    program = tmp_path / "glpsol"
    program.write_text('#!/bin/sh\n[ "$1" = --version ] && echo "GLPK LP/MIP Solver, v5.0" || exit 139\n')
    program.chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    solvers = ("--solver", "glpk", "--solver", "highs:presolve=on")
    outcome = cli("bench", STORED, *solvers, "-o", "r.csv", "--plot", "r.svg", "--workers", 1, "--json")
    assert [row["status"] for row in outcome.json["rows"]] == ["failed", "failed", "ok", "ok"]
    assert (outcome.status, outcome.json["rows"][0]["basis"]) == (0, "certified")
    assert "Right objective and policy" in Path("r.svg").read_text()


def test_a_worker_that_a_solver_kills_is_a_row_and_is_tried_again(tmp_path, monkeypatch):
    def dying(tasks, record, count):
        for key, _ in tasks:
            record(key, workers.DIED)

    monkeypatch.setattr(workers, "_on_processes", dying)
    assert {row["status"] for row in run(tmp_path, STORED, isolate=True).rows} == {"crashed"}
    assert {row["status"] for row in run(tmp_path, STORED).rows} == {"ok"}


def test_a_suite_whose_optimum_is_not_the_certified_one_is_not_used(tmp_path):
    manifest = shutil.copytree(STORED, tmp_path / "suite") / "manifest.json"
    fields = json.loads(manifest.read_text())
    fields["instances"][0]["bounds"] = [1.0, 1.1]
    manifest.write_text(json.dumps(fields))
    assert "not the certified one" in run(tmp_path, manifest.parent).rows[0]["message"]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("maintenance --solver hihgs", "Did you mean 'highs'"),
        ("maintenance --solver highs:colour=red", "does not accept the option"),
        ("maintenance --solver highs:presolve", "KEY=VALUE"),
        ("maintenance --form primal", "Unknown form"),
        ("maintenance --time-limit 0", "time_limit"),
        ("maintenance maintenance", "given twice"),
        ("maintenanc", "no such file"),
        (".", "manifest.json"),
    ],
)
def test_bad_input_is_refused_before_any_run(cli, arguments, cause):
    outcome = cli("bench", *arguments.split(), "-o", "runs.csv")
    assert (outcome.status, cause in outcome.err, os.listdir()) == (2, True, []), outcome.err


def test_the_profile_counts_instances_within_each_multiple_of_the_best_time():
    runs = [("x", "a", 1, 0), ("x", "b", 4, 0), ("y", "a", 6, 0), ("y", "b", 2, 5)]
    names = ("instance", "solver", "seconds", "wrong_actions")
    blank = dict.fromkeys(COLUMNS) | {"status": "ok", "form": "dual"}
    objective, policy = Bench(
        Path(), tuple(blank | dict(zip(names, r, strict=True)) for r in runs), 0
    ).charts()
    assert (objective.series[0].x, objective.series[0].y) == ([1, 1, 1, 3, 3, 8], [0, 0, 50, 50, 100, 100])
    assert (policy.series[1].x, policy.series[1].y) == ([1, 4, 4, 8], [0, 0, 50, 50])


def test_the_flags_of_other_commands_mean_the_same(cli):
    common = ("maintenance", "--solver", "highs-simplex:presolve=off", "--discount-factor", 0.9, "--json")
    rows = cli("bench", *common, "--form", "all", "-o", "r.csv", "--workers", 1).json["rows"]
    # A discounted model has no multichain form.
    assert [row["status"] for row in rows] == ["ok", "ok", "ok", "skipped"]
    (check,) = cli("check", *common).json["checks"]
    assert check["solvers"][0]["solver"] == rows[0]["solver"] == "highs-simplex:presolve=off"
    assert cli("solve", *common, "-o", "p.csv").json["lp"]["solver"] == "highs-simplex"
    assert Path("p.csv").exists()
    for command in ("solve", "check"):
        outcome = cli(command, "maintenance", "--solver", "highs:no_such=1")
        assert "no_such" in outcome.err + outcome.out
    assert "Leave out the model flags" in cli("bench", "standard", "--total", "-o", "r.csv").err

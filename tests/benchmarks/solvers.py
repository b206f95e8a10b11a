"""LP solvers by form, and readers' defaults on exported files."""

import re
import resource
import subprocess
import sys
from collections import Counter
from functools import partial
from pathlib import Path
from statistics import fmean, geometric_mean
from tempfile import TemporaryDirectory
from unittest.mock import patch

import lpmdp
from lpmdp.analysis.solver_runs import known_optimum
from lpmdp.batch.manifests import members
from lpmdp.files.exports import write_export
from tests.benchmarks.measuring import table
from tests.support import declared_backorder

INSTANCES = ("backorder-4", "lost-sales-a1", "multi-product")
SOLVERS, FORMS = ("highs", "highs-simplex", "cbc", "glpk"), ("all-states", "textbook", "dual")
SECONDS = 10
"""Of processor time, so that a busy machine gives the same table."""


HIGHS = """
import sys, highspy
highs = highspy.Highs()
highs.readModel(sys.argv[1])
highs.run()
print(highs.getObjectiveValue())
"""


def _program(pattern, *command):
    limit = partial(resource.setrlimit, resource.RLIMIT_CPU, (SECONDS, SECONDS))
    found = re.search(
        pattern, subprocess.run(command, capture_output=True, text=True, preexec_fn=limit).stdout
    )
    return float(found[1]) if found else None


READERS = {
    "HiGHS": lambda path: _program(r"(?s)status +: Optimal.*\n(\S+)\n$", sys.executable, "-c", HIGHS, path),
    "CBC": lambda path: _program(r"Optimal objective (\S+)", "cbc", path, "solve"),
    "GLPK": lambda path: _program(r"obj = +(\S+).*\nOPTIMAL", "glpsol", "--freemps", path),
}


def readers():
    """The relative error of each reader's objective, without the export's scaling and with it."""

    def errors(model, form, path):
        known = write_export(model, path, form, None).objective
        found = [read(path) for read in READERS.values()]
        return ["none" if value is None else f"{abs(value / known - 1):.0e}" for value in found]

    def row(name, model, form, path):
        with patch("lpmdp.files.programs.GREATEST_SCALE", 1):
            plain = errors(model, form, path)
        cells = map(" → ".join, zip(plain, errors(model, form, path), strict=True))
        return [name, f"{known_optimum(model).mdp.size:,}", form, *cells]

    boxed = lpmdp.load("backorder-4")
    products = [(p.demand_rate, p.production_rate, p.holding_cost, p.backorder_cost) for p in boxed.products]
    models = {
        "backorder-4": boxed,
        "the same, on likely states": declared_backorder(*products),
        "lost-sales-a1": lpmdp.load("lost-sales-a1"),
    }
    with TemporaryDirectory() as folder:
        path = Path(folder, "model.mps")
        rows = (row(*named, form, path) for named in models.items() for form in ("textbook", "dual"))
        table(["instance", "states", "form", *READERS], rows)


def solvers():
    """The standard suite's queues and three shipped models, each solver's row for each form."""

    def row(solver, form, runs):
        ok = [run for run in runs if run["status"] == "ok"]
        errors = [run["objective_error"] for run in runs if run["objective_error"] is not None]
        shares = [100 * run["wrong_share"] for run in runs if run["wrong_share"] is not None]
        right = sum(run["wrong_actions"] == 0 for run in ok)
        seconds = geometric_mean(run["cpu_seconds"] for run in ok)
        figures = (f"{max(errors):.0e}", f"{fmean(shares):.2g}", f"{seconds:.2f}")
        return [f"`{solver}`", form, len(errors), len(ok), right, *figures]

    models = {one.name: one.load_as_exported() for one in members("standard") if one.certificate}
    models |= {name: lpmdp.load(name) for name in INSTANCES}
    with TemporaryDirectory() as folder:
        options = {"solvers": SOLVERS, "forms": FORMS, "time_limit": 3 * SECONDS, "workers": 1}
        runs = lpmdp.bench(models, Path(folder, "runs.csv"), **options).rows
    table(
        [
            "solver",
            "form",
            "answers",
            "ok",
            "right policy",
            "worst error",
            "wrong actions (%)",
            "CPU seconds",
        ],
        [
            row(solver, form, [run for run in runs if (run["solver"], run["form"]) == (solver, form)])
            for form in FORMS
            for solver in SOLVERS
        ],
    )
    print("States:", sorted({run["instance"]: run["states"] for run in runs}.values()))
    print("Out of time:", [(r["instance"], r["solver"], r["form"]) for r in runs if r["status"] == "timeout"])
    print("Statuses:", dict(Counter(run["status"] for run in runs)))


BENCHMARKS = {"solvers": solvers, "readers": readers}

"""LP solvers by form, and readers' defaults on exported files. The tables are those of docs/suites.md."""

import re
import resource
import subprocess
from collections import Counter
from functools import partial
from pathlib import Path
from statistics import fmean, geometric_mean
from tempfile import TemporaryDirectory
from unittest.mock import patch

import highspy

import lpmdp
from lpmdp.batch.manifests import members
from lpmdp.files.exports import write_export
from tests.benchmarks.measuring import table

INSTANCES = ("backorder-4", "lost-sales-a1", "multi-product")
SOLVERS, FORMS = ("highs", "highs-simplex", "cbc", "glpk"), ("all-states", "textbook", "dual")
SECONDS = 10
"""Of processor time, so that a busy machine gives the same table."""


def _highs(path):
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("time_limit", 6.0 * SECONDS)
    highs.readModel(str(path))
    highs.run()
    return highs.getObjectiveValue() if highs.getModelStatus() == highspy.HighsModelStatus.kOptimal else None


def _program(pattern, *command):
    limit = partial(resource.setrlimit, resource.RLIMIT_CPU, (SECONDS, SECONDS))
    found = re.search(
        pattern, subprocess.run(command, capture_output=True, text=True, preexec_fn=limit).stdout
    )
    return float(found[1]) if found else None


READERS = {
    "HiGHS": _highs,
    "CBC": lambda path: _program(r"Optimal objective (\S+)", "cbc", path, "solve"),
    "GLPK": lambda path: _program(r"obj = +(\S+).*\nOPTIMAL", "glpsol", "--freemps", path),
}


def readers(*names):
    """The relative error of each reader's objective, without the export's scaling and with it."""

    def errors(name, form, path):
        known = write_export(lpmdp.load(name), path, form, None).objective
        found = [read(path) for read in READERS.values()]
        return ["none" if value is None else f"{abs(value / known - 1):.0e}" for value in found]

    def row(name, form, path):
        with patch("lpmdp.files.programs.GREATEST_SCALE", 1):
            plain = errors(name, form, path)
        return [name, form, *map(" → ".join, zip(plain, errors(name, form, path), strict=True))]

    with TemporaryDirectory() as folder:
        path = Path(folder, "model.mps")
        rows = (row(name, form, path) for name in names or INSTANCES for form in ("textbook", "dual"))
        table(["instance", "form", *READERS], rows)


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
    print("Statuses:", dict(Counter(run["status"] for run in runs)))


BENCHMARKS = {"solvers": solvers, "readers": readers}
